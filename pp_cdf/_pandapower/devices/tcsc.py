"""The thyristor-controlled series capacitor: a lossless reactance `1 / B(angle)`.

The grid has it as a branch of a fixed susceptance B0. One that is controllable holds its flow, with
`B = (1 + k) B0`: a unit at each end carries k times the flow of that branch. A relaxation keeps the
active power at both ends, and has McCormick's envelopes of the products once the flows have bounds.
"""

import numpy as np

from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.laws import Laws
from pp_cdf._core.types import Array
from pp_cdf._pandapower.devices.device import Device, Measured, expression_rows
from pp_cdf._pandapower.options import ProblemOptions
from pp_cdf._pandapower.read.branches import fixed_susceptance
from pp_cdf._pandapower.read.builder import NetworkBuilder
from pp_cdf._pandapower.read.grid import Grid
from pp_cdf._pandapower.read.thyristors import ANGLE, Thyristors
from pp_cdf._pandapower.tables import Tables


class Tcsc(Device):
    """The table `tcsc`. The units "tcsc" and "tcsc_to" lie at the from and to ends."""

    def is_in(self, tables: Tables, options: ProblemOptions) -> bool:
        return bool(len(tables["tcsc"]))

    def unit_nodes(self, tables: Tables, grid: Grid) -> dict[str, Array]:
        placement = grid.placements["tcsc"]
        holds = (placement.branch[0] >= 0) & Thyristors(tables["tcsc"]).regulates
        at_from, at_to = np.where(holds, placement.node[0].T, -1)
        return {"tcsc": at_from, "tcsc_to": at_to}

    def state(self, builder: NetworkBuilder) -> None:
        sheet, units = builder.tables["tcsc"], builder.dispatch.of
        holds, wanted = units["tcsc"] >= 0, sheet.numbers("set_p_to_mw")
        sheet.fault(holds & ~np.isfinite(wanted), "set_p_to_mw", "is NaN or infinite")
        at_from, at_to = units["tcsc"][holds], units["tcsc_to"][holds]
        from_end = 2 * builder.grid.placements["tcsc"].branch[0, holds]
        k = Expressions.of(Quantity.SETTING, builder.add_settings(len(at_from)))
        for power, unit, flow, end in (
            (Quantity.P, at_from, Quantity.FLOW_P, from_end),
            (Quantity.Q, at_from, Quantity.FLOW_Q, from_end),
            (Quantity.Q, at_to, Quantity.FLOW_Q, from_end + 1),
        ):
            carried, bus = Expressions.of(power, unit, -1.0), builder.dispatch.units.bus[unit]
            builder.add_laws(
                Laws(carried, Expressions.of(flow, end), k, np.full(len(k), None), bus)
            )
        delivered = Expressions.of(Quantity.P, at_to)
        builder.equations.append(Expressions.of(Quantity.P, at_from) + delivered)
        p_to = Expressions.of(Quantity.FLOW_P, from_end + 1) + delivered * -1.0
        rows = expression_rows(builder, p_to, holds)
        builder.add_set_point(sheet, "set_p_to_mw", Quantity.EXPRESSION, rows, wanted)

        # Limits on expressions are checked in MW, so k is scaled to the size of the flow.
        size = np.abs(wanted).clip(min=1.0)
        rows = expression_rows(builder, k.scaled(size[holds]), holds)
        gain = size / fixed_susceptance(sheet)
        builder.limits += Thyristors(sheet).limits(Quantity.EXPRESSION, rows, gain, -size)

    def results(self, measured: Measured) -> dict[str, dict[str, Array]]:
        tables, grid, units = measured.tables, measured.grid, measured.dispatch.of
        sheet, branch = tables["tcsc"], grid.placements["tcsc"].branch[0]
        holds, k = units["tcsc"] >= 0, np.zeros(len(sheet))
        k[holds] = measured.setting[: np.count_nonzero(holds)]
        s_from, s_to = (1 + k) * measured.flow[branch].T
        susceptance, loss = (1 + k) * fixed_susceptance(sheet), s_from + s_to
        fr, to = (grid.node_of_bus[tables.bus_of("tcsc", end)] for end in ("from_bus", "to_bus"))
        columns = {
            ANGLE: np.where(holds, Thyristors(sheet).angle(susceptance), sheet.numbers(ANGLE)),
            "x_ohm": np.where(branch >= 0, 1 / susceptance, 0.0),
            "p_from_mw": s_from.real,
            "q_from_mvar": s_from.imag,
            "p_to_mw": s_to.real,
            "q_to_mvar": s_to.imag,
            "pl_mw": loss.real,
            "ql_mvar": loss.imag,
            "i_ka": np.abs(s_from) / (np.sqrt(3) * measured.vm[fr] * grid.base_kv[fr]),
        }
        for label, node in (("from", fr), ("to", to)):
            columns[f"vm_{label}_pu"] = measured.vm[node]
            columns[f"va_{label}_degree"] = measured.va[node]
        return {"tcsc": columns}
