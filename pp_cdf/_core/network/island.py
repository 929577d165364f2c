"""An island with nothing to decide: slacks hold their voltages, and all other powers are fixed."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.graph import components
from pp_cdf._core.network.limits import HARD, VM_CEILING, Bound
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.power_flow import admittance_matrix, two_ports
from pp_cdf._core.network.table import is_among
from pp_cdf._core.types import Array

#: A pivot leaves the diagonal only if that is less than this share of its column's largest entry,
#: so that the factors of a radial grid follow its branches.
_LEAST_PIVOT = 0.01
#: This share beyond a limit is rounding, as on an idle feeder whose slack is at the upper limit.
_AT_LIMIT = 1e-10
#: Voltages resolve a branch's current to eight digits or so if its impedance is at least this
#: share of that from its bus to a slack, and at least this much in per unit.
_LEAST_IMPEDANCE_SHARE, _LEAST_IMPEDANCE = 1e-6, 1e-8


@dataclass(frozen=True, eq=False)
class Meters:
    """The limited quantities. Each is the magnitude or the real part of `matrix @ V + offset`.

    The voltage of each bus comes first, then branch currents, then the slacks' P and Q.
    """

    matrix: sparse.csr_matrix
    offset: Array
    is_real: Array
    lower: Bound
    upper: Bound

    def read(self, voltage: Array) -> Array:
        """The value of each meter, for each column of voltages."""
        phasor = self.matrix @ voltage
        phasor += self.offset[:, None]
        value = np.abs(phasor)
        value[self.is_real] = phasor[self.is_real].real
        return value

    def are_within(self, reading: Array) -> Array:
        """Whether each reading is within its limits. NaN is not."""
        lower, upper = self.lower.value[:, None], self.upper.value[:, None]
        lowest, highest = lower - _AT_LIMIT * np.abs(lower), upper + _AT_LIMIT * np.abs(upper)
        return np.asarray((lowest <= reading) & (reading <= highest))


@dataclass(frozen=True, eq=False)
class Island:
    """`Y V = slack_current + (injection / V)*` at the buses other than slacks."""

    buses: Array  # their rows in the network, in rising order
    admittance: sparse.csc_matrix
    slack_current: Array
    injection: Array
    meters: Meters

    def __reduce__(self) -> tuple[object, ...]:
        # The factors cannot be sent to a worker.
        return Island, tuple(getattr(self, part.name) for part in fields(self))

    @cached_property
    def factors(self) -> SuperLU:
        """Of Y. Solving with them multiplies by the impedance matrix Z."""
        return factorise(self.admittance)

    @cached_property
    def no_load_voltage(self) -> Array:
        """The voltages if nothing were drawn or fed in."""
        return self.factors.solve(self.slack_current)

    def voltage_behind(self, voltage: Array) -> Array:
        """`V_0 + Z (S / V)*`: what the fixed powers cause, for each column of voltages."""
        current = self.injection[:, None] / voltage
        caused = self.factors.solve(np.conjugate(current, out=current))
        caused += self.no_load_voltage[:, None]
        return caused

    def unit_currents(self, buses: Array) -> Array:
        """A column for each of some of the island's buses, with a one in its row."""
        current = np.zeros((len(self.buses), len(buses)), order="F")
        current[buses, np.arange(len(buses))] = 1
        return current


def factorise(matrix: sparse.csc_matrix) -> SuperLU:
    """The factors of a matrix with the pattern of a grid, from the ends of its feeders inwards."""
    return splu(matrix, "MMD_AT_PLUS_A", _LEAST_PIVOT, relax=1, options={"SymmetricMode": True})


def fixed_islands(network: Network, wanted: Array) -> list[Island]:
    """Those with some of the wanted buses, if an `Island` states all their equations and limits."""
    if (
        len(network.controls)
        + len(network.expressions)
        + len(network.equations)
        + len(network.laws)
    ):
        return []
    label = components(len(network.buses), network.branches.fr, network.branches.to)
    labels = np.setdiff1d(label[wanted[~network.buses.is_slack[wanted]]], label[_unfit(network)])
    if not len(labels):
        return []
    inside = np.isin(label, labels)
    admittance = admittance_matrix(
        network.branches[inside[network.branches.fr]], network.buses.shunt
    ).tocsr()
    islands = (_island(network, admittance, label == each) for each in labels)
    return [island for island in islands if _is_regular(island)]


def unlimited_slacks(network: Network) -> Array:
    """The buses whose slack takes up any power."""
    if len(network.expressions) or len(network.equations):
        return np.zeros(0, int)
    limits, bus = network.limits, network.units.bus
    limited = limits.row[is_among(limits.quantity, (Quantity.P, Quantity.Q, Quantity.RATING))]
    return np.setdiff1d(np.flatnonzero(network.buses.is_slack), bus[limited])


