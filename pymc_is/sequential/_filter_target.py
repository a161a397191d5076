"""The posterior of a `StepModel`'s parameters, with a particle filter for its likelihood.

Every evaluation runs a filter of its own. A weight is right only together with a path of that very
filter, so each batch of filters is entered in a journal. When a run has chosen its draws, their
paths are looked up there, or made again from the batch's seed if they were dropped to save memory.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pymc_is._threads import share
from pymc_is.core._protocols import Array, Chain, Rng, Runner
from pymc_is.core.auto._allocation import Allocation
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._reduced import ReducedModel
from pymc_is.sequential._arrays import joined_paths
from pymc_is.sequential._filters import FilterBatch, FilterResults, FilterSettings
from pymc_is.sequential.step_model._model import StepModel

T = TypeVar("T")
#: The particles in a batch: enough to outweigh the interpreter, and few enough for a core's cache.
_BATCH_PARTICLES, _BATCHES_AT_ONCE = 2**15, 64
#: The most values in the history of a batch, and in the paths that a journal holds.
_HISTORY_VALUES = _JOURNAL_VALUES = 2**25
#: Guesses at the seconds for one value in one step, and at the steps of a path that stops.
_VALUE_SECONDS, _OPEN_STEPS = 2.5e-8, 100
_FEWEST_PARTICLES, _CHECKED_PARTICLES, _MOST_PARTICLES = 32, 256, 2**17


@dataclass
class _BatchRecord:
    """A batch of filters: what it takes to run it again, and its paths unless they were dropped."""

    points: Array
    settings: FilterSettings
    seed: int
    log_target: Array = field(default_factory=lambda: np.empty(0))
    values: dict[str, Array] | None = None

    @property
    def size(self) -> int:
        return sum(x.size for x in (self.values or {}).values())


class Journal:
    """The source of the filters' seeds, and the batches that have run."""

    def __init__(self, rng: Rng) -> None:
        self.rng, self.entries = rng, list[_BatchRecord]()
        self._held = self._dropped = 0

    def add(self, entries: Sequence[_BatchRecord]) -> None:
        """Enter batches, and drop the oldest paths if there are too many."""
        self.entries += entries
        self._held += sum(entry.size for entry in entries)
        while self._held > _JOURNAL_VALUES:
            oldest, self._dropped = self.entries[self._dropped], self._dropped + 1
            self._held, oldest.values = self._held - oldest.size, None


_journal: ContextVar[Journal] = ContextVar("pymc_is_journal")


@contextmanager
def _writing_to(journal: Journal) -> Iterator[Journal]:
    token = _journal.set(journal)
    try:
        yield journal
    finally:
        _journal.reset(token)


def _journalled(task: Callable[[Chain], T], chain: Chain) -> tuple[T, list[_BatchRecord]]:
    with _writing_to(Journal(chain.rng.spawn(1)[0])) as journal:
        return task(chain), journal.entries


class JournalRunner:
    """A `Runner` that gives each chain a journal, wherever it runs, and collects them."""

    def __init__(self, runner: Runner, journal: Journal) -> None:
        self._runner, self.journal = runner, journal
        self.chains, self.cores, self.rng = runner.chains, runner.cores, runner.rng

    def map(self, task: Callable[[Chain], T], title: str = "", light: bool = False) -> list[T]:
        """Do as `Runner.map`."""
        found = self._runner.map(partial(_journalled, task), title, light)
        for _, entries in found:
            self.journal.add(entries)
        return [result for result, _ in found]


@contextmanager
def journalled(runner: Runner) -> Iterator[JournalRunner]:
    """Keep a journal of the filters that run in this block."""
    with _writing_to(Journal(runner.rng())) as journal:
        yield JournalRunner(runner, journal)


