"""Variable selection."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pymc_is._checks import check_choice, check_count
from pymc_is._compat._arviz import Result
from pymc_is.model._compiled import compile_model
from pymc_is.model._remedy import restarts_on_mismatch
from pymc_is.model.prior._mass import potential_names
from pymc_is.runtime._run import RandomSeed, start_run
from pymc_is.selection._priors import CoefficientPrior, GPrior

METHODS = ("auto", "enumerate", "smc", "sequential", "sis")


@restarts_on_mismatch
def sample_selection(
    draws: int | None = None,
    *,
    method: str = "auto",
    sweeps: int | None = None,
    indicators: str | Sequence[str] | None = None,
    prior_potentials: str | Sequence[str] = (),
    chains: int = 4,
    cores: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    var_names: str | Sequence[str] | None = None,
    model: Any = None,
    backend: str | None = None,
    executor: Any = None,
) -> Result:
    """Sample which predictors are in a model that has Bernoulli indicators.

    A `SubsetRegression` runs on compiled kernels if the indicators have fixed probabilities or a
    Beta rate, and each Potential is additive in them or a function of their sum. Any other model,
    such as a logistic spike-and-slab, runs through its compiled density with `sample_smc`.

    Parameters
    ----------
    draws : int, optional
        The number of particles, and of posterior draws, in each chain. By default 2,000. On the
        kernels it is 3,000 for ``"smc"`` and 20,000 for ``"sis"`` and ``"sequential"``, and fewer
        with hundreds of predictors.
    method : str
        ``"enumerate"`` sums over all subsets, exactly, and refuses more than 30 indicators (20
        without the kernels). ``"smc"`` tempers from the prior. ``"sis"`` decides one predictor a
        step, and ``"sequential"`` also resamples; both need the kernels, and suit few predictors.
        ``"auto"`` enumerates up to 22 indicators (16 without the kernels), and otherwise tempers.
    sweeps : int, optional
        For ``"smc"``, the number of passes over the indicators between two particles. By default it
        adapts, up to 2. Without the kernels it is the `max_sweeps` of `sample_smc`.
    indicators : str or sequence of str, optional
        The variables or Deterministics that say what is in. By default those that the
        `SubsetRegression` was given, or else every free Bernoulli variable.
    prior_potentials, chains, cores, random_seed, progressbar, var_names, model, backend, executor
        As in `sample`. The kernels have no use for `backend`, nor enumeration for `executor`.

    Returns
    -------
    InferenceData or DataTree
        For `inclusion_probabilities`, `top_models`, `median_model` and `predict_selection`. With a
        `SubsetRegression`, ``posterior`` also has ``beta``, ``intercept`` and ``sigma``.
        ``evidence["log_bayes_factor_null"]`` is against the model with every indicator at 0.

    Warns
    -----
    ReliabilityWarning
        If the chains disagree, the particles are too few, or known subsets outweigh the estimate.
    """
    from pymc_is.samplers._selection_general import sample_general
    from pymc_is.samplers._selection_linear import sample_linear
    from pymc_is.selection._collapsed import find_terms
    from pymc_is.selection._request import Request
    from pymc_is.selection.linear._recognize import recognize

    compiled = compile_model(model, backend)
    request = Request(
        check_choice("method", method, METHODS),
        None if draws is None else check_count("draws", draws),
        None if sweeps is None else check_count("sweeps", sweeps),
        var_names,
        potential_names(compiled, prior_potentials),
    )
    terms = find_terms(compiled.model)
    named = [indicators] if isinstance(indicators, str) else indicators
    linear = recognize(compiled.model, terms[0], request.prior_potentials) if terms else None
    shared: dict[str, Any] = {
        "chains": chains,
        "cores": cores,
        "progressbar": progressbar,
        "executor": executor,
    }
    if linear is None or named not in (None, [linear.name], (linear.name,)):
        return sample_general(compiled, terms, named, request, random_seed, shared)
    with start_run(random_seed=random_seed, **shared) as run:
        return sample_linear(compiled, terms[0].name, linear, request, run)


def select_variables(
    X: Any,
    y: Any,
    *,
    prior: CoefficientPrior = GPrior(),  # noqa: B008
    model_prior: Any = 0.5,
    always: str | int | Iterable[str | int] = (),
    groups: Mapping[str, Sequence[str | int]] | None = None,
    method: str = "auto",
    draws: int | None = None,
    sweeps: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    var_names: str | Sequence[str] | None = None,
    executor: Any = None,
) -> Result:
    """Find which predictors belong in a linear regression, and average over the choice.

    A subset whose columns are linearly dependent, or that leaves no degree of freedom for the
    noise, has likelihood zero, except under `ConjugatePrior`. A constant column is never in.

    Parameters
    ----------
    X : DataFrame, array or list
        The predictors, one to a column; unnamed ones are called ``x0``, ``x1`` and so on. A
        categorical or text column is one predictor, with a dummy for each level but the first.
    y : Series, array or list
        The response.
    prior : GPrior, HyperGPrior, ZellnerSiowPrior, ConjugatePrior, BIC or PenalizedRSS
        The prior on the coefficients. With `PenalizedRSS` the model prior is multiplied by the
        number of subsets, so that by default Z is the plain sum of the scores.
    model_prior : float, sequence, dict or BetaBinomialPrior
        The probability that a predictor is in: one for all, one for each in order, or one for each
        by name.
    always : str or sequence of str
        Predictors that are in every subset, under the same prior as the rest.
    groups : dict, optional
        From a new predictor's name to the columns that enter and leave together.
    method, draws, sweeps, chains, cores, random_seed, progressbar, var_names, executor
        As in `sample_selection`.

    Returns
    -------
    InferenceData or DataTree
        That of `sample_selection`. The indicators are ``included``, and any Beta rate is ``rate``.

    Examples
    --------
    >>> idata = pmis.select_variables(data.drop(columns="y"), data["y"])  # doctest: +SKIP
    >>> pmis.inclusion_probabilities(idata)  # doctest: +SKIP
    """
    from pymc_is.selection.linear._model import regression_model
    from pymc_is.selection.linear._regression import make_regression

    check_choice("method", method, METHODS)
    model = regression_model(make_regression(X, y, prior, always, groups), model_prior)
    return sample_selection(
        draws,
        method=method,
        sweeps=sweeps,
        chains=chains,
        cores=cores,
        random_seed=random_seed,
        progressbar=progressbar,
        var_names=var_names,
        model=model,
        executor=executor,
    )
