"""DC grids: `bus_dc`, `line_dc`, and the converters `vsc` that join them to the AC grid.

A DC grid is stated as an AC grid of pure resistances without reactive power, so every relaxation
has a cone for each line. A converter is a unit on each side, each behind an impedance, and their
powers cancel. One that holds the DC voltage is the slack of its DC grid.
"""

from dataclasses import replace

import numpy as np

from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.graph import components
from pp_cdf._core.network.limits import UPPER
from pp_cdf._core.network.responses import Aims, Responses, each_alone, holding_remote_voltages
from pp_cdf._core.network.security import Reactions
from pp_cdf._core.sheet import Sheet
from pp_cdf._core.types import Array
from pp_cdf._pandapower.devices.device import (
    Device,
    Measured,
    expression_rows,
    inner_nodes,
    with_branches,
    with_inner_nodes,
    with_nodes,
)
from pp_cdf._pandapower.options import ProblemOptions
from pp_cdf._pandapower.read.builder import NetworkBuilder, stated_limits
from pp_cdf._pandapower.read.grid import Grid, Placement
from pp_cdf._pandapower.read.validation import in_service, refuse_references
from pp_cdf._pandapower.tables import Tables

_MODES = {"control_mode_ac": ("vm_pu", "q_mvar"), "control_mode_dc": ("vm_pu", "p_mw")}
_SET_POINTS = {"vsc": "control_value_ac", "vsc_dc": "control_value_dc"}


class DcGrid(Device):
    """All DC buses, lines and converters. The units "vsc" and "vsc_dc" are the two sides."""

    def is_in(self, tables: Tables, options: ProblemOptions) -> bool:
        return any(len(tables[name]) for name in ("bus_dc", "vsc", "line_dc"))

    def extend(self, tables: Tables, grid: Grid) -> Grid:
        _check(tables)
        vsc, line, bus = tables["vsc"], tables["line_dc"], tables["bus_dc"]
        dc_bus, ends = vsc.positions("bus_dc", bus), _line_ends(tables)
        is_closed = in_service(line) & in_service(bus)[ends].all(axis=1)
        runs = (grid.nodes(tables, "vsc") >= 0) & in_service(bus)[dc_bus]
        holds_voltage = runs & (vsc.texts("control_mode_dc") == "vm_pu")
        island = components(len(bus), *ends[is_closed].T)
        is_supplied = np.isin(island, island[dc_bus[holds_voltage]])
        vsc.fault(
            runs & ~is_supplied[dc_bus],
            "control_mode_dc",
            "no converter holds this DC grid's vm_pu",
        )
        tables.raise_faults()

        kv = bus.numbers("vn_kv")
        grid, node = with_nodes(grid, kv, is_supplied)
        line_nodes = np.where(is_closed[:, None], node[ends], -1)
        grid = with_branches(grid, "line_dc", line_nodes, _line_ohm(line) / kv[ends[:, 0]] ** 2)
        ac_node, dc_node = np.where(runs, [grid.nodes(tables, "vsc"), node[dc_bus]], -1)
        z_ohm = vsc.numbers("r_ohm") + 1j * vsc.numbers("x_ohm")
        grid = with_inner_nodes(grid, "vsc", ac_node, z_ohm)
        r_ohm, no_load_loss = vsc.numbers("r_dc_ohm"), vsc.numbers("pl_dc_mw", 0.0)
        grid = with_inner_nodes(grid, "vsc_dc", dc_node, r_ohm, no_load_loss)
        buses = Placement(np.zeros((0, len(bus)), int), node[None, :, None], kv[None, :, None])
        return replace(
            grid,
            placements=grid.placements | {"bus_dc": buses},
            references=np.r_[grid.references, inner_nodes(grid, "vsc_dc")[holds_voltage]],
        )

    def unit_nodes(self, tables: Tables, grid: Grid) -> dict[str, Array]:
        return {name: inner_nodes(grid, name) for name in ("vsc", "vsc_dc")}

    def state(self, builder: NetworkBuilder) -> None:
        units = builder.dispatch.of
        twins = np.array([units["vsc"], units["vsc_dc"]])[:, units["vsc"] >= 0]
        lossless = Expressions.of(Quantity.P, twins[0]) + Expressions.of(Quantity.P, twins[1])
        builder.equations.append(lossless)
        balancing = Responses.keeping(lossless, each_alone(twins[0], Quantity.P))
        builder.reactions += [
            Reactions(balancing, twins=twins),
            _ac_side(builder),
            _dc_side(builder),
        ]

        node = builder.grid.placements["bus_dc"].node[0, :, 0]
        builder.add_range(builder.tables["bus_dc"], "vm_pu", Quantity.VM, node, "voltage")
        _add_loading_limits(builder)

    def results(self, measured: Measured) -> dict[str, dict[str, Array]]:
        tables, placements, vm = measured.tables, measured.grid.placements, measured.vm
        drawn, drawn_dc = (measured.flow[placements[n].branch[0], 0] for n in ("vsc", "vsc_dc"))
        (outer, inner), (outer_dc, inner_dc) = (placements[n].node[0].T for n in ("vsc", "vsc_dc"))
        converters = {
            "p_mw": drawn.real,
            "q_mvar": drawn.imag,
            "p_dc_mw": drawn_dc.real,
            "vm_internal_pu": vm[inner],
            "va_internal_degree": measured.va[inner],
            "vm_pu": vm[outer],
            "va_degree": measured.va[outer],
            "vm_internal_dc_pu": vm[inner_dc],
            "vm_dc_pu": vm[outer_dc],
        }
        dc_bus = tables["vsc"].positions("bus_dc", tables["bus_dc"])
        buses = {
            "vm_pu": vm[placements["bus_dc"].node[0, :, 0]],
            "p_mw": np.bincount(dc_bus, drawn_dc.real, len(tables["bus_dc"])) + 0.0,
        }
        return {
            "vsc": converters,
            "bus_dc": buses,
            "line_dc": _line_results(measured, buses["vm_pu"]),
        }


