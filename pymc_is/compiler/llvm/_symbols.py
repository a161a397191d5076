"""List the symbols that an object file leaves to the linker.

llvmlite has no call for this, and asking it for the assembly would compile everything twice. It
writes Mach-O on macOS and ELF elsewhere, even on Windows. Both symbol tables are plain arrays.
"""

import struct
from collections.abc import Iterator

from pymc_is.compiler.llvm._ir import Unsupported

_ELF_MAGIC, _SHT_SYMTAB, _SHN_UNDEF = b"\x7fELF\x02\x01", 2, 0
_MACH_O_MAGIC, _LC_SYMTAB, _N_TYPE, _N_UNDF = b"\xcf\xfa\xed\xfe", 2, 0x0E, 0


def undefined_symbols(code: bytes) -> set[str]:
    """Return the names as C spells them. Only 64-bit little-endian objects are understood."""
    if code.startswith(_ELF_MAGIC):
        return {_string(code, start) for start in _elf_names(code)} - {""}
    if code.startswith(_MACH_O_MAGIC):
        return {_string(code, start).removeprefix("_") for start in _mach_o_names(code)}
    raise Unsupported("this system's object files")


def _string(code: bytes, start: int) -> str:
    return code[start : code.index(0, start)].decode()


def _elf_names(code: bytes) -> Iterator[int]:
    first, step, count = struct.unpack_from("<40xQ10xHH", code)  # e_shoff, e_shentsize, e_shnum
    # Of each section: sh_type, sh_offset, sh_size and sh_link, which is that of its strings.
    sections = [struct.unpack_from("<4xI16xQQI", code, first + i * step) for i in range(count)]
    for kind, start, size, link in sections:
        if kind == _SHT_SYMTAB:
            for name, section in struct.iter_unpack("<I2xH16x", code[start : start + size]):
                if section == _SHN_UNDEF:
                    yield sections[link][1] + name


def _mach_o_names(code: bytes) -> Iterator[int]:
    (commands,), place = struct.unpack_from("<16xI", code), 32  # they follow the header
    for _ in range(commands):
        kind, size = struct.unpack_from("<II", code, place)
        if kind == _LC_SYMTAB:
            start, count, strings = struct.unpack_from("<8xIII", code, place)
            for name, flags in struct.iter_unpack("<IB11x", code[start : start + 16 * count]):
                if flags & _N_TYPE == _N_UNDF:
                    yield strings + name
        place += size
