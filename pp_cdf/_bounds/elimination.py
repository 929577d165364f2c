"""Intervals from all equations at once, which round a cycle no single row can give.

Solved for the flows, voltages and angles, the linear equations have only injections, currents and
small errors of the angles on the other side. Narrower flows then give narrower currents, and so on.
"""

import numpy as np
from scipy import linalg

from pp_cdf._bounds.propagation import ROW_SLACK, Box
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.tolerances import LAST_DIGITS, NEGLIGIBLE, WIDEST_RANGE
from pp_cdf._core.types import Array

#: The matrix is dense, so beyond this many equations it takes longer than it saves.
MOST_EQUATIONS = 1200
#: Pivoting solves for the widest variables first. A preferred one counts as this much wider.
_PREFERENCE = 1e5


class Elimination:
    """Equations `A x + c = e`, for errors e within given intervals."""

    def __init__(self, equations: Affine, box: Box, preferred: Array) -> None:
        matrix = equations.matrix(len(box.lower)).toarray()
        weight = (box.upper - box.lower).clip(0, WIDEST_RANGE) + NEGLIGIBLE
        weight[preferred] *= _PREFERENCE
        triangle, order = linalg.qr(matrix * weight, mode="r", pivoting=True)
        self._basic = order[: np.count_nonzero(np.abs(np.diag(triangle)) > LAST_DIGITS)]
        self._inverse = linalg.lstsq(
            matrix[:, self._basic], np.eye(len(matrix)), lapack_driver="gelsy"
        )[0]
        # What rounding leaves of the basic variables on this side stays in the sum.
        self._gain = -self._inverse @ matrix
        self._gain[np.arange(len(self._basic)), self._basic] += 1
        self._constant = equations.constant

    def narrowed(self, box: Box, low: Array, high: Array) -> Box:
        """The box with the basic variables' new bounds. Its intervals must be finite."""
        sum_of_ends = self._gain @ (box.upper + box.lower)
        sum_of_ends += self._inverse @ (high + low - 2 * self._constant)
        width = np.abs(self._gain) @ (box.upper - box.lower)
        width += np.abs(self._inverse) @ (high - low + ROW_SLACK)
        lower, upper = box.lower.copy(), box.upper.copy()
        lower[self._basic] = np.maximum(lower[self._basic], (sum_of_ends - width) / 2 - ROW_SLACK)
        upper[self._basic] = np.minimum(upper[self._basic], (sum_of_ends + width) / 2 + ROW_SLACK)
        return Box(lower, upper)
