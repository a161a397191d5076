"""What a user asks of `sample_selection`, and the coefficients that it adds to a result."""

import json
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_is.core._protocols import Array, Labels, Rng
from pymc_is.model._compiled import CompiledModel
from pymc_is.selection.linear._regression import Regression

DEFAULT_DRAWS = 2000


class Request(NamedTuple):
    """The options of `sample_selection` that say what to run and keep."""

    method: str
    draws: int | None
    sweeps: int | None
    var_names: str | Sequence[str] | None
    prior_potentials: list[str]

    def choose(self, units: int, cheap: int, most: int) -> str:
        """Return the method for this many indicators."""
        if self.method == "enumerate" and units > most:
            raise ValueError(
                f"Enumerating {units} indicators means 2^{units} subsets, and the limit for this "
                f"model is 2^{most}. Use method='smc'."
            )
        if self.method == "auto" or not units:
            return "enumerate" if units <= cheap else "smc"
        return self.method


class Coefficients:
    """The draws that a regression term adds to a result, under names that the model leaves free."""

    def __init__(self, compiled: CompiledModel, term: str, regression: Regression) -> None:
        roles = ["beta", "intercept", "sigma"]
        if not regression.prior._intercept_variance:
            roles.remove("intercept")
        taken = {*compiled.model.named_vars, *compiled.model.coords}
        prefix = ""
        while taken & {prefix + name for name in (*roles, "column")}:
            prefix += f"{term}_"
        self.names = {role: prefix + role for role in roles}
        self._regression, self._dim = regression, prefix + "column"

    def split(self, var_names: str | Iterable[str] | None) -> tuple[list[str], list[str] | None]:
        """Return the coefficients that are wanted, and the names left for the model to check."""
        ours = list(self.names.values())
        if not isinstance(var_names, Iterable):
            return ours, var_names
        names = [var_names] if isinstance(var_names, str) else list(var_names)
        return [n for n in ours if n in names], [n for n in names if n not in ours]

    def draw(self, rng: Rng, subsets: Array, wanted: list[str]) -> dict[str, Array]:
        """Draw ``(chain, n, ...)`` values given ``(chain, n, units)`` subsets."""
        draws = self._regression.draw(rng, np.concatenate(list(subsets))) if wanted else {}
        return {
            name: draws[role].reshape(*subsets.shape[:2], *draws[role].shape[1:])
            for role, name in self.names.items()
            if name in wanted
        }

    def labelled(self, labels: Labels) -> Labels:
        """Return `labels` with the dimension of the coefficients."""
        return labels._replace(
            dims={**labels.dims, self.names["beta"]: [self._dim]},
            coords={**labels.coords, self._dim: self._regression.columns},
        )

    def attrs(self) -> dict[str, str]:
        """Return what predictions need: how columns are read, and the coefficients' names."""
        encoding = self._regression.encoding.to_json()
        return {"encoding": encoding, "coefficients": json.dumps(self.names)}