def _unfit(network: Network) -> Array:
    """The buses that have something that an `Island` leaves out."""
    buses, branches, units = network.buses, network.branches, network.units
    vm = network.limits.hard_range(Quantity.VM, len(buses))
    is_held = (vm.lower.value == vm.upper.value) & ~np.isnan(buses.angle)
    unit_count = np.bincount(units.bus, minlength=len(buses))
    is_unfit = np.where(buses.is_slack, ~is_held | (unit_count != 1), unit_count > 0)
    impedance = np.minimum(np.abs(branches.z), np.abs(branches.z_to))
    least = (_LEAST_IMPEDANCE_SHARE * network.slack_impedance).clip(min=_LEAST_IMPEDANCE)
    limits = network.limits[network.limits.price == HARD]
    return np.concatenate(
        [
            np.flatnonzero(is_unfit | buses.voltage_dependent),
            branches.fr[impedance < least[branches.fr]],
            branches.fr[limits.row[limits.quantity == Quantity.ANGLE]],
            branches.end_bus[limits.row[limits.quantity == Quantity.APPARENT]],
            units.bus[limits.row[limits.quantity == Quantity.RATING]],
        ]
    )


def _is_regular(island: Island) -> bool:
    try:
        return bool(np.isfinite(island.no_load_voltage).all())
    except RuntimeError:  # a resonance makes Y singular
        return False


def _island(network: Network, admittance: sparse.csr_matrix, inside: Array) -> Island:
    buses = network.buses
    free, slacks = np.flatnonzero(inside & ~buses.is_slack), inside & buses.is_slack
    vm = network.limits.hard_range(Quantity.VM, len(buses)).upper.value
    held = np.zeros(len(buses), complex)
    held[slacks] = vm[slacks] * np.exp(1j * buses.angle[slacks])
    parts = [
        _voltage_meters(network, free),
        _current_meters(network, inside),
        _slack_meters(network, admittance, held, Quantity.P),
        _slack_meters(network, admittance, held, Quantity.Q),
    ]
    matrix = sparse.vstack([part.matrix for part in parts], format="csr")
    meters = Meters(
        matrix[:, free],
        matrix @ held + np.concatenate([part.offset for part in parts]),
        np.concatenate([part.is_real for part in parts]),
        Bound.join(part.lower for part in parts),
        Bound.join(part.upper for part in parts),
    )
    rows = admittance[free]
    return Island(free, rows[:, free].tocsc(), -(rows @ held), -network.demand[free], meters)


def _magnitudes(matrix: sparse.csr_matrix, lower: Bound, upper: Bound) -> Meters:
    return Meters(matrix, np.zeros(len(upper)), np.zeros(len(upper), bool), lower, upper)


def _voltage_meters(network: Network, buses: Array) -> Meters:
    vm = network.limits.hard_range(Quantity.VM, len(network.buses))[buses]
    highest = np.where(np.isinf(vm.upper.value), VM_CEILING, vm.upper.value)
    matrix = sparse.identity(len(network.buses), format="csr")[buses]
    return _magnitudes(matrix, vm.lower, Bound.of(value=highest, owner=vm.upper.owner))


def _current_meters(network: Network, inside: Array) -> Meters:
    """The current into each branch end that has a rating."""
    end_bus = network.branches.end_bus
    rating = network.limits.hard_range(Quantity.CURRENT, len(end_bus))
    ends = np.flatnonzero(inside[end_bus] & np.isfinite(rating.upper.value))
    branches, each = network.branches[ends // 2], np.arange(len(ends))
    entries = two_ports(branches)[ends % 2, :, each].ravel()
    matrix = sparse.csr_matrix(
        (entries, (each.repeat(2), branches.end_bus)), shape=(len(ends), len(inside))
    )
    return _magnitudes(matrix, rating.lower[ends], rating.upper[ends])


def _slack_meters(
    network: Network, admittance: sparse.csr_matrix, held: Array, quantity: Quantity
) -> Meters:
    """A slack gives `S* = V* (Y V) + demand*`. P is the real part of that, and Q of j times it."""
    allowed = network.limits.hard_range(quantity, len(network.units))
    is_limited = np.isfinite(allowed.lower.value) | np.isfinite(allowed.upper.value)
    units = np.flatnonzero(is_limited & (held[network.units.bus] != 0))
    bus, turn = network.units.bus[units], 1 if quantity == Quantity.P else 1j
    matrix = admittance[bus].multiply(turn * held[bus, None].conj()).tocsr()
    offset, is_real = turn * network.demand[bus].conj(), np.ones(len(units), bool)
    return Meters(matrix, offset, is_real, allowed.lower[units], allowed.upper[units])
