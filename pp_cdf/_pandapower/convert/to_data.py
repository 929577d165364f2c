"""From a net's problem to PowerModels data."""

import numpy as np
from numpy.typing import ArrayLike

from pp_cdf._core.errors import Fault
from pp_cdf._core.network.angles import angles_along_tree
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.limits import NO_LIMIT, VM_CEILING
from pp_cdf._core.network.point import wrapped
from pp_cdf._core.types import Array
from pp_cdf._pandapower.convert.to_data_costs import UnitCosts
from pp_cdf._pandapower.read.problem import Problem
from pp_cdf._pandapower.schema import BRANCH_TABLES
from pp_cdf._powermodels import Data
from pp_cdf._powermodels.read.corrections import ANGLE_PAD
from pp_cdf._powermodels.write.result import by_id


def gen_units(problem: Problem) -> Array:
    """The units that become gens, with ids from 1 in this order."""
    terminals = [problem.dispatch.chosen(name)[1] for name in ("dcline", "dcline_to")]
    return np.setdiff1d(np.arange(len(problem.network.units)), np.concatenate(terminals))


def export(problem: Problem, base: float) -> Data:
    """The problem in per unit on `base`. Whatever PowerModels cannot state is a fault."""
    _refuse_the_inexpressible(problem)
    network = problem.network
    turned, costs = angle_offsets(problem), UnitCosts(problem, base)
    loads, shunts = network.loads, np.flatnonzero(network.buses.shunt)
    tables = {
        "bus": _buses(problem, turned),
        "gen": _gens(problem, costs, base),
        "branch": _branches(problem, base, turned),
        "dcline": _dclines(problem, costs, base),
        "load": _table(
            load_bus=loads.bus + 1, pd=loads.power.real / base, qd=loads.power.imag / base, status=1
        ),
        "shunt": _table(
            shunt_bus=shunts + 1,
            gs=network.buses.shunt[shunts].real / base,
            bs=network.buses.shunt[shunts].imag / base,
            status=1,
        ),
        "storage": {},
        "switch": {},
    }
    for row, name, element in zip(tables["load"].values(), loads.table, loads.element, strict=True):
        row["source_id"] = _source(problem, name, element)
    problem.tables.raise_faults()
    name = str(problem.tables.net.get("name") or "")
    return {
        "name": name,
        "source_type": "pandapower",
        "source_version": "3.0.0",
        "baseMVA": base,
        "per_unit": True,
        **tables,
    }


def angle_offsets(problem: Problem) -> Array:
    """By how much each node's angle in the net exceeds its angle in the data.

    PowerModels needs angle differences within 90 degrees and references at 0. Turning whole
    voltage levels takes the vector groups out of the transformers and changes no flow.
    """
    network = problem.network
    shift = np.angle(network.branches.tap)
    has_vector_groups = np.abs(shift).max(initial=0) > np.radians(45)
    groups = np.round(shift / np.radians(30)) * np.radians(30) if has_vector_groups else 0 * shift
    return angles_along_tree(network, groups)


def _table(**columns: ArrayLike) -> Data:
    ids = 1 + np.arange(np.size(next(iter(columns.values()))))
    return by_id(
        ids, {name: np.asarray(values) for name, values in columns.items()} | {"index": ids}
    )


def _source(problem: Problem, name: str, element: int) -> list[object]:
    return [name, int(problem.tables[name].index[element])]


def _refuse_the_inexpressible(problem: Problem) -> None:
    network, tables, node = problem.network, problem.tables, problem.grid.node_of_bus
    text = "PowerModels has no voltage-dependent loads; pass voltage_depend_loads=False"
    tables["bus"].fault(network.buses.voltage_dependent[node] & (node >= 0), "", text)

    branch = problem.grid.placements["impedance"].branch[0]
    is_asymmetric = np.append(network.branches.z != network.branches.z_to, False)[branch]
    text = "PowerModels has no branch with different impedances each way"
    tables["impedance"].fault(is_asymmetric, "rtf_pu", text)

    text = "PowerModels has no such limit"
    tied = network.limits[np.isin(network.limits.quantity, (Quantity.EXPRESSION, Quantity.RATING))]
    for name, column in sorted(set(zip(tied.table, tied.column, strict=True))):
        elements = tied.element[(tied.table == name) & (tied.column == column)]
        tables[name].fault(np.unique(elements), column, text)
    if len(network.equations) > len(problem.dispatch.chosen("dcline")[0]):
        tables.faults.append(Fault("gen, sgen, load or storage", [], "fixed_power_factor", text))


def _buses(problem: Problem, turned: Array) -> Data:
    network, grid = problem.network, problem.grid
    vm, ids = network.limits.hard_range(Quantity.VM, len(grid)), 1 + np.arange(len(grid))
    kind = np.ones(len(grid), int)
    kind[network.units.bus[gen_units(problem)]] = 2
    kind[~np.isnan(network.buses.angle)] = 3
    low = vm.lower.value.clip(min=0)
    high = np.where(np.isfinite(vm.upper.value), vm.upper.value, VM_CEILING)
    table = _table(
        bus_i=ids,
        bus_type=kind,
        vmin=low,
        vmax=high,
        vm=np.clip(1, low, high),
        va=0.0,
        va_offset=turned,
        base_kv=grid.base_kv,
        area=1,
        zone=1,
    )
    for bus in np.flatnonzero(grid.node_of_bus >= 0)[::-1]:
        table[str(grid.node_of_bus[bus] + 1)]["source_id"] = _source(problem, "bus", bus)
    return table


