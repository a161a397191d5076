"""What the moves of tempered SMC learn: their mixture, step size, kind and number.

Moves fitted to the very particles that they move bias Z: those particles look likelier under the
fit than fresh draws would. So the chains of a stage are split in two, and each half moves by a
mixture fitted to the other. How many sweeps lie between two kept states follows from how correlated
such states were in the stage before, or in a trial whose states are thrown away. So all is fixed
before a stage moves. The numbers here set the cost of a run, not its target.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_is.core._particles import Particles
from pymc_is.core._protocols import Array, Rng, Target
from pymc_is.core.errors._autocorrelation import lag_one_correlation
from pymc_is.core.mcmc._moves import Walkers
from pymc_is.core.mcmc._path import GeometricPath
from pymc_is.core.mixtures._fit import MixtureFit, Sample, best, fitters, halves

_MOST_FITTED, _MOST_COMPONENTS = 4096, 24
#: A fit's recipe is kept while the shortfall is below this, and others are tried every few stages.
_SERVES, _RETRY_EVERY = 1.5, 6
#: Acceptance rates of fresh draws from the mixture: below which it gets more components, below
#: which local moves are added, and below which such draws are not worth trying.
_POOR_FIT, _NEEDS_LOCAL, USELESS_FIT = 0.6, 0.7, 0.01
#: The acceptance rate to aim for, the gain on it and the largest step, by `use_gradient`.
_STEP_RULES = {True: (0.72, 1.5, 1.2), False: (0.38, 2.0, 0.9)}
#: A step size is settled if the log of its last change was below this.
_SETTLED = 0.35
_MOST_LEAPS = 24

#: The least and the greatest value seen of each discrete coordinate.
Span: TypeAlias = tuple[Array, Array]


def span_of(points: Array, discrete: Array) -> Span:
    """Return the span of some points."""
    return points[:, discrete].min(axis=0), points[:, discrete].max(axis=0)


class TemperingSettings(NamedTuple):
    """How hard a run works at each stage.

    Attributes
    ----------
    ess_fraction : float
        The share of the ESS that a step of the temperature keeps.
    max_sweeps : int
        The most Hamiltonian sweeps between two kept states. Cheaper sweeps get ten times as many.
    correlations : (float, float)
        The correlation between kept states to aim for: of the log likelihood, and of any
        coordinate. Laxer aims than the default let particles lag behind a moving tail, which the
        error does not show.
    """

    ess_fraction: float = 0.5
    max_sweeps: int = 6
    correlations: tuple[float, float] = (0.25, 0.45)


@dataclass(frozen=True)
class MoveTuning:
    """What one stage learns for the next."""

    fits: tuple[MixtureFit, ...] = ()
    #: Sweeps between two kept states, before rounding up.
    sweeps: float = 1.0
    #: The factor by which the last sweeps were too few.
    shortfall: float = 1.0
    #: The acceptance rate of fresh draws from the mixture.
    independence: float = 0.65
    use_gradient: bool = False
    step: float = 0.7
    stage: int = 0
    temperature: float = 0.0
    #: For how many stages on end the temperature has hardly risen.
    stalled: int = 0
    evaluations: int = 0
    nan_share: float = 0.0
    #: Whether the step size served when it was last used, and so needs no trial.
    settled: bool = False

    def needs_local_moves(self) -> bool:
        """Say whether fresh draws from the mixture were not enough in the stage before."""
        return self.independence < _NEEDS_LOCAL or math.ceil(self.sweeps) > 1

    def local_moves(self, rng: Rng, walkers: Walkers, span: Span, reverse: bool = False) -> float:
        """Move the discrete coordinates and then the others, and return an acceptance rate.

        Each of the two is reversible, so the other order is the time reversal of this one.
        """
        rates = {}
        for is_discrete in (not reverse, reverse):
            if is_discrete and len(span[0]):
                steps = min(len(span[0]) + 1, 24 if self.use_gradient else 8)
                rates[True] = walkers.discrete(rng, *span, steps)
            elif not is_discrete and self.use_gradient:
                leaps = min(math.ceil(rng.uniform(1.0, 2.0) / self.step), _MOST_LEAPS)
                rates[False] = walkers.hamiltonian(rng, self.step, leaps)
            elif not is_discrete and walkers.mixture.size:
                rates[False] = walkers.autoregressive(rng, self.step)
        return rates[min(rates)]

    def with_step_for(self, rate: float) -> "MoveTuning":
        """Adapt the step size to the acceptance rate of the last sweep."""
        aim, gain, largest = _STEP_RULES[self.use_gradient]
        step = max(min(self.step * math.exp(gain * (rate - aim)), largest), 1e-6)
        return replace(self, step=step, settled=abs(math.log(step / self.step)) < _SETTLED)

    def with_sweeps_for(
        self, correlations: tuple[float, float], settings: TemperingSettings, target: Target
    ) -> "MoveTuning":
        """Set the next number of sweeps, and turn to gradients when cheap moves mix too slowly."""
        shortfall = max(
            math.log(aim) / math.log(min(max(found, 0.01), 0.999))
            for aim, found in zip(settings.correlations, correlations, strict=True)
        )
        needed, size = math.ceil(self.sweeps) * shortfall, int((~target.discrete).sum())
        slow = size > 3 and needed > (5 if size < 12 else 1.2)
        if slow and not self.use_gradient and target.has_gradient:
            hamiltonian = replace(self, use_gradient=True, step=size**-0.25, settled=False)
            return replace(hamiltonian, shortfall=shortfall, sweeps=1.0)
        # Targets get harder as they heat, so the sweeps rise at once and fall slowly.
        sweeps = max(needed, math.sqrt(needed * self.sweeps))
        most = settings.max_sweeps * (1 if self.use_gradient else 10)
        return replace(self, shortfall=shortfall, sweeps=min(sweeps, most))


def fit_halves(
    rng: Rng,
    path: GeometricPath,
    particles: Particles,
    weight: Array,
    tuning: MoveTuning,
) -> tuple[MixtureFit, ...]:
    """Fit a mixture to each half of the particles."""
    rows = np.flatnonzero(weight > 1e-6 * weight.max())
    if len(rows) > _MOST_FITTED:
        rows = rng.choice(rows, _MOST_FITTED, replace=False)
    points, side = particles.points[rows], halves(len(weight))[rows]
    score = path.gradient(points, tuning.temperature)[1] if tuning.use_gradient else None
    whole = Sample(points, weight[rows], score, 0.5 if tuning.stage else 1.0)
    samples = [whole.take(mask if mask.any() else ~mask) for mask in (side == 0, side == 1)]
    fits = []
    for half in (0, 1):
        last = tuning.fits[half] if tuning.fits else None
        turn = tuning.stage + half
        # While the last recipe serves, the others are tried only now and then.
        noncentred = scored = None
        if last and last.scored and tuning.shortfall < _SERVES and turn % _RETRY_EVERY:
            noncentred, scored = bool(last.mixture.noncentring), True
        choices = fitters(samples[half], samples[1 - half], path.target, noncentred)
        fit, fitter = max(((f.single(scored), f) for f in choices), key=lambda p: p[0].merit)
        if last and len(last.mixture.shares) > 1:
            was = bool(last.mixture.noncentring)
            differs = was != bool(fit.mixture.noncentring) and len(choices) > 1
            fit = best(fit, (choices[was] if differs else fitter).warm(last.mixture, 3))
        more = 2 * len(fit.mixture.shares)
        if tuning.independence < _POOR_FIT and turn % 2:
            more *= 1 + (more == 2 and turn % 4 > 1 and fitter.affords(4))
            if more <= _MOST_COMPONENTS and fitter.affords(more):
                fit = best(fit, fitter.fresh(rng, more, 3))
        fits.append(fit)
    return tuple(fits)


def chain_correlations(chains: Particles, discrete: Array) -> tuple[float, float]:
    """Return the lag-1 correlation of the log likelihood, and the largest of any coordinate."""
    ratio = np.nan_to_num(chains.log_target - chains.log_start, posinf=1e300)
    points = chains.points[:: 1 + len(ratio) * len(discrete) // 2**16]
    each = lag_one_correlation(points)
    noise = math.sqrt(math.log(len(discrete)) / (2 * len(points)))  # in the largest of so many
    # A rare value of an indicator always looks stuck, so those coordinates count by their mean.
    worst = max(
        each[~discrete].max(initial=0) - noise, each[discrete].sum() / max(discrete.sum(), 1)
    )
    return float(lag_one_correlation(ratio.round(8))), float(worst)
