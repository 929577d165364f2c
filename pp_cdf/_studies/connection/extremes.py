"""Many problems on one net that differ a little: each is solved from a known power flow."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pp_cdf._core.clock import OutOfTime
from pp_cdf._core.errors import SolverFailed
from pp_cdf._core.network.point import Point
from pp_cdf._pandapower.read.problem import Problem
from pp_cdf._search.directions import waste
from pp_cdf._search.gap import search_regions
from pp_cdf._search.local import local_optimum
from pp_cdf._search.run import Answer, NoAnswer, Stalled
from pp_cdf._search.soundness import proven_bound
from pp_cdf._studies.opf.outcome import solve
from pp_cdf._studies.opf.request import Request
from pp_cdf._studies.opf.secure import secure_dispatch
from pp_cdf._studies.opf.summary import binding_limits

#: Without a time limit, the work on one bound ends after this many nodes times buses.
_NODE_BUSES = 3000


@dataclass(frozen=True, eq=False)
class Extreme:
    """An optimum, and the limits that hold it back."""

    answer: Answer
    binding: pd.DataFrame


def extreme(problem: Problem, request: Request, start: Point | None) -> Extreme:
    """The optimum that is reached from a start. With a `target_gap`, it has a bound."""
    request, network = request.restarted(), problem.network
    if request.cases:
        found = secure_dispatch(network, [problem], request)
        if not found.is_secure:
            raise SolverFailed("The time_limit ended the search before a secure point was found.")
        return Extreme(_checked(found.answer), found.binding())
    run, answer = replace(request.run, target_gap=None), None
    if start is not None and not len(network.controls):
        with suppress(Stalled, OutOfTime):
            point = local_optimum(network, run.with_patience(60), start)
            answer = None if waste(network, point).any() else Answer(network, point)
    answer = answer or solve(network, [problem], replace(request, run=run))
    if request.run.target_gap is not None:
        nodes = max(_NODE_BUSES // len(network.buses), 4) if run.clock.limit is None else np.inf
        with suppress(NoAnswer, OutOfTime):
            known = answer.lower_bound
            search, bound, _ = search_regions(network, request.run, answer, known, False, nodes)
            answer = replace(answer, lower_bound=max(bound, known) if search.is_sound else bound)
    return Extreme(_checked(answer), binding_limits(answer, problem.tables))


def _checked(answer: Answer) -> Answer:
    return replace(answer, lower_bound=proven_bound(answer))


def refuse(given: dict[str, object], function: str) -> None:
    """The keywords of `runopp` that have no meaning here."""
    for name in ("model", "objective", "soft_limits"):
        if name in given:
            raise TypeError(f"{function} does not take {name}")
