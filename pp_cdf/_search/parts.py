"""Cuts from the grids behind transformers, each bounded on its own.

Bound tightening cuts off what costs more than the answer. In the whole grid, one LV grid may spend
the gap of all the others, and its intervals stay wide. On its own it has only its own gap to spend.

A part takes the relaxation's multipliers as prices for all that joins it to the rest. Whatever the
prices are, the least that the part can cost at them is a valid cut for the whole.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._bounds.forces import forces
from pp_cdf._bounds.propagation import Box
from pp_cdf._core.executors import map_in_order
from pp_cdf._core.network.controls import SHUNT
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.feeders import Feeders
from pp_cdf._core.network.part import Part, Ranges, marginal_costs, part_behind
from pp_cdf._core.network.point import Point
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.program import Program
from pp_cdf._core.program.solution import Solution
from pp_cdf._core.types import Array
from pp_cdf._formulations.cdf import SeriesVariables
from pp_cdf._formulations.model import Model, read_point
from pp_cdf._search.run import Answer, Run

#: Given an answer of a part and the gap that may be left, the part's lower bound.
BoundOfPart = Callable[[Answer, Run, float], float]
#: A part has at least this many buses, and at most this share of all.
_FEWEST_BUSES, _LARGEST_SHARE = 4, 0.5
_NO_PART = -1


@dataclass(frozen=True, eq=False)
class Prices:
    """What the rest of the grid pays and charges, in the objective's unit."""

    costs: dict[Quantity, Array]
    of_upper_w: Array  # per part


