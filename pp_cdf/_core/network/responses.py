"""What happens by itself in a power flow: each response moves some units or taps to keep a rule."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pp_cdf._core.network.controls import Controls
from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.limits import HARD, NO_LIMIT
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.table import Table, column
from pp_cdf._core.tolerances import NEGLIGIBLE
from pp_cdf._core.types import Array


@dataclass(frozen=True, eq=False)
class Shares(Table):
    """A unit's complex power changes by `weight` times the size of a response."""

    response: Array = column(int)
    unit: Array = column(int)
    weight: Array = column(complex)


@dataclass(frozen=True, eq=False)
class Aims(Table):
    """Per response, what it keeps if no expression can say that, and else -1."""

    angle_bus: Array = column(int, -1)  # this bus's angle
    law: Array = column(int, -1)  # this one of the network's laws
    control: Array = column(int, -1)  # this control's band, by moving it and those it leads


@dataclass(frozen=True, eq=False)
class Responses:
    """Each response keeps its aim, or its rule at the value that it has in the base case."""

    shares: Shares = field(default_factory=Shares.of)
    rules: Expressions = field(default_factory=Expressions)
    aims: Aims = field(default_factory=Aims.of)

    def __len__(self) -> int:
        return len(self.rules)

    @classmethod
    def keeping(cls, rules: Expressions, shares: Shares) -> "Responses":
        """Responses that keep some expressions at their values in the base case."""
        return cls(shares, rules, Aims.of(law=np.full(len(rules), -1)))

    @classmethod
    def aiming(cls, aims: Aims, shares: Shares) -> "Responses":
        """Responses that keep an angle, a law or a band."""
        return cls(shares, Expressions(constant=np.zeros(len(aims))), aims)

    @classmethod
    def join(cls, parts: Sequence["Responses"]) -> "Responses":
        """All responses of the parts, in order."""
        firsts = np.cumsum([0, *map(len, parts)])
        shares = (
            replace(part.shares, response=part.shares.response + first)
            for part, first in zip(parts, firsts, strict=False)
        )
        return cls(
            Shares.join(shares),
            Expressions.join(part.rules for part in parts),
            Aims.join(part.aims for part in parts),
        )

    def moving(self, power: Quantity, unit_count: int) -> Array:
        """A mask of the units whose P, or whose Q, some response moves."""
        weight = self.shares.weight.real if power == Quantity.P else self.shares.weight.imag
        return np.bincount(self.shares.unit, weight != 0, unit_count) > 0


def each_alone(units: Array, power: Quantity) -> Shares:
    """One response for the P, or the Q, of each of some units."""
    weight = 1 if power == Quantity.P else 1j
    return Shares.of(response=np.arange(len(units)), unit=units, weight=weight)


def holding_angles(network: Network, is_balancing: Array) -> Responses:
    """The slacks at each bus give the active power that keeps its angle."""
    buses, shares = _shared_at_buses(network, is_balancing, Quantity.P)
    return Responses.aiming(Aims.of(angle_bus=buses), shares)


def holding_voltages(network: Network, is_regulating: Array) -> Responses:
    """The regulating units at each bus give the reactive power that keeps its voltage."""
    buses, shares = _shared_at_buses(network, is_regulating, Quantity.Q)
    shares = replace(shares, weight=1j * shares.weight)
    return Responses.keeping(Expressions.of(Quantity.VM, buses), shares)


def holding_remote_voltages(units: Array, buses: Array) -> Responses:
    """Each unit's Q keeps the voltage of a bus. Those for the same bus take equal shares."""
    buses, response = np.unique(buses, return_inverse=True)
    shares = Shares.of(response=response, unit=units, weight=1j)
    return Responses.keeping(Expressions.of(Quantity.VM, buses), shares)


def holding_bands(controls: Controls) -> Responses:
    """The controllers of taps and shunts. The size of each response is the steps that it takes."""
    return Responses.aiming(Aims.of(control=controls.regulated_leaders), Shares.of())


def _shared_at_buses(network: Network, is_chosen: Array, power: Quantity) -> tuple[Array, Shares]:
    """The buses of some units. Those at one bus share by their ranges, as in runpp."""
    units = np.flatnonzero(is_chosen)
    buses, response = np.unique(network.units.bus[units], return_inverse=True)
    stated = network.limits.priced(np.full(len(network.limits), HARD))
    allowed = stated.hard_range(power, len(network.units))[units]
    width = (allowed.upper.value - allowed.lower.value) / network.power_scale
    width = width.clip(NEGLIGIBLE, NO_LIMIT)
    weight = width / np.bincount(response, width)[response]
    return buses, Shares.of(response=response, unit=units, weight=weight)
