"""Whole positions for tap changers and switched shunts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._core.models import CONVEX
from pp_cdf._core.network.controls import Controls
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point
from pp_cdf._core.tolerances import LOCAL_ACCURACY
from pp_cdf._core.types import Array
from pp_cdf._formulations.objective import objective_scale
from pp_cdf._search.continuous import continuous_optimum, optimum_near, relax
from pp_cdf._search.directions import best_directions
from pp_cdf._search.rounding import NEARLY_WHOLE, leaves_band, neighbours, round_safely
from pp_cdf._search.run import Answer, NoAnswer, Run, Stalled
from pp_cdf._search.tree import Budget, Node, Rules, Search

#: The search solves for this many choices of positions divided by the buses, within these ends.
_TRIAL_BUSES, _LEAST_TRIALS, _MOST_TRIALS = 6000, 6, 120
#: Share of the merit: the search ends this near the continuous optimum, which it cannot beat.
CLOSE_ENOUGH = 1e-4
#: In typical costs: a merit near zero counts as this large when that share is taken.
_LEAST_MERIT = 1e-3
#: In pu: a voltage that is less far outside a controller's band is in it.
_IN_BAND = 1e-6


@dataclass(frozen=True, eq=False)
class Positions:
    """The range that is left to each control."""

    lowest: Array
    highest: Array

    @classmethod
    def all_of(cls, controls: Controls) -> "Positions":
        """The whole range of every control."""
        return cls(controls.lowest, controls.highest)

    @property
    def fixed(self) -> Array:
        """The only position of each control, or NaN if it has several."""
        return np.where(self.lowest == self.highest, self.lowest, np.nan)

    def completed(self, free: Array) -> Array:
        """The positions of all controls, given those of the ones with a choice."""
        position = self.fixed
        position[np.isnan(position)] = free
        return position

    def split(self, controls: Controls, point: Point) -> list["Positions"]:
        """Two halves that both rule out the point's positions; none if those can be set."""
        return self._split_by_band(controls, point) or self.split_at(controls, point.position)

    def split_at(self, controls: Controls, position: Array) -> list["Positions"]:
        """Below and above the position that is furthest from a whole one, if any is."""
        distance = np.abs(position - np.round(position)) * controls.is_whole
        if distance.max(initial=0) < NEARLY_WHOLE:
            return []
        worst = int(np.argmax(distance))
        return self._parted(controls, worst, np.floor(position[worst]), np.ceil(position[worst]))

    def _split_by_band(self, controls: Controls, point: Point) -> list["Positions"]:
        """A controller may be outside its band only at an end of its range: split that end off."""
        vm = point.vm[controls.bus]
        end = np.where(vm < controls.vm_low, controls.raising_end, controls.lowering_end)
        is_open = (self.lowest < self.highest) & ((end == self.lowest) | (end == self.highest))
        outside = np.maximum(controls.vm_low - vm, vm - controls.vm_high)
        outside = np.where(is_open & (np.abs(point.position - end) > NEARLY_WHOLE), outside, 0)
        if outside.max(initial=0) < _IN_BAND:
            return []
        worst = int(np.argmax(outside))
        inwards = 1 if end[worst] == self.lowest[worst] else -1
        beside = controls.beside(end, inwards)[worst]
        return self._parted(controls, worst, *sorted((end[worst], beside)))

    def _parted(
        self, controls: Controls, control: int, below: float, above: float
    ) -> list["Positions"]:
        together = controls.leader == controls.leader[control]
        return [
            Positions(self.lowest, np.where(together, below, self.highest)),
            Positions(np.where(together, above, self.lowest), self.highest),
        ]


def with_positions(answer: Answer, position: Array) -> Answer:
    """The answer with all positions: the given ones, and its own where those are NaN."""
    position = position + 0.0  # a copy, without a negative zero
    position[np.isnan(position)] = answer.point.position
    return replace(answer, position=position)


