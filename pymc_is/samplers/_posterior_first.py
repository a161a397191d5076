"""Give a run that ends on its budget the draws of gradient chains, if its own are too few."""

import math
from dataclasses import replace

import numpy as np

from pymc_is._budget import current_budget
from pymc_is.core._events import EventKind
from pymc_is.core._particles import Particles
from pymc_is.core._protocols import Array
from pymc_is.core.auto._best_so_far import Candidate
from pymc_is.core.errors._autocorrelation import mixing
from pymc_is.core.errors._codes import Problem
from pymc_is.core.errors._estimate import Estimate
from pymc_is.core.mcmc._last_resort import posterior_chains
from pymc_is.core.mcmc._warm_up import WarmUp
from pymc_is.core.weights._reservoir import Reservoir
from pymc_is.latent._dynamics import dynamics_of
from pymc_is.model._compiled import CompiledModel
from pymc_is.runtime._run import Run
from pymc_is.samplers._job import Job

#: The seconds that the chains get even if compiling has left none.
_LEAST_SECONDS = 0.5


def may_need_chains(model: CompiledModel) -> bool:
    """Say whether gradient chains may suit a model, without compiling its gradient."""
    return model.size > 0 and not model.discrete.any() and not model.looped


def with_chain_draws(job: Job, found: Candidate, run: Run) -> tuple[Job, Candidate]:
    """Return the answer with the draws of chains on the whole model, if those are worth more."""
    states = found.chains or _new_chains(job, found, run)
    if states is None:
        return job, found
    r_hat, ess = mixing(states.points)
    if ess.min() <= found.estimate.ess:
        return job, found
    figures = {"chains": len(states.points), "r_hat": r_hat.max(), "ess": ess.min()}
    event = job.history.add(EventKind.CHAINS_ONLY, **figures)
    advice = "They may lack other modes. Raise `max_evaluations` or `max_seconds`."
    value = found.estimate.value
    problems = (Problem("budget", f"{event} {advice}"),)
    estimate = Estimate(value, math.inf, float(ess.min()), problems, draws=found.estimate.draws)
    return replace(job, marginal=None), found._replace(
        estimate=estimate,
        target=job.compiled,
        chain_log_z=np.full(run.chains, value),
        reservoirs=_reservoirs(states, found.reservoirs[0].size, run),
        kept=(),
        is_plain=False,
    )


def _new_chains(job: Job, found: Candidate, run: Run) -> Particles | None:
    model, budget, rng = job.compiled, current_budget(), run.rng()
    run.progress.phase("gradient chains, for the posterior alone")
    with budget.within(math.inf, math.inf):
        dynamics = dynamics_of(model)
        if dynamics is None:
            return None
        start = _start(job, found)
        WarmUp(dynamics, start[None], rng, run.cores)  # which compiles them
    with budget.within(budget.left, max(budget.seconds_left, _LEAST_SECONDS), grace=False):
        draws = run.chains * found.reservoirs[0].size
        return posterior_chains(dynamics, start, draws, rng, run.cores)


def _start(job: Job, found: Candidate) -> Array:
    """Return PyMC's initial point, or if that has no density the best draw so far."""
    initial = job.compiled.initial_point()
    if np.isfinite(job.compiled.terms(initial[None])).all():
        return initial
    draws = found.reservoirs[0].ordered()[0]
    best = draws.points[[draws.log_target.argmax()]]
    if job.marginal:
        best = job.marginal.complete(best, np.full(1, 0.5))[0]
    return best[0]


def _reservoirs(states: Particles, size: int, run: Run) -> list[Reservoir]:
    """Share the Markov chains among the chains of the result."""
    count, rng = len(states.points), run.rng()
    shares = (np.arange(index % count, count, run.chains) for index in range(run.chains))
    return [Reservoir.of_chains(rng, states, rows, size) for rows in shares]
