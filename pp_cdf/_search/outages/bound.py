"""The lower bound of a secure AC dispatch.

Every secure dispatch is feasible for the base case with any few of its outages. So the choice of
outages decides how good the bound is, and never whether it holds.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._core.clock import OutOfTime
from pp_cdf._core.network.contingencies import Case, Contingencies, stacked
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point
from pp_cdf._core.network.security import Rows, restricted
from pp_cdf._core.network.stack import stack_points
from pp_cdf._core.types import Array
from pp_cdf._search.caps import capped, capped_at_once
from pp_cdf._search.continuous import relax
from pp_cdf._search.gap import close_gap, tolerance
from pp_cdf._search.outages.overloads import worst_outages
from pp_cdf._search.run import Answer, NoAnswer, Relaxed, Run
from pp_cdf._search.unconstrained import has_free_slacks
from pp_cdf._solvers.gurobi_licence import Unavailable

#: The first relaxation states outages of at most this many buses in all, but at least one outage.
_MOST_BUSES = 6000
#: Further outages of the same time step take much longer and prove little more.
_MOST_PER_STEP = 20
#: Further relaxations are solved while all of them together stay within this many buses.
_BUSES_OF_ROUNDS = 5000
_MOST_ADDED = 6  # outages in a round
#: No round follows one that has closed less than this share of the gap.
_SLOW = 0.002
#: An outage with less than this share of all outages' worth does not count as binding.
_LEAST_WORTH = 1e-5
#: Nor does it bind a relaxation if its nodal prices are below this share of the highest.
_LEAST_PRICE = 1e-2
#: Outages are twins, as of parallel lines, if their normalised `pull` differs by no more.
_SAME_PULL = 1e-6


@dataclass(frozen=True, eq=False)
class Binding:
    """An outage whose limits hold the answer back."""

    case: int
    point: Point  # the power flow after it, in the base case's rows, with its nodal prices
    pull: Array  # on its time step's set points: its limits' gradients times their shadow prices
    worth: float  # its limits' sizes times their shadow prices


@dataclass(eq=False)
class Proof:
    """An answer with the best bound so far."""

    answer: Answer
    network: Network  # the base cases, with hard limits that the answer keeps

    @property
    def cost(self) -> float:
        """The answer's cost, without penalties."""
        return self.answer.network.objective_value(self.answer.point.values)

    @property
    def gap(self) -> float:
        """The cost less the bound, in the objective's unit."""
        return self.cost - self.answer.lower_bound

    def meets(self, target: float) -> bool:
        """Whether the gap is at most this share of the cost."""
        return self.gap <= tolerance(self.network, self.cost, target)

    def take(self, bound: float, solver: str) -> None:
        """Keep a bound if it is the best."""
        if bound > self.answer.lower_bound:
            self.answer = replace(self.answer, lower_bound=bound, solver=solver)
        elif self.answer.solver == "none" and bound > -np.inf:
            # A relaxation has been solved, though it proves no more than the units' limits.
            self.answer = replace(self.answer, solver=solver)

    @contextmanager
    def kept_if_stopped(self) -> Iterator[None]:
        """The time limit and Ctrl-C end the work inside, and the answer says so."""
        try:
            yield
        except OutOfTime:
            self.answer = replace(self.answer, cut_short=True)
        except KeyboardInterrupt:
            self.answer = replace(self.answer, cut_short=True, interrupted=True)


def raise_by_outages(
    proof: Proof, outages: Contingencies, binding: Sequence[Binding], without_flow: Array, run: Run
) -> None:
    """Raise the bound. The answer keeps the limits of all `outages` but those `without_flow`."""
    stated = _Stated(proof.network, outages, _worth_most(outages, binding))
    stated = _relax_in_rounds(proof, stated, without_flow, run)
    if run.target_gap is not None and not proof.meets(run.target_gap):
        _close_gap(proof, stated, run)


@dataclass(frozen=True, eq=False)
class _Stated:
    """The base cases and some outages, each with a copy of the grid."""

    base: Network
    outages: Contingencies
    chosen: Sequence[Binding]

    @property
    def cases(self) -> list[Case]:
        return [self.outages[binding.case] for binding in self.chosen]

    def network(self) -> Network:
        return stacked(self.base, self.cases)[0]

    def rows(self) -> list[Rows]:
        return [case.security.rows(case.outage) for case in self.cases]

    def point(self, base: Point) -> Point:
        pairs = zip(self.chosen, self.rows(), strict=True)
        return stack_points([base, *(restricted(binding.point, rows) for binding, rows in pairs)])

    def without_idle(self, relaxed: Point) -> "_Stated":
        """Only the outages that bind the answer or the relaxation."""
        # The outages' buses are the last of the relaxed network.
        counts = [np.count_nonzero(rows.of[Quantity.VM]) for rows in self.rows()]
        prices = np.abs(relaxed.price[-sum(counts) :])
        highest = np.maximum.reduceat(prices, np.cumsum(counts) - counts)
        pairs = zip(self.chosen, highest > _LEAST_PRICE * highest.max(), strict=True)
        return replace(self, chosen=[case for case, is_priced in pairs if case.worth or is_priced])

    def overloading(self, relaxed: Point, barred: Array) -> list[Binding]:
        """Further outages in the same time steps, the worst at the relaxation's dispatch first.

        Each borrows its point from another outage, since that serves only to scale the cliques.
        """
        outages, candidates = self.outages, []
        for step, chosen in _by_step(outages, self.chosen).items():
            security, first = outages.steps[step], int(outages.first_case[step])
            units = slice(*outages.first[step : step + 2, Quantity.P])
            known = [binding.case - first for binding in chosen]
            worst = worst_outages(security, relaxed.injection[units], known)
            candidates += [
                (overload, replace(chosen[0], case=first + outage, worth=0.0))
                for outage, overload in worst.items()
                if first + outage not in barred
            ]
        return [binding for _, binding in sorted(candidates, key=lambda pair: -pair[0])]


