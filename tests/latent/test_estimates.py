"""At fixed global values, each inner estimate is unbiased, however poor its fit."""

import numpy as np
import pytest
from scipy import stats

from pymc_is.latent import _marginal
from pymc_is.latent._centring import anchored
from pymc_is.latent._conditional import Correction
from pymc_is.latent._estimators import Effort
from pymc_is.latent._guards import Probes
from pymc_is.latent._marginal import MarginalModel, structure_of
from pymc_is.latent._tuning import _attempts
from pymc_is.model._compiled import compile_model
from tests.latent import families as f

LOG_TAU = 0.5


def marginal_of(name):
    joint = compile_model(f.FAMILIES[name][0]())
    return MarginalModel(joint, structure_of(joint).plans()[0]).using(salt=1)


@pytest.fixture(scope="module")
def walk():
    return marginal_of("binomial_walk")


def assert_unbiased(marginal, exact):
    keys = np.random.default_rng(0).random(4000)
    ratio = np.exp(marginal.terms(np.full((len(keys), 1), LOG_TAU), 1, keys)[:, -1] - exact)
    assert abs(ratio.mean() - 1) < 4 * stats.sem(ratio) < 0.1


@pytest.mark.parametrize("effort", [Effort(3), Effort(1, 1, 8), Effort(1, 8, 4, growth=1.0)])
def test_coupled_values(walk, effort):
    assert_unbiased(walk.using(effort=effort), f.wandering(np.exp(LOG_TAU)))


def test_a_fit_that_is_off_centre_costs_only_noise(walk):
    off = walk.using(effort=Effort(1, 32, 4), correction=Correction(slope=0.2))
    assert_unbiased(off, f.wandering(np.exp(LOG_TAU)))


def test_anchors(walk):
    moved = anchored(walk, np.array([[-1.0], [1.0]]), np.random.default_rng(1), 1)
    assert np.ptp(moved.anchors.starts, axis=0).all()
    assert_unbiased(moved.using(effort=Effort(newton=2)), f.wandering(np.exp(LOG_TAU)))


def test_a_coarse_lattice():
    coarse = marginal_of("binary_slopes").using(effort=Effort(13, generator=8))
    assert_unbiased(coarse, f.with_slopes(np.exp(LOG_TAU)))


def test_remembered_draws_are_those_that_would_be_made_again(walk, monkeypatch):
    monkeypatch.setattr(_marginal, "_EXPENSIVE_SECONDS", 0)
    points, used = np.linspace(-1, 1, 20)[:, None], walk.using()
    used.terms(points[::2])
    assert len(used._drawn) == 10
    found, fresh = (each.complete(points, walk.keys(points)) for each in (used, walk.using()))
    for a, b in zip(found, fresh, strict=True):
        np.testing.assert_array_equal(a, b)


def test_a_more_precise_integral_is_given_its_own_noise(walk):
    probes = Probes(np.full((8, 1), LOG_TAU), np.empty((0, 1)))
    target_for = _attempts(walk, 0.9, probes, np.random.default_rng(0), 1)
    first, second = target_for(0), target_for(1)
    logs = second.target.terms(
        probes.typical.repeat(100, 0), 1, np.random.default_rng(1).random(800)
    )
    assert first.noise == 0.9 and second.target.seconds > first.target.seconds
    assert abs(np.log(second.noise / logs[:, -1].var())) < 4 * (2 / 56 + 2 / 800) ** 0.5
