"""The outages of one time step, and what each leaves of the network and its limits."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.graph import bridges, components
from pp_cdf._core.network.limits import IGNORED, Limits
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point
from pp_cdf._core.network.responses import (
    Responses,
    holding_angles,
    holding_bands,
    holding_voltages,
)
from pp_cdf._core.network.table import interleave, is_among
from pp_cdf._core.types import Array


@dataclass(frozen=True, eq=False)
class Outage:
    """What fails together."""

    branches: Array
    units: Array
    left: Array  # per branch: the share of its circuits that stays in service

    @classmethod
    def together(cls, parts: Sequence["Outage"]) -> "Outage":
        """Several at once. No branch is in two of them."""
        none = cls(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
        columns = zip(*(vars(part).values() for part in (none, *parts)), strict=True)
        return cls(*map(np.concatenate, columns))


@dataclass(frozen=True, eq=False)
class Rows:
    """A mask over the rows of each quantity, and over the equations."""

    of: dict[Quantity, Array]
    equations: Array

    def at(self, quantity: Array, row: Array) -> Array:
        """The mask for pairs of a quantity and a row."""
        return self._flat[0][self._flat[1][quantity] + row]

    def renumbered(self, quantity: Array, row: Array) -> Array:
        """The rows' numbers among those that the mask keeps."""
        mask, first = self._flat
        before = np.r_[0, np.cumsum(mask)]
        return before[first[quantity] + row] - before[first[quantity]]

    def reading_any(self, expressions: Expressions) -> Array:
        """Which expressions read some row that the mask keeps."""
        terms = expressions.terms
        return (
            np.bincount(terms.expression, self.at(terms.quantity, terms.row), len(expressions)) > 0
        )

    def reading_only(self, expressions: Expressions) -> Array:
        """Which expressions read no row that the mask drops."""
        terms = expressions.terms
        return (
            np.bincount(terms.expression, ~self.at(terms.quantity, terms.row), len(expressions))
            == 0
        )

    def renumber(self, expressions: Expressions) -> Expressions:
        """Expressions that read only rows which the mask keeps, in those rows' numbers."""
        terms = expressions.terms
        return replace(
            expressions, terms=replace(terms, row=self.renumbered(terms.quantity, terms.row))
        )

    @cached_property
    def _flat(self) -> tuple[Array, Array]:
        masks = [self.of[quantity] for quantity in Quantity]
        return np.concatenate(masks), np.cumsum([0, *map(len, masks)])


def _rows(buses: Array, branches: Array, p: Array, q: Array, network: Network) -> Rows:
    """The masks that follow from those of buses, branches and units, but for expressions."""
    ends = interleave(branches, branches)
    of = dict.fromkeys(Quantity, ends) | {Quantity.VM: buses, Quantity.W: buses}
    of |= {Quantity.P: p, Quantity.Q: q, Quantity.RATING: p | q, Quantity.ANGLE: branches}
    of |= {
        Quantity.SHORTFALL: p[network.breakpoints.unit],
    }
    none = dict.fromkeys(
        (Quantity.ENERGY, Quantity.MOVE, Quantity.SETTING, Quantity.EXPRESSION), ends[:0]
    )
    return Rows(of | none, ends[:0])


@dataclass(frozen=True, eq=False)
class Reactions:
    """What devices add to a plain power flow."""

    responses: Responses = field(default_factory=Responses)
    #: Units that hold the angle of their bus, and so feed its island, by these responses.
    anchors: Array = field(default_factory=lambda: np.zeros(0, int))
    #: Pairs of units of which neither runs without the other: shape (2, pairs).
    twins: Array = field(default_factory=lambda: np.zeros((2, 0), int))
    #: Per unit: its share of the imbalance, if the slacks do not take that up.
    slack_weights: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def join(cls, parts: Sequence["Reactions"]) -> "Reactions":
        """The reactions of several devices together."""
        parts = [cls(), *parts]
        return cls(
            Responses.join([part.responses for part in parts]),
            np.concatenate([part.anchors for part in parts]),
            np.hstack([part.twins for part in parts]),
            np.concatenate([part.slack_weights for part in parts]),
        )


