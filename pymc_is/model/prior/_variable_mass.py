"""What is known of each free variable's term: its mass, and how to draw from it.

A variable's *mass* is the integral of the exponential of its term over its own coordinates. It is
stated only if it is the same for all values of the parents, so that masses multiply.
"""

from collections.abc import Sequence
from math import lgamma, prod
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from pymc_is._compat._pymc import is_a, is_builtin
from pymc_is._compat._pytensor import is_rng
from pymc_is._compat._state import building_graphs
from pymc_is.core._protocols import Array
from pymc_is.model import _distributions as distributions
from pymc_is.model import _transforms as transforms
from pymc_is.model._graph import Graph, Site
from pymc_is.model._graph_utils import Symbol, evaluate, shared_data, sources
from pymc_is.model._ranges import value_range
from pymc_is.model.prior._bounds import as_tensor_rv, is_default, log_probability, support
from pymc_is.model.prior._car import field_log_mass, field_parameters, is_connected
from pymc_is.model.prior._draw import Source
from pymc_is.model.prior._gamma import may_round_onto_bound
from pymc_is.model.prior._lkj import lkj_log_error, lkj_parameters


class VariableMass(NamedTuple):
    """What is known of one variable.

    Attributes
    ----------
    log_mass
        None if there is no closed form, and infinite for an improper prior.
    source
        Draws whose log density is the variable's term plus `log_offset`, or None if there are none.
    cut
        Whether some of those draws lie outside the image of the transform.
    """

    log_mass: float | None
    source: Source | None = None
    log_offset: float = 0.0
    cut: bool = False


_UNKNOWN = VariableMass(None)
_IMPROPER = VariableMass(np.inf)


