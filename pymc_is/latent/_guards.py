"""Checks by numbers that latent variables were integrated out rightly, at some global values."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_is.core._particles import finite_or_zero
from pymc_is.core._protocols import Array, Rng
from pymc_is.core._thresholds import (
    MAX_CUT_TAIL,
    MAX_CUT_TAIL_AT_RIM,
    MAX_EXACT_VARIANCE,
    MAX_INNER_VARIANCE,
    MAX_RIM_SHORTFALL,
    MAX_RIM_VARIANCE,
    MAX_SPLIT_GAP,
    MAX_SPLIT_SHARE,
    MAX_TUNED_VARIANCE,
    MAX_UNREACHED_MASS,
    UNREACHED_WEIGHT,
)
from pymc_is.latent._conditional import Correction
from pymc_is.latent._estimators import Effort, log_lattice_fall
from pymc_is.latent._marginal import MarginalModel, structure_of
from pymc_is.latent._plateaus import is_off_plateau, is_unresolved
from pymc_is.latent._structure import CUTS

#: The typical points at which the conditional is tried, and how often at each. After a run the same
#: work goes on more points, so that one from a tail does not speak for the bulk.
TRIED, _REPEATS, _TRIED_LATER = 8, 8, 32
#: The tries at each point beyond the rim, and how far below the bulk its log density has mass.
_BEYOND_REPEATS, _RIM_FALL = 3, 3.5
#: How far beyond the rim those points lie. A grid fails by degrees, and so is tried at several.
_FURTHER, _FURTHER_ON_GRID = 0.15, (0.0, 0.15, 0.3)
#: The shares of the way to the end of a climb at which a valley is sought.
_BETWEEN = (0.5, 0.85)
NOT_SPLIT = "the parts into which the density was split do not add up to it"
LONG_COUNTS = "the counts have mass beyond the end of their sum"
SEVERAL_MODES = "given the other variables, they have several modes"


def adds_up(whole: Array, parts: Array) -> bool:
    """Say whether the whole log density at some draws is what its parts gave."""
    alive = parts > -np.inf
    close = np.abs(whole[alive] - parts[alive]) <= MAX_SPLIT_GAP + 1e-11 * np.abs(parts[alive])
    return int(np.count_nonzero(~close)) <= MAX_SPLIT_SHARE * len(close)


class Probes(NamedTuple):
    """Global values at which the conditional is tried: in the posterior's bulk, and at its rim.

    Where an estimate breaks down it is nearly always too low, and so no draw is kept there. Only
    a look from the rim tells that from a posterior which really ends.
    """

    typical: Array
    rim: Array

    @classmethod
    def of(cls, draws: Array, discrete: Array) -> "Probes":
        """Choose them from equally weighted draws."""
        typical, rim = draws[np.linspace(0, len(draws) - 1, _TRIED_LATER).astype(int)], []
        for column in np.flatnonzero(~discrete):
            order = np.argsort(draws[:, column])
            for rows in (order, order[::-1]):
                last, outer, inner = (
                    draws[rows[int(share * len(rows))]] for share in (0, 0.005, 0.02)
                )
                step, tail = outer[column] - inner[column], last[column] - outer[column]
                # A tail that ends abruptly may have been cut off, so the look is from beyond it.
                is_abrupt = abs(tail) < abs(step)
                rim.append(outer.copy())
                rim[-1][column] += tail + step if is_abrupt else step / 2
        return cls(typical, np.reshape(rim, (len(rim), draws.shape[1])))

    def beyond_rim(self, further: float = _FURTHER) -> Array:
        """Return the points of the rim, `further` out by this share of their distance."""
        return self.rim + further * (self.rim - np.median(self.typical, axis=0))


def inner_variances(
    marginal: MarginalModel, probes: Probes, rng: Rng, threads: int
) -> tuple[float, float]:
    """Return the variance of the log of the estimate: its mean in the bulk, and most at the rim.

    An exact estimate has some where rounding spoils it.
    """
    if marginal.integrator.conditional is None:
        return 0.0, 0.0
    repeats = min(TRIED * _REPEATS // len(probes.typical), _REPEATS)
    repeated = np.vstack([probes.typical.repeat(repeats, 0), probes.rim.repeat(_REPEATS, 0)])
    logs = marginal.terms(repeated, threads, rng.random(len(repeated))).sum(axis=1)
    logs, count = np.nan_to_num(logs, nan=-1e99, neginf=-1e99), repeats * len(probes.typical)
    bulk, rim = logs[:count].reshape(-1, repeats), np.sort(logs[count:].reshape(-1, _REPEATS))
    variance = bulk.var(axis=1, ddof=1).mean() if (bulk > -1e99).all() else np.inf
    # One low outlier says little. The upper half of eight normal draws spans 1.6 sd.
    spread = (rim[:, -1] - rim[:, _REPEATS // 2 - 1]) / 1.6
    void = rim[:, -1] == -1e99
    if void.any():
        plain = marginal.using(effort=Effort(newton=1, spread=0), table=None)
        plain_terms = plain.terms(probes.rim[void], threads)
        spread[void] = np.where(plain_terms.sum(axis=1) > -np.inf, np.inf, 0)
    return float(variance), float(np.square(spread).max(initial=0))


def too_noisy(variance: float) -> str:
    """Return the phrase for a noisy estimate."""
    return f"the log of the estimate of their integral has an sd of {variance**0.5:.2g}"


class Objection(NamedTuple):
    """What is wrong with a conditional. If it only `loses_mass`, log Z is still a lower bound."""

    phrase: str
    loses_mass: bool = False


def objection(marginal: MarginalModel, probes: Probes, rng: Rng, threads: int) -> Objection | None:
    """Say what is wrong with the conditional at the draws of a finished run, if anything."""
    if cuts_off_counts(marginal, probes, threads):
        return Objection(LONG_COUNTS, loses_mass=True)
    variance, at_rim = inner_variances(marginal, probes, rng, threads)
    # Rounding is no unbiased noise, so an exact integral may have far less.
    if variance > (MAX_EXACT_VARIANCE if marginal.is_exact else MAX_INNER_VARIANCE):
        return Objection(too_noisy(variance))
    if at_rim > MAX_RIM_VARIANCE:
        return Objection(f"{too_noisy(at_rim)} at the rim of the posterior", loses_mass=True)
    if _is_cut_off(marginal, probes, rng, threads):
        phrase = "the estimate of their integral falls short beyond the rim of the posterior"
        return Objection(phrase, loses_mass=True)
    if is_off_plateau(marginal, probes.typical, rng, threads):
        return Objection(
            "their integral still changes where a scale is too small for floating point"
        )
    if is_unresolved(marginal, np.vstack(probes), rng, threads):
        phrase = "floating point gives out before the limit that was set on a scale"
        return Objection(phrase, loses_mass=True)
    others = other_modes(marginal, probes.typical, rng, threads)
    return Objection(SEVERAL_MODES, loses_mass=True) if others.escape(marginal.effort) else None


def cuts_off_counts(marginal: MarginalModel, probes: Probes, threads: int) -> bool:
    """Say whether sums over unbounded counts gain by going on to the next cut."""
    plan = marginal.plan
    if structure_of(marginal.joint).counts.isdisjoint(plan.discrete):
        return False
    longer = MarginalModel(marginal.joint, plan._replace(cut=CUTS[CUTS.index(plan.cut) + 1]))
    longer = longer.using(effort=marginal.effort, start=marginal.start)
    points = np.vstack([probes.typical, probes.beyond_rim()])
    keys = np.full(len(points), 0.5)
    own, further = (
        finite_or_zero(x.terms(points, threads, keys)[:, -1]) for x in (marginal, longer)
    )
    with np.errstate(invalid="ignore"):
        bulk, rim = np.split(np.where(further > own, further - own, 0), [len(probes.typical)])
    return bool(bulk.mean() > MAX_CUT_TAIL or rim.max(initial=0) > MAX_CUT_TAIL_AT_RIM)


def _is_cut_off(marginal: MarginalModel, probes: Probes, rng: Rng, threads: int) -> bool:
    """Say whether a more patient estimate finds mass beyond the rim, where this one finds none."""
    effort = marginal.effort
    if marginal.method == "annealing":
        patient = effort._replace(growth=np.inf, newton=Effort().newton)
    elif effort.generator == 1 and not marginal.is_exact:  # a lattice or a grid, on a line
        patient = effort._replace(draws=4 * effort.draws, width=3 * effort.width)
    else:
        return False
    distances = _FURTHER_ON_GRID if marginal.table else (_FURTHER,)
    points = np.vstack([probes.beyond_rim(each) for each in distances])
    points = points.repeat(_BEYOND_REPEATS, axis=0)
    keys = rng.random(len(points))
    own, better = (
        np.median(
            finite_or_zero(x.terms(points, threads, keys).sum(axis=1)).reshape(-1, _BEYOND_REPEATS),
            axis=1,
        )
        for x in (marginal, marginal.using(effort=patient))
    )
    lowest = np.quantile(marginal.terms(probes.typical, threads).sum(axis=1), 0.1)
    return bool(((better > own + MAX_RIM_SHORTFALL) & (better > lowest - _RIM_FALL)).any())


def is_split(marginal: MarginalModel, points: Array, rng: Rng, threads: int) -> bool:
    """Say whether the parts add up to the whole density, at draws that mix the blocks' points."""
    quick = marginal.using(effort=Effort(draws=4))
    whole, parts = quick.complete(points, rng.random(len(points)), threads)
    with np.errstate(all="ignore"):
        return adds_up(marginal.joint.terms(whole, threads).sum(axis=1), parts)


