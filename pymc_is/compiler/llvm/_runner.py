"""Call a compiled tape."""

import ctypes
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_is._threads import share
from pymc_is.compiler._numpy_backend import NumpyRunner
from pymc_is.compiler.llvm._compile import compile_module, lanes
from pymc_is.compiler.llvm._ir import Unsupported
from pymc_is.compiler.llvm._operations import LARGEST_INTEGER
from pymc_is.compiler.llvm._program import emit
from pymc_is.compiler.lowering._trace import TracedGraph
from pymc_is.compiler.tape._node import Arrays, Node, compact

# Bounds on the instructions in one piece of a call: enough to be worth waking a thread for, and few
# enough that an interrupt is soon noticed.
_LEAST_WORK, _MOST_WORK = 1e6, 5e8
_MOST_SCRATCH_BYTES, _MOST_NODES, _LARGEST_MATRIX = 2**28, 20_000, 350


def _suits_blas(node: Node) -> bool:
    """Say whether a node has matrices so large that blocking for the cache is what counts."""
    if node.op not in ("matmul", "cholesky", "solve_lower", "solve"):
        return False
    largest = max(node.args, key=lambda arg: arg.size)
    rows, columns = largest.shape[-2:]
    if largest.op == "const":  # it is shared by the lanes, so it is an eighth of the size
        return min(rows, columns) > _LARGEST_MATRIX and largest.size > 4e6
    return min(rows, columns) > _LARGEST_MATRIX


class NativeRunner:
    """A tape as machine code. Raises `Unsupported` if it cannot or should not be compiled."""

    name = "native"
    looped = ()

    def __init__(self, trace: TracedGraph, outputs: Sequence[Any], plain: NumpyRunner):
        if not trace.complete or len(trace.nodes) > _MOST_NODES:
            raise Unsupported("a graph that is very large, or whose shapes vary")
        if any(node.kind == "c" for node in trace.nodes) or any(map(_suits_blas, trace.nodes)):
            raise Unsupported("complex numbers or large matrices")
        constants = [compact(x.attr) for x in trace.nodes if x.op == "const" and x.kind == "i"]
        if any(_too_large(x).any() for x in constants):
            raise Unsupported("very large integers")
        self._plain, self._lanes = plain, lanes()
        self._program = program = emit(trace.inputs, trace.outputs, self._lanes)
        while 8 * program.scratch > _MOST_SCRATCH_BYTES >= 16 * program.scratch / self._lanes:
            self._lanes //= 2
            self._program = program = emit(trace.inputs, trace.outputs, self._lanes)
        if 8 * program.scratch > _MOST_SCRATCH_BYTES:
            raise Unsupported("very large intermediate arrays")
        self._function = compile_module(program.module)
        self._tables = program.constants.ctypes.data, program.indices.ctypes.data
        self._shapes = [node.shape for node in trace.outputs] + [()] * program.counts
        self._dtypes = [np.dtype(output.type.dtype) for output in outputs]
        self._pointers = ctypes.c_void_p * (len(trace.inputs) + len(self._shapes))
        self._least, self._most = (
            max(1, int(work / (program.cost + 1))) for work in (_LEAST_WORK, _MOST_WORK)
        )
        self._is_shared = [bool(node.attr) for node in trace.inputs]
        self._spare: list[tuple[np.ndarray, int]] = []

    def _run(self, start: int, stop: int, pointers: Any) -> None:
        try:
            scratch = self._spare.pop()
        except IndexError:
            area = np.empty(self._program.scratch + 8)
            scratch = area, -(-area.ctypes.data // 64) * 64
        self._function(start, stop, *self._tables, scratch[1], pointers)
        self._spare.append(scratch)

    def __call__(self, arrays: Arrays, n: int, rng: Any, threads: int) -> Arrays:
        pairs = zip(arrays, self._is_shared, strict=True)
        doubles = [np.ascontiguousarray(x[:1] if one else x, np.float64) for x, one in pairs]
        results = [np.empty((n, *shape)) for shape in self._shapes]
        pointers = self._pointers(*map(_address, doubles + results))
        pieces = max(min(8 * threads, n // self._least) if threads > 1 else 1, n // self._most)
        if pieces <= 1:
            self._run(0, n, pointers)
        else:
            piece = -(-n // (pieces * self._lanes)) * self._lanes
            share(lambda start, stop: self._run(start, stop, pointers), n, piece, threads)
        marks = [results.pop() != 0] if self._program.counts else []
        marks += [
            _too_large(x).any(tuple(range(1, x.ndim))) for x in arrays if x.dtype.kind in "iu"
        ]
        results = [
            x if dtype == x.dtype else _narrowed(x, dtype)
            for x, dtype in zip(results, self._dtypes, strict=True)
        ]
        if marks and (again := functools.reduce(np.logical_or, marks)).any():
            exact = self._plain([x[again] for x in arrays], int(again.sum()), rng, threads)
            for result, part in zip(results, exact, strict=True):
                result[again] = part
        return results


def _too_large(x: np.ndarray) -> np.ndarray:
    return (x >= LARGEST_INTEGER) | (x <= -LARGEST_INTEGER)


def _address(x: np.ndarray) -> int:
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(x))  # the quicker way
    except (TypeError, ValueError):  # it is read-only or empty
        return x.ctypes.data


def _narrowed(x: np.ndarray, dtype: np.dtype) -> np.ndarray:
    with np.errstate(all="ignore"):
        return x.astype(dtype)
