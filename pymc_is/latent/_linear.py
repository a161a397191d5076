"""Two exact steps that simplify what is left: centring running sums, and normal scalars."""

import functools
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from pymc_is.compiler.tape import _algebra as tape
from pymc_is.compiler.tape import _moves as moves
from pymc_is.compiler.tape._coupling import Coupling
from pymc_is.compiler.tape._dependence import degrees, dependents
from pymc_is.compiler.tape._jacobian import jacobian
from pymc_is.compiler.tape._node import Node, ordered, placeholder
from pymc_is.compiler.tape._replace import replace
from pymc_is.compiler.tape._reverse import smooth_gradient
from pymc_is.latent._factors import Reduction, grouped, total
from pymc_is.latent._nodes import LOG_ROOT_2PI, at, normals, summed_by

_SHORTEST_SUM = 8
#: Steps whose scales are all below this are switched off.
_NO_SCALE = 1e-100


class RunningSums(NamedTuple):
    """A change from steps to their running `sums`, which `of_steps` gives from the old variables.

    The steps are the only key of the reduction's `values`.
    """

    reduction: Reduction
    sums: Node
    of_steps: Node


def is_normal(factors: Sequence[Node], variables: Collection[Node]) -> bool:
    """Say whether the log density is quadratic in `variables`, whatever the others are."""
    found = degrees(factors, variables)
    return all(found[x] <= 2 for x in factors)


def _diagonal(output: Node, x: Node) -> Node:
    parts = [summed_by(each.values, each.rows, output.size) for each in jacobian([output], [x])]
    return functools.reduce(tape.add, parts, moves.full((output.size,), 0))


def normal_scalars(factors: Sequence[Node], x: Node, key: Node) -> Reduction | None:
    """Integrate `x` out, if its elements are normal and independent given all else.

    What is left can be differentiated, as a local scale needs once its effect is gone.
    """
    if not is_normal(factors, [x]) or (coupling := Coupling(factors, [x])).count < x.size:
        return None
    sums, rest = grouped(factors, coupling, np.arange(x.size), x.size)
    [slope] = smooth_gradient(total([sums]), [x])
    slope, precision = replace([slope, -_diagonal(slope, x)], {x: moves.full(x.shape, 0)})
    mean, noise = slope / precision, normals(key, x.size)
    log_width = LOG_ROOT_2PI - 0.5 * tape.log(precision)
    draw = mean + noise / tape.apply("sqrt", precision)
    log_sums = replace([sums], {x: mean})[0] + log_width
    return Reduction([*rest, log_sums], {x: draw}, -total([0.5 * noise * noise + log_width]))


def centred(factors: Sequence[Node], variables: Sequence[Node]) -> RunningSums | None:
    """Replace the steps of a random walk by their running sums, whose Hessian is banded."""
    for node in ordered(factors):
        if node.op != "accumulate" or node.attr != "add" or node.shape[-1] < _SHORTEST_SUM:
            continue
        if degrees(node.args, variables)[node.args[0]] != 1:
            continue
        inside = [x for x in variables if node in dependents([node], [x])]
        if found := _centred(factors, node, max(inside, key=lambda x: x.size)):
            return found
    return None


def _centred(factors: Sequence[Node], running: Node, x: Node) -> RunningSums | None:
    """`running` sums ``scale * x + shift``, in which each element of `x` stands at most once."""
    [steps], length = running.args, running.shape[-1]
    entries = jacobian([steps], [x])
    if not entries:
        return None
    pairs = np.unique(np.concatenate([each.rows * x.size + each.columns for each in entries]))
    rows, columns = np.divmod(pairs, x.size)
    if not len(np.unique(rows)) == len(np.unique(columns)) == len(pairs) >= _SHORTEST_SUM:
        return None
    scale = at(_diagonal(steps, x), rows)
    scale, shift = replace([scale, steps], {x: moves.full(x.shape, 0)})
    # A walk that is switched off cannot be divided by its scale. It keeps unit steps, which then
    # add nothing to the level.
    is_off = _by_walk(abs(scale) < _NO_SCALE, rows // length)
    scale = tape.switch(is_off, 1.0, scale)
    sums = placeholder(x.shape, "f")
    follows = np.r_[False, rows[1:] // length == rows[:-1] // length]
    before = np.where(follows, np.roll(columns, 1), columns)  # a first step meets no other
    rise = at(sums, columns) - tape.switch(follows, at(sums, before), 0.0)
    value = moves.combine([sums, rise / scale], lambda old, new: _set(old, columns, new))
    latest = np.searchsorted(rows, np.arange(running.size), side="right") - 1
    begun = (latest >= 0) & (rows[latest] // length == np.arange(running.size) // length)
    kept = at(sums, columns) * tape.switch(is_off, 0.0, 1.0)
    level = moves.reshape(tape.switch(begun, at(kept, latest.clip(0)), 0.0), running.shape)
    given = {x: value, running: level + tape.accumulate("add", shift, -1)}
    log_volume = total([tape.log(abs(scale))])
    reduction = Reduction([*replace(factors, given), -log_volume], {x: value}, log_volume)
    own = moves.reshape(summed_by(scale * at(x, columns), rows, running.size), running.shape)
    ahead = at(tape.accumulate("add", own, -1), rows)
    of_steps = moves.combine([x, ahead], lambda old, new: _set(old, columns, new))
    return RunningSums(reduction, sums, of_steps)


def _by_walk(is_small: Node, walk: np.ndarray) -> Node:
    """Say of each step whether all those of its walk are small."""
    if moves.unbroadcast(is_small).size == 1:
        return is_small
    others = summed_by(tape.cast(~is_small, "f"), walk, int(walk.max()) + 1)
    return at(others, walk) < 0.5


def _set(old: np.ndarray, index: np.ndarray, new: np.ndarray) -> np.ndarray:
    out = old.copy()
    out[index] = new
    return out