class OtherModes(NamedTuple):
    """By point, start and block: where a climb ended, relative to the mode from which we draw.

    That is the fall of the log density, the distance in standard deviations, and the log mass by
    Laplace's approximation. A climb `is_apart` if a valley lies between the two.
    """

    fall: Array
    distance: Array
    log_mass: Array
    is_apart: Array
    on_lattice: bool = False

    @property
    def exist(self) -> bool:
        """Whether some climb ended in another mode that has more than a sliver of the mass."""
        has_mass = self.log_mass > np.log(MAX_UNREACHED_MASS)
        return bool(((self.distance > 2) & has_mass & (self.is_apart > 0)).any())

    def escape(self, effort: Effort) -> bool:
        """Say whether the draws would miss more than a sliver of the mass, or hit it too seldom.

        A few repeats would show neither.
        """
        with np.errstate(all="ignore"):
            far, width = self.distance, effort.width
            rarity = far**2 / 2
            if self.on_lattice:
                rarity = log_lattice_fall(far / width) + np.log(1.6 * width)
            # Over the mass of both modes: that of the other one, and the weight of a draw on it.
            share = special.expit(self.log_mass)
            hit = np.exp(rarity - self.fall + special.log_expit(-self.log_mass)) / effort.draws
            missed = np.where(hit > UNREACHED_WEIGHT, share, 0)
            noise = np.where(hit <= UNREACHED_WEIGHT, share * (hit - share), 0).clip(0)
        mass, variance = (np.nan_to_num(x).max(axis=1).sum(axis=1).mean() for x in (missed, noise))
        return bool(mass > MAX_UNREACHED_MASS or variance > MAX_TUNED_VARIANCE / 2)


