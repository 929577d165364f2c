"""A dispatch that is secure against outages, or the outages and limits that are in its way."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pp_cdf._core.clock import OutOfTime
from pp_cdf._core.errors import OPFInfeasible, SolverFailed
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.limits import Limits
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.security import Security
from pp_cdf._core.types import Array
from pp_cdf._formulations.approximations import as_approximated
from pp_cdf._pandapower.read.outages import read_security
from pp_cdf._pandapower.read.problem import Problem
from pp_cdf._pandapower.write.outages import (
    OutageResults,
    corrective_moves,
    outage_labels,
    outage_results,
)
from pp_cdf._pandapower.write.report import describe, violation_table
from pp_cdf._search.outages.positions import RoundsAtPositions
from pp_cdf._search.outages.screening import judged, points_after
from pp_cdf._search.outages.secure import MOST_BUSES, Rounds, Secured, Unsolved
from pp_cdf._search.run import Answer, Infeasible, Stalled
from pp_cdf._search.soft import soft_prices
from pp_cdf._search.violations import MARGIN, violations_at
from pp_cdf._solvers.gurobi_licence import Unavailable, session
from pp_cdf._studies.opf.outcome import solve
from pp_cdf._studies.opf.request import Request
from pp_cdf._studies.opf.summary import binding_limits


@dataclass(frozen=True, eq=False)
class SecureDispatch:
    """The base case's answer, and all that is known of the outages."""

    answer: Answer
    violations: pd.DataFrame
    penalty: float
    notes: list[str]
    problem: Problem
    security: Security
    elements: list[tuple[str, int]]
    last: Secured

    def binding(self) -> pd.DataFrame:
        """Of the base case and the stated outages."""
        labels = outage_labels(self.problem, self.elements)
        steps = _steps([labels[k] for k in self.last.stated.outages])
        return binding_limits(self.last.stated.answer, self.problem.tables, steps)

    def results(self) -> tuple[OutageResults, pd.DataFrame]:
        """The tables of the outages, and the corrective moves. No move is made without need."""
        security, base, known = self.security, self.answer.point, self.last.known
        if len(security.moves):
            unmoved = points_after(security, base, list(known), {})
            known = {
                k: known[k] for k, rows, own in unmoved if not judged(security, rows, own).is_secure
            }
        after = points_after(security, base, range(len(self.elements)), known)
        found, labels = (
            outage_results(self.problem, self.elements, base, after),
            outage_labels(self.problem, self.elements),
        )
        is_blackout = found.cases["min_vm_pu"].isna().to_numpy()
        found.cases["secure"] = (
            np.array([own.is_secure for own in self.last.screened], bool) & ~is_blackout
        )
        live = {labels[k]: security.rows(k).of[Quantity.P] for k in known}
        return found, corrective_moves(
            self.problem, security, base, {labels[k]: known[k] for k in known}, live
        )


def _steps(labels: list[str]) -> pd.Index:
    return pd.Index([None, *labels], dtype=object, name="outage")


