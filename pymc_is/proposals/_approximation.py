"""A variational approximation from ``pm.fit``, as a proposal with its own exact density.

PyMC fits it in the unconstrained coordinates, so it needs no Jacobian. It is not widened: the
Pareto k of the weights is then a verdict on the approximation itself.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_is._compat._pymc import is_a
from pymc_is._compat._state import building_graphs
from pymc_is.core._protocols import Array, Draws, Proposal, Rng, Runner
from pymc_is.core.mixtures._covariance import Dense, ShapeMatrix, diagonal
from pymc_is.core.mixtures._fit import fit_to_draws
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._graph_utils import evaluate

_FEWEST_PARTICLES = 20


class _NormalBlock(NamedTuple):
    columns: Array
    mean: Array
    shape: ShapeMatrix


class _Normal(Proposal):
    """Independent normal blocks of coordinates."""

    def __init__(self, blocks: Sequence[_NormalBlock], size: int) -> None:
        self._blocks, self._size = tuple(blocks), size

    def draw(self, rng: Rng, n: int) -> Draws:
        points = rng.standard_normal((n, self._size))
        for columns, mean, shape in self._blocks:
            points[:, columns] = mean + shape.color(points[:, columns])
        return Draws(points)

    def log_density(self, points: Array, terms: Array) -> Array:
        total = np.full(len(points), -self._size / 2 * math.log(2 * math.pi))
        for columns, mean, shape in self._blocks:
            white = shape.whiten(points[:, columns] - mean)
            total -= np.einsum("ij,ij->i", white, white) / 2 + shape.log_det
        return np.where(np.isnan(total), -np.inf, total)

    def grad_log_density(self, points: Array) -> Array:
        grad_log_density = np.empty_like(points)
        for columns, mean, shape in self._blocks:
            grad_log_density[:, columns] = -shape.push(shape.whiten(points[:, columns] - mean))
        return grad_log_density


def is_approximation(spec: Any) -> bool:
    """Say whether `spec` is what ``pm.fit`` returns, or an inference such as ``pm.ADVI()``."""
    return isinstance(spec, pm.variational.Approximation | pm.variational.Inference)


def approximation_proposal(spec: Any, compiled: CompiledModel, runner: Runner) -> Proposal:
    """Return the normal of an ADVI fit, or a mixture fitted to the particles of an SVGD one."""
    groups = spec.approx.groups if isinstance(spec, pm.variational.Inference) else spec.groups
    columns = _columns(groups, compiled)
    if len(groups) == 1 and is_a(groups[0], "EmpiricalGroup"):
        [particles] = _values(groups[0].histogram)
        if len(particles) < _FEWEST_PARTICLES:
            raise ValueError(
                f"The approximation has only {len(particles)} particles, too few to fit to. It "
                f"needs {_FEWEST_PARTICLES}."
            )
        points, weight = particles[:, np.argsort(columns[0])], np.ones(len(particles))
        return fit_to_draws(runner.rng(), compiled, points, weight / len(weight), runner.cores)
    return _Normal(list(map(_block, groups, columns)), compiled.size)


def _columns(groups: Sequence[Any], compiled: CompiledModel) -> list[Array]:
    """Return the model's coordinate for each coordinate of each group."""
    sites = compiled.graph.sites
    wanted = {sites[variable.name].value.name: variable for variable in compiled.variables}
    advice = "It is from another model, or the transforms differ."
    columns = []
    for group in groups:
        parts = []
        for name, _, shape, _ in group.ordering.values():
            if name not in wanted:
                raise ValueError(f"The approximation has {name!r}, and the model has not. {advice}")
            variable = wanted.pop(name)
            own = sites[variable.name].value_shape
            if tuple(shape) != own:
                raise ValueError(
                    f"In the approximation {name!r} has shape {tuple(shape)}, and in the model "
                    f"{own}. {advice}"
                )
            if variable.discrete:
                raise ValueError(f"The model's variable {name!r} is discrete. {advice}")
            parts.append(np.arange(compiled.size)[variable.slice])
        columns.append(np.concatenate(parts))
    if wanted:
        raise ValueError(f"The approximation lacks the model's {next(iter(wanted))!r}. {advice}")
    return columns


def _block(group: Any, columns: Array) -> _NormalBlock:
    if is_a(group, "MeanFieldGroup"):
        mean, scale = _values(group.mean, group.std)
        return _NormalBlock(columns, mean, diagonal(scale))
    if is_a(group, "FullRankGroup"):
        mean, lower = _values(group.mean, group.L)
        log_det = float(np.log(np.diag(lower)).sum())
        return _NormalBlock(columns, mean, Dense(lower.T, np.linalg.inv(lower.T), log_det))
    raise ValueError(
        f"The density of a {type(group).__name__} is not known. Give draws from the approximation "
        "instead: proposal=approximation.sample(2000)."
    )


def _values(*symbols: Any) -> list[Array]:
    with building_graphs():
        values = [np.array(value, dtype=np.float64) for value in evaluate(symbols)]
    if not all(np.isfinite(value).all() for value in values):
        raise ValueError("The approximation's parameters are not finite: its fit has diverged.")
    return values
