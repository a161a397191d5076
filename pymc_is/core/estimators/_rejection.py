"""Rejection sampling, and the constant that its acceptance rate gives.

A draw is accepted with probability ``weight / bound``, so the acceptance rate is ``Z / bound``. A
run stops at its r-th acceptance. After n proposals ``r / n`` would then overstate the rate, and
``(r - 1) / (n - 1)`` is unbiased.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_is.core._particles import Particles, WeightedDraws, batch_size, draw_weighted
from pymc_is.core._protocols import Array, Chain, Proposal, Runner, Target
from pymc_is.core.errors._estimate import Estimate
from pymc_is.core.estimators._rejection_bound import DensityRatio, Peak
from pymc_is.core.estimators._sir import pool_sample

#: However few draws are wanted, this many are accepted, so that the rate has a usable error.
_FEWEST_ACCEPTED = 200
#: A log ratio may pass the bound by this much through rounding alone.
_ROUNDING = 1e-6
#: What a search may have fallen short by, and what it may have gained from rounding in the tails.
_MARGIN = 1e-3
_MOST_RAISES = 6
_PILOT_ACCEPTANCES = 3.0
_RAISE = "Raise log_bound, or leave it out to have one searched for."
_WIDER = 'Use a proposal with heavier tails, such as proposal="adaptive", or pymc_is.sample().'


class Trials(NamedTuple):
    """One chain: the draws accepted, how many were proposed, and the sum of their chances.

    A chain that ends early has too few draws. `breach` is then the point that it saw above the
    bound, or None if the acceptance rate was hopeless.
    """

    particles: Particles
    proposed: int
    chances: float
    nans: int
    pool_sample: WeightedDraws
    breach: Peak | None


class Rejection(NamedTuple):
    """The chains of a finished run, its bound, and how often that had to be raised."""

    runs: list[Trials]
    log_bound: float
    raises: int


def _trials(
    target: Target,
    proposal: Proposal,
    log_bound: float,
    wanted: int,
    budget: float,
    chain: Chain,
    enough: float = math.inf,
) -> Trials:
    """Propose until `wanted` draws are accepted, or their chances add up to `enough`."""
    batches: list[Particles] = []
    accepted, proposed, chances, nans, breach = 0, 0, 0.0, 0, None
    while accepted < wanted and chances < enough:
        chain.report(accepted / wanted, f"{proposed:,} proposed")
        expected = 1.2 * (wanted - accepted) * (proposed + 1) / (chances + 1)
        size = int(min(max(expected, 1024), batch_size(target.size)))
        weighed = draw_weighted(target, proposal, chain.rng, size, chain.threads)
        if not batches:
            first = pool_sample(weighed)
        excess = weighed.log_weight - log_bound
        slack = _ROUNDING + 1e-12 * np.abs(np.nan_to_num(weighed.particles.log_start, neginf=0.0))
        above = excess > slack
        if above.any():
            row = np.where(above, excess, 0).argmax()
            breach = Peak(weighed.particles.points[row].copy(), float(weighed.log_weight[row]))
            batches.append(weighed.particles.take(slice(0)))
            break
        chance = np.exp(np.minimum(excess, 0))
        rows = np.flatnonzero(chain.rng.random(size) < chance)[: wanted - accepted]
        batches.append(weighed.particles.take(rows))
        accepted += len(rows)
        used = int(rows[-1]) + 1 if accepted == wanted else size
        proposed, chances = proposed + used, chances + float(chance[:used].sum())
        nans += weighed.nans * used // size
        at_best = (chances + 4 * math.sqrt(chances) + 8) / proposed
        if wanted - accepted > at_best * (budget - proposed):
            break
    return Trials(Particles.joined(batches), proposed, chances, nans, first, breach)


def reject(
    target: Target,
    proposal: Proposal,
    runner: Runner,
    draws: int,
    log_bound: float | None,
    budget: int,
    describe: Callable[[Array], str],
) -> Rejection:
    """Accept at least `draws` draws in each chain, from at most `budget` proposals in all.

    Without a `log_bound` one is searched for. `describe` puts a point in words, for errors.
    """
    ratio = DensityRatio(target, proposal, runner.rng(), runner.cores)
    wanted = max(draws, math.ceil(_FEWEST_ACCEPTED / runner.chains), 3)
    peak = ratio.maximize()
    seen_above = log_bound is not None and peak.log_ratio > log_bound + _MARGIN
    for raises in range(_MOST_RAISES + 1):
        reached = f"logp - logq reaches {peak.log_ratio:.7g} at {describe(peak.point)}"
        endless = (log_bound is None or seen_above) and ratio.is_unbounded(peak)
        if seen_above:
            assert log_bound is not None
            advice = f"The ratio is unbounded. {_WIDER}" if endless else _RAISE
            raise ValueError(
                f"log_bound={log_bound:.7g} is not a bound: {reached}, where the ratio of target "
                f"to proposal is {_exp(peak.log_ratio)}, above {_exp(log_bound)}. {advice}"
            )
        if endless:
            raise ValueError(
                f"The ratio of target to proposal is unbounded: {reached}, and is still rising. "
                + _WIDER
            )
        margin = 0.02 * 2**raises if raises else _MARGIN
        bound = peak.log_ratio + margin if log_bound is None else log_bound
        task, total = partial(_trials, target, proposal, bound), wanted * runner.chains
        runs = []
        if ratio.log_mean - bound < math.log(total / budget):
            # One pilot finds out that the rate is hopeless, so that every chain need not.
            runs = [task(total, budget, Chain(0, runner.rng(), runner.cores), _PILOT_ACCEPTANCES)]
        if (
            not runs
            or runs[0].chances >= _PILOT_ACCEPTANCES
            or len(runs[0].particles.points) == total
        ):
            runs = runner.map(partial(task, wanted, budget / runner.chains), "rejection sampling")
        if breaches := [run.breach for run in runs if run.breach is not None]:
            worst = max(breaches, key=lambda found: found.log_ratio)
            peak = max(worst, ratio.maximize(worst.point), key=lambda found: found.log_ratio)
            seen_above = log_bound is not None
        elif _counts(runs)[0] == total:
            return Rejection(runs, bound, raises)
        else:
            raise _hopeless(runs, total, budget, bound - peak.log_ratio, ratio, peak, reached)
    raise ValueError(
        f"The ratio of target to proposal seems unbounded: the bound was raised {_MOST_RAISES} "
        f"times, and logp - logq still passed it, at {describe(peak.point)}. {_WIDER}"
    )


def _hopeless(
    runs: Sequence[Trials],
    wanted: int,
    budget: int,
    slack: float,
    ratio: DensityRatio,
    peak: Peak,
    reached: str,
) -> ValueError:
    accepted, proposed = _counts(runs)
    if slack > 2:
        cause = f"log_bound is {slack:.3g} higher than it seems to need to be: {reached}. Lower it."
    elif ratio.is_remote(peak):
        cause = f"The ratio is unbounded or nearly so: {reached}, far out in a tail. {_WIDER}"
    else:
        cause = (
            f"The proposal is too unlike the target: {reached}. Use a closer proposal, sample_sir "
            "or pymc_is.sample(), or raise max_proposals."
        )
    return ValueError(
        f"The acceptance rate is too low to give {wanted:,} draws within max_proposals="
        f"{budget:,}: {accepted:,} of the first {proposed:,} proposals were accepted. {cause}"
    )


def _counts(runs: Sequence[Trials]) -> tuple[int, int]:
    return sum(len(run.particles.points) for run in runs), sum(run.proposed for run in runs)


def _exp(log_value: float) -> str:
    return f"{math.exp(log_value):.7g}" if abs(log_value) < 700 else f"exp({log_value:.7g})"


def acceptance(runs: Sequence[Trials]) -> Estimate:
    """Return the log of the unbiased acceptance rate of finished chains, with its error.

    The variance is from the mean chance, which is not 1 just because nothing was rejected.
    """
    accepted, proposed = _counts(runs)
    missed = max(1 - sum(run.chances for run in runs) / proposed, 0.0)
    value, se = math.log((accepted - 1) / (proposed - 1)), math.sqrt(missed / (accepted - 2))
    return Estimate(value, se, float(accepted), draws=proposed)
