"""A PyMC model as graphs of one flat, unconstrained point."""

from collections.abc import Callable, Collection, Hashable, Sequence
from math import prod
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pytensor.tensor as pt

from pymc_is._compat._state import building_graphs
from pymc_is.compiler import BatchedFunction, Setting, gradient, stabilised, substitute, to_double
from pymc_is.model import _transforms as transforms
from pymc_is.model._distributions import siblings
from pymc_is.model._graph_utils import Symbol, flatten, like, plain, shared_data, sources
from pymc_is.model._remedy import Remedy

T = TypeVar("T")


class FreeVariable(NamedTuple):
    """A free variable: its `slice` of a point, and its `shape` and `dtype` on its own scale."""

    name: str
    slice: slice
    shape: tuple[int, ...]
    dtype: str
    discrete: bool


class Site(NamedTuple):
    """The symbols of a free variable, with the shapes of `value` and of `rv`.

    `in_logs` says that its term was rewritten to hold values that round onto a bound.
    """

    rv: Symbol
    value: Symbol
    links: list[Any]
    value_shape: tuple[int, ...]
    shape: tuple[int, ...]
    in_logs: bool = False

    @property
    def name(self) -> str:
        return self.rv.name

    @property
    def discrete(self) -> bool:
        return np.dtype(self.rv.dtype).kind != "f"