def _line_ends(tables: Tables) -> Array:
    line, bus = tables["line_dc"], tables["bus_dc"]
    return np.column_stack([line.positions(f"{end}_bus_dc", bus) for end in ("from", "to")])


def _line_ohm(line: Sheet) -> Array:
    return line.numbers("r_ohm_per_km") * line.numbers("length_km") / line.numbers("parallel", 1.0)


def _rated_ka(line: Sheet) -> Array:
    return line.numbers("max_i_ka") * line.numbers("df", 1.0) * line.numbers("parallel", 1.0)


def _check(tables: Tables) -> None:
    vsc, line, bus = tables["vsc"], tables["line_dc"], tables["bus_dc"]
    for sheet, column in ((vsc, "bus_dc"), (line, "from_bus_dc"), (line, "to_bus_dc")):
        refuse_references(sheet, column, sheet.positions(column, bus) < 0, "bus_dc")
    for column, modes in _MODES.items():
        is_unknown = in_service(vsc) & ~np.isin(vsc.texts(column), modes)
        vsc.fault(is_unknown, column, f"only {' and '.join(map(repr, modes))} are supported")
    is_passive = in_service(vsc) & ~vsc.flags("controllable", True)
    vsc.fault(is_passive, "controllable", "only a converter that regulates is supported")
    tables.raise_faults()
    kv = bus.numbers("vn_kv")[_line_ends(tables)]
    line.fault(
        in_service(line) & (kv[:, 0] != kv[:, 1]), "to_bus_dc", "has another vn_kv than from_bus_dc"
    )


def _add_loading_limits(builder: NetworkBuilder) -> None:
    """A DC line has the same current at both ends, so only its from end is limited."""
    line, placement = builder.tables["line_dc"], builder.grid.placements["line_dc"]
    column, branch = "max_loading_percent", placement.branch[0]
    is_rated = (branch >= 0) & (line.numbers(column) > 0)
    line.fault(is_rated & ~(line.numbers("max_i_ka") > 0), "max_i_ka", "must be positive")
    with np.errstate(divide="ignore", invalid="ignore"):
        scale = 100 / (_rated_ka(line) * placement.base_kv[0, :, 0])
    rows = np.where(is_rated, 2 * branch, -1)
    builder.limits.append(
        stated_limits(line, column, Quantity.CURRENT, rows, UPPER, "loading", scale)
    )


