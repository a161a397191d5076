"""How fast `Density.logp` is, beside a Python loop over PyMC's function and JAX's `vmap`.

    python -m examples.benchmarks.density [--quick]

Prints three Markdown tables: throughput on five kinds of model, the time to the first result, and
how time and memory grow with the draws and with the rows of the data. JAX is left out if it is not
installed. It chooses its own threads, so compare it with the column for two cores.
"""

import argparse
import importlib.util
import os
import tempfile
import time
import tracemalloc
from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_is as pmis


def potential() -> pm.Model:
    with pm.Model() as model:
        pm.Potential("q", -(pm.Flat("x") ** 2) / 2)
    return model


def logistic(rows: int = 532) -> pm.Model:
    rng = np.random.default_rng(0)
    predictors = rng.normal(size=(rows, 6))
    outcomes = rng.logistic(predictors.sum(1) / 2) > 0
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 10, shape=6)
        pm.Bernoulli("y", logit_p=predictors @ beta, observed=outcomes)
    return model


def grouped(rows: int = 919) -> pm.Model:
    rng = np.random.default_rng(0)
    group, x, y = rng.integers(85, size=rows), rng.normal(size=rows), rng.normal(size=rows)
    with pm.Model() as model:
        effects = pm.Normal("mean") + pm.HalfNormal("spread") * pm.Normal("z", shape=85)
        pm.Normal("y", effects[group] + pm.Normal("slope") * x, pm.HalfNormal("noise"), observed=y)
    return model


def gaussian_process() -> pm.Model:
    x = np.linspace(0, 10, 40)
    y = np.random.default_rng(0).normal(np.sin(x), 0.3)
    with pm.Model() as model:
        kernel = pm.HalfNormal("height") ** 2 * pm.gp.cov.ExpQuad(1, pm.Gamma("length", 2, 1))
        process = pm.gp.Marginal(cov_func=kernel)
        process.marginal_likelihood("y", x[:, None], y, sigma=pm.HalfNormal("noise"))
    return model


def garch() -> pm.Model:
    y = np.random.default_rng(0).standard_t(5, size=200)
    with pm.Model() as model:
        alpha = pm.Uniform("alpha")
        beta = pm.Uniform("beta", 0, 1 - alpha)
        pm.GARCH11("y", pm.HalfNormal("omega"), alpha, beta, pt.constant(1.0), observed=y)
    return model


MODELS = {
    "1-d Potential": potential,
    "Logistic, 532 x 6": logistic,
    "85 groups, 919 rows": grouped,
    "Gaussian process, 40 points": gaussian_process,
    "GARCH scan, 200 steps": garch,
}


def seconds(function: Callable, points: np.ndarray, budget: float) -> float:
    """Return the shortest time of the calls that fit in the budget, after one to warm up."""
    function(points)
    times: list[float] = []
    while len(times) < 2 or sum(times) < budget:
        start = time.perf_counter()
        function(points)
        times.append(time.perf_counter() - start)
    return min(times)


def random_points(draws: int, size: int) -> np.ndarray:
    return np.random.default_rng(1).normal(scale=0.5, size=(draws, size))


def peers(model: pm.Model, with_jax: bool) -> dict[str, Callable]:
    """Return the usual ways to evaluate many points, each a function of an (n, size) array."""
    (logp,), point = pm.pytensorf.join_nonshared_inputs(
        model.initial_point(), [model.logp()], model.value_vars
    )
    compiled = pm.compile([point], logp)
    compiled.trust_input = True
    found = {"Python loop": lambda points: np.array([compiled(row) for row in points])}
    if with_jax:
        import jax
        from pymc.sampling.jax import get_jaxified_graph

        jax.config.update("jax_enable_x64", True)
        mapped = jax.jit(jax.vmap(get_jaxified_graph([point], [logp])))
        found["JAX `vmap`"] = lambda points: np.asarray(mapped(points)[0])
    return found


def print_table(rows: list[dict[str, str]]) -> None:
    for cells in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)):
        print("|", " | ".join(cells), "|")
    print(flush=True)


def throughput(draws: int, budget: float, with_jax: bool) -> None:
    speeds, latencies = [], []
    for name, build in MODELS.items():
        model, start = build(), time.perf_counter()
        density = pmis.Density(model, cores=1)
        density.logp(random_points(1, density.size))
        first = time.perf_counter() - start
        points = random_points(draws * (50 if build is potential else 1), density.size)
        functions = peers(model, with_jax)
        functions["`Density`, 1 core"] = density.logp
        functions["`Density`, 2 cores"] = pmis.Density(model, cores=2).logp
        if with_jax:
            functions['`backend="jax"`'] = pmis.Density(model, backend="jax").logp
        micros, expected = {}, functions["Python loop"](points[:200])
        for label, function in functions.items():
            batch = points[:500] if label == "Python loop" else points
            np.testing.assert_allclose(function(batch)[:200], expected, rtol=1e-7)
            micros[label] = 1e6 * seconds(function, batch, budget) / len(batch)
        one, two = micros["`Density`, 1 core"], micros["`Density`, 2 cores"]
        speeds.append(
            {"Model": name}
            | {label: f"{value:.3g}" for label, value in micros.items()}
            | {"Loop / 1 core": f"{micros['Python loop'] / one:.0f}"}
            | {"1 core / 2 cores": f"{one / two:.2f}"}
        )
        latencies.append(
            {
                "Model": name,
                "First result, empty cache (s)": f"{first:.2f}",
                "A call of 64 points (µs)": f"{1e6 * seconds(density.logp, points[:64], 0.02):.0f}",
            }
        )
    print("Microseconds for each point:\n")
    print_table(speeds)
    print_table(latencies)


def scaling(draws: int, rows: int, budget: float) -> None:
    table = []
    for build in (logistic, grouped):
        base = None
        for n, length in ((draws, rows), (10 * draws, rows), (draws, 10 * rows)):
            density = pmis.Density(build(length), cores=1)
            points = random_points(n, density.size)
            elapsed = seconds(density.logp, points, budget)
            base = base or elapsed
            tracemalloc.start()
            density.logp(points)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            table.append(
                {
                    "Model": build.__name__,
                    "Draws": f"{n:,}",
                    "Rows": f"{length:,}",
                    "Time (ms)": f"{1e3 * elapsed:.1f}",
                    "Ratio": f"{elapsed / base:.1f}",
                    "Memory allocated by a call (MB)": f"{peak / 1e6:.2f}",
                }
            )
    print_table(table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="small batches, and no JAX")
    quick = parser.parse_args().quick
    with tempfile.TemporaryDirectory() as empty:
        os.environ["PYMC_IS_CACHE_DIR"] = empty
        with_jax = not quick and importlib.util.find_spec("jax") is not None
        throughput(2000 if quick else 20_000, 0.02 if quick else 0.4, with_jax)
        scaling(*((200, 1000, 0.02) if quick else (1000, 10_000, 0.3)))


if __name__ == "__main__":
    main()
