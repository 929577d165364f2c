"""Fixed demands and shunts, summed at the nodes as `runpp` sums them."""

import numpy as np

from pp_cdf._core.network.fusing import Fusing
from pp_cdf._core.network.network import Buses, Loads
from pp_cdf._core.network.table import sum_by
from pp_cdf._core.sheet import Sheet
from pp_cdf._core.tolerances import ROUNDING
from pp_cdf._core.types import Array
from pp_cdf._pandapower.options import PowerFlowOptions, ProblemOptions
from pp_cdf._pandapower.read.grid import Grid
from pp_cdf._pandapower.read.slacks import reference_angles
from pp_cdf._pandapower.read.validation import controllable
from pp_cdf._pandapower.schema import UNIT_SIGNS
from pp_cdf._pandapower.tables import Tables

#: Tables with fixed powers, and the sign of their power as a demand.
DEMAND_SIGNS = {
    "load": 1,
    "sgen": -1,
    "storage": 1,
    "motor": 1,
    "ward": 1,
    "xward": 1,
    "asymmetric_load": 1,
    "asymmetric_sgen": -1,
}
SHUNT_TABLES = ("shunt", "ward", "xward")


def nominal_power(sheet: Sheet) -> Array:
    """Each element's constant power at nominal voltage, in its own sign."""
    number = sheet.numbers
    if sheet.name in ("ward", "xward"):
        return number("ps_mw") + 1j * number("qs_mvar")
    if sheet.name == "motor":
        with np.errstate(all="ignore"):
            p = number("pn_mech_mw") * number("loading_percent") / number("efficiency_percent")
            power = p + 1j * np.abs(p) * np.tan(np.arccos(number("cos_phi")))
    elif sheet.name.startswith("asymmetric"):
        power = np.sum(
            [number(f"p_{phase}_mw") + 1j * number(f"q_{phase}_mvar") for phase in "abc"], axis=0
        )
    else:
        power = number("p_mw") + 1j * number("q_mvar")
    return power * number("scaling", 1.0)


def fixed_loads(tables: Tables, grid: Grid) -> Loads:
    """All supplied elements whose power is not a decision."""
    parts = []
    for name, sign in DEMAND_SIGNS.items():
        sheet = tables[name]
        if not len(sheet):
            continue
        node = grid.nodes(tables, name)
        fixed = np.flatnonzero(
            (node >= 0) & ~(controllable(sheet) if name in UNIT_SIGNS else np.False_)
        )
        if name in UNIT_SIGNS or name in SHUNT_TABLES:
            p_column, q_column = ("p_mw", "q_mvar") if name in UNIT_SIGNS else ("ps_mw", "qs_mvar")
            stated = sheet.numbers(p_column) + 1j * sheet.numbers(q_column)
        else:
            p_column, q_column, stated = "scaling", "", sheet.numbers("scaling", 1.0)
        power = sign * nominal_power(sheet)[fixed]
        parts.append(
            Loads.of(
                bus=node[fixed],
                power=power,
                table=name,
                element=fixed,
                p_column=p_column,
                q_column=q_column,
                stated=stated[fixed],
            )
        )
    return Loads.join(parts)


def step_power(tables: Tables) -> Array:
    """The power of one step of each shunt at its bus's nominal voltage."""
    shunt = tables["shunt"]
    return (shunt.numbers("p_mw") + 1j * shunt.numbers("q_mvar")) * _rated_share(tables)


def _rated_share(tables: Tables) -> Array:
    bus_kv = tables["bus"].numbers("vn_kv")[tables.bus_of("shunt")]
    return (bus_kv / tables["shunt"].numbers("vn_kv", bus_kv)) ** 2


def shunt_power(tables: Tables, grid: Grid, name: str) -> Array:
    """The constant-impedance power of each shunt, ward or xward at nominal voltage."""
    sheet, used = tables[name], grid.nodes(tables, name) >= 0
    if name != "shunt":
        return np.where(used, sheet.numbers("pz_mw") + 1j * sheet.numbers("qz_mvar"), 0)
    power, table = step_power(tables) * sheet.numbers("step"), tables["shunt_characteristic_table"]
    for element in np.flatnonzero(used & sheet.flags("step_dependency_table", False)):
        same_id = (
            table.numbers("id_characteristic") == sheet.numbers("id_characteristic_table")[element]
        )
        rows = np.flatnonzero(same_id & (table.numbers("step") == sheet.numbers("step")[element]))
        if len(rows):
            listed = table.numbers("p_mw", 0.0) + 1j * table.numbers("q_mvar", 0.0)
            power[element] = listed[rows[0]] * _rated_share(tables)[element]
        elif sheet.numbers("step")[element] != 0:
            sheet.fault(np.array([element]), "step", "is not in shunt_characteristic_table")
    return np.where(used, power, 0)


def load_shares(tables: Tables, options: PowerFlowOptions) -> Array:
    """Each load's constant-current and constant-impedance shares, for P + 1j * for Q."""
    load = tables["load"]
    if not options.voltage_depend_loads:
        return np.zeros((2, len(load)), complex)

    def share(kind: str, power: str) -> Array:
        for_both = load.numbers(f"const_{kind}_percent", 0.0)
        return load.numbers(f"const_{kind}_{power}_percent", for_both) / 100

    for power in "pq":
        total = share("i", power) + share("z", power)
        load.fault(
            ~(np.abs(total) <= 1 + ROUNDING),
            f"const_z_{power}_percent",
            f"with const_i_{power}_percent, exceeds 100",
        )
    return np.array([share(kind, "p") + 1j * share(kind, "q") for kind in "iz"])


