"""The smallest corrective moves that work, by a few linear programs for each outage."""

from dataclasses import replace

import numpy as np
from scipy.optimize import linprog

from pp_cdf._core.flows.slopes import Slopes
from pp_cdf._core.flows.solver import OutageFlows
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.tolerances import LIMIT_EXCESS_AFTER_OUTAGE
from pp_cdf._core.types import Array
from pp_cdf._search.outages.screening import StepAtDispatch, excess_after, near_margin

_MOST_ROUNDS = 12
#: In typical flows: the rounds end once one changes the sum of the moves by less.
_SETTLED = 1e-6


def with_smallest_moves(step: StepAtDispatch) -> StepAtDispatch:
    """Moves of the least sum in MW that exceed no limit further than the present ones do."""
    flows, moves, known = OutageFlows(step.security, step.base), dict(step.moves), dict(step.known)
    for number, working in step.moves.items():
        present = next(step.flows(np.array([number])))
        allowed = excess_after(step.security, present)[:, 0].clip(min=0)
        smallest = _smallest(flows, number, working, allowed) if present.has_converged[0] else None
        if smallest is not None:
            moves[number] = smallest
            known.pop(number, None)
    return replace(step, moves=moves, known=known)


def _smallest(flows: OutageFlows, number: int, moves: Array, allowed: Array) -> Array | None:
    """None if no power flow was found that keeps within the allowed excesses."""
    security, scale = flows.security, flows.security.base.power_scale
    size = security.after.limit_size[security.checked]
    margin = near_margin(security.after)[security.checked]
    reach, best, change = np.maximum(security.moves.bound, np.abs(moves)), None, np.inf
    is_stated = security.checked_limits.quantity == Quantity.P
    for _ in range(_MOST_ROUNDS):
        after = flows.after(np.array([number]), {number: moves})
        if not after.has_converged[0]:
            break
        over = excess_after(security, after)[:, 0] - allowed
        if (over <= LIMIT_EXCESS_AFTER_OUTAGE * size).all():
            best = moves
            if change < _SETTLED * scale:
                break
        is_stated = (is_stated | (over > -margin)) & np.isfinite(over)
        limits = security.checked_limits[is_stated]
        tangents = after.readings.tangents(limits, np.zeros(len(limits), int))
        slopes = Slopes(flows.equations, after, 0, tangents).by_moves
        rows = slopes * (limits.side / size[is_stated])[:, None]
        least = _least_sum(rows * scale, rows @ moves - (over / size)[is_stated], reach / scale)
        if least is None:
            break
        change, moves = abs(np.abs(least).sum() * scale - np.abs(moves).sum()), least * scale
    return best


def _least_sum(rows: Array, room: Array, reach: Array) -> Array | None:
    """The x of least `sum(|x|)` with `rows x <= room` and `|x| <= reach`, as up less down."""
    bounds = np.column_stack([np.zeros(2 * len(reach)), np.tile(reach, 2)])
    result = linprog(np.ones(len(bounds)), np.hstack([rows, -rows]), room, bounds=bounds)
    return np.subtract(*result.x.reshape(2, -1)) if result.success else None
