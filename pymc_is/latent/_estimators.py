"""Unbiased estimates of the integral over continuous latent variables, with a draw of them.

Each block is estimated on its own and the estimates are multiplied, so that their variances add.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_is.compiler.tape import _algebra as tape
from pymc_is.compiler.tape import _moves as moves
from pymc_is.compiler.tape._node import Node, const
from pymc_is.latent._conditional import Conditional, LaplaceFit
from pymc_is.latent._factors import total
from pymc_is.latent._nodes import LOG_ROOT_2PI, at, normals, repeat, subkey, uniforms

#: The most coordinates in a block that a lattice serves.
LATTICE_SIZE = 3
#: The lattice's density is logistic, but for tails like Cauchy's at this share of its width.
_TAILS = 0.02
#: The largest force on a coordinate. Any force keeps volume, and a bounded one cannot diverge.
_FORCE = 12.0
#: A short trajectory's share of a turn. It is over a quarter, as the slow directions lag.
_SHORT_TURN = 1 / 3


class Effort(NamedTuple):
    """How hard an estimate is worked for. These are numbers, or on the tape, nodes.

    Attributes
    ----------
    draws
        The points of the lattice, or the independent runs of annealing.
    stages, steps
        The length of annealing, and the leapfrog steps in each stage.
    generator
        The lattice's generating vector has the powers of this number.
    width
        The scale of the lattice's density, in standard deviations of the fit.
    tolerance, newton
        The Newton decrement at which a mode is close enough, and the most steps towards it.
    growth
        How many times wider the fit to coupled values may get on the way.
    spread
        1, or 0 for Laplace's approximation in place of a draw from it.
    """

    draws: Any = 1
    stages: Any = 0
    steps: Any = 8
    generator: Any = 1
    width: Any = 1.5
    tolerance: Any = 0.01
    newton: Any = 60
    growth: Any = math.inf
    spread: Any = 1


class InnerEstimate(NamedTuple):
    """The log of an estimate, a point that it weights properly, and the log density there."""

    log_integral: Node
    point: Node
    log_density: Node


class _Weighed(NamedTuple):
    """A point, and by block its log density and its weight, ``exp(log_weight) * scale``."""

    point: Node
    height: Node
    log_weight: Node
    scale: Node


class _Pool(NamedTuple):
    """By block, the sum of the weights so far over ``exp(top)``, and the draw that is kept."""

    left: Node
    top: Node
    weight: Node
    point: Node
    height: Node


def _pooled(
    conditional: Conditional,
    fit: LaplaceFit,
    draws: Node,
    key: Node,
    weigh: Callable[..., _Weighed],
) -> InnerEstimate:
    """Average ``weigh(k)`` for k from `draws` down to 1, and keep a draw for each block."""
    blocks = conditional.blocks

    def add(pool: _Pool) -> _Pool:
        new = weigh(pool.left)
        alive = abs(new.log_weight) + new.scale < np.inf
        higher = alive & (new.log_weight > pool.top)
        ratio = tape.switch(alive, tape.exp(-abs(new.log_weight - pool.top)), 0.0)
        own = tape.switch(alive, new.scale * tape.switch(higher, 1.0, ratio), 0.0)
        weight = own + pool.weight * tape.switch(higher, ratio, 1.0)
        kept = uniforms(subkey(key, pool.left), blocks) * weight < own
        return _Pool(
            pool.left - 1,
            tape.switch(higher, new.log_weight, pool.top),
            weight,
            tape.switch(conditional.spread(kept), new.point, pool.point),
            tape.switch(kept, new.height, pool.height),
        )

    nothing, zeros = moves.full((blocks,), -np.inf), moves.full((blocks,), 0)
    pool = repeat(_Pool(draws, nothing, zeros, fit.mode, nothing), add)
    log_means = total([pool.top, tape.log(pool.weight / draws)])
    log_integral = log_means + total([conditional.cholesky.log_scales(fit.factor)])
    return InnerEstimate(log_integral, pool.point, total([pool.height]))


def from_normal(conditional: Conditional, fit: LaplaceFit, key: Node) -> InnerEstimate:
    """Weigh one draw from the fit. If the conditional is normal, every draw has the same weight."""
    white = normals(key, conditional.size)
    point = fit.mode + conditional.cholesky.color(fit.factor, white)
    height = total(conditional.at(point, conditional.sums))
    log_volume = (
        total([conditional.cholesky.log_scales(fit.factor)]) + conditional.size * LOG_ROOT_2PI
    )
    return InnerEstimate(height + 0.5 * total([white * white]) + log_volume, point, height)


def on_lattice(
    conditional: Conditional, fit: LaplaceFit, effort: Effort, key: Node
) -> InnerEstimate:
    """Integrate each small block by a randomly shifted lattice rule, under a heavy-tailed density.

    The integrand then vanishes smoothly at the edges of the unit cube, where such rules do best.
    """
    slots = conditional.coupling.slots()[conditional.cholesky.order]
    vector = moves.stack([const(1.0), effort.generator, effort.generator * effort.generator])
    shift = uniforms(subkey(key, 1), conditional.size)

    def weigh(k: Node) -> _Weighed:
        shifted = shift + at(k * vector / effort.draws, slots)
        v = shifted - tape.apply("floor", shifted)
        inverse = 1 / (v * (1 - v))
        white = effort.width * (tape.log(v * v * inverse) + _TAILS * (2 * v - 1) * inverse)
        stretch = effort.width * inverse * (1 + _TAILS * (inverse - 2))
        point = fit.mode + conditional.cholesky.color(fit.factor, white)
        [height] = conditional.at(point, conditional.sums)
        if slots.any():
            return _Weighed(
                point, height, height + conditional.by_block(tape.log(stretch)), const(1.0)
            )
        return _Weighed(point, height, height, conditional.by_block(stretch))

    return _pooled(conditional, fit, effort.draws, subkey(key, 2), weigh)


def log_lattice_fall(distance: np.ndarray) -> np.ndarray:
    """Return about how far the lattice's log density lies below its peak, so many widths out."""
    return np.minimum(
        2 * np.logaddexp(distance / 2, -distance / 2) - math.log(4),
        np.log1p(distance**2 / (4 * _TAILS)),
    )


