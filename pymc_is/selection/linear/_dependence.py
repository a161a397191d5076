"""Which columns of a design add to the others, and what a user is told of those that do not."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import linalg

from pymc_is.core._protocols import Array
from pymc_is.core.errors._estimate import warn
from pymc_is.selection._design_matrix import Encoding
from pymc_is.selection.linear._regression_problem import MAX_VIF, RegressionProblem

_MOST_COMPARED = 300  # the columns among which predictors that overlap are sought


def parent_columns(encoding: Encoding, members: Mapping[str, list[int]]) -> dict[str, list[int]]:
    """Return for each predictor the columns of the lower terms that its interactions contain."""
    ends = np.cumsum([0, *(len(encoding.columns(name)) for name in encoding.names)]).tolist()
    columns = {x: range(*pair) for x, pair in zip(encoding.names, pairwise(ends), strict=True)}
    owner = {column: name for name, own in members.items() for column in own}
    found: dict[str, list[int]] = {name: [] for name in members}
    for name, lower in encoding.lower_terms().items():
        for child in {owner[column] for column in columns[name]}:
            found[child] += [x for term in lower for x in columns[term] if owner[x] != child]
    return found


def _independent(gram: Array, base: list[int], columns: Iterable[int]) -> list[int]:
    """Return those of `columns` that add to the span of `base` and of the ones before them."""
    kept: list[int] = []
    for column in columns:
        if not base and not kept:
            kept += [column] if gram[column, column] > 0 else []
        elif largest_vif(gram, [*base, *kept, column]) <= MAX_VIF:
            kept.append(column)
    return kept


def with_units(
    problem: RegressionProblem,
    forced: Sequence[list[int]],
    optional: Sequence[tuple[list[int], list[int]]],
) -> RegressionProblem:
    """Set the columns of each predictor, less those that add nothing to the ones before them.

    An `optional` predictor comes with its parents' columns, and those count as before it.
    """
    independent = partial(_independent, problem.gram)
    always = independent([], (column for columns in forced for column in columns))
    if len(always) >= len(problem.score.by_size):
        raise ValueError(
            f"The predictors that are always in have {len(always)} columns, and the number of rows "
            f"allows {len(problem.score.by_size) - 1}."
        )
    units = [
        independent([*always, *independent(always, parents)], columns)
        for columns, parents in optional
    ]
    return problem._replace(
        always=np.array(always, dtype=np.int64),
        members=np.array([column for unit in units for column in unit], dtype=np.int64),
        starts=np.cumsum([0, *map(len, units)]),
    )


def largest_vif(gram: Array, columns: Sequence[int]) -> float:
    """Return the largest variance inflation factor among some columns."""
    try:
        root = linalg.cholesky(gram[np.ix_(columns, columns)], check_finite=False)
    except linalg.LinAlgError:
        return math.inf
    return float(np.square(linalg.lapack.dtrtri(root)[0]).sum(axis=1).max())


def report_dependence(
    problem: RegressionProblem, names: Sequence[str], optional: Sequence[str]
) -> None:
    """Refuse or warn of dependence, given the `names` of the columns and the predictors."""
    _report_overlap(problem, optional)
    if len(problem.log_scale):
        # A ridge bounds every variance inflation factor, unless it is lost in rounding.
        too_weak = problem.log_scale.max() > math.log(MAX_VIF)
        if too_weak and largest_vif(problem.gram, range(len(names))) > MAX_VIF:
            raise ValueError(
                f"X has dependent columns, and the prior is too wide for the scale of column "
                f"{names[int(problem.log_scale.argmax())]!r} to tell them apart. Standardise the "
                "columns, or lower the prior's variance."
            )
    elif idle := [n for n, ok in zip(optional, np.diff(problem.starts), strict=True) if not ok]:
        warn(
            "These predictors are constant, or repeat their parents or those that are always in, "
            f"so they are never included: {', '.join(map(repr, idle))}."
        )


def _report_overlap(problem: RegressionProblem, optional: Sequence[str]) -> None:
    """Warn of a predictor that repeats others in part, since no subset can then have their span."""
    columns = np.append(problem.always, problem.members).tolist()
    most = min(_MOST_COMPARED, len(problem.score.by_size) - 1)
    if len(columns) > most or np.diff(problem.starts).max(initial=0) < 2:
        return
    if largest_vif(problem.gram, columns) <= MAX_VIF:
        return
    kept = problem.always.tolist()
    for name, (first, stop) in zip(optional, pairwise(problem.starts), strict=True):
        added = _independent(problem.gram, kept, problem.members[first:stop].tolist())
        if 0 < len(added) < stop - first:
            warn(
                f"Some columns of {name!r} repeat predictors that are not its parents, as with "
                "nested factors or empty cells. Subsets that have all of those get probability "
                "zero. Merge rare levels, or make those predictors one of the `groups`."
            )
            return
        kept += added
