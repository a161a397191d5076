"""Write LLVM IR as text, with Python's operators.

Only generic vectors and intrinsics are used. LLVM maps them to whatever the host has.
"""

from __future__ import annotations

import contextlib
import struct
from collections.abc import Callable, Container, Iterator, Sequence
from typing import Any, NamedTuple

_ELEMENTS = {"f": "double", "i": "i64", "b": "i1"}

#: An ordinary integer of the program: a number, or the name of a register.
Index = int | str


class Unsupported(Exception):
    """The tape has something that this backend does not compile, or would run slowly."""


def _operator(on_floats: str, on_integers: str, kind: str | None = None, swap: bool = False) -> Any:
    def method(self: Vector, other: Any) -> Vector:
        a, b = self, self.code.vector(other, self.kind)
        a, b = (b, a) if swap else (a, b)
        instruction = on_floats if self.kind == "f" else on_integers
        if self.code.exact:
            instruction = instruction.removesuffix(" contract")
        return self.code.value(kind or self.kind, f"{instruction} {a}, {b.name}")

    return method


class Vector:
    """One number for each lane: a double ("f"), 64 bits ("i") or a truth value ("b")."""

    __slots__ = ("code", "kind", "name")

    def __init__(self, code: Code, kind: str, name: str):
        self.code, self.kind, self.name = code, kind, name

    def __str__(self) -> str:
        return f"{self.code.types[self.kind]} {self.name}"

    # "contract" lets a product and a sum fuse. No other liberty is taken with the arithmetic.
    __add__ = __radd__ = _operator("fadd contract", "add")
    __mul__ = __rmul__ = _operator("fmul contract", "mul")
    __sub__ = _operator("fsub contract", "sub")
    __rsub__ = _operator("fsub contract", "sub", swap=True)
    __truediv__ = _operator("fdiv", "")
    __rtruediv__ = _operator("fdiv", "", swap=True)
    __and__ = _operator("", "and")
    __or__ = _operator("", "or")
    __xor__ = _operator("", "xor")
    __lshift__ = _operator("", "shl")
    __rshift__ = _operator("", "lshr")
    __lt__ = _operator("fcmp olt", "icmp ult", "b")
    __le__ = _operator("fcmp ole", "icmp ule", "b")
    __gt__ = _operator("fcmp ogt", "icmp ugt", "b")
    __ge__ = _operator("fcmp oge", "icmp uge", "b")
    equals = _operator("fcmp oeq", "icmp eq", "b")
    differs = _operator("fcmp une", "icmp ne", "b")

    def __neg__(self) -> Vector:
        return self.code.value("f", f"fneg {self}")

    def __invert__(self) -> Vector:
        return self ^ -1

    def __abs__(self) -> Vector:
        return self.intrinsic("fabs")

    def intrinsic(self, name: str, *others: Any) -> Vector:
        """Call ``llvm.<name>`` on doubles."""
        args = [self, *(self.code.vector(other) for other in others)]
        return self.code.call_external(f"llvm.{name}.v{self.code.lanes}f64", args)

    def convert(self, instruction: str, kind: str) -> Vector:
        """Apply one of LLVM's conversions."""
        return self.code.value(kind, f"{instruction} {self} to {self.code.types[kind]}")

    def reinterpret(self) -> Vector:
        """Read doubles as bits, or bits as doubles."""
        return self.convert("bitcast", "i" if self.kind == "f" else "f")

    def as_float(self) -> Vector:
        """Turn truth values into 0 and 1."""
        return self.where(1.0, 0.0) if self.kind == "b" else self

    def where(self, yes: Any, no: Any) -> Vector:
        """Choose, lane by lane."""
        kind = next((x.kind for x in (yes, no) if isinstance(x, Vector)), "f")
        yes, no = self.code.vector(yes, kind), self.code.vector(no, kind)
        return self.code.value(kind, f"select {self}, {yes}, {no}")


class MutableVector:
    """A vector that a loop updates. It lives in a register."""

    def __init__(self, start: Vector):
        self._code, self._kind, self._slot = start.code, start.kind, start.code.fresh()
        self._code.prologue.append(f"{self._slot} = alloca {self._code.types[self._kind]}")
        self.set(start)

    def get(self) -> Vector:
        text = f"load {self._code.types[self._kind]}, ptr {self._slot}"
        return Vector(self._code, self._kind, self._code.effect(text))

    def set(self, value: Vector) -> None:
        self._code.lines.append(f"store {value}, ptr {self._slot}")


