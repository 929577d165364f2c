"""What follows from a partial choice of modes, and whole choices that fit one."""

from dataclasses import replace

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse.csgraph import breadth_first_order

from pp_cdf._core.network.graph import adjacency
from pp_cdf._core.network.switching import CLOSED, Modes, Switching
from pp_cdf._core.types import Array

#: Added to a mode's share, which is at most 1, this outweighs all shares.
OVERRIDING = 2.0
#: What an operation takes off a mode's share: enough to break a tie, and no more.
_PER_OPERATION = 1e-6


def directed(switching: Switching) -> Switching:
    """In a radial grid, each branch between two groups is closed in one of two directions."""
    group, modes, branches = switching.group, switching.modes, switching.network.branches
    if group is None:
        return switching
    between = switching.fixed[(group[branches.fr] != group[branches.to])[switching.fixed]]
    modes = Modes.join([modes, Modes.of(branch=between, state=CLOSED)])
    closed = modes[modes.state == CLOSED]
    both = [replace(closed, feeds=np.full(len(closed), end)) for end in (0, 1)]
    return replace(switching, modes=Modes.join([modes[modes.state != CLOSED], *both]))


def propagated(switching: Switching, allowed: Array) -> Array | None:
    """The modes that are still possible, or None if no whole choice is."""
    count_before = -1
    while allowed.sum() != count_before:
        count_before, is_sure = allowed.sum(), switching.decided(allowed)
        if not switching.count(allowed).all():
            return None
        if np.isfinite(switching.most_operations):
            allowed = _within_operations(switching, allowed)
        if switching.group is not None:
            allowed = _with_one_supply(switching, allowed, is_sure)
    return allowed if _reaches_all(switching, allowed) else None


def _within_operations(switching: Switching, allowed: Array) -> Array:
    """Drop the modes that take more operations than the other branches leave over."""
    modes, least = switching.modes, np.full(len(switching.network.branches), np.inf)
    np.minimum.at(least, modes.branch[allowed], modes.operations[allowed])
    spare = switching.most_operations - least[np.isfinite(least)].sum()
    return allowed & (modes.operations - least[modes.branch] <= spare)


def _with_one_supply(switching: Switching, allowed: Array, is_sure: Array) -> Array:
    """Drop the modes that would supply a group twice, or open a group's last supply."""
    modes, groups, (fed, source) = switching.modes, switching.group_count, switching.supply
    is_closed = modes.state == CLOSED
    is_fed_by_another = np.bincount(fed, is_closed & is_sure, groups)[fed] > is_sure
    allowed = allowed & ~(is_closed & ((fed == 0) | (fed == source) | is_fed_by_another))
    supplies = np.bincount(fed, is_closed & allowed, groups)
    if not supplies[1:].all():
        return np.zeros_like(allowed)
    is_needed = is_closed & allowed & (supplies[fed] == 1)
    return allowed & (switching.count(is_needed) == is_needed)


def _reaches_all(switching: Switching, allowed: Array) -> bool:
    """Whether the closed modes among some can supply all that must be supplied."""
    closed = allowed & (switching.modes.state == CLOSED)
    if switching.group is None:
        return bool(switching.supplied(closed)[switching.required].all())
    return len(_from_slacks(switching, closed)[0]) == switching.group_count


def _from_slacks(switching: Switching, closed: Array) -> tuple[Array, Array]:
    """The groups that some directed modes reach, and each group's source."""
    fed, source = switching.supply
    graph = adjacency(switching.group_count, source[closed], fed[closed], np.ones(closed.sum()))
    return breadth_first_order(graph, 0)


def nearest(
    switching: Switching, allowed: Array, share: Array, weight: Array | float = 0.0
) -> Array | None:
    """The whole choice nearest to some shares. In a radial grid, `weight` favours some branches."""
    modes, size = switching.modes, len(switching.network.branches)
    closed_share = np.bincount(modes.branch, share * (modes.state == CLOSED), size)
    if switching.group is None:
        is_on = closed_share > 0.5
    else:
        is_on = _spanning(switching, allowed, closed_share + weight)
    preference = share - OVERRIDING * ~allowed - _PER_OPERATION * modes.operations
    return completed(switching, is_on, preference)


def completed(switching: Switching, is_on: Array, preference: Array) -> Array | None:
    """The choice that closes the given branches, and leaves each other in its preferred way."""
    modes = switching.modes
    fits = (modes.state == CLOSED) == is_on[modes.branch]
    if switching.group is not None:
        fed, source = switching.supply
        parent = _from_slacks(switching, fits & (modes.state == CLOSED))[1]
        fits &= (modes.state != CLOSED) | (parent[fed] == source)
    order = np.flatnonzero(fits)[np.argsort(-preference[fits], kind="stable")]
    chosen = np.zeros(len(modes), bool)
    chosen[order[np.unique(modes.branch[order], return_index=True)[1]]] = True
    return chosen if propagated(switching, chosen) is not None else None


def _spanning(switching: Switching, allowed: Array, weight: Array) -> Array:
    """The branches of the heaviest radial grid. Those that cannot open come first."""
    assert switching.group is not None
    modes, branches = switching.modes, switching.network.branches
    can_open = np.bincount(modes.branch, allowed & (modes.state != CLOSED), len(branches)) > 0
    closable = np.unique(modes.branch[allowed & (modes.state == CLOSED)])
    order = closable[np.lexsort((-weight[closable], can_open[closable]))]
    joined, is_on = DisjointSet(range(switching.group_count)), np.zeros(len(branches), bool)
    ends = (switching.group[end[order]].tolist() for end in (branches.fr, branches.to))
    is_on[order] = [joined.merge(fr, to) for fr, to in zip(*ends, strict=True)]
    return is_on


def loops(switching: Switching, chosen: Array) -> dict[int, list[int]]:
    """For each open branch of a radial choice, the others on the loop that it would close."""
    assert switching.group is not None
    modes, (fed, source) = switching.modes, switching.supply
    closed = chosen & (modes.state == CLOSED)
    source_of = dict(zip(fed[closed].tolist(), source[closed].tolist(), strict=True))
    branch_to = dict(zip(fed[closed].tolist(), modes.branch[closed].tolist(), strict=True))

    def to_slack(group: int) -> set[int]:
        path = set()
        while group:
            path.add(branch_to[group])
            group = source_of[group]
        return path

    ends = switching.group[switching.ends]
    return {
        int(modes.branch[mode]): sorted(to_slack(ends[0, mode]) ^ to_slack(ends[1, mode]))
        for mode in np.flatnonzero(chosen & ~closed)
    }
