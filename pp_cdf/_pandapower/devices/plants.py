"""The powers of the sgens whose Q a controller sets."""

import numpy as np

from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.types import Array
from pp_cdf._pandapower.devices.device import Device
from pp_cdf._pandapower.options import ProblemOptions
from pp_cdf._pandapower.read.builder import NetworkBuilder
from pp_cdf._pandapower.read.controllers import controlled_sgens
from pp_cdf._pandapower.read.demand import nominal_power
from pp_cdf._pandapower.read.grid import Grid
from pp_cdf._pandapower.read.units import ADDED_Q
from pp_cdf._pandapower.read.validation import controllable
from pp_cdf._pandapower.tables import Tables


class ControlledPlants(Device):
    """A controlled sgen that is not controllable keeps its P, and gets a unit that adds Q."""

    def is_in(self, tables: Tables, options: ProblemOptions) -> bool:
        return options.run_control and bool(len(tables["controller"]))

    def unit_nodes(self, tables: Tables, grid: Grid) -> dict[str, Array]:
        needs_unit = (controlled_sgens(tables) >= 0) & ~controllable(tables["sgen"])
        return {ADDED_Q: np.where(needs_unit, grid.nodes(tables, "sgen"), -1)}

    def state(self, builder: NetworkBuilder) -> None:
        builder.hold_at_zero(Quantity.P, builder.dispatch.of[ADDED_Q])


def reactive_units(builder: NetworkBuilder) -> Array:
    """Per sgen, the unit that gives its Q or adds to its fixed Q; -1 for none."""
    return np.maximum(builder.dispatch.of["sgen"], builder.dispatch.of[ADDED_Q])


def reactive_power(builder: NetworkBuilder, sgens: Array) -> Expressions:
    """The Q that some controlled sgens inject."""
    fixed = nominal_power(builder.tables["sgen"]).imag
    fixed = np.where(builder.dispatch.of["sgen"] >= 0, 0, fixed)
    return Expressions.of(Quantity.Q, reactive_units(builder)[sgens]) + fixed[sgens]


def active_power(builder: NetworkBuilder, sgens: Array) -> Expressions:
    """The P that some sgens inject. It is a constant for those that are not controllable."""
    unit = builder.dispatch.of["sgen"][sgens]
    free = np.flatnonzero(unit >= 0)
    fixed = np.where(unit >= 0, 0, nominal_power(builder.tables["sgen"]).real[sgens].clip(min=0))
    return Expressions.of(Quantity.P, unit[free]).sum_by(free, len(sgens)) + fixed
