"""Copy a PyTensor graph with changes, in time linear in its size and with no recursion."""

from collections.abc import Callable, Sequence
from typing import Any

from pymc_is._compat._pytensor import copy_node


def copy_if_changed(node: Any, inputs: list[Any]) -> Sequence[Any]:
    """Return the outputs of a node, on these inputs."""
    changed = any(new is not old for new, old in zip(inputs, node.inputs, strict=True))
    return copy_node(node, inputs) if changed else node.outputs


def substitute(
    outputs: Sequence[Any],
    memo: dict[Any, Any],
    rebuild: Callable[[Any, list[Any]], Sequence[Any]] = copy_if_changed,
) -> list[Any]:
    """Return `outputs` with each key of `memo` replaced by its value.

    `memo` gains every variable met on the way, so that later calls share what earlier ones built.
    `rebuild` makes the new outputs of a node from its new inputs.
    """
    stack = list(outputs)
    while stack:
        var = stack.pop()
        if var in memo:
            continue
        node = var.owner
        if node is None:
            memo[var] = var
        elif missing := [each for each in node.inputs if each not in memo]:
            stack += [var, *missing]
        else:
            built = rebuild(node, [memo[each] for each in node.inputs])
            for old, new in zip(node.outputs, built, strict=True):
                memo.setdefault(old, new)
    return [memo[var] for var in outputs]


def clone(outputs: Sequence[Any]) -> list[Any]:
    """Return a copy of a graph, on the same inputs, that may be rewritten in place."""
    return substitute(outputs, {}, copy_node)
