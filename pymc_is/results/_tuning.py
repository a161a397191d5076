"""What tuning a proposal gives."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pymc_is.core.errors._codes import codes_of
from pymc_is.core.errors._estimate import with_verdict


@dataclass(frozen=True, repr=False, eq=False)
class Tuning:
    """The best member of a family of proposals, and the score of every member tried.

    Attributes
    ----------
    best : dict
        The best value of each parameter.
    proposal
        That member, to pass as ``proposal=``.
    criterion : {"cv", "unit_se"}
        The column of `curve` that was minimised.
    value : float
        Its least value.
    curve : DataFrame
        A row for each member tried, sorted by its parameters, which are the first columns. ``cv``
        is the coefficient of variation of the weights. With a quantity, ``unit_se`` is the error of
        its estimate times the root of the number of draws. Each is inf where a tail is too heavy.
    bounds : dict
        The (low, high) range searched for each parameter.
    problems : tuple of str
        What is wrong and what to try.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     density = pm.Potential("density", -pm.HalfFlat("x") ** 2 / 2)
    >>> options = {"model": model, "random_seed": 1, "progressbar": False}
    >>> def family(rate):
    ...     return {"x": pm.Exponential.dist(rate)}
    >>> tuning = pmis.tune_proposal(family, {"rate": (0.2, 4)}, **options)
    >>> tuning.criterion, list(tuning.proposal), list(tuning.curve.columns)
    ('cv', ['x'], ['rate', 'cv'])
    """

    best: Mapping[str, float]
    proposal: Any
    criterion: str
    value: float
    curve: pd.DataFrame
    bounds: Mapping[str, tuple[float, float]]
    problems: tuple[str, ...] = ()

    @property
    def reliable(self) -> bool:
        """Whether no check found a problem."""
        return not self.problems

    @property
    def codes(self) -> tuple[str, ...]:
        """The stable code of each of the `problems`."""
        return codes_of(self.problems)

    def __repr__(self) -> str:
        shown = []
        for name, value in self.best.items():
            low, high = self.bounds[name]
            near = min(1e-3 * (high - low), 0.01 * low) if low > 0 else 1e-3 * (high - low)
            at_bound = value - low < near or high - value < 1e-3 * (high - low)
            shown.append(f"{name} = {value:.4g}" + (" (at its bound)" if at_bound else ""))
        text = f"{', '.join(shown)}: {self.criterion} {self.value:.4g}"
        return with_verdict(text, self.problems)
