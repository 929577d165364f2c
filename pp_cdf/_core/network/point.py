"""An operating point, and its measurement against the AC equations and the limits."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.graph import components, on_cycles
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.table import interleave, sum_by
from pp_cdf._core.remembering import Remembering
from pp_cdf._core.tolerances import ROUNDING, STIFF_IMPEDANCE, TINY
from pp_cdf._core.types import Array

#: In a cycle of stiff branches, a zero impedance counts as this share of the least other one.
_ZERO_IMPEDANCE_SHARE = 1e-6
#: A bus's scale includes the power that would move its voltage by this, in pu.
_NOTABLE_VOLTAGE = 0.01


@dataclass(frozen=True, eq=False)
class Point(Remembering):
    """A solution of any of the models."""

    vm: Array
    va: Array  # radians
    #: The model's own values of the quantities that expressions can sum, and of ANGLE.
    values: dict[Quantity, Array]
    price: Array  # per bus: objective per unit of P demand + 1j * that of Q demand
    shadow: Array  # per limit: fall of the objective per unit of widening
    current_squared: Array  # per branch end, as the model has it
    position: Array = field(default_factory=lambda: np.zeros(0))  # per control
    penalty: float = 0.0
    is_active_only: bool = False  # its model knows no reactive power, and every voltage is 1 pu

    @property
    def injection(self) -> Array:
        """Complex power of each unit."""
        return self.values[Quantity.P] + 1j * self.values[Quantity.Q]

    @property
    def flow(self) -> Array:
        """Complex power into each branch end."""
        return self.values[Quantity.FLOW_P] + 1j * self.values[Quantity.FLOW_Q]


def wrapped(angle: Array) -> Array:
    """The equivalent angle between -pi and pi."""
    return angle - 2 * np.pi * np.round(angle / (2 * np.pi))


def as_set(network: Network, point: Point) -> Network:
    """The network with the controls that it still has at the point's positions."""
    has_positions = 0 < len(network.controls) == len(point.position)
    return network.at_positions(point.position) if has_positions else network


def ac_flows(network: Network, point: Point) -> Array:
    """The flows that the point's voltages drive into each branch end."""
    branches = as_set(network, point).branches
    voltage = point.vm * np.exp(1j * point.va)
    v_fr, v_to = voltage[branches.fr] / branches.tap, voltage[branches.to]
    # Over a (nearly) zero impedance the point's own current is kept, and corrected for
    # whatever voltage difference it leaves unexplained.
    least = STIFF_IMPEDANCE / network.branch_scale
    stiff = np.abs(branches.z) < least
    z = np.where(stiff, least, branches.z)
    with np.errstate(divide="ignore", invalid="ignore"):
        known_current = np.where(stiff, np.conj(point.flow[::2] / v_fr) - branches.y_fr * v_fr, 0)
        skew = np.where(branches.z == branches.z_to, 1, branches.z / branches.z_to)
    series = known_current + (v_fr - v_to - branches.z * known_current) / z
    s_fr = v_fr * np.conj(branches.y_fr * v_fr + series)
    s_to = v_to * np.conj(branches.y_to * v_to - skew * series)
    return interleave(s_fr, s_to)


def with_ac_flows(network: Network, point: Point) -> Point:
    """The point with all that follows from its voltages recomputed from them."""
    network = as_set(network, point)
    branches = network.branches
    flow, shift = ac_flows(network, point), np.angle(branches.tap)
    values = point.values | {
        Quantity.VM: point.vm,
        Quantity.W: point.vm**2,
        Quantity.FLOW_P: flow.real,
        Quantity.FLOW_Q: flow.imag,
        Quantity.ANGLE: shift + wrapped(point.va[branches.fr] - point.va[branches.to] - shift),
    }
    return replace(point, values=values)


def mismatch(network: Network, point: Point) -> Array:
    """The error in each bus's AC power balance, or in its flows if the balances hide that."""
    # An answer is checked, summed up and reported, each time by its mismatch.
    return point.remembered(
        ("mismatch", network), lambda: _mismatch(as_set(network, point), point), only_latest=True
    )


