"""Every fold against its exact score, above all where plain weights mislead."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_is as pmis
from examples.benchmarks import predictive_models as known
from examples.benchmarks.calibration_comparison import as_trace
from pymc_is.compiler.llvm import _runner
from pymc_is.workflows import _scores

pytestmark = pytest.mark.filterwarnings("error::pymc_is.ReliabilityWarning")
QUIET = {"random_seed": 1, "progressbar": False}
Y = np.array([0.3, -1.1, 0.8, 1.9, 0.1, -0.4, 1.2, 0.6])


def scored(model, fit=None, **options):
    fit = fit or pmis.sample(model=model, **QUIET)
    return pmis.cross_validate(fit, model=model, **{**QUIET, **options})


def assert_scores(scores, exact):
    """Allow 4.5 errors, which 31 degrees of freedom pass once in 10,000, and the grid's own."""
    folds, total = scores.folds, scores.estimate
    assert len(folds) == len(exact) and folds["reliable"].all() and total.reliable
    assert (np.abs(folds["elpd"] - exact) <= 4.5 * folds["se"] + 1e-3).all()
    assert abs(total.value - exact.sum()) <= 4.5 * total.se + 2e-3
    assert folds["se"].max() <= 0.03 and total.value == pytest.approx(folds["elpd"].sum())


def about_a_mean(y, covariance=None):
    """Return the exact scores of normal rows whose mean has a standard normal prior."""
    y = np.ravel(y)
    covariance = 1 + (np.eye(len(y)) if covariance is None else covariance)
    return known.gaussian(None, y, np.zeros(1), covariance[None])


def of_mean(y, **options):
    with pm.Model(**options) as model:
        pm.Normal("y", pm.Normal("mu"), observed=y, dims=list(options.get("coords", ())) or None)
    return model


@pytest.fixture(scope="module")
def simple():
    model = of_mean(Y, coords={"day": list("abcdefgh")})
    fit = pmis.sample(model=model, **QUIET)
    return model, fit, scored(model, fit)


QUICK = {"far_outlier", "largest_of_uniform", "one_row_knows_the_sign", "count_for_each_row"}


