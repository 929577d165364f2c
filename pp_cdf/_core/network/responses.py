"""What units do by themselves in a power flow: each response moves some of them to keep a rule."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.limits import HARD
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.table import Table, column
from pp_cdf._core.types import Array

#: In typical flows: a unit's range counts as no narrower and no wider than this.
_NARROWEST, _WIDEST = 1e-9, 1e9


@dataclass(frozen=True, eq=False)
class Shares(Table):
    """A unit's complex power changes by `weight` times the size of a response."""

    response: Array = column(int)
    unit: Array = column(int)
    weight: Array = column(complex)


@dataclass(frozen=True, eq=False)
class Responses:
    """Each response keeps its rule at the value that it has in the base case."""

    shares: Shares = field(default_factory=Shares.of)
    rules: Expressions = field(default_factory=Expressions)
    #: Per response: the bus whose angle it keeps instead, or -1. No expression can read an angle.
    angle_bus: Array = field(default_factory=lambda: np.zeros(0, int))

    def __len__(self) -> int:
        return len(self.rules)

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
            np.concatenate([part.angle_bus for part in parts]),
        )


def holding_angles(network: Network, is_balancing: Array) -> Responses:
    """The slacks at each bus give the active power that keeps its angle."""
    buses, shares = _shared_at_buses(network, is_balancing, Quantity.P)
    return Responses(shares, Expressions(constant=np.zeros(len(buses))), buses)


def holding_voltages(network: Network, is_regulating: Array) -> Responses:
    """The regulating units at each bus give the reactive power that keeps its voltage."""
    buses, shares = _shared_at_buses(network, is_regulating, Quantity.Q)
    shares = replace(shares, weight=1j * shares.weight)
    return Responses(shares, Expressions.of(Quantity.VM, buses), np.full(len(buses), -1))


def _shared_at_buses(network: Network, is_chosen: Array, power: Quantity) -> tuple[Array, Shares]:
    """The buses of some units. Those at one bus share by their ranges, as in runpp."""
    units = np.flatnonzero(is_chosen)
    buses, response = np.unique(network.units.bus[units], return_inverse=True)
    stated = network.limits.priced(np.full(len(network.limits), HARD))
    allowed = stated.hard_range(power, len(network.units))[units]
    width = (allowed.upper.value - allowed.lower.value) / network.power_scale
    width = width.clip(_NARROWEST, _WIDEST)
    weight = width / np.bincount(response, width)[response]
    return buses, Shares.of(response=response, unit=units, weight=weight)
