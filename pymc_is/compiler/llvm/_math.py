"""Elementary and special functions on vectors, with a relative error below 1e-13.

Each reduces its argument to a short interval, evaluates a polynomial there, and chooses among the
cases with selects, not branches. The coefficients are Taylor's, or are fitted to SciPy's function.
Rare arguments, such as a negative one of `gammaln`, go to the scalar library one lane at a time.
"""

import functools
import math
import struct
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev
from scipy import special

from pymc_is.compiler.llvm._ir import MutableVector, Vector
from pymc_is.compiler.llvm._library import by_lane

_LOG2 = math.log(2)
# The first part has trailing zeros, so that its product with a small integer is exact.
_LOG2_PARTS = (float.fromhex("0x1.62e42fee00000p-1"), float.fromhex("0x1.a39ef35793c76p-33"))
_HALF_PI_PARTS = (float.fromhex("0x1.921fb54400000p0"), float.fromhex("0x1.0b4611a626331p-34"))
# Adding this rounds to an integer, and leaves that integer in the low bits.
_ROUNDER = 1.5 * 2**52


def _bits(x: float) -> int:
    return struct.unpack("q", struct.pack("d", x))[0]


def _polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    """Evaluate, lowest order first. Even and odd terms form two chains that run side by side."""

    def horner(terms: Sequence[float]) -> Vector:
        start = x.code.vector(terms[-1])
        return functools.reduce(lambda total, c: total * (x * x) + c, terms[-2::-1], start)

    return horner(coefficients[1::2]) * x + horner(coefficients[::2])


@functools.cache
def _shortened(taylor: tuple[float, ...], low: float, high: float, terms: int) -> list[float]:
    """Economise a series: drop its highest Chebyshev components on an interval."""
    series = Polynomial(taylor).convert([low, high], Chebyshev).truncate(terms)
    return series.convert(kind=Polynomial).coef.tolist()


def _patched(result: Vector, rare: Vector, name: str, *args: Vector) -> Vector:
    final = MutableVector(result)
    with result.code.if_any(rare):
        final.set(rare.where(by_lane(name, *args), result))
    return final.get()


def _exp_parts(x: Vector) -> tuple[Vector, Vector]:
    """For x <= 710, return exp(x), and exp(r) - 1 for the remainder r of x by log 2."""
    x = (x < -746).where(-746.0, x)
    rounded = x * (1 / _LOG2) + (_ROUNDER + 2046)
    k = rounded - (_ROUNDER + 2046)
    r = x - k * _LOG2_PARTS[0] - k * _LOG2_PARTS[1]
    taylor = tuple(1 / math.factorial(n) for n in range(2, 14))
    small = _polynomial(r, _shortened(taylor, -_LOG2 / 2, _LOG2 / 2, 9)) * (r * r) + r
    # 2**k is applied in two halves, each a normal number, so underflow is gradual.
    biased = rounded.reinterpret()
    half = biased >> 1
    first, second = (half << 52).reinterpret(), ((biased - half) << 52).reinterpret()
    return (small * first + first) * second, small


def _capped(x: Vector) -> Vector:
    return (x > 710).where(710.0, x)


def exp(x: Vector) -> Vector:
    return _exp_parts(_capped(x))[0]


def expm1(x: Vector) -> Vector:
    whole, small = _exp_parts(_capped(x))
    return (abs(x) < 0.34).where(small, whole - 1)


def _log_near_one(f: Vector) -> Vector:
    """Return log(1 + f) for 1 + f within a factor sqrt(2) of 1, as 2 atanh(f / (2 + f))."""
    s = f / (f + 2)
    series = _polynomial(s * s, _shortened(tuple(2 / n for n in range(3, 23, 2)), 0, 0.0295, 6))
    return f - s * (f - s * s * series)


def _log(x: Vector, minus_one: Vector | None = None) -> Vector:
    """Return log(x). Near 1, use `minus_one`, a more precise value of x - 1."""
    tiny = x < 2.0**-1022
    bits = tiny.where(x * 2.0**54, x).reinterpret()
    biased = (bits + (_bits(1.0) - _bits(math.sqrt(0.5)))) >> 52
    f = (bits - (biased << 52) + _bits(1.0)).reinterpret() - 1
    k = (biased | _bits(2.0**52)).reinterpret() - tiny.where(2.0**52 + 1077, 2.0**52 + 1023)
    if minus_one is not None:
        f = k.equals(0).where(minus_one, f)
    result = k * _LOG2 + _log_near_one(f)
    edge = x.equals(0).where(-np.inf, (x < 0).where(np.nan, x))
    return ((x > 0) & (x < np.inf)).where(result, edge)


def log(x: Vector) -> Vector:
    return _log(x)


def log1p(x: Vector) -> Vector:
    return _log(x + 1, x)


def log1mexp(x: Vector) -> Vector:
    return _log(-expm1(x), -exp(x))


def exp_of_negative(x: Vector) -> Vector:
    """Return exp(-|x|), which `softplus` and `sigmoid` of the same x share."""
    return _exp_parts(-abs(x))[0]


def softplus(x: Vector) -> Vector:
    t = exp_of_negative(x)
    large = t > math.sqrt(2) - 1
    rest = _log_near_one(large.where(t * 0.5 - 0.5, t))
    return (x > 0).where(x, 0.0) + large.where(rest + _LOG2, rest)


def sigmoid(x: Vector) -> Vector:
    t = exp_of_negative(x)
    return (x > 0).where(1.0, t) / (t + 1)


def tanh(x: Vector) -> Vector:
    t = expm1(abs(x) * -2)
    return (t / (t + 2)).intrinsic("copysign", x)


