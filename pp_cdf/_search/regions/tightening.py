"""Which intervals a round of bound tightening takes. Each costs two solves, so they are few."""

import numpy as np

from pp_cdf._bounds.propagation import Box
from pp_cdf._bounds.relaxation import Relaxation
from pp_cdf._core.types import Array
from pp_cdf._search.regions.region import FLOWS, NO_ERROR, VOLTAGES, Region

#: By turn: which of a pair's P, Q, angle and two voltages are tightened, and of how many pairs.
_VARIABLES = {FLOWS: [0, 1], VOLTAGES: [2, 3, 4]}
_PAIRS_PER_ROUND = {FLOWS: 10, VOLTAGES: 7}
#: A pair without error has this score. A score grows by this factor in each round that the pair
#: waits, so every pair is tightened in the end.
_LEAST_SCORE, _IMPATIENCE = 0.02, 1.15
#: In typical values: a narrower interval is not worth two solves.
_NARROW = 1e-5
#: On a large net, a P or Q with less than this share of its pair's error is left as it is.
_MINOR_SHARE = 0.1


def columns_to_tighten(
    region: Region, relaxation: Relaxation, box: Box, cases: int
) -> tuple[Array, Array]:
    """The variables of the next round, and `Schedule.waiting` after it.

    They belong to the pairs that are furthest from a power flow or have waited longest.
    """
    errors, turn = relaxation.errors(region.x), region.schedule.turn
    of_pairs = relaxation.variables_of_pairs()
    if region.is_large and region.feeder_cuts is not None:
        errors[0] = region.feeder_cuts.burnt
        of_pairs[:, :2] = _without_minor_flows(of_pairs[:, :2], region.x, box)
    largest = errors.max(axis=1, keepdims=True).clip(min=NO_ERROR)
    score = (errors / largest).sum(axis=0) + _LEAST_SCORE
    waiting = np.broadcast_to(region.schedule.waiting, errors.shape).copy()
    chosen = np.argsort(-score * waiting[turn], kind="stable")[: _PAIRS_PER_ROUND[turn] * cases]
    waiting[turn] *= _IMPATIENCE
    waiting[turn, chosen] = 1
    of_laws = relaxation.dependence.columns(region.x)
    columns = np.union1d(of_pairs[chosen][:, _VARIABLES[turn]], of_laws)
    return columns[(columns >= 0) & ((box.upper - box.lower)[columns] > _NARROW)], waiting


def _without_minor_flows(flows: Array, x: Array, box: Box) -> Array:
    """The columns of each pair's P and Q, with -1 for one whose secant errs little."""
    with np.errstate(invalid="ignore"):
        secant_error = (x[flows] - box.lower[flows]) * (box.upper[flows] - x[flows])
    is_minor = secant_error < _MINOR_SHARE * secant_error.sum(axis=1, keepdims=True)
    return np.where(is_minor, -1, flows)
