"""Checks of a net's input. Each rule records faults, so that all are reported together."""

from typing import Any

import numpy as np

from pp_cdf._core.errors import Fault
from pp_cdf._core.network.table import is_among
from pp_cdf._core.sheet import Sheet, require_finite
from pp_cdf._core.types import Array
from pp_cdf._pandapower.schema import (
    DEVICE_TABLES,
    OPTIONAL_COLUMNS,
    SCHEMAS,
    SWITCHED,
    TERMINALS,
    UNIT_SIGNS,
    UNSUPPORTED,
)
from pp_cdf._pandapower.tables import Tables

_RANGES = {
    **dict.fromkeys(("bus", "bus_dc"), ("vm_pu",)),
    **dict.fromkeys(("svc", "tcsc"), ("angle_degree",)),
    "ext_grid": ("p_mw", "q_mvar"),
    "gen": ("p_mw", "q_mvar", "vm_pu"),
    **dict.fromkeys(("sgen", "load", "storage"), ("p_mw", "q_mvar")),
    "dcline": ("p_mw", "q_from_mvar", "q_to_mvar"),
    **dict.fromkeys(("line", "trafo", "impedance"), ("va_diff_degree",)),
}


def in_service(sheet: Sheet) -> Array:
    """Which elements are switched on."""
    return sheet.flags("in_service", True)


def controllable(sheet: Sheet) -> Array:
    """Which elements are marked controllable; only for a gen is that the default."""
    return sheet.flags("controllable", sheet.name == "gen")


def scaled(sheet: Sheet, column: str) -> Array:
    """A column of powers times each element's `scaling`."""
    return sheet.numbers(column) * sheet.numbers("scaling", 1.0)


def supplied_in_results(tables: Tables, name: str) -> Array:
    """Which elements are in service at a bus that has a voltage in `res_bus`."""
    return in_service(tables[name]) & ~np.isnan(tables.result("bus", "vm_pu"))[tables.bus_of(name)]


def check_tables(tables: Tables, names: tuple[str, ...] = tuple(SCHEMAS)) -> None:
    """Record the faults of the named element tables."""
    for name in names:
        sheet = tables[name]
        if len(sheet) and name in SCHEMAS:
            _references_exist(tables, sheet)
            _parameters_are_finite(sheet)
            _ranges_are_ordered(sheet)
            if name in UNIT_SIGNS:
                _set_points_are_finite(sheet)
            if name in TERMINALS:
                _ratings_are_known(sheet)
            if name in _RULES:
                _RULES[name](tables, sheet)


def check_net(tables: Tables) -> None:
    """Record the faults of a whole net, apart from those of its costs."""
    check_tables(tables)
    for name in SCHEMAS:
        _note_misspelt_limits(tables, tables[name])
    if not _is_frequency(tables.net.get("f_hz", 50.0)):
        tables.faults.append(Fault("f_hz", [], "", "must be a finite number, not negative"))
    for name in UNSUPPORTED:
        sheet = tables[name]
        if len(sheet):
            problem = f"{name} elements are not supported; take them out of service"
            sheet.fault(in_service(sheet), "in_service", problem)
    if not any(where.any() for where in slacks(tables).values()):
        tables.faults.append(_NO_SLACK)


def refuse_devices(tables: Tables, study: str, names: tuple[str, ...] = DEVICE_TABLES) -> None:
    """Raise InvalidNet if any device of some tables is in service."""
    for sheet in (tables[name] for name in names if len(tables[name])):
        problem = f"{sheet.name} elements are not supported in {study}; take them out of service"
        sheet.fault(in_service(sheet), "in_service", problem)
        sheet.raise_faults()


def slacks(tables: Tables) -> dict[str, Array]:
    """Which ext_grids and gens are slacks in service at a bus in service."""
    live = np.append(in_service(tables["bus"]), True)  # a missing bus is reported elsewhere
    is_slack = {
        name: in_service(tables[name]) & live[tables.bus_of(name)] for name in ("ext_grid", "gen")
    }
    is_slack["gen"] &= tables["gen"].flags("slack", False)
    return is_slack


