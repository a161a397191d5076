"""A PyMC model as batched functions of arrays."""

import zlib
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.backends.arviz import find_constants, find_observations
from pytensor.graph.traversal import ancestors

from pymc_is._compat._pymc import is_model
from pymc_is._compat._pytensor import is_rng
from pymc_is._compat._state import building_graphs
from pymc_is.compiler import BatchedFunction, check_backend, stabilised
from pymc_is.core._protocols import Array, Labels
from pymc_is.model import _transforms as transforms
from pymc_is.model._bambi import dims_to_put_last, from_bambi, is_bambi
from pymc_is.model._cache import Parcel, graph_of, pack, unpack
from pymc_is.model._checked_density import CheckedDensity
from pymc_is.model._graph import Graph
from pymc_is.model._graph_utils import plain
from pymc_is.model._read import initial_arrays
from pymc_is.model._remedy import Remedy
from pymc_is.model.prior._car import field_parameters
from pymc_is.model.prior._draw import Source, blank_outside, fill


def suggest(name: object, names: Iterable[str]) -> str:
    """Return a sentence that offers the nearest of `names`, or else lists them."""
    names = list(names)
    nested = [each for each in names if each.endswith(f"::{name}")]
    if close := nested or get_close_matches(str(name), names, n=1):
        return f"Did you mean {close[0]!r}?"
    more = ", ..." if len(names) > 20 else ""
    return f"It has: {', '.join(map(repr, names[:20])) or 'none'}{more}."


class CompiledModel(CheckedDensity):
    """The `Target` of a PyMC model. Get one from `compile_model`.

    A point is the raveled concatenation of the model's value variables. Each function is built
    when first used, and reads the present values of ``pm.Data``.

    Attributes
    ----------
    model : pymc.Model
    """

    def __init__(
        self,
        model: pm.Model,
        whole: Graph,
        part: tuple[str, ...] | None = None,
        quiet: bool = False,
    ) -> None:
        graph = whole if part is None else whole.cached(part, lambda: _cut_out(whole, part))
        super().__init__(graph, whole, part, quiet)
        self.model = model

    def __reduce__(self) -> tuple[Any, ...]:
        parcel = pack(self.model, self._whole)
        return _restore, (parcel, self._whole.backend, self._part, self.remedy)

    def refreshed(self) -> "CompiledModel":
        """Return the target of the model as it is now, in PyMC's coordinates."""
        whole = graph_of(self.model, self._whole.backend, as_declared=True)
        same = whole is self._whole and whole.remedy is self.remedy
        return self if same else CompiledModel(self.model, whole, self._part)

    def part(self, term_names: Iterable[str]) -> "CompiledModel":
        """Return the target made of these terms, which must include their own free ancestors.

        A name with ``"/mass"`` after it stands for how the mass of that ICAR grows with its sigma.
        """
        return CompiledModel(self.model, self._whole, tuple(term_names), quiet=True)

    def select_names(self, var_names: str | Iterable[str] | None) -> list[str]:
        """Return the checked names of the variables to keep: by default, as ``pm.sample`` does."""
        derived = [var.name for var in self.model.deterministics if var.name in self.graph.derived]
        known = [*self.graph.sites, *derived]
        if var_names is None:
            return known
        if not isinstance(var_names, Iterable):
            raise TypeError(f"`var_names` must be a list of names, not {type(var_names).__name__}.")
        names = [var_names] if isinstance(var_names, str) else list(var_names)
        for name in names:
            if not isinstance(name, str):
                raise TypeError(f"`var_names` must hold names, not {type(name).__name__}.")
            if name not in known:
                raise ValueError(
                    f"`var_names` has {name!r}, which is not a free variable or Deterministic of "
                    f"the model. {suggest(name, known)}"
                )
        return [str(name) for name in dict.fromkeys(names)]

    def constrain(
        self,
        points: Array,
        names: Sequence[str] | None = None,
        threads: int = 1,
        *,
        double: bool = False,
    ) -> dict[str, Array]:
        """Return ``(n, ...)`` arrays of variables and Deterministics on their own scale.

        A row of `points` with NaN gives NaN, or 0 for a variable of whole numbers. With `double`,
        the values of a float32 model are left in float64.
        """
        graph, chosen = self.graph, tuple(self.select_names(None) if names is None else names)
        if not chosen:
            return {}
        symbols = [graph.sites[n].rv if n in graph.sites else graph.derived[n] for n in chosen]

        def build() -> tuple[BatchedFunction, bool]:
            outputs = graph.of_values(symbols)
            return graph.point_function(outputs), any(map(is_rng, ancestors(outputs)))

        function, is_random = graph.cached(("constrain", chosen), build)
        n, blank = len(points), np.isnan(points).any(axis=1)
        if blank.all():
            points = self.initial_point()[None]  # one row, to learn the shapes
        elif blank.any():
            points = points[~blank]
        rng = np.random.default_rng(zlib.crc32(points.tobytes())) if is_random else None
        values = {}
        arrays = function(points, rng=rng, threads=threads)
        for i, name in enumerate(chosen):
            if name not in graph.derived or is_random:
                continue
            with np.errstate(all="ignore"):  # by their sums, which need no array of that size
                rows = ~np.isfinite(arrays[i].sum(axis=tuple(range(1, arrays[i].ndim))))
            if rows.any():
                [stable] = self._stabilised(name)(points[rows], threads=threads)
                arrays[i][rows] = np.where(np.isfinite(arrays[i][rows]), arrays[i][rows], stable)
        for name, symbol, array in zip(chosen, symbols, arrays, strict=True):
            dtype = "float64" if double and symbol.dtype == "float32" else symbol.dtype
            with np.errstate(over="ignore", invalid="ignore"):
                value = array.astype(dtype, copy=False)
            if blank.any() or not n:
                filler = np.nan if value.dtype.kind == "f" else 0
                kept, value = value, np.full((n, *value.shape[1:]), filler, value.dtype)
                value[~blank] = kept
            values[name] = value
        return values

    def _stabilised(self, name: str) -> BatchedFunction:
        """Return a Deterministic after PyTensor's rewrites, with which it may be finite."""
        graph = self.graph
        return graph.cached(
            ("stabilised", name),
            lambda: graph.point_function(stabilised(graph.of_values([plain(graph.derived[name])]))),
        )

    def shapes(self, names: Sequence[str] | None = None) -> dict[str, tuple[int, ...]]:
        """Return the shape of one draw of each of these variables, on its own scale."""
        names = self.select_names(None) if names is None else names
        shapes = {
            name: self.graph.sites[name].shape
            if name in self.graph.sites
            else self.graph.derived[name].type.shape
            for name in names
        }
        if any(None in shape for shape in shapes.values()):
            values = self.constrain(np.empty((0, self.size)), names)
            return {name: value.shape[1:] for name, value in values.items()}
        return shapes

    def unconstrain(self, values: Mapping[str, Array]) -> Array:
        """Return the points for ``(n, ...)`` own-scale `values` of every free variable.

        A row is NaN where the values lie outside the image of a transform.
        """
        arrays = {name: np.asarray(value) for name, value in values.items()}
        for variable in self.variables:
            if variable.name not in arrays:
                raise ValueError(f"There are no values for the free variable {variable.name!r}.")
            shape = arrays[variable.name].shape[1:]
            if shape != variable.shape:
                raise ValueError(
                    f"The values of {variable.name!r} have shape {shape} for each draw, but in "
                    f"the model it has shape {variable.shape}."
                )
        first = self.variables[0].name if self.variables else next(iter(arrays), None)
        n = 0 if first is None else len(arrays[first])
        sources = dict.fromkeys(self.graph.sites, Source.VALUE)
        return blank_outside(fill(self.graph, sources, arrays, n)[0])

    def log_jacobian(self, points: Array, threads: int = 1) -> Array:
        """Return the ``(n, free variables)`` log Jacobians that the terms include."""
        graph = self.graph
        if not any(site.links for site in graph.sites.values()):
            return np.zeros((len(points), len(graph.sites)))

        def build() -> BatchedFunction:
            each = [transforms.log_jacobian(s.links, s.value, s.rv) for s in graph.sites.values()]
            return graph.point_function(graph.of_values([pt.stack(each)]))

        return graph.cached("jacobian", build)(points, threads=threads)[0]

    def initial_point(self) -> Array:
        """Return PyMC's ``(size,)`` initial point, with zero where that is not finite."""
        try:
            arrays = zip(
                (rv.name for rv in self.model.free_RVs), initial_arrays(self.model), strict=False
            )
        except ValueError:  # the shapes are known, so any point will do
            return np.zeros(self.size)
        parts = [array.ravel() for name, array in arrays if name in self.graph.sites]
        point = np.concatenate([np.zeros(0), *parts])
        if point.size != self.size:  # an `initval` of another shape
            return np.zeros(self.size)
        return np.where(np.isfinite(point), point, 0.0)

    def labels(self) -> Labels:
        """Return the dims, coords and a copy of the data, as PyMC puts them in its results."""
        with building_graphs():
            observed, constant = find_observations(self.model), find_constants(self.model)
        return Labels(
            dims={name: list(dims) for name, dims in self.model.named_vars_to_dims.items()},
            coords={dim: at for dim, at in self.model.coords.items() if at is not None},
            observed={name: np.array(value) for name, value in observed.items()},
            constant={name: np.array(value) for name, value in constant.items()},
            last=dims_to_put_last(self.model),
        )