def _held_flow(builder: NetworkBuilder, side: str, chosen: Array, flow: Quantity) -> Expressions:
    """Hold what some converters draw from the bus on one side."""
    vsc, column = builder.tables["vsc"], _SET_POINTS[side]
    drawn = Expressions.of(flow, 2 * builder.grid.placements[side].branch[0, chosen])
    rows = expression_rows(builder, drawn, chosen)
    builder.add_set_point(vsc, column, Quantity.EXPRESSION, rows, vsc.numbers(column))
    return drawn


def _held_voltage(builder: NetworkBuilder, side: str, chosen: Array) -> Array:
    """Hold the voltage of some converters' buses on one side, and return those nodes."""
    vsc, column = builder.tables["vsc"], _SET_POINTS[side]
    node, vm = builder.grid.placements[side].node[0, :, 0], vsc.numbers(column)
    vsc.fault(chosen & ~(vm > 0), column, "must be a positive voltage")
    builder.add_set_point(vsc, column, Quantity.VM, np.where(chosen, node, -1), vm)
    return node[chosen]


def _ac_side(builder: NetworkBuilder) -> Reactions:
    """Hold each converter's AC voltage or Q, and return how it does so after an outage."""
    unit, mode = builder.dispatch.of["vsc"], builder.tables["vsc"].texts("control_mode_ac")
    by_vm, by_q = ((unit >= 0) & (mode == name) for name in _MODES["control_mode_ac"])
    drawn = _held_flow(builder, "vsc", by_q, Quantity.FLOW_Q)
    responses = [
        holding_remote_voltages(unit[by_vm], _held_voltage(builder, "vsc", by_vm)),
        Responses.keeping(drawn, each_alone(unit[by_q], Quantity.Q)),
    ]
    return Reactions(Responses.join(responses))


def _dc_side(builder: NetworkBuilder) -> Reactions:
    """Hold each converter's DC voltage or P, and return how it does so after an outage.

    In a grid of resistances the angles follow Q. So the slack's Q holds its angle, and stays zero.
    """
    unit, mode = builder.dispatch.of["vsc_dc"], builder.tables["vsc"].texts("control_mode_dc")
    by_vm, by_p = ((unit >= 0) & (mode == name) for name in _MODES["control_mode_dc"])
    builder.hold_at_zero(Quantity.Q, unit[by_p])
    drawn = _held_flow(builder, "vsc_dc", by_p, Quantity.FLOW_P)
    voltages = Expressions.of(Quantity.VM, _held_voltage(builder, "vsc_dc", by_vm))
    angles = Aims.of(angle_bus=inner_nodes(builder.grid, "vsc_dc")[by_vm])
    responses = [
        Responses.keeping(drawn, each_alone(unit[by_p], Quantity.P)),
        Responses.keeping(voltages, each_alone(unit[by_vm], Quantity.P)),
        Responses.aiming(angles, each_alone(unit[by_vm], Quantity.Q)),
    ]
    return Reactions(Responses.join(responses), anchors=unit[by_vm])


def _line_results(measured: Measured, vm_of_bus: Array) -> dict[str, Array]:
    placement, line = measured.grid.placements["line_dc"], measured.tables["line_dc"]
    power, vm = measured.flow[placement.branch[0]].real.T, vm_of_bus[_line_ends(measured.tables)].T
    current = np.nan_to_num(power / (vm * placement.base_kv[0].T))
    largest = np.abs(current).max(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        loading = 100 * largest / _rated_ka(line)
    return {
        "p_from_mw": power[0],
        "p_to_mw": power[1],
        "pl_mw": power.sum(axis=0),
        "i_from_ka": current[0],
        "i_to_ka": current[1],
        "i_ka": largest,
        "vm_from_pu": vm[0],
        "vm_to_pu": vm[1],
        "loading_percent": loading,
    }
