"""Look for high density where the answer has few draws or none, a few coordinates at a time.

The search is greedy, and so proves nothing. Each of its leads becomes a translation, which is then
tried on other draws by the rules of Metropolis and Hastings.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_is.core._particles import batch_size, finite_or_zero
from pymc_is.core._protocols import Array, Rng
from pymc_is.core.audit._jumps import Jump, translation
from pymc_is.core.audit._subject import AuditedModel, Panel

#: The most coordinates that a scout changes, the most leads, and the most kept to choose them from.
_WIDTH, _MOST_LEADS, _MOST_KEPT = 16, 24, 512
#: The cells across the range of a coordinate's draws, and the margin beyond, as a share of it.
_CELLS, _MARGIN = 48, 0.15
#: A rise of the log density that makes a lead even among the draws, and a fall that leaves none.
_RISE, _HOPELESS = 12.0, 60.0
#: The rounds of random search that polish a lead, and its trials in each.
_ROUNDS, _TRIALS = 14, 8
#: The shares of its own draw's offset from the mean that are tried as additions to a lead's step.
_OFFSETS = np.array([0.0, 0.5, 1.0])


class _Trips(NamedTuple):
    """For each scout: the draw that it left, the coordinates that it changed and by how much.

    Unused places have a step of zero. `gain` is the change of the log density.
    """

    home: Array
    columns: Array
    steps: Array
    gain: Array

    def take(self, rows: Array) -> "_Trips":
        return _Trips(*(each[rows] for each in self))


class _Territory:
    """The clusters of each coordinate's draws: its discrete values, or the runs between gaps."""

    def __init__(self, points: Array, discrete: Array) -> None:
        low, high = points.min(axis=0), points.max(axis=0)
        margin = np.where(discrete, 0.5, _MARGIN * (high - low) + 1e-300)
        self._low, self._step = low - margin, (high - low + 2 * margin) / _CELLS
        count, size = points.shape
        cells = np.arange(size) * (_CELLS + 2) + self._cells(np.arange(size), points)
        draws = np.bincount(cells.ravel(), minlength=size * (_CELLS + 2))
        seen = draws.reshape(size, -1) > 0
        near = seen.copy()
        near[:, 1:] |= seen[:, :-1]
        near[:, :-1] |= seen[:, 1:]
        outer = round(_CELLS * _MARGIN / (1 + 2 * _MARGIN)) + 1
        near[:, :outer] = near[:, -outer:] = True
        near[:, [0, -1]] = False
        is_known = np.where(discrete[:, None], seen, near)
        cluster = np.cumsum(~is_known | discrete[:, None])
        members = np.bincount(cluster, draws)[cluster].reshape(size, -1) * is_known
        self._log_share = np.log((members + 0.5) / count)

    def _cells(self, columns: Array, values: Array) -> Array:
        cells = (values - self._low[columns]) / self._step[columns] + 1
        return np.nan_to_num(cells).clip(0, _CELLS + 1).astype(int)

    def log_share(self, columns: Array, values: Array) -> Array:
        """Return the log of the share of its coordinate's draws in the cluster of each value."""
        return self._log_share[columns, self._cells(columns, values)]


