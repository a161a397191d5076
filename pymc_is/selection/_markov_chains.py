"""From a first look at the posterior over subsets to inclusion probabilities of a given precision.

Many short Markov chains, the *walkers*, start from the particles of an exploration. Each step
offers them fresh draws from a fitted `BayesianNetwork`, and then moves them locally. Two pilots fit
it, let the walkers forget their starts, and set the length of the run that counts. If the fit
overlaps the posterior, bridge sampling between the two gives log Z.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_is.core._protocols import Array, Chain, Runner
from pymc_is.core._thresholds import DISAGREEMENT_LEVEL, DRIFT_Z, INCLUSION_DRIFT, SHORTFALL_Z
from pymc_is.core.errors._autocorrelation import batch_means_time
from pymc_is.core.errors._averages import Weighted
from pymc_is.core.errors._codes import Problem, codes_of
from pymc_is.core.errors._estimate import Estimate, warn, with_problems
from pymc_is.core.estimators._bridge import solve
from pymc_is.selection._moves import States, SubsetTarget, move_independently
from pymc_is.selection._network import BayesianNetwork
from pymc_is.selection._summaries import inclusion_problems, shares

#: The error to aim at by default, and the seconds of one core that may go on it, or on a tolerance.
_USUAL_ERROR, _USUAL_SECONDS, _MOST_SECONDS = 0.004, 12.0, 1200.0
#: The share of a tolerance to aim at, and the most runs that may try to reach it.
_AIM, _MOST_RUNS = 0.8, 4
#: The steps of the two pilots, and the seconds that a step of one chain's walkers should take.
_PILOTS, _STEP_SECONDS = (6, 12), 0.01
#: The most fresh draws in a step, and the acceptances that make them worthwhile, and are enough.
_MOST_TRIES, _WORTHWHILE, _ENOUGH = 48, 0.05, 10


class Precision(NamedTuple):
    """The largest error wanted, the seconds of one core allowed, and whether a user asked."""

    tolerance: float
    seconds: float
    is_asked: bool

    @classmethod
    def of(cls, tolerance: float | None, scale: float) -> "Precision":
        """Return what to aim at, for a run of `scale` times the usual number of draws."""
        if tolerance is None:
            return cls(_USUAL_ERROR / math.sqrt(scale), _USUAL_SECONDS * scale, False)
        return cls(tolerance, _MOST_SECONDS, True)

    def warn_if_missed(self, inclusion: Estimate) -> None:
        """Warn of errors above a tolerance that a user asked for."""
        if self.is_asked and (se := np.max(inclusion.se, initial=0)) > self.tolerance:
            warn(
                f"An inclusion probability has a standard error of {se:.2g}, above the tolerance "
                f"of {self.tolerance:g}. Use more draws."
            )


class Workload(NamedTuple):
    """The draws to keep for each chain, the sweeps between particles if set, and the precision."""

    draws: int
    sweeps: int | None
    precision: Precision


class Exploration(NamedTuple):
    """Equally weighted ``(chain, n, ...)`` points, and labels of nearly independent families.

    `normalizer` and `chain_log_z` estimate log Z without bias, unless they `are_rough`.
    """

    points: Array
    families: Array
    normalizer: Estimate
    chain_log_z: Array
    stages: Sequence[list[dict[str, float]]]
    are_rough: bool = False


class Walk(NamedTuple):
    """A finished run: ``(chain, draw, ...)`` draws, and the estimates from all of its states."""

    points: Array
    log_target: Array
    weighted: Weighted
    normalizer: Estimate
    inclusion: Estimate
    problems: tuple[str, ...]
    stages: Sequence[list[dict[str, float]]]
    is_bridged: bool

    @property
    def codes(self) -> tuple[str, ...]:
        """The codes of all that is wrong with it."""
        return codes_of(
            self.normalizer.problems + self.problems + inclusion_problems(self.inclusion)
        )


class _Leg(NamedTuple):
    """The work of one chain's walkers, or with a further leading axis, of all.

    `points` holds some states of each walker, and `log_target` their density; the last is where it
    ended. `halves` has two estimates of its mean indicators, from its fresh draws and from its
    local moves, for each half of the run. `inner` and `outer` are the log ratios of target to fit
    at every state, and at fresh draws.
    """

    points: Array
    log_target: Array
    halves: Array
    inner: Array
    outer: Array
    rate: Array

    @property
    def ends(self) -> States:
        return States(self.points[..., -1, :], self.log_target[..., -1])

    def best_blend(self) -> Array:
        """Return, for each indicator, the first estimate's share that gives the least variance."""
        first, second = (
            _flat(x) - _flat(x).mean(axis=0) for x in self.halves.mean(axis=1).swapaxes(0, 1)
        )
        gap = second - first
        return np.clip((second * gap).sum(axis=0) / (np.square(gap).sum(axis=0) + 1e-12), 0, 1)

    def means(self, blend: Array) -> Array:
        """Return the ``(half, chain, walker, units)`` blend of both estimates."""
        return (blend * self.halves[:, :, 0] + (1 - blend) * self.halves[:, :, 1]).swapaxes(0, 1)


