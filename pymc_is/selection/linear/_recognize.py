"""Reading the prior on the indicators off a PyMC model, where its graph proves the form.

The fast kernels need the log density to be ``score + log_odds @ z + by_count[z.sum()]``. Nothing is
inferred from trial values: a graph that does not have that form by construction is not recognised,
and goes to the general sampler.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_is._compat._pymc import is_a
from pymc_is.compiler import BatchedFunction, substitute
from pymc_is.core._protocols import Array
from pymc_is.model._graph_utils import Symbol, draws_at_random, evaluate, plain, sources
from pymc_is.model._transforms import links_of
from pymc_is.model.prior._bounds import is_default
from pymc_is.selection._collapsed import Term
from pymc_is.selection._model_prior import Rate, Selection, beta_binomial_prior, independent_prior
from pymc_is.selection.linear._subset_prior import SubsetPrior

_LINEAR_IN_FIRST = ("Sum", "DimShuffle", "Reshape", "Subtensor", "AdvancedSubtensor1")


def recognize(model: pm.Model, term: Term, prior_potentials: Sequence[str]) -> Selection | None:
    """Return the model as a `Selection`, or None if it is not sure to be one."""
    z, regression = term.indicators, term.regression
    if z not in model.free_RVs or not is_a(z.owner.op, "BernoulliRV"):
        return None
    if len(model.observed_RVs) > 1 or model.rvs_to_transforms[z] is not None:
        return None
    units, random = len(regression.optional), set(model.basic_RVs)
    [chance] = z.owner.op.dist_params(z.owner)
    rate = _rate(model, chance)
    if len(model.free_RVs) > 1 + (rate is not None) or (rate is None and draws_at_random(chance)):
        return None
    prior, allowed, chosen = _bernoulli(z.name, chance, rate, units)
    likelihood = SubsetPrior(np.zeros(units), np.zeros(units + 1)).tilted(regression.prior._penalty)
    for potential in model.potentials:
        found = _potential(plain(potential).sum(), z, units, random)
        if found is None:
            return None
        if potential.name in prior_potentials:
            prior += found
        else:
            likelihood += found

    free = allowed & ~chosen & regression.usable
    reduced = regression.given(free, chosen)
    if reduced.is_dependent or (chosen & ~regression.usable).any():
        raise ValueError(
            f"The predictors that {z.name!r} includes with probability 1 are constant, dependent, "
            "or too many for the rows. Name them in `always`, which leaves out redundant columns."
        )
    density = (prior + likelihood).given(free, chosen).capped(reduced.most)
    if density.log_mass == -np.inf:
        raise ValueError(
            f"The model gives probability zero to every subset of {z.name!r} that fits."
        )
    log_mass = prior.given(allowed & ~chosen, chosen).log_mass if prior_potentials else 0.0
    log_null = likelihood.log_density(chosen[None].astype(np.uint8))[0]
    return Selection(z.name, reduced, density, free, chosen, rate, log_mass, float(log_null))


def _bernoulli(
    name: str, chance: Symbol, rate: Rate | None, units: int
) -> tuple[SubsetPrior, Array, Array]:
    """Return the prior, and masks of the indicators that can be 1 and that must be."""
    if rate is not None and rate.alpha.size == 1:
        prior = beta_binomial_prior(rate.alpha.item(), rate.beta.item(), units)
        return prior, np.ones(units, bool), np.zeros(units, bool)
    p = evaluate([chance])[0] if rate is None else rate.alpha / (rate.alpha + rate.beta)
    p = np.broadcast_to(p.astype(float), units)
    if not ((p >= 0) & (p <= 1)).all():
        raise ValueError(f"The probabilities of {name!r} must lie between 0 and 1.")
    return independent_prior(p), p > 0, p == 1


def _scalar_op(var: Symbol) -> object:
    return getattr(var.owner.op, "scalar_op", None) if is_a(var.owner.op, "Elemwise") else None


def _unchanged(var: Symbol, *further: str) -> Symbol:
    """Return what `var` is a copy or a floating-point cast of, also through `further` Ops."""
    while var.owner is not None and (
        is_a(var.owner.op, "ViewOp", "SpecifyShape", *further)
        or is_a(_scalar_op(var), "Identity")
        or (is_a(_scalar_op(var), "Cast") and var.dtype.startswith("float"))
    ):
        var = var.owner.inputs[0]
    return var


def _rate(model: pm.Model, chance: Symbol) -> Rate | None:
    rv = _unchanged(chance, "DimShuffle", "Alloc")
    if rv not in model.free_RVs or not is_a(rv.owner.op, "BetaRV", "UniformRV") or rv.ndim > 1:
        return None
    links, parameters = links_of(model.rvs_to_transforms[rv]), rv.owner.op.dist_params(rv.owner)
    if any(map(draws_at_random, parameters)) or (links and not is_default(links, rv)):
        return None
    shape, *values = evaluate([rv.shape, *parameters])
    alpha, beta = (np.broadcast_to(value.astype(float), tuple(shape)) for value in values)
    if is_a(rv.owner.op, "UniformRV"):
        if (alpha != 0).any() or (beta != 1).any():
            return None
        alpha = beta
    if not ((alpha > 0) & (beta > 0)).all():
        raise ValueError(f"The parameters of {rv.name!r} must be positive.")
    return Rate(rv.name, alpha, beta, bool(links))


def _potential(total: Symbol, z: Symbol, units: int, random: set[Symbol]) -> SubsetPrior | None:
    """Return a scalar that depends on `z` only by its sum, or only additively, as a density."""
    if any(rv is not z for rv in sources([total], random)):
        return None
    vector = pt.tensor(dtype=z.dtype, shape=(units,))
    [total] = substitute([total], {z: vector})
    if draws_at_random(total):
        return None
    count, memo = pt.lscalar(), {}
    for var in ancestors([total]):
        if var.owner and var.owner.inputs and _unchanged(var.owner.inputs[0]) is vector:
            if is_a(var.owner.op, "Sum") and var.ndim == 0:
                memo[var] = count.astype(var.dtype)
            elif is_a(var.owner.op, "Shape"):
                memo[var] = pt.constant(np.array([units]))
    [by_count] = substitute([total], memo)
    if not sources([by_count], {vector}):
        [values] = BatchedFunction([count], [by_count])(np.arange(units + 1))
        values = np.asarray(values, dtype=float)
        return SubsetPrior(np.zeros(units), values) if (values < np.inf).all() else None
    [total] = substitute([total], {old: new for old, new in memo.items() if old.ndim})
    if not _is_additive(total, vector):
        return None
    [values] = BatchedFunction([vector], [total])(np.eye(units + 1, units, -1, dtype=z.dtype))
    values = np.asarray(values, dtype=float)
    if not np.isfinite(values).all():
        return None
    return SubsetPrior(values[1:] - values[0], np.full(units + 1, values[0]))


def _is_pointwise(var: Symbol, z: Symbol) -> bool:
    """Return whether each element of `var` depends on the element of `z` in its own place alone."""
    if var is z or not sources([var], {z}):
        return True
    return is_a(var.owner.op, "Elemwise") and all(_is_pointwise(x, z) for x in var.owner.inputs)


def _is_additive(var: Symbol, z: Symbol) -> bool:
    """Return whether each element of `var` is a sum of functions of single elements of `z`."""
    var = _unchanged(var)
    if _is_pointwise(var, z):
        return True
    op, scalar_op, inputs = var.owner.op, _scalar_op(var), var.owner.inputs
    varying = [place for place, each in enumerate(inputs) if sources([each], {z})]
    if is_a(scalar_op, "Mul") or is_a(getattr(op, "core_op", op), "Dot"):
        linear = len(varying) == 1
    elif is_a(scalar_op, "TrueDiv") or is_a(op, *_LINEAR_IN_FIRST, "AdvancedSubtensor"):
        linear = varying == [0]
    else:
        linear = is_a(scalar_op, "Add", "Sub", "Neg")
    return linear and all(_is_additive(inputs[place], z) for place in varying)
