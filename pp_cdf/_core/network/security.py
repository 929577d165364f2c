"""Outages, and the one network that states the base case together with some of them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.graph import components
from pp_cdf._core.network.limits import LOWER, UPPER, Limits
from pp_cdf._core.network.network import SHUNT, Network
from pp_cdf._core.network.point import Point
from pp_cdf._core.network.stack import first_rows, stack
from pp_cdf._core.network.table import interleave
from pp_cdf._core.types import Array

#: A limit on a voltage that is held at the base case's is this much wider after an outage, so that
#: the base case's own has the whole shadow price.
_ECHO = 1e-6
_KEPT_CELLS = 5_000_000  # of masks that are kept between rounds: buses times outages


@dataclass(frozen=True, eq=False)
class Outage:
    """What fails together."""

    branches: Array
    units: Array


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

    @cached_property
    def _flat(self) -> tuple[Array, Array]:
        masks = [self.of[quantity] for quantity in Quantity]
        return np.concatenate(masks), np.cumsum([0, *map(len, masks)])


def _rows(buses: Array, branches: Array, p: Array, q: Array, network: Network) -> Rows:
    """The masks that follow from those of buses, branches and units, but for expressions."""
    ends = interleave(branches, branches)
    of = dict.fromkeys(Quantity, ends) | {Quantity.VM: buses, Quantity.W: buses}
    of |= {Quantity.P: p, Quantity.Q: q, Quantity.RATING: p | q, Quantity.ANGLE: branches}
    of |= {Quantity.SHORTFALL: p[network.breakpoints.unit], Quantity.ENERGY: ends[:0]}
    return Rows(of | {Quantity.EXPRESSION: ends[:0]}, ends[:0])


def _reads(expressions: Expressions, chosen: Array) -> Array:
    """Which expressions have any of the chosen terms."""
    return np.bincount(expressions.terms.expression, chosen, len(expressions)) > 0


@dataclass(frozen=True, eq=False)
class Security:
    """After an outage every set point stays, as in a power flow, but for the allowed `moves`."""

    base: Network
    after: Network  # the same rows, with the limits that hold after an outage
    outages: Sequence[Outage]
    balancing: Array  # per unit: its P takes up the difference
    regulating: Array  # per unit: its Q holds its bus's voltage
    moves: Limits  # how far a unit's P may move
    gens: Array  # the unit of each element that a limit of the table "gen" can name

    def live(self, outage: Outage) -> tuple[Array, Array, Array]:
        """The buses, branches and units that are still joined to a slack."""
        network = self.base
        branches, units = np.ones(len(network.branches), bool), np.ones(len(network.units), bool)
        branches[outage.branches] = units[outage.units] = False
        fr, to = network.branches.fr, network.branches.to
        island = components(len(network.buses), fr[branches], to[branches])
        is_fed = (
            np.bincount(island[network.units.bus[units & self.balancing]], minlength=len(island))
            > 0
        )
        buses = is_fed[island]
        return buses, branches & buses[fr], units & buses[network.units.bus]

    def holding(self, units: Array) -> tuple[Array, Array]:
        """The buses whose angle, and whose voltage, some live units hold."""
        at, count = self.base.units.bus, len(self.base.buses)
        angle, voltage = (
            np.bincount(at, units & own, count) > 0 for own in (self.balancing, self.regulating)
        )
        return angle, voltage

    @cached_property
    def changing(self) -> Rows:
        """What may differ from the base case. Limits on the rest need not be stated again."""
        network, equations = self.after, self.after.equations.terms
        p = self.balancing | np.isin(np.arange(len(network.units)), self.moves.row)
        follows_p = np.isin(np.arange(len(p)), equations.row[equations.quantity == Quantity.Q]) & p
        buses, branches = (np.ones(len(table), bool) for table in (network.buses, network.branches))
        rows = _rows(buses, branches, p, self.regulating | follows_p, network)
        expressions, equations_read = (
            _reads(own, rows.at(own.terms.quantity, own.terms.row))
            for own in (network.expressions, network.equations)
        )
        limits = network.limits
        expressions[limits.row[limits.kind == "constraint"]] = False  # those are the base case's
        return Rows(rows.of | {Quantity.EXPRESSION: expressions}, equations_read)

    def rows(self, number: int) -> Rows:
        """The rows of an outage's own network."""
        known = self._known_rows
        if number in known:
            return known[number]
        rows = self._remaining(self.outages[number])
        if len(known) * len(self.base.buses) < _KEPT_CELLS:
            known[number] = rows
        return rows

    @cached_property
    def _known_rows(self) -> dict[int, Rows]:
        return {}

    def __getstate__(self) -> dict[str, object]:
        """A worker is not sent what it can work out."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _remaining(self, outage: Outage) -> Rows:
        network, (buses, branches, units) = self.after, self.live(outage)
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

    def applying(self, rows: Rows) -> Array:
        """The limits of `after` that apply among some rows."""
        limits = self.after.limits
        applies = rows.at(limits.quantity, limits.row) & self._is_restated
        own = self._of_gens  # a gen that has failed holds no voltage
        applies[own] &= rows.of[Quantity.P][self.gens[limits.element[own]]]
        return applies

    @cached_property
    def _is_restated(self) -> Array:
        return self.changing.at(self.after.limits.quantity, self.after.limits.row)

    @cached_property
    def _of_gens(self) -> Array:
        return np.flatnonzero(self.after.limits.table == "gen")

    def case(self, rows: Rows) -> Network:
        """The network after an outage, without an objective."""
        network, units = self.after, rows.of[Quantity.P]
        buses, (angle, held) = rows.of[Quantity.VM], self.holding(units)
        node = np.cumsum(buses) - 1

        def expressions(own: Expressions, kept: Array) -> Expressions:
            own = own.among(kept)
            return replace(
                own,
                terms=replace(own.terms, row=rows.renumbered(own.terms.quantity, own.terms.row)),
            )

        limits, is_vm = network.limits, network.limits.quantity == Quantity.VM
        echoes = np.zeros(len(limits), bool)
        echoes[is_vm] = (held & ~self._is_set)[limits.row[is_vm]]
        limits = replace(limits, bound=limits.bound + _ECHO * limits.side * echoes)
        limits = limits[self.applying(rows)]
        branches, own_units = network.branches[rows.of[Quantity.ANGLE]], network.units[units]
        loads, breakpoints = (
            network.loads[buses[network.loads.bus]],
            network.breakpoints[rows.of[Quantity.SHORTFALL]],
        )
        controls = network.controls
        kind = np.where(controls.kind == SHUNT, Quantity.VM, Quantity.ANGLE)
        controls = replace(controls, row=rows.renumbered(kind, controls.row))[
            rows.at(kind, controls.row)
        ]
        return Network(
            buses=replace(
                network.buses, angle=np.where(angle, network.buses.angle, np.nan), is_slack=angle
            )[buses],
            branches=replace(branches, fr=node[branches.fr], to=node[branches.to]),
            units=replace(own_units, bus=node[own_units.bus]),
            loads=replace(loads, bus=node[loads.bus]),
            limits=replace(limits, row=rows.renumbered(limits.quantity, limits.row)),
            expressions=expressions(network.expressions, rows.of[Quantity.EXPRESSION]),
            equations=expressions(network.equations, rows.equations),
            breakpoints=replace(breakpoints, unit=(np.cumsum(units) - 1)[breakpoints.unit]),
            controls=controls,
        )

    @cached_property
    def _is_set(self) -> Array:
        """The buses whose voltage has one value, before and after."""
        ranges = (
            own.limits.hard_range(Quantity.VM, len(own.buses)) for own in (self.base, self.after)
        )
        ends = np.array([side.value for own in ranges for side in (own.lower, own.upper)])
        return np.asarray((ends == ends[0]).all(axis=0))

    def stacked(self, cases: Sequence[Rows]) -> tuple[Network, list[Network]]:
        """The base case as step 0 and the cases as further steps, tied together; and its parts."""
        if not cases:
            return self.base, [self.base]
        parts = [replace(self.base, objectives=()), *map(self.case, cases)]
        network, firsts = stack(parts), first_rows(parts)
        equations, expressions, limits = (
            [network.equations],
            [network.expressions],
            [network.limits],
        )
        for step, rows in enumerate(cases, 1):

            def departure(
                quantity: Quantity, row: Array, rows: Rows = rows, step: int = step
            ) -> Expressions:
                own = firsts[step, quantity] + rows.renumbered(0 * row + quantity, row)
                # Equations are in units of the typical flow.
                size = network.power_scale if quantity == Quantity.W else 1.0
                return Expressions.of(quantity, own, size) + Expressions.of(quantity, row, -size)

            units = rows.of[Quantity.P]
            equations.append(
                departure(Quantity.W, np.flatnonzero(self.holding(units)[1] & ~self._is_set))
            )
            equations += [
                departure(kind, np.flatnonzero(units & ~self.changing.of[kind]))
                for kind in (Quantity.P, Quantity.Q)
            ]
            moves = self.moves[units[self.moves.row]]
            row = sum(map(len, expressions)) + np.arange(len(moves))
            expressions.append(departure(Quantity.P, moves.row))
            for side in (LOWER, UPPER):
                one = np.full(len(moves), side)
                limits.append(
                    replace(
                        moves, row=row, side=one, bound=side * moves.bound, scale=1.0 * one
                    ).at_step(step)
                )
        network = replace(
            network,
            objectives=self.base.objectives,
            objective_unit=self.base.objective_unit,
            equations=Expressions.join(equations),
            expressions=Expressions.join(expressions),
            limits=Limits.join(limits),
        )
        return network, parts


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
