"""The flat start."""

import numpy as np

from pp_cdf._core.network.angles import bus_angles
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point


def flat_point(network: Network) -> Point:
    """Nominal voltages, angles that only follow the phase shifts, and units in mid-range."""
    buses, branches, units = len(network.buses), network.branches, len(network.units)
    values = {
        quantity: np.zeros(2 * len(branches)) for quantity in (Quantity.FLOW_P, Quantity.FLOW_Q)
    }
    values |= {
        Quantity.VM: np.ones(buses),
        Quantity.W: np.ones(buses),
        Quantity.SHORTFALL: np.zeros(len(network.breakpoints)),
        Quantity.ENERGY: np.zeros(network.store_count),
        Quantity.SETTING: np.zeros(network.setting_count),
        Quantity.MOVE: np.zeros(network.move_count),
    }
    for quantity in (Quantity.P, Quantity.Q):
        limits, reach = network.limits.hard_range(quantity, units), 20 * network.power_scale
        values[quantity] = (
            limits.lower.value.clip(-reach, reach) + limits.upper.value.clip(-reach, reach)
        ) / 2
    controls = network.controls
    return Point(
        vm=np.ones(buses),
        va=bus_angles(network, np.angle(branches.tap)),
        values=values,
        price=np.zeros(buses, complex),
        shadow=np.zeros(len(network.limits)),
        current_squared=np.zeros(2 * len(branches)),
        position=controls.position.clip(controls.lowest, controls.highest),
    )
