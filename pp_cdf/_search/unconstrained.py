"""The dispatch in which each unit does what is best for itself.

Where the slacks' power costs nothing, as in curtailment, nothing is cheaper. So if its power flow
meets the limits, it is the optimum, and no solver is needed for the answer or for the proof.
"""

from dataclasses import replace

import numpy as np

from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.limits import HARD, Range
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point, with_ac_flows
from pp_cdf._core.network.power_flow import FixedPointFlow
from pp_cdf._core.network.table import sum_by
from pp_cdf._core.tolerances import STIFF_IMPEDANCE
from pp_cdf._core.types import Array

_POWERS = (Quantity.P, Quantity.Q)


def has_free_slacks(network: Network) -> bool:
    """Whether the objective only prices single units, and none at a slack."""
    return _prices_beside_free_slacks(network) is not None


def unconstrained_flow(network: Network) -> Point | None:
    """That dispatch's power flow, whatever limits it breaks; None for other kinds of problem."""
    units, limits = network.units, network.limits
    balancing = np.flatnonzero(~np.isnan(network.buses.angle[units.bus]))
    prices = _prices_beside_free_slacks(network)
    if prices is None or not _is_plain(network, balancing):
        return None
    linear, quadratic = prices
    ranges = [limits.hard_range(quantity, len(units)) for quantity in _POWERS]
    with np.errstate(divide="ignore", invalid="ignore"):
        wish = np.where(linear == 0, 0, -linear / (2 * quadratic))
    power = wish.clip([span.lower.value for span in ranges], [span.upper.value for span in ranges])
    if not np.isfinite(power).all() or (flow := _power_flow(network, power, balancing)) is None:
        return None
    voltage, magnitude, power = flow
    slope = np.where(power == wish, 0, linear + 2 * quadratic * power)
    return _as_point(network, voltage, magnitude, power, _shadow_prices(network, ranges, slope))


def _power_flow(
    network: Network, power: Array, balancing: Array
) -> tuple[Array, Array, Array] | None:
    """The voltages, their magnitudes, and P and Q with those of the balancing units filled in.

    None unless the slacks, and they alone, hold their voltages, and the power flow converges.
    """
    buses, unit_bus = network.buses, network.units.bus
    vm = network.limits.hard_range(Quantity.VM, len(buses))
    is_held = vm.lower.value == vm.upper.value
    if (is_held != ~np.isnan(buses.angle)).any():
        return None
    power = power.copy()
    power[:, balancing] = 0
    injection = sum_by(unit_bus, power[0] + 1j * power[1], len(buses)) - network.demand
    try:
        flow = FixedPointFlow.of(network)
    except RuntimeError:  # a resonance makes Y singular
        return None
    held = np.where(is_held, vm.upper.value, 0) * np.exp(1j * np.where(is_held, buses.angle, 0))
    if (voltage := flow.voltages(held, injection)) is None:
        return None
    rest = (voltage * (flow.admittance @ voltage).conj() - injection)[unit_bus[balancing]]
    power[:, balancing] = rest.real, rest.imag
    return voltage, np.where(is_held, vm.upper.value, np.abs(voltage)), power


def _shadow_prices(network: Network, ranges: list[Range], slope: Array) -> Array:
    """A limit that keeps a unit from its best is worth the slope of that unit's cost."""
    shadow = np.zeros(len(network.limits) + 1)  # the last entry stands for "no limit"
    for span, rise in zip(ranges, slope, strict=True):
        shadow[span.lower.owner], shadow[span.upper.owner] = rise.clip(min=0), (-rise).clip(min=0)
    return shadow[:-1]


def _as_point(
    network: Network, voltage: Array, magnitude: Array, power: Array, shadow: Array
) -> Point:
    none, price = np.zeros(0), np.zeros(len(network.buses), complex)
    values = dict(zip(_POWERS, power, strict=True))
    values |= dict.fromkeys(
        (Quantity.SHORTFALL, Quantity.ENERGY, Quantity.MOVE, Quantity.SETTING), none
    )
    values |= dict.fromkeys((Quantity.FLOW_P, Quantity.FLOW_Q), np.zeros(2 * len(network.branches)))
    point = with_ac_flows(network, Point(magnitude, np.angle(voltage), values, price, shadow, none))
    current = np.abs(point.flow / voltage[network.branches.end_bus])
    return replace(point, current_squared=current**2)


def _is_plain(network: Network, balancing: Array) -> bool:
    """Whether the units are free of each other, and each slack's bus has one to balance it."""
    is_slack = ~np.isnan(network.buses.angle)
    return bool(
        not (
            len(network.equations)
            or len(network.breakpoints)
            or len(network.controls)
            or len(network.laws)
            or network.store_count
            or network.move_count
        )
        and np.array_equal(np.sort(network.units.bus[balancing]), np.flatnonzero(is_slack))
        and not is_slack.all()
        and not network.buses.voltage_dependent.any()
        and (network.limits.price == HARD).all()
        and (np.abs(network.branches.z) * network.branch_scale > STIFF_IMPEDANCE).all()
    )


def _prices_beside_free_slacks(network: Network) -> Array | None:
    prices, at_slack = _prices(network), ~np.isnan(network.buses.angle[network.units.bus])
    return None if prices is None or prices[:, :, at_slack].any() else prices


def _prices(network: Network) -> Array | None:
    """c1 and c2 of each unit's P and Q, if that is the whole objective: shape (2, 2, units)."""
    count = len(network.units)
    prices = np.zeros((2, 2 * count))
    for objective in network.objectives:
        if not objective.weight:
            continue
        expressions, poly = objective.expressions, objective.polynomials
        terms = expressions.terms
        is_single = np.array_equal(terms.expression, np.arange(len(expressions)))
        is_power = (terms.quantity == Quantity.P) | (terms.quantity == Quantity.Q)
        if len(objective.lines) or not is_single or not is_power.all():
            return None
        factor, constant = terms.coefficient[poly.expression], expressions.constant[poly.expression]
        place = (terms.row + count * (terms.quantity == Quantity.Q))[poly.expression]
        linear = (poly.c1 + 2 * poly.c2 * constant) * factor
        prices[0] += objective.weight * sum_by(place, linear, 2 * count)
        prices[1] += objective.weight * sum_by(place, poly.c2 * factor**2, 2 * count)
    return prices.reshape(2, 2, count)
