"""The self-tuning kernel of tempered SMC, for any target.

Moves fitted to the very particles that they move bias Z: those particles look likelier under the
fit than fresh draws would. So the chains of a stage are split in two, and each half moves by a
mixture fitted to the other. How many sweeps lie between two kept states follows from how correlated
such states were in the stage before.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_is.core._particles import Particles, batch_size, weighted_batches
from pymc_is.core._protocols import Array, Chain, Proposal, Target
from pymc_is.core.mixtures._fit import MixtureFit, Sample, best, fitters, halves
from pymc_is.core.smc._moves import Path, Walkers
from pymc_is.core.smc._tempering import Moved, Tempered
from pymc_is.core.weights._log_weights import ZeroWeightsError

_CHAIN_LENGTH = 4
_MOST_STAGES = 5000
_MOST_STALLED = 20
_MOST_ATTEMPTS = 3
_MOST_LEAPS = 24
_MOST_FITTED = 4096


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


class AdaptiveKernel:
    """Independence, Crank-Nicolson, Hamiltonian and discrete moves, mixed as the target needs.

    Parameters
    ----------
    n_particles : int
        About how many particles a stage holds. The last holds at least as many.
    """

    def __init__(
        self,
        target: Target,
        start: Proposal,
        n_particles: int,
        settings: TemperingSettings,
        chain: Chain,
    ) -> None:
        self._target, self._start, self._settings, self._chain = target, start, settings, chain
        self._parents = math.ceil(n_particles / _CHAIN_LENGTH)
        self._size = int((~target.discrete).sum())

    def start(self, rng: np.random.Generator) -> Moved:
        # A pilot sets the number of draws, since stopping on the draws themselves would bias Z.
        wanted, limit = self._parents * _CHAIN_LENGTH, 256 * batch_size(self._target.size)
        tried = max(self._parents, 64)
        pilot = self._living(rng, tried)[0]
        while len(pilot.points) < 50 and tried < limit:
            pilot, tried = Particles.joined([pilot, self._living(rng, tried)[0]]), 2 * tried
        drawn = min(round(wanted * tried / max(len(pilot.points), 1)), max(limit, wanted))
        particles, nans = self._living(rng, drawn)
        if not len(particles.points):
            raise ZeroWeightsError(
                f"Every weight is zero: the target's density is zero or NaN at all {drawn:,} draws "
                "of the first stage. Check that the data are possible in the model, or give a "
                "proposal that overlaps the target."
            )
        tuning = MoveTuning(evaluations=tried + drawn, nan_share=nans / drawn)
        return Moved(particles, self._parents, tuning, {}, drawn, pilot)

    def _living(self, rng: np.random.Generator, n: int) -> tuple[Particles, int]:
        """Return those of `n` draws that have weight, and the number at which the target is NaN."""
        most, living, nans = batch_size(self._target.size), [], 0
        sizes = [min(most, n - done) for done in range(0, n, most)]
        chain = replace(
            self._chain, rng=rng, report=lambda *_: self._chain.report(0, "first stage")
        )
        for batch in weighted_batches(self._target, self._start, sizes, chain):
            living.append(batch.particles.take(batch.particles.log_target > -np.inf))
            nans += batch.nans
        return Particles.joined(living), nans

    def move(
        self, rng: np.random.Generator, state: Tempered, weight: Array, ancestors: Array
    ) -> Moved:
        tuning: MoveTuning = state.tuning
        room = min(state.temperature, 1 - state.temperature)
        crawling = state.temperature - tuning.temperature < 1e-5 * room
        tuning = replace(
            tuning, temperature=state.temperature, stalled=crawling * (tuning.stalled + 1)
        )
        if tuning.stage >= _MOST_STAGES or tuning.stalled >= _MOST_STALLED:
            raise ValueError(
                f"Tempering is stuck at {state.temperature:.3g} after {tuning.stage} stages. "
                "The target may have no finite integral; if it has, start from a closer proposal."
            )
        if not self._target.size:
            particles = state.particles.take(np.repeat(ancestors, _CHAIN_LENGTH))
            return Moved(particles, self._parents, tuning, {})
        particles = state.particles
        for _ in range(_MOST_ATTEMPTS):
            before, guide = tuning, particles.take(ancestors)
            with np.errstate(all="ignore"):
                particles, tuning, info = self._attempt(
                    rng, particles, weight, ancestors, state.temperature, tuning
                )
            retuned = tuning.use_gradient > before.use_gradient or tuning.sweeps > before.sweeps
            if tuning.shortfall < 1.6 or not retuned:
                break
            # The chains have hardly moved. They go on from their ends, with what has been learnt.
            weight = np.full(len(particles.points), 1 / len(particles.points))
            ancestors = np.arange(_CHAIN_LENGTH - 1, len(weight), _CHAIN_LENGTH)
        return Moved(
            particles, self._parents, replace(tuning, stage=tuning.stage + 1), info, guide=guide
        )

    def _attempt(
        self,
        rng: np.random.Generator,
        particles: Particles,
        weight: Array,
        ancestors: Array,
        temperature: float,
        tuning: MoveTuning,
    ) -> tuple[Particles, MoveTuning, dict[str, float]]:
        """Fit both halves, run their chains, and retune."""
        path, side = Path(self._target, self._start, self._chain.threads), halves(len(weight))
        fits = self._fit(rng, path, particles, weight, temperature, tuning)
        values = particles.points[:, self._target.discrete]
        span = values.min(axis=0), values.max(axis=0)
        kept = Particles(
            *(np.empty((len(ancestors), _CHAIN_LENGTH, *a.shape[1:])) for a in particles)
        )
        rates: dict[str, list[float]] = {"independence": [], "local": []}
        for half, fit in enumerate(fits):
            rows = np.flatnonzero(side[ancestors] != half)
            if len(rows):
                walkers = Walkers(path, temperature, fit.mixture, particles.take(ancestors[rows]))
                states, tuning = self._walk(rng, walkers, span, tuning, rates)
                for store, history in zip(kept, zip(*states, strict=True), strict=True):
                    store[rows] = np.stack(history, axis=1)
        correlations, independence = (
            _correlations(kept, self._target.discrete),
            float(np.mean(rates["independence"])),
        )
        info = {
            "acceptance_rate": float(np.mean(rates["local"] or rates["independence"])),
            "independence_acceptance_rate": independence,
            "sweeps": math.ceil(tuning.sweeps) * _CHAIN_LENGTH,
            "autocorrelation": correlations[0],
            "components": max(len(fit.mixture.shares) for fit in fits),
            "used_gradient": tuning.use_gradient,
        }
        tuning = replace(
            self._retuned(tuning, correlations),
            fits=fits,
            independence=independence,
            evaluations=tuning.evaluations + path.evaluations,
        )
        return Particles(*(a.reshape(-1, *a.shape[2:]) for a in kept)), tuning, info

    def _fit(
        self,
        rng: np.random.Generator,
        path: Path,
        particles: Particles,
        weight: Array,
        temperature: float,
        tuning: MoveTuning,
    ) -> tuple[MixtureFit, ...]:
        """Fit a mixture to each half of the particles."""
        rows = np.flatnonzero(weight > 1e-6 * weight.max())
        if len(rows) > _MOST_FITTED:
            rows = rng.choice(rows, _MOST_FITTED, replace=False)
        points, side = particles.points[rows], halves(len(weight))[rows]
        score = path.gradient(points, temperature)[1] if tuning.use_gradient else None
        whole = Sample(points, weight[rows], score, 0.5 if tuning.stage else 1.0)
        samples = [whole.take(mask if mask.any() else ~mask) for mask in (side == 0, side == 1)]
        fits = []
        for half in (0, 1):
            last = tuning.fits[half] if tuning.fits else None
            turn = tuning.stage + half
            # While the last recipe serves, the others are tried only now and then.
            noncentred = scored = None
            if last and last.scored and tuning.shortfall < 1.5 and turn % 6:
                noncentred, scored = bool(last.mixture.noncentring), True
            choices = fitters(samples[half], samples[1 - half], self._target, noncentred)
            fit, fitter = max(((f.single(scored), f) for f in choices), key=lambda p: p[0].merit)
            if last and len(last.mixture.shares) > 1:
                if (
                    bool(last.mixture.noncentring) != bool(fit.mixture.noncentring)
                    and len(choices) > 1
                ):
                    fit = best(fit, choices[bool(last.mixture.noncentring)].warm(last.mixture, 3))
                else:
                    fit = best(fit, fitter.warm(last.mixture, 3))
            more = 2 * len(fit.mixture.shares)
            if tuning.independence < 0.6 and turn % 2:
                more *= 1 + (more == 2 and turn % 4 > 1 and fitter.affords(4))
                if more <= 24 and fitter.affords(more):
                    fit = best(fit, fitter.fresh(rng, more, 3))
            fits.append(fit)
        return tuple(fits)

    def _walk(
        self,
        rng: np.random.Generator,
        walkers: Walkers,
        span: tuple[Array, Array],
        tuning: MoveTuning,
        rates: dict[str, list[float]],
    ) -> tuple[list[Particles], MoveTuning]:
        """Run the chains of one half. Return their kept states, and add to the acceptance rates."""
        low, high = span
        states, step, sweeps = [], tuning.step, math.ceil(tuning.sweeps)
        # Which moves run depends on the stage before: deciding on these walkers would bias Z.
        local = tuning.independence < 0.7 or sweeps > 1 or walkers.temperature == 1
        for sweep in range(sweeps * _CHAIN_LENGTH):
            self._chain.report(walkers.temperature, f"stage {tuning.stage + 1}")
            if not sweep or tuning.independence > 0.01:
                rates["independence"].append(walkers.independent(rng))
            if local:
                if len(low):
                    rate = walkers.discrete(
                        rng, low, high, min(len(low) + 1, 24 if tuning.use_gradient else 8)
                    )
                if tuning.use_gradient:
                    leaps = min(math.ceil(rng.uniform(1.0, 2.0) / step), _MOST_LEAPS)
                    rate = walkers.hamiltonian(rng, step, leaps)
                    step = min(step * math.exp(1.5 * (rate - 0.72)), 1.2)
                elif self._size:
                    rate = walkers.autoregressive(rng, step)
                    step = min(step * math.exp(2 * (rate - 0.38)), 0.9)
                step = max(step, 1e-6)
                rates["local"].append(rate)
            if (sweep + 1) % sweeps == 0:
                states.append(walkers.centred())
        return states, replace(tuning, step=step)

    def _retuned(self, tuning: MoveTuning, correlations: tuple[float, float]) -> MoveTuning:
        """Set the next number of sweeps, and turn to gradients when cheap moves mix too slowly."""
        shortfall = max(
            math.log(aim) / math.log(min(max(found, 0.01), 0.999))
            for aim, found in zip(self._settings.correlations, correlations, strict=True)
        )
        tuning = replace(tuning, shortfall=shortfall)
        needed = math.ceil(tuning.sweeps) * shortfall
        slow = self._size > 3 and needed > (5 if self._size < 12 else 1.2)
        if slow and not tuning.use_gradient and self._target.has_gradient:
            return replace(tuning, use_gradient=True, sweeps=1.0, step=self._size**-0.25)
        # Targets get harder as they heat, so the sweeps rise at once and fall slowly.
        sweeps = max(needed, math.sqrt(needed * tuning.sweeps))
        most = self._settings.max_sweeps * (1 if tuning.use_gradient else 10)
        return replace(tuning, sweeps=min(sweeps, most))


def _correlations(chains: Particles, discrete: Array) -> tuple[float, float]:
    """Return the lag-1 correlation of the log likelihood, and the largest of any coordinate."""

    def lagged(values: Array) -> Array:
        values = values - np.median(values[:, 0], axis=0)
        typical = np.median(np.abs(values[:, 0]), axis=0)
        values = np.tanh(values / np.where(typical > 0, 4 * typical, 1.0))  # tames outliers
        jump = np.square(np.diff(values, axis=1)).mean(axis=(0, 1))
        spread = values.var(axis=(0, 1))
        return np.where(spread > 1e-12, 1 - jump / (2 * spread), 0.0)

    ratio = np.nan_to_num(chains.log_target - chains.log_start, posinf=1e300)
    points = chains.points[:: 1 + len(ratio) * len(discrete) // 2**16]
    each = lagged(points)
    noise = math.sqrt(math.log(len(discrete)) / (2 * len(points)))  # in the largest of so many
    # A rare value of an indicator always looks stuck, so those coordinates count by their mean.
    worst = max(
        each[~discrete].max(initial=0) - noise, each[discrete].sum() / max(discrete.sum(), 1)
    )
    return float(lagged(ratio.round(8))), float(worst)
