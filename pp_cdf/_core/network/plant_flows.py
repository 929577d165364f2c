"""Many power flows of one island at once. Each column has one new plant, at a bus of its choice."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pp_cdf._core.network.island import Island
from pp_cdf._core.types import Array

#: A power flow has converged when no voltage moves by more than this, in pu. That resolves a
#: capacity to six digits even if the plant may move a voltage by only 1e-4 pu.
_CONVERGED = 1e-11
#: Each iteration gains about a digit, so a power flow that needs more than these is near collapse.
_MOST_ITERATIONS = 60


@dataclass(frozen=True, eq=False)
class Plants:
    """Alternative new plants. One of size p injects `p * direction`; a new load is one too."""

    island: Island
    bus: Array  # among the island's
    direction: complex
    impedance: Array  # the column of Z for each

    @classmethod
    def at(cls, island: Island, bus: Array, direction: complex) -> "Plants":
        """One at each of some buses."""
        return cls(island, bus, direction, island.factors.solve(island.unit_currents(bus) + 0j))

    def __len__(self) -> int:
        return len(self.bus)

    def __getitem__(self, chosen: Array) -> "Plants":
        return Plants(self.island, self.bus[chosen], self.direction, self.impedance[:, chosen])

    def at_bus(self, values: Array) -> Array:
        """From each column, the value at its plant's bus."""
        return values[self.bus, np.arange(len(self))]

    def voltages(self, size: Array, start: Array) -> Array:
        """The power flow with each plant at a size; NaN where none is found."""
        return self._iterate(Plants._current, size, start)

    def voltages_at_current(self, current: Array, start: Array) -> Array:
        """The same with each plant's current given, whatever power that makes."""
        return self._iterate(lambda _, given, __: given, current, start)

    def _iterate(
        self, current_of: Callable[["Plants", Array, Array], Array], given: Array, start: Array
    ) -> Array:
        """`V = V_0 + Z (S / V)* + Z_k I`, with the plant's current I found anew in each pass."""
        found = np.full(self.impedance.shape, np.nan, complex, order="F")
        plants, left, voltage = self, np.arange(len(self)), np.broadcast_to(start, found.shape)
        with np.errstate(all="ignore"):
            for _ in range(_MOST_ITERATIONS):
                source = self.island.voltage_behind(voltage)
                source += plants.impedance * current_of(plants, given[left], source)
                change, voltage = np.abs(source - voltage).max(axis=0), source
                is_done, is_moving = change <= _CONVERGED, change > _CONVERGED
                found[:, left[is_done]] = voltage[:, is_done]
                if not is_moving.any():
                    break
                if not is_moving.all():
                    plants, left, voltage = (
                        plants[is_moving],
                        left[is_moving],
                        voltage[:, is_moving],
                    )
        return found

    def _current(self, size: Array, source: Array) -> Array:
        """Behind a source E and an impedance z, `|V|² - z S* = E V*`. Take the higher root."""
        behind, power = self.at_bus(source), np.conj(size * self.direction)
        drop = self.at_bus(self.impedance) * power
        half = drop.real + np.abs(behind) ** 2 / 2
        vm_squared = half + np.sqrt(half**2 - np.abs(drop) ** 2)
        return power * behind / (vm_squared - drop)