class Scouts:
    """Scouts from the draws of a `panel`. `fresh` holds draws of the prior to copy from."""

    def __init__(self, model: AuditedModel, panel: Panel, fresh: Array, threads: int) -> None:
        self._model, self._panel, self._fresh, self._threads = model, panel, fresh, threads
        self._log_density, self._spread = panel.log_density, panel.spread()
        self._discrete = model.target.discrete
        self._territory = _Territory(panel.points, self._discrete)
        sizes = np.array([len(each.columns) for each in model.variables])
        self._owner = np.repeat(np.arange(len(sizes)), sizes)
        self._first = (np.cumsum(sizes) - sizes)[self._owner]
        self._last = np.cumsum(sizes)[self._owner] - 1
        self._blocks = _blocks(model)
        # How far a shift may reach: across the prior, or across the variable's own elements.
        quartiles = np.quantile(fresh, [0.25, 0.75], axis=0)
        across = np.array(
            [np.ptp(panel.points[0, x.columns]) for x in model.variables if x.columns.size]
        )
        self._reach = np.maximum(2 * (quartiles[1] - quartiles[0]), across.repeat(sizes[sizes > 0]))
        self._reach = np.maximum(self._reach, 30 * self._spread)

    def leads(self, rng: Rng, suspects: Array, count: int) -> Iterator[Jump]:
        """Send out `count` scouts along the coordinates `suspects`, and yield what they found."""
        batch, kept = min(batch_size(self._model.target.size), 4096), []
        for done in range(0, count, batch):
            trips = self._evaluated(*self._planned(rng, suspects, min(batch, count - done)))
            kept.append(self._best(trips))
        if not kept:
            return
        trips = self._best(_Trips(*map(np.concatenate, zip(*kept, strict=True))))
        trips = self._polished(rng, self._beyond_valleys(trips), count)
        trips = self._centred(rng, trips.take(trips.gain > -_RISE))
        taken = np.zeros(len(self._spread), bool)
        for row in np.argsort(-np.maximum(self._promise(trips), trips.gain)):
            step = np.bincount(trips.columns[row], trips.steps[row], len(taken))
            is_main = np.abs(step) / self._spread >= 0.5 * np.max(np.abs(step) / self._spread)
            if not taken[is_main].any():
                taken |= is_main
                owners = np.unique(self._owner[is_main])
                names = tuple(self._model.variables[place].name for place in owners)
                yield translation(names, step, self._spread)

    def _planned(self, rng: Rng, suspects: Array, count: int) -> tuple[Array, Array, Array]:
        """Choose each scout's draw, coordinates and steps.

        It takes prior values for one block or one stretch, shifts a stretch, mirrors one, or moves
        an amount between two elements, which shifts a stretch of their running sum.
        """
        home = rng.integers(len(self._panel.points), size=count)
        start = suspects[rng.integers(len(suspects), size=count)]
        kind = np.searchsorted([0.3, 0.4, 0.75, 0.82], rng.random(count))[:, None]
        length = np.floor((_WIDTH + 1) ** rng.random((count, 1))).astype(int)
        places = np.arange(_WIDTH)
        columns = np.minimum(start[:, None] + places, self._last[start, None])
        is_used = (places < length) & (start[:, None] + places == columns)
        block = self._blocks[start]
        columns = np.where(kind == 0, np.maximum(block, 0), columns)
        is_used = np.where(kind == 0, block >= 0, is_used)

        values = self._panel.points[home[:, None], columns]
        copied = self._fresh[rng.integers(len(self._fresh), size=(count, 1)), columns] - values
        near, far = 3 * self._spread[start], self._reach[start]
        shift = near * (far / near) ** rng.random(count) * rng.choice([-1, 1], count)
        shift = np.where(self._discrete[start], np.sign(shift), shift)[:, None]
        is_end = places == is_used.sum(axis=1, keepdims=True) - 1
        moved = shift * np.where(places == 0, 1, -1.0 * is_end)
        steps = np.select([kind <= 1, kind == 2, kind == 3], [copied, shift, -2 * values], moved)
        return home, columns, steps * is_used

    def _evaluated(self, home: Array, columns: Array, steps: Array) -> _Trips:
        points = self._panel.points[home]
        rows, places = np.nonzero(steps)
        points[rows, columns[rows, places]] += steps[rows, places]
        terms = self._model.target.terms(points, self._threads)
        gain = finite_or_zero(terms.sum(axis=1)) - self._log_density[home]
        return _Trips(home, columns, steps, gain)

    def _promise(self, trips: _Trips) -> Array:
        """Return the log of how much denser each end is than its share of the draws suggests.

        It is -inf for a trip that is no lead: one that reaches no rarer cluster, nor rises far.
        """
        values = self._panel.points[trips.home[:, None], trips.columns]
        own, reached = (
            self._territory.log_share(trips.columns, x) for x in (values, values + trips.steps)
        )
        rarity = (own - reached).max(axis=1).clip(min=0)
        return np.where((rarity > 0) | (trips.gain > _RISE), trips.gain + rarity, -np.inf)

    def _best(self, trips: _Trips) -> _Trips:
        """Return the best leads, no two of which begin at one coordinate and go about as far."""
        trips = trips.take(trips.gain > -_HOPELESS)
        promise = self._promise(trips)
        trips = trips.take(np.argsort(-promise)[: np.count_nonzero(promise > -np.inf)])
        first, step = trips.columns[:, 0], trips.steps[:, 0]
        way = 100 * first + np.rint(np.arcsinh(step / self._spread[first])).clip(-49, 49)
        return trips.take(np.sort(np.unique(way, return_index=True)[1])[:_MOST_KEPT])

    def _beyond_valleys(self, trips: _Trips) -> _Trips:
        """Keep a few leads, and prefer other modes to the tails of known ones, which are many."""
        if len(trips.home) <= _MOST_LEADS:
            return trips
        halfway = np.where(self._discrete[trips.columns], trips.steps, trips.steps / 2)
        is_mode = self._evaluated(trips.home, trips.columns, halfway).gain < trips.gain
        is_mode[: _MOST_LEADS // 4] = True
        return trips.take(np.argsort(~is_mode, kind="stable")[:_MOST_LEADS])

    def _grown(self, rng: Rng, columns: Array, steps: Array) -> tuple[Array, Array]:
        """Let a third of the stretches take in a neighbour, which steps as their end does."""
        rows, is_used = np.arange(len(steps)), steps != 0
        side = rng.choice([-1, 1], len(steps))
        end = np.where(is_used, side[:, None] * columns, -np.inf).argmax(axis=1)
        edge, free = columns[rows, end], is_used.argmin(axis=1)
        has_room = (edge + side >= self._first[edge]) & (edge + side <= self._last[edge])
        rows = rows[has_room & ~is_used.all(axis=1) & (rng.random(len(steps)) < 1 / 3)]
        columns[rows, free[rows]] = (edge + side)[rows]
        steps[rows, free[rows]] = steps[rows, end[rows]]
        return columns, steps

    def _polished(self, rng: Rng, trips: _Trips, scouts: int) -> _Trips:
        """Climb by random search in the coordinates that each lead changed, while it stays one."""
        leads = np.arange(len(trips.home))
        for _ in range(min(_ROUNDS, scouts // (_TRIALS * len(leads))) if len(leads) else 0):
            home, columns, steps, _ = trips.take(leads.repeat(_TRIALS))
            is_free = (steps != 0) & ~self._discrete[columns]
            noise = rng.standard_normal(steps.shape) * (rng.random(steps.shape) < 0.5)
            noise = noise * self._spread[columns] + steps * rng.normal(0, 0.1, (len(steps), 1))
            noise *= 0.1 ** rng.random((len(steps), 1))
            tried = self._evaluated(home, *self._grown(rng, columns, steps + noise * is_free))
            promise = self._promise(tried).reshape(-1, _TRIALS)
            is_better = promise.max(axis=1) > self._promise(trips)
            best = tried.take(leads * _TRIALS + promise.argmax(axis=1))
            for old, new in zip(trips, best, strict=True):
                old[is_better] = new[is_better]
        return trips

    def _centred(self, rng: Rng, trips: _Trips) -> _Trips:
        """Make each step suit the other draws too, and give it the mean gain from some of them.

        A step ends on a peak only from its own draw, which a greedy search takes from a tail.
        """
        if not len(trips.home):
            return trips
        points = self._panel.points
        offset = points[trips.home[:, None], trips.columns] - points.mean(axis=0)[trips.columns]
        offset *= (trips.steps != 0) & ~self._discrete[trips.columns]
        steps = trips.steps[:, None] + _OFFSETS[:, None] * offset[:, None]
        homes = rng.integers(len(points), size=_TRIALS)
        tried = self._evaluated(
            np.tile(homes, len(steps) * len(_OFFSETS)),
            trips.columns.repeat(len(_OFFSETS) * _TRIALS, axis=0),
            steps.reshape(-1, _WIDTH).repeat(_TRIALS, axis=0),
        )
        gain = tried.gain.clip(min=-_HOPELESS).reshape(len(steps), -1, _TRIALS).mean(axis=2)
        best = steps[np.arange(len(steps)), gain.argmax(axis=1)]
        return trips._replace(steps=best, gain=gain.max(axis=1))


def _blocks(model: AuditedModel) -> Array:
    """Return for each coordinate its block, padded with -1.

    That is its row in all the variables whose first axes are as long as that of its own.
    """
    blocks = np.full((model.target.size, _WIDTH), -1)
    blocks[:, 0] = np.arange(len(blocks))
    tables: dict[int, list[Array]] = {}
    for _, columns, shape, _ in model.variables:
        if shape and shape[0] > 1 and len(columns) and len(columns) % shape[0] == 0:
            tables.setdefault(shape[0], []).append(columns.reshape(shape[0], -1))
    for alike in tables.values():
        rows = np.hstack(alike)
        if rows.shape[1] <= _WIDTH:
            blocks[rows, : rows.shape[1]] = rows[:, None]
    return blocks
