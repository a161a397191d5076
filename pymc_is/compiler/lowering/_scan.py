"""The rule for Scan: a loop over time whose every step handles the whole batch.

PyTensor has five kinds of scan argument, but they are all buffers with time along the first axis,
read and written at fixed offsets from the step. Sequences are only read, plain outputs are only
written, and the recurrences, with those of gradients, are both.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_is._compat._pytensor import index_tuple, is_rng, library_name
from pymc_is.compiler.lowering._context import Context, NoRule, known
from pymc_is.compiler.lowering._random import new_rng
from pymc_is.compiler.tape import _algebra as tape
from pymc_is.compiler.tape._evaluate import Evaluator, spread
from pymc_is.compiler.tape._moves import broadcast, build_several, combine, full, loop, pick, stack
from pymc_is.compiler.tape._node import Arrays, Call, Node, captured_by, const, placeholder, uniform

Translate = Callable[[Context, Sequence[Any]], list[Any]]
_LONGEST_UNROLLED = 500


class Last(NamedTuple):
    """An output of a while loop. Its length varies, so only its last entry is kept."""

    value: Node

    def subtensor(self, node: Any, args: Sequence[Any]) -> Any:
        """Translate ``self[-1]`` or ``self[1:]``; refuse any other use."""
        if library_name(node.op) == "Subtensor":
            first, *rest = index_tuple(node.op, args)
            if not rest and isinstance(first, Node) and uniform(first) == -1:
                return self.value
            open_ended = isinstance(first, slice) and first.stop is first.step is None
            if not rest and open_ended and (first.start is None or uniform(first.start) == 1):
                return self
        raise NoRule


class _Parts(NamedTuple):
    """A scan's arguments. Sources and targets are pairs of a buffer's number and an offset."""

    steps: int
    buffers: list[Node]
    first_state: int
    sources: list[tuple[int, int]]
    targets: list[tuple[int, int]]
    untraced: list[Node]
    lengths: list[Node]
    others: list[Any]


def _split(values: Sequence[Any], *counts: int) -> list[list[Any]]:
    ends = np.cumsum([0, *counts]).tolist()
    return [list(values[a:b]) for a, b in zip(ends, [*ends[1:], None], strict=True)]


def _padded(start: Node, length: int) -> Node:
    rest = full((length - start.shape[0], *start.shape[1:]), 0, start.kind)
    return combine([start, rest], lambda *parts: np.concatenate(parts))


def scan(context: Context, node: Any, args: Sequence[Any], translate: Translate) -> list[Any]:
    """Translate a Scan. `translate` does so for its inner graph."""
    info, steps = node.op.info, int(known(args[0]))
    counts = (info.n_seqs, len(info.tap_array), info.n_untraced_sit_sot, info.n_nit_sot)
    sequences, states, untraced, lengths, others = _split(args[1:], *counts)
    buffers = sequences + states
    taps = [(0,)] * len(sequences) + list(info.tap_array)
    sources = [(i, tap - min(*ts, 0)) for i, ts in enumerate(taps) for tap in ts]
    out_taps = [*info.mit_mot_out_slices, *[(0,)] * (len(states) - info.n_mit_mot)]
    targets = [
        (i, tap - min(*taps[i], 0)) for i, ts in enumerate(out_taps, len(sequences)) for tap in ts
    ]
    if not info.as_while and any(steps + lag > buffers[i].shape[0] for i, lag in sources + targets):
        raise NoRule  # a circular buffer
    parts = _Parts(steps, buffers, len(sequences), sources, targets, untraced, lengths, others)
    try:
        return _rolled(context, node.op, parts, translate)
    except NoRule:
        if info.as_while or steps > _LONGEST_UNROLLED or (steps == 0 and lengths):
            raise
        return _unrolled(context, parts, translate)


def _unrolled(context: Context, parts: _Parts, translate: Translate) -> list[Any]:
    """Write out every step, which lets shapes depend on the step, as in ``x[:t]``."""
    steps, buffers, first_state, sources, targets, untraced, lengths, others = parts
    entries = [[pick(buffer, t) for t in range(buffer.shape[0])] for buffer in buffers]
    collected = []
    for t in range(steps):
        inputs = [*(entries[i][t + lag] for i, lag in sources), *untraced, *others]
        inputs = [new_rng() if getattr(x, "op", None) == "rng" else x for x in inputs]
        updates, plain, untraced = _split(translate(context, inputs), len(targets), len(lengths))
        for x, (i, lag) in zip(updates, targets, strict=True):
            entries[i][t + lag] = broadcast(tape.cast(x, buffers[i].kind), buffers[i].shape[1:])
        collected.append(plain)
    outputs = [
        _padded(stack(column), int(known(length)))
        for column, length in zip(zip(*collected, strict=True), lengths, strict=True)
    ]
    return [*map(stack, entries[first_state:]), *outputs, *untraced]


def _rolled(context: Context, op: Any, parts: _Parts, translate: Translate) -> list[Any]:
    steps, buffers, first_state, sources, targets, untraced, lengths, others = parts
    buffers = list(buffers)
    reads = [(placeholder(buffers[i].shape[1:], buffers[i].kind), i, lag) for i, lag in sources]
    clock = placeholder((), "i")  # ties each step's draws to the step
    carried = [x if x.op == "rng" else placeholder(x.shape, x.kind) for x in untraced]
    inputs = [*(read[0] for read in reads), *carried, *others]
    inputs = [
        new_rng(clock, x) if is_rng(v) else x for v, x in zip(op.inner_inputs, inputs, strict=True)
    ]
    inner = Context()
    results = translate(inner, inputs)
    updates, plain, passed, stop = _split(results, len(targets), len(lengths), len(untraced))
    writes = [
        (broadcast(tape.cast(x, buffers[i].kind), buffers[i].shape[1:]), i, offset)
        for x, (i, offset) in zip(updates, targets, strict=True)
    ]

    def new_buffer(start: Node, value: Node, offset: int) -> int:
        buffers.append(start)
        writes.append((value, len(buffers) - 1, offset))
        return len(buffers) - 1

    span = 1 if stop else steps  # a while loop keeps one step at a time
    kept = list(range(first_state, len(buffers)))
    for x, length in zip(plain, lengths, strict=True):
        kept.append(
            new_buffer(full((1 if stop else int(known(length)), *x.shape), 0, x.kind), x, 0)
        )
    finals: list[int | None] = []
    for start, old, new in zip(untraced, carried, passed, strict=True):
        if start.op != "rng" and new.shape != old.shape:
            raise NoRule
        finals.append(None if start.op == "rng" else len(buffers))
        if start.op != "rng":
            reads.append((old, new_buffer(_padded(pick(start, None), span + 1), new, 1), 0))
    validity = None if uniform(inner.valid) else new_buffer(full((span,), 1, "b"), inner.valid, 0)
    if stop:
        outputs = _while(steps, buffers, reads, writes, clock, stop[0])
    else:
        buffers.append(const(np.arange(steps)))
        outputs = loop(steps, buffers, [*reads, (clock, len(buffers) - 1, 0)], writes)
    if validity is not None:
        context.require(outputs[validity])
    return [Last(pick(outputs[i], -1)) if stop else outputs[i] for i in kept] + [
        new_rng(start) if i is None else pick(outputs[i], -1)
        for i, start in zip(finals, untraced, strict=True)
    ]


def _while(
    steps: int, buffers: list[Node], reads: list[Any], writes: list[Any], clock: Node, stop: Node
) -> list[Node]:
    """Record a loop that each row leaves when it is done; return what each write last wrote."""
    depth = {i: offset for _, i, offset in writes}
    if len(depth) < len(writes) or steps < 1:
        raise NoRule
    results = (*(write[0] for write in writes), tape.cast(stop, "b"))
    inputs = [*(read[0] for read in reads), clock]
    captured = captured_by(results, inputs)
    body = Evaluator([*inputs, *captured], results)

    def run(rows: int, rng: Any, *args: Any) -> Arrays:
        held = [spread(x, rows) for x in args[: len(buffers)]]
        for i, offset in depth.items():  # the entries that a step reads, and the one that it writes
            held[i] = np.concatenate([held[i][:, :offset], held[i][:, :1]], axis=1)
        active = np.arange(rows)
        for t in range(steps):
            state = [held[i][active, offset if i in depth else t] for _, i, offset in reads]
            outer = [x if x is None or len(x) == 1 else x[active] for x in args[len(buffers) :]]
            *values, done = body(len(active), rng, [*state, np.full(len(active), t), *outer])
            for (_, i, offset), value in zip(writes, values, strict=True):
                held[i][active, offset] = value
                held[i][active, :offset] = held[i][active, 1:]
            active = active[~spread(done, len(active))]
            if not len(active):
                break
        return [x[:, -1:] for x in held]

    shapes = [((1, *x.shape[1:]), x.kind) for x in buffers]
    return build_several("call", [*buffers, *captured], Call(run, "Scan", body=results), shapes)
