"""The tape's elementwise operations on vectors.

Integers are held as doubles, which makes every array the same type. A row in which one reaches
`LARGEST_INTEGER` is marked, and NumPy does it again.
"""

import math
import operator
from collections.abc import Callable

import numpy as np

from pymc_is.compiler.llvm import _math
from pymc_is.compiler.llvm._ir import Vector
from pymc_is.compiler.llvm._library import by_lane, in_library
from pymc_is.compiler.tape._scalars import SPLITMIX_ROUNDS, SPLITMIX_STEP

# Worth writing out inside a busy loop, where they also share their common parts.
_SHORT = {"exp", "expm1", "log", "log1p", "softplus", "sigmoid", "tanh"}
_LONG = {"log1mexp", "sin", "cos", "gammaln", "psi", "trigamma", "erf", "erfc", "erfcx"}
_FUNCTIONS = {name: getattr(_math, name) for name in _SHORT | _LONG} | {"pow": _math.power}
LARGEST_INTEGER = 2.0**52
#: The operations whose integer result may be larger than their operands.
GROWING = {"add", "sub", "mul", "int_pow", "to_i"}
_BUSY, _MOST_LINES_WITH_INLINING = 64, 3000


def _extreme(beats: Callable[..., Vector]) -> Callable[..., Vector]:
    return lambda a, b: (beats(b, a) | b.differs(b)).where(b, a)  # NaN wins


def _bitwise(operation: Callable[..., Vector]) -> Callable[..., Vector]:
    def apply(*args: Vector) -> Vector:
        if args[0].kind == "b":
            return operation(*args)
        return operation(*(x.convert("fptosi", "i") for x in args)).convert("sitofp", "f")

    return apply


def _modulo(a: Vector, b: Vector) -> Vector:
    rest = by_lane("fmod", a, b)
    return (rest.differs(0) & ((rest < 0) ^ (b < 0))).where(rest + b, rest).intrinsic("copysign", b)


def _floor_divide(a: Vector, b: Vector) -> Vector:
    rest = by_lane("fmod", a, b)
    whole = ((a - rest) / b).intrinsic("rint")
    floor = (rest.differs(0) & ((rest < 0) ^ (b < 0))).where(whole - 1, whole)
    return b.equals(0).where(a / b, floor.intrinsic("copysign", a / b))


def _to_integer(x: Vector) -> Vector:
    x = x.as_float()
    return (abs(x) < 2.0**63).where(x.intrinsic("trunc"), -(2.0**63))


def _random(key: Vector, counter: Vector) -> Vector:
    x = key.reinterpret() + counter.convert("fptosi", "i") * SPLITMIX_STEP
    for shift, factor in SPLITMIX_ROUNDS:
        x = (x ^ x >> shift) * factor
    one_to_two = (x >> 12 | 1023 << 52).reinterpret()
    return one_to_two - (1 - 2.0**-53)


def _intrinsic(name: str) -> Callable[..., Vector]:
    return lambda x: x.intrinsic(name)


_OPERATIONS: dict[str, Callable[..., Vector]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")},
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge")},
    **{name: _intrinsic(name) for name in ("sqrt", "floor", "ceil", "trunc", "rint")},
    "div": operator.truediv,
    "eq": Vector.equals,
    "ne": Vector.differs,
    "switch": Vector.where,
    "and": _bitwise(operator.and_),
    "or": _bitwise(operator.or_),
    "xor": _bitwise(operator.xor),
    "invert": _bitwise(operator.invert),
    "maximum": _extreme(operator.gt),
    "minimum": _extreme(operator.lt),
    "round_away": _intrinsic("round"),
    "sign": lambda x: (x > 0).where(1.0, (x < 0).where(-1.0, x)),
    "isnan": lambda x: x.as_float().differs(x.as_float()),
    "isinf": lambda x: abs(x.as_float()).equals(np.inf),
    "mod": _modulo,
    "floor_divide": _floor_divide,
    "deg2rad": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "random": _random,
    "copy": lambda x: x,
    "shift": lambda x: abs(x).equals(np.inf).where(0.0, x),
    "to_f": Vector.as_float,
    "to_i": _to_integer,
    "to_b": lambda x: x.differs(0),
    "int_pow": lambda x, y: _to_integer(by_lane("pow", x, y)),
}

_ON_INTEGERS: dict[str, Callable[..., Vector]] = {
    "floor_divide": lambda a, b: b.equals(0).where(0.0, (a / b).intrinsic("floor")),
    "mod": lambda a, b: b.equals(0).where(0.0, a - b * (a / b).intrinsic("floor")),
}
_MAY_GIVE_MINUS_ZERO = ("neg", "mul", "to_i", "floor_divide")  # whose reciprocal would be -inf


def apply(op: str, kind: str, *args: Vector) -> Vector:
    """Apply an operation whose result has the given kind on the tape."""
    code = args[0].code
    if kind == "i":
        result = (_ON_INTEGERS.get(op) or _OPERATIONS[op])(*args)
        if code.overflow and op in GROWING and args[0].kind != "b":
            code.overflow.set(code.overflow.get() | (abs(result) >= LARGEST_INTEGER))
        return result + 0.0 if op in _MAY_GIVE_MINUS_ZERO else result
    if op in _OPERATIONS:
        return _OPERATIONS[op](*args)
    if op not in _FUNCTIONS or (code.exact and in_library(op)):
        return by_lane(op, *args)
    if op in _SHORT and code.repeats >= _BUSY and len(code.lines) < _MOST_LINES_WITH_INLINING:
        return _FUNCTIONS[op](*args)
    return out_of_line(op, *args)


def out_of_line(op: str, *args: Vector) -> Vector:
    """Call a function of `_math`, which is then written out only once."""
    return args[0].code.call(f"vector.{op}", _FUNCTIONS[op], args)
