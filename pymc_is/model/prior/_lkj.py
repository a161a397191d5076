"""The LKJ priors, whose constant is wrong in PyMC 5 and whose draws PyMC cannot batch."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import gammaln

from pymc_is._compat._pymc import is_a
from pymc_is.model._graph_utils import Symbol, evaluate


def lkj_parameters(rv: Symbol) -> tuple[Symbol, Symbol, Symbol | None]:
    """Return ``n``, ``eta`` and, for ``LKJCholeskyCov``, the standard deviations."""
    inputs = rv.owner.inputs
    if is_a(rv.owner.op, "LKJCorrRV"):
        return inputs[-2], inputs[-1], None
    return inputs[-3], inputs[-2], inputs[-1]


def lkj_log_error(rv: Symbol) -> float:
    """Return the error in PyMC's log constant, measured where the density equals that constant.

    The ``eta`` of `rv` must be fixed.
    """
    n, eta = (value.item() for value in evaluate(lkj_parameters(rv)[:2]))
    dist = pm.LKJCorr.dist(n=n, eta=float(eta))
    identity = np.eye(n) if dist.ndim == 2 else np.zeros(n * (n - 1) // 2)
    [used] = evaluate([pm.logp(dist, identity.astype(dist.dtype))])
    k = np.arange(1, n)
    each = k * np.log(np.pi) / 2 + gammaln(eta + (n - 1 - k) / 2) - gammaln(eta + (n - 1) / 2)
    error = float(used.sum() + each.sum())
    return error if abs(error) > 1e-5 else 0.0


def draw_lkj(rv: Symbol, shape: tuple[int, ...]) -> Symbol:
    """Return a draw of an LKJ variable.

    Row ``i`` of the Cholesky factor of the correlations is the direction of a vector of ``i``
    standard normals and one chi variable with ``n - i - 1 + 2 eta`` degrees of freedom.
    """
    size, eta, scales = lkj_parameters(rv)
    n, is_factor = evaluate([size])[0].item(), scales is None and rv.owner.op.ndim_supp == 2
    batch = shape[: -2 if is_factor else -1]
    degrees = n - np.arange(n) - 1 + 2 * eta.astype("float64").sum()
    diagonal = pt.sqrt(pt.random.gamma(degrees / 2, scale=2.0, size=(*batch, n)))
    rows = pt.random.normal(size=(*batch, n, n)) * np.tri(n, k=-1) + diagonal[..., None] * np.eye(n)
    factor = rows / pt.sqrt((rows**2).sum(axis=-1, keepdims=True))
    if is_factor:
        return factor
    if scales is None:
        return (factor @ factor.mT)[..., *np.triu_indices(n, 1)]
    return (scales.reshape((*batch, n, 1)) * factor)[..., *np.tril_indices(n)]
