"""Run each trial in a process of its own, under a hard time limit."""

import multiprocessing
import time
import warnings
from contextlib import suppress
from multiprocessing.connection import wait

import psutil
import pymc as pm

import pymc_is as pmis
from tests.generated.trials import Trial, trial

CAN_FORK = "fork" in multiprocessing.get_all_start_methods()


def warm_up():
    """Fit a small model, so that forked processes inherit the lazy imports and compiled code."""
    # If `sample` is broken, the trials will say so.
    with suppress(Exception), warnings.catch_warnings(), pm.Model():
        warnings.simplefilter("ignore")
        effect = pm.Normal("effect", 0, pm.HalfNormal("scale"), shape=10)
        pm.Poisson("y", pm.math.exp(effect), observed=[0, 1, 2, 1, 3] * 2)
        pmis.sample(random_seed=0, progressbar=False, cores=1, max_seconds=10)


def _work(task, pipe, number, options):
    result = task(number, on_built=lambda begun: pipe.send((False, begun)), **options)
    pipe.send((True, result))


class Worker:
    def __init__(self, task, number, options):
        context = multiprocessing.get_context("fork" if CAN_FORK else "spawn")
        self.pipe, sender = context.Pipe(duplex=False)
        self.process = context.Process(target=_work, args=(task, sender, number, options))
        self.result = Trial(number)
        self.began = time.monotonic()
        self.process.start()
        sender.close()

    def finished(self, limit):
        """Read the messages so far, and say whether `result` is final."""
        seconds = time.monotonic() - self.began
        try:
            while self.pipe.poll():
                final, self.result = self.pipe.recv()
                if final:
                    return True
        except (EOFError, BrokenPipeError):
            self.process.join(1)
            self.result.crash = f"The process died with exit code {self.process.exitcode}."
        else:
            if seconds < limit:
                return False
            self.result.crash = f"No result within {limit:g} s."
        self.result.seconds = seconds
        return True

    def stop(self):
        if self.process.is_alive():
            with suppress(psutil.NoSuchProcess):
                for child in psutil.Process(self.process.pid).children(recursive=True):
                    child.kill()
            self.process.kill()
        self.process.join()
        self.pipe.close()


def run_isolated(numbers, limit, jobs=1, task=trial, **options):
    """Yield the `Trial` of each number as it ends, with up to `jobs` running at once."""
    waiting = list(numbers)
    workers = []
    try:
        while waiting or workers:
            while waiting and len(workers) < jobs:
                workers.append(Worker(task, waiting.pop(0), options))
            wait([worker.pipe for worker in workers], timeout=0.2)
            for worker in [worker for worker in workers if worker.finished(limit)]:
                worker.stop()
                workers.remove(worker)
                yield worker.result
    finally:
        for worker in workers:
            worker.stop()
