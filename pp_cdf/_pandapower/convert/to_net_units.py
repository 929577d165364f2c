"""PowerModels' generators as pandapower's gens, sgens and ext_grids, and the costs of units."""

import numpy as np
import pandas as pd

from pp_cdf._core.types import Array, Net
from pp_cdf._pandapower.convert.new_tables import fill_table
from pp_cdf._pandapower.convert.to_net_notes import note_on
from pp_cdf._powermodels.read.components import Components

_LOAD_BUS, _REFERENCE_BUS = 1, 3
_COST_COLUMNS = (
    "element",
    "et",
    "cp0_eur",
    "cp1_eur_per_mw",
    "cp2_eur_per_mw2",
    "cq0_eur",
    "cq1_eur_per_mvar",
    "cq2_eur_per_mvar2",
)


def add_generators(net: Net, parts: Components, notes: list[str]) -> Array:
    """Add each to the table that has its behaviour in a power flow, and return those tables."""
    gen, bus, active = parts["gen"], parts.bus_of("gen", "gen_bus"), parts.active["gen"]
    bus_type = parts["bus"].numbers("bus_type")[bus]
    # Best first: running gens, those at a reference bus, those that hold a voltage, large ones.
    order = np.lexsort(
        (-gen.numbers("pmax", np.inf), bus_type == _LOAD_BUS, bus_type != _REFERENCE_BUS, ~active)
    )
    first_at_bus, first_in_island = _first(bus, order), _first(parts.islands()[bus], order)
    each = np.arange(len(gen))
    slack = active & (each == np.where(bus_type == _REFERENCE_BUS, first_at_bus, first_in_island))
    # A slack gen holds the angle 0, so only an ext_grid can hold another.
    stated_angle = np.degrees(parts["bus"].numbers("va", 0.0))[bus]
    angle = stated_angle - stated_angle[first_in_island]
    holds_no_voltage = active & (bus_type == _LOAD_BUS) & ~slack
    tables = np.select([slack & (angle != 0), holds_no_voltage], ["ext_grid", "sgen"], "gen")

    vm = gen.numbers("vg", 1.0)
    shared = {
        "name": gen.index.astype(str).to_numpy(),
        "bus": parts.bus_id("gen", "gen_bus"),
        "controllable": np.ones(len(gen), bool),
        "in_service": active,
    } | {
        f"{side}_{unit}": gen.numbers(unit[0] + side) * parts.base
        for side in ("min", "max")
        for unit in ("p_mw", "q_mvar")
    }
    power = {"p_mw": gen.numbers("pg", 0.0) * parts.base, "scaling": np.ones(len(gen))}
    voltage = {"vm_pu": vm[first_at_bus], "slack_weight": slack * 1.0}
    for table, columns in (
        ("gen", power | voltage | {"slack": slack}),
        ("sgen", power | {"q_mvar": gen.numbers("qg", 0.0) * parts.base}),
        ("ext_grid", voltage | {"va_degree": angle}),
    ):
        chosen = tables == table
        picked = {name: values[chosen] for name, values in (shared | columns).items()}
        fill_table(net, table, range(chosen.sum()), **picked)

    for where, text in (
        (holds_no_voltage, "at a load bus (type 1) it holds no voltage, and is in net.sgen"),
        (tables == "ext_grid", "it is in net.ext_grid, to hold its reference bus's angle"),
        (
            slack & (bus_type != _REFERENCE_BUS),
            "it is the slack, since no generator runs at a reference bus of its island",
        ),
        (
            active & (each == first_in_island) & (stated_angle != 0),
            "as the slack it holds the angle 0, so its island's angles are counted from its bus",
        ),
        (
            active & ~holds_no_voltage & (vm != vm[first_at_bus]),
            "it gets the voltage set point of the largest generator at its bus",
        ),
    ):
        notes += note_on(gen, where, text)
    return tables


def _first(groups: Array, order: Array) -> Array:
    """For each member, the one of its group that comes first in `order`."""
    labels, place = np.unique(groups[order], return_index=True)
    return np.asarray(order[place][np.searchsorted(labels, groups)])


def add_costs(net: Net, parts: Components, generator_tables: Array) -> None:
    """The costs of generators and DC lines, also of those that are out of service."""
    polynomials, curves, per_mw = [], [], parts.base ** -np.arange(3.0)
    for name, tables in (("gen", generator_tables), ("dcline", ["dcline"] * len(parts["dcline"]))):
        elements = pd.Series(tables, dtype=object).groupby(np.array(tables, str)).cumcount()
        for position, row in enumerate(parts.rows[name].values()):
            if "cost" not in row:
                continue
            unit = int(elements.iat[position]), str(tables[position])
            terms: list[float] = []
            for power, stated in (("p", row), ("q", row.get("q_cost", {}))):
                coefficients, (x, y) = parts.cost(name, position, stated)
                if len(x):
                    x = x * parts.base
                    slope = np.maximum.accumulate(np.diff(y) / np.diff(x))
                    curves.append((power, *unit, np.c_[x[:-1], x[1:], slope].tolist()))
                    # pandapower's curves start from the origin.
                    coefficients[0] = y[0] - slope[0] * x[0]
                terms += list(coefficients * per_mw)
            polynomials.append((*unit, *terms))
    for table, rows, columns in (
        ("poly_cost", polynomials, _COST_COLUMNS),
        ("pwl_cost", curves, ("power_type", "element", "et", "points")),
    ):
        fill_table(net, table, range(len(rows)), **pd.DataFrame(rows, columns=columns))
