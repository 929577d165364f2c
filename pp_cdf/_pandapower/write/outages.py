"""The results after the outages."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_cdf._core.flows.solver import Flows
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.point import Point
from pp_cdf._core.network.security import Security
from pp_cdf._core.tolerances import CONIC_ACCURACY
from pp_cdf._core.types import Array
from pp_cdf._pandapower.read.limits import full_load
from pp_cdf._pandapower.read.outages import Failure
from pp_cdf._pandapower.read.problem import Problem
from pp_cdf._pandapower.schema import TERMINALS, UNIT_SIGNS
from pp_cdf._pandapower.write.columns import Columns

_LOADED = ("line", "trafo", "trafo3w")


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
    extremes = _Extremes(problem, base, len(failures))
    for flows in after:
        buses, branches, _ = security.live(flows.numbers)
        extremes.add_voltages(flows, buses)
        extremes.add_loadings(flows, branches)
    labels = [failure.label for failure in failures]
    named = {"table": [f.table for f in failures], "element": [f.element for f in failures]}
    cases = pd.DataFrame(named | extremes.of_cases, pd.Index(labels, name="outage"))
    columns = {"bus": extremes.bus_columns()}
    for name in _LOADED:
        if len(problem.tables[name]):
            columns[name] = extremes.branch_columns(name, labels)
    return OutageResults(cases, columns)


class _Extremes:
    """The worst values so far: of each case, each node and each branch end."""

    def __init__(self, problem: Problem, base: Point, case_count: int) -> None:
        self.grid, self.network = problem.grid, problem.network
        self.percent_per_mva, self.by_current, self.element_of_end = _ratings(problem)
        node = self.grid.node_of_bus
        self.buses_at_node = np.bincount(node[node >= 0], minlength=len(self.network.buses))
        self.min_vm = self.max_vm = base.vm
        self.max_loading = self._loading(base.flow[:, None], base.vm[:, None])[:, 0]
        self.cause = np.full(len(self.max_loading), -1)  # the outage behind it; -1 for none
        self.of_cases = {
            "converged": np.zeros(case_count, bool),
            "max_loading_percent": np.full(case_count, np.nan),
            "most_loaded": np.full(case_count, np.nan, object),
            "min_vm_pu": np.full(case_count, np.nan),
            "max_vm_pu": np.full(case_count, np.nan),
            "unsupplied_buses": np.zeros(case_count, int),
            "unsupplied_load_mw": np.zeros(case_count),
        }

    def _loading(self, flow: Array, vm: Array) -> Array:
        """In per cent, with a row for each branch end and a column for each case."""
        vm = np.where(self.by_current[:, None], vm[self.network.branches.end_bus], 1)
        return np.abs(flow) * self.percent_per_mva[:, None] / vm

    def add_voltages(self, flows: Flows, is_supplied: Array) -> None:
        cases = flows.numbers
        self.of_cases["converged"][cases] = flows.has_converged
        self.of_cases["unsupplied_buses"][cases] = self.buses_at_node @ ~is_supplied
        self.of_cases["unsupplied_load_mw"][cases] = self.network.demand.real @ ~is_supplied
        is_shown = is_supplied & (self.buses_at_node > 0)[:, None] & flows.has_converged
        vm = np.where(is_shown, flows.readings.vm, np.nan)
        self.of_cases["min_vm_pu"][cases] = np.fmin.reduce(vm)
        self.of_cases["max_vm_pu"][cases] = np.fmax.reduce(vm)
        self.min_vm = np.fmin(self.min_vm, np.fmin.reduce(vm.T))
        self.max_vm = np.fmax(self.max_vm, np.fmax.reduce(vm.T))

    def add_loadings(self, flows: Flows, is_live: Array) -> None:
        carries = is_live.repeat(2, axis=0) & flows.has_converged
        loading = np.where(carries, self._loading(flows.readings.flow, flows.readings.vm), 0)
        if not (is_loaded := loading.any(axis=0)).any():
            return
        cases, worst_end = flows.numbers[is_loaded], loading.argmax(axis=0)[is_loaded]
        self.of_cases["max_loading_percent"][cases] = loading.max(axis=0)[is_loaded]
        self.of_cases["most_loaded"][cases] = self.element_of_end[worst_end]
        highest, worst_case = loading.max(axis=1), flows.numbers[loading.argmax(axis=1)]
        self.cause = np.where(highest > self.max_loading, worst_case, self.cause)
        self.max_loading = np.maximum(self.max_loading, highest)

    def bus_columns(self) -> Columns:
        return {
            "min_vm_pu": np.append(self.min_vm, np.nan)[self.grid.node_of_bus],
            "max_vm_pu": np.append(self.max_vm, np.nan)[self.grid.node_of_bus],
        }

    def branch_columns(self, name: str, labels: list[str]) -> Columns:
        # An element that is not in use has the branch -1, whose ends read the two extra entries.
        loading, cause = np.append(self.max_loading, [np.nan] * 2), np.append(self.cause, [-1, -1])
        branch = self.grid.placements[name].branch
        ends = np.array([2 * branch[winding] + end for _, winding, end in TERMINALS[name]])
        worst_terminal = np.nan_to_num(loading[ends], nan=-1).argmax(axis=0)
        end = ends[worst_terminal, np.arange(ends.shape[1])]
        return {
            "max_loading_percent": loading[end],
            "outage": np.array([*labels, None])[cause[end]],
        }


def _ratings(problem: Problem) -> tuple[Array, Array, Array]:
    """For each branch end: its loading in % per MVA, whether current counts, and its element."""
    tables, count = problem.tables, 2 * len(problem.network.branches)
    percent, by_current, element = np.zeros(count), np.zeros(count, bool), np.full(count, None)
    for name in (name for name in _LOADED if len(tables[name])):
        current = name == "line" or problem.options.power_flow.trafo_loading == "current"
        labels = np.array([f"{name} {index}" for index in tables[name].index], object)
        for terminal, (_, winding, end) in enumerate(TERMINALS[name]):
            branch = problem.grid.placements[name].branch[winding]
            full = full_load(tables, problem.grid, name, terminal, current)
            is_rated = (branch >= 0) & (full > 0)
            at = 2 * branch[is_rated] + end
            percent[at] = 100 / full[is_rated]
            by_current[at], element[at] = current, labels[is_rated]
    return percent, by_current, element


def corrective_moves(
    problem: Problem,
    security: Security,
    failures: Sequence[Failure],
    base: Point,
    moves: Mapping[int, Array],
) -> pd.DataFrame:
    """`res_corrective`: the power of each unit that moves after an outage, in its table's sign."""
    units, rows = security.moves, []
    sign = np.array([UNIT_SIGNS[table] for table in units.table])
    before = sign * base.values[Quantity.P][units.row]
    least_move = CONIC_ACCURACY * security.base.power_scale
    for number, move in sorted(moves.items()):
        is_live, change = security.live(np.array([number]))[2][units.row, 0], sign * move
        for k in np.flatnonzero(is_live & (np.abs(move) > least_move)):
            table, label = units.table[k], failures[number].label
            index = problem.tables[table].index[units.element[k]]
            rows.append((label, table, index, before[k] + change[k], change[k]))
    return pd.DataFrame(rows, columns=["outage", "table", "element", "p_mw", "change_mw"])
