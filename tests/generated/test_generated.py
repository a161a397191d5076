"""The first generated models, and checks of the references, the judge and the runner."""

import itertools
import os
import time
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from tests.generated import FAMILIES, calibration, case, processes, report, trial, trials
from tests.generated import priors as p
from tests.generated.cases import exact_value, model_of, problem_of
from tests.generated.families.regimes import forward
from tests.generated.likelihoods import OUTCOMES, Likelihood
from tests.generated.marginals import (
    effect_masses,
    grid_filter,
    kalman_filter,
    log_mean,
    normal_marginal,
    stretched_grid,
)
from tests.generated.quadrature import GridError, converged, integrate

# One family for each kind of latent structure. The others are variations on these.
CORE = ("groups", "crossed", "walks", "mixtures", "regimes", "censoring", "regressions")
FIRST = range(len(FAMILIES))
LATER = range(len(FAMILIES), 3 * len(FAMILIES))


def slow(values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def estimate(value, se=0.01, reliable=True):
    return SimpleNamespace(value=value, se=se, reliable=reliable)


def assert_right_or_flagged(number, seconds):
    result = trial(number, seconds, cores=1)
    assert not result.failed, report.reproduction(result, seconds, cores=1)


@pytest.mark.parametrize("family", [*CORE, *slow(name for name in FAMILIES if name not in CORE)])
def test_first_model_that_has_a_reference(family):
    numbers = itertools.count(list(FAMILIES).index(family), len(FAMILIES))
    assert_right_or_flagged(next(n for n in numbers if problem_of(n).reference), seconds=3)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(2 * len(FAMILIES)))
def test_first_models_with_a_full_budget(number):
    assert_right_or_flagged(number, seconds=15)


def test_a_number_always_gives_the_same_case():
    first, second = case(0), case(0)
    assert first.description == second.description
    assert first.exact == second.exact


@pytest.mark.parametrize("number", [*FIRST, *slow(LATER)])
def test_every_spelling_builds(number):
    problem = problem_of(number)
    for spelling in problem.spellings:
        assert model_of(problem, spelling).free_RVs


@pytest.mark.parametrize("number", [*FIRST, *slow(LATER)])
def test_reference_agrees_with_a_finer_and_wider_grid(number):
    problem = problem_of(number)
    exact = exact_value(problem)
    assert exact is None or exact == pytest.approx(problem.reference(2.5), abs=0.003)


@pytest.mark.slow
def test_most_models_have_an_exact_answer():
    assert sum(exact_value(problem_of(number)) is not None for number in range(150)) > 0.7 * 150


@pytest.mark.parametrize("name", OUTCOMES)
def test_outcome_has_the_density_of_its_pymc_variable(name):
    outcome = OUTCOMES[name]
    eta = np.linspace(-2, 2, 7)
    y = outcome.draw(np.random.default_rng(0), eta, 0.7)
    with pm.Model():
        expected = pm.logp(outcome.declare(eta, 0.7, y), y).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(outcome.log_density(y, eta, 0.7), expected, atol=1e-5)


