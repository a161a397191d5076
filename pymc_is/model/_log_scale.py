"""A variable's term, worked out from the logarithm of its distance to a bound.

Half the mass of ``Gamma(0.001, 0.001)`` lies below the least positive float. Its unconstrained
coordinate holds such a value well, and its density needs only ``log(x)``. So PyMC's graph is
rebuilt to take each logarithm and power from the coordinate, and not from the rounded value.
"""

from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_is._compat._pymc import is_a, is_builtin
from pymc_is._compat._pytensor import inner_graph, lower_labelled
from pymc_is.compiler import copy_if_changed, substitute
from pymc_is.model import _transforms as transforms
from pymc_is.model._distributions import operation
from pymc_is.model._graph import Site
from pymc_is.model._graph_utils import Symbol, like, plain, sources
from pymc_is.model._ranges import MOVES, value_range

_TINY = np.float64(1e-300)
_EDGE = -np.log(_TINY) - 10
_POWERS = {"Reciprocal": -1.0, "Sqr": 2.0, "Sqrt": 0.5}
# Below this, exp(v) is nothing beside 1.
_NOTHING = -36.0


class _Logs(NamedTuple):
    """The logarithms of a value and of one minus it. Each is NaN where it does not exist."""

    value: Symbol
    rest: Symbol = None


def _or_else(new: Symbol, old: Symbol) -> Symbol:
    return pt.where(pt.isnan(new), old, new).astype(old.dtype)


def _log(var: Symbol) -> Symbol:
    return pt.log(var.astype("float64"))


def _log_sum(first: Symbol, second: Symbol) -> Symbol:
    return pt.maximum(first, second) + pt.softplus(-abs(first - second))


def log_cumsum(logs: Symbol) -> Symbol:
    """Return the logarithm of the cumulative sum of ``exp(logs)`` along the last axis."""
    places = pt.arange(logs.shape[-1])
    return pt.logsumexp(pt.where(places <= places[:, None], logs[..., None, :], -np.inf), axis=-1)


