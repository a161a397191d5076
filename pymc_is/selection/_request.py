"""What a user asks of `sample_selection`, and the coefficients that it adds to a result."""

from __future__ import annotations

import copy
import json
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pymc_is._checks import check_choice, check_count, check_number
from pymc_is.core._protocols import Array, Labels, Rng
from pymc_is.core.weights._log_weights import normalize
from pymc_is.selection._markov_chains import Precision, Workload
from pymc_is.selection._summaries import Ranking, in_median_model

if TYPE_CHECKING:
    from pymc_is.selection.linear._regression import Regression

METHODS = ("auto", "enumerate", "smc", "sequential", "sis")
DEFAULT_DRAWS = 2000
#: The most draws given a single subset, such as the median model.
_SINGLE_DRAWS = 2000
#: The share of the posterior from which the ranked subsets stand for all of it.
_NEARLY_ALL = 0.999


class Request(NamedTuple):
    """The options of `sample_selection` that say what to run and keep."""

    method: str
    draws: int | None
    sweeps: int | None
    var_names: str | Sequence[str] | None
    prior_potentials: list[str]
    tolerance: float | None

    @classmethod
    def checked(
        cls,
        method: Any,
        draws: Any,
        sweeps: Any,
        tolerance: Any,
        var_names: Any,
        potentials: list[str],
    ) -> Request:
        """Check what a user gave."""
        return cls(
            check_choice("method", method, METHODS),
            None if draws is None else check_count("draws", draws),
            None if sweeps is None else check_count("sweeps", sweeps),
            var_names,
            potentials,
            None if tolerance is None else check_number("tolerance", tolerance, 0),
        )

    def workload(self, usual: int) -> Workload:
        """Return the work to do, given the usual number of draws."""
        draws = self.draws or usual
        return Workload(draws, self.sweeps, Precision.of(self.tolerance, draws / usual))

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

    def __init__(self, taken: set[str], term: str, regression: Regression) -> None:
        roles, prefix = regression.roles, ""
        while taken & {prefix + name for name in (*roles, "column")}:
            prefix += f"{term}_"
        self.names = {role: prefix + role for role in roles}
        self._regression, self._dim = regression, prefix + "column"

    def of(self, regression: Regression) -> Coefficients:
        """Return those of the same regression, after it was tuned."""
        other = copy.copy(self)
        other._regression = regression
        return other

    def split(self, var_names: str | Iterable[str] | None) -> tuple[list[str], list[str] | None]:
        """Return the coefficients that are wanted, and the names left for the model to check."""
        ours = list(self.names.values())
        if not isinstance(var_names, Iterable):
            return ours, var_names
        names = [var_names] if isinstance(var_names, str) else list(var_names)
        return [n for n in ours if n in names], [n for n in names if n not in ours]

    def draw(
        self,
        rng: Rng,
        subsets: Array,
        wanted: list[str],
        keys: Array | None = None,
        threads: int = 1,
    ) -> dict[str, Array]:
        """Draw ``(chain, n, ...)`` values given ``(chain, n, units)`` subsets, and any keys."""
        if not wanted:
            return {}
        own = [None] * len(subsets) if keys is None else keys
        with ThreadPoolExecutor(threads, thread_name_prefix="pymc_is-draw") as pool:
            chains = list(pool.map(self._regression.draw, rng.spawn(len(subsets)), subsets, own))
        return {
            name: np.stack([each.pop(role) for each in chains])
            for role, name in self.names.items()
            if name in wanted
        }

    def singles(
        self, probability: Array, ranking: Ranking, beta: Any, log_weight: Array
    ) -> tuple[dict[str, Array], dict[str, int]]:
        """Return the subsets that get draws of their own, and what a result notes of them.

        The best predictive one needs the particles' `beta`, which may be None.
        """
        median = in_median_model(probability).astype(np.uint8)
        found = {"best": ranking.subsets[0], "median": median}
        if beta is None or ranking.beta is None:
            return found, {}
        weight = normalize(log_weight.ravel())
        if ranking.probability.sum() > _NEARLY_ALL:  # their average has less noise than the draws'
            weight, beta = ranking.probability / ranking.probability.sum(), ranking.beta
        average = weight @ np.asarray(beta).reshape(len(weight), -1)
        place = int(self._regression.distances(ranking.beta, average).argmin())
        return found | {"predictive": ranking.subsets[place]}, {"predictive_rank": place + 1}

    def draw_single(
        self, rng: Rng, subsets: Mapping[str, Array], wanted: list[str], n: int
    ) -> dict[str, dict[str, Array]]:
        """Draw ``(1, n, ...)`` values given each of some named subsets, if all are wanted."""
        found: dict[str, dict[str, Array]] = {}
        drawn: dict[bytes, dict[str, Array] | None] = {}
        for kind, subset in subsets.items() if len(wanted) == len(self.names) else ():
            key = subset.tobytes()
            if key not in drawn:
                drawn[key] = self._regression.draw_given(rng, subset, min(n, _SINGLE_DRAWS))
            if draws := drawn[key]:
                found[kind] = {name: draws[role][None].copy() for role, name in self.names.items()}
        return found

    def labelled(self, labels: Labels) -> Labels:
        """Return `labels` with the dimension of the coefficients."""
        return labels._replace(
            dims={**labels.dims, self.names["beta"]: [self._dim]},
            coords={**labels.coords, self._dim: self._regression.columns},
        )

    def attrs(self) -> dict[str, str]:
        """Return what predictions need: how columns are read, and the coefficients' names."""
        return {
            "encoding": self._regression.encoding.to_json(),
            "coefficients": json.dumps(self.names),
            "owners": json.dumps(self._regression.owners),
            "spreads": json.dumps(self._regression.spreads),
        }
