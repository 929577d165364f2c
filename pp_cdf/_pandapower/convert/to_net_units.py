"""PowerModels' generators as pandapower's gens, sgens and ext_grids, and the costs of units."""

from typing import Any

import numpy as np
import pandas as pd

from pp_cdf._core.types import Array, Net
from pp_cdf._pandapower.convert.new_tables import fill_table, fill_with_rows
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
_AS_SGEN = "at a load bus (type 1) it holds no voltage, and is in net.sgen"
_AS_EXT_GRID = "it is in net.ext_grid, to hold its reference bus's angle"
_AS_SLACK = "it is the slack, since no generator runs at a reference bus of its island"
_ANGLES_TURNED = (
    "as the slack it holds the angle 0, so its island's angles are counted from its bus"
)
_VOLTAGE_REPLACED = "it gets the voltage set point of the largest generator at its bus"


def add_generators(net: Net, case: Components, notes: list[str]) -> Array:
    """Add each to the table that has its behaviour in a power flow, and return those tables."""
    gen, bus, active = case["gen"], case.bus_of("gen", "gen_bus"), case.active["gen"]
    bus_type = case["bus"].numbers("bus_type")[bus]
    at_load_bus, at_reference = bus_type == _LOAD_BUS, bus_type == _REFERENCE_BUS
    # Best first: running gens, those at a reference bus, those that hold a voltage, large ones.
    order = np.lexsort((-gen.numbers("pmax", np.inf), at_load_bus, ~at_reference, ~active))
    first_at_bus, first_in_island = _first(bus, order), _first(case.islands()[bus], order)
    row = np.arange(len(gen))
    slack = active & (row == np.where(at_reference, first_at_bus, first_in_island))
    # A slack gen holds the angle 0, so only an ext_grid can hold another.
    stated_angle = np.degrees(case["bus"].numbers("va", 0.0))[bus]
    angle = stated_angle - stated_angle[first_in_island]
    is_ext_grid, is_sgen = slack & (angle != 0), active & at_load_bus & ~slack
    vm = gen.numbers("vg", 1.0)

    shared = _shared_columns(case)
    power = {"p_mw": gen.numbers("pg", 0.0) * case.base, "scaling": 1.0}
    voltage = {"vm_pu": vm[first_at_bus], "slack_weight": slack * 1.0}
    q_mvar = gen.numbers("qg", 0.0) * case.base
    fill_with_rows(net, "gen", ~is_ext_grid & ~is_sgen, shared | power | voltage | {"slack": slack})
    fill_with_rows(net, "sgen", is_sgen, shared | power | {"q_mvar": q_mvar})
    fill_with_rows(net, "ext_grid", is_ext_grid, shared | voltage | {"va_degree": angle})

    notes += note_on(gen, is_sgen, _AS_SGEN)
    notes += note_on(gen, is_ext_grid, _AS_EXT_GRID)
    notes += note_on(gen, slack & ~at_reference, _AS_SLACK)
    notes += note_on(gen, active & (row == first_in_island) & (stated_angle != 0), _ANGLES_TURNED)
    notes += note_on(gen, active & ~is_sgen & (vm != vm[first_at_bus]), _VOLTAGE_REPLACED)
    return np.select([is_ext_grid, is_sgen], ["ext_grid", "sgen"], "gen")


def _shared_columns(case: Components) -> dict[str, Any]:
    gen = case["gen"]
    return {
        "name": gen.index.astype(str).to_numpy(),
        "bus": case.bus_id("gen", "gen_bus"),
        "controllable": True,
        "in_service": case.active["gen"],
        "min_p_mw": gen.numbers("pmin") * case.base,
        "min_q_mvar": gen.numbers("qmin") * case.base,
        "max_p_mw": gen.numbers("pmax") * case.base,
        "max_q_mvar": gen.numbers("qmax") * case.base,
    }


def _first(groups: Array, order: Array) -> Array:
    """For each member, the one of its group that comes first in `order`."""
    labels, place = np.unique(groups[order], return_index=True)
    return np.asarray(order[place][np.searchsorted(labels, groups)])


def add_costs(net: Net, case: Components, generator_tables: Array) -> None:
    """The costs of generators and DC lines, also of those that are out of service."""
    polynomials, curves, per_mw = [], [], case.base ** -np.arange(3.0)
    for name, tables in (("gen", generator_tables), ("dcline", ["dcline"] * len(case["dcline"]))):
        elements = pd.Series(tables, dtype=object).groupby(np.array(tables, str)).cumcount()
        for position, row in enumerate(case.rows[name].values()):
            if "cost" not in row:
                continue
            unit = int(elements.iat[position]), str(tables[position])
            terms: list[float] = []
            for power, stated in (("p", row), ("q", row.get("q_cost", {}))):
                coefficients, (x, y) = case.cost(name, position, stated)
                if len(x):
                    x = x * case.base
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
