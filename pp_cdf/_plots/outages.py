"""The loadings after outages."""

import numpy as np
from matplotlib.axes import Axes

from pp_cdf._core.types import Net
from pp_cdf._pandapower.schema import NMINUS1_COLUMNS
from pp_cdf._pandapower.tables import Tables
from pp_cdf._plots import BINDING, axes_or_new


def worst_loading(net: Net, ax: Axes | None = None, *, most: int = 25) -> Axes:
    """Each branch's loading in the base case and after its worst outage, the highest first.

    Args:
        net: a net that was solved with ``nminus1_cases``.
        ax: the axes to draw on.
        most: how many branches to show.
    """
    if "res_nminus1" not in net:
        raise ValueError("the net has no outages to plot; call runopp with nminus1_cases first")
    tables, rows = Tables(net), list[tuple[float, float, float, str]]()
    for name, usual, replacing in NMINUS1_COLUMNS:
        if usual in tables[f"res_{name}"] and name != "bus":
            sheet, result = tables[name], tables[f"res_{name}"]
            limit = sheet.numbers(usual)
            for column in reversed(replacing):
                limit = sheet.numbers(column, limit)
            labels = [
                f"{name} {index}" + (f" without {outage}" if outage else "")
                for index, outage in zip(result.index, result.texts("outage"), strict=True)
            ]
            after, before = (np.nan_to_num(result.numbers(c)) for c in (usual, "loading_percent"))
            rows += zip(after, before, np.where(limit > 0, limit, np.nan), labels, strict=True)
    rows = sorted(rows, key=lambda row: -row[0])[:most]
    ax, at = axes_or_new(ax, 8, 1.5 + 0.22 * len(rows)), np.arange(len(rows))
    worst, base, limits, names = zip(*rows, strict=True) if rows else [()] * 4
    ax.barh(at, worst, color="#f57c00", label="worst outage")
    ax.barh(at, base, height=0.4, color="#37474f", label="base case")
    ax.scatter(limits, at, marker="|", s=120, color=BINDING, label="limit", zorder=3)
    ax.set_yticks(at, names, size=8)
    ax.set(xlabel="Loading (%)", title="Worst loading after an outage", ylim=(len(rows), -1))
    ax.legend(loc="lower right")
    return ax
