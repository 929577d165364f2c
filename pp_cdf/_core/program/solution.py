"""What every solver returns."""

from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from pp_cdf._core.types import Array


class Status(Enum):
    """How a solve ended. A local solver that gives up has STALLED."""

    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    STALLED = "stalled"


def _nothing() -> Array:
    return np.zeros(0)


@dataclass(frozen=True, eq=False)
class Solution:
    """The outcome of one solve, in the program's own variables and units."""

    status: Status
    solver: str
    message: str
    iterations: int = 0
    #: The optimum, or if UNBOUNDED a direction. If INFEASIBLE, the duals are the certificate.
    x: Array = field(default_factory=_nothing)
    #: Fall of the objective per unit added to a row, or to the u of a cone.
    duals: Array = field(default_factory=_nothing)
    #: Rise of the objective per unit added to a variable's active bound.
    reduced_costs: Array = field(default_factory=_nothing)
    #: The dual objective. As a solver reports it, it is a claim; `_bounds` replaces it by a proof.
    lower_bound: float = -np.inf
    #: For each block of cones, the multipliers of u, v and each x: shape (2 + legs, cones).
    cone_duals: list[Array] = field(default_factory=list)
    #: For each block of matrices, the dual matrices: shape (matrices, size, size).
    matrix_duals: list[Array] = field(default_factory=list)