def _power_range(
    problem: Problem, quantity: Quantity, units: Array, base: float
) -> tuple[Array, Array]:
    limits = problem.network.limits.hard_range(quantity, len(problem.network.units))[units]
    # JSON has no infinity.
    low, high = limits.lower.value.clip(min=-NO_LIMIT), limits.upper.value.clip(max=NO_LIMIT)
    return low / base, high / base


def _gens(problem: Problem, costs: UnitCosts, base: float) -> Data:
    units = gen_units(problem)
    pmin, pmax = _power_range(problem, Quantity.P, units, base)
    qmin, qmax = _power_range(problem, Quantity.Q, units, base)
    bus = problem.network.units.bus[units]
    vm = problem.network.limits.hard_range(Quantity.VM, len(problem.grid))[bus]
    table = _table(
        gen_bus=bus + 1,
        pmin=pmin,
        pmax=pmax,
        qmin=qmin,
        qmax=qmax,
        pg=np.clip(0, pmin, pmax),
        qg=np.clip(0, qmin, qmax),
        vg=np.clip(1, vm.lower.value, vm.upper.value),
        mbase=base,
        gen_status=1,
    )
    rows = dict(zip(units.tolist(), table.values(), strict=True))
    for name in ("ext_grid", "gen", "sgen", "load", "storage", "xward"):
        for element, unit in zip(*problem.dispatch.chosen(name), strict=True):
            rows[unit].update(
                costs.of(name, element, unit), source_id=_source(problem, name, element)
            )
    return table


def _branches(problem: Problem, base: float, turned: Array) -> Data:
    branches, limits = problem.network.branches, problem.network.limits
    shift = wrapped(np.angle(branches.tap) - turned[branches.fr] + turned[branches.to])
    angle, moved = limits.hard_range(Quantity.ANGLE, len(branches)), shift - np.angle(branches.tap)
    low, high = (
        np.where(np.isfinite(side.value), side.value + moved, side.side * ANGLE_PAD)
        for side in (angle.lower, angle.upper)
    )
    y_fr, y_to = branches.y_fr / base, branches.y_to / base
    table = _table(
        f_bus=branches.fr + 1,
        t_bus=branches.to + 1,
        br_r=branches.z.real * base,
        br_x=branches.z.imag * base,
        g_fr=y_fr.real,
        b_fr=y_fr.imag,
        g_to=y_to.real,
        b_to=y_to.imag,
        tap=np.abs(branches.tap),
        shift=shift,
        transformer=branches.tap != 1,
        angmin=low,
        angmax=high,
        br_status=1,
    )
    rows = list(table.values())
    for quantity, key in ((Quantity.APPARENT, "rate_a"), (Quantity.CURRENT, "c_rating_a")):
        at_ends = limits.hard_range(quantity, 2 * len(branches)).upper.value
        rating = at_ends.reshape(-1, 2).min(axis=1)
        for branch in np.flatnonzero(np.isfinite(rating)):
            rows[branch][key] = float(rating[branch] / base)
    for name in BRANCH_TABLES:
        placed = problem.grid.placements[name].branch
        for winding, element in np.argwhere(placed >= 0):
            rows[placed[winding, element]]["source_id"] = _source(problem, name, element)
    return table


def _dclines(problem: Problem, costs: UnitCosts, base: float) -> Data:
    """PowerModels' losses hold one way only, so a lossy line keeps the direction of its `p_mw`."""
    sheet, (element, fr) = problem.tables["dcline"], problem.dispatch.chosen("dcline")
    to = problem.dispatch.of["dcline_to"][element]
    loss = sheet.numbers("loss_percent")[element] / 100
    constant = sheet.numbers("loss_mw")[element] / base
    either_way = ~(sheet.numbers("min_p_mw")[element] >= 0) & (loss > 0)
    backward = either_way & (sheet.numbers("p_mw")[element] < 0)
    if either_way.any():
        problem.tables.notes.append(
            f"{sheet.named(element[either_way])}: in PowerModels data it runs only in the "
            "direction of its p_mw"
        )
    columns = _dcline_end(problem, np.where(backward, to, fr), "f", base)
    columns |= _dcline_end(problem, np.where(backward, fr, to), "t", base)
    columns["pminf"] = np.where(either_way, columns["pminf"].clip(min=0), columns["pminf"])
    start = dict.fromkeys(("pf", "pt", "qf", "qt"), 0.0) | {"vf": 1.0, "vt": 1.0}
    table = _table(**columns, loss0=constant, loss1=loss, br_status=1, **start, reversed=backward)
    for row, position, unit in zip(table.values(), element, fr, strict=True):
        row.update(
            costs.of("dcline", position, unit), source_id=_source(problem, "dcline", position)
        )
        if row["reversed"] and (row["model"] == 1 or any(row["cost"][:2])):
            text = "PowerModels cannot price the receiving end of a DC line"
            sheet.fault(np.array([position]), "p_mw", text)
    return table


def _dcline_end(problem: Problem, units: Array, letter: str, base: float) -> dict[str, Array]:
    """The bus and limits of one end. PowerModels counts the power drawn, and a unit injects."""
    p_low, p_high = _power_range(problem, Quantity.P, units, base)
    q_low, q_high = _power_range(problem, Quantity.Q, units, base)
    return {
        f"{letter}_bus": problem.network.units.bus[units] + 1,
        f"pmin{letter}": -p_high,
        f"pmax{letter}": -p_low,
        f"qmin{letter}": -q_high,
        f"qmax{letter}": -q_low,
    }
