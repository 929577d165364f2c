"""Results over time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pp_cdf._core.types import Array, Net
from pp_cdf._plots import axes_or_new, kind_of, literal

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
    _require_series(out)
    kept = [name for name in _SOURCES if (f"res_{name}", "p_mw") in out]
    if not kept:
        raise ValueError("the result has no p_mw of ext_grid, gen, sgen or storage")
    ax, stacks = axes_or_new(ax), dict.fromkeys((1, -1), np.zeros(1))
    steps = _in_time_order(out[f"res_{kept[0]}", "p_mw"]).index
    times, gaps = _stairs(steps)

    def total(name: str) -> Array:
        power = _in_time_order(out[f"res_{name}", "p_mw"]).sum(axis=1, min_count=1)
        return power.to_numpy().repeat(3) + gaps

    for name in kept:
        label, colour, sign = _SOURCES[name]
        power = sign * total(name)
        for side, base in stacks.items():
            stacks[side] = base + side * np.maximum(side * power, 0)
            ax.fill_between(
                times, base, stacks[side], color=colour, lw=0, label=label if side > 0 else None
            )
    if ("res_load", "p_mw") in out:
        ax.plot(times, total("load"), color="black", linewidth=1.2, label="load")
    ax.axhline(0, color="0.3", linewidth=0.6)
    return _finish(ax, steps, "Active power (MW)", "Dispatch")


def state_of_charge(out: Results, net: Net | None = None, ax: Axes | None = None) -> Axes:
    """Each storage's charge at the end of each step of :func:`~pp_cdf.run_multiperiod`.

    With ``net``, the legend has the storages' names.
    """
    _require_series(out)
    if ("res_storage", "soc_percent") not in out:
        raise ValueError(
            "the result has no state of charge; it comes from run_multiperiod on a net with storage"
        )
    charge = _in_time_order(out["res_storage", "soc_percent"]).dropna(axis=1, how="all")
    ax, times = axes_or_new(ax), _spans(charge.index)[1]
    if len(charge.columns) > _MOST_NAMED:
        lines = ax.plot(times, charge, color="#2a9d8f", linewidth=0.6, alpha=0.4)
        lines[0].set_label(f"{len(lines)} storages")
        ax.plot(times, charge.mean(axis=1), color="black", label="mean")
    else:
        for element, values in charge.items():
            name = None if net is None else net.storage["name"].get(element)
            label = literal(name) if isinstance(name, str) and name else f"storage {element}"
            ax.plot(times, values, label=label)
    ax.set_ylim(-3, 103)
    return _finish(ax, charge.index, "State of charge (%)", "State of charge")


def _require_series(out: Any) -> None:
    if not isinstance(out, Mapping | pd.DataFrame) or "bus" in out:
        raise TypeError(
            f"out must be what run_timeseries or run_multiperiod returns, not {kind_of(out)}"
        )


def _spans(steps: pd.Index) -> tuple[pd.Index, pd.Index]:
    """When each of some ascending steps starts and ends. None lasts much beyond the shortest."""
    if steps.dtype.kind != "M":
        steps = (
            steps.astype(float) if steps.dtype.kind in "iuf" else pd.Index(np.arange(len(steps)))
        )
    lone = pd.Timedelta(hours=1) if steps.dtype.kind == "M" else 1
    shortest = (steps[1:] - steps[:-1]).min() if len(steps) > 1 else lone
    following = steps[1:].append(steps[-1:] + shortest)
    return steps, following.where(following - steps < 1.5 * shortest, steps + shortest)


def _in_time_order(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.sort_index() if frame.index.dtype.kind in "iufM" else frame


def _stairs(steps: pd.Index) -> tuple[pd.Index, Array]:
    """Three times for each step: its start, its end, and its end again, for a gap if one follows.

    The second result is to be added to each step's value at these times: 0, or NaN in a gap.
    """
    start, end = _spans(steps)
    order = np.arange(3 * len(steps)).reshape(3, -1).T.ravel()
    gaps = np.zeros((len(steps), 3))
    gaps[:-1, 2] = np.where(end[:-1] == start[1:], 0, np.nan)
    return start.append([end, end])[order], gaps.ravel()


def _finish(ax: Axes, steps: pd.Index, label: str, title: str) -> Axes:
    if steps.dtype.kind == "M":
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator(), tz=steps.tz))
    ax.set(xlabel="Time" if steps.dtype.kind == "M" else "Time step", ylabel=label, title=title)
    ax.margins(x=0)
    ax.grid(alpha=0.25)
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax
