"""How often a 95% interval covers the truth on either side of each reliability threshold.

These are the figures in ``pymc_is/core/_thresholds.py``. Each study varies a run until its
statistic crosses the threshold, and ignores the verdict. All targets have a known constant.

    python -m examples.benchmarks.thresholds
"""

import numpy as np
import pymc as pm
from scipy import stats

from pymc_is.core import _thresholds as thresholds
from pymc_is.core._protocols import Chain
from pymc_is.core.errors._averages import Weighted, mean_weight, pool_chains, weighted_mean
from pymc_is.core.errors._genealogy import Genealogy, pool_lineages
from pymc_is.core.estimators._bridge import solve
from pymc_is.core.smc._engine import Resampling, Step, run_smc, tracked
from pymc_is.core.smc._runs import pool_runs, temper
from pymc_is.model._compiled import compile_model
from pymc_is.proposals._prior import prior_proposal


def covers(estimate, truth=0.0):
    low, high = estimate.interval()
    return low <= truth <= high


def normal_weights(rng, n, size, spread):
    x = rng.normal(0, spread, (1, n, size))
    return mean_weight(Weighted((stats.norm.logpdf(x) - stats.norm.logpdf(x, 0, spread)).sum(-1)))


def ess(rng):
    found = normal_weights(rng, int(10 ** rng.uniform(2, 4.3)), 10, 1.7)
    return found.ess, covers(found)


def log_se(rng):
    se = 10 ** rng.uniform(-0.7, 0.35)
    found = pool_chains(rng.normal(-(se**2) / 2, se, 4), np.full(4, se))
    return found.se, covers(found)


def terms(rng):
    chance = 10 ** rng.uniform(-3, -1)
    hit = rng.random((1, 1000)) < chance
    return hit.sum(), covers(weighted_mean(Weighted(np.zeros(hit.shape)), hit * 1.0), chance)


class FixedTrait:
    """Particles that never move, so that resampling can only lose ancestors."""

    def start(self, rng):
        return self.weigh(rng.normal(size=100), 0)

    def advance(self, rng, population, ancestors):
        return self.weigh(population.step.state[ancestors], len(population.stages))

    def weigh(self, trait, step):
        return Step(trait, -0.05 * (trait - 1) ** 2, step + 1 == self.steps)


def ancestors(rng):
    variant, lineages = FixedTrait(), []
    variant.steps = int(10 ** rng.uniform(1, 2.3))
    for _ in range(4):
        genealogy = Genealogy(100)
        select = tracked(Resampling("always", "multinomial"), genealogy)
        lineages.append(genealogy.finish(run_smc(variant, rng, select).log_weight))
    precision = 0.1 * variant.steps
    truth = -np.log1p(precision) / 2 - precision / (1 + precision) / 2
    return sum(each.ancestors for each in lineages), covers(pool_lineages(lineages)[0], truth)


def overlap(rng):
    shift, n = rng.uniform(3, 6), 2000
    inner, outer = rng.normal(shift, 1, (4, n // 4)), rng.normal(0, 1, (32, n // 32))
    found, _, shared = solve(*(shift * x - shift**2 / 2 for x in (inner, outer)))
    return shared, covers(found)


with pm.Model() as model:
    pm.Normal("y", pm.Normal("x", shape=4), 0.2, observed=np.ones(4))


def particles(rng):
    target, n = compile_model(model), int(10 ** rng.uniform(1.4, 2.6))
    start = prior_proposal(target)
    found = pool_runs([temper(target, start, n, Chain(0, rng)) for _ in range(4)])
    return n, covers(found, 4 * stats.norm.logpdf(1, 0, np.hypot(1, 0.2)))


STUDIES = {
    "MIN_ESS": (ess, 4000),
    "MAX_LOG_SE": (log_se, 4000),
    "MIN_TERMS": (terms, 4000),
    "MIN_ANCESTORS": (ancestors, 1000),
    "MIN_OVERLAP": (overlap, 2000),
    "MIN_PARTICLES": (particles, 400),
}
TAILS = {
    "bounded": lambda rng: mean_weight(Weighted(np.log((1 + rng.random((1, 4000)) ** 99) / 1.01))),
    "k = 0.75": lambda rng: normal_weights(rng, 4000, 1, 0.5),
}


def main():
    rng = np.random.default_rng(0)
    print("Coverage (runs), within a factor of 4 below and above the threshold")
    for name, (study, runs) in STUDIES.items():
        statistic, covered = np.array([study(rng) for _ in range(runs)]).T
        ratio = statistic / getattr(thresholds, name)
        sides = [covered[(ratio >= low) & (ratio < 4 * low)] for low in (0.25, 1)]
        print(name, *(f"{side.mean():.1%} ({len(side)})" for side in sides))
    rng = np.random.default_rng(0)
    print("Share of 500 runs of 4,000 draws with k above the threshold, and flagged for the tail")
    for name, weigh in TAILS.items():
        found = [weigh(rng) for _ in range(500)]
        high = np.mean([each.pareto_k > thresholds.MAX_PARETO_K for each in found])
        flagged = np.mean(["heavy-tailed" in " ".join(each.problems) for each in found])
        print(name, f"{high:.1%} {flagged:.1%}, coverage {np.mean(list(map(covers, found))):.1%}")


if __name__ == "__main__":
    main()
