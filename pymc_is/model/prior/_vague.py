"""Find the priors with mass so near a bound that floats round it off, and give it coordinates."""

from collections.abc import Callable, Container, Iterator, Mapping
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs

from pymc_is._compat._pymc import is_a, is_builtin
from pymc_is.compiler import BatchedFunction, substitute
from pymc_is.core._particles import finite_or_zero
from pymc_is.model import _distributions as distributions
from pymc_is.model import _transforms as transforms
from pymc_is.model._graph import Site
from pymc_is.model._graph_utils import Symbol, like, plain
from pymc_is.model._log_scale import term_in_logs
from pymc_is.model._ranges import value_range
from pymc_is.model.prior._bounds import is_default
from pymc_is.model.prior._gamma import may_round_onto_bound

#: Returns a typical value for each value variable.
Start = Callable[[], dict[Symbol, Symbol]]

# For each family, the range of each of its last parameters in which next to no draws are rounded.
_SHAPE, _ANY = (0.45, np.inf), (-np.inf, np.inf)
_SAFE = {
    "BetaRV": (_SHAPE, _SHAPE),
    "DirichletRV": (_SHAPE,),
    "DiscreteWeibullRV": ((0, 1 - 1e-5), _SHAPE),
    "GammaRV": (_SHAPE, _ANY),
    "HalfStudentTRV": (_SHAPE, _ANY),
    "InvGammaRV": (_SHAPE, _ANY),
    "KumaraswamyRV": (_SHAPE, _SHAPE),
    "LogitNormalRV": ((-10, 10), (0, 5)),
    "LogNormalRV": ((-200, 200), (0, 20)),
    "ParetoRV": (_SHAPE, _ANY),
    "SkewStudentTRV": (_SHAPE, _SHAPE, _ANY, _ANY),
    "StickBreakingWeightsRV": ((np.inf, np.inf), _ANY),
    "StudentTRV": ((0.1, np.inf), _ANY, _ANY),
    "WeibullBetaRV": (_SHAPE, _ANY),
}
# Coordinates at which a term is probed. It is vague if from 100 outwards it comes within
# `_NEGLIGIBLE` of its greatest value, and proper if at the ends it does not.
_GRID = np.array([-1e12, -1000, -100, -30, -10, -3, 0, 3, 10, 30, 100, 1000, 1e12])
_NEGLIGIBLE = 25.0
_MOST_PROBED = 100


def _risky_parameters(rv: Symbol, random: Container[Symbol]) -> Iterator[Symbol]:
    for part in distributions.parts_of(rv, random):
        op = distributions.family(part)
        for safe in (safe for name, safe in _SAFE.items() if is_a(op, name)):
            for parameter, (least, most) in zip(part.owner.inputs[-len(safe) :], safe, strict=True):
                low, high = value_range(parameter) if (least, most) != _ANY else _ANY
                if low < least or high > most:
                    yield parameter


def _is_custom(site: Site, random: Container[Symbol]) -> bool:
    parts = distributions.components(site.rv, random)
    return any(
        not is_builtin(op) or is_a(op, "CustomDistRV", "CustomSymbolicDistRV") for op in parts
    )


def may_be_rounded(site: Site, random: Container[Symbol]) -> bool:
    """Return whether draws of `site` may round onto a bound, unless we draw it in logarithms."""
    is_custom = not site.discrete and _is_custom(site, random)
    is_risky = is_custom or any(True for _ in _risky_parameters(site.rv, random))
    return is_risky and not may_round_onto_bound(site.rv, site.links)


class _Verdict(NamedTuple):
    """Whether a term in logarithms is exact and proper, and whether it has mass far out."""

    sound: bool
    vague: bool = False


def _probe(
    site: Site, own: Mapping[Symbol, Symbol], random: Container[Symbol], start: Start
) -> _Verdict:
    """Try the term of `site` in logarithms along each axis, with its parents at their start."""
    size = prod(site.value_shape)
    point = pt.tensor(dtype="float64", shape=(size,))
    probed = np.unique(np.linspace(0, size - 1, _MOST_PROBED).astype(int))
    points = _GRID[:, None, None] * (probed[:, None] == np.arange(size))
    try:
        terms = [term_in_logs(site, own, random, margin) for margin in (1.0, 64.0)]
        if terms[0] is None or not size:
            return _Verdict(False)
        memo = start() | {site.value: like(site.value, point.reshape(site.value_shape))}
        logps = BatchedFunction([point], substitute(terms, memo))(points.reshape(-1, size))
    except Exception:  # a user's density may raise anything so far out; any loss is then flagged
        return _Verdict(False)
    logp, other = (finite_or_zero(each).reshape(len(_GRID), -1) for each in logps)
    matters = logp > logp.max(axis=0) - _NEGLIGIBLE
    # An inexact term may fall away just where it should not, so look one step further.
    near = (matters | np.roll(matters, 1, axis=0) | np.roll(matters, -1, axis=0)) & (logp > -1e6)
    is_exact = np.allclose(logp[near], other[near], rtol=1e-9, atol=1e-6)
    return _Verdict(is_exact and not matters[[0, -1]].any(), matters[abs(_GRID) >= 100].any())


def _tighter_links(site: Site) -> list[Any] | None:
    """Return links that end where the support does, if those of `site` reach beyond it."""
    links, (low, high) = site.links, value_range(site.rv)
    orderings = links[-1:] if links and transforms.is_ordering(links[-1]) else []
    outer = links[: len(links) - len(orderings)]
    if plain(site.rv) is not site.rv or any(link.positive for link in orderings):
        return None
    if not outer and np.isfinite(low if orderings else [low, high]).any():
        return [*transforms.interval(low, high), *orderings]
    if not is_a(site.rv.owner.op, "TruncatedRV") or not is_default(outer, site.rv):
        return None
    least, most = value_range(distributions.untruncated(site.rv))
    lower, upper = site.rv.owner.inputs[-2:]
    if value_range(lower)[0] >= least and value_range(upper)[1] <= most:
        return None
    if orderings and value_range(lower)[0] == -np.inf:
        return None  # PyMC's transform reverses the order, and ours would not

    def bounds(*inputs: Symbol) -> tuple[Symbol, Symbol]:
        return pt.maximum(inputs[-2], np.float64(least)), pt.minimum(inputs[-1], np.float64(most))

    return [pm.distributions.transforms.Interval(bounds_fn=bounds), *orderings]


def held_in_logs(
    site: Site, own: Mapping[Symbol, Symbol], random: Container[Symbol], start: Start
) -> Site:
    """Return `site`, marked for a term in logarithms if it needs one, and with links to suit."""
    if site.discrete or not may_be_rounded(site, random) or distributions.siblings(site.rv, random):
        return site
    if distributions.is_marginal(site.rv) or not distributions.components(site.rv, random):
        return site
    links = _tighter_links(site)
    if links is not None:
        tight = site._replace(links=links, in_logs=True)
        if all(_probe(tight, own, random, start)):
            return tight
    risky = list(_risky_parameters(site.rv, random))
    is_fixed = all(isinstance(leaf, Constant) for leaf in graph_inputs(risky))
    # These are common, and seldom vague where the posterior is.
    is_common = not is_fixed and is_a(site.rv.owner.op, "LogNormalRV", "WeibullBetaRV")
    if not site.links or is_common:
        return site
    verdict = _probe(site, own, random, start)
    return site._replace(in_logs=verdict.sound and (bool(risky) or verdict.vague))
