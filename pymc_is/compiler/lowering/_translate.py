"""Walk a graph's steps and apply the rule of each."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import ScalarOp
from pytensor.tensor import tensor
from pytensor.tensor.random.op import RandomVariable

from pymc_is._compat._pytensor import is_rng, library_name
from pymc_is.compiler.lowering._context import RULES, Context, Failed, NoRule, Unshaped, wrap
from pymc_is.compiler.lowering._elementwise import elementwise
from pymc_is.compiler.lowering._gradient import Gradient
from pymc_is.compiler.lowering._linalg import STACKED
from pymc_is.compiler.lowering._looping import BAD_POINT, NotNeeded, loop_over_rows
from pymc_is.compiler.lowering._random import new_rng, random_variable
from pymc_is.compiler.lowering._scan import Last, scan
from pymc_is.compiler.lowering._steps import GraphStep, GraphSteps, needed_inputs
from pymc_is.compiler.lowering._validity import inherited, is_needed, record, validity
from pymc_is.compiler.tape._algebra import exactly
from pymc_is.compiler.tape._moves import broadcast, full, loop, pick, reshape, stack
from pymc_is.compiler.tape._node import Node, const, make, placeholder, uniform
from pymc_is.compiler.tape._reverse import pull_back

_LONGEST_UNROLLED = 8


class WholeHistory(Exception):
    """More than the last entry of a while loop's output is used."""


def leaf_values(steps: GraphSteps) -> dict[int, Any]:
    """Read the constants and the present values of the shared variables."""
    return {
        slot: new_rng()
        if is_rng(leaf)
        else wrap(leaf.data if isinstance(leaf, Constant) else leaf.get_value(borrow=True))
        for slot, leaf in steps.leaves.items()
    }


def translate_step(step: GraphStep, values: dict[int, Any], lazy: bool) -> None:
    """Fill a step's output slots. With `lazy`, while loops keep only their last state."""
    node, args = step.node, [values[slot] for slot in step.inputs]
    context = Context(is_needed(step, values))
    strict = args[:1] if library_name(node.op) == "IfElse" else args
    failed = next((arg for arg in strict if isinstance(arg, Failed)), None)
    if failed or uniform(context.needed) == 0:
        values.update(dict.fromkeys(step.outputs, failed or Failed(NotNeeded())))
        return
    before = inherited(step, values)
    try:
        with exactly(step.exact):
            results = _translated(context, node, args, lazy)
    except BAD_POINT as error:
        if not step.only_if:
            raise
        results = [Failed(error)] * len(step.outputs)
    except Unshaped:
        for slot, ok in zip(step.outputs, before, strict=True):
            record(values, slot, ok)
        raise
    for slot, result, ok in zip(step.outputs, results, before, strict=True):
        values[slot] = result
        record(values, slot, ok, context.valid)


def _translated(context: Context, node: Any, args: list[Any], lazy: bool) -> list[Any]:
    if any(isinstance(arg, Last) for arg in args):
        try:
            return [Last.subtensor(args[0], node, args[1:])]
        except NoRule:
            raise WholeHistory from None
    try:
        results = _by_rule(context, node, args, lazy)
    except NoRule:
        return loop_over_rows(context, node, _with_buffers(node, args))
    return results if isinstance(results, list) else [results]


def results_in(values: dict[int, Any], slots: list[int]) -> list[Any]:
    """Return the values in `slots`, or raise the error of one that failed."""
    for slot in slots:
        if isinstance(values[slot], Failed):
            raise values[slot].error
    return [values[slot] for slot in slots]


def _with_buffers(node: Any, args: list[Any]) -> list[Any]:
    """Give a while loop the buffers that `needed_inputs` spared it."""
    for i, (variable, given) in enumerate(zip(node.inputs, needed_inputs(node), strict=True)):
        if variable is not given:
            if args[0].op != "const":
                raise NotImplementedError("A while loop's step limit must not depend on the point.")
            start = args[i]
            args[i] = pick(start, np.arange(start.shape[0] + int(args[0].attr)) % start.shape[0])
    return args