@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in known.KNOWN]
)
def test_known_scores(name):
    case = known.KNOWN[name]()
    assert_scores(scored(case.model, **case.options), case.scores(**case.options))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "options"),
    [
        (known.smooth_curve, {"groups": np.arange(16) // 4}),
        (known.smooth_curve, {"future": 6}),
        (known.walk_of_counts, {}),
        (known.noisy_walk, {}),
        (known.far_outlier, {"future": 0, "horizon": 8}),
        (lambda: known.counts_in_groups(is_centred=True), {"groups": np.arange(36) % 3}),
    ],
)
def test_other_folds_of_those_models(build, options):
    case = build()
    assert_scores(scored(case.model, **options), case.scores(**options))


@pytest.mark.parametrize(("width", "sd"), [(0.1, 5), (0.3, 30)])
def test_a_row_that_cuts_off_the_tail_of_the_prior(width, sd):
    """Without it the tail has 0.2% to 0.4% of the mass, while the weights look light."""
    with pm.Model() as model:
        pm.Normal("y", pm.Cauchy("x", 0, width), sd, observed=[0.0])
    total = scored(model).estimate
    assert total.reliable
    assert abs(total.value - np.log(special.voigt_profile(0, sd, width))) < 4.5 * total.se


def test_means_and_pit_values(simple):
    rows, others = simple[2].rows, (Y.sum() - Y) / 8
    np.testing.assert_array_equal(rows["observed"], Y)
    # The posterior sd is a third, and 2,048 weighted draws are worth over 1,000.
    np.testing.assert_allclose(rows["mean"], others, atol=0.045)
    np.testing.assert_allclose(rows["pit"], stats.norm.cdf(Y, others, (9 / 8) ** 0.5), atol=0.02)


def test_forecasts_describe_each_row_given_those_before(simple):
    scores = scored(*simple[:2], future=3, horizon=2)
    assert_scores(scores, about_a_mean(Y).scores(future=3, horizon=2))
    assert scores.folds.index.tolist() == list("defg") and scores.rows["mean"][:3].isna().all()
    before = np.cumsum(Y)[2:-1] / np.arange(4, 9)
    np.testing.assert_allclose(scores.rows["mean"][3:], before, atol=0.08)


@pytest.mark.slow
def test_rows_are_described_with_their_own_effects_integrated_out():
    y = 3 * Y[:7]
    with pm.Model() as model:
        effect = pm.Normal("effect", pm.Normal("mu"), 2, shape=7)
        pm.Normal("y", effect, 0.1, observed=y)
    scores, variance = scored(model), 1 / (1 + 6 / 4.01)
    mean = variance * (y.sum() - y) / 4.01
    assert_scores(scores, about_a_mean(y, 4.01 * np.eye(7)).scores())
    np.testing.assert_allclose(scores.rows["mean"], mean, atol=0.12)
    pit = stats.norm.cdf(y, mean, np.sqrt(variance + 4.01))
    np.testing.assert_allclose(scores.rows["pit"], pit, atol=0.03)


def test_arviz_compares_and_plots_them(simple):
    scores, other = simple[2], scored(*simple[:2], random_seed=2)
    assert type(scores) is type(az.loo(pmis.sample(model=simple[0], log_likelihood=True, **QUIET)))
    assert scores["se"] == pytest.approx(np.sqrt(8 * scores.folds["elpd"].var(ddof=0)))
    table = az.compare({"a": scores, "b": other})
    assert set(table.index) == {"a", "b"} and "elpd" in repr(scores)
    assert az.plot_compare(table) is not None
    assert [x.get_text() for x in pmis.plot_folds(scores).get_xticklabels()] == list("abcdefgh")


def test_it_is_saved_copied_and_pickled(simple, tmp_path):
    scores = simple[2]
    pmis.save_cross_validation(scores, tmp_path / "scores.nc")
    loaded = pmis.load_cross_validation(tmp_path / "scores.nc")
    for each in (loaded, pickle.loads(pickle.dumps(scores)), copy.copy(scores)):
        pd.testing.assert_frame_equal(each.folds, scores.folds)
        pd.testing.assert_frame_equal(each.rows, scores.rows)
        assert repr(each.estimate) == repr(scores.estimate) and repr(each) == repr(scores)
    with pytest.raises(TypeError, match="cross_validate"):
        pmis.save_cross_validation(simple[1], tmp_path / "scores.nc")
    simple[1].to_netcdf(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="not saved by"):
        pmis.load_cross_validation(tmp_path / "fit.nc")


def test_groups_are_sorted(simple):
    groups = pd.Series(list("zzaammza"), name="site")
    scores = scored(*simple[:2], groups=groups)
    assert scores.folds.index.tolist() == ["a", "m", "z"] and scores.folds.index.name == "site"
    assert_scores(scores, about_a_mean(Y).scores(groups))


@pytest.mark.slow
def test_several_axes_and_several_variables(tmp_path):
    with pm.Model(coords={"day": ["mon", "tue", "wed"], "site": [7, 9]}) as model:
        mu = pm.Normal("mu")
        pm.Normal("a", mu, observed=Y[:6].reshape(3, 2), dims=("day", "site"))
        pm.Normal("b", mu, observed=Y[6:])
    fit, exact = pmis.sample(model=model, **QUIET), about_a_mean(Y)
    every, one = scored(model, fit), scored(model, fit, var_name="a")
    assert_scores(every, exact.scores())
    assert_scores(one, exact.scores()[:6])
    assert every.folds.index[-1] == ("b", 1) and one.folds.index[1] == ("mon", 9)
    for scores in (every, one):
        pmis.save_cross_validation(scores, tmp_path / "scores.nc")
        assert repr(pmis.load_cross_validation(tmp_path / "scores.nc")) == repr(scores)
    by_day = scored(model, fit, groups={"a": [0, 1, 1], "b": [0, 2]})
    assert_scores(by_day, exact.scores([0, 0, 1, 1, 1, 1, 0, 2]))
    whole = exact.log_evidence(np.ones(8, bool))
    ahead = whole - exact.log_evidence(~np.isin(np.arange(8), [4, 5]))
    assert_scores(scored(model, fit, var_name="a", future=2), np.array([ahead]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_missing_values():
    model = of_mean(np.where(np.isin(np.arange(8), [2, 5]), np.nan, Y))
    fit, exact = pmis.sample(model=model, **QUIET), about_a_mean(np.delete(Y, [2, 5]))
    scores = scored(model, fit, var_name="y")
    assert_scores(scores, exact.scores())
    assert scores.folds.index.tolist() == [0, 1, 3, 4, 6, 7]
    assert_scores(scored(model, fit, groups=np.arange(8) // 4), exact.scores([0, 0, 0, 1, 1, 1]))
    assert_scores(scored(model, fit, future=4), exact.scores(future=3))


CORRELATED = 0.6 ** np.abs(np.arange(8)[:, None] - np.arange(8))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_vectors_with_gaps_and_in_batches():
    with pm.Model() as model:
        y = np.where(np.arange(8) == 3, np.nan, Y)
        pm.MvNormal("y", pm.Normal("mu") * np.ones(8), CORRELATED, observed=y)
    kept = np.arange(8) != 3
    assert_scores(scored(model), about_a_mean(Y[kept], CORRELATED[kept][:, kept]).scores())
    with pm.Model() as model:
        mean = pm.Normal("mu") * np.ones(2)
        pm.MvNormal("y", mean, CORRELATED[:2, :2], observed=Y.reshape(4, 2))
    exact = about_a_mean(Y, np.kron(np.eye(4), CORRELATED[:2, :2]))
    assert_scores(scored(model), exact.scores(np.arange(8) // 2))


@pytest.mark.slow
@pytest.mark.parametrize("groups", [None, np.arange(8) // 3])
def test_student_t_vector(groups):
    with pm.Model() as model:
        pm.MvStudentT("y", nu=4, mu=pm.Normal("mu") * np.ones(8), scale=CORRELATED, observed=Y)
    mu = np.linspace(-6, 6, 601)

    def log_evidence(kept):
        law = stats.multivariate_t(shape=CORRELATED[kept][:, kept], df=4)
        return np.log(law.pdf(Y[kept] - mu[:, None]) @ stats.norm.pdf(mu))

    scores = scored(model, groups=groups)
    assert_scores(scores, known.Known(model, 8, log_evidence).scores(groups))
    assert scores.rows["pit"].between(0, 1).all() and scores.rows["pit"].idxmin() == 1


def series(kind):
    """Return a model of steps, and each one's mean at a grid of its one parameter."""
    x, before = np.linspace(-6, 6, 1201)[:, None], np.r_[0, Y[:-1]]
    with pm.Model() as model:
        own = pm.Normal("x")
        if kind == "walk":
            pm.GaussianRandomWalk("y", own, init_dist=pm.Normal.dist(), observed=Y)
        elif kind == "logp":
            lagged = lambda y, rho: pm.logp(pm.Normal.dist(rho * pt.concatenate([[0], y[:-1]])), y)  # noqa: E731
            pm.CustomDist("y", own, logp=lagged, observed=Y)
        else:
            data = pm.Data("data", np.r_[0, Y])
            pm.Normal("y", own * data[:-1], observed=data[1:])
    by_row = stats.norm.logpdf(Y, before + x if kind == "walk" else x * before)
    by_row[:, 0] = 0
    return known.independent(model, stats.norm.logpdf(x[:, 0]), by_row)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["walk", "logp", "data"])
def test_rows_that_later_rows_read_have_only_a_future(kind):
    case = series(kind)
    fit = pmis.sample(model=case.model, **QUIET)
    with pytest.raises(ValueError, match="later rows read it.*future=N"):
        scored(case.model, fit)
    assert_scores(scored(case.model, fit, future=2), case.scores(future=2))


@pytest.mark.slow
def test_data_that_others_read_or_that_a_potential_holds():
    with pm.Model() as model:
        mu = pm.Normal("mu")
        pm.Normal("z", mu + pm.Normal("y", mu, observed=Y), observed=2 * Y)
        pm.Potential("more", -((Y - mu) ** 2).sum())
    fit = pmis.sample(model=model, **QUIET)
    with pytest.warns(match="Potential 'more'"), pytest.raises(ValueError, match="'z' reads them"):
        scored(model, fit)
    with pytest.raises(ValueError, match="'more', which is not an observed"):
        scored(model, fit, var_name="more")
    assert len(scored(model, fit, var_name="z").folds) == 8
    with pm.Model() as model:
        pm.Potential("y", -((Y - pm.Normal("mu")) ** 2).sum())
    with pytest.raises(ValueError, match="inside a Potential.*observed="):
        scored(model)


def test_a_trace_is_checked(simple):
    draws = np.random.default_rng(1).normal(Y.sum() / 9, 1 / 3, (4, 1000))
    assert_scores(scored(simple[0], as_trace({"mu": draws})), about_a_mean(Y).scores())
    with pytest.raises(ValueError, match="another model"):
        scored(simple[0], as_trace({"mu": draws + 1}))
    with pytest.raises(ValueError, match="another model or other data"):
        scored(of_mean(Y + 1), simple[1])
    diverged = as_trace({"mu": draws}, sample_stats={"diverging": np.ones((4, 1000), bool)})
    with pytest.warns(pmis.ReliabilityWarning, match="In the fit.*divergence"):
        scores = scored(simple[0], diverged)
    assert not scores.folds["reliable"].any() and scores["warning"]


@pytest.mark.slow
def test_a_tolerance_beyond_the_draws_of_the_fit():
    model = of_mean(Y)
    scores = scored(model, pmis.sample(50, model=model, **QUIET), tolerance=0.003)
    assert_scores(scores, about_a_mean(Y).scores())
    assert scores.folds["se"].max() <= 0.003


@pytest.mark.slow
def test_cores_and_executors_change_nothing_and_the_model_stays():
    case = known.far_outlier()
    fit, names = pmis.sample(model=case.model, **QUIET), dict(case.model.named_vars)
    with ThreadPoolExecutor(2) as executor:
        ways = {"cores": 1}, {"cores": 2}, {"executor": executor}
        first, *others = (scored(case.model, fit, **each).folds for each in ways)
    assert all(first.equals(each) for each in others) and set(first["method"]) > {"weights"}
    assert dict(case.model.named_vars) == names


@pytest.mark.slow
def test_further_folds_compile_nothing(monkeypatch):
    compiled, emit = [], _runner.emit
    monkeypatch.setattr(_runner, "emit", lambda *args: compiled.append(1) or emit(*args))
    monkeypatch.setattr(_scores, "weighed_folds", lambda *args: None)
    monkeypatch.setattr("pymc_is.core.paths._follow.Follower._from", lambda *args: None)
    case, counts = known.many_predictors(), []
    fit = pmis.sample(model=case.model, **QUIET)
    for folds in (2, 5):
        compiled.clear()
        groups = np.arange(24) % folds
        scores = scored(case.model, fit, groups=groups)
        assert_scores(scores, case.scores(groups))
        assert set(scores.folds["method"]) == {"refit"}
        counts.append(len(compiled))
    assert counts[0] == counts[1] > 0


@pytest.mark.parametrize("options", [{}, {"future": 4}])
def test_folds_that_the_budget_does_not_reach_are_flagged(options):
    model = known.far_outlier().model
    with pytest.warns(pmis.ReliabilityWarning, match="budget"):
        scores = scored(model, max_evaluations=14_000, **options)
    assert not scores.folds["reliable"].all() and "budget" in scores.estimate.codes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [1, 2]}, r"a label for each row of 'y', of shape \(8,\)"),
        ({"groups": 5}, "For K folds"),
        ({"groups": "day"}, "only for a Bambi model"),
        ({"groups": [1.0] * 7 + [np.nan]}, "1 missing label"),
        ({"groups": np.arange(8), "future": 2}, "not both"),
        ({"future": 8}, "at most the 8 rows"),
        ({"future": -1}, "future must be at least 0"),
        ({"future": 2, "horizon": 0}, "horizon must be at least 1"),
        ({"horizon": 2}, "needs future"),
        ({"var_name": "yy"}, "Did you mean 'y'"),
        ({"tolerance": 0}, "tolerance"),
        ({"max_evaluations": 10}, "ran out before anything"),
    ],
)
def test_bad_arguments(simple, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        scored(*simple[:2], **options)
