"""Time to a given precision: `pymc_is.sample` beside its peers, all on the joint density.

Run it from the repository's root: ``python -m examples.benchmarks.efficiency``. Efficiency is
1 / (mean squared error of the log evidence x wall seconds). Each tool runs in a process of its own,
seed after seed, until it has all its seeds or its time is up.
"""

import argparse
import json
import multiprocessing
import runpy
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import psutil

import pymc_is as pmis
from examples.benchmarks import classic_models
from examples.benchmarks.peers import PEERS

OURS = "pymc_is"
NESTED = ("dynesty", "nautilus")
#: The nested samplers are left out above this dimension, where they need many minutes.
_LARGEST_NESTED = 10
#: A peer is killed after this many times its limit, start-up included.
_GRACE = 2


def load_cases(path: str | None) -> dict[str, tuple]:
    """Return, by name, a function that builds (model, log evidence), a tier and the slack."""
    if path:
        return {
            n: c for n, c in runpy.run_path(path)["CASES"].items() if c[1] in ("regular", "hard")
        }
    tiers = {"regular": classic_models.REGULAR, "hard": classic_models.HARD}
    return {
        name: (build, tier, 0.002 if name == "pima" else 1e-4)
        for tier, builds in tiers.items()
        for name, build in builds.items()
    }


def _work(path, case, tool, seeds, limit, queue) -> None:
    warnings.simplefilter("ignore")
    build = load_cases(path)[case][0]
    model, truth = build()
    if tool == OURS:  # a new model for each seed, so that our compiling is timed

        def run(seed):
            return pmis.log_evidence(
                pmis.sample(latent=(), model=model, random_seed=seed, progressbar=False)
            ).value

        pmis.sample_importance(10, proposal="prior", model=model, progressbar=False)  # imports
    elif tool in NESTED and pmis.Density(model).size > _LARGEST_NESTED:
        return
    else:
        run = PEERS[tool](model)
    spent = 0.0
    for seed in range(1, seeds + 1):
        model = build()[0]
        start = time.perf_counter()
        error = float(run(seed)) - truth
        seconds = time.perf_counter() - start
        queue.put({"case": case, "tool": tool, "error": error, "seconds": seconds})
        spent += seconds
        if tool != OURS and spent + seconds > limit:
            break


def measure(path: str | None, case: str, tool: str, seeds: int, limit: float) -> list[dict]:
    """Return the runs that one tool finishes on one case."""
    context = multiprocessing.get_context("spawn")
    queue = context.SimpleQueue()
    process = context.Process(target=_work, args=(path, case, tool, seeds, limit, queue))
    process.start()
    process.join(None if tool == OURS else limit * _GRACE)
    if process.is_alive():
        for each in [*psutil.Process(process.pid).children(recursive=True), process]:
            each.kill()
    runs = []
    while not queue.empty():
        runs.append(queue.get())
    return runs


def summarize(runs: pd.DataFrame, cases: dict[str, tuple]) -> pd.DataFrame:
    """Tabulate by case and tool. A bias counts only beyond the uncertainty of the reference."""

    def row(group: pd.DataFrame) -> pd.Series:
        error, slack = group["error"], cases[group.name[0]][2]
        squared = np.mean(error**2)
        if len(error) > 1 and slack > error.std() / np.sqrt(len(error)):
            squared = error.var() + max(abs(error.mean()) - slack, 0) ** 2
        seconds = group["seconds"].median()
        figures = np.sqrt(squared), error.mean(), seconds, len(error), 1 / (squared * seconds)
        return pd.Series(figures, ["error", "bias", "seconds", "seeds", "efficiency"])

    return runs.groupby(["case", "tool"], sort=False).apply(row)


def report(table: pd.DataFrame, cases: dict[str, tuple]) -> None:
    tools = [OURS, *PEERS]
    print("| Case | " + " | ".join(tools) + " | Our bias |\n|---" + "|--:" * (len(tools) + 1) + "|")
    for case in table.index.unique("case"):
        rows = table.loc[case]
        cells = [
            "{error:.2g} in {seconds:.1f} s ({seeds:.0f})".format(**rows.loc[tool])
            if tool in rows.index
            else "-"
            for tool in tools
        ]
        print(f"| {case} | {' | '.join(cells)} | {rows.loc[OURS, 'bias']:+.4f} |")
    efficiency = table["efficiency"].unstack(sort=False).reindex(columns=tools)
    lead = efficiency[list(PEERS)].rdiv(efficiency[OURS], axis=0)
    tiers = [f"**{cases[case][1]}, geometric mean**" for case in lead.index]
    lead = pd.concat([lead, np.exp(np.log(lead).groupby(tiers, sort=False).mean())])
    print("\n| Our efficiency over | " + " | ".join(PEERS) + " |\n|---" + "|--:" * len(PEERS) + "|")
    for case, ratios in lead.iterrows():
        cells = ["-" if np.isnan(r) else f"{float(f'{r:.2g}'):,.10g}" for r in ratios]
        print(f"| {case} | {' | '.join(cells)} |")


def plot(table: pd.DataFrame, cases: dict[str, tuple], path: str) -> None:
    _, axes = plt.subplots(1, 2, figsize=(10, 4.2), sharex=True, sharey=True, layout="constrained")
    for ax, tier in zip(axes, ("regular", "hard"), strict=True):
        for tool, marker in zip([OURS, *PEERS], "os^Dv", strict=True):
            rows = table[[t == tool and cases[c][1] == tier for c, t in table.index]]
            ax.loglog(rows["seconds"], rows["error"], marker, label=tool, alpha=0.8)
        ax.set(title=f"{tier.title()} cases, one point each", xlabel="Wall seconds")
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("RMS error of the log evidence (lower is better)")
    axes[1].legend(loc="center left", bbox_to_anchor=(1, 0.5))
    plt.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", help="a file whose CASES maps names to (build, tier, slack)")
    parser.add_argument("--only", nargs="*", help="the names of the cases to run")
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--limit", type=float, default=25, help="seconds for a peer on a case")
    parser.add_argument("--runs", default="efficiency.json", help="keeps the runs, to resume from")
    options = parser.parse_args()
    cases, store = load_cases(options.cases), Path(options.runs)
    done = json.loads(store.read_text()) if store.exists() else {}
    for case in options.only or cases:
        # The nested samplers use one core each, so they run side by side.
        for tools in [(OURS,), *((peer,) for peer in PEERS if peer not in NESTED), NESTED]:
            tools = [tool for tool in tools if f"{case}, {tool}" not in done]
            with ThreadPoolExecutor() as pool:
                settings = options.seeds, options.limit
                jobs = [pool.submit(measure, options.cases, case, t, *settings) for t in tools]
            done |= {f"{case}, {tool}": job.result() for tool, job in zip(tools, jobs, strict=True)}
            store.write_text(json.dumps(done))
    table = summarize(pd.DataFrame([run for runs in done.values() for run in runs]), cases)
    report(table, cases)
    plot(table, cases, "efficiency.png")


if __name__ == "__main__":
    main()
