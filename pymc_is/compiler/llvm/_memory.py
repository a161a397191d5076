"""Where a program's arrays live.

Constants go in two tables, of doubles and of indices, that are passed to the program when it runs.
The code therefore depends only on shapes, and new data of the same size needs no new compilation.
Everything else lives in a scratch area, whose places are used again once their arrays are dead.
"""

import collections

import numpy as np

from pymc_is.compiler.llvm._ir import Code, Index, StridedArray
from pymc_is.compiler.llvm._schedule import Access, strided
from pymc_is.compiler.tape._node import Arrays, Node, Shape, compact, contiguous


class _ConstantPool:
    def __init__(self, dtype: type):
        self._parts: Arrays = [np.zeros(1, dtype)]
        self._starts: dict[tuple[Node, bool], int] = {}
        self._size = 1

    def start(self, node: Node, dense: bool = False) -> int:
        core = compact(node.attr)
        key = (node, dense and core.size < node.size)
        if key not in self._starts:
            self._parts.append((node.attr if dense else core).ravel())
            self._starts[key] = self._size
            self._size += self._parts[-1].size
        return self._starts[key]

    def array(self) -> np.ndarray:
        return np.concatenate(self._parts, dtype=self._parts[0].dtype)


class Memory:
    """The arrays of one program.

    Attributes
    ----------
    places : dict
        The contiguous array that holds each stored node.
    size : int
        The vectors that the scratch area must hold.
    """

    def __init__(self, code: Code):
        self.code, self.size = code, 0
        self.constants, self.indices = _ConstantPool(np.float64), _ConstantPool(np.int64)
        self.places: dict[Node, StridedArray] = {}
        self._free: dict[int, list[int]] = collections.defaultdict(list)

    def allocate(self, shape: Shape) -> StridedArray:
        """Reserve scratch space."""
        size = int(np.prod(shape))
        if not self._free[size]:
            self._free[size].append(self.size)
            self.size += size
        return StridedArray(self.code, "%scratch", contiguous(shape), self._free[size].pop())

    def place(self, node: Node) -> StridedArray:
        """Reserve space for a node."""
        self.places[node] = self.allocate(node.shape)
        return self.places[node]

    def release(self, node: Node) -> None:
        """Give back a node's space, if it has any."""
        array = self.places.pop(node, None)
        if array is not None:
            self._free[node.size].append(array.offset)

    def read(self, access: Access) -> StridedArray:
        """Return the array that an access describes."""
        if access.base.op == "const":
            start = self.constants.start(access.base) + access.offset
            return StridedArray(self.code, "%constants", access.strides, start, shared=True)
        array = self.places[access.base]
        return array._replace(strides=access.strides, offset=array.offset + access.offset)

    def array(self, node: Node) -> StridedArray:
        """Return the elements of a constant, a stored node or a view of one."""
        return self.read(strided(node))

    def flat(self, node: Node) -> StridedArray:
        """Return the elements of a constant or a stored node along one axis."""
        if node.op == "const":
            return StridedArray(
                self.code, "%constants", (1,), self.constants.start(node, True), True
            )
        return self.places[node]._replace(strides=(1,))

    def index(self, access: Access, position: tuple[Index, ...]) -> Index:
        """Load an index from a constant."""
        start = self.indices.start(access.base) + access.offset
        flat = self.code.index(start, *zip(position, access.strides, strict=True))
        address = self.code.pure(f"getelementptr inbounds i64, ptr %indices, i64 {flat}")
        return self.code.pure(f"load i64, ptr {address}")


def copy(source: StridedArray, target: StridedArray, shape: Shape) -> None:
    """Emit a copy."""
    for position in source.code.grid(shape):
        target.store(source.load(*position), *position)
