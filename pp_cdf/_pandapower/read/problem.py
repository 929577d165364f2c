"""From a net to the Network that it stands for."""

from dataclasses import dataclass

import numpy as np

from pp_cdf._core.network.expressions import Expressions, Objective
from pp_cdf._core.network.limits import Limits
from pp_cdf._core.network.network import Network
from pp_cdf._core.types import Array
from pp_cdf._pandapower.options import ProblemOptions
from pp_cdf._pandapower.read import demand, limits
from pp_cdf._pandapower.read.builder import NetworkBuilder
from pp_cdf._pandapower.read.constraints import add_constraints
from pp_cdf._pandapower.read.controls import ControlledElements, build_controls
from pp_cdf._pandapower.read.costs import check_costs, cost_objective, has_costs, record_unbounded
from pp_cdf._pandapower.read.grid import Grid, build_grid
from pp_cdf._pandapower.read.inverters import add_inverter_limits
from pp_cdf._pandapower.read.objectives import build_objectives
from pp_cdf._pandapower.read.units import Dispatch, build_units
from pp_cdf._pandapower.read.validation import check_net
from pp_cdf._pandapower.tables import Tables


@dataclass(frozen=True, eq=False)
class Problem:
    """A Network on a 1 MVA base, with the way back to the net's elements."""

    tables: Tables
    grid: Grid
    dispatch: Dispatch
    controlled: ControlledElements
    options: ProblemOptions
    network: Network
    #: What the cost rows give, where something else is minimised.
    reported_cost: Objective | None
    load_shares: Array
    shunt_power: dict[str, Array]  # by table, at nominal voltage

    def raise_unbounded(self) -> None:
        """Raise InvalidNet for the missing limits that make the cost unbounded, if it finds any."""
        record_unbounded(self.tables, self.grid.node_of_bus)
        self.tables.raise_faults()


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
    builder = NetworkBuilder(tables, grid, build_units(tables, grid), options)
    limits.add_voltage_limits(builder)
    limits.add_power_limits(builder, on_curve=add_inverter_limits(builder))
    limits.add_dclines(builder)
    limits.add_loading_limits(builder)
    limits.add_angle_limits(builder)
    add_constraints(builder)
    objectives, controlled = build_objectives(builder), build_controls(builder)
    shares = demand.load_shares(tables, options.power_flow)
    shunt_power = {
        n: demand.shunt_power(tables, grid, n) for n in demand.SHUNT_TABLES if len(tables[n])
    }
    network = Network(
        buses=demand.build_buses(tables, grid, options, shares, shunt_power),
        branches=grid.branches,
        units=builder.dispatch.units,
        loads=demand.fixed_loads(tables, grid),
        limits=Limits.join(builder.limits),
        objectives=objectives,
        expressions=Expressions.join(builder.expressions),
        equations=Expressions.join(builder.equations),
        breakpoints=builder.breakpoints,
        controls=controlled.controls,
    )
    tables.raise_faults()
    is_reported = options.objective != "cost" and has_costs(tables)
    cost = cost_objective(tables, builder.dispatch) if is_reported else None
    return Problem(
        tables, grid, builder.dispatch, controlled, options, network, cost, shares, shunt_power
    )
