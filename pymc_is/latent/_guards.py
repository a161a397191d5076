"""Checks by numbers that latent variables were integrated out rightly, at some global values."""

from typing import NamedTuple

import numpy as np

from pymc_is.core._protocols import Array, Rng
from pymc_is.core._thresholds import (
    MAX_SPLIT_GAP,
    MAX_SPLIT_SHARE,
    MAX_UNREACHED_MASS,
    UNREACHED_WEIGHT,
)
from pymc_is.latent._estimators import Effort, log_lattice_fall
from pymc_is.latent._marginal import MarginalModel

_REPEATS = 8
NOT_SPLIT = "the parts into which the density was split do not add up to it"
SEVERAL_MODES = "given the other variables, they have several modes"


def adds_up(whole: Array, parts: Array) -> bool:
    """Say whether the whole log density at some draws is what its parts gave."""
    alive = parts > -np.inf
    close = np.abs(whole[alive] - parts[alive]) <= MAX_SPLIT_GAP + 1e-11 * np.abs(parts[alive])
    return int(np.count_nonzero(~close)) <= MAX_SPLIT_SHARE * len(close)


def inner_variance(marginal: MarginalModel, points: Array, rng: Rng, threads: int) -> float:
    """Return the variance of the log of the estimate, in the mean over `points`."""
    repeated = np.repeat(points, _REPEATS, axis=0)
    logs = marginal.terms(repeated, threads, rng.random(len(repeated)))[:, -1]
    if not np.isfinite(logs).all():
        return np.inf
    return float(logs.reshape(-1, _REPEATS).var(axis=1, ddof=1).mean())


def is_split(marginal: MarginalModel, points: Array, rng: Rng, threads: int) -> bool:
    """Say whether the parts add up to the whole density, at draws that mix the blocks' points."""
    quick = marginal.using(effort=Effort(draws=4))
    whole, parts = quick.complete(points, rng.random(len(points)), threads)
    with np.errstate(all="ignore"):
        return adds_up(marginal.joint.terms(whole, threads).sum(axis=1), parts)


class OtherModes(NamedTuple):
    """By point, start and block: where a climb ended, relative to the mode from which we draw.

    That is the fall of the log density, the distance in standard deviations, and the rough mass.
    """

    fall: Array
    distance: Array
    mass: Array
    on_lattice: bool = False

    def escape(self, effort: Effort) -> bool:
        """Say whether the draws would miss more than a sliver of the mass."""
        with np.errstate(all="ignore"):
            far = self.distance
            expected = log_lattice_fall(far / effort.width) if self.on_lattice else far**2 / 2
            is_beyond = expected - self.fall > np.log(UNREACHED_WEIGHT * effort.draws)
        missed = np.where(is_beyond, self.mass, 0).max(axis=1).sum(axis=1)
        return bool(missed.mean() > MAX_UNREACHED_MASS)


def other_modes(marginal: MarginalModel, points: Array, rng: Rng, threads: int) -> OtherModes:
    """Climb from scattered starts, to see whether the conditional has just one mode."""
    integrator, conditional = marginal.integrator, marginal.integrator.conditional
    if marginal.is_exact or conditional is None:
        return OtherModes(*np.zeros((3, 1, 1, 1)))
    marginal, shape = marginal.using(effort=Effort(tolerance=1e-4)), (len(points), 4, -1)
    modes = marginal.integrated(points, np.full(len(points), 0.5), threads).mode
    points, modes = (np.repeat(x, 4, axis=0) for x in (points, modes))
    # Mirror images, and noise on the scale of the coordinates and on that of the modes.
    centres = np.resize([-1, 0, 0, 1], len(modes))[:, None] * modes
    size = np.sqrt(np.square(modes).mean())
    scales = np.resize([0, 1, 3, 3 * size, size / 3, size, 3 * size, 2], len(modes))[:, None]
    starts = centres + scales * rng.standard_normal(modes.shape)
    ends = marginal.integrated(points, np.full(len(points), 0.5), threads, starts).mode
    with np.errstate(all="ignore"):
        fall, distance = integrator.contrast(points, modes, ends)
        # Another peak may be lower and yet wider, the more so in many dimensions.
        mass = np.exp(np.minimum(2 * np.sqrt(conditional.coupling.sizes) - fall, 0))
    fall, distance, mass = (x.reshape(shape) for x in (fall, distance, mass))
    return OtherModes(fall, distance, mass, integrator.method == "lattice")
