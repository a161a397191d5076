"""One PyMC or SciPy distribution behind one batched interface."""

from abc import ABC, abstractmethod
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy import special, stats

from pymc_is._compat._pymc import is_a
from pymc_is._compat._pytensor import is_rng
from pymc_is._compat._state import building_graphs
from pymc_is.compiler import BatchedFunction, to_double
from pymc_is.core._protocols import Array, Rng
from pymc_is.model import _distributions as families
from pymc_is.model._atoms import has_atoms
from pymc_is.model._graph_utils import draws_at_random, evaluate, like, plain
from pymc_is.model.prior._bounds import as_tensor_rv, support
from pymc_is.model.prior._lkj import draw_lkj, lkj_log_error


class Distribution(ABC):
    """A normalised distribution of arrays. Get one from `as_distribution`.

    Attributes
    ----------
    shape : tuple of int
        The shape of one draw.
    discrete : bool
    surface : str or None
        Where the draws lie, such as ``"a simplex"``, if they do not fill their space.
    """

    shape: tuple[int, ...]
    discrete: bool
    surface: str | None = None

    @abstractmethod
    def draw(self, rng: Rng, n: int) -> Array:
        """Return ``(n, *shape)`` independent draws."""

    @abstractmethod
    def _logp(self, x: Array) -> Array:
        """Return the log density with `n` rows, each of which is still to be summed."""

    def logp(self, x: Array) -> Array:
        """Return the ``(n,)`` log density at ``(n, *shape)`` values: never NaN."""
        if not len(x):
            return np.zeros(0)
        with np.errstate(all="ignore"):
            logp = np.reshape(self._logp(x), (len(x), -1)).sum(axis=1, dtype=np.float64)
        return np.where(np.isnan(logp), -np.inf, logp)

    def _bounds(self) -> tuple[Any, Any]:
        return -np.inf, np.inf

    @cached_property
    def support(self) -> tuple[Array, Array]:
        """Lower and upper bounds of each element, infinite where none is known."""
        low, high = (np.broadcast_to(np.asarray(end, float), self.shape) for end in self._bounds())
        return low, high

    def broadcast_to(self, shape: tuple[int, ...]) -> "Distribution":
        """Return independent copies that fill `shape`, or raise ValueError if they cannot."""
        if shape == self.shape:
            return self
        if np.broadcast_shapes(self.shape, shape) != shape:
            raise ValueError(f"Shape {self.shape} does not broadcast to {shape}.")
        return _Copies(self, shape)


class _Copies(Distribution):
    def __init__(self, base: Distribution, shape: tuple[int, ...]) -> None:
        self.shape, self.discrete, self.surface = shape, base.discrete, base.surface
        self._base = base
        padded = (1,) * (len(shape) - len(base.shape)) + base.shape
        copied = [axis for axis, length in enumerate(padded) if length == 1]
        order = copied + [axis for axis in range(len(shape)) if axis not in copied]
        self._count = prod(shape[axis] for axis in copied)
        self._layout = tuple(shape[axis] for axis in order)
        self._axes = (0, *(axis + 1 for axis in order))

    def draw(self, rng: Rng, n: int) -> Array:
        draws = self._base.draw(rng, n * self._count).reshape(n, *self._layout)
        return draws.transpose(np.argsort(self._axes))

    def _logp(self, x: Array) -> Array:
        rows = x.transpose(self._axes).reshape(len(x) * self._count, *self._base.shape)
        return self._base.logp(rows)

    def _bounds(self) -> tuple[Array, Array]:
        return self._base.support


class _PyMC(Distribution):
    def __init__(self, dist: Any, label: str) -> None:
        parts = _checked_parts(dist, label)
        self._dist, self._log_offset = dist, 0.0
        self.discrete = families.is_discrete(dist)
        self.surface = families.surface(parts)
        self._draw = BatchedFunction([], [plain(dist)])
        self.shape = _trial_draws(self, label).shape[1:]
        try:
            value = pt.tensor(dtype="float64", shape=self.shape)
            logp = plain(pm.logp(dist, like(dist, value), warn_rvs=False)).sum()
        except (NotImplementedError, RuntimeError) as error:
            raise ValueError(f"{label} has no log density: {error}") from error
        if draws_at_random(logp):
            raise ValueError(
                f"{label} has a random parameter, so its density is not known. For a proposal in "
                "stages, pass a second pm.Model."
            )
        if self.discrete:
            logp = pt.where(pt.all(pt.eq(value, pt.floor(value))), logp, -np.inf)
        self._density = BatchedFunction(
            [value], to_double([logp]) if dist.dtype == "float32" else [logp]
        )
        if families.is_lkj(dist.owner.op):
            self._log_offset = -lkj_log_error(dist)
            self._draw = BatchedFunction([], [draw_lkj(dist, self.shape)])

    def draw(self, rng: Rng, n: int) -> Array:
        [draws] = self._draw(n=n, rng=rng)
        return draws if self.discrete else draws.astype(np.float64, copy=False)

    def _logp(self, x: Array) -> Array:
        return self._density(x)[0] + self._log_offset

    def _bounds(self) -> tuple[Any, Any]:
        with building_graphs():
            if self.discrete or as_tensor_rv(self._dist) is not self._dist:
                return super()._bounds()
            low, high = evaluate(support(self._dist, self.shape))
        return low, high


