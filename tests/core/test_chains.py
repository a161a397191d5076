"""The whitening, the moves and the annealed bridge, on models with no data."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_is.core._particles import Particles
from pymc_is.core._thresholds import MAX_TRIES
from pymc_is.core.errors._many_chains import chain_verdict, divergence_problems, sides_problems
from pymc_is.core.estimators._annealed_bridge import ChainDesign, Spread, bridged_chains
from pymc_is.core.mcmc._hamiltonian import Schedule, WhitenedTarget, jittered, moved
from pymc_is.core.mcmc._warm_up import WarmUp, scattered_starts
from pymc_is.core.mixtures._transport import Composition
from pymc_is.core.mixtures._whitening import Whitening
from pymc_is.core.mixtures._whitening_fit import fit_whitening
from pymc_is.latent._dynamics import dynamics_of
from pymc_is.model._compiled import compile_model
from pymc_is.proposals._prior import prior_proposal
from tests.core.stubs import InTurn
from tests.exact import assert_close, model_of


def normal():
    mean, slope = pm.Normal("mean", 3, 10), pm.Normal("slope", 0, 0.01)
    shared = pm.GaussianRandomWalk("shared", init_dist=pm.Normal.dist(mean), shape=10)
    pm.MvNormal("pairs", shared[:2] + 50 * slope, [[1, 0.9], [0.9, 1]], shape=(12, 2))


def skewed():
    scale = pm.LogNormal("scale", 0, 0.5)
    pm.LKJCholeskyCov("chol", n=3, eta=3, sd_dist=pm.Gamma.dist(5, 5, shape=3))
    pm.Gumbel("effects", pm.Gamma("mean", 4, 2), scale, shape=12)


def gamma_means():
    """Its log Z is 0."""
    pm.Gamma("effects", 6, 6 / pm.Gamma("mean", 20, 10), shape=16)


def funnel():
    pm.Normal("x", 0, pm.LogNormal("scale", 0, 1), shape=2)


class Exact:
    """A model's dynamics, and exact draws in the coordinates that its maps lead to."""

    def __init__(self, build):
        self.model = compile_model(model_of(build))
        self.dynamics, size = dynamics_of(self.model), self.model.size
        self.unit = self.target(Whitening.diagonal(self.layout, np.zeros(size), np.ones(size)))

    @property
    def layout(self):
        return self.dynamics.layout

    def target(self, whitening):
        return WhitenedTarget(self.dynamics, whitening, 1)

    def draws(self, count, seed=0):
        points = prior_proposal(self.model).draw(np.random.default_rng(seed), count).points
        return Composition(self.layout.maps).forward(points)[0]

    def fitted(self, is_linear=False):
        drawn = self.unit.at(self.draws(1000, seed=99))
        return self.target(fit_whitening(self.layout, drawn.points, drawn.scores, is_linear))


@pytest.fixture(scope="module")
def hard():
    return Exact(skewed)


@pytest.fixture(scope="module")
def mild():
    return Exact(gamma_means)


def test_the_scores_make_the_fit_to_a_normal_exact():
    exact = Exact(normal)
    assert [layer.shape for layer in exact.layout.layers] == [(1, 2), (1, 10), (12, 2)]
    white = np.random.default_rng(0).normal(size=(50, exact.model.size))
    phase = exact.fitted(is_linear=True).at(white)
    # Only the regressions of the blocks on each other are left out, and those are zero.
    np.testing.assert_allclose(phase.log_density, stats.norm.logpdf(white).sum(axis=1), atol=0.05)


def test_a_whitening_is_undone_by_the_compiled_map(hard):
    target, points = hard.fitted(), hard.draws(50)
    assert target.whitening.layers[-1].log_slopes.any() and target.whitening.layers[-1].skew.any()
    np.testing.assert_allclose(target.at(target.whitening.white(points)).points, points, atol=1e-9)


