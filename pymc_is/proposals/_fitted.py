"""Proposals that are fitted: at the mode, by adaptation, or to an earlier result."""

import numpy as np

from pymc_is._compat._arviz import Result
from pymc_is.core._protocols import Proposal, Runner
from pymc_is.core.mixtures._fit import fit_to_draws
from pymc_is.core.modes._laplace import laplace
from pymc_is.core.proposals._adaptive_proposal import Explored, adapt, explore
from pymc_is.core.proposals._support import find_support
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._posterior_draws import posterior_points
from pymc_is.proposals._prior import prior_proposal

_FEWEST_DRAWS = 20


def adaptive_proposal(compiled: CompiledModel, runner: Runner) -> Proposal:
    """Return a mixture fitted by tempering and iterated weighting, mixed with the prior."""
    rng = runner.rng()
    prior = find_support(compiled, prior_proposal(compiled), rng, runner.cores)
    if not compiled.size:
        return prior
    explored = Explored.from_runs(explore(compiled, prior, runner))
    return adapt(compiled, prior, explored, runner, prior.draw(rng, 64).points).proposal


def laplace_proposal(compiled: CompiledModel, runner: Runner) -> Proposal:
    """Return a Student-t at the mode of the unconstrained density."""
    if discrete := [variable.name for variable in compiled.variables if variable.discrete]:
        raise ValueError(
            f"proposal='laplace' needs continuous variables, and {discrete[0]!r} is discrete. Use "
            "proposal='adaptive'."
        )
    rng = runner.rng()
    prior = prior_proposal(compiled)
    if not compiled.size:
        return prior
    starts = np.vstack([compiled.initial_point(), prior.draw(rng, 32).points])
    return laplace(compiled, starts[np.isfinite(starts).all(axis=1)], runner.cores)


def result_proposal(idata: Result, compiled: CompiledModel, runner: Runner) -> Proposal:
    """Return a mixture fitted to the posterior of an earlier result or a trace."""
    if not compiled.size:
        return prior_proposal(compiled)
    points = posterior_points(idata, compiled, "The proposal").reshape(-1, compiled.size)
    points = points[np.isfinite(points).all(axis=1)]
    first = np.flatnonzero(np.r_[True, (points[1:] != points[:-1]).any(axis=1)][: len(points)])
    if (
        len(first) < (1 if compiled.discrete.all() else _FEWEST_DRAWS)
        or len(points) < _FEWEST_DRAWS
    ):
        raise ValueError(
            f"The proposal has only {len(first)} distinct draws inside the model's support, too "
            f"few to fit to. It needs {_FEWEST_DRAWS}."
        )
    weight = np.diff(first, append=len(points)) / len(points)
    if compiled.discrete.all():
        first, weight = np.arange(len(points)), np.full(len(points), 1 / len(points))
    return fit_to_draws(runner.rng(), compiled, points[first], weight, runner.cores)
