"""The partial derivatives of the elementwise operations."""

import math
from collections.abc import Callable
from typing import Any

from pymc_is.compiler.tape._algebra import add, apply, div, exp, log, mul, neg, sub
from pymc_is.compiler.tape._node import Node

_ERF_SLOPE = 2 / math.sqrt(math.pi)

#: Operations whose derivative is zero wherever it exists.
FLAT = {"floor", "ceil", "trunc", "rint", "round_away", "sign", "floor_divide", "shift", "to_f"}


def _square(x: Node) -> Node:
    return mul(x, x)


def _inverse_root(x: Node) -> Node:
    return div(1.0, apply("sqrt", x))


def _gamma_density(y: Node, a: Node, x: Node) -> Node:
    return exp(sub(sub(mul(sub(a, 1), log(x)), x), apply("gammaln", a)))


def _beta_density(y: Node, a: Node, b: Node, x: Node) -> Node:
    log_beta = sub(add(apply("gammaln", a), apply("gammaln", b)), apply("gammaln", add(a, b)))
    kernel = add(mul(sub(a, 1), log(x)), mul(sub(b, 1), apply("log1p", neg(x))))
    return exp(sub(kernel, log_beta))


# For each operand, a function of the result y and the operands; None where there is no formula.
_PARTIALS: dict[str, list[Callable[..., Any] | None]] = {
    "copy": [lambda y, x: 1.0],
    "neg": [lambda y, x: -1.0],
    "add": [lambda y, a, b: 1.0, lambda y, a, b: 1.0],
    "sub": [lambda y, a, b: 1.0, lambda y, a, b: -1.0],
    "mul": [lambda y, a, b: b, lambda y, a, b: a],
    "div": [lambda y, a, b: div(1.0, b), lambda y, a, b: mul(y, div(-1.0, b))],
    "mod": [lambda y, a, b: 1.0, lambda y, a, b: neg(apply("floor_divide", a, b))],
    "pow": [
        lambda y, a, b: mul(b, apply("pow", a, sub(b, 1))),
        lambda y, a, b: apply("switch", apply("eq", a, 0), 0.0, mul(y, log(a))),
    ],
    "maximum": [lambda y, a, b: apply("ge", a, b), lambda y, a, b: apply("lt", a, b)],
    "minimum": [lambda y, a, b: apply("le", a, b), lambda y, a, b: apply("gt", a, b)],
    "abs": [lambda y, x: apply("sign", x)],
    "sqrt": [lambda y, x: div(0.5, y)],
    "exp": [lambda y, x: y],
    "exp2": [lambda y, x: mul(y, math.log(2))],
    "expm1": [lambda y, x: exp(x)],
    "log": [lambda y, x: div(1.0, x)],
    "log2": [lambda y, x: div(1 / math.log(2), x)],
    "log10": [lambda y, x: div(1 / math.log(10), x)],
    "log1p": [lambda y, x: div(1.0, add(x, 1))],
    "log1mexp": [lambda y, x: div(-1.0, apply("expm1", neg(x)))],
    "softplus": [lambda y, x: apply("sigmoid", x)],
    "sigmoid": [lambda y, x: mul(y, sub(1, y))],
    "deg2rad": [lambda y, x: math.pi / 180],
    "rad2deg": [lambda y, x: 180 / math.pi],
    "sin": [lambda y, x: apply("cos", x)],
    "cos": [lambda y, x: neg(apply("sin", x))],
    "tan": [lambda y, x: add(1, _square(y))],
    "sinh": [lambda y, x: apply("cosh", x)],
    "cosh": [lambda y, x: apply("sinh", x)],
    "tanh": [lambda y, x: sub(1, _square(y))],
    "arcsin": [lambda y, x: _inverse_root(sub(1, _square(x)))],
    "arccos": [lambda y, x: neg(_inverse_root(sub(1, _square(x))))],
    "arctan": [lambda y, x: div(1.0, add(1, _square(x)))],
    "arcsinh": [lambda y, x: _inverse_root(add(_square(x), 1))],
    "arccosh": [lambda y, x: _inverse_root(sub(_square(x), 1))],
    "arctanh": [lambda y, x: div(1.0, sub(1, _square(x)))],
    "arctan2": [
        lambda y, a, b: div(b, add(_square(a), _square(b))),
        lambda y, a, b: div(neg(a), add(_square(a), _square(b))),
    ],
    "erf": [lambda y, x: mul(_ERF_SLOPE, exp(neg(_square(x))))],
    "erfc": [lambda y, x: mul(-_ERF_SLOPE, exp(neg(_square(x))))],
    "erfcx": [lambda y, x: sub(mul(mul(2, x), y), _ERF_SLOPE)],
    "erfinv": [lambda y, x: mul(1 / _ERF_SLOPE, exp(_square(y)))],
    "erfcinv": [lambda y, x: mul(-1 / _ERF_SLOPE, exp(_square(y)))],
    "gamma": [lambda y, x: mul(y, apply("psi", x))],
    "gammaln": [lambda y, x: apply("psi", x)],
    "psi": [lambda y, x: apply("trigamma", x)],
    "i0": [lambda y, x: apply("i1", x)],
    "i0e": [lambda y, x: sub(apply("i1e", x), mul(apply("sign", x), y))],
    "gammainc": [None, _gamma_density],
    "gammaincc": [None, lambda *args: neg(_gamma_density(*args))],
    "betainc": [None, None, _beta_density],
    "gammaincinv": [None, lambda y, a, p: div(1.0, _gamma_density(y, a, y))],
    "gammainccinv": [None, lambda y, a, p: div(-1.0, _gamma_density(y, a, y))],
    "betaincinv": [None, None, lambda y, a, b, p: div(1.0, _beta_density(y, a, b, y))],
}


def partial(node: Node, which: int) -> Any:
    """Return the derivative of an elementwise node by one of its operands.

    Some have no closed form, such as that of the incomplete gamma function by its shape. A central
    difference gives those to about nine digits.
    """
    formulas = _PARTIALS.get(node.op)
    if formulas and (formula := formulas[which]):
        return formula(node, *node.args)
    before, x, after = node.args[:which], node.args[which], node.args[which + 1 :]
    step = apply("switch", apply("eq", x, 0), 1e-6, mul(x, 4e-6))
    up, down = (apply(node.op, *before, move(x, step), *after) for move in (add, sub))
    return div(sub(up, down), mul(2, step))
