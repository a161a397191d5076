"""Numbers that a compiled function reads at each call, so that a new value compiles nothing."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pytensor.tensor import TensorType
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_is.compiler.lowering._steps import GraphSteps


class Setting(TensorSharedVariable):
    """A shared variable of floats, which must not decide a shape. Other ones are compiled in."""

    @classmethod
    def of(cls, value: Any) -> "Setting":
        """Return a new one, whose shape stays that of `value`."""
        array = np.array(value, dtype=np.float64)
        return cls(type=TensorType("float64", array.shape), value=array, strict=False)


def steps_and_settings(inputs: Iterable[Any], outputs: Any) -> tuple[GraphSteps, list[Setting]]:
    """Return the steps of a graph, with the settings that it reads as further inputs."""
    steps = GraphSteps(list(inputs), outputs)
    settings = [leaf for leaf in steps.leaves.values() if isinstance(leaf, Setting)]
    return (GraphSteps([*inputs, *settings], outputs) if settings else steps), settings