def _trial_draws(dist: Distribution, label: str) -> Array:
    try:
        return dist.draw(np.random.default_rng(0), 4)
    except NotImplementedError as error:
        raise ValueError(f"{label} cannot be drawn from: {error}") from error
    except ValueError as error:
        raise ValueError(f"{label} has invalid parameters: {error}") from error


def _is_unfaithful(op: Any) -> bool:
    """Return whether PyMC's density of `op` is known not to be that of its draws."""
    if is_a(op, "TruncatedRV"):
        return not families.is_regular(op)
    return families.is_lkj(op) or is_a(op, "CARRV", "ICARRV", "SimulatorRV")


def _checked_parts(dist: Any, label: str) -> list[Any]:
    """Return the Ops in a PyMC distribution, if its draws follow its density."""
    for var in ancestors([dist]):
        if var.name and var.owner and not is_rng(var) and hasattr(var, "str_repr"):
            verb = "is" if var is dist else "depends on"
            raise TypeError(
                f"{label} {verb} the model variable {var.name!r}. Use a `.dist()` with fixed "
                "parameters, such as pm.Normal.dist(0, 1), or pass a second pm.Model."
            )
    parts = families.components(dist, ())
    if not parts:
        raise TypeError(f"{label} is not random. Use a `.dist()`, such as pm.Normal.dist(0, 1).")
    if any(map(families.is_flat, parts)):
        raise ValueError(f"{label} is Flat, which cannot be drawn from.")
    if not families.is_discrete(dist) and has_atoms(dist, ()):
        raise ValueError(f"{label} puts probability on single values, so it has no density.")
    signed = is_a(families.family(dist), "_LKJCholeskyCovRV") and (
        evaluate(support(dist.owner.inputs[-1], ())[:1])[0].min() < 0
    )
    nested = parts[1:] if families.is_lkj(dist.owner.op) else parts
    if signed or any(map(_is_unfaithful, nested)):
        raise ValueError(
            f"{label} has draws that do not follow its density in PyMC. Write it as a variable of "
            "a second pm.Model, and pass that."
        )
    return parts


class _Univariate(Distribution):
    """A frozen SciPy distribution, perhaps with arrays of parameters."""

    def __init__(self, dist: Any) -> None:
        self._dist, family = dist, getattr(dist, "dist", dist)
        self.discrete = isinstance(family, stats.rv_discrete)
        self._is_angle = family.name == "vonmises"  # its density repeats, but its draws do not
        parameters = [*getattr(dist, "args", ()), *getattr(dist, "kwds", {}).values()]
        self.shape = np.broadcast_shapes(*map(np.shape, parameters))

    def draw(self, rng: Rng, n: int) -> Array:
        return np.asarray(self._dist.rvs(size=(n, *self.shape), random_state=rng))

    def _logp(self, x: Array) -> Array:
        logp = self._dist.logpmf(x) if self.discrete else self._dist.logpdf(x)
        return np.where(np.abs(x) <= np.pi, logp, -np.inf) if self._is_angle else logp

    def _bounds(self) -> tuple[Any, Any]:
        return (-np.pi, np.pi) if self._is_angle else self._dist.support()


class _NewStyle(Distribution):
    """A SciPy random variable, such as ``scipy.stats.Normal()``."""

    def __init__(self, dist: Any) -> None:
        self._dist = dist
        self.discrete = any(c.__name__ == "DiscreteDistribution" for c in type(dist).__mro__)
        self.shape = np.shape(dist.sample(rng=np.random.default_rng(0)))

    def draw(self, rng: Rng, n: int) -> Array:
        return np.asarray(self._dist.sample(n, rng=rng))

    def _logp(self, x: Array) -> Array:
        return self._dist.logpmf(x) if self.discrete else self._dist.logpdf(x)

    def _bounds(self) -> tuple[Any, Any]:
        return self._dist.support()


