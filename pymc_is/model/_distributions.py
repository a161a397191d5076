"""Which distribution a random variable has, and which parts it is made of."""

from collections.abc import Collection, Container, Iterator
from typing import Any

from pytensor.graph.op import HasInnerGraph
from pytensor.tensor.random.op import RandomVariable

from pymc_is._compat._pymc import (
    has_own_logp,
    has_sound_cdf,
    is_a,
    is_builtin,
    is_extra,
)
from pymc_is._compat._pytensor import inner_graph, is_rng
from pymc_is.compiler import substitute
from pymc_is.model._graph_utils import Symbol

SIMPLEX = "a simplex"
SYMMETRIC = "the symmetric matrices"
CORRELATION = "the Cholesky factors of correlation matrices"

_WRAPPERS = ("Transpose", "XTensorFromTensor", "TensorFromXTensor", "DimShuffle", "SpecifyShape")


def unwrap(rv: Symbol) -> Symbol:
    """Return the random variable under any transposes and named dimensions."""
    while rv.owner is not None and is_a(rv.owner.op, *_WRAPPERS):
        rv = rv.owner.inputs[0]
    return rv


def family(rv: Symbol) -> Any:
    """Return the Op that draws `rv`."""
    op = unwrap(rv).owner.op
    return op.core_op if is_a(op, "XRV") else op


def is_random(op: Any) -> bool:
    return isinstance(op, RandomVariable) or is_a(op, "SymbolicRandomVariable", "XRV")


def is_derived(op: Any) -> bool:
    """Return whether PyMC works out the density of `op` from the graph inside it."""
    return is_a(op, "CustomSymbolicDistRV") and not has_own_logp(op)


def is_marginal(rv: Symbol) -> bool:
    """Return whether `rv` is a child of a variable that pymc-extras has summed out."""
    return is_extra(rv.owner.op, "MarginalRV")


def opened(node: Any) -> list[Symbol]:
    """Return the outputs of the graph inside the Op of `node`, on the inputs of `node`."""
    inputs, outputs = inner_graph(node.op)
    return substitute(outputs, dict(zip(inputs, node.inputs, strict=True)))


def before_marginalizing(rv: Symbol, others: Collection[Symbol]) -> tuple[Symbol, set[Symbol]]:
    """Return `rv` as it was first written, and `others` with the variables that it then had."""
    others = set(others)
    while is_marginal(rv):
        inner = opened(rv.owner)
        rv, others = inner[rv.index], others | set(inner)
    return rv, others


def untruncated(rv: Symbol) -> Symbol:
    """Return the variable that a ``Truncated`` one is cut from."""
    return rv.owner.op.base_rv_op.make_node(*rv.owner.inputs[:-2]).default_output()


def operation(op: Any) -> str | None:
    """Return the name of what an elementwise Op does to each element."""
    if not is_a(op, "Elemwise", "XElemwise"):
        return None
    return type(op.scalar_op).__name__.removeprefix("Scalar")


def nodes_behind(outputs: list[Symbol], others: Container[Symbol]) -> Iterator[Any]:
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
        if is_derived(node.op) or (isinstance(node.op, HasInnerGraph) and not is_random(node.op)):
            stack += [(each, False) for each in node.op.inner_outputs]


def components(rv: Symbol, others: Container[Symbol]) -> list[Any]:
    """Return the Ops of `rv` and of the ``.dist()`` parts inside it, the outermost first.

    `others` holds the model's own variables, which are parents rather than parts.
    """
    ops = [family(node.outputs[-1]) for node in nodes_behind([rv], others) if is_random(node.op)]
    return ops + [op.base_rv_op for op in ops if is_a(op, "TruncatedRV")]


def parts_of(rv: Symbol, random: Container[Symbol]) -> Iterator[Symbol]:
    """Yield `rv` and the ``.dist()`` variables inside it, with their actual parameters."""
    stack, seen = [rv], set()
    while stack:
        var = stack.pop()
        if var.owner is None or var.owner in seen or (var in random and var is not rv):
            continue
        seen.add(var.owner)
        op = var.owner.op
        if is_derived(op) or is_marginal(var):
            stack.append(opened(var.owner)[var.index])
            continue
        if is_random(op):
            yield var
        if is_a(op, "TruncatedRV"):
            stack.append(untruncated(var))
        elif not is_a(op, "Shape", "Shape_i"):
            stack += var.owner.inputs


def is_flat(op: Any) -> bool:
    """Return whether `op` is ``Flat`` or ``HalfFlat``."""
    return is_a(op, "FlatRV", "HalfFlatRV")


def is_regular(op: Any) -> bool:
    """Return whether the density of `op` has mass 1 and is that of its draws, if its parts' is."""
    if is_a(op, "CustomDistRV", "CustomSymbolicDistRV"):
        return is_derived(op)
    if is_a(op, "TruncatedRV") and not has_sound_cdf(op.base_rv_op):
        return False
    if is_extra(op, "DiscreteMarkovChainRV"):  # early versions mistake a batch of P for states
        return hasattr(op, "P_core_ndim") or op.inner_inputs[0].ndim == op.n_lags + 1
    odd = is_flat(op) or is_lkj(op) or is_a(op, "CARRV", "ICARRV")
    return is_builtin(op) and is_random(op) and not odd


def has_builtin_density(rv: Symbol, others: Container[Symbol]) -> bool:
    """Return whether PyMC itself has written the density of `rv` and of all its parts."""
    parts = components(rv, others)
    own = any(
        is_a(op, "CustomDistRV", "CustomSymbolicDistRV") and not is_derived(op) for op in parts
    )
    return bool(parts) and all(map(is_builtin, parts)) and not own and not is_marginal(rv)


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
