"""The cuts that a region has gathered on its radial parts, and where more of them would pay."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._bounds.caps import excess_current
from pp_cdf._bounds.forces import worth_of_more
from pp_cdf._bounds.ordered_caps import ordered_caps
from pp_cdf._bounds.propagation import Box
from pp_cdf._core.network.feeders import Feeders
from pp_cdf._core.network.part import Part
from pp_cdf._core.network.point import Point
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.program import Program
from pp_cdf._core.program.solution import Solution
from pp_cdf._core.tolerances import CONIC_ACCURACY
from pp_cdf._core.types import Array
from pp_cdf._formulations.model import Model
from pp_cdf._search.parts import Parts, Prices

_ORDERED_CAP, _PART_CUT = "ordered cap", "cut from a part"
#: Ordered caps go to the pairs that together burn this share of all that is burnt.
_CAPPED_SHARE = 0.95
#: A cap whose multiplier is below this share of the largest is dropped, since long rows are slow.
_IDLE_CAP = 1e-4
#: At new prices, a part is expected to give this share of what its last cut gave.
_AGAIN = 0.5
_MOST_PARTS = 128  # in one round
#: The parts together may leave this share of the gap that is to be closed.
_LEFT_BY_PARTS = 0.15


def caps_where_it_burns(model: Model, feeders: Feeders, burnt: Array, box: Box, x: Array) -> Affine:
    """Ordered caps at x, for the feeding pairs that have most of what is burnt."""
    burnt = np.where(feeders.count > 0, burnt, 0)
    if not burnt.any():
        return Affine.of(np.zeros(0))
    worst = np.argsort(-burnt, kind="stable")
    count = np.searchsorted(np.cumsum(burnt[worst]), _CAPPED_SHARE * burnt.sum()) + 1
    return ordered_caps(model, feeders, worst[:count], box, x)


@dataclass(frozen=True, eq=False)
class FeederCuts:
    """The cuts hold within the box that they were derived for, and so in every smaller one."""

    parts: Parts
    caps: Affine
    from_parts: Affine
    burnt: Array  # per pair: what the last solution gained by current that it does not need
    last_gain: Array  # per part: by how much its last cut was violated
    prices: Prices | None = None

    @classmethod
    def none(cls, model: Model) -> "FeederCuts":
        """No cuts, as before the first solve."""
        network, pairs = model.state.network, model.state.physics.pairs
        parts = Parts.of(model, Feeders.of(pairs.fr, pairs.to, ~np.isnan(network.buses.angle)))
        no_rows = Affine.of(np.zeros(0))
        return cls(parts, no_rows, no_rows, np.zeros(len(pairs)), np.zeros(len(parts)))

    @property
    def gaps_of_parts(self) -> Array:
        """What a new cut from each part is expected to add to the bound."""
        return np.maximum(self.parts.total(self.burnt), _AGAIN * self.last_gain)

    @property
    def burnt_outside_parts(self) -> float:
        """The share of the gap that only tighter intervals can close."""
        return float(self.burnt[self.parts.of_pair < 0].sum())

    def add_to(self, program: Program) -> None:
        """Add the cuts to a program."""
        program.nonnegative(_ORDERED_CAP, self.caps)
        program.nonnegative(_PART_CUT, self.from_parts)

    def after(self, program: Program, solution: Solution) -> "FeederCuts":
        """With a solution's burnt power and prices, and without the caps that did not bind."""
        model = self.parts.model
        cone = next((block for block in program.cones if block.physical), None)
        if cone is None or cone.v is None or not len(solution.duals):
            return self
        burnt = worth_of_more(cone.v, program, solution) * excess_current(cone, solution.x)
        prices = self.parts.prices(program, solution) if len(self.parts) else None
        caps = self.caps
        for block in program.rows:
            if block.name == _ORDERED_CAP:
                duals = solution.duals[block.duals]
                caps = self.caps[np.flatnonzero(duals > _IDLE_CAP * duals.max())]
        return replace(self, burnt=burnt * model.scale, prices=prices, caps=caps)

    def with_ordered_caps(self, box: Box, x: Array) -> "FeederCuts":
        """With the caps that cut off the solution x where it burns most."""
        caps = caps_where_it_burns(self.parts.model, self.parts.feeders, self.burnt, box, x)
        violated = caps[np.flatnonzero(caps.value(x) < -CONIC_ACCURACY)]
        return replace(self, caps=Affine.stack([self.caps, violated]))

    def parts_to_bound(self, gap: float) -> tuple[Array, float]:
        """The parts that have most of a region's gap, and the gap that each of them may leave."""
        gaps, allowed = self.gaps_of_parts, _LEFT_BY_PARTS * gap
        count = int(np.count_nonzero(gaps * len(gaps) > allowed))
        each_allowed = allowed / max(count, 1)
        worst = np.argsort(-gaps, kind="stable")[:_MOST_PARTS]
        return worst[gaps[worst] > each_allowed], each_allowed

    def with_cuts_from(
        self,
        chosen: Array,
        answer: Point,
        box: Box,
        x: Array,
        bound_each: Callable[[list[Part]], list[float]],
    ) -> "FeederCuts":
        """With a cut from each of some parts, at the prices of the solution x."""
        assert self.prices is not None
        bounded, cuts = self.parts.cuts(chosen, self.prices, answer, box, bound_each)
        gain = self.last_gain.copy()
        gain[chosen] = 0
        gain[bounded] = (-cuts.value(x) * self.parts.model.scale).clip(min=0)
        return replace(self, from_parts=Affine.stack([self.from_parts, cuts]), last_gain=gain)
