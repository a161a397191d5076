"""Saving the chains of tempered SMC as they run, so that a killed run can resume."""

import hashlib
import os
import pickle
import threading
import time
from pathlib import Path
from typing import Any

import numpy as np

from pymc_is._version import __version__
from pymc_is.core._protocols import Rng
from pymc_is.core.smc._engine import Population
from pymc_is.runtime._pickled_checkpoint import load_stage

_MAGIC = b"pymc_is checkpoint\n"
#: Saving takes at most about one part in this many of the run's time.
_THRIFT = 10


class Checkpoint:
    """One file with each chain's latest stage and random state.

    Parameters
    ----------
    path : path-like
        If the file exists it must be a checkpoint of the same `identity`.
    identity : dict
        What must not change between the killed run and the resumed one, by a readable name.
    """

    def __init__(self, path: str | os.PathLike[str], identity: dict[str, Any]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, not a {type(path).__name__}.")
        self._path, self._lock, self._next_save = Path(path), threading.Lock(), 0.0
        if self._path.is_dir() or not self._path.parent.is_dir():
            raise ValueError(f"checkpoint must name a file in a folder that exists, not {path!s}.")
        self._saved: dict[str, Any] = {"identity": {}, "chains": {}}
        if self._path.exists() and self._path.stat().st_size:
            self._saved = self._read()
        self.require({"version of pymc_is": __version__, **identity})

    def _read(self) -> dict[str, Any]:
        content = self._path.read_bytes()
        if not content.startswith(_MAGIC):
            raise ValueError(f"{self._path} is not a pymc_is checkpoint. Choose another path.")
        digest, payload = content[len(_MAGIC) :][:32], content[len(_MAGIC) + 32 :]
        if hashlib.sha256(payload).digest() != digest:
            raise ValueError(f"The checkpoint {self._path} is damaged. Delete it to start afresh.")
        return pickle.loads(payload)

    def require(self, identity: dict[str, Any]) -> None:
        """Record `identity`, or refuse a checkpoint that has recorded something else."""
        for name, value in identity.items():
            if self._saved["identity"].setdefault(name, value) != value:
                raise ValueError(
                    f"The checkpoint {self._path} is from a run with a different {name}. Delete "
                    "it, or choose another path."
                )

    def seed(self, seeds: np.random.SeedSequence, given: bool) -> Any:
        """Return the entropy to seed the run with: that of the killed run, if none was `given`."""
        if given or "random_seed" not in self._saved["identity"]:
            self.require({"random_seed": np.asarray(seeds.entropy, dtype=object).tolist()})
        return self._saved["identity"]["random_seed"]

    def restore(self, index: int, rng: Rng) -> Population | None:
        """Return a chain's saved stage, if it has one, and set `rng` to where it was then."""
        if index not in self._saved["chains"]:
            return None
        population, rng.bit_generator.state = load_stage(self._saved["chains"][index])
        return population

    def record(self, index: int, rng: Rng, population: Population) -> None:
        """Note a chain's stage, and write the file unless that was done a moment ago."""
        snapshot = pickle.dumps((population, rng.bit_generator.state))
        with self._lock:
            self._saved["chains"][index] = snapshot
            if population.step.done or time.monotonic() >= self._next_save:
                self._write()

    def _write(self) -> None:
        start, payload = time.monotonic(), pickle.dumps(self._saved)
        partial = self._path.with_name(f"{self._path.name}.partial")
        try:
            with partial.open("wb") as file:
                file.writelines([_MAGIC, hashlib.sha256(payload).digest(), payload])
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self._path)
        finally:
            partial.unlink(missing_ok=True)
        self._next_save = start + _THRIFT * (time.monotonic() - start)
