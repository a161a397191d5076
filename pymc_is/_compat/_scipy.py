"""The machine code behind `scipy.special`, which only its Cython interface exports."""

import ctypes
import functools


@functools.cache
def special_address(name: str, arguments: int) -> int | None:
    """Find a special function's version for doubles, by its C signature. None if it has none."""
    from scipy.special import cython_special

    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    wanted = f"double ({'double, ' * arguments}int __pyx_skip_dispatch)".encode()
    for key, capsule in getattr(cython_special, "__pyx_capi__", {}).items():
        if key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name:
            signature = get_name(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
            if signature == wanted:
                return get_pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return None
