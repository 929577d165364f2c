"""From a net to the Network that it stands for."""

from dataclasses import dataclass

import numpy as np

from pp_cdf._core.network.expressions import Expressions, Objective
from pp_cdf._core.network.laws import Laws
from pp_cdf._core.network.limits import Limits
from pp_cdf._core.network.network import Buses, Network
from pp_cdf._core.network.security import Reactions
from pp_cdf._core.types import Array
from pp_cdf._pandapower.devices.device import Device
from pp_cdf._pandapower.devices.registry import devices_in
from pp_cdf._pandapower.options import ProblemOptions
from pp_cdf._pandapower.read import demand, limits
from pp_cdf._pandapower.read.builder import NetworkBuilder
from pp_cdf._pandapower.read.constraints import add_constraints
from pp_cdf._pandapower.read.controllers import check_controllers
from pp_cdf._pandapower.read.controls import ControlledElements, build_controls
from pp_cdf._pandapower.read.costs import check_costs, cost_objective, has_costs, record_unbounded
from pp_cdf._pandapower.read.grid import Grid, build_grid
from pp_cdf._pandapower.read.inverters import add_inverter_limits
from pp_cdf._pandapower.read.objectives import build_objectives
from pp_cdf._pandapower.read.units import Dispatch, build_units
from pp_cdf._pandapower.read.validation import check_net
from pp_cdf._pandapower.tables import Tables

#: The columns of units and loads that a `Setting` does not read.
POWER_COLUMNS = ("scaling", "p_mw", "q_mvar", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")


@dataclass(frozen=True, eq=False)
class Setting:
    """The part of a problem that the powers of units and loads, and their limits, do not change."""

    devices: list[Device]
    dispatch: Dispatch
    buses: Buses
    voltage_limits: Limits
    branch_limits: Limits
    controlled: ControlledElements
    cost: Objective
    load_shares: Array
    shunt_power: dict[str, Array]  # by table, at nominal voltage


@dataclass(frozen=True, eq=False)
class Problem:
    """A Network on a 1 MVA base, with the way back to the net's elements."""

    tables: Tables
    grid: Grid
    setting: Setting
    options: ProblemOptions
    network: Network
    reactions: list[Reactions]  # of its devices, after an outage

    @property
    def dispatch(self) -> Dispatch:
        """The unit of each element."""
        return self.setting.dispatch

    @property
    def reported_cost(self) -> Objective | None:
        """The cost, if the net has costs but another objective is minimised."""
        is_reported = self.options.objective != "cost" and has_costs(self.tables)
        return self.setting.cost if is_reported else None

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
    demand.load_shares(tables, options.power_flow)  # records their faults
    if options.run_control:
        check_controllers(tables)
    if tables.faults and options.objective == "cost" and not options.constraints:
        # In a net without other faults the solver decides, since other limits may bound a unit.
        record_unbounded(tables, np.arange(len(tables["bus"])))
    tables.raise_faults()
    grid = build_grid(tables, options.power_flow)
    for device in devices_in(tables, options):
        grid = device.extend(tables, grid)
    demand.note_unsupplied_load(tables, grid)
    return grid


def build_problem(
    tables: Tables, grid: Grid, options: ProblemOptions, setting: Setting | None = None
) -> Problem:
    """State the problem on a checked grid. A `setting` from an earlier call is used again."""
    setting = setting or _build_setting(tables, grid, options)
    builder = NetworkBuilder(tables, grid, setting.dispatch, options, [setting.voltage_limits])
    limits.add_power_limits(builder, on_curve=add_inverter_limits(builder))
    limits.add_dclines(builder)
    builder.limits.append(setting.branch_limits)
    for device in setting.devices:
        device.state(builder)
    add_constraints(builder)
    objectives = build_objectives(builder, setting.cost)
    network = Network(
        buses=setting.buses,
        branches=grid.branches,
        units=setting.dispatch.units,
        loads=demand.fixed_loads(tables, grid),
        limits=Limits.join(builder.limits),
        objectives=objectives,
        expressions=Expressions.join(builder.expressions),
        equations=Expressions.join(builder.equations),
        breakpoints=builder.breakpoints,
        controls=setting.controlled.controls,
        laws=Laws.join(builder.laws),
        setting_count=builder.setting_count,
    )
    tables.raise_faults()
    return Problem(tables, grid, setting, options, network, builder.reactions)


def _build_setting(tables: Tables, grid: Grid, options: ProblemOptions) -> Setting:
    devices = devices_in(tables, options)
    nodes = {name: at for device in devices for name, at in device.unit_nodes(tables, grid).items()}
    dispatch = build_units(tables, grid, nodes)
    at_buses, at_branches = (NetworkBuilder(tables, grid, dispatch, options) for _ in range(2))
    limits.add_voltage_limits(at_buses)
    limits.add_loading_limits(at_branches)
    limits.add_angle_limits(at_branches)
    shares = demand.load_shares(tables, options.power_flow)
    shunt_power = {
        n: demand.shunt_power(tables, grid, n) for n in demand.SHUNT_TABLES if len(tables[n])
    }
    controlled = build_controls(at_branches)
    return Setting(
        devices=devices,
        dispatch=dispatch,
        buses=demand.build_buses(tables, grid, options, shares, shunt_power),
        voltage_limits=Limits.join(at_buses.limits),
        branch_limits=Limits.join(at_branches.limits),
        controlled=controlled,
        cost=cost_objective(tables, dispatch),
        load_shares=shares,
        shunt_power=shunt_power,
    )
