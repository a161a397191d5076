"""The posterior over the subsets of a linear problem, as a target for Markov chains."""

import numpy as np

from pymc_is.core._protocols import Array, Rng
from pymc_is.selection._moves import States, SubsetTarget
from pymc_is.selection._network import BayesianNetwork
from pymc_is.selection.linear._dependence import largest_vif
from pymc_is.selection.linear._factor import fit_subsets, new_factor
from pymc_is.selection.linear._moves import SweepSettings, new_scratch, run_chains
from pymc_is.selection.linear._regression_problem import MAX_VIF, RegressionProblem
from pymc_is.selection.linear._subset_prior import SubsetPrior
from pymc_is.selection.linear._swept import Swept
from pymc_is.selection.linear._tempering import jumps_per_sweep


class LinearSubsets(SubsetTarget):
    """It moves by sweeps with these `jumps`. `mean` is about that of the indicators."""

    def __init__(
        self, problem: RegressionProblem, prior: SubsetPrior, jumps: Array, mean: Array
    ) -> None:
        self.problem, self.prior, self.units = problem, prior, problem.units
        tried = jumps_per_sweep(jumps, self.units)
        self._plan = SweepSettings(1.0, prior.log_odds, prior.by_count, jumps, tried, 1)
        columns = np.append(problem.always, problem.members)
        widths = np.diff(problem.starts)
        size = len(problem.always) + float(mean @ widths)
        self.seconds = self._refit_seconds = 5e-7 + 5e-11 * size**2 * (len(problem.gram) + size)
        self._swept = None
        # Leaving a column out raises no variance inflation factor.
        if largest_vif(problem.gram, columns.tolist()) <= MAX_VIF:
            self._swept = Swept.on(problem, mean > 0.5)
            apart = float(np.abs(mean - self._swept.subset) @ widths)
            self.seconds = 3e-7 + 2e-9 * self.units + 1e-9 * apart**2 + 3e-11 * apart**3

    @property
    def move_seconds(self) -> float:
        return 4 * self._refit_seconds + 1e-7 * (self.units + self._plan.jumps_per_sweep)

    def log_density(self, points: Array) -> Array:
        subsets = np.require(points[:, : self.units], np.uint8, ["C", "W"])
        if self._swept is None:
            return self.prior.log_density(subsets) + fit_subsets(self.problem, subsets)[0]
        scores = self._swept.log_scores(self.problem, subsets)
        return np.where(
            self.problem.allows(subsets), self.prior.log_density(subsets) + scores, -np.inf
        )

    def move(self, rng: Rng, states: States, fit: BayesianNetwork) -> Array:
        return self.sweep(rng, states)

    def sweep(self, rng: Rng, states: States, **settings: float) -> Array:
        """Sweep with any other `settings`. Return the sums of the conditional probabilities."""
        subsets, problem = states.points[:, None], self.problem
        scores = (states.log_density - self.prior.log_density(states.points))[:, None]
        conditional, plan = np.zeros(states.points.shape), self._plan._replace(**settings)  # type: ignore[arg-type]
        work = problem, plan, new_factor(problem), new_scratch(problem)
        subsets, scores = subsets.copy(), scores.copy()
        run_chains(rng, *work, subsets, scores, conditional, np.zeros(4, np.int64))
        states.points[:] = subsets[:, 0]
        states.log_density[:] = scores[:, 0] + self.prior.log_density(states.points)
        return conditional
