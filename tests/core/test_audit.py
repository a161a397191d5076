"""The audit passes exact answers, and finds each kind of fault in answers that were doctored."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_is.core._rounding import resolved_log_density
from pymc_is.core.audit import _jumps
from pymc_is.core.audit._audit import AuditPlan, audit
from pymc_is.core.audit._regions import Region, exceeds_one, jumped, on_excursions
from pymc_is.core.audit._subject import Answer, Panel
from pymc_is.core.errors._estimate import Estimate
from pymc_is.model._compiled import compile_model
from pymc_is.samplers._audit import ModelUnderAudit
from tests.exact import model_of

#: The draws and the effective sample size that an audit gets from `sample` by default.
N, ESS = 4000, 10_000


def finding(model, values, log_z=0.0, seed=0, doctor=lambda answer: answer, prior_draws=1024):
    """Audit draws on the variables' own scale. A model with no data has log Z = 0."""
    joint, rng = compile_model(model), np.random.default_rng(seed)
    points = joint.unconstrain(values)
    answer = Answer(points, joint.terms(points).sum(axis=1), Estimate(log_z, 0.01, ESS))
    plan = AuditPlan(prior_draws, 8192, 40_000, np.arange(joint.size), may_climb=True)
    return audit(ModelUnderAudit(joint), doctor(answer), plan, rng, 1)


def drawn(model, seed, keep=lambda x: np.ones(len(next(iter(x.values()))), bool)):
    """Return `N` exact draws of a model with no data, among those that `keep` marks."""
    joint, rng = compile_model(model), np.random.default_rng(seed)
    values = joint.constrain(ModelUnderAudit(joint).prior.draw(rng, 6 * N).points)
    return {name: x[keep(values)][:N] for name, x in values.items()}


def hierarchy():
    kind = pm.Categorical("kind", [0.5, 0.3, 0.2])
    scale = pm.Gamma("scale", 0.5, 1)
    pm.StudentT("u", nu=3, mu=pm.Normal("mu", kind), sigma=scale, shape=12)
    pm.Dirichlet("w", np.ones(3))
    pm.NormalMixture("v", [0.9, 0.1], [0, 8], 0.2, shape=3)


@pytest.fixture(scope="module")
def model():
    return model_of(hierarchy)


@pytest.mark.parametrize("seed", range(10))
def test_exact_draws_pass(model, seed):
    assert finding(model, drawn(model, seed), seed=seed) is None


@pytest.mark.parametrize(
    ("name", "keep"),
    [
        ("kind", lambda x: x["kind"] < 2),
        ("scale", lambda x: x["scale"] > 0.01),
        ("'v'", lambda x: x["v"][:, 1] < 4),
        ("kind", lambda x: (x["kind"] == 0) | (np.arange(len(x["kind"])) % 8 == 0)),
    ],
    ids=["a discrete value", "a scale near zero", "a mode of one block", "wrong shares"],
)
def test_a_part_that_the_draws_lack_is_found_and_named(model, name, keep):
    found = finding(model, drawn(model, 0, keep))
    assert found.code == "missed_mass" and name in found.phrase


@pytest.mark.parametrize("seed", range(4))
def test_leads_lie_where_the_mass_was_missed(model, seed):
    found = finding(model, drawn(model, seed, lambda x: x["v"][:, 1] < 4), seed=seed)
    assert np.mean(compile_model(model).constrain(found.leads)["v"][:, 1] > 4) > 0.9


@pytest.mark.parametrize("seed", range(4))
def test_a_mode_that_has_draws_but_far_too_few(seed):
    model = model_of(lambda: pm.NormalMixture("v", [0.8, 0.2], [0, 8], 0.2, shape=10))
    rng = np.random.default_rng(seed)
    values = rng.normal(0, 0.2, (N, 10)) + 8 * (rng.random((N, 10)) < np.r_[0.04, [0.2] * 9])
    assert finding(model, {"v": values}, seed=seed).code == "missed_mass"


def test_the_long_upper_tail_of_the_variance_of_a_series():
    def build():
        sigma = pm.InverseGamma("variance", 0.15, 0.1) ** 0.5
        pm.GaussianRandomWalk("x", sigma=sigma, init_dist=pm.Normal.dist(), steps=20)

    rng = np.random.default_rng(0)
    variance = 0.1 / rng.gamma(0.15, size=2 * N)
    variance = variance[variance < 1e6][:N]
    steps = rng.normal(size=(N, 21)) * np.where(np.arange(21), variance[:, None] ** 0.5, 1)
    found = finding(model_of(build), {"variance": variance, "x": steps.cumsum(1)}, log_z=99)
    assert "'variance'" in found.phrase


def test_variables_that_share_one_density_are_audited():
    """Each then counts as a descendant of the other."""
    joint = compile_model(model_of(lambda: (pm.StudentT("a", nu=5), pm.StudentT("b", nu=5))))
    rng = np.random.default_rng(0)
    audited, points = ModelUnderAudit(joint), rng.standard_t(5, (N, 2))
    audited.variables = [x._replace(descendants=(1 - i,)) for i, x in enumerate(audited.variables)]
    answer = Answer(points, joint.terms(points).sum(axis=1), Estimate(0.0, 0.01, ESS))
    assert audit(audited, answer, AuditPlan(256, 2048, 2048, np.arange(2)), rng, 1) is None


