"""Bad names get a clear error, and a poor conditional never gives a wrong answer."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_is as pmis
from pymc_is.core._events import EventKind
from pymc_is.latent._guards import NOT_SPLIT
from pymc_is.latent._marginal import MarginalModel
from tests.events import events, integrals
from tests.exact import QUIET, assert_close, model_of
from tests.latent import families as f


@pytest.mark.parametrize(
    ("name", "latent", "error", "message"),
    [
        ("centred", True, TypeError, "must be a list of names"),
        ("centred", ["aa"], ValueError, "'aa', which is not a free variable"),
        ("centred", ["y"], ValueError, "'y', which is not a free variable"),
        ("noncentred_with_data", ["a"], ValueError, "It is made from .*'z'"),
        ("centred", ["tau"], ValueError, "the prior of 'a' depends on 'tau'"),
    ],
)
@pytest.mark.parametrize("sampler", ["sample", "sample_importance", "sample_smc"])
def test_bad_names(sampler, name, latent, error, message):
    with pytest.raises(error, match=message):
        getattr(pmis, sampler)(latent=latent, model=f.FAMILIES[name][0](), **QUIET)


def test_a_variable_cannot_be_both_latent_and_proposed():
    model, proposal = f.FAMILIES["centred"][0](), {"a": pm.Normal.dist(shape=f.GROUPS)}
    with pytest.raises(ValueError, match="the proposal covers 'a'"):
        pmis.sample_importance(proposal=proposal, latent="a", model=model, **QUIET)


def test_values_with_a_random_bound_cannot_be_summed():
    def build():
        a = pm.DiscreteUniform("a", -pm.Poisson("n", 3), 1, shape=96)
        pm.Normal("y", a, f.scale(), observed=f.Y)

    model = model_of(build)
    with pytest.raises(ValueError, match="'a' is discrete, but has no fixed bounds"):
        pmis.sample(latent="a", model=model, **QUIET)


def test_a_checkpoint_needs_an_exact_integral(tmp_path):
    model = f.FAMILIES["poisson_groups"][0]()
    with pytest.raises(ValueError, match="with a checkpoint, they must be normal or discrete"):
        pmis.sample_smc(latent="a", checkpoint=tmp_path / "run", model=model, **QUIET)


def test_mirrored_modes_of_a_chain_are_not_halved():
    def build():
        walk = pm.GaussianRandomWalk("a", sigma=f.scale() / 4, init_dist=f.START(), shape=20)
        pm.Normal("y", walk**2, 0.5, observed=4 + f.SERIES[:20])

    fit = pmis.sample(500, latent="a", model=model_of(build), **QUIET)
    assert_close(pmis.expectation(fit, lambda x: x["a"][..., 0] > 0), 0.5, 0.05)


def test_mirrored_modes_that_no_grid_serves_are_refused():
    def build():
        a = pm.Normal("a", 0, f.scale(), shape=20)
        pm.Normal("y", (a + pt.roll(a, 1)) ** 2, 0.5, observed=4 + f.SERIES[:20])

    with pytest.raises(ValueError, match="Could not integrate out 'a'.* Name others in `latent`"):
        pmis.sample(latent="a", model=model_of(build), **QUIET)


def test_mirrored_modes_of_each_block_are_not_halved():
    y = 4 + f.SERIES[:8]
    model = model_of(
        lambda: pm.Normal("y", pm.Normal("a", 0, 2 * f.scale(), shape=8) ** 2, 0.8, observed=y)
    )
    likelihood = stats.norm.pdf(y[:, None], f.NODES**2, 0.8) * np.gradient(f.NODES)
    exact = f.one_scale(lambda tau: np.log(likelihood @ stats.norm.pdf(f.NODES, 0, 2 * tau)).sum())
    assert_close(pmis.log_evidence(pmis.sample(500, model=model, **QUIET)), exact().log_z, 0.02)


def test_a_constraint_across_groups_is_not_split():
    def build():
        a = pm.Normal("a", 0, f.scale(), shape=10)
        pm.Potential("positive", pt.switch(a.sum() > 0, 0, -np.inf))
        pm.Normal("y", a, observed=f.X[:10])

    def log_likelihood(tau):
        shrink = tau**2 / (1 + tau**2)
        inside = stats.norm.logcdf(shrink * f.X[:10].sum() / np.sqrt(10 * shrink))
        return inside + f.log_normal(f.X[:10], 0, np.hypot(1, tau)).sum()

    fit = pmis.sample(500, model=model_of(build), **QUIET)
    assert_close(pmis.log_evidence(fit), f.one_scale(log_likelihood)().log_z, 0.02)


def test_parts_that_do_not_add_up_are_caught(monkeypatch):
    complete = MarginalModel.complete

    def wrong(self, *args):
        whole, log_density = complete(self, *args)
        return whole, log_density + 0.01

    monkeypatch.setattr(MarginalModel, "complete", wrong)
    build, exact, _ = f.FAMILIES["eight_means"]
    fit = pmis.sample(500, model=build(), **QUIET)
    assert events(fit, EventKind.NOT_INTEGRATED)[0].figures["reason"] == NOT_SPLIT
    assert_close(pmis.log_evidence(fit), exact().log_z, 0.02)


def test_modes_of_the_global_variables_are_all_counted():
    def build():
        centre = pm.Normal("mu", 0.5, 2)
        pm.Normal("y", pm.Normal("a", centre**2, f.scale(), shape=96), observed=4 + f.Y)

    def log_joint(t, mu):
        likelihood = f.log_normal(4 + f.Y, mu**2, np.hypot(1, np.exp(t))).sum()
        prior = np.logaddexp(f.log_normal(mu, 0.5, 2), f.log_normal(-mu, 0.5, 2))
        return likelihood + prior + f.log_normal(t, 0, 0.4)

    fit = pmis.sample(500, model=model_of(build), **QUIET)
    assert "exact" in integrals(fit)
    assert_close(pmis.log_evidence(fit), f.on_grid(log_joint, (-3, 1), (1.9, 2.6)).log_z, 0.02)
