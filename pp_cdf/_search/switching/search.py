"""The best choice of modes, with a bound over all of them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pp_cdf._bounds.proof import bound_over
from pp_cdf._bounds.propagation import Box
from pp_cdf._core.models import ACTIVE_POWER, CONVEX
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.flat import flat_point
from pp_cdf._core.network.limits import IGNORED
from pp_cdf._core.network.point import Point
from pp_cdf._core.network.switching import CLOSED, Switching
from pp_cdf._core.program.solution import Solution, Status
from pp_cdf._core.types import Array
from pp_cdf._formulations.switched import Switched, build_switched
from pp_cdf._search.gap import Stall, close_gap, progress_bar, tolerance
from pp_cdf._search.optimise import optimise
from pp_cdf._search.run import Answer, Infeasible, NoAnswer, Run, Stalled
from pp_cdf._search.switching.choices import completed, directed, propagated, spanning
from pp_cdf._search.switching.exchange import exchanged
from pp_cdf._search.switching.penalties import overcharged, with_fair_prices
from pp_cdf._search.tree import Budget, Node, Rules, Search
from pp_cdf._solvers.gurobi import Binaries, solve_integer
from pp_cdf._solvers.gurobi_licence import Unavailable

#: Without a time limit, the search ends after this many nodes times buses.
_NODE_BUSES = 1_000_000
_TOGGLE_BUSES = 20_000  # the budget of trying single changes: solves times buses
_DEFAULT_GAP = 1e-6


@dataclass(frozen=True, eq=False)
class Part:
    """The modes that are left, and each one's share in the relaxation over them."""

    allowed: Array
    share: Array


def best_switching(switching: Switching, run: Run, nodes: float = np.inf) -> Answer:
    """The answer's `choice` holds the labels of the modes that it takes."""
    own = _Switcher(directed(switching), run)
    allowed = np.ones(len(own.switching.modes), bool)
    network, target = switching.network, run.target_gap or _DEFAULT_GAP
    if run.clock.limit is None:
        nodes = min(nodes, _NODE_BUSES / len(network.buses))
    budget = Budget(lambda merit: tolerance(network, merit, target), nodes, stalled=Stall(run, 512))
    start = Node(Part(allowed, 1.0 * allowed), -np.inf, flat_point(network))
    with progress_bar(run, "switching", " nodes") as show:
        heuristics = [own.as_it_is, own.improve, own.by_gurobi, own.round, show]
        search = Search(Rules(own.bound, own.branch, heuristics, True, own.holds), budget)
        search.run(own.bound(start.domain, start, np.inf))
    if search.best is not None:
        bound = search.lower_bound
        return replace(
            search.best, lower_bound=bound, solver=own.solver, cut_short=search.cut_short
        )
    if search.lower_bound == np.inf:
        raise Infeasible("no choice has a dispatch within the limits")
    raise Stalled("no choice with a dispatch within the limits was found")


