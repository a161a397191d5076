"""Check a model's compiled density against PyTensor's own evaluation of PyMC's graph.

PyTensor is thousands of times slower here, so few points can be checked. Those at which the density
came out as zero or NaN get the most care: a region that is wrongly cut off holds no draws.
"""

import itertools
import logging
from collections import Counter, defaultdict
from typing import Any

import numpy as np

from pymc_is._compat._state import compiling
from pymc_is.compiler import Judge, Loss
from pymc_is.core._protocols import Array
from pymc_is.core.errors._estimate import warn
from pymc_is.model._graph import Graph
from pymc_is.model._remedy import Remedy

_log = logging.getLogger(__name__)
#: The microseconds, as `Judge.cost` counts them, for one set of draws, and the most rows of a set.
_BUDGET, _MOST_ROWS = 40_000, 8
#: How many rows without a density are looked at in a batch.
_SORTED_ROWS = 64
#: Beyond this a transformed value is a bound to the last digit, and no backend is to be preferred.
_SATURATED = 40.0
#: The search for an edge: its length in ranges of the draws, its steps, and the points it aims at.
_REACH, _BISECTIONS, _KEPT_OUT_OF_RANGE = 4, 30, 16
_OUT_OF_RANGE = Loss.OVERFLOW | Loss.BREAKDOWN
#: A row has no mass, whatever its zeros should have been, if its other terms lie below those of
#: a draw by this much, and by the size of all that draw's terms again. Probes of tails meet many.
_HOPELESS = 1e4


