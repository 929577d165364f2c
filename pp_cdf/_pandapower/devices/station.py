"""Station control, `BinarySearchControl`: some sgens hold a voltage or a sum of reactive flows.

They share their Q in fixed parts. All that is linear, and so exact in every relaxation.
"""

from typing import Any

import numpy as np

from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.limits import LOWER, SET_POINT, UPPER, Limits
from pp_cdf._core.network.responses import Responses, Shares
from pp_cdf._core.network.security import Reactions
from pp_cdf._pandapower.devices.device import Device, in_proportion
from pp_cdf._pandapower.devices.plants import reactive_power, reactive_units
from pp_cdf._pandapower.options import ProblemOptions
from pp_cdf._pandapower.read.builder import NetworkBuilder
from pp_cdf._pandapower.read.controllers import STATION_CONTROLLER, elements_of, of_class, refuse
from pp_cdf._pandapower.schema import TERMINALS
from pp_cdf._pandapower.tables import Tables


class StationControl(Device):
    """The sgens whose Q a `BinarySearchControl` sets."""

    def is_in(self, tables: Tables, options: ProblemOptions) -> bool:
        return options.run_control and bool(of_class(tables, STATION_CONTROLLER))

    def state(self, builder: NetworkBuilder) -> None:
        for row, controller in of_class(builder.tables, STATION_CONTROLLER).items():
            try:
                _add_station(builder, row, controller)
            except ValueError as reason:
                refuse(builder.tables, row, f"BinarySearchControl: {reason}")


def _add_station(builder: NetworkBuilder, row: int, controller: Any) -> None:
    tables, sgen = builder.tables, builder.tables["sgen"]
    if controller.output_variable != "q_mvar":
        raise ValueError(f"its output {controller.output_variable!r} is not modelled")
    sgens = elements_of(tables, row, sgen, controller.output_element_index)
    parts = np.array(controller.output_values_distribution, float).ravel()
    if parts.shape != sgens.shape or not (parts >= 0).all():
        raise ValueError("output_values_distribution needs a share, not negative, for each sgen")
    is_live = reactive_units(builder)[sgens] >= 0
    sgens, parts = sgens[is_live], (parts * sgen.numbers("scaling", 1.0)[sgens])[is_live]
    measured, q = _measured(builder, row, controller), reactive_power(builder, sgens)
    if not len(measured.terms) or not parts.any():
        # As in pandapower, a controller without an input or an output leaves Q as it is.
        stated = (sgen.numbers("q_mvar", 0.0) * sgen.numbers("scaling", 1.0))[sgens]
        builder.equations.append(q + -stated)
        return
    builder.equations.append(in_proportion(q, parts))
    _hold(builder, row, measured, float(controller.set_point))
    shares = Shares.of(
        unit=reactive_units(builder)[sgens], response=0, weight=1j * parts / parts.sum()
    )
    builder.reactions.append(Reactions(Responses.keeping(measured, shares)))


def _control_mode(controller: Any) -> Any:
    """pandapower has it as a text or an enum, and before version 3.3 as the flag `voltage_ctrl`."""
    by_flag = "V_ctrl" if getattr(controller, "voltage_ctrl", False) else "Q_ctrl"
    mode = getattr(controller, "control_modus", by_flag)
    return getattr(mode, "value", mode)


def _measured(builder: NetworkBuilder, row: int, controller: Any) -> Expressions:
    """The voltage or sum of Q that a controller holds; no term if its inputs are out of service."""
    tables, grid, name = builder.tables, builder.grid, controller.input_element.removeprefix("res_")
    mode = _control_mode(controller)
    if (mode, name) != ("V_ctrl", "bus") and (mode != "Q_ctrl" or name not in TERMINALS):
        raise ValueError(f"{mode} on {controller.input_element} is not modelled")
    elements = elements_of(tables, row, tables[name], controller.input_element_index)
    if name == "bus":
        node = grid.node_of_bus[elements[:1]]
        return Expressions.of(Quantity.VM, node[node >= 0]).total()
    terminals = {f"q_{label}_mvar": (winding, end) for label, winding, end in TERMINALS[name]}
    columns = np.broadcast_to(controller.input_variable, elements.shape).tolist()
    if unknown := set(columns) - set(terminals):
        raise ValueError(f"its input {unknown.pop()!r} is not modelled")
    winding, end = np.array([terminals[column] for column in columns]).T
    branch = grid.placements[name].branch[winding, elements]
    sign = np.broadcast_to(getattr(controller, "input_sign", 1), elements.shape)
    return Expressions.of(Quantity.FLOW_Q, 2 * branch + end, sign).among(branch >= 0).total()


def _hold(builder: NetworkBuilder, row: int, measured: Expressions, value: float) -> None:
    if not np.isfinite(value):
        raise ValueError("its set_point is not finite")
    is_voltage = measured.terms.quantity[0] == Quantity.VM
    both_sides = Limits.of(
        side=[LOWER, UPPER],
        row=measured.terms.row if is_voltage else builder.add_expressions(measured),
        quantity=Quantity.VM if is_voltage else Quantity.EXPRESSION,
        bound=value,
        kind=SET_POINT,
        table="controller",
        element=row,
        column="set_point",
        stated=value,
    )
    builder.limits.append(both_sides)
