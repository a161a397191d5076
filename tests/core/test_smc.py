import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_is.core.errors._genealogy import Genealogy, pool_lineages
from pymc_is.core.smc._engine import Resampling, Roulette, Step, run_smc, tracked
from pymc_is.core.weights._log_weights import ZeroWeightsError, log_mean_exp
from pymc_is.core.weights._resampling import SCHEMES


class Switching:
    """A two-state Markov chain whose every visit to state 1 multiplies the weight by `factor`."""

    def __init__(self, n, steps, factor, flip=0.2):
        self.n, self.steps, self.factor, self.flip = n, steps, factor, flip

    def start(self, rng):
        return self._weigh(rng.random(self.n) < 0.5, 1)

    def advance(self, rng, population, ancestors):
        state = population.step.state if ancestors is None else population.step.state[ancestors]
        return self._weigh(state ^ (rng.random(self.n) < self.flip), len(population.stages) + 1)

    def _weigh(self, state, stage):
        with np.errstate(divide="ignore"):
            return Step(state, np.log([1.0, self.factor])[state * 1], done=stage == self.steps)

    def exact(self):
        """Return log Z after each stage."""
        mass, log_z = np.array([0.5, 0.5]), []
        for _ in range(self.steps):
            mass = mass * [1, self.factor]
            log_z.append(np.log(mass.sum()))
            mass = ((1 - self.flip) * mass + self.flip * mass[::-1]) / mass.sum()
        return np.cumsum(log_z)


def lineage(variant, select, rng):
    genealogy = Genealogy(variant.n)
    return genealogy.finish(run_smc(variant, rng, tracked(select, genealogy)).log_weight)


RULES = {
    "never": Resampling("never"),
    "adaptive": Resampling("adaptive", threshold=0.7),
    "roulette": Roulette(Resampling("never"), 0.9),
    "adaptive roulette": Roulette(Resampling("adaptive"), 0.9),
    **{scheme: Resampling("always", scheme) for scheme in SCHEMES},
}


@pytest.mark.parametrize("rule", RULES)
def test_z_is_unbiased_at_every_stage_with_three_particles(rule):
    variant, rng = Switching(3, 5, 0.3), np.random.default_rng(0)
    runs = [run_smc(variant, rng, RULES[rule]).stages for _ in range(1200)]
    ratio = np.exp([[stage["log_normalizer"] for stage in run] for run in runs] - variant.exact())
    assert (np.abs(ratio.mean(axis=0) - 1) < 4 * ratio.std(axis=0) / np.sqrt(len(runs))).all()


def test_adaptive_resampling_follows_the_threshold():
    variant = Switching(200, 30, 0.5)
    stages = run_smc(variant, np.random.default_rng(1), RULES["adaptive"]).stages
    resampled = [stage["resampled"] for stage in stages[1:]]
    assert resampled == [stage["ess"] < 140 for stage in stages[:-1]]
    assert 0 < sum(resampled) < 29


def test_extinction_names_the_stage():
    with pytest.raises(ZeroWeightsError, match="died at step 1"):
        run_smc(Switching(20, 5, 0.0, flip=1.0), np.random.default_rng(0), Resampling())


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.floats(0.05, 0.99))
def test_roulette_only_kills_or_raises_light_particles(seed, threshold):
    rng = np.random.default_rng(seed)
    population = run_smc(Switching(50, 6, 0.2), rng, Resampling("never"))
    before = population.log_weight
    after = Roulette(Resampling("never"), threshold)(rng, population).log_weight
    level = log_mean_exp(before) + np.log(threshold)
    np.testing.assert_array_equal(after[before > level], before[before > level])
    light = after[before < level]
    assert (np.isclose(light, level) | (light == -np.inf)).all()


def test_without_resampling_the_variance_is_that_of_a_mean():
    found = lineage(Switching(300, 5, 0.5), Resampling("never"), np.random.default_rng(2))
    weight = np.exp(found.log_weight)
    assert found.variance == pytest.approx(weight.var(ddof=1) / weight.mean() ** 2 / 300)
    assert pool_lineages([found])[1].cluster is None


def assert_calibrated(lineages, exact):
    """The mean claimed variance is the true one, within 3.5 errors of the latter."""
    log_z = np.array([log_mean_exp(found.log_weight) for found in lineages])
    claimed = np.mean([found.variance for found in lineages])
    squares = np.square(log_z + claimed / 2 - exact)
    assert abs(claimed / squares.mean() - 1) < 3.5 * np.sqrt(2 / len(lineages))


@pytest.mark.parametrize("rule", [rule for rule in RULES if rule != "never"])
def test_the_variance_holds_for_every_rule(rule):
    # Weights this mild make multinomial resampling far noisier than weighting.
    variant, rng = Switching(200, 10, 0.7), np.random.default_rng(3)
    runs = [lineage(variant, RULES[rule], rng) for _ in range(250)]
    assert_calibrated(runs, variant.exact()[-1])


def test_the_variance_holds_after_the_first_ancestors_have_coalesced():
    variant, rng = Switching(100, 200, 0.85), np.random.default_rng(4)
    runs = [lineage(variant, RULES["multinomial"], rng) for _ in range(120)]
    assert np.median([found.ancestors for found in runs]) < 1.5
    assert_calibrated(runs, variant.exact()[-1])
    assert "Few ancestors survive" in pool_lineages(runs[:4])[0].problems[0]


def test_a_healthy_run_is_reliable_and_clustered_by_first_ancestor():
    variant, rng = Switching(1000, 30, 0.5), np.random.default_rng(5)
    runs = [lineage(variant, RULES["adaptive"], rng) for _ in range(4)]
    estimate, weighted = pool_lineages(runs)
    assert estimate.reliable
    assert abs(estimate.value - variant.exact()[-1]) < 4 * estimate.se
    assert weighted.interacting
    assert (np.diff(weighted.cluster) >= 0).all() and len(np.unique(weighted.cluster[0])) < 1000


def test_clusters_never_split_a_family():
    variant = Switching(500, 4, 0.5)
    genealogy = Genealogy(500)
    last = run_smc(variant, np.random.default_rng(6), tracked(RULES["multinomial"], genealogy))
    starts, root = genealogy.clusters(20), genealogy.finish(last.log_weight).root
    assert starts[0] == 0 and 10 < len(starts) <= 20
    assert (root[starts[1:]] != root[starts[1:] - 1]).all()