class StridedArray(NamedTuple):
    """Strided doubles in memory: a vector for each element or, if `shared`, one for all lanes."""

    code: Code
    pointer: str
    strides: tuple[int, ...]
    offset: int = 0
    shared: bool = False

    def address(self, position: Sequence[Index]) -> str:
        code = self.code
        flat = code.index(self.offset, *zip(position, self.strides, strict=True))
        element = "double" if self.shared else code.types["f"]
        return code.pure(f"getelementptr inbounds {element}, ptr {self.pointer}, i64 {flat}")

    def load(self, *position: Index) -> Vector:
        code, address = self.code, self.address(position)
        if not self.shared:
            return Vector(code, "f", code.effect(f"load {code.types['f']}, ptr {address}"))
        scalar, type_ = code.pure(f"load double, ptr {address}"), code.types["f"]
        first = code.value("f", f"insertelement {type_} poison, double {scalar}, i32 0")
        mask = f"<{code.lanes} x i32> zeroinitializer"
        return code.value("f", f"shufflevector {first}, {type_} poison, {mask}")

    def store(self, value: Vector, *position: Index) -> None:
        text = f"store {value.as_float()}, ptr {self.address(position)}"
        self.code.lines.append(text)

    def at(self, *leading: Index) -> StridedArray:
        """Fix the first axes."""
        rest = self.strides[len(leading) :]
        pointer = self.address([*leading, *[0] * len(rest)])
        return StridedArray(self.code, pointer, rest, 0, self.shared)

    def lane_addresses(self, flat: Vector) -> str:
        """Point to a different element in each lane, of a contiguous array."""
        code = self.code
        if not self.shared:
            lanes = ", ".join(f"i64 {lane}" for lane in range(code.lanes))
            flat = flat * code.lanes + Vector(code, "i", f"<{lanes}>")
        start = self.address([0] * len(self.strides))
        return f"<{code.lanes} x ptr> " + code.pure(f"getelementptr double, ptr {start}, {flat}")


class Module:
    """The functions of one compilation."""

    def __init__(self, lanes: int):
        self.lanes = lanes
        self.definitions: dict[str, str] = {}
        self.costs: dict[str, float] = {}

    def text(self) -> str:
        width = f'"min-legal-vector-width"="{64 * self.lanes}"'
        rarely = '!0 = !{!"branch_weights", i32 1, i32 1000}'
        attributes = f"attributes #0 = {{ nounwind {width} }}"
        return "\n".join([*self.definitions.values(), attributes, rarely])


