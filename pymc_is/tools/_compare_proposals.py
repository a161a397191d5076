"""Proposals side by side."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_is._checks import check_number
from pymc_is._compat._arviz import Result
from pymc_is._compat._state import silenced
from pymc_is._progress import current_progress
from pymc_is.core.errors._codes import Problem
from pymc_is.core.errors._estimate import Estimate, ReliabilityWarning, warn
from pymc_is.core.weights._log_weights import ZeroWeightsError
from pymc_is.results._constants import log_normalizer_ratio
from pymc_is.results._evidence import read_evidence
from pymc_is.results._expectation import expectation
from pymc_is.results._particles import Quantity, check_scalar
from pymc_is.runtime._run import RandomSeed, seed_sequence
from pymc_is.samplers._display import shows_progress
from pymc_is.samplers._importance import sample_importance


@shows_progress
def compare_proposals(
    proposals: Mapping[str, Any],
    what: Quantity | None = None,
    *,
    self_normalized: bool = True,
    draws: int = 4000,
    prob: float = 0.95,
    chains: int = 4,
    cores: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    var_names: str | Sequence[str] | None = None,
    model: Any = None,
    backend: str | None = None,
    executor: Any = None,
) -> pd.DataFrame:
    """Run `sample_importance` with each proposal, and tabulate what each gives.

    Parameters
    ----------
    proposals : dict
        From a name to any proposal. The runs are independent of each other.
    what : str or callable, optional
        A scalar quantity, as in `expectation`. By default the estimate is log Z.
    self_normalized : bool
        Which estimator of the quantity's mean to use, as in `expectation`.
    draws : int
        The number of draws in each chain of each run.
    prob : float
        The probability of the interval.
    chains, cores, random_seed, progressbar, var_names, model, backend, executor
        As in `sample`.

    Returns
    -------
    DataFrame
        A row for each proposal, in order. It has the ``estimate``, its ``se`` and the ``lower`` and
        ``upper`` ends of its interval; the ``ess``, ``cv`` and ``pareto_k`` of the weights; with a
        quantity, ``terms_k``, the Pareto k of the terms that the estimate averages; and the
        verdict on the estimate, ``reliable`` and ``problems``. What a proposal cannot give is NaN.
        The last columns, ``low`` and ``high``, are older names of the interval's ends.

    Warns
    -----
    ReliabilityWarning
        Once, naming the proposals whose estimates are not reliable.

    References
    ----------
    A. Vehtari, D. Simpson, A. Gelman, Y. Yao and J. Gabry, *Pareto smoothed importance sampling*,
    https://arxiv.org/abs/1507.02646

    Examples
    --------
    >>> with pm.Model() as model:
    ...     density = pm.Potential("density", -pm.HalfFlat("x") ** 2 / 2)
    >>> options = {"model": model, "random_seed": 1, "progressbar": False}
    >>> proposals = {rate: {"x": pm.Exponential.dist(rate)} for rate in (0.2, 1)}
    >>> print(pmis.compare_proposals(proposals, **options)["ess"].idxmax())
    1.0
    """
    if not isinstance(proposals, Mapping):
        kind = type(proposals).__name__
        raise TypeError(f"proposals must be a dict from a name to a proposal, not a {kind}.")
    if not proposals:
        raise ValueError("proposals is empty: give at least one.")
    prob, rows = check_number("prob", prob, 0, 1), []
    seeds = seed_sequence(random_seed).spawn(len(proposals))
    for (name, proposal), seed in zip(proposals.items(), seeds, strict=True):
        try:
            with silenced(ReliabilityWarning), current_progress().aside(str(name)):
                idata = sample_importance(
                    draws,
                    proposal=proposal,
                    latent=(),
                    chains=chains,
                    cores=cores,
                    random_seed=np.random.default_rng(seed),
                    var_names=var_names,
                    model=model,
                    backend=backend,
                    executor=executor,
                )
            weights, found = log_normalizer_ratio(idata), _estimate(idata, what, self_normalized)
        except ZeroWeightsError as error:
            weights = found = Estimate(math.nan, math.nan, 0.0, (str(error),))
        except (TypeError, ValueError) as error:
            error.add_note(f"This was in the run of the proposal {name!r}.")
            raise
        lower, upper = found.interval(prob)
        row = {"estimate": found.value, "se": found.se, "lower": lower, "upper": upper}
        cv = weights.details.get("weight_cv", math.nan)
        row |= {"ess": weights.ess, "cv": cv, "pareto_k": weights.pareto_k}
        row |= {} if what is None else {"terms_k": found.pareto_k}
        rows.append(row | {"reliable": found.reliable, "problems": " ".join(found.problems)})
    table = pd.DataFrame(rows, index=pd.Index(proposals, name="proposal", tupleize_cols=False))
    table[["low", "high"]] = table[["lower", "upper"]]
    if names := ", ".join(map(repr, table.index[~table["reliable"]].tolist())):
        message = f"The estimates from {names} are not reliable: see the column 'problems'."
        warn(message, ReliabilityWarning)
    return table


def _estimate(idata: Result, what: Quantity | None, self_normalized: bool) -> Estimate:
    if not read_evidence(idata).normalized and (what is None or not self_normalized):
        problem = Problem(
            "unnormalized_proposal",
            "The proposal is not normalised, so it gives only self-normalised expectations.",
        )
        return Estimate(math.nan, math.nan, problems=(problem,))
    if what is None:
        return log_normalizer_ratio(idata)
    found = expectation(idata, what, self_normalized)
    check_scalar(np.shape(found.value))
    return found