@dataclass(frozen=True, eq=False)
class Parts:
    """The grids of the lowest voltage levels. Each hangs on one pair, its transformer."""

    model: Model
    feeders: Feeders
    transformers: Array
    of_bus: Array  # the part that each bus is in

    @classmethod
    def of(cls, model: Model, feeders: Feeders) -> "Parts":
        """The parts without a tap or shunt to choose."""
        network, pairs = model.state.network, model.state.physics.pairs
        base_kv, controls = network.buses.base_kv, network.controls
        fits = (feeders.count >= _FEWEST_BUSES) & (feeders.count <= _LARGEST_SHARE * len(base_kv))
        candidates = np.flatnonzero((base_kv[pairs.fr] != base_kv[pairs.to]) & fits)
        tapped = controls.row[controls.kind != SHUNT]
        is_taken = np.zeros(len(base_kv), bool)
        is_taken[controls.row[controls.kind == SHUNT]] = True
        is_taken[network.branches.fr[tapped]] = is_taken[network.branches.to[tapped]] = True
        of_bus, transformers = np.full(len(base_kv), _NO_PART), list[int]()
        for pair in candidates[np.argsort(feeders.count[candidates], kind="stable")].tolist():
            buses = feeders.buses_behind(pair)
            if not is_taken[buses].any():
                is_taken[buses], of_bus[buses] = True, len(transformers)
                transformers.append(pair)
        return cls(model, feeders, np.array(transformers, int), of_bus)

    def __len__(self) -> int:
        return len(self.transformers)

    @property
    def of_pair(self) -> Array:
        """The part that each pair is in, or is the transformer of."""
        pairs = self.model.state.physics.pairs
        return np.maximum(self.of_bus[pairs.fr], self.of_bus[pairs.to])

    def total(self, by_pair: Array) -> Array:
        """The sum for each part."""
        return np.bincount(self.of_pair + 1, by_pair, len(self) + 1)[1:]

    def prices(self, program: Program, solution: Solution) -> Prices:
        """The prices at which the relaxation of each part stays where the solution has it."""
        state, scale = self.model.state, self.model.scale
        point, force = read_point(self.model, solution), forces(program, solution)
        part_of_entry = self._part_of_rows(force, len(program))[force.rows]
        is_joining = part_of_entry == _NO_PART
        slope = program.linear + (2 * program.squares.value(solution.x) * program.squares).total()
        cost = np.bincount(slope.columns, slope.coefficients, len(program))
        cost -= np.bincount(force.columns, force.coefficients * is_joining, len(program))

        costs = marginal_costs(state.network, point)
        for quantity, power in ((Quantity.P, state.p), (Quantity.Q, state.q)):
            costs[quantity] = scale * cost[power.columns] / power.coefficients
        end_bus = state.network.branches.end_bus
        far_part = self.of_bus[end_bus[np.arange(len(end_bus)) ^ 1]]
        feeds_a_part = (self.of_bus[end_bus] == _NO_PART) & (far_part != _NO_PART)
        costs[Quantity.FLOW_P] += feeds_a_part * point.price.real[end_bus]
        costs[Quantity.FLOW_Q] += feeds_a_part * point.price.imag[end_bus]

        # The upper voltage costs what the part's rows gain by it, less what its flows already pay.
        flow = state.physics.flow
        paid = flow.real * costs[Quantity.FLOW_P] + flow.imag * costs[Quantity.FLOW_Q]
        part_of_end = np.maximum(self.of_bus[end_bus], far_part)
        of_upper_w = self._on_upper_w(force * scale, part_of_entry)
        return Prices(costs, of_upper_w - self._on_upper_w(paid, part_of_end[paid.rows]))

    def cuts(
        self,
        chosen: Array,
        prices: Prices,
        answer: Point,
        box: Box,
        bound_each: Callable[[list[Part]], list[float]],
    ) -> tuple[Array, Affine]:
        """The chosen parts that have a bound, and for each an expression that is not negative."""
        state, scale = self.model.state, self.model.scale
        vm = np.sqrt(box.range_of(state.physics.w).clip(min=0))
        known, parts = Ranges(vm, box.range_of(state.p), box.range_of(state.q)), []
        for part, upper in zip(chosen, self._upper_buses[chosen], strict=True):
            buses = np.r_[upper, self.feeders.buses_behind(self.transformers[part])]
            price = prices.of_upper_w[part]
            parts.append(part_behind(state.network, answer, buses, prices.costs, price, known))
        least = np.array(bound_each(parts))
        priced = Affine.stack([state.expressions(part.priced) for part in parts])
        has_bound = np.flatnonzero(np.isfinite(least))
        return chosen[has_bound], (priced[has_bound] - least[has_bound]) / scale

    @property
    def _upper_buses(self) -> Array:
        pairs = self.model.state.physics.pairs
        fr, to = pairs.fr[self.transformers], pairs.to[self.transformers]
        return np.where(self.of_bus[fr] == _NO_PART, fr, to)

    def _part_of_rows(self, rows: Affine, variable_count: int) -> Array:
        """The part that has all of a row's variables, apart from the voltages above the parts."""
        state, series = self.model.state, self.model.state.physics.variables
        assert isinstance(series, SeriesVariables)
        of_column, w = np.full(variable_count, _NO_PART), state.physics.w.columns
        of_column[w[: len(self.of_bus)]] = self.of_bus
        for power in (state.p, state.q):
            of_column[power.columns] = self.of_bus[state.network.units.bus]
        for flow in (series.p, series.q, series.ccm):
            of_column[flow.columns] = self.of_pair
        counts = ~np.isin(rows.columns, w[self._upper_buses])
        row, part = rows.rows[counts], of_column[rows.columns[counts]]
        first, last = np.full(len(rows), len(self)), np.full(len(rows), _NO_PART)
        np.minimum.at(first, row, part)
        np.maximum.at(last, row, part)
        return np.where(first == last, last, _NO_PART)

    def _on_upper_w(self, rows: Affine, part_of_entry: Array) -> Array:
        """For each part, the sum of its entries' coefficients on the upper bus's w."""
        upper_w = self.model.state.physics.w[self._upper_buses]
        is_counted = (part_of_entry != _NO_PART) & (rows.columns == upper_w.columns[part_of_entry])
        total = np.bincount(part_of_entry[is_counted], rows.coefficients[is_counted], len(self))
        return np.asarray(total / upper_w.coefficients)


def bound_side_by_side(
    parts: list[Part], bound: BoundOfPart, run: Run, allowed: float, unit: float
) -> list[float]:
    """Each part's lower bound, on the run's executor. `unit` is the whole objective's size."""
    quiet = replace(run, executor=None, progress=False, verbose=False)
    answers = [Answer(replace(part.network, objective_unit=unit), part.point) for part in parts]
    tasks = [_Task(bound, answer, quiet, allowed) for answer in answers]
    return map_in_order(_Task.run_alone, tasks, run.executor)


@dataclass(frozen=True, eq=False)
class _Task:
    bound: BoundOfPart
    answer: Answer
    run: Run
    allowed: float

    def run_alone(self) -> float:
        return self.bound(self.answer, self.run, self.allowed)