def test_a_little_lost_in_each_of_many_blocks_adds_up():
    model = model_of(lambda: pm.NormalMixture("v", [0.994, 0.006], [0, 8], 0.2, shape=40))
    found = finding(model, drawn(model, 0, lambda x: (x["v"] < 4).all(axis=1)))
    assert found.code == "missed_mass"


def test_a_discrete_value_that_needs_the_others_to_follow():
    def build():
        pm.Normal("x", 3.0 * pm.Bernoulli("k", 0.5) + pm.Normal("y", 0, 1e-3), 0.1, shape=30)
        pm.Potential("nothing", pt.constant(0.0))

    model = model_of(build)
    assert "'k'" in finding(model, drawn(model, 0, lambda x: x["k"] == 0)).phrase


def test_a_mirror_image_and_swapped_labels():
    mirrored = model_of(lambda: pm.Normal("y", pm.Normal("x", shape=1) ** 2, 0.1, observed=[9.0]))
    swapped = model_of(
        lambda: pm.NormalMixture(
            "y", [0.5, 0.5], pm.Normal("x", 5, 9, shape=2), 0.1, observed=[1.0, 9.0]
        )
    )
    noise = np.random.default_rng(0).normal(size=(N, 2))
    for model, x in ((mirrored, 2.999 + noise[:, :1] / 60), (swapped, [1, 9] + noise / 10)):
        lacking = finding(model, {"x": x}, log_z=99).leads
        assert np.median(np.abs(lacking[:, 0] - x[0, 0])) > 5


def test_draws_that_are_too_narrow_drift():
    model = model_of(lambda: pm.Normal("x", shape=10))
    values = {"x": 0.8 * drawn(model, 0)["x"]}
    assert finding(model, values).code == "missed_mass"


def test_a_log_z_below_that_of_the_prior_draws(model):
    found = finding(model, drawn(model, 0), log_z=-0.5)
    assert found.code == "missed_mass" and "draws from the prior" in found.phrase


def _moved(column, by):
    return lambda x: x._replace(points=x.points + by * (np.arange(x.points.shape[1]) == column))


@pytest.mark.parametrize(
    ("doctor", "phrase"),
    [
        (_moved(0, 0.25), "not whole numbers"),
        (_moved(0, 7.0), "outside the support"),
        (_moved(1, np.nan), "not finite"),
        (lambda x: x._replace(log_density=x.log_density + 0.01), "not the one that was stored"),
        (lambda x: x._replace(points=x.points[np.arange(N) * 5 // N]), "only 5 point"),
    ],
)
def test_invalid_draws(model, doctor, phrase):
    found = finding(model, drawn(model, 0), doctor=doctor)
    assert found.code == "invalid_draws" and phrase in found.phrase


def test_no_jump_has_a_mean_ratio_above_one(model):
    """That is what makes each a lower bound on mass, and a wrong Jacobian would break it."""
    joint, rng = compile_model(model), np.random.default_rng(1)
    audited, points = ModelUnderAudit(joint), joint.unconstrain(drawn(model, 1))
    panel = Panel(points, joint.terms(points), N)
    jumps = [
        *_jumps.other_values(audited, panel, points, True),
        *_jumps.rescalings(audited, panel),
        *_jumps.reflections(audited, panel),
        *_jumps.relabellings(audited, panel),
        *_jumps.local_steps(audited, panel),
    ]
    with np.errstate(all="ignore"):
        ratios = np.array([jumped(joint, jump, panel, rng, 1).ratio for jump in jumps])
    excess = ratios.mean(axis=1) - 1 - 4 * stats.sem(ratios, axis=1)
    assert excess.max() < 1e-9
    assert (excess + 8 * stats.sem(ratios, axis=1)).max() > 0  # some jump attains the bound


def test_the_bet_keeps_its_level_under_skew_and_has_power():
    rng = np.random.default_rng(0)
    rare = 100.0 * (rng.random((3000, 200)) < 0.01)
    assert stats.binom.sf(sum(map(exceeds_one, rare)) - 1, 3000, 1e-4) > 1e-3
    assert exceeds_one(rng.exponential(2.0, 200))


def test_an_excursion_sums_a_tail_that_the_draws_lack():
    """Draws of a Laplace variable below 2 show the mass beyond, relative to their own."""
    joint, rng = compile_model(model_of(lambda: pm.Laplace("x", 0, 1))), np.random.default_rng(0)
    points = rng.laplace(size=(40_000, 1))
    points = points[points[:, 0] < 2]
    panel = Panel(points, joint.terms(points), len(points))
    region = Region(_jumps.translation(("x",), np.ones(1), np.ones(1)), 2, np.inf, 0)
    ratio = on_excursions(joint, region, panel, rng, 1).arrivals.ratio
    # The terms that are given up hold e^-5 of the tail.
    assert abs(ratio.mean() - (1 - np.exp(-5)) / (2 * np.exp(2) - 1)) < 4 * stats.sem(ratio)


def test_rounding_is_not_taken_for_density():
    def build():
        kappa = pm.Pareto("kappa", 1, 1)
        pm.Potential("y", (pt.gammaln(kappa + np.arange(50)) - pt.gammaln(kappa)).sum())

    joint = compile_model(model_of(build))
    found = resolved_log_density(joint, np.array([[2.0], [36.0]]))
    kappa = 1 + np.exp(2)
    rises = special.gammaln(kappa + np.arange(50)) - special.gammaln(kappa)
    assert found[0] == pytest.approx(rises.sum() - 2 * np.log(kappa) + 2) and found[1] == -np.inf
