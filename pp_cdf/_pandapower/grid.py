"""A net's supplied nodes and branches, and where each element lies among them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pp_cdf._network.network import Branches
from pp_cdf._pandapower import private
from pp_cdf._pandapower.options import PowerFlowOptions
from pp_cdf._pandapower.schema import BRANCH_TABLES, SCHEMAS, SWITCHED
from pp_cdf._pandapower.tables import Sheet, Tables
from pp_cdf._pandapower.validation import in_service, require_finite, slack_buses
from pp_cdf._types import Array

_TAP_NUMBERS = ("pos", "neutral", "min", "max", "step_percent", "step_degree")


@dataclass(frozen=True, eq=False)
class Placement:
    """The branches of one table's elements. Three-winding transformers have three each."""

    branch: Array  # shape (windings, elements); -1 if not in use
    node: Array  # shape (windings, elements, 2); -1 if not supplied
    base_kv: Array  # likewise


@dataclass(frozen=True, eq=False)
class Grid:
    """The part of a problem that set points, limits and costs do not change. Base: 1 MVA."""

    node_of_bus: Array  # -1 if not supplied
    base_kv: Array
    shunt: Array  # of transformers' star points
    branches: Branches
    placements: dict[str, Placement]
    ppci: dict[str, Any]

    def __len__(self) -> int:
        return len(self.base_kv)

    def nodes(self, tables: Tables, name: str, column: str = "bus") -> Array:
        """Each element's node; -1 if the element is out of service or not supplied."""
        return np.where(in_service(tables[name]), self.node_of_bus[tables.bus_of(name, column)], -1)


def build_grid(tables: Tables, options: PowerFlowOptions) -> Grid:
    """Take the network from pandapower's conversion of a cleaned copy of the branch tables."""
    slack = slack_buses(tables)
    raw = private.convert(_clean_frames(tables, slack, options), options)
    all_branches = raw.branches
    # pandapower takes a path through a bus that is out of service for a connection.
    links = all_branches[raw.closed]
    graph = sparse.coo_matrix(
        (np.ones(len(links)), (links.fr, links.to)), shape=(len(raw.base_kv),) * 2
    )
    island = connected_components(graph, directed=False)[1]
    supplied = raw.in_service & np.isin(island, island[raw.node_of_bus[slack]])
    used = raw.closed & supplied[all_branches.fr]
    node, branch = _renumbered(supplied), np.append(_renumbered(used), -1)

    ends = np.r_[np.c_[all_branches.fr, all_branches.to], [[0, 0]]]
    sound = np.append(np.isfinite(sum(vars(all_branches).values())) & (all_branches.tap != 0), True)
    placements = {}
    for name in BRANCH_TABLES:
        rows = raw.rows.get(name, np.full((3 if name == "trafo3w" else 1, len(tables[name])), -1))
        placements[name] = Placement(branch[rows], node[ends[rows]], raw.base_kv[ends[rows]])
        unsound = ((branch[rows] >= 0) & ~sound[rows]).any(axis=0)
        tables[name].fault(
            unsound, "", "its parameters and tap position give no finite impedance and ratio"
        )
    branches = replace(
        all_branches[used], fr=node[all_branches.fr[used]], to=node[all_branches.to[used]]
    )
    return Grid(
        node[raw.node_of_bus],
        raw.base_kv[supplied],
        raw.shunt[supplied],
        branches,
        placements,
        raw.ppci,
    )


def _renumbered(kept: Array) -> Array:
    return np.where(kept, np.cumsum(kept) - 1, -1)


def _clean_frames(tables: Tables, slack: Array, options: PowerFlowOptions) -> dict[str, Any]:
    columns = {
        name: _clean_columns(tables, tables[name])
        for name in ("bus", *BRANCH_TABLES)
        if len(tables[name])
    }
    columns["ext_grid"] = {
        "bus": slack,
        "vm_pu": 1.0,
        "va_degree": 0.0,
        "slack_weight": 1.0,
        "in_service": True,
    }
    for name in {"trafo", "trafo3w"} & set(columns):
        columns[name] |= _tap_columns(tables[name])
    if "xward" in columns:  # only its branch is wanted
        columns["xward"] |= {"pz_mw": 0.0, "qz_mvar": 0.0, "slack_weight": 0.0}
    if "switch" in columns:
        switch = tables["switch"]
        targets = [switch.positions("element", tables[name]) for name in SWITCHED.values()]
        element = np.select([switch.texts("et") == code for code in SWITCHED], targets)
        columns["switch"] |= {
            "element": element,
            "et": switch.texts("et"),
            "closed": switch.flags("closed", True),
        }
    if "line" in columns and options.consider_line_temperature:
        line = tables["line"]
        require_finite(line, ("temperature_degree_celsius",), in_service(line))
        tables.raise_faults()
        columns["line"]["temperature_degree_celsius"] = line.numbers(
            "temperature_degree_celsius", 20.0
        )
        columns["line"]["alpha"] = line.numbers("alpha", 4e-3)
    frames = {name: pd.DataFrame(content) for name, content in columns.items()}
    characteristics = tables["trafo_characteristic_table"]
    if len(characteristics):
        frames[characteristics.name] = pd.DataFrame(
            {c: characteristics.numbers(c) for c in characteristics.frame if _is_characteristic(c)}
        )
    return frames | {"f_hz": float(tables.net.get("f_hz", 50.0))}


def _is_characteristic(column: str) -> bool:
    return column in (
        "id_characteristic",
        "step",
        "voltage_ratio",
        "angle_deg",
    ) or column.startswith("vk")


def _clean_columns(tables: Tables, sheet: Sheet) -> dict[str, Any]:
    schema = SCHEMAS[sheet.name]
    columns: dict[str, Any] = {column: tables.bus_of(sheet.name, column) for column in schema.buses}
    # After validation, only elements out of service have unusable numbers.
    usable = in_service(sheet)
    for column in schema.required + schema.positive:
        columns[column] = np.where(usable, sheet.numbers(column), 1.0)
    for column, default in schema.defaults.items():
        columns[column] = np.where(usable, sheet.numbers(column, default), default)
    return columns | {"in_service": usable}


def _tap_columns(sheet: Sheet) -> dict[str, Any]:
    used = in_service(sheet)
    columns: dict[str, Any] = {
        "tap_dependency_table": sheet.flags("tap_dependency_table", False) & used,
        "id_characteristic_table": sheet.numbers("id_characteristic_table"),
    }
    for tap in ("tap", "tap2") if "tap2_pos" in sheet else ("tap",):
        columns |= {f"{tap}_{part}": sheet.numbers(f"{tap}_{part}") for part in _TAP_NUMBERS}
        columns[f"{tap}_side"] = sheet.texts(f"{tap}_side")
        columns[f"{tap}_changer_type"] = np.where(used, tap_kinds(sheet, tap), "")
    if sheet.name == "trafo3w":
        columns["tap_at_star_point"] = sheet.flags("tap_at_star_point", False)
        if "loss_side" in sheet:
            columns["loss_side"] = sheet.texts("loss_side")
    return columns


def tap_kinds(sheet: Sheet, tap: str = "tap") -> Array:
    """Each tap changer's type, also in a net from before pandapower 3 named them."""
    if f"{tap}_changer_type" in sheet or f"{tap}_phase_shifter" not in sheet:
        return sheet.texts(f"{tap}_changer_type")
    return np.where(sheet.flags(f"{tap}_phase_shifter", False), "Ideal", "Ratio").astype(object)
