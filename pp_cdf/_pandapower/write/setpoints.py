"""The only code that changes a net's input tables, and only on request."""

import numpy as np
import pandas as pd

from pp_cdf._core.errors import InvalidNet
from pp_cdf._core.models import ACTIVE_POWER
from pp_cdf._core.sheet import Sheet
from pp_cdf._core.types import Array, Net
from pp_cdf._pandapower.devices.shared_slack import imbalance_of_results, slack_weights
from pp_cdf._pandapower.options import PowerFlowOptions
from pp_cdf._pandapower.read.controllers import controlled_sgens
from pp_cdf._pandapower.read.controls import POSITION_COLUMNS
from pp_cdf._pandapower.read.demand import load_shares, voltage_dependence
from pp_cdf._pandapower.read.switches import state_column, state_of
from pp_cdf._pandapower.read.thyristors import ANGLE
from pp_cdf._pandapower.read.validation import controllable, in_service, supplied_in_results
from pp_cdf._pandapower.schema import SCHEMAS
from pp_cdf._pandapower.tables import Tables

_UNITS = ("ext_grid", "gen", "sgen", "load", "storage", "dcline")
#: MW: runpp takes a DC line with p_mw = 0 to run backwards, so an idle one sends this much.
_IDLE_FORWARD = 1e-15
#: A table, a column, a mask of the rows that change, and a value for every row.
Change = tuple[str, str, Array, Array]


def apply_setpoints(net: Net) -> None:
    """Write the optimised set points into the element tables, so that ``runpp`` gives the result.

    Sets ``p_mw``, ``q_mvar`` and ``scaling`` of controllable elements, the voltage set points of
    gens, ext_grids and DC lines, ``dcline.p_mw``, and any optimised ``tap_pos`` and ``step``.
    It also sets what controllers and thyristors have chosen, since ``runpp`` starts from that.
    After switching it sets ``closed`` and ``in_service``, and after expansion it adds the lines.
    After ``slack_angles="free"`` it also sets ``ext_grid.va_degree``, and a slack gen whose angle
    has moved stops being a slack. After the DC model, voltages and reactive powers stay.

    Raises:
        InvalidNet: if the net holds no OPF result, or elements were added or removed since.
            Changed values are not noticed.
    """
    tables = Tables(net)
    if not net.get("OPF_converged") or "lam_p" not in net["res_bus"]:
        raise InvalidNet("the net holds no OPF result to apply; call pp_cdf.runopp first")
    for name in (name for name in ("bus", *_UNITS) if len(tables[name])):
        if not tables[f"res_{name}"].index.equals(tables[name].index):
            raise InvalidNet(f"{name} has changed since the OPF; call pp_cdf.runopp again")
    for name, column, where, values in set_points_of(tables):
        new = np.where(where, values, tables[name].numbers(column))
        net[name][column] = _in_column_type(net[name], column, new)
    _build_lines(net, tables)


def set_points_of(tables: Tables) -> list[Change]:
    """The changes to a net's tables that make `runpp` give its results, one for each column."""
    units = (tables[name] for name in _UNITS if len(tables[name]))
    changes = [change for sheet in units for change in _set_points(tables, sheet)]
    changes += _of_devices(tables)
    if tables["res_opf"].texts("model").tolist() in ([model] for model in ACTIVE_POWER):
        changes = [change for change in changes if not change[1].endswith(("_pu", "_mvar"))]
    for name, column in POSITION_COLUMNS.items():
        if column in tables[f"res_{name}"]:
            position = tables[f"res_{name}"].numbers(column)
            changes.append((name, column, ~np.isnan(position), position))
    for name in ("switch", "line", "trafo"):
        if (column := state_column(name)) in tables[f"res_{name}"]:
            state = tables.result(name, column)
            changes.append(
                (name, column, ~np.isnan(state) & (state != state_of(tables[name])), state)
            )
    return _merged([change for change in changes if change[2].any()])


def _merged(changes: list[Change]) -> list[Change]:
    """One change for each column. Where two set the same cell, the later one holds."""
    merged: dict[tuple[str, str], tuple[Array, Array]] = {}
    for name, column, where, values in changes:
        earlier_where, earlier_values = merged.get((name, column), (where, values))
        merged[name, column] = where | earlier_where, np.where(where, values, earlier_values)
    return [(name, column, where, values) for (name, column), (where, values) in merged.items()]