class _Tracker:
    """Rebuilds graphs, and keeps the `_Logs` of what it can.

    Values are kept `margin` times further from their bounds than floating point needs.
    """

    def __init__(self, margin: float) -> None:
        self.tiny, self.huge, self.near_one = _TINY * margin, 1 / _TINY / margin, 1 - margin / 2**53
        self.logs: dict[Symbol, _Logs] = {}
        #: For a value between bounds: each bound, and the log of the distance to it.
        self.gaps: dict[Symbol, tuple[Symbol, ...]] = {}

    def start(self, node: Any, inputs: list[Symbol]) -> Sequence[Symbol]:
        """Do as `rebuild`, and begin to track at each function that makes a value positive."""
        outputs, name, v = self.rebuild(node, inputs), operation(node.op), inputs[0]
        if name == "Exp":
            self.logs[outputs[0]] = _Logs(v)
        elif name == "Sigmoid":
            self.logs[outputs[0]] = _Logs(-pt.softplus(-v), -pt.softplus(v))
        elif name == "Softplus":
            bounded = pt.softplus(pt.maximum(v, _NOTHING))
            self.logs[outputs[0]] = _Logs(pt.where(v < _NOTHING, v, pt.log(bounded)))
        return outputs

    def rebuild(self, node: Any, inputs: list[Symbol]) -> Sequence[Symbol]:
        outputs = copy_if_changed(node, inputs)
        name, out = operation(node.op), outputs[0]
        if name == "Log1p" and inputs[0].owner and operation(inputs[0].owner.op) == "Neg":
            known = self.logs.get(inputs[0].owner.inputs[0])
            return [_or_else(known.rest, out)] if known and known.rest is not None else outputs
        if not any(each in self.logs for each in inputs):
            return outputs
        if is_a(node.op, "OpFromGraph"):
            inside, results = inner_graph(node.op)
            return substitute(results, dict(zip(inside, inputs, strict=True)), self.rebuild)
        first = self.logs.get(inputs[0])
        if first and name in ("Log", "Log1p"):
            return [_or_else(first.value if name == "Log" else pt.softplus(first.value), out)]
        if first and is_a(node.op, *MOVES):
            moved = (x if x is None else node.op(x, *inputs[1:]) for x in first)
            self.logs[out] = _Logs(*moved)
        elif (
            first and is_a(node.op, "CumOp") and node.op.mode == "add" and node.op.axis is not None
        ):
            summed = log_cumsum(pt.moveaxis(first.value, node.op.axis, -1))
            self.logs[out] = _Logs(pt.moveaxis(summed, -1, node.op.axis))
        elif (logs := self.elementwise(name, inputs)) is not None:
            exact = pt.clip(pt.exp(logs.value), self.tiny, self.huge)
            if name not in ("Pow", "Sqrt", "Sub"):
                exact = pt.where((abs(logs.value) > _EDGE) & ~pt.isinf(logs.value), exact, np.nan)
            out = _or_else(exact, out)
            self.logs[out] = logs
        return [out, *outputs[1:]]

    def elementwise(self, name: str | None, inputs: list[Symbol]) -> _Logs | None:
        first, last = self.logs.get(inputs[0]), self.logs.get(inputs[-1])
        if name in ("Mul", "TrueDiv", "Add"):
            total, *others = (self.logs[x].value if x in self.logs else _log(x) for x in inputs)
            for each in others:
                total = {"Mul": pt.add, "TrueDiv": pt.sub, "Add": _log_sum}[name](total, each)
            return _Logs(total)
        if name == "Switch" and inputs[0] not in self.logs:
            branches = (self.logs[x].value if x in self.logs else np.nan for x in inputs[1:])
            return _Logs(pt.where(inputs[0], *branches))
        if name == "Sub" and first and not last:
            excess = first.value + pt.log1mexp(_log(inputs[1]) - first.value)
            low, above, _, _ = self.gaps.get(inputs[0], (np.nan,) * 4)
            return _Logs(pt.where(pt.eq(inputs[1], low), above, excess))
        if name == "Sub" and last and last.rest is not None and value_range(inputs[0]) == (1, 1):
            return _Logs(last.rest, last.value)
        if name == "Sub" and inputs[1] in self.gaps and not first:
            _, _, high, below = self.gaps[inputs[1]]
            return _Logs(pt.where(pt.eq(inputs[0], high), below, np.nan))
        if first and (name == "Pow" or name in _POWERS):
            power = inputs[1] if name == "Pow" else pt.constant(_POWERS[str(name)])
            value = power * first.value
            if first.rest is None:
                return _Logs(value)
            far = pt.log1mexp(pt.minimum(value, -_TINY)) + pt.where(value > 0, np.nan, 0)
            return _Logs(value, pt.where(first.rest < _NOTHING, first.rest + _log(power), far))
        is_float_cast = name == "Cast" and inputs[0].dtype.startswith("float")
        return first if name in ("Identity", "Abs") or is_float_cast else None

    def own_value(self, site: Site) -> Symbol | None:
        """Return the value of `site`, kept off 0, 1 and infinity, if it can be tracked."""
        link, rv = site.links[0], site.rv
        inner = plain(transforms.backward(site.links[1:], site.value, rv))
        v, gaps = inner.type(), None
        x = plain(link.backward(like(site.value, v), *rv.owner.inputs))
        if is_builtin(link) and is_a(link, "SimplexTransform"):
            axis = -1 if plain(rv) is rv else rv.type.dims.index(link.core_dim)
            logits = pt.concatenate([inner, -inner.sum(axis=axis, keepdims=True)], axis=axis)
            logs = _Logs(logits - pt.logsumexp(logits, axis=axis, keepdims=True))
        elif is_builtin(link) and is_a(link, "IntervalTransform"):
            low, high = transforms.image([link], rv, site.shape)
            both = ~pt.isinf(low) & ~pt.isinf(high)
            above, below = (
                pt.where(both, _log(high - low) - pt.softplus(sign * inner), inner)
                for sign in (-1, 1)
            )
            gaps = (low, above, high, below)
            logs = _Logs(_log_sum(_log(low), above), _log_sum(_log(1 - high), below))
        else:
            [x] = substitute(lower_labelled([x], [v]), {v: inner, inner: inner}, self.start)
            if x not in self.logs:
                return None
            logs = self.logs[x]
        [x] = substitute([x], {v: inner})
        x = pt.where(pt.eq(x, 0) & (logs.value < 0), self.tiny, pt.minimum(x, self.huge))
        if logs.rest is not None:
            x = pt.where(pt.eq(x, 1) & (logs.rest < 0), np.float64(self.near_one), x)
        self.logs = {x: logs}
        self.gaps = {x: gaps} if gaps else {}
        return x


def term_in_logs(
    site: Site, own: Mapping[Symbol, Symbol], random: Container[Symbol], margin: float = 1.0
) -> Symbol | None:
    """Return the term of a transformed variable, or None if its logarithm is not to be had.

    `own` holds the model's variables, `random`, in terms of the value variables. The term
    depends on `margin` only if some function of the rounded value could not be rewritten.
    """
    parents = {rv: rv.type() for rv in sources(site.rv.owner.inputs, random)}
    [alone] = substitute([site.rv], dict(parents))
    site, tracker = site._replace(rv=alone), _Tracker(margin)
    x = tracker.own_value(site)
    if x is None:
        return None
    given = pt.tensor(dtype=alone.dtype, shape=site.shape)
    logp = plain(pm.logp(alone, like(alone, given), warn_rvs=False))
    [logp] = lower_labelled([logp], [given, *parents.values()])
    [logp] = substitute([logp], {given: x}, tracker.rebuild)
    jacobian = transforms.log_jacobian(site.links, site.value, alone)
    jacobians = lower_labelled([jacobian], [site.value, *parents.values()])
    term = logp.astype("float64").sum() + substitute(jacobians, {}, _Tracker(margin).start)[0]
    return substitute([term], {stand_in: own[rv] for rv, stand_in in parents.items()})[0]