class _Reader:
    """Works out the `VariableMass` of one variable."""

    def __init__(self, site: Site, graph: Graph) -> None:
        self.shape, self.links, self.graph = site.shape, site.links, graph
        self.parts = distributions.components(site.rv, graph.random)
        self.values = {each.value for each in graph.sites.values()}
        node = site.rv.owner
        # The same variable, with its parents written in terms of the value variables.
        self.rv = node.clone_with_new_inputs(graph.of_values(node.inputs)).outputs[site.rv.index]

    def is_fixed(self, outputs: Sequence[Symbol]) -> bool:
        return not sources(outputs, self.values)

    def numbers(self, outputs: Sequence[Symbol]) -> list[Array] | None:
        return evaluate(outputs) if self.is_fixed(outputs) else None

    def mass(self) -> VariableMass:
        op = distributions.family(self.rv)
        if distributions.is_marginal(self.rv):
            return _UNKNOWN
        if distributions.is_partly_observed(self.rv):
            return _UNKNOWN if self.links else VariableMass(0.0)
        if any(map(distributions.is_flat, self.parts)):
            return self.flat()
        if (
            not self.parts
            or self.parts[0] is not op
            or not all(map(distributions.is_regular, self.parts[1:]))
        ):
            return _UNKNOWN
        if is_a(op, "CARRV", "ICARRV"):
            return self.field()
        if distributions.is_lkj(op):
            return self.lkj()
        if not distributions.is_regular(op):
            return _UNKNOWN
        if not self.links:
            return VariableMass(0.0, Source.DRAWN)
        if may_round_onto_bound(self.rv, self.links):
            return VariableMass(0.0, Source.UNCONSTRAINED)
        return (
            VariableMass(0.0, Source.DRAWN)
            if is_default(self.links, self.rv)
            else self.transformed()
        )

    def flat(self) -> VariableMass:
        if is_a(self.parts[0], "TruncatedRV"):
            return _UNKNOWN
        if not distributions.is_flat(self.parts[0]) or not self.links:
            return _IMPROPER
        if not transforms.keeps_volume(self.links):
            is_bounded = any(is_a(link, "SimplexTransform") for link in self.links)
            return _UNKNOWN if is_bounded else _IMPROPER
        ends = self.numbers(transforms.image(self.links, self.rv, self.shape))
        if ends is None:
            return _UNKNOWN
        low = np.maximum(ends[0], 0) if is_a(self.parts[0], "HalfFlatRV") else ends[0]
        log_volume = float(np.log(ends[1] - low).sum())
        is_ordered = any(map(transforms.is_ordering, self.links))
        return _UNKNOWN if is_ordered and np.isfinite(log_volume) else VariableMass(log_volume)

    def field(self) -> VariableMass:
        parameters = field_parameters(self.rv)
        if self.links or not self.is_fixed([parameters["W"]]):
            return _UNKNOWN
        is_intrinsic = "sigma" in parameters
        if is_intrinsic and not is_connected(self.rv):
            return _IMPROPER
        log_mass = field_log_mass(self.rv, self.shape)
        if is_intrinsic:
            sigma = self.numbers([parameters["sigma"]])
            if sigma is None:
                return _UNKNOWN
            log_mass += (self.shape[-1] - 1) * float(np.log(sigma[0].astype(float)).sum())
        can_draw = prod(self.shape[:-1]) == 1 and not shared_data([parameters["W"]])
        return VariableMass(log_mass, Source.REWRITTEN if can_draw else None, -log_mass)

    def lkj(self) -> VariableMass:
        if not is_default(self.links, self.rv) or distributions.unwrap(self.rv) is not self.rv:
            return _UNKNOWN
        _, eta, scales = lkj_parameters(self.rv)
        error = lkj_log_error(self.rv, None if self.is_fixed([eta]) else pt.constant(2.5))
        if error and not self.is_fixed([eta]):  # a wrong constant varies with eta
            return _UNKNOWN
        if scales is None:
            return VariableMass(error, Source.REWRITTEN, -error)
        zeros = np.zeros(int(np.sqrt(2 * self.shape[-1])))
        positive = self.log_inside(scales, zeros, zeros + np.inf)
        if positive is None:
            return VariableMass(None, Source.REWRITTEN, -error, cut=True)
        return VariableMass(
            error + float(positive.sum()), Source.REWRITTEN, -error, bool(positive.any())
        )

    def log_inside(self, rv: Symbol, low: Array, high: Array) -> Array | None:
        """Return the log probability that each element of `rv` lies between its bounds."""
        least, most = value_range(rv)
        low, high = np.where(low <= least, -np.inf, low), np.where(high >= most, np.inf, high)
        ends = self.numbers(support(rv, low.shape))
        if ends is not None:
            low = np.where(low <= ends[0], -np.inf, low)
            high = np.where(high >= ends[1], np.inf, high)
        if np.isinf(low).all() and np.isinf(high).all():
            return np.zeros(low.shape)
        if rv.owner.op.ndim_supp or not self.is_fixed(rv.owner.inputs):
            return None
        return log_probability(rv, low, high)

    def log_inside_image(self) -> float | None:
        """Return the log probability of the image of the transform, any ordering aside."""
        kept = [t for t in self.links if not transforms.is_ordering(t) or t.positive]
        if not kept or is_default(kept, self.rv):
            return 0.0
        ends = self.numbers(transforms.image(self.links, self.rv, self.shape))
        if ends is None:
            return None
        tensor = as_tensor_rv(self.rv)
        if tensor is not self.rv and len(self.shape) > 1:  # its axes may be in another order
            return None
        inside = self.log_inside(tensor, *ends)
        return None if inside is None else float(inside.sum())

    def transformed(self) -> VariableMass:
        links = self.links
        if not transforms.keeps_volume(links):
            narrows_default = is_default(links[:1], self.rv) and transforms.keeps_volume(links[1:])
            return VariableMass(None, Source.DRAWN, cut=True) if narrows_default else _UNKNOWN
        orderings = [i for i, link in enumerate(links) if transforms.is_ordering(link)]
        if orderings and (orderings != [len(links) - 1] or not self.is_exchangeable()):
            return VariableMass(None, Source.DRAWN, cut=True)
        inside = self.log_inside_image()
        if not orderings:
            return VariableMass(inside, Source.DRAWN, cut=inside != 0)
        log_orders = prod(self.shape[:-1]) * lgamma(self.shape[-1] + 1)
        log_mass = None if inside is None else inside - log_orders
        return VariableMass(log_mass, Source.SORTED, log_orders, cut=inside != 0)

    def is_exchangeable(self) -> bool:
        """Return whether the elements along the last axis are known to be independent and alike."""
        op, inputs = self.rv.owner.op, self.rv.owner.inputs
        own = self.parts[1:] if is_a(op, "TruncatedRV") else self.parts
        if len(own) != 1 or not is_builtin(own[0]) or is_a(own[0], "CustomSymbolicDistRV"):
            return False
        if getattr(op, "ndim_supp", 1):
            return False
        parameters = list(op.dist_params(self.rv.owner) if hasattr(op, "rng_fn") else inputs)
        for link in self.links:
            if is_a(link, "IntervalTransform"):
                parameters += [end for end in link.args_fn(*inputs) if end is not None]
        return all(_same_along_last_axis(p) for p in parameters)


def _same_along_last_axis(var: Symbol) -> bool:
    if isinstance(var, Constant) or not hasattr(var, "owner"):
        data = np.atleast_1d(var.data if isinstance(var, Constant) else var)
        return bool((data == data[..., :1]).all())
    if is_rng(var) or var.type.shape[-1:] in ((), (1,)):
        return True
    if var.owner is None:
        return False
    op, inputs = var.owner.op, var.owner.inputs
    if is_a(op, "Alloc", "SpecifyShape") or (is_a(op, "DimShuffle") and op.is_left_expand_dims):
        return _same_along_last_axis(inputs[0])
    return is_a(op, "Elemwise") and all(map(_same_along_last_axis, inputs))


def variable_masses(graph: Graph, names: Sequence[str] | None = None) -> dict[str, VariableMass]:
    """Return what is known of each free variable, or of those named, for the present data."""
    with building_graphs():
        names = list(graph.sites) if names is None else names
        return {name: _Reader(graph.sites[name], graph).mass() for name in names}