def _of_devices(tables: Tables) -> list[Change]:
    """Firing angles, and what a shared slack or a controller changes in the units' set points."""
    changes, options = [], tables["res_opf"]
    for name in ("svc", "tcsc"):
        if len(tables[name]):
            angle = tables.result(name, ANGLE)
            changes.append((name, ANGLE, ~np.isnan(angle), angle))
    if options.flags("distributed_slack", False).any():
        gen = tables["gen"]
        used = supplied_in_results(tables, "gen") & controllable(gen)
        share = slack_weights(gen) * imbalance_of_results(tables)
        changes.append(("gen", "p_mw", used, tables.result("gen", "p_mw") - share))
    if options.flags("run_control", False).any():
        sgen, scaling = tables["sgen"], tables["sgen"].numbers("scaling", 1.0)
        used = (
            supplied_in_results(tables, "sgen") & (scaling != 0) & (controlled_sgens(tables) >= 0)
        )
        # The sgen keeps its scaling, which also scales the Q that its controller sets.
        p, q = (tables.result("sgen", c) / np.where(used, scaling, 1) for c in ("p_mw", "q_mvar"))
        changes += [("sgen", "p_mw", used & controllable(sgen), p), ("sgen", "q_mvar", used, q)]
        changes.append(("sgen", "scaling", used, scaling))
    return changes


def _build_lines(net: Net, tables: Tables) -> None:
    """Move built candidates to `net.line`: switch on an equal row there, or else add one."""
    built = (tables.result("ne_line", "built") == 1) & in_service(tables["ne_line"])
    if not built.any():
        return
    line = net["line"]
    new = net["ne_line"].drop(columns="construction_cost").assign(in_service=True)
    same = [
        column for column in new if column in line and column not in ("in_service", "name", "geo")
    ]
    for index in new.index[built]:
        is_listed = index in line.index and not line.at[index, "in_service"]
        if is_listed and line.loc[index, same].equals(new.loc[index, same]):
            line.loc[index, "in_service"] = True
        else:
            line = pd.concat([line, new.loc[[index]].set_axis([max([-1, *line.index]) + 1])])
    net["line"] = line
    net["ne_line"]["in_service"] = in_service(tables["ne_line"]) & ~built


def _in_column_type(frame: pd.DataFrame, column: str, values: Array) -> Array:
    """Flags and whole positions keep their column's type."""
    kind = frame[column].dtype.kind if column in frame else "f"
    is_position = column in POSITION_COLUMNS.values() and (values == np.round(values)).all()
    keeps_type = kind == "b" or (kind in "iu" and is_position)
    return values.astype(frame[column].dtype) if keeps_type else values


def _set_points(tables: Tables, sheet: Sheet) -> list[Change]:
    name, result, vm = sheet.name, tables[f"res_{sheet.name}"], tables["res_bus"].numbers("vm_pu")
    at_bus = [vm[tables.bus_of(name, column)] for column in SCHEMAS[name].buses]
    if name == "dcline":
        return _dcline_set_points(sheet, result, *at_bus)
    used, changes = supplied_in_results(tables, name), []
    if name in ("ext_grid", "gen"):
        changes.append((name, "vm_pu", used, at_bus[0]))
        if "free" in tables["res_opf"].texts("slack_angles"):
            changes.append(_freed_angles(tables, sheet, used))
    if name == "ext_grid":
        return changes
    p, q = result.numbers("p_mw"), result.numbers("q_mvar")
    if name == "load":  # the table holds the power at nominal voltage
        dependent = bool(tables["res_opf"].numbers("voltage_depend_loads", 1.0).all())
        shares = load_shares(tables, PowerFlowOptions(voltage_depend_loads=dependent))
        change = voltage_dependence(shares, at_bus[0])
        p, q = p / (1 + change.real), q / (1 + change.imag)
    free = used & controllable(sheet)
    changes += [(name, "p_mw", free, p), (name, "scaling", free, np.ones(len(sheet)))]
    return changes if name == "gen" else [*changes, (name, "q_mvar", free, q)]


def _freed_angles(tables: Tables, sheet: Sheet, used: Array) -> Change:
    va = tables["res_bus"].numbers("va_degree")[tables.bus_of(sheet.name)]
    if sheet.name == "ext_grid":
        return "ext_grid", "va_degree", used, va
    # runpp holds every slack gen at the angle 0, so a gen whose angle has moved holds its P.
    return "gen", "slack", used & sheet.flags("slack", False) & (va != 0), 0 * va


def _dcline_set_points(sheet: Sheet, result: Sheet, vm_from: Array, vm_to: Array) -> list[Change]:
    drawn_from, drawn_to = result.numbers("p_from_mw"), result.numbers("p_to_mw")
    forward = (drawn_from >= drawn_to) | (sheet.numbers("min_p_mw") >= 0)
    p_mw = np.where(forward, drawn_from.clip(min=_IDLE_FORWARD), -drawn_to)
    # runpp runs a live terminal even if the other one is dead.
    delivers_nothing = sheet.numbers("loss_mw") / (1 - sheet.numbers("loss_percent") / 100)
    p_mw = np.where(np.isnan(vm_from), delivers_nothing, p_mw)
    at_from, at_to = (in_service(sheet) & ~np.isnan(vm) for vm in (vm_from, vm_to))
    return [
        ("dcline", "p_mw", at_from | at_to, p_mw),
        ("dcline", "vm_from_pu", at_from, vm_from),
        ("dcline", "vm_to_pu", at_to, vm_to),
    ]
