"""The route by whitened Hamiltonian chains, which give the posterior and one side of a bridge."""

import math
import time

import numpy as np

from pymc_is._budget import current_budget
from pymc_is._progress import current_progress
from pymc_is.core._events import EventKind
from pymc_is.core._protocols import Array, Target
from pymc_is.core._thresholds import MAX_TRIES, MIN_ESS_PER_CHAIN
from pymc_is.core.auto._route import Route
from pymc_is.core.auto._search import Ending, Search
from pymc_is.core.auto.routes._tempering import TEMPERING
from pymc_is.core.errors._estimate import Estimate
from pymc_is.core.errors._many_chains import divergence_problems, lingering_share
from pymc_is.core.estimators._annealed_bridge import (
    BridgedChains,
    ChainDesign,
    Spread,
    bridged_chains,
)
from pymc_is.core.mcmc._warm_up import QUARTER_TURN, WarmUp, scattered_starts

#: The fewest states of a chain, those of a pilot, and the fewest trajectories of a chain.
_FEWEST_STATES, _PILOT_STATES, _FEWEST_PATHS = 64, 4, 8
#: The fewest states that a run has when the budget cuts it short.
_LEAST_STATES = 8
#: The longest move, in quarter turns, and the most that its step is divided by.
_LONGEST, _FINEST = 3, 4
#: The most that the next longer trajectories are likely to divide the variance by.
_MOST_GAIN = 4
#: The multiples of a pilot's moves that may lie between two states, and of their length.
_THINNINGS = (1, 1), (2, 1), (1, 3), (2, 3), (3, 3), (4, 3), (6, 3)
#: A move takes a slow coordinate as far as this power of its length in unit ones. Ideally, 2.
_INERTIA = 1.6


def why_no_chains(search: Search) -> str | None:
    """Say why gradient chains do not suit a target, if there is a reason."""
    if search.target.size <= search.policy.max_weighted_size:
        return "weighted draws serve so few coordinates better"
    if search.hints.dynamics is None:
        return "there is no gradient, or chains have been tried"
    return None


def _is_surveyed(search: Search) -> bool:
    return not (search.target.is_concave or search.why_not_climb())


def _refusal(search: Search) -> str | None:
    if reason := why_no_chains(search):
        return reason
    is_layered = _is_surveyed(search) and search.survey.is_layered
    return "a spike stands on a broad mode" if is_layered else None


def _evaluations(target: Target) -> float:
    """Guess the gradients of a run. Its trajectories grow slowly with the dimension."""
    return 25_000 * target.size**0.25


def _starts(search: Search) -> Array:
    """Scatter the chains. Some start where climbs have ended, and at draws of the prior."""
    assert search.hints.dynamics is not None
    policy, chains, drawn = search.policy, search.runner.chains, search.first_draws
    points = drawn.particles.points
    ends = search.survey.ends if _is_surveyed(search) else points[:0]
    others = np.vstack([ends, points[np.argsort(-drawn.log_weight)[: policy.walkers]]])
    count = chains * math.ceil(policy.walkers / chains)
    return scattered_starts(search.hints.dynamics, points, others, count, search.runner.rng())


def _locate(search: Search) -> tuple[()]:
    """Warm up, and run until the checks are passed. This route needs no proposal."""
    assert search.hints.dynamics is not None
    current_progress().phase("warming up Hamiltonian chains")
    runner = search.runner
    with np.errstate(all="ignore"):
        warm = WarmUp(search.hints.dynamics, _starts(search), runner.rng(), runner.cores)
        has_settled = warm.run()
        search.history.add(EventKind.CHAINS_SETTLED if has_settled else EventKind.CHAINS_UNSETTLED)
        if has_settled:
            search.best.offer_chains(warm.states())
            _Runs(search, warm).until_sound()
    return ()


