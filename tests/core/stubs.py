"""What the algorithms need around a target that is a plain NumPy function."""

import numpy as np

from pymc_is.core._protocols import Chain
from pymc_is.core.mixtures._whitening import Layout
from pymc_is.latent._dynamics import TapeDynamics, by_calls


class InTurn:
    chains, cores = 2, 1

    def __init__(self, seed=0):
        self._rng = np.random.default_rng(seed)

    def rng(self):
        return self._rng.spawn(1)[0]

    def map(self, task, title="", light=False):
        return [task(Chain(index, self.rng())) for index in range(self.chains)]


def dynamics_of(target):
    layout = Layout((np.arange(target.size)[None],), target.transformed)
    return TapeDynamics(by_calls(target), layout, native=False)
