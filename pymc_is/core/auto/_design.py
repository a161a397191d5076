"""How large a two-sided run must be. That is read from pilots, whose draws enter no estimate.

Work is counted in draws of the proposal. Only a budget that binds lets the clock into a design.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_is._budget import current_budget
from pymc_is.core._particles import batch_size
from pymc_is.core._protocols import Target
from pymc_is.core._thresholds import MAX_OVERSHOOT
from pymc_is.core.auto._policy import Policy
from pymc_is.core.estimators._two_sided import Design, TwoSided
from pymc_is.core.mcmc._move_tuning import MoveTuning, TemperingSettings, chain_correlations
from pymc_is.core.proposals._adaptive_proposal import FittedProposal
from pymc_is.core.weights._log_weights import log_mean_exp

#: The draws of a first pilot, and the fewest walkers and states of the chains.
_PILOT_DRAWS, _FEWEST_WALKERS, _FEWEST_STATES = 4096, 32, 8
#: The states of a chain that are worth one draw of the tail, and the least cutoff over Z.
_STATES_PER_DRAW, _LEAST_CUTOFF = 3, 10
_MOST_STAGES = 256
_MIXING = TemperingSettings(max_sweeps=4, correlations=(0.6, 0.7))


class Plan(NamedTuple):
    """A design, its work, whether its run is to be the estimate, and whether the budget cut it."""

    design: Design
    work: float
    is_final: bool
    is_cut: bool = False


class _Side(NamedTuple):
    """The variance and the work of one draw, or of one state of a chain."""

    variance: float
    work: float


def _sides_of(run: TwoSided, tuning: MoveTuning) -> tuple[_Side, _Side]:
    """Return what a run measured of its draws, and of its chains if they get a new `tuning`."""
    design, states = run.design, run.design.walkers * run.design.states
    state_work = run.walked / states * math.ceil(tuning.sweeps) / math.ceil(run.tuning.sweeps)
    draw_work = 1 + design.stages * run.walked / states / (design.stages + 3)
    return (
        _Side(run.ratio.draws_se**2 * design.draws, draw_work),
        _Side(run.ratio.chains_se**2 * states, state_work),
    )


@dataclass(frozen=True)
class Designer:
    """Designs runs on `target` that reach `tolerance`, and supply `kept` draws in all."""

    target: Target
    fit: FittedProposal
    tolerance: float
    kept: int
    policy: Policy

    @property
    def _affordable(self) -> float:
        """The draws that fit in the spare seconds, by a guess that depends on no clock."""
        size, components = self.target.size, len(self.fit.mixture.shares)
        own = 1e-6 + 5e-8 * size + components * (3e-8 + 2e-10 * size * min(size, 200))
        return self.policy.spare_seconds / (2 * self.target.seconds + own)

    @property
    def _spare_draws(self) -> float:
        # On a small concave target, Sobol points gain a digit for a few hundredths of a second.
        size = max(self.target.size, 3 if self.target.is_concave else 1)
        return min(self._affordable, 2**14 * size**1.3)

    def most_error(self, design: Design) -> float:
        """Return the error beyond which a run is made again. Only a costly one aims closely."""
        return self.tolerance * (MAX_OVERSHOOT if design.draws > 2 * self._spare_draws else 1)

    def first(self, tuning: MoveTuning, seconds: float) -> Plan:
        """Plan from the fit's own pilot, in which a draw took `seconds`."""
        log_z, efficiency = log_mean_exp(self.fit.pilot.log_weight), self.fit.efficiency
        chains = _Side(0.0, 4.5 + 12 * tuning.use_gradient + 3 * self.target.discrete.any())
        if efficiency > self.policy.good_efficiency:
            draws, states = self._sizes(_Side(1 / efficiency - 1, 1.0), chains, efficiency, False)
            is_expensive = self._affordable < _PILOT_DRAWS
            if (
                is_expensive or draws < 5 * _PILOT_DRAWS
            ):  # another pilot would cost more than it saves
                return self._within_budget(draws, states, 1.0, chains.work, seconds, log_z, tuning)
        draws = (
            _PILOT_DRAWS
            * (1 + self.fit.defence_ratio)
            * (1 if efficiency > self.policy.good_efficiency else 4)
        )
        states = 256 if self.target.is_concave else 4096 if tuning.use_gradient else 1024
        plan = self._within_budget(draws, states, 1.0, chains.work, seconds, log_z, tuning, 0.2)
        return plan._replace(is_final=False)

    def after(self, run: TwoSided, seconds: float) -> Plan | None:
        """Plan from a run that took `seconds`, or return None if the budget allows no better."""
        design, ratio, tuning = run.design, run.ratio, self._retuned(run)
        draws, chains = _sides_of(run, tuning)
        draw_work, state_work = draws.work, chains.work
        states, work = design.walkers * design.states, design.draws * draw_work + run.walked
        n, m = self._sizes(draws, chains, ratio.estimate.ess / design.draws, True)
        stages, length = design.stages, design.states
        is_settled = tuning.use_gradient == design.tuning.use_gradient
        if ratio.retained < self.policy.min_retained and stages < _MOST_STAGES:
            stages, is_settled = max(4 * stages, 4), False
            n, m = min(design.draws, 4 * states), states
            draw_work, state_work = stages * state_work / (design.stages + 3), 4 * state_work
        if "poor_mixing" in ratio.estimate.codes:
            length *= 3
        growth = (n * draw_work + m * state_work) / (design.draws * draw_work + run.walked)
        if (growth > self.policy.pilot_reach and n > 2 * self._spare_draws) or not is_settled:
            shrink = min(max(growth / 8, 1), self.policy.pilot_reach if is_settled else 2) / growth
            n, m, is_settled = n * shrink, m * shrink, False
        m = max(m, length * _FEWEST_WALKERS * (2 if length > design.states else 1))
        log_z, seconds = ratio.estimate.value, seconds / work
        plan = self._within_budget(n, m, draw_work, state_work, seconds, log_z, tuning, 0.9, length)
        if plan.is_cut and plan.design.draws < design.draws:
            return None
        design = plan.design._replace(stages=stages)
        return plan._replace(design=design, is_final=is_settled or plan.is_cut)

    def _retuned(self, run: TwoSided) -> MoveTuning:
        """Add sweeps, or gradients, if successive states were much alike where that matters."""
        if run.ratio.retained > 0.995 and self.fit.efficiency > self.policy.good_efficiency:
            return run.tuning
        with np.errstate(all="ignore"):
            correlations = chain_correlations(run.states, self.target.discrete)
        tuning = run.tuning.with_sweeps_for(correlations, _MIXING, self.target)
        if self.fit.maps and tuning.use_gradient:
            return replace(run.tuning, sweeps=2 * run.tuning.sweeps)
        return tuning

    def _sizes(
        self, draws: _Side, chains: _Side, efficiency: float, is_measured: bool
    ) -> tuple[float, float]:
        """Return the draws and states that reach the aim with the least work, by Neyman's rule."""
        policy, is_concave = self.policy, self.target.is_concave
        root = sum(math.sqrt(side.variance * side.work) for side in (draws, chains))
        safe = policy.safe_aim * self.tolerance
        se = min(root / math.sqrt(self._spare_draws), safe)
        if root**2 / safe**2 > 2 * self._spare_draws:
            se = (policy.close_aim if is_measured else policy.closest_aim) * self.tolerance
        se = max(se, policy.finest_aim * self.tolerance / (2 if is_concave else 1))
        n, m = (math.sqrt(side.variance / side.work) * root / se**2 for side in (draws, chains))
        for_kept = self.kept / max(efficiency, 0.05)
        # Where draws are efficient, more of them cost less than moving their copies apart.
        for_copies = (
            policy.rejuvenation_seconds / self.target.seconds / 2 if efficiency > 0.5 else 0
        )
        n = max(n, min(for_kept, max(self._spare_draws, for_copies) / draws.work))
        if not chains.variance:
            n = max(n, for_kept / 4)
        m = max(m, policy.chains_share * n * draws.work / chains.work)
        # Mass that no state of the chains has met may be about one over their effective number.
        if is_measured and not is_concave:
            m = max(m, min(policy.states_per_inverse_error / se, n * draws.work / 2 / chains.work))
        whole = 1 + self.fit.defence_ratio
        if (
            n < 2 * self._spare_draws and efficiency > self.policy.good_efficiency
        ):  # whole nets of Sobol points
            n = whole * 2 ** math.ceil(math.log2(n / whole) - 0.3)
        return max(n, 1024), m

    def _shortest(self, tuning: MoveTuning) -> float:
        """Return the states that a chain needs to reach a tail by local moves, if that is cheap."""
        if self.target.is_concave:
            return _FEWEST_STATES
        wanted = 32 if tuning.use_gradient else 8 * (self.target.size + 2) / tuning.sweeps
        return min(wanted, 128, self._affordable / (3 * _FEWEST_WALKERS))

    def _within_budget(
        self,
        draws: float,
        states: float,
        draw_work: float,
        state_work: float,
        seconds: float,
        log_z: float,
        tuning: MoveTuning,
        share: float = 0.9,
        length: float = _FEWEST_STATES,
    ) -> Plan:
        budget, work = current_budget(), draws * draw_work + states * state_work
        scale = max(min(share * min(budget.left, budget.seconds_left / seconds) / work, 1), 0)
        draws, states = max(scale * draws, 64), scale * states
        most = min(batch_size(self.target.size), 4096)
        length = max(length, self._shortest(tuning), math.sqrt(states) / 4, states / most)
        walkers = max(8 * round(states / length / 8), _FEWEST_WALKERS)
        even = 2 * math.ceil(length / 2)
        cutoff = max(draws * _STATES_PER_DRAW / (walkers * even), _LEAST_CUTOFF)
        design = Design(round(draws), walkers, even, log_z + math.log(cutoff), tuning)
        is_sobol = self.fit.efficiency > self.policy.good_efficiency
        return Plan(design._replace(is_sobol=is_sobol), scale * work, True, scale < 1)
