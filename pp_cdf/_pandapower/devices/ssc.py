"""The static synchronous compensator: a source of reactive power behind an impedance.

It is one more bus and branch, which every relaxation treats like any other.
"""

import numpy as np

from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.responses import holding_remote_voltages
from pp_cdf._core.network.security import Reactions
from pp_cdf._core.types import Array
from pp_cdf._pandapower.devices.device import Device, Measured, inner_nodes, with_inner_nodes
from pp_cdf._pandapower.options import ProblemOptions
from pp_cdf._pandapower.read.builder import NetworkBuilder
from pp_cdf._pandapower.read.grid import Grid
from pp_cdf._pandapower.tables import Tables


class Ssc(Device):
    """The table `ssc`. Each holds the voltage of its bus, or if not controllable its inner one."""

    def is_in(self, tables: Tables, options: ProblemOptions) -> bool:
        return bool(len(tables["ssc"]))

    def extend(self, tables: Tables, grid: Grid) -> Grid:
        z_ohm = tables["ssc"].numbers("r_ohm") + 1j * tables["ssc"].numbers("x_ohm")
        return with_inner_nodes(grid, "ssc", grid.nodes(tables, "ssc"), z_ohm)

    def unit_nodes(self, tables: Tables, grid: Grid) -> dict[str, Array]:
        return {"ssc": inner_nodes(grid, "ssc")}

    def state(self, builder: NetworkBuilder) -> None:
        sheet, unit = builder.tables["ssc"], builder.dispatch.of["ssc"]
        regulates = sheet.flags("controllable", True)
        outer, inner = builder.grid.placements["ssc"].node[0].T
        held = np.where(regulates, outer, inner)
        builder.hold_at_zero(Quantity.P, unit)
        for column, chosen in (("set_vm_pu", regulates), ("vm_internal_pu", ~regulates)):
            vm = sheet.numbers(column)
            sheet.fault(chosen & (unit >= 0) & ~(vm > 0), column, "must be positive")
            builder.add_set_point(sheet, column, Quantity.VM, np.where(chosen, held, -1), vm)
        builder.reactions.append(
            Reactions(holding_remote_voltages(unit[unit >= 0], held[unit >= 0]))
        )

    def results(self, measured: Measured) -> dict[str, dict[str, Array]]:
        placement = measured.grid.placements["ssc"]
        outer, inner = placement.node[0].T
        columns = {
            "q_mvar": measured.flow[placement.branch[0], 0].imag,
            "vm_internal_pu": measured.vm[inner],
            "va_internal_degree": measured.va[inner],
            "vm_pu": measured.vm[outer],
            "va_degree": measured.va[outer],
        }
        return {"ssc": columns}