def voltage_dependence(shares: Array, vm: Array) -> Array:
    """The relative change of each load's P, + 1j * that of its Q, from nominal voltage to `vm`."""
    current_share, impedance_share = shares
    return np.asarray(current_share * (vm - 1) + impedance_share * (vm**2 - 1))


def build_buses(
    tables: Tables,
    grid: Grid,
    options: ProblemOptions,
    shares: Array,
    shunt_powers: dict[str, Array],
) -> Buses:
    """The nodes with their shunts, reference angles and voltage dependence."""
    shunt = grid.shunt
    for name, power in shunt_powers.items():
        shunt = shunt + sum_by(grid.nodes(tables, name).clip(min=0), power.conj(), len(grid))
    angle, is_slack = reference_angles(tables, grid, options)
    shares = _node_shares(tables, grid, shares, is_slack)
    return Buses.of(
        shunt=shunt,
        angle=angle,
        is_slack=is_slack,
        current_share=shares[0],
        impedance_share=shares[1],
        base_kv=grid.base_kv,
    )


def _node_shares(tables: Tables, grid: Grid, shares: Array, is_slack: Array) -> Array:
    """`runpp` gives a node's whole demand the plain mean of the shares of one bus's loads."""
    at_node = np.zeros((2, len(grid)), complex)
    if not shares.any():
        return at_node
    node, bus = grid.nodes(tables, "load"), tables.bus_of("load")
    used = node >= 0
    count = np.bincount(bus[used], minlength=len(grid.node_of_bus))
    sums = np.array([sum_by(bus[used], share[used], len(count)) for share in shares])
    means = sums / count.clip(min=1)
    in_order = _by_precedence(tables, grid)
    at_node[:, grid.node_of_bus[in_order]] = means[:, in_order]
    # What a slack or a voltage-controlling unit supplies is worked out from nominal demand.
    at_node.imag[:, _holds_voltage(tables, grid)] = 0
    at_node[:, is_slack] = 0
    _note_mixed_nodes(tables, grid, shares, at_node)
    if (free := used & controllable(tables["load"]) & shares.any(axis=0)).any():
        tables.notes.append(
            f"{tables['load'].named(free)}: the limits and costs of a controllable, "
            "voltage-dependent load apply to its power at nominal voltage, not to res_load"
        )
    return at_node


def _by_precedence(tables: Tables, grid: Grid) -> Array:
    """The buses with loads, in rising order of precedence.

    Of fused buses, runpp takes the shares of the one that comes last in a Python set of labels.
    """
    labels = list(set(tables["load"].numbers("bus").astype(int).tolist()))
    in_order = tables["bus"].find(np.array(labels))
    return in_order[np.isin(in_order, tables.bus_of("load")[grid.nodes(tables, "load") >= 0])]


def _holds_voltage(tables: Tables, grid: Grid) -> Array:
    ends = (("gen", "bus"), ("dcline", "from_bus"), ("dcline", "to_bus"))
    nodes = np.concatenate([grid.nodes(tables, name, column) for name, column in ends])
    return np.isin(np.arange(len(grid)), nodes)


def fusing_by(couplers: Array, tables: Tables, grid: Grid, node_count: int) -> Fusing:
    """How the loads at the first `node_count` nodes combine when couplers fuse those nodes."""
    precedence, in_order = np.full(len(grid), -1), _by_precedence(tables, grid)
    precedence[grid.node_of_bus[in_order]] = np.arange(len(in_order))
    return Fusing(couplers, precedence[:node_count], _holds_voltage(tables, grid)[:node_count])


def _note_mixed_nodes(tables: Tables, grid: Grid, shares: Array, at_node: Array) -> None:
    mixed = []
    for name in DEMAND_SIGNS:
        node, stated = grid.nodes(tables, name), shares if name == "load" else 0
        differs = (np.abs(at_node[:, node] - stated) > ROUNDING).any(axis=0)
        mixed.append(tables.bus_of(name)[(node >= 0) & differs])
    if len(buses := np.unique(np.concatenate(mixed))):
        tables.notes.append(
            f"{tables['bus'].named(buses)}: voltage-dependent loads share a bus with other "
            "elements. As in runpp, one dependence applies to the bus's whole demand, so the "
            "element results there do not add up to the flows. Give such loads their own bus."
        )


def note_unsupplied_load(tables: Tables, grid: Grid) -> None:
    """Warn of load in service that has no path to a slack."""
    total, buses = 0.0, []
    for name in ("load", "motor", "ward", "xward", "asymmetric_load"):
        sheet = tables[name]
        if len(sheet):
            bus, power = tables.bus_of(name), np.nan_to_num(nominal_power(sheet))
            live = sheet.flags("in_service", True) & tables["bus"].flags("in_service", True)[bus]
            cut_off = live & (grid.node_of_bus[bus] < 0) & (power != 0)
            total += power.real[cut_off].sum()
            buses += tables["bus"].index[bus[cut_off]].tolist()
    if buses:
        shown = ", ".join(map(str, sorted(set(buses))[:8]))
        tables.notes.append(
            f"{total:.6g} MW of load is cut off from any slack and is not served (bus {shown})"
        )