def _spread(rows: Any, count: int) -> Any:
    return rows if len(rows) <= count else rows[:: len(rows) // count][:count]


class DensityCheck:
    """The checks of one density, with its present data and `remedy`.

    A check returns the remedy that the density needs, if it proves wrong.
    """

    def __init__(self, graph: Graph, remedy: Remedy, transformed: Array):
        self._graph, self._remedy, self._transformed = graph, remedy, transformed
        self._names = list(graph.terms)
        self._active = (remedy.backend or graph.backend) != "c"
        self._sets, self._batches = 0, itertools.count(1)
        self._floor = -np.inf
        self._checked: Counter[bytes] = Counter()
        self._out_of_range: list[Array] = []
        self.nan_terms: dict[str, None] = {}

    @property
    def _judge(self) -> Judge:
        return self._graph.cached("judge", lambda: Judge(list(self._graph.terms.values())))

    def _given(self, point: Array) -> dict[Any, Array]:
        graph = self._graph
        return {
            site.value: point[variable.slice]
            .reshape(site.value_shape)
            .astype(site.value.dtype if site.discrete else float)
            for variable, site in zip(graph.variables, graph.sites.values(), strict=True)
        }

    def at_draws(self, points: Array, terms: Array) -> Remedy | None:
        """Check a few of these draws at which the density is positive. Later sets get fewer."""
        alive = np.flatnonzero(np.isfinite(terms).all(axis=1))
        with np.errstate(over="ignore"):
            least_size = np.abs(terms[alive]).sum(axis=1).min(initial=np.inf)
            self._floor = max(self._floor, -2 * least_size - _HOPELESS)
        rows = _spread(alive, _MOST_ROWS)
        self._sets += 1
        for done, row in enumerate(rows[: _MOST_ROWS if self._sets <= 2 else 2], 1):
            if remedy := self._at(points[row], terms[row]):
                return remedy
            if not self._active or done * self._judge.cost > _BUDGET:
                break
        return None

    def at_zeros(self, points: Array, terms: Array) -> Remedy | None:
        """Check some rows of a batch whose terms are not all finite, ever fewer as a run goes on.

        Rows are of one kind if the same terms are NaN and infinite. The least checked go first.
        """
        batch = next(self._batches)
        if batch > _SORTED_ROWS and batch % 16:
            return None
        dead = np.flatnonzero(~np.isfinite(terms).all(axis=1))
        with np.errstate(all="ignore"):
            others = np.nan_to_num(terms[dead], posinf=0, neginf=0).sum(axis=1)
        dead = _spread(dead[~(others < self._floor)], _SORTED_ROWS)
        dead = dead[np.isfinite(points[dead]).all(axis=1)]
        with compiling():
            due = batch <= 8 or batch.bit_count() == 1
            kinds = defaultdict(list)
            for row, codes in zip(
                dead, np.isnan(terms[dead]) + 2 * np.isinf(terms[dead]), strict=True
            ):
                kinds[codes.astype(np.int8).tobytes()].append(row)
            for kind in kinds.keys() - self._checked.keys():
                if 2 not in kind:
                    self.nan_terms |= {self._names[i]: None for i, code in enumerate(kind) if code}
            queue = sorted(
                (self._checked[kind] + place, len(kind) - kind.count(0), row, kind)
                for kind, rows in kinds.items()
                if due or (kind not in self._checked and len(self._checked) < _SORTED_ROWS)
                for place, row in enumerate(_spread(rows, _MOST_ROWS if batch == 1 else 2))
            )
            spent = 0.0
            for *_, row, kind in queue[: 2 * _MOST_ROWS]:
                self._checked[kind] += 1
                if remedy := self._at(points[row], terms[row]):
                    return remedy
                if not self._active or (spent := spent + self._judge.cost) > _BUDGET:
                    break
        return None

    def _at(self, point: Array, terms: Array) -> Remedy | None:
        if not self._active:
            return None
        try:
            wrong = self._judge.refuted(self._given(point), terms)
            if not wrong:
                self._note_range(point, terms)
                return None
        except Exception as error:  # an unusual Op may refuse to be copied: no reason to lose a run
            self._active = False
            warn(f"The compiled density could not be checked against PyTensor: {error!r}")
            return None
        [[again]] = self._graph.terms_function(self._remedy)(point[None])
        if not np.allclose(again, terms, rtol=1e-7, equal_nan=True):  # a noisy black box
            return None
        term = next(iter(wrong))
        reason = (
            f"The compiled log density of {self._names[term]!r} was {terms[term]:.8g} at a point "
            f"where PyTensor's is {wrong[term]:.8g}."
        )
        _log.info("%s The point is %s.", reason, point)
        for step in range(self._remedy.step + 1, 3):
            remedy = Remedy(step, reason)
            if remedy.backend and (np.abs(point[self._transformed]) > _SATURATED).any():
                return None
            try:
                [[tried]] = self._graph.terms_function(remedy)(point[None])
            except Exception as error:  # the next remedy may still work
                _log.debug("Remedy %d failed: %r", step, error)
                continue
            if not self._judge.refuted(self._given(point), tried):
                return remedy
        return Remedy(3, reason)

    def _loss(self, point: Array, terms: Array) -> Loss:
        loss = Loss.NONE
        for term in np.flatnonzero(~np.isfinite(terms))[:4]:
            loss |= self._judge.loss(self._given(point), term)
        return loss & _OUT_OF_RANGE

    def _note_range(self, point: Array, terms: Array) -> None:
        is_out_of_range = self._judge.loss_of_zeros & _OUT_OF_RANGE and not np.isfinite(terms).all()
        if is_out_of_range and len(self._out_of_range) < _KEPT_OUT_OF_RANGE:
            self._out_of_range.append(point.copy())

    def cut_off(self, draws: Array, terms: Array, discrete: Array) -> str | None:
        """Name a term that overflows or underflows at the edge of these posterior draws.

        PyMC gives no density there either, but the model as mathematics has one.
        """
        function = self._graph.terms_function(self._remedy)
        if not self._out_of_range or not len(draws) or function.looped:
            return None
        outside = np.repeat(self._out_of_range, 4, axis=0)
        inside = draws[np.linspace(0, len(draws) - 1, len(outside)).astype(int)]
        steps = np.where(discrete, 0, outside - inside)
        with np.errstate(all="ignore"):  # the edge cannot be far beyond the draws
            lengths = np.fmax.reduce(np.abs(steps) / np.ptp(draws, axis=0), axis=1, initial=1)
        outside = inside + steps / lengths[:, None] * np.minimum(lengths, _REACH)[:, None]
        outside = np.where(np.isfinite(outside), outside, inside)
        if np.isfinite(function(outside)[0]).all():
            return None
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            alive = np.isfinite(function(middle)[0]).all(axis=1, keepdims=True)
            inside, outside = np.where(alive, middle, inside), np.where(alive, outside, middle)
        [near], [far] = function(inside), function(outside)
        edges = (near.sum(axis=1) >= terms.sum(axis=1).min()) & ~np.isfinite(far).all(axis=1)
        for row in np.flatnonzero(edges)[:_MOST_ROWS]:
            if self._loss(outside[row], far[row]) & ~self._loss(inside[row], far[row]):
                return self._names[int(np.isfinite(far[row]).argmin())]
        return None
