"""The size at which each of many alternative plants first reaches a limit, by the secant method."""

from dataclasses import dataclass

import numpy as np

from pp_cdf._core.network.island import Meters
from pp_cdf._core.network.plant_flows import Plants
from pp_cdf._core.network.table import Table, column
from pp_cdf._core.types import Array

#: The first size tried moves its bus's voltage by this much, in pu: enough to show every slope.
_FIRST_MOVE = 1e-4
#: No step moves that voltage by more than about this, since the slopes hold only nearby.
_LONGEST_MOVE = 0.1
#: The search ends when its next step is this share of the size.
_SETTLED = 1e-7
#: It takes about six rounds. One that takes these is closing in on a collapse, not on a limit.
_MOST_ROUNDS = 25


@dataclass(frozen=True, eq=False)
class Trials:
    """A power flow for each plant, with what the meters read."""

    size: Array
    voltage: Array
    reading: Array
    is_within: Array  # for each reading

    def __getitem__(self, chosen: Array) -> "Trials":
        return Trials(*(values[..., chosen] for values in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Brackets(Table):
    """For each plant that is still searched, two sizes between which its capacity lies."""

    plant: Array = column(int)
    fitting: Array = column(float, 0.0)
    too_large: Array = column(float, np.inf)

    def narrowed(self, trial: Trials) -> "Brackets":
        """With one end moved to the size that was tried."""
        fits = trial.is_within.all(axis=0)
        fitting = np.where(fits, trial.size, self.fitting)
        return Brackets(self.plant, fitting, np.where(fits, self.too_large, trial.size))

    def guarded(self, size: Array) -> Array:
        """A size if it is inside, and else the middle."""
        is_inside = (self.fitting < size) & (size < self.too_large)
        return np.where(is_inside, size, (self.fitting + self.too_large) / 2)


def first_limits(plants: Plants, before: Array) -> tuple[Array, Array]:
    """Each plant's size at the first limit, and that limit's row; NaN and -1 if none is reached.

    `before` has the voltages without a plant, which are within the limits.
    """
    meters, count = plants.island.meters, len(plants)
    capacity, stopped_by = np.full(count, np.nan), np.full(count, -1)
    brackets = Brackets.of(plant=np.arange(count))
    last = _metered(meters, np.zeros(1), before[:, None])[np.zeros(count, int)]
    size, start = _FIRST_MOVE * _strength(plants), last.voltage
    for _ in range(_MOST_ROUNDS):
        trial = _metered(meters, size, plants.voltages(size, start))
        step, limit = _step_to_limit(meters, last, trial)
        is_settled = np.abs(step) <= _SETTLED * size
        capacity[brackets.plant[is_settled]] = (size + step)[is_settled]
        stopped_by[brackets.plant[is_settled]] = limit[is_settled]
        brackets = brackets.narrowed(trial)
        size = brackets.guarded(size + np.minimum(step, _LONGEST_MOVE * _strength(plants)))
        going = ~is_settled & np.isfinite(size)
        if not going.any():
            break
        start, last = _predict(last, trial, size)[:, going], _latest(last, trial)[going]
        plants, brackets, size = plants[going], brackets[going], size[going]
    return np.where(stopped_by >= 0, capacity, np.nan), stopped_by


def fit(plants: Plants, size: Array, before: Array) -> Array:
    """Whether each plant of a size keeps the island within its limits."""
    trial = _metered(plants.island.meters, size, plants.voltages(size, before[:, None]))
    return np.asarray(trial.is_within.all(axis=0))


def _strength(plants: Plants) -> Array:
    """The short-circuit power at each plant's bus, as a size."""
    return 1 / np.abs(plants.at_bus(plants.impedance) * plants.direction)


def _metered(meters: Meters, size: Array, voltage: Array) -> Trials:
    reading = meters.read(voltage)
    return Trials(size, voltage, reading, meters.are_within(reading))


def _step_to_limit(meters: Meters, last: Trials, trial: Trials) -> tuple[Array, Array]:
    """The change of size at which the first of the readings' secants meets a limit, and which."""
    plants = np.arange(len(trial.size))
    with np.errstate(all="ignore"):
        slope = (trial.reading - last.reading) / (trial.size - last.size)
        ahead = np.where(slope > 0, meters.upper.value[:, None], meters.lower.value[:, None])
        steps = np.where(slope == 0, np.inf, (ahead - trial.reading) / slope)
    # A limit that is broken was met at a smaller size, even if its secant says otherwise.
    steps[~trial.is_within & (steps > 0)] = -np.inf
    first = steps.argmin(axis=0)
    is_rising = slope[first, plants] > 0
    limit = np.where(is_rising, meters.upper.owner[first], meters.lower.owner[first])
    return steps[first, plants], limit


def _predict(last: Trials, trial: Trials, size: Array) -> Array:
    """The voltages at the next size, along the secant."""
    with np.errstate(all="ignore"):
        share = (size - last.size) / (trial.size - last.size)
        voltage = last.voltage + share * (trial.voltage - last.voltage)
    return np.where(np.isfinite(voltage[0]), voltage, last.voltage)


def _latest(last: Trials, trial: Trials) -> Trials:
    """The trial, or where it found no power flow the one before."""
    is_found = np.isfinite(trial.voltage[0])
    if is_found.all():
        return trial
    fields = zip(vars(trial).values(), vars(last).values(), strict=True)
    return Trials(*(np.where(is_found, new, old) for new, old in fields))