def test_the_white_density_has_the_jacobian_and_the_force_is_its_slope(hard):
    target, size, step = hard.fitted(), hard.model.size, 1e-5
    white = np.random.default_rng(0).normal(size=(1, size))
    here, up, down = (target.at(white + x * step * np.eye(size)) for x in (0, 1, -1))
    slope = (up.log_density - down.log_density) / (2 * step)
    np.testing.assert_allclose(here.force[0] - white[0], slope, atol=1e-5)
    own, above, below = (Composition(hard.layout.maps).inverse(x.points) for x in (here, up, down))
    log_jacobian = np.linalg.slogdet((above - below) / (2 * step))[1]
    expected = hard.model.terms(own[:1]).sum() + log_jacobian
    assert here.log_density[0] == pytest.approx(expected, abs=1e-5)


def test_a_trajectory_is_reversible(hard):
    target, rng = hard.fitted(), np.random.default_rng(0)
    white, momentum = rng.normal(size=(2, 9, hard.model.size))
    end, final, loss = target.flow(target.at(white), momentum, Schedule(0.3, 7, (0.2, 0.9)))
    back, _, gain = target.flow(end, -final, Schedule(0.3, 7, (0.9, 0.2)))
    np.testing.assert_allclose(back.white, white, atol=1e-8)
    np.testing.assert_allclose(gain, -loss, atol=1e-8)


def test_finer_steps_after_a_divergence_keep_the_target():
    exact, rng, count = Exact(funnel), np.random.default_rng(0), 20_000
    phase, retried = exact.unit.at(exact.draws(count)), 0.0
    for _ in range(10):
        phase, divergences = moved(rng, exact.unit, phase, jittered(rng, 0.8, 2.0, count))
        retried += np.mean(divergences > 0) / 10
    log_scale = phase.points[:, 0]
    assert retried > 0.1 and stats.kstest(log_scale, "norm").pvalue > 1e-3
    assert stats.kstest(phase.points[:, 1] / np.exp(log_scale), "norm").pvalue > 1e-3


@pytest.mark.parametrize("kind", [{}, {"is_kicked": True}, {"turns": 2}], ids=str)
def test_the_errors_of_the_bridge_hold(mild, kind):
    target, scores, design = mild.fitted(), [], ChainDesign(0.4, 1.6, 1, 16, 16, 0)._replace(**kind)
    for seed in range(30):
        starts = target.at(target.whitening.white(mild.draws(64, seed)))
        run = bridged_chains(target, starts, design, InTurn(seed))
        scores.append(run.log_z / run.estimate().se)
    assert abs(np.mean(scores)) < 4 / 30**0.5
    assert 1e-3 < stats.chi2.cdf(np.square(scores).sum(), 30) < 1 - 1e-3


def test_four_kicks_cancel_most_of_a_slight_skew():
    exact = Exact(lambda: pm.Gamma("x", 30, 30, shape=100))
    target, plain = exact.fitted(is_linear=True), ChainDesign(0.4, 1.6, 1, 16, 16, 0)
    starts = target.at(target.whitening.white(exact.draws(64)))
    before, after = (
        bridged_chains(target, starts, each, InTurn()).walk.forward.var()
        for each in (plain, plain.longer())
    )
    assert after < before / 5


def test_the_variance_that_a_design_expects_is_that_of_an_autoregression():
    spread, lags = Spread(0.5, 2.0, 0.3, 0.6), np.arange(1, 200)
    for thinning in (1, 3):
        correlations = 0.3 / 0.6 * 0.6 ** (thinning * lags)
        assert spread.variance(thinning) == pytest.approx(0.5 + 2 * (1 + 2 * correlations.sum()))


def test_effects_that_the_data_pin_down_are_whitened_about_zero():
    """Each effect is then a constant over the scale, which no linear mean can follow."""
    y = np.random.default_rng(0).normal(size=12)

    def build():
        pm.Normal("y", pm.LogNormal("scale") * pm.Normal("z", shape=12), 0.02, observed=y)

    exact, rng = Exact(build), np.random.default_rng(1)
    log_scale = np.linspace(-2, 2, 4001)
    sd = np.hypot(np.exp(log_scale), 0.02)[:, None]
    weight = np.exp(stats.norm.logpdf(log_scale) + stats.norm.logpdf(y, 0, sd).sum(axis=1))
    scale = np.exp(rng.choice(log_scale, (1000, 1), p=weight / weight.sum()))
    precision = 1 + (scale / 0.02) ** 2
    z = rng.normal(y * scale / 0.02**2 / precision, precision**-0.5)
    drawn = exact.unit.at(np.c_[np.log(scale), z])
    target = exact.target(fit_whitening(exact.layout, drawn.points, drawn.scores, False))
    force = target.at(target.whitening.white(drawn.points)).force
    assert target.whitening.layers[1].from_zero.all()
    assert np.median(np.square(force).sum(axis=1)) < 1


