"""The tape's elementwise operations, each defined by a NumPy function."""

from typing import Any

import numpy as np
from scipy import special


def _softplus(x: np.ndarray) -> np.ndarray:
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def _log1mexp(x: np.ndarray) -> np.ndarray:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _round_away(x: np.ndarray) -> np.ndarray:
    whole = np.trunc(x)
    return np.where(np.abs(x - whole) == 0.5, whole + np.sign(x), np.rint(x))


def _power(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.power(x, y, dtype=np.float64)


def _integer_power(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.where(y < 0, _power(x, np.minimum(y, 0)).astype(np.int64), x ** np.maximum(y, 0))


def _polygamma(order: np.ndarray, x: np.ndarray) -> np.ndarray:
    return special.polygamma(order.astype(np.int64), x)


def _trigamma(x: np.ndarray) -> np.ndarray:
    """By reflection, since SciPy's takes a step for each unit below zero."""
    mirrored = special.polygamma(1, np.where(x < 0, 1 - x, x))
    return np.where(x < 0, (np.pi / np.sin(np.pi * (x - np.rint(x)))) ** 2 - mirrored, mirrored)


#: SplitMix64: its increment, and the shifts and factors of its mixing function.
SPLITMIX_STEP = 0x9E3779B97F4A7C15
SPLITMIX_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))


def _random(key: np.ndarray, counter: np.ndarray) -> np.ndarray:
    """Return number `counter` of the uniform stream that the bits of `key` seed. It is never 0."""
    x = np.array(key).view(np.uint64) + counter.astype(np.uint64) * np.uint64(SPLITMIX_STEP)
    for shift, factor in SPLITMIX_ROUNDS:
        x = (x ^ x >> np.uint64(shift)) * np.uint64(factor)
    return ((x >> np.uint64(12)) + 0.5) * 2.0**-52


def _named(module: Any, names: str) -> dict[str, Any]:
    return {name: getattr(module, name) for name in names.split()}


#: From SciPy, under SciPy's names.
SPECIAL = _named(
    special,
    "erf erfc erfcx erfinv erfcinv gamma gammaln psi gammainc gammaincc gammaincinv gammainccinv "
    "betainc betaincinv owens_t i0 i1 i0e i1e iv ive j0 j1 jv kv kve hyp2f1 ndtri_exp stdtr",
)

#: Floats in, float out.
REAL = {
    **SPECIAL,
    **_named(np, "exp exp2 expm1 log log2 log10 log1p sqrt floor ceil trunc rint deg2rad rad2deg"),
    **_named(np, "sin cos tan sinh cosh tanh arcsin arccos arctan arctan2 arcsinh arccosh arctanh"),
    "div": np.true_divide,
    "pow": _power,
    "sigmoid": special.expit,
    "softplus": _softplus,
    "log1mexp": _log1mexp,
    "round_away": _round_away,
    "trigamma": _trigamma,
    "polygamma": _polygamma,
    "random": _random,
    "copy": lambda x: x,
    "shift": lambda x: np.where(np.isinf(x), 0.0, x),
}

#: The result has the operands' common kind.
ARITHMETIC = {
    **_named(np, "add abs sign maximum minimum mod floor_divide invert"),
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "int_pow": _integer_power,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
}

PREDICATES = {
    **_named(np, "isnan isinf"),
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
}

CASTS = {
    "to_f": lambda x: x.astype(np.float64),
    "to_i": lambda x: x.astype(np.int64),
    "to_b": lambda x: x.astype(np.bool_),
}

ELEMENTWISE: dict[str, Any] = {**REAL, **ARITHMETIC, **PREDICATES, **CASTS, "switch": np.where}

#: What a reduction starts from.
NEUTRAL = {"add": 0, "mul": 1, "maximum": -np.inf, "minimum": np.inf, "and": 1, "or": 0, "xor": 0}
