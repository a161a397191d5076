"""Whether stored particles came from this target and proposal, found by evaluating them again."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_is.core._particles import Particles, WeightedDraws, finite_or_zero
from pymc_is.core._protocols import Array, Proposal, Target
from pymc_is.core.smc._engine import Population
from pymc_is.core.smc._tempering import Tempered
from pymc_is.core.weights._log_weights import effective_size

#: The shares that rounding may change: of the terms' size, by a constant that was taken in single
#: precision; of how far the terms vary between particles; and of their size in any other way.
_CONSTANT, _VARYING, _DOUBLE = 1e-6, 1e-5, 1e-11
#: The first release took log n! in single precision, which for a 16-bit n can be out by this much.
_SINGLE_FACTORIAL = 0.02
#: A smaller shift cannot show in a result, and is left alone.
_NEGLIGIBLE = 1e-6


class Ends(NamedTuple):
    """Both ends of the path. `slack` is the constant by which any log density may have moved."""

    target: Target
    start: Proposal
    slack: float
    threads: int

    def shift(self, stored: Particles, of_start: bool) -> float | None:
        """Return the constant by which one end's log density has risen. None if it is another."""
        if stored.points.shape[1] != self.target.size:
            return None
        old = stored.log_start if of_start else stored.log_target
        if not len(old):
            return 0.0
        with np.errstate(all="ignore"):
            new, terms = self._evaluated(stored.points, of_start)
            both = np.isfinite(old) & np.isfinite(new)
            shift, size, allowed = 0.0, 0.0, np.zeros(len(old))
            if both.any():
                terms = np.nan_to_num(terms[both], posinf=0, neginf=0)
                sizes = np.abs(terms).sum(axis=1)
                spread = np.abs(terms - np.median(terms, axis=0)).sum(axis=1)
                shift, size = float(np.median((new - old)[both])), float(np.median(sizes))
                allowed[both] = _VARYING * (1 + spread + np.median(spread)) + _DOUBLE * sizes
            excess = np.where(new == old + shift, 0.0, np.abs(new - old - shift)) - allowed
            if abs(shift) > _CONSTANT * size + self.slack:
                return None
            odd = excess > 0
            if odd.any():
                # Non-centring rounds the points themselves, which matters in the neck of a funnel.
                doubt = self._sensitivity(stored.points[odd], new[odd], of_start)
                if odd.mean() > 0.5 or not (excess[odd] <= doubt).all():
                    return None
        return shift if abs(shift) > _NEGLIGIBLE + _DOUBLE * size else 0.0

    def _evaluated(self, points: Array, of_start: bool) -> tuple[Array, Array]:
        """Return the log density, and the terms whose rounding it shares."""
        terms = self.target.terms(points, self.threads)
        if not of_start:
            return finite_or_zero(terms.sum(axis=1)), terms
        own = finite_or_zero(self.start.log_density(points, terms))
        shared = [] if self.start.coefficients is None else self.start.coefficients != 0
        return own, np.column_stack([own, terms[:, shared]])

    def _sensitivity(self, points: Array, found: Array, of_start: bool) -> Array:
        """Return how far the log density moves when the last digits of `points` do."""
        noise = np.random.default_rng(0).normal(0, 1e-14, (4, *points.shape))
        nudged = points * (1 + noise * ~self.target.discrete)
        moved = np.abs([self._evaluated(each, of_start)[0] - found for each in nudged])
        return np.where(np.isnan(moved), -1.0, moved).max(axis=0)


def constant_slack(target: Target, observed: Mapping[str, Any], first_release: bool) -> float:
    """Return the rounding of constants that cancel within a term, and so are not in its size."""
    data = [np.asarray(values) for values in observed.values()]
    slack = _CONSTANT * (1 + target.size + sum(values.size for values in data))
    counts = target.discrete.sum() + sum(v.size for v in data if v.dtype.kind in "iu")
    return slack + first_release * _SINGLE_FACTORIAL * (0.25 + counts)


def shifted(stage: Population[Tempered], start: float, target: float) -> Population[Tempered]:
    """Return the stage as it would be had the log densities been higher by these constants."""
    if not (start or target):
        return stage
    state, gain = stage.step.state, target - start
    points, log_start, log_target = state.particles
    particles = Particles(points, log_start + start, log_target + target)
    return Population(
        replace(stage.step, state=replace(state, particles=particles)),
        stage.log_weight + state.temperature * gain,
        [
            s | {"log_normalizer": s["log_normalizer"] + s["temperature"] * gain}
            for s in stage.stages
        ],
    )


def starts_alike(stages: Sequence[Population[Tempered]], fresh: WeightedDraws) -> bool:
    """Say whether fresh draws agree with the first stage of these runs, within 5 standard errors.

    Living particles cannot show that the target has gained mass elsewhere. This is the next best
    thing to stored probes.
    """
    scores = []
    for first in (stage.stages[0] for stage in stages):
        log_weight = first["temperature"] * fresh.log_weight
        if np.isfinite(log_weight).any() and (ess := effective_size(log_weight)) >= 20:
            log_mean = np.logaddexp.reduce(log_weight) - np.log(len(log_weight))
            scores.append((log_mean - first["log_normalizer"], 1 / first["ess"], 1 / ess))
    if not scores:
        return True
    error, old, new = np.mean(scores, axis=0)
    return bool(abs(error) <= 5 * np.sqrt(old / len(scores) + new))
