"""Voltage, power, loading and angle limits, from the element tables."""

from dataclasses import replace

import numpy as np

from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.limits import LOWER, SET_POINT, UPPER, Limits
from pp_cdf._core.network.network import Breakpoints
from pp_cdf._core.network.point import wrapped
from pp_cdf._core.types import Array
from pp_cdf._pandapower.read.builder import NetworkBuilder, stated_limits
from pp_cdf._pandapower.read.grid import Grid
from pp_cdf._pandapower.read.validation import controllable, scaled
from pp_cdf._pandapower.schema import TERMINALS, UNIT_SIGNS
from pp_cdf._pandapower.tables import Tables

#: A column that only our own copies of a net have. It makes a slack gen hold its voltage, and a DC
#: line its power and its voltages, as they do in `runpp`.
HELD = "_holds_set_points"


def add_voltage_limits(builder: NetworkBuilder) -> None:
    """The limits of all buses and gens at a node apply together. Inner nodes have none."""
    tables, grid = builder.tables, builder.grid
    first = len(builder.limits)
    node_of_bus = grid.node_of_bus.copy()
    for name in ("ext_grid", "gen", "xward"):
        sheet, unit = tables[name], builder.dispatch.of[name]
        if not len(sheet):
            continue
        held = (unit >= 0) & (True if name == "xward" or HELD in sheet else ~controllable(sheet))
        node = np.where(held, builder.dispatch.units.bus[unit], -1)
        builder.add_set_point(sheet, "vm_pu", Quantity.VM, node, sheet.numbers("vm_pu"))
        if name == "ext_grid":  # its set point overrides the limits of its own bus
            node_of_bus[tables.bus_of(name)[held]] = -1
    _hold_dcline_voltages(builder, Limits.join(builder.limits[first:]).row)
    _check_set_points_agree(tables, Limits.join(builder.limits[first:]), len(grid))
    builder.add_range(tables["bus"], "vm_pu", Quantity.VM, node_of_bus, "voltage")
    builder.add_range(tables["gen"], "vm_pu", Quantity.VM, grid.nodes(tables, "gen"), "voltage")


def _hold_dcline_voltages(builder: NetworkBuilder, taken: Array) -> None:
    """As in `runpp`, other set points at a node go before a DC line's."""
    sheet = builder.tables["dcline"]
    for end in ("from", "to") if HELD in sheet else ():
        node, column = builder.grid.nodes(builder.tables, "dcline", f"{end}_bus"), f"vm_{end}_pu"
        node = np.where(np.isin(node, taken), -1, node)
        builder.add_set_point(sheet, column, Quantity.VM, node, sheet.numbers(column))


def _check_set_points_agree(tables: Tables, set_points: Limits, node_count: int) -> None:
    if len(set_points) <= 2:  # one set point is two limits
        return
    held = set_points.hard_range(Quantity.VM, node_count)
    clash = set_points[
        (held.lower.value > held.upper.value)[set_points.row] & (set_points.side == UPPER)
    ]
    problem = "differs from another voltage set point at the same bus"
    for name, column in sorted(set(zip(clash.table, clash.column, strict=True))):
        elements = clash.element[(clash.table == name) & (clash.column == column)]
        tables[name].fault(elements, column, problem)


def add_power_limits(builder: NetworkBuilder, on_curve: dict[str, Array]) -> None:
    """P and Q ranges in each element's own sign. A capability curve replaces the Q range."""
    for name, sign in UNIT_SIGNS.items():
        sheet, unit = builder.tables[name], builder.dispatch.of[name]
        if not (unit >= 0).any():
            continue
        off_curve = np.where(on_curve.get(name, False), -1, unit)
        builder.add_range(sheet, "q_mvar", Quantity.Q, off_curve, "power", sign)
        if name == "gen":
            free, power = controllable(sheet), scaled(sheet, "p_mw")
            builder.add_set_point(sheet, "p_mw", Quantity.P, np.where(free, -1, unit), power)
            held = sheet.index[(unit >= 0) & ~free & sheet.flags("slack", False)]
            if len(held) and not builder.options.power_flow.distributed_slack:
                builder.tables.notes.append(
                    f"gen {held[0]} is a slack but not controllable, so it holds its p_mw and "
                    "cannot balance the net"
                )
            unit = np.where(free, unit, -1)
        builder.add_range(sheet, "p_mw", Quantity.P, unit, "power", sign)
    builder.hold_at_zero(Quantity.P, builder.dispatch.of["xward"])


def add_dclines(builder: NetworkBuilder) -> None:
    """DC lines in either direction, with `runpp`'s losses on the power sent."""
    sheet, units = builder.tables["dcline"], builder.dispatch.of
    if not (units["dcline"] >= 0).any():
        return
    builder.add_range(sheet, "q_from_mvar", Quantity.Q, units["dcline"], "power")
    builder.add_range(sheet, "q_to_mvar", Quantity.Q, units["dcline_to"], "power")
    lowest = sheet.numbers("p_mw" if HELD in sheet else "min_p_mw")
    highest = sheet.numbers("p_mw" if HELD in sheet else "max_p_mw")
    _add_dcline_ranges(builder, lowest, highest)
    _add_dcline_losses(builder, only_forward=lowest >= 0)


