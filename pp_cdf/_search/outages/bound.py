"""The lower bound of a secure dispatch.

Every secure dispatch is feasible for the base case with any few of its outages. So the choice of
outages decides how good the bound is, and never whether it holds.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._core.clock import OutOfTime
from pp_cdf._core.models import CONVEX
from pp_cdf._core.network.contingencies import Case, stacked
from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point
from pp_cdf._core.network.security import restricted
from pp_cdf._core.network.stack import stack_points
from pp_cdf._core.network.table import sum_by
from pp_cdf._core.types import Array
from pp_cdf._search.caps import capped_at_once
from pp_cdf._search.continuous import relax
from pp_cdf._search.gap import close_gap, tolerance
from pp_cdf._search.optimise import capped
from pp_cdf._search.outages.overloads import worst_outages
from pp_cdf._search.run import Answer, NoAnswer, Relaxed, Run
from pp_cdf._search.unconstrained import has_free_slacks
from pp_cdf._solvers.gurobi_licence import Unavailable

#: The outages of one relaxation have at most this many buses, unless there is only one.
_MOST_BUSES = 8000
#: Further relaxations are solved while all of them together stay within this many buses.
_BUSES_OF_ROUNDS = 5000
_MOST_ADDED = 6  # outages in a round
#: No round follows one that has closed less than this share of the gap.
_SLOW = 0.002
#: An outage with less than this share of all outages' worth does not count as binding.
_LEAST_WORTH = 1e-5
#: Nor does it bind a relaxation if its nodal prices are below this share of the highest.
_LEAST_PRICE = 1e-2
#: Outages are twins, as of parallel lines, if their pulls of length one are no further apart.
_SAME_PULL = 1e-6


@dataclass(frozen=True, eq=False)
class Binding:
    """An outage whose limits hold the answer back."""

    case: Case
    point: Point  # the power flow after it, in the base case's rows, with its own nodal prices
    #: One linear expression in the step's own set points: its limits' gradients times their shadow
    #: prices.
    pull: Expressions
    worth: float  # its limits' sizes times their shadow prices


def with_outage_bound(answer: Answer, binding: Sequence[Binding], run: Run) -> Answer:
    """The answer to the base case, with a bound that the outages have raised.

    The time limit and Ctrl-C leave the bound that is proven by then.
    """
    proof = _Proof(answer, _chosen(binding))
    try:
        # Without a further solve the bound still stands, also if Gurobi's licence refuses one.
        with suppress(NoAnswer, Unavailable):
            _relax_in_rounds(proof, run)
        if run.target_gap is not None and run.model not in CONVEX:
            _close_gap(proof, run)
    except (OutOfTime, KeyboardInterrupt):
        return replace(proof.answer, cut_short=True)
    return proof.answer


@dataclass(eq=False)
class _Proof:
    """The answer with the best bound so far, and the outages that are stated for it."""

    answer: Answer
    cases: list[Binding]

    @property
    def cost(self) -> float:
        return self.answer.network.objective_value(self.answer.point.values)

    @property
    def gap(self) -> float:
        return self.cost - self.answer.lower_bound

    def meets(self, target: float) -> bool:
        return self.gap <= tolerance(self.answer.network, self.cost, target)

    def take(self, bound: float, solver: str) -> None:
        if bound > self.answer.lower_bound:
            self.answer = replace(self.answer, lower_bound=bound, solver=solver)


def _relax_in_rounds(proof: _Proof, run: Run) -> None:
    """With the outages that bind the answer, and then with those that the relaxation overloads.

    These lead towards the bound of all outages at once, which no further outage can lower.
    """
    network, cases, spent = proof.answer.network, proof.cases, 0
    while cases and not proof.meets(0.0):
        gap, relaxed = proof.gap, _relaxed(_stacked(network, cases), network, run)
        proof.take(relaxed.lower_bound, relaxed.solver)
        run.log(f"with {len(cases)} outages: bound {relaxed.lower_bound:.7g}")
        if spent and proof.gap > (1 - _SLOW) * gap:
            return
        proof.cases = _binding_either(cases, relaxed.point)
        spent += len(relaxed.network.buses)
        room = _BUSES_OF_ROUNDS - spent - len(relaxed.network.buses)
        count = min(room // len(cases[0].case.security.base.buses), _MOST_ADDED)
        if count <= 0 or not (added := _overloading(relaxed.point, cases)):
            return
        cases = cases + added[:count]


def _binding_either(cases: Sequence[Binding], relaxed: Point) -> list[Binding]:
    """The cases that bind the answer, or else their relaxation, which ends with their buses."""
    counts = [
        np.count_nonzero(own.case.security.rows(own.case.outage).of[Quantity.VM]) for own in cases
    ]
    prices = np.abs(relaxed.price[-sum(counts) :])
    highest = np.maximum.reduceat(prices, np.cumsum(counts) - counts)
    is_priced = highest > _LEAST_PRICE * highest.max()
    return [own for own, priced in zip(cases, is_priced, strict=True) if own.worth or priced]


def _relaxed(whole: Network, base: Network, run: Run) -> Relaxed:
    # The plain relaxation would waste surplus feed-in as fictitious losses, so start with the caps.
    if run.model not in CONVEX and run.tightening.current_caps and has_free_slacks(base):
        relaxed = capped_at_once(whole, run)
        if relaxed is not None:
            return relaxed
    return capped(relax(whole, run), run)


def _overloading(point: Point, stated: Sequence[Binding]) -> list[Binding]:
    """Further outages in the same time steps, the worst at the point's dispatch first.

    Each borrows its point from another outage, since that serves only to scale the relaxation.
    """
    found = []
    for step, other in {_step(own): own for own in stated}.items():
        injection = point.injection[other.case.first[Quantity.P] :][
            : len(other.case.security.base.units)
        ]
        known = [own.case.outage for own in stated if _step(own) == step]
        found += [
            (
                overload,
                replace(
                    other,
                    case=replace(
                        other.case,
                        outage=outage,
                        label=other.case.label - other.case.outage + outage,
                    ),
                    worth=0.0,
                ),
            )
            for outage, overload in worst_outages(other.case.security, injection, known).items()
        ]
    return [case for _, case in sorted(found, key=lambda own: -own[0])]


def _close_gap(proof: _Proof, run: Run) -> None:
    """The tree search on the base case and the stated outages, which it tightens one by one."""
    assert run.target_gap is not None
    if proof.meets(run.target_gap):
        return
    answer, network = proof.answer, _stacked(proof.answer.network, proof.cases)
    after = [restricted(own.point, own.case.security.rows(own.case.outage)) for own in proof.cases]
    point = replace(stack_points([answer.point, *after]), shadow=np.zeros(len(network.limits)))
    start = Answer(network, point, lower_bound=answer.lower_bound, solver=answer.solver)

    def keep(bound: float, solver: str) -> None:
        proof.answer = answer  # the search withdraws its bound if it finds a defect
        proof.take(bound, solver)

    found = close_gap(network, run, start, improve=False, cases=1 + len(after), tell=keep)
    keep(found.lower_bound, found.solver)
    proof.answer = replace(proof.answer, cut_short=answer.cut_short or found.cut_short)


def _chosen(binding: Sequence[Binding]) -> list[Binding]:
    """Those that are worth most, as far as one relaxation holds them."""
    least = _LEAST_WORTH * sum(own.worth for own in binding)
    ranked = sorted(_without_twins(binding), key=lambda own: -own.worth)
    buses = np.cumsum([len(own.case.security.base.buses) for own in ranked])
    count = max(int(np.count_nonzero(buses <= _MOST_BUSES)), 1)
    return [own for own in ranked[:count] if own.worth >= least]


def _without_twins(binding: Sequence[Binding]) -> Iterator[Binding]:
    """One of each set of twins, with the worth of them all."""
    for step in dict.fromkeys(map(_step, binding)):
        left = [own for own in binding if _step(own) == step]
        directions = np.array([_direction(own) for own in left])
        while left:
            apart = np.linalg.norm(directions - directions[0], axis=1)
            is_twin = (apart <= _SAME_PULL) & directions[0].any()
            is_twin[0] = True
            yield replace(left[0], worth=sum(left[k].worth for k in np.flatnonzero(is_twin)))
            left, directions = [left[k] for k in np.flatnonzero(~is_twin)], directions[~is_twin]


def _direction(binding: Binding) -> Array:
    """Its pull as a vector of length one, or zero if it has none."""
    base, terms = binding.case.security.base, binding.pull.terms
    size = max(len(base.buses), len(base.units))
    vector = sum_by(terms.quantity * size + terms.row, terms.coefficient, (Quantity.Q + 1) * size)
    return vector / (float(np.linalg.norm(vector)) or 1.0)


def _step(case: Binding) -> int:
    """A number that only the cases of one time step share."""
    return int(case.case.first[Quantity.VM])


def _stacked(network: Network, cases: Sequence[Binding]) -> Network:
    """The network with each case as a further step, tied to its set points."""
    return stacked(network, [c.case for c in cases])[0]
