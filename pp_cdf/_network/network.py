"""The optimal power flow problem, in per unit."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pp_cdf._network.forms import Forms, Objective, Quantity, Values
from pp_cdf._network.limits import Limits
from pp_cdf._network.table import Table, column, interleave, sum_by
from pp_cdf._types import Array

FROM_TAP, TO_TAP, SHUNT = 0, 1, 2


@dataclass(frozen=True, eq=False)
class Buses(Table):
    """Electrical nodes."""

    shunt: Array = column(complex)  # admittance Ys
    angle: Array = column(float, np.nan)  # fixed angle in radians; NaN if free
    #: Shares of demand that vary with vm and vm²: of P in the real part, of Q in the imaginary.
    current_share: Array = column(complex, 0)
    impedance_share: Array = column(complex, 0)

    @property
    def voltage_dependent(self) -> Array:
        """Which buses have demand that varies with voltage."""
        return (self.current_share != 0) | (self.impedance_share != 0)


@dataclass(frozen=True, eq=False)
class Branches(Table):
    """The paper's extended branch: ideal transformer T, shunt, series Z, shunt."""

    fr: Array = column(int)
    to: Array = column(int)
    z: Array = column(complex)
    z_to: Array = column(complex)  # Z as seen from the to end; differs if not reciprocal
    y_fr: Array = column(complex, 0)
    y_to: Array = column(complex, 0)
    tap: Array = column(complex, 1)

    @property
    def end_bus(self) -> Array:
        """The bus at each branch end."""
        return interleave(self.fr, self.to)


@dataclass(frozen=True, eq=False)
class Units(Table):
    """Injections that the optimisation chooses, positive into the bus."""

    bus: Array = column(int)
    #: The injection is scaled like the bus's voltage-dependent demand.
    follows_voltage: Array = column(bool, False)


@dataclass(frozen=True, eq=False)
class Loads(Table):
    """Fixed demands, with the user's cells that would have to shrink to shed them."""

    bus: Array = column(int)
    power: Array = column(complex)
    table: Array = column(object, "")
    element: Array = column(int, -1)
    step: Array = column(int, 0)
    p_column: Array = column(object, "")
    q_column: Array = column(object, "")
    stated: Array = column(complex, 0)


@dataclass(frozen=True, eq=False)
class Kinks(Table):
    """Points where a unit changes direction; `Quantity.SHORTFALL` is how far P is below one.

    The shortfall is not convex. While `side` is 0 it is relaxed; +1 or -1 holds P on that side.
    """

    unit: Array = column(int)
    at: Array = column(float, 0.0)
    side: Array = column(int, 0)

    def including(self, unit: Array, at: Array | float) -> tuple["Kinks", Array]:
        """These kinks with one for each of some units, and their rows. A unit has at most one."""
        kinks = Kinks.join([self, Kinks.of(unit=unit, at=at)[~np.isin(unit, self.unit)]])
        order = np.argsort(kinks.unit)
        return kinks, order[np.searchsorted(kinks.unit[order], unit)]


@dataclass(frozen=True, eq=False)
class Steppers(Table):
    """Tap changers and switched shunts whose whole-numbered position is a decision.

    One step from `position`, at which the other tables stand, adds `gain` to the relative
    winding ratio at one end of branch `row`, or to the shunt admittance of bus `row`.
    """

    row: Array = column(int)
    kind: Array = column(int)
    gain: Array = column(complex)
    position: Array = column(float)
    lowest: Array = column(float)
    highest: Array = column(float)

    def ratio(self, position: Array) -> Array:
        """Winding ratio at a position, relative to the present one."""
        return 1 + self.gain.real * (position - self.position)


@dataclass(frozen=True, eq=False)
class Network:
    """All that a formulation needs."""

    buses: Buses
    branches: Branches
    units: Units
    loads: Loads
    limits: Limits
    objectives: tuple[Objective, ...] = ()
    forms: Forms = field(default_factory=Forms)  # those that limits refer to
    equations: Forms = field(default_factory=Forms)  # each equals zero
    kinks: Kinks = field(default_factory=Kinks.of)
    steppers: Steppers = field(default_factory=Steppers.of)
    store_count: int = 0
    objective_unit: float | None = None  # instead of the typical price

    @cached_property
    def demand(self) -> Array:
        """Fixed demand at each bus at nominal voltage."""
        return sum_by(self.loads.bus, self.loads.power, len(self.buses))

    @cached_property
    def power_scale(self) -> float:
        """A typical flow. Solvers work in this unit, so the source's base does not matter."""
        sizes, impedance = np.abs(self.demand[self.demand != 0]), np.abs(self.branches.z)
        powers = self.limits[self.limits.quantity == Quantity.P]
        capacity = np.abs(powers.bound[np.isnan(self.buses.angle[self.units.bus[powers.row]])])
        # Without much demand, the units set the size. Their limits may be placeholders, so a low
        # quantile stands for them, and no more than a typical branch can carry.
        carried = 0.05 / np.median(impedance[impedance > 0]) if impedance.any() else 1.0
        typical = (
            min(np.quantile(capacity[capacity > 0], 0.25), carried) if capacity.any() else None
        )
        if not len(sizes):
            sizes = np.array([typical or carried / 3])
        elif typical and sizes.sum() < typical / 30:
            sizes = np.array([typical / 30])
        # A power of two scales without rounding.
        return float(2.0 ** np.round(np.log2(3 * sizes.mean())))

    def objective_value(self, values: Values) -> float:
        """The weighted sum of the objectives."""
        return sum((part.weight * part.value(values) for part in self.objectives), 0.0)

    def priced(self, price: Array) -> "Network":
        """The same problem with other prices on its limits."""
        return replace(self, limits=self.limits.priced(price))

    def stepped(self, position: Array) -> "Network":
        """The network with its steppers fixed at these positions; NaN leaves one a decision."""
        free = np.isnan(position)
        steppers, position, branches = self.steppers[~free], position[~free], self.branches
        ratio = np.ones((2, len(branches)))
        is_tap = steppers.kind != SHUNT
        ratio[steppers.kind[is_tap], steppers.row[is_tap]] = steppers.ratio(position)[is_tap]
        # A winding ratio at the to end is one at the from end with the impedances referred.
        referred = ratio[TO_TAP] ** 2
        branches = replace(
            branches,
            tap=branches.tap * ratio[FROM_TAP] / ratio[TO_TAP],
            z=branches.z * referred,
            z_to=branches.z_to * referred,
            y_fr=branches.y_fr / referred,
            y_to=branches.y_to / referred,
        )
        added = (steppers.gain * (position - steppers.position))[~is_tap]
        shunt = self.buses.shunt + sum_by(steppers.row[~is_tap], added, len(self.buses))
        buses = replace(self.buses, shunt=shunt)
        return replace(self, buses=buses, branches=branches, steppers=self.steppers[free])
