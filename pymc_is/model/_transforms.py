"""What PyMC's transforms do to the support of a variable.

A transform is handled as its *links*: the members of a chain, from the variable's own scale
inwards to the unconstrained one.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import Chain, Interval

from pymc_is._compat._pymc import is_a, is_builtin
from pymc_is.model._graph_utils import Symbol, like, plain

_ELEMENTWISE = (
    "LogTransform",
    "LogOddsTransform",
    "LogExpM1",
    "IntervalTransform",
    "CircularTransform",
)
# Off-simplex values of a float32 trace are about 1e-7 away, and proposals far more.
_ROUND_TRIP_TOLERANCE = 1e-5


def links_of(transform: Any) -> list[Any]:
    """Return the links of a transform, which may be None."""
    if transform is None:
        return []
    if is_a(transform, "ChainedTransform") and is_builtin(transform):
        return [link for member in transform.transform_list for link in links_of(member)]
    return [transform]


def chained(links: Sequence[Any]) -> Any:
    """Return the transform that has these links."""
    return Chain(list(links)) if len(links) > 1 else next(iter(links), None)


def interval(low: float, high: float) -> list[Any]:
    """Return the links onto an interval with fixed ends: none for the whole line."""
    ends = [np.float64(end) if np.isfinite(end) else None for end in (low, high)]
    return [] if ends == [None, None] else [Interval(*ends)]


def is_elementwise(link: Any) -> bool:
    """Return whether `link` is known to map each element monotonically onto an interval."""
    return is_builtin(link) and is_a(link, *_ELEMENTWISE)


def is_ordering(link: Any) -> bool:
    """Return whether `link` is PyMC's ``ordered`` transform."""
    return is_builtin(link) and is_a(link, "Ordered")


def keeps_volume(links: Sequence[Any]) -> bool:
    """Return whether `links` are known to be one-to-one onto an open set of full dimension."""
    return all(is_elementwise(link) or is_ordering(link) for link in links)


def forward(links: Sequence[Any], value: Symbol, rv: Symbol) -> Symbol:
    """Map an own-scale `value` of `rv` to unconstrained coordinates."""
    for link in links:
        value = link.forward(value, *rv.owner.inputs)
    return value


def backward(links: Sequence[Any], value: Symbol, rv: Symbol) -> Symbol:
    """Map an unconstrained `value` of `rv` to its own scale."""
    for link in reversed(links):
        value = link.backward(value, *rv.owner.inputs)
    return value


def log_jacobian(links: Sequence[Any], value: Symbol, rv: Symbol) -> Symbol:
    """Return the scalar log Jacobian of `backward`."""
    total = pt.constant(0.0, dtype="float64")
    for link in reversed(links):
        total += plain(link.log_jac_det(value, *rv.owner.inputs)).sum()
        value = link.backward(value, *rv.owner.inputs)
    return total


def in_first_period(links: Sequence[Any], value: Symbol, rv: Symbol) -> Symbol | None:
    """Return whether the angles in an unconstrained `value` lie within pi, or None if none are."""
    checks = [
        pt.all(abs(plain(backward(links[i + 1 :], value, rv))) <= np.pi)
        for i, link in enumerate(links)
        if is_a(link, "CircularTransform")
    ]
    return pt.all(checks) if checks else None


def checked_forward(links: Sequence[Any], value: Symbol, rv: Symbol) -> Symbol:
    """Return `forward` as a plain tensor, not finite if `value` is outside the image."""
    inner = forward(links, value, rv)
    result = plain(inner)
    inside = in_first_period(links, inner, rv)
    if inside is not None:
        result = pt.where(inside, result, np.nan)
    if not keeps_volume(links):
        error = abs(plain(backward(links, inner, rv)) - plain(value)).sum()
        allowed = _ROUND_TRIP_TOLERANCE * abs(plain(value)).sum() + 1e-14
        result = pt.where(error <= allowed, result, np.nan)
    return result


def sorted_forward(links: Sequence[Any], value: Symbol, rv: Symbol) -> Symbol:
    """Return `forward` of the permutation of `value` that the last link, an ordering, accepts."""
    inner = pt.sort(checked_forward(links[:-1], value, rv), axis=-1)
    return forward(links[-1:], inner if links[-1].ascending else inner[..., ::-1], rv)


def image(links: Sequence[Any], rv: Symbol, shape: tuple[int, ...]) -> tuple[Symbol, Symbol]:
    """Return the least and greatest value of each element, for links that keep volume."""
    ends = []
    for end in (-np.inf, np.inf):
        value = like(rv, pt.constant(np.full(shape, end)))
        for link in reversed(links):
            if is_ordering(link):
                value = pt.exp(value) if link.positive else value
            elif is_a(link, "CircularTransform"):
                value = like(rv, pt.clip(plain(value), -np.pi, np.pi))
            else:
                value = link.backward(value, *rv.owner.inputs)
        ends.append(plain(value))
    return pt.minimum(*ends), pt.maximum(*ends)
