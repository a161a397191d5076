"""One compiled function that integrates a model's latent variables out, and draws them."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_is.compiler import TapeFunction
from pymc_is.compiler.tape import _algebra as tape
from pymc_is.compiler.tape import _moves as moves
from pymc_is.compiler.tape._concavity import is_concave
from pymc_is.compiler.tape._cost import nanoseconds
from pymc_is.compiler.tape._coupling import Coupling
from pymc_is.compiler.tape._dependence import dependents
from pymc_is.compiler.tape._node import Node, placeholder
from pymc_is.compiler.tape._replace import replace
from pymc_is.compiler.tape._reverse import NoDerivative
from pymc_is.core._protocols import Array
from pymc_is.latent import _estimators as estimators
from pymc_is.latent._conditional import Conditional, Correction, LaplaceFit, Objective
from pymc_is.latent._estimators import LATTICE_SIZE, Effort, InnerEstimate
from pymc_is.latent._factors import Reduction, factorized, has_kinks, total
from pymc_is.latent._grid import Grid, GridEstimate, suits_grid
from pymc_is.latent._linear import centred, is_normal, normal_scalars
from pymc_is.latent._nodes import (
    Unsuitable,
    joined,
    listed,
    possible,
    split,
    subkey,
)
from pymc_is.latent._structure import LatentPlan, Structure
from pymc_is.latent._table import Table

#: The Newton steps that a start near the mode usually needs.
_USUAL_STEPS = 4
_METHODS = {
    "exact": "exactly, as {size:,} jointly normal values",
    "lattice": "by a lattice rule in each of {blocks:,} independent blocks",
    "annealing": "as {size:,} coupled values, by sampling from a Laplace approximation",
    "grid": "on a grid over all the modes of each of {blocks:,} block(s) or chain(s)",
}


class Integrated(NamedTuple):
    """What an `Integrator` gives for each row.

    `terms` are those of the global variables, and then the log integral of all the others.
    `latent` is a draw, and `log_density` the whole model's there, as the parts add up to it.
    """

    terms: Array
    latent: Array
    log_density: Array
    mode: Array


class Integrator:
    """Carries out a plan. It does not refer to the model, so that it can be kept with its graphs.

    Attributes
    ----------
    method : {"exact", "lattice", "annealing"}
        How the last of the variables are integrated.
    conditional : Conditional or None
        The density of those, unless all are discrete.
    """

    def __init__(self, structure: Structure, plan: LatentPlan, native: bool):
        self.global_names = tuple(name for name in structure.inputs if name not in plan.names)
        self.method, self._phrases = "exact", list[str]()
        self.conditional: Conditional | None = None
        self._correction = Correction(placeholder((), "f"), placeholder((), "f"))
        self._sums: dict[Node, Node] = {}
        self._key, self._reductions = placeholder((), "f"), list[Reduction]()
        factors = [x for name, x in structure.terms.items() if name not in self.global_names]
        try:
            factors = self._summed(structure, plan, factors)
            factors = self._simplified(structure, plan.continuous, factors)
        except NoDerivative as error:
            raise Unsuitable(f"their Hessian cannot be had, because of {error}") from error
        self._globals, self._native = structure.nodes(self.global_names), native
        self._structure, self._factors = structure, factors
        self.start_size = (
            self.conditional.size if self.conditional and self.method != "exact" else 1
        )

    def _reduced(self, reduction: Reduction) -> list[Node]:
        self._reductions.append(reduction)
        return reduction.factors

    def _next_key(self) -> Node:
        return subkey(self._key, len(self._reductions))

    def _summed(self, structure: Structure, plan: LatentPlan, factors: list[Node]) -> list[Node]:
        names = plan.discrete
        if not names:
            return factors
        enumeration = structure.enumeration(factors, names, plan.cut)
        count = enumeration.coupling.count
        how = f"{count:,} chain(s)" if enumeration.is_chain else f"{count:,} independent block(s)"
        extent = "exactly" if structure.counts.isdisjoint(names) else f"up to {plan.cut - 1}"
        self._phrases.append(f"summed out {listed(names)} {extent}, in {how}")
        return self._reduced(enumeration.summed(self._next_key()))

    def _simplified(
        self, structure: Structure, names: Sequence[str], factors: list[Node]
    ) -> list[Node]:
        """Take the exact steps that help, and choose the method for the variables then left."""
        if not names:
            return factors
        variables = dict(zip(structure.nodes(names), names, strict=True))
        while found := centred(factors, list(variables)):
            variables[found.sums] = variables.pop(next(iter(found.reduction.values)))
            [self._sums[found.sums]] = replace([found.of_steps], self._sums)
            factors = self._reduced(found.reduction)
        factors = factorized(factors, variables)
        if not is_normal(factors, variables):
            is_small = Coupling(factors, list(variables)).sizes.max() <= LATTICE_SIZE
            self.method = "lattice" if is_small else "annealing"
        if self.method == "lattice":
            factors = self._without_normal_scalars(factors, variables)
        self.conditional = conditional = Conditional(factors, list(variables))
        self._objective = conditional.objective()
        if self.method == "annealing":
            self._correction = Correction(*(placeholder(x.shape, "f") for x in self._objective[1:]))
            self._objective = conditional.objective(self._correction)
        self._last_names = list(variables.values())
        return factors

    def _without_normal_scalars(
        self, factors: list[Node], variables: dict[Node, str]
    ) -> list[Node]:
        """Integrate out those that are normal given the rest, and drop them from `variables`.

        A second step in one block would differentiate the first, and swell the graph manyfold.
        """
        integrals: list[Node] = []
        for x in list(variables):
            if len(variables) == 1 or set(integrals) & set(dependents(integrals, [x])):
                continue
            if step := normal_scalars(factors, x, self._next_key()):
                name = variables.pop(x)
                self._phrases.append(f"integrated out {name!r} exactly, as it is normal")
                integrals.append(step.factors[-1])
                factors = factorized(self._reduced(step), variables)
        return factors

    def described(self, method: str) -> str:
        """Say what is integrated out, if the last of the variables are by this method."""
        conditional = self.conditional
        if not conditional:
            return "; ".join(self._phrases)
        how = _METHODS[method].format(size=conditional.size, blocks=conditional.blocks)
        return "; ".join([*self._phrases, f"integrated out {listed(self._last_names)} {how}"])

    @functools.cached_property
    def is_proved(self) -> bool:
        """Whether the conditional certainly has one mode, at all values of the global variables."""
        if self.conditional is None or self.method == "exact":
            return True
        return is_concave(self._factors, self.conditional.variables)

    @property
    def has_kinks(self) -> bool:
        """Whether the conditional has an absolute value."""
        return has_kinks(self._factors, self.conditional.variables if self.conditional else ())

    @property
    def suits_grid(self) -> bool:
        """Whether there is a `grid`."""
        if self.conditional is None or self.method == "exact":
            return False
        return suits_grid(self.conditional.coupling)

    @functools.cached_property
    def grid(self) -> Grid:
        """The integral of the last variables under a table."""
        assert self.conditional is not None
        return Grid(self._factors, self.conditional.variables, self._globals, self._native)

    def coordinates(self, points: Array) -> Array:
        """Return the coordinates of the conditional at points of the whole model."""
        assert self.conditional is not None
        inputs = list(self._structure.inputs.values())
        output = joined([self._sums.get(x, x) for x in self.conditional.variables])
        return TapeFunction(inputs, [output])(len(points), *self._structure.by_variable(points))[0]

    def _fitted(
        self, conditional: Conditional, start: Node, effort: Effort
    ) -> tuple[LaplaceFit, Objective]:
        """Return the fit that Newton's method ends on, and what it has maximised."""
        objective, limits = self._objective, (effort.tolerance, effort.newton)
        if self.method != "annealing":
            return conditional.fit(objective, start, *limits), objective
        if not self.is_proved:
            fit = conditional.fit(objective, start, *limits)
            return conditional.limit_widening(fit, objective, start, effort.growth), objective
        # The correction's curvature could outweigh the density's, and its slope alone cannot.
        tilted = conditional.tilted(self._correction, start)
        mode = conditional.fit(tilted, start, *limits).mode
        return LaplaceFit(
            mode, conditional.cholesky.factor(*conditional.at(mode, objective.matrix))
        ), tilted

    def _estimate(
        self, conditional: Conditional, start: Node, effort: Effort
    ) -> tuple[InnerEstimate, Node]:
        if self.method == "exact":
            fit = conditional.exact_fit()
            found = estimators.from_normal(conditional, fit, self._next_key())
        else:
            fit, objective = self._fitted(conditional, start, effort)
            estimator = (
                estimators.on_lattice if self.method == "lattice" else estimators.by_annealing
            )
            found = estimator(conditional, fit, effort, self._next_key())
            if self.method == "annealing":
                # The correction stands for the mean over draws, which Laplace's value would lack.
                added = total([objective.sums, -conditional.sums])
                (moved,), (still,) = (conditional.at(x, added) for x in (fit.mode, start))
                extra = tape.switch(effort.spread < 1, moved - still, 0.0)
                found = found._replace(log_integral=found.log_integral + extra)
            start = fit.mode
        # Draws that round onto the mode would weigh far too much. The guards see the zero instead.
        counts = conditional.is_resolved(fit, found.point) | (effort.spread < 1)
        return found._replace(log_integral=tape.switch(counts, found.log_integral, -np.inf)), start

    @functools.cached_property
    def _tape(self) -> tuple[list[Node], list[Node]]:
        """The inputs and the outputs of the integrator's own method."""
        effort = Effort(*(placeholder((), "f") for _ in Effort()))
        start = mode = placeholder((self.start_size,), "f")
        found = None
        if self.conditional:
            found, mode = self._estimate(self.conditional, start, effort)
        inputs = [*self._globals, self._key, start, *self._correction, *effort]
        return inputs, [*self._outputs(found), mode]

    @functools.cached_property
    def _compiled(self) -> TapeFunction:
        return TapeFunction(*self._tape, self._native)

    def _outputs(self, found: InnerEstimate | None) -> list[Node]:
        """Return the terms, a draw and its log density, given the last step's estimate if any."""
        structure, conditional = self._structure, self.conditional
        log_integral = log_density = total(self._factors)
        values: dict[Node, Node] = {}
        if conditional and found:
            log_integral = conditional.rest + found.log_integral
            log_density = conditional.rest + found.log_density
            values = split(found.point, conditional.variables)
        for reduction in reversed(self._reductions):
            *drawn, log_ratio = replace([*reduction.values.values(), reduction.log_ratio], values)
            values |= zip(reduction.values, drawn, strict=True)
            log_density += log_ratio
        priors = [structure.terms[name] for name in self.global_names]
        return [
            moves.stack([*priors, possible(log_integral)]),
            joined([values[x] for x in structure.inputs.values() if x in values]),
            log_density + total(priors),
        ]

    @functools.cached_property
    def _nanoseconds(self) -> tuple[float, float, float]:
        """Guess the nanoseconds for a Newton step, for weighing a draw, and for a leapfrog step."""
        if self.method == "exact" or not (conditional := self.conditional):
            outputs = self._tape[1]
            return nanoseconds(outputs) + 2 * outputs[1].size, 0.0, 0.0
        cholesky, size = conditional.cholesky, conditional.size
        solve = nanoseconds(
            [cholesky.color(placeholder(cholesky.identity.shape, "f"), placeholder((size,), "f"))]
        )
        sums, slope, matrix = self._objective
        newton = nanoseconds([sums, slope, cholesky.factor(matrix)])
        return (
            newton + 2 * solve + 3 * size,
            nanoseconds([conditional.sums]) + solve + 4 * size,
            nanoseconds([conditional.slope]) + 2 * solve + size,
        )

    def seconds(self, effort: Effort) -> float:
        """Guess the time for one row on one core."""
        fit, weigh, leap = self._nanoseconds
        fit *= 1 if self.method == "exact" else min(effort.newton, _USUAL_STEPS)
        return 1e-9 * (fit + effort.draws * (weigh + effort.stages * (weigh + effort.steps * leap)))

    def _split(self, points: Array) -> list[Array]:
        return np.split(points, np.cumsum([x.size for x in self._globals]), axis=1)[:-1]

    def __call__(
        self, points: Array, keys: Array, start: Array, correction: Correction, effort: Effort
    ) -> Integrated:
        """Evaluate points of the global variables. Each row's randomness comes from its key."""
        inputs = *self._split(points), keys, start, *correction, *effort
        return Integrated(*self._compiled(len(points), *inputs))

    def on_grid(
        self, points: Array, keys: Array, table: Table, effort: Effort, with_mass: bool = False
    ) -> GridEstimate:
        """Integrate the last of the variables under a table."""
        return self.grid(self._split(points), keys, table, effort, with_mass)

    def finished(self, points: Array, keys: Array, found: GridEstimate) -> Integrated:
        """Add the other terms to an estimate from the grid, and draw the other variables."""
        inputs = *self._split(points), keys, *found[:3]
        terms, latent, log_density = self._finishing(len(points), *inputs)
        return Integrated(terms, latent, log_density, found.point)

    @functools.cached_property
    def _finishing(self) -> TapeFunction:
        shapes = (), (self.start_size,), ()
        found = InnerEstimate(*(placeholder(shape, "f") for shape in shapes))
        return TapeFunction([*self._globals, self._key, *found], self._outputs(found), self._native)

    @functools.cached_property
    def _derivatives(self) -> TapeFunction:
        assert self.conditional is not None
        conditional, cholesky = self.conditional, self.conditional.cholesky
        centre, white = (placeholder((conditional.size,), "f") for _ in range(2))
        factor = cholesky.factor(*conditional.at(centre, self._objective.matrix))
        point = centre + cholesky.color(factor, white)
        slope, matrix = conditional.at(point, conditional.slope, cholesky.matrix)
        outputs = [slope + cholesky.times(matrix, centre), matrix]
        inputs = [*self._globals, centre, white, *self._correction]
        return TapeFunction(inputs, outputs, self._native)

    def averaged(
        self, point: Array, centre: Array, correction: Correction, white: Array
    ) -> Correction:
        """Return what turns the derivatives at `centre` into their means over draws of the fit."""
        given = [x[0] for x in self._split(point[None])]

        def sums(rows: Array) -> list[Array]:
            found = self._derivatives(len(rows), *given, centre, rows, *correction)
            return [x.sum(axis=0) for x in found]

        slope, matrix = (-x for x in sums(np.zeros((1, len(centre)))))
        for first in range(0, len(white), 8):
            more = sums(white[first : first + 8])
            slope, matrix = slope + more[0] / len(white), matrix + more[1] / len(white)
        return Correction(slope, matrix)

    @functools.cached_property
    def _local(self) -> TapeFunction:
        assert self.conditional is not None
        conditional, cholesky = self.conditional, self.conditional.cholesky
        mode, offset = (placeholder((conditional.size,), "f") for _ in range(2))
        height, matrix = conditional.at(mode, conditional.sums, cholesky.matrix)
        log_volume = conditional.by_block(cholesky.log_scales(cholesky.factor(matrix)))
        squares = conditional.summed(offset * cholesky.times(matrix, offset))
        outputs = [height, log_volume, squares]
        return TapeFunction([*self._globals, mode, offset], outputs, self._native)

    def local(self, points: Array, modes: Array, offsets: Array) -> Sequence[Array]:
        """Describe Laplace's approximation at `modes`, block by block.

        That is the log density, the log volume, and the squared length of `offsets` in its units.
        """
        return self._local(len(points), *self._split(points), modes, offsets)
