"""The static var compensator: a lossless shunt that draws `Q = B(angle) w`.

One that is controllable holds its voltage, so the range of its firing angle is a range of Q. The
others keep their angle. Both are linear, and so exact in every relaxation.
"""

import numpy as np

from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.responses import Responses, each_alone, holding_remote_voltages
from pp_cdf._core.network.security import Reactions
from pp_cdf._core.types import Array
from pp_cdf._pandapower.devices.device import Device, Measured
from pp_cdf._pandapower.options import ProblemOptions
from pp_cdf._pandapower.read.builder import NetworkBuilder
from pp_cdf._pandapower.read.grid import Grid
from pp_cdf._pandapower.read.thyristors import ANGLE, Thyristors
from pp_cdf._pandapower.tables import Tables


class Svc(Device):
    """The table `svc`. Each is a unit that gives only Q."""

    def is_in(self, tables: Tables, options: ProblemOptions) -> bool:
        return bool(len(tables["svc"]))

    def unit_nodes(self, tables: Tables, grid: Grid) -> dict[str, Array]:
        return {"svc": grid.nodes(tables, "svc")}

    def state(self, builder: NetworkBuilder) -> None:
        sheet, unit = builder.tables["svc"], builder.dispatch.of["svc"]
        node, thyristors = builder.grid.nodes(builder.tables, "svc"), Thyristors(sheet)
        kv_squared, vm = builder.grid.base_kv[node] ** 2, sheet.numbers("set_vm_pu")
        holds, is_fixed = (unit >= 0) & thyristors.regulates, (unit >= 0) & ~thyristors.regulates
        sheet.fault(holds & ~(vm > 0), "set_vm_pu", "must be positive")
        builder.hold_at_zero(Quantity.P, unit)
        builder.add_set_point(sheet, "set_vm_pu", Quantity.VM, np.where(holds, node, -1), vm)
        builder.limits += thyristors.limits(
            Quantity.Q, np.where(holds, unit, -1), -kv_squared * vm**2
        )

        susceptance = (thyristors.susceptance(sheet.numbers(ANGLE)) * kv_squared)[is_fixed]
        drawn = Expressions.of(Quantity.W, node[is_fixed], susceptance)
        as_shunt = Expressions.of(Quantity.Q, unit[is_fixed]) + drawn
        builder.equations.append(as_shunt)
        responses = [
            holding_remote_voltages(unit[holds], node[holds]),
            Responses.keeping(as_shunt, each_alone(unit[is_fixed], Quantity.Q)),
        ]
        builder.reactions.append(Reactions(Responses.join(responses)))

    def results(self, measured: Measured) -> dict[str, dict[str, Array]]:
        sheet, node = measured.tables["svc"], measured.grid.nodes(measured.tables, "svc")
        drawn = 0.0 - measured.injection[measured.dispatch.of["svc"]].imag
        susceptance = drawn / (measured.vm[node] * measured.grid.base_kv[node]) ** 2
        with np.errstate(divide="ignore"):
            x_ohm = 1 / susceptance
        columns = {
            ANGLE: Thyristors(sheet).reported_angle(susceptance),
            "x_ohm": x_ohm,
            "q_mvar": drawn,
            "vm_pu": measured.vm[node],
            "va_degree": measured.va[node],
        }
        return {"svc": columns}
