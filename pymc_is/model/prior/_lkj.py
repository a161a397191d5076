"""The LKJ priors, whose densities are wrong up to PyMC 6.3, as are the draws of that release."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import gammaln

from pymc_is._compat._pymc import default_transform, is_a
from pymc_is.core._protocols import Array
from pymc_is.model._graph_utils import Symbol, evaluate


def lkj_parameters(rv: Symbol) -> tuple[Symbol, Symbol, Symbol | None]:
    """Return ``n``, ``eta`` and, for ``LKJCholeskyCov``, the standard deviations."""
    inputs = rv.owner.inputs
    if is_a(rv.owner.op, "LKJCorrRV"):
        return inputs[-2], inputs[-1], None
    return inputs[-3], inputs[-2], inputs[-1]


@cache
def _factor_lacks_powers() -> bool:
    """Return whether ``LKJCorr`` is a Cholesky factor, but has the density of its correlations."""
    dist = pm.LKJCorr.dist(n=3, eta=1.0)
    if dist.ndim < 2:
        return False
    link = default_transform(dist)
    values = [pt.constant(np.full(3, x), dtype=dist.dtype) for x in (0, 1)]
    factors = [link.backward(value, *dist.owner.inputs) for value in values]
    pairs = zip(factors, values, strict=True)
    terms = [pm.logp(dist, x) + link.log_jac_det(value, *dist.owner.inputs) for x, value in pairs]
    gap, factor = evaluate([terms[1] - terms[0], factors[1]])
    return bool(np.isclose(gap, np.log(np.diag(factor)) @ [2, 3, 4], atol=1e-4))


def _extra_degrees(rv: Symbol, n: int) -> Array:
    """Return the degrees of freedom beyond ``2 eta`` in the density of each row of the factor."""
    is_short = is_a(rv.owner.op, "LKJCorrRV") and _factor_lacks_powers()
    return np.zeros(n) if is_short else n - 1.0 - np.arange(n)


def lkj_log_error(rv: Symbol, at: Symbol = None) -> float:
    """Return the error in PyMC's log constant, measured where the density equals that constant.

    The ``eta`` of `rv` must be fixed, unless another is given `at` which to measure.
    """
    size, own, _ = lkj_parameters(rv)
    n, eta = (value.item() for value in evaluate([size, own if at is None else at]))
    return _log_error(n, float(eta), tuple(_extra_degrees(rv, n)))


@cache
def _log_error(n: int, eta: float, extra_degrees: tuple[float, ...]) -> float:
    dist = pm.LKJCorr.dist(n=n, eta=eta)
    identity = np.eye(n) if dist.ndim == 2 else np.zeros(n * (n - 1) // 2)
    [used] = evaluate([pm.logp(dist, identity.astype(dist.dtype))])
    k, half = np.arange(n), eta + np.array(extra_degrees) / 2
    each = k * np.log(np.pi) / 2 + gammaln(half) - gammaln(half + k / 2)
    error = float(used.sum() + each.sum())
    return error if abs(error) > 1e-5 else 0.0


def draw_lkj(rv: Symbol, shape: tuple[int, ...]) -> Symbol:
    """Return a draw of an LKJ variable.

    Row ``i`` of the Cholesky factor of the correlations is the direction of a vector of ``i``
    standard normals and one chi variable with ``2 eta`` and some more degrees of freedom.
    """
    size, eta, scales = lkj_parameters(rv)
    n, is_factor = evaluate([size])[0].item(), scales is None and rv.owner.op.ndim_supp == 2
    batch = shape[: -2 if is_factor else -1]
    degrees = _extra_degrees(rv, n) + 2 * eta.astype("float64").sum()
    diagonal = pt.sqrt(pt.random.gamma(degrees / 2, scale=2.0, size=(*batch, n)))
    rows = pt.random.normal(size=(*batch, n, n)) * np.tri(n, k=-1) + diagonal[..., None] * np.eye(n)
    factor = rows / pt.sqrt((rows**2).sum(axis=-1, keepdims=True))
    if is_factor:
        return factor
    if scales is None:
        return (factor @ factor.mT)[..., *np.triu_indices(n, 1)]
    return (scales.reshape((*batch, n, 1)) * factor)[..., *np.tril_indices(n)]
