"""Code for other systems, and code that this one cannot link or run."""

import re

import llvmlite.binding as llvm
import numpy as np
import pytensor.tensor as pt
import pytest

from pymc_is.compiler import BatchedFunction, gradient
from pymc_is.compiler.llvm import _compile, _library
from pymc_is.compiler.llvm._ir import Unsupported
from pymc_is.compiler.llvm._program import ENTRY
from pymc_is.compiler.llvm._symbols import undefined_symbols

WINDOWS = "x86_64-pc-windows-msvc-elf"  # llvmlite adds the last part on Windows
TRIPLES = [
    WINDOWS,
    "x86_64-apple-darwin",
    "x86_64-linux-gnu",
    "arm64-apple-darwin",
    "aarch64-linux",
]

# It names no function, and yet its machine code calls some.
IMPLICIT = """
define void @f(ptr %a, i64 %n) {
  %large = alloca [9000 x i8]
  call void @llvm.memcpy.p0.p0.i64(ptr %large, ptr %a, i64 %n, i1 true)
  %x = load double, ptr %large
  %y = frem double %x, 3.0
  store double %y, ptr %a
  ret void
}"""


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("PYMC_IS_CACHE_DIR", str(tmp_path))
    _compile._load.cache_clear()


def cross_compile(text, triple, monkeypatch):
    """Return the object file for the plainest processor of another system."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        llvm.Target.from_triple(triple)
    except RuntimeError:
        pytest.skip(f"this LLVM has no {triple}")
    monkeypatch.setattr(_compile, "_host", lambda: ("", ""))
    monkeypatch.setattr(llvm, "get_process_triple", lambda: triple)
    return _compile._object_code(text)


@pytest.mark.parametrize("triple", TRIPLES)
def test_calls_that_llvm_adds_are_listed(triple, monkeypatch):
    expected = {"memcpy", "fmod", *["__chkstk"] * (triple == WINDOWS)}
    assert undefined_symbols(cross_compile(IMPLICIT, triple, monkeypatch)) == expected


@pytest.mark.parametrize("triple", TRIPLES)
def test_our_code_compiles_for_other_systems(triple, monkeypatch):
    v = pt.vector(shape=(3,))
    factor = pt.linalg.cholesky(np.eye(3) + pt.outer(v, v))
    cost = (pt.gammaln(v) + pt.tan(factor @ v) + pt.floor(v) * v[(v > 0).astype(int)]).sum()
    function = BatchedFunction([v], [cost, *gradient(cost, [v])], hot=True)
    assert function.backend == "native"
    text = function._latest._program.module.text()
    declared = set(re.findall(r"declare double @(\w+)\(", text))
    assert {"tan", "pymc_is_scipy_gammaln"} <= declared
    found = undefined_symbols(cross_compile(text, triple, monkeypatch))
    added = {"floor", "trunc"} if triple.startswith("x86") else set()  # SSE2 cannot round
    assert found - {"__chkstk"} == declared | added


def test_unknown_kind_of_object_is_refused(monkeypatch):
    with pytest.raises(Unsupported, match="object files"):
        undefined_symbols(cross_compile(IMPLICIT, "aarch64_be-linux", monkeypatch))


def test_missing_function_falls_back_on_numpy(monkeypatch):
    monkeypatch.setitem(_library._C_NAMES, "tan", "no_such_function")
    x, points = pt.scalar(), np.linspace(-1, 1, 9)
    for _ in ("compiled", "read from disk"):
        function = BatchedFunction([x], [pt.tan(x)], hot=True)
        np.testing.assert_array_equal(function(points)[0], np.tan(points))
        assert function.backend == "numpy"


def test_missing_function_that_llvm_added_is_refused(monkeypatch):
    real = llvm.address_of_symbol
    monkeypatch.setattr(llvm, "address_of_symbol", lambda s: None if s == "memcpy" else real(s))
    with pytest.raises(Unsupported, match="memcpy"):
        _compile._load(IMPLICIT)


def test_missing_entry_is_refused():
    with pytest.raises(Unsupported, match=ENTRY):
        _compile._load("define void @other() { ret void }")


def test_system_that_forbids_compiled_code(monkeypatch):
    def refuse():
        raise PermissionError("cannot allocate executable memory")

    monkeypatch.setattr(llvm, "check_jit_execution", refuse)
    x = pt.scalar()
    assert BatchedFunction([x], [pt.exp(x)], hot=True).backend == "numpy"