class _Multivariate(Distribution):
    """A frozen multivariate SciPy distribution."""

    def __init__(self, dist: Any, label: str) -> None:
        self._dist, self._kind = dist, type(dist).__name__.removesuffix("_frozen")
        self.discrete = hasattr(dist, "logpmf")
        if not hasattr(dist, "rvs") or not (self.discrete or hasattr(dist, "logpdf")):
            raise ValueError(f"{label} needs both draws and a log density.")
        self.shape = np.shape(dist.rvs(size=2, random_state=np.random.default_rng(0)))[1:]
        if self._kind in ("multivariate_normal", "multivariate_t"):
            self.shape = (dist.dim,)
            spread = dist.cov_object if hasattr(dist, "cov_object") else dist.shape_info
            if spread.rank < dist.dim:
                self.surface = "a subspace, as its covariance is singular"
        elif self._kind == "dirichlet":
            self.surface = families.SIMPLEX
        elif self._kind in ("wishart", "invwishart") and dist.dim > 1:
            self.surface = families.SYMMETRIC
        elif self._kind == "vonmises_fisher":
            self.surface = "a sphere"
        elif not self.discrete and self._kind not in ("matrix_normal", "matrix_t"):
            raise TypeError(f"{label} is SciPy's {self._kind}, which is not supported.")

    def draw(self, rng: Rng, n: int) -> Array:
        draws = self._dist.rvs(size=max(n, 2), random_state=rng)
        return np.reshape(draws, (-1, *self.shape))[:n]

    def _logp(self, x: Array) -> Array:
        if self._kind == "dirichlet":  # SciPy's raises off the simplex and on its edge
            alpha = self._dist.alpha
            log_beta = special.gammaln(alpha).sum() - special.gammaln(alpha.sum())
            inside = (x >= 0).all(axis=1) & np.isclose(x.sum(axis=1), 1)
            return np.where(inside, special.xlogy(alpha - 1, x).sum(axis=1) - log_beta, -np.inf)
        if self.surface == families.SYMMETRIC:
            logp, inside = np.full(len(x), -np.inf), np.isfinite(x).all(axis=(1, 2))
            spectrum = np.linalg.eigvalsh(x[inside])
            inside[inside] = spectrum[:, 0] > 1e-14 * spectrum[:, -1]
            if inside.any():
                logp[inside] = self._dist.logpdf(np.moveaxis(x[inside], 0, -1))
            return logp
        return self._dist.logpmf(x) if self.discrete else self._dist.logpdf(x)


def _wrap(dist: Any, label: str) -> Distribution:
    if isinstance(dist, Variable):
        with building_graphs():
            return _PyMC(dist, label)
    if isinstance(dist, type) and dist.__module__.startswith("pymc"):
        raise TypeError(f"{label} is a class. Give it parameters: pm.{dist.__name__}.dist(...).")
    is_family = isinstance(dist, stats.rv_continuous | stats.rv_discrete)
    if isinstance(dist, stats.distributions.rv_frozen | stats.rv_histogram) or (
        is_family and hasattr(dist, "xk")
    ):
        return _Univariate(dist)
    kind = dist if isinstance(dist, type) else type(dist)
    from_scipy = any(c.__module__.startswith("scipy.stats") for c in kind.__mro__)
    if from_scipy and (is_family or kind is dist or kind.__name__.endswith("_gen")):
        raise TypeError(
            f"{label} is a SciPy family, not a frozen distribution. Call it with its parameters, "
            "as in scipy.stats.norm(0, 1)."
        )
    if from_scipy and hasattr(dist, "sample") and hasattr(dist, "logpdf"):
        return _NewStyle(dist)
    if from_scipy and kind.__name__.endswith("_frozen"):
        return _Multivariate(dist, label)
    raise TypeError(
        f"{label} must be a PyMC `.dist()` or a frozen SciPy distribution, not {kind.__name__}."
    )


def as_distribution(dist: Any, label: str = "The proposal") -> Distribution:
    """Wrap a PyMC ``.dist()`` or a SciPy distribution. `label` starts each error message."""
    if isinstance(dist, Distribution):
        return dist
    wrapped = _wrap(dist, label)
    if (wrapped.logp(_trial_draws(wrapped, label)) == -np.inf).all():
        raise ValueError(f"{label} has invalid parameters: its own draws have no density.")
    return wrapped
