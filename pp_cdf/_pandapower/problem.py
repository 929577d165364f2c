"""From a net to the Network that it stands for."""

from dataclasses import dataclass

import numpy as np

from pp_cdf._network.forms import Forms
from pp_cdf._network.limits import Limits
from pp_cdf._network.network import Network
from pp_cdf._pandapower import demand, limits
from pp_cdf._pandapower.constraints import add_constraints
from pp_cdf._pandapower.costs import check_costs, record_unbounded
from pp_cdf._pandapower.draft import Draft
from pp_cdf._pandapower.grid import Grid, build_grid
from pp_cdf._pandapower.inverters import add_inverter_limits
from pp_cdf._pandapower.objectives import build_objectives
from pp_cdf._pandapower.options import ProblemOptions
from pp_cdf._pandapower.steppers import Stepping, build_steppers
from pp_cdf._pandapower.tables import Tables
from pp_cdf._pandapower.units import Dispatch, build_units
from pp_cdf._pandapower.validation import check_net


@dataclass(frozen=True, eq=False)
class Problem:
    """A Network on a 1 MVA base, with the way back to the net's elements."""

    tables: Tables
    grid: Grid
    dispatch: Dispatch
    stepping: Stepping
    options: ProblemOptions
    network: Network


def read_problem(tables: Tables, options: ProblemOptions) -> Problem:
    """Check a net and state its problem."""
    return build_problem(tables, checked_grid(tables, options), options)


def checked_grid(tables: Tables, options: ProblemOptions) -> Grid:
    """Check a net and convert its branches."""
    check_net(tables)
    check_costs(tables)
    demand.load_shares(tables, options.power_flow)
    if tables.faults and options.objective == "cost" and not options.constraints:
        # On its own this is left to the solver, which also sees what else may bound a unit.
        record_unbounded(tables, np.arange(len(tables["bus"])))
    tables.raise_faults()
    grid = build_grid(tables, options.power_flow)
    demand.note_unsupplied_load(tables, grid)
    return grid


def build_problem(tables: Tables, grid: Grid, options: ProblemOptions) -> Problem:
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
        buses=demand.build_buses(tables, grid, options),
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
