"""How a region is bounded: narrow its intervals, add the cuts that follow, and solve again."""

from dataclasses import replace
from functools import partial

import numpy as np

from pp_cdf._bounds.certificate import clique_cuts
from pp_cdf._bounds.islands import tightened_by_island
from pp_cdf._bounds.proof import bound_over
from pp_cdf._bounds.propagation import Box
from pp_cdf._bounds.relaxation import Relaxation
from pp_cdf._bounds.tightening import below_cutoff, tightened
from pp_cdf._core.network.flat import flat_point
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.program import Program
from pp_cdf._core.types import Array
from pp_cdf._formulations.model import Tightening, build_model, read_point
from pp_cdf._search.feeder_cuts import FeederCuts
from pp_cdf._search.parts import BoundOfPart, bound_side_by_side
from pp_cdf._search.regions.branching import discrete_halves, spatial_halves
from pp_cdf._search.regions.region import NO_ERROR, Move, Region
from pp_cdf._search.regions.schedule import after_move, with_next_move
from pp_cdf._search.regions.tightening import columns_to_tighten
from pp_cdf._search.run import Answer, Infeasible, Run, Stalled
from pp_cdf._search.tree import Node

#: In typical values: a solution with a larger entry is a solver's failure.
_DIVERGED = 1e9


