"""The kernel of tempered SMC for any target: it runs `_moves` as `_move_tuning` says."""

import math
from dataclasses import replace

import numpy as np

from pymc_is.core._particles import NoIntegralError, Particles, batch_size, weighted_batches
from pymc_is.core._protocols import Array, Chain, Proposal, Rng, Target
from pymc_is.core.mcmc._move_tuning import (
    USELESS_FIT,
    MoveTuning,
    Span,
    TemperingSettings,
    chain_correlations,
    fit_halves,
    span_of,
)
from pymc_is.core.mcmc._moves import Walkers
from pymc_is.core.mcmc._path import GeometricPath
from pymc_is.core.mixtures._fit import halves
from pymc_is.core.smc._tempering import Moved, Tempered
from pymc_is.core.weights._log_weights import ZeroWeightsError
from pymc_is.core.weights._resampling import resample

_CHAIN_LENGTH = 4
_MOST_STAGES = 5000
_MOST_STALLED = 20
#: The most trials before a stage, the walkers in one, and the shortfall that calls for one.
_MOST_TRIALS, _TRIAL_WALKERS, _FAR_SHORT = 3, 128, 1.6


class AdaptiveKernel:
    """Independence, Crank-Nicolson, Hamiltonian and discrete moves, mixed as the target needs.

    A stage holds about `n` particles. The last holds at least as many.
    """

    def __init__(
        self, target: Target, start: Proposal, n: int, settings: TemperingSettings, chain: Chain
    ) -> None:
        self._target, self._start, self._settings, self._chain = target, start, settings, chain
        self._parents = math.ceil(n / _CHAIN_LENGTH)
        self._size = int((~target.discrete).sum())

    def start(self, rng: Rng) -> Moved:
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

    def _living(self, rng: Rng, n: int) -> tuple[Particles, int]:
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

    def move(self, rng: Rng, state: Tempered, weight: Array, ancestors: Array) -> Moved:
        tuning: MoveTuning = state.tuning
        room = min(state.temperature, 1 - state.temperature)
        crawling = state.temperature - tuning.temperature < 1e-5 * room
        tuning = replace(
            tuning, temperature=state.temperature, stalled=crawling * (tuning.stalled + 1)
        )
        if tuning.stage >= _MOST_STAGES or tuning.stalled >= _MOST_STALLED:
            raise NoIntegralError(
                f"Tempering is stuck at {state.temperature:.3g} after {tuning.stage} stages. "
                "The target may have no finite integral; if it has, start from a closer proposal."
            )
        if not self._target.size:
            particles = state.particles.take(np.repeat(ancestors, _CHAIN_LENGTH))
            return Moved(particles, self._parents, tuning, {})
        path = GeometricPath(self._target, self._start, self._chain.threads)
        with np.errstate(all="ignore"):
            tuning = self._tuned(rng, path, state.particles, weight, tuning)
            particles, tuning, info = self._stage(rng, path, state.particles, ancestors, tuning)
        evaluations = tuning.evaluations + path.evaluations
        tuning = replace(tuning, stage=tuning.stage + 1, evaluations=evaluations)
        return Moved(particles, self._parents, tuning, info, guide=state.particles.take(ancestors))

    def _tuned(
        self, rng: Rng, path: GeometricPath, particles: Particles, weight: Array, tuning: MoveTuning
    ) -> MoveTuning:
        """Fit both halves and, if the stage before leaves a doubt, try the moves out."""
        tuning = replace(tuning, fits=fit_halves(rng, path, particles, weight, tuning))
        for _ in range(0 if tuning.settled else _MOST_TRIALS):
            before, rows = tuning, resample(rng, weight, _TRIAL_WALKERS)
            tuning = self._stage(rng, path, particles, rows, tuning, is_trial=True)[1]
            if tuning.use_gradient > before.use_gradient:
                tuning = replace(tuning, fits=fit_halves(rng, path, particles, weight, tuning))
            if tuning.settled:
                break
        return tuning

    def _stage(
        self,
        rng: Rng,
        path: GeometricPath,
        particles: Particles,
        ancestors: Array,
        tuning: MoveTuning,
        is_trial: bool = False,
    ) -> tuple[Particles, MoveTuning, dict[str, float]]:
        """Run the chains of both halves, and retune. Only a trial retunes as it goes."""
        side, span = halves(len(particles.points)), span_of(particles.points, self._target.discrete)
        kept = Particles(
            *(np.empty((len(ancestors), _CHAIN_LENGTH, *a.shape[1:])) for a in particles)
        )
        rates: dict[str, list[float]] = {"independence": [], "local": []}
        for half, fit in enumerate(tuning.fits):
            rows = np.flatnonzero(side[ancestors] != half)
            if len(rows):
                parents = particles.take(ancestors[rows])
                walkers = Walkers(path, tuning.temperature, fit.mixture, parents)
                states, tuning = self._walk(rng, walkers, span, tuning, rates, is_trial)
                for store, history in zip(kept, zip(*states, strict=True), strict=True):
                    store[rows] = np.stack(history, axis=1)
        correlations = chain_correlations(kept, self._target.discrete)
        independence = float(np.mean(rates["independence"]))
        info = {
            "acceptance_rate": float(np.mean(rates["local"] or rates["independence"])),
            "independence_acceptance_rate": independence,
            "sweeps": math.ceil(tuning.sweeps) * _CHAIN_LENGTH,
            "autocorrelation": correlations[0],
            "components": max(len(fit.mixture.shares) for fit in tuning.fits),
            "used_gradient": tuning.use_gradient,
        }
        if not (self._size and rates["local"]):
            tuning = replace(tuning, settled=True)
        elif not is_trial:
            tuning = tuning.with_step_for(info["acceptance_rate"])
        after = tuning.with_sweeps_for(correlations, self._settings, self._target)
        is_short = after.shortfall >= _FAR_SHORT and after.sweeps > _FAR_SHORT * tuning.sweeps
        after = replace(after, independence=independence, settled=after.settled and not is_short)
        return Particles(*(a.reshape(-1, *a.shape[2:]) for a in kept)), after, info

    def _walk(
        self,
        rng: Rng,
        walkers: Walkers,
        span: Span,
        tuning: MoveTuning,
        rates: dict[str, list[float]],
        is_trial: bool,
    ) -> tuple[list[Particles], MoveTuning]:
        """Run the chains of one half. Return their kept states, and add to the acceptance rates."""
        states, sweeps = [], math.ceil(tuning.sweeps)
        local = tuning.needs_local_moves() or walkers.temperature == 1
        for sweep in range(sweeps * _CHAIN_LENGTH):
            self._chain.report(walkers.temperature, f"stage {tuning.stage + 1}")
            if not sweep or tuning.independence > USELESS_FIT:
                rates["independence"].append(walkers.independent(rng))
            if local:
                rate = tuning.local_moves(rng, walkers, span)
                rates["local"].append(rate)
                tuning = tuning.with_step_for(rate) if is_trial and self._size else tuning
            if (sweep + 1) % sweeps == 0:
                states.append(walkers.particles)
        return states, tuning
