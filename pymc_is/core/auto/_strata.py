"""Add up the answers for the values of some discrete variables, each of which had its own fit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_is._budget import current_budget
from pymc_is.core._particles import Particles, WeightedDraws
from pymc_is.core._protocols import Rng
from pymc_is.core._thresholds import NEGLIGIBLE_STRATUM, SHORTFALL_Z
from pymc_is.core.auto._best_so_far import Candidate
from pymc_is.core.errors._codes import codes_of, prefixed
from pymc_is.core.errors._estimate import Estimate, with_problems
from pymc_is.core.estimators._two_sided import OwnWeights
from pymc_is.core.weights._reservoir import Reservoir

#: A stratum may take this many times its even share of the budget that is left.
_OVERDRAFT = 1.5


class Stratum(NamedTuple):
    """One fit, the values that it is for, and the map of its particles into the common space."""

    found: Candidate
    label: str
    placed: Callable[[Particles], Particles]


def fitted_in_turn(fits: Sequence[Callable[[float], Stratum | None]]) -> list[Stratum]:
    """Share the budget among `fits`. Each gets the log of the sum so far, and may find no mass."""
    whole, strata = current_budget(), list[Stratum]()
    for done, fit in enumerate(fits):
        share = min(_OVERDRAFT / (len(fits) - done), 1)
        sound = [x.found.estimate.value for x in strata if x.found.estimate.reliable]
        with whole.within(share * whole.left, share * whole.seconds_left):
            stratum = fit(float(np.logaddexp.reduce([-np.inf, *sound])))
        strata += [stratum] if stratum else []
    return strata


def summed(strata: Sequence[Stratum], rng: Rng) -> Candidate:
    """Return the run that all the strata make together."""
    runs = [each.found for each in strata]
    main = max(runs, key=lambda run: run.estimate.value)
    reservoirs = [Reservoir(each.size) for each in main.reservoirs]
    for run, _, placed in strata:
        for reservoir, own, log_z in zip(reservoirs, run.reservoirs, run.chain_log_z, strict=True):
            if own.particles is not None:
                particles, cluster = own.ordered()
                cluster = cluster if run.target.size else np.arange(own.size)
                reservoir.add(rng, placed(particles), np.full(own.size, log_z), cluster)
    for reservoir in reservoirs:  # so that the strata are mixed along a chain
        reservoir.cluster = rng.permutation(reservoir.cluster.max() + 1)[reservoir.cluster]
    return main._replace(
        estimate=_sum(strata) if len(strata) > 1 else main.estimate,
        chain_log_z=special.logsumexp([run.chain_log_z for run in runs], axis=0),
        reservoirs=reservoirs,
        kept=_pooled(strata, rng),
        is_plain=main.is_plain and len(strata) == 1,
        nan_share=float(np.mean([run.nan_share for run in runs])),
        is_cut=any(run.is_cut for run in runs),
    )


def _sum(strata: Sequence[Stratum]) -> Estimate:
    """Add independent estimates of Z. A fault in one far too small to count is no problem."""
    estimates = [each.found.estimate for each in strata]
    value = float(special.logsumexp([each.value for each in estimates]))
    problems, variances, inverse_dof, inverse_ess = [], [], 0.0, 0.0
    for estimate, (_, label, _) in zip(estimates, strata, strict=True):
        share = math.exp(estimate.value - value)
        is_small = estimate.value + SHORTFALL_Z * estimate.se < value + math.log(NEGLIGIBLE_STRATUM)
        for text, code in zip(estimate.problems, codes_of(estimate.problems), strict=True):
            if not is_small or code not in ("heavy_tail", "imprecise", "low_ess", "poor_mixing"):
                problems.append(prefixed(f"With {label}: ", text))
        variances.append((share * estimate.se) ** 2 if estimate.se < math.inf else math.inf)
        inverse_dof += variances[-1] ** 2 / estimate.dof if estimate.se < math.inf else 0
        inverse_ess += share**2 / estimate.ess
    variance = sum(variances)
    dof = variance**2 / inverse_dof if inverse_dof else math.inf
    draws = sum(each.draws for each in estimates)
    return Estimate(value, variance**0.5, 1 / inverse_ess, tuple(problems), dof=dof, draws=draws)


def _pooled(strata: Sequence[Stratum], rng: Rng) -> list[OwnWeights]:
    """Return equally many weighted draws of each stratum, whose mean weight is the sum's."""
    if not all(each.found.kept for each in strata):
        return []
    if len(strata) == 1:
        [(run, _, placed)] = strata
        return [x._replace(drawn=WeightedDraws(placed(x.drawn.particles), 0)) for x in run.kept]
    count = min(len(x.drawn.log_weight) for each in strata for x in each.found.kept)
    pools = []
    for chain in zip(*(each.found.kept for each in strata), strict=True):
        pairs = zip(strata, chain, strict=True)
        drawn = Particles.joined(
            [x.placed(own.drawn.particles.take(slice(count))) for x, own in pairs]
        )
        drawn = drawn._replace(log_start=drawn.log_start - math.log(len(strata)))
        pools.append(OwnWeights(WeightedDraws(drawn.take(rng.permutation(len(drawn.points))), 0)))
    return pools


def with_doubts(found: Candidate, doubts: Sequence[str]) -> Candidate:
    """Return a run with further problems. If it lacks mass or a check, its error has no bound."""
    estimate = with_problems(found.estimate, doubts)
    if {"budget", "missed_mass", "invalid_draws"} & set(codes_of(doubts)):
        estimate = replace(estimate, se=math.inf)
    return found._replace(estimate=estimate)
