import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmis
from tests.exact import QUIET

SAMPLERS = {
    "sample": lambda **options: pmis.sample(200, **options),
    "importance": lambda **options: pmis.sample_importance(500, **options),
    "smc": lambda **options: pmis.sample_smc(300, **options),
    "sir": lambda **options: pmis.sample_sir(100, pool=2000, proposal="prior", **options),
    "rejection": lambda **options: pmis.sample_rejection(200, proposal="prior", **options),
}


def assert_same(a, b):
    np.testing.assert_array_equal(a.posterior["x"], b.posterior["x"])
    first, second = pmis.log_evidence(a), pmis.log_evidence(b)
    assert (first.value, first.se) == (second.value, second.se)


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.mark.parametrize("name", SAMPLERS)
def test_the_seed_alone_decides_the_result(name, one_datum, processes):
    def run(**options):
        return SAMPLERS[name](model=one_datum, **QUIET | options)

    alone = run(cores=1)
    with ThreadPoolExecutor(3) as threads:
        for options in ({"cores": 2}, {"cores": 8}, {"executor": threads}, {"executor": processes}):
            assert_same(alone, run(**options))
    assert (run(random_seed=21).posterior["x"] != alone.posterior["x"]).any()


def test_a_worker_sees_new_data(one_datum, processes):
    SAMPLERS["smc"](model=one_datum, executor=processes, **QUIET)
    pm.set_data({"data": [3.0]}, model=one_datum)
    remote = SAMPLERS["smc"](model=one_datum, executor=processes, **QUIET)
    assert_same(remote, SAMPLERS["smc"](model=one_datum, **QUIET))


def test_a_dask_cluster_that_loses_a_worker(one_datum, tmp_path):
    distributed = pytest.importorskip("distributed")
    home, marker = os.getpid(), tmp_path / "killed"

    class Fatal:
        """A proposal that ends the first worker process to draw from it."""

        normalized = True

        def draw(self, rng, n):
            if os.getpid() != home and not marker.exists():
                marker.touch()
                os._exit(1)
            return {"x": rng.normal(0, 3, n)}

        def logp(self, values):
            return stats.norm.logpdf(values["x"], 0, 3)

    options = {"proposal": Fatal(), "model": one_datum, **QUIET}
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client:
        remote = pmis.sample_smc(300, executor=client, **options)
    assert marker.exists()
    assert_same(remote, pmis.sample_smc(300, **options))
