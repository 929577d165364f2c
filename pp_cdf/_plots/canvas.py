"""A net's branches, buses and marks on some axes."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from pp_cdf._core.types import Array, Net
from pp_cdf._pandapower.read.validation import in_service, slack_buses
from pp_cdf._pandapower.schema import SCHEMAS, SWITCHED, TERMINALS
from pp_cdf._pandapower.tables import Tables
from pp_cdf._plots.geometry import coordinates, fused_buses, switched_open

_DRAWN = {name: SCHEMAS[name].buses for name in (*TERMINALS, "dcline")}
_MARKERS = {"voltage": "s", "branch": "D", "power": "^"}
GREY = "0.7"
_MOST_LABELS, _MOST_NAMED_SLACKS = 40, 5


class Canvas:
    """Each method adds a layer; `finish` adds the title and the legend."""

    def __init__(self, net: Net, ax: Axes) -> None:
        self.tables, self.ax = Tables(net), ax
        self.place, self.is_geographic = coordinates(self.tables)
        self.size = float(np.clip(6000 / len(self.place), 4, 70))
        self.legend: dict[str, Line2D] = {}

    def branches(self, loading: ScalarMappable | None) -> None:
        """Branches in service, coloured by loading if that is given, and closed bus switches."""
        width = np.sqrt(self.size) / 4
        for name, (first, *others) in _DRAWN.items():
            percent = self.tables.result(name, "loading_percent")
            used = np.flatnonzero(in_service(self.tables[name]))
            if not len(used):
                continue
            used = used[np.argsort(np.nan_to_num(percent[used]))]  # the most loaded on top
            is_open = switched_open(self.tables, name)[used]
            percent = np.where(is_open | (loading is None), np.nan, percent[used])
            style = {
                "colors": GREY if loading is None else loading.to_rgba(percent),
                "linewidths": width * (1 + np.nan_to_num(percent).clip(max=100) / 100),
                "linestyles": np.where(is_open, ":", "--" if name == "dcline" else "-").tolist(),
            }
            for other in others:
                ends = np.c_[self.tables.bus_of(name, first), self.tables.bus_of(name, other)]
                self._segments(ends[used], **style)
            if is_open.any():
                self.legend["open switch"] = Line2D([], [], color=GREY, linestyle=":")
        if len(fused := fused_buses(self.tables)):
            self._segments(fused, colors="0.5", linewidths=width)

    def _segments(self, ends: Array, **style: Any) -> None:
        self.ax.add_collection(LineCollection(list(self.place[ends]), zorder=1, **style))

    def buses(
        self, values: Array | None = None, label: str = "", grow: Array | float = 1, **style: Any
    ) -> None:
        """Buses, coloured by some values with the largest on top, and `grow` times their size."""
        unknown = np.ones(len(self.place), bool) if values is None else np.isnan(values)
        x, y = self.place.T
        self.ax.scatter(x[unknown], y[unknown], s=self.size, color="0.5", linewidths=0, zorder=2)
        if values is not None:
            order = np.flatnonzero(~unknown)[np.argsort(values[~unknown])]
            size = self.size * np.broadcast_to(grow, len(x))[order]
            style |= {"edgecolors": "0.3", "linewidths": 0.3 * (size > 10), "zorder": 2}
            dots = self.ax.scatter(x[order], y[order], c=values[order], s=size, **style)
            bar = self.ax.figure.colorbar(dots, ax=self.ax, label=label, shrink=0.7)
            bar.ax.ticklabel_format(useOffset=False)
        self._name_buses()

    def _name_buses(self) -> None:
        """A small net's buses get their indices, and a few slacks are named on any net."""
        index, slack = self.tables["bus"].index, set(slack_buses(self.tables).tolist())
        named = slack if len(slack) <= _MOST_NAMED_SLACKS else ()
        for bus in range(len(index)) if len(index) <= _MOST_LABELS else named:
            text = f"{index[bus]} (slack)" if bus in slack else str(index[bus])
            self.ax.annotate(
                text, self.place[bus], xytext=(8, 5), textcoords="offset points", size=8, zorder=4
            )

    def mark(self, limits: pd.DataFrame, word: str, colour: str) -> None:
        """Ring the elements of a table of binding or violated limits."""
        for kind, at in self._places(limits).items():
            # Many units rest at a limit in any optimum; their marks must not hide the rest.
            faint = kind == "power" and word == "binding" and len(at) > 30
            size, width = (2 * self.size, 0.5) if faint else (3 * self.size + 25, 1.1)
            style: dict[str, Any] = {"marker": _MARKERS[kind], "alpha": 0.35 if faint else 1.0}
            hollow: dict[str, Any] = {"facecolors": "none", "edgecolors": colour, "zorder": 3}
            self.ax.scatter(at[:, 0], at[:, 1], s=size, linewidths=width, **hollow, **style)
            self.legend[f"{word} {kind} limit"] = Line2D(
                [], [], linestyle="", mfc="none", mec=colour, markersize=8, **style
            )

    def operations(self, table: pd.DataFrame) -> None:
        """Mark what is to be closed and opened. A switch lies a little way along its branch."""
        for action, marker, colour in (("close", "P", "#00695c"), ("open", "X", "black")):
            rows = table[table["action"] == action]
            at = [self._place_of(row.table, row.element) for row in rows.itertuples()]
            if at:
                x, y = np.transpose(at)
                self.ax.scatter(x, y, s=110, marker=marker, c=colour, edgecolors="white", zorder=5)
                self.legend[action] = Line2D([], [], linestyle="", marker=marker, color=colour)

    def _place_of(self, name: str, label: Any) -> Array:
        sheet = self.tables[name]
        if (row := sheet.find(np.array([label], float))[0]) < 0:
            raise ValueError(f"the result is of another net: it names an unknown {name}")
        if name != "switch":
            ends = SCHEMAS["line" if name == "ne_line" else name].buses
            return self.place[[self.tables.bus_of(name, end)[row] for end in ends]].mean(axis=0)
        other, element = SWITCHED[sheet.texts("et")[row]], sheet.numbers("element")[row]
        if other == "bus":
            far = self.place[self.tables.bus_of(name, "element")[row]]
        else:
            far = self._place_of(other, element)
        return (self.place[self.tables.bus_of(name)[row]] + far) / 2

    def _places(self, limits: pd.DataFrame) -> dict[str, Array]:
        places: dict[str, list[Array]] = {}
        of_elements = limits[limits["table"].isin(list(SCHEMAS))]
        for (name, column), rows in of_elements.groupby(["table", "column"]):
            element = self.tables[name].find(rows["element"].to_numpy(float))
            if (element < 0).any():
                raise ValueError(f"the result is of another net: it names an unknown {name}")
            buses = [self.tables.bus_of(name, end)[element] for end in SCHEMAS[name].buses]
            kind = "branch" if name in _DRAWN else "power"
            if "vm_pu" in column:
                kind = "voltage"
            places.setdefault(kind, []).append(self.place[buses or [element]].mean(axis=0))
        return {kind: np.concatenate(points) for kind, points in places.items()}

    def finish(self, title: str) -> Axes:
        """The axes, complete."""
        self.ax.autoscale_view()
        self.ax.set_title(title if self.is_geographic else f"{title} (schematic layout)")
        self.ax.set_axis_off()
        if self.legend:
            self.ax.legend(
                self.legend.values(),
                self.legend.keys(),
                loc="upper center",
                bbox_to_anchor=(0.5, 0),
                ncols=3,
                frameon=False,
                columnspacing=0.8,
                handletextpad=0.3,
            )
        return self.ax
