"""A proven bound on the size of one new plant, for many alternative plants at once.

The plant's current has two real coordinates, and `response.py` encloses all else in terms of it.
That plane is cut into ever smaller squares. A square is dropped if it breaks a limit throughout,
if it cannot have the plant's power factor, or if the plant is no larger there than the goal.
If squares remain, the enclosures are drawn again round a power flow among them.
"""

from dataclasses import dataclass

import numpy as np

from pp_cdf._bounds.response import Enclosures, Feedback, Response, response_at
from pp_cdf._core.network.plant_flows import Plants
from pp_cdf._core.network.table import Table, column
from pp_cdf._core.types import Array

#: The proof is tried this often, each time with more enclosures.
_MOST_ATTEMPTS = 6
#: Halving the squares this often takes them from the short-circuit current down to rounding.
_MOST_HALVINGS = 45
#: A proof needs some tens of squares at a time. With more than these, an enclosure is lacking.
_MOST_SQUARES = 1000
_QUARTERS = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / 2


@dataclass(frozen=True, eq=False)
class Squares(Table):
    """Parts of the plane of a plant's current."""

    plant: Array = column(int)
    centre: Array = column(complex)
    half_side: Array = column(float)

    @property
    def radius(self) -> Array:
        """The radius of the disc round each square."""
        return np.sqrt(2) * self.half_side

    def quartered(self) -> "Squares":
        """Each square cut into four."""
        centre = self.centre[:, None] + self.half_side[:, None] * _QUARTERS
        return Squares(self.plant.repeat(4), centre.ravel(), self.half_side.repeat(4) / 2)


@dataclass(frozen=True, eq=False)
class Evidence:
    """The enclosures that the proof has so far."""

    bus_voltage: tuple[Enclosures, ...] = ()  # at the plant's bus
    others: tuple[Enclosures, ...] = ()

    def __getitem__(self, chosen: Array) -> "Evidence":
        bus_voltage = tuple(meter[chosen] for meter in self.bus_voltage)
        return Evidence(bus_voltage, tuple(meter[chosen] for meter in self.others))

    def extended(self, response: Response, stopping: Array, doubt: Array) -> "Evidence":
        """Add the plant's bus, the meter that stops it, and one that rules out the `doubt`."""
        further = _most_broken(response, doubt, stopping, response.plants.bus)
        others = response.enclose(stopping) + response.enclose(further)
        bus_voltage = response.enclose(response.plants.bus)
        return Evidence(self.bus_voltage + bus_voltage, self.others + others)


def largest_sizes(
    plants: Plants, feedback: Feedback, size: Array, before: Array, gap: float
) -> Array:
    """No power flow within the limits has a larger plant than these.

    The proof aims at a `gap` above a `size` that fits. `before` has the voltages without a plant.
    """
    voltage = plants.voltages(size, before[:, None])
    bound, goal = np.full(len(plants), np.inf), size * (1 + gap)
    left = np.flatnonzero(feedback.covers(voltage))
    if not len(left):
        return bound
    plants, voltage = plants[left], voltage[:, left]
    current = np.conj(size[left] * plants.direction / plants.at_bus(voltage))
    response = response_at(plants, feedback, current, voltage)
    stopping, evidence = _most_broken(response, current * (1 + gap)), Evidence()
    # The doubt is the current that the proof has not ruled out yet.
    doubt = current / np.abs(current * plants.at_bus(plants.impedance))  # as in a short circuit
    for _ in range(_MOST_ATTEMPTS):
        evidence = evidence.extended(response, stopping, doubt)
        proven, doubt = _subdivide(evidence, plants.direction, goal[left])
        bound[left] = np.fmin(bound[left], proven)
        is_loose = bound[left] > goal[left]
        if not is_loose.any():
            break
        left, doubt, stopping = left[is_loose], doubt[is_loose], stopping[is_loose]
        evidence, response = evidence[is_loose], _moved(response, is_loose, doubt)
    return bound


def _moved(response: Response, chosen: Array, current: Array) -> Response:
    """For some plants, the response round another current, if the voltages there allow it."""
    plants, feedback = response.plants[chosen], response.feedback
    known = response.voltage[:, chosen]
    voltage = plants.voltages_at_current(current, known)
    can_move = feedback.covers(voltage)
    current = np.where(can_move, current, response.current[chosen])
    return response_at(plants, feedback, current, np.where(can_move, voltage, known))


def _most_broken(response: Response, current: Array, *apart_from: Array) -> Array:
    """The meter that a current of each plant seems to take farthest beyond a limit."""
    meters = response.plants.island.meters
    reading = meters.read(response.estimate(current))
    lowest, highest = meters.lower.value[:, None], meters.upper.value[:, None]
    excess = np.maximum(reading - highest, lowest - reading)
    excess /= np.abs(reading).clip(min=np.finfo(float).eps)
    for meter in apart_from:
        excess[meter, np.arange(len(current))] = -np.inf
    return np.asarray(excess.argmax(axis=0))


def _whole_plane(evidence: Evidence) -> Squares:
    """A square for each plant. Any current outside it takes the bus above its upper limit."""
    _, far, *_ = evidence.bus_voltage
    largest = (far.highest + np.abs(far.known) + far.constant) / np.abs(far.direct)
    return Squares.of(plant=np.arange(len(far)), centre=0, half_side=largest)


def _subdivide(evidence: Evidence, direction: complex, goal: Array) -> tuple[Array, Array]:
    """Each plant's bound, and the current at which it may be that large."""
    count, squares = len(goal), _whole_plane(evidence)
    bound, doubt = goal.copy(), np.zeros(count, complex)
    for halvings in range(_MOST_HALVINGS + 1):
        for meter in evidence.others + evidence.bus_voltage:
            squares = squares[~meter[squares.plant].is_broken(squares.centre, squares.radius)]
        largest = np.min([_largest_in(squares, v, direction) for v in evidence.bus_voltage], axis=0)
        is_open = ~(largest <= goal[squares.plant])
        squares, largest = squares[is_open], largest[is_open]
        most = _MOST_SQUARES if halvings < _MOST_HALVINGS else 0
        is_given_up = (np.bincount(squares.plant, minlength=count) > most)[squares.plant]
        rising = np.flatnonzero(is_given_up)[np.argsort(largest[is_given_up])]
        bound[squares.plant[rising]] = largest[rising]  # the last of each plant stays
        doubt[squares.plant[rising]] = squares.centre[rising]
        squares = squares[~is_given_up].quartered()
        if not len(squares):
            break
    return bound, doubt


def _largest_in(squares: Squares, bus_voltage: Enclosures, direction: complex) -> Array:
    """The largest `V I* / direction` in each square. That is the size, so it must be real."""
    voltage, error = bus_voltage[squares.plant].disc(squares.centre, squares.radius)
    size = voltage * squares.centre.conj() / direction
    spread = (np.abs(voltage) + error) * squares.radius + np.abs(squares.centre) * error
    spread /= abs(direction)
    return np.where(np.abs(size.imag) > spread, -np.inf, size.real + spread)
