"""What is known after each step: log Z, the ESS, and the filtered means with their errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_is.core._protocols import Array
from pymc_is.core.errors._averages import larger_se

#: The most clusters of particles that an error is taken from, in one chain.
CLUSTERS = 64


class Record(NamedTuple):
    """One chain's figures by step: three of shape ``(step,)``, then ``(step, element)`` ones.

    `squares` and `quartics` sum the second and fourth powers of the clusters' parts of the error.
    """

    log_normalizer: Array
    ess: Array
    resampled: Array
    mean: Array
    variance: Array
    squares: Array
    quartics: Array


class Filtered(NamedTuple):
    """The mean and spread of each element after each step, and the mean's error."""

    mean: Array
    sd: Array
    se: Array
    dof: Array


def summarise(
    log_unit: Array | float,
    mass: Array,
    squared_mass: Array,
    moment: Array,
    variance: Array,
    resampled: bool,
) -> Record:
    """Sum up a few steps, the first of which may follow a resampling.

    Parameters
    ----------
    log_unit : float or (step,) ndarray
        The log of the factor that turns the sum of the weights into Z.
    mass : (cluster, step) ndarray
        The sums of the weights. Each step has some.
    squared_mass : (step,) ndarray
        The sum of the squared weights.
    moment : (cluster, step, element) ndarray
        The sums of weight times value.
    variance : (step, element) ndarray
        The weighted variance of the values.
    """
    total = mass.sum(axis=0)
    share = mass / total
    moment = moment / total[:, None]
    mean = moment.sum(axis=0)
    # Deviations from the clusters' own mean are too small by the sum of their squared shares.
    freedom = np.maximum(1 - np.square(share).sum(axis=0), 1e-12)
    squares = np.square(moment - share[..., None] * mean) / freedom[:, None]
    return Record(
        log_unit + np.log(total),
        total**2 / squared_mass,
        np.arange(len(total)) < resampled,
        mean,
        variance,
        squares.sum(axis=0),
        np.square(squares).sum(axis=0),
    )


def join(parts: Sequence[Record]) -> Record | None:
    """Join consecutive steps, if there are any."""
    return Record(*map(np.concatenate, zip(*parts, strict=True))) if parts else None


def pool_records(records: Sequence[Record | None], died: Sequence[bool]) -> Filtered:
    """Average the chains' filtered means, each weighted by its Z at that step.

    A chain whose particles have all stopped keeps its last figures, and one that died has no weight
    from then on. The spread between the chains sets a floor to the error.
    """
    present = [(r, dead) for r, dead in zip(records, died, strict=True) if r is not None]
    steps = np.arange(max(len(record.ess) for record, _ in present))
    held = [
        Record(*(figure[np.minimum(steps, len(figure) - 1)] for figure in record))
        for record, _ in present
    ]
    for padded, (record, dead) in zip(held, present, strict=True):
        if dead:
            padded.log_normalizer[len(record.ess) :] = -np.inf
    chains = Record(*map(np.stack, zip(*held, strict=True)))
    share = np.exp(chains.log_normalizer - chains.log_normalizer.max(axis=0))[..., None]
    share /= share.sum(axis=0)
    with np.errstate(all="ignore"):
        mean = (share * chains.mean).sum(axis=0)
        gap = chains.mean - mean
        sd = np.sqrt((share * (chains.variance + gap**2)).sum(axis=0))
        within = (share**2 * chains.squares).sum(axis=0)
        # Satterthwaite's rule. The square of a normal term has a variance of 2/3 of its 4th moment.
        dof = 3 * within**2 / (share**4 * chains.quartics).sum(axis=0)
        se, dof = np.sqrt(within), np.fmin(dof, len(held) * (CLUSTERS - 1))
        n = len(held)
        if n > 1:
            between = np.sqrt(np.square(share * gap).sum(axis=0) * n / (n - 1))
            se, dof = larger_se(se, dof, between, n)
    return Filtered(mean, sd, se, dof)
