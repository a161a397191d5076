"""A check of weighted subsets that owes nothing to how they were found.

Markov chains leave the posterior as it is. If chains started from the particles move an inclusion
probability by more than its error, the particles were not from the posterior.
"""

import numpy as np

from pymc_is.core._protocols import Rng
from pymc_is.core._thresholds import DRIFT_Z, INCLUSION_DRIFT
from pymc_is.core.errors._codes import Problem
from pymc_is.core.weights._log_weights import normalize
from pymc_is.core.weights._resampling import resample
from pymc_is.selection._summaries import SelectionRun
from pymc_is.selection.linear._factor import fit_subsets, new_factor
from pymc_is.selection.linear._moves import SweepSettings, new_scratch, run_chains
from pymc_is.selection.linear._regression_problem import RegressionProblem
from pymc_is.selection.linear._subset_prior import SubsetPrior
from pymc_is.selection.linear._tempering import similar_pairs

_CHAINS, _SWEEPS = 300, 10


def drift_problems(
    rng: Rng, problem: RegressionProblem, prior: SubsetPrior, outcome: SelectionRun
) -> tuple[str, ...]:
    """Describe inclusion probabilities that Markov chains move away from."""
    pairs, chance = similar_pairs(problem)
    jumps = rng.permutation(pairs[resample(rng, chance, 4 * len(pairs))]) if len(pairs) else pairs
    plan = SweepSettings(
        1.0, prior.log_odds, prior.by_count, jumps, min(len(jumps), problem.units), _SWEEPS
    )
    rows = rng.permutation(outcome.log_target.size)
    rows = rows[resample(rng, normalize(outcome.weighted.log_weight.ravel()[rows]), _CHAINS)]
    subsets = outcome.subsets.reshape(-1, 1, problem.units)[rows]
    scores = fit_subsets(problem, subsets[:, 0])[0][:, None].copy()
    work = (rng, problem, plan, new_factor(problem), new_scratch(problem), subsets, scores)
    for _ in range(2):  # the first round only lets the chains move away
        conditional = np.zeros((_CHAINS, problem.units))
        run_chains(*work, conditional, np.zeros(4, np.int64))
    conditional /= _SWEEPS
    drift = np.abs(conditional.mean(axis=0) - outcome.inclusion.value)
    se = np.sqrt(conditional.var(axis=0) / _CHAINS + outcome.inclusion.se**2)
    moved = drift > DRIFT_Z * se + INCLUSION_DRIFT
    if not moved.any():
        return ()
    return (
        Problem(
            "not_stationary",
            f"Markov chains started from the particles move an inclusion probability by "
            f"{drift[moved].max():.2g}, far beyond its standard error: the steps lost part of the "
            "posterior. Use method='smc'.",
        ),
    )
