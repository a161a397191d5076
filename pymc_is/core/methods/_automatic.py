"""The strategy behind `sample`: fit a proposal by the cheapest means that holds up.

The means are, in turn: the curvature at the modes that a subset of many rows leads to, or at the
only mode; short gradient chains; and tempering from the prior with ever more particles. Each fit
gets a two-sided estimate, whose size pilots have set. A run that fails a check leads to a better
fit, or else keeps the failure in its verdict.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from pymc_is._budget import BudgetExhausted, current_budget
from pymc_is._progress import current_progress
from pymc_is.core._particles import WeightedDraws, draw_weighted
from pymc_is.core._protocols import Array, Proposal, Runner, Target
from pymc_is.core._thresholds import MAX_NOISE
from pymc_is.core.errors._codes import coded
from pymc_is.core.errors._estimate import Estimate, with_problems
from pymc_is.core.methods._adaptive_proposal import (
    DEAR_SECONDS,
    Adapted,
    Explored,
    adapt,
    as_it_is,
    explore,
    spread_out,
)
from pymc_is.core.methods._best_so_far import AutomaticRun, BestSoFar, Standing
from pymc_is.core.methods._design import Designer
from pymc_is.core.methods._iterated_weighting import IteratedWeighting
from pymc_is.core.methods._subset_search import modes_by_subset
from pymc_is.core.methods._support import reaching
from pymc_is.core.methods._survey import Survey, all_lead_to, survey
from pymc_is.core.methods._two_sided import TwoSided, two_sided
from pymc_is.core.mixtures._mode_search import ModeSearch, is_searchable
from pymc_is.core.mixtures._student_t import Component, StudentTMixture
from pymc_is.core.mixtures._transport import Bijection
from pymc_is.core.smc._move_tuning import MoveTuning
from pymc_is.core.smc._path import GeometricPath
from pymc_is.core.smc._runs import TemperedRun
from pymc_is.core.smc._warm_up import warmed_up
from pymc_is.core.weights._log_weights import log_mean_exp

_EFFORTS = (1, 4, 16)
#: Up to this dimension a fit at the mode is refined by weighting. Above it, gradients do better.
_MOST_WEIGHTED = 8
#: The efficiency at which a fit from the mode is worth a run, and the most runs on one fit.
_LEAST_EFFICIENCY, _MOST_RUNS = 0.02, 8
#: The most fits to one exploration, and to the draws of the runs that follow it.
_MOST_FITS = 3
#: The seconds for first draws from the prior.
_SCREENING = 0.02
#: The seconds for one evaluation from which a subset of the rows is searched first.
_MANY_ROWS = 2e-5
#: How far a pilot's log Z may be too low, and the loosest tolerance for a small term of a sum.
_UNDERESTIMATE, _LOOSEST = 0.3, 0.12


class CostedTarget(NamedTuple):
    """A way to evaluate the target, with the variance of its log."""

    target: Target
    noise: float = 0.0


class OnlyMode(NamedTuple):
    """A mixture at the one mode that a search found, and the target for each attempt from it.

    The mixture is in the coordinates that `maps` lead to, where the target is known to be simpler.
    `target_for` takes the number of the attempt, from 0, and measures that target's own noise.
    """

    mixture: StudentTMixture
    maps: Sequence[Bijection]
    target_for: Callable[[int], CostedTarget]
    attempts: int = 1


@dataclass
class Strategy:
    """Estimates log Z to within `tolerance`, and keeps `draws` draws for each chain.

    It obeys the current budget, and adds what it did to `history`. If Z is one term of a sum, the
    log of the terms so far is `log_others`, and a small term needs less precision and fewer draws.
    """

    target: Target
    prior: Proposal
    runner: Runner
    draws: int
    tolerance: float
    history: list[str] = field(default_factory=list)
    log_others: float = field(default=-math.inf, kw_only=True)
    #: Whether a call of the target has such a fixed cost that all Markov chains should share it.
    _walks_together: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._best = BestSoFar(self.runner, self.draws)
        self._explored: list[TemperedRun] = []
        self._latest_runs: list[TemperedRun] = []
        self._nan_share, self._is_cut, self._most_error = 0.0, False, self.tolerance
        self._has_given_up = False  # for a reason that the caller then puts in the verdict

    def run(self, mode: OnlyMode | None = None, is_searched: bool = False) -> AutomaticRun:
        """Return the first estimate that passes its checks, or else the best.

        If the target `is_searched` already, `mode` is what that found. Raises `BudgetExhausted` if
        the budget ends before any estimate.
        """
        self._try(self._attempts(mode, is_searched))
        return self._outcome()

    def run_from(self, start: Array) -> AutomaticRun | None:
        """Do so by gradient chains from a typical point of the only mode, or return None."""
        self._try(self._from_start(start))
        return self._outcome() if self._is_cut or self._is_sound else None

    def run_beyond(self, draws: Array, leads: Array) -> AutomaticRun:
        """Do as `run`, given the `draws` of an earlier answer and `leads` to mass that it lacks."""
        self._try(self._beyond(draws, leads))
        return self._outcome()

    def _beyond(self, draws: Array, leads: Array) -> Iterator[None]:
        self._screened()
        rng = self.runner.rng()
        seeds = np.vstack(
            [draws[rng.integers(len(draws), size=768)], np.resize(leads, (768, draws.shape[1]))]
        )
        starts = np.unique(leads, axis=0)
        starts = starts[:: 1 + len(starts) // 32]
        spread = spread_out(self.target, self.prior, rng.permutation(seeds), rng, self.runner.cores)
        yield from self._from_draws(spread, starts, self.target)
        yield from self._from_tempering(starts)

    def _try(self, attempts: Iterator[None]) -> None:
        try:
            for _ in attempts:
                if self._is_cut or self._is_sound:
                    break
        except BudgetExhausted as limit:
            if self._best.found is None:
                raise
            self.history.append(f"The run was broken off by `{limit}`.")
            self._is_cut = True

    def _outcome(self) -> AutomaticRun:
        assert self._best.found is not None
        stages = [run.stages for run in self._latest_runs] or None
        found = self._best.found._replace(
            stages=stages, nan_share=self._nan_share, is_cut=self._is_cut
        )
        if self._best.standing and not (self._is_cut and found.estimate.problems):
            return found
        # The spread of a run that has not reached the mass says nothing of how far off it is.
        found = found._replace(estimate=replace(found.estimate, se=math.inf))
        if self._has_given_up:
            return found
        unchecked = coded(
            "budget",
            "The budget ran out before an estimate had passed its checks. Raise `max_evaluations` "
            "or `max_seconds`.",
        )
        return found._replace(estimate=with_problems(found.estimate, [unchecked]))

    @property
    def _is_sound(self) -> bool:
        if not (self._best.found and self._best.standing is Standing.FINAL):
            return False
        estimate = self._best.found.estimate
        return estimate.reliable and estimate.se <= self._most_error

    def _attempts(self, mode: OnlyMode | None, is_searched: bool) -> Iterator[None]:
        """Try one way after another, and yield after each."""
        if mode:
            yield from self._from_mode(mode)
        screened = self._screened()
        if not self.target.size and self._best.found:
            self.history.append("Nothing is left to sample, so the answer is exact.")
            self._best.standing = Standing.FINAL
            return
        starts = np.empty((0, self.target.size))
        current_progress().phase("searching for modes")
        is_continuous = not self.target.discrete.any() and is_searchable(self.target)
        if is_continuous and not is_searched and (screened.log_weight > -np.inf).any():
            yield from self._from_subset()
            found = survey(self.target, screened, self.runner.rng(), self.runner.cores)
            starts = found.ends
            yield from self._from_survey(found, np.mean(screened.log_weight == -np.inf) > 0.9)
        yield from self._from_tempering(starts)

    def _from_tempering(self, starts: Array) -> Iterator[None]:
        for effort in _EFFORTS:
            explored, fresh = self._tempered(effort), self.prior.draw(self.runner.rng(), 64).points
            yield from self._from_draws(explored, np.vstack([starts, fresh]), self.target)

    def _from_subset(self) -> Iterator[None]:
        target, none = self.target, np.empty((0, self.target.size))
        if target.seconds < _MANY_ROWS or target.is_concave or not (subset := target.subset):
            return
        modes = modes_by_subset(target, subset, self.prior, self.runner)
        found = f"{len(modes.shares)} mode(s)" if modes else "too many modes, or rough ones"
        self.history.append(f"A search that began on a subset of the rows found {found}.")
        if modes and len(modes.shares) == 1:
            yield from self._from_mode(OnlyMode(modes, (), lambda _: CostedTarget(target)))
        elif modes:
            fit = self._noted(target, as_it_is(target, modes, self.prior, self.runner))
            run, _ = self._measured(target, fit, MoveTuning(), none, True)
            yield
            yield from self._from_draws(_explored_by(run), none, target)

    def _from_survey(self, found: Survey, has_walls: bool) -> Iterator[None]:
        target = self.target
        self.history.append(
            "The log density is concave, so it has one mode."
            if target.is_concave
            else f"A mode search from {found.starts} starts found "
            + ("one mode." if found.peak else "no single smooth mode.")
        )
        may_chain = target.size > _MOST_WEIGHTED and target.has_gradient and not has_walls
        if found.peak and (target.seconds > DEAR_SECONDS or not may_chain):
            yield from self._from_mode(
                OnlyMode(found.peak.mixture, (), lambda _: CostedTarget(target))
            )
        if may_chain and not found.is_layered:
            yield from self._from_chains(found.top, None if found.peak else found.ends)

    def _from_start(self, start: Array) -> Iterator[None]:
        self._screened()
        with np.errstate(all="ignore"):
            top = Component(start, ModeSearch(self.target, self.runner.cores).widths(start))
        yield from self._from_chains(top, None)

    def _from_chains(self, top: Component, ends: Array | None) -> Iterator[None]:
        """Fit to gradient chains from `top`, if they settle, and chains from `ends` join them."""
        current_progress().phase("short gradient chains")
        rng, path = self.runner.rng(), GeometricPath(self.target, self.prior, self.runner.cores)
        if not (warmed := warmed_up(path, top, rng)):
            self.history.append("Short gradient chains from there did not settle.")
        elif ends is not None and not all_lead_to(warmed, ends, path, rng):
            self.history.append("Short gradient chains settled, but in one of several modes.")
        else:
            self.history.append("Short gradient chains from there settled.")
            yield from self._from_draws(Explored.of(*warmed[:2]), top.mean[None][:0], self.target)

    def _screened(self) -> WeightedDraws:
        """Draw from the prior, or from where the support is. A few draws are made in any case."""
        target, cores, rng = self.target, self.runner.cores, self.runner.rng()
        cheap = max(int(_SCREENING / target.seconds), 4)
        n = 128 if target.is_concave or not target.size else np.clip(cheap, 64, 4096)
        n, offer = int(max(min(n, current_budget().evaluations / 20), 4)), self._best.offer_draws
        with current_budget().within(math.inf, math.inf):
            offer(
                target, found := draw_weighted(target, self.prior, rng, min(n, cheap), cores), True
            )
        if n > cheap:
            offer(target, found := draw_weighted(target, self.prior, rng, n, cores), True)
        self._nan_share = found.nans / len(found.log_weight)
        if np.count_nonzero(found.log_weight > -np.inf) < 4:
            start = reaching(target, self.prior, rng, cores, partial(offer, target))
            if start is not self.prior:
                self.history.append("The prior hardly reaches the support, so a search found it.")
                self.prior = start
                offer(target, found := draw_weighted(target, start, rng, n, cores), True)
        return found

    def _from_mode(self, mode: OnlyMode) -> Iterator[None]:
        weighting = IteratedWeighting(mode.mixture, mode.maps, self.runner)
        none = np.empty((0, self.target.size))
        for effort in range(1, mode.attempts + 1):
            target, noise = mode.target_for(effort - 1)
            if effort > 1:
                is_harder = target.seconds > mode.target_for(effort - 2).target.seconds
                how = "a more precise integral" if is_harder else "more draws"
                self.history.append(f"Tried again, with {how}.")
            # The first failure is more often that of a fit to few draws than that of the noise.
            for _ in range(2 if effort == 1 else 1):
                offer = partial(self._best.offer_draws, target)
                fit = self._noted(target, weighting.adapt(target, noise, effort, offer))
                # Far below what the usual noise allows, rare large weights have come with it.
                is_spoilt = effort == 1 and noise > 0.1 and fit.efficiency < 0.5 / math.exp(noise)
                if fit.efficiency <= _LEAST_EFFICIENCY or is_spoilt:
                    break
                run, estimate = self._measured(
                    target, fit, MoveTuning(), none, noise <= MAX_NOISE, noise
                )
                yield
                if noise <= MAX_NOISE:
                    yield from self._from_draws(_explored_by(run), none, target)
                    return
                weighting.learn(run.draws, estimate.ess)

    def _tempered(self, effort: int) -> Explored:
        self._offer_runs(explore(self.target, self.prior, self.runner, effort))
        return Explored.from_runs(self._explored)

    def _offer_runs(self, runs: list[TemperedRun]) -> None:
        self._explored, self._latest_runs = self._explored + runs, runs
        pooled = self._best.offer_tempering(self.target, runs)
        self.history.append(
            f"Explored by tempering from the prior, with {len(runs[0].cluster):,} particles a "
            f"chain and up to {max(len(run.stages) for run in runs)} stages: log Z = "
            f"{pooled._rounded()}."
        )
        self._nan_share = float(np.mean([run.tuning.nan_share for run in runs]))

    def _from_draws(self, explored: Explored, starts: Array, target: Target) -> Iterator[None]:
        """Fit to draws of the target and measure, and if that fails do so again with the new."""
        for refits in reversed(range(_MOST_FITS)):
            fit = self._noted(target, adapt(target, self.prior, explored, self.runner, starts))
            run, estimate = self._measured(
                target, fit, explored.tuning, explored.points, refits > 0
            )
            yield
            if "missed_mass" in estimate.codes:
                return
            explored, starts = _explored_by(run), starts[:0]

    def _noted(self, target: Target, fit: Adapted) -> Adapted:
        self.history.append(
            f"Fitted a proposal of {len(fit.mixture.shares)} component(s), with an efficiency of "
            f"{fit.efficiency:.2g}." + f" A mode search added {fit.added}." * (fit.added > 0)
        )
        self._best.offer_draws(target, fit.pilot)
        return fit

    def _needs(self, pilot: WeightedDraws) -> tuple[float, int]:
        """Return the tolerance and the draws in all, for a term of the size that a pilot shows."""
        log_z, share = log_mean_exp(pilot.log_weight) + _UNDERESTIMATE, 1.0
        if self.log_others > -math.inf:
            share = max(math.exp(log_z - np.logaddexp(log_z, self.log_others)), 1e-6)
        tolerance = max(min(self.tolerance / math.sqrt(share), _LOOSEST), self.tolerance)
        return tolerance, math.ceil(share * self.draws * self.runner.chains)

    def _measured(
        self,
        target: Target,
        fit: Adapted,
        tuning: MoveTuning,
        known: Array,
        may_refit: bool,
        noise: float = 0.0,
    ) -> tuple[TwoSided, Estimate]:
        """Run pilots, and then the run that they call for, unless a new fit would serve better."""
        designer = Designer(target, fit, *self._needs(fit.pilot))
        plan, finals = designer.first(tuning, fit.seconds), 0
        for _ in range(_MOST_RUNS):
            began, self._most_error = time.monotonic(), designer.most_error(plan.design)
            run = two_sided(
                target, fit, plan.design, known, self.runner, self.draws, self._walks_together
            )
            estimate = self._best.offer_run(target, run, noise, plan.is_final)
            self.history.append(_described(run, estimate, plan.is_final))
            finals, self._is_cut = finals + plan.is_final, plan.is_final and plan.is_cut
            is_hopeless = finals == 2 or {"missed_mass", "heavy_tail"} & set(estimate.codes)
            if self._is_cut or self._is_sound or (plan.is_final and is_hopeless):
                break
            if may_refit and not estimate.reliable:
                break
            if not (following := designer.after(run, time.monotonic() - began)):
                self._is_cut = True
                break
            plan, known = following, run.states.points[:, -1]
        return run, estimate


def _explored_by(run: TwoSided) -> Explored:
    """Return a run's draws of the target, and the states that its proposal was too thin for."""
    drawn = run.draws
    thinned = drawn.take(slice(None, None, 1 + len(drawn.points) // 8192))
    return Explored.of(thinned, run.tuning)._replace(tails=run.states.points[run.terms < 1])


def _described(run: TwoSided, estimate: Estimate, is_final: bool) -> str:
    design, lost = run.design, 1 - run.ratio.retained
    annealed = f", annealed in {design.stages} stages" * (design.stages > 0)
    failed = f" It failed the check(s) {', '.join(estimate.codes)}." * (not estimate.reliable)
    return (
        f"{'Ran' if is_final else 'As a pilot, ran'} importance sampling on {design.draws:,} "
        f"draws{annealed}, and {design.walkers:,} Markov chains of {design.states:,} states. They "
        f"put {lost:.2%} of the mass above the cutoff, and gave log Z = "
        f"{estimate._rounded()}.{failed}"
    )
