"""Fit a model without its unobserved leaves, once for each value of small discrete variables."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_is.core._events import EventKind
from pymc_is.core._particles import Particles, draw_weighted
from pymc_is.core._protocols import Array, Rng
from pymc_is.core.auto._best_so_far import Candidate
from pymc_is.core.auto._strata import Stratum, fitted_in_turn, summed
from pymc_is.latent._draws import Completion
from pymc_is.latent._nodes import listed
from pymc_is.latent._structure import FEWEST_LATENT
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._reduced import (
    MOST_STRATA,
    ReducedModel,
    Restriction,
    pinned_values,
    unobserved_leaves,
)
from pymc_is.proposals._prior import prior_proposal
from pymc_is.runtime._run import Run
from pymc_is.samplers._job import Job
from pymc_is.samplers._latent import Names, needs_padding

#: The draws of the prior that show whether a pinned value is possible.
_SCREENED = 256
#: The most fits of their own that discrete values get, once the audit has objected.
_MOST_IN_REPAIR = 40


def restrictions_of(job: Job, names: Names, run: Run, is_repair: bool = False) -> list[Restriction]:
    """List the smaller models whose evidences add up to this one's: none, if there are no such.

    ``latent=()`` asks for the model as it is, and other `names` keep its leaves. A repair may pin
    more values than a first fit.
    """
    compiled = job.compiled
    if names == () or compiled.tape is None:
        return []
    # A variable that takes mass from the prior does not integrate to 1.
    kept = [each.name for each in job.prior.remainder.variables] if job.prior.remainder else []
    leaves = () if names or job.prior.improper else unobserved_leaves(compiled, kept)
    others = (*leaves, *(names or ()))
    strata = pinned_values(compiled, others, _MOST_IN_REPAIR if is_repair else MOST_STRATA)
    # If other discrete variables must be sampled anyway, a fit for each value is not worth it.
    settled = {*others, *dict(strata[0])}
    sizes = [
        x.slice.stop - x.slice.start
        for x in compiled.variables
        if x.discrete and x.name not in settled
    ]
    if not is_repair and (compiled.discrete.all() or any(0 < n < FEWEST_LATENT for n in sizes)):
        strata = [()]
    restrictions = [Restriction(leaves, pinned) for pinned in strata]
    if len(strata) > 1 and not all(_is_possible(compiled, each, run) for each in restrictions):
        restrictions = [Restriction(leaves)]
    padded = []
    for each in restrictions:
        reduced = compiled if each == Restriction() else ReducedModel(compiled, each)
        padded.append(each._replace(is_padded=names is None and needs_padding(reduced)))
    return [] if padded == [Restriction()] else padded


def _is_possible(compiled: CompiledModel, restriction: Restriction, run: Run) -> bool:
    """Say whether the prior shows some density. To prove that there is none would take long."""
    reduced, rng = ReducedModel(compiled, restriction), run.rng()
    count = 8 if compiled.looped else _SCREENED
    drawn = draw_weighted(reduced, prior_proposal(reduced), rng, count, run.cores)
    return bool((drawn.log_weight > -np.inf).any())


def restricted(
    job: Job,
    restrictions: Sequence[Restriction],
    run: Run,
    fit: Callable[[Job, float], tuple[Job, Candidate]],
) -> tuple[Job, Candidate]:
    """Return the sum of the fits, and its job. `fit` takes a job and the log of the sum so far."""
    models = [ReducedModel(job.compiled, each) for each in restrictions]
    completion = Restoration(job.compiled)
    if leaves := restrictions[0].leaves:
        job.history.add(EventKind.LEAVES, names=listed(leaves))

    def fitted(reduced: ReducedModel, log_others: float) -> Stratum:
        label = reduced.restriction.label
        if label:
            job.history.add(EventKind.STRATUM, label=label)
        own, found = fit(replace(job, compiled=reduced), log_others)
        return Stratum(found, label, completion.added(reduced, own.marginal))

    strata = fitted_in_turn([partial(fitted, each) for each in models])
    return replace(job, marginal=completion), summed(strata, run.rng())


class Restoration:
    """The `Completion` of such fits. A point is the number of a fit, and then a point of it."""

    def __init__(self, joint: CompiledModel) -> None:
        self.joint, self.size = joint, 1
        self._parts: list[tuple[ReducedModel, Completion | None]] = []

    def added(
        self, reduced: ReducedModel, marginal: Completion | None
    ) -> Callable[[Particles], Particles]:
        """Take in a fit, and return the map from its particles to ours."""
        self._parts.append((reduced, marginal))
        self.size = max(self.size, 1 + (marginal or reduced).size)
        return partial(self._numbered, len(self._parts) - 1)

    def _numbered(self, number: int, particles: Particles) -> Particles:
        points = np.zeros((len(particles.points), self.size))
        points[:, 0], points[:, 1 : 1 + particles.points.shape[1]] = number, particles.points
        return particles._replace(points=points)

    @property
    def names(self) -> tuple[str, ...]:
        names = [x for _, marginal in self._parts if marginal for x in marginal.names]
        return tuple(dict.fromkeys([*names, *self._parts[0][0].restriction.leaves]))

    @property
    def seconds(self) -> float:
        return self.joint.seconds + max((marginal or own).seconds for own, marginal in self._parts)

    @property
    def seconds_to_complete(self) -> float:
        each = [marginal.seconds_to_complete for _, marginal in self._parts if marginal]
        return 2 * self.joint.seconds + max(each, default=0)

    @property
    def joint_limits(self) -> Array:
        limits = np.full((2, self.joint.size), [[-np.inf], [np.inf]])
        for reduced, marginal in self._parts:
            if marginal:
                low, high = reduced.placed(marginal.joint_limits)
                is_free = reduced.placed(np.full((1, reduced.size), np.inf))[0] == np.inf
                limits[0, is_free] = np.maximum(limits[0], low)[is_free]
                limits[1, is_free] = np.minimum(limits[1], high)[is_free]
        return limits

    def _split(self, points: Array) -> list[tuple[ReducedModel, Completion | None, Array, Array]]:
        """List each fit that has points, with their rows and their own coordinates."""
        parts = []
        for number, (reduced, marginal) in enumerate(self._parts):
            rows = np.flatnonzero(points[:, 0] == number)
            if len(rows):
                own = points[rows, 1 : 1 + (marginal or reduced).size]
                parts.append((reduced, marginal, rows, own))
        return parts

    def draw_keys(self, points: Array, rng: Rng) -> Array:
        keys = rng.random(len(points))
        for _, marginal, rows, own in self._split(points):
            if marginal:
                keys[rows] = marginal.draw_keys(own, rng)
        return keys

    def complete(self, points: Array, keys: Array, threads: int = 1) -> tuple[Array, Array]:
        whole = np.full((len(points), self.joint.size), np.nan)
        log_density = np.full(len(points), -np.inf)
        for reduced, marginal, rows, own in self._split(points):
            with np.errstate(all="ignore"):
                if marginal:
                    own, parts = marginal.complete(own, keys[rows], threads)
                else:
                    parts = reduced.terms(own, threads).sum(axis=1)
                rng = np.random.default_rng(keys[rows][:4].view(np.uint64))
                whole[rows], log_density[rows] = reduced.restored(own, parts, rng)
        return whole, log_density
