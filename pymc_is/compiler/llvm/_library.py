"""Call a scalar function of the C library or of SciPy, one lane after another."""

from pymc_is._compat._scipy import special_address
from pymc_is.compiler.llvm._ir import Unsupported, Vector
from pymc_is.compiler.tape._scalars import SPECIAL

_C_NAMES = {
    **{name: name for name in ("pow", "fmod", "exp2", "log2", "log10")},
    **{name: name for name in ("exp", "expm1", "log", "log1p")},
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
}
_SCIPY_PREFIX = "pymc_is_scipy_"


def in_library(name: str) -> bool:
    """Say whether `by_lane` has the function that the tape calls `name`."""
    return name in _C_NAMES or (name in SPECIAL and bool(_scipy_address(name)))


def by_lane(name: str, *args: Vector) -> Vector:
    """Apply the function that the tape calls `name`."""
    if not in_library(name):
        raise Unsupported(name)
    symbol = _C_NAMES.get(name, _SCIPY_PREFIX + name)

    def body(*params: Vector) -> Vector:
        code = params[0].code
        result = Vector(code, "f", "poison")
        for lane in range(code.lanes):
            scalars = ["double " + code.pure(f"extractelement {x}, i32 {lane}") for x in params]
            scalars += ["i32 0"] * (name not in _C_NAMES)  # Cython's hidden argument
            code.declare(symbol, "double", scalars)
            value = code.effect(f"call double @{symbol}({', '.join(scalars)})")
            result = code.value("f", f"insertelement {result}, double {value}, i32 {lane}")
        code.cost += 100 * code.lanes
        return result

    return args[0].code.call(f"lanes.{name}", body, args)


def own_address(symbol: str) -> int | None:
    """Return the address of a symbol that the linker cannot find by itself."""
    is_scipy = symbol.startswith(_SCIPY_PREFIX)
    return _scipy_address(symbol.removeprefix(_SCIPY_PREFIX)) if is_scipy else None


def _scipy_address(name: str) -> int | None:
    return special_address(name, SPECIAL[name].nin)
