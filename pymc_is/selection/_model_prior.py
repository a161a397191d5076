"""The prior on subsets: what `select_variables` is given, in the form that the kernels take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pymc_is._checks import check_count
from pymc_is.core._protocols import Array, Rng
from pymc_is.selection._heredity import ancestry, log_allowed_mass
from pymc_is.selection._priors import BetaBinomialPrior, PenalizedRSS
from pymc_is.selection.linear._regression import Regression
from pymc_is.selection.linear._subset_prior import SubsetPrior


class Rate(NamedTuple):
    """A Beta variable that is the indicators' probability: one for all, or one for each."""

    name: str
    alpha: Array
    beta: Array
    transformed: bool

    def draw(self, rng: Rng, indicators: Array) -> tuple[Array, Array, Array]:
        """Draw it given ``(n, units)`` indicators. Also return its log density and log Jacobian."""
        trials, ones = 1, indicators
        if self.alpha.size == 1:
            trials, ones = indicators.shape[1], indicators.sum(axis=1)
        ones = ones.reshape(len(indicators), *self.alpha.shape)
        alpha, beta, limits = self.alpha + ones, self.beta + trials - ones, np.finfo(float)
        rate = np.clip(rng.beta(alpha, beta), limits.tiny, 1 - limits.epsneg)
        log_in, log_out = np.log(rate), np.log1p(-rate)
        log_density = (alpha - 1) * log_in + (beta - 1) * log_out - special.betaln(alpha, beta)
        axes = tuple(range(1, rate.ndim))
        return rate, log_density.sum(axes), self.transformed * (log_in + log_out).sum(axes)


@dataclass(frozen=True)
class Selection:
    """A regression with a prior on its subsets.

    `regression` and `density` are over the indicators in the mask `free`. The others are 1 where
    `chosen`, and else 0. `density` is all of the log density but the fit: the prior with any `rate`
    integrated out, the Potentials, and a penalty. `log_mass` is that of the prior, if it is known,
    and `log_null` what the log likelihood has beside the fit with every free indicator at 0.
    `model_prior` is the prior alone, but for heredity, if it is known apart from the rest.
    """

    name: str
    regression: Regression
    density: SubsetPrior
    free: Array
    chosen: Array
    rate: Rate | None
    log_mass: float | None
    log_null: float
    model_prior: SubsetPrior | None = None


def independent_prior(chance: Array) -> SubsetPrior:
    """Return the prior of independent indicators. Those that are certain get even odds."""
    open_ = (chance > 0) & (chance < 1)
    by_count = np.full(len(chance) + 1, np.log1p(-chance[open_]).sum())
    return SubsetPrior(special.logit(np.where(open_, chance, 0.5)), by_count)


def beta_binomial_prior(alpha: float, beta: float, units: int) -> SubsetPrior:
    """Return the prior of indicators whose common rate is Beta."""
    count = np.arange(units + 1)
    by_count = special.betaln(alpha + count, beta + units - count) - special.betaln(alpha, beta)
    return SubsetPrior(np.zeros(units), by_count)