class FilterTarget(CompiledModel):
    """The model of the priors, with one more term: the log of a filter's likelihood.

    Some of the priors' variables may be pinned. If the `settings` give a number of particles,
    the `allocation` can be no other.
    """

    has_gradient = is_concave = False
    subset = None

    def __init__(self, priors: CompiledModel, model: StepModel, settings: FilterSettings) -> None:
        super().__init__(priors.model, priors.graph, None, quiet=True)
        self._priors, self.step_model, self.settings = priors, model, settings
        self.term_names += ("the particle filter",)
        self._steps = model.steps or _OPEN_STEPS
        if given := settings.particles:
            self.fewest, self.allocation = given, Allocation(given, given)
        else:  # the noise grows with the steps
            most = int(np.clip(4 * self._room, _FEWEST_PARTICLES, _MOST_PARTICLES))
            first = int(np.clip(self._steps // 2, _FEWEST_PARTICLES, most))
            self.fewest, self.allocation = _FEWEST_PARTICLES, Allocation(first, most)

    def __reduce__(self) -> tuple[Any, ...]:
        made = self._priors, self.step_model, self.settings
        return FilterTarget, made, {"allocation": self.allocation}

    def using(self, allocation: Allocation) -> "FilterTarget":
        """Return the same target with other numbers of particles."""
        changed = FilterTarget(self._priors, self.step_model, self.settings)
        changed.allocation = allocation
        return changed

    @property
    def _room(self) -> int:
        """The number of particles whose history a batch can hold."""
        steps = self._steps if self.settings.paths and self.settings.names else 1
        return _HISTORY_VALUES // (steps * (self.step_model._width + 1))

    @property
    def seconds(self) -> float:
        """A guess at the time for one point on one core, which depends on no clock."""
        return _VALUE_SECONDS * self._steps * self.step_model._width * self.allocation.base

    @property
    def path_width(self) -> int:
        """About the number of values that are kept of one filter."""
        steps = self._steps if self.settings.paths else 1
        return steps * self.step_model._width * bool(self.settings.names)

    def may_drop_paths(self, evaluations: float) -> bool:
        """Say whether so many filters have more paths than a journal holds."""
        return evaluations > self._room

    def checked(self, points: Array, rng: Rng) -> list[float]:
        """Run small filters with every check of a step, and return their ESS share by step."""
        settings = self.settings._replace(particles=_CHECKED_PARTICLES, names=())
        return self._filtered(points, settings, rng, is_strict=True).ess

    def restored(self, points: Array, log_target: Array) -> tuple[Array, Array]:
        """Return points and their log density as those of all the parameters, pinned or not."""
        if isinstance(self._priors, ReducedModel):
            return self._priors.restored(points, log_target, np.random.default_rng(0))
        return points, log_target

    def _filtered(
        self, points: Array, settings: FilterSettings, rng: Rng, is_strict: bool = False
    ) -> FilterResults:
        """Run a filter at each point of all the parameters."""
        priors = self._priors.whole if isinstance(self._priors, ReducedModel) else self._priors
        values = priors.constrain(points, self.step_model._parameters, double=True)
        return FilterBatch(self.step_model, values, settings, is_strict).run(rng)

    def terms(self, points: Array, threads: int = 1) -> Array:
        """Return the ``(n, terms)`` log-density terms. The last is random."""
        terms = np.column_stack([self._priors.terms(points, threads), np.zeros(len(points))])
        rows, journal = np.flatnonzero(np.isfinite(terms).all(axis=1)), _journal.get()
        counts, batches = self.allocation.at(points[rows]), []
        for count in np.unique(counts)[::-1].tolist():  # the dearest first, to share the work well
            own, most = rows[counts == count], max(min(_BATCH_PARTICLES, self._room) // count, 1)
            batches += [(x, count) for x in np.array_split(own, math.ceil(len(own) / most))]
        for first in range(0, len(batches), _BATCHES_AT_ONCE):
            some = batches[first : first + _BATCHES_AT_ONCE]
            journal.add(self._entered(points, terms, some, journal.rng, threads))
        return terms

    def _entered(
        self, points: Array, terms: Array, batches: list[tuple[Array, int]], rng: Rng, threads: int
    ) -> list[_BatchRecord]:
        """Fill in the last term for each batch of rows, with its number of particles."""
        whole = self.restored(points, np.zeros(len(points)))[0]
        entries = [
            _BatchRecord(whole[rows], self.settings._replace(particles=n), int(rng.integers(2**63)))
            for rows, n in batches
        ]

        def work(index: int, _: int) -> None:
            entry, rows = entries[index], batches[index][0]
            terms[rows, -1], entry.values = self._run(entry)[:2]
            entry.log_target = self.restored(points[rows], terms[rows].sum(axis=1))[1]

        share(work, len(entries), 1, threads)
        return entries

    def _run(self, entry: _BatchRecord) -> FilterResults:
        return self._filtered(entry.points, entry.settings, np.random.default_rng(entry.seed))

    def paths(
        self, journal: Journal, points: Array, log_target: Array, threads: int
    ) -> dict[str, Array]:
        """Return the paths that the filters gave which found `log_target` at `points`.

        Where that is ``-inf`` there is no path, and the row is NaN or zero.
        """
        wanted: dict[bytes, list[int]] = {}
        for row, key in enumerate(_keys(points, log_target)):
            if log_target[row] > -np.inf:
                wanted.setdefault(key, []).append(row)
        found: list[tuple[_BatchRecord, Array, Array]] = []
        for entry in reversed(journal.entries if self.settings.names else []):
            keys = enumerate(_keys(entry.points, entry.log_target))
            if pairs := [(own, row) for own, key in keys for row in wanted.pop(key, ())]:
                own_rows, rows = np.array(pairs).T
                found.append((entry, own_rows, rows))
        assert not (wanted and self.settings.names), "a draw's filter is not in the journal"
        parts: list[dict[str, Array]] = [{} for _ in found]

        def work(index: int, _: int) -> None:
            entry, own, _rows = found[index]
            parts[index] = {k: x[own] for k, x in (entry.values or self._run(entry).values).items()}

        share(work, len(found), 1, threads)
        paths = {}
        for name in self.settings.names:
            joined = joined_paths([part.pop(name) for part in parts])
            blank = np.nan if joined.dtype.kind == "f" else 0
            paths[name] = np.full((len(points), *joined.shape[1:]), blank, joined.dtype)
            paths[name][np.concatenate([rows for _, _, rows in found])] = joined
        return paths


def _keys(points: Array, log_target: Array) -> Iterator[bytes]:
    """Tell evaluations apart: those at one point differ in their noise."""
    return (row.tobytes() for row in np.column_stack([points, log_target]))