def _cut_out(whole: Graph, names: tuple[str, ...]) -> Graph:
    sites = [site for name, site in whole.sites.items() if name in names]
    terms = {name: term for name, term in whole.terms.items() if name in names}
    for name in names:
        if name not in terms:
            field = whole.sites[name.removesuffix("/mass")]
            [sigma] = whole.of_values([field_parameters(field.rv)["sigma"]])
            terms[name] = (field.shape[-1] - 1) * pt.log(sigma.astype("float64")).sum()
    return Graph(sites, terms, whole.observed, {}, whole.backend)


def _restore(
    parcel: Parcel, backend: str | None, part: tuple[str, ...] | None, remedy: Remedy | None = None
) -> CompiledModel:
    model = unpack(parcel)
    whole = graph_of(model, backend)
    whole.remedy = remedy or Remedy()
    return CompiledModel(model, whole, part, quiet=True)


def resolve_model(model: Any = None) -> pm.Model:
    """Return `model` as a PyMC model: itself, that of a Bambi model, or that of the context."""
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
        if model is None:
            raise TypeError("No model: call this inside `with pm.Model():`, or pass `model=`.")
    if is_model(model):
        return model
    if is_bambi(model):
        return from_bambi(model)
    raise TypeError(f"`model` must be a PyMC or Bambi model, not {type(model).__name__}.")


def compile_model(
    model: Any = None, backend: str | None = None, as_declared: bool = False
) -> CompiledModel:
    """Return `model`, or that of the context, as a target.

    Calls on the same model share their compiled functions until it changes, other than in the
    values that ``pm.set_data`` gives it. `as_declared` asks for PyMC's own coordinates.
    """
    backend, model = check_backend(backend), resolve_model(model)
    return CompiledModel(model, graph_of(model, backend, True, as_declared))
