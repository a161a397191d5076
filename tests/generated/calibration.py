"""Simulation-based calibration: the truth has a uniform rank among the posterior draws."""

import numpy as np
from scipy import stats

FALSE_ALARM_RATE = 1e-3  # of a whole run
QUANTITIES = ("parameter", "log likelihood")
TAIL = 0.01


def rank(rng, truth, draws):
    """The rank of the truth, spread evenly over (0, 1), with ties broken at random."""
    tied = np.isclose(draws, truth, rtol=1e-12, atol=0)
    below = np.sum((draws < truth) & ~tied)
    return float((below + rng.random() * (tied.sum() + 1)) / (len(draws) + 1))


def ranks_in(rng, problem, posterior):
    """The ranks of one global parameter, if there is any, and of the log likelihood."""
    truth = {name: np.asarray(value)[None] for name, value in problem.truth.items()}
    draws = {}
    for name, value in truth.items():
        if name in problem.priors and not problem.priors[name].free:
            draws[name] = value
        else:
            draws[name] = posterior[name].to_numpy().reshape(-1, *value.shape[1:])
    with np.errstate(all="ignore"):
        at_truth = problem.log_likelihood(truth)[0]
        ranks = {"log likelihood": rank(rng, at_truth, problem.log_likelihood(draws))}
    free = [name for name, prior in problem.priors.items() if prior.free]
    if free:
        name = free[rng.integers(len(free))]
        ranks["parameter"] = rank(rng, truth[name][0], draws[name])
    return ranks


def p_values(ranks):
    """Test uniformity by Kolmogorov and Smirnov, and by the count in the two tails."""
    ranks = np.asarray(ranks)
    extreme = int(np.sum((ranks < TAIL) | (ranks > 1 - TAIL)))
    return {
        "Kolmogorov-Smirnov": stats.kstest(ranks, "uniform").pvalue,
        "tails": stats.binomtest(extreme, len(ranks), 2 * TAIL, alternative="greater").pvalue,
    }


def rejected(ranks):
    """Whether one quantity's ranks are not uniform, with Bonferroni's correction for the run."""
    tests = p_values(ranks)
    return min(tests.values()) < FALSE_ALARM_RATE / (len(tests) * len(QUANTITIES))