class Code:
    """The body of one function.

    Attributes
    ----------
    repeats : float
        How many times the present line runs in one call.
    cost : float
        Roughly, the instructions that one call runs.
    exact_nodes : set
        The nodes of the tape whose last digits count, and `exact` while one is being emitted.
    overflow : MutableVector or None
        In a program with integer arithmetic, the lanes in which an integer was too large.
    """

    def __init__(self, module: Module):
        self.module, self.lanes = module, module.lanes
        self.types = {kind: f"<{self.lanes} x {name}>" for kind, name in _ELEMENTS.items()}
        self.prologue: list[str] = []
        self.lines: list[str] = []
        self.repeats, self.cost = 1.0, 0.0
        self.exact_nodes: Container[Any] = ()
        self.exact = False
        self.overflow: MutableVector | None = None
        self._count, self._block = 0, "%entry"
        self._known: dict[str, str] = {}

    def define(self, name: str, signature: str, result: Any = "void") -> None:
        """Add the finished function to the module."""
        body = "\n".join(["entry:", *self.prologue, *self.lines, f"ret {result}"])
        self.module.definitions[name] = f"define {signature} #0 {{\n{body}\n}}"
        self.module.costs[name] = self.cost

    def fresh(self) -> str:
        self._count += 1
        return f"%v{self._count}"

    def effect(self, text: str) -> str:
        """Emit an instruction, and return its register."""
        name = self.fresh()
        self.lines.append(f"{name} = {text}")
        self.cost += self.repeats
        return name

    def pure(self, text: str) -> str:
        """Do as `effect`, but reuse the result of the same instruction if it is at hand."""
        if text not in self._known:
            self._known[text] = self.effect(text)
        return self._known[text]

    def value(self, kind: str, text: str) -> Vector:
        return Vector(self, kind, self.pure(text))

    def vector(self, x: Any, kind: str = "f") -> Vector:
        """Put a number in every lane."""
        if isinstance(x, Vector):
            return x
        if kind == "f":
            literal = "0x" + struct.pack(">d", x).hex()
        else:
            literal = str(int(x)) if kind == "i" else str(bool(x)).lower()
        return Vector(self, kind, f"splat ({_ELEMENTS[kind]} {literal})")

    def index(self, start: int, *terms: tuple[Index, int]) -> Index:
        """Return `start` plus the sum of the products in `terms`."""
        total = None
        for index, factor in terms:
            if isinstance(index, int):
                start += index * factor
            elif factor:
                term = index if factor == 1 else self.pure(f"mul nsw i64 {index}, {factor}")
                total = self.pure(f"add nsw i64 {total}, {term}") if total else term
        if total is None:
            return start
        return self.pure(f"add nsw i64 {total}, {start}") if start else total

    def smaller(self, a: Index, b: Index) -> Index:
        if isinstance(a, int) and isinstance(b, int):
            return min(a, b)
        return self.pure(f"select i1 {self.pure(f'icmp slt i64 {a}, {b}')}, i64 {a}, i64 {b}")

    def call_external(self, name: str, args: Sequence[Any], kind: str = "f") -> Vector:
        """Call an intrinsic. Each argument is a type followed by a name."""
        self.declare(name, self.types[kind], args)
        return self.value(kind, f"call {self.types[kind]} @{name}({', '.join(map(str, args))})")

    def declare(self, name: str, result: str, args: Sequence[Any]) -> None:
        types = [t[: t.index(">") + 1] if t[0] == "<" else t.split()[0] for t in map(str, args)]
        self.module.definitions[name] = f"declare {result} @{name}({', '.join(types)})"

    def call(self, name: str, body: Callable[..., Vector], args: Sequence[Vector]) -> Vector:
        """Return ``body(*args)`` through a function that is written out only once."""
        type_ = self.types["f"]
        if name not in self.module.definitions:
            code = Code(self.module)
            params = [Vector(code, "f", f"%x{i}") for i in range(len(args))]
            signature = f"internal fastcc {type_} @{name}({', '.join(map(str, params))})"
            code.define(name, signature, body(*params))
        self.cost += self.repeats * self.module.costs[name]
        return self.value("f", f"call fastcc {type_} @{name}({', '.join(map(str, args))})")

    def _label(self, label: str) -> None:
        self.lines.append(f"{label[1:]}:")
        self._block = label

    @contextlib.contextmanager
    def _scope(self, repeats: float) -> Iterator[None]:
        known, outer = len(self._known), self.repeats
        self.repeats *= repeats
        yield
        self.repeats = outer
        while len(self._known) > known:
            self._known.popitem()

    @contextlib.contextmanager
    def emitting(self, node: Any) -> Iterator[None]:
        """Emit the arithmetic of a node of the tape."""
        self.exact = node in self.exact_nodes
        yield
        self.exact = False

    def range(self, start: Index, stop: Index, step: int = 1, trips: float = 1) -> Iterator[Index]:
        """Emit a loop, written ``for i in code.range(...)``. `trips` guesses a varying length."""
        fixed = isinstance(start, int) and isinstance(stop, int)
        if isinstance(start, int) and isinstance(stop, int):
            trips = len(range(start, stop, step))
            if trips <= 1:
                yield from range(start, stop, step)
                return
        before, head, tail, after, i, following = self._block, *(self.fresh() for _ in range(5))
        enter = "true" if fixed else self.pure(f"icmp slt i64 {start}, {stop}")
        self.lines.append(f"br i1 {enter}, label {head}, label {after}")
        self._label(head)
        self.lines.append(f"{i} = phi i64 [{start}, {before}], [{following}, {tail}]")
        with self._scope(trips):
            yield i
            self.lines.append(f"br label {tail}")
            self._label(tail)
            self.lines.append(f"{following} = add nsw i64 {i}, {step}")
            again = self.effect(f"icmp slt i64 {following}, {stop}")
        self.lines.append(f"br i1 {again}, label {head}, label {after}")
        self._label(after)

    def while_any(self, mask: Callable[[], Vector], trips: float) -> Iterator[Index]:
        """Emit a loop that runs while some lane of ``mask()`` is true."""
        head, body, after = (self.fresh() for _ in range(3))
        self.lines.append(f"br label {head}")
        self._label(head)
        with self._scope(trips):
            self.lines.append(f"br i1 {self._any(mask())}, label {body}, label {after}")
            self._label(body)
            yield 0
            self.lines.append(f"br label {head}")
        self._label(after)

    def _any(self, mask: Vector) -> str:
        bits = self.pure(f"bitcast {mask} to i{self.lanes}")
        return self.pure(f"icmp ne i{self.lanes} {bits}, 0")

    def grid(self, shape: Sequence[int]) -> Iterator[tuple[Index, ...]]:
        """Emit nested loops over all positions of a shape."""
        if not shape:
            yield ()
            return
        for i in self.range(0, shape[0]):
            for rest in self.grid(shape[1:]):
                yield (i, *rest)

    @contextlib.contextmanager
    def if_any(self, mask: Vector) -> Iterator[None]:
        """Emit code that runs only if some lane is true, which should be rare."""
        test = self._any(mask)
        then = self.fresh()
        after = self.fresh()
        self.lines.append(f"br i1 {test}, label {then}, label {after}, !prof !0")
        self._label(then)
        with self._scope(0):
            yield
        self.lines.append(f"br label {after}")
        self._label(after)
