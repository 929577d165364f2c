"""The lower bound of a secure dispatch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._core.clock import OutOfTime
from pp_cdf._core.models import CONVEX
from pp_cdf._core.network.expressions import Expressions
from pp_cdf._core.network.point import Point
from pp_cdf._core.network.security import Security, restricted
from pp_cdf._core.network.stack import stack_points
from pp_cdf._core.types import Array
from pp_cdf._search.continuous import relax
from pp_cdf._search.gap import close_gap
from pp_cdf._search.optimise import capped
from pp_cdf._search.run import Answer, NoAnswer, Run

_MOST_BUSES = 10_000  # of the outages that one relaxation states


@dataclass(frozen=True, eq=False)
class Binding:
    """An outage whose limits hold the answer back."""

    security: Security  # of its time step
    first: Array  # where that step's rows of each quantity start in the whole network
    outage: int
    point: Point  # the power flow after it, in the base case's rows, with its own nodal prices
    #: One linear expression in the step's own set points: its limits' gradients times their shadow
    #: prices.
    pull: Expressions
    worth: float  # its limits' sizes times their shadow prices


def with_outage_bound(answer: Answer, binding: Sequence[Binding], run: Run) -> Answer:
    """The answer to the base case, with a bound that the outages have raised."""
    count = len(answer.network.buses)
    chosen = sorted(
        (own for own in binding if len(own.security.base.buses) == count),
        key=lambda own: -own.worth,
    )[: _MOST_BUSES // count]
    if not chosen:
        return answer
    security = chosen[0].security
    cases = [security.rows(own.outage) for own in chosen]
    network = security.stacked(cases)[0]
    points = [restricted(own.point, rows) for own, rows in zip(chosen, cases, strict=True)]
    point = replace(stack_points([answer.point, *points]), shadow=np.zeros(len(network.limits)))
    best = Answer(network, point, lower_bound=answer.lower_bound, solver=answer.solver)
    try:
        relaxed = capped(relax(network, run), run)
        if relaxed.lower_bound > best.lower_bound:
            best = replace(best, lower_bound=relaxed.lower_bound, solver=relaxed.solver)
        if run.model not in CONVEX:
            best = close_gap(network, run, best, improve=False, cases=len(chosen))
    except OutOfTime:
        best = replace(best, cut_short=True)
    except NoAnswer:
        pass
    cut_short = answer.cut_short or best.cut_short
    return replace(answer, lower_bound=best.lower_bound, solver=best.solver, cut_short=cut_short)
