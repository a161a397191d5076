"""The predictive mean and the PIT value of each row, without its fold or its future."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from pymc_is.core._protocols import Array
from pymc_is.core.paths._family import Station
from pymc_is.core.paths._follow import Follower, Neighbour
from pymc_is.core.paths._weighing import MemberWeigher
from pymc_is.core.paths._weight_sums import pieces
from pymc_is.workflows._fold_model import FoldWeigher, FutureWeigher, row_statistics
from pymc_is.workflows._neighbourhood import Neighbourhood

#: The draws for all folds at once, and for one.
_MOST_DRAWS, FEW_DRAWS = 2048, 512
#: The guessed seconds for the former, beyond which they are cut, as far as the latter.
_SECONDS = 1.0

#: For some draws: their weights, and then each statistic. All are ``(draw, row)``.
_Piece = tuple[Array, Sequence[Array]]


class LeftOutRows:
    """The ``(2, row)`` `statistics`, which are NaN until found. `of_row` gives folds or steps."""

    def __init__(self, near: Neighbourhood, of_row: Array) -> None:
        self._near, self._of_row, self._run = near, of_row, near.inquiry.run
        self.statistics = np.full((2, len(of_row)), np.nan)

    def _average(self, rows: Array | slice, parts: Iterable[_Piece]) -> None:
        totals, sums = np.zeros(1), np.zeros(1)
        with np.errstate(all="ignore"):
            for weight, values in parts:
                totals = totals + weight.sum(axis=0)
                sums = sums + [np.einsum("ij,ij->j", weight, each) for each in values]
            self.statistics[:, rows] = sums / totals

    def _given(self, points: Array, rows: Array) -> list[Array]:
        return [each[:, rows] for each in row_statistics(self._near.joint, points, self._run.cores)]

    def of_all_folds(self, follower: Follower, weigher: FoldWeigher, scores: Array) -> None:
        """Find those of the folds whose `scores` are known, from the draws of the base."""
        draws = int(np.clip(_SECONDS / weigher.statistics_seconds, FEW_DRAWS, _MOST_DRAWS))
        rng, threads, points = self._run.rng(), self._run.cores, follower.base.points[:draws]
        own = follower.base.log_density(follower.family, slice(0, len(points)), threads)[:, None]

        def parts() -> Iterator[_Piece]:
            for piece in pieces(len(points), len(self._of_row)):
                log_density, *values = weigher.with_statistics(points[piece], rng, threads)
                yield np.exp(log_density - own[piece] + scores)[:, self._of_row], values

        self._average(slice(None), parts())

    def of_steps(self, station: Station, steps: Array) -> None:
        """Find those of successive steps, from draws that were given all before the first."""
        rows, points = np.flatnonzero(np.isin(self._of_row, steps)), station.points[: 2 * FEW_DRAWS]
        columns = (self._of_row[rows] - steps[0]).astype(int)
        weigher = FutureWeigher(self._near.joint, self._of_row, steps)

        def parts() -> Iterator[_Piece]:
            level = None
            for piece in pieces(len(points), len(self._of_row)):
                log_density = weigher(points[piece], self._run.rng(), self._run.cores)
                log_weight = log_density - log_density[:, :1]
                level = log_weight.max(axis=0) if level is None else level
                yield np.exp(log_weight - level)[:, columns], self._given(points[piece], rows)

        self._average(rows, parts())

    def by_weights(self, station: Station, setting: Array, label: int) -> None:
        """Find those of one fold or step, by weighting draws for the `setting` that lacks it."""
        family, some = self._near.reduced_family, slice(0, 2 * FEW_DRAWS)
        own, points = station.log_density(family, some, self._run.cores), station.points[some]
        there = MemberWeigher(family, setting[None])(points, self._run.rng(), self._run.cores)
        with np.errstate(invalid="ignore"):
            found = Neighbour(station.log_z, "", points, there[:, 0] - own, station.cluster[some])
        self.by_draws(found, setting, label)

    def by_draws(self, found: Neighbour, setting: Array, label: int) -> None:
        """Find the same, from draws at that `setting`."""
        if not (np.isfinite(found.log_weight).any() and (found.log_weight < np.inf).all()):
            return
        rows, points = self._of_row == label, found.draws(self._run.rng(), FEW_DRAWS)
        points = self._near.reduced_family.completed(setting, points)
        values = (self._given(points[piece], rows) for piece in pieces(len(points), len(rows)))
        self._average(rows, ((np.ones_like(each[0]), each) for each in values))
