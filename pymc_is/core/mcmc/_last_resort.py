"""Hamiltonian chains that give a posterior within whatever budget is left, but no evidence."""

from contextlib import suppress

import numpy as np

from pymc_is._budget import BudgetExhausted, current_budget
from pymc_is.core._particles import Particles
from pymc_is.core._protocols import Array, Rng
from pymc_is.core.mcmc._hamiltonian import Dynamics, Phase, jittered, moved
from pymc_is.core.mcmc._warm_up import QUARTER_TURN, WarmUp, as_particles
from pymc_is.core.mixtures._transport import Composition

#: The gradients that a chain should have, and the fewest and most chains. Eight fill a vector.
_GRADIENTS, _FEWEST_CHAINS, _MOST_CHAINS = 2000, 8, 64
#: The share of the budget for the warm-up, and the fewest states that have diagnostics.
_WARM_UP, _FEWEST_STATES = 0.6, 4


def posterior_chains(
    dynamics: Dynamics, start: Array, draws: int, rng: Rng, threads: int
) -> Particles | None:
    """Return up to `draws` states in ``(chain, state, ...)`` arrays, if the budget allows any.

    If it ends before the chains have run with fixed tuning, the states are the warm-up's last.
    """
    budget = current_budget()
    affordable = min(budget.left, budget.seconds_left * threads / dynamics.seconds)
    count = int(np.clip(affordable / _GRADIENTS, _FEWEST_CHAINS, _MOST_CHAINS)) // 8 * 8
    warm: WarmUp | None = None
    states: list[Phase] = []
    with suppress(BudgetExhausted), np.errstate(all="ignore"):
        starts = np.tile(Composition(dynamics.layout.maps).forward(start[None])[0], (count, 1))
        starts[1:] += 0.1 * rng.standard_normal(starts[1:].shape)
        warm = WarmUp(dynamics, starts, rng, threads)
        limits = _WARM_UP * budget.left, _WARM_UP * budget.seconds_left
        with suppress(BudgetExhausted), budget.within(*limits, grace=False):
            warm.run()
        phase = warm.phase
        while warm.has_density and len(states) < max(draws / count, _FEWEST_STATES):
            schedule = jittered(rng, warm.step, QUARTER_TURN, count)
            phase = moved(rng, warm.target, phase, schedule)[0]
            states.append(phase)
    if len(states) >= _FEWEST_STATES:
        return as_particles(dynamics.layout, states)
    return warm.states() if warm and len(warm.recent) >= _FEWEST_STATES else None