@dataclass(frozen=True)
class _Walking:
    """All that is fixed before a run of `steps` steps, which keeps `kept` states of each walker."""

    target: SubsetTarget
    fit: BayesianNetwork
    tries: int
    steps: int
    kept: int
    fresh: int = 0

    def __call__(self, starts: States, chain: Chain) -> _Leg:
        rng, target, fit = chain.rng, self.target, self.fit
        states = States(*(each[chain.index].copy() for each in starts))
        n, when = len(states.points), (np.arange(1, self.kept + 1) * self.steps - 1) // self.kept
        points = np.empty((n, self.kept, states.points.shape[1]), states.points.dtype)
        log_target, inner = np.empty((n, self.kept)), np.empty((n, self.steps))
        halves, rate = np.zeros((2, 2, n, target.units)), 0.0
        for step in range(self.steps):
            chain.report(step / self.steps, "")
            sums = halves[2 * step // self.steps]
            if self.tries:
                accepted, visited = move_independently(
                    rng, target.log_density, states, fit, self.tries
                )
                rate, sums[0] = rate + accepted, sums[0] + visited
            sums[1] += target.move(rng, states, fit)
            inner[:, step] = states.log_density - fit.log_density(states.points)
            points[:, when == step] = states.points[:, None]
            log_target[:, when == step] = states.log_density[:, None]
        outer = np.empty((self.fresh // 256, 256))
        for block in np.array_split(outer, 4) if self.fresh else ():
            drawn = fit.draw(rng, block.size)
            block.flat = target.log_density(drawn) - fit.log_density(drawn)
        return _Leg(
            points, log_target, halves * 2 / self.steps, inner, outer, np.array(rate / self.steps)
        )

    def run(self, starts: States, runner: Runner, title: str) -> _Leg:
        return _Leg(*map(np.stack, zip(*runner.map(partial(self, starts), title), strict=True)))


def walk(
    target: SubsetTarget,
    found: Exploration,
    draws: int,
    precision: Precision,
    runner: Runner,
    history: list[str],
) -> Walk:
    """Run walkers from an exploration until they are precise enough, and keep `draws` a chain."""
    try_seconds = target.seconds + 5e-7 + 1.5e-8 * target.units
    tries = int(np.clip(round(2 * target.move_seconds / try_seconds), 2, _MOST_TRIES))
    walkers = int(_STEP_SECONDS / (target.move_seconds + tries * try_seconds))
    walkers = int(np.clip(min(walkers, draws // _PILOTS[-1]), 32, 256))
    rows = np.arange(walkers) * found.points.shape[1] // walkers
    families, seen = found.families[:, rows], _flat(found.points)
    points = found.points[:, rows]
    starts = States(points, target.log_density(_flat(points)).reshape(families.shape))
    for steps in _PILOTS:
        fit = BayesianNetwork.fit(seen, target.units, target.is_noisy)
        leg = _Walking(target, fit, tries, steps, steps).run(starts, runner, "pilot chains")
        starts, seen = leg.ends, np.vstack([seen[-4000:], _flat(leg.points)])
        rate = float(leg.rate.mean())
        tries = min(tries, math.ceil(_ENOUGH / max(rate, 1e-3)))
    tries *= rate * tries > _WORTHWHILE
    blend = leg.best_blend() * (tries > 0)
    is_bridged = tries > 0 or found.are_rough
    log_z = np.zeros(runner.chains) if is_bridged else found.chain_log_z
    weighted = Weighted(np.repeat(log_z[:, None], walkers, axis=1), families)

    kept, step_seconds = math.ceil(draws / walkers), target.move_seconds + tries * try_seconds
    most = max(precision.seconds / (step_seconds * families.size), _PILOTS[-1])
    # A tolerance may be met in fewer steps than there are draws to keep, and then they repeat.
    fewest = max(0 if precision.is_asked else kept, _PILOTS[-1])
    fit = BayesianNetwork.fit(seen, target.units, target.is_noisy)
    inclusion = _inclusion(leg, blend, weighted)
    for _ in range(_MOST_RUNS):
        wanted = steps * (np.max(inclusion.se, initial=0) / (_AIM * precision.tolerance)) ** 2
        steps = 2 * math.ceil(min(max(wanted, fewest), most) / 2)
        fresh = is_bridged * 1024 * int(np.clip(steps * walkers * tries // 8192, 1, 16))
        leg = _Walking(target, fit, tries, steps, kept, fresh).run(
            leg.ends, runner, "Markov chains"
        )
        inclusion = _inclusion(leg, blend, weighted)
        se = np.max(inclusion.se, initial=0)
        offers = f"{tries} fresh draws a step, {leg.rate.mean():.0%} accepted" if tries else ""
        history.append(
            f"Ran {families.size:,} Markov chains of {steps:,} steps, with "
            f"{offers or 'local moves alone'}. The largest error of a probability is {se:.2g}."
        )
        drifts = _drift_problems(leg, blend, weighted)
        if steps >= most or not (drifts or (precision.is_asked and se > precision.tolerance)):
            break
        history.append(f"That {'drifted' if drifts else 'is too large'}, so they ran again.")

    normalizer, log_z = _bridged(leg, found) if is_bridged else (found.normalizer, log_z)
    ess = min(_worth(leg), runner.chains * draws)
    normalizer = replace(normalizer, ess=ess, draws=runner.chains * draws)
    history.append(
        f"{'Bridge sampling' if is_bridged else 'The exploration'} gave log Z = "
        f"{normalizer._rounded()}."
    )
    cluster = np.repeat(families, kept, axis=1)[:, :draws]
    return Walk(
        leg.points.reshape(runner.chains, walkers * kept, -1)[:, :draws],
        leg.log_target.reshape(runner.chains, -1)[:, :draws],
        Weighted(np.repeat(log_z[:, None], draws, axis=1), cluster, True),
        normalizer,
        inclusion,
        drifts,
        found.stages,
        is_bridged,
    )


def _flat(points: Array) -> Array:
    return points.reshape(math.prod(points.shape[:-1]), points.shape[-1])


def _worth(leg: _Leg) -> float:
    """Return the effective number of states, by how their weight under the fit changes."""
    ratios = _flat(leg.inner)
    ratios = np.tanh(np.nan_to_num(ratios - np.median(ratios)).round(4) / 4)
    return ratios.size / max(float(batch_means_time(ratios)), 1.0)


def _inclusion(leg: _Leg, blend: Array, weighted: Weighted) -> Estimate:
    """Take errors from the spread of families, or from that of chains if it is clearly larger."""
    values, chains = leg.means(blend).mean(axis=0), len(leg.halves)
    within = shares(weighted, values, _worth(leg))
    if chains == 1 or not (units := len(blend)):
        return within
    between = shares(replace(weighted, interacting=True), values, _worth(leg))
    limit = special.chdtri(chains - 1, DISAGREEMENT_LEVEL / units) / (chains - 1)
    differ = between.se**2 > limit * within.se**2
    se, dof = np.where(differ, [between.se, between.dof], [within.se, within.dof])
    return replace(within, se=se, dof=dof)


def _drift_problems(leg: _Leg, blend: Array, weighted: Weighted) -> tuple[str, ...]:
    change = shares(weighted, (1 + np.subtract(*leg.means(blend))) / 2, _worth(leg))
    drift = np.abs(2 * change.value - 1)
    moved = drift > 2 * DRIFT_Z * change.se + INCLUSION_DRIFT
    if not moved.any():
        return ()
    return (
        Problem(
            "not_stationary",
            f"An inclusion probability moved by {drift[moved].max():.2g} between the halves of the "
            "Markov chains, so they had not settled. Use more draws.",
        ),
    )


def _bridged(leg: _Leg, found: Exploration) -> tuple[Estimate, Array]:
    """Return log Z, with what the exploration has to say of it, and each chain's own."""
    estimate, each, _ = solve(_flat(leg.inner), leg.outer.reshape(-1, 32))
    if not math.isfinite(estimate.value):
        return replace(estimate, value=found.normalizer.value), found.chain_log_z
    each, first = each.reshape(leg.inner.shape[:2]), found.normalizer
    log_z = math.log(leg.inner.shape[1]) - special.logsumexp(-each, axis=1)
    problems = [
        x for x, code in zip(first.problems, first.codes, strict=True) if code != "imprecise"
    ]
    gap = first.value - estimate.value
    if not found.are_rough and gap > SHORTFALL_Z * math.hypot(first.se, estimate.se) + 1e-4:
        problems.append(
            Problem(
                "missed_mass",
                f"Tempering puts log Z {gap:.2g} higher than bridge sampling does, so the Markov "
                "chains have lost part of the posterior. Use more draws.",
            )
        )
    return with_problems(estimate, problems), log_z
