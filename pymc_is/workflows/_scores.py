"""The log predictive density of each fold, as a ratio of two normalising constants."""

import math
from contextlib import suppress

import numpy as np

from pymc_is._budget import BudgetExhausted
from pymc_is.core._protocols import Array
from pymc_is.core._thresholds import MAX_WEIGHTED_DISCRETE
from pymc_is.core.paths._follow import (
    FEWEST_WEIGHTED,
    STATION_DRAWS,
    ErrorGoal,
    Follower,
    guessed_fit_seconds,
)
from pymc_is.core.paths._forward import PathLeg, follow_forward
from pymc_is.core.paths._log_ratio import LogRatio
from pymc_is.core.paths._weighing import MemberWeigher, Weigher, Weighing
from pymc_is.core.paths._weight_sums import MeanWeights, pieces
from pymc_is.model._rows import Rows
from pymc_is.workflows._fold_model import (
    FoldWeigher,
    FutureWeigher,
    fold_neighbourhood,
    is_pointwise,
    row_densities,
    summed_by_label,
    without_fold,
)
from pymc_is.workflows._folds import Folds
from pymc_is.workflows._inquiry import OUT_OF_BUDGET, Inquiry
from pymc_is.workflows._left_out_rows import FEW_DRAWS, LeftOutRows

#: The share of the tolerance that a fold aims at.
_AIM = 0.7
#: The total aims at so many tolerances. Fresh draws for that may take so many guessed seconds.
_TOTAL_TOLERANCES, _TOTAL_SECONDS = 3.0, 3.0
#: The guessed seconds that exact integrals for all the folds may take, where there is another way.
_EXACT_SECONDS = 2.0
#: The guessed seconds that a fold takes by itself anyway, and its evaluations.
_FOLD_COST = 0.02, 12_000
#: The guessed seconds that may go on draws which the fit has, and the tolerance does not need.
_SPARE_SECONDS = 0.3
#: The legs of a path that one long forecast is taken to span. Their errors add up.
_MOST_SPANNED = 4