def slack_buses(tables: Tables) -> Array:
    """The position of each slack's bus."""
    return np.concatenate([tables.bus_of(name)[where] for name, where in slacks(tables).items()])


def refuse_references(
    sheet: Sheet, column: str, missing: Array, table: str, is_cost: bool = False
) -> None:
    """Record a fault for the rows that refer to an element that does not exist."""
    if not missing.any():
        return
    labels = np.unique(sheet.numbers(column)[missing])[:8]
    problem = f"{table} {', '.join(f'{label:.12g}' for label in labels)} does not exist"
    if is_cost:
        costs, rows = f"net.{sheet.name}", sheet.index[missing].tolist()
        problem += f"; if it was deleted, remove its cost too: {costs} = {costs}.drop({rows})"
    sheet.fault(missing, column, problem)


def _is_frequency(value: Any) -> bool:
    try:
        return 0 <= float(value) < np.inf
    except (TypeError, ValueError):
        return False


def _note_misspelt_limits(tables: Tables, sheet: Sheet) -> None:
    """A missing optional column is no limit, so a stray capital or space would drop one."""
    for column in sheet.frame.columns if len(sheet) else ():
        meant = str(column).strip().lower()
        if meant != column and meant in OPTIONAL_COLUMNS.get(sheet.name, ()):
            tables.notes.append(f"{sheet.name}: column {column!r} is not read; name it {meant!r}")


def _references_exist(tables: Tables, sheet: Sheet) -> None:
    sheet.check_index()
    for column in SCHEMAS[sheet.name].buses:
        missing = tables.bus_of(sheet.name, column) < 0
        refuse_references(sheet, column, missing, "bus")


def _parameters_are_finite(sheet: Sheet) -> None:
    schema, used = SCHEMAS[sheet.name], in_service(sheet)
    require_finite(sheet, schema.required + schema.positive, used)
    # An empty scaling or rating factor would make runpp's results NaN; 1 would be a guess.
    factors = tuple(c for c in ("scaling", "df", "parallel") if c in schema.defaults and c in sheet)
    require_finite(sheet, factors, used)
    for column, default in schema.defaults.items():
        sheet.fault(used & np.isinf(sheet.numbers(column, default)), column, "is NaN or infinite")
    for column in (*schema.positive, *(c for c in factors if c != "scaling")):
        sheet.fault(used & (sheet.numbers(column) <= 0), column, "must be positive")


def _ranges_are_ordered(sheet: Sheet) -> None:
    used = in_service(sheet)
    if sheet.name in ("sgen", "load", "storage"):
        used = used & controllable(sheet)
    for quantity in _RANGES.get(sheet.name, ()):
        if f"min_{quantity}" not in sheet and f"max_{quantity}" not in sheet:
            continue
        low, high = sheet.numbers(f"min_{quantity}"), sheet.numbers(f"max_{quantity}")
        sheet.fault(used & (low > high), f"min_{quantity}", f"exceeds max_{quantity}")
        sheet.fault(used & (low == np.inf), f"min_{quantity}", "is +inf")
        sheet.fault(used & (high == -np.inf), f"max_{quantity}", "is -inf")
        if quantity == "vm_pu":
            sheet.fault(used & (high <= 0), "max_vm_pu", "must be positive")


def _set_points_are_finite(sheet: Sheet) -> None:
    if sheet.name != "ext_grid":
        fixed = in_service(sheet) & ~controllable(sheet)
        require_finite(sheet, ("p_mw", "vm_pu" if sheet.name == "gen" else "q_mvar"), fixed)


def _ratings_are_known(sheet: Sheet) -> None:
    used, percent = in_service(sheet), sheet.numbers("max_loading_percent")
    sheet.fault(used & (percent < 0), "max_loading_percent", "must not be negative")
    if sheet.name == "line":
        unrated = used & (percent > 0) & np.isfinite(percent) & ~(sheet.numbers("max_i_ka") > 0)
        sheet.fault(unrated, "max_i_ka", "must be positive where max_loading_percent is set")
        sheet.fault(used & (sheet.numbers("length_km") < 0), "length_km", "must not be negative")


