"""The numbers by which `sample` spends its work. None of them decides whether a result is reliable.

Those are in `core/_thresholds.py`. Seconds here are guesses for one core, and depend on no clock.
"""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Policy:
    """The tuning of the controller."""

    #: The seconds for first draws from the prior. They give only starts and a first answer.
    screening_seconds: float = 0.02
    #: The seconds for one evaluation from which it pays to compile and search a subset of the rows.
    many_rows_seconds: float = 2e-5
    #: Weighting loses efficiency exponentially with the dimension. Above this, gradients do better.
    max_weighted_size: int = 8
    #: Tempering runs with these multiples of its particles. Four times as many halve its error.
    tempering_efforts: tuple[int, ...] = (1, 4, 16)

    #: The Hamiltonian chains. The spread of so many gives an error to within a tenth.
    walkers: int = 64
    #: Chains that are worth fewer draws than this each are in different modes, or as good as that.
    least_ess_per_chain: float = 1.5
    #: A pilot can measure the variance that a pair of trajectories leaves in log Z up to this.
    measurable_variance: float = 6.0
    #: A run is worth a better whitening if it would take so many times the gradients of that.
    refining_worth: float = 16.0
    #: A pilot that lingers among divergences for this share of its moves, ten times what a run
    #: may, is not followed by one.
    hopeless_lingering: float = 0.02
    #: Chains give way to tempering if they would take so many times its guess, which is low.
    patience: float = 2.0
    #: The gradients of a usual run of them, and the estimates that a run takes with the latent
    #: variables integrated out: at least, and for each global one.
    chain_evaluations: int = 90_000
    marginal_evaluations: tuple[int, int] = (4000, 1000)
    #: The seconds for compiling and tuning such an estimate.
    marginal_seconds: float = 3.0
    #: The error with which a bridge on all the variables spares a costly one on the global ones.
    trial_error: float = 0.02
    #: Chains give way to integrating out after so many gradients, if the latent variables are known
    #: to have one mode or lie in small blocks. That is for the usual tolerance.
    trial_evaluations: float = 1.5e6
    usual_tolerance: float = 0.02

    #: The efficiency below which a fit at a mode has missed its shape, and is not worth a run.
    min_efficiency: float = 0.02
    #: The most fits to one exploration. If they all fail, the exploration itself lacks something.
    max_fits: int = 3
    #: The most runs on one fit: pilots that grow by `pilot_reach`, and two final runs.
    max_runs: int = 8
    #: The most times that one target is tried again with the leads of an audit.
    max_repairs: int = 2

    #: The error to aim at, over the tolerance. Where work is cheap, a wide margin spares a rerun.
    safe_aim: float = 0.6
    #: The same for costly work, and for a variance of plain draws, which Sobol points will lower.
    close_aim: float = 0.75
    closest_aim: float = 0.85
    #: So many seconds, which a user hardly notices, may go on more than the tolerance needs.
    spare_seconds: float = 0.1
    #: They go no further than this share of it, or half for a concave log density.
    finest_aim: float = 0.02
    #: A pilot sees too little of the tails to speak for a run of over so many times its work.
    pilot_reach: int = 32
    #: The least share of the work for the chains, without which no missing tail would show.
    chains_share: float = 0.12
    #: States for each unit of one over the error, so that chains would meet mass of that size.
    states_per_inverse_error: int = 6
    #: While the draws retain less of the mass than this, annealing starts or gets longer.
    min_retained: float = 0.1
    #: The efficiency above which a fit may need no further pilot, and gains from Sobol points.
    good_efficiency: float = 0.1

    #: Resampled copies are moved apart for so many seconds, or for as long as the run took, and by
    #: at most so many moves.
    rejuvenation_seconds: float = 2.0
    max_rejuvenations: int = 4

    #: How far a pilot's log Z may be too low, when it sets the precision of one term of a sum.
    pilot_shortfall: float = 0.3
    #: The loosest tolerance for a small term. With a larger error its checks would see too little.
    loosest_tolerance: float = 0.12

    #: The ESS from which draws are a usable posterior: a mean is then known to a tenth of its sd.
    usable_ess: int = 100
    #: The share of the budget that is kept for gradient chains, until there is such a posterior.
    reserve_share: float = 0.3

    def growth(self, tolerance: float) -> float:
        """Return how many times the usual work a tolerance takes, by any route, or at least 1."""
        return max(self.usual_tolerance / tolerance, 1) ** 2

    def for_tolerance(self, tolerance: float) -> "Policy":
        """Return the policy whose trial of chains allows for that."""
        return replace(self, trial_evaluations=self.growth(tolerance) * self.trial_evaluations)


POLICY = Policy()
