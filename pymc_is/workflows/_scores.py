"""The log predictive density of each fold, as a ratio of two normalising constants."""

import math
from contextlib import suppress

import numpy as np

from pymc_is._budget import BudgetExhausted
from pymc_is.core._protocols import Array
from pymc_is.core.paths._follow import (
    STATION_DRAWS,
    ErrorGoal,
    Follower,
)
from pymc_is.core.paths._forward import PathLeg, follow_forward
from pymc_is.core.paths._log_ratio import LogRatio
from pymc_is.core.paths._weighing import MemberWeigher, Weigher
from pymc_is.core.paths._weight_sums import MeanWeights, pieces
from pymc_is.model._rows import Rows
from pymc_is.workflows._all_folds import FOLD_AIM, TOTAL_TOLERANCES, weighed_folds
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
        error = TOTAL_TOLERANCES * self._inquiry.tolerance * math.sqrt(0.5)
        *parts, total = self._near.sharpened([*parts, sum(parts, self._together)], error)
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
        first = weighed_folds(near, self._rows, self._folds)
        self._apart = dict.fromkeys(range(count), LogRatio.unknown(OUT_OF_BUDGET))
        if first:
            self._take_in(first.means, first.is_done)
        aim = min(TOTAL_TOLERANCES / math.sqrt(2 * max(len(self._apart), 1)), FOLD_AIM)
        precision = ErrorGoal(1.0, aim).times(self._inquiry.tolerance)
        with suppress(BudgetExhausted):
            if first:
                self._describe_all(first.follower, first.weigher)
            for done, fold in enumerate(list(self._apart)):
                self._run.progress.phase(f"hard fold {done + 1} of {len(self._apart)}")
                base = near.reduced.base
                found = near.reduced.reach(without_fold(fold), precision, base)
                self._apart[fold], self.method[fold] = base.log_z - found.log_z, found.method
                self.left_out.by_draws(found, without_fold(fold), fold)
                del near.reduced.stations[1:]

    def _take_in(self, means: MeanWeights, is_done: Array) -> None:
        """Keep the scores that weights have settled. The others stand until they are bettered."""
        self.value[is_done], self.se[is_done] = -means.value[is_done], means.se[is_done]
        self.reliable, pending = is_done, np.flatnonzero(~is_done).tolist()
        self._together = LogRatio(self.value[is_done].sum(), -means.parts[:, is_done].sum(axis=1))
        self._apart = {fold: (means.of(fold) * -1.0).flagged([OUT_OF_BUDGET]) for fold in pending}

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
        precision = ErrorGoal(1.0, FOLD_AIM).times(self._inquiry.tolerance / math.sqrt(spans))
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
