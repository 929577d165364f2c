"""The grid after one outage as a network of its own, which a relaxation can state in full."""

from dataclasses import replace

import numpy as np

from pp_cdf._core.network.controls import SHUNT, Controls
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.laws import Laws
from pp_cdf._core.network.limits import Limits
from pp_cdf._core.network.network import Branches, Network
from pp_cdf._core.network.security import Outage, Rows, Security
from pp_cdf._core.types import Array

#: A voltage that a unit holds is the same after an outage, so its limits are there twice.
#: The second is wider by this, in pu, so that the base case's limit has the whole shadow price.
_REPEATED_LIMIT_ROOM = 1e-6


def network_after(security: Security, outage: int) -> Network:
    """The network after an outage, without an objective."""
    rows = security.rows(outage)
    network = _with_circuits_left(security.after, security.outages[outage])
    is_supplied, is_running = rows.of[Quantity.VM], rows.of[Quantity.P]
    holds_angle, holds_voltage = security.holding(is_running)
    new_bus, new_unit = np.cumsum(is_supplied) - 1, np.cumsum(is_running) - 1

    angle = np.where(holds_angle, network.buses.angle, np.nan)
    branches, units = network.branches[rows.of[Quantity.ANGLE]], network.units[is_running]
    loads = network.loads[is_supplied[network.loads.bus]]
    breakpoints = network.breakpoints[rows.of[Quantity.SHORTFALL]]
    limits = _limits_left(security, outage, network.limits, holds_voltage)
    return Network(
        buses=replace(network.buses, angle=angle, is_slack=holds_angle)[is_supplied],
        branches=replace(branches, fr=new_bus[branches.fr], to=new_bus[branches.to]),
        units=replace(units, bus=new_bus[units.bus]),
        loads=replace(loads, bus=new_bus[loads.bus]),
        limits=replace(limits, row=rows.renumbered(limits.quantity, limits.row)),
        expressions=rows.renumber(network.expressions.among(rows.of[Quantity.EXPRESSION])),
        equations=rows.renumber(network.equations.among(rows.equations)),
        breakpoints=replace(breakpoints, unit=new_unit[breakpoints.unit]),
        controls=_controls_left(network.controls, rows, new_bus),
        laws=_laws_left(network.laws, rows, new_bus),
    )


def _limits_left(security: Security, outage: int, limits: Limits, holds_voltage: Array) -> Limits:
    """The limits that an outage can break, and whose elements it leaves."""
    on_voltage, is_repeated = limits.quantity == Quantity.VM, np.zeros(len(limits), bool)
    is_repeated[on_voltage] = (holds_voltage & ~security.has_set_voltage)[limits.row[on_voltage]]
    limits = replace(limits, bound=limits.bound + _REPEATED_LIMIT_ROOM * limits.side * is_repeated)
    lapses = security.lapsing_limits[:, [outage]].toarray()[:, 0]
    return limits[security.checked[~lapses]]


def _controls_left(controls: Controls, rows: Rows, new_bus: Array) -> Controls:
    """A tap whose controller has lost its bus is left free, which is a relaxation."""
    kind = np.where(controls.kind == SHUNT, Quantity.VM, Quantity.ANGLE)
    has_bus = controls.is_regulated & rows.of[Quantity.VM][controls.bus]
    bus = np.where(has_bus, new_bus[controls.bus], -1)
    renumbered = replace(controls, row=rows.renumbered(kind, controls.row), bus=bus)
    return renumbered.among(rows.at(kind, controls.row))


def _laws_left(laws: Laws, rows: Rows, new_bus: Array) -> Laws:
    left = laws.among(np.all([rows.reading_only(part) for part in laws.expressions], axis=0))
    return left.renumbered(rows.renumber, new_bus[left.bus])


def _with_circuits_left(network: Network, outage: Outage) -> Network:
    """A branch that loses some of its circuits has less admittance, and a lower rating."""
    if not outage.left.any():
        return network
    share, branches, limits = np.ones(len(network.branches)), network.branches, network.limits
    share[outage.branches] = np.where(outage.left > 0, outage.left, 1)
    thinned: Branches = replace(
        branches,
        z=branches.z / share,
        z_to=branches.z_to / share,
        y_fr=branches.y_fr * share,
        y_to=branches.y_to * share,
    )
    factor, is_rating = np.ones(len(limits)), limits.kind == "loading"
    factor[is_rating] = share[limits.row[is_rating] // 2]
    limits = replace(limits, bound=limits.bound * factor, scale=limits.scale / factor)
    return replace(network, branches=thinned, limits=limits)
