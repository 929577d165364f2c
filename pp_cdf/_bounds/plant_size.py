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
_MOST_METERS = 5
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


def largest_sizes(
    plants: Plants, feedback: Feedback, size: Array, voltage: Array, goal: Array
) -> Array:
    """No power flow within the limits has a larger plant. It is the goal if that can be proven.

    `voltage` is a power flow within the limits for each plant, at its `size`.
    """
    response, bound = response_at(plants, voltage, feedback), np.full(len(plants), np.inf)
    left = np.flatnonzero(np.isfinite(response.largest_change))
    if not len(left):
        return bound
    current = np.conj(size * plants.direction / plants.at_bus(voltage))
    response = response[left]
    # The plant's bus, the limit that stops the plant, and the one that a far larger plant breaks.
    meters = [response.enclose(response.plants.bus)]
    meters.append(response.enclose(_most_broken(response, (current * (goal / size - 1))[left])))
    doubt = response.largest_change * np.exp(1j * np.angle(current[left]))
    for _ in range(_MOST_METERS):
        meters.append(response.enclose(_most_broken(response, doubt)))
        bound[left], doubt = _subdivide(response, meters, current[left], goal[left])
        is_loose = bound[left] > goal[left]
        if not is_loose.any():
            break
        left, response, doubt = left[is_loose], response[is_loose], doubt[is_loose]
        meters = [meter[is_loose] for meter in meters]
    return bound


def _most_broken(response: Response, change: Array) -> Array:
    """The meter that a change in each plant's current seems to take farthest beyond its limits."""
    meters = response.plants.island.meters
    reading = meters.read(response.estimate(change))
    lowest, highest = meters.lower.value[:, None], meters.upper.value[:, None]
    excess = np.maximum(reading - highest, lowest - reading)
    return np.asarray((excess / np.abs(reading).clip(min=np.finfo(float).eps)).argmax(axis=0))


def _subdivide(
    response: Response, meters: list[Enclosures], current: Array, goal: Array
) -> tuple[Array, Array]:
    """Each plant's bound, and the x at which it may be that large."""
    count, direction = len(goal), response.plants.direction
    squares = Squares(np.arange(count), np.zeros(count, complex), response.largest_change.copy())
    bound, doubt = goal.copy(), np.zeros(count, complex)
    for halvings in range(_MOST_HALVINGS + 1):
        for meter in meters[::-1]:
            is_broken = meter[squares.plant].clearance(squares.centre, squares.radius) < 0
            squares = squares[~is_broken]
        largest = _largest_in(squares, meters[0], current, direction)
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


def _largest_in(squares: Squares, at_bus: Enclosures, current: Array, direction: complex) -> Array:
    """The largest `V I* / direction` in each square. That is the size, so it must be real."""
    voltage, error = at_bus[squares.plant].disc(squares.centre, squares.radius)
    centre = current[squares.plant] + squares.centre
    size = voltage * centre.conj() / direction
    spread = (np.abs(voltage) + error) * squares.radius + np.abs(centre) * error
    spread /= abs(direction)
    return np.where(np.abs(size.imag) > spread, -np.inf, size.real + spread)
