"""What each way to a secure dispatch ends with."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol, TypeAlias

import numpy as np

from pp_cdf._core.network.contingencies import Contingencies
from pp_cdf._core.network.limits import HARD, Limits
from pp_cdf._core.network.network import Network
from pp_cdf._core.tolerances import LIMIT_EXCESS, LIMIT_EXCESS_IF_CONIC
from pp_cdf._core.types import Array
from pp_cdf._search.outages.screening import Dispatch, Screening
from pp_cdf._search.run import Answer
from pp_cdf._search.soft import soft_prices
from pp_cdf._search.violations import violations_at

SoftLimits: TypeAlias = bool | Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Secured:
    """A dispatch, and what every outage does to it."""

    contingencies: Contingencies  # with the controls at their positions
    base: Answer  # to the base cases alone
    stated: Answer  # to the problem that was solved, which has some limits after outages too
    dispatch: Dispatch
    screening: Screening
    binding: Array  # the cases that hold the dispatch back, the dearest first

    def violations(self, model: str) -> tuple[Limits, Array]:
        """The limits that are broken in any case, each with its label, and by how much."""
        stated = violations_at(
            self.stated, tolerance=10 * LIMIT_EXCESS if model == "ac" else LIMIT_EXCESS_IF_CONIC
        )
        is_base = stated.limits.step < len(self.contingencies.steps)
        is_unscreened = is_base | (stated.limits.column == "corrective")
        broken = self.screening.broken
        limits = [
            stated.limits[is_unscreened],
            self.contingencies.labelled(broken.case, broken.limit),
        ]
        return Limits.join(limits), np.r_[stated.excess[is_unscreened], broken.excess]


class Rounds(Protocol):
    """A way to a secure dispatch. If there is none, limits give way, to show which."""

    #: The best so far, also after an exception.
    best: Secured | None

    def secure(self) -> None:
        """Go on until `best` cannot be improved."""

    def with_bound(self, secured: Secured) -> Answer:
        """The answer to the base cases, with a bound and with prices that count the outages."""


def prices_of(network: Network, limits: Limits, soft: SoftLimits) -> Array:
    """The user's price for breaking each of some limits."""
    if not soft or not len(limits):
        return np.full(len(limits), HARD)
    return soft_prices(network.with_limits(limits), soft)


def base_answer(network: Network, stated: Answer) -> Answer:
    """The answer to a problem that has further limits and objectives, without them."""
    point = replace(stated.point, shadow=stated.point.shadow[: len(network.limits)], penalty=0.0)
    return replace(stated, network=network, point=point, position=point.position)
