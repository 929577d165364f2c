"""The outages of one time step, and what each leaves of the network and its limits."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pp_cdf._core.network.controls import SHUNT
from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.graph import bridges, components
from pp_cdf._core.network.laws import Laws
from pp_cdf._core.network.limits import IGNORED, Limits
from pp_cdf._core.network.network import Branches, Network
from pp_cdf._core.network.point import Point
from pp_cdf._core.network.responses import (
    Responses,
    holding_angles,
    holding_bands,
    holding_voltages,
)
from pp_cdf._core.network.table import interleave, is_among
from pp_cdf._core.types import Array

#: A limit on a voltage that is held at the base case's is this much wider after an outage, so that
#: the base case's own has the whole shadow price.
_ECHO = 1e-6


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


def _reads(expressions: Expressions, chosen: Array) -> Array:
    """Which expressions have any of the chosen terms."""
    return np.bincount(expressions.terms.expression, chosen, len(expressions)) > 0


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
        """Those of several devices."""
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
        """Those from which the controllers start."""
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
        island, twins = (
            components(len(network.buses), fr[branches], to[branches]),
            self.reactions.twins,
        )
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
        """Those limits themselves."""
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
        angle, voltage = (
            np.bincount(at, units & own, count) > 0 for own in (self.anchors, self.regulating)
        )
        return angle, voltage

    @cached_property
    def changing(self) -> Rows:
        """What may differ from the base case. Limits on the rest need not be stated again."""
        network, equations = self.after, self.after.equations.terms
        p = self.responding(Quantity.P) | np.isin(np.arange(len(network.units)), self.moves.row)
        follows_p = np.isin(np.arange(len(p)), equations.row[equations.quantity == Quantity.Q]) & p
        buses, branches = (np.ones(len(table), bool) for table in (network.buses, network.branches))
        rows = _rows(buses, branches, p, self.responding(Quantity.Q) | follows_p, network)
        expressions, equations_read = (
            _reads(own, rows.at(own.terms.quantity, own.terms.row))
            for own in (network.expressions, network.equations)
        )
        limits = network.limits
        expressions[limits.row[limits.kind == "constraint"]] = False  # those are the base case's
        return Rows(rows.of | {Quantity.EXPRESSION: expressions}, equations_read)

    def rows(self, number: int) -> Rows:
        """The rows of an outage's own network."""
        buses, branches, units = (mask[:, 0] for mask in self.live(np.array([number])))
        network = self.after
        rows = _rows(buses, branches, units, units, network)
        kept, needed = [], np.zeros(len(network.breakpoints), bool)
        for own, wanted in (
            (network.expressions, self.changing.of[Quantity.EXPRESSION]),
            (network.equations, self.changing.equations),
        ):
            terms = own.terms
            kept.append(wanted & ~_reads(own, ~rows.at(terms.quantity, terms.row)))
            needed[
                terms.row[kept[-1][terms.expression] & (terms.quantity == Quantity.SHORTFALL)]
            ] = True
        return Rows(rows.of | {Quantity.EXPRESSION: kept[0], Quantity.SHORTFALL: needed}, kept[1])

    @cached_property
    def _is_restated(self) -> Array:
        return self.changing.at(self.after.limits.quantity, self.after.limits.row)

    def case(self, number: int) -> Network:
        """The network after an outage, without an objective."""
        rows = self.rows(number)
        network, units = _with_circuits_left(self.after, self.outages[number]), rows.of[Quantity.P]
        buses, (angle, held) = rows.of[Quantity.VM], self.holding(units)
        node = np.cumsum(buses) - 1

        limits, is_vm = network.limits, network.limits.quantity == Quantity.VM
        echoes = np.zeros(len(limits), bool)
        echoes[is_vm] = (held & ~self.has_set_voltage)[limits.row[is_vm]]
        limits = replace(limits, bound=limits.bound + _ECHO * limits.side * echoes)
        limits = limits[self.checked[~self.lapsing_limits[:, [number]].toarray()[:, 0]]]
        branches, own_units = network.branches[rows.of[Quantity.ANGLE]], network.units[units]
        loads, breakpoints = (
            network.loads[buses[network.loads.bus]],
            network.breakpoints[rows.of[Quantity.SHORTFALL]],
        )
        controls = network.controls
        kind = np.where(controls.kind == SHUNT, Quantity.VM, Quantity.ANGLE)
        is_left = rows.at(kind, controls.row)
        # Free taps relax the controllers, so one that has lost its bus may go.
        controls = replace(
            controls,
            row=rows.renumbered(kind, controls.row),
            bus=np.where(controls.is_regulated & buses[controls.bus], node[controls.bus], -1),
        ).among(is_left)
        return Network(
            buses=replace(
                network.buses, angle=np.where(angle, network.buses.angle, np.nan), is_slack=angle
            )[buses],
            branches=replace(branches, fr=node[branches.fr], to=node[branches.to]),
            units=replace(own_units, bus=node[own_units.bus]),
            loads=replace(loads, bus=node[loads.bus]),
            limits=replace(limits, row=rows.renumbered(limits.quantity, limits.row)),
            expressions=rows.renumber(network.expressions.among(rows.of[Quantity.EXPRESSION])),
            equations=rows.renumber(network.equations.among(rows.equations)),
            breakpoints=replace(breakpoints, unit=(np.cumsum(units) - 1)[breakpoints.unit]),
            controls=controls,
            laws=_laws_among(network.laws, rows, node),
        )

    @cached_property
    def has_set_voltage(self) -> Array:
        """The buses whose voltage has one value, before and after."""
        ranges = (
            own.limits.hard_range(Quantity.VM, len(own.buses)) for own in (self.base, self.after)
        )
        ends = np.array([side.value for own in ranges for side in (own.lower, own.upper)])
        return np.asarray((ends == ends[0]).all(axis=0))


def _laws_among(laws: Laws, rows: Rows, node: Array) -> Laws:
    """Those that read nothing that is lost, in the rows that are left."""
    lapses = [
        _reads(part, ~rows.at(part.terms.quantity, part.terms.row)) for part in laws.expressions
    ]
    left = laws.among(~np.any(lapses, axis=0))
    return left.renumbered(rows.renumber, node[left.bus])


def _with_circuits_left(network: Network, outage: Outage) -> Network:
    """A branch that loses some of its circuits has less admittance, and a lower rating."""
    if not outage.left.any():
        return network
    share, branches, limits = np.ones(len(network.branches)), network.branches, network.limits
    share[outage.branches] = np.where(outage.left > 0, outage.left, 1)
    thinned: Branches = replace(
        branches,
        z=branches.z / share,
        z_to=branches.z_to / share,
        y_fr=branches.y_fr * share,
        y_to=branches.y_to * share,
    )
    factor, is_rating = np.ones(len(limits)), limits.kind == "loading"
    factor[is_rating] = share[limits.row[is_rating] // 2]
    limits = replace(limits, bound=limits.bound * factor, scale=limits.scale / factor)
    return replace(network, branches=thinned, limits=limits)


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
    """The reverse. What the outage has cut off is at zero, and at 1 pu."""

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
