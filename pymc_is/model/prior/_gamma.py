"""Draws and densities of the gamma family, worked out in unconstrained coordinates.

With a small shape parameter, as in ``Gamma(0.001, 0.001)``, much of the mass lies so near a bound
that a draw on the variable's own scale rounds onto it, where PyMC gives it no density.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs

from pymc_is._compat._pymc import is_a
from pymc_is.model._graph_utils import Symbol, evaluate
from pymc_is.model._log_scale import log_cumsum
from pymc_is.model.prior._bounds import is_default

# Above this shape parameter, fewer than 1e-7 of ordinary draws round onto a bound.
_SAFE_SHAPE = 0.45


def _shape_parameters(rv: Symbol) -> list[Symbol]:
    """Return the shape parameters of a Gamma, InverseGamma, Beta or Dirichlet; none for others."""
    op = rv.owner.op
    if is_a(op, "GammaRV", "InvGammaRV"):
        return list(op.dist_params(rv.owner)[:1])
    return list(op.dist_params(rv.owner)) if is_a(op, "BetaRV", "DirichletRV") else []


def may_round_onto_bound(rv: Symbol, links: Sequence[Any]) -> bool:
    """Return whether `rv` has its default transform and a shape parameter that may be small."""
    if is_a(rv.owner.op, "StickBreakingWeightsRV"):  # its last weights are tiny at any alpha
        return is_default(links, rv)
    parameters = _shape_parameters(rv)
    if not parameters or not is_default(links, rv):
        return False
    if not all(isinstance(leaf, Constant) for leaf in graph_inputs(parameters)):
        return True
    return any((value < _SAFE_SHAPE).any() for value in evaluate(parameters))


def stable_term(rv: Symbol, value: Symbol) -> Symbol | None:
    """Return the log density of `value`, Jacobian included, where PyMC's would underflow."""
    op = rv.owner.op
    if not is_a(op, "GammaRV", "DirichletRV", "StickBreakingWeightsRV"):
        return None
    parameters = [each.astype("float64") for each in op.dist_params(rv.owner)]
    alpha = parameters[0]
    if is_a(op, "GammaRV"):
        standard = value - pt.log(parameters[1])
        each = alpha * standard - pt.exp(standard) - pt.gammaln(alpha)
    else:
        logits = pt.concatenate([value, -value.sum(axis=-1, keepdims=True)], axis=-1)
        logits -= pt.logsumexp(logits, axis=-1, keepdims=True)
        if is_a(op, "DirichletRV"):
            each = (alpha * logits - pt.gammaln(alpha)).sum(axis=-1)
            each += pt.gammaln(alpha.sum(axis=-1))
        else:
            each = (logits - log_cumsum(logits[..., ::-1])).sum(axis=-1)
            each += parameters[1] * pt.log(alpha) + alpha * logits[..., -1]
        each += pt.log(logits.shape[-1].astype("float64"))
    return pt.where(pt.all([(p > 0).all() for p in parameters]), each.sum(), -np.inf)


def _log_gamma_draw(alpha: Symbol, size: tuple[int, ...]) -> Symbol:
    """Use that a Gamma(alpha) is a Gamma(alpha + 1) times a uniform to the power 1 / alpha."""
    alpha = pt.where(alpha > 0, alpha.astype("float64"), np.nan)
    boosted = pt.random.gamma(alpha + 1, scale=1.0, size=size)
    return pt.log(boosted) - pt.random.exponential(1.0, size=size) / alpha


def draw_coordinates(rv: Symbol, shape: tuple[int, ...]) -> Symbol:
    """Return a draw of `rv` in the coordinates of its default transform."""
    op, logs = rv.owner.op, [_log_gamma_draw(alpha, shape) for alpha in _shape_parameters(rv)]
    if is_a(op, "BetaRV"):
        return logs[0] - logs[1]
    if is_a(op, "StickBreakingWeightsRV"):
        alpha = op.dist_params(rv.owner)[0].astype("float64")[..., None]
        left = -pt.random.exponential(1.0, size=shape) / pt.where(alpha > 0, alpha, np.nan)
        is_last = np.arange(shape[-1]) == shape[-1] - 1
        logs = [left.cumsum(axis=-1) - left + pt.where(is_last, 0, pt.log1mexp(left))]
    if is_a(op, "DirichletRV", "StickBreakingWeightsRV"):
        return (logs[0] - logs[0].mean(axis=-1, keepdims=True))[..., :-1]
    log_scale = pt.log(op.dist_params(rv.owner)[1].astype("float64"))
    return log_scale - logs[0] if is_a(op, "InvGammaRV") else log_scale + logs[0]
