"""Rejection sampling."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymc_is._checks import check_count, check_number
from pymc_is._compat._arviz import Result
from pymc_is.core._particles import Particles
from pymc_is.core._protocols import Array
from pymc_is.core.errors._averages import Weighted
from pymc_is.core.estimators._rejection import acceptance, reject
from pymc_is.core.estimators._rejection_bound import tightest
from pymc_is.core.mixtures._defensive import DefensiveMixture
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._remedy import restarts_on_mismatch
from pymc_is.proposals._prior import prior_proposal
from pymc_is.proposals._resolve import resolve_proposal
from pymc_is.results._evidence import Evidence
from pymc_is.runtime._run import RandomSeed, start_run
from pymc_is.samplers._display import shows_progress
from pymc_is.samplers._job import start_job
from pymc_is.samplers._pool import with_pool

# Below PyMC's logger, so that the notice shows, and is silenced, as those of pm.sample are.
_log = logging.getLogger("pymc.pymc_is")


@shows_progress
@restarts_on_mismatch
def sample_rejection(
    draws: int = 1000,
    *,
    proposal: Any = "adaptive",
    log_bound: float | None = None,
    max_proposals: int | None = None,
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
) -> Result:
    """Make exact, independent draws from a continuous or discrete target, by rejection.

    Z is the bound times the acceptance rate, and is unbiased. At least 200 draws are accepted for
    it, however few are kept.

    Parameters
    ----------
    draws : int
        The number of accepted draws in each chain.
    proposal : dict, Model, str, result, MixtureProposal or CustomProposal
        As in `sample_importance`. Its tails must be at least as heavy as the target's.
        ``"adaptive"`` is mixed evenly with the prior if that lowers a searched bound.
    log_bound : float, optional
        An upper bound on ``logp - logq``, with both densities on the variables' own scale. If it
        is left out one is searched for, and a notice is logged. Should a draw then pass it, it is
        raised and the whole run is done again.
    max_proposals : int, optional
        The most proposals over all chains: by default 10**8, or 100 for each draw if that is more.
        A run stops as soon as its acceptance rate shows that they will not be enough.
    prior_potentials, log_likelihood
        As in `sample`.
    chains, cores, random_seed, progressbar, var_names, model, backend, executor
        As in `sample`.

    Returns
    -------
    InferenceData or DataTree
        ``evidence`` also has ``acceptance_rate`` and ``acceptance_rate_se``, ``log_bound``,
        ``bound_searched`` and ``bound_raises``. Its ``draws`` is the number of proposals. ``pool``
        and ``pool_stats`` keep the first few proposals, for the plots.

    Raises
    ------
    ValueError
        If a draw or the search finds a point above `log_bound`, if the ratio is unbounded, or if
        the acceptance rate is hopeless. The message gives the point and the ratio there.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     density = pm.Potential("density", -pm.HalfFlat("x") ** 2 / 2)
    >>> proposal = {"x": pm.Exponential.dist(1)}
    >>> options = {"model": model, "random_seed": 1, "progressbar": False}
    >>> fit = pmis.sample_rejection(proposal=proposal, log_bound=0.5, **options)
    >>> round(pmis.log_normalizer(fit).value, 1)
    0.2
    """
    draws = check_count("draws", draws)
    log_bound = None if log_bound is None else check_number("log_bound", log_bound)
    job = start_job(model, backend, var_names, prior_potentials, log_likelihood)
    with start_run(chains, cores, random_seed, executor) as run:
        shape, compiled = (run.chains, draws), job.compiled
        if max_proposals is None:
            max_proposals = max(10**8, 100 * run.chains * draws)
        budget = check_count("max_proposals", max_proposals, run.chains * draws)
        job.check_room(run.chains * draws, "Use fewer draws, or var_names.")
        source = resolve_proposal(proposal, compiled, run)
        if isinstance(proposal, str) and proposal == "adaptive" and log_bound is None:
            # It was fitted to the bulk. The bound is set in the tails, where the prior may help.
            defended = DefensiveMixture([source, prior_proposal(compiled)], [1, 1])
            source = tightest(compiled, [source, defended], run.rng(), run.cores)
        describe = partial(_describe, compiled)
        runs, bound, raises = reject(compiled, source, run, draws, log_bound, budget, describe)
        log_rate = acceptance(runs)
        rate, log_z = math.exp(log_rate.value), bound + log_rate.value
        if log_bound is None:
            redone = f" It was raised, and the run redone, {raises} time(s)." if raises else ""
            _log.info("Searched for a bound, and used log_bound=%.7g.%s", bound, redone)
        evidence = Evidence(
            "rejection",
            replace(log_rate, value=log_z),
            bound + np.array([acceptance([each]).value for each in runs]),
            source.problems,
            job.mass(run),
            source.normalized,
            {
                "acceptance_rate": rate,
                "acceptance_rate_se": rate * log_rate.se,
                "log_bound": bound,
                "bound_searched": log_bound is None,
                "bound_raises": raises,
                "nan_share": sum(each.nans for each in runs) / log_rate.draws,
            },
        )
        particles = Particles.joined([each.particles.take(slice(draws)) for each in runs])
        result = job.result(
            run,
            evidence,
            Weighted(np.full(shape, log_z)),
            particles.points,
            particles.log_target.reshape(shape),
            resampled=True,
            proposal=source,
        )
        return with_pool(result, job, run, [each.pool_sample for each in runs])


def _describe(compiled: CompiledModel, point: Array) -> str:
    """Name the first few variables at a point, on their own scale."""
    names = [variable.name for variable in compiled.variables]
    values = compiled.constrain(point[None], names[:4], double=True)
    style: Any = {"float": "{:.6g}".format}
    shown = [
        f"{name} = {np.array2string(np.asarray(value[0]), 200, threshold=6, formatter=style)}"
        for name, value in values.items()
    ]
    return ", ".join(shown + ["..."] * (len(names) > 4)) or "the model's only point"
