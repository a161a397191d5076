"""The columns that every table of Bayes factors has."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_is.core._protocols import Array
from pymc_is.core.errors._estimate import Estimate, warn_unreliable


def as_papers_report(log_factor: Array, se: Array) -> dict[str, Array]:
    """Return Bayes factors themselves, and their standard errors as a percentage of them."""
    with np.errstate(over="ignore", under="ignore"):
        return {"bayes_factor": np.exp(log_factor), "percent_error": 100 * se}


def factor_columns(factors: Sequence[Estimate]) -> dict[str, Array]:
    """Return the columns for some log Bayes factors."""
    value, se = np.array([(each.value, each.se) for each in factors], float).reshape(-1, 2).T
    return {"log_bayes_factor": value, "log_bayes_factor_se": se, **as_papers_report(value, se)}


def with_verdicts(table: pd.DataFrame, problems: Sequence[tuple[str, ...]]) -> pd.DataFrame:
    """Add the verdict on each row, from its `problems`."""
    table["reliable"] = [not each for each in problems]
    rows = zip(table.index, problems, strict=True)
    table.attrs["problems"] = {label: tuple(dict.fromkeys(each)) for label, each in rows if each}
    return table


def warn_of_rows(*tables: pd.DataFrame) -> None:
    """Give one warning for all the problems of the rows of some tables."""
    problems = (x for table in tables for row in table.attrs["problems"].values() for x in row)
    warn_unreliable(dict.fromkeys(problems))
