"""How an island answers a change x in the current of one plant, with a proven error.

The grid is linear in currents: `dV = Z_k x + Z dI`. Only the currents `I = (S / V)*` of the fixed
powers are not. In any two power flows that keep the voltages above `v_min`,

    |dI| <= |S| / v_min² |dV|,
    |dI + G dV*| <= |G| / v_min |dV|²,    where G = (S / V²)* in the first of them.

These hold however far apart the two are, so they cover every branch of solutions.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from pp_cdf._core.network.island import Island, factorise
from pp_cdf._core.network.plant_flows import Plants
from pp_cdf._core.network.table import Table, column, sum_by
from pp_cdf._core.types import Array

#: How often the fixed powers' reaction to the voltages is followed. The rest counts as error.
_REACTIONS = 3
#: Limits are widened by this share, for rounding and for the tolerance of the known power flow.
_ROUNDING = 1e-8


@dataclass(frozen=True, eq=False)
class Feedback:
    """Bounds how far added currents move the voltages, with the fixed powers' reaction to that."""

    vm_floor: Array  # infinite at a bus without a fixed power, which needs none
    gain: Array  # |S| / v_min²
    factors: SuperLU

    def spread(self, current: Array) -> Array:
        """The largest `|dV|` for which `|dV| <= |Z| (current + gain |dV|)`."""
        return self.factors.solve(current)


def feedback_of(island: Island) -> Feedback | None:
    """None if the lower voltage limits are missing, or too low to keep the reaction in bounds."""
    lowest = island.meters.lower.value[: len(island.buses)] * (1 - _ROUNDING)
    vm_floor = np.where(island.injection == 0, np.inf, lowest)
    if (vm_floor <= 0).any():
        return None
    gain = np.abs(island.injection) / vm_floor**2
    try:
        factors = factorise((_comparison_matrix(island.factors) - sparse.diags(gain)).tocsc())
    except RuntimeError:  # singular: the reaction is exactly as large as its cause
        return None
    # A positive solution shows that the spectral radius of |Z| gain is below one.
    is_damped = (factors.solve(np.ones(len(gain))) > 0).all()
    return Feedback(vm_floor, gain, factors) if is_damped else None


def _comparison_matrix(factors: SuperLU) -> sparse.csr_matrix:
    """A sparse matrix whose inverse is at least `|Z|` in every entry.

    The inverse of a triangular matrix is within that of its magnitudes, negated off the diagonal.
    """
    lower, upper = (
        2 * sparse.diags(np.abs(part.diagonal())) - abs(part) for part in (factors.L, factors.U)
    )
    return (lower @ upper).tocsr()[factors.perm_r][:, factors.perm_c]


@dataclass(frozen=True, eq=False)
class Enclosures(Table):
    """One meter for each plant.

    Its phasor is `known + direct x + mirrored x*`, to within `linear |x| + quadratic |x|²`.
    """

    known: Array = column(complex)
    direct: Array = column(complex)
    mirrored: Array = column(complex)
    linear: Array = column(float)
    quadratic: Array = column(float)
    is_real: Array = column(bool)
    lowest: Array = column(float)
    highest: Array = column(float)

    def disc(self, centre: Array, radius: Array) -> tuple[Array, Array]:
        """The centre and radius of a disc that holds the phasor while x is in a disc."""
        farthest = np.abs(centre) + radius
        error = (self.linear + self.quadratic * farthest) * farthest
        return (
            self.known + self.direct * centre + self.mirrored * centre.conj(),
            (np.abs(self.direct) + np.abs(self.mirrored)) * radius + error,
        )

    def clearance(self, centre: Array, radius: Array) -> Array:
        """At most this is left to the meter's limits while x is in a disc; negative if broken."""
        phasor, error = self.disc(centre, radius)
        value = np.where(self.is_real, phasor.real, np.abs(phasor))
        return np.minimum(self.highest - value, value - self.lowest) + error


@dataclass(frozen=True, eq=False)
class Response:
    """`V = voltage + direct x + mirrored x* + Z e`, with `|e| <= linear |x| + quadratic |x|²`."""

    plants: Plants
    voltage: Array
    direct: Array
    mirrored: Array
    linear: Array
    quadratic: Array
    largest_change: Array  # no |x| is larger while the plant's bus is below its upper limit

    def __getitem__(self, chosen: Array) -> "Response":
        parts = (self.voltage, self.direct, self.mirrored, self.linear, self.quadratic)
        voltage, direct, mirrored, linear, quadratic = (part[:, chosen] for part in parts)
        largest = self.largest_change[chosen]
        return Response(self.plants[chosen], voltage, direct, mirrored, linear, quadratic, largest)

    def estimate(self, change: Array) -> Array:
        """The voltages after a change in each plant's current, to first order."""
        return self.voltage + self.direct * change + self.mirrored * change.conj()

    def enclose(self, meter: Array) -> Enclosures:
        """For one meter of each plant's choice."""
        island = self.plants.island
        meters = island.meters
        rows = meters.matrix[meter].tocoo()
        transfer = np.abs(island.factors.solve(rows.toarray().T.astype(complex), "T"))

        def measure(voltage: Array) -> Array:
            return sum_by(rows.row, rows.data * voltage[rows.col, rows.row], len(meter))

        lowest, highest = meters.lower.value[meter], meters.upper.value[meter]
        known = measure(self.voltage) + meters.offset[meter]
        return Enclosures(
            known=known,
            direct=measure(self.direct),
            mirrored=measure(self.mirrored),
            linear=(transfer * self.linear).sum(axis=0),
            quadratic=(transfer * self.quadratic).sum(axis=0),
            is_real=meters.is_real[meter],
            lowest=lowest - _ROUNDING * np.abs(known),
            highest=highest + _ROUNDING * np.abs(known),
        )


def response_at(plants: Plants, voltage: Array, feedback: Feedback) -> Response:
    """Round a power flow within the limits for each plant."""
    island = plants.island
    reaction = -np.conj(island.injection[:, None] / voltage**2)  # -G
    strength = np.abs(reaction)
    terms = [plants.impedance]  # they multiply x and x* in turn
    for _ in range(_REACTIONS):
        terms.append(island.factors.solve(reaction * terms[-1].conj()))
    unit_current = np.zeros(voltage.shape, order="F")
    unit_current[plants.bus, np.arange(len(plants))] = 1
    movement = feedback.spread(unit_current)  # |dV| <= movement |x|
    unfollowed = strength * np.abs(terms[-1])
    curvature = strength * movement**2 / feedback.vm_floor[:, None]
    return Response(
        plants,
        voltage,
        direct=np.sum(terms[::2], axis=0),
        mirrored=np.sum(terms[1::2], axis=0),
        linear=unfollowed + strength * feedback.spread(unfollowed),
        quadratic=curvature + strength * feedback.spread(curvature),
        largest_change=_largest_change(plants, voltage, feedback.gain[:, None] * movement),
    )


def _largest_change(plants: Plants, voltage: Array, reaction: Array) -> Array:
    """From `|dV_k| >= |Z_kk| |x| - |Z_k| |dI|`, where `|dI| <= reaction |x|`; NaN if that fails."""
    island = plants.island
    rows = island.meters.matrix[plants.bus].toarray().T.astype(complex)
    transfer = np.abs(island.factors.solve(rows, "T"))
    least_slope = plants.at_bus(transfer) - (transfer * reaction).sum(axis=0)
    farthest = island.meters.upper.value[plants.bus] + np.abs(plants.at_bus(voltage))
    return farthest / np.where(least_slope > 0, least_slope, np.nan)
