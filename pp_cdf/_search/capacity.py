"""The size at which each of many alternative plants first reaches a limit, by the secant method."""

from dataclasses import dataclass

import numpy as np

from pp_cdf._core.network.island import Meters
from pp_cdf._core.network.plant_flows import Plants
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

    def __getitem__(self, chosen: Array) -> "Trials":
        return Trials(self.size[chosen], self.voltage[:, chosen], self.reading[:, chosen])


def first_limits(plants: Plants, before: Array) -> tuple[Array, Array]:
    """Each plant's size at the first limit, and that limit's row; NaN and -1 if none is reached.

    `before` has the voltages without a plant, which are within the limits.
    """
    meters, count = plants.island.meters, len(plants)
    capacity, stopped_by = np.full(count, np.nan), np.full(count, -1)
    left, fitting, too_large = np.arange(count), np.zeros(count), np.full(count, np.inf)
    last = Trials(np.zeros(1), before[:, None], meters.read(before[:, None]))[np.zeros(count, int)]
    size, start = _FIRST_MOVE * _strength(plants), last.voltage
    for _ in range(_MOST_ROUNDS):
        trial = _try(plants, size, start)
        step, limit = _step_to_limit(meters, last, trial)
        is_settled = np.abs(step) <= _SETTLED * size
        capacity[left[is_settled]] = (size + step)[is_settled]
        stopped_by[left[is_settled]] = limit[is_settled]
        if is_settled.all():
            break
        fits = _is_within(meters, trial.reading)
        fitting, too_large = np.where(fits, size, fitting), np.where(fits, too_large, size)
        size = size + np.minimum(step, _LONGEST_MOVE * _strength(plants))
        size = np.where((fitting < size) & (size < too_large), size, (fitting + too_large) / 2)
        start, last = _predict(last, trial, size), _latest(last, trial)
        going = ~is_settled & np.isfinite(size)
        if not going.any():
            break
        if not going.all():
            plants, last, start = plants[going], last[going], start[:, going]
            left, size, fitting, too_large = (v[going] for v in (left, size, fitting, too_large))
    return np.where(stopped_by >= 0, capacity, np.nan), stopped_by


def fit(plants: Plants, size: Array, before: Array) -> Array:
    """Whether each plant of a size keeps the island within its limits."""
    return _is_within(plants.island.meters, _try(plants, size, before[:, None]).reading)


def _strength(plants: Plants) -> Array:
    """The short-circuit power at each plant's bus, as a size."""
    return 1 / np.abs(plants.at_bus(plants.impedance) * plants.direction)


def _try(plants: Plants, size: Array, start: Array) -> Trials:
    voltage = plants.voltages(size, start)
    return Trials(size, voltage, plants.island.meters.read(voltage))


def _is_within(meters: Meters, reading: Array) -> Array:
    lowest, highest = meters.lower.value[:, None], meters.upper.value[:, None]
    return np.asarray(((lowest <= reading) & (reading <= highest)).all(axis=0))


def _step_to_limit(meters: Meters, last: Trials, trial: Trials) -> tuple[Array, Array]:
    """The change of size at which the first of the readings' secants meets a limit, and which."""
    each = np.arange(len(trial.size))
    with np.errstate(all="ignore"):
        slope = (trial.reading - last.reading) / (trial.size - last.size)
        ahead = np.where(slope > 0, meters.upper.value[:, None], meters.lower.value[:, None])
        steps = np.where(slope == 0, np.inf, (ahead - trial.reading) / slope)
    first = steps.argmin(axis=0)
    is_rising = slope[first, each] > 0
    limit = np.where(is_rising, meters.upper.owner[first], meters.lower.owner[first])
    return steps[first, each], limit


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
    return Trials(
        np.where(is_found, trial.size, last.size),
        np.where(is_found, trial.voltage, last.voltage),
        np.where(is_found, trial.reading, last.reading),
    )
