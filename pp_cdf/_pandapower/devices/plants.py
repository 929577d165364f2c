"""The powers of the sgens whose Q a controller sets."""

import numpy as np

from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.types import Array
from pp_cdf._pandapower.devices.device import Device, hold_at_zero
from pp_cdf._pandapower.options import ProblemOptions
from pp_cdf._pandapower.read.builder import NetworkBuilder
from pp_cdf._pandapower.read.controllers import controlled_sgens
from pp_cdf._pandapower.read.demand import nominal_power
from pp_cdf._pandapower.read.grid import Grid
from pp_cdf._pandapower.read.units import ADDED_Q
from pp_cdf._pandapower.read.validation import controllable
from pp_cdf._pandapower.tables import Tables


class ControlledPlants(Device):
    """One that is not controllable stays a fixed feed-in, with a unit for the change of its Q."""

    def is_in(self, tables: Tables, options: ProblemOptions) -> bool:
        return options.run_control and bool(len(tables["controller"]))

    def unit_nodes(self, tables: Tables, grid: Grid) -> dict[str, Array]:
        needs_unit = (controlled_sgens(tables) >= 0) & ~controllable(tables["sgen"])
        return {ADDED_Q: np.where(needs_unit, grid.nodes(tables, "sgen"), -1)}

    def state(self, builder: NetworkBuilder) -> None:
        hold_at_zero(builder, Quantity.P, builder.dispatch.of[ADDED_Q])


def reactive_units(builder: NetworkBuilder) -> Array:
    """Per sgen, the unit that has its Q or the change of that; -1 for none."""
    return np.maximum(builder.dispatch.of["sgen"], builder.dispatch.of[ADDED_Q])


def reactive_power(builder: NetworkBuilder, sgens: Array) -> Expressions:
    """What some controlled sgens inject."""
    fixed = nominal_power(builder.tables["sgen"]).imag
    fixed = np.where(builder.dispatch.of["sgen"] >= 0, 0, fixed)
    return Expressions.of(Quantity.Q, reactive_units(builder)[sgens]) + fixed[sgens]


def active_power(builder: NetworkBuilder, sgens: Array) -> Expressions:
    """What some sgens inject. It has no term where it is not a decision."""
    unit = builder.dispatch.of["sgen"][sgens]
    free = np.flatnonzero(unit >= 0)
    fixed = np.where(unit >= 0, 0, nominal_power(builder.tables["sgen"]).real[sgens].clip(min=0))
    return Expressions.of(Quantity.P, unit[free]).sum_by(free, len(sgens)) + fixed
