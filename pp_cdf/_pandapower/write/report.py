"""Limits in the user's terms: tables of violated and binding ones, and their wording."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pp_cdf._core.errors import VIOLATION_COLUMNS
from pp_cdf._core.network.limits import SET_POINT, Limits
from pp_cdf._core.tolerances import NEGLIGIBLE
from pp_cdf._core.types import Array
from pp_cdf._pandapower.read.thyristors import Thyristors
from pp_cdf._pandapower.tables import Tables

_LINES_SHOWN = 5
_POWERS = ("p_mw", "q_mvar")  # their sums reveal a wrong unit


def violation_table(
    tables: Tables, limits: Limits, excess: Array, steps: pd.Index | None = None
) -> pd.DataFrame:
    """One row for each cell, with the value that it needs; the largest relative change first."""
    if not len(limits) and steps is None:
        return _no_violations().copy()
    change = excess * np.abs(limits.scale)
    order = np.argsort(-change / np.maximum(np.abs(limits.stated), NEGLIGIBLE), kind="stable")
    order = order[np.sort(np.unique(limits[order].cells(), return_index=True)[1])]
    needed = limits.stated + limits.side * excess * limits.scale
    for name in ("svc", "tcsc"):
        if len(angles := np.flatnonzero((limits.table == name) & (limits.kind == "power"))):
            given = limits.element[angles], limits.stated[angles], needed[angles]
            needed[angles] = Thyristors(tables[name]).exact_angles(*given)
    return _table(tables, limits[order], steps, needed=needed[order])


@cache
def _no_violations() -> pd.DataFrame:
    kinds = zip(VIOLATION_COLUMNS, (object, int, object, object, float, float), strict=True)
    return pd.DataFrame({name: np.zeros(0, kind) for name, kind in kinds})


def binding_table(
    tables: Tables, limits: Limits, shadow: Array, steps: pd.Index | None = None
) -> pd.DataFrame:
    """One row for each cell, with its shadow price per unit of the cell; the dearest first."""
    shown = (limits.table != "") & (limits.kind != SET_POINT)
    limits, shadow = limits[shown], shadow[shown]
    _, first, cell = np.unique(limits.cells(), return_index=True, return_inverse=True)
    price = np.bincount(cell, shadow / np.abs(limits.scale), len(first))
    order = np.argsort(-price, kind="stable")
    return _table(tables, limits[first[order]], steps, shadow_price=price[order].astype(float))


def _table(tables: Tables, limits: Limits, steps: pd.Index | None, **values: Array) -> pd.DataFrame:
    element, name = np.empty(len(limits), object), np.empty(len(limits), object)
    for table in set(limits.table) - {""}:
        rows = limits.table == table
        element[rows] = tables[table].index.to_numpy()[limits.element[rows]]
        name[rows] = tables[table].texts("name")[limits.element[rows]]
    columns: dict[str, Any] = {
        "table": limits.table,
        "element": np.array(
            [_whole(label) for label in element], dtype=None if len(element) else int
        ),
        "name": np.array([text or None for text in name], dtype=object),
        "column": limits.column,
        "limit": limits.stated,
    }
    if steps is not None and steps.names[-1] == "outage":  # perhaps beside the time steps
        if steps.nlevels > 1:
            values["step"] = steps.get_level_values("step")[limits.step]
        outages = steps.get_level_values("outage")[limits.step]
        values["outage"] = np.where(outages.isna(), np.array(None), outages)  # a level has NaN
    elif steps is not None:
        values["step"] = steps[limits.step].to_flat_index()
    return pd.DataFrame(columns | values)


def _whole(label: Any) -> Any:
    return int(label) if isinstance(label, float) and label.is_integer() else label


def describe(violations: pd.DataFrame) -> str:
    """A few lines on the largest violations of each kind."""
    lines: list[str] = []
    groups = list(violations.groupby(["table", "column"], sort=False))
    for (_, column), rows in groups[:_LINES_SHOWN]:
        shown = 1 if len(violations) > _LINES_SHOWN else len(rows)
        lines += map(_sentence, rows.head(shown).to_dict("records"))
        if len(rows) > shown:
            total = f"; in all, {rows['limit'].sum():.4g} needs {rows['needed'].sum():.4g}"
            lines[-1] += f" (the worst of {len(rows)}{total if column in _POWERS else ''})"
    if len(violations) > len(lines):
        lines.append(f"  The error's `violations` lists all {len(violations)}.")
    return "\n".join(lines)


def _sentence(violation: dict[Any, Any]) -> str:
    name, element = violation["name"], violation["element"]
    where = f"{violation['table']} {element}"
    if isinstance(name, str) and name != str(element):
        where += f" ({name!r})"
    if "step" in violation:
        where += f" at step {violation['step']}"
    if isinstance(violation.get("outage"), str):
        where += f" after the outage of {violation['outage']}"
    limit, needed = violation["limit"], violation["needed"]
    return f"  {where}: {violation['column']} is {limit:.6g} but needs {needed:.6g}"
