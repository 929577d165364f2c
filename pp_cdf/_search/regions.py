"""The tree search's rules for a proof: tighten a region while that helps, and then split it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from pp_cdf._bounds.certificate import clique_cuts
from pp_cdf._bounds.proof import bound_over
from pp_cdf._bounds.propagation import Box
from pp_cdf._bounds.relaxation import Relaxation
from pp_cdf._bounds.tightening import below_cutoff, tightened
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.types import Array
from pp_cdf._formulations.model import Tightening, build_model, read_point
from pp_cdf._search.directions import best_directions, both_sides
from pp_cdf._search.positions import Positions
from pp_cdf._search.run import Answer, Infeasible, NoAnswer, Run, Stalled
from pp_cdf._search.tree import Node, Search

_CLIQUE_SIZES = (5, 8, 12)
#: Bound tightening turns between flows, and angles with voltages: columns and pairs of a round.
_ROUNDS = (([0, 1], 10), ([2, 3, 4], 7))
#: Shares of the gap: a round that closes less changes the turn, or counts as a miss.
_SLOW, _MISS = 0.1, 0.02
_MANY_PAIRS = 200
_NO_ERROR = 1e-7  # of a typical flow


@dataclass(frozen=True, eq=False)
class Region:
    """Some of the choices, and how far the work on them has come."""

    network: Network  # with the directions that are given
    positions: Positions
    relaxation: Relaxation | None = None
    box: Box | None = None
    x: Array = field(default_factory=lambda: np.zeros(0))  # the relaxation's last solution
    cuts: Affine = field(default_factory=lambda: Affine.of(np.zeros(0)))
    is_shared: bool = False  # its relaxation also serves other regions
    to_tighten: bool = False
    clique_size: int = _CLIQUE_SIZES[0]
    turn: int = 0
    misses: int = 0
    depth: int = 0
    waiting: Array | float = 1.0  # by turn and pair: grows until the pair is tightened


class Regions:
    """The rules. Points that are not clearly better than the best answer are cut off."""

    def __init__(self, network: Network, run: Run, reference: Point, improve: bool) -> None:
        self.network, self.run, self.improve = network, run, improve
        self.voltage = reference.vm * np.exp(1j * reference.va)
        # Many small solves suit Clarabel, which also has the semidefinite cones.
        self.solvers = (
            run.solvers if run.solvers.conic == "gurobi" else replace(run.solvers, conic="clarabel")
        )
        self.least_cutoff = np.inf
        self._hasty = replace(run.with_patience(40 + len(network.buses) // 20), persistent=False)
        self._tried: set[bytes] = set()

    def bound(self, region: Region, parent: Node[Region], cutoff: float) -> Node[Region]:
        self.least_cutoff = min(self.least_cutoff, cutoff)
        relaxation = region.relaxation or self._relaxation(region)
        model, clock = relaxation.model, self.run.clock
        limit = cutoff / model.scale
        box = relaxation.first_box()
        if region.box is not None:
            box = Box(
                np.maximum(box.lower, region.box.lower), np.minimum(box.upper, region.box.upper)
            )
        if region.to_tighten:
            region, box = self._tightened(region, relaxation, box, limit)
        with clock.stage("intervals"):
            box = (
                box
                if box.is_empty
                else relaxation.tighten(box, limit, region.x, not region.is_shared)
            )
            box = box if box.is_empty or len(region.x) else relaxation.eliminate(box)
        if box.is_empty:
            raise Infeasible("the intervals are empty")
        # The first solve is without cliques, which may not be needed.
        semidefinite = (
            bool(len(region.x) and len(relaxation.cycles)) and self.solvers.conic != "gurobi"
        )
        if semidefinite and not region.is_shared and relaxation.clique_size != region.clique_size:
            relaxation.use_cliques(self.voltage, region.clique_size, box)
        program, whole_box = relaxation.program(box, None if semidefinite else region.cuts)
        solution, bound = bound_over(program, whole_box, self.solvers, clock)
        if bound >= limit:
            raise Infeasible("the relaxation has no point below the cutoff")
        bound, point = max(bound * model.scale, parent.bound), parent.point
        if len(solution.x) == len(program) and np.abs(solution.x).max(initial=0) < 1e9:
            point = read_point(model, solution)
            region = replace(region, x=solution.x, cuts=clique_cuts(program, solution))
        elif not len(region.x):
            raise Stalled(f"{solution.solver} reports {solution.message}")
        if region.to_tighten:
            gain = (
                (bound - parent.bound) / (cutoff - parent.bound)
                if np.isfinite(cutoff - parent.bound)
                else 0.0
            )
            turn = 1 - region.turn if gain < _SLOW else region.turn
            region = replace(region, turn=turn, misses=region.misses + 1 if gain < _MISS else 0)
        self.run.log(
            f"depth {region.depth}, {len(program)} variables, {solution.solver}: bound {bound:.7g}"
        )
        return Node(replace(region, relaxation=relaxation, box=box), bound, point)

    def _relaxation(self, region: Region) -> Relaxation:
        ranges = vars(region.positions)
        network = replace(region.network, controls=replace(region.network.controls, **ranges))
        with self.run.clock.stage("build"):
            return Relaxation(build_model(network, "cdf", Tightening()), self.run.model == "ac")

    def _tightened(
        self, region: Region, relaxation: Relaxation, box: Box, limit: float
    ) -> tuple[Region, Box]:
        """One round, on the pairs that are furthest from a power flow or have waited longest."""
        errors, (kinds, count) = relaxation.errors(region.x), _ROUNDS[region.turn]
        score = (errors / errors.max(axis=1, keepdims=True).clip(min=_NO_ERROR)).sum(axis=0) + 0.02
        waiting = np.broadcast_to(region.waiting, errors.shape).copy()
        chosen = np.argsort(-score * waiting[region.turn], kind="stable")[:count]
        waiting[region.turn] *= 1.15
        waiting[region.turn, chosen] = 1
        columns = relaxation.variables_of_pairs()[chosen][:, kinds]
        columns = np.union1d(columns, relaxation.dependence.columns(region.x))
        columns = columns[(columns >= 0) & ((box.upper - box.lower)[columns] > 1e-5)]
        if len(columns):
            program, whole_box = below_cutoff(*relaxation.program(box, region.cuts), limit)
            found = tightened(
                program, whole_box, columns, self.solvers, self.run.clock, self.run.executor
            )
            box = Box(found.lower[: len(box.lower)], found.upper[: len(box.lower)])
        return replace(region, waiting=waiting), box

    def branch(self, node: Node[Region]) -> list[Region]:
        region, relaxation = node.domain, node.domain.relaxation
        if relaxation is None:
            return [region]
        errors = relaxation.errors(region.x)
        is_exact = errors.max(initial=0) < _NO_ERROR * self.network.power_scale
        has_cliques = bool(len(relaxation.cycles)) and self.solvers.conic != "gurobi"
        if has_cliques and not relaxation.clique_size and not is_exact:
            return [replace(region, to_tighten=False)]
        discrete = self._discrete_parts(node)
        patience = 1 if discrete or region.is_shared else 4 + min(errors.shape[1] // 20, 6)
        may_grow = has_cliques and not relaxation.has_all_cliques and not region.is_shared
        larger = [size for size in _CLIQUE_SIZES if size > region.clique_size and may_grow]
        # On a large net, a round of bound tightening costs more than the next larger cliques.
        is_large = errors.shape[1] > _MANY_PAIRS and region.clique_size == _CLIQUE_SIZES[0]
        if larger and not is_exact and (is_large or (region.misses >= patience and not discrete)):
            return [replace(region, clique_size=larger[0], to_tighten=False, misses=0)]
        if region.misses < patience and not is_exact:
            return [replace(region, to_tighten=True)]
        if discrete or is_exact:
            return discrete
        return self._spatial_parts(region, relaxation, errors)

    def _discrete_parts(self, node: Node[Region]) -> list[Region]:
        region, values = node.domain, node.point.values
        fresh = replace(region, relaxation=None, is_shared=False, to_tighten=False, misses=0)
        fresh = replace(fresh, cuts=Affine.of(np.zeros(0)), depth=region.depth + 1)
        if parts := region.positions.split(node.point.position):
            return [replace(fresh, positions=part) for part in parts]
        breakpoints = region.network.breakpoints
        needed = np.maximum(breakpoints.at - values[Quantity.P][breakpoints.unit], 0)
        wrong = np.abs(values[Quantity.SHORTFALL] - needed) * (breakpoints.side == 0)
        if wrong.max(initial=0) > 1e-5 * self.network.power_scale:
            return [
                replace(fresh, network=part)
                for part in both_sides(region.network, int(np.argmax(wrong)))
            ]
        return []

    def _spatial_parts(self, region: Region, relaxation: Relaxation, errors: Array) -> list[Region]:
        """Split the variable of the worst pair whose secant is furthest from the solution."""
        assert region.box is not None
        box, x = region.box, region.x
        kind, pair = np.unravel_index(np.argmax(errors), errors.shape)
        columns = relaxation.variables_of_pairs()[pair]
        columns = columns[columns >= 0] if kind else columns[[0, 1, 3]]
        low, high = box.lower[columns].clip(min=-1e4), box.upper[columns].clip(max=1e4)
        at = 0.5 * x[columns].clip(low, high) + 0.25 * (low + high)
        best = int(np.argmax((at - low) * (high - at)))
        if high[best] - low[best] < 1e-6:
            return []
        chosen = np.arange(len(box.lower)) == columns[best]
        halves = (
            Box(box.lower, np.where(chosen, at[best], box.upper)),
            Box(np.where(chosen, at[best], box.lower), box.upper),
        )
        child = replace(region, is_shared=True, to_tighten=False, misses=0, depth=region.depth + 1)
        return [replace(child, box=half) for half in halves]

    def solve_locally(self, node: Node[Region], search: Search[Region]) -> Iterator[Answer]:
        """From the node's point: for each new set of positions, and else ever more rarely."""
        region, count = node.domain, search.node_count
        if not self.improve or region.relaxation is None:
            return
        position = np.round(node.point.position) + 0.0
        choice = position.tobytes() + region.network.breakpoints.side.tobytes()
        is_due = count & (count - 1) == 0 or count % 16 == 0
        is_exact = (
            region.relaxation.errors(region.x).max(initial=0) < 1e-5 * self.network.power_scale
        )
        is_new = choice not in self._tried
        if is_due or ((is_new or is_exact) and not self._discrete_parts(node)):
            self._tried.add(choice)
            start = replace(node.point, position=np.zeros(0))
            with suppress(NoAnswer):
                answer = best_directions(
                    region.network.at_positions(position), self._hasty, start, is_optimal=False
                )
                if answer.merit < search.merit - 1e-7 * abs(answer.merit):
                    yield replace(answer, position=position)