def _relax_in_rounds(proof: Proof, stated: _Stated, barred: Array, run: Run) -> _Stated:
    """Add the outages that the relaxation overloads, and return those that have mattered.

    The bound rises towards that of a relaxation with all outages at once.
    """
    useful, spent = stated, 0
    while stated.chosen and not proof.meets(0.0):
        relaxed = _relaxed(stated, run)
        if relaxed is None:
            break
        gap, size = proof.gap, len(relaxed.network.buses)
        proof.take(relaxed.lower_bound, relaxed.solver)
        run.log(f"with {len(stated.chosen)} outages: bound {relaxed.lower_bound:.7g}")
        if spent and proof.gap > (1 - _SLOW) * gap:
            break
        useful, spent = stated.without_idle(relaxed.point), spent + size
        room = (_BUSES_OF_ROUNDS - spent - size) // _buses_of_case(stated.outages)
        if room <= 0 or not (added := stated.overloading(relaxed.point, barred)):
            break
        stated = replace(stated, chosen=[*stated.chosen, *added[: min(room, _MOST_ADDED)]])
    return useful


def _relaxed(stated: _Stated, run: Run) -> Relaxed | None:
    """None if the solver fails, or if Gurobi's licence refuses the size."""
    network = stated.network()
    # The plain relaxation would waste surplus feed-in as fictitious losses, so start with the caps.
    has_caps_first = run.tightening.current_caps and has_free_slacks(stated.base)
    try:
        relaxed = capped_at_once(network, run) if has_caps_first else None
        return relaxed or capped(relax(network, run), run)
    except (NoAnswer, Unavailable):
        return None


def _close_gap(proof: Proof, stated: _Stated, run: Run) -> None:
    """The tree search on the base case and the stated outages, which it tightens one by one."""
    before, network = proof.answer, stated.network()
    point = replace(stated.point(before.point), shadow=np.zeros(len(network.limits)))
    start = Answer(network, point, lower_bound=before.lower_bound, solver=before.solver)

    def keep(bound: float, solver: str) -> None:
        proof.answer = before  # the search withdraws its bound if it finds a defect
        proof.take(bound, solver)

    closed = close_gap(network, run, start, improve=False, cases=1 + len(stated.chosen), tell=keep)
    keep(closed.lower_bound, closed.solver)
    proof.answer = replace(proof.answer, cut_short=closed.cut_short)


def _worth_most(outages: Contingencies, binding: Sequence[Binding]) -> list[Binding]:
    """The outages that hold the answer back most, as many as one relaxation takes."""
    least = _LEAST_WORTH * sum(case.worth for case in binding)
    distinct = [
        case
        for of_step in _by_step(outages, binding).values()
        for case in _ranked(_without_twins(of_step))[:_MOST_PER_STEP]
        if case.worth >= least
    ]
    return _ranked(distinct)[: max(_MOST_BUSES // _buses_of_case(outages), 1)]


def _without_twins(binding: Sequence[Binding]) -> list[Binding]:
    """One of each set of twins in a time step, with the worth of them all."""
    lengths = np.array([np.linalg.norm(case.pull) for case in binding])
    directions = np.array([case.pull for case in binding]) / np.where(lengths, lengths, 1)[:, None]
    worth = np.array([case.worth for case in binding])
    left, distinct = np.arange(len(binding)), []
    while len(left):
        apart = np.linalg.norm(directions[left] - directions[left[0]], axis=1)
        is_twin = (apart <= _SAME_PULL) & (lengths[left] > 0) | (left == left[0])
        distinct.append(replace(binding[left[0]], worth=float(worth[left[is_twin]].sum())))
        left = left[~is_twin]
    return distinct


def _ranked(binding: Sequence[Binding]) -> list[Binding]:
    return sorted(binding, key=lambda case: -case.worth)


def _by_step(outages: Contingencies, binding: Sequence[Binding]) -> dict[int, list[Binding]]:
    groups = defaultdict(list)
    for case in binding:
        groups[int(outages.step_of(case.case))].append(case)
    return groups


def _buses_of_case(outages: Contingencies) -> int:
    return len(outages.steps[0].base.buses)