class _Flight(NamedTuple):
    """A trajectory on the white side, with the steps left in it."""

    left: Node
    white: Node
    momentum: Node


class _Annealing(NamedTuple):
    """The stages left, the position, and by block the log density and the log weight so far."""

    left: Node
    white: Node
    height: Node
    log_weight: Node


def by_annealing(
    conditional: Conditional, fit: LaplaceFit, effort: Effort, key: Node
) -> InnerEstimate:
    """Carry draws from the fit to the conditional, with a Hamiltonian trajectory in each stage.

    The fit's own motion is a rotation, which is exact. Later stages raise the temperature less,
    since tails that the fit lacks open only near the end. There are two ways:

    - A nearly normal conditional takes one whole turn as the temperature rises, over which its
      skew cancels to first order. Leapfrog steps keep volume, so the two ends give the weight.
    - Any other takes many short trajectories, each with a Metropolis step, as in Neal's annealed
      importance sampling.
    """
    cholesky, size, metropolis = conditional.cholesky, conditional.size, effort.stages > 1
    angle = 2 * math.pi * tape.switch(metropolis, _SHORT_TURN, 1.0) / effort.steps
    cos, sin = (tape.apply(name, angle / 2) for name in ("cos", "sin"))

    def rotated(white: Node, momentum: Node) -> tuple[Node, Node]:
        return cos * white + sin * momentum, cos * momentum - sin * white

    def at_white(white: Node, node: Node) -> Node:
        return conditional.at(fit.mode + cholesky.color(fit.factor, white), node)[0]

    def energy(x: Node) -> Node:
        return 0.5 * conditional.by_block(x * x)

    def stage(own_key: Node, old: _Annealing) -> _Annealing:
        own_key = subkey(own_key, old.left)
        cooler, warmer = (
            1 - x * x * x for x in (old.left / effort.stages, (old.left - 1) / effort.stages)
        )

        def leap(now: _Flight) -> _Flight:
            temperature = tape.switch(metropolis, warmer, 1 - (now.left - 0.5) / effort.steps)
            white, momentum = rotated(now.white, now.momentum)
            force = cholesky.whiten(fit.factor, at_white(white, conditional.slope)) + white
            force = tape.apply("minimum", tape.apply("maximum", force, -_FORCE), _FORCE)
            return _Flight(now.left - 1, *rotated(white, momentum + temperature * angle * force))

        momentum = normals(own_key, size)
        end = repeat(_Flight(effort.steps, old.white, momentum), leap)
        height, work = (
            at_white(end.white, conditional.sums),
            energy(momentum) - energy(end.momentum),
        )
        shrinkage = energy(old.white) - energy(end.white)
        log_ratio = warmer * (height - old.height) + (1 - warmer) * shrinkage + work
        moves_on = ~metropolis | (tape.log(uniforms(subkey(own_key, 3), height.size)) < log_ratio)
        tempered = old.log_weight + (warmer - cooler) * (old.height + energy(old.white))
        return _Annealing(
            old.left - 1,
            tape.switch(at(moves_on, conditional.labels[cholesky.order]), end.white, old.white),
            tape.switch(moves_on, height, old.height),
            tape.switch(metropolis, tempered, height + energy(old.white) + work),
        )

    def weigh(k: Node) -> _Weighed:
        own_key = subkey(subkey(key, 1), k)
        white = effort.spread * normals(subkey(own_key, 0), size)
        height = at_white(white, conditional.sums)
        unmoved = tape.switch(metropolis, 0.0, height + energy(white))
        end = repeat(_Annealing(effort.stages, white, height, unmoved), partial(stage, own_key))
        point = fit.mode + cholesky.color(fit.factor, end.white)
        return _Weighed(point, end.height, end.log_weight, const(1.0))

    found = _pooled(conditional, fit, effort.draws, subkey(key, 2), weigh)
    return found._replace(log_integral=found.log_integral + size * LOG_ROOT_2PI)