def test_blocks_follow_crossed_effects_that_the_data_pin_down():
    y = np.random.default_rng(0).normal(size=(60, 1)) + np.linspace(-1.5, 1.5, 10)

    def build():
        items = pm.LogNormal("scale") * pm.Normal("items", shape=10)
        pm.Normal(
            "y", pm.Normal("mean") + pm.Normal("people", shape=(60, 1)) + items, 0.3, observed=y
        )

    exact, rng = Exact(build), np.random.default_rng(1)
    warm = WarmUp(exact.dynamics, rng.uniform(-1, 1, (64, exact.model.size)), rng, 1)
    with np.errstate(all="ignore"):
        assert warm.run()
        warm.refine()
    target, points = warm.target, warm.phase.points
    assert target.whitening.layers[2].centring.any()
    np.testing.assert_allclose(target.whitening.white(points), warm.phase.white, atol=1e-8)
    sample = np.hstack([(each.points, each.scores) for each in warm.recent])
    plain = exact.target(fit_whitening(exact.layout, *sample, is_linear=False))
    before, after = (x.at(x.whitening.white(points)).force for x in (plain, target))
    assert np.median(np.square(after).sum(axis=1)) < np.median(np.square(before).sum(axis=1)) / 3


def test_wild_starts_are_drawn_in():
    def build():
        pm.Poisson("y", pm.math.exp(pm.Normal("x", 0, 3, shape=30).sum()), observed=2)

    exact = Exact(build)
    prior = exact.draws(256)
    starts = scattered_starts(exact.dynamics, prior, prior, 64, np.random.default_rng(0))
    assert exact.model.terms(prior[:8]).sum(axis=1).min() < -1e6
    assert exact.model.terms(starts).sum(axis=1).min() > -1e5
    assert len(np.unique(starts[:, 0])) == 64


def test_a_run_that_is_extended_gains_precision(mild):
    target, design = mild.fitted(), ChainDesign(0.3, 1.6, 1, 64, 64, 1)
    starts = target.at(target.whitening.white(mild.draws(64)))
    first = bridged_chains(target, starts, design, InTurn(1))
    more = bridged_chains(target, first.walk.last, design._replace(kept=1, paths=192), InTurn(2))
    assert_close(first.extended(more).estimate(), 0, 0.75 * first.estimate().se)


def codes(points):
    log_target = -np.square(points).sum(axis=2) / 2
    return [each.code for each in chain_verdict(Particles(points, 0 * log_target, log_target))[1]]


def test_the_checks_of_the_chains():
    points = np.random.default_rng(0).normal(size=(64, 100, 30))
    assert codes(points) == []
    astray, drifting = points.copy(), points.copy()
    astray[7, :, 3] += 6
    drifting[:, :, 3] += np.linspace(0, 0.5, 100)
    assert codes(astray) == ["poor_mixing"] and codes(drifting) == ["not_stationary"]


def test_only_divergences_that_last_or_are_never_resolved_count():
    none = np.zeros((64, 100), int)
    scattered, lasting, unresolved = none.copy(), none.copy(), none.copy()
    scattered[:, ::20], lasting[3, 40:60], unresolved[5, 5] = 1, 1, MAX_TRIES
    assert not divergence_problems(scattered)
    assert divergence_problems(lasting)[0].code == divergence_problems(unresolved)[0].code


def test_the_checks_of_the_two_sides():
    """If log weights are N(-1, 2) from the normal, they are N(1, 2) from the target."""
    forward, backward = np.random.default_rng(0).normal([[[-1]], [[1]]], 2**0.5, (2, 64, 200))
    assert not sides_problems(forward, backward)
    assert sides_problems(forward, 1 + (backward - 1) / 3)[0].code == "not_stationary"
    assert sides_problems(forward - 12, backward + 12)[0].code == "poor_overlap"