@session()
def secure_dispatch(problem: Problem, request: Request) -> SecureDispatch:
    """Solve a problem with the request's outages."""
    assert request.cases is not None
    run = request.run
    with run.clock.stage("convert"):
        security, elements = read_security(problem, request.cases)
    base, after = (as_approximated(own, run.model) for own in (security.base, security.after))
    security, labels = replace(security, base=base, after=after), outage_labels(problem, elements)
    plain = replace(request, run=replace(run, target_gap=None))
    first = solve(problem.network, [problem], plain, _steps([]))
    search = RoundsAtPositions if len(base.controls) else Rounds
    rounds = search(security, run, request.soft_limits, first)
    try:
        last = rounds.secured()
    except Unsolved as stop:
        steps = _steps([labels[k] for k in stop.outages])
        solve(stop.network, [problem], plain, steps, is_approximated=True)
        raise SolverFailed(
            f"No answer was found with the outages of {', '.join(steps[1:])}."
        ) from None
    except (OutOfTime, Unavailable, Stalled) as stop:
        raise SolverFailed(f"No secure answer: {stop}.") from None
    security, base = rounds.security, rounds.security.base
    limits, excess = _broken(security, last, request)
    if len(limits) and not request.soft_limits:
        needed = violation_table(
            problem.tables, limits, excess + MARGIN * _sizes(base, limits), _steps(labels)
        )
        advice = f"With these limits widened, there is one:\n{describe(needed)}"
        if lost := [labels[k] for k, own in enumerate(last.screened) if not own.is_flow]:
            advice += f"\nBut there is no power flow without {', '.join(lost[:5])}."
        if isinstance(rounds.proof, Infeasible):
            raise OPFInfeasible(
                f"No dispatch is secure against these outages; the relaxation proves it. {advice}",
                needed,
            )
        raise SolverFailed(
            f"No secure dispatch was found, without proof that there is none. {advice}", needed
        )
    price = soft_prices(base.with_limits(limits), request.soft_limits) if len(limits) else excess
    whole = rounds.with_bound()
    point = replace(last.stated.points[0], shadow=np.zeros(len(base.limits)))
    return SecureDispatch(
        replace(whole, network=base, point=replace(point, price=_prices(security, last))),
        violation_table(problem.tables, limits, excess, _steps(labels)),
        limits.priced(price).penalty(excess),
        _notes(problem, security, last, labels),
        problem,
        security,
        elements,
        last,
    )


def _sizes(network: Network, limits: Limits) -> Array:
    is_relative = np.isin(limits.quantity, (Quantity.VM, Quantity.ANGLE))
    return np.where(is_relative, 1, np.maximum(np.abs(limits.bound), 1e-3 * network.power_scale))


def _prices(security: Security, last: Secured) -> Array:
    """A demand is there in every case, so its price is the sum over them."""
    price = last.stated.points[0].price.copy()
    for k, point in zip(last.stated.outages, last.stated.points[1:], strict=True):
        price[security.rows(k).of[Quantity.VM]] += point.price
    return price


def _broken(security: Security, last: Secured, request: Request) -> tuple[Limits, Array]:
    """In the base case, as step 0, and after every outage."""
    stated = violations_at(
        last.stated.answer, tolerance=1e-6 if request.run.model == "ac" else 1e-4
    )
    own = (stated.limits.step == 0) | (stated.limits.column == "corrective")
    step = np.array([0, *(k + 1 for k in last.stated.outages)])[stated.limits.step[own]]
    limits, excess = [replace(stated.limits[own], step=step)], [stated.excess[own]]
    for k, found in enumerate(last.screened):
        # A convex solver meets the limits of the stated outages less closely.
        least = 1e-4 * (request.run.model != "ac" and k in last.known)
        own = found.excess > least * security.after.limit_size[found.limits]
        if own.any():
            limits.append(security.after.limits[found.limits[own]].at_step(k + 1))
            excess.append(found.excess[own])
    return Limits.join(limits), np.concatenate(excess)


def _notes(problem: Problem, security: Security, last: Secured, labels: list[str]) -> list[str]:
    node = problem.grid.node_of_bus[problem.grid.node_of_bus >= 0]
    unstated = [
        k for k, own in enumerate(last.screened) if not own.is_secure and k not in last.known
    ]
    kinds = {
        "cut off buses, which are then unsupplied": [
            k for k in range(len(labels)) if not security.rows(k).of[Quantity.VM][node].all()
        ],
        f"break limits but were not optimised, which would take over {MOST_BUSES} buses": [
            k for k in unstated if last.screened[k].is_flow
        ],
        "have no power flow at this dispatch": [
            k for k in unstated if not last.screened[k].is_flow
        ],
    }
    return [
        f"{len(found)} of the outages {text} ({', '.join(labels[k] for k in found[:5])}"
        f"{', ...' * (len(found) > 5)}); see res_nminus1"
        for text, found in kinds.items()
        if found
    ]
