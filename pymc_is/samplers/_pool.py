"""What the samplers that stream their proposals share: a sample of the stream for the plots."""

from collections.abc import Sequence

import numpy as np

from pymc_is._compat._arviz import Result, from_groups, to_groups
from pymc_is.core._protocols import Array
from pymc_is.core.methods._sir import PoolSample
from pymc_is.core.mixtures._defensive import join_draws
from pymc_is.results._build import dataset
from pymc_is.samplers._job import Job

_MOST_VALUES = 500_000


def with_pool(result: Result, job: Job, glimpses: Sequence[PoolSample]) -> Result:
    """Add the groups `pool` and `pool_stats`: the first proposals of each chain, with weights."""
    width = sum(int(np.prod(shape)) for shape in job.compiled.shapes(job.names).values())
    chains, length = len(glimpses), len(glimpses[0].log_weight)
    shape = chains, min(length, max(_MOST_VALUES // (chains * max(width, 1)), 1))
    rows = np.arange(chains * length).reshape(chains, length)[:, : shape[1]].ravel()
    points, outside = join_draws([each.draws for each in glimpses], rows)
    values, log_jacobian = job.own_scale(points, outside)
    stats = {
        "log_weight": np.concatenate([each.log_weight for each in glimpses])[rows],
        "lp": np.concatenate([each.log_target for each in glimpses])[rows],
        "log_jacobian": log_jacobian,
    }

    def by_chain(arrays: dict[str, Array]) -> dict[str, Array]:
        return {name: array.reshape(*shape, *array.shape[1:]) for name, array in arrays.items()}

    dims = ("chain", "particle")
    pool = {
        "pool": dataset(by_chain(values), dims, job.labels, shape),
        "pool_stats": dataset(by_chain(stats), dims),
    }
    return from_groups({**to_groups(result), **pool})
