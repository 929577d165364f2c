"""The limits that a point breaks, and what breaking each should cost."""

from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._core.network.limits import HARD, Limits
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point, excess
from pp_cdf._core.tolerances import LIMIT_EXCESS
from pp_cdf._core.types import Array
from pp_cdf._search.run import Answer

#: Weights per pu, per radian, and per typical flow, beside 1 for a branch's whole rating. A unit's
#: capacity is a fact where a grid limit is a rule, so it is the last to give way.
VOLTAGE_WEIGHT, ANGLE_WEIGHT, POWER_WEIGHT = 10.0, 3.0, 30.0


@dataclass(frozen=True, eq=False)
class Violations:
    """Limits, and by how much a point exceeds each."""

    limits: Limits
    excess: Array
    point: Point
    #: It is proven that no wider limit would do instead.
    limits_cannot_help: bool = False


def violations_at(
    answer: Answer, margin: float = 0.0, tolerance: float = LIMIT_EXCESS
) -> Violations:
    """The limits that an answer breaks, with a relative margin added to each excess."""
    network = answer.network
    over, size = excess(network, answer.point), network.limit_size
    broken = over > tolerance * size
    point = replace(answer.point, position=answer.position)
    return Violations(network.limits[broken], (over + margin * size)[broken], point)


def violation_prices(network: Network) -> Array:
    """Prices per user's unit that make violations of different kinds comparable."""
    limits, base = network.limits, network.power_scale
    scale = np.abs(limits.scale)
    # A placeholder rating says nothing about a branch's size.
    rating = np.maximum(np.minimum(100 / scale, 3 * base), np.abs(limits.bound))
    weights: dict[str, Array | float] = {
        "voltage": VOLTAGE_WEIGHT,
        "angle": ANGLE_WEIGHT,
        "loading": 1 / rating,
        "constraint": 1 / base,
        **dict.fromkeys(("power", "energy", "ramp"), POWER_WEIGHT / base),
    }
    return (
        np.select([limits.kind == kind for kind in weights], list(weights.values()), HARD) / scale
    )