@pytest.mark.parametrize("name", p.EFFECTS)
def test_effect_is_drawn_from_its_density(name):
    effect = p.EFFECTS[name]
    nodes, weights = stretched_grid(3, 0.02, fineness=4)
    masses = np.exp(effect.log_density(nodes)) * weights
    assert masses.sum() == pytest.approx(1, abs=1e-6)
    draws = effect.draw(np.random.default_rng(0), 5000)
    uniforms = np.interp(draws, nodes, masses.cumsum() - masses / 2)
    assert stats.kstest(uniforms, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("shape", [0.001, 0.1, 5])
def test_quadrature_finds_a_conjugate_evidence_under_vague_priors(shape):
    priors = {
        "rate": p.Prior("Gamma", alpha=shape, beta=0.1),
        "mean": p.Prior("Normal", mu=0, sigma=1000),
    }

    def log_likelihood(values):
        return stats.poisson.logpmf(7, values["rate"]) + p.log_normal(3, values["mean"], 0.1)

    exact = stats.nbinom.logpmf(7, shape, 0.1 / 1.1) + stats.norm.logpdf(3, 0, np.hypot(1000, 0.1))
    assert integrate(log_likelihood, priors) == pytest.approx(exact, abs=1e-4)


def test_quadrature_refuses_mass_at_the_edge_of_its_grid():
    priors = {"mean": p.Prior("Normal", mu=0, sigma=1)}
    with pytest.raises(GridError, match="edge"):
        integrate(lambda values: p.log_normal(14, values["mean"]), priors)


def test_reference_that_moves_with_its_grid_is_refused():
    with pytest.raises(GridError):
        converged(lambda fineness: 0.1 / fineness)


@pytest.mark.parametrize("scale", [0, 1e-3, 0.5, 300])
def test_stretched_grid_integrates_an_effect_of_any_scale(scale):
    nodes, weights = stretched_grid(3, 0.1, fineness=1)
    masses = effect_masses(p.EFFECTS["normal"], np.asarray(scale), nodes, weights)
    exact = stats.norm.logpdf(0.8, 0, np.hypot(scale, 0.3))
    assert log_mean(p.log_normal(0.8, nodes, 0.3), masses) == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("switch", [None, "off", "shift", "noise"])
@pytest.mark.parametrize("k", [0, 1])
def test_three_ways_to_integrate_an_autoregression_agree(switch, k):
    rng = np.random.default_rng(0)
    likelihood = Likelihood(rng, "normal", p.Prior("Normal", mu=0.2, sigma=1e-5), p.Fixed(0.5))
    likelihood.switch = switch
    numbers = {"a": 0.2, "noise": 0.5, "k": k, "tau": 0.3, "rho": 0.8}
    values = {name: np.asarray(value) for name, value in numbers.items()}
    likelihood.simulate(rng, rng.normal(size=12), dict(values))
    likelihood.seen[4] = False
    lags = np.subtract.outer(np.arange(12), np.arange(12))
    factor = np.tril(0.8**lags) * np.r_[1, np.full(11, 0.3)]
    exact = normal_marginal(likelihood, values, factor @ factor.T)
    assert kalman_filter(likelihood, values, 1) == pytest.approx(exact, abs=1e-5)
    nodes = np.linspace(-8, 8, 161)
    on_grid = grid_filter(likelihood, values, 1, p.EFFECTS["normal"], nodes)
    assert on_grid == pytest.approx(exact, abs=1e-5)


def test_forward_algorithm_agrees_with_a_sum_over_all_paths():
    first, second = np.random.default_rng(0).normal(size=(2, 6))
    paths = np.array(list(itertools.product([0, 1], repeat=6)))
    log_priors = np.log(0.5) + np.log(np.where(np.diff(paths), 0.2, 0.8)).sum(1)
    exact = special.logsumexp(log_priors + np.where(paths, second, first).sum(1))
    assert forward(first, second, 0.2) == pytest.approx(exact)


@pytest.mark.parametrize(
    ("estimates", "verdict"),
    [
        ([estimate(1.05)], "right"),
        ([estimate(1.07)], "WRONG"),
        ([estimate(0.93)], "WRONG"),
        ([estimate(np.nan)], "WRONG"),
        ([estimate(1, se=np.inf)], "WRONG"),
        ([estimate(9, reliable=False)], "flagged"),
        ([estimate(3.07), estimate(2)], "right"),
        ([estimate(3.08), estimate(2)], "WRONG"),
        ([estimate(9), estimate(2, reliable=False)], "flagged"),
    ],
)
def test_judge(estimates, verdict):
    assert trials.judge(estimates, expected=1)[0] == verdict


def test_shifted_evidence_is_called_wrong(monkeypatch):
    number = list(FAMILIES).index("regressions")
    shifted = case(number)
    shifted.exact += 0.1
    monkeypatch.setattr(trials, "case", lambda number: shifted)
    result = trial(number, cores=1)
    assert result.verdict == "WRONG"
    compile(report.reproduction(result, seconds=15, cores=1), "script", "exec")


def test_ranks_of_a_discrete_value_are_uniform():
    rng = np.random.default_rng(0)
    samples = rng.binomial(1, 0.3, (1000, 100))
    assert not calibration.rejected([calibration.rank(rng, x[0], x[1:]) for x in samples])


@pytest.mark.parametrize(("mean", "scale"), [(0.5, 1), (0, 0.6), (0, 2.5)])
def test_ranks_among_shifted_narrow_or_wide_draws_are_rejected(mean, scale):
    rng = np.random.default_rng(0)
    ranks = [calibration.rank(rng, x, rng.normal(mean, scale, 500)) for x in rng.normal(size=250)]
    assert calibration.rejected(ranks)


def hang_die_or_end(number, on_built):
    on_built(trials.Trial(number, "begun"))
    if number == 0:
        time.sleep(60)
    if number == 1:
        os._exit(3)
    return trials.Trial(number, verdict="right")


@pytest.mark.skipif(not processes.CAN_FORK, reason="a new process would need time for its imports")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_process_that_hangs_or_dies_has_crashed():
    results = processes.run_isolated(range(3), limit=2, jobs=2, task=hang_die_or_end)
    hung, died, ended = sorted(results, key=lambda result: result.number)
    assert (hung.verdict, died.verdict, ended.verdict) == ("crashed", "crashed", "right")
    assert hung.description == "begun"
    assert "within 2 s" in hung.crash
    assert "exit code 3" in died.crash