def selection_of(
    regression: Regression, model_prior: Any, max_size: int | None, heredity: bool
) -> Selection:
    """Give an indicator, in ``included``, to each predictor that is neither sure nor impossible."""
    if not isinstance(heredity, bool | np.bool_):
        raise TypeError(f"heredity must be True or False, not {heredity!r}.")
    chance, rate = np.full(len(regression.optional), 0.5), None
    if not isinstance(model_prior, BetaBinomialPrior):
        chance = _chances(model_prior, regression.optional, regression.predictors)
    needs = _needs(regression) if heredity else {}
    chance = _inherited(regression, chance, needs)
    free = regression.usable & (chance > 0) & (chance < 1)
    regression = regression.given(free, regression.usable & (chance == 1))
    units, place = int(free.sum()), {name: j for j, name in enumerate(regression.optional)}
    pairs = [(place[a], place[b]) for a in place for b in sorted(needs.get(a, ())) if b in place]
    edges = np.array(pairs, np.int64).reshape(-1, 2)
    regression = replace(regression, problem=regression.problem._replace(edges=edges))
    if regression.is_dependent:
        raise ValueError(
            "The predictors that are in with probability 1 are dependent, or too many for the "
            "rows. Name them in `always`, which leaves out redundant columns."
        )

    prior = independent_prior(chance[free])
    if isinstance(model_prior, BetaBinomialPrior):
        alpha, beta = float(model_prior.alpha), float(model_prior.beta)
        prior = beta_binomial_prior(alpha, beta, units)
        rate = Rate("rate", np.array(alpha), np.array(beta), True)
    most = units
    if max_size is not None:
        most = check_count("max_size", max_size, 0) - len(regression.always)
        if most < 0:
            raise ValueError(f"max_size is {max_size}, and {len(regression.always)} are always in.")
    log_mass: float | None = 0.0
    if most < units or len(edges):
        prior = prior.capped(most)
        log_mass = log_allowed_mass(prior, edges)
    log_count: float | None = 0.0
    if isinstance(regression.prior, PenalizedRSS):
        every = SubsetPrior(np.zeros(units), np.zeros(units + 1)).capped(most)
        log_count = log_allowed_mass(every, edges)
    shift = (log_count or 0.0) - (log_mass or 0.0)
    density = SubsetPrior(prior.log_odds, prior.by_count + shift).tilted(regression.prior._penalty)
    return Selection(
        "included",
        regression,
        density.capped(regression.most),
        np.ones(units, bool),
        np.zeros(units, bool),
        rate,
        None if log_mass is None else 0.0,
        log_count or 0.0,
        None if log_mass is None else prior,
    )


def _needs(regression: Regression) -> dict[str, set[str]]:
    encoding, owner = (
        regression.encoding,
        dict(zip(regression.columns, regression.owners, strict=True)),
    )
    terms = [name for name in encoding.names if encoding.columns(name)]
    return ancestry(encoding, {name: owner[encoding.columns(name)[0]] for name in terms})


def _inherited(regression: Regression, chance: Array, needs: Mapping[str, set[str]]) -> Array:
    """Make the parents of a sure predictor sure, and the children of an excluded one excluded."""
    given = dict(zip(regression.optional, chance, strict=True)) | dict.fromkeys(
        regression.always, 1
    )
    found = dict(given)
    for name, parents in needs.items():
        barred = sorted(parent for parent in parents if given[parent] == 0)
        if barred and given[name] == 1:
            raise ValueError(f"{name!r} is always in, and needs {barred[0]!r}, which never is.")
        found |= {name: 0} if barred else dict.fromkeys(parents if given[name] == 1 else (), 1)
    return np.array([found[name] for name in regression.optional], float)


def _chances(given: Any, optional: Sequence[str], predictors: Sequence[str]) -> np.ndarray:
    """Return the prior probability of each optional predictor."""
    if isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex):
        given = given.to_dict()
    if isinstance(given, Mapping):
        given = {str(name): value for name, value in given.items()}
        if unknown := [name for name in given if name not in predictors]:
            raise ValueError(f"model_prior has {unknown[0]!r}, which is not a predictor.")
        if missing := [name for name in optional if name not in given]:
            raise ValueError(f"model_prior lacks the predictor {missing[0]!r}.")
        given = [given[name] for name in optional]
    chance = np.asarray(given)
    if chance.dtype.kind not in "iuf":
        raise TypeError(
            "model_prior must be a probability, one for each predictor, or "
            f"pymc_is.BetaBinomialPrior(), not {given!r}."
        )
    if chance.shape == (len(predictors),):
        chance = chance[pd.Index(predictors).get_indexer(optional)]
    if chance.shape not in ((), (len(optional),)):
        raise ValueError(f"model_prior has shape {chance.shape}, for {len(optional)} predictors.")
    valid = (chance >= 0) & (chance <= 1)
    if not valid.all():
        raise ValueError(f"model_prior must lie between 0 and 1, not {chance[~valid][0]}.")
    return np.broadcast_to(chance.astype(float), len(optional))
