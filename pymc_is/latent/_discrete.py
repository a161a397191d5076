"""Sum discrete variables out: block by block, or along chains by the forward algorithm."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from pymc_is.compiler.tape import _algebra as tape
from pymc_is.compiler.tape import _moves as moves
from pymc_is.compiler.tape._coupling import Coupling
from pymc_is.compiler.tape._node import Node, const, placeholder
from pymc_is.compiler.tape._replace import replace
from pymc_is.latent._factors import Reduction, along_chains, factorized, forms_paths, grouped
from pymc_is.latent._nodes import Unsuitable, at, possible, split, uniforms

#: The most combinations of states that are written out one by one, so that what is left can be
#: differentiated; the most in a loop; and the most entries of the table of them all.
_MOST_UNROLLED, _MOST_STATES, _MOST_ENTRIES = 8, 1024, 8_000_000


class Enumeration:
    """Discrete variables, with the values that their elements can take, and how they are coupled.

    Raises `Unsuitable` unless they form small blocks or chains.
    """

    def __init__(self, factors: Sequence[Node], states: Mapping[Node, range]):
        self._factors = factorized(factors, states)
        self.coupling = coupling = Coupling(self._factors, list(states), states)
        sizes = [x.size for x in states]
        self._lowest = np.repeat([each.start for each in states.values()], sizes)
        self._counts = np.repeat([len(each) for each in states.values()], sizes)
        with np.errstate(over="ignore"):
            self._combinations = np.exp(np.bincount(coupling.labels, np.log(self._counts))).round()
        most = self._combinations.max()
        self.is_chain = forms_paths(coupling) and coupling.sizes.max() > 3
        shape = (self._counts.max() ** 2, sum(sizes)) if self.is_chain else (most, coupling.count)
        if shape[0] > _MOST_STATES or shape[0] * shape[1] > _MOST_ENTRIES:
            raise Unsuitable("the discrete variables form neither small blocks nor chains")

    def summed(self, key: Node) -> Reduction:
        """Sum the variables out. `key` seeds their draws."""
        factors, digits, log_ratio = (self._chains if self.is_chain else self._blocks)(key)
        return Reduction(factors, split(digits + self._lowest, self.coupling.inputs), log_ratio)

    def _table(self, count: int, sums: Node, digits: Callable[[Node], Node]) -> Node:
        """Return `sums` at each of `count` combinations of states, along a new first axis."""

        def row(combination: Node) -> Node:
            values = split(digits(combination) + self._lowest, self.coupling.inputs)
            return possible(replace([sums], values)[0])

        if count <= _MOST_UNROLLED:
            return moves.stack([row(const(float(each))) for each in range(count)])
        number = placeholder((), "f")
        buffers = [const(np.arange(float(count))), moves.full((count, sums.size), 0)]
        return moves.loop(count, buffers, [(number, 0, 0)], [(row(number), 1, 0)])[1]

    def _blocks(self, key: Node) -> tuple[list[Node], Node, Node]:
        labels, blocks, slots = self.coupling.labels, self.coupling.count, self.coupling.slots()
        radix = np.ones((blocks, slots.max() + 1))
        radix[labels, slots] = self._counts
        place = (np.cumprod(radix, axis=1) / radix)[labels, slots]

        def digits(number: Node) -> Node:
            return _remainder(tape.apply("floor", (number + 0.5) / place), self._counts)

        sums, rest = grouped(self._factors, self.coupling, labels, blocks)
        count = int(self._combinations.max())
        exists = np.arange(count)[:, None] < self._combinations
        table = tape.switch(exists, self._table(count, sums, digits), -np.inf)
        log_sums = tape.logsumexp(table, [0])
        chosen = _categorical(table, uniforms(key, blocks))
        log_ratio = tape.reduce("add", _chosen(table, chosen) - log_sums)
        return [*rest, log_sums], digits(at(chosen, labels)), log_ratio

    def _chains(self, key: Node) -> tuple[list[Node], Node, Node]:
        """All chains are laid end to end. Even places take one state and odd places another."""
        place, states = along_chains(self._factors, self.coupling), int(self._counts.max())
        steps = len(place)
        sums, rest = grouped(self._factors, self.coupling, place, steps)

        def digits(number: Node) -> Node:
            even = tape.apply("floor", (number + 0.5) / states)
            return tape.switch(place % 2 == 0, even, number - even * states)

        step, before, now = np.indices((steps, states, states))
        number = np.where(step % 2, before * states + now, now * states + before)
        moves_table = at(self._table(states**2, sums, digits), number * steps + step)
        path, log_sum, log_path = _forward_backward(moves_table, uniforms(key, steps))
        return [*rest, log_sum], at(path, place), log_path - log_sum


def _remainder(x: Node, divisor: np.ndarray) -> Node:
    return x - tape.apply("floor", (x + 0.5) / divisor) * divisor


def _categorical(table: Node, uniform: Node) -> Node:
    """Draw along the first axis, in proportion to the exponentials."""
    top = tape.finite_or_zero(tape.reduce("maximum", table, [0], keepdims=True))
    running = tape.accumulate("add", tape.exp(table - top), 0)
    return tape.reduce("add", tape.cast(running < uniform * moves.pick(running, -1), "f"), [0])


def _chosen(table: Node, index: Node) -> Node:
    """Pick along the first axis."""
    numbers = np.arange(float(table.shape[0])).reshape(-1, *[1] * (table.ndim - 1))
    return tape.reduce("add", tape.switch(abs(index - numbers) < 0.5, table, 0.0), [0])


def _forward_backward(table: Node, uniform: Node) -> tuple[Node, Node, Node]:
    """Filter forwards and sample backwards, given log factors by step, last state and state.

    Returns a path, the log of the sum over all paths, and the log of that path's term.
    """
    steps, states = table.shape[:2]
    start = np.full((steps + 1, states), -np.inf)
    start[0, 0] = 0
    factor, before = placeholder((states, states), "f"), placeholder((states,), "f")
    after = tape.logsumexp(factor + moves.shuffle(before, [0, None]), [0])
    reads: list[tuple[Node, int, int | None]] = [(factor, 0, 0), (before, 1, 0)]
    forward = moves.loop(steps, [table, const(start)], reads, [(after, 1, 1)])[1]
    last = moves.pick(forward, -1)

    back, blank = slice(None, None, -1), np.zeros(steps + 1)
    state, draw, so_far = (placeholder((), "f") for _ in range(3))
    into_state = _chosen(moves.transpose(factor), state)
    earlier = _categorical(into_state + before, draw)
    first = tape.switch(np.arange(steps + 1) == 0, _categorical(last, moves.pick(uniform, 0)), 0.0)
    buffers = [moves.pick(table, back), moves.pick(forward, slice(-2, None, -1)), first]
    buffers += [moves.pick(uniform, back), const(blank[:1])]
    reads += [(state, 2, 0), (draw, 3, 0), (so_far, 4, None)]
    writes = [(earlier, 2, 1), (so_far + _chosen(into_state, earlier), 4, None)]
    *_, path, _, log_path = moves.loop(steps, buffers, reads, writes)
    return (
        moves.pick(path, slice(-2, None, -1)),
        tape.logsumexp(last, None),
        moves.pick(log_path, 0),
    )
