"""Results over time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pp_cdf._plots import axes_or_new, literal
from pp_cdf._types import Net

_SOURCES = {
    "ext_grid": ("external grids", "#8d99ae", 1),
    "gen": ("gens", "#bc6c25", 1),
    "sgen": ("sgens", "#f4c430", 1),
    "storage": ("storage", "#2a9d8f", -1),
}
_MOST_NAMED = 8

Results = Mapping[tuple[str, str], pd.DataFrame]


def dispatch(out: Results, ax: Axes | None = None) -> Axes:
    """Active power by kind of source, stacked, with the load. Below zero is export and charging.

    ``out`` comes from :func:`~pp_cdf.run_timeseries` or :func:`~pp_cdf.run_multiperiod`.
    """
    kept = [name for name in _SOURCES if (f"res_{name}", "p_mw") in out]
    if not kept:
        raise ValueError("the result has no p_mw of ext_grid, gen, sgen or storage")
    ax, stacks = axes_or_new(ax), {1: 0.0, -1: 0.0}
    for name in kept:
        label, colour, sign = _SOURCES[name]
        power = sign * out[f"res_{name}", "p_mw"].sum(axis=1, min_count=1)
        for side, base in stacks.items():
            stacks[side] = base + side * np.maximum(side * power.to_numpy(), 0)
            ax.fill_between(
                _times(power.index),
                base,
                stacks[side],
                step="mid",
                color=colour,
                linewidth=0,
                label=label if side > 0 else None,
            )
    if ("res_load", "p_mw") in out:
        load = out["res_load", "p_mw"].sum(axis=1, min_count=1)
        ax.step(_times(load.index), load, where="mid", color="black", linewidth=1.2, label="load")
    ax.axhline(0, color="0.3", linewidth=0.6)
    return _finish(ax, power.index, "Active power (MW)", "Dispatch")


def state_of_charge(out: Results, net: Net | None = None, ax: Axes | None = None) -> Axes:
    """Each storage's charge at the end of each step of :func:`~pp_cdf.run_multiperiod`.

    With ``net``, the legend has the storages' names.
    """
    if ("res_storage", "soc_percent") not in out:
        raise ValueError(
            "the result has no state of charge; it comes from run_multiperiod on a net with storage"
        )
    ax, charge = axes_or_new(ax), out["res_storage", "soc_percent"].dropna(axis=1, how="all")
    times = _times(charge.index)
    if len(charge.columns) > _MOST_NAMED:
        lines = ax.plot(times, charge, color="#2a9d8f", linewidth=0.6, alpha=0.4)
        lines[0].set_label(f"{len(lines)} storages")
        ax.plot(times, charge.mean(axis=1), color="black", label="mean")
    else:
        for element, values in charge.items():
            name = None if net is None else net.storage["name"].get(element)
            ax.plot(
                times,
                values,
                label=literal(name) if isinstance(name, str) and name else f"storage {element}",
            )
    ax.set_ylim(-3, 103)
    return _finish(ax, charge.index, "State of charge (%)", "State of charge")


def _times(steps: pd.Index) -> Any:
    return steps if steps.dtype.kind in "iufM" else np.arange(len(steps))


def _finish(ax: Axes, steps: pd.Index, label: str, title: str) -> Axes:
    if steps.dtype.kind == "M":
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator(), tz=steps.tz))
    ax.set(xlabel="Time" if steps.dtype.kind == "M" else "Time step", ylabel=label, title=title)
    ax.margins(x=0)
    ax.grid(alpha=0.25)
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax
