"""Turn each route and each repair of `sample` off in turn, and show what it decides.

    python -m examples.benchmarks.ablation [--first N] [--count N] [--seconds S] [--cases M ...]

A model is first fitted with everything on. It is fitted again without each mechanism that took part
in that fit, as the others cannot change it. The models are this folder's, the generated ones of
the tests that have an exact answer, and those in the `CASES` of the modules M. Two run at once.
"""

import argparse
import importlib
import multiprocessing
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pkgutil import resolve_name
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

import pymc_is as pmis
from examples.benchmarks import applied_models, classic_models
from pymc_is.core._events import Event, EventKind, History
from pymc_is.core.auto._policy import POLICY
from pymc_is.core.auto._table import ROUTES
from pymc_is.core.mixtures._noncentring import _NO_GROUP_MEANS
from tests.generated.cases import case
from tests.generated.trials import judge

Builder = Callable[[], tuple[Any, float | None]]
_FIT = "pymc_is.core.proposals._adaptive_proposal."
_NONCENTRING = "pymc_is.core.mixtures._noncentring."


class Mechanism(NamedTuple):
    """What to patch to turn it off, and how its use shows in the events.

    Without such a sign, it is a function that took part if it ever differed from its `stand_in`.
    """

    name: str
    patched: str
    stand_in: Any
    is_used: Callable[[list[Event]], bool] | None = None


def _route(name: str) -> Mechanism:
    def is_used(events: list[Event]) -> bool:
        return any(x.kind is EventKind.ROUTE_TAKEN and x.route == name for x in events)

    others = [route for route in ROUTES if route.name != name]
    return Mechanism(f"Route: {name}", "pymc_is.core.auto._table.ROUTES", others, is_used)


def _policy(name: str, kind: EventKind, **changes: Any) -> Mechanism:
    def is_used(events: list[Event]) -> bool:
        return any(event.kind is kind for event in events)

    return Mechanism(
        name, "pymc_is.samplers._automatic.POLICY", replace(POLICY, **changes), is_used
    )


def _function(name: str, patched: str, stand_in: Any, kind: EventKind, **figures: Any) -> Mechanism:
    def is_used(events: list[Event]) -> bool:
        return any(x.kind is kind and figures.items() <= x.figures.items() for x in events)

    return Mechanism(name, patched, stand_in, is_used)


MECHANISMS = [
    *(_route(route.name) for route in ROUTES),
    _policy("Refit after a failed run", EventKind.FAILED, max_fits=1),
    _policy("Longer tempering", EventKind.FAILED, tempering_efforts=(1,)),
    _policy("Repair after the audit", EventKind.AUDIT, max_repairs=0),
    _function(
        "Missed modes", _FIT + "with_missed_modes", lambda *x: (x[1], 0), EventKind.MODES_ADDED
    ),
    _function(
        "Support search",
        "pymc_is.core.auto._search.find_support",
        lambda *x: x[1],
        EventKind.SUPPORT,
    ),
    _function(
        "Grid",
        "pymc_is.samplers._latent._for_grid",
        lambda *_: None,
        EventKind.INTEGRATED,
        method="grid",
    ),
    Mechanism("Tails from walkers", _FIT + "with_walked_tails", lambda *x: x[2]),
    Mechanism("Anchors", "pymc_is.latent._noise.anchored", lambda *x: x[0]),
    Mechanism("Plateaus", "pymc_is.latent._tuning.with_plateaus", lambda *x: x[0]),
    Mechanism("Group means", _NONCENTRING + "_fit_group_means", lambda *_: _NO_GROUP_MEANS),
    _function(
        "Chains before integrals",
        "pymc_is.samplers._attempts.trial_evaluations",
        lambda *_: 0,
        EventKind.CHAINS_SETTLED,
    ),
    Mechanism("Walls", "pymc_is.samplers._fits.walled", lambda *_: None),
]


class Fit(NamedTuple):
    """The verdict (right, flagged or WRONG), the standard error and the seconds of one fit."""

    verdict: str
    se: float
    seconds: float


