"""Tap and shunt controllers: each keeps a voltage in a band, unless it has reached an end.

In a relaxation the position is free. A side of the band becomes a limit only once the search has
ruled out the end position at which the voltage may lie beyond that side.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_cdf._core.network.controls import CONTROLLER, SHUNT, Controls
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.limits import BAND, LOWER, UPPER, VM_CEILING, Limits
from pp_cdf._core.network.table import Table, column
from pp_cdf._core.types import Array
from pp_cdf._pandapower.read.controllers import (
    SHUNT_CONTROLLER,
    TAP_CONTROLLERS,
    class_of,
    elements_of,
    of_class,
    refuse,
)
from pp_cdf._pandapower.read.validation import in_service
from pp_cdf._pandapower.tables import Tables

#: pandapower's bands are open intervals, so a voltage stays this far inside, in pu.
_INSIDE = 1e-6
#: A tap without ends is taken to change its ratio by at most this share.
_UNBOUNDED_REACH = 0.5


@dataclass(frozen=True, eq=False)
class Regulated(Table):
    """The elements that controllers move."""

    element: Array = column(int)
    table: Array = column(object)
    controller: Array = column(int)
    bus: Array = column(int)  # the position in net.bus of the bus whose voltage is kept
    low: Array = column(float)
    high: Array = column(float)
    is_whole: Array = column(bool, True)
    has_ends: Array = column(bool, True)
    increment: Array = column(float, 1.0)
    #: For reports: the controller's attribute that gives each side of the band, and its value.
    low_name: Array = column(object, "vm_set_pu")
    high_name: Array = column(object, "vm_set_pu")
    low_stated: Array = column(float)
    high_stated: Array = column(float)


def regulated_elements(tables: Tables) -> Regulated:
    """The elements that controllers move. As in pandapower, those for an ext_grid's bus idle."""
    regulated = Regulated.join(
        [_taps(tables, *pair) for pair in of_class(tables, *TAP_CONTROLLERS).items()]
        + [_shunt(tables, *pair) for pair in of_class(tables, SHUNT_CONTROLLER).items()]
    )
    ext_grid_buses = tables.bus_of("ext_grid")[in_service(tables["ext_grid"])]
    regulated = regulated[~np.isin(regulated.bus, ext_grid_buses)]
    _check(tables, regulated)
    return regulated


def _check(tables: Tables, regulated: Regulated) -> None:
    seen = set()
    for k, controller in enumerate(regulated.controller):
        table, element = regulated.table[k], regulated.element[k]
        if (table, element) in seen:
            named = tables[table].named(np.array([element]))
            refuse(tables, controller, f"{named} has two controllers")
        if not 0 < regulated.low[k] <= regulated.high[k] < np.inf:
            refuse(tables, controller, "its voltages give no band")
        seen.add((table, element))
    tables.raise_faults()


def _taps(tables: Tables, row: int, controller: Any) -> Regulated:
    name = controller.element
    elements = elements_of(tables, row, tables[name], controller.element_index)
    sides = np.broadcast_to(controller.side, elements.shape)
    bus = [tables.bus_of(name, f"{side}_bus")[k] for side, k in zip(sides, elements, strict=True)]
    if class_of(controller) == "ContinuousTapControl":
        band = dict.fromkeys(("low", "high", "low_stated", "high_stated"), controller.vm_set_pu)
        band |= {"is_whole": False, "has_ends": bool(controller.check_tap_bounds)}
    else:
        low, high = (np.array(vm, float) for vm in (controller.vm_lower_pu, controller.vm_upper_pu))
        band = {"low": low + _INSIDE, "low_stated": low, "low_name": "vm_lower_pu"}
        band |= {"high": high - _INSIDE, "high_stated": high, "high_name": "vm_upper_pu"}
    return Regulated.of(element=elements, table=name, controller=row, bus=bus, **band)


def _shunt(tables: Tables, row: int, controller: Any) -> Regulated:
    if controller.reset_at_init or not controller.check_step_bounds:
        refuse(tables, row, "reset_at_init=True and check_step_bounds=False are not modelled")
    vm, reach = float(controller.vm_set_pu), float(controller.tol) - _INSIDE
    return Regulated.of(
        element=elements_of(tables, row, tables["shunt"], controller.shunt_index),
        table="shunt",
        controller=row,
        bus=elements_of(tables, row, tables["bus"], controller.controlled_bus),
        low=vm - reach,
        high=vm + reach,
        increment=controller.increment,
        low_stated=vm,
        high_stated=vm,
    )


def with_controllers(
    controls: Controls, regulated: Regulated, node: Array, tapped: Array
) -> Controls:
    """The controls with the bands that they keep at `node`. `tapped` is the node at each tap."""
    # A higher winding ratio raises the voltage on the tap's side, and lowers it on the others.
    by_tap = controls.gain.real * np.where(node == tapped, 1, -1)
    raises = np.where(controls.kind == SHUNT, controls.gain.imag, by_tap) > 0
    with np.errstate(divide="ignore"):
        reach = _UNBOUNDED_REACH / np.abs(controls.gain)
    ends = np.where(regulated.has_ends, [controls.lowest, controls.highest], [[-np.inf], [np.inf]])
    lowest, highest = np.where(np.isfinite(ends), ends, controls.position + np.sign(ends) * reach)
    return replace(
        controls,
        lowest=lowest,
        highest=highest,
        is_whole=regulated.is_whole,
        bus=node,
        controller=regulated.controller,
        vm_low=regulated.low,
        vm_high=regulated.high,
        raising_end=np.where(raises, ends[1], ends[0]),
        lowering_end=np.where(raises, ends[0], ends[1]),
        increment=regulated.increment,
    )


def moving_together(controls: Controls) -> Controls:
    """Taps with the same bus, band and ends move as one."""
    alike = (controls.bus, controls.is_whole, controls.vm_low, controls.vm_high)
    keys = np.column_stack([*alike, controls.raising_end, controls.lowering_end]).tolist()
    leaders, behind = dict[tuple[float, ...], int](), np.zeros(len(controls), int)
    for k in np.flatnonzero(controls.is_regulated & (controls.kind != SHUNT)).tolist():
        behind[k] = k - leaders.setdefault(tuple(keys[k]), k)
    return replace(controls, behind=behind)


def band_limits(regulated: Regulated, node: Array) -> Limits:
    """Both sides of each band, as limits that cannot bind until `Controls.with_bands` sets them."""
    keys = np.column_stack([node, regulated.controller])
    first = np.unique(keys, axis=0, return_index=True)[1]
    regulated = regulated[first]
    return Limits.join(
        Limits.of(
            row=node[first],
            quantity=Quantity.VM,
            side=side,
            bound=far,
            kind=BAND,
            table=CONTROLLER,
            element=regulated.controller,
            column=name,
            stated=stated,
        )
        for side, far, name, stated in (
            (LOWER, 0.0, regulated.low_name, regulated.low_stated),
            (UPPER, VM_CEILING, regulated.high_name, regulated.high_stated),
        )
    )
