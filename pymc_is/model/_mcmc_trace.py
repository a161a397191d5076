"""Reading a user's MCMC trace: is it from this model, and did its chains mix?

Nothing that a right trace can lack is required of it. The stored log density settles whether the
model is the same. Where there is none, or it was recorded between the steps of a compound sampler,
a statistical test decides.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_is._compat._alignment import lined_up
from pymc_is._compat._arviz import Result, from_groups, to_groups
from pymc_is.core._particles import finite_or_zero
from pymc_is.core._protocols import Array, Labels
from pymc_is.core._same_data import arrays_of, data_difference, same_values
from pymc_is.core._thresholds import DRIFT_Z, DRIFT_Z_REFUSED, MAX_R_HAT, MAX_ROUNDED_SHARE, MIN_ESS
from pymc_is.core.errors._autocorrelation import mean_se, mixing
from pymc_is.core.errors._codes import Problem
from pymc_is.core.mcmc._stationarity import Drift
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._posterior_draws import completed, posterior_points

_FEWEST_DRAWS = (8, 40)  # in a chain, and in all
#: Statistics that only Metropolis, slice and Gibbs steps record.
_OTHER_STEPS = {"scaling", "nstep_in", "p_jump", "lambda", "variable_inclusion"}


@dataclass(frozen=True)
class McmcTrace:
    """A trace in a model's coordinates. Get one from `read_trace`.

    Attributes
    ----------
    posterior : Dataset
        The user's draws in the model's order, with any free variables that had to be recovered.
    points, log_target : ndarray
        ``(chain, draw, size)`` and ``(chain, draw)``. A draw without a density is replaced by its
        neighbour.
    lp_matches : bool
        Whether the stored log density shows that the model is the same.
    ess : float
        The least effective sample size of any coordinate.
    problems : tuple of str
        What is wrong with the chains.
    """

    posterior: xr.Dataset
    points: Array
    log_target: Array
    lp_matches: bool
    r_hat: float
    ess: float
    divergences: int
    problems: tuple[str, ...]

    def drift_problems(self, drift: Drift) -> tuple[str, ...]:
        """Refuse, or describe, draws that do not follow the model's posterior."""
        if drift.z < DRIFT_Z:
            return ()
        if drift.z > DRIFT_Z_REFUSED and not (self.lp_matches or self.problems):
            _refuse(
                f"its draws do not follow the model's posterior (z = {drift.z:.0f})",
                self.posterior,
                " If the draws are only an approximation, such as ADVI's, use "
                "sample_importance(proposal=trace).",
            )
        return (
            Problem(
                "not_stationary",
                f"The draws do not follow the model's posterior (z = {drift.z:.1f}). The chains "
                "have not converged, or the trace is from another model. Sample again, with more "
                "tuning.",
            ),
        )


