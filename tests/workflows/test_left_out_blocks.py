"""Each kind of block that is integrated out of all folds at once, against exact scores."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from examples.benchmarks import predictive_models as known
from tests.workflows.test_cross_validate import assert_scores, scored

pytestmark = [pytest.mark.filterwarnings("error::pymc_is.ReliabilityWarning"), pytest.mark.slow]
[MU] = known.mesh((-5, 5, 201))


def laplace_effects():
    """The prior has no curvature anywhere."""
    y, effect = np.random.default_rng(1).laplace(0.5, 1, 30), np.linspace(-14, 14, 2801)
    with pm.Model() as model:
        pm.Normal("y", pm.Laplace("effect", pm.Normal("mu"), 1, shape=30), 0.2, observed=y)
    by_row = stats.laplace.pdf(effect, MU[:, None]) @ stats.norm.pdf(y, effect[:, None], 0.2) * 0.01
    return known.independent(model, stats.norm.logpdf(MU), np.log(by_row))


def label_and_effect():
    """An animal is present or not, and has its own chance of being seen."""
    rng, z = np.random.default_rng(2), np.linspace(-7, 7, 281)
    y = rng.binomial(8, special.expit(rng.normal(0, 1.5, 40))) * (rng.random(40) < 0.7)
    with pm.Model() as model:
        is_present = pm.Bernoulli("is_present", 0.7, shape=40, initval=np.ones(40, int))
        chance = pm.math.sigmoid(pm.Normal("mu") + 1.5 * pm.Normal("z", shape=40))
        pm.Binomial("y", 8, is_present * chance, observed=y)
    seen = stats.binom.pmf(y[:, None], 8, special.expit(MU[:, None, None] + 1.5 * z))
    by_row = 0.7 * seen @ stats.norm.pdf(z) * 0.05 + 0.3 * (y == 0)
    return known.independent(model, stats.norm.logpdf(MU), np.log(by_row))


def unbounded_counts():
    """Thinning a Poisson count leaves one."""
    y = np.random.default_rng(3).poisson(3, 30)
    with pm.Model() as model:
        count = pm.Poisson("count", 4 * pm.math.exp(pm.Normal("mu")), shape=30, initval=y + 1)
        pm.Binomial("y", count, 0.7, observed=y)
    by_row = stats.poisson.logpmf(y, 2.8 * np.exp(MU[:, None]))
    return known.independent(model, stats.norm.logpdf(MU), by_row)


def five_effects_in_each_group():
    """Each fold is a whole block."""
    rng, groups = np.random.default_rng(4), np.arange(20).repeat(6)
    x = rng.normal(size=(20, 6, 5))
    y = (x * rng.normal(0.3, 1, (20, 1, 5))).sum(axis=2) + rng.normal(size=(20, 6))
    with pm.Model() as model:
        slopes = pm.Normal("slopes", pm.Normal("mu"), shape=(20, 1, 5))
        pm.Normal("y", (x * slopes).sum(axis=2).ravel(), observed=y.ravel())
    each = [stats.multivariate_normal(cov=own @ own.T + np.eye(6)) for own in x]
    offsets = y[:, None] - MU[:, None] * x.sum(axis=2)[:, None]
    by_group = np.transpose([own.logpdf(rows) for own, rows in zip(each, offsets, strict=True)])
    return known.independent(model, stats.norm.logpdf(MU), by_group, groups=groups)


@pytest.mark.parametrize(
    "build", [laplace_effects, label_and_effect, unbounded_counts, five_effects_in_each_group]
)
def test_weights_serve_every_fold(build, monkeypatch):
    monkeypatch.setattr("pymc_is.workflows._all_folds._EXACT_SECONDS", 0)
    case = build()
    scores = scored(case.model, **case.options)
    assert_scores(scores, case.scores())
    assert set(scores.folds["method"]) == {"weights"}


def test_plain_weights_give_way_if_their_total_would_be_imprecise(monkeypatch):
    rng, group = np.random.default_rng(5), np.arange(4000) // 20
    y = rng.binomial(1, special.expit(rng.normal(size=200)[group]))
    with pm.Model() as model:
        effect = pm.HalfNormal("sd") * pm.Normal("z", shape=200)
        pm.Bernoulli("y", logit_p=pm.Normal("mu") + effect[group], observed=y)
    monkeypatch.setattr("pymc_is.workflows._all_folds._BLOCKS_SECONDS", 0)
    assert scored(model).estimate.se < 3 * 0.02 * 1.5  # an error is known to about an eighth


def test_a_sum_over_counts_that_is_cut_short_is_not_used():
    y = np.array([0, 1, 0, 2, 1, 0, 1, 0])
    with pm.Model() as model:  # the rows pin counts whose prior reaches far beyond them
        count = pm.NegativeBinomial("count", mu=12, alpha=1, shape=8, initval=y + 1)
        pm.Poisson("y", (count + 0.5) * pm.math.exp(0.1 * pm.Normal("mu")), observed=y)
    counts = np.arange(400)
    rates = (counts + 0.5) * np.exp(0.1 * MU[:, None, None])
    by_row = stats.poisson.pmf(y[:, None], rates) @ stats.nbinom.pmf(counts, 1, 1 / 13)
    exact = known.independent(model, stats.norm.logpdf(MU), np.log(by_row))
    groups = np.arange(8) // 4
    assert_scores(scored(model, groups=groups), exact.scores(groups))
