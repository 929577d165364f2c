"""The plots. They read result tables only."""

import numpy as np
from matplotlib.axes import Axes

from pp_cdf._core.types import Net
from pp_cdf._pandapower.tables import Tables

VIOLATED, BINDING = "#d7191c", "#000000"


def axes_or_new(ax: Axes | None, width: float = 9, height: float = 4.5) -> Axes:
    """The caller's axes, or those of a new figure."""
    if isinstance(ax, Axes):
        return ax
    if ax is not None:
        raise TypeError(f"ax must be matplotlib axes, not {kind_of(ax)}")
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def kind_of(value: object) -> str:
    """The name of a wrong argument's type."""
    return type(value).__name__


def literal(text: object) -> str:
    """A user's text as a label: matplotlib would read `$` as mathematics and hide `_name`."""
    label = str(text).replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" + label if label.startswith("_") else label


def require_results(net: Net) -> None:
    """Refuse a net that has not been solved."""
    if np.isnan(Tables(net).result("bus", "vm_pu")).all():
        raise ValueError("the net has no results to plot; call pp_cdf.runopp first")
