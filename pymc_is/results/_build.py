"""From weighted particles to the result that users get."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import xarray as xr

from pymc_is._compat._arviz import Result, from_groups
from pymc_is.core._protocols import Array, Labels, Rng
from pymc_is.core.errors._averages import Weighted
from pymc_is.core.errors._estimate import warn_unreliable
from pymc_is.core.weights._log_weights import normalize
from pymc_is.core.weights._resampling import resample
from pymc_is.results._dataset import check_names, dataset
from pymc_is.results._evidence import Evidence, evidence_group

Stages = Sequence[Sequence[Mapping[str, float]]]


def build_result(
    evidence: Evidence,
    weighted: Weighted,
    values: Mapping[str, Array],
    labels: Labels,
    *,
    rng: Rng,
    draws: int | None = None,
    particle_stats: Mapping[str, Array] | None = None,
    stages: Stages | None = None,
    resampled: bool = False,
    groups: Mapping[str, xr.Dataset] | None = None,
    of_posterior: Callable[[Callable[[Array], Array]], Mapping[str, xr.Dataset]] | None = None,
) -> Result:
    """Assemble a result, and warn once if it is not reliable.

    Parameters
    ----------
    values : dict
        The particles, as ``(chain, particle, ...)`` arrays.
    draws : int, optional
        The number of draws in each chain of `posterior`, by default that of the particles.
    particle_stats : dict, optional
        Further ``(chain, particle)`` arrays. ``lp`` also goes to `sample_stats`.
    stages : list of list of dict, optional
        Figures by chain and stage. Shorter chains are padded with NaN.
    resampled : bool
        Whether each chain's particles have equal weights, and so are `posterior` as they stand.
        The two groups then share their arrays.
    groups : dict, optional
        Further groups.
    of_posterior : callable, optional
        Returns yet more, given the function that picks the draws of `posterior` from particles.
    """
    check_names(values, labels)
    shape = weighted.log_weight.shape
    picked = np.arange(math.prod(shape)).reshape(shape)
    if not resampled:
        sound = evidence.normalizer.reliable
        picked = _equalized(rng, weighted.log_weight, draws or shape[1], sound)

    def pick(array: Array) -> Array:
        if resampled:  # a large variable is then held once
            return array
        return array.reshape(weighted.log_weight.size, *array.shape[2:])[picked]

    stats = {"log_weight": weighted.log_weight, **(particle_stats or {})}
    if weighted.cluster is not None:
        stats["cluster"] = weighted.cluster
    sample_stats = {"lp": pick(stats["lp"])} if "lp" in stats else {}
    sample_stats["log_marginal_likelihood"] = _chain_evidence(evidence, picked.shape)
    by_draw, by_particle = ("chain", "draw"), ("chain", "particle")
    built = {
        "posterior": dataset(
            {k: pick(v) for k, v in values.items()}, by_draw, labels, picked.shape
        ),
        "sample_stats": dataset(sample_stats, by_draw),
        "particles": dataset(values, by_particle, labels, shape),
        "particle_stats": dataset(stats, by_particle),
        "evidence": evidence_group(evidence),
    }
    built["particle_stats"].attrs["interacting"] = int(weighted.interacting)
    if stages is not None:
        built["stages"] = dataset(_padded(stages), ("chain", "stage"))
    for name, data in (("observed_data", labels.observed), ("constant_data", labels.constant)):
        # A sparse matrix is an object, which netCDF cannot hold.
        if data := {key: x for key, x in data.items() if np.asarray(x).dtype != object}:
            built[name] = dataset(data, (), labels)
    result = from_groups(
        {**built, **(groups or {}), **(of_posterior(pick) if of_posterior else {})}
    )
    warn_unreliable(evidence.all_problems)
    return result


def _equalized(rng: Rng, log_weight: Array, draws: int, sound: bool) -> Array:
    """Choose the posterior's ``(chain, draw)`` particles, so that ArviZ sees how few they are.

    All chains are resampled as one, which keeps a dominant particle as dominant as it is. Weights
    that are not `sound` yield only as many picks as their ESS.
    """
    (chains, particles), weight = log_weight.shape, normalize(log_weight.ravel())
    total, ess = chains * draws, 1 / float(weight @ weight)
    if not sound and ess < chains and np.isfinite(log_weight).any(axis=1).all():
        # ArviZ takes a constant for perfect mixing, so each chain shows a particle of its own.
        own = [resample(rng, normalize(row), 1)[0] for row in log_weight]
        return np.repeat(own + particles * np.arange(chains), draws).reshape(chains, draws)
    picks = total if sound else min(math.ceil(ess), total)
    return resample(rng, weight, picks)[np.arange(total) * picks // total].reshape(chains, draws)


def _chain_evidence(evidence: Evidence, shape: tuple[int, ...]) -> Array:
    """Repeat each chain's log evidence, or log Z for an improper prior, along its draws."""
    offset = evidence.mass.log_mass.value if evidence.has_evidence else 0.0
    value = np.where(evidence.normalized, evidence.chain_log_z - offset, np.nan)
    return np.repeat(value[:, None], shape[1], axis=1)


def _padded(stages: Stages) -> dict[str, Array]:
    names = dict.fromkeys(name for chain in stages for stage in chain for name in stage)
    table = {name: np.full((len(stages), max(map(len, stages))), np.nan) for name in names}
    for row, chain in enumerate(stages):
        for name in names:
            table[name][row, : len(chain)] = [stage.get(name, np.nan) for stage in chain]
    return table
