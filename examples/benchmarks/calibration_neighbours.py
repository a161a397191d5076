"""How often the 95% intervals of the questions about one fit cover the exact answer.

    python -m examples.benchmarks.calibration_neighbours [folds | factors]

Each run makes a new fit, so that its error counts too.
"""

import argparse
import warnings

import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_is as pmis
from examples.benchmarks import predictive_models as known

SEEDS = 20


def total_of(case):
    """Return a model, and what says whether its total score is covered."""
    exact = case.scores(**case.options).sum()

    def covered(fit, **options):
        low, high = pmis.cross_validate(fit, **case.options, **options).estimate.interval()
        return [low <= exact <= high]

    return case.model, covered


def regression():
    """Return a model of two slopes, and its log evidence for any priors of them."""
    rng = np.random.default_rng(11)
    x = rng.normal(size=(25, 2))
    y = x @ [0.9, 0.2] + rng.normal(0, 0.8, 25)
    with pm.Model() as model:
        mean = pm.Normal("a") * x[:, 0] + pm.Normal("b") * x[:, 1]
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)
    log_sigma = np.linspace(-2, 1.5, 141)

    def log_evidence(a=1.0, b=1.0, sign=0):
        """With a `sign`, only the part where the first slope has it."""
        prior, parts = np.diag([a * a, b * b]), []
        for each in log_sigma:
            whole = x @ prior @ x.T + np.exp(2 * each) * np.eye(25)
            gain = prior @ np.linalg.solve(whole, x).T
            z = sign * (gain @ y)[0] / np.sqrt((prior - gain @ x @ prior)[0, 0] + 1e-300)
            own = stats.multivariate_normal(cov=whole).logpdf(y) + known.of_log_scale(each)
            parts.append(own + (special.log_ndtr(z) if sign else 0))
        return special.logsumexp(parts) + np.log(log_sigma[1] - log_sigma[0])

    return model, log_evidence


def within(table, exact, value="log_bayes_factor", se="log_bayes_factor_se"):
    """Say of each row whether its interval, on 31 degrees of freedom, holds the exact value."""
    return (abs(table[value] - exact) <= stats.t.ppf(0.975, 31) * table[se]).tolist()


def factor_problems():
    """Return a model and a function that says what is covered, for each kind of question."""
    model, z = regression()
    rare, point = z(sign=-1) + np.log(2) - z(), z(b=0) - z()
    widths = [0.03, 0.3, 30]
    curve, (both, no_a, no_b, none) = [z(a=x) for x in widths], (z(), z(0), z(b=0), z(0, 0))
    terms = [np.logaddexp(both, x) - np.logaddexp(y, none) for x, y in ((no_b, no_a), (no_a, no_b))]
    questions = {
        "a direction that no draw takes": lambda fit, **options: within(
            pmis.hypothesis(fit, "a < 0", **options), rare
        ),
        "a point null": lambda fit, **options: within(
            pmis.hypothesis(fit, "b == 0", **options), point
        ),
        "three priors": lambda fit, **options: within(
            pmis.sensitivity(fit, {"a": widths}, **options), curve, "log_evidence", "se"
        ),
        "two terms": lambda fit, **options: within(pmis.compare_terms(fit, **options).terms, terms),
    }
    return {name: (model, covered) for name, covered in questions.items()}


def fold_problems():
    """Return the same for cross-validation."""
    names = "far_outlier", "count_for_each_row", "varying_slopes", "walk_of_counts"
    return {name: total_of(known.KNOWN[name]()) for name in names}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["folds", "factors"])
    warnings.simplefilter("ignore")
    problems = {"folds": fold_problems, "factors": factor_problems}[parser.parse_args().study]()
    for name, (model, covered) in problems.items():
        hits = []
        for seed in range(SEEDS):
            options = {"model": model, "random_seed": seed, "progressbar": False, "cores": 1}
            hits += covered(pmis.sample(**options), **options | {"random_seed": SEEDS + seed})
        print(f"{name}: {sum(hits)} of {len(hits)} intervals cover", flush=True)
