"""Which distribution a random variable has, and whether its density can be integrated at all."""

from collections.abc import Container, Iterator
from typing import Any

from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_is._compat._pymc import has_own_logp, has_sound_cdf, is_a, is_builtin
from pymc_is._compat._pytensor import is_rng
from pymc_is.model._graph_utils import Symbol

SIMPLEX = "a simplex"
SYMMETRIC = "the symmetric matrices"
CORRELATION = "the Cholesky factors of correlation matrices"

_WRAPPERS = ("Transpose", "XTensorFromTensor", "TensorFromXTensor", "DimShuffle", "SpecifyShape")
_ROUNDINGS = ("Clip", "Floor", "Ceil", "RoundHalfToEven", "RoundHalfAwayFromZero")
_CLAMPS = ("Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum")


def unwrap(rv: Symbol) -> Symbol:
    """Return the random variable under any transposes and named dimensions."""
    while rv.owner is not None and is_a(rv.owner.op, *_WRAPPERS):
        rv = rv.owner.inputs[0]
    return rv


def family(rv: Symbol) -> Any:
    """Return the Op that draws `rv`."""
    op = unwrap(rv).owner.op
    return op.core_op if is_a(op, "XRV") else op


def _is_random(op: Any) -> bool:
    return isinstance(op, RandomVariable) or is_a(op, "SymbolicRandomVariable", "XRV")


def _is_derived(op: Any) -> bool:
    """Return whether PyMC works out the density of `op` from the graph inside it."""
    return is_a(op, "CustomSymbolicDistRV") and not has_own_logp(op)


def _nodes(outputs: list[Symbol], others: Container[Symbol]) -> Iterator[Any]:
    """Yield the nodes behind `outputs`, up to `others`, and those inside derived distributions."""
    seen, stack = set(), [(var, True) for var in outputs]
    while stack:
        var, is_output = stack.pop()
        node = var.owner
        if node is None or node in seen or is_rng(var) or (var in others and not is_output):
            continue
        seen.add(node)
        yield node
        if not is_a(node.op, "Shape", "Shape_i"):
            stack += [(each, False) for each in node.inputs]
        if _is_derived(node.op) or (isinstance(node.op, HasInnerGraph) and not _is_random(node.op)):
            stack += [(each, False) for each in node.op.inner_outputs]


def components(rv: Symbol, others: Container[Symbol]) -> list[Any]:
    """Return the Ops of `rv` and of the ``.dist()`` parts inside it, the outermost first.

    `others` holds the model's own variables, which are parents rather than parts.
    """
    ops = [family(node.outputs[-1]) for node in _nodes([rv], others) if _is_random(node.op)]
    return ops + [op.base_rv_op for op in ops if is_a(op, "TruncatedRV")]


def is_flat(op: Any) -> bool:
    """Return whether `op` is ``Flat`` or ``HalfFlat``."""
    return is_a(op, "FlatRV", "HalfFlatRV")


def is_regular(op: Any) -> bool:
    """Return whether the density of `op` has mass 1 and is that of its draws, if its parts' is."""
    if is_a(op, "CustomDistRV", "CustomSymbolicDistRV"):
        return _is_derived(op)
    if is_a(op, "TruncatedRV") and not has_sound_cdf(op.base_rv_op):
        return False
    odd = is_flat(op) or is_lkj(op) or is_a(op, "CARRV", "ICARRV")
    return is_builtin(op) and _is_random(op) and not odd


def is_lkj(op: Any) -> bool:
    """Return whether `op` is ``LKJCorr`` or ``LKJCholeskyCov``."""
    return is_a(op, "LKJCorrRV", "_LKJCholeskyCovRV")


def zero_sum(axes: int) -> str:
    """Return the name of the surface of a variable with this many zero-sum axes."""
    return f"the plane where {'one axis sums' if axes == 1 else f'{axes} axes sum'} to zero"


def surface(parts: list[Any]) -> str | None:
    """Return where a distribution with these `components` lies, if it does not fill its space."""
    is_wrapper = parts and is_a(parts[0], "PartialObservedRV", "MixtureRV", "CustomSymbolicDistRV")
    for op in parts[1:] if is_wrapper else parts[:1]:
        if is_a(op, "DirichletRV", "StickBreakingWeightsRV"):
            return SIMPLEX
        if is_a(op, "ZeroSumNormalRV"):
            return zero_sum(op.ndim_supp)
        if is_a(op, "WishartRV"):
            return SYMMETRIC
        if is_a(op, "LKJCorrRV") and op.ndim_supp == 2:
            return CORRELATION
    return None


def is_partly_observed(rv: Symbol) -> bool:
    """Return whether `rv` is the missing part of a vector, whose density is the observed part's."""
    op = family(rv)
    return is_a(op, "PartialObservedRV") and op.ndim_supp > 0


def is_discrete(rv: Symbol) -> bool:
    """Return whether `rv` takes whole numbers, as some Truncated variables of float type do."""
    op = family(rv)
    dtype = getattr(op.base_rv_op, "dtype", rv.dtype) if is_a(op, "TruncatedRV") else rv.dtype
    return not dtype.startswith("float")


def siblings(rv: Symbol, among: Container[Symbol]) -> list[Symbol]:
    """Return the variables of `among` that may share one joint density with `rv`."""
    if is_a(rv.owner.op, "PartialObservedRV") and not is_partly_observed(rv):
        return []
    return [other for other in rv.owner.outputs if other is not rv and other in among]


def has_atoms(rv: Symbol, others: Container[Symbol]) -> bool:
    """Return whether a variable of float type takes single values with positive probability."""
    for node in _nodes([rv], others):
        op = family(node.outputs[-1]) if _is_random(node.op) else node.op
        if is_a(op, "CensoredRV", "_HurdleRV", "DiracDeltaRV"):
            return True
        if is_a(getattr(op, "scalar_op", None), *_ROUNDINGS, *_CLAMPS) and any(
            _is_random(inner.op) for inner in _nodes(node.outputs, others)
        ):
            return True
    return False


def _why_unusable(rv: Symbol, model: Any, others: Container[Symbol]) -> str | None:
    parts = components(rv, others)
    if any(is_a(op, "SimulatorRV") for op in parts):
        return "is a Simulator, which has no density"
    if is_a(rv.owner.op, "MinibatchRandomVariable") or any(
        var.owner is not None and is_a(var.owner.op, "MinibatchOp")
        for var in ancestors([rv, model.rvs_to_values[rv]])
    ):
        return "uses Minibatch or total_size, so its density is not that of the data. Use all data"
    if rv in model.observed_RVs:
        return None
    transformed = model.rvs_to_transforms[rv] is not None
    if rv.dtype.startswith("float") and is_discrete(rv):
        return "is a Truncated discrete variable that PyMC treats as continuous. Use Categorical"
    if rv.dtype.startswith("float") and has_atoms(rv, others):
        return (
            "is not observed and puts probability on single values, as Censored, Hurdle and "
            "DiracDelta do. Model the variable before censoring, and derive this one from it"
        )
    if not transformed and (where := surface(parts)):
        advice = ". Use LKJCholeskyCov" if where == SYMMETRIC else ""
        return f"lies on {where}, but has no transform that keeps it there{advice}"
    return None


def refuse_unusable(model: Any) -> None:
    """Raise an error that names the first variable whose density cannot be integrated."""
    others = set(model.basic_RVs)
    for rv in model.basic_RVs:
        if reason := _why_unusable(rv, model, others):
            raise ValueError(f"The variable {rv.name!r} has no usable density: it {reason}.")