def read_trace(trace: Result, compiled: CompiledModel, labels: Labels, threads: int) -> McmcTrace:
    """Return the draws of `trace`, or raise an error that says why it is not from this model."""
    groups = {
        name: group.expand_dims("chain")
        if "draw" in group.dims and "chain" not in group.dims
        else group
        for name, group in to_groups(trace, "trace").items()
        if name in ("posterior", "sample_stats", "observed_data", "constant_data")
    }
    posterior = groups.get("posterior")
    if posterior is None or not {"chain", "draw"} <= set(posterior.dims):
        raise ValueError("trace has no posterior group with the dims chain and draw.")
    if not compiled.size:
        raise ValueError("The model has no free variables, so it has no trace. Use sample().")
    for name in {"observed_data", "constant_data"} & set(groups):
        groups[name] = lined_up(groups[name], labels.dims, labels.coords)
    _check_observed(groups, labels, posterior)
    posterior = completed(posterior, compiled, "trace")
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    if draws < _FEWEST_DRAWS[0] or chains * draws < _FEWEST_DRAWS[1]:
        raise ValueError(
            f"trace has only {draws} draw(s) in each of {chains} chain(s). Bridge sampling needs "
            f"{_FEWEST_DRAWS[0]} in a chain and {_FEWEST_DRAWS[1]} in all, and works well from "
            "about a thousand."
        )
    points = posterior_points(from_groups({"posterior": posterior}), compiled, "trace")
    points = points.reshape(-1, compiled.size)
    inside = np.isfinite(points).all(axis=1)
    log_target: Array = np.full(len(points), -np.inf)
    with np.errstate(all="ignore"):
        if inside.any():
            log_target[inside] = finite_or_zero(compiled.terms(points[inside], threads).sum(axis=1))
    alive = log_target > -np.inf
    stats = _aligned_stats(groups, posterior)
    lp_matches = alive.any() and _lp_matches(groups, stats, posterior, compiled, points, log_target)
    if not lp_matches:
        _check_constants(groups, labels, compiled, posterior)
    if np.mean(inside & ~alive) > MAX_ROUNDED_SHARE or (
        not lp_matches and np.mean(~alive) > 2 * MAX_ROUNDED_SHARE
    ):
        _refuse(f"{np.mean(~alive):.1%} of its draws are impossible in the model", posterior)
    if not lp_matches and _contradicts(stats, compiled, log_target.reshape(chains, draws)):
        _refuse("the log density that it stores is not the model's", posterior)
    rows = np.maximum.accumulate(np.where(alive, np.arange(len(alive)), alive.argmax()))
    points = points[rows].reshape(chains, draws, -1)
    log_target = log_target[rows].reshape(chains, draws)
    divergences = int(stats["diverging"].fillna(0).sum()) if "diverging" in stats else 0
    r_hat, ess, problems = _judge_chains(compiled, points, log_target)
    if divergences:
        problems.append(
            Problem(
                "divergences",
                f"The trace has {divergences} divergence(s), so the chains may have missed part of "
                "the posterior. Raise target_accept, reparametrise the model, or use "
                "pymc_is.sample().",
            )
        )
    if np.mean(~alive) > MAX_ROUNDED_SHARE:
        problems.append(
            Problem(
                "float_range",
                f"{np.mean(~alive):.1%} of the draws were rounded onto a bound of their variable, "
                "where they have no density. Use a prior that is less extreme, or "
                "pymc_is.sample().",
            )
        )
    return McmcTrace(
        posterior, points, log_target, bool(lp_matches), r_hat, ess, divergences, tuple(problems)
    )


def _refuse(reason: str, posterior: xr.Dataset, advice: str = "") -> NoReturn:
    if posterior.attrs.get("modeling_interface") == "bambi":
        advice += " For a Bambi fit, pass the Bambi model itself as model=."
    raise ValueError(
        f"The trace is from another model or other data: {reason}. Pass the model that was "
        f"sampled, with the data that it had then. To change the prior or the data, use "
        f"pymc_is.reweight on the result.{advice}"
    )


def _check_observed(
    groups: Mapping[str, xr.Dataset], labels: Labels, posterior: xr.Dataset
) -> None:
    stored, own = arrays_of(groups.get("observed_data")), arrays_of(labels.observed)
    if stored and own and (difference := data_difference(stored, own)):
        _refuse(f"its observed data are not the model's, as {difference}", posterior)


def _check_constants(
    groups: Mapping[str, xr.Dataset], labels: Labels, compiled: CompiledModel, posterior: xr.Dataset
) -> None:
    """Refuse data that differ under one name, unless the density does not use them."""
    used = {variable.name for variable in ancestors(compiled.graph.terms.values())}
    stored = arrays_of(groups.get("constant_data"))
    for name, value in arrays_of(labels.constant).items():
        if name in used and name in stored and not same_values(stored[name], value):
            _refuse(f"its constant data {name!r} are not the model's", posterior)


def _aligned_stats(groups: Mapping[str, xr.Dataset], posterior: xr.Dataset) -> xr.Dataset:
    """Return the statistics of the posterior's draws, which may have been sliced without them."""
    stats = groups.get("sample_stats", xr.Dataset())
    stats = stats[[name for name, v in stats.items() if {"chain", "draw"} <= set(v.dims)]]
    for dim in ("chain", "draw"):
        if dim in stats.indexes and dim in posterior.indexes:
            own, wanted = stats.indexes[dim], posterior.indexes[dim]
            if own.is_unique and not own.equals(wanted) and wanted.isin(own).all():
                stats = stats.sel({dim: wanted.values})
    return stats


def _stored_density(stats: xr.Dataset) -> xr.DataArray | None:
    """Return PyMC's ``lp`` or nutpie's ``logp``, if there is one for each draw."""
    for name in ("lp", "logp"):
        if name in stats and set(stats[name].dims) == {"chain", "draw"}:
            return stats[name].transpose("chain", "draw")
    return None


