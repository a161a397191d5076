"""The target of a model's global variables, with its latent ones integrated out."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_is.compiler._threads import share
from pymc_is.compiler.tape._scalars import ELEMENTWISE
from pymc_is.core._protocols import Array
from pymc_is.latent._conditional import Correction
from pymc_is.latent._estimators import Effort
from pymc_is.latent._integrator import Integrated, Integrator
from pymc_is.latent._structure import LatentPlan, Structure
from pymc_is.model._compiled import CompiledModel

#: A piece of a batch has about this many seconds of work, and at most this many latent values.
_PIECE_SECONDS, _PIECE_VALUES = 0.005, 2**18


def structure_of(joint: CompiledModel) -> Structure:
    """Return the structure of a model with its present data."""
    return joint.once("structure", lambda: Structure(joint))


class MarginalModel(CompiledModel):
    """A model's global variables. The last term is the log of an unbiased estimate of the rest.

    The estimate's randomness is a hash of the point and `salt`. So the target is a fixed function,
    Metropolis steps on it are pseudo-marginal, and `complete` can find again the latent values
    that a weight stood for.

    Attributes
    ----------
    effort, start, correction
        How the estimate is made, where Newton's method starts, and what is added for it to climb.
    salt : int or None
        With None, all points share their randomness, and the target is smooth but not right.
    """

    has_gradient = False
    looped = ()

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
        self.salt: int | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        settings = {name: vars(self)[name] for name in ("effort", "start", "correction", "salt")}
        return MarginalModel, (self.joint, self.plan), settings

    def using(self, **settings: Any) -> "MarginalModel":
        """Return a copy with another `effort`, `start`, `correction` or `salt`."""
        changed = copy.copy(self)
        vars(changed).update(settings)
        return changed

    @property
    def is_exact(self) -> bool:
        """Whether the estimate has no noise."""
        return self.integrator.method == "exact"

    @property
    def seconds(self) -> float:
        """A guess at the time for one point on one core, which depends on no clock."""
        return self.integrator.seconds(self.effort)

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
        def work(first: int, stop: int) -> None:
            rows = slice(first, stop)
            own = start if start.ndim == 1 else start[rows]
            keep(rows, self.integrator(points[rows], keys[rows], own, self.correction, self.effort))

        most = min(_PIECE_SECONDS / self.seconds, _PIECE_VALUES / self.joint.size)
        share(work, len(points), 8 * max(int(most / 8), 1), threads)

    def terms(self, points: Array, threads: int = 1, keys: Array | None = None) -> Array:
        """Return the ``(n, terms)`` log-density terms, by default with the points' own keys."""
        terms = np.empty((len(points), len(self.term_names)))

        def keep(rows: slice, found: Integrated) -> None:
            terms[rows] = found.terms

        keys = self.keys(points) if keys is None else keys
        self._in_pieces(points, keys, self.start, threads, keep)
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

    def complete(self, points: Array, keys: Array, threads: int = 1) -> tuple[Array, Array]:
        """Return points of the whole model, and its log density there as the parts add up to it."""
        whole, log_density = np.empty((len(points), self.joint.size)), np.empty(len(points))

        def keep(rows: slice, found: Integrated) -> None:
            log_density[rows], used = found.log_density, {True: 0, False: 0}
            for variable in self.joint.variables:
                is_latent, place = variable.name in self.plan.names, variable.slice
                source, first = found.latent if is_latent else points[rows], used[is_latent]
                used[is_latent] += place.stop - place.start
                whole[rows, place] = source[:, first : used[is_latent]]

        self._in_pieces(points, keys, self.start, threads, keep)
        return whole, log_density
