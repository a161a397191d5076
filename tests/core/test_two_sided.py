"""The estimate of `sample`, from proposals that are poor on purpose."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_is.core._protocols import Draws, Proposal
from pymc_is.core.errors._estimate import Estimate
from pymc_is.core.errors._ratio import ratio_of_sides
from pymc_is.core.estimators._two_sided import Design, two_sided
from pymc_is.core.mcmc._move_tuning import MoveTuning
from pymc_is.core.mixtures._covariance import diagonal
from pymc_is.core.mixtures._student_t import Component, StudentTMixture
from pymc_is.core.proposals._adaptive_proposal import FittedProposal
from pymc_is.model._compiled import compile_model
from pymc_is.runtime._run import start_run
from tests.exact import model_of
from tests.targets import assert_calibrated


class Narrow(Proposal):
    """A normal, and so too light for a Student-t."""

    def draw(self, rng, n):
        return Draws(rng.standard_normal((n, 3)))

    def log_density(self, points, terms):
        return stats.norm.logpdf(points).sum(axis=1)


def runs(seeds, stages=0):
    target = compile_model(model_of(lambda: pm.StudentT("x", nu=4, shape=3)))
    mixture = StudentTMixture(
        (Component(np.zeros(3), diagonal(np.ones(3))),), np.ones(1), 6.0, target.discrete
    )
    fit = FittedProposal(Narrow(), mixture, (), 0.0, None, 0.0)
    design = Design(4096, 256, 16, np.log(10), MoveTuning(), stages)
    for seed in range(seeds):
        with start_run(4, 1, seed) as run:
            yield two_sided(target, fit, design, np.empty((0, 3)), run, 1000)


@pytest.mark.parametrize("stages", [0, 3])
@pytest.mark.slow
def test_the_mass_in_a_tail_that_the_proposal_lacks_is_measured(stages):
    found = list(runs(40, stages))
    estimates = [run.ratio.estimate for run in found]
    assert_calibrated(estimates, 0.0)
    se = np.mean([each.se for each in estimates])
    assert abs(np.mean([each.value for each in estimates])) < 4 * se / 40**0.5
    if not stages:  # the same draws alone fall short
        assert np.median([run.weights.value for run in found]) < -2 * se


def test_the_draws_hold_that_tail_too():
    shares = [
        np.mean([abs(each.particles.points) > 5 for each in run.reservoirs]) for run in runs(20)
    ]
    assert abs(np.mean(shares) - 2 * stats.t.sf(5, 4)) < 4 * np.std(shares) / 19**0.5


@pytest.mark.parametrize(
    ("first", "second", "codes"),
    [("any", "any", ()), ("none", "any", ("poor_mixing",)), ("same", "same", ("poor_mixing",))],
)
def test_chains_that_drift_into_a_tail_or_stick_there_are_flagged(first, second, codes):
    rng, walkers = np.random.default_rng(0), np.arange(1024)
    in_tail = {
        "any": lambda: rng.random(1024) < 0.05,
        "none": lambda: np.zeros(1024),
        "same": lambda: walkers % 21 == 0,
    }
    halves = 1 - np.c_[in_tail[first](), in_tail[second]()] * 1.0
    drawn = Estimate(0.0, 0.01, 5000.0)
    assert (
        ratio_of_sides(rng.normal(0, 0.01, 32), drawn, halves, walkers % 32).estimate.codes == codes
    )