def _may_beat(longer: ChainDesign, best: ChainDesign) -> bool:
    """Say whether longer trajectories could save enough to be worth a pilot."""
    hoped = longer._replace(kept=best.kept, paths=best.paths // _MOST_GAIN)
    return best.paths > best.kept and hoped.work < best.work


HAMILTONIAN = Route("Hamiltonian", _refusal, _evaluations, _locate)


class _Runs:
    """Pilots and runs of chains that have settled. Each goes on from where the last ended."""

    def __init__(self, search: Search, warm: WarmUp) -> None:
        self._search, self._warm, self._seconds = search, warm, 0.0
        self._walkers, self._is_refined = len(warm.phase.white), False
        # In the neck of a funnel finer steps only hide that chains enter it too seldom.
        self._finest = 1 if warm.target.dynamics.layout.is_centred else _FINEST

    def until_sound(self) -> None:
        search = self._search
        design = self._piloted(ChainDesign(self._warm.step, QUARTER_TURN, 1, 0, 0, 0))
        run: BridgedChains | None = None
        for _ in range(search.policy.max_fits):
            if design is None:
                return
            run, estimate = self._final(design, run)
            if search.is_over or not self._may_mend(run, estimate):
                return
            if estimate.reliable:  # only its error is too large, and more trajectories lower that
                growth = (estimate.se / (search.policy.closest_aim * search.allowed_error)) ** 2
                design = design._replace(kept=1, paths=math.ceil((growth - 1) * run.design.paths))
            else:
                design, run = self._piloted(self._mended(run, estimate)), None

    def _is_worthwhile(self, design: ChainDesign) -> bool:
        """Say whether a run would cost less than tempering is likely to, were both small."""
        search = self._search
        most = search.policy.patience * TEMPERING.evaluations(search.target)
        if self._walkers * design._replace(kept=_FEWEST_STATES, paths=_FEWEST_STATES).work <= most:
            return True
        search.history.add(EventKind.TOO_COSTLY, evaluations=most)
        return False

    def _run(self, design: ChainDesign) -> BridgedChains:
        search, warm, work = self._search, self._warm, self._walkers * design.work
        search.afford(work)
        began = time.monotonic()
        run = bridged_chains(warm.target, warm.phase, design, search.runner)
        warm.phase, self._seconds = run.walk.last, (time.monotonic() - began + 1e-6) / work
        return run

    def _piloted(self, design: ChainDesign) -> ChainDesign | None:
        """Lengthen the trajectories while that promises less work, and return the best design."""
        current_progress().phase("annealing between the chains and a normal")
        search, policy, best = self._search, self._search.policy, None
        while self._is_worthwhile(design):
            pilot = self._run(design._replace(kept=_PILOT_STATES, paths=_PILOT_STATES))
            search.best.offer_draws(search.target, pilot.drawn(slice(None)))
            if self._is_in_neck(pilot):
                search.history.add(EventKind.FAILED, codes="divergences")
                return None
            if divergence_problems(pilot.walk.divergences):  # few moves are weak evidence
                design = self._finer(design, math.sqrt(2))
                best = best and best._replace(fineness=design.fineness)
            spread = pilot.spread(self._warm.target.dynamics.layout.layers[0].ravel())
            is_measured = spread.forward + spread.backward <= policy.measurable_variance
            sized = self._sized(design, pilot.log_z, spread)
            is_costly = sized.work > policy.refining_worth * self._warm.refining_work
            if design.turns and not self._is_refined and (is_costly or not is_measured):
                self._refine()
                design, best = design._replace(step=self._warm.step, turns=0), None
                continue
            if is_measured and (best is None or sized.work < best.work):
                best = sized
            has_peaked = design.turns and best is not sized
            design = design.longer()
            if best and (has_peaked or not _may_beat(design, best)):
                return best
        return best

    def _finer(self, design: ChainDesign, factor: float) -> ChainDesign:
        return design._replace(fineness=min(factor * design.fineness, self._finest))

    def _is_in_neck(self, pilot: BridgedChains) -> bool:
        """Say whether a pilot has diverged so that no run is worth making."""
        divergences = pilot.walk.divergences
        is_hopeless = lingering_share(divergences) > self._search.policy.hopeless_lingering
        is_finest = pilot.design.fineness == self._finest
        return bool((divergences == MAX_TRIES).any() or (is_hopeless and is_finest))

    def _refine(self) -> None:
        self._search.afford(self._walkers * self._warm.refining_work)
        self._warm.refine()
        self._is_refined = True

    def _sized(self, design: ChainDesign, log_z: float, spread: Spread) -> ChainDesign:
        """Return the cheapest design that has enough states, moves and trajectories."""
        search, policy = self._search, self._search.policy
        search.allowed_error, draws = search.needs(log_z)
        kept = max(math.ceil(draws / self._walkers), _FEWEST_STATES)
        designs = []
        for moves, stretch in _THINNINGS:
            length = min(stretch * design.length, _LONGEST * QUARTER_TURN)
            thinning = moves * (length / design.length) ** _INERTIA
            paths = float(kept)
            for _ in range(2):  # few trajectories start further apart
                variance = spread.variance(thinning * max(kept / (paths + 1), 1))
                paths = variance / (policy.closest_aim * search.allowed_error) ** 2 / self._walkers
            # Mass that no backward trajectory has met may be about one over their number.
            enough = policy.states_per_inverse_error**2 / max(variance, 1e-9) / self._walkers
            paths = max(paths, min(enough, kept), _FEWEST_PATHS if design.leaps else _FEWEST_STATES)
            own = design._replace(length=length, moves=moves * design.moves)
            own = own._replace(kept=kept, paths=math.ceil(paths))
            if own.states >= 2 * MIN_ESS_PER_CHAIN * spread.states_per_draw(thinning):
                designs.append(own)
        if not designs:
            return own
        # Beside long trajectories more moves cost little, and a run that mixes badly is lost.
        most = (1 + policy.chains_share) * min(each.work for each in designs)
        return [each for each in designs if each.work <= most][-1]

    def _final(
        self, design: ChainDesign, earlier: BridgedChains | None
    ) -> tuple[BridgedChains, Estimate]:
        """Make a run, or extend an `earlier` one, as far as the budget allows."""
        search, budget = self._search, current_budget()
        affordable = 0.8 * min(budget.left, budget.seconds_left / self._seconds)
        share = affordable / (self._walkers * design.work)
        if share < 1:
            kept, paths = (int(share * each) for each in (design.kept, design.paths))
            design = design._replace(kept=max(kept, _LEAST_STATES), paths=max(paths, 1))
            search.ending = Ending.BUDGET
        run = earlier.extended(self._run(design)) if earlier else self._run(design)
        search.best.demote()
        estimate = search.best.offer_bridged(search.target, run)
        search.history.add(
            EventKind.BRIDGED,
            walkers=self._walkers,
            states=run.design.states,
            paths=run.above.size,
            annealing=f" of {design.leaps} leaps" if design.leaps else "",
            log_z=estimate._rounded(),
        )
        if not estimate.reliable:
            search.history.add(EventKind.FAILED, codes=", ".join(estimate.codes))
        return run, estimate

    def _may_mend(self, run: BridgedChains, estimate: Estimate) -> bool:
        """Say whether longer or finer chains could help. They join no modes, and enter no neck."""
        is_apart = estimate.ess < self._search.policy.least_ess_per_chain * self._walkers
        is_finest = run.design.fineness == self._finest or (run.walk.divergences == MAX_TRIES).any()
        is_in_neck = is_finest and "divergences" in estimate.codes
        return not (is_apart or is_in_neck or "missed_mass" in estimate.codes)

    def _mended(self, run: BridgedChains, estimate: Estimate) -> ChainDesign:
        """Fit the whitening again, and lengthen the moves as a run's ESS calls for."""
        self._refine()
        warm, design = self._warm, run.design
        shortfall = max(2 * MIN_ESS_PER_CHAIN * self._walkers / estimate.ess, 1)
        length = min(shortfall * design.length, _LONGEST * QUARTER_TURN)
        moves = math.ceil(design.moves * shortfall * design.length / length - 0.2)
        design = self._finer(design, 2 if "divergences" in estimate.codes else 1)
        return design._replace(step=warm.step, length=length, moves=moves)
