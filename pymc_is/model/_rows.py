"""The rows of an observed variable: the density of each, and of any share of them.

All are graphs of the model's random variables. A weight of 1 keeps a row, 0 leaves it out, and
those between make a path.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_is._compat._pymc import is_a, mean_of
from pymc_is.compiler import substitute
from pymc_is.core._protocols import Array
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._distributions import family, has_builtin_density, is_discrete, operation
from pymc_is.model._graph_utils import Symbol, draws_at_random, evaluate, like, plain, sources
from pymc_is.model._variant import with_parents_apart

_SERIES = "AutoRegressiveRV", "RandomWalkRV", "GARCH11RV", "EulerMaruyamaRV"


class Rows:
    """Rows whose log densities add up. Get them from `rows_of`.

    Attributes
    ----------
    name, term : str
        The variable's name for the user, and in the model. They differ if it has gaps.
    shape : tuple of int
        That of the rows, missing ones included.
    places : ndarray
        The flat place there of each row that was observed.
    log_density : Symbol
        By row, flat. `checks` is zero, or -inf where a parameter is invalid.
    is_series : bool
        Whether a row's density is given the rows before it, along `time_axis`.
    first : int
        The steps that have only a joint density.
    is_shared : bool
        Whether its term is also that of missing values, so that a model cannot be without it.
    """

    adds_up, is_series, is_shared, time_axis, first = True, False, False, 0, 0

    def __init__(self, compiled: CompiledModel, rv: Symbol, point: Array) -> None:
        self.name = self.term = rv.name
        self._rv, self._compiled, self._point = rv, compiled, point
        self._data = compiled.graph.observed[rv]
        [self.observed] = evaluate([self._data])
        self.checks: Symbol = pt.constant(np.float64(0))
        self.shape = self._read()
        self.places = np.arange(math.prod(self.shape))
        self._place_among_missing()

    def _at_point(self, *graphs: Symbol) -> list[Array]:
        graph = self._compiled.graph
        return [x[0] for x in graph.point_function(graph.of_values(graphs))(self._point[None])]

    def _of_distribution(self, build: Callable[[Symbol], Symbol]) -> Symbol:
        return with_parents_apart(self._rv, self._compiled.graph.random, build)

    def _term(self, data: Symbol) -> Symbol:
        """Return PyMC's log density, and note its checks of the parameters apart."""
        try:
            term = plain(self._of_distribution(lambda x: pm.logp(x, data, warn_rvs=False)))
            is_usable = not draws_at_random(self._compiled.graph.of_values([term])[0])
        except Exception:  # a user's logp may raise anything
            is_usable = False
        if not is_usable:
            raise ValueError(
                f"The rows of {self.name!r} cannot be left out, as PyMC has no density of it "
                "alone. If a variable was marginalised, pass the model as it was before: pymc_is "
                "sums it out."
            )
        return self._unchecked(term)

    def _unchecked(self, term: Symbol) -> Symbol:
        """Move a term's outer checks to `checks`. Each asks about all rows, and so couples them."""
        node = term.owner
        if node and is_a(node.op, "Alloc", "SpecifyShape"):
            return node.op(self._unchecked(node.inputs[0]), *node.inputs[1:])
        if not (node and is_a(node.op, "CheckParameterValue")):
            return term
        if self._compiled.model.check_bounds:
            self.checks += pt.where(pt.all(node.inputs[1:]), 0.0, -np.inf)
        return self._unchecked(node.inputs[0])

    def _read(self) -> tuple[int, ...]:
        term = self._term(self._data)
        [values] = self._at_point(term)
        if values.size == 1 < self.observed.size:
            raise ValueError(
                f"{self.name!r} has one joint density, and no rows that can be left out. Give each "
                "row its own distribution, or write it as a pm.MvNormal or pm.MvStudentT."
            )
        self.log_density = term.ravel()
        is_plain = has_builtin_density(self._rv, self._compiled.graph.random) and not any(
            each.owner and is_a(each.owner.op, "Scan") for each in ancestors([term])
        )
        if not is_plain and values.shape == self.observed.shape and values.size > 2:
            self._find_dependence(values)
        return values.shape

    def _find_dependence(self, values: Array) -> None:
        """Change one row of the data, and see which densities follow."""
        changed, middle = self.observed.copy(), tuple(n // 2 for n in values.shape)
        others = self.observed[self.observed != self.observed[middle]]
        changed[middle] = others[0] if len(others) else changed[middle]
        checks, term = self.checks, self._term(like(self._data, pt.constant(changed)))
        self.checks = checks
        offsets = np.argwhere(~np.isclose(self._at_point(term)[0], values, 1e-9, 1e-12)) - middle
        if (offsets < 0).any() or offsets.any(axis=0).sum() > 1:
            raise ValueError(
                f"The density of a row of {self.name!r} reads rows that come after it, so none can "
                "be left out. Write it as a pm.MvNormal, or give each row its density given the "
                "past."
            )
        self.is_series, self.time_axis = bool(offsets.any()), int(offsets.any(axis=0).argmax())

    def _place_among_missing(self) -> None:
        """PyMC splits data with gaps in two. Its Deterministic of the whole shows the places."""
        model, name = self._compiled.model, self.name.removesuffix("_observed")
        if name == self.name or not {name, f"{name}_unobserved"} <= set(model.named_vars):
            return
        missing = model[f"{name}_unobserved"]
        gaps = pt.zeros(self._compiled.graph.sites[missing.name].shape)
        marks = {
            self._rv: like(self._rv, pt.ones(self.observed.shape)),
            missing: like(missing, gaps),
        }
        marked = self._at_point(*substitute([model[name]], marks))[0]
        self.name, self.shape, self.places = name, marked.shape, np.flatnonzero(marked)

    @property
    def by_row(self) -> Array:
        """The observed value of each row, or NaN if a row has several."""
        is_scalar = self.observed.size == len(self.places)
        return self.observed.ravel() if is_scalar else np.full(len(self.places), np.nan)

    def weighted(self, weights: Symbol) -> Symbol:
        """Return the log density with a weight for each row. One of 0 hides even -inf."""
        return pt.where(weights > 0, abs(weights) * self.log_density, 0.0).sum()

    def predictive(self, weights: Symbol, is_alone: bool) -> tuple[Symbol, Symbol]:
        """Return each row's mean and the share of its distribution below it, or NaN.

        They are given the rows that have weight, or all the others if each row `is_alone` in its
        fold. Half of the mass at a whole number counts as below.
        """
        rv, blank = self._rv, pt.full(self.places.shape, np.nan)
        if self.is_series or self.observed.size != len(self.places):
            return blank, blank
        mean = below = blank
        with suppress(Exception):  # a family may lack either, and say so with any error
            mean = self._by_row(self._of_distribution(mean_of))
        with suppress(Exception):
            log_cdf = self._of_distribution(lambda x: pm.logcdf(x, self._data, warn_rvs=False))
            at = pt.exp(self.log_density) / 2 if is_discrete(rv) else 0.0
            below = self._by_row(pt.exp(plain(log_cdf))) - at
        return mean, below

    def _by_row(self, values: Symbol) -> Symbol:
        flat = pt.broadcast_to(plain(values), self.observed.shape).astype("float64").ravel()
        self._at_point(flat)
        return flat

    @cached_property
    def readers(self) -> list[str]:
        """The variables and Potentials whose densities are given these data, itself included."""
        model, graph = self._compiled.model, self._compiled.graph
        own = {self._rv, *(each for each in graph.data() if sources([self._data], {each}))}
        own -= {each for each in own if np.size(getattr(each, "get_value", list)()) == 1}
        graphs = {rv.name: rv.owner.inputs for rv in model.basic_RVs}
        graphs |= {potential.name: [potential] for potential in model.potentials}
        return [name for name, outputs in graphs.items() if _reads(outputs, own, graph.random)]


def _reads(outputs: list[Symbol], data: set[Symbol], random: set[Symbol]) -> bool:
    """Say whether graphs use the values, and not just the shapes, of some data."""
    met = ancestors(outputs, blockers=random)
    shapes = {x for x in met if x.owner and is_a(x.owner.op, "Shape", "Shape_i")}
    return not data.isdisjoint(sources(outputs, data | random | shapes))


class SeriesRows(Rows):
    """The steps of one of PyMC's time series, each given those before it."""

    is_series = True

    def _read(self) -> tuple[int, ...]:
        summands, todo = [], [self._term(self._data)]
        while todo:
            term = todo.pop()
            if term.owner and operation(term.owner.op) == "Add":
                todo += term.owner.inputs
            else:
                summands.append(term)
        sums = [x for x in summands if x.owner and is_a(x.owner.op, "Sum")]
        shapes = [x.shape for x in self._at_point(*(each.owner.inputs[0] for each in sums))]
        if not shapes:
            raise ValueError(f"The steps of {self.name!r} have no densities of their own in PyMC.")
        longest = max(range(len(sums)), key=lambda place: math.prod(shapes[place]))
        *batch, later = shapes[longest]
        self.time_axis, steps = len(batch), sums[longest].owner.inputs[0]
        self.first = self.observed.shape[self.time_axis] - later
        opening = pt.zeros((*batch, self.first))
        if rest := [each for each in summands if each is not sums[longest]]:
            opening = opening[..., 0].set(pt.add(0.0, *rest))
        self.log_density = pt.concatenate([opening, steps], axis=-1).ravel()
        return (*batch, self.first + later)


class EllipticalRows(Rows):
    """The elements of a multivariate normal or Student-t vector, each given all the others."""

    adds_up = False

    def _read(self) -> tuple[int, ...]:
        node, value = self._rv.owner, plain(self._data)
        self._observed_at: Symbol = np.arange(self.observed.size)
        if is_a(node.op, "PartialObservedRV"):  # the missing elements are free variables
            joint, mask = node.inputs
            [mask] = self._at_point(mask)
            self._observed_at = np.flatnonzero(~mask)
            value = pt.zeros(mask.shape)[~mask].set(value)[mask].set(node.outputs[1])
            node, self.is_shared = joint.owner, True
        *nu, mean, self._scale = node.op.dist_params(node)
        self._offset, self._nu = value - mean, nu[0][..., None] if nu else None
        self._value, self._whole_shape = value, self._at_point(self._offset)[0].shape
        self.log_density = self._flat(self._log_density(*self._given_others, own=1.0))
        return self.observed.shape

    def _flat(self, values: Symbol) -> Symbol:
        return pt.broadcast_to(values, self._whole_shape).ravel()[self._observed_at]

    def _log_density(self, squares: Symbol, log_det: Symbol, given: Symbol, own: Symbol) -> Symbol:
        """Return that of `own` elements, from their squared distance and those of the `given`."""
        (count, before), nu = given, self._nu
        if nu is None:
            return -(squares + log_det + own * math.log(math.tau)) / 2
        dof = nu + count
        constant = pt.gammaln((dof + own) / 2) - pt.gammaln(dof / 2) - log_det / 2
        spread = nu + before
        return (
            constant
            - (own * pt.log(math.pi * spread) + (dof + own) * pt.log1p(squares / spread)) / 2
        )

    def _inverse_root(self, scale: Symbol) -> Symbol:
        identity = np.eye(self._whole_shape[-1])
        return pt.linalg.solve_triangular(pt.linalg.cholesky(scale), identity, lower=True, b_ndim=2)

    @cached_property
    def _alone(self) -> tuple[Symbol, Symbol, tuple[Symbol, Symbol]]:
        """By element: its offset from its mean given the others, its scale, and those others."""
        inverse = self._inverse_root(self._scale)
        white = (inverse * self._offset[..., None, :]).sum(axis=-1)
        pull, precision = (inverse * white[..., None]).sum(axis=-2), (inverse**2).sum(axis=-2)
        before = (white**2).sum(axis=-1, keepdims=True) - pull**2 / precision
        return pull / precision, 1 / precision, (np.float64(self._whole_shape[-1] - 1), before)

    @property
    def _given_others(self) -> tuple[Symbol, Symbol, tuple[Symbol, Symbol]]:
        offset, scale, given = self._alone
        return offset**2 / scale, pt.log(scale), given

    def _masked(self, weights: Symbol) -> tuple[Symbol, Symbol, Symbol, Symbol]:
        """Return the weights, their roots, the root of the scale, and the white offsets.

        An element without weight is made independent of the others, and is set at its mean.
        """
        whole = pt.ones(math.prod(self._whole_shape))[self._observed_at].set(weights)
        whole = whole.reshape(self._whole_shape)
        roots, identity = pt.sqrt(whole), np.eye(self._whole_shape[-1], dtype=bool)
        kept = pt.where(identity, 1.0, roots[..., None] * roots[..., None, :])
        root = pt.linalg.cholesky(self._scale * kept)
        white = pt.linalg.solve_triangular(root, roots * self._offset, lower=True, b_ndim=1)
        return whole, roots, root, white

    def weighted(self, weights: Symbol) -> Symbol:
        whole, _, root, white = self._masked(weights)
        own, variances = (pt.diagonal(x, axis1=-2, axis2=-1) for x in (root, self._scale))
        log_det = 2 * pt.log(own) - (1 - whole) * pt.log(variances)
        squares, log_det, count = (
            x.sum(axis=-1, keepdims=True) for x in (white**2, log_det, whole)
        )
        return self._log_density(squares, log_det, (0.0, 0.0), count).sum()

    def predictive(self, weights: Symbol, is_alone: bool) -> tuple[Symbol, Symbol]:
        offset, scale, (count, before) = self._alone if is_alone else self._given_kept(weights)
        if self._nu is None:
            below = pt.erfc(-offset / pt.sqrt(2 * scale)) / 2
        else:
            dof = self._nu + count
            standard = offset / pt.sqrt(scale * (self._nu + before) / dof)
            tail = pt.betainc(dof / 2, 0.5, dof / (dof + standard**2)) / 2
            below = pt.where(standard < 0, tail, 1 - tail)
        return self._flat(self._value - offset), self._flat(below)

    def _given_kept(self, weights: Symbol) -> tuple[Symbol, Symbol, tuple[Symbol, Symbol]]:
        whole, roots, root, white = self._masked(weights)
        cross = pt.linalg.solve_triangular(
            root, roots[..., None] * self._scale, lower=True, b_ndim=2
        )
        offset = self._offset - (cross * white[..., None]).sum(axis=-2)
        scale = pt.diagonal(self._scale, axis1=-2, axis2=-1) - (cross**2).sum(axis=-2)
        return offset, scale, (whole.sum(-1, keepdims=True), (white**2).sum(-1, keepdims=True))


def rows_of(compiled: CompiledModel, rv: Symbol, point: Array) -> Rows:
    """Return the rows of an observed variable. `point` is any at which the model has a density."""
    op, [data] = family(rv), evaluate([compiled.graph.observed[rv]])
    is_partial = is_a(op, "PartialObservedRV") and op.ndim_supp > 0
    inner = family(rv.owner.inputs[0]) if is_partial else op
    is_elliptical = is_a(inner, "MvNormalRV", "MvStudentTRV") and op is rv.owner.op
    if is_elliptical and (is_partial or data.size == data.shape[-1]):
        return EllipticalRows(compiled, rv, point)
    return (SeriesRows if is_a(op, *_SERIES) else Rows)(compiled, rv, point)