@dataclass(frozen=True, eq=False)
class Security:
    """After an outage every set point stays, as in a power flow, but for the allowed `moves`."""

    base: Network
    after: Network  # the same rows, with the limits that hold after an outage
    outages: Sequence[Outage]
    slacks: Array  # per unit: its P holds its bus's angle
    regulating: Array  # per unit: its Q holds its bus's voltage
    moves: Limits  # how far a unit's P may move
    gens: Array  # the unit of each element that a limit of the table "gen" can name
    reactions: Reactions = field(default_factory=Reactions)
    #: Where each of `after`'s controllers starts; NaN for one that `base` still has as a control.
    position: Array | None = None

    def positions_at(self, base: Point) -> Array:
        """The positions from which the tap and shunt controllers start after an outage."""
        position = np.full(
            len(self.after.controls), np.nan if self.position is None else self.position
        )
        position[np.isnan(position)] = base.position[: np.count_nonzero(np.isnan(position))]
        return position

    def within(self, lowest: Array, highest: Array) -> "Security":
        """With these ranges for the controls. After an outage, a controller has its whole range."""
        controls = self.after.controls
        ranges = np.where(
            controls.is_regulated, [controls.lowest, controls.highest], [lowest, highest]
        )
        is_kept = ranges[0] < ranges[1]
        position = np.where(lowest == highest, lowest, np.nan)[is_kept]
        base, after = self.base.within(lowest, highest), self.after.within(*ranges)
        return replace(self, base=base, after=after, position=position)

    @cached_property
    def anchors(self) -> Array:
        """Per unit: whether it holds its bus's angle."""
        return self.slacks | np.isin(np.arange(len(self.slacks)), self.reactions.anchors)

    def responding(self, power: Quantity) -> Array:
        """Per unit: whether its P, or its Q, changes by itself."""
        return self.responses.moving(power, len(self.slacks))

    @cached_property
    def lost(self) -> sparse.csc_matrix:
        """What each outage switches off or cuts off from every slack.

        Its rows are the elements: the buses, then the branches, then the units.
        """
        is_bridge = bridges(self.base.branches.fr, self.base.branches.to)
        lost = [self._lost_by(outage, is_bridge) for outage in self.outages]
        starts = np.cumsum([0, *map(len, lost)])
        elements = np.concatenate([np.zeros(0, int), *lost])
        shape = (self._first_element[-1], len(lost))
        return sparse.csc_matrix((np.ones(len(elements), bool), elements, starts), shape)

    def _lost_by(self, outage: Outage, is_bridge: Array) -> Array:
        network, gone = self.base, outage.branches[outage.left == 0]
        if len(gone) <= 1 and not len(outage.units) and not is_bridge[gone].any():
            return len(network.buses) + gone
        branches, units = np.ones(len(network.branches), bool), np.ones(len(network.units), bool)
        branches[gone] = units[outage.units] = False
        fr, to = network.branches.fr, network.branches.to
        island = components(len(network.buses), fr[branches], to[branches])
        twins = self.reactions.twins
        # A converter that is lost on one side may have been the slack of the other.
        while True:
            buses = np.isin(island, island[network.units.bus[units & self.anchors]])
            units &= buses[network.units.bus]
            if (units[twins[0]] == units[twins[1]]).all():
                return np.flatnonzero(~np.r_[buses, branches & buses[fr], units])
            units[twins] = units[twins].all(axis=0)

    @cached_property
    def _first_element(self) -> Array:
        network = self.base
        return np.cumsum([0, len(network.buses), len(network.branches), len(network.units)])

    def live(self, numbers: Array) -> list[Array]:
        """Masks of the buses, branches and units that are left, with a column for each outage."""
        return np.split(~self.lost[:, numbers].toarray(), self._first_element[1:-1])

    def elements(self, quantity: Array, row: Array) -> Array:
        """The element that each pair of a quantity and a row belongs to."""
        _, first_branch, first_unit, _ = self._first_element
        element = first_branch + np.where(quantity == Quantity.ANGLE, row, row // 2)
        element = np.where(is_among(quantity, (Quantity.VM, Quantity.W)), row, element)
        of_unit = is_among(quantity, (Quantity.P, Quantity.Q, Quantity.RATING))
        element[of_unit] = first_unit + row[of_unit]
        of_breakpoint = quantity == Quantity.SHORTFALL
        element[of_breakpoint] = first_unit + self.base.breakpoints.unit[row[of_breakpoint]]
        return element

    def lapsing(self, expressions: Expressions) -> sparse.csc_matrix:
        """For each expression and outage, whether it reads an element that is lost."""
        terms = expressions.terms
        places = (terms.expression, self.elements(terms.quantity, terms.row))
        shape = (len(expressions), self._first_element[-1])
        return sparse.csc_matrix((np.ones(len(terms), bool), places), shape) @ self.lost

    @cached_property
    def checked(self) -> Array:
        """The limits of `after` that an outage can break."""
        return np.flatnonzero(self._is_restated & (self.after.limits.price != IGNORED))

    @cached_property
    def checked_limits(self) -> Limits:
        """The limits that `checked` numbers."""
        return self.after.limits[self.checked]

    @cached_property
    def lapsing_limits(self) -> sparse.csc_matrix:
        """For each checked limit and outage, whether the limit's element is lost."""
        limits = self.checked_limits
        direct, summed, of_gens = (
            np.flatnonzero(chosen)
            for chosen in (
                limits.quantity != Quantity.EXPRESSION,
                limits.quantity == Quantity.EXPRESSION,
                limits.table == "gen",  # a gen that has failed holds no voltage
            )
        )
        reads = Expressions.join(
            [
                Expressions.of(limits.quantity[direct], limits.row[direct]),
                self.after.expressions.take(limits.row[summed]),
                Expressions.of(Quantity.P, self.gens[limits.element[of_gens]]),
            ]
        )
        return self.lapsing(reads.sum_by(np.r_[direct, summed, of_gens], len(limits)))

    @cached_property
    def responses(self) -> Responses:
        """What the units do by themselves after an outage."""
        return Responses.join(
            [
                holding_angles(self.after, self.slacks),
                holding_voltages(self.after, self.regulating),
                self.reactions.responses,
                holding_bands(self.after.controls),
            ]
        )

    @cached_property
    def move_directions(self) -> Array:
        """The complex power that each move gives per unit of P: a fixed power factor stays."""
        terms, count = self.after.equations.terms, len(self.after.equations)
        of_p, of_q = (terms[terms.quantity == kind] for kind in (Quantity.P, Quantity.Q))
        slope = np.zeros(len(self.base.units))
        by_p = np.bincount(of_p.expression, of_p.coefficient, count)
        slope[of_q.row] = -by_p[of_q.expression] / of_q.coefficient
        return (1 + 1j * slope * ~self.responding(Quantity.Q))[self.moves.row]

    def holding(self, units: Array) -> tuple[Array, Array]:
        """The buses whose angle, and whose voltage, some live units hold."""
        at, count = self.base.units.bus, len(self.base.buses)
        holds_angle, holds_voltage = units & self.anchors, units & self.regulating
        return np.bincount(at, holds_angle, count) > 0, np.bincount(at, holds_voltage, count) > 0

    @cached_property
    def changing(self) -> Rows:
        """What may differ from the base case. Limits on the rest need not be stated again."""
        network, equations = self.after, self.after.equations.terms
        p = self.responding(Quantity.P) | np.isin(np.arange(len(network.units)), self.moves.row)
        follows_p = np.isin(np.arange(len(p)), equations.row[equations.quantity == Quantity.Q]) & p
        buses, branches = (np.ones(len(table), bool) for table in (network.buses, network.branches))
        rows = _rows(buses, branches, p, self.responding(Quantity.Q) | follows_p, network)
        expressions, equations_read = map(
            rows.reading_any, (network.expressions, network.equations)
        )
        limits = network.limits
        expressions[limits.row[limits.kind == "constraint"]] = False  # those are the base case's
        return Rows(rows.of | {Quantity.EXPRESSION: expressions}, equations_read)

    def rows(self, number: int) -> Rows:
        """The rows of the base case that are left after one outage."""
        buses, branches, units = (mask[:, 0] for mask in self.live(np.array([number])))
        network = self.after
        rows = _rows(buses, branches, units, units, network)
        expressions = self.changing.of[Quantity.EXPRESSION] & rows.reading_only(network.expressions)
        equations = self.changing.equations & rows.reading_only(network.equations)
        left = [network.expressions.among(expressions), network.equations.among(equations)]
        terms = Expressions.join(left).terms
        shortfalls = np.zeros(len(network.breakpoints), bool)
        shortfalls[terms.row[terms.quantity == Quantity.SHORTFALL]] = True
        return Rows(
            rows.of | {Quantity.EXPRESSION: expressions, Quantity.SHORTFALL: shortfalls}, equations
        )

    @cached_property
    def _is_restated(self) -> Array:
        return self.changing.at(self.after.limits.quantity, self.after.limits.row)

    @cached_property
    def has_set_voltage(self) -> Array:
        """The buses whose voltage has one value, before and after."""
        count = len(self.base.buses)
        before = self.base.limits.hard_range(Quantity.VM, count)
        after = self.after.limits.hard_range(Quantity.VM, count)
        ends = np.array(
            [before.lower.value, before.upper.value, after.lower.value, after.upper.value]
        )
        return np.asarray((ends == ends[0]).all(axis=0))


def restricted(point: Point, rows: Rows) -> Point:
    """A point in the rows of the base case, in those of an outage's network."""
    buses = rows.of[Quantity.VM]
    return Point(
        vm=point.vm[buses],
        va=point.va[buses],
        values={quantity: values[rows.of[quantity]] for quantity, values in point.values.items()},
        price=0 * point.price[buses],
        shadow=np.zeros(0),
        current_squared=point.current_squared[rows.of[Quantity.CURRENT]],
    )


def extended(point: Point, rows: Rows) -> Point:
    """The reverse of `restricted`. What the outage has cut off is at zero, and at 1 pu."""

    def spread(values: Array, quantity: Quantity) -> Array:
        whole = np.full(len(rows.of[quantity]), quantity in (Quantity.VM, Quantity.W), float)
        whole[rows.of[quantity]] = values
        return whole

    return Point(
        vm=spread(point.vm, Quantity.VM),
        va=spread(point.va, Quantity.VM),
        values={quantity: spread(values, quantity) for quantity, values in point.values.items()},
        price=np.zeros(len(rows.of[Quantity.VM]), complex),
        shadow=np.zeros(0),
        current_squared=spread(point.current_squared, Quantity.CURRENT),
    )
