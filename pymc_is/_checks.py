"""Checks of users' arguments, with messages that name the argument."""

import math
import numbers
import operator
from collections.abc import Collection
from typing import Any

import numpy as np

#: No machine that runs PyMC has fewer bytes.
_ALWAYS_FITS = 5e8


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int. Whole floats such as ``1e6`` count; booleans do not."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {_shown(value)}.{model_hint(value)}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return operator.index(value)


def check_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a float that lies strictly between `low` and `high`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {_shown(value)}.")
    if not low < float(value) < high:
        limits = [f"above {low:g}"] * (low > -math.inf) + [f"below {high:g}"] * (high < math.inf)
        raise ValueError(f"{name} must be {' and '.join(['finite', *limits])}, not {value}.")
    return float(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        options = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {options}, not {_shown(value)}.")
    return value


def check_memory(n_bytes: float, what: str, advice: str) -> None:
    """Refuse a request that cannot fit in this machine's memory. `advice` says what avoids it."""
    if n_bytes < _ALWAYS_FITS:
        return
    import psutil

    total = psutil.virtual_memory().total
    if n_bytes > total:
        raise MemoryError(
            f"{what} would need about {n_bytes / 1e9:,.1f} GB, and this machine has "
            f"{total / 1e9:,.1f} GB. {advice}"
        )


def model_hint(value: Any) -> str:
    """Return a sentence for an error, if `value` is a PyMC or Bambi model in the wrong place."""
    kinds = {(cls.__module__.partition(".")[0], cls.__name__) for cls in type(value).__mro__}
    is_model = kinds & {("pymc", "Model"), ("pymc", "BaseModel"), ("bambi", "Model")}
    return " Pass the model as model=." if is_model else ""


def _shown(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 40 else f"a {type(value).__name__}"
