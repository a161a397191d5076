"""Identities that make an elementwise operation stable or cheaper.

They are tried as each node is built, so there is no separate rewriting pass and no fixed point to
wait for. A rule gets the operands and returns a replacement, or None to leave the node alone. The
stabilising ones do the job of PyTensor's own: PyMC writes ``log(sigmoid(x))`` and
``log(sum(exp(x)))`` and counts on their being rewritten.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_is.compiler.tape import _algebra as tape
from pymc_is.compiler.tape._distinct import once_for_each
from pymc_is.compiler.tape._moves import operands, reshape
from pymc_is.compiler.tape._node import Node, const, uniform

_COSTLY = ("neg", "softplus", "log", "log1p", "exp", "sigmoid", "erfc", "erfcx", "log1mexp")


def _inner(x: Node, op: str) -> Any:
    found = operands(x, op)
    return found[0] if found else None


def _plus_one(x: Node) -> Any:
    """Return y if x is 1 + y."""
    for op in ("add", "sub"):
        if pair := operands(x, op):
            a, b = pair
            if uniform(a) == 1:
                return b if op == "add" else tape.neg(b)
            if uniform(b) == 1 and op == "add":
                return a
    return None


def _half_of(x: Node, op: str) -> Any:
    """Return y if x is op(y) / 2. A normal probability is written so, with erf or erfc."""
    if x.op == "mul":
        for factor, rest in (x.args, x.args[::-1]):
            if rest.op == op and uniform(factor) == 0.5:
                return rest.args[0]
    return None


def _half_erfc(x: Node) -> Node:
    return tape.mul(0.5, tape.apply("erfc", x))


def _add(a: Node, b: Node) -> Node | None:
    for x, y in ((a, b), (b, a)):
        value = uniform(x)
        if value == 0:
            return y
        if value == -1 and (z := _inner(y, "exp")):
            return tape.apply("expm1", z)
        if value == 1 and (z := _inner(y, "erf")):
            return tape.apply("erfc", tape.neg(z))
        if value == 0.5 and (z := _half_of(y, "erf")):
            return _half_erfc(tape.neg(z))
    return tape.sub(a, b.args[0]) if b.op == "neg" else None


def _sub(a: Node, b: Node) -> Node | None:
    if uniform(b) == 0:
        return a
    if uniform(a) == 0:
        return tape.neg(b)
    if uniform(a) == 1:
        if x := _inner(b, "sigmoid"):
            return tape.apply("sigmoid", tape.neg(x))
        if x := _inner(b, "exp"):
            return tape.neg(tape.apply("expm1", x))
        if x := _half_of(b, "erfc"):
            return _half_erfc(tape.neg(x))
        if x := _inner(b, "erf"):
            return tape.apply("erfc", x)
    if uniform(b) == 1 and (x := _inner(a, "exp")):
        return tape.apply("expm1", x)
    return None


def _keep_zeros(op: str, x: Node, y: Node) -> Node | None:
    """The gradient of a switch is zero in the unused branch, even if that branch is NaN."""
    if x.masked and not x.attr.all():
        return tape.switch(x.attr != 0, tape.apply(op, const(np.where(x.attr, x.attr, 1)), y), 0)
    if x.op == "neg" and x.args[0].op == "switch":
        inner = _keep_zeros(op, x.args[0], y)
        return inner and tape.neg(inner)
    branches = operands(x, "switch") if x.op != "take" else []
    if branches and (masked := _masked(*branches)):
        return tape.switch(masked[0], tape.apply(op, masked[1], y), 0)
    return None


def _mul(a: Node, b: Node) -> Node | None:
    for x, y in ((a, b), (b, a)):
        value = uniform(x)
        if value == 0:
            return const(x.attr, masked=True)
        if value == 1:
            return y
        if value == -1:
            return tape.neg(y)
    return None if a is b else _keep_zeros("mul", a, b) or _keep_zeros("mul", b, a)


def _div(a: Node, b: Node) -> Node | None:
    if uniform(b) == 1 or uniform(a) == 0:
        return a
    y = _plus_one(b)
    if y and (x := _inner(y, "exp")):
        if a is y:
            return tape.apply("sigmoid", x)
        return tape.mul(a, tape.apply("sigmoid", tape.neg(x)))
    if a.size >= max(16, 4 * b.size) and a.op != "to_f":  # a division costs ten products
        is_exact = abs(math.frexp(uniform(b) or 0)[0]) == 0.5  # a power of two
        if is_exact or tape.may_reassociate():
            return tape.mul(a, tape.div(1.0, b))
    return _keep_zeros("div", a, b)


def _undoes(op: str) -> Callable[..., Node | None]:
    return lambda x: x.args[0] if x.op == op else None


def _pow(x: Node, power: Node) -> Node | None:
    value = uniform(power)
    if value is None:
        return None
    if value in (0, 1):
        return x if value else const(1.0)
    if value == 0.5:
        return tape.apply("sqrt", x)
    if value in (-0.5, -1, -2, -3):
        return tape.div(1.0, tape.apply("pow", x, -value))
    if value in range(2, 17):
        half = tape.apply("pow", x, value // 2)
        square = tape.mul(half, half)
        return tape.mul(square, x) if value % 2 else square
    return None


def _integer_power(x: Node, power: Node) -> Node | None:
    value = uniform(power)
    return functools.reduce(tape.mul, [x] * value) if value in range(1, 5) else None


def _log_of_reduction(x: Node, absolute: bool = False) -> Node | None:
    node = x.args[0] if x.op == "view" and x.size == 1 == x.args[0].size else x
    if node.op != "reduce":
        return None
    (op, axes), terms = node.attr, node.args[0]
    if op == "add" and (exponents := _inner(terms, "exp")):
        return reshape(tape.logsumexp(exponents, axes), x.shape)
    if op == "mul":
        total = tape.reduce("add", tape.log(tape.apply("abs", terms)), axes)
        negative = tape.apply("lt", tape.reduce("mul", tape.apply("sign", terms), axes), 0)
        return reshape(total if absolute else tape.switch(negative, np.nan, total), x.shape)
    return None


def _log_share(x: Node) -> Node | None:
    """Return the log of ``exp(y) / sum(exp(y))``, which is how a simplex is made."""
    part, total = operands(x, "div") or operands(x, "mul") or (x, x)
    if part is x or part.op not in ("exp", "view", "take"):
        return None
    if not operands(x, "div"):
        one, total = operands(total, "div") or (x, x)
        if uniform(one) != 1:
            return None
    summed, exponentials = (
        each.args[0] if each.op in ("view", "take") else each for each in (total, part)
    )
    if exponentials.op != "exp" or summed.op != "reduce" or summed.args[0] is not exponentials:
        return None
    return tape.sub(_inner(part, "exp"), tape.log(total))


def _log(x: Node) -> Node | None:
    if y := _inner(x, "exp"):
        return y
    if y := _inner(x, "sigmoid"):
        return tape.neg(tape.apply("softplus", tape.neg(y)))
    if y := _plus_one(x):
        return tape.apply("log1p", y)
    if share := _log_share(x):
        return share
    if x.op == "sqrt" and tape.may_reassociate():
        return tape.mul(0.5, tape.log(x.args[0]))
    if x.op == "neg" and (y := _inner(x.args[0], "expm1")):
        return tape.apply("log1mexp", y)
    if x.op == "abs":
        return _log_of_reduction(x.args[0], absolute=True)
    if x.op == "erfc":
        y = x.args[0]
        tail = tape.sub(tape.log(tape.apply("erfcx", y)), tape.mul(y, y))
        plain = tape.build("log", [x], None, x.shape, "f")
        return tape.switch(tape.apply("gt", y, 26), tail, plain)
    if x.op in ("kv", "iv", "i0"):
        scaled, y = tape.log(tape.apply(x.op + "e", *x.args)), x.args[-1]
        return tape.sub(scaled, y) if x.op == "kv" else tape.add(scaled, tape.apply("abs", y))
    if x.op == "add":
        exponents = [_inner(term, "exp") for term in tape.terms_of(x, "add")]
        if all(exponents):
            top = tape.finite_or_zero(functools.reduce(_maximum, exponents))
            total = functools.reduce(tape.add, [tape.exp(tape.sub(y, top)) for y in exponents])
            return tape.add(top, tape.build("log", [total], None, total.shape, "f"))
    if x.op == "sub" and all(pair := [_inner(arg, "exp") for arg in x.args]):
        a, b = pair
        stable = tape.add(a, tape.apply("log1mexp", tape.sub(b, a)))
        return tape.switch(tape.apply("eq", b, -np.inf), a, stable)
    return _log_of_reduction(x)


def _maximum(a: Node, b: Node) -> Node:
    return tape.apply("maximum", a, b)


def _log1p(x: Node) -> Node | None:
    if y := _inner(x, "exp"):
        return tape.apply("softplus", y)
    if y := _inner(x, "expm1"):
        return y
    if negated := _inner(x, "neg"):
        if y := _inner(negated, "exp"):
            return tape.apply("log1mexp", y)
        if y := _inner(negated, "sigmoid"):
            return tape.neg(tape.apply("softplus", y))
    return None


def _masked(test: Node, yes: Node, no: Node) -> tuple[Node, Node] | None:
    """If one branch is zero, return where the other is taken, and that branch."""
    if uniform(no) == 0:
        return test, yes
    return (tape.apply("invert", test), no) if uniform(yes) == 0 else None


def _switch(test: Node, yes: Node, no: Node) -> Node | None:
    value = uniform(test)
    if value is not None:
        return yes if value else no
    if yes is no:
        return yes
    outer = _masked(test, yes, no)
    inner = outer and outer[1].op == "switch" and _masked(*outer[1].args)
    if outer and inner and inner[0].shape == test.shape:  # two masks make one
        return tape.switch(tape.apply("and", outer[0], inner[0]), inner[1], 0)
    if (yes.op, no.op) == ("log", "log1p") and _half_of(p := yes.args[0], "erfc"):  # a probit
        return tape.log(tape.switch(test, p, tape.sub(1, p))) if no.args[0] is tape.neg(p) else None
    a = _half_of(yes, "erfc")
    if a and (b := _half_of(no, "erfc")):
        return _half_erfc(tape.switch(test, a, b))
    if yes.op == no.op and yes.op in _COSTLY:  # choose first, and then evaluate it once
        return tape.apply(yes.op, tape.switch(test, yes.args[0], no.args[0]))
    return None


def _bound_check(limit: float, functions: tuple[str, ...]) -> Callable[..., Node | None]:
    def rule(x: Node, bound: Node) -> Node | None:
        inner = x.args[0] if x.op in functions else _half_of(x, "erfc")
        if inner and uniform(bound) == limit:  # true unless NaN
            return tape.apply("eq", inner, inner)
        return None

    return rule


def _logical(absorbing: bool) -> Callable[..., Node | None]:
    def rule(a: Node, b: Node) -> Node | None:
        for x, y in ((a, b), (b, a)):
            if x.kind == "b" and (value := uniform(x)) is not None:
                return x if value == absorbing else y
        return a if a is b else None

    return rule


_RULES: dict[str, Callable[..., Node | None]] = {
    "add": _add,
    "sub": _sub,
    "mul": _mul,
    "div": _div,
    "neg": _undoes("neg"),
    "invert": _undoes("invert"),
    "pow": _pow,
    "int_pow": _integer_power,
    "log": _log,
    "log1p": _log1p,
    "gammaln": functools.partial(once_for_each, "gammaln"),
    "switch": _switch,
    "ge": _bound_check(0, ("sigmoid", "exp", "softplus")),
    "le": _bound_check(1, ("sigmoid",)),
    "and": _logical(False),
    "or": _logical(True),
}


tape.IDENTITIES.update(_RULES)
