"""The unknown parameters of a `StepModel`: their priors, and their place in its graphs."""

from collections.abc import Iterable, Mapping
from typing import Any

import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.traversal import ancestors

from pymc_is._compat._pymc import is_model
from pymc_is.compiler import substitute
from pymc_is.model._compiled import compile_model
from pymc_is.model._distributions import family, is_flat
from pymc_is.model._graph_utils import Symbol, plain, sources
from pymc_is.sequential.step_model._arguments import call, named, placeholder
from pymc_is.sequential.step_model._graph import is_random


class Parameters:
    """The priors that a user gave, as a model, with a placeholder for each of its variables.

    Attributes
    ----------
    model : pymc.Model or None
    symbols : dict
        By name, the placeholder of each free variable and Deterministic.
    examples : dict
        By placeholder, a value that it can have.
    """

    def __init__(self, given: Any) -> None:
        self.model: pm.Model | None = None
        self.symbols: dict[str, Symbol] = {}
        self.examples: dict[Symbol, Any] = {}
        self._names: dict[Symbol, list[str]] = {}  # of the user's own variables
        if given is None:
            return
        if is_model(given):
            self.model = given
            own = {v.name: v for v in (*given.free_RVs, *given.deterministics)}
        elif isinstance(given, Mapping):
            own = named("parameters", given)
            self.model = _model_of(own)
        else:
            raise TypeError(
                "parameters must be a dict from names to PyMC .dist() priors, or a pm.Model, not "
                f"this {type(given).__name__}."
            )
        if not self.model.free_RVs:
            raise ValueError("parameters has no unknown variable. Leave it out.")
        if flat := [rv.name for rv in self.model.free_RVs if is_flat(family(rv))]:
            raise ValueError(
                f"The prior of the parameter {flat[0]!r} is improper. The run starts from draws of "
                "the priors, so give it a proper one."
            )
        compiled = compile_model(self.model)
        values = compiled.constrain(compiled.initial_point()[None], double=True)
        for name, [value] in values.items():
            self.symbols[name] = placeholder(name, value)
            self.examples[self.symbols[name]] = value
            self._names.setdefault(own[name], []).append(name)

    def given_to(self, initial: Any) -> Any:
        """Return `initial`, with the placeholders passed to it or to its values, if functions."""
        with pm.Model(model=None):
            if callable(initial):
                initial = call("initial", initial, self.symbols)
            return {
                name: call(f"initial[{name!r}]", value, self.symbols)
                if callable(value) and not hasattr(value, "owner")
                else value
                for name, value in named("initial", initial).items()
            }

    def put_into(self, graphs: Mapping[str, Symbol]) -> dict[str, Symbol]:
        """Return the graphs of the initial state with placeholders for the user's own priors."""
        memo = {}
        for prior in sources(graphs.values(), self._names):
            memo[plain(prior)] = self.symbols[_only(self._names[prior])].astype(prior.dtype)
        return dict(zip(graphs, substitute(list(graphs.values()), memo), strict=True))

    def refuse_priors_in(self, graphs: Iterable[Symbol]) -> None:
        """Refuse a step that uses a prior itself, and so would draw from it at every step."""
        if found := sources(graphs, self._names):
            name = self._names[found[0]][0]
            raise ValueError(
                f"The prior of {name!r} is used inside a step, where it would be drawn anew each "
                f"time. Take {name!r} as an argument of the function."
            )

    def used_by(self, graphs: Iterable[Symbol]) -> dict[str, Symbol]:
        """Return the placeholders that some of `graphs` depend on. There must be one."""
        found = set(sources(graphs, self.examples))
        if self.symbols and not found:
            name = next(iter(self.symbols))
            raise ValueError(f"Nothing uses the parameter {name!r}. Make it an argument of step.")
        return {name: symbol for name, symbol in self.symbols.items() if symbol in found}


def _model_of(priors: Mapping[str, Any]) -> pm.Model:
    """Register a copy of each prior, after any others that it depends on."""
    names: dict[Symbol, list[str]] = {}
    for name, prior in priors.items():
        if not is_random(prior):
            raise TypeError(
                f"parameters[{name!r}] must be a PyMC prior such as pm.HalfNormal.dist(), not a "
                f"{type(prior).__name__}. A known value can be written into the step."
            )
        names.setdefault(prior, []).append(name)
    model = pm.Model(model=None)
    for name in sorted(priors, key=lambda name: len(names.keys() & ancestors([priors[name]]))):
        prior = priors[name]
        memo = {each: model[_only(names[each])] for each in sources(prior.owner.inputs, names)}
        try:  # a copy of the same size has random numbers of its own
            copy = change_dist_size(substitute([prior], memo)[0], (), expand=True)
        except NotImplementedError:
            raise TypeError(
                f"parameters[{name!r}] is an expression, not a distribution. Declare the priors "
                "in a pm.Model, with a Deterministic for it."
            ) from None
        model.register_rv(copy, name)
    return model


def _only(names: list[str]) -> str:
    if len(names) > 1:
        raise ValueError(
            f"{names[0]!r} and {names[1]!r} have one object for their prior, so it is not clear "
            "which is meant where that is used. Make a distribution for each."
        )
    return names[0]