def _contradicts(stats: xr.Dataset, compiled: CompiledModel, log_target: Array) -> bool:
    """Say whether a stored log density that is not the draws' own shows the model to be another.

    A compound sampler records it between its steps. It then differs at random, with a mean of zero.
    """
    stored = _stored_density(stats)
    if stored is None or not np.isfinite(stored.values).any():
        return False
    compound = compiled.discrete.any() or any(v.ndim > 2 for v in stats.values())
    if compound or _OTHER_STEPS & set(stats):
        return False
    if stored.shape != log_target.shape:
        return True
    error = np.nan_to_num(stored.values - log_target, posinf=0, neginf=0)
    return bool(error.std() < 0.05 or abs(error.mean()) > 5 * mean_se(error)[0])


def _lp_matches(
    groups: Mapping[str, xr.Dataset],
    stats: xr.Dataset,
    posterior: xr.Dataset,
    compiled: CompiledModel,
    points: Array,
    log_target: Array,
) -> bool:
    """Say whether the stored log density is the model's, but for sign, constant or Jacobians."""
    found = _stored_density(stats)
    if found is None:
        return False
    kinds = [found.dtype, *(posterior[v.name].dtype for v in compiled.variables)]
    single = np.float32 in kinds or any(v.dtype == "float32" for v in compiled.variables)
    stored, alive = found.values.ravel().astype(float), log_target > -np.inf
    size = 1 + float(np.median(np.abs(log_target[alive])))
    close, exact = (
        (1e-2 + 1e-5 * size, 1e-6 * size) if single else (1e-4 + 1e-7 * size, 1e-10 * size)
    )

    def within(error: Array, tolerance: float) -> bool:
        return bool(np.mean(np.abs(error) <= tolerance) > 0.3)  # HMC stores rejected states too

    if len(stored) == len(log_target) and (both := alive & np.isfinite(stored)).any():
        for sign in (1, -1):  # NumPyro stores the potential energy
            error = sign * stored[both] - log_target[both]
            if within(error, close) and abs(np.median(error)) <= close:
                return True
            if within(error, exact):
                return True
            terms = np.column_stack([np.ones(both.sum()), compiled.log_jacobian(points[both])])
            if np.isfinite(terms).all() and both.sum() > 4 * terms.shape[1]:
                rest = error - terms @ np.linalg.lstsq(terms, error)[0].round(3)
                if np.ptp(np.quantile(rest, [0.05, 0.95])) <= exact:
                    return True
    # The posterior may have been thinned or reordered, and then renumbered, without its statistics.
    every = _stored_density(groups["sample_stats"])
    if every is None or single:
        return False
    ordered = np.sort(every.values.ravel())
    nearest = ordered[np.searchsorted(ordered, log_target[alive] - exact).clip(0, len(ordered) - 1)]
    return bool(np.mean(np.abs(nearest - log_target[alive]) <= exact) > 0.9)


def _judge_chains(
    compiled: CompiledModel, points: Array, log_target: Array
) -> tuple[float, float, list[str]]:
    """Return the largest R-hat, the least ESS, and the problems that they show."""
    r_hat, ess = map(np.append, mixing(points), mixing(log_target.round(8)[..., None]))
    ess[:-1][(np.ptp(points, axis=(0, 1)) == 0) & ~compiled.discrete] = 1

    def owner(column: np.integer) -> str:
        names = (v.name for v in compiled.variables if v.slice.start <= column < v.slice.stop)
        return next(map(repr, names), "the log density")

    problems: list[str] = []
    if r_hat.max() > MAX_R_HAT:
        problems.append(
            Problem(
                "chains_disagree",
                "The chains disagree, with each other or with their own halves: R-hat is "
                f"{r_hat.max():.3g} for {owner(r_hat.argmax())}, above {MAX_R_HAT}. They may sit "
                "in different modes. Sample for longer, or use pymc_is.sample().",
            )
        )
    elif ess.min() < MIN_ESS:
        problems.append(
            Problem(
                "low_ess",
                f"The trace is worth only {ess.min():.0f} independent draws of "
                f"{owner(ess.argmin())}, below {MIN_ESS}. Sample for longer.",
            )
        )
    return float(r_hat.max()), float(ess.min()), problems
