"""Whether a point can be trusted: the AC equations, the hard limits and the voltage floor."""

import numpy as np

from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.limits import HARD, VM_CEILING
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point, excess, relative_mismatch
from pp_cdf._core.tolerances import LIMIT_EXCESS, POWER_FLOW_ERROR
from pp_cdf._core.types import Array

#: The power flow equations have further, useless solutions at low voltage. Unless a limit
#: allows less, local solves stay above this.
VM_FLOOR = 0.4
#: In pu: an interior-point solver stops this near a bound that binds.
_TOUCHING = 1e-4


def is_exact(network: Network, point: Point) -> bool:
    """Whether the point satisfies the AC equations."""
    return bool(relative_mismatch(network, point).max() <= POWER_FLOW_ERROR)


def on_floor(network: Network, point: Point) -> bool:
    """Whether a voltage that no limit holds up has sunk to VM_FLOOR."""
    is_low = point.vm < VM_FLOOR + _TOUCHING
    return bool(is_low.any() and is_low[open_below(network)].any())


def on_ceiling(point: Point) -> bool:
    """Whether a voltage has risen to VM_CEILING."""
    return bool(abs(point.vm.max() - VM_CEILING) < _TOUCHING)


def open_below(network: Network) -> Array:
    """The buses whose voltage no limit holds up."""
    vm = network.limits.hard_range(Quantity.VM, len(network.buses))
    return np.flatnonzero((vm.lower.value <= 0) & (vm.upper.value > VM_FLOOR))


def broken_limits(network: Network, point: Point, tolerance: float) -> Array:
    """The hard limits that the point exceeds. Those on expressions get LIMIT_EXCESS."""
    limits = network.limits
    allowed = (
        np.where(limits.quantity == Quantity.EXPRESSION, LIMIT_EXCESS, tolerance)
        * network.limit_size
    )
    return (limits.price == HARD) & (excess(network, point) > allowed)


def is_feasible(network: Network, point: Point, tolerance: float = 0.0) -> bool:
    """Whether the point is a power flow within the hard limits, away from voltage collapse."""
    is_within = not broken_limits(network, point, tolerance).any()
    return (
        is_within
        and is_exact(network, point)
        and not on_floor(network, point)
        and point.vm.max() <= VM_CEILING
    )
