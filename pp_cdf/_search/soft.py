"""Soft limits: the least-violating dispatch instead of an error."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pp_cdf._bounds.unit_limits import least_objective
from pp_cdf._core.clock import OutOfTime
from pp_cdf._core.models import CONVEX
from pp_cdf._core.network.limits import HARD, Limits
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import excess
from pp_cdf._core.tolerances import LIMIT_EXCESS, WIDENING_MARGIN
from pp_cdf._core.types import Array
from pp_cdf._formulations.objective import objective_scale
from pp_cdf._search.caps import capped
from pp_cdf._search.continuous import relax
from pp_cdf._search.gap import close_gap
from pp_cdf._search.optimise import optimise
from pp_cdf._search.run import Answer, Infeasible, NoAnswer, Run, Stalled, Unfinished
from pp_cdf._search.violations import violation_prices

#: With `soft_limits=True`, a violation costs this many times a typical change of the objective.
DEAR = 1e4


def optimise_softly(network: Network, run: Run, soft_limits: bool | Mapping[str, float]) -> Answer:
    """With True, limits give way only if they must; with prices by kind, wherever it pays."""
    if not isinstance(soft_limits, Mapping):
        try:
            return optimise(network, run)
        except (Infeasible, Stalled) as failure:
            if not soft_limits or isinstance(failure, Unfinished):
                raise
    # A bound on cost and penalties together is of no use, so no work is spent on it.
    plain = replace(run, tightening=replace(run.tightening, current_caps=False), target_gap=None)
    answer = optimise(network.priced(soft_prices(network, soft_limits)), plain)
    return _with_bound_on_cost(network, run, answer)


def _with_bound_on_cost(network: Network, run: Run, answer: Answer) -> Answer:
    """The bound holds for the dispatches that exceed no limit by more than the answer does."""
    widened = as_wide_as(network, answer)
    answer = replace(answer, lower_bound=least_objective(widened))
    if answer.cut_short:
        return answer
    try:
        relaxed = capped(relax(widened, run), run)
        answer = replace(answer, lower_bound=max(answer.lower_bound, relaxed.lower_bound))
    except NoAnswer:
        return answer
    except OutOfTime:
        return replace(answer, cut_short=True)
    return answer if run.model in CONVEX else close_gap(widened, run, answer, improve=False)


def soft_prices(network: Network, soft_limits: bool | Mapping[str, float]) -> Array:
    """Each limit's price: that of its kind, or else one so high that it gives way last."""
    if isinstance(soft_limits, Mapping):
        return np.array([soft_limits.get(kind, HARD) for kind in network.limits.kind], dtype=float)
    return DEAR * objective_scale(network) * violation_prices(network)


def as_wide_as(network: Network, answer: Answer) -> Network:
    """The network whose dispatches exceed no limit by more than the answer."""
    over, size = excess(answer.network, answer.point), network.limit_size
    room = np.where(over > LIMIT_EXCESS * size, over + WIDENING_MARGIN * size, 0)
    return replace(network, limits=with_room(network.limits, room))


def with_room(limits: Limits, room: Array) -> Limits:
    """Wider limits. Those from one cell of the user's tables all get the most that any needs."""
    scale = np.abs(limits.scale)
    room = limits.worst_of_cell(room * scale)
    return replace(limits, bound=limits.bound + limits.side * room / scale)