def scattered_climbs(
    marginal: MarginalModel, points: Array, rng: Rng, threads: int
) -> tuple[Array, Array, Array]:
    """Return each of a few `points` four times, its usual mode, and the end of another climb.

    A point beyond a limit is moved onto it, since that is where its modes are found.
    """
    marginal = marginal.using(effort=Effort(tolerance=1e-4), correction=Correction(), anchors=None)
    points = marginal.held(points[:: max(len(points) // TRIED, 1)])
    modes = marginal.integrated(points, np.full(len(points), 0.5), threads).mode
    points, modes = (np.repeat(x, 4, axis=0) for x in (points, modes))
    # Mirror images, and noise on the scale of the coordinates and on that of the modes.
    centres = np.resize([-1, 0, 0, 1], len(modes))[:, None] * modes
    size = np.sqrt(np.square(modes).mean())
    scales = np.resize([0, 1, 3, 3 * size, size / 3, size, 3 * size, 2], len(modes))[:, None]
    starts = centres + scales * rng.standard_normal(modes.shape)
    return (
        points,
        modes,
        marginal.integrated(points, np.full(len(points), 0.5), threads, starts).mode,
    )


def other_modes(marginal: MarginalModel, points: Array, rng: Rng, threads: int) -> OtherModes:
    """Climb from scattered starts, to see whether the conditional has just one mode."""
    integrator = marginal.integrator
    if marginal.method in ("exact", "grid"):
        return OtherModes(*np.zeros((4, 1, 1, 1)))
    points, modes, ends = scattered_climbs(marginal, points, rng, threads)
    shape = len(points) // 4, 4, -1
    with np.errstate(all="ignore"):
        height, log_volume, squares = integrator.local(points, modes, ends - modes)
        other_height, other_log_volume, _ = integrator.local(points, ends, ends - modes)
        fall, distance = height - other_height, np.sqrt(np.abs(squares))
        log_mass = other_log_volume - log_volume - fall
        # A climb may just have stalled in a flat tail.
        between = [integrator.local(points, modes + x * (ends - modes), ends)[0] for x in _BETWEEN]
        is_apart = np.min(between, axis=0) < np.minimum(height, other_height)
    fall, distance, log_mass, is_apart = (
        x.reshape(shape) for x in (fall, distance, log_mass, is_apart)
    )
    return OtherModes(fall, distance, log_mass, is_apart, integrator.method == "lattice")
