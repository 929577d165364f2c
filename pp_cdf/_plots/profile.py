"""The voltage profile."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from pp_cdf._core.network.limits import VM_CEILING
from pp_cdf._core.sheet import Sheet
from pp_cdf._core.types import Array, Net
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
        shown = _on_path(bus, to_bus, parent, shown)
    child, points = np.flatnonzero(shown & (parent >= 0)), np.c_[distance, vm]
    segments = np.stack([points[parent[child]], points[child]], axis=1)
    ax.add_collection(LineCollection(list(segments), colors="0.7", linewidths=0.7, zorder=1))
    _draw_buses(ax, points[shown], bus.numbers("vn_kv")[shown])
    _draw_limits(ax, bus, distance, shown)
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


def _on_path(bus: Sheet, to_bus: int, parent: Array, is_supplied: Array) -> Array:
    """Which buses lie between a bus and its slack."""
    path = [bus.find(np.array([to_bus], dtype=float))[0]]
    if path[0] < 0 or not is_supplied[path[0]]:
        raise ValueError(f"bus {to_bus} does not exist or is not supplied")
    while parent[path[-1]] >= 0:
        path.append(parent[path[-1]])
    return np.isin(np.arange(len(bus)), path)


def _draw_buses(ax: Axes, points: Array, kv: Array) -> None:
    """Each voltage level has its colour, unless there are too many."""
    groups = {f"{level:g} kV": points[kv == level] for level in np.unique(kv)[::-1]}
    if len(groups) > _MOST_LEVELS:
        groups = {"bus": points}
    size = float(np.clip(3000 / max(len(points), 1), 3, 25))
    for label, members in groups.items():
        ax.scatter(members[:, 0], members[:, 1], s=size, label=label, zorder=2)


def _draw_limits(ax: Axes, bus: Sheet, distance: Array, shown: Array) -> None:
    label = "limits"
    for column in ("min_vm_pu", "max_vm_pu"):
        limit = bus.numbers(column)
        stated = shown & (limit > 0) & (limit < VM_CEILING)  # pandapower's values for no limit
        for value in np.unique(limit[stated]):
            span = distance[stated & (limit == value)]
            ends = [span.min(), span.max()]
            ax.plot(ends, [value] * 2, "_--", color=VIOLATED, linewidth=1, label=label)
            label = "_"  # the legend shows only the first
