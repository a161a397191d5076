"""One chain of importance sampling that keeps every draw."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymc_is.core._particles import Particles, WeightedDraws, batch_size, weigh
from pymc_is.core._protocols import Array, Chain, Proposal, Target
from pymc_is.core.mixtures._defensive import join_draws

#: Independent blocks of Sobol points over all chains: enough for their spread to give the error.
_BLOCKS = 32


class ImportanceRun(NamedTuple):
    """The draws, their own-scale values if the proposal has any, and the block of each draw."""

    weighed: WeightedDraws
    values: Mapping[str, Array] | None
    block: Array


def importance_chain(
    target: Target, proposal: Proposal, draws: int, blocks: int, chain: Chain
) -> ImportanceRun:
    """Draw and weigh: in at least `blocks` even blocks, or independently if that is 0."""
    count = min(max(blocks, math.ceil(draws / batch_size(target.size))), draws)
    sizes = np.diff(np.arange(count + 1) * draws // count)
    draw = proposal.draw_qmc if blocks else proposal.draw
    drawn, weighed = [], []
    for index, size in enumerate(sizes):
        chain.report(index / count, "")
        drawn.append(draw(chain.rng, int(size)))
        weighed.append(weigh(target, proposal, drawn[-1].points, chain.threads))
    # The order of Sobol points would show as autocorrelation in the posterior.
    order = chain.rng.permutation(draws) if blocks else slice(None)
    particles = Particles.joined([each.particles for each in weighed]).take(order)
    return ImportanceRun(
        WeightedDraws(particles, sum(each.nans for each in weighed)),
        join_draws(drawn, order).values,
        np.repeat(np.arange(count), sizes)[order],
    )


def blocks_per_chain(chains: int) -> int:
    """Return how many blocks of Sobol points each of `chains` chains should draw."""
    return math.ceil(_BLOCKS / chains)
