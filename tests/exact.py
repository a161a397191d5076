"""Assertions and answers shared by the tests."""

import numpy as np
import pymc as pm
from scipy import stats

QUIET = {"progressbar": False, "random_seed": 20}
ONE_DATUM = stats.norm.logpdf(1, 0, np.sqrt(2))


def assert_close(estimate, exact, largest_se=np.inf, *, errors=4.0, slack=0.0):
    """Assert a reliable estimate, a small standard error, and the truth within `errors` of them."""
    assert estimate.reliable, estimate.problems
    assert np.all(estimate.se <= largest_se), estimate
    reach = errors * estimate.se
    assert np.all(np.abs(estimate.value - exact) <= reach + slack + 1e-12), (estimate, exact)


def model_of(build, **options):
    with pm.Model(**options) as model:
        build()
    return model
