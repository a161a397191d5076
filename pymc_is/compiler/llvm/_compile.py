"""Turn LLVM IR into a function that ctypes can call, remembering the result in memory and on disk.

The key is a hash of the IR, the processor and LLVM's version, so an entry cannot be stale.
"""

import ctypes
import functools
import threading
from typing import Any

import llvmlite.binding as llvm

from pymc_is.compiler.llvm._cache import cached
from pymc_is.compiler.llvm._ir import Module, Unsupported
from pymc_is.compiler.llvm._library import own_address
from pymc_is.compiler.llvm._program import ENTRY
from pymc_is.compiler.llvm._symbols import undefined_symbols

# CFUNCTYPE releases the GIL for the length of a call.
_PROTOTYPE = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, *[ctypes.c_void_p] * 4)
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


@functools.lru_cache(maxsize=64)
def _load(text: str) -> Any:
    llvm.check_jit_execution()  # where the system forbids it, the first call would crash
    key = repr((text, _host(), llvm.get_process_triple(), llvm.llvm_version_info))
    code = cached(key, lambda: _object_code(text))
    # The engine comes first: making it is what lets LLVM see the symbols of this process.
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    for symbol in undefined_symbols(code):  # with those that LLVM adds, like `floor` or `__chkstk`
        if address := own_address(symbol):
            llvm.add_symbol(symbol, address)
        elif not llvm.address_of_symbol(symbol):  # LLVM would abort the process
            raise Unsupported(symbol)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    entry = engine.get_function_address(ENTRY)
    if not entry:
        raise Unsupported(ENTRY)
    function: Any = _PROTOTYPE(entry)
    function.owners = engine, code  # of the machine code, and of the bytes that LLVM may point into
    return function


def compile_module(module: Module) -> Any:
    """Return a module's entry point. Raises `Unsupported` or `OSError` if it cannot run here."""
    with _lock:
        return _load(module.text())
