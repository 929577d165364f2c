"""How an island answers a change x in the current of one plant, with a proven error.

The grid is linear in currents: `dV = Z_k x + Z dI`. Only the currents `I = (S / V)*` of the fixed
powers are not. In any two power flows that keep the voltages above `v_min`,

    |I| <= |S| / v_min,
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
_WIDENING = 1e-8


@dataclass(frozen=True, eq=False)
class Feedback:
    """Bounds how far added currents move the voltages, with the fixed powers' reaction to that."""

    vm_floor: Array  # infinite at a bus without a fixed power, which needs none
    gain: Array  # |S| / v_min²
    factors: SuperLU

    def covers(self, voltage: Array) -> Array:
        """Whether each column of voltages is above the floor. NaN is not."""
        floor = np.where(self.gain > 0, self.vm_floor, 0)
        return np.asarray((np.abs(voltage) > floor[:, None]).all(axis=0))

    def spread(self, current: Array) -> Array:
        """The largest `|dV|` for which `|dV| <= |Z| (current + gain |dV|)`."""
        return self.factors.solve(current)


def feedback_of(island: Island) -> Feedback | None:
    """None if the lower voltage limits are missing, or too low to keep the reaction in bounds."""
    lowest = island.meters.lower.value[: len(island.buses)] * (1 - _WIDENING)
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
        2 * sparse.diags(np.abs(factor.diagonal())) - abs(factor)
        for factor in (factors.L, factors.U)
    )
    return (lower @ upper).tocsr()[factors.perm_r][:, factors.perm_c]


@dataclass(frozen=True, eq=False)
class Enclosures(Table):
    """One meter for each plant.

    With x the plant's current less `origin`, the meter's phasor is `known + direct x + mirrored x*`
    to within `constant + linear |x| + quadratic |x|²`.
    """

    known: Array = column(complex)
    origin: Array = column(complex, 0)
    direct: Array = column(complex)
    mirrored: Array = column(complex, 0)
    constant: Array = column(float)
    linear: Array = column(float, 0.0)
    quadratic: Array = column(float, 0.0)
    is_real: Array = column(bool)
    lowest: Array = column(float)
    highest: Array = column(float)

    def disc(self, centre: Array, radius: Array) -> tuple[Array, Array]:
        """The centre and radius of a disc that holds the phasor for a disc of currents."""
        x = centre - self.origin
        farthest = np.abs(x) + radius
        error = self.constant + (self.linear + self.quadratic * farthest) * farthest
        return (
            self.known + self.direct * x + self.mirrored * x.conj(),
            (np.abs(self.direct) + np.abs(self.mirrored)) * radius + error,
        )

    def is_broken(self, centre: Array, radius: Array) -> Array:
        """Whether the meter is beyond a limit throughout a disc of currents."""
        phasor, error = self.disc(centre, radius)
        value = np.where(self.is_real, phasor.real, np.abs(phasor))
        return np.asarray((value - error > self.highest) | (value + error < self.lowest))


@dataclass(frozen=True, eq=False)
class Response:
    """`V = voltage + direct x + mirrored x* + Z e`, with `|e| <= linear |x| + quadratic |x|²`."""

    plants: Plants
    feedback: Feedback
    current: Array  # of each plant, where x is zero
    voltage: Array
    direct: Array
    mirrored: Array
    linear: Array
    quadratic: Array

    def estimate(self, current: Array) -> Array:
        """The voltages at another current of each plant, to first order."""
        x = current - self.current
        return self.voltage + self.direct * x + self.mirrored * x.conj()

    def enclose(self, meter: Array) -> tuple[Enclosures, Enclosures]:
        """One meter for each plant, in two ways: the first is close for a small x.

        The second, for a large x, lets the currents of the fixed powers have any angle.
        """
        island = self.plants.island
        meters, rows = island.meters, island.meters.matrix[meter].tocoo()
        transfer = island.factors.solve(rows.toarray().T.astype(complex), "T")
        weight, of_plant = np.abs(transfer), self.plants.at_bus(transfer)

        def change_from(voltage: Array) -> Array:
            return sum_by(rows.row, rows.data * voltage[rows.col, rows.row], len(meter))

        known = change_from(self.voltage) + meters.offset[meter]
        near = Enclosures.of(
            known=known,
            origin=self.current,
            direct=change_from(self.direct),
            mirrored=change_from(self.mirrored),
            constant=_WIDENING * np.abs(known),
            linear=(weight * self.linear).sum(axis=0),
            quadratic=(weight * self.quadratic).sum(axis=0),
            is_real=meters.is_real[meter],
            lowest=meters.lower.value[meter],
            highest=meters.upper.value[meter],
        )
        far = Enclosures.of(
            known=rows @ island.no_load_voltage + meters.offset[meter],
            direct=of_plant,
            constant=near.constant + (np.abs(island.injection) / self.feedback.vm_floor) @ weight,
            is_real=near.is_real,
            lowest=near.lowest,
            highest=near.highest,
        )
        return near, far


def response_at(plants: Plants, feedback: Feedback, current: Array, voltage: Array) -> Response:
    """The response round one power flow for each plant. The feedback must cover its voltages."""
    island = plants.island
    reaction = -np.conj(island.injection[:, None] / voltage**2)  # -G
    strength = np.abs(reaction)
    terms = [plants.impedance]  # they multiply x and x* in turn
    for _ in range(_REACTIONS):
        terms.append(island.factors.solve(reaction * terms[-1].conj()))
    movement = feedback.spread(island.unit_currents(plants.bus))  # |dV| <= movement |x|
    unfollowed = strength * np.abs(terms[-1])
    curvature = strength * movement**2 / feedback.vm_floor[:, None]
    return Response(
        plants,
        feedback,
        current=current,
        voltage=voltage,
        direct=np.sum(terms[::2], axis=0),
        mirrored=np.sum(terms[1::2], axis=0),
        linear=unfollowed + strength * feedback.spread(unfollowed),
        quadratic=curvature + strength * feedback.spread(curvature),
    )
