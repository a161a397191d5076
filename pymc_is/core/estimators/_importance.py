"""One chain of importance sampling that keeps every draw."""

import math

import numpy as np

from pymc_is.core._particles import WeightedDraws, batch_size, weighted_batches
from pymc_is.core._protocols import Array, Chain, Proposal, Target

#: Independent blocks of Sobol points over all chains: enough for their spread to give the error.
SOBOL_BLOCKS = 32


def importance_chain(
    target: Target, proposal: Proposal, draws: int, blocks: int, chain: Chain
) -> tuple[WeightedDraws, Array]:
    """Return draws in at least `blocks` Sobol blocks, or independent if 0, and their blocks."""
    count = min(max(blocks, math.ceil(draws / batch_size(target.size))), draws)
    sizes = np.diff(np.arange(count + 1) * draws // count)
    batches = list(weighted_batches(target, proposal, sizes.tolist(), chain, qmc=blocks > 0))
    # The order of Sobol points would show as autocorrelation in the posterior.
    order = chain.rng.permutation(draws) if blocks else slice(None)
    return WeightedDraws.joined(batches, order), np.repeat(np.arange(count), sizes)[order]


def blocks_per_chain(chains: int) -> int:
    """Return how many blocks of Sobol points each of `chains` chains should draw."""
    return math.ceil(SOBOL_BLOCKS / chains)