def fit(model: Any, truth: float, seconds: float) -> Fit:
    began = time.perf_counter()
    try:
        result = pmis.sample(
            model=model, max_seconds=seconds, cores=1, random_seed=0, progressbar=False
        )
    except ValueError:
        return Fit("flagged", np.inf, time.perf_counter() - began)
    verdict, _, se = judge([pmis.log_evidence(result)], truth)
    return Fit(verdict, se, time.perf_counter() - began)


def watched_fit(model: Any, truth: float, seconds: float) -> tuple[Fit, list[Mechanism]]:
    """Fit with everything on, and list the mechanisms that took part."""
    events, changed, add = [], set(), History.add

    def recording(history: History, kind: EventKind, /, **figures: Any) -> Event:
        events.append(add(history, kind, **figures))
        return events[-1]

    def watching(mechanism: Mechanism, function: Callable[..., Any], *args: Any) -> Any:
        result = function(*args)
        if result is not mechanism.stand_in(*args):
            changed.add(mechanism.name)
        return result

    with ExitStack() as stack:
        stack.enter_context(patch.object(History, "add", recording))
        for each in MECHANISMS:
            if each.is_used is None:
                watched = partial(watching, each, resolve_name(each.patched))
                stack.enter_context(patch(each.patched, watched))
        found = fit(model, truth, seconds)
    return found, [x for x in MECHANISMS if x.name in changed or (x.is_used and x.is_used(events))]


def ablate(seconds: float, build: Builder) -> dict[str, tuple[Fit, Fit]]:
    """Return the fit with and without each mechanism that took part."""
    warnings.simplefilter("ignore")
    model, truth = build()
    if truth is None:
        return {}
    fit(model, truth, 0.01)  # so that no time is that of compiling
    whole, used = watched_fit(model, truth, seconds)
    pairs = {}
    for mechanism in used:
        with patch(mechanism.patched, mechanism.stand_in):
            pairs[mechanism.name] = whole, fit(model, truth, seconds)
    return pairs


def _generated(number: int) -> tuple[Any, float | None]:
    chosen = case(number)
    return chosen.models[0], chosen.exact


def row(name: str, pairs: list[tuple[Fit, Fit]]) -> str:
    verdicts = [(on.verdict, off.verdict) for on, off in pairs]
    changes = [("right", "WRONG"), ("right", "flagged"), ("flagged", "right")]
    right = [(on, off) for on, off in pairs if on.verdict == off.verdict == "right" and on.se > 0]
    ratios = [np.log([off.seconds / on.seconds, off.se / on.se]) for on, off in right]
    means = [f"{x:.2f}" for x in np.exp(np.mean(ratios, axis=0))] if ratios else ["", ""]
    cells = [name, len(pairs), *map(verdicts.count, changes), *means]
    return f"| {' | '.join(map(str, cells))} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first generated model")
    parser.add_argument("--count", type=int, default=60, help="how many of them")
    parser.add_argument("--seconds", type=float, default=10, help="max_seconds of each fit")
    parser.add_argument(
        "--cases", nargs="*", default=[], help="modules with (builder, ...) by name"
    )
    options = parser.parse_args()
    builders = [*(applied_models.MODELS | classic_models.REGULAR | classic_models.HARD).values()]
    builders += [partial(_generated, options.first + n) for n in range(options.count)]
    for module in options.cases:
        builders += [each[0] for each in importlib.import_module(module).CASES.values()]
    _JOBS.extend(partial(ablate, options.seconds, build) for build in builders)
    results = defaultdict(list)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        for pairs in pool.imap_unordered(_run, range(len(_JOBS))):
            for name, pair in pairs.items():
                results[name].append(pair)
    print("| Turned off | Took part in | Now wrong | Now flagged | Now right | Time | Error |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for mechanism in MECHANISMS:
        print(row(mechanism.name, results[mechanism.name]))
    print("\nTime and error are geometric means of off over on, where both fits were right.")


#: Forked processes inherit these, so a builder need not be picklable.
_JOBS: list[Callable[[], dict[str, tuple[Fit, Fit]]]] = []


def _run(index: int) -> dict[str, tuple[Fit, Fit]]:
    return _JOBS[index]()


if __name__ == "__main__":
    main()
