"""What follows from a partial choice of modes, and whole choices that fit one."""

from dataclasses import replace

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse.csgraph import breadth_first_order

from pp_cdf._core.network.graph import adjacency
from pp_cdf._core.network.switching import CLOSED, Modes, Switching
from pp_cdf._core.types import Array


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


def _supply(switching: Switching) -> tuple[Array, Array]:
    """The group that each mode supplies, and that from which; meaningless for an open mode."""
    assert switching.group is not None
    feeds, each = switching.modes.feeds, np.arange(len(switching.modes))
    return switching.group[switching.ends[feeds, each]], switching.group[
        switching.ends[1 - feeds.clip(min=0), each]
    ]


def propagated(switching: Switching, allowed: Array) -> Array | None:
    """The modes that are still possible, or None if no whole choice is."""
    modes, size = switching.modes, len(switching.network.branches)
    is_closed, before = modes.state == CLOSED, -1
    while allowed.sum() != before:
        before, count = allowed.sum(), switching.count(allowed)
        if not count.all():
            return None
        if np.isfinite(switching.most_operations):
            least = np.full(size, np.inf)
            np.minimum.at(least, modes.branch[allowed], modes.operations[allowed])
            spare = switching.most_operations - least[np.isfinite(least)].sum()
            allowed = allowed & (modes.operations - least[modes.branch] <= spare)
        if switching.group is not None:
            fed, source = _supply(switching)
            groups, is_sure = switching.group.max() + 1, allowed & (count == 1)
            taken = np.bincount(fed, is_closed & is_sure, groups)
            allowed = allowed & ~(
                is_closed & ((fed == 0) | (fed == source) | (taken[fed] > is_sure))
            )
            ways = np.bincount(fed, is_closed & allowed, groups)
            if not ways[1:].all():
                return None
            needed = is_closed & allowed & (ways[fed] == 1)
            allowed = allowed & (np.bincount(modes.branch, needed, size)[modes.branch] == needed)
    if switching.group is None:
        return allowed if switching.supplies(is_closed & allowed) else None
    return allowed if len(_from_slacks(switching, is_closed & allowed)[0]) == groups else None


def _from_slacks(switching: Switching, closed: Array) -> tuple[Array, Array]:
    """The groups that some directed modes reach, and each group's source."""
    assert switching.group is not None
    fed, source = _supply(switching)
    graph = adjacency(switching.group.max() + 1, source[closed], fed[closed], np.ones(closed.sum()))
    return breadth_first_order(graph, 0)


def completed(switching: Switching, is_on: Array, preference: Array) -> Array | None:
    """The choice that closes the given branches, and leaves each other in its preferred way."""
    modes = switching.modes
    fits = (modes.state == CLOSED) == is_on[modes.branch]
    if switching.group is not None:
        fed, source = _supply(switching)
        parent = _from_slacks(switching, fits & (modes.state == CLOSED))[1]
        fits &= (modes.state != CLOSED) | (parent[fed] == source)
    order = np.flatnonzero(fits)[np.argsort(-preference[fits], kind="stable")]
    chosen = np.zeros(len(modes), bool)
    chosen[order[np.unique(modes.branch[order], return_index=True)[1]]] = True
    return chosen if propagated(switching, chosen) is not None else None


def spanning(switching: Switching, allowed: Array, weight: Array) -> Array:
    """The branches of the heaviest radial grid. Those that cannot open come first."""
    assert switching.group is not None
    modes, branches = switching.modes, switching.network.branches
    can_open = np.bincount(modes.branch, allowed & (modes.state != CLOSED), len(branches)) > 0
    closable = np.unique(modes.branch[allowed & (modes.state == CLOSED)])
    order = closable[np.lexsort((-weight[closable], can_open[closable]))]
    joined, is_on = DisjointSet(range(switching.group.max() + 1)), np.zeros(len(branches), bool)
    ends = (switching.group[end[order]].tolist() for end in (branches.fr, branches.to))
    is_on[order] = [joined.merge(fr, to) for fr, to in zip(*ends, strict=True)]
    return is_on


def loops(switching: Switching, chosen: Array) -> dict[int, list[int]]:
    """For each open branch of a radial choice, the others on the loop that it would close."""
    assert switching.group is not None
    modes, (fed, source) = switching.modes, _supply(switching)
    closed = chosen & (modes.state == CLOSED)
    up = dict(
        zip(
            fed[closed].tolist(),
            zip(source[closed].tolist(), modes.branch[closed].tolist(), strict=True),
            strict=True,
        )
    )

    def to_slack(group: int) -> set[int]:
        path = set()
        while group:
            group, branch = up[group]
            path.add(branch)
        return path

    ends = switching.group[switching.ends]
    return {
        int(modes.branch[mode]): sorted(to_slack(ends[0, mode]) ^ to_slack(ends[1, mode]))
        for mode in np.flatnonzero(chosen & ~closed)
    }
