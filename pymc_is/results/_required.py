"""The sample size that a wanted error needs."""

import math

import numpy as np

from pymc_is._checks import check_number
from pymc_is.core.errors._estimate import Estimate, warn_unreliable


def required_draws(estimate: Estimate, se: float) -> int:
    """Return how many draws would bring the error of a pilot estimate to `se`.

    The error is taken to fall as one over the root of the number of draws. With Sobol points it
    falls faster, and the answer errs on the large side.

    Parameters
    ----------
    estimate : Estimate
        From a pilot run. For an array, the element with the largest error decides.
    se : float
        The standard error wanted, in the units of the estimate. For a variance v give ``sqrt(v)``,
        and for a 95% interval of half-width d give ``d / 1.96``.

    Returns
    -------
    int
        The total over all chains, counted as ``estimate.draws`` is. For log Z from `sample_sir`
        that is the pool, and from `sample_rejection` the number of proposals.

    Warns
    -----
    ReliabilityWarning
        If the pilot is not reliable.

    Examples
    --------
    >>> import pymc_is as pmis
    >>> pmis.required_draws(pmis.Estimate(3.0, 0.5, draws=100), se=0.25)
    400
    """
    if not isinstance(estimate, Estimate):
        raise TypeError(
            f"estimate must be an Estimate, not a {type(estimate).__name__}. Get one from "
            "expectation, log_evidence, integrate or volume."
        )
    wanted = check_number("se", se, 0)
    if not estimate.draws:
        raise ValueError("The estimate does not say how many draws it came from.")
    error = float(np.max(estimate.se, initial=0.0))
    if not math.isfinite(error) or (estimate.problems and not np.any(estimate.ess)):
        reason = " ".join(estimate.problems) or "Use more draws."
        raise ValueError(f"The pilot has no usable standard error to scale from. {reason}")
    needed = estimate.draws * (error / wanted) * (error / wanted)
    if not math.isfinite(needed):
        raise ValueError(f"se={wanted:g} is out of reach from a standard error of {error:g}.")
    warn_unreliable(estimate.problems)
    return max(math.ceil(needed * (1 - 1e-12)), 1)
