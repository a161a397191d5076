"""The rules that decide whether an average of weighted terms can be trusted."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_is.core._protocols import Array
from pymc_is.core._thresholds import (
    CHAIN_SE_FACTOR,
    CHAIN_TEST_LEVEL,
    HEAVY_TAIL_DOF,
    HEAVY_TAIL_PEAK,
    HEAVY_TAIL_PEAK_SHARE,
    MAX_LOG_SE,
    MAX_PARETO_K,
    MIN_ESS,
)
from pymc_is.core.errors._codes import Problem


class Advice(NamedTuple):
    """What the user of a sampler can do about heavy-tailed weights, and about a low ESS."""

    heavy_tail: str
    low_ess: str


#: For samplers whose user chose the proposal, and for those that fit their own.
CHOOSE_PROPOSAL = Advice(
    "Use a proposal with heavier tails, or pymc_is.sample().",
    "Use more draws or a proposal closer to the target.",
)
RAISE_BUDGET = Advice(*["Raise the budget if it ran out, or else reparametrise the model."] * 2)


def heavy_tailed(k: float, peak: float, dof: float, n: int) -> bool:
    """Say whether `n` terms have a tail that makes their standard error meaningless.

    `dof` is from `variance_dof`, and `peak` is the largest absolute term over the mean.
    """
    stands_out = peak > max(HEAVY_TAIL_PEAK, HEAVY_TAIL_PEAK_SHARE * math.sqrt(n))
    return k > MAX_PARETO_K and dof < HEAVY_TAIL_DOF and stands_out


def weight_problems(ess: float, k: float, heavy: bool, advice: Advice) -> tuple[str, ...]:
    """Describe what is wrong with importance weights. `heavy` comes from `heavy_tailed`."""
    problems = []
    if heavy:
        problems.append(
            Problem(
                "heavy_tail",
                f"The weights are heavy-tailed (Pareto k = {k:.2f}, above {MAX_PARETO_K}), so the "
                f"standard error is too low. {advice.heavy_tail}",
            )
        )
    if ess < MIN_ESS:
        problems.append(
            Problem(
                "low_ess",
                f"The effective sample size is only {ess:.1f}, below {MIN_ESS}. {advice.low_ess}",
            )
        )
    return tuple(problems)


def chain_problems(log_z: Array, se: Array) -> tuple[str, ...]:
    """Describe what is wrong with chains' estimates of log Z, given each chain's own error."""
    chains = len(log_z)
    if not np.isfinite(log_z).all():
        return (
            Problem(
                "chains_disagree",
                "In some chains every weight is zero. Use more draws or a better proposal.",
            ),
        )
    variance = float(np.mean(np.square(se)))
    if chains < 2 or not variance > 0:
        return ()
    spread = float(np.var(log_z, ddof=1))
    rounding = (1e-12 * (1 + np.abs(log_z).max())) ** 2
    statistic = (chains - 1) * spread / (CHAIN_SE_FACTOR**2 * variance + rounding)
    if special.chdtrc(chains - 1, statistic) > CHAIN_TEST_LEVEL:
        return ()
    return (
        Problem(
            "chains_disagree",
            f"The chains disagree: their log normalisers have a spread of {math.sqrt(spread):.2g}, "
            f"where their standard errors allow {math.sqrt(variance):.2g}. Some may have missed "
            "part of the target. Use more draws.",
        ),
    )


def precision_problems(se: float) -> tuple[str, ...]:
    """Describe an error of log Z that is too large to stand for an interval."""
    if se <= MAX_LOG_SE:
        return ()
    return (
        Problem(
            "imprecise",
            f"The standard error of log Z is {se:.2g}, too large to be sure of. Use more draws.",
        ),
    )