def power(x: Vector, y: Vector) -> Vector:
    exponent = y * log(x)  # its rounding error becomes the result's relative error
    whole = x.intrinsic("rint").equals(x) & y.intrinsic("rint").equals(y)  # these must be exact
    return _patched(exp(exponent), ~(abs(exponent) < 60) | whole, "pow", x, y)


def _sine(x: Vector, name: str) -> Vector:
    rounded = x * (2 / math.pi) + _ROUNDER
    k = rounded - _ROUNDER
    r = x - k * _HALF_PI_PARTS[0] - k * _HALF_PI_PARTS[1]
    odd = r * _polynomial(r * r, [(-1) ** n / math.factorial(2 * n + 1) for n in range(8)])
    even = _polynomial(r * r, [(-1) ** n / math.factorial(2 * n) for n in range(9)])
    quadrant = rounded.reinterpret() + int(name == "cos")
    value = (quadrant & 1).equals(0).where(odd, even)
    value = (quadrant & 2).equals(0).where(value, -value)
    return _patched(value, ~(abs(x) < 1e5) | (abs(r) < abs(k) * 1e-10), name, x)


def sin(x: Vector) -> Vector:
    return _sine(x, "sin")


def cos(x: Vector) -> Vector:
    return _sine(x, "cos")


def _bernoulli_numbers() -> list[tuple[int, float]]:
    return [(n, b) for n, b in enumerate(special.bernoulli(16)) if n and n % 2 == 0]


def gammaln(x: Vector) -> Vector:
    # Below 7.5, step by whole numbers to 2 + z with |z| <= 1/2. Above, use Stirling's series.
    large, nearest = x >= 7.5, (x + _ROUNDER) - _ROUNDER
    z = x - nearest
    product = (nearest < 1).where(x * (x + 1), (nearest < 2).where(x, 1.0))
    for step in range(1, 6):
        product = (nearest > step + 1).where(product * (x - step), product)
    logarithm = log(large.where(x, product))
    taylor = [1 - np.euler_gamma, *((-1) ** n * special.zetac(n) / n for n in range(2, 27))]
    near = z * _polynomial(z, _shortened(tuple(taylor), -0.5, 0.5, 17)) + (nearest < 2).where(
        -logarithm, logarithm
    )
    inverse = 1 / x
    series = _polynomial(inverse * inverse, [b / (n * (n - 1)) for n, b in _bernoulli_numbers()])
    far = (x - 0.5) * (logarithm - 1) + (series * inverse + (math.log(2 * math.pi) - 1) / 2)
    return _patched(large.where(far, near), ~(x > 0), "gammaln", x)


def psi(x: Vector) -> Vector:
    # Below 8, psi(x) = psi(x + 8) - sum(1 / (x + i) for i < 8), with the terms taken in pairs.
    small, u = x < 8, x * (x + 7)
    a, b = u * (u + 6), (u + 10) * (u + 12)
    steps = (x * 2 + 7) * ((u * 2 + 6) * b + (u * 2 + 22) * a) / (a * b)
    y = small.where(x + 8, x)
    inverse = 1 / y
    series = _polynomial(inverse * inverse, [b / n for n, b in _bernoulli_numbers()])
    result = log(y) - inverse * (series * inverse + 0.5) - small.where(steps, 0.0)
    return _patched(result, ~(x > 0) | (abs(result) < 0.02), "psi", x)  # its root cancels


def trigamma(x: Vector) -> Vector:
    # Reflect a negative x to 1 - x, and take eight steps up, to where Stirling's series holds.
    y = (x < 0).where(1 - x, x)
    inverse = 1 / (y + 8)
    series = _polynomial(inverse * inverse, [b for _, b in _bernoulli_numbers()])
    result = inverse * (inverse * (series * inverse + 0.5) + 1)
    for step in range(7, -1, -1):
        result = result + 1 / ((y + step) * (y + step))
    sine = sin((x - x.intrinsic("rint")) * math.pi)
    return (x < 0).where(math.pi**2 / (sine * sine) - result, result)


@functools.cache
def _erfcx_coefficients() -> list[float]:
    def scaled(t: np.ndarray) -> np.ndarray:
        x = 4 * (1 + t) / (1 - t)
        return (x + 4) * special.erfcx(x)

    nodes = np.cos(np.pi * (np.arange(200) + 0.5) / 200)
    return chebyshev.cheb2poly(chebyshev.chebfit(nodes, scaled(nodes), 21)).tolist()


def _erfcx_of_positive(x: Vector) -> Vector:
    inverse = 1 / (x + 4)
    return x.equals(0).where(1.0, _polynomial(1 - inverse * 8, _erfcx_coefficients()) * inverse)


def _exp_of_square(x: Vector, sign: int) -> Vector:
    """Return exp(sign * x**2), without the error of rounding the square."""
    x = (abs(x) > 28).where(28.0, x)
    head = (x.reinterpret() & -(2**27)).reinterpret()
    rest = (x - head) * (x + head) * sign
    return exp(head * head * sign) * _polynomial(rest, [1, 1, 1 / 2, 1 / 6])


def erfcx(x: Vector) -> Vector:
    positive = _erfcx_of_positive(abs(x))
    return (x < 0).where(_exp_of_square(x, 1) * 2 - positive, positive)


def erfc(x: Vector) -> Vector:
    tail = _exp_of_square(x, -1) * _erfcx_of_positive(abs(x))
    return (x < 0).where(2 - tail, tail)


def erf(x: Vector) -> Vector:
    taylor = [(-1) ** n / (math.factorial(n) * (2 * n + 1)) for n in range(13)]
    near = x * _polynomial(x * x, [2 / math.sqrt(math.pi) * c for c in taylor])
    return (abs(x) < 0.6).where(near, (1 - erfc(abs(x))).intrinsic("copysign", x))
