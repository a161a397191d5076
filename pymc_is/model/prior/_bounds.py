"""The support of a PyMC distribution, and the probability that it gives to an interval."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import equal_computations
from pytensor.graph.rewriting.utils import rewrite_graph

from pymc_is._compat._pymc import default_transform, has_sound_cdf, is_a
from pymc_is.compiler import clone
from pymc_is.core._protocols import Array
from pymc_is.model import _transforms as transforms
from pymc_is.model._distributions import components, unwrap
from pymc_is.model._graph_utils import Symbol, evaluate, plain


def as_tensor_rv(rv: Symbol) -> Symbol:
    """Return the ordinary random variable behind one of ``pymc.dims``, in its own axis order."""
    if plain(rv) is rv:
        return rv
    return unwrap(rewrite_graph(clone([plain(rv)])[0], include=("lower_xtensor",)))


def is_default(links: Sequence[Any], rv: Symbol) -> bool:
    """Return whether `links` are the transform that PyMC pairs with the support of `rv`."""
    tensor = as_tensor_rv(rv)
    default = default_transform(tensor)
    if default is None or len(links) != 1 or not is_a(links[0], type(default).__name__):
        return False
    if links[0] is default:
        return True
    if tensor is not rv:
        return not is_a(default, "IntervalTransform")
    value = default.forward(rv.type(), *rv.owner.inputs).type()
    return equal_computations(*([transforms.backward(t, value, rv)] for t in (links, [default])))


def support(rv: Symbol, shape: tuple[int, ...]) -> tuple[Symbol, Symbol]:
    """Return bounds that hold each element of a continuous `rv`. They may not be tight."""
    links = transforms.links_of(default_transform(rv))
    return transforms.image(links if transforms.keeps_volume(links) else [], rv, shape)


def log_probability(rv: Symbol, low: Array, high: Array) -> Array | None:
    """Return the log probability of each element of `rv` lying in a range, if PyMC has its CDF.

    The parameters of `rv` must be fixed. An infinite bound means no bound.
    """
    if not all(map(has_sound_cdf, components(rv, ()))):
        return None
    ends = [pt.constant(np.where(np.isfinite(end), end, 0), dtype=rv.dtype) for end in (low, high)]
    try:
        graphs = [tail(rv, end) for tail in (pm.logcdf, pm.logccdf) for end in ends]
    except NotImplementedError:
        return None
    below_low, below_high, above_low, above_high = (x.astype(float) for x in evaluate(graphs))
    below_low = np.where(np.isfinite(low), below_low, -np.inf)
    above_low = np.where(np.isfinite(low), above_low, 0)
    below_high = np.where(np.isfinite(high), below_high, 0)
    above_high = np.where(np.isfinite(high), above_high, -np.inf)
    upper_tail = above_low < below_high
    big = np.where(upper_tail, above_low, below_high)
    small = np.where(upper_tail, above_high, below_low)
    with np.errstate(all="ignore"):
        result = big + np.log(-np.expm1(small - big))
    return result if np.isfinite(result).all() else None
