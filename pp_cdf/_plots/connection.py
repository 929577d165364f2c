"""Hosting capacity and the flexibility area."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pp_cdf._core.result import FlexibilityArea
from pp_cdf._core.types import Net
from pp_cdf._plots import BINDING, axes_or_new, kind_of
from pp_cdf._plots.canvas import Canvas


def hosting_map(net: Net, table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Buses coloured by the ``table`` of :func:`~pp_cdf.hosting_capacity`, and its limits."""
    if not isinstance(table, pd.DataFrame) or "upper_bound_mw" not in table:
        raise TypeError(f"table must be what hosting_capacity returns, not {kind_of(table)}")
    canvas = Canvas(net, axes_or_new(ax, 9, 7))
    power = table["p_mw"].reindex(net["bus"].index).to_numpy(float)
    canvas.branches(None)
    canvas.buses(
        np.where(np.isfinite(power), power, np.nan), "Can be connected (MW)", 2, cmap="viridis"
    )
    canvas.mark(
        table.dropna(subset="table").drop_duplicates(["table", "element"]), "stopping", BINDING
    )
    return canvas.finish("Hosting capacity")


def flexibility(area: FlexibilityArea, ax: Axes | None = None) -> Axes:
    """The power flows and the outer polygon of :func:`~pp_cdf.flexibility_area`."""
    if not isinstance(area, FlexibilityArea):
        raise TypeError(f"area must be what flexibility_area returns, not {kind_of(area)}")
    ax, inner, outer = axes_or_new(ax, 7, 5), area.points, area.outer
    ax.fill(outer["p_mw"], outer["q_mvar"], fill=False, linestyle="--", label="proven outer bound")
    ax.fill(inner["p_mw"], inner["q_mvar"], color="#90caf9", alpha=0.6)
    ax.plot(inner["p_mw"], inner["q_mvar"], "o", color="#0d47a1", markersize=4, label="power flows")
    ax.set(
        xlabel="P drawn (MW)", ylabel="Q drawn (Mvar)", title="Flexibility at the connection point"
    )
    ax.legend()
    return ax
