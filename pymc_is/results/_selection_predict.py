"""Model-averaged predictions from the result of a selection."""

import json
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_is._checks import check_number
from pymc_is._compat._alignment import as_drawn, lined_up
from pymc_is._compat._arviz import Result, to_groups
from pymc_is.results._evidence import read_evidence
from pymc_is.selection._design_matrix import Encoding, new_rows

_BLOCK = 2_000_000  # predictions times draws at a time
_FEWEST_DRAWS = 32_000  # of the noise; posterior draws are reused to reach it


def predict_selection(idata: Result, X: Any, *, prob: float = 0.95) -> pd.DataFrame:
    """Predict the response at new rows, averaging over subsets and their coefficients.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `select_variables`, or of `sample_selection` on a model with one
        `SubsetRegression`, fresh or loaded.
    X : DataFrame, array or list
        The new rows, as for the fit. A DataFrame's columns go by name, and extra ones are ignored.
    prob : float
        The probability of the central intervals.

    Returns
    -------
    DataFrame
        With the index of `X`. ``mean``, ``sd``, ``lower`` and ``upper`` describe a new observation,
        noise included. ``mean_lower`` and ``mean_upper`` bound its expected value. ``reliable`` is
        the verdict on the run. The same result and row always give the same numbers.
    """
    prob, reliable = check_number("prob", prob, 0, 1), not read_evidence(idata).all_problems
    groups = to_groups(idata)
    attrs = groups["inclusion"].attrs if "inclusion" in groups else {}
    if "encoding" not in attrs:
        raise ValueError(
            "Predictions need the result of select_variables, or of sample_selection on a model "
            "with one SubsetRegression. For other models use pm.sample_posterior_predictive."
        )
    names, encoding = json.loads(attrs["coefficients"]), Encoding.from_json(attrs["encoding"])
    if lacking := [name for name in names.values() if name not in groups["posterior"]]:
        raise ValueError(
            f"Predictions need {lacking[0]!r}, which var_names left out of the result."
        )
    beta, leading = names["beta"], ("chain", "draw")
    posterior = as_drawn(groups["posterior"][list(names.values())], leading)
    columns = [column for name in encoding.names for column in encoding.columns(name)]
    posterior = lined_up(
        posterior, {beta: ["column"]}, {"column": columns}, leading, required=[beta], what="idata"
    )
    draws = {role: np.concatenate(posterior[name].values) for role, name in names.items()}
    design, index = new_rows(X, encoding)

    sigma, ends = draws["sigma"], [(1 - prob) / 2, (1 + prob) / 2]
    n = -(-_FEWEST_DRAWS // len(sigma)) * len(sigma)
    normal = np.random.default_rng(0).permutation(special.ndtri((np.arange(n) + 0.5) / n))
    noise = normal.reshape(-1, len(sigma)) * sigma
    table, step = np.empty((len(design), 6)), max(1, _BLOCK // n)
    for first in range(0, len(design), step):
        fit = design[first : first + step] @ draws["beta"].T + draws.get("intercept", 0.0)
        new = (fit[:, None] + noise).reshape(len(fit), n)
        sd = np.sqrt(fit.var(axis=1) + np.mean(sigma**2))
        bounds = (*np.quantile(new, ends, axis=1), *np.quantile(fit, ends, axis=1))
        table[first : first + step] = np.column_stack([fit.mean(axis=1), sd, *bounds])
    columns = ["mean", "sd", "lower", "upper", "mean_lower", "mean_upper"]
    return pd.DataFrame(table, index=index, columns=columns).assign(reliable=reliable)
