"""The bound over a subset of the choices."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pp_cdf._bounds.proof import bound_over
from pp_cdf._bounds.propagation import Box
from pp_cdf._core.models import ACTIVE_POWER, CONVEX
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.limits import IGNORED, UPPER
from pp_cdf._core.network.point import Point
from pp_cdf._core.network.switching import Switching
from pp_cdf._core.network.table import is_among
from pp_cdf._core.program.solution import Solution, Status
from pp_cdf._core.types import Array
from pp_cdf._formulations.state import State
from pp_cdf._formulations.switched import Switched, build_switched
from pp_cdf._search.run import Infeasible, Run
from pp_cdf._search.switching.choices import propagated
from pp_cdf._search.switching.outcomes import Outcomes
from pp_cdf._search.tree import Node


@dataclass(frozen=True, eq=False)
class Subset:
    """The modes that are left, and each one's share in the relaxation over them."""

    allowed: Array
    share: Array


class Relaxation:
    """Bounds from `build_switched`.

    A relaxation states a soft upper limit b on voltage or current as one on the square. So it
    charges for an excess s as for `s (1 + s / 2b)`, which is more than a power flow pays. Its
    prices are lowered until it overcharges no answer that beats the best merit so far.
    """

    def __init__(self, switching: Switching, run: Run, outcomes: Outcomes) -> None:
        self.switching, self.run, self.outcomes = switching, run, outcomes
        self.model = run.model if run.model in ACTIVE_POWER else "cdf"
        limits = switching.network.limits
        is_squared = is_among(limits.quantity, (Quantity.VM, Quantity.CURRENT))
        self._is_overcharged = limits.soft & is_squared & (limits.side == UPPER)
        # A convex model's answers pay what its relaxation charges.
        self._overcharges = run.model not in CONVEX and self._is_overcharged.any()

    def bound(self, subset: Subset, parent: Node[Subset], merit: float) -> Node[Subset]:
        """The node of a subset, given the merit to beat."""
        allowed = propagated(self.switching, subset.allowed)
        if allowed is None:
            raise Infeasible("no choice supplies every bus")
        built = self.build(allowed, merit)
        solution, bound = self._solve(built)
        if bound == np.inf:
            raise Infeasible("the relaxation has no point")
        bound = max(self.for_all_answers(bound, merit), parent.bound)
        if not len(built.free) and bound < merit:
            bound_of_choice = self.outcomes.lower_bound(allowed, merit)
            bound = bound if self._overcharges else max(bound, bound_of_choice)
        if not _has_point(solution):
            equal_shares = allowed / self.switching.count(allowed)
            return Node(Subset(allowed, equal_shares), bound, parent.point)
        point = _dispatch(built.state, solution.x, parent.point)
        return Node(Subset(allowed, built.shares_at(solution.x)), bound, point)

    def build(self, allowed: Array, merit: float) -> Switched:
        """The relaxation that bounds all answers which are better than a merit."""
        switching = self.switching
        if self._overcharges and merit < np.inf:
            prices = self._fair_prices(most_penalty=max(merit - self._least_cost, 0))
            switching = replace(switching, network=switching.network.priced(prices))
        with self.run.clock.stage("build"):
            return build_switched(switching, allowed, self.model)

    def for_all_answers(self, bound: float, merit: float) -> float:
        """Extend the bound of `build` to the answers that are no better than the merit."""
        if not self._overcharges:
            return bound
        return min(bound, merit) if merit < np.inf else self._least_cost

    def _solve(self, built: Switched) -> tuple[Solution, float]:
        program = built.state.program
        box = Box(program.lower.copy(), program.upper.copy()).extended(program)
        solution, bound = bound_over(program, box, self.outcomes.run.solvers, self.run.clock)
        return solution, bound * built.scale

    def _fair_prices(self, most_penalty: float) -> Array:
        limits, lowered = self.switching.network.limits, self._is_overcharged
        price, limit = limits.price.copy(), np.abs(limits.bound * limits.scale)[lowered]
        largest_excess = most_penalty / price[lowered]
        with np.errstate(invalid="ignore"):
            price[lowered] *= np.nan_to_num(2 * limit / (2 * limit + largest_excess))
        return price

    @cached_property
    def _least_cost(self) -> float:
        """A bound on the cost of every choice, whatever soft limits it breaks."""
        network = self.switching.network
        unlimited = network.priced(np.where(network.limits.soft, IGNORED, network.limits.price))
        allowed = propagated(self.switching, np.ones(len(self.switching.modes), bool))
        assert allowed is not None
        with self.run.clock.stage("build"):
            built = build_switched(replace(self.switching, network=unlimited), allowed, self.model)
        return self._solve(built)[1]


def _has_point(solution: Solution) -> bool:
    is_finite = len(solution.x) > 0 and np.isfinite(solution.x).all()
    return bool(is_finite) and solution.status is not Status.INFEASIBLE


def _dispatch(state: State, x: Array, previous: Point) -> Point:
    """The previous point with the voltages, powers and flows of a solution."""
    flow, w = state.physics.flow.value(x), state.physics.w.value(x)[: len(state.network.buses)]
    values = {
        Quantity.P: state.p.value(x),
        Quantity.Q: state.q.value(x),
        Quantity.SHORTFALL: state.shortfall.value(x),
        Quantity.FLOW_P: flow.real,
        Quantity.FLOW_Q: flow.imag,
    }
    return replace(previous, vm=np.sqrt(w.clip(min=0)), values=previous.values | values)
