"""A linear regression reduced to its Gram matrix, and draws of its coefficients given a subset."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_is.core._protocols import Array, Rng
from pymc_is.selection._design_matrix import Encoding
from pymc_is.selection._observations import Observations
from pymc_is.selection._priors import CoefficientPrior, Totals
from pymc_is.selection.linear._dependence import parent_columns, report_dependence, with_units
from pymc_is.selection.linear._factor import fit_subsets
from pymc_is.selection.linear._regression_problem import RegressionProblem, padded

Names = str | int | Iterable[str | int]

_BLOCK = 1_000_000  # coefficients drawn at a time


class Appraisal(NamedTuple):
    """For each subset: its log score, its error, the share that it explains, and coefficients.

    Those are the posterior mean, or for counts the mode.
    """

    log_score: Array
    se: Array
    r_squared: Array
    beta: Array


@dataclass(frozen=True, eq=False)
class Regression:
    """The data and the prior on the coefficients.

    A *predictor* is a column of the user's table, or a group of them. `optional` names those that
    have an indicator, in order. The others are `always` in, or else never.
    """

    problem: RegressionProblem
    prior: CoefficientPrior
    totals: Totals
    encoding: Encoding
    predictors: tuple[str, ...]
    optional: tuple[str, ...]
    always: tuple[str, ...]
    y: Array
    #: The means and the lengths of the columns and, last, of the response.
    mean: Array
    norm: Array
    #: The predictor that each column belongs to, and its weighted standard deviation.
    owners: tuple[str, ...] = ()
    spreads: tuple[float, ...] = ()

    @property
    def roles(self) -> list[str]:
        """What `draw` gives."""
        return ["beta", *["intercept"] * bool(self.prior._intercept_variance), "sigma"]

    @property
    def columns(self) -> list[str]:
        """The names of the columns of the design."""
        return self.encoding.all_columns

    @property
    def usable(self) -> Array:
        """A mask of the optional predictors that can enter at all."""
        return np.diff(self.problem.starts) > 0

    @property
    def most(self) -> int:
        """The most optional predictors that a subset has room for."""
        room = len(self.problem.score.by_size) - 1 - len(self.problem.always)
        return int((np.sort(np.diff(self.problem.starts)).cumsum() <= room).sum())

    @property
    def is_dependent(self) -> bool:
        """Whether even the predictors that are always in have likelihood zero."""
        return fit_subsets(self.problem, np.zeros((1, self.problem.units)))[0, 0] == -np.inf

    def given(self, free: Array, chosen: Array) -> "Regression":
        """Keep the indicators of the mask `free`. Those `chosen` are always in, the rest never."""
        problem, width = self.problem, np.diff(self.problem.starts)
        problem = problem._replace(
            always=np.append(problem.always, problem.members[np.repeat(chosen, width)]),
            members=problem.members[np.repeat(free, width)],
            starts=np.append(0, width[free].cumsum()),
            edges=(free.cumsum() - 1)[problem.edges[free[problem.edges].all(axis=1)]],
        )
        names = np.array(self.optional, dtype=object)
        always = (*self.always, *names[chosen])
        return replace(self, problem=problem, optional=tuple(names[free]), always=always)

    def log_score(self, subsets: Array) -> Array:
        """Return the ``(n,)`` log marginal likelihood of ``(n, units)`` subsets."""
        penalty = self.prior._penalty * subsets.sum(axis=1, dtype=np.intp)
        return fit_subsets(self.problem, subsets)[0] - penalty

    def appraise(self, rng: Rng, subsets: Array, probability: Array) -> Appraisal:
        """Score subsets, each the more precisely the higher its `probability`, if not exactly."""
        parts = np.zeros((len(subsets), 2, self.totals.columns))
        log_score, size, rss = fit_subsets(self.problem, subsets, parts)
        log_score = log_score - self.prior._penalty * subsets.sum(axis=1, dtype=np.intp)
        shrinkage = np.mean([self.prior._draw(rng, self.totals, size, rss)[0] for _ in range(4)], 0)
        beta = np.reshape(shrinkage, (-1, 1)) * parts[:, 0] * self.norm[-1] / self.norm[:-1]
        return Appraisal(log_score, np.zeros(len(subsets)), 1 - rss, beta)

    def distances(self, beta: Array, other: Array) -> Array:
        """Return the weighted sum of squares between each row's fitted values and the `other`'s."""
        columns, log_scale = self.totals.columns, self.problem.log_scale
        scaled = (beta - other) * self.norm[:-1]
        ridge = np.square(scaled) @ np.exp(-log_scale) if len(log_scale) else 0.0
        return np.sum(scaled @ self.problem.gram[:columns, :columns] * scaled, axis=1) - ridge

    def draw_given(self, rng: Rng, subset: Array, n: int) -> dict[str, Array] | None:
        """Make `n` draws given one subset, unless it has likelihood zero."""
        is_possible = self.log_score(subset[None])[0] > -np.inf
        return self.draw(rng, np.tile(subset, (n, 1))) if is_possible else None

    def draw(self, rng: Rng, subsets: Array, keys: Array | None = None) -> dict[str, Array]:
        """Draw the `roles` given each of ``(n, units)`` subsets, and the `keys` of noisy scores."""
        n, columns = len(subsets), self.totals.columns
        beta, sigma = np.empty((n, columns)), np.empty(n)
        step = max(1, _BLOCK // columns)
        for first in range(0, n, step):
            rows = slice(first, first + step)
            parts = np.empty((len(subsets[rows]), 2, columns))
            parts[:, 1] = rng.standard_normal((len(parts), columns))
            _, size, rss = fit_subsets(self.problem, subsets[rows], parts)
            shrinkage, sigma[rows] = self.prior._draw(rng, self.totals, size, rss)
            factor = np.reshape(shrinkage, (-1, 1))
            noise = np.sqrt(factor) * sigma[rows, None] * parts[:, 1]
            beta[rows] = (factor * self.norm[-1] * parts[:, 0] + noise) / self.norm[:-1]
        variance = self.prior._intercept_variance
        if not variance:
            return {"beta": beta, "sigma": sigma}
        noise, precision = sigma * rng.standard_normal(n), self.totals.weight + 1 / variance
        centre = (self.mean[-1] - beta @ self.mean[:-1]) * (self.totals.weight / precision)
        return {"beta": beta, "intercept": centre + noise / math.sqrt(precision), "sigma": sigma}


def make_regression(
    data: Observations, prior: Any, always: Names, groups: Mapping[str, Names] | None
) -> Regression:
    """Check the request, and reduce the data to what selection needs."""
    check_prior(prior)
    encoding, rows, fewest = data.encoding, len(data.y), 3 if prior._improper else 1
    if rows < fewest or not encoding.names:
        shape = rows, len(encoding.names)
        raise ValueError(f"X needs at least {fewest} row(s) and 1 column, not {shape}.")
    members = _predictors(encoding, groups or {})
    forced = _named(always, encoding, members, "always")
    owners = {column: name for name, own in members.items() for column in own}
    if not owners:
        raise ValueError(
            "Every column of X is a factor with one level: there is nothing to select."
        )
    gram, mean, norm, log_scale, spread = _gram(
        data.design(), data.y - data.offset, data.weights, prior
    )
    totals = Totals(rows, len(owners), float(norm[-1]), float(data.weights.mean()))
    none, score = np.empty(0, np.int64), prior._score(totals)
    if not score.slope:  # the weights divide the variance, which is part of the density
        score = score._replace(by_size=score.by_size + np.log(data.weights).sum() / 2)
    problem = RegressionProblem(gram, log_scale, none, none, np.zeros(1, np.int64), score)
    optional = [name for name in members if name not in forced]
    parents = parent_columns(encoding, members)
    units = [(members[name], parents[name]) for name in optional]
    problem = with_units(problem, [members[name] for name in forced], units)
    regression = Regression(
        problem,
        prior,
        totals,
        encoding,
        tuple(members),
        tuple(optional),
        forced,
        data.y,
        mean,
        norm,
        tuple(owners[column] for column in range(len(owners))),
        tuple(spread.tolist()),
    )
    report_dependence(problem, encoding.all_columns, optional)
    return regression


def check_prior(prior: Any) -> None:
    """Refuse what is not a prior on the coefficients."""
    if not isinstance(prior, CoefficientPrior):
        hint = f"{prior.__name__}()" if isinstance(prior, type) else "GPrior()"
        raise TypeError(
            f"prior must be a prior on the coefficients, such as pymc_is.{hint}, not {prior!r}."
        )


def _predictors(encoding: Encoding, groups: Mapping[str, Names]) -> dict[str, list[int]]:
    """Return the columns of the design behind each predictor, in the order of the table."""
    if not isinstance(groups, Mapping):
        raise TypeError("groups must be a dict from each group's name to the names of its columns.")
    owner: dict[str, str] = {}
    for group, names in groups.items():
        columns = _named(names, encoding, encoding.names, f"The group {group!r}")
        if not columns:
            raise ValueError(f"The group {group!r} has no columns.")
        for name in columns:
            if owner.setdefault(name, str(group)) != str(group):
                raise ValueError(
                    f"Column {name!r} is in two groups: {owner[name]!r} and {group!r}."
                )
    members: dict[str, list[int]] = {}
    seen: dict[str, int] = {}
    group_names = set(owner.values())
    for name in encoding.names:
        if name in group_names and name not in owner:
            raise ValueError(f"{name!r} names both a group and a column outside any group.")
        columns_of = members.setdefault(owner.get(name, name), [])
        for column in encoding.columns(name):
            if column in seen:
                raise ValueError(f"{column!r} names both a column of X and a factor's dummy.")
            columns_of.append(seen.setdefault(column, len(seen)))
    return members


def _named(names: Names, encoding: Encoding, known: Iterable[str], what: str) -> tuple[str, ...]:
    """Return `names` as known names. An integer that is not a name is a position in the table."""
    found, known = [], set(known)
    for name in [names] if isinstance(names, str) or not isinstance(names, Iterable) else names:
        is_position = isinstance(name, int | np.integer) and not isinstance(name, bool)
        if is_position and str(name) not in known and 0 <= int(name) < len(encoding.names):
            name = encoding.names[int(name)]
        if str(name) not in known:
            reason = "part of a group" if str(name) in encoding.names else "not a column of X"
            raise ValueError(f"{what} has {name!r}, which is {reason}.")
        found.append(str(name))
    return tuple(dict.fromkeys(found))


def _standardise(data: Array, weights: Array, centred: bool) -> tuple[Array, Array]:
    """Divide columns by their largest values, centre and weight them. Return units and means."""
    high, low = data.max(axis=0), data.min(axis=0)
    unit = np.exp2(np.frexp(np.maximum(high, -low))[1] - 1.0)  # a power of two adds no rounding
    data /= unit
    mean, shares = np.zeros(len(unit)), weights / weights.sum()
    if centred:
        mean = shares @ data
        data -= mean
        data -= shares @ data
        data[:, high / unit - low / unit <= 8 * np.finfo(float).eps] = 0
    data *= np.sqrt(weights)[:, None]
    return unit, mean


def _gram(
    design: Array, y: Array, weights: Array, prior: CoefficientPrior
) -> tuple[Array, Array, Array, Array, Array]:
    """Integrate out the intercept, add any ridge, and scale to a unit diagonal."""
    total, columns = weights.sum(), design.shape[1]
    response, centred = y[:, None].copy(), prior._intercept_variance > 0
    parts = zip(*(_standardise(x, weights, centred) for x in (design, response)), strict=True)
    unit, mean = (np.concatenate(part) for part in parts)
    full = np.zeros((columns + 1, padded(columns + 1)))
    gram = full[:, : columns + 1]
    gram[:-1, :-1] = design.T @ design
    gram[-1, :-1] = gram[:-1, -1] = response[:, 0] @ design
    gram[-1, -1] = response[:, 0] @ response[:, 0]
    spread = (unit * np.sqrt(gram.diagonal() / total))[:-1]
    if 0 < prior._intercept_variance < math.inf:
        gram += np.outer(mean, mean * total / (1 + total * prior._intercept_variance))
    if prior._variance < math.inf:
        gram[np.diag_indices(columns)] += 1 / (prior._variance * unit[:-1] ** 2)
    if not gram[-1, -1] > 0:
        raise ValueError(f"y is constant, at {y[0]:g}: there is nothing to explain.")
    length = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    gram /= length
    gram /= length[:, None]
    norm, log_scale = length * unit, np.empty(0)
    if prior._variance < math.inf:
        log_scale = 2 * np.log(norm[:-1]) + math.log(prior._variance)
    return full, mean * unit, norm, log_scale, spread