class _Switcher:
    """The rules."""

    def __init__(self, switching: Switching, run: Run) -> None:
        self.switching, self.run = switching, run
        self.relaxed_as = run.model if run.model in ACTIVE_POWER else "cdf"
        self.solver = "clarabel"
        self._open = replace(run.solvers, conic="clarabel")
        self._quiet = replace(
            run, solvers=self._open, target_gap=None, verbose=False, progress=False
        )
        self._known: dict[bytes, Answer | NoAnswer] = {}
        self._modes_of_choice: dict[bytes, Array] = {}
        # A convex model's answers pay what its relaxation charges.
        self._overcharges = run.model not in CONVEX and overcharged(switching.network).any()

    def solved(self, chosen: Array, is_timed: bool = True) -> Answer | NoAnswer:
        """The outcome of a whole choice."""
        if (key := chosen.tobytes()) not in self._known:
            clock = self.run.clock if is_timed else replace(self.run.clock, limit=None)
            labels = self.switching.modes.label[chosen]
            choice = labels[labels >= 0]
            self._modes_of_choice[choice.tobytes()] = chosen
            try:
                answer = optimise(
                    self.switching.configured(chosen), replace(self._quiet, clock=clock)
                )
                self._known[key] = replace(answer, choice=choice)
            except NoAnswer as failure:
                clock.check()
                self._known[key] = failure.with_traceback(None)
        return self._known[key]

    def answers(self, chosen: Array | None, is_timed: bool = True) -> Iterator[Answer]:
        if chosen is not None and isinstance(outcome := self.solved(chosen, is_timed), Answer):
            yield outcome

    def holds(self, part: Part, answer: Answer) -> bool:
        return bool(part.allowed[self._modes_of_choice[answer.choice.tobytes()]].all())

    def _relaxed(self, switching: Switching, allowed: Array) -> tuple[Switched, Solution, float]:
        with self.run.clock.stage("build"):
            built = build_switched(switching, allowed, self.relaxed_as)
        program = built.state.program
        box = Box(program.lower.copy(), program.upper.copy()).extended(program)
        solution, bound = bound_over(program, box, self._open, self.run.clock)
        return built, solution, bound * built.scale

    @cached_property
    def _least_cost(self) -> float:
        """Of any choice, whatever soft limits it breaks."""
        network = self.switching.network
        free = network.priced(np.where(network.limits.soft, IGNORED, network.limits.price))
        allowed = propagated(self.switching, np.ones(len(self.switching.modes), bool))
        assert allowed is not None
        return self._relaxed(replace(self.switching, network=free), allowed)[2]

    def _fair_to(self, merit: float) -> Switching:
        """The problem whose relaxation bounds all answers that are better than a merit."""
        if not self._overcharges or merit == np.inf:
            return self.switching
        network = with_fair_prices(self.switching.network, merit - self._least_cost)
        return replace(self.switching, network=network)

    def _for_all(self, bound: float, merit: float) -> float:
        """What that relaxation's bound says of all answers. Without a merit it was only a guide."""
        if not self._overcharges:
            return bound
        return min(bound, merit) if merit < np.inf else self._least_cost

    def bound(self, part: Part, parent: Node[Part], merit: float) -> Node[Part]:
        allowed = propagated(self.switching, part.allowed)
        if allowed is None:
            raise Infeasible("no choice supplies every bus")
        built, solution, bound = self._relaxed(self._fair_to(merit), allowed)
        if bound == np.inf:
            raise Infeasible("the relaxation has no point")
        bound = max(self._for_all(bound, merit), parent.bound)
        share, point = 1.0 * allowed, parent.point
        share[built.free] = 1 / self.switching.count(allowed)[built.free]
        if (
            solution.status is not Status.INFEASIBLE
            and len(solution.x)
            and np.isfinite(solution.x).all()
        ):
            share[built.free] = built.share.value(solution.x).clip(0, 1)
            point = self._dispatch(built, solution.x, parent)
        if not len(built.free) and bound < merit:
            bound = max(bound, self._bound_of_whole(allowed, merit))
        return Node(Part(allowed, share), bound, point)

    def _dispatch(self, built: Switched, x: Array, parent: Node[Part]) -> Point:
        state, buses = built.state, len(self.switching.network.buses)
        flow, vm = (
            state.physics.flow.value(x),
            np.sqrt(state.physics.w.value(x)[:buses].clip(min=0)),
        )
        values = {
            Quantity.P: state.p.value(x),
            Quantity.Q: state.q.value(x),
            Quantity.SHORTFALL: state.shortfall.value(x),
        }
        values |= {Quantity.FLOW_P: flow.real, Quantity.FLOW_Q: flow.imag}
        return replace(parent.point, vm=vm, values=parent.point.values | values)

    def _bound_of_whole(self, chosen: Array, merit: float) -> float:
        outcome = self.solved(chosen)
        if isinstance(outcome, Infeasible):
            raise Infeasible(str(outcome))
        network = self.switching.configured(chosen)
        is_worth_it = self.run.model not in CONVEX and outcome.lower_bound < merit
        if isinstance(outcome, Answer) and is_worth_it and not network.limits.soft.any():
            closer = replace(self._quiet, target_gap=self.run.target_gap)
            outcome = replace(
                close_gap(network, closer, outcome, improve=True), choice=outcome.choice
            )
            self._known[chosen.tobytes()] = outcome
        return -np.inf if self._overcharges else outcome.lower_bound

    def branch(self, node: Node[Part]) -> list[Part]:
        """With and without one mode, which by preference is closed, half taken and loaded."""
        switching, allowed, share = self.switching, node.domain.allowed, node.domain.share
        modes, is_free = switching.modes, allowed & (switching.count(allowed) > 1)
        if not is_free.any():
            return []
        score = (np.minimum(share, 1 - share) + 1e-6) * np.where(modes.state == CLOSED, 1, 0.01)
        if switching.group is None:
            load = np.abs(node.point.flow[::2])[modes.branch] / switching.network.power_scale
            score = (score + 0.01 * (modes.state == CLOSED)) * (load + 0.1)
        taken = np.arange(len(modes)) == np.argmax(np.where(is_free, score, -1))
        sides = (taken | (modes.branch != modes.branch[taken]), ~taken)
        return [Part(allowed & side, share) for side in sides]

    def _nearest(self, allowed: Array, share: Array, flow: Array | float = 0.0) -> Array | None:
        switching, modes = self.switching, self.switching.modes
        closed = np.bincount(
            modes.branch, share * (modes.state == CLOSED), len(switching.network.branches)
        )
        is_on = (
            closed > 0.5 if switching.group is None else spanning(switching, allowed, closed + flow)
        )
        return completed(switching, is_on, share - 2.0 * ~allowed - 1e-6 * modes.operations)

    def _present(self, node: Node[Part]) -> Array | None:
        """The choice that is nearest to the present one."""
        return self._nearest(
            node.domain.allowed,
            1.0 * (self.switching.modes.operations == 0),
            1e-3 * self._loading(node),
        )

    def _loading(self, node: Node[Part]) -> Array:
        flow = np.abs(node.point.flow[::2])
        return flow / max(flow.max(initial=0), 1e-12)

    def as_it_is(self, node: Node[Part], search: Search[Part]) -> Iterator[Answer]:
        if not search.node_count:
            yield from self.answers(self._present(node))

    def round(self, node: Node[Part], search: Search[Part]) -> Iterator[Answer]:
        """Where the shares are whole, and now and then elsewhere."""
        share = node.domain.share
        if np.minimum(share, 1 - share).max(initial=0) < 0.01 or search.node_count % 16 == 0:
            yield from self.answers(self._nearest(node.domain.allowed, share))

    def improve(self, node: Node[Part], search: Search[Part]) -> Iterator[Answer]:
        """At the root, change one or two branches for as long as that helps."""
        if search.node_count:
            return
        if self.switching.group is None:
            yield from self._toggle(node, search)
            return
        guided = self._nearest(node.domain.allowed, node.domain.share, 10 * self._loading(node))
        start = self._present(node) if guided is None else guided
        if start is not None:
            yield from self.answers(exchanged(self.switching, start, node.point, self.run.clock))

    def _toggle(self, node: Node[Part], search: Search[Part]) -> Iterator[Answer]:
        """From all closed, try each branch the other way; the least loaded and dearest first."""
        switching, modes, share = self.switching, self.switching.modes, node.domain.share
        size = len(switching.network.branches)
        is_on = np.bincount(modes.branch, modes.state == CLOSED, size) > 0
        yield from self.answers(completed(switching, is_on, share))
        weight = self._loading(node) - np.bincount(modes.branch, modes.cost, size)
        order = [branch for branch in np.argsort(weight) if branch in modes.branch]
        merit = np.nan
        while merit != search.merit:
            merit = search.merit
            if search.best is not None:
                taken = np.isin(modes.label, search.best.choice)
                is_on = np.bincount(modes.branch, taken & (modes.state == CLOSED), size) > 0
            for branch in order:
                if len(self._known) * len(switching.network.buses) > _TOGGLE_BUSES:
                    return
                before, trial = search.merit, is_on ^ (np.arange(size) == branch)
                yield from self.answers(completed(switching, trial, share))
                is_on = trial if search.merit < before else is_on

    def by_gurobi(self, node: Node[Part], search: Search[Part]) -> Iterator[Answer]:
        """At the root, the mixed-integer CDF-E. If that is exact, the search is over."""
        run, allowed = self.run, node.domain.allowed
        if search.node_count or run.solvers.conic == "clarabel" or self.relaxed_as != "cdf":
            return
        built, merit = build_switched(self._fair_to(search.merit), allowed, "cdf"), search.merit
        ours = None if search.best is None else self._modes_of_choice[search.best.choice.tobytes()]
        binaries = Binaries(built.share.columns, None if ours is None else ours[built.free])
        gap = (run.target_gap or _DEFAULT_GAP) / 2
        try:
            x, bound = solve_integer(built.state.program, binaries, gap, run.solvers, run.clock)
        except Unavailable:
            if run.solvers.conic == "gurobi":
                raise
            return
        if bound > -np.inf:
            # This bound has no certificate, so all that checks it are the answers.
            self.solver, search.floor = "gurobi", self._for_all(bound * built.scale, merit)
        if x is not None:
            share = 1.0 * allowed
            share[built.free] = built.share.value(x)
            # Gurobi may have taken all the time, and its choice is still worth one solve.
            yield from self.answers(self._nearest(allowed, share), is_timed=False)
