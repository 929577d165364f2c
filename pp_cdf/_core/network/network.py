"""The optimal power flow problem, in per unit."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pp_cdf._core.network.controls import FROM_TAP, SHUNT, TO_TAP, Controls
from pp_cdf._core.network.expressions import Expressions, Objective, Quantity, Values
from pp_cdf._core.network.graph import distances
from pp_cdf._core.network.laws import NO_LAWS, Laws
from pp_cdf._core.network.limits import Limits
from pp_cdf._core.network.table import Table, column, interleave, is_among, median, quantile, sum_by
from pp_cdf._core.remembering import Remembering
from pp_cdf._core.tolerances import NEGLIGIBLE, TINY
from pp_cdf._core.types import Array

#: A grid is nearly radial with up to this many cycles per branch.
FEW_CYCLES = 0.1
#: In such a grid, a typical flow drops the voltage by this much, in pu, on its way from the slack.
#: Next to the slack, it is at most that of this share of all buses.
_TYPICAL_DROP, _TYPICAL_SHARE = 0.01, 0.1
#: A grid without load still carries what this difference, in pu, drives round a cycle.
_DRIVING_VOLTAGE = 1e-4
#: A rating counts as no smaller than this share of a typical flow.
LEAST_RATING = 1e-3


@dataclass(frozen=True, eq=False)
class Buses(Table):
    """Electrical nodes."""

    shunt: Array = column(complex)  # admittance Ys
    angle: Array = column(float, np.nan)  # fixed angle in radians; NaN if free
    is_slack: Array = column(bool, False)
    base_kv: Array = column(float, 1.0)  # only tells the voltage levels apart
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
class Breakpoints(Table):
    """Points where a unit changes direction; `Quantity.SHORTFALL` is how far P is below one.

    The shortfall is not convex. While `side` is 0 it is relaxed; +1 or -1 holds P on that side.
    """

    unit: Array = column(int)
    at: Array = column(float, 0.0)
    side: Array = column(int, 0)
    #: How far the side above reaches below the point, and the side below above it. A bound must
    #: hold there too, but answers stay out.
    overlap_below: Array = column(float, 0.0)
    overlap_above: Array = column(float, 0.0)

    def including(self, added: "Breakpoints") -> tuple["Breakpoints", Array]:
        """These breakpoints with some more, and the rows of those. A unit has at most one."""
        breakpoints = Breakpoints.join([self, added[~np.isin(added.unit, self.unit)]])
        order = np.argsort(breakpoints.unit)
        return breakpoints, order[np.searchsorted(breakpoints.unit[order], added.unit)]

    @property
    def overlapping(self) -> Array:
        """Which breakpoints have sides that overlap."""
        return (self.overlap_below > 0) | (self.overlap_above > 0)

    def without_overlap(self) -> "Breakpoints":
        """These breakpoints, with each side ending at the point."""
        return Breakpoints.of(unit=self.unit, at=self.at, side=self.side)


@dataclass(frozen=True, eq=False)
class Network(Remembering):
    """All that a formulation needs."""

    buses: Buses
    branches: Branches
    units: Units
    loads: Loads
    limits: Limits
    objectives: tuple[Objective, ...] = ()
    expressions: Expressions = field(default_factory=Expressions)  # those that limits refer to
    equations: Expressions = field(default_factory=Expressions)  # each equals zero
    breakpoints: Breakpoints = field(default_factory=Breakpoints.of)
    controls: Controls = field(default_factory=Controls.of)
    laws: Laws = NO_LAWS
    store_count: int = 0
    setting_count: int = 0
    move_count: int = 0
    objective_unit: float | None = None  # instead of the typical price

    @cached_property
    def demand(self) -> Array:
        """Fixed demand at each bus at nominal voltage."""
        return sum_by(self.loads.bus, self.loads.power, len(self.buses))

    @cached_property
    def slack_impedance(self) -> Array:
        """|Z| of the shortest path from each bus to a slack."""
        slacks, branches = np.flatnonzero(self.buses.is_slack), self.branches
        count, lengths = len(self.buses), np.abs(branches.z)
        # Time steps and retries have the same branches, so those keep it.
        return branches.remembered(
            ("slack impedance", count, slacks.tobytes()),
            lambda: distances(count, branches.fr, branches.to, lengths, slacks),
        )

    @cached_property
    def power_scale(self) -> float:
        """A typical flow. Solvers work in this unit, so the source's base does not matter."""
        branches, impedance = self.branches, np.abs(self.branches.z)
        charging = interleave(np.abs(branches.y_fr), np.abs(branches.y_to))
        passive = np.abs(self.buses.shunt) + sum_by(branches.end_bus, charging, len(self.buses))
        sizes, at_slack = np.abs(self.demand), self.buses.is_slack
        if 0 < 100 * sizes[~at_slack].sum() < sizes[at_slack].sum():  # that passes no branch
            sizes = np.where(at_slack, 0, sizes)
        sizes = sizes + passive if passive.sum() > sizes.sum() else sizes
        sizes = sizes[sizes > 0]
        # Without much demand, the units set the size. Their limits may be placeholders, so a low
        # quantile stands for them, and no more than a typical branch can carry.
        carried = 0.05 / median(impedance[impedance > 0]) if impedance.any() else 1.0
        capacity = self._capacities(Quantity.P, carried)
        capacity = capacity if len(capacity) else self._capacities(Quantity.Q, carried)
        typical = min(quantile(capacity, 0.25), carried) if len(capacity) else 0.0
        if not len(sizes) or (not self.demand.any() and sizes.sum() < typical):
            sizes = np.array([typical or carried / 3])
        elif sizes.sum() < (least := max(typical / 30, self._circulation())):
            sizes = np.array([least])
        # A power of two scales without rounding.
        return float(2.0 ** np.round(np.log2(3 * sizes.mean())))

    def _capacities(self, quantity: Quantity, unlimited: float) -> Array:
        """The sizes of the limits of the units that are not at a slack, in rising order."""
        limits, is_free = self.limits, ~self.buses.is_slack[self.units.bus]
        of_quantity = np.flatnonzero(limits.quantity == quantity)
        sizes = np.abs(limits.bound[of_quantity[is_free[limits.row[of_quantity]]]])
        if sizes.any():
            return np.sort(sizes[sizes > 0])
        return np.full(int(len(sizes) < 2 * np.count_nonzero(is_free)), unlimited)

    def _circulation(self) -> float:
        """A share of what unequal set points or ratios can drive round a cycle without any load."""
        farthest = self.slack_impedance.max()
        has_cycle = len(self.branches) > len(self.buses) - np.count_nonzero(self.buses.is_slack)
        is_driven = np.count_nonzero(self.buses.is_slack) > 1 or (self.branches.tap != 1).any()
        return (
            _DRIVING_VOLTAGE / farthest
            if has_cycle and is_driven and farthest > NEGLIGIBLE
            else 0.0
        )

    @cached_property
    def flow_scale(self) -> Array:
        """A typical flow at each bus.

        In a grid of several voltage levels, the upper ones carry the sum of thousands of small
        loads. How much a bus carries there follows from its impedance to the slack.
        """
        cycles = len(self.branches) - np.count_nonzero(~self.buses.is_slack)
        if cycles > max(FEW_CYCLES * len(self.branches), 1):
            return np.full(len(self.buses), self.power_scale)
        carried = _TYPICAL_DROP / self.slack_impedance.clip(min=TINY)
        whole_grid = _TYPICAL_SHARE * self.power_scale * len(self.buses)
        return np.maximum(self.power_scale, np.minimum(carried, whole_grid))

    @cached_property
    def branch_scale(self) -> Array:
        """A typical flow in each branch."""
        return np.minimum(self.flow_scale[self.branches.fr], self.flow_scale[self.branches.to])

    @cached_property
    def bus_scale(self) -> Array:
        """The unit of each bus's balance: at a weak bus, a typical flow would be far too much."""
        return 1 / np.maximum(1 / self.flow_scale, self.slack_impedance)

    @cached_property
    def limit_size(self) -> Array:
        """For each limit, the magnitude against which its excess counts as large or small."""
        limits = self.limits
        least = np.where(limits.quantity == Quantity.RATING, LEAST_RATING, 1) * self.power_scale
        at_end = np.flatnonzero(is_among(limits.quantity, (Quantity.CURRENT, Quantity.APPARENT)))
        least[at_end] = LEAST_RATING * self.bus_scale[self.branches.end_bus[limits.row[at_end]]]
        size = np.where(
            is_among(limits.quantity, (Quantity.VM, Quantity.ANGLE)),
            1.0,
            np.maximum(np.abs(limits.bound), least),
        )
        size.setflags(write=False)
        return size

    def objective_value(self, values: Values) -> float:
        """The weighted sum of the objectives."""
        return sum((part.weight * part.value(values) for part in self.objectives), 0.0)

    def priced(self, price: Array) -> "Network":
        """The same problem with other prices on its limits."""
        return self.with_limits(self.limits.priced(price))

    def with_limits(self, limits: Limits) -> "Network":
        """The same problem, in the same scales, with other limits."""
        return self.in_same_scales(limits=limits)

    def in_same_scales(self, **changes: Any) -> "Network":
        """A network with the same loads and other tables, for which the scales still do."""
        twin, kept = (
            replace(self, **changes),
            ("demand", "slack_impedance", "power_scale", "flow_scale", "bus_scale"),
        )
        vars(twin).update({name: getattr(self, name) for name in kept})
        return twin

    def narrowed(self, lowest: Array, highest: Array) -> "Network":
        """The network with these ranges for its controls."""
        controls = replace(self.controls, lowest=lowest, highest=highest)
        return replace(self, controls=controls, limits=controls.with_bands(self.limits))

    def within(self, lowest: Array, highest: Array) -> "Network":
        """The same, but a control without a choice is no longer one."""
        fixed = np.where(lowest == highest, lowest, np.nan)
        return self.narrowed(lowest, highest).at_positions(fixed)

    def at_positions(self, position: Array) -> "Network":
        """The network with its controls fixed at these positions; NaN leaves one a decision."""
        free = np.isnan(position)
        controls, position, branches = self.controls[~free], position[~free], self.branches
        ratio = np.ones((2, len(branches)), complex)
        is_tap = controls.kind != SHUNT
        ratio[controls.kind[is_tap], controls.row[is_tap]] = controls.winding(position)[is_tap]
        # A winding ratio at the to end is one at the from end with the impedances referred.
        referred = np.abs(ratio[TO_TAP]) ** 2
        branches = replace(
            branches,
            tap=branches.tap * ratio[FROM_TAP] / ratio[TO_TAP],
            z=branches.z * referred,
            z_to=branches.z_to * referred,
            y_fr=branches.y_fr / referred,
            y_to=branches.y_to / referred,
        )
        added = (controls.gain * (position - controls.position))[~is_tap]
        shunt = self.buses.shunt + sum_by(controls.row[~is_tap], added, len(self.buses))
        buses = replace(self.buses, shunt=shunt)
        limits = replace(controls, lowest=position, highest=position).with_bands(self.limits)
        left = self.controls.among(free)
        return replace(self, buses=buses, branches=branches, limits=limits, controls=left)