def trial_budget(network: Network) -> int:
    """How many choices of positions are worth a solve each."""
    return int(np.clip(_TRIAL_BUSES // len(network.buses), _LEAST_TRIALS, _MOST_TRIALS))


def discrete_optimum(network: Network, run: Run, relaxed: Point, is_optimal: bool = True) -> Answer:
    """From a continuous optimum to one with whole positions, and one direction for every unit."""
    if not len(network.controls):
        return best_directions(network, run, relaxed, is_optimal)
    if run.model not in CONVEX and not network.controls.is_whole.any():
        answer = best_directions(network, run, relaxed, is_optimal)
        return replace(answer, position=answer.point.position)
    try:
        ideal = continuous_optimum(network, run, relaxed)
    except Stalled:
        ideal = relaxed
    return _search_positions(network, run, ideal)


def _search_positions(network: Network, run: Run, ideal: Point) -> Answer:
    """Round the `ideal` continuous positions, try their neighbours, and then branch."""
    rules, least = _Controls(network, run, ideal), _LEAST_MERIT * objective_scale(network)
    budget = Budget(
        tolerance=lambda merit: CLOSE_ENOUGH * max(abs(merit), least),
        nodes=0 if rules.is_large and len(network.laws) else rules.trials // 4,
        nodes_without_answer=rules.trials // 2,
    )
    search = Search(Rules(rules.bound, rules.branch, [rules.round, rules.improve]), budget)
    search.run(Node(Positions.all_of(network.controls), Answer(network, ideal).merit, ideal))
    if search.best is None:
        raise Stalled("no whole tap and shunt positions were found that meet the limits")
    return replace(search.best, cut_short=search.cut_short or search.best.cut_short)


class _Controls:
    """The tree search's rules. A node's point has the positions of all controls."""

    def __init__(self, network: Network, run: Run, ideal: Point) -> None:
        self.network, self.run, self.ideal = network, run, ideal
        self.trials, self.is_convex = trial_budget(network), run.model in CONVEX
        self.is_large = self.trials == _LEAST_TRIALS
        # Positions that are slow to solve are nearly always infeasible, so give up on them early.
        self.hasty = run.hasty(22 + len(network.buses) // 50)
        self.tried: set[tuple[float, ...]] = set()

    def bound(self, ranges: Positions, parent: Node[Positions], _: float) -> Node[Positions]:
        free = np.isnan(ranges.fixed)
        if not free.any() and tuple(ranges.fixed) in self.tried:
            raise Stalled("these positions have been tried")
        network = self.network.within(ranges.lowest, ranges.highest)
        start = parent.point.position.clip(ranges.lowest, ranges.highest)[free]
        point = optimum_near(network, self.hasty, replace(parent.point, position=start))
        merit = Answer(network, point).merit
        return Node(ranges, merit, replace(point, position=ranges.completed(point.position)))

    def branch(self, node: Node[Positions]) -> list[Positions]:
        return node.domain.split(self.network.controls, node.point)

    def round(self, node: Node[Positions], search: Search[Positions]) -> Iterator[Answer]:
        """Round the root's positions in up to two ways. Below it, take those that are whole."""
        target = node.point.position
        if search.node_count:
            if not self.branch(node):
                yield from self.attempt(target, search)
            return
        yield from self.attempt(round_safely(self.network, node.point), search)
        if search.best is None:
            yield from self.attempt(target, search)

    def improve(self, node: Node[Positions], search: Search[Positions]) -> Iterator[Answer]:
        """At the root, move one or two devices by a step for as long as that helps."""
        target = node.point.position
        while not search.node_count and search.is_promising(node.bound):
            before = search.best
            for move in neighbours(target if before is None else before.position, target):
                if len(self.tried) > self.trials or search.best is not before:
                    break
                yield from self.attempt(move, search)
            if search.best is before:
                return

    def attempt(self, position: Array, search: Search[Positions]) -> Iterator[Answer]:
        """The answer at the nearest whole positions, if they are new and it is the best so far."""
        controls = self.network.controls
        whole = controls.whole(position)
        # A convex model has no controllers of its own, so it takes their positions as given.
        position = np.where(controls.is_whole, whole, position) if self.is_convex else whole
        key = tuple(np.nan_to_num(position))
        if key in self.tried or not self._may_be_feasible(position):
            return
        self.tried.add(key)
        if search.best is None:
            run, to_beat = self.run, np.inf
        else:
            run, to_beat = self.hasty, search.merit - LOCAL_ACCURACY * abs(search.merit)
        try:
            answer = self._solve_at(position, run, to_beat)
        except NoAnswer:
            return
        if answer is not None and answer.merit < to_beat:
            yield with_positions(answer, position)

    def _may_be_feasible(self, position: Array) -> bool:
        controls = self.network.controls
        if ((position < controls.lowest) | (position > controls.highest)).any():
            return False
        return not (self.is_large and leaves_band(controls, position, self.ideal))

    def _solve_at(self, position: Array, run: Run, to_beat: float) -> Answer | None:
        """None if the relaxation shows that these positions cannot beat a merit."""
        network = self.network.at_positions(position)
        if len(network.laws) and not self.is_convex:  # a relaxation is far from the laws' curves
            start = replace(self.ideal, position=self.ideal.position[np.isnan(position)])
            return best_directions(network, run, start, is_optimal=False)
        relaxed = relax(network, self.run)
        if relaxed.lower_bound >= to_beat and not network.limits.soft.any():
            return None
        return best_directions(network, run, relaxed.point)
