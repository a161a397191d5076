"""Hamiltonian chains that give a posterior within whatever budget is left, but no evidence."""

from contextlib import suppress

import numpy as np

from pymc_is._budget import BudgetExhausted, current_budget
from pymc_is.core._particles import Particles
from pymc_is.core._protocols import Array, Rng
from pymc_is.core.mcmc._move_tuning import span_of
from pymc_is.core.mcmc._moves import Walkers
from pymc_is.core.mcmc._path import GeometricPath
from pymc_is.core.mcmc._warm_up import Warmed, adaptation_windows
from pymc_is.core.mixtures._covariance import diagonal
from pymc_is.core.mixtures._student_t import Component

#: The gradients that a chain should have, and the fewest and most chains. Eight fill a vector.
_GRADIENTS, _FEWEST_CHAINS, _MOST_CHAINS = 4000, 8, 64
#: The share of the budget for the warm-up, and the fewest states that have diagnostics.
_WARM_UP, _FEWEST_STATES = 0.6, 8


def posterior_chains(path: GeometricPath, start: Array, draws: int, rng: Rng) -> Particles | None:
    """Return up to `draws` states in ``(chain, state, ...)`` arrays, if the budget allows any.

    If it ends before the chains have run with fixed tuning, the states are the warm-up's last.
    """
    budget, target = current_budget(), path.target
    affordable = min(budget.left, budget.seconds_left * path.threads / (3 * target.seconds))
    count = int(np.clip(affordable / _GRADIENTS, _FEWEST_CHAINS, _MOST_CHAINS)) // 8 * 8
    warmed: Warmed | None = None
    states: list[Particles] = []
    with suppress(BudgetExhausted), np.errstate(all="ignore"):
        windows = adaptation_windows(path, _first_metric(path, start, rng), count, rng)
        warmed, is_settled = next(windows)
        limits = _WARM_UP * budget.left, _WARM_UP * budget.seconds_left
        with suppress(BudgetExhausted), budget.within(*limits, grace=False):
            while not is_settled:
                warmed, is_settled = next(windows)
        last = Particles(*(each[:, -1] for each in warmed.by_chain(count)))
        walkers, span = (
            Walkers(path, 1.0, warmed.metric, last),
            span_of(last.points, target.discrete),
        )
        while len(states) < max(draws / count, _FEWEST_STATES):
            warmed.tuning.local_moves(rng, walkers, span)
            states.append(walkers.particles)
    if len(states) >= _FEWEST_STATES:
        return Particles(*(np.stack(each, axis=1) for each in zip(*states, strict=True)))
    return warmed.by_chain(count) if warmed else None


def _first_metric(path: GeometricPath, start: Array, rng: Rng) -> Component:
    """Guess each coordinate's sd from how its gradient varies near `start`, as for a normal."""
    offsets = 0.1 * rng.standard_normal((_FEWEST_CHAINS, len(start)))
    gradient = path.gradient(start + offsets, 1.0)[1]
    variance = offsets.std(axis=0) / np.maximum(gradient.std(axis=0), 1e-3)
    return Component(start, diagonal(np.sqrt(variance)))
