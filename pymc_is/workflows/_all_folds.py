"""Weight the fit's draws for all the folds at once, by whichever way looks the cheapest."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_is._budget import BudgetExhausted
from pymc_is.core._protocols import Array
from pymc_is.core._thresholds import MAX_WEIGHTED_DISCRETE
from pymc_is.core.auto._policy import POLICY
from pymc_is.core.paths._follow import FEWEST_WEIGHTED, STATION_DRAWS, Follower, guessed_fit_seconds
from pymc_is.core.paths._log_ratio import LogRatio
from pymc_is.core.paths._weighing import MemberWeigher, Weigher, Weighing
from pymc_is.core.paths._weight_sums import MeanWeights
from pymc_is.latent._block_nodes import Whereabouts
from pymc_is.model._rows import Rows
from pymc_is.workflows._fold_model import FoldWeigher, blocks_of, is_pointwise, without_fold
from pymc_is.workflows._folds import Folds
from pymc_is.workflows._neighbourhood import Neighbourhood

#: The share of the tolerance that a fold aims at.
FOLD_AIM = 0.7
#: The total aims at so many tolerances. At the usual one, that may take so many guessed seconds.
TOTAL_TOLERANCES, _TOTAL_SECONDS = 3.0, 3.0
#: The guessed seconds that exact integrals for all the folds may take, where there is another way.
_EXACT_SECONDS = 2.0
#: Those for a first pass with blocks integrated out, from which plain weights are tried before it.
_BLOCKS_SECONDS = 0.5
#: The draws on which the nodes in blocks are chosen.
_TUNING_DRAWS = 32
#: If a pass leaves over this share of the folds, exact integrals for all cost less than for those.
_MOST_LEFT = 1 / 3
#: Checks, means and PIT values make the work of a first pass about so many times as much.
_PASSES = 3
#: The guessed seconds that a fold takes by itself anyway, and its evaluations.
_FOLD_COST = 0.02, 12_000
#: A fold whose weights vary more than this is taken to need SMC, at half the cost of a fit.
_HARD_VARIANCE = 2.0
#: The guessed seconds that may go on draws which the fit has, and the tolerance does not need.
_SPARE_SECONDS = 0.3


class WeighedFolds(NamedTuple):
    """The mean weights of the folds, which of them are settled, and how they were had."""

    means: MeanWeights
    is_done: Array
    follower: Follower
    weigher: Weigher


class _DrawsPlan(NamedTuple):
    """The draws that pay, the folds that they leave, and the guessed time for both."""

    draws: float
    left: int
    seconds: float


def weighed_folds(near: Neighbourhood, rows: list[Rows], folds: Folds) -> WeighedFolds | None:
    """Choose between exact integrals, small blocks and plain weights, if any can be had."""
    count = len(folds.index)
    first = None
    if is_pointwise(rows, folds) and not _is_exact_cheap(near, count):
        first = _pointwise(near, rows, folds)
    if first and not (first.plan().left > _MOST_LEFT * count and near.reduced_family.marginal):
        return first.finished()
    members = MemberWeigher(near.reduced_family, without_fold(np.arange(count)))
    return _Pass(near, near.reduced, members).finished() if near.reduced.may_weigh else None


def _is_exact_cheap(near: Neighbourhood, count: int) -> bool:
    most = _EXACT_SECONDS / (count * FEWEST_WEIGHTED)
    if near.joint.seconds > most:  # so no marginal need be built
        return False
    marginal = near.reduced_family.marginal
    return marginal is not None and marginal.seconds <= most


def _pointwise(near: Neighbourhood, rows: list[Rows], folds: Folds) -> "_Pass | None":
    """Begin a pass from the rows' own densities, unless it would leave many discrete values."""
    adds_up = np.concatenate([np.full(len(x.places), float(x.adds_up)) for x in rows])
    plain, follower = FoldWeigher(near.joint, folds.of_row, adds_up), near.whole
    blocks = blocks_of(near.joint, folds.of_row) if adds_up.all() else None
    summed = blocks.names if blocks else ()
    left = [x.slice for x in near.joint.variables if x.discrete and x.name not in summed]
    if sum(x.stop - x.start for x in left) > MAX_WEIGHTED_DISCRETE:
        return None
    if blocks is None:
        return _Pass(near, follower, plain)
    whereabouts, few = Whereabouts.of(follower.base.points), follower.base.points[:_TUNING_DRAWS]
    fewest = blocks.settings(whereabouts)
    seconds = FEWEST_WEIGHTED * blocks.seconds(fewest)
    if seconds > _BLOCKS_SECONDS and follower.may_weigh:
        cheaper = _Pass(near, follower, plain)
        if cheaper.seconds_left() < _PASSES * seconds:
            return cheaper
    near.family.at(near.home)
    nodes = blocks.tuned(whereabouts, few, follower.runner.rng(), follower.runner.cores)
    return _Pass(near, follower, replace(plain, nodes=nodes, fewer_nodes=fewest))


