"""Whole choices that are worth solving at a node of the tree."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pp_cdf._core.network.switching import Switching
from pp_cdf._core.tolerances import ROUNDING
from pp_cdf._core.types import Array
from pp_cdf._search.run import Answer
from pp_cdf._search.switching.choices import completed, nearest
from pp_cdf._search.switching.exchange import exchanged
from pp_cdf._search.switching.outcomes import Outcomes
from pp_cdf._search.switching.relaxation import Subset
from pp_cdf._search.tree import Node, Search

#: Single branches are toggled for at most this many solves times buses.
_TOGGLE_BUSES = 20_000
#: A share this close to 0 or 1 is whole.
_NEARLY_WHOLE = 0.01
#: Shares that are not whole are rounded at one node in so many.
_ROUNDING_PERIOD = 16
#: The weight of a branch's loading beside its share: to break ties, or to decide.
_LOADING_BREAKS_TIES, _LOADING_DECIDES = 1e-3, 10


@dataclass(frozen=True, eq=False)
class Heuristics:
    """Each public method is a heuristic of the tree's `Rules`."""

    switching: Switching
    outcomes: Outcomes

    def present(self, node: Node[Subset], search: Search[Subset]) -> Iterator[Answer]:
        """At the root, the choice that is nearest to the grid as it is."""
        if not search.node_count:
            yield from self.outcomes.answers(self._nearest_to_present(node))

    def improved(self, node: Node[Subset], search: Search[Subset]) -> Iterator[Answer]:
        """At the root, change one or two branches for as long as that helps."""
        if search.node_count:
            return
        if self.switching.group is None:
            yield from self._toggled(node, search)
        else:
            yield from self._exchanged(node)

    def rounded(self, node: Node[Subset], search: Search[Subset]) -> Iterator[Answer]:
        """The choice nearest to the shares: where they are whole, and now and then elsewhere."""
        allowed, share = node.domain.allowed, node.domain.share
        is_whole = np.minimum(share, 1 - share).max(initial=0) < _NEARLY_WHOLE
        if is_whole or search.node_count % _ROUNDING_PERIOD == 0:
            yield from self.outcomes.answers(nearest(self.switching, allowed, share))

    def _nearest_to_present(self, node: Node[Subset]) -> Array | None:
        share = 1.0 * (self.switching.modes.operations == 0)
        weight = _LOADING_BREAKS_TIES * _loading(node)
        return nearest(self.switching, node.domain.allowed, share, weight)

    def _exchanged(self, node: Node[Subset]) -> Iterator[Answer]:
        """Branch exchange, from the radial grid of the branches that the relaxation loads most."""
        switching, subset = self.switching, node.domain
        start = nearest(switching, subset.allowed, subset.share, _LOADING_DECIDES * _loading(node))
        if start is None:
            start = self._nearest_to_present(node)
        if start is not None:
            chosen = exchanged(switching, start, node.point, self.outcomes.run.clock)
            yield from self.outcomes.answers(chosen)

    def _toggled(self, node: Node[Subset], search: Search[Subset]) -> Iterator[Answer]:
        """From all closed, try each branch the other way; the least loaded and dearest first."""
        switching, modes, share = self.switching, self.switching.modes, node.domain.share
        is_on = switching.conducting(np.ones(len(modes), bool))
        yield from self.outcomes.answers(completed(switching, is_on, share))
        weight = _loading(node) - np.bincount(modes.branch, modes.cost, len(is_on))
        order = [branch for branch in np.argsort(weight) if branch in modes.branch]
        merit_before_sweep = np.nan
        while search.merit != merit_before_sweep:
            merit_before_sweep = search.merit
            if search.best is not None:
                is_on = switching.conducting(self.outcomes.modes_of(search.best))
            for branch in order:
                if len(self.outcomes) * len(switching.network.buses) > _TOGGLE_BUSES:
                    return
                merit_before, trial = search.merit, is_on ^ (np.arange(len(is_on)) == branch)
                yield from self.outcomes.answers(completed(switching, trial, share))
                if search.merit < merit_before:
                    is_on = trial


def _loading(node: Node[Subset]) -> Array:
    """Each branch's flow in the relaxation, as a share of the largest."""
    flow = np.abs(node.point.flow[::2])
    return flow / max(flow.max(initial=0), ROUNDING)
