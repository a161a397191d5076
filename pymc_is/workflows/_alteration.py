"""One change to a model that a few numbers set: the value of a ``pm.Data``, or a prior's width."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point

from pymc_is._compat._pymc import is_a
from pymc_is.core._protocols import Array
from pymc_is.model._compiled import CompiledModel, suggest
from pymc_is.model._distributions import family, is_flat
from pymc_is.model._graph_utils import Symbol
from pymc_is.model._ranges import value_range
from pymc_is.model._variant import Change
from pymc_is.workflows._inquiry import Inquiry
from pymc_is.workflows._model_family import Guess


@dataclass(frozen=True)
class Alteration:
    """A change of `variable`. Its setting is `home` for the model as fitted, or one of `settings`.

    That is the flat value of data, or else the log of the factor that stretches a prior.
    """

    variable: Symbol
    home: Array
    settings: Array
    shape: tuple[int, ...] = ()
    location: Callable[[Symbol], Symbol] | None = None

    def changes(self, setting: Symbol) -> dict[Symbol, Change]:
        """Return the change, for a `ModelVariant`."""
        location = self.location
        if location is None:
            return {
                self.variable: lambda _: setting.reshape(self.shape) if self.shape else setting[0]
            }
        return {self.variable: lambda x: location(x) + pt.exp(setting[0]) * (x - location(x))}

    def guess(self, joint: CompiledModel, inquiry: Inquiry) -> Guess:
        """Return the map that keeps a stretched variable where it was, as strong data would."""
        own = next((x for x in joint.variables if x.name == self.variable.name), None)
        if own is None or self.location is None:
            return lambda start, end: None
        graph, is_logged = inquiry.compiled.graph, joint.transformed[own.slice].any()
        centre: Any = 0.0
        if not is_logged:
            function = graph.point_function(graph.of_values([self.location(self.variable)]))
            centre = function(inquiry.points[:256])[0].mean(axis=0).ravel()

        def guess(start: Array, end: Array) -> tuple[Array, Array]:
            shift, scale, log_factor = np.zeros(joint.size), np.ones(joint.size), start[0] - end[0]
            scale[own.slice] = 1.0 if is_logged else math.exp(log_factor)
            shift[own.slice] = log_factor if is_logged else centre * (1 - math.exp(log_factor))
            return shift, scale

        return guess


def alteration_of(compiled: CompiledModel, name: Any, values: Any) -> Alteration:
    """Return the checked change of a ``pm.Data``, a free variable or a Bambi term."""
    graph, name = compiled.graph, getattr(name, "name", name)
    data = {each.name: each for each in graph.data() if each.name in compiled.model.named_vars}
    if not isinstance(values, Iterable) or isinstance(values, str):
        raise TypeError(f"The values of {name!r} must be a sequence of numbers, not {values!r}.")
    try:
        values = np.array(list(values), dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(
            f"The values of {name!r} must be numbers, or arrays of one shape."
        ) from None
    if not (len(values) and np.isfinite(values).all()):
        raise ValueError(f"The values of {name!r} must be finite, and at least one.")
    if name in data:
        return _of_data(data[name], values)
    # Bambi puts the prior on a centred intercept, and on the scale of a group's effects.
    own = [x for x in (name, f"{name}_centered", f"{name}_sigma") if x in graph.sites]
    if not (own and name in compiled.model.named_vars):
        raise ValueError(
            f"{name!r} is no pm.Data that the density reads, no free variable and no term. "
            f"{suggest(name, [*data, *graph.sites])} For any other change, pass models=."
        )
    if values.ndim > 1 or not (values > 0).all():
        raise ValueError(
            f"Each value of {name!r} must be one factor above 0, which stretches its prior."
        )
    site = graph.sites[own[0]]
    return Alteration(
        site.rv, np.zeros(1), np.log(values)[:, None], location=_location(site.rv, site.links)
    )


def _of_data(data: Symbol, values: Array) -> Alteration:
    home = np.asarray(data.get_value())
    try:
        padded = values.reshape(
            len(values), *[1] * (home.ndim + 1 - values.ndim), *values.shape[1:]
        )
        values = np.broadcast_to(padded, (len(values), *home.shape))
    except ValueError:
        raise ValueError(
            f"Each value of {data.name!r} must have its shape, {home.shape}. To change that, "
            "pass models=."
        ) from None
    if home.dtype.kind != "f" and (values != np.rint(values)).any():
        raise ValueError(
            f"{data.name!r} holds whole numbers, and some of its values are not. Declare it with a "
            f"float, as in pm.Data({data.name!r}, 1.0)."
        )
    return Alteration(data, home.ravel().astype(float), values.reshape(len(values), -1), home.shape)


def _location(rv: Symbol, links: list[Any]) -> Callable[[Symbol], Symbol]:
    """Return what gives the point about which a prior is stretched."""
    (low, high), op = value_range(rv), family(rv)
    is_whole = not rv.dtype.startswith("float")
    is_scale = low == 0 and (high == math.inf or is_a(op, "UniformRV")) and len(links) <= 1
    is_unbounded = math.isinf(low) and math.isinf(high)
    is_free = is_unbounded and all(is_a(link, "ZeroSumTransform") for link in links)
    has_location = (is_free or is_a(op, "UniformRV")) and op is rv.owner.op
    if is_whole or is_flat(op) or not (is_scale or has_location):
        raise ValueError(
            f"The prior of {rv.name!r} has no location and scale that are known, so it cannot be "
            "stretched. Give it a parameter as pm.Data, or pass models=."
        )
    return (lambda x: pt.constant(np.float64(0))) if is_scale else support_point
