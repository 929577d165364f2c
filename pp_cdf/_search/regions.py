"""The tree search's rules for a proof: tighten a region while that helps, and then split it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import partial

import numpy as np

from pp_cdf._bounds.certificate import clique_cuts
from pp_cdf._bounds.islands import tightened_by_island
from pp_cdf._bounds.proof import bound_over
from pp_cdf._bounds.propagation import Box
from pp_cdf._bounds.relaxation import Relaxation
from pp_cdf._bounds.tightening import below_cutoff, tightened
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.program import Program
from pp_cdf._core.types import Array
from pp_cdf._formulations.model import Tightening, build_model, read_point
from pp_cdf._search.directions import best_directions, both_sides
from pp_cdf._search.feeder_cuts import FeederCuts
from pp_cdf._search.parts import BoundOfPart, bound_side_by_side
from pp_cdf._search.positions import Positions, with_positions
from pp_cdf._search.run import Answer, Infeasible, NoAnswer, Run, Stalled
from pp_cdf._search.tree import Node, Search

_CLIQUE_SIZES = (5, 8, 12)
#: Bound tightening turns between flows, and angles with voltages: columns and pairs of a round.
_ROUNDS = (([0, 1], 10), ([2, 3, 4], 7))
_FLOWS = 0
#: Shares of the gap: a round that closes less changes the turn, or counts as a miss.
_SLOW, _MISS = 0.1, 0.02
#: On a net with more pairs, a round of bound tightening costs more than any other move.
_MANY_PAIRS = 200
_NO_ERROR, _NEARLY_EXACT = 1e-7, 1e-5  # of a typical flow
#: A pair that has no error is tightened too in the end, since its score grows while it waits.
_LEAST_SCORE, _IMPATIENCE = 0.02, 1.15
_NARROW, _NO_WIDTH, _WIDEST = 1e-5, 1e-6, 1e4  # intervals, in typical values
#: On a large net, a P or Q with less than this share of its pair's error is left as it is.
_MINOR_LEG = 0.1
_DIVERGED = 1e9  # typical values
#: The parts together may leave this share of the gap that is to be closed.
_LEFT_BY_PARTS = 0.15


class Move(Enum):
    """What is done to a region before its relaxation is solved again. Each adds ordered caps."""

    SOLVE = auto()
    TIGHTEN = auto()  # some intervals, each by two solves
    BOUND_PARTS = auto()


@dataclass(frozen=True, eq=False)
class Schedule:
    """How the work on a region has gone, which decides its next move."""

    move: Move = Move.SOLVE
    clique_size: int = _CLIQUE_SIZES[0]
    turn: int = _FLOWS
    gain: float = 1.0  # the share of the gap that the last move closed
    misses: int = 0  # rounds of tightening in a row
    waiting: Array | float = 1.0  # by turn and pair: grows until the pair is tightened

    def after(self, gain: float, has_angles: bool) -> "Schedule":
        """Once the move has been made."""
        if self.move is not Move.TIGHTEN:
            return replace(self, gain=gain)
        turn = 1 - self.turn if gain < _SLOW and has_angles else self.turn
        return replace(self, gain=gain, turn=turn, misses=self.misses + 1 if gain < _MISS else 0)


@dataclass(frozen=True, eq=False)
class Region:
    """Some of the choices, and what is known about them."""

    network: Network  # with the directions that are given
    positions: Positions
    relaxation: Relaxation | None = None
    box: Box | None = None
    x: Array = field(default_factory=lambda: np.zeros(0))  # the relaxation's last solution
    clique_cuts: Affine = field(default_factory=lambda: Affine.of(np.zeros(0)))
    feeder_cuts: FeederCuts | None = None
    is_shared: bool = False  # its relaxation also serves other regions
    depth: int = 0
    schedule: Schedule = Schedule()

    def to_make(self, move: Move, **changes: int) -> "Region":
        """The same region, with its next move."""
        return replace(self, schedule=replace(self.schedule, move=move, **changes))


class Regions:
    """The rules. Points that are not clearly better than the best answer are cut off."""

    def __init__(
        self,
        network: Network,
        run: Run,
        reference: Point,
        improve: bool,
        bound_of_part: BoundOfPart | None = None,
        cases: int = 1,
    ) -> None:
        """Only a `reference` that is an answer lets parts be bounded on their own.

        If the network is several `cases` that share their set points, each is tightened apart.
        """
        self.network, self.run, self.improve = network, run, improve
        self.reference, self.bound_of_part, self.cases = reference, bound_of_part, cases
        # Many small solves suit Clarabel, which also has the semidefinite cones.
        self.solvers = (
            run.solvers if run.solvers.conic == "gurobi" else replace(run.solvers, conic="clarabel")
        )
        self.least_cutoff = np.inf
        self._hasty = replace(run.with_patience(40 + len(network.buses) // 20), persistent=False)
        self._tried: set[bytes] = set()

    def bound(self, region: Region, parent: Node[Region], cutoff: float) -> Node[Region]:
        """Make the region's move, and solve its relaxation."""
        self.least_cutoff = min(self.least_cutoff, cutoff)
        relaxation = region.relaxation or self._relaxation(region)
        limit, move = cutoff / relaxation.model.scale, region.schedule.move
        box = _first_box(region, relaxation)
        if move is Move.TIGHTEN:
            region, box = self._tightened(region, relaxation, box, limit)
        box = self._propagated(region, relaxation, box, limit)
        cuts = region.feeder_cuts or FeederCuts.none(relaxation.model)
        if move is Move.BOUND_PARTS:
            cuts = self._with_cuts_from_parts(cuts, region.x, box, cutoff - parent.bound)
        region = replace(region, feeder_cuts=cuts.with_ordered_caps(box, region.x))
        region, bound, point = self._solved(region, relaxation, box, limit)

        bound, gap = max(bound, parent.bound), cutoff - parent.bound
        gain = (bound - parent.bound) / gap if np.isfinite(gap) else 0.0
        has_angles = bool(len(relaxation.cycles) or relaxation.dependence) or not _is_large(region)
        schedule = region.schedule.after(gain if parent.domain.relaxation else 1.0, has_angles)
        self.run.log(f"depth {region.depth}, {move.name.lower()}: bound {bound:.7g}")
        return Node(replace(region, schedule=schedule), bound, point or parent.point)

    def _relaxation(self, region: Region) -> Relaxation:
        network = region.network.narrowed(region.positions.lowest, region.positions.highest)
        with self.run.clock.stage("build"):
            return Relaxation(build_model(network, "cdf", Tightening()), self.run.model == "ac")

    def _propagated(self, region: Region, relaxation: Relaxation, box: Box, limit: float) -> Box:
        with self.run.clock.stage("intervals"):
            if not box.is_empty:
                box = relaxation.tighten(box, limit, region.x, not region.is_shared)
            if not box.is_empty and not len(region.x):
                box = relaxation.eliminate(box)
        if box.is_empty:
            raise Infeasible("the intervals are empty")
        return box

    def _with_cuts_from_parts(self, cuts: FeederCuts, x: Array, box: Box, gap: float) -> FeederCuts:
        assert self.bound_of_part is not None
        chosen, allowed = cuts.parts_to_bound(_LEFT_BY_PARTS * gap)
        unit = cuts.parts.model.scale
        bound_each = partial(
            bound_side_by_side, bound=self.bound_of_part, run=self.run, allowed=allowed, unit=unit
        )
        return cuts.with_cuts_from(chosen, self.reference, box, x, bound_each)

    def _solved(
        self, region: Region, relaxation: Relaxation, box: Box, limit: float
    ) -> tuple[Region, float, Point | None]:
        """The region with its solution, its bound, and the solution as a point if there is one."""
        # The first solve is without cliques, which may not be needed.
        is_semidefinite = bool(len(region.x)) and self._has_cliques(relaxation)
        size = region.schedule.clique_size
        if is_semidefinite and not region.is_shared and relaxation.clique_size != size:
            relaxation.use_cliques(self.reference.vm * np.exp(1j * self.reference.va), size, box)
            # The cuts from the cliques before these are in variables that no longer exist.
            region = replace(region, clique_cuts=Affine.of(np.zeros(0)))
        region = replace(region, relaxation=relaxation, box=box)
        program, whole_box = _program(region, relaxation, box, is_semidefinite)
        solution, bound = bound_over(program, whole_box, self.solvers, self.run.clock)
        # Until a region has been narrowed it holds the answers, so its bound is worth checking.
        is_whole = not region.depth and not len(region.x) and bound < np.inf
        if bound >= limit and not is_whole:
            raise Infeasible("the relaxation has no point below the cutoff")
        bound *= relaxation.model.scale
        if len(solution.x) != len(program) or not np.abs(solution.x).max(initial=0) < _DIVERGED:
            if not len(region.x):
                raise Stalled(f"{solution.solver} reports {solution.message}")
            return region, bound, None
        assert region.feeder_cuts is not None
        region = replace(
            region,
            x=solution.x,
            clique_cuts=clique_cuts(program, solution),
            feeder_cuts=region.feeder_cuts.after(program, solution),
        )
        return region, bound, read_point(relaxation.model, solution)

    def _has_cliques(self, relaxation: Relaxation) -> bool:
        return bool(len(relaxation.cycles)) and self.solvers.conic != "gurobi"

    def _tightened(
        self, region: Region, relaxation: Relaxation, box: Box, limit: float
    ) -> tuple[Region, Box]:
        """One round, on the pairs that are furthest from a power flow or have waited longest."""
        columns, waiting = _columns_to_tighten(region, relaxation, box, self.cases)
        if len(columns):
            program, whole_box = _program(region, relaxation, box, False)
            means = self.solvers, self.run.clock, self.run.executor
            if self.cases > 1:
                found = tightened_by_island(program, whole_box, limit, columns, *means)
            else:
                program, whole_box = below_cutoff(program, whole_box, limit)
                found = tightened(program, whole_box, columns, *means)
            box = Box(found.lower[: len(box.lower)], found.upper[: len(box.lower)])
        return replace(region, schedule=replace(region.schedule, waiting=waiting)), box

    def branch(self, node: Node[Region]) -> list[Region]:
        """The region with its next move, or its halves once no move helps any more."""
        region, relaxation = node.domain, node.domain.relaxation
        if relaxation is None:
            return [region]
        errors, discrete = relaxation.errors(region.x), self._discrete_parts(node)
        if errors.max(initial=0) < _NO_ERROR * self.network.power_scale:
            return discrete
        if moved := self._with_next_move(node, relaxation, has_choices=bool(discrete)):
            return [moved]
        return discrete or _spatial_parts(region, relaxation, errors)

    def _with_next_move(
        self, node: Node[Region], relaxation: Relaxation, has_choices: bool
    ) -> Region | None:
        """The cheapest move that still promises something."""
        region, schedule = node.domain, node.domain.schedule
        has_cliques, is_large = self._has_cliques(relaxation), _is_large(region)
        if has_cliques and not relaxation.clique_size:
            return region.to_make(Move.SOLVE)
        if is_large and not has_cliques and schedule.move is Move.SOLVE and schedule.gain >= _SLOW:
            return region.to_make(Move.SOLVE)
        if is_large and self._parts_leave_most(node, relaxation):
            return region.to_make(Move.BOUND_PARTS)
        pair_count = len(relaxation.model.state.physics.pairs)
        patience = 1 if has_choices or region.is_shared else 4 + min(pair_count // 20, 6)
        is_stuck = schedule.misses >= patience
        may_grow = has_cliques and not relaxation.has_all_cliques and not region.is_shared
        larger = [size for size in _CLIQUE_SIZES if size > schedule.clique_size and may_grow]
        has_smallest = schedule.clique_size == _CLIQUE_SIZES[0]
        if larger and ((is_large and has_smallest) or (is_stuck and not has_choices)):
            return region.to_make(Move.SOLVE, clique_size=larger[0], misses=0)
        return None if is_stuck else region.to_make(Move.TIGHTEN)

    def _parts_leave_most(self, node: Node[Region], relaxation: Relaxation) -> bool:
        cuts, schedule = node.domain.feeder_cuts, node.domain.schedule
        gap = self.least_cutoff - node.bound
        has_failed = schedule.move is Move.BOUND_PARTS and schedule.gain < _SLOW
        if self.bound_of_part is None or cuts is None or cuts.prices is None or has_failed:
            return False
        in_parts = cuts.gaps_of_parts[cuts.parts_to_bound(_LEFT_BY_PARTS * gap)[0]].sum()
        # What the cycles leave has no price of its own, so it is taken to be all the rest.
        outside = gap - in_parts if len(relaxation.cycles) else cuts.burnt_outside_parts
        return bool(in_parts > max(outside, 0))

    def _discrete_parts(self, node: Node[Region]) -> list[Region]:
        region, values = node.domain, node.point.values
        schedule = replace(region.schedule, move=Move.SOLVE, misses=0)
        fresh = Region(region.network, region.positions, box=region.box, x=region.x)
        fresh = replace(fresh, depth=region.depth + 1, schedule=schedule)
        if parts := region.positions.split(region.network.controls, node.point):
            return [replace(fresh, positions=part) for part in parts]
        breakpoints = region.network.breakpoints
        needed = np.maximum(breakpoints.at - values[Quantity.P][breakpoints.unit], 0)
        wrong = np.abs(values[Quantity.SHORTFALL] - needed) * (breakpoints.side == 0)
        if wrong.max(initial=0) > _NEARLY_EXACT * self.network.power_scale:
            sides = both_sides(region.network, int(np.argmax(wrong)))
            return [replace(fresh, network=side) for side in sides]
        return []

    def solve_locally(self, node: Node[Region], search: Search[Region]) -> Iterator[Answer]:
        """From the node's point: for each new set of positions, and else ever more rarely."""
        region, count = node.domain, search.node_count
        if not self.improve or region.relaxation is None:
            return
        position = region.network.controls.whole(node.point.position)
        choice = position.tobytes() + region.network.breakpoints.side.tobytes()
        # Beside a round on a large net, a local solve costs little.
        is_due = count & (count - 1) == 0 or count % 16 == 0
        is_due |= _is_large(region) and region.schedule.move is not Move.SOLVE
        error = region.relaxation.errors(region.x).max(initial=0)
        is_exact = error < _NEARLY_EXACT * self.network.power_scale
        is_new = choice not in self._tried
        if is_due or ((is_new or is_exact) and not self._discrete_parts(node)):
            self._tried.add(choice)
            start = replace(node.point, position=node.point.position[np.isnan(position)])
            with suppress(NoAnswer):
                answer = best_directions(
                    region.network.at_positions(position), self._hasty, start, is_optimal=False
                )
                if answer.merit < search.merit - _NO_ERROR * abs(answer.merit):
                    yield with_positions(answer, position)


def _is_large(region: Region) -> bool:
    assert region.relaxation is not None
    return len(region.relaxation.model.state.physics.pairs) > _MANY_PAIRS


def _first_box(region: Region, relaxation: Relaxation) -> Box:
    box, known = relaxation.first_box(), region.box
    if known is None:
        return box
    return Box(np.maximum(box.lower, known.lower), np.minimum(box.upper, known.upper))


def _program(
    region: Region, relaxation: Relaxation, box: Box, is_semidefinite: bool
) -> tuple[Program, Box]:
    program, whole_box = relaxation.program(box, None if is_semidefinite else region.clique_cuts)
    if _is_large(region):
        program = whole_box.without_idle_limits(program)
    if region.feeder_cuts is not None:
        region.feeder_cuts.add_to(program)
    return program, whole_box


def _columns_to_tighten(
    region: Region, relaxation: Relaxation, box: Box, cases: int
) -> tuple[Array, Array]:
    """The variables of the next round, and how long each pair has waited after it."""
    errors, turn = relaxation.errors(region.x), region.schedule.turn
    (kinds, count), columns = _ROUNDS[turn], relaxation.variables_of_pairs()
    if _is_large(region) and region.feeder_cuts is not None:
        errors[0] = region.feeder_cuts.burnt
        legs, x = columns[:, :2], region.x
        with np.errstate(invalid="ignore"):
            secant_error = (x[legs] - box.lower[legs]) * (box.upper[legs] - x[legs])
        is_minor = secant_error < _MINOR_LEG * secant_error.sum(axis=1, keepdims=True)
        columns[:, :2] = np.where(is_minor, -1, legs)
    largest = errors.max(axis=1, keepdims=True).clip(min=_NO_ERROR)
    score = (errors / largest).sum(axis=0) + _LEAST_SCORE
    waiting = np.broadcast_to(region.schedule.waiting, errors.shape).copy()
    chosen = np.argsort(-score * waiting[turn], kind="stable")[: count * cases]
    waiting[turn] *= _IMPATIENCE
    waiting[turn, chosen] = 1
    columns = np.union1d(columns[chosen][:, kinds], relaxation.dependence.columns(region.x))
    return columns[(columns >= 0) & ((box.upper - box.lower)[columns] > _NARROW)], waiting


def _spatial_parts(region: Region, relaxation: Relaxation, errors: Array) -> list[Region]:
    """Split the variable of the worst pair whose secant is furthest from the solution."""
    assert region.box is not None
    box, x = region.box, region.x
    kind, pair = np.unravel_index(np.argmax(errors), errors.shape)
    columns = relaxation.variables_of_pairs()[pair]
    columns = columns[columns >= 0] if kind else columns[[0, 1, 3]]
    law_input, law_error = relaxation.dependence.worst_input(x)
    if law_error >= errors.max() / 2:
        columns = law_input
    low, high = box.lower[columns].clip(min=-_WIDEST), box.upper[columns].clip(max=_WIDEST)
    at = 0.5 * x[columns].clip(low, high) + 0.25 * (low + high)
    best = int(np.argmax((at - low) * (high - at)))
    if high[best] - low[best] < _NO_WIDTH:
        return []
    chosen = np.arange(len(box.lower)) == columns[best]
    halves = (
        Box(box.lower, np.where(chosen, at[best], box.upper)),
        Box(np.where(chosen, at[best], box.lower), box.upper),
    )
    child = replace(region.to_make(Move.SOLVE, misses=0), is_shared=True, depth=region.depth + 1)
    return [replace(child, box=half) for half in halves]
