"""Choose how hard an estimate of the integral works, from the noise that is measured."""

import math

import numpy as np

from pymc_is.core._protocols import Rng
from pymc_is.core._thresholds import (
    MAX_EXACT_VARIANCE,
    MAX_NOISE,
    MAX_RIM_VARIANCE,
    MAX_TUNED_VARIANCE,
)
from pymc_is.latent._centring import anchored
from pymc_is.latent._efforts import efforts
from pymc_is.latent._estimators import Effort
from pymc_is.latent._guards import (
    LONG_COUNTS,
    NOT_SPLIT,
    SEVERAL_MODES,
    Probes,
    cuts_off_counts,
    inner_variances,
    is_split,
    other_modes,
    too_noisy,
)
from pymc_is.latent._marginal import MarginalModel
from pymc_is.latent._nodes import Unsuitable
from pymc_is.latent._plateaus import within_resolution

#: The log of the most time that is spent to rid a grid over blocks of noise at the rim.
_RARE_HITS = 3.0
#: Draws straight from a fit to coupled values have rare large weights. Their variance is about so
#: many times what a few of their logs show (measured on binomial walks).
_UNANNEALED = 2.0
_WIDTHS = (0.7, 1.1, 1.6, 2.3)
#: The seconds that an evaluation costs beyond the target.
_OVERHEAD = 3e-5


def with_best_effort(
    marginal: MarginalModel, probes: Probes, rng: Rng, threads: int
) -> tuple[MarginalModel, float]:
    """Choose the effort that buys precision most cheaply at `probes`, and give its variance."""
    marginal = within_resolution(marginal, np.vstack(probes), rng, threads)
    if not is_split(marginal, probes.typical, rng, threads):
        raise Unsuitable(NOT_SPLIT)
    if cuts_off_counts(marginal, probes._replace(rim=probes.rim[:0]), threads):
        raise Unsuitable(LONG_COUNTS)
    best, least, lowest = None, math.inf, math.inf
    for effort in _ladder(marginal, probes, rng, threads):
        seconds = marginal.seconds_for(effort) + _OVERHEAD
        if seconds > least or (lowest > 30 and effort.stages > 32):
            break
        is_anchored = marginal.anchors or marginal.starts_afresh
        if effort.stages > 1 and len(probes.rim) and not is_anchored:
            short = marginal.using(effort=effort._replace(stages=1, steps=16))
            marginal = anchored(short, probes.rim, rng, threads)
        tried = marginal.using(effort=effort)
        variance, at_rim = inner_variances(tried, probes, rng, threads)
        lowest, cost = min(lowest, variance), seconds * _price(tried, variance, at_rim)
        if cost < least:
            best, least = (tried, variance), cost
    if best is None:
        raise Unsuitable(too_noisy(lowest))
    return best


def has_long_tails(marginal: MarginalModel, variance: float) -> bool:
    """Say whether a lattice had to be wide. It then falls short where tails are longer still."""
    width, widest = marginal.effort.width, _WIDTHS[-1]
    is_wide = width > widest or (width == widest and variance > MAX_NOISE)
    return marginal.method == "lattice" and is_wide


def _price(marginal: MarginalModel, variance: float, at_rim: float) -> float:
    """Return the factor by which noise raises the cost of a run, or inf if it is too much.

    Noise costs draws, and also fattens the tail of the weights.
    """
    most = MAX_EXACT_VARIANCE if marginal.is_exact else MAX_TUNED_VARIANCE
    of_weights, for_rim = variance, 4 * min(at_rim / MAX_RIM_VARIANCE, 1)
    if marginal.method == "annealing" and marginal.effort.stages <= 1:
        most /= 4  # one stage does not reach tails that the fit lacks, and its noise shows those
        of_weights *= 1 if marginal.effort.stages else _UNANNEALED
    elif marginal.method == "grid" and not marginal.integrator.grid.is_chain:
        for_rim += _RARE_HITS * min(at_rim, 1)  # which lose far more than their noise suggests
    return math.exp(3 * of_weights + for_rim) if variance <= most else math.inf


def _ladder(marginal: MarginalModel, probes: Probes, rng: Rng, threads: int) -> list[Effort]:
    """List the efforts whose draws reach all the modes that climbs find, cheapest first."""
    others = other_modes(marginal, probes.typical, rng, threads)

    def variances(effort: Effort, where: Probes = probes) -> tuple[float, float]:
        return inner_variances(marginal.using(effort=effort), where, rng, threads)

    ladder = sorted(efforts(marginal), key=marginal.seconds_for)
    if marginal.method == "lattice":
        few = Probes(probes.typical[::2], probes.rim[:0])
        width = min(_WIDTHS, key=lambda width: variances(ladder[0]._replace(width=width), few))
        ladder = [effort._replace(width=width) for effort in ladder]
        # Noise that many points leave comes from far modes, even if no climb found them.
        rough = [each for each in ladder if each.draws >= 32 or others.escape(each)]
        wide = [_widened(each, fineness) for each in rough for fineness in (1, 4)]
        ladder = sorted(dict.fromkeys(ladder + wide), key=marginal.seconds_for)
    elif marginal.method == "annealing" and ladder[0].growth < math.inf:
        free = [effort._replace(growth=math.inf) for effort in ladder]
        if 2 * sum(variances(free[0])) < sum(variances(ladder[0])):
            ladder = free
    usable = [effort for effort in ladder if not others.escape(effort)]
    if not usable:
        raise Unsuitable(SEVERAL_MODES)
    return usable


def _widened(effort: Effort, fineness: int) -> Effort:
    """Spread a lattice on a line as far as it goes with over `fineness` points to an sd."""
    is_line = effort.generator == 1
    return effort._replace(width=max(effort.width, is_line * effort.draws / 6 / fineness))
