"""A mode with the labels swapped keeps its share, though the prior makes it a small one."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_is as pmis
from pymc_is.core._events import EventKind
from pymc_is.core.mixtures._covariance import diagonal
from pymc_is.core.mixtures._student_t import Component
from pymc_is.core.modes._laplace import SmoothPeak, least_explained
from pymc_is.latent import _tuning
from tests.events import events
from tests.exact import QUIET, assert_close, model_of

Y = np.random.default_rng(0).normal(np.resize([-1.0, 1.5], 30), 0.3)


def two_levels():
    levels = pt.stack([pm.Normal("low", 0, 1), pm.Normal("high", 1, 1)])
    pm.Normal("y", levels[pm.Bernoulli("label", 0.5, shape=30)], 0.3, observed=Y)


def exact():
    level = np.arange(-3, 3, 0.02)
    rows = stats.norm.pdf(Y[:, None], level, 0.3) / 2
    total = np.log(rows[:, :, None] + rows[:, None] + 1e-300).sum(axis=0)
    total += stats.norm.logpdf(level)[:, None] + stats.norm.logpdf(level, 1)
    return special.logsumexp(total, b=0.02**2)


def test_a_draw_by_another_mode_comes_before_higher_ones_by_the_peak():
    peak = SmoothPeak(Component(np.zeros(1), diagonal(np.ones(1))), 0.0)
    points = np.array([[0.0], [1.0], [9.0], [30.0]])
    log_ps = np.logaddexp(-(points**2) / 2, -3 - (points - 9) ** 2 / 2).ravel()
    assert least_explained(peak, points, log_ps)[0] == 9


@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_the_swapped_mode(seed):
    fit = pmis.sample(model=model_of(two_levels), **QUIET | {"random_seed": seed})
    assert not events(fit, EventKind.ONE_GLOBAL_MODE)
    assert_close(pmis.log_evidence(fit), exact(), 0.01)


def test_the_audit_swaps_scalars_with_their_labels(monkeypatch):
    monkeypatch.setattr(_tuning, "_is_alone", lambda *_: True)
    fit = pmis.sample(model=model_of(two_levels), **QUIET)
    assert "'low', 'high'" in events(fit, EventKind.AUDIT)[0].figures["finding"]
    assert_close(pmis.log_evidence(fit), exact(), 0.01)