def _add_dcline_ranges(builder: NetworkBuilder, lowest: Array, highest: Array) -> None:
    """Each limit applies at the end that sends: the from end if it is positive, else the to end."""
    sheet, units = builder.tables["dcline"], builder.dispatch.of
    forward, backward = lowest >= 0, highest < 0
    # An idle line still draws its standing loss, whatever it may send.
    highest = np.where(forward | backward, highest, np.maximum(highest, sheet.numbers("loss_mw")))
    for where, end, side, scale in (
        (~backward, "dcline", UPPER, -1),
        (backward, "dcline_to", UPPER, 1),
        (np.isnan(lowest), "dcline_to", UPPER, -1),  # without min_p_mw, max_p_mw holds both ways
        (forward, "dcline", LOWER, -1),
        (lowest < 0, "dcline_to", LOWER, 1),
    ):
        column, stated = ("max_p_mw", highest) if side == UPPER else ("min_p_mw", lowest)
        column, kind = ("p_mw", SET_POINT) if HELD in sheet else (column, "power")
        rows = np.where(where, units[end], -1)
        builder.limits.append(
            stated_limits(sheet, column, Quantity.P, rows, side, kind, scale, stated)
        )


def _add_dcline_losses(builder: NetworkBuilder, only_forward: Array) -> None:
    """With `a` drawn at the from end and `b` at the to end, `a + b = loss_mw + loss max(a, b)`."""
    sheet, (element, fr) = builder.tables["dcline"], builder.dispatch.chosen("dcline")
    to = builder.dispatch.of["dcline_to"][element]
    kept = 1 - sheet.numbers("loss_percent")[element] / 100
    standing = sheet.numbers("loss_mw")[element]
    forward = Expressions.of(Quantity.P, fr, kept) + Expressions.of(Quantity.P, to) + standing
    # Past the point where both ends draw the same, the to end sends and the slope changes.
    # In runpp an end can also be the sender while it draws less, so the two directions overlap.
    equal_draw = standing / (1 + kept)
    breakpoints = Breakpoints.of(
        unit=to, at=-equal_draw, overlap_below=standing - equal_draw, overlap_above=equal_draw
    )
    turns = np.flatnonzero(~only_forward[element] & (kept < 1))
    if_reversed = builder.shortfall(breakpoints[turns], (1 - kept**2)[turns])
    builder.equations.append(forward + if_reversed.sum_by(turns, len(element)))


def full_load(tables: Tables, grid: Grid, name: str, terminal: int, by_current: bool) -> Array:
    """The current, or apparent power, at which a terminal of each element is loaded to 100 %."""
    sheet, (label, winding, end) = tables[name], TERMINALS[name][terminal]
    base_kv = grid.placements[name].base_kv[winding]
    if name == "impedance":
        return sheet.numbers("sn_mva")
    circuits = (
        1.0 if name == "trafo3w" else sheet.numbers("df", 1.0) * sheet.numbers("parallel", 1.0)
    )
    if name == "line":
        return (
            circuits * sheet.numbers("max_i_ka") * np.sqrt(3) * base_kv[:, end if by_current else 0]
        )
    rating = circuits * sheet.numbers("sn_mva" if name == "trafo" else f"sn_{label}_mva")
    return rating * base_kv[:, end] / sheet.numbers(f"vn_{label}_kv") if by_current else rating


def add_loading_limits(builder: NetworkBuilder) -> None:
    """`max_loading_percent` at every terminal; empty or 0 means no limit."""
    options = builder.options
    for name, terminals in TERMINALS.items():
        sheet, branch = builder.tables[name], builder.grid.placements[name].branch
        if not len(sheet) or "max_loading_percent" not in sheet:
            continue
        by_power = name.startswith("trafo") and options.power_flow.trafo_loading == "power"
        by_current = options.flow_limit == "current" and not by_power
        limited = sheet.numbers("max_loading_percent") > 0
        for terminal, (_, winding, end) in enumerate(terminals):
            rows = np.where(limited & (branch[winding] >= 0), 2 * branch[winding] + end, -1)
            with np.errstate(divide="ignore", invalid="ignore"):
                scale = 100 / full_load(builder.tables, builder.grid, name, terminal, by_current)
            quantity = Quantity.CURRENT if by_current else Quantity.APPARENT
            builder.limits.append(
                stated_limits(sheet, "max_loading_percent", quantity, rows, UPPER, "loading", scale)
            )


def add_angle_limits(builder: NetworkBuilder) -> None:
    """The optional columns `min_va_diff_degree` and `max_va_diff_degree`."""
    for name in ("line", "trafo", "impedance"):
        sheet, branch = builder.tables[name], builder.grid.placements[name].branch[0]
        has_limits = "min_va_diff_degree" in sheet or "max_va_diff_degree" in sheet
        if not (has_limits and (branch >= 0).any()):
            continue
        low, high = (np.radians(sheet.numbers(f"{end}_va_diff_degree")) for end in ("min", "max"))
        low, high = (np.where(np.abs(limit) < 2 * np.pi, limit, np.nan) for limit in (low, high))
        shift = np.angle(builder.grid.branches.tap)[branch]
        # A range such as 300 to 359 degrees is moved by whole turns to lie round the shift.
        middle = np.nan_to_num((np.fmin(low, high) + np.fmax(low, high)) / 2) - shift
        turns = np.where(
            np.isfinite(low + high) | (np.abs(middle) > 1.5 * np.pi), wrapped(middle) - middle, 0
        )
        for side, end, limit in ((LOWER, "min", low), (UPPER, "max", high)):
            rows = np.where(np.abs(limit + turns - shift) < np.pi, branch, -1)
            limits = stated_limits(
                sheet, f"{end}_va_diff_degree", Quantity.ANGLE, rows, side, "angle", np.degrees(1)
            )
            builder.limits.append(replace(limits, bound=limits.bound + turns[limits.element]))