class Scores:
    """The scores of one call, as they become known.

    Attributes
    ----------
    value, se, method, reliable
        By fold.
    left_out
        The rows' means and PIT values.
    """

    def __init__(self, inquiry: Inquiry, rows: list[Rows], folds: Folds) -> None:
        self._inquiry, self._rows, self._folds, self._run = inquiry, rows, folds, inquiry.run
        self._near, count = fold_neighbourhood(inquiry, rows, folds), len(folds.index)
        self.value, self.se = np.full(count, np.nan), np.full(count, np.inf)
        self.method, self.reliable = np.full(count, "weights", object), np.zeros(count, bool)
        self.left_out = LeftOutRows(self._near, folds.of_row)
        self._together, self._apart = LogRatio(), dict[int, LogRatio]()
        self._leave_out() if folds.origins is None else self._forecast(folds.origins)

    def total(self) -> LogRatio:
        """Judge the folds that were reached one by one, and return the sum of all."""
        parts = list(self._apart.values())
        error = self._inquiry.tolerance
        *parts, total = self._near.sharpened([*parts, sum(parts, self._together)], error / 2)
        for fold, ratio in zip(self._apart, parts, strict=True):
            found = self._inquiry.judged(ratio)
            self.value[fold], self.se[fold] = found.value, found.se
            self.reliable[fold] = found.reliable
            total = total.flagged(found.problems)
        self.reliable &= not self._inquiry.problems
        return total.flagged(self._inquiry.problems)

    def in_sample(self) -> float:
        """Return the sum of the folds' log densities, averaged over the posterior that saw them."""
        folds, points = self._folds, self._near.whole.base.points[:FEW_DRAWS]
        count, total = int(folds.of_row.max()) + 1, np.full(len(folds.index), -np.inf)
        for piece in pieces(len(points), len(folds.of_row)):
            rows = row_densities(self._near.joint, points[piece], self._run.cores)[0]
            if folds.origins is None:
                sums = summed_by_label(rows, folds.of_row, count)
            else:
                count = max(count, folds.origins[-1] + folds.horizon)
                running = np.cumsum(summed_by_label(rows, folds.of_row + 1, count + 1), axis=1)
                sums = running[:, folds.origins + folds.horizon] - running[:, folds.origins]
            total = np.logaddexp(total, np.logaddexp.reduce(sums, axis=0))
        return float((total - math.log(len(points))).sum())

    def _leave_out(self) -> None:
        near, count = self._near, len(self.value)
        pending, first = np.arange(count), self._all_at_once()
        if first:
            means, is_done = self._weighed(*first)
            self.value[is_done], self.se[is_done] = -means.value[is_done], means.se[is_done]
            self.reliable, pending = is_done, np.flatnonzero(~is_done)
            self._together = LogRatio(
                self.value[is_done].sum(), -means.parts[:, is_done].sum(axis=1)
            )
            self._apart = {
                x: (means.of(x) * -1.0).flagged([OUT_OF_BUDGET]) for x in pending.tolist()
            }
        else:
            self._apart = dict.fromkeys(range(count), LogRatio.unknown(OUT_OF_BUDGET))
        with suppress(BudgetExhausted):
            if first:
                self._describe_all(*first)
            for done, fold in enumerate(pending.tolist()):
                self._run.progress.phase(f"hard fold {done + 1} of {len(pending)}")
                base, aim = near.reduced.base, _TOTAL_TOLERANCES / math.sqrt(2 * len(pending))
                precision = ErrorGoal(1.0, min(aim, _AIM)).times(self._inquiry.tolerance)
                found = near.reduced.reach(without_fold(fold), precision, base)
                self._apart[fold], self.method[fold] = base.log_z - found.log_z, found.method
                self.left_out.by_draws(found, without_fold(fold), fold)
                del near.reduced.stations[1:]

    def _all_at_once(self) -> tuple[Follower, Weigher] | None:
        """Choose between exact integrals, small blocks and plain weights."""
        near, rows, count = self._near, self._rows, len(self.value)
        pointwise = None
        if is_pointwise(rows, self._folds):
            adds_up = np.concatenate([np.full(len(x.places), float(x.adds_up)) for x in rows])
            centre = near.whole.base.points.mean(axis=0)
            weigher = FoldWeigher(
                near.joint, self._folds.of_row, adds_up, centre, bool(adds_up.all())
            )
            summed = weigher.blocks.names if weigher.blocks else ()
            left = [x.slice for x in near.joint.variables if x.discrete and x.name not in summed]
            if sum(x.stop - x.start for x in left) <= MAX_WEIGHTED_DISCRETE:
                pointwise = near.whole, weigher
        if pointwise and count * FEWEST_WEIGHTED * near.joint.seconds > _EXACT_SECONDS:
            return pointwise
        family = near.reduced_family
        is_cheap = count * FEWEST_WEIGHTED * family.target.seconds <= _EXACT_SECONDS
        if pointwise and not (family.marginal and is_cheap):
            return pointwise
        members = MemberWeigher(family, without_fold(np.arange(count)))
        return (near.reduced, members) if near.reduced.may_weigh else None

    def _weighed(self, follower: Follower, weigher: Weigher) -> tuple[MeanWeights, Array]:
        """Weigh as many draws as pay, and say which folds that settles."""
        weighing = Weighing(follower.family, follower.base, weigher, self._run)
        means, tolerance = weighing.up_to(FEWEST_WEIGHTED), self._inquiry.tolerance
        fit = guessed_fit_seconds(2 * self._near.joint.seconds)
        fresh = _TOTAL_SECONDS / (weigher.seconds + fit / STATION_DRAWS)
        most_for_total = weighing.available + (fresh if fresh > weighing.available else 0)
        try:
            while (wanted := self._worth(weighing, means, weigher, most_for_total)) > weighing.used:
                is_spent = weighing.available == weighing.used
                if is_spent and (
                    self._inquiry.problems or not follower.grow(follower.base, wanted)
                ):
                    break
                means = weighing.up_to(max(wanted, 1.5 * weighing.used))
            is_missed = weighing.misses_mass(means, follower.mode_offsets, _AIM * tolerance)
        except BudgetExhausted:
            return means, np.zeros(len(means.se), bool)
        # If the fit is flagged, so is every fold, and more work would not change that.
        is_done = means.meets(tolerance) & ~is_missed
        return means, is_done | bool(self._inquiry.problems)

    def _worth(
        self, weighing: Weighing, means: MeanWeights, weigher: Weigher, most_for_total: float
    ) -> float:
        """Return the draws at which more would cost more than the folds that they settle."""
        seconds, tolerance, used = self._near.joint.seconds, self._inquiry.tolerance, weighing.used
        needs = np.sort(np.where(means.meets(tolerance), 0.0, 1.3 * means.needs(tolerance)))
        alone, fit = _FOLD_COST[0] + _FOLD_COST[1] * seconds, guessed_fit_seconds(2 * seconds)
        each = weigher.seconds
        if each * (weighing.available - used) <= _SPARE_SECONDS:
            used = weighing.available
        options = np.r_[used, needs[(needs > used) & (needs < np.inf)]]
        fresh = np.maximum(options - weighing.available, 0) / STATION_DRAWS
        costs = each * (options - used) + fit * np.ceil(fresh)
        costs += alone * (len(needs) - np.searchsorted(needs, options, side="right"))
        total = LogRatio(0.0, means.parts[:, means.is_light].sum(axis=1)).estimate().se
        for_total = 1.2 * weighing.used * (total / (_TOTAL_TOLERANCES * tolerance)) ** 2
        is_short = total > _TOTAL_TOLERANCES * tolerance
        return max(options[costs.argmin()], min(for_total, most_for_total) if is_short else 0)

    def _describe_all(self, follower: Follower, weigher: Weigher) -> None:
        """Find the means and PIT values of the folds that the base's draws have settled."""
        if isinstance(weigher, FoldWeigher):
            self.left_out.of_all_folds(follower, weigher, self.value)
            return
        for fold in np.flatnonzero(self.reliable).tolist():
            self.left_out.by_weights(follower.base, without_fold(fold), fold)

    def _forecast(self, origins: Array) -> None:
        near, folds = self._near, self._folds
        follower, family = near.reduced, near.reduced_family
        stops = np.arange(origins[0], near.home[0] + 1)
        is_summed = family.marginal is None and is_pointwise(self._rows, folds)

        def weigher_of(some: Array) -> Weigher:
            if is_summed:
                return FutureWeigher(near.joint, folds.of_row, some[:, 0])
            return MemberWeigher(family, some)

        spans = min(folds.horizon, _MOST_SPANNED)
        precision = ErrorGoal(1.0, _AIM).times(self._inquiry.tolerance / math.sqrt(spans))
        draws = min(spans * STATION_DRAWS, follower.most_draws)
        legs, is_closed = list[PathLeg](), False
        with suppress(BudgetExhausted):
            for leg in follow_forward(follower, stops[:, None], weigher_of, precision, draws):
                legs = [*(each for each in legs if each.first < leg.first), leg]
                self._run.progress.phase(f"forecast {leg.first} of {len(stops) - 1}")
                self._describe_leg(leg, stops, is_summed)
                legs[-1] = leg._replace(station=follower.base)  # so as to let go of its draws
            is_closed = True
        log_z = [LogRatio(), *(each for leg in legs for each in leg.log_z)]
        methods = [leg.method for leg in legs for _ in leg.log_z]
        for fold, first in enumerate((origins - origins[0]).tolist()):
            if first + folds.horizon >= len(log_z):
                self._apart[fold] = LogRatio.unknown(OUT_OF_BUDGET)
                continue
            ratio = log_z[first + folds.horizon] - log_z[first]
            self._apart[fold] = ratio if is_closed else ratio.flagged([OUT_OF_BUDGET])
            own = methods[first : first + folds.horizon]
            self.method[fold] = max(own, key=["weights", "smc", "refit"].index)

    def _describe_leg(self, leg: PathLeg, stops: Array, is_summed: bool) -> None:
        """Find the mean and the PIT value of each row of a leg, given the steps before it."""
        own = stops[leg.first - 1 : leg.first - 1 + len(leg.log_z)]
        if not len(leg.station.points):
            return
        if is_summed:
            self.left_out.of_steps(leg.station, own)
            return
        for stop in own:
            self.left_out.by_weights(leg.station, np.array([stop]), stop)
