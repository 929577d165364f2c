"""The outages of all time steps, and the one network that states some of them in full."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.limits import LOWER, UPPER, Limits
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.outage_network import network_after
from pp_cdf._core.network.point import Point
from pp_cdf._core.network.security import Security
from pp_cdf._core.network.stack import first_rows, stack, unstack
from pp_cdf._core.types import Array


@dataclass(frozen=True, eq=False)
class Case:
    """One outage in one time step."""

    security: Security  # of that step
    first: Array  # where the step's rows of each quantity start in the whole network
    outage: int
    label: int  # the `step` of its limits. The base cases have the numbers of the time steps.


@dataclass(frozen=True, eq=False)
class Contingencies:
    """The cases are numbered through all time steps."""

    network: Network  # the base cases, with whatever couples them
    steps: Sequence[Security]

    def __len__(self) -> int:
        return int(self.first_case[-1])

    def __getitem__(self, number: int) -> Case:
        step = int(self.step_of(number))
        outage = int(number - self.first_case[step])
        return Case(self.steps[step], self.first[step], outage, len(self.steps) + number)

    @cached_property
    def first(self) -> Array:
        """Where each step's rows of each quantity start."""
        return first_rows([step.base for step in self.steps])

    @cached_property
    def first_case(self) -> Array:
        """The number of each step's first case, and then the count of all."""
        return np.cumsum([0, *(len(step.outages) for step in self.steps)])

    def step_of(self, numbers: Array | int) -> Array:
        """The time step of some cases."""
        return np.asarray(np.searchsorted(self.first_case, numbers, side="right") - 1)

    def points(self, point: Point) -> list[Point]:
        """Each step's part of a point."""
        bases = [step.base for step in self.steps]
        parts = unstack(bases, point, point.position)
        return [replace(part, position=position) for part, position in parts]

    @cached_property
    def first_limit(self) -> Array:
        """Where each step's limits start in `limits`."""
        return np.cumsum([0, *(len(step.after.limits) for step in self.steps)])

    @cached_property
    def limits(self) -> Limits:
        """The limits that hold after an outage, step by step, each in its step's own rows."""
        return Limits.join(step.after.limits.at_step(k) for k, step in enumerate(self.steps))

    @cached_property
    def limit_size(self) -> Array:
        """The size of each of `limits`."""
        return np.concatenate([step.after.limit_size for step in self.steps])

    @cached_property
    def cell(self) -> Array:
        """The user's cell of each of `limits`."""
        return self.limits.cells()

    def labelled(self, cases: Array, limits: Array) -> Limits:
        """Some of `limits`, each with the label of a case."""
        return replace(self.limits[limits], step=len(self.steps) + cases)

    def within(self, lowest: Array, highest: Array) -> "Contingencies":
        """The same with these ranges for the controls. One without a choice is no longer one."""
        ends = np.cumsum([len(step.base.controls) for step in self.steps])[:-1]
        ranges = zip(self.steps, np.split(lowest, ends), np.split(highest, ends), strict=True)
        steps = [step.within(low, high) for step, low, high in ranges]
        return Contingencies(self.network.within(lowest, highest), steps)


def stacked(network: Network, cases: Sequence[Case]) -> tuple[Network, list[Network]]:
    """The base network with a copy of the grid for each case, tied to it; and those parts."""
    if not cases:
        return network, [network]
    parts = [replace(network, objectives=())]
    for place, case in enumerate(cases, 1):
        # `stack` adds a part's place to the steps of its limits and loads.
        part, step = network_after(case.security, case.outage), case.label - place
        loads = replace(part.loads, step=part.loads.step + step)
        parts.append(replace(part, limits=part.limits.at_step(step), loads=loads))
    whole, firsts = stack(parts), first_rows(parts)
    equations, expressions, limits = [whole.equations], [whole.expressions], [whole.limits]
    for case, first in zip(cases, firsts[1:], strict=False):
        held, moved, moves = _departures(case, first, whole.power_scale)
        equations.append(held)
        limits.append(move_limits(moves, sum(map(len, expressions)), case.label))
        expressions.append(moved)
    whole = replace(
        whole,
        objectives=network.objectives,
        objective_unit=network.objective_unit,
        equations=Expressions.join(equations),
        expressions=Expressions.join(expressions),
        limits=Limits.join(limits),
    )
    return whole, parts


def _departures(
    case: Case, first: Array, power_scale: float
) -> tuple[Expressions, Expressions, Limits]:
    """How a case differs from its base case: in what must stay, and in the P that may move."""
    security, rows = case.security, case.security.rows(case.outage)

    def departure(quantity: Quantity, row: Array) -> Expressions:
        after = first[quantity] + rows.renumbered(np.full(len(row), quantity), row)
        before = case.first[quantity] + row
        return Expressions.of(quantity, after) + Expressions.of(quantity, before, -1.0)

    units = rows.of[Quantity.P]
    regulated = np.flatnonzero(security.holding(units)[1] & ~security.has_set_voltage)
    held = [departure(Quantity.W, regulated) * power_scale]  # equations are in typical flows
    for power in (Quantity.P, Quantity.Q):
        held.append(departure(power, np.flatnonzero(units & ~security.changing.of[power])))
    if len(weights := security.reactions.slack_weights):
        sharing = np.flatnonzero(units & (weights != 0))
        imbalance = departure(Quantity.P, sharing).scaled(weights.max() / weights[sharing])
        others = np.arange(1, len(sharing))
        held.append(imbalance.take(others) + imbalance.take(0 * others) * -1.0)
    moves = security.moves[units[security.moves.row]]
    return Expressions.join(held), departure(Quantity.P, moves.row), moves


def move_limits(moves: Limits, first_expression: int, label: int) -> Limits:
    """Both sides of some moves' reach, for expressions that hold the moves in the same order."""
    row = first_expression + np.arange(len(moves))
    sides = (np.full(len(moves), side) for side in (LOWER, UPPER))
    return Limits.join(
        replace(moves, row=row, side=side, bound=side * moves.bound, scale=1.0 * side)
        for side in sides
    ).at_step(label)
