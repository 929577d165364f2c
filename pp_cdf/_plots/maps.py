"""Maps of a net, drawn with pandapower's collections."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize, PowerNorm
from matplotlib.lines import Line2D

from pp_cdf._pandapower.private import branch_collection
from pp_cdf._pandapower.schema import SCHEMAS
from pp_cdf._pandapower.tables import Tables
from pp_cdf._pandapower.validation import in_service
from pp_cdf._plots import BINDING, VIOLATED, axes_or_new, require_results
from pp_cdf._plots.geometry import coordinates
from pp_cdf._result import OPFResult
from pp_cdf._types import Array, Net

_DRAWN = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
    "dcline": ("from_bus", "to_bus"),
}
_MARKERS = {"voltage": "s", "branch": "D", "power": "^"}
_GREY = "0.7"
_LOADING = LinearSegmentedColormap.from_list(
    "loading", ["#7fbf7b", "#fdd835", "#f57c00", "#b71c1c"]
)


def network_map(
    net: Net, result: OPFResult | Exception | None = None, ax: Axes | None = None
) -> Axes:
    """Branches coloured by loading and buses by the price of active power.

    Args:
        net: a solved net. One without geodata is laid out from its topology.
        result: the result, whose binding and violated limits are marked, or an
            :class:`~pp_cdf.OPFInfeasible` or :class:`~pp_cdf.SolverFailed` with its violations.
        ax: the axes to draw on.
    """
    failed = isinstance(result, Exception)
    if not failed:
        require_results(net)
    canvas = _Canvas(net, axes_or_new(ax, 9, 7))
    loading = ScalarMappable(Normalize(0, 100), _LOADING.with_extremes(bad=_GREY))
    canvas.branches(None if failed else loading)
    if failed or "lam_p" not in net.res_bus:
        canvas.buses(None, "")
    else:
        price = net.res_bus["lam_p"].reindex(net.bus.index).to_numpy()
        low, high = np.nanpercentile(price, [1, 99])
        spread = max(1e-3 * abs(low + high) - (high - low), 1e-4 - (high - low), 0) / 2
        canvas.buses(
            price,
            "Price of active power (per MW)",
            cmap="viridis",
            norm=Normalize(low - spread, high + spread),
        )
    if not failed:
        canvas.ax.figure.colorbar(
            loading, ax=canvas.ax, label="Loading (%)", shrink=0.7, extend="max"
        )
    for word, colour, attribute in (
        ("binding", BINDING, "binding"),
        ("violated", VIOLATED, "violations"),
    ):
        if hasattr(result, attribute):
            canvas.mark(getattr(result, attribute), word, colour)
    return canvas.finish("Limits that cannot be met" if failed else "Loading and nodal prices")


def mismatch_map(net: Net, result: OPFResult, ax: Axes | None = None) -> Axes:
    """Where a relaxation is inexact: buses coloured by the error in their AC power balance."""
    canvas = _Canvas(net, axes_or_new(ax, 9, 7))
    canvas.branches(None)
    error = result.mismatch_mva.reindex(net.bus.index).to_numpy()
    largest = 1.0 if result.exact else float(np.nanmax(error))
    canvas.buses(
        error, "Error in the AC power balance (MVA)", cmap="YlOrRd", norm=PowerNorm(0.5, 0, largest)
    )
    verdict = "exact" if result.exact else f"inexact by up to {result.max_mismatch_mva:.3g} MVA"
    return canvas.finish(f'model="{result.model}" is {verdict}')


class _Canvas:
    def __init__(self, net: Net, ax: Axes) -> None:
        self.tables, self.ax = Tables(net), ax
        self.place, self.is_geographic = coordinates(self.tables)
        self.size = float(np.clip(6000 / len(self.place), 4, 70))
        self.legend: list[Line2D] = []

    def branches(self, loading: ScalarMappable | None) -> None:
        for name, (first, *others) in _DRAWN.items():
            percent = self.tables.result(name, "loading_percent")
            used = np.flatnonzero(in_service(self.tables[name]))
            used = used[np.argsort(np.nan_to_num(percent[used]))]  # the most loaded on top
            for other in others if len(used) else ():
                ends = np.stack(
                    [
                        self.place[self.tables.bus_of(name, column)[used]]
                        for column in (first, other)
                    ],
                    axis=1,
                )
                colours = _GREY if loading is None else loading.to_rgba(percent[used])
                width = (
                    np.sqrt(self.size)
                    / 4
                    * (
                        1
                        if loading is None
                        else 1 + np.nan_to_num(percent[used]).clip(max=100) / 100
                    )
                )
                self.ax.add_collection(
                    branch_collection(
                        ends,
                        colors=colours,
                        linewidths=width,
                        linestyles="--" if name == "dcline" else "-",
                        zorder=1,
                    )
                )

    def buses(self, values: Array | None, label: str, **style: Any) -> None:
        unknown = np.ones(len(self.place), bool) if values is None else np.isnan(values)
        self.ax.scatter(
            self.place[unknown, 0],
            self.place[unknown, 1],
            s=self.size,
            color="0.5",
            linewidths=0,
            zorder=2,
        )
        if values is not None:
            order = np.flatnonzero(~unknown)[np.argsort(values[~unknown])]
            dots = self.ax.scatter(
                self.place[order, 0],
                self.place[order, 1],
                c=values[order],
                s=self.size,
                edgecolors="0.3",
                linewidths=0.3 * (self.size > 10),
                zorder=2,
                **style,
            )
            bar = self.ax.figure.colorbar(dots, ax=self.ax, label=label, shrink=0.7)
            bar.ax.ticklabel_format(useOffset=False)

    def mark(self, limits: pd.DataFrame, word: str, colour: str) -> None:
        places: dict[str, list[Array]] = {}
        for (name, column), rows in limits[limits["table"].isin(list(SCHEMAS))].groupby(
            ["table", "column"]
        ):
            element = self.tables[name].find(rows["element"].to_numpy(float))
            buses = [self.tables.bus_of(name, end)[element] for end in SCHEMAS[name].buses] or [
                element
            ]
            kind = (
                "voltage" if column.endswith("vm_pu") else "branch" if name in _DRAWN else "power"
            )
            places.setdefault(kind, []).append(self.place[buses].mean(axis=0))
        for kind, found in places.items():
            at = np.concatenate(found)
            # Many units rest at a limit in any optimum; their marks must not hide the rest.
            faint = kind == "power" and word == "binding" and len(at) > 30
            style: dict[str, Any] = {"marker": _MARKERS[kind], "alpha": 0.35 if faint else 1.0}
            self.ax.scatter(
                at[:, 0],
                at[:, 1],
                s=(2 if faint else 3) * self.size + (0 if faint else 25),
                facecolors="none",
                edgecolors=colour,
                linewidths=0.5 if faint else 1.1,
                zorder=3,
                **style,
            )
            self.legend.append(
                Line2D(
                    [],
                    [],
                    linestyle="",
                    markerfacecolor="none",
                    markeredgecolor=colour,
                    markersize=8,
                    label=f"{word} {kind} limit",
                    **style,
                )
            )

    def finish(self, title: str) -> Axes:
        self.ax.autoscale_view()
        self.ax.set_title(title if self.is_geographic else f"{title} (schematic layout)")
        self.ax.set_axis_off()
        if self.legend:
            self.ax.legend(
                handles=self.legend,
                loc="upper center",
                bbox_to_anchor=(0.5, 0),
                ncols=3,
                frameon=False,
                columnspacing=0.8,
                handletextpad=0.1,
            )
        return self.ax
