"""Tempered sequential Monte Carlo."""

import itertools
import math
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_is._checks import check_count, check_number
from pymc_is._compat._arviz import Result
from pymc_is.core._events import EventKind
from pymc_is.core._protocols import Chain, Proposal
from pymc_is.core.auto._goal import Hints
from pymc_is.core.errors._averages import Weighted
from pymc_is.core.errors._estimate import with_problems
from pymc_is.core.estimators._missed_mass import missed_mass_problems
from pymc_is.core.mcmc._move_tuning import TemperingSettings
from pymc_is.core.proposals._support import find_support
from pymc_is.core.smc._runs import TemperedRun, is_light, pool_runs, temper
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._remedy import DensityMismatch, restarts_on_mismatch
from pymc_is.proposals._fitted import adaptive_proposal
from pymc_is.proposals._prior import prior_proposal
from pymc_is.results._evidence import Evidence
from pymc_is.runtime._checkpoint import Checkpoint
from pymc_is.runtime._run import RandomSeed, Run, seed_sequence, start_run
from pymc_is.samplers._attempts import marginalized
from pymc_is.samplers._audit import Attempt
from pymc_is.samplers._display import shows_progress
from pymc_is.samplers._job import Job, start_job
from pymc_is.samplers._latent import Latent, latent_names, proposal_on


@shows_progress
@restarts_on_mismatch
def sample_smc(
    draws: int = 2000,
    *,
    proposal: Any = None,
    ess_threshold: float = 0.5,
    max_sweeps: int = 6,
    checkpoint: str | os.PathLike[str] | None = None,
    latent: Latent = None,
    prior_potentials: str | Sequence[str] = (),
    log_likelihood: bool = False,
    chains: int = 4,
    cores: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    var_names: str | Sequence[str] | None = None,
    model: Any = None,
    backend: str | None = None,
    executor: Any = None,
    ess_fraction: float | None = None,
) -> Result:
    """Move particles from the prior, or a proposal, to the target through tempered densities.

    The temperatures, the kind of move and the number of moves all tune themselves. Continuous and
    discrete variables work, with or without a gradient. If a search then finds a mode that
    tempering from the prior has missed, the run is made again from ``proposal="adaptive"``.

    Parameters
    ----------
    draws : int
        The number of particles in each chain.
    proposal : optional
        Where to start: anything that `sample_importance` takes. By default the prior, with a wide
        Student-t as the fallback for any variable that cannot be drawn, such as a ``Flat`` one.
    ess_threshold : float
        The share of the ESS that each step of the temperature keeps. Higher means more stages.
    max_sweeps : int
        The most Hamiltonian sweeps between two particles of a Markov chain. Sweeps that need no
        gradient are cheaper, and ten times as many are allowed.
    checkpoint : path, optional
        A file that is rewritten atomically as the run goes. If it exists the run resumes from it,
        to the result that an unbroken run gives. It is refused if the model, the data, the
        proposal or an option differs. It holds no code, and cannot be combined with `executor`.
    latent : str or sequence of str, optional
        As in `sample_importance`. With a `checkpoint`, they must be normal or discrete.
    prior_potentials, log_likelihood
        As in `sample`.
    chains, cores, random_seed, progressbar, var_names, model, backend, executor
        As in `sample`.
    ess_fraction : float, optional
        An older name of `ess_threshold`.

    Returns
    -------
    InferenceData or DataTree
        ``stages`` holds each stage's temperature, ESS, acceptance rate and running log Z.

    Warns
    -----
    ReliabilityWarning
        If the chains disagree, the moves are stuck, the particles are few, or a mode was missed.

    References
    ----------
    H.-D. Dau and N. Chopin, *Waste-free sequential Monte Carlo*, https://arxiv.org/abs/2011.02328

    Examples
    --------
    >>> with pm.Model():
    ...     y = pm.Normal("y", pm.Normal("x"), 1, observed=1.0)
    ...     fit = pmis.sample_smc(random_seed=1, progressbar=False)
    >>> round(pmis.log_evidence(fit).value, 1)
    -1.5
    """
    draws = check_count("draws", draws)
    ess_threshold = check_number("ess_threshold", ess_threshold, 0, 1)
    if ess_fraction is not None:
        if ess_threshold not in (0.5, ess_fraction):
            raise ValueError("ess_fraction is an older name of ess_threshold. Give only one.")
        ess_threshold = check_number("ess_fraction", ess_fraction, 0, 1)
    max_sweeps = check_count("max_sweeps", max_sweeps)
    job = start_job(model, backend, var_names, prior_potentials, log_likelihood)
    names, saved = latent_names(latent, job.compiled), None
    if checkpoint is not None:
        if executor is not None:
            raise ValueError("checkpoint cannot be combined with executor: chains share one file.")
        discrete = np.flatnonzero(job.compiled.discrete).tolist()
        identity = {
            "choice of latent variables": None if names is None else list(names),
            "model or data": [job.compiled.size, discrete, *(names or ())],
            "number of draws": draws,
            "number of chains": check_count("chains", chains),
            "ess_fraction": ess_threshold,
            "max_sweeps": max_sweeps,
        }
        saved = Checkpoint(checkpoint, identity)
        names = () if saved.is_joint else names
        random_seed = saved.seed(seed_sequence(random_seed), given=random_seed is not None)
    with start_run(chains, cores, random_seed, executor) as run:
        attempts = itertools.count()

        def attempt(target: CompiledModel, hints: Hints) -> Attempt[TemperedChains]:
            advice = "Use sample, whose memory is bounded, or var_names."
            job.check_room(3 * run.chains * draws, advice, target.size)
            prior = prior_proposal(target)
            if proposal is None:
                start = find_support(target, prior, run.rng(), run.cores)
            else:
                start = proposal_on(proposal, target, hints.mode, run)
            kept = saved if saved is not None and saved.serves(next(attempts)) else None
            found = tempered(target, prior, start, kept)
            if found.problems and proposal is None:
                job.history.add(EventKind.TEMPERED_AGAIN)
                found = tempered(target, prior, adaptive_proposal(target, run), None)
            return found.on(target)

        def tempered(
            target: CompiledModel, prior: Proposal, start: Proposal, kept: Checkpoint | None
        ) -> TemperedChains:
            settings = TemperingSettings(ess_threshold, max_sweeps)
            task = partial(temper, target, start, draws, settings=settings)
            if kept is not None:
                kept.recognize(target, start, job.labels.observed, run.cores)
                task = partial(_resumable, task, kept)
            runs = run.map(task, "tempering", is_light(target, draws))
            missed = missed_mass_problems(target, prior, runs, run.rng(), run.cores)
            return TemperedChains(start, runs, missed)

        try:
            spec = "adaptive" if proposal is None else proposal
            job, found = marginalized(job, names, run, attempt, spec, exact=saved is not None)
            return tempered_result(job, run, found, draws)
        except DensityMismatch:
            if saved is not None:
                saved.discard()  # its stages are of the wrong density
            raise


def _resumable(task: partial[TemperedRun], saved: Checkpoint, chain: Chain) -> TemperedRun:
    observe = partial(saved.record, chain.index, chain.rng)
    return task(chain, observe=observe, resume=saved.restore(chain.index, chain.rng))


class TemperedChains(NamedTuple):
    """One tempered run for each chain, all from `start`, and what they are known to have missed."""

    start: Proposal
    runs: Sequence[TemperedRun]
    problems: tuple[str, ...] = ()

    def on(self, target: CompiledModel) -> Attempt["TemperedChains"]:
        """Return these runs as an attempt on `target`."""
        points = np.stack([each.particles.points for each in self.runs])
        log_z = np.array([[each.log_z] for each in self.runs])
        log_target = np.stack([each.particles.log_target for each in self.runs])
        estimate = with_problems(pool_runs(self.runs), self.start.problems + self.problems)
        if not self.start.normalized:
            estimate = replace(estimate, se=math.inf)  # it is no estimate of Z
        log_weight = np.broadcast_to(log_z, log_target.shape)
        return Attempt(self, target, points, log_weight, estimate, log_target)


def tempered_result(
    job: Job, run: Run, found: TemperedChains, draws: int, method: str = "smc"
) -> Result:
    """Build the result of tempering."""
    start, runs, missed = found
    log_z = np.array([each.log_z for each in runs])
    weighted = Weighted(
        np.repeat(log_z[:, None], draws, axis=1),
        np.stack([each.cluster[:draws] for each in runs]),
        interacting=True,
    )
    extra = {
        "nan_share": np.mean([each.tuning.nan_share for each in runs]),
        "evaluations": sum(each.tuning.evaluations for each in runs),
    }
    evidence = Evidence(
        method,
        pool_runs(runs),
        log_z,
        start.problems + missed,
        job.mass(run),
        start.normalized,
        extra,
    )
    return job.result(
        run,
        evidence,
        weighted,
        np.stack([each.particles.points[:draws] for each in runs]),
        np.stack([each.particles.log_target[:draws] for each in runs]),
        stages=[each.stages for each in runs],
        resampled=True,
        proposal=start,
    )
