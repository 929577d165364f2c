"""Which limits in which cases the next round states."""

import numpy as np

from pp_cdf._core.network.contingencies import Contingencies
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.types import Array
from pp_cdf._search.outages.rows import Watched, cell_keys, keys
from pp_cdf._search.outages.screening import Excesses

#: Many outages load a branch alike, and relieving it in the worst relieves it in the others. So a
#: limit gains only its worst few cases in a round, or this many for each in which it binds already.
_NEW_PER_LIMIT, _NEW_PER_BINDING = 3, 3


def with_worst(
    contingencies: Contingencies, watched: Watched, is_binding: Array, excesses: Excesses
) -> Watched:
    """The watched limits and, for each of the user's limits, the cases that exceed it most."""
    cell = contingencies.cell
    excesses = excesses[
        np.argsort(-excesses.excess / contingencies.limit_size[excesses.limit], kind="stable")
    ]
    # Of a branch's two ends, the one that is worse stands for both.
    excesses = excesses[
        np.sort(np.unique(cell_keys(contingencies, excesses), return_index=True)[1])
    ]
    is_new = ~np.isin(keys(contingencies, excesses), keys(contingencies, watched))
    binding_count = np.bincount(cell[watched.limit[is_binding]], minlength=len(cell))
    is_among_worst = _rank_within(cell[excesses.limit]) < _NEW_PER_LIMIT
    broken = excesses[is_new & (excesses.excess > 0)]
    most = np.maximum(_NEW_PER_LIMIT, _NEW_PER_BINDING * binding_count[cell[broken.limit]])
    added = Excesses.join(
        [excesses[is_new & is_among_worst], broken[_rank_within(cell[broken.limit]) < most]]
    )
    return _united(contingencies, watched, Watched.of(case=added.case, limit=added.limit))


def with_ranges_of_moved_units(contingencies: Contingencies, watched: Watched) -> Watched:
    """A move can take a unit to its limit from afar, so every watched case has those limits."""
    added = []
    for case in np.unique(watched.case).tolist():
        security, first = contingencies[case].security, contingencies.first_limit
        limits = security.checked_limits
        is_range = (limits.quantity == Quantity.P) & np.isin(limits.row, security.moves.row)
        is_range &= ~security.lapsing_limits[:, [contingencies[case].outage]].toarray()[:, 0]
        ranges = first[contingencies.step_of(case)] + security.checked[is_range]
        added.append(Watched.of(limit=ranges, case=case))
    return _united(contingencies, watched, Watched.join(added))


def _united(contingencies: Contingencies, watched: Watched, added: Watched) -> Watched:
    both = Watched.join([watched, added])
    return both[np.unique(keys(contingencies, both), return_index=True)[1]]


def _rank_within(group: Array) -> Array:
    """How many earlier entries are of the same group."""
    order, rank = np.argsort(group, kind="stable"), np.empty(len(group), int)
    rank[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return rank
