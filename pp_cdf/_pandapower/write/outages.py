"""The results after the outages."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_cdf._core.flows.solver import Flows
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.point import Point
from pp_cdf._core.network.security import Security
from pp_cdf._core.types import Array
from pp_cdf._pandapower.read.limits import full_load
from pp_cdf._pandapower.read.outages import Failure
from pp_cdf._pandapower.read.problem import Problem
from pp_cdf._pandapower.schema import TERMINALS, UNIT_SIGNS
from pp_cdf._pandapower.write.columns import Columns

_LOADED = ("line", "trafo", "trafo3w")
#: A move below this share of a typical flow is only a solver's tolerance.
_NO_MOVE = 1e-6


@dataclass(frozen=True, eq=False)
class OutageResults:
    """`res_nminus1`, and further columns for the other result tables."""

    cases: pd.DataFrame
    columns: dict[str, Columns]


def outage_results(
    problem: Problem,
    security: Security,
    failures: Sequence[Failure],
    base: Point,
    after: Iterable[Flows],
) -> OutageResults:
    """Each case's worst values, and each element's over all cases and the base case."""
    tables, network, node = problem.tables, problem.network, problem.grid.node_of_bus
    percent, by_current, owner = _ratings(problem)
    end_bus, count = network.branches.end_bus, len(failures)
    bus_count = np.bincount(node[node >= 0], minlength=len(network.buses))  # per node

    def loading(flow: Array, vm: Array) -> Array:
        return np.abs(flow) * percent[:, None] / np.where(by_current[:, None], vm[end_bus], 1)

    worst, cause = loading(base.flow[:, None], base.vm[:, None])[:, 0], np.full(len(percent), -1)
    low, high, labels = base.vm, base.vm, [failure.label for failure in failures]
    figures = {
        "converged": np.zeros(count, bool),
        "max_loading_percent": np.full(count, np.nan),
        "most_loaded": np.full(count, np.nan, object),
        "min_vm_pu": np.full(count, np.nan),
        "max_vm_pu": np.full(count, np.nan),
        "unsupplied_buses": np.zeros(count, int),
        "unsupplied_load_mw": np.zeros(count),
    }
    for flows in after:
        numbers, (buses, branches, _) = flows.numbers, security.live(flows.numbers)
        figures["converged"][numbers] = flows.has_converged
        figures["unsupplied_buses"][numbers] = bus_count @ ~buses
        figures["unsupplied_load_mw"][numbers] = network.demand.real @ ~buses
        is_shown = buses & (bus_count > 0)[:, None] & flows.has_converged
        vm = np.where(is_shown, flows.readings.vm, np.nan)
        figures["min_vm_pu"][numbers], low = np.fmin.reduce(vm), np.fmin(low, np.fmin.reduce(vm.T))
        figures["max_vm_pu"][numbers], high = (
            np.fmax.reduce(vm),
            np.fmax(high, np.fmax.reduce(vm.T)),
        )
        carries = branches.repeat(2, axis=0) & flows.has_converged
        now = np.where(carries, loading(flows.readings.flow, flows.readings.vm), 0)
        if (is_loaded := now.any(axis=0)).any():
            figures["max_loading_percent"][numbers[is_loaded]] = now.max(axis=0)[is_loaded]
            figures["most_loaded"][numbers[is_loaded]] = owner[now.argmax(axis=0)[is_loaded]]
            cause = np.where(now.max(axis=1) > worst, numbers[now.argmax(axis=1)], cause)
            worst = np.maximum(worst, now.max(axis=1))
    named = {"table": [f.table for f in failures], "element": [f.element for f in failures]}
    cases = pd.DataFrame(named | figures, pd.Index(labels, name="outage"))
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
    failures: Sequence[Failure],
    base: Point,
    moves: Mapping[int, Array],
) -> pd.DataFrame:
    """`res_corrective`: each unit's power after an outage that it must answer, in its own sign."""
    units, rows = security.moves, []
    sign = np.array([UNIT_SIGNS[table] for table in units.table])
    before = sign * base.values[Quantity.P][units.row]
    for number, move in sorted(moves.items()):
        is_live, change = security.live(np.array([number]))[2][units.row, 0], sign * move
        for k in np.flatnonzero(is_live & (np.abs(move) > _NO_MOVE * security.base.power_scale)):
            table, label = units.table[k], failures[number].label
            index = problem.tables[table].index[units.element[k]]
            rows.append((label, table, index, before[k] + change[k], change[k]))
    return pd.DataFrame(rows, columns=["outage", "table", "element", "p_mw", "change_mw"])