class _Pass:
    """One weigher's pass over the draws, which has taken in the fewest that are accepted."""

    def __init__(self, near: Neighbourhood, follower: Follower, weigher: Weigher) -> None:
        self._inquiry, self._follower, self._weigher = near.inquiry, follower, weigher
        self._weighing = Weighing(follower.family, follower.base, weigher, near.inquiry.run)
        self._means = self._weighing.up_to(FEWEST_WEIGHTED)
        self._easy_seconds = _FOLD_COST[0] + _FOLD_COST[1] * near.joint.seconds
        self._fit_seconds = guessed_fit_seconds(2 * near.joint.seconds)
        growth = POLICY.growth(near.inquiry.tolerance)
        self._most_for_total = self._affordable(growth * _TOTAL_SECONDS)

    def _affordable(self, seconds: float) -> float:
        """Return the draws that so many more seconds allow. Fresh ones must double them."""
        available, each = self._weighing.available, self._weigher.seconds
        fresh = seconds / (each + self._fit_seconds / STATION_DRAWS)
        if fresh > available:
            return available + fresh
        return min(available, FEWEST_WEIGHTED + seconds / each)

    def finished(self) -> WeighedFolds:
        """Weigh as many draws as pay, and say which folds that settles."""
        follower, weighing, tolerance = self._follower, self._weighing, self._inquiry.tolerance
        # If the fit is flagged, so is every fold, and more work would not change that.
        is_flagged = bool(self._inquiry.problems)
        try:
            while (wanted := self._wanted()) > weighing.used:
                is_spent = weighing.available == weighing.used
                if is_spent and (is_flagged or not follower.grow(follower.base, wanted)):
                    break
                self._means = weighing.up_to(max(wanted, 1.5 * weighing.used))
            offsets = follower.mode_offsets
            is_missed = weighing.misses_mass(self._means, offsets, FOLD_AIM * tolerance)
            is_done = (self._means.meets(tolerance) & ~is_missed) | is_flagged
        except BudgetExhausted:
            is_done = np.zeros(self._weigher.count, bool)
        return WeighedFolds(self._means, is_done, follower, self._weigher)

    def plan(self) -> _DrawsPlan:
        """Balance the cost of more draws against that of the folds that they leave."""
        means, tolerance, each = self._means, self._inquiry.tolerance, self._weigher.seconds
        used, available = self._weighing.used, self._weighing.available
        if each * (available - used) <= _SPARE_SECONDS:
            used = available
        needs = np.where(means.meets(tolerance), 0.0, 1.3 * means.needs(tolerance))
        is_easy = means.is_light & (means.variance <= _HARD_VARIANCE)
        alone = np.where(is_easy, self._easy_seconds, self._fit_seconds / 2)[np.argsort(needs)]
        needs, from_here_on = np.sort(needs), np.r_[np.cumsum(alone[::-1])[::-1], 0.0]
        options = np.r_[used, needs[(needs > used) & (needs <= self._follower.most_draws)]]
        fits = np.ceil(np.maximum(options - available, 0) / STATION_DRAWS)
        costs = each * (options - used) + self._fit_seconds * fits
        costs += from_here_on[np.searchsorted(needs, options, side="right")]
        draws = options[costs.argmin()]
        return _DrawsPlan(draws, int((needs > draws).sum()), costs.min())

    def _for_total(self, planned: float) -> float:
        """Return the draws that the total needs, of the folds that so many would settle."""
        means, tolerance = self._means, self._inquiry.tolerance
        is_settled = means.needs(tolerance) <= max(planned, means.draws)
        total = LogRatio(0.0, means.parts[:, is_settled].sum(axis=1)).estimate().se
        excess = total / (TOTAL_TOLERANCES * tolerance)
        return 1.2 * means.draws * excess**2 if excess > 1 else 0

    def _wanted(self) -> float:
        planned = self.plan().draws
        return max(planned, min(self._for_total(planned), self._most_for_total))

    def seconds_left(self) -> float:
        """Guess the time until every fold, and the total too, would be as precise as is wanted."""
        plan = self.plan()
        fresh = max(self._for_total(plan.draws) - max(plan.draws, self._weighing.available), 0)
        return plan.seconds + fresh * (self._weigher.seconds + self._fit_seconds / STATION_DRAWS)
