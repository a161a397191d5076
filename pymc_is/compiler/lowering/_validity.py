"""Follow the failure of an Op, such as an index out of range, to the results that depend on it.

PyTensor raises an error there. A batch cannot, and NaN will not do in its place: an integer has
none, and a comparison swallows it. So beside the value in slot ``s``, slot ``~s`` says where that
value is valid, if there is any doubt. It is one truth value, or broadcasts to the value's shape.
"""

from typing import Any

import numpy as np

from pymc_is._compat._pytensor import library_name
from pymc_is.compiler.lowering._context import TRUE, both, everywhere
from pymc_is.compiler.lowering._steps import SHAPE_OPS, GraphStep
from pymc_is.compiler.tape import _algebra as tape
from pymc_is.compiler.tape._moves import broadcast, shuffle, stack
from pymc_is.compiler.tape._node import Node, uniform


def validity(values: dict[int, Any], slot: int) -> Node:
    """Return where the value in a slot is valid."""
    return values.get(~slot, TRUE)


def is_needed(step: GraphStep, values: dict[int, Any]) -> Node:
    """Return whether the point takes the branches of ``ifelse`` in which a step lies."""
    tests = [(values.get(slot), outcome) for slot, outcome in sorted(step.only_if)]
    return both(
        *(
            tape.apply("ne" if outcome else "eq", test, 0)
            for test, outcome in tests
            if isinstance(test, Node)
        )
    )


def inherited(step: GraphStep, values: dict[int, Any]) -> list[Node]:
    """Return where each result of a step is made from valid values."""
    op, oks = step.node.op, [validity(values, slot) for slot in step.inputs]
    name, count = library_name(op), len(step.outputs)
    if name in SHAPE_OPS or all(ok is TRUE for ok in oks):
        return [TRUE] * count
    first = values[step.inputs[0]]
    if name == "IfElse":
        test, *branches = map(everywhere, oks)
        pairs = zip(branches[:count], branches[count:], strict=True)
        return [both(test, tape.switch(first, yes, no)) for yes, no in pairs]
    if name == "Elemwise":
        scalar_name = library_name(op.scalar_op)
        if scalar_name == "Switch":
            return [both(oks[0], tape.switch(first, *oks[1:]))]
        return [oks[1] if scalar_name == "Second" else both(*oks)] * count
    if name == "DimShuffle":
        order = [None if axis == "x" else axis for axis in op.new_order]
        return [shuffle(broadcast(oks[0], first.shape), order)]
    if name == "MakeVector":  # so that each term of a density answers for itself
        return [stack(oks)]
    return [both(*map(everywhere, oks))] * count


def record(values: dict[int, Any], slot: int, *conditions: Node) -> None:
    """Say that the value in a slot is valid where all the conditions hold."""
    shape = getattr(values.get(slot), "shape", ())

    def fits(ok: Node) -> bool:
        pairs = zip(ok.shape, shape, strict=True)
        return ok.ndim == len(shape) and all(own in (1, length) for own, length in pairs)

    ok = both(*(each if fits(each) else everywhere(each) for each in conditions))
    if not uniform(ok):
        values[~slot] = ok


def marked(values: dict[int, Any], slots: list[int]) -> list[Node]:
    """Return the values in `slots`, NaN where they are not valid.

    An integer cannot be NaN, so one that is not valid spoils all the others.
    """
    pairs = [(values[slot], validity(values, slot)) for slot in slots]
    whole = both(*(everywhere(ok) for x, ok in pairs if x.kind != "f"))
    return [tape.switch(both(ok, whole), x, np.nan) if x.kind == "f" else x for x, ok in pairs]
