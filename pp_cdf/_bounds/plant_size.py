"""A proven bound on the size of one new plant, for many alternative plants at once.

The plant's current has two real coordinates, and `response.py` encloses all else in terms of it.
That plane is cut into ever smaller squares. A square is dropped if it breaks a limit throughout,
if it cannot have the plant's power factor, or if the plant is no larger there than the goal.
"""

from dataclasses import dataclass

import numpy as np

from pp_cdf._bounds.response import Enclosures, Feedback, Response, response_at
from pp_cdf._core.network.plant_flows import Plants
from pp_cdf._core.network.table import Table, column
from pp_cdf._core.types import Array

#: The proof is tried this often, each time with one more meter.
_MOST_ATTEMPTS = 4
#: Halving the squares this often takes them from the short-circuit current down to rounding.
_MOST_HALVINGS = 45
#: A proof needs some tens of squares at a time. With more than these, a meter is missing.
_MOST_SQUARES = 1000
_QUARTERS = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / 2


@dataclass(frozen=True, eq=False)
class Squares(Table):
    """Parts of the plane of x, the change in a plant's current."""

    plant: Array = column(int)
    centre: Array = column(complex)
    half_side: Array = column(float)

    @property
    def radius(self) -> Array:
        """Of the disc round each."""
        return np.sqrt(2) * self.half_side

    def quartered(self) -> "Squares":
        """Four for each."""
        centre = self.centre[:, None] + self.half_side[:, None] * _QUARTERS
        return Squares(self.plant.repeat(4), centre.ravel(), self.half_side.repeat(4) / 2)


@dataclass(frozen=True, eq=False)
class Watched:
    """The meters that the proof uses. The first of each plant is its bus's voltage."""

    meters: Array  # shape (meters, plants)
    enclosures: tuple[Enclosures, ...]  # two for each meter

    def __getitem__(self, chosen: Array) -> "Watched":
        return Watched(self.meters[:, chosen], tuple(part[chosen] for part in self.enclosures))

    @property
    def bus_voltage(self) -> tuple[Enclosures, Enclosures]:
        """For a small x, and for a large one."""
        return self.enclosures[0], self.enclosures[1]


def largest_sizes(
    plants: Plants, feedback: Feedback, size: Array, before: Array, gap: float
) -> Array:
    """No power flow within the limits has a larger plant. It aims at a gap above a size that fits.

    `before` has the voltages without a plant.
    """
    voltage = plants.voltages(size, before[:, None])
    bound, goal = np.full(len(plants), np.inf), size * (1 + gap)
    meters = plants.island.meters
    left = np.flatnonzero(meters.are_within(meters.read(voltage)).all(axis=0))
    if not len(left):
        return bound
    response = response_at(plants[left], feedback, size[left], voltage[:, left])
    watched = Watched(response.plants.bus[None], response.enclose(response.plants.bus))
    watched = _watch_next(watched, response, gap * response.current)  # the limit that stops it
    doubt = _largest_change(watched) * np.exp(1j * np.angle(response.current))
    for _ in range(_MOST_ATTEMPTS):
        watched = _watch_next(watched, response, doubt)
        proven, doubt = _subdivide(response, watched, goal[left])
        bound[left] = np.fmin(bound[left], proven)
        is_loose = bound[left] > goal[left]
        if not is_loose.any():
            break
        left, doubt = left[is_loose], doubt[is_loose]
        response, watched = response[is_loose], watched[is_loose]
    return bound


def _largest_change(watched: Watched) -> Array:
    """A larger |x| takes the plant's bus above its upper limit."""
    far = watched.bus_voltage[1]
    return np.asarray((far.highest + np.abs(far.known) + far.constant) / np.abs(far.direct))


def _watch_next(watched: Watched, response: Response, change: Array) -> Watched:
    """Add the meter that a change in each plant's current seems to take farthest beyond a limit."""
    meters = response.plants.island.meters
    reading = meters.read(response.estimate(change))
    lowest, highest = meters.lower.value[:, None], meters.upper.value[:, None]
    excess = np.maximum(reading - highest, lowest - reading)
    excess /= np.abs(reading).clip(min=np.finfo(float).eps)
    excess[watched.meters, np.arange(len(change))] = -np.inf
    added = excess.argmax(axis=0)
    return Watched(np.vstack([watched.meters, added]), watched.enclosures + response.enclose(added))


def _subdivide(response: Response, watched: Watched, goal: Array) -> tuple[Array, Array]:
    """Each plant's bound, and the x at which it may be that large."""
    count = len(goal)
    squares = Squares(np.arange(count), np.zeros(count, complex), _largest_change(watched))
    bound, doubt = goal.copy(), np.zeros(count, complex)
    for halvings in range(_MOST_HALVINGS + 1):
        for meter in watched.enclosures:
            squares = squares[~meter[squares.plant].is_broken(squares.centre, squares.radius)]
        largest = np.minimum(*(_largest_in(squares, response, v) for v in watched.bus_voltage))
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


def _largest_in(squares: Squares, response: Response, bus_voltage: Enclosures) -> Array:
    """The largest `V I* / direction` in each square. That is the size, so it must be real."""
    voltage, error = bus_voltage[squares.plant].disc(squares.centre, squares.radius)
    current, direction = response.current[squares.plant] + squares.centre, response.plants.direction
    size = voltage * current.conj() / direction
    spread = (np.abs(voltage) + error) * squares.radius + np.abs(current) * error
    spread /= abs(direction)
    return np.where(np.abs(size.imag) > spread, -np.inf, size.real + spread)
