"""What the samplers that stream their proposals share: a sample of the stream for the plots."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from pymc_is._compat._arviz import Result, from_groups, to_groups
from pymc_is.core._particles import WeightedDraws
from pymc_is.core._protocols import Array, Labels
from pymc_is.results._dataset import dataset
from pymc_is.samplers._job import Job

_MOST_VALUES = 500_000


def with_pool(result: Result, job: Job, samples: Sequence[WeightedDraws]) -> Result:
    """Add the groups `pool` and `pool_stats`: the first proposals of each chain, with weights."""
    width = sum(int(np.prod(shape)) for shape in job.compiled.shapes(job.names).values())
    chains, length = len(samples), len(samples[0].log_weight)
    shape = chains, min(length, max(_MOST_VALUES // (chains * max(width, 1)), 1))
    rows = np.arange(chains * length).reshape(chains, length)[:, : shape[1]].ravel()
    pool = WeightedDraws.joined(samples, rows)
    values, log_jacobian = job.own_scale(pool.particles.points, pool.values)
    stats = {
        "log_weight": pool.log_weight,
        "lp": pool.particles.log_target,
        "log_jacobian": log_jacobian,
    }

    def group(arrays: dict[str, Array], labels: Labels) -> xr.Dataset:
        by_chain = {name: x.reshape(*shape, *x.shape[1:]) for name, x in arrays.items()}
        return dataset(by_chain, ("chain", "particle"), labels, shape)

    added = {"pool": group(values, job.labels), "pool_stats": group(stats, Labels())}
    return from_groups(to_groups(result) | added)
