"""A user's own proposal object."""

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np

from pymc_is.core._protocols import Array
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._graph import Site
from pymc_is.proposals._matching import check_discrete, free_site

_TRIAL_DRAWS = 37  # unlike the length of any variable, most likely, so that a mix-up shows


@runtime_checkable
class CustomProposal(Protocol):
    """What your own object needs in order to be passed as ``proposal=``.

    It proposes some or all of the free variables, on their own scale; the others come from their
    prior. It needs no base class. Its methods may be called from several threads at once.

    Attributes
    ----------
    normalized : bool
        Whether `logp` includes its constant. If not, a run gives expectations and the ratio of
        the target's constant to the proposal's, but no evidence.

    Examples
    --------
    >>> import numpy as np
    >>> class Exponential:
    ...     normalized = True
    ...
    ...     def draw(self, rng, n):
    ...         return {"x": rng.exponential(0.5, n)}
    ...
    ...     def logp(self, values):
    ...         return np.where(values["x"] >= 0, np.log(2) - 2 * values["x"], -np.inf)
    """

    normalized: bool

    def draw(self, rng: np.random.Generator, n: int) -> Mapping[str, Array]:
        """Return `n` independent draws: an ``(n, *shape)`` array by variable name.

        Take all randomness from `rng`, so that a seed repeats the run.
        """

    def logp(self, values: Mapping[str, Array]) -> Array:
        """Return the ``(n,)`` joint log density of `draw`, and ``-inf`` where it draws nothing.

        It is also asked about values that it did not draw. For a variable on a simplex it is the
        density of all elements but the last, as for a Dirichlet.
        """


class CustomPart:
    """A `CustomProposal` whose answers are checked."""

    def __init__(self, custom: Any, target: CompiledModel, rng: np.random.Generator) -> None:
        missing = [name for name in ("draw", "logp") if not callable(getattr(custom, name, None))]
        missing += ["normalized"] * (not hasattr(custom, "normalized"))
        if missing:
            raise TypeError(
                f"The proposal, a {type(custom).__name__}, lacks `{'` and `'.join(missing)}`. Your "
                "own proposal needs `draw(rng, n)`, `logp(values)` and `normalized`."
            )
        if not isinstance(custom.normalized, bool | np.bool_):
            raise TypeError("The proposal's `normalized` must be True or False.")
        self._custom, self.normalized = custom, bool(custom.normalized)
        trial = self._ask(rng, _TRIAL_DRAWS)
        sites = [free_site(target, name) for name in trial]
        self.names = tuple(site.name for site in sites)
        self._shapes = {site.name: site.shape for site in sites}
        values = self._checked(trial, _TRIAL_DRAWS)
        for site in sites:
            check_discrete(site, _looks_discrete(site, values[site.name]))
        values = {s.name: values[s.name].astype(s.rv.dtype if s.discrete else float) for s in sites}
        if not (self.logp(values) > -np.inf).all():
            raise ValueError("The proposal's `logp` is -inf or NaN at some of its own draws.")

    def _ask(self, rng: np.random.Generator, n: int) -> Mapping[str, Any]:
        draws = self._custom.draw(rng, n)
        if not isinstance(draws, Mapping) or not draws:
            raise TypeError(
                "The proposal's `draw` must return a dict from variable name to array, not "
                f"{'an empty one' if isinstance(draws, Mapping) else type(draws).__name__}."
            )
        return draws

    def _checked(self, draws: Mapping[str, Any], n: int) -> dict[str, Array]:
        if set(draws) != set(self.names):
            raise ValueError(
                f"The proposal's `draw` returned {list(draws)}, but earlier {list(self.names)}."
            )
        arrays = {name: np.array(draws[name]) for name in self.names}
        for name, array in arrays.items():
            if array.dtype.kind not in "biuf":
                raise TypeError(f"The proposal's draws of {name!r} are not real numbers.")
            wanted = (n, *self._shapes[name])
            if array.shape != wanted:
                raise ValueError(
                    f"The proposal's {n} draws of {name!r} have shape {array.shape}, not {wanted}."
                )
            if np.isnan(array).any():
                raise ValueError(f"The proposal's draws of {name!r} hold NaN.")
        return arrays

    def draw(self, rng: np.random.Generator, n: int) -> Mapping[str, Array]:
        return self._checked(self._ask(rng, n), n)

    def logp(self, values: Mapping[str, Array]) -> Array:
        n = len(values[self.names[0]])
        with np.errstate(all="ignore"):
            logp = np.array(self._custom.logp(values), dtype=np.float64)
        if logp.shape != (n,):
            raise ValueError(
                f"The proposal's `logp` must return one number for each of the {n} draws, not "
                f"shape {logp.shape}. Sum over the elements of each variable."
            )
        return logp


def _looks_discrete(site: Site, draws: Array) -> bool:
    return bool((draws == np.round(draws)).all()) if draws.size else site.discrete
