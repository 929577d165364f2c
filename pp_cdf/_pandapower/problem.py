"""From a net to the Network that it stands for."""

from dataclasses import dataclass

import numpy as np

from pp_cdf._network.forms import Forms, Quantity
from pp_cdf._network.limits import Limits
from pp_cdf._network.network import Network
from pp_cdf._pandapower import demand, limits
from pp_cdf._pandapower.constraints import add_constraints
from pp_cdf._pandapower.costs import check_costs
from pp_cdf._pandapower.draft import Draft
from pp_cdf._pandapower.grid import Grid, build_grid
from pp_cdf._pandapower.inverters import add_inverter_limits
from pp_cdf._pandapower.objectives import build_objectives
from pp_cdf._pandapower.options import ProblemOptions
from pp_cdf._pandapower.schema import UNIT_SIGNS
from pp_cdf._pandapower.steppers import Stepping, build_steppers
from pp_cdf._pandapower.tables import Tables
from pp_cdf._pandapower.units import Dispatch, build_units
from pp_cdf._pandapower.validation import check_net
from pp_cdf._types import Array


@dataclass(frozen=True, eq=False)
class Problem:
    """A Network on a 1 MVA base, with the way back to the net's elements."""

    tables: Tables
    grid: Grid
    dispatch: Dispatch
    stepping: Stepping
    options: ProblemOptions
    network: Network


def checked_grid(tables: Tables, options: ProblemOptions) -> Grid:
    """Check a net and convert its branches."""
    check_net(tables)
    check_costs(tables)
    demand.load_shares(tables, options.power_flow)
    tables.raise_faults()
    grid = build_grid(tables, options.power_flow)
    demand.note_unsupplied_load(tables, grid)
    return grid


def build_problem(
    tables: Tables,
    grid: Grid,
    options: ProblemOptions,
) -> Problem:
    """State everything but the branches."""
    draft = Draft(tables, grid, build_units(tables, grid), options)
    limits.add_voltage_limits(draft)
    limits.add_power_limits(draft, on_curve=add_inverter_limits(draft))
    limits.add_dclines(draft)
    limits.add_loading_limits(draft)
    limits.add_angle_limits(draft)
    add_constraints(draft)
    objectives, stepping = build_objectives(draft), build_steppers(draft)
    network = Network(
        buses=demand.build_buses(tables, grid, options.power_flow),
        branches=grid.branches,
        units=draft.dispatch.units,
        loads=demand.fixed_loads(tables, grid),
        limits=Limits.join(draft.limits),
        objectives=objectives,
        forms=Forms.join(draft.forms),
        equations=Forms.join(draft.equations),
        kinks=draft.kinks,
        steppers=stepping.steppers,
    )
    tables.raise_faults()
    return Problem(tables, grid, draft.dispatch, stepping, options, network)


def record_unbounded(problem: Problem) -> None:
    """Record a fault for each unit that has no limit on a side where another at its node has none.

    Voltage limits bound all flows, so only such a pair can trade power without end.
    """
    network, dispatch = problem.network, problem.dispatch
    bus = network.units.bus
    for quantity, name in ((Quantity.P, "p_mw"), (Quantity.Q, "q_mvar")):
        limits, priced = (
            network.limits.hard_range(quantity, len(bus)),
            _is_priced(network, quantity),
        )
        up, down = np.isinf(limits.upper.value), np.isinf(limits.lower.value)
        at_stake = np.isin(bus, bus[priced & (up | down)])
        for rises, own, other in ((True, up, down), (False, down, up)):
            trades = (
                own
                & at_stake
                & (np.bincount(bus[other], minlength=len(network.buses))[bus] > other)
            )
            for table, sign in (*UNIT_SIGNS.items(), ("dcline", -1)):
                element, unit = dispatch.chosen(table)
                column = f"{'max' if rises == (sign > 0) else 'min'}_{name}"
                problem.tables[table].fault(
                    element[trades[unit]], column, "has no limit, which makes the cost unbounded"
                )


def _is_priced(network: Network, quantity: Quantity) -> Array:
    priced = np.zeros(len(network.units), bool)
    for part in network.objectives:
        terms = part.forms.terms
        used = np.isin(terms.form, np.r_[part.polynomials.form, part.lines.form])
        priced[terms.row[used & (terms.quantity == quantity)]] = True
    return priced