def _by_rule(context: Context, node: Any, args: list[Any], lazy: bool) -> Any:
    op, name = node.op, library_name(node.op)
    types = [variable.type for variable in (*node.inputs, *node.outputs)]
    if any(getattr(type_, "dtype", "").startswith("complex") for type_ in types):
        raise NoRule
    if any(type(type_).__name__ == "SparseTensorType" for type_ in types[len(args) :]):
        raise NoRule
    if isinstance(op, Gradient):
        return _gradient(*args)
    if name in RULES:
        return RULES[name](context, node, *args)
    if name == "Blockwise":
        return _blockwise(context, node, args)
    if name == "Scan" and (lazy or not op.info.as_while):
        inner = GraphSteps(op.inner_inputs, op.inner_outputs)
        return scan(context, node, args, functools.partial(_run_inner, inner))
    if isinstance(op, RandomVariable):
        return random_variable(context, node, *args)
    if isinstance(op, ScalarOp):
        return elementwise(context, node, *args)
    if isinstance(op, CheckAndRaise):
        return RULES["CheckAndRaise"](context, node, *args)
    if isinstance(op, ViewOp):
        return args[0]
    raise NoRule


def _gradient(x: Node, *wrt: Node) -> list[Node]:
    """Differentiate `x`. With no `wrt`, make it a variable that nothing sees through."""
    if wrt:
        return pull_back([(x, const(1.0))], wrt)
    return [x if x.op in ("input", "copy") else make("copy", [x], object(), x.shape, x.kind)]


def _run_inner(steps: GraphSteps, context: Context, args: Sequence[Any]) -> list[Any]:
    """Translate a graph inside an Op. All its shapes must be known beforehand."""
    values = {**dict(enumerate(args)), **leaf_values(steps)}
    try:
        for step in steps.steps:
            translate_step(step, values, lazy=True)
    except (Unshaped, WholeHistory):
        raise NoRule from None
    results = results_in(values, steps.outputs)
    if not all(isinstance(result, Node) for result in results):
        raise NoRule
    for slot in steps.outputs:
        context.require(validity(values, slot))
    return results


def _blockwise(context: Context, node: Any, args: list[Node]) -> Any:
    core_op, depth = node.op.core_op, node.op.batch_ndim(node)
    name = library_name(core_op)
    if name in STACKED:
        return RULES[name](context, node, *args)
    batch = np.broadcast_shapes(*(arg.shape[:depth] for arg in args))
    count = int(np.prod(batch))
    if count == 0:
        raise NoRule
    inputs = [
        tensor(dtype=variable.type.dtype, shape=arg.shape[depth:])
        for variable, arg in zip(node.inputs, args, strict=True)
    ]
    steps = GraphSteps(inputs, core_op.make_node(*inputs).outputs)
    shared = [all(length == 1 for length in arg.shape[:depth]) for arg in args]
    args = [
        reshape(x, x.shape[depth:])
        if same
        else reshape(broadcast(x, batch + x.shape[depth:]), (count, *x.shape[depth:]))
        for x, same in zip(args, shared, strict=True)
    ]
    if count <= _LONGEST_UNROLLED:
        blocks = [
            [x if same else pick(x, i) for x, same in zip(args, shared, strict=True)]
            for i in range(count)
        ]
        each = [_run_inner(steps, context, block) for block in blocks]
        results = [stack(parts) for parts in zip(*each, strict=True)]
    else:
        results = _map(context, steps, args, shared, count)
    return [reshape(result, batch + result.shape[1:]) for result in results]


def _map(
    context: Context, steps: GraphSteps, args: list[Node], shared: list[bool], count: int
) -> list[Node]:
    buffers: list[Node] = []
    reads, inputs, inner = [], [], Context()
    for x, same in zip(args, shared, strict=True):
        inputs.append(x if same else placeholder(x.shape[1:], x.kind))
        if not same:
            reads.append((inputs[-1], len(buffers), 0))
            buffers.append(x)
    results = [*_run_inner(steps, inner, inputs), inner.valid]
    writes = [(x, i, 0) for i, x in enumerate(results, len(buffers))]
    buffers += [full((count, *x.shape), 0, x.kind) for x in results]
    *outputs, valid = loop(count, buffers, reads, writes)[len(reads) :]
    context.require(valid)
    return outputs