def _transformers(tables: Tables, sheet: Sheet) -> None:
    used = in_service(sheet)
    for winding in ("",) if sheet.name == "trafo" else ("_hv", "_mv", "_lv"):
        vkr, vk = f"vkr{winding}_percent", f"vk{winding}_percent"
        too_large = np.abs(sheet.numbers(vkr)) > np.abs(sheet.numbers(vk))
        sheet.fault(used & too_large, vkr, f"exceeds {vk}")
    tabular = sheet.flags("tap_dependency_table", False)
    if (used & tabular).any():
        listed = tables["trafo_characteristic_table"].numbers("id_characteristic")
        unknown = used & tabular & ~np.isin(sheet.numbers("id_characteristic_table"), listed)
        sheet.fault(unknown, "id_characteristic_table", "is not in trafo_characteristic_table")
    for tap in ("tap", "tap2"):
        if f"{tap}_changer_type" in sheet:
            _ideal_shifters(sheet, tap, used & ~tabular)


def _ideal_shifters(sheet: Sheet, tap: str, used: Array) -> None:
    has_side = sheet.texts(f"{tap}_side") != ""
    is_ideal = used & has_side & (sheet.texts(f"{tap}_changer_type") == "Ideal")
    degree, percent = f"{tap}_step_degree", f"{tap}_step_percent"
    has_both = (sheet.numbers(degree, 0.0) != 0) & (sheet.numbers(percent, 0.0) != 0)
    problem = f"an ideal phase shifter takes this or {percent}, not both"
    sheet.fault(is_ideal & has_both, degree, problem)
    require_finite(sheet, (f"{tap}_pos", f"{tap}_neutral"), is_ideal)


def _switches(tables: Tables, sheet: Sheet) -> None:
    kind = sheet.texts("et")
    sheet.fault(~is_among(kind, list(SWITCHED)), "et", f"must be one of {', '.join(SWITCHED)}")
    for code, name in SWITCHED.items():
        element, of_kind = sheet.positions("element", tables[name]), kind == code
        refuse_references(sheet, "element", of_kind & (element < 0), name)
        if name != "bus" and of_kind.any() and len(tables[name]):
            ends = np.array(
                [tables.bus_of(name, column)[element] for column in SCHEMAS[name].buses]
            )
            elsewhere = of_kind & (element >= 0) & (ends != tables.bus_of("switch")).all(axis=0)
            sheet.fault(
                elsewhere & ~sheet.flags("closed", True), "bus", f"is not a terminal of its {name}"
            )


def _dclines(_: Tables, sheet: Sheet) -> None:
    used, percent = in_service(sheet), sheet.numbers("loss_percent")
    sheet.fault(
        used & ((percent < 0) | (percent >= 100)), "loss_percent", "must be from 0 to below 100"
    )
    sheet.fault(used & (sheet.numbers("loss_mw") < 0), "loss_mw", "must not be negative")
    backwards = (sheet.numbers("max_p_mw") < 0) & np.isnan(sheet.numbers("min_p_mw"))
    sheet.fault(used & backwards, "max_p_mw", "must not be negative")


def _motors(_: Tables, sheet: Sheet) -> None:
    sheet.fault(in_service(sheet) & (sheet.numbers("cos_phi") > 1), "cos_phi", "must not exceed 1")


def _shunts(_: Tables, sheet: Sheet) -> None:
    rated = sheet.numbers("vn_kv", 1.0)
    sheet.fault(in_service(sheet) & ((rated <= 0) | np.isinf(rated)), "vn_kv", "must be positive")


_RULES = {
    "trafo": _transformers,
    "trafo3w": _transformers,
    "switch": _switches,
    "dcline": _dclines,
    "motor": _motors,
    "shunt": _shunts,
}
_NO_SLACK = Fault(
    "ext_grid",
    [],
    "",
    "the net has no slack: it needs an ext_grid, or a gen with slack=True, in service",
)
