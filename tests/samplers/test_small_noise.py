"""Where latent values can pass through the data, the noise's scale has mass near zero."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_is as pmis
from pymc_is.core._events import EventKind
from pymc_is.core.audit._audit import AuditPlan, audit
from pymc_is.core.audit._subject import Answer
from pymc_is.core.errors._estimate import Estimate
from pymc_is.latent import _tuning
from pymc_is.latent._marginal import MarginalModel, structure_of
from pymc_is.model._compiled import compile_model
from pymc_is.samplers._audit import Attempt, ModelUnderAudit
from pymc_is.samplers._lower_bounds import LowerBounds
from tests.events import events
from tests.exact import QUIET, assert_close, model_of

ROWS, DRAWS = 20, 4000
SHAPE = 0.15


def walk_or_noise(seed):
    """Either scale may vanish, if the other grows. Return the model and its log evidence."""
    rng = np.random.default_rng(seed)
    y = rng.normal(0, 0.4, ROWS).cumsum() + rng.normal(0, 0.3, ROWS)
    with pm.Model() as model:
        level = pm.Normal("z", 0, pm.Gamma("q", SHAPE, 1), shape=ROWS).cumsum()
        pm.Normal("y", level, pm.Gamma("s", SHAPE, 1), observed=y)
    variances, axes = np.linalg.eigh(np.minimum.outer(*[np.arange(1, ROWS + 1)] * 2))
    logs = np.arange(-100, 3, 0.15)
    scales = np.exp(logs)
    prior = stats.gamma.logpdf(scales, SHAPE) + logs + np.log(0.15)
    sd = np.hypot(scales[:, None, None] * variances**0.5, scales[:, None])
    rows = stats.norm.logpdf(y @ axes, 0, sd).sum(axis=2)
    return model, special.logsumexp(rows + prior + prior[:, None])


@pytest.mark.parametrize("seed", range(3))
def test_a_plateau_round_a_bend_keeps_its_mass(seed):
    model, exact = walk_or_noise(seed)
    assert_close(pmis.log_evidence(pmis.sample(model=model, **QUIET)), exact, 0.005)


def test_a_plateau_that_only_a_run_shows_gets_its_limit(monkeypatch):
    monkeypatch.setattr(_tuning, "with_plateaus", lambda marginal, *_: marginal)
    model, exact = walk_or_noise(0)
    fit = pmis.sample(model=model, **QUIET)
    assert events(fit, EventKind.OBJECTION)
    assert_close(pmis.log_evidence(fit), exact, 0.005)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_is.ReliabilityWarning")
def test_a_joint_run_that_lacks_the_neck_is_found_out():
    def build():
        effect = pm.Normal("z", 0, pm.LogNormal("q", 0, 0.1), shape=10)
        pm.Normal("y", effect, pm.Gamma("s", 0.2, 2), observed=np.linspace(-1.5, 1.5, 10))

    fit = pmis.sample(model=model_of(build), latent=(), max_evaluations=3_000_000, **QUIET)
    assert "jumps of 's'" in events(fit, EventKind.AUDIT)[0].figures["finding"]


NOISES = {
    "normal": (lambda mu, s, y: pm.Normal("y", mu, s, observed=y), stats.norm),
    "laplace": (lambda mu, s, y: pm.Laplace("y", mu, s, observed=y), stats.laplace),
    "student": (lambda mu, s, y: pm.StudentT("y", nu=4, mu=mu, sigma=s, observed=y), stats.t(4)),
}
SPELLINGS = {"sd": 1.0, "variance": 2.0, "precision": -2.0}


def audited_interpolation(noise, spelling, least, seed=0):
    """Audit exact draws, less those whose noise is below the quantile `least`.

    The steps have a flat prior, so the scale keeps its own, and the residuals are the noise.
    """
    rng, (likelihood, law), power = np.random.default_rng(seed), NOISES[noise], SPELLINGS[spelling]
    y = rng.normal(size=ROWS)

    def build():
        s = pm.LogNormal("s", -2 * power, 2 * abs(power)) ** (1 / power)
        likelihood(pm.Normal("a") + pt.cumsum(pm.Normal("z", 0, 1e6, shape=ROWS)), s, y)

    s, a = np.exp(stats.norm.ppf(rng.uniform(least, 1, DRAWS), -2, 2)), rng.normal(size=DRAWS)
    levels = y - a[:, None] - s[:, None] * law.rvs(size=(DRAWS, ROWS), random_state=rng)
    joint = compile_model(model_of(build))
    points = joint.unconstrain({"s": s**power, "a": a, "z": np.diff(levels, prepend=0)})
    answer = Answer(points, joint.terms(points).sum(axis=1), Estimate(0.0, 0.01, 10_000))
    plan = AuditPlan(64, 256, interpolants=2048)
    return audit(ModelUnderAudit(joint), answer, plan, rng, 1)


@pytest.mark.parametrize(
    ("noise", "spelling"),
    [(x, "sd") for x in NOISES] + [("normal", "variance"), ("normal", "precision")],
)
def test_the_audit_tells_whole_draws_from_those_that_lack_the_neck(noise, spelling):
    assert audited_interpolation(noise, spelling, 0.0) is None
    found = audited_interpolation(noise, spelling, 0.2)
    assert found.code == "missed_mass" and "'s'" in found.phrase


@pytest.mark.parametrize(
    ("least", "log_z", "phrase"),
    [(0.0, 0.0, None), (0.03, 0.0, "of 's' beyond all"), (0.0, -0.1, "an earlier run gave")],
)
def test_a_later_answer_must_have_what_an_earlier_one_had(least, log_z, phrase):
    joint, rng = compile_model(walk_or_noise(0)[0]), np.random.default_rng(0)
    marginal = MarginalModel(joint, structure_of(joint).plan_for(("z",), ()))

    def answer(target, least, log_z):
        points = stats.norm.ppf(rng.uniform(least, 1, (DRAWS, target.size)))
        points[:, 0] = rng.normal(size=DRAWS)
        return Attempt(None, target, points, np.zeros(DRAWS), Estimate(log_z, 0.01, DRAWS))

    bounds = LowerBounds(joint, SimpleNamespace(rng=lambda: rng))
    bounds.add(answer(marginal, 0.0, 0.0))
    found = bounds.finding(answer(joint, least, log_z))
    assert (phrase in found.phrase) if phrase else found is None
