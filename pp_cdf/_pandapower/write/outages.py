"""The results after the outages."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.point import Point
from pp_cdf._core.network.security import Rows, Security
from pp_cdf._core.types import Array
from pp_cdf._pandapower.read.limits import full_load
from pp_cdf._pandapower.read.problem import Problem
from pp_cdf._pandapower.schema import TERMINALS, UNIT_SIGNS
from pp_cdf._pandapower.write.columns import Columns

_LOADED = ("line", "trafo", "trafo3w")
_COLUMNS = (
    "table", "element", "converged", "max_loading_percent", "most_loaded", "min_vm_pu", "max_vm_pu",
    "unsupplied_buses", "unsupplied_load_mw",
)  # fmt: skip


def outage_labels(problem: Problem, elements: Sequence[tuple[str, int]]) -> list[str]:
    """Such as "line 7"."""
    return [f"{table} {problem.tables[table].index[k]}" for table, k in elements]


@dataclass(frozen=True, eq=False)
class OutageResults:
    """`res_nminus1`, and further columns for the other result tables."""

    cases: pd.DataFrame
    columns: dict[str, Columns]


def outage_results(
    problem: Problem,
    elements: Sequence[tuple[str, int]],
    base: Point,
    after: Iterable[tuple[int, Rows, Point | None]],
) -> OutageResults:
    """Each case's worst values, and each element's over all cases and the base case."""
    tables, network, node = problem.tables, problem.network, problem.grid.node_of_bus
    percent, by_current, owner = _ratings(problem)
    end_bus, is_bus = network.branches.end_bus, np.isin(np.arange(len(network.buses)), node)

    def loading(point: Point) -> Array:
        return np.abs(point.flow) * percent / np.where(by_current, point.vm[end_bus], 1)

    worst, cause, low, high = loading(base), np.full(len(percent), -1), base.vm, base.vm
    labels, rows = outage_labels(problem, elements), []
    for k, own, point in after:
        live, (table, position) = own.of[Quantity.VM], elements[k]
        row = {
            "table": table,
            "element": tables[table].index[position],
            "converged": point is not None,
        }
        row |= {
            "unsupplied_buses": int((~live[node] & (node >= 0)).sum()),
            "unsupplied_load_mw": network.demand.real[~live].sum(),
        }
        if point is not None and live.any():
            now, vm = (
                loading(point) * own.of[Quantity.CURRENT],
                np.where(live & is_bus, point.vm, np.nan),
            )
            cause, worst = np.where(now > worst, k, cause), np.maximum(worst, now)
            low, high = np.fmin(low, vm), np.fmax(high, vm)
            row |= {"min_vm_pu": np.nanmin(vm), "max_vm_pu": np.nanmax(vm)}
            if now.any():
                row |= {"max_loading_percent": now.max(), "most_loaded": owner[now.argmax()]}
        rows.append(row)
    cases = pd.DataFrame(rows, pd.Index(labels, name="outage"), _COLUMNS)
    columns = {
        "bus": {
            "min_vm_pu": np.append(low, np.nan)[node],
            "max_vm_pu": np.append(high, np.nan)[node],
        }
    }
    worst, cause = np.append(worst, [np.nan] * 2), np.append(cause, [-1, -1])
    for name in (name for name in _LOADED if len(tables[name])):
        branch = problem.grid.placements[name].branch
        ends = np.array([2 * branch[winding] + end for _, winding, end in TERMINALS[name]])
        end = np.take_along_axis(ends, np.nan_to_num(worst[ends], nan=-1).argmax(axis=0)[None], 0)[
            0
        ]
        columns[name] = {
            "max_loading_percent": worst[end],
            "outage": np.array([*labels, None])[cause[end]],
        }
    return OutageResults(cases, columns)


def _ratings(problem: Problem) -> tuple[Array, Array, Array]:
    """For each branch end: per cent for each MVA, whether by current, and its element."""
    tables, count = problem.tables, 2 * len(problem.network.branches)
    percent, by_current, owner = np.zeros(count), np.zeros(count, bool), np.full(count, None)
    for name in (name for name in _LOADED if len(tables[name])):
        current = name == "line" or problem.options.power_flow.trafo_loading == "current"
        labels = np.array([f"{name} {index}" for index in tables[name].index], object)
        for terminal, (_, winding, end) in enumerate(TERMINALS[name]):
            branch = problem.grid.placements[name].branch[winding]
            full = full_load(tables, problem.grid, name, terminal, current)
            own = (branch >= 0) & (full > 0)
            at = 2 * branch[own] + end
            percent[at], by_current[at], owner[at] = 100 / full[own], current, labels[own]
    return percent, by_current, owner


def corrective_moves(
    problem: Problem,
    security: Security,
    base: Point,
    points: dict[str, Point],
    live: dict[str, Array],
) -> pd.DataFrame:
    """`res_corrective`: each unit's power after an outage that it must answer, in its own sign."""
    moves, rows = security.moves, []
    sign = np.array([UNIT_SIGNS[table] for table in moves.table])
    for label, point in points.items():
        before, after = (sign * own.values[Quantity.P][moves.row] for own in (base, point))
        moved = live[label][moves.row] & (np.abs(after - before) > 1e-6 * security.base.power_scale)
        for k in np.flatnonzero(moved):
            index = problem.tables[moves.table[k]].index[moves.element[k]]
            rows.append((label, moves.table[k], index, after[k], after[k] - before[k]))
    return pd.DataFrame(rows, columns=["outage", "table", "element", "p_mw", "change_mw"])
