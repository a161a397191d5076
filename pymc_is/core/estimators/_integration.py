"""Plain Monte Carlo estimates of integrals and volumes, and the verdicts on them."""

import math
from dataclasses import replace

from scipy import special

from pymc_is.core._thresholds import MAX_LOST_SE, MAX_PARETO_K, MIN_ESS, MIN_TERMS
from pymc_is.core.errors._codes import Problem
from pymc_is.core.errors._estimate import Estimate
from pymc_is.core.errors._streaming import RunningMean, WeightMoments


def integral_estimate(mean: RunningMean, sizes: WeightMoments, lost: int) -> Estimate:
    """Return the mean of signed terms, judged by the tail of their absolute values, `sizes`.

    `lost` of the terms could not be formed, and were counted as zero.
    """
    details = {"variance": mean.se * mean.se, "running": mean.path}
    if not sizes.alive:
        problem = Problem(
            "few_terms",
            f"The integrand was zero at all {mean.count:,} draws, so the standard error is not "
            "known. Use a proposal with mass where it is not zero.",
        )
        return Estimate(0.0, math.inf, 0.0, (problem,), draws=mean.count, details=details)
    tail = sizes.estimate()
    problems: tuple[str, ...] = ()
    if tail.ess < MIN_ESS:
        problems = (
            Problem(
                "low_ess",
                f"In effect only {tail.ess:.1f} terms carry this integral, fewer than {MIN_ESS}. "
                "Use more draws, or a proposal that is closer to the absolute value of the "
                "integrand.",
            ),
        )
    elif tail.problems:
        problems = (
            Problem(
                "heavy_tail",
                f"The terms of this integral are heavy-tailed (Pareto k = {tail.pareto_k:.2f}, "
                f"above {MAX_PARETO_K}), so the standard error is too low. Use a proposal with "
                "heavier tails, or with more mass where the integrand is large, and check that the "
                "integral is finite.",
            ),
        )
    if lost / mean.count * math.exp(tail.value) > MAX_LOST_SE * mean.se:
        problems += (
            Problem(
                "float_range",
                f"{lost:,} of the {mean.count:,} draws were rounded onto the edge of the "
                "proposal's support, where it has no finite density, so the integral leaves their "
                "share out. Use a less extreme proposal, or change the variable of integration.",
            ),
        )
    # Terms that are all alike leave only rounding, which is still an error.
    se = max(mean.se, 4 * math.ulp(mean.mean))
    return replace(
        tail, value=mean.mean, se=se, problems=problems, draws=mean.count, details=details
    )


def volume_estimate(mean: RunningMean, hits: int, box: float) -> Estimate:
    """Return the volume of a region from its `hits` in a box, where `mean` is their share."""
    n = mean.count
    share, rarer = hits / n, min(hits, n - hits)
    upper = box * (float(special.betaincinv(hits + 1, n - hits, 0.95)) if hits < n else 1.0)
    if rarer:
        se, dof = box * mean.se, min(2.0 * rarer / max((1 - 2 * share) ** 2, 1e-12), n - 1.0)
    else:  # the 95% interval then reaches as far as the exact binomial one
        se, dof = box * -math.expm1(math.log(0.025) / n) / float(special.ndtri(0.975)), math.inf
    problems: tuple[str, ...] = ()
    if hits < MIN_TERMS:
        found = f"Only {hits} of {n:,} points" if hits else f"None of the {n:,} points"
        problems = (
            Problem(
                "few_terms",
                f"{found} fell inside, so little is known but an upper bound: the volume is below "
                f"{upper:.3g}, with 95% confidence. Use a tighter box or more draws.",
            ),
        )
    details = {
        "hits": hits,
        "variance": box * box * share * (1 - share) / (n - 1) if n > 1 else math.nan,
        "plugin_variance": box * box * share * (1 - share) / n,
        "upper_bound": upper,
        "running": mean.path * [1, box, box],
    }
    return Estimate(box * share, se, float(hits), problems, dof=dof, draws=n, details=details)