class Graph:
    """The graphs of a model, or of a part of it, and the functions built from them so far.

    It does not refer to the ``pm.Model``, so that a cache of graphs keeps no model alive.

    Parameters
    ----------
    sites
        The free variables, in the order of their coordinates.
    terms
        The scalar log-density terms as functions of the value variables, free variables first.
    observed
        The data of each observed variable.
    derived
        The Deterministics and Potentials, as functions of the random variables.
    backend
        What the functions are compiled with.

    Attributes
    ----------
    remedy : Remedy
        How the density is best evaluated, as far as checks have shown.
    findings : dict
        What those checks found. It is emptied when the data change.
    own_coordinates : bool
        Whether some variable has another transform than in PyMC, to hold mass near a bound.
    """

    def __init__(
        self,
        sites: Sequence[Site],
        terms: dict[str, Symbol],
        observed: dict[Symbol, Symbol],
        derived: dict[str, Symbol],
        backend: str | None,
    ) -> None:
        self.sites = {site.name: site for site in sites}
        self.terms, self.observed, self.derived, self.backend = terms, observed, derived, backend
        self.random = {site.rv for site in sites} | set(observed)
        variables, start = [], 0
        for site in sites:
            where = slice(start, start + prod(site.value_shape))
            variables.append(
                FreeVariable(site.name, where, site.shape, site.rv.dtype, site.discrete)
            )
            start = where.stop
        self.variables, self.size = tuple(variables), start
        self.remedy, self.own_coordinates = Remedy(), False
        self.findings: dict[Hashable, Any] = {}
        self._built: dict[Hashable, Any] = {}

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return what `build` gives, calling it once for each `key`."""
        if key not in self._built:
            with building_graphs():
                if key not in self._built:
                    self._built[key] = build()
        return self._built[key]

    def parents(self, outputs: Sequence[Symbol]) -> list[str]:
        """Return the free variables that graphs of the random variables use directly."""
        return [rv.name for rv in sources(outputs, self.random) if rv not in self.observed]

    def lineage(self, names: Collection[str]) -> list[str]:
        """Return these free variables and their free ancestors, in the order of the model."""
        by_value = {site.value: name for name, site in self.sites.items()}
        found, stack = set(), list(names)
        while stack:
            name = stack.pop()
            if name not in found:
                found.add(name)
                rv = self.sites[name].rv
                stack += self.parents([*rv.owner.inputs, *siblings(rv, self.random)])
                stack += [by_value[value] for value in sources([self.terms[name]], by_value)]
        return [name for name in self.sites if name in found]

    def in_drawing_order(self) -> list[Site]:
        """Return the free variables with parents before children."""
        return parents_first(list(self.sites.values()), self.random)

    def of_values(self, outputs: Sequence[Symbol]) -> list[Symbol]:
        """Turn graphs of the random variables into graphs of the value variables."""
        memo = self.cached("own", lambda: own_values(self.in_drawing_order(), self.observed))
        return substitute(outputs, dict(memo))

    def function(
        self, inputs: Sequence[Symbol], outputs: Sequence[Symbol], **options: Any
    ) -> BatchedFunction:
        """Return a batched function, which computes in float64 whatever the model's precision."""
        options["backend"] = options.get("backend") or self.backend
        return BatchedFunction(list(inputs), self.in_double(outputs), **options)

    def in_double(self, outputs: Sequence[Symbol]) -> list[Symbol]:
        """Return graphs in float64, if the model is in float32."""
        is_short = any(site.rv.dtype == "float32" for site in self.sites.values())
        return to_double(outputs) if is_short else list(outputs)

    def point_function(self, outputs: Sequence[Symbol], **options: Any) -> BatchedFunction:
        """Return graphs of the value variables as a batched function of a point."""
        point, parts = self._split_point()
        memo = {s.value: like(s.value, p) for s, p in zip(self.sites.values(), parts, strict=True)}
        return self.function([point], substitute([plain(o) for o in outputs], memo), **options)

    def own_scale_function(
        self, outputs: Sequence[Symbol], names: Sequence[str]
    ) -> BatchedFunction:
        """Return graphs of the random variables as a batched function of those in `names`."""
        sites = [self.sites[name] for name in names]
        inputs = [pt.tensor(dtype="float64", shape=site.shape) for site in sites]
        memo = {site.rv: like(site.rv, x) for site, x in zip(sites, inputs, strict=True)}
        return self.function(inputs, substitute(list(map(plain, outputs)), memo | self.observed))

    def _split_point(self) -> tuple[Symbol, list[Symbol]]:
        point = pt.tensor("point", dtype="float64", shape=(self.size,))
        parts = []
        for variable, site in zip(self.variables, self.sites.values(), strict=True):
            part = point[variable.slice] if site.value_shape else point[variable.slice.start]
            parts.append(part.reshape(site.value_shape) if len(site.value_shape) > 1 else part)
        return point, parts

    def symbolic_terms(self, remedy: Remedy) -> list[Symbol]:
        """Return the terms, after the rewrites that the remedy asks for."""
        terms = list(self.terms.values())
        return self.cached("stabilised", lambda: stabilised(terms)) if remedy.step == 1 else terms

    def terms_function(self, remedy: Remedy) -> BatchedFunction:
        """Return the function from a point to the vector of terms."""
        return self.cached(
            ("terms", remedy.step),
            lambda: self.point_function(
                [pt.stack(self.symbolic_terms(remedy))], hot=True, backend=remedy.backend
            ),
        )

    def gradient_function(self, remedy: Remedy) -> BatchedFunction | None:
        """Return the function to the terms and their weighted gradient, if there is one."""
        return self.cached(("gradient", remedy.step), lambda: self._gradient_function(remedy))

    def _gradient_function(self, remedy: Remedy) -> BatchedFunction | None:
        sites = list(self.sites.values())
        if all(site.discrete or not prod(site.value_shape) for site in sites):
            return None
        inputs = [pt.tensor(dtype=site.value.dtype, shape=site.value_shape) for site in sites]
        memo = {site.value: like(site.value, x) for site, x in zip(sites, inputs, strict=True)}
        coefficients = pt.tensor("coefficients", dtype="float64", shape=(len(self.terms),))
        terms = substitute(self.symbolic_terms(remedy), memo)
        cost = pt.add(0.0, *(coefficients[i] * term for i, term in enumerate(terms)))
        smooth = [x for site, x in zip(sites, inputs, strict=True) if not site.discrete]
        try:
            slopes = gradient(cost, smooth)
        except Exception:  # an Op without a gradient may say so with any error
            return None
        found = dict(zip(smooth, slopes, strict=True))
        slope = flatten([found.get(x, pt.zeros(x.type.shape)) for x in inputs])
        point, parts = self._split_point()
        memo = {x: like(x, part) for x, part in zip(inputs, parts, strict=True)}
        outputs = substitute([pt.stack(terms), slope], memo)
        return self.function(
            [point], outputs, constants=[coefficients], hot=True, backend=remedy.backend
        )

    def data(self) -> list[Symbol]:
        """Return the shared variables whose values are compiled in: all but the settings."""
        return [each for each in self.shared() if not isinstance(each, Setting)]

    def shared(self) -> list[Symbol]:
        """Return the shared variables that the graphs read."""

        def find() -> list[Symbol]:
            variables = [site.rv for site in self.sites.values()]
            return shared_data([*self.terms.values(), *self.derived.values(), *variables])

        return self.cached("shared", find)


def parents_first(sites: list[Site], random: Collection[Symbol]) -> list[Site]:
    """Return `sites` with parents before children. `random` holds all the model's variables."""
    waiting = {site.rv: site for site in sites}
    ordered: list[Site] = []
    while waiting:
        for rv, site in list(waiting.items()):
            if not any(parent in waiting for parent in sources(rv.owner.inputs, random)):
                ordered.append(site)
                del waiting[rv]
    return ordered


def own_values(sites: Sequence[Site], observed: dict[Symbol, Symbol]) -> dict[Symbol, Symbol]:
    """Return each random variable in terms of the value variables. Parents must come first."""
    memo = dict(observed)
    for site in sites:
        [own] = substitute([transforms.backward(site.links, site.value, site.rv)], memo)
        memo[site.rv] = like(site.rv, plain(own))
    return memo
