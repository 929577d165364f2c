"""Tap and shunt controllers in the power flows after outages.

One with real positions is an equation until it meets an end. One with whole positions takes a step
after each power flow, until it is at rest. Each array has a column for each case.
"""

import numpy as np

from pp_cdf._core.network.controls import SHUNT
from pp_cdf._core.network.point import Point
from pp_cdf._core.network.security import Security
from pp_cdf._core.network.table import sum_by
from pp_cdf._core.tolerances import LIMIT_EXCESS
from pp_cdf._core.types import Array


class Regulators:
    """They start from the positions of a base case. `steps` has a row for each group of them."""

    def __init__(self, security: Security, base: Point) -> None:
        self._network, self.controls = security.after, security.after.controls
        self._start = security.positions_at(base)[:, None]
        aimed_at = security.responses.aims.control
        #: The response of each group, and the control that leads it.
        self.responses = np.flatnonzero(aimed_at >= 0)
        self.leaders = self.controls[aimed_at[self.responses]]
        self.group = np.searchsorted(aimed_at[self.responses], self.controls.leader)
        self.taps = np.flatnonzero(self.controls.kind != SHUNT)
        self.tapped_ends = self.controls.end[self.taps]

    def __bool__(self) -> bool:
        return bool(len(self.controls))

    def positions(self, steps: Array) -> Array:
        """A real position runs on beyond its end, so that a power flow can show that it would."""
        controls, position = self.controls, self._start + steps[self.group]
        within = position.clip(controls.lowest[:, None], controls.highest[:, None])
        return np.where(controls.is_whole[:, None], within, position)

    def ratios(self, steps: Array) -> Array:
        """At each branch end, the winding ratio relative to the network's own."""
        ratios = np.ones((2 * len(self._network.branches), steps.shape[1]))
        ratios[self.tapped_ends] = self.controls.ratio(self.positions(steps).T).T[self.taps]
        return ratios

    def shunts(self, steps: Array) -> Array:
        """At each bus, the admittance that is added to the network's own."""
        controls, added = (
            self.controls,
            np.zeros((len(self._network.buses), steps.shape[1]), complex),
        )
        is_shunt = controls.kind == SHUNT
        change = controls.gain[:, None] * (self.positions(steps) - controls.position[:, None])
        np.add.at(added, controls.row[is_shunt], change[is_shunt])
        return added

    def are_working(self, buses: Array, in_service: Array) -> Array:
        """Which groups still have their bus, and a device to move."""
        controls = self.controls
        is_live = np.empty((len(controls), buses.shape[1]), bool)
        is_live[self.taps] = in_service[controls.row[self.taps]] > 0
        is_live[controls.kind == SHUNT] = buses[controls.row[controls.kind == SHUNT]]
        live = [sum_by(self.group, case, len(self.leaders)) > 0 for case in is_live.T]
        return np.array(live).T & buses[self.leaders.bus]

    def _steps_to(self, end: Array) -> Array:
        """What takes all devices of each group to one of their ends."""
        way = end - self._start[:, 0]
        order = np.argsort(np.abs(way), kind="stable")
        furthest = np.zeros(len(self.leaders))
        furthest[self.group[order]] = way[order]
        return furthest[:, None]

    @property
    def hold_at_first(self) -> Array:
        """The groups that hold their set point in the base case."""
        ends = (self._steps_to(end)[:, 0] for end in (self.controls.lowest, self.controls.highest))
        return ~self.leaders.is_whole & (np.prod(list(ends), axis=0) != 0)

    def next_move(self, steps: Array, holds: Array, vm: Array) -> tuple[Array, Array]:
        """After a power flow: each group's new steps, and whether it now holds its set point."""
        leaders, controls = self.leaders, self.controls
        fewest, most = (self._steps_to(end) for end in (controls.lowest, controls.highest))
        too_low = vm[leaders.bus] < leaders.vm_low[:, None] - LIMIT_EXCESS
        too_high = vm[leaders.bus] > leaders.vm_high[:, None] + LIMIT_EXCESS
        raising = np.sign(leaders.raising_end - leaders.lowering_end)[:, None]
        wanted = (too_low * 1.0 - too_high) * raising * leaders.increment[:, None]
        stepped, is_whole = (steps + wanted).clip(fewest, most), leaders.is_whole[:, None]
        within = steps.clip(fewest, most)
        holds_next = ~is_whole & np.where(holds, within == steps, stepped != steps)
        return np.where(is_whole, stepped, within), holds_next
