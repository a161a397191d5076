"""Chains as independent islands, on a `concurrent.futures` executor or a Dask client."""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, wait
from typing import Any, TypeVar

import cloudpickle
import numpy as np

from pymc_is._budget import Budget, BudgetExhausted, heed
from pymc_is.core._protocols import Chain
from pymc_is.runtime._threads import single_threaded_blas

T = TypeVar("T")


def check_executor(executor: Any) -> None:
    """Refuse anything but None, an executor or a Dask client."""
    if not (
        executor is None or isinstance(executor, Executor) or hasattr(executor, "get_executor")
    ):
        raise TypeError(
            "executor must be a concurrent.futures executor or a dask.distributed Client, not "
            f"a {type(executor).__name__}."
        )


def _run_island(payload: bytes, index: int, seed: np.random.SeedSequence, budget: Budget) -> bytes:
    """Run one chain. It depends on its arguments alone, so a lost island can be run again."""
    with single_threaded_blas():
        task = cloudpickle.loads(payload)
        try:
            with budget.part(budget.left, budget.seconds_left) as own:
                found = task(Chain(index, np.random.default_rng(seed)))
        except BudgetExhausted as limit:  # raised, it would end a worker of Dask
            found = limit
        return cloudpickle.dumps((found, own.spent))


def run_islands(
    executor: Any,
    task: Callable[[Chain], T],
    seeds: Sequence[np.random.SeedSequence],
    budgets: Sequence[Budget],
    finished: Callable[[int], None],
) -> list[T]:
    """Run `task` once for each seed, and call `finished` with each index as its result arrives."""
    if not isinstance(executor, Executor):
        executor = executor.get_executor(pure=False)
    try:
        payload = cloudpickle.dumps(task)
    except Exception as error:
        raise TypeError(
            f"The model, target or proposal cannot be pickled for the executor: {error}"
        ) from error
    jobs = enumerate(zip(seeds, budgets, strict=True))
    futures = {executor.submit(_run_island, payload, index, *job): index for index, job in jobs}
    results: dict[int, T] = {}
    try:
        pending = set(futures)
        while pending:
            heed()
            done, pending = wait(pending, timeout=0.2, return_when=FIRST_COMPLETED)
            for future in done:
                index = futures[future]
                found, budgets[index].spent = cloudpickle.loads(future.result())
                if isinstance(found, BudgetExhausted):
                    raise found
                results[index] = found
                finished(index)
    except BaseException:
        for future in futures:
            future.cancel()
        raise
    return [results[index] for index in range(len(seeds))]
