"""Short forms shared by the comparison tests."""

import xarray as xr

import pymc_is as pmis
from examples.benchmarks.calibration_comparison import QUIET, as_trace, markov_draws
from pymc_is._compat._arviz import USES_DATATREE, from_groups, to_groups
from pymc_is.model._compiled import compile_model


def log_density(model, draws):
    """What NUTS stores as lp."""
    compiled = compile_model(model)
    shape = next(iter(draws.values())).shape[:2]
    points = compiled.unconstrain({k: v.reshape(-1, *v.shape[2:]) for k, v in draws.items()})
    return compiled.terms(points).sum(axis=1).reshape(shape)


def trace_of(problem, seed=0, lp=False, **options):
    draws = markov_draws(problem, seed, **options)
    if not lp:
        return as_trace(draws)
    return as_trace(draws, sample_stats={"lp": log_density(problem.model, draws)})


def bridge(trace, model, **options):
    options = {"proposal_draws": 4096, "random_seed": 1, **QUIET, **options}
    return pmis.sample_bridge(trace, model=model, **options)


def importance(model, draws=1000, **options):
    options = {"proposal": "laplace", "random_seed": 1, **QUIET, **options}
    return pmis.sample_importance(draws, model=model, **options)


def edited(result, **groups):
    """A new result, with groups replaced, or dropped if None."""
    merged = {**to_groups(result), **groups}
    return from_groups({name: group for name, group in merged.items() if group is not None})


def reloaded(result, path):
    result.to_netcdf(str(path))
    with xr.open_datatree(path) as tree:
        tree.load()
    return tree if USES_DATATREE else from_groups(to_groups(tree))
