"""The target of a model's global variables, with its latent ones integrated out."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_is._budget import spend
from pymc_is._threads import share
from pymc_is.compiler.tape._scalars import ELEMENTWISE
from pymc_is.core._protocols import Array, Rng
from pymc_is.latent._conditional import Correction
from pymc_is.latent._estimators import Effort
from pymc_is.latent._integrator import Integrated, Integrator
from pymc_is.latent._structure import LatentPlan, Structure
from pymc_is.latent._table import Table
from pymc_is.model._compiled import CompiledModel

#: A piece of a batch has about this many seconds of work, and at most this many latent values.
_PIECE_SECONDS, _PIECE_VALUES = 0.005, 2**18
#: Latent values are remembered if an estimate takes this many seconds, up to this many in all.
_EXPENSIVE_SECONDS, _REMEMBERED_VALUES = 5e-5, 2**24


def structure_of(joint: CompiledModel) -> Structure:
    """Return the structure of a model with its present data."""
    return joint.once("structure", lambda: Structure(joint))


class Anchors(NamedTuple):
    """Global points, each with a start and a correction that serve the points nearest to it."""

    points: Array
    starts: Array
    corrections: Correction

    def nearest(self, points: Array) -> tuple[Array, Correction]:
        """Return the start and the correction for each of `points`."""
        precision = np.linalg.pinv(np.atleast_2d(np.cov(self.points.T)))
        offsets = points[:, None] - self.points
        rows = np.einsum("nki,ij,nkj->nk", offsets, precision, offsets).argmin(axis=1)
        return self.starts[rows], Correction(*(x[rows] for x in self.corrections))


class MarginalModel(CompiledModel):
    """A model's global variables. The last term is the log of an unbiased estimate of the rest.

    The estimate's randomness is a hash of the point and `salt`. So the target is a fixed function,
    Metropolis steps on it are pseudo-marginal, and `complete` can find again the latent values
    that a weight stood for.

    Attributes
    ----------
    effort, start, correction
        How the estimate is made, where Newton's method starts, and what is added for it to climb.
    anchors : Anchors or None
        If given, they replace `start` and `correction`.
    table, first_table : Table or None
        If given, the estimate is made on a grid under the first. The second defends later fits.
    limits : ndarray or None
        ``(2, size)``. Beyond these the integral is flat, and a point is completed at the limit.
    starts_afresh : bool
        Whether indicators move the mode so far that Newton's method must run until it converges.
    salt : int or None
        With None, all points share their randomness, and the target is smooth but not right.
    """

    has_gradient = is_concave = False
    looped, subset = (), None

    def __init__(self, joint: CompiledModel, plan: LatentPlan):
        native = joint.graph.backend != "numpy"
        self.joint, self.plan = joint, plan
        self.integrator = joint.once(plan, lambda: Integrator(structure_of(joint), plan, native))
        super().__init__(joint.model, joint.graph, self.integrator.global_names, quiet=True)
        self.term_names += (", ".join(plan.names),)
        self.is_global = np.zeros(joint.size, dtype=bool)
        for variable in joint.variables:
            self.is_global[variable.slice] = variable.name not in plan.names
        # Not at zero, where a symmetric density has a saddle that Newton's method never leaves.
        self.start = 0.1 * np.sin(np.arange(1.0, self.integrator.start_size + 1))
        self.effort, self.correction = Effort(), Correction()
        self.anchors: Anchors | None = None
        self.table: Table | None = None
        self.first_table: Table | None = None
        self.limits: Array | None = None
        self.salt: int | None = None
        self.starts_afresh = False
        self._drawn: dict[float, tuple[Array, float]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        settings: tuple[str, ...] = (
            "effort",
            "start",
            "correction",
            "anchors",
            "salt",
            "starts_afresh",
        )
        settings += "table", "first_table", "limits"
        return MarginalModel, (self.joint, self.plan), {name: vars(self)[name] for name in settings}

    def using(self, **settings: Any) -> "MarginalModel":
        """Return a copy with other values of those attributes."""
        changed = copy.copy(self)
        vars(changed).update(settings, _drawn={})
        return changed

    @property
    def is_exact(self) -> bool:
        """Whether the estimate has no noise."""
        return self.integrator.method == "exact"

    @property
    def seconds(self) -> float:
        """A guess at the time for one point on one core, which depends on no clock."""
        return self.seconds_for(self.effort)

    @property
    def seconds_to_complete(self) -> float:
        """The same for a point of a run, whose latent values may be remembered.

        Those of a small model are, unless another process evaluated it.
        """
        is_remembered = not self.is_exact and self.joint.size < _REMEMBERED_VALUES / 2**16
        return min(self.seconds, _EXPENSIVE_SECONDS) if is_remembered else self.seconds

    def seconds_for(self, effort: Effort) -> float:
        """Guess that time at another effort."""
        if self.table:
            return self.integrator.grid.seconds(effort.draws)
        return self.integrator.seconds(effort)

    @property
    def method(self) -> str:
        """How the last of the latent variables are integrated."""
        return "grid" if self.table else self.integrator.method

    @property
    def names(self) -> tuple[str, ...]:
        """The latent variables."""
        return self.plan.names

    def held(self, points: Array) -> Array:
        """Return the points at which the integral is taken."""
        return points if self.limits is None else np.clip(points, *self.limits)

    @property
    def joint_limits(self) -> Array:
        """The ``(2, size)`` limits of the whole model's coordinates, as completed."""
        limits = np.full((2, self.joint.size), [[-np.inf], [np.inf]])
        if self.limits is not None:
            limits[:, self.is_global] = self.limits
        return limits

    def draw_keys(self, points: Array, rng: Rng) -> Array:
        """Return the keys with which to complete a run's points.

        A noisy weight stands for the very values that were drawn with it, so copies of a point
        share them. After an exact one, each row gets its own.
        """
        return rng.random(len(points)) if self.is_exact else self.keys(points)

    def keys(self, points: Array) -> Array:
        """Return the seed of each point's randomness."""
        keys, random = np.full(len(points), 0.5), ELEMENTWISE["random"]
        if self.salt is not None:
            for column in (np.full(len(points), float(self.salt)), *points.T):
                keys = random(column + 0.0, keys * 2.0**52)
        return keys

    def _in_pieces(
        self,
        points: Array,
        keys: Array,
        start: Array,
        threads: int,
        keep: Callable[[slice, Integrated], None],
    ) -> None:
        points = self.held(points)

        def work(first: int, stop: int) -> None:
            rows = slice(first, stop)
            if self.table:
                found = self.integrator.on_grid(points[rows], keys[rows], self.table, self.effort)
                return keep(rows, self.integrator.finished(points[rows], keys[rows], found))
            own = (start if start.ndim == 1 else start[rows]), self.correction
            own = self.anchors.nearest(points[rows]) if self.anchors else own
            keep(rows, self.integrator(points[rows], keys[rows], *own, self.effort))

        spend(len(points))
        most = min(_PIECE_SECONDS / self.seconds, _PIECE_VALUES / self.joint.size)
        share(work, len(points), 8 * max(int(most / 8), 1), threads)

    def terms(self, points: Array, threads: int = 1, keys: Array | None = None) -> Array:
        """Return the ``(n, terms)`` log-density terms, by default with the points' own keys."""
        terms = np.empty((len(points), len(self.term_names)))
        is_own = keys is None and self.salt is not None and not self.is_exact
        is_expensive = is_own and self.seconds > _EXPENSIVE_SECONDS
        own = self.keys(points) if keys is None else keys

        def keep(rows: slice, found: Integrated) -> None:
            terms[rows] = found.terms
            if is_expensive and len(self._drawn) * self.joint.size < _REMEMBERED_VALUES:
                draws = zip(found.latent.copy(), found.log_density.tolist(), strict=True)
                self._drawn.update(zip(own[rows].tolist(), draws, strict=True))

        self._in_pieces(points, own, self.start, threads, keep)
        if self.limits is not None and (beyond := (self.held(points) != points).any(axis=1)).any():
            terms[beyond, :-1] = super().terms(points[beyond], threads)
        return terms

    def integrated(
        self, points: Array, keys: Array, threads: int = 1, start: Array | None = None
    ) -> Integrated:
        """Return all that the integrator gives at a few points."""
        pieces: dict[int, Integrated] = {}
        start = self.start if start is None else start
        self._in_pieces(
            points, keys, start, threads, lambda rows, x: pieces.update({rows.start: x})
        )
        return Integrated(
            *map(np.concatenate, zip(*(pieces[i] for i in sorted(pieces)), strict=True))
        )

    def cell_masses(self, points: Array, keys: Array, threads: int) -> Array:
        """Return the conditional probability of each cell of the table, summed over `points`."""
        masses: dict[int, Array] = {}

        def work(row: int, stop: int) -> None:
            assert self.table is not None
            own = points[row:stop], keys[row:stop], self.table, self.effort
            masses[row] = self.integrator.on_grid(*own, with_mass=True).mass

        spend(len(points))
        share(work, len(points), 1, threads)
        return np.sum([masses[row] for row in sorted(masses)], axis=0)

    def complete(self, points: Array, keys: Array, threads: int = 1) -> tuple[Array, Array]:
        """Return points of the whole model, and its log density there as the parts add up to it."""
        whole, log_density = np.empty((len(points), self.joint.size)), np.empty(len(points))
        whole[:, self.is_global] = self.held(points)
        is_known = np.array([key in self._drawn for key in keys.tolist()], dtype=bool)
        for row in np.flatnonzero(is_known):
            whole[row, ~self.is_global], log_density[row] = self._drawn[keys[row]]
        new = np.flatnonzero(~is_known)

        def keep(rows: slice, found: Integrated) -> None:
            log_density[new[rows]], used = found.log_density, 0
            for variable in self.joint.variables:
                if variable.name in self.plan.names:
                    first, used = used, used + variable.slice.stop - variable.slice.start
                    whole[new[rows], variable.slice] = found.latent[:, first:used]

        self._in_pieces(points[new], keys[new], self.start, threads, keep)
        return whole, log_density
