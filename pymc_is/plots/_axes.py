"""The axes that a plot draws on."""

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:  # Matplotlib is slow to import
    Axes = object

#: The longest axis of log Bayes factors that has room for all the ticks.
_WIDEST_FOR_ALL = 25


def literal(text: str) -> str:
    """Return text that Matplotlib shows as it is, and never as a formula."""
    return text.replace("$", r"\$")


def axes_for(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    """Return `ax`, checked, or the axes of a new figure, of `size` inches if that is given."""
    from matplotlib.axes import Axes

    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one Matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def mark_bayes_factors(ax: Axes, axis: str) -> None:
    """Put ticks at the Bayes factors that papers name, across from an `axis` of their logs."""
    labels = {"1/10": 0.1, "1/3": 1 / 3, "1": 1.0, "3": 3.0, "10": 10.0}
    low, high = ax.get_xlim() if axis == "x" else ax.get_ylim()
    if high - low > _WIDEST_FOR_ALL:  # the others would be written over each other
        labels = {"1/10": 0.1, "10": 10.0}
    other = ax.secondary_xaxis("top") if axis == "x" else ax.secondary_yaxis("right")
    other.set_ticks([math.log(each) for each in labels.values()], list(labels))
    other.tick_params(labelsize="small")
    (other.set_xlabel if axis == "x" else other.set_ylabel)("Bayes factor", fontsize="small")
