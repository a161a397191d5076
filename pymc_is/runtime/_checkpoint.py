"""Saving the chains of tempered SMC as they run, so that a killed run can resume."""

import copy
import os
import threading
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from pymc_is.core._particles import Particles, batch_size, draw_weighted
from pymc_is.core._protocols import Proposal, Rng, Target
from pymc_is.core.smc._engine import Population
from pymc_is.runtime._checkpoint_format import Contents, read_checkpoint, write_checkpoint
from pymc_is.runtime._same_density import Ends, constant_slack, shifted, starts_alike

#: Saving takes at most about one part in this many of the run's time.
_THRIFT = 10
_PROBES, _ATTEMPT = 1024, "attempt"


class Checkpoint:
    """One file with each chain's latest stage and random state. Call `recognize` before use.

    Parameters
    ----------
    path : path-like
        If the file exists it must be a checkpoint of the same `options`.
    options : dict
        What must not change between the killed run and the resumed one, by a readable name.
    """

    def __init__(self, path: str | os.PathLike[str], options: dict[str, Any]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, not a {type(path).__name__}.")
        self._path, self._lock, self._next_save = Path(path), threading.Lock(), 0.0
        if self._path.is_dir() or not self._path.parent.is_dir():
            raise ValueError(f"checkpoint must name a file in a folder that exists, not {path!s}.")
        self._saved = Contents({}, {})
        if self._path.exists() and self._path.stat().st_size:
            self._saved = read_checkpoint(self._path)
        #: Whether the file is from a release in which a run had one attempt, on the whole model.
        self.is_joint = bool(self._saved.options) and _ATTEMPT not in self._saved.options
        self._require(options)

    def _refuse(self, name: str) -> NoReturn:
        raise ValueError(
            f"The checkpoint {self._path} is from a run with a different {name}. Delete it, or "
            "choose another path."
        )

    def _require(self, options: dict[str, Any]) -> None:
        for name, value in options.items():
            if self._saved.options.setdefault(name, value) != value:
                self._refuse(name)

    def seed(self, seeds: np.random.SeedSequence, given: bool) -> Any:
        """Return the entropy to seed the run with: that of the killed run, if none was `given`."""
        if given or "random_seed" not in self._saved.options:
            self._require({"random_seed": np.asarray(seeds.entropy, dtype=object).tolist()})
        return self._saved.options["random_seed"]

    def serves(self, attempt: int) -> bool:
        """Say whether to save this attempt of a run. The file holds only the latest so far."""
        if self.is_joint:
            return True
        if attempt > self._saved.options.setdefault(_ATTEMPT, attempt):
            self.discard()
            self._saved.options[_ATTEMPT] = attempt
        return bool(attempt == self._saved.options[_ATTEMPT])

    def recognize(
        self, target: Target, start: Proposal, observed: Mapping[str, Any], threads: int
    ) -> None:
        """Refuse a file whose particles have other densities now, but for rounding.

        A constant that rounding has added is carried into the stages, so that log Z is today's.
        """
        options, chains, probes = self._saved
        ends = Ends(target, start, constant_slack(target, observed, probes is None), threads)

        def shifts(stored: Particles) -> tuple[float, float]:
            of_target = ends.shift(stored, of_start=False)
            if of_target is None:
                self._refuse("model or data")
            of_start = ends.shift(stored, of_start=True)
            if of_start is None:
                self._refuse("proposal")
            return of_start, of_target

        chains = {
            index: (shifted(stage, *shifts(stage.step.state.particles)), state)
            for index, (stage, state) in chains.items()
        }
        if probes is not None:
            of_start, of_target = shifts(probes)
            probes = Particles(probes[0], probes[1] + of_start, probes[2] + of_target)
        else:
            n = min(_PROBES, batch_size(target.size))
            fresh = draw_weighted(target, start, np.random.default_rng(0), n, threads)
            if not starts_alike([stage for stage, _ in chains.values()], fresh):
                self._refuse("model or data")
            probes = fresh.particles.take(fresh.particles.log_start > -np.inf)
        self._saved = Contents(options, chains, probes)

    def restore(self, index: int, rng: Rng) -> Population | None:
        """Return a chain's saved stage, if it has one, and set `rng` to where it was then."""
        if index not in self._saved.chains:
            return None
        population, rng.bit_generator.state = copy.deepcopy(self._saved.chains[index])
        return population

    def record(self, index: int, rng: Rng, population: Population) -> None:
        """Note a chain's stage, and write the file unless that was done a moment ago."""
        snapshot = copy.deepcopy(population), dict(rng.bit_generator.state)
        with self._lock:
            self._saved.chains[index] = snapshot
            if population.step.done or time.monotonic() >= self._next_save:
                self._write()

    def discard(self) -> None:
        """Remove the file and forget all but the options, so that the next run starts afresh."""
        with self._lock:
            self._path.unlink(missing_ok=True)
            self._saved, self._next_save = Contents(self._saved.options, {}), 0.0

    def _write(self) -> None:
        start = time.monotonic()
        partial = self._path.with_name(f"{self._path.name}.partial")
        try:
            with partial.open("wb") as file:
                write_checkpoint(file, self._saved)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self._path)
        finally:
            partial.unlink(missing_ok=True)
        self._next_save = start + _THRIFT * (time.monotonic() - start)
