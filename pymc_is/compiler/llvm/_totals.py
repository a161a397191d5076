"""Running totals of a reduction.

A log likelihood is often a long sum of logarithms, and that is the logarithm of a product. Keeping
the product costs one multiplication a term. Its logarithm is taken only at the end, and whenever
the product is about to leave the range in which it is precise.
"""

from pymc_is.compiler.llvm._ir import MutableVector, Vector
from pymc_is.compiler.llvm._math import exp_of_negative
from pymc_is.compiler.llvm._operations import apply, out_of_line

LOGARITHMS = ("log", "log1p", "softplus")


class Total:
    """A value that takes in one term after another."""

    def __init__(self, op: str, kind: str, start: Vector):
        self._op, self._kind, self._value = op, kind, MutableVector(start)

    def include(self, term: Vector) -> None:
        self._value.set(apply(self._op, self._kind, self._value.get(), term))

    def result(self) -> Vector:
        return self._value.get()


class SumOfLogarithms(Total):
    """The sum of one of `LOGARITHMS`, which takes in that function's arguments.

    For log1p the product is held less one, so that tiny terms keep their relative precision.
    """

    def __init__(self, function: str, start: Vector):
        super().__init__("add", "f", start)
        self._softplus = function == "softplus"
        self._log, self._empty = ("log", 1.0) if function == "log" else ("log1p", 0.0)
        self._product = MutableVector(start.code.vector(self._empty))

    def include(self, term: Vector) -> None:
        if self._softplus:
            super().include((term > 0).where(term, 0.0))
            term = exp_of_negative(term)
        old = self._product.get()
        new = old * term if self._log == "log" else old * (term + 1) + term
        precise = new < 1e280
        if not self._softplus:
            precise &= new > (1e-280 if self._log == "log" else -0.9)
        self._product.set(precise.where(new, self._empty))
        with term.code.if_any(~precise):
            both = out_of_line(self._log, old) + out_of_line(self._log, term)
            super().include(precise.where(0.0, both))

    def result(self) -> Vector:
        return super().result() + out_of_line(self._log, self._product.get())
