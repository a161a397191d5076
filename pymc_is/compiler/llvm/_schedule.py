"""Decide which nodes share a loop.

Most nodes are a loop over some *domain* that reads a few numbers at each position. Nodes with the
same domain can share one loop if each needs the others' results only at the present position, and
those results then never touch memory. The likelihood of a regression and its gradient thus become
a single pass over the data.
"""

import collections
import math
from collections.abc import Sequence
from typing import NamedTuple

from pymc_is.compiler.tape._node import Node, Shape, contiguous, layout, ordered, squeezed
from pymc_is.compiler.tape._scalars import ELEMENTWISE

# A product of matrices joins a loop if it has at most this many terms, or this many results.
_FEW = 12


class Access(NamedTuple):
    """Where a loop finds an operand: strides over its domain, into the elements of `base`."""

    base: Node
    strides: Shape
    offset: int


class LoopPlan(NamedTuple):
    """How a node is computed.

    The role is "map" if it has one result at each position of `domain`, "fold" if it gathers its
    results over the whole loop, and "alone" if it has loops of its own. `whole` lists arguments
    that must be complete beforehand.
    """

    role: str
    domain: Shape = ()
    reads: tuple[Access, ...] = ()
    whole: tuple[Node, ...] = ()


def strided(node: Node) -> Access:
    """Find the elements of a node. A constant is stored without its broadcast axes."""
    if node.op != "const":
        return Access(*layout(node))
    shape = tuple(n if step else 1 for n, step in zip(node.shape, node.attr.strides, strict=True))
    return Access(node, contiguous(shape), 0)


def _over(domain: Shape, base: Node, strides: Sequence[int], offset: int) -> Access:
    return Access(base, tuple(s for s, n in zip(strides, domain, strict=True) if n != 1), offset)


def _plan_product(node: Node) -> LoopPlan:
    (a, left, i), (b, right, j) = map(strided, node.args)
    terms = node.args[0].shape[-1]
    if node.ndim == 2 and node.size <= _FEW < terms:
        reads = [Access(a, (left[1],), i + row * left[0]) for row in range(node.shape[0])]
        reads += [Access(b, (right[0],), j + column * right[1]) for column in range(node.shape[1])]
        return LoopPlan("fold", (terms,), tuple(reads))
    if terms > _FEW:
        return LoopPlan("alone", whole=node.args)
    reads = []
    for k in range(terms):
        reads.append(_over(node.shape, a, (*left[:-1], 0), i + k * left[-1]))
        reads.append(_over(node.shape, b, (*right[:-2], 0, right[-1]), j + k * right[-2]))
    return LoopPlan("map", squeezed(node.shape), tuple(reads))


def plan(node: Node) -> LoopPlan:
    """Describe how a node is computed."""
    if node.op == "matmul":
        return _plan_product(node)
    if node.op in ELEMENTWISE:
        role, shape, first = "map", node.shape, 0
    elif node.op == "take":
        role, shape, first = "map", node.shape, 1
    elif node.op in ("reduce", "scatter"):
        first = int(node.op == "scatter")
        role, shape = "fold", node.args[first].shape
    else:
        return LoopPlan("alone", whole=node.args)
    reads = tuple(_over(shape, *strided(arg)) for arg in node.args[first:])
    return LoopPlan(role, squeezed(shape), reads, node.args[:first])


def in_step(read: Access, domain: Shape, producer: LoopPlan | None) -> bool:
    """Say whether a read wants just what its producer makes at the same position."""
    return (
        producer is not None
        and producer.role == "map"
        and producer.domain == domain
        and read.strides == contiguous(domain)
    )


def sources(plan: LoopPlan) -> list[Node]:
    """List the nodes whose elements a plan reads."""
    return [read.base for read in plan.reads] + [layout(arg)[0] for arg in plan.whole]


def schedule(outputs: Sequence[Node], given: Sequence[Node]) -> list[dict[Node, LoopPlan]]:
    """Put the nodes in groups that each share a loop, in an order in which they can run.

    Small loops go first. A long one is put off until nothing else can be done, so that by then as
    much as possible is ready to join it.
    """
    nodes = [node for node in ordered(outputs, given) if node.op not in ("const", "view")]
    plans = {node: plan(node) for node in nodes}
    users: dict[Node, list[tuple[Node, bool]]] = {node: [] for node in nodes}
    waiting = dict.fromkeys(nodes, 0)
    for node, own in plans.items():
        edges = [(r.base, in_step(r, own.domain, plans.get(r.base))) for r in own.reads]
        for source, fused in edges + [(layout(arg)[0], False) for arg in own.whole]:
            if source in plans:
                users[source].append((node, fused))
                waiting[node] += 1
    ready: dict[Shape | None, collections.deque[Node]] = collections.defaultdict(collections.deque)

    def release(node: Node) -> None:
        waiting[node] -= 1
        if waiting[node] <= 0:
            ready[None if plans[node].role == "alone" else plans[node].domain].append(node)

    for node in [node for node in nodes if not waiting[node]]:
        release(node)
    groups, rank = [], {node: i for i, node in enumerate(nodes)}
    while pending := [domain for domain, queue in ready.items() if queue]:
        domain = min(pending, key=lambda shape: 1.5 if shape is None else math.prod(shape))
        members: list[Node] = []
        while ready[domain] and not (domain is None and members):
            members.append(ready[domain].popleft())
            for user, fused in users[members[-1]]:
                if fused:
                    release(user)
        for node in members:
            for user, fused in users[node]:
                if not fused:
                    release(user)
        groups.append({node: plans[node] for node in sorted(members, key=rank.__getitem__)})
    return groups
