"""The voltage profile."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from pp_cdf._core.types import Net
from pp_cdf._pandapower.tables import Tables
from pp_cdf._plots import VIOLATED, axes_or_new, require_results
from pp_cdf._plots.geometry import feeder_tree

_MOST_LEVELS = 6


def voltage_profile(net: Net, ax: Axes | None = None, *, to_bus: int | None = None) -> Axes:
    """Voltage against distance from the slack, with the limits.

    Args:
        net: a solved net.
        ax: the axes to draw on.
        to_bus: show only the feeder from the slack to this bus.
    """
    require_results(net)
    tables, ax = Tables(net), axes_or_new(ax)
    bus, vm = tables["bus"], tables.result("bus", "vm_pu")
    distance, parent = feeder_tree(tables)
    shown = np.isfinite(distance) & np.isfinite(vm)
    if to_bus is not None:
        path = [bus.find(np.array([to_bus], dtype=float))[0]]
        if path[0] < 0 or not shown[path[0]]:
            raise ValueError(f"bus {to_bus} does not exist or is not supplied")
        while parent[path[-1]] >= 0:
            path.append(parent[path[-1]])
        shown = np.isin(np.arange(len(bus)), path)

    child, points = np.flatnonzero(shown & (parent >= 0)), np.c_[distance, vm]
    ax.add_collection(
        LineCollection(
            list(np.stack([points[parent[child]], points[child]], axis=1)),
            colors="0.7",
            linewidths=0.7,
            zorder=1,
        )
    )
    size, kv = float(np.clip(3000 / shown.sum(), 3, 25)), bus.numbers("vn_kv")
    levels = np.unique(kv[shown])[::-1]
    groups = (
        {f"{level:g} kV": kv == level for level in levels}
        if len(levels) <= _MOST_LEVELS
        else {"bus": shown}
    )
    for label, members in groups.items():
        ax.scatter(distance[shown & members], vm[shown & members], s=size, label=label, zorder=2)

    label = "limits"
    for column in ("min_vm_pu", "max_vm_pu"):
        limit = bus.numbers(column)
        stated = shown & (limit > 0) & (limit < 2)  # pandapower writes 0 and 2 for "none"
        for value in np.unique(limit[stated]):
            span = distance[stated & (limit == value)]
            ax.plot(
                [span.min(), span.max()],
                [value] * 2,
                "_--",
                color=VIOLATED,
                linewidth=1,
                label=label,
            )
            label = "_"
    ax.set(xlabel="Distance from the slack (km)", ylabel="Voltage (pu)", title="Voltage profile")
    ax.ticklabel_format(useOffset=False)
    ax.grid(alpha=0.25)
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, -0.14),
        ncols=_MOST_LEVELS + 1,
        frameon=False,
        columnspacing=0.8,
        handletextpad=0.3,
    )
    return ax
