"""Turn LLVM IR into a function that ctypes can call, remembering the result in memory and on disk.

The key is a hash of the IR, the processor and LLVM's version, so an entry cannot be stale.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
import tempfile
import threading
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import pytensor

from pymc_is.compiler.llvm._ir import Module, Unsupported
from pymc_is.compiler.llvm._library import own_address
from pymc_is.compiler.llvm._program import ENTRY

# CFUNCTYPE releases the GIL for the length of a call.
_PROTOTYPE = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, *[ctypes.c_void_p] * 4)
_MOST_FILES = 2000
_lock = threading.Lock()


@functools.cache
def _host() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # some systems do not tell
        return "", ""


def lanes() -> int:
    """Return the number of points that run side by side on this processor."""
    return 8 if "+avx512f" in _host()[1] else 4


def _machine() -> Any:
    cpu, features = _host()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    reloc = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(cpu, features, opt=2, reloc=reloc, jit=True)


def _object_code(text: str) -> bytes:
    machine, context = _machine(), llvm.create_context()
    with llvm.parse_assembly(text, context) as module:
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()  # puts each Variable in a register; the IR needs nothing more
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
        return machine.emit_object(module)


def cache_directory() -> Path:
    """Return where compiled code is kept."""
    default = Path(pytensor.config.base_compiledir) / "pymc_is"
    return Path(os.environ.get("PYMC_IS_CACHE_DIR") or default)


def _cached_object_code(text: str) -> bytes:
    key = repr((text, _host(), llvm.get_process_triple(), llvm.llvm_version_info))
    path = cache_directory() / f"{hashlib.sha256(key.encode()).hexdigest()}.kernel"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:  # a damaged file would crash LLVM
            return stored[32:]
    code = _object_code(text)
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".kernel", delete=False) as file:
            file.write(hashlib.sha256(code).digest() + code)
        os.replace(file.name, path)
        if len(files := list(path.parent.glob("*.kernel"))) > _MOST_FILES:
            for old in sorted(files, key=os.path.getmtime)[: _MOST_FILES // 2]:
                old.unlink()
    return code


@functools.lru_cache(maxsize=64)
def _load(text: str, symbols: frozenset[str]) -> Any:
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    for symbol in symbols:
        if address := own_address(symbol):
            llvm.add_symbol(symbol, address)
        elif not llvm.address_of_symbol(symbol):  # LLVM would abort the process
            raise Unsupported(symbol)
    engine.add_object_file(llvm.ObjectFileRef.from_data(_cached_object_code(text)))
    engine.finalize_object()
    function: Any = _PROTOTYPE(engine.get_function_address(ENTRY))
    function.engine = engine  # which owns the machine code
    return function


def compile_module(module: Module) -> Any:
    """Return a module's entry point."""
    with _lock:
        return _load(module.text(), frozenset(module.symbols))
