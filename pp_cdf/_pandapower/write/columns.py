"""The columns of pandapower's result tables, as `runpp` would fill them for a point."""

from typing import TypeAlias

import numpy as np

from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.point import Point
from pp_cdf._core.network.table import sum_by
from pp_cdf._core.types import Array
from pp_cdf._pandapower.devices.device import Measured
from pp_cdf._pandapower.read import demand
from pp_cdf._pandapower.read.branches import warming
from pp_cdf._pandapower.read.controls import POSITION_COLUMNS
from pp_cdf._pandapower.read.limits import full_load
from pp_cdf._pandapower.read.problem import Problem
from pp_cdf._pandapower.read.topology import closed_couplers
from pp_cdf._pandapower.read.units import ADDED_Q
from pp_cdf._pandapower.read.validation import in_service
from pp_cdf._pandapower.schema import TERMINALS, UNIT_SIGNS

Columns: TypeAlias = dict[str, Array]
#: Tables whose power counts in `res_bus`, and its sign as a demand.
_AT_BUSES = demand.DEMAND_SIGNS | {"shunt": 1, "ext_grid": -1, "gen": -1}
_DEVICES_AT_BUSES = {"svc", "ssc", "vsc"}


def result_columns(problem: Problem, point: Point, position: Array) -> dict[str, Columns]:
    """By element table, the columns of its result table."""
    reader, tables = _Reader(problem, point, position), problem.tables
    results, bus_power = {}, np.zeros(len(tables["bus"]), complex)
    for name, sign in _AT_BUSES.items():
        if len(tables[name]):
            power = reader.power(name)
            results[name] = {"p_mw": power.real, "q_mvar": power.imag} | reader.voltages(name)
            bus_power += sum_by(tables.bus_of(name), sign * power, len(bus_power))
    for device in problem.setting.devices:
        results |= device.results(reader.measured)
    for name in results.keys() & _DEVICES_AT_BUSES:
        drawn = results[name].get("p_mw", 0) + 1j * results[name]["q_mvar"]
        bus_power += sum_by(tables.bus_of(name), drawn, len(bus_power))
    results["bus"] = reader.buses(bus_power)
    results |= {name: reader.branches(name) for name in TERMINALS if len(tables[name])}
    if len(tables["dcline"]):
        results["dcline"] = reader.dclines()
    if len(tables["switch"]):
        results["switch"] = reader.switches(results)
    if point.is_active_only:  # as in `rundcpp`
        for name in results.keys() & {*_AT_BUSES, "bus", "dcline"}:
            results[name] |= {c: v * np.nan for c, v in results[name].items() if "mvar" in c}
    for name, values in reader.positions.items():
        if name in results:
            results[name][POSITION_COLUMNS[name]] = values
    return {name: columns for name, columns in results.items() if len(tables[name])}


