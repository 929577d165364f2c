"""Tap changers, phase shifters and switched shunts whose position is not given."""

from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._core.network.limits import LOWER, Limits
from pp_cdf._core.network.table import Table, column
from pp_cdf._core.tolerances import TINY
from pp_cdf._core.types import Array

FROM_TAP, TO_TAP, SHUNT = 0, 1, 2
#: The table that the limits of a controller's band come from.
CONTROLLER = "controller"


@dataclass(frozen=True, eq=False)
class Controls(Table):
    """One step from `position`, at which the other tables stand, adds `gain`.

    It is added to the relative winding ratio at one end of branch `row`, or to the shunt admittance
    of bus `row`. A winding's gain is complex if it also shifts the phase.
    """

    row: Array = column(int)
    kind: Array = column(int)
    gain: Array = column(complex)
    position: Array = column(float)
    lowest: Array = column(float)
    highest: Array = column(float)
    #: An ideal shifter, n steps from `neutral`, turns by `n turn + 2 asin(n chord / 2)`.
    turn: Array = column(float, 0.0)
    chord: Array = column(float, 0.0)
    neutral: Array = column(float, 0.0)
    is_whole: Array = column(bool, True)
    #: How many rows further up the control is whose position this one shares.
    behind: Array = column(int, 0)

    #: A controller keeps the voltage of `bus` in its band, unless the position is at the end that
    #: pushes the voltage towards it. Without a controller, the bus is -1.
    bus: Array = column(int, -1)
    controller: Array = column(int, -1)
    vm_low: Array = column(float, np.nan)
    vm_high: Array = column(float, np.nan)
    raising_end: Array = column(float, np.nan)
    lowering_end: Array = column(float, np.nan)
    increment: Array = column(float, 1.0)  # of a controller that moves in whole steps

    @property
    def is_shifter(self) -> Array:
        """Which controls shift the phase."""
        return (self.kind != SHUNT) & ((self.gain.imag != 0) | (self.turn != 0) | (self.chord != 0))

    @property
    def is_regulated(self) -> Array:
        """Which controls have a controller."""
        return self.bus >= 0

    @property
    def end(self) -> Array:
        """The branch end that each tap is at."""
        return 2 * self.row + self.kind

    @property
    def leader(self) -> Array:
        """The first of the controls that each one moves together with."""
        return np.arange(len(self)) - self.behind

    @property
    def regulated_leaders(self) -> Array:
        """The first control of each group that a controller moves."""
        return np.flatnonzero(self.is_regulated & (self.behind == 0))

    def beside(self, position: Array, direction: int) -> Array:
        """The next position above (+1) or below (-1): a whole step, or the least that is real."""
        next_real = np.nextafter(position, direction * np.inf)
        return np.where(self.is_whole, position + direction, next_real)

    def among(self, kept: Array) -> "Controls":
        """Those where a mask is true. One whose leader is left out moves on its own."""
        place = np.cumsum(kept)
        return replace(self, behind=(place - place[self.leader]) * kept[self.leader])[kept]

    def winding(self, position: Array) -> Array:
        """The complex winding ratio at a position, relative to the present one."""
        turned = self._ideal_angle(position) - self._ideal_angle(self.position)
        return (1 + self.gain * (position - self.position)) * np.exp(1j * turned)

    def _ideal_angle(self, position: Array) -> Array:
        steps = position - self.neutral
        return steps * self.turn + 2 * np.arcsin(steps * self.chord / 2)

    def ratio(self, position: Array) -> Array:
        """The magnitude of `winding`."""
        return np.abs(1 + self.gain * (position - self.position))

    @property
    def ratio_range(self) -> Array:
        """The least and the greatest ratio. A quadrature booster has the least in mid-range."""
        least_at = self.position - self.gain.real / (np.abs(self.gain) ** 2).clip(min=TINY)
        places = (self.lowest, self.highest, least_at.clip(self.lowest, self.highest))
        ratios = np.array([self.ratio(place) for place in places])
        return np.array([ratios.min(axis=0), ratios.max(axis=0)])

    def shift(self, position: Array) -> Array:
        """What a position adds to the branch's phase shift."""
        return self._side * np.angle(self.winding(position))

    @property
    def shift_range(self) -> Array:
        """The least and the greatest `shift` within the range."""
        return np.sort([self.shift(self.lowest), self.shift(self.highest)], axis=0)

    def position_at(self, shift: Array) -> Array:
        """The reverse of `shift`, for shifters."""
        angle = self._side * shift
        ideal = angle + self._ideal_angle(self.position)
        with np.errstate(divide="ignore", invalid="ignore"):
            by_turn = self.neutral + ideal / self.turn
            by_chord = self.neutral + 2 * np.sin(ideal / 2) / self.chord
            by_gain = self.position + np.sin(angle) / (self.gain * np.exp(-1j * angle)).imag
        return np.select([self.turn != 0, self.chord != 0], [by_turn, by_chord], by_gain)

    @property
    def _side(self) -> Array:
        return np.where(self.kind == FROM_TAP, 1.0, -1.0)

    def whole(self, position: Array) -> Array:
        """The nearest positions that can be set; NaN for a control that takes any."""
        return np.where(self.is_whole, np.round(position)[self.leader] + 0.0, np.nan)

    def reaches(self, end: Array) -> Array:
        """Which controls have a given end within their range."""
        return (self.lowest <= end) & (end <= self.highest)

    def with_bands(self, limits: Limits) -> Limits:
        """Each side of a band becomes a limit once the range has lost the end that excuses it."""
        if not self.is_regulated.any():
            return limits
        bound, stated = limits.bound.copy(), np.flatnonzero(limits.table == CONTROLLER)
        sides = ((self.vm_low, self.raising_end), (self.vm_high, self.lowering_end))
        for is_lower, (vm, end) in zip((True, False), sides, strict=True):
            of_side = stated[(limits.side[stated] == LOWER) == is_lower]
            keys = zip(limits.row[of_side].tolist(), limits.element[of_side].tolist(), strict=True)
            place = dict(zip(keys, of_side.tolist(), strict=True))
            for k in np.flatnonzero(self.is_regulated & ~self.reaches(end)).tolist():
                if (key := (self.bus[k], self.controller[k])) in place:
                    bound[place[key]] = vm[k]
        return replace(limits, bound=bound)