def _mismatch(network: Network, point: Point) -> Array:
    buses, units, vm = network.buses, network.units, point.vm
    follows = units.follows_voltage
    injection, driven = point.injection, ac_flows(network, point)
    nominal = network.demand - sum_by(units.bus[follows], injection[follows], len(buses))
    change = buses.current_share * (vm - 1) + buses.impedance_share * (vm**2 - 1)
    balance = (
        sum_by(units.bus[~follows], injection[~follows], len(buses))
        - (nominal.real * (1 + change.real) + 1j * nominal.imag * (1 + change.imag))
        - np.conj(buses.shunt) * vm**2
        - sum_by(network.branches.end_bus, driven, len(buses))
    )
    error = np.abs(balance) + _missing_circulation(network, point)
    if len(network.laws):
        error += sum_by(network.laws.bus, network.laws.errors(point.values), len(buses))
    # Flows that differ from the voltages' own only by a circulation leave every balance intact.
    apart = np.zeros(len(buses))
    np.fmax.at(apart, network.branches.end_bus, np.abs(driven - point.flow))
    error = np.maximum(error, apart) if apart.max() > 10 * error.max() else error
    return np.where(np.isnan(error), np.inf, error)


def _missing_circulation(network: Network, point: Point) -> Array | float:
    """At each bus, the current that Kirchhoff's voltage law adds round cycles of stiff branches.

    No balance shows it, and the voltages are too coarse to.
    """
    branches, count = network.branches, len(network.buses)
    stiff = np.flatnonzero(np.abs(branches.z) < STIFF_IMPEDANCE / network.branch_scale)
    if len(stiff) < 2 or not (cyclic := on_cycles(branches.fr[stiff], branches.to[stiff])).any():
        return 0.0
    loop, voltage = branches[stiff[cyclic]], point.vm * np.exp(1j * point.va)
    if not loop.z.any() or not np.isfinite(voltage).all() or not voltage.all():
        return 0.0
    v_fr = voltage[loop.fr] / loop.tap
    current = np.conj(point.flow[2 * stiff[cyclic]] / v_fr) - loop.y_fr * v_fr
    size = np.abs(loop.z[loop.z != 0]).min()
    y = size / np.where(loop.z == 0, _ZERO_IMPEDANCE_SHARE * size, loop.z)
    driven = (v_fr - voltage[loop.to] - loop.z * current) * y / size
    each, ends = np.tile(np.arange(len(loop)), 2), np.r_[loop.fr, loop.to]
    incidence = sparse.csr_matrix(
        (np.repeat([1.0, -1.0], len(loop)), (each, ends)), shape=(len(loop), count)
    )
    first = np.unique(components(count, loop.fr, loop.to), return_index=True)[1]
    earthed = sparse.diags(np.isin(np.arange(count), first) * 1.0)
    laplacian = (incidence.T @ sparse.diags(y) @ incidence + earthed).tocsc()
    circulating = driven - y * (incidence @ spsolve(laplacian, incidence.T @ driven))
    return sum_by(ends, np.tile(np.abs(circulating), 2), count)


def relative_mismatch(network: Network, point: Point) -> Array:
    """Each bus's mismatch as a share of its own scale, which is at most the typical flow.

    That scale is all that flows at the bus, plus the power that would move its voltage by 1 %.
    """
    count = len(network.buses)
    flowing = sum_by(network.branches.end_bus, np.abs(point.flow), count) + np.abs(network.demand)
    scale = flowing + _NOTABLE_VOLTAGE / network.slack_impedance.clip(min=TINY)
    return mismatch(network, point) / np.fmin(scale, network.flow_scale)


def excess(network: Network, point: Point) -> Array:
    """How far the point is beyond each limit; negative within it."""
    limits, apparent = network.limits, np.abs(point.flow)
    measured = point.values | {
        Quantity.VM: point.vm,
        Quantity.RATING: np.abs(point.injection),
        Quantity.APPARENT: apparent,
        Quantity.CURRENT: apparent / np.maximum(point.vm[network.branches.end_bus], ROUNDING),
        Quantity.EXPRESSION: network.expressions.value(point.values),
    }
    value = np.empty(len(limits))
    for quantity in np.flatnonzero(np.bincount(limits.quantity)):
        chosen = limits.quantity == quantity
        value[chosen] = measured[Quantity(int(quantity))][limits.row[chosen]]
    return limits.side * (value - limits.bound)
