"""Keep a discrete variable inside the tables that its own density looks it up in.

A density such as ``log(table[value])`` has no bounds but the ends of the table, and a negative
index wraps round, which would count each state twice. A density that bounds the index itself is
left alone: there a negative index is meant.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_is._compat._pymc import is_a, is_extra
from pymc_is._compat._pytensor import index_tuple, inner_graph, lower_labelled
from pymc_is.compiler import copy_if_changed, substitute
from pymc_is.model._distributions import components, operation
from pymc_is.model._graph import Site
from pymc_is.model._graph_utils import Symbol, evaluate, like, plain, sources

_READS = ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
_WRITES = ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
# Beyond the end of any table.
_FAR = 2**24


def _indices(node: Any) -> Iterator[tuple[int, Symbol]]:
    """Yield the place of each input that is an index, and the length of its axis."""
    op = getattr(node.op, "core_op", node.op)
    if not is_a(op, *_READS, *_WRITES):
        return
    axis = 0 if op is node.op else node.op.batch_ndim(node)
    for place in index_tuple(op, range(1 + is_a(op, *_WRITES), len(node.inputs))):
        index = None if isinstance(place, slice) else node.inputs[place]
        dtype = getattr(getattr(index, "type", None), "dtype", "")
        if "int" in dtype:
            yield place, node.inputs[0].shape[axis]
        is_new_axis = type(getattr(index, "type", None)).__name__ == "NoneTypeT"
        axis += index.ndim if index is not None and dtype == "bool" else not is_new_axis


def _either(masks: Sequence[Symbol]) -> Symbol:
    return reduce(pt.or_, masks)


class _Overruns:
    """Rebuilds a graph with safe indices, and marks the elements made from an index off its table.

    When `probing`, only an index that could not even wrap counts, and only if the density does not
    rule that element out by itself. When `mixing`, stacked log densities are the components of a
    mixture, each of which is ruled out alone.
    """

    def __init__(self, values: Sequence[Symbol], probing: bool, mixing: bool = False) -> None:
        self.own, self.probing, self.mixing = set(values), probing, mixing
        self.marks: dict[Symbol, Symbol] = {}
        self.pooled: set[Symbol] = set()  # marked as a whole, so a -inf may be another element's

    def apply(self, outputs: Sequence[Symbol]) -> list[Symbol]:
        return substitute(outputs, {}, self.rebuild)

    def anywhere(self, outputs: Sequence[Symbol]) -> list[Symbol]:
        """Return, for each of `outputs` that has marks, whether any element is marked."""
        masked = {x for x in outputs if self.probing and x not in self.pooled}
        marks = {x: self.marks[x] for x in outputs if x in self.marks}
        return [
            (mark & ~pt.isneginf(x) if x in masked else mark).any() for x, mark in marks.items()
        ]

    def cut(self, logp: Symbol) -> Symbol:
        """Return `logp` with no density where it is marked."""
        if logp not in self.marks:
            return logp
        result = pt.where(self.marks[logp], -np.inf, logp).astype(logp.dtype)
        self.own.add(result)
        return result

    def rebuild(self, node: Any, inputs: list[Symbol]) -> Sequence[Symbol]:
        if self.own.isdisjoint(inputs):
            return copy_if_changed(node, inputs)
        op = node.op
        if is_a(op, "OpFromGraph"):
            inner, results = inner_graph(op)
            return substitute(results, dict(zip(inner, inputs, strict=True)), self.rebuild)
        if self.mixing and is_a(op, "Join", "MakeVector") and node.outputs[0].dtype[0] == "f":
            inputs = list(map(self.cut, inputs))
        overruns = self.in_scan(node, inputs) if is_a(op, "Scan") else []
        for place, length in _indices(node.clone_with_new_inputs(inputs)):
            index = inputs[place]
            if index in self.own:
                is_tensor = isinstance(index.type, pt.TensorType)
                index = index if is_tensor else pt.tensor_from_scalar(index)
                overruns.append(
                    index < -length if self.probing else (index < 0) | (index >= length)
                )
                safe = pt.clip(index, 0, length - 1).astype(index.dtype)
                inputs[place] = safe if is_tensor else pt.scalar_from_tensor(safe)
        outputs = node.clone_with_new_inputs(inputs).outputs
        if is_a(op, "Shape", "Shape_i"):
            return outputs
        if overruns and self.probing and is_a(op, *_READS):
            outputs = [pt.ones_like(outputs[0])]  # a zero in the table is not a bound
        self.own.update(outputs)
        mark = self.mark(op, inputs, outputs[0], overruns)
        if mark is not None:
            self.marks |= dict.fromkeys(outputs, mark)
        return outputs

    def mark(self, op: Any, inputs: list[Symbol], out: Symbol, overruns: list[Symbol]) -> Symbol:
        marks = [self.marks.get(each) for each in inputs]
        present = [mark for mark in marks if mark is not None]
        if not present and not overruns:
            return None
        if not self.pooled.isdisjoint(inputs):
            self.pooled.add(out)
        if operation(op) == "Switch" or (is_a(op, "IfElse") and len(inputs) == 3):
            first, *branches = (np.False_ if mark is None else mark for mark in marks)
            return first | pt.where(inputs[0], *branches)
        if is_a(op, "CheckAndRaise") and marks[0] is not None:
            bounds = [x for x in inputs[1:] if self.probing and x in self.own]
            return reduce(pt.and_, map(pt.as_tensor, bounds), marks[0])
        if is_a(op, "DimShuffle"):
            return op(present[0] | pt.zeros_like(inputs[0], dtype="bool"))
        if operation(op):
            return _either(present)
        if is_a(op, *_READS) and not present and max(x.ndim for x in overruns) == out.ndim:
            return _either(overruns)
        self.pooled.add(out)
        return _either([*self.anywhere(inputs), *(each.any() for each in overruns)])

    def in_scan(self, node: Any, inputs: list[Symbol]) -> list[Symbol]:
        """Return the overruns of the steps of a scan, so far as they need no earlier step."""
        op, (inner, results) = node.op, inner_graph(node.op)
        outer = dict(zip(op.inner_seqs(inner), op.outer_seqs(inputs), strict=True))
        fixed = dict(zip(op.inner_non_seqs(inner), op.outer_non_seqs(inputs), strict=True))
        step = _Overruns(
            [x for x, given in (outer | fixed).items() if given in self.own], self.probing
        )
        outer = {x: sequence[: inputs[0]] for x, sequence in outer.items()} | fixed
        marks = [step.marks[x].any() for x in step.apply(results) if x in step.marks]
        carried = set(inner) - set(outer)
        return [vectorize_graph(mark, outer) for mark in marks if not sources([mark], carried)]


def within_tables(
    term: Symbol, site: Site, sites: Sequence[Site], own: Mapping[Symbol, Symbol]
) -> Symbol:
    """Return PyMC's elementwise `term`, with no density where `site` indexes off a table."""
    if site.value not in ancestors([term]):
        return term
    if is_extra(site.rv.owner.op, "JointCategoricalRV"):  # it checks only the flattened index
        states = substitute([site.rv.owner.inputs[1]], dict(own))[0].shape[-1]
        return pt.where(((site.value >= 0) & (site.value < states)).all(axis=-1), term, -np.inf)
    [lowered] = lower_labelled([term], [each.value for each in sites])
    probe = _Overruns([site.value], probing=True)
    unbounded = probe.anywhere(probe.apply([lowered]))
    if not unbounded:
        return term
    zeros = {each.value: like(each.value, pt.zeros(each.value_shape)) for each in sites}
    far = min(_FAR, np.iinfo(site.value.dtype).max // 2)
    ends = [like(site.value, pt.full(site.value_shape, end)) for end in (-far, far)]
    if not np.any(evaluate([substitute(unbounded, zeros | {site.value: x})[0] for x in ends])):
        return term
    mixing = any(is_a(op, "MixtureRV") for op in components(site.rv, {s.rv for s in sites}))
    overruns = _Overruns([site.value], probing=False, mixing=mixing)
    return overruns.cut(plain(overruns.apply([lowered])[0]))
