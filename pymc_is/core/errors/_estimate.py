"""The one type that every estimate has, and the warning that goes with a bad one."""

import math
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from pymc_is._checks import check_number
from pymc_is.core.errors._codes import codes_of


class ReliabilityWarning(UserWarning):
    """A run finished, but its numbers should not be trusted."""


@dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """A Monte Carlo estimate, its error and the verdict on it.

    Attributes
    ----------
    value, se : float or ndarray
        The estimate and its standard error, both in the shape of the quantity.
    ess : float or ndarray
        The effective sample size behind it.
    problems : tuple of str
        What is wrong and what to try, each ending in its code. Empty for a reliable estimate.
    dof : float or ndarray
        The degrees of freedom of `se`. `interval` widens when there are few.
    pareto_k : float or ndarray
        The tail shape of the averaged terms. Above 0.5 their variance is infinite. It is NaN
        where there is no tail to fit.
    draws : int
        The number of draws used, over all chains.
    details : dict
        Further figures that are particular to the method.
    """

    value: Any
    se: Any
    ess: Any = math.nan
    problems: tuple[str, ...] = ()
    _: KW_ONLY
    dof: Any = math.inf
    pareto_k: Any = math.nan
    draws: int = 0
    details: Mapping[str, Any] = field(default_factory=dict)

    @property
    def reliable(self) -> bool:
        """Whether no check found a problem."""
        return not self.problems

    @property
    def codes(self) -> tuple[str, ...]:
        """The stable code of each of the `problems`, such as ``"heavy_tail"``."""
        return codes_of(self.problems)

    def interval(self, prob: float = 0.95) -> tuple[Any, Any]:
        """Return the (low, high) Student-t confidence interval of probability `prob`."""
        prob = check_number("prob", prob, 0, 1)
        half = special.stdtrit(np.clip(self.dof, 1, 1e12), (1 + prob) / 2) * self.se
        return plain(self.value - half), plain(self.value + half)

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        if np.ndim(self.value) == 0:
            text = _with_se(self.value, self.se)
        else:
            cells = np.vectorize(_with_se, otypes=[object])(self.value, self.se)
            text = np.array2string(cells, separator=", ", formatter={"all": str}, threshold=50)
        return with_verdict(text, self.problems)


def with_verdict(text: str, problems: Sequence[str]) -> str:
    """Return the repr `text`, marked and followed by its problems if it has any."""
    return "\n- ".join([f"{text} (unreliable)", *problems]) if problems else text


def plain(value: Any) -> Any:
    """Return a Python float for a scalar, and an array as it is."""
    return float(value) if np.ndim(value) == 0 else value


def with_problems(estimate: Estimate, problems: Iterable[str]) -> Estimate:
    """Return `estimate` with further problems, each listed once."""
    return replace(estimate, problems=tuple(dict.fromkeys([*estimate.problems, *problems])))


def difference(a: Estimate, b: Estimate) -> Estimate:
    """Return ``a - b`` for independent scalar estimates, with Welch's degrees of freedom."""
    se = math.hypot(a.se, b.se)
    dof = min(a.dof, b.dof)
    if 0 < se < math.inf:
        inverse = (a.se / se) ** 4 / a.dof + (b.se / se) ** 4 / b.dof
        dof = 1 / inverse if inverse > 0 else math.inf
    joined = replace(a, value=a.value - b.value, se=se, dof=dof, ess=float(np.fmin(a.ess, b.ess)))
    return with_problems(joined, b.problems)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the line of the user's code that called into the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "pymc_is":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_unreliable(problems: Iterable[str]) -> None:
    """Give one warning for all the problems of a run, if it has any."""
    if text := " ".join(problems):
        warn(f"This result is not reliable. {text}", ReliabilityWarning)


def _with_se(value: float, se: float) -> str:
    """Round the error to two digits, and the value to the same place."""
    if not (math.isfinite(value) and 0 < se < math.inf):
        return f"{value:.8g} ± {se:.2g}"
    place = math.floor(math.log10(se)) - 1
    lead = math.floor(math.log10(max(abs(value), se)))
    if -4 <= lead < 7:
        digits = min(max(-place, 0), 10)
        return f"{value:.{digits}f} ± {se:.{digits}f}"
    return f"{value:.{min(lead - place, 12)}e} ± {se:.1e}"
