"""From a dispatch that the linearised rounds have found to its prices and its bound."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pp_cdf._bounds.unit_limits import least_objective
from pp_cdf._core.clock import OutOfTime
from pp_cdf._core.network.contingencies import Contingencies, stacked
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.limits import HARD
from pp_cdf._core.network.network import Network
from pp_cdf._core.tolerances import WIDENING_MARGIN
from pp_cdf._core.types import Array
from pp_cdf._search.caps import capped, disprove
from pp_cdf._search.continuous import relax
from pp_cdf._search.gap import found_or_disproved
from pp_cdf._search.outages.bound import Binding, Proof, raise_by_outages
from pp_cdf._search.outages.rows import Watched, slopes_by_case
from pp_cdf._search.outages.secured import Secured
from pp_cdf._search.run import Answer, Infeasible, NoAnswer, Run
from pp_cdf._search.soft import as_wide_as, with_room
from pp_cdf._search.violations import violations_at

#: A relaxation states outages of up to this many buses in all.
BOUND_BUSES = 10_000
_MOST_DISPROVING_CASES = 8


def bounded(secured: Secured, binding: Watched, first: Answer, run: Run) -> Answer:
    """The base cases' answer. Its bound is for dispatches that exceed no limit by more than it."""
    if run.model == "dc":  # its rows are exact, so the last problem is a relaxation of the whole
        return _proof_of(secured.base, secured.stated, secured.stated, run).answer
    cases = _binding_cases(secured, binding)
    proof = _proof_of(_with_prices_of(cases, secured), secured.base, first, run)
    if not proof.answer.cut_short:
        with proof.kept_if_stopped():
            raise_by_outages(proof, _widened(secured), cases, secured.screening.without_flow, run)
    return proof.answer


def _proof_of(answer: Answer, problem: Answer, proven: Answer, run: Run) -> Proof:
    """The answer with its first bound.

    That is the bound of `proven` if the answer to `problem` keeps all limits. Otherwise it comes
    from a new relaxation, with the limits as wide as that answer needs.
    """
    network = as_wide_as(_hard(problem.network), problem)
    if not len(violations_at(problem).limits) and not proven.network.limits.soft.any():
        return Proof(replace(answer, lower_bound=proven.lower_bound, solver=proven.solver), network)
    proof = Proof(replace(answer, lower_bound=least_objective(network), solver="none"), network)
    with proof.kept_if_stopped(), suppress(NoAnswer):
        relaxed = capped(relax(network, run), run)
        proof.take(relaxed.lower_bound, relaxed.solver)
    return proof


def _hard(network: Network) -> Network:
    return network.priced(np.where(network.limits.soft, HARD, network.limits.price))


def _binding_cases(secured: Secured, binding: Watched) -> list[Binding]:
    contingencies, cases = secured.contingencies, []
    for case in slopes_by_case(contingencies, secured.dispatch, binding):
        slopes, rows, base = case.slopes, binding[case.rows], secured.dispatch.points[case.step]
        weight = rows.shadow * contingencies.limits.side[rows.limit]
        point = replace(slopes.flows.point(slopes.column, base), price=weight @ slopes.by_demand)
        worth = float(rows.shadow @ contingencies.limit_size[rows.limit])
        cases.append(Binding(case.case, point, weight @ slopes.by_set_points, worth))
    return cases


def _with_prices_of(cases: Sequence[Binding], secured: Secured) -> Answer:
    """A demand is there in every case, so its price is the sum over them."""
    price = secured.base.point.price.copy()
    for binding in cases:
        first = secured.contingencies[binding.case].first[Quantity.VM]
        price[first : first + len(binding.point.price)] += binding.point.price
    return replace(secured.base, point=replace(secured.base.point, price=price))


def _widened(secured: Secured) -> Contingencies:
    """With each limit after an outage, and each move's reach, as wide as its worst case needs."""
    contingencies, broken = secured.contingencies, secured.screening.broken
    room = np.zeros(len(contingencies.limits))
    margin = WIDENING_MARGIN * contingencies.limit_size[broken.limit]
    np.maximum.at(room, broken.limit, broken.excess + margin)
    steps = []
    for step, security in enumerate(contingencies.steps):
        needed = room[slice(*contingencies.first_limit[step : step + 2])]
        moves = [
            move
            for case, move in secured.dispatch.moves.items()
            if contingencies.step_of(case) == step
        ]
        reach = np.abs([security.moves.bound, *moves]).max(axis=0)
        if needed.any() or (reach > security.moves.bound).any():
            after = security.after.with_limits(with_room(security.after.limits, needed))
            security = replace(security, after=after, moves=replace(security.moves, bound=reach))
        steps.append(security)
    return Contingencies(contingencies.network, steps)


def with_cases(contingencies: Contingencies, cases: Array) -> Network:
    """The base cases with as many of the first cases stated in full as a relaxation can take."""
    most = max(BOUND_BUSES // len(contingencies.steps[0].base.buses), 1)
    return stacked(contingencies.network, [contingencies[case] for case in cases[:most]])[0]


def is_proven_insecure(contingencies: Contingencies, cases: Array, run: Run) -> bool:
    """Whether a relaxation shows that no dispatch is secure against the first of some cases."""
    network = with_cases(contingencies, cases[:_MOST_DISPROVING_CASES])
    try:
        relaxed = capped(relax(network, run), run)
        if run.model == "ac" and run.has_caps:
            disprove(relaxed, run)
        if run.model == "ac" and run.target_gap is not None:
            found_or_disproved(network, run, relaxed.lower_bound)
    except (NoAnswer, OutOfTime) as failure:
        return isinstance(failure, Infeasible)
    return False
