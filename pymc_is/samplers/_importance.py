"""Importance sampling."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymc_is._checks import check_count
from pymc_is._compat._arviz import Result
from pymc_is.core._particles import WeightedDraws
from pymc_is.core._protocols import Proposal
from pymc_is.core.auto._goal import Hints
from pymc_is.core.errors._averages import Weighted, mean_weight
from pymc_is.core.errors._estimate import with_problems
from pymc_is.core.estimators._importance import blocks_per_chain, importance_chain
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._remedy import restarts_on_mismatch
from pymc_is.proposals._resolve import is_fitted
from pymc_is.results._evidence import Evidence
from pymc_is.runtime._run import RandomSeed, start_run
from pymc_is.samplers._attempts import marginalized
from pymc_is.samplers._audit import Attempt
from pymc_is.samplers._display import shows_progress
from pymc_is.samplers._job import start_job
from pymc_is.samplers._latent import Latent, latent_names, proposal_on


@shows_progress
@restarts_on_mismatch
def sample_importance(
    draws: int = 4000,
    *,
    proposal: Any = "adaptive",
    quasi_random: bool = True,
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
) -> Result:
    """Draw from a proposal, weight each draw by target over proposal, and keep them all.

    A draw outside the target's support, or at which its density is NaN, has weight zero and stays
    in the denominator. A density of +inf is an error.

    Parameters
    ----------
    draws : int
        The number of draws in each chain.
    proposal : dict, Model, str, result, MixtureProposal or CustomProposal
        - A dict from variable name to a PyMC ``.dist()`` or a frozen SciPy distribution, on the
          variable's own scale. Variables left out are integrated out, or come from their prior.
        - A second model with the same variable names.
        - ``"adaptive"``: a heavy-tailed mixture, fitted on draws that the estimate leaves out.
        - ``"laplace"``: a Student-t at the mode. ``"prior"``: the prior.
        - An earlier result or a ``pm.sample`` trace, to which a mixture is fitted.
    quasi_random : bool
        Whether a fitted proposal draws blocks of scrambled Sobol points, whose spread then gives
        every error. Other proposals always draw independently.
    latent : str or sequence of str, optional
        The free variables to integrate out, so that the proposal need cover only the others. By
        default they are found among those that the proposal leaves out or would be fitted to,
        unless it is just the prior. ``()`` means none.
    prior_potentials, log_likelihood
        As in `sample`.
    chains, cores, random_seed, progressbar, var_names, model, backend, executor
        As in `sample`.

    Returns
    -------
    InferenceData or DataTree
        The weighted draws are in ``particles``, and their unnormalised log weights in
        ``particle_stats``. ``posterior`` holds as many draws, resampled to equal weights.

    Warns
    -----
    ReliabilityWarning
        If the weights are too few or too heavy-tailed, or the proposal misses part of the support.

    References
    ----------
    A. Vehtari, D. Simpson, A. Gelman, Y. Yao and J. Gabry, *Pareto smoothed importance sampling*,
    https://arxiv.org/abs/1507.02646

    Examples
    --------
    >>> with pm.Model() as model:
    ...     density = pm.Potential("density", -pm.HalfFlat("x") ** 2 / 2)
    >>> proposal = {"x": pm.Exponential.dist(1)}
    >>> options = {"model": model, "random_seed": 1, "progressbar": False}
    >>> fit = pmis.sample_importance(proposal=proposal, **options)
    >>> round(pmis.expectation(fit, "x").value, 1)
    0.8
    """
    draws = check_count("draws", draws)
    job = start_job(model, backend, var_names, prior_potentials, log_likelihood)
    names = latent_names(latent, job.compiled)
    with start_run(chains, cores, random_seed, executor) as run:
        shape = (run.chains, draws)
        blocks = blocks_per_chain(run.chains) if quasi_random and is_fitted(proposal) else 0

        def attempt(
            target: CompiledModel, hints: Hints
        ) -> Attempt[tuple[Proposal, WeightedDraws, Weighted]]:
            advice = "Use sample_sir, which streams its pool, or var_names."
            job.check_room(run.chains * draws, advice, target.size)
            source = proposal_on(proposal, target, hints.mode, run)
            task = partial(importance_chain, target, source, draws, blocks)
            runs, block = zip(*run.map(task, "importance sampling"), strict=True)
            drawn = WeightedDraws.joined(runs, slice(None))
            weighted = Weighted(
                drawn.log_weight.reshape(shape), np.stack(block) if blocks else None
            )
            estimate = with_problems(mean_weight(weighted), source.problems)
            if not source.normalized:
                estimate = replace(estimate, se=math.inf)  # it is no estimate of Z
            points, _, log_target = drawn.particles
            found = source, drawn, weighted
            return Attempt(found, target, points, drawn.log_weight, estimate, log_target)

        job, (source, drawn, weighted) = marginalized(job, names, run, attempt, proposal)
        evidence = Evidence(
            "importance",
            mean_weight(weighted),
            weighted.chain_log_z,
            source.problems,
            job.mass(run),
            source.normalized,
            {"nan_share": drawn.nans / weighted.log_weight.size},
        )
        points, _, log_target = drawn.particles
        return job.result(
            run,
            evidence,
            weighted,
            points,
            log_target.reshape(shape),
            outside=drawn.values,
            proposal=source,
        )