class Regions:
    """The rules. A `cutoff` is in the objective's unit, a `limit` the same in the model's."""

    def __init__(
        self,
        network: Network,
        run: Run,
        answer: Answer | None,
        bound_of_part: BoundOfPart,
        cases: int = 1,
    ) -> None:
        """A network of several `cases` with shared set points is tightened case by case."""
        self.network, self.run, self.answer = network, run, answer
        self.bound_of_part, self.cases = bound_of_part, cases
        self.reference = flat_point(network) if answer is None else answer.point
        # Many small solves suit Clarabel, which also has the semidefinite cones.
        self.solvers = (
            run.solvers if run.solvers.conic == "gurobi" else replace(run.solvers, conic="clarabel")
        )
        self.least_cutoff = np.inf  # nothing is proven about points that cost more

    def bound(self, region: Region, parent: Node[Region], cutoff: float) -> Node[Region]:
        """Make the region's move, and solve its relaxation. `Infeasible` rules the region out."""
        self.least_cutoff = min(self.least_cutoff, cutoff)
        relaxation = region.relaxation or self._relaxation(region)
        move, gap = region.schedule.move, cutoff - parent.bound
        limit = cutoff / relaxation.model.scale

        box = _first_box(region, relaxation)
        if move is Move.TIGHTEN:
            region, box = self._tightened(region, relaxation, box, limit)
        box = self._propagated(region, relaxation, box, limit)
        cuts = region.feeder_cuts or FeederCuts.none(relaxation.model)
        if move is Move.BOUND_PARTS:
            cuts = self._with_cuts_from_parts(cuts, region.x, box, gap)
        region = replace(region, feeder_cuts=cuts.with_ordered_caps(box, region.x))
        region, bound, point = self._solved(region, relaxation, box, limit)

        bound = max(bound, parent.bound)
        self.run.log(f"depth {region.depth}, {move.name.lower()}: bound {bound:.7g}")
        region = after_move(region, relaxation, _share_closed(parent, bound, gap))
        return Node(region, bound, point or parent.point)

    def branch(self, node: Node[Region]) -> list[Region]:
        """The region with its next move, or its halves once no move helps any more."""
        region, relaxation = node.domain, node.domain.relaxation
        if relaxation is None:
            return [region]
        errors, discrete = relaxation.errors(region.x), discrete_halves(node)
        if errors.max(initial=0) < NO_ERROR * self.network.power_scale:
            return discrete
        can_bound_parts = self.answer is not None and self.cases == 1
        gap = self.least_cutoff - node.bound if can_bound_parts else None
        if moved := with_next_move(region, self._has_cliques(relaxation), bool(discrete), gap):
            return [moved]
        return discrete or spatial_halves(region, relaxation, errors)

    def _relaxation(self, region: Region) -> Relaxation:
        network = region.network.narrowed(region.positions.lowest, region.positions.highest)
        with self.run.clock.stage("build"):
            return Relaxation(build_model(network, "cdf", Tightening()), self.run.model == "ac")

    def _tightened(
        self, region: Region, relaxation: Relaxation, box: Box, limit: float
    ) -> tuple[Region, Box]:
        """Minimise and maximise some variables over the relaxation's points below the cutoff."""
        columns, waiting = columns_to_tighten(region, relaxation, box, self.cases)
        if len(columns):
            program, whole_box = _program(region, relaxation, box, is_semidefinite=False)
            means = self.solvers, self.run.clock, self.run.executor
            if self.cases > 1:
                tighter = tightened_by_island(program, whole_box, limit, columns, *means)
            else:
                program, whole_box = below_cutoff(program, whole_box, limit)
                tighter = tightened(program, whole_box, columns, *means)
            box = Box(tighter.lower[: len(box.lower)], tighter.upper[: len(box.lower)])
        return replace(region, schedule=replace(region.schedule, waiting=waiting)), box

    def _propagated(self, region: Region, relaxation: Relaxation, box: Box, limit: float) -> Box:
        """Narrow the intervals by interval arithmetic, which needs no solver."""
        with self.run.clock.stage("intervals"):
            if not box.is_empty:
                box = relaxation.tighten(box, limit, region.x, not region.is_shared)
            if not box.is_empty and not region.has_solution:
                box = relaxation.eliminate(box)
        if box.is_empty:
            raise Infeasible("the intervals are empty")
        return box

    def _with_cuts_from_parts(self, cuts: FeederCuts, x: Array, box: Box, gap: float) -> FeederCuts:
        chosen, allowed = cuts.parts_to_bound(gap)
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
        is_semidefinite = region.has_solution and self._has_cliques(relaxation)
        if is_semidefinite:
            region = self._with_scheduled_cliques(region, relaxation, box)
        region = replace(region, relaxation=relaxation, box=box)
        program, whole_box = _program(region, relaxation, box, is_semidefinite)
        solution, bound = bound_over(program, whole_box, self.solvers, self.run.clock)
        # The very first bound is returned even above the cutoff, where it would show a defect.
        is_first = not region.depth and not region.has_solution and bound < np.inf
        if bound >= limit and not is_first:
            raise Infeasible("the relaxation has no point below the cutoff")
        bound *= relaxation.model.scale
        if len(solution.x) != len(program) or not np.abs(solution.x).max(initial=0) < _DIVERGED:
            if not region.has_solution:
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

    def _with_scheduled_cliques(self, region: Region, relaxation: Relaxation, box: Box) -> Region:
        size = region.schedule.clique_size
        if region.is_shared or relaxation.clique_size == size:
            return region
        relaxation.use_cliques(self.reference.vm * np.exp(1j * self.reference.va), size, box)
        # The cuts from the earlier cliques are in variables that no longer exist.
        return replace(region, clique_cuts=Affine.of(np.zeros(0)))


def _first_box(region: Region, relaxation: Relaxation) -> Box:
    box, known = relaxation.first_box(), region.box
    if known is None:
        return box
    return Box(np.maximum(box.lower, known.lower), np.minimum(box.upper, known.upper))


def _program(
    region: Region, relaxation: Relaxation, box: Box, is_semidefinite: bool
) -> tuple[Program, Box]:
    """The relaxation within a box. Without the cliques' cones, it has their linear cuts."""
    program, whole_box = relaxation.program(box, None if is_semidefinite else region.clique_cuts)
    if region.is_large:
        program = whole_box.without_idle_limits(program)
    if region.feeder_cuts is not None:
        region.feeder_cuts.add_to(program)
    return program, whole_box


def _share_closed(parent: Node[Region], bound: float, gap: float) -> float:
    """The first solve of the search counts as a full success."""
    if parent.domain.relaxation is None:
        return 1.0
    return (bound - parent.bound) / gap if np.isfinite(gap) else 0.0
