"""The one type that every estimate has, and the warning that goes with a bad one."""

import html
import math
import numbers
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from pymc_is._checks import check_number
from pymc_is._progress import current_progress
from pymc_is.core.errors._codes import codes_of

#: The parts of a format specification: its alignment and width are for the whole text.
_SPEC = re.compile(r"(?P<align>.?[<>^])?(?P<sign>[-+ ]?)(?P<width>[1-9]\d*)?(?P<number>.*)", re.S)
_MOST_ROWS = 20


class ReliabilityWarning(UserWarning):
    """A run finished, but its numbers should not be trusted.

    Examples
    --------
    To make a pipeline stop at such a run:

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", pmis.ReliabilityWarning)
    ...     area = pmis.volume(lambda x: x < 0.5, (0, 1), random_seed=1)
    >>> area.reliable
    True
    """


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
    labels : tuple of str
        For an array, the name of each element in flat order, such as ``"beta[age]"``. It may be
        empty.

    Examples
    --------
    A format applies to both the value and its error, and an unreliable estimate says so.

    >>> estimate = pmis.Estimate(-1.5155, 0.0123)
    >>> estimate
    -1.516 ± 0.012
    >>> f"{estimate:.2f}"
    '-1.52 ± 0.01'

    It is ordered and rounded by its value. A number shifts or scales it, and keeps its verdict.

    >>> estimate < 0, round(estimate, 1), 1 - 2 * estimate
    (True, -1.5, 4.031 ± 0.025)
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
    labels: tuple[str, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, labels=state.get("labels", ()))  # the first release had none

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

    def __round__(self, digits: int | None = None) -> Any:
        return (
            round(self.value, digits)
            if np.ndim(self.value) == 0
            else np.round(self.value, digits or 0)
        )

    def __lt__(self, other: Any) -> Any:
        return self.value < getattr(other, "value", other)

    def __le__(self, other: Any) -> Any:
        return self.value <= getattr(other, "value", other)

    def __gt__(self, other: Any) -> Any:
        return self.value > getattr(other, "value", other)

    def __ge__(self, other: Any) -> Any:
        return self.value >= getattr(other, "value", other)

    def __add__(self, number: float) -> "Estimate":
        return replace(self, value=self.value + _number(number))

    def __mul__(self, number: float) -> "Estimate":
        return replace(self, value=self.value * _number(number), se=self.se * abs(number))

    def __neg__(self) -> "Estimate":
        return self * -1

    def __sub__(self, number: float) -> "Estimate":
        return self + -_number(number)

    def __rsub__(self, number: float) -> "Estimate":
        return -self + number

    def __truediv__(self, number: float) -> "Estimate":
        return self * (1 / _number(number))

    __radd__, __rmul__ = __add__, __mul__
    __array_priority__ = 100  # so that NumPy's numbers leave ``number * estimate`` to it

    def _rounded(self) -> str:
        """Return the value and its error, to two digits of the error, without the verdict."""
        return self._text(_with_se)

    def __repr__(self) -> str:
        return with_verdict(self._rounded(), self.problems)

    def __format__(self, spec: str) -> str:
        if not spec:
            return str(self)
        parts = _SPEC.fullmatch(spec)
        assert parts is not None
        align, sign, width, number = parts.groups("")

        def cell(value: float, se: float) -> str:
            text = f"{value:{sign}{number}} ± {se:{number}}" if number else _with_se(value, se)
            return f"{text:{align or '>'}{width}}"

        return self._text(cell) + (" (unreliable)" if not self.reliable else "")

    def _repr_html_(self) -> str:
        """Show the estimate in a notebook."""
        if np.ndim(self.value):
            rows = "".join(
                f"<tr><th>{html.escape(label)}</th><td>{text}</td></tr>"
                for label, text in self._rows(_with_se)
            )
            shown = f"<table><tr><th></th><th>estimate ± standard error</th></tr>{rows}</table>"
        else:
            shown = f"<code>{self._rounded()}</code>"
        if self.problems:
            items = "".join(f"<li>{html.escape(problem)}</li>" for problem in self.problems)
            shown += f" <strong>Not reliable</strong><ul>{items}</ul>"
        # These classes keep MathJax from reading dollar signs in names as formulas.
        return f'<div class="tex2jax_ignore mathjax_ignore">{shown}</div>'

    def _text(self, cell: Callable[[float, float], str]) -> str:
        if np.ndim(self.value) == 0:
            return cell(self.value, self.se)
        if self.labels and len(self.labels) == np.size(self.value):
            rows = self._rows(cell)
            width = max(len(label) for label, _ in rows)
            sign = max(text.find("±") for _, text in rows)
            lines = (f"{k:<{width}}  {' ' * (sign - x.find('±'))}{x}".rstrip() for k, x in rows)
            return "\n".join(lines)
        cells = np.vectorize(cell, otypes=[object])(self.value, self.se)
        return np.array2string(cells, separator=", ", formatter={"all": str}, threshold=50)

    def _rows(self, cell: Callable[[float, float], str]) -> list[tuple[str, str]]:
        """Return the label and the text of each element, or of the first and last few."""
        value, se = np.broadcast_arrays(self.value, self.se)
        size, half = value.size, _MOST_ROWS // 2

        def row(i: int) -> tuple[str, str]:
            index = ", ".join(map(str, np.unravel_index(i, value.shape)))
            label = self.labels[i] if len(self.labels) == size else f"[{index}]"
            return label, cell(value.flat[i], se.flat[i])

        if size <= _MOST_ROWS:
            return list(map(row, range(size)))
        gap = f"... {size - 2 * half:,} more", ""
        return [*map(row, range(half)), gap, *map(row, range(size - half, size))]


def _number(value: Any) -> float:
    if not isinstance(value, numbers.Real):
        raise TypeError(
            f"An Estimate can be shifted or scaled by a number, not by a {type(value).__name__}. "
            "Two estimates may share their errors: for two fits use pymc_is.log_bayes_factor."
        )
    return float(value)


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
    current_progress().clear()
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
