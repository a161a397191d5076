"""A whole Hamiltonian trajectory in whitened coordinates, as one compiled function.

The whitening's numbers are an input, so a new fit compiles nothing.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_is._budget import Budget, spend
from pymc_is.compiler import TapeFunction
from pymc_is.compiler.tape import _algebra as tape
from pymc_is.compiler.tape import _moves as moves
from pymc_is.compiler.tape._cost import nanoseconds
from pymc_is.compiler.tape._node import Call, Node, const, everything, placeholder
from pymc_is.compiler.tape._replace import replace
from pymc_is.compiler.tape._reverse import NoDerivative, pull_back
from pymc_is.core._protocols import Array, Target
from pymc_is.core.mcmc._hamiltonian import Phase, Schedule
from pymc_is.core.mixtures._transport import CholeskyRow
from pymc_is.core.mixtures._whitening import BEND, LEVEL, Layer, Layout, Whitening
from pymc_is.latent._factors import total
from pymc_is.latent._layers import layout_of
from pymc_is.latent._marginal import structure_of
from pymc_is.latent._nodes import Unsuitable, at, joined, possible, repeat, split, summed_by
from pymc_is.latent._preconditioner import SparsePreconditioner
from pymc_is.model._compiled import CompiledModel


class Scored(NamedTuple):
    """A log density and its gradient, as nodes of a `point`."""

    point: Node
    log_density: Node
    gradient: Node


class _Leaping(NamedTuple):
    """The leaps that are left, the temperature, the momentum, and then a `Phase`."""

    left: Node
    temperature: Node
    momentum: Node
    white: Node
    force: Node
    points: Node
    scores: Node
    log_density: Node
    log_target: Node


class TapeDynamics:
    """The `Dynamics` of a density. It does not refer to the model, so it can be kept with that."""

    def __init__(
        self,
        scored: Scored,
        layout: Layout,
        native: bool,
        preconditioner: SparsePreconditioner | None = None,
    ) -> None:
        self.layout, self.preconditioner, self._native = layout, preconditioner, native
        size = scored.point.size
        self._white = placeholder((size,), "f")
        unit = Whitening.diagonal(layout, np.zeros(size), np.ones(size))
        self._numbers = placeholder(unit.numbers.shape, "f", is_shared=True)
        self._phase = self._evaluated(scored, _layers_on_tape(unit, self._numbers))
        self.seconds = 1e-9 * (nanoseconds(self._phase) + size)

    def _evaluated(self, scored: Scored, layers: Sequence[Layer]) -> list[Node]:
        """Return all of a `Phase` but its white coordinates, as nodes of those."""
        mapped = placeholder(self._white.shape, "f")
        own, log_jacobian = _unmapped(self.layout.maps, mapped)
        log_target, gradient = replace(scored[1:], {scored.point: own})
        [score] = pull_back([(own, gradient), (log_jacobian, const(1.0))], [mapped])
        point, log_volume = _coloured(self.layout, layers, self._white)
        if self.preconditioner:
            point, log_determinant = self.preconditioner.coloured(point)
            log_volume += log_determinant
        log_target, log_jacobian, score = replace(
            [log_target, log_jacobian, score], {mapped: point}
        )
        [slope] = pull_back([(point, score), (log_volume, const(1.0))], [self._white])
        force, score = (tape.switch(abs(x) < np.inf, x, 0.0) for x in (slope + self._white, score))
        return [force, point, score, possible(log_target + log_jacobian + log_volume), log_target]

    @cached_property
    def _function(self) -> TapeFunction:
        white, force, momentum = (placeholder(self._white.shape, "f") for _ in range(3))
        step, leaps, temperature, rise = settings = [placeholder((), "f") for _ in range(4)]
        cos, sin = (tape.apply(name, step) for name in ("cos", "sin"))

        def leap(now: _Leaping) -> _Leaping:
            kicked = now.momentum + step / 2 * now.temperature * now.force
            turned = cos * now.white + sin * kicked
            force, *rest = replace(self._phase, {self._white: turned})
            warmer = now.temperature + rise
            momentum = cos * kicked - sin * now.white + step / 2 * warmer * force
            return _Leaping(now.left - 1, warmer, momentum, turned, force, *rest)

        zero = const(0.0)
        start = _Leaping(leaps, temperature, momentum, white, force, white, force, zero, zero)
        inputs = [white, force, momentum, *settings, self._numbers]
        inputs += self.preconditioner.inputs if self.preconditioner else ()
        return TapeFunction(inputs, repeat(start, leap)[2:], self._native)

    def flow(
        self,
        whitening: Whitening,
        start: tuple[Array, Array, Array],
        schedule: Schedule,
        threads: int,
    ) -> tuple[Phase, Array]:
        """Return the end and its momentum, from the white coordinates, force and momentum."""
        step, leaps, (first, last) = schedule
        rows, settings = len(start[0]), (step, float(leaps), first, (last - first) / leaps)
        spend(rows * leaps)
        numbers = [whitening.numbers]
        if self.preconditioner:
            numbers += whitening.conditioning or self.preconditioner.identity
        momentum, *phase = self._function(rows, *start, *settings, *numbers, threads=threads)
        return Phase(*phase), momentum


class ModelDynamics:
    """The `Dynamics` of a model whose variables are all continuous.

    It `is_complete` if its layout has room for all the model's correlations.
    """

    def __init__(self, model: CompiledModel) -> None:
        self._model = model
        own, self.is_complete = model.once("dynamics", lambda: _built(model))
        self.layout, self.seconds, self.flow = own.layout, own.seconds, own.flow
        self.preconditioner = own.preconditioner

    def __reduce__(self) -> tuple[Any, ...]:
        return ModelDynamics, (self._model,)


def dynamics_of(model: CompiledModel) -> ModelDynamics | None:
    """Return the dynamics of a model, if it is continuous and has a gradient. Nothing compiles."""
    if not model.size or model.discrete.any() or model.looped:
        return None
    with suppress(NoDerivative):
        return ModelDynamics(model)
    return None


def _built(model: CompiledModel) -> tuple[TapeDynamics, bool]:
    structure, scored = None, None
    with suppress(Unsuitable):
        structure = structure_of(model)
    if structure and model.backend == "native":
        with suppress(NoDerivative):
            scored = _on_tape(list(structure.inputs.values()), total(structure.terms.values()))
    layout, preconditioner, is_complete = layout_of(model, structure, scored is not None)
    if scored:
        return TapeDynamics(scored, layout, True, preconditioner), is_complete
    if not model.has_gradient:
        raise NoDerivative("the model")
    dynamics = TapeDynamics(by_calls(model.without_model()), layout, native=False)
    dynamics.seconds += 3 * model.seconds
    return dynamics, is_complete


def _on_tape(inputs: list[Node], log_density: Node) -> Scored:
    if any(node.op == "call" for node in everything([log_density])):
        raise NoDerivative("a call")
    point = placeholder((sum(x.size for x in inputs),), "f")
    gradient = joined(pull_back([(log_density, const(1.0))], inputs))
    return Scored(point, *replace([log_density, gradient], split(point, inputs)))


def by_calls(target: Target) -> Scored:
    """Put any target that has a gradient on the tape, as a call of that."""
    point, ones = placeholder((target.size,), "f"), np.ones(len(target.term_names))

    def call(rows: int, rng: Any, points: Array) -> list[Array]:
        with Budget():  # the whole trajectory has been counted
            terms, gradient = target.gradient(points, ones)
        return [terms.sum(axis=1), gradient]

    results = [((), "f"), (point.shape, "f")]
    return Scored(point, *moves.build_several("call", [point], Call(call, "gradient"), results))


def _layers_on_tape(like: Whitening, numbers: Node) -> list[Layer]:
    """Undo `Whitening.numbers`."""
    layers, used = [], 0
    for layer in like.layers:
        fields: list[Any] = []
        for shape in map(np.shape, layer):
            fields.append(at(numbers, used + np.arange(math.prod(shape)).reshape(shape)))
            used += math.prod(shape)
        layers.append(Layer(*fields))
    return layers


def _times(row: Node, matrices: Any) -> Node:
    """Do as `by_block`, also for one matrix of any shape."""
    rows = moves.reshape(row, (*matrices.shape[:-2], 1, matrices.shape[-2]))
    product = tape.matmul(rows, matrices)
    return moves.reshape(product, (product.size,))


def _coloured(layout: Layout, layers: Sequence[Any], white: Node) -> tuple[Node, Node]:
    """Return the point for some noise, which undoes `Whitening.white`, and the log Jacobian."""
    parts, log_volumes = list[Node](), []
    for columns, layer in zip(layout.layers, layers, strict=True):
        noise = at(white, columns.ravel())
        bend = tape.apply("sqrt", noise * noise + BEND)
        offset = _times(noise + layer.shift + layer.skew * (bend - LEVEL), layer.root)
        log_volumes += [layer.log_volume, tape.log(1 + layer.skew * noise / bend)]
        if not parts:
            parts.append(layer.intercept + offset)
            continue
        scales = np.arange(layer.reach.size)
        first = (at(parts[0], scales) - at(layer.centre, scales)) / at(layer.width, scales)
        ratio = first / layer.reach
        levels = first / tape.apply("sqrt", 1 + ratio * ratio)
        centred = [each * tape.exp(-_times(levels, layer.centring)) for each in parts[1:]]
        standard = (joined([parts[0], *centred]) - layer.centre) / layer.width
        log_spread = _times(levels, layer.log_slopes)
        mean = layer.intercept + _times(standard, layer.slopes)
        scaled = tape.exp(log_spread) * (offset + layer.from_zero * mean)
        parts.append(scaled + (1 - layer.from_zero) * mean)
        log_volumes.append(log_spread)
    return at(joined(parts), np.argsort(layout.given(len(parts)))), total(log_volumes)


def _unmapped(rows: Sequence[CholeskyRow], point: Node) -> tuple[Node, Node]:
    """Do as `CholeskyRow.inverse` for all the rows at once, and add the log Jacobian."""
    if not rows:
        return point, const(0.0)
    every = np.arange(point.size)
    left = np.concatenate([every[row.left] for row in rows])
    owner = np.repeat(np.arange(len(rows)), [len(every[row.left]) for row in rows])
    diagonal = np.array([row.diagonal for row in rows])
    rising = tape.exp(at(point, left))
    sinh, cosh = (rising - 1 / rising) / 2, (rising + 1 / rising) / 2
    log_diagonal = at(point, diagonal) - tape.log(1 + summed_by(sinh * sinh, owner, len(rows))) / 2
    changed = joined([sinh * tape.exp(at(log_diagonal, owner)), log_diagonal])
    own = tape.scatter("set", point, const(np.r_[left, diagonal]), changed)
    return own, total([tape.log(cosh), at(log_diagonal, owner)])