class _Reader:
    """Reads a point. Each vector ends in an extra entry, which index -1 (not in use) reads."""

    def __init__(self, problem: Problem, point: Point, position: Array) -> None:
        self.problem, self.tables, self.grid = problem, problem.tables, problem.grid
        self.vm, self.va = np.append(point.vm, np.nan), np.append(np.degrees(point.va), np.nan)
        self.injection, self.price = np.append(point.injection, 0), np.append(point.price, 0)
        self.flow = np.append(point.flow, [0, 0]).reshape(-1, 2)
        vectors = (self.vm, self.va, self.injection, self.flow, point.values[Quantity.SETTING])
        self.measured = Measured(self.tables, self.grid, problem.dispatch, *vectors)
        self.positions, taken = {}, 0
        for name, elements in problem.setting.controlled.elements.items():
            self.positions[name] = self.tables[name].numbers(POSITION_COLUMNS[name]).copy()
            self.positions[name][elements] = position[taken : taken + len(elements)]
            taken += len(elements)

    def power(self, name: str) -> Array:
        tables, node = self.tables, self.grid.nodes(self.tables, name)
        vm, power = np.where(node >= 0, self.vm[node], 0), np.zeros(len(node), complex)
        if name in demand.DEMAND_SIGNS:
            power = np.where(node >= 0, demand.nominal_power(tables[name]), 0)
        if name in UNIT_SIGNS:
            unit = self.problem.dispatch.of[name]
            power = np.where(unit >= 0, UNIT_SIGNS[name] * self.injection[unit], power)
        if name == "sgen" and ADDED_Q in self.problem.dispatch.of:
            power = power + 1j * self.injection[self.problem.dispatch.of[ADDED_Q]].imag
        if name == "load" and self.problem.setting.load_shares.any():
            change = demand.voltage_dependence(self.problem.setting.load_shares, vm)
            power = power + power.real * change.real + 1j * power.imag * change.imag
        if name in demand.SHUNT_TABLES:
            power = power + self.problem.setting.shunt_power[name] * vm**2
        if name in self.positions:
            moved = self.positions[name] - tables[name].numbers("step")
            power = power + np.nan_to_num(demand.step_power(tables) * moved) * vm**2
        if name == "xward":
            power = power + self.flow[self.grid.placements[name].branch[0], 0]
        return power + 0.0  # no negative zero

    def voltages(self, name: str) -> Columns:
        if name == "gen":
            node = self.grid.nodes(self.tables, name)
            return {
                "va_degree": np.nan_to_num(self.va[node]),
                "vm_pu": np.nan_to_num(self.vm[node]),
            }
        if name not in demand.SHUNT_TABLES:
            return {}
        columns = {"vm_pu": np.nan_to_num(self.vm[self.grid.node_of_bus[self.tables.bus_of(name)]])}
        return columns | (self._inner(name) if name == "xward" else {})

    def _inner(self, name: str) -> Columns:
        node = self.grid.placements[name].node[0, :, 1]
        return {"va_internal_degree": self.va[node], "vm_internal_pu": self.vm[node]}

    def buses(self, power: Array) -> Columns:
        node, live = self.grid.node_of_bus, in_service(self.tables["bus"])
        columns = {
            "vm_pu": self.vm[node],
            "va_degree": self.va[node],
            "p_mw": power.real,
            "q_mvar": power.imag,
            "lam_p": self.price[node].real,
            "lam_q": self.price[node].imag,
        }
        return {name: np.where(live, values, np.nan) for name, values in columns.items()}

    def _terminal(self, name: str, winding: int, end: int) -> tuple[Array, Array, Array]:
        """Power, current in kA and node at one terminal of each element."""
        placement = self.grid.placements[name]
        power, node = self.flow[placement.branch[winding], end], placement.node[winding, :, end]
        with np.errstate(divide="ignore", invalid="ignore"):
            current = np.abs(power) / (
                self.vm[node] * placement.base_kv[winding, :, end] * np.sqrt(3)
            )
        return power, current, node

    def branches(self, name: str) -> Columns:
        options = self.problem.options.power_flow
        by_current = name == "line" or options.trafo_loading == "current"
        powers, currents, voltages, loadings = Columns(), Columns(), Columns(), []
        loss = np.zeros(len(self.tables[name]), complex)
        for terminal, (label, winding, end) in enumerate(TERMINALS[name]):
            power, currents[f"i_{label}_ka"], node = self._terminal(name, winding, end)
            powers |= {f"p_{label}_mw": power.real, f"q_{label}_mvar": power.imag}
            voltages |= {f"vm_{label}_pu": self.vm[node], f"va_{label}_degree": self.va[node]}
            loss += power
            with np.errstate(divide="ignore", invalid="ignore"):
                load = np.abs(power) / (self.vm[node] if by_current else 1)
                loadings.append(
                    100 * load / full_load(self.tables, self.grid, name, terminal, by_current)
                )
        columns = powers | {"pl_mw": loss.real, "ql_mvar": loss.imag} | currents
        if name == "impedance":
            return columns
        if name == "line":
            columns["i_ka"] = np.maximum(*currents.values())
        columns |= voltages | (self._inner(name) if name == "trafo3w" else {})
        columns["loading_percent"] = np.max(loadings, axis=0)
        if name == "line" and options.consider_line_temperature:
            line = self.tables[name]
            columns["r_ohm_per_km"] = line.numbers("r_ohm_per_km") * warming(line)
        return columns

    def dclines(self) -> Columns:
        units, powers, voltages = self.problem.dispatch.of, Columns(), Columns()
        for label, unit in (("from", units["dcline"]), ("to", units["dcline_to"])):
            power = 0.0 - self.injection[unit]
            node = self.grid.nodes(self.tables, "dcline", f"{label}_bus")
            powers |= {f"p_{label}_mw": power.real, f"q_{label}_mvar": power.imag}
            voltages |= {
                f"vm_{label}_pu": np.nan_to_num(self.vm[node]),
                f"va_{label}_degree": np.nan_to_num(self.va[node]),
            }
        return powers | {"pl_mw": powers["p_from_mw"] + powers["p_to_mw"]} | voltages

    def switches(self, results: dict[str, Columns]) -> Columns:
        switch = self.tables["switch"]
        impedant, kind = closed_couplers(self.tables)[1], switch.texts("et")
        (s_from, i_from, _), (s_to, i_to, _) = (self._terminal("switch", 0, end) for end in (0, 1))
        current = np.where(impedant, np.maximum(i_from, i_to), np.nan)
        if (at_line := kind == "l").any():
            line = switch.positions("element", self.tables["line"])[at_line]
            current[at_line] = results["line"]["i_ka"][line]
        if (at_trafo := kind == "t").any():
            trafo = switch.positions("element", self.tables["trafo"])[at_trafo]
            bus = self.tables.bus_of("switch")[at_trafo]
            at_hv = bus == self.tables.bus_of("trafo", "hv_bus")[trafo]
            i_hv, i_lv = results["trafo"]["i_hv_ka"][trafo], results["trafo"]["i_lv_ka"][trafo]
            current[at_trafo] = np.where(at_hv, i_hv, i_lv)
        current[~switch.flags("closed", True)] = 0
        with np.errstate(divide="ignore", invalid="ignore"):
            columns = {"i_ka": current, "loading_percent": 100 * current / switch.numbers("in_ka")}
        flows = {
            "p_from_mw": s_from.real,
            "q_from_mvar": s_from.imag,
            "p_to_mw": s_to.real,
            "q_to_mvar": s_to.imag,
        }
        return columns | {
            name: np.where(impedant, values, np.nan) for name, values in flows.items()
        }
