"""Every move, started from exact draws, must leave their law unchanged."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_is.core.mcmc._moves import Walkers
from pymc_is.core.mcmc._path import GeometricPath
from pymc_is.core.mixtures._categorical import fit_categorical
from pymc_is.core.mixtures._covariance import diagonal
from pymc_is.core.mixtures._noncentring import Noncentring
from pymc_is.core.mixtures._student_t import Component, StudentTMixture
from pymc_is.model._compiled import compile_model
from pymc_is.proposals._prior import prior_proposal

N = 10_000
MOVES = {
    "along an axis": lambda walkers, rng: walkers.along_axis(rng),
    "independent": lambda walkers, rng: walkers.independent(rng),
    "autoregressive": lambda walkers, rng: walkers.autoregressive(rng, 0.5),
    "hamiltonian": lambda walkers, rng: walkers.hamiltonian(rng, 0.4, 3),
    "discrete": lambda walkers, rng: walkers.discrete(rng, np.zeros(2), np.full(2, 3.0), 2),
}


@pytest.fixture(scope="module")
def target():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", shape=2), 1, observed=[2.0, 2.0])
        pm.Poisson("k", [1.0, 3.0])
    return compile_model(model)


@pytest.mark.parametrize("move", MOVES)
def test_a_move_keeps_the_tempered_density(target, move):
    rng = np.random.default_rng(1)
    law = stats.norm(2 / 3, np.sqrt(2 / 3))  # at temperature 1/2
    start = np.c_[law.rvs((N, 2), random_state=rng), rng.poisson([1, 3], (N, 2))]
    table = fit_categorical(rng.poisson(2, (50, 2)).astype(float), np.full(50, 0.02), 50)
    parts = [
        Component(np.full(2, at), diagonal(np.full(2, sd)), table)
        for at, sd in ((0, 0.6), (1.5, 1.2))
    ]
    noncentring = Noncentring(
        np.array([0]), np.array([[0, 0.4, 0, 0]]), np.zeros(4), np.array([3.0])
    )
    poor_fit = StudentTMixture(
        tuple(parts), np.array([0.5, 0.5]), 5.0, target.discrete, noncentring
    )
    path = GeometricPath(target, prior_proposal(target, strict=True), 1)
    walkers = Walkers(path, 0.5, poor_fit, path.particles(start))
    for _ in range(10):
        MOVES[move](walkers, rng)
    end = walkers.particles.points
    assert (np.abs(end - start) > 1e-9).any(axis=1).mean() > 0.6
    assert min(stats.kstest(end[:, i], law.cdf).pvalue for i in (0, 1)) > 1e-4
    assert (np.abs(end[:, 2:].mean(axis=0) - [1, 3]) < 4 * np.sqrt(np.array([1, 3]) / N)).all()
