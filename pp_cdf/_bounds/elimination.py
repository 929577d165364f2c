"""Intervals from all equations at once, which round a cycle no single row can give.

Solved for the flows, voltages and angles, the linear equations have only injections, currents and
small errors of the angles on the other side. Narrower flows then give narrower currents, and so on.
"""

import numpy as np
from scipy import linalg

from pp_cdf._bounds.propagation import Box
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.types import Array

#: The matrix is dense, so beyond this many equations it takes longer than it saves.
MOST_EQUATIONS = 1200
_SLACK = 1e-8


class Elimination:
    """Equations `A x + c = e`, for errors e within given intervals."""

    def __init__(self, equations: Affine, box: Box, preferred: Array) -> None:
        matrix = equations.matrix(len(box.lower)).toarray()
        weight = (box.upper - box.lower).clip(0, 1e3) + 1e-9
        weight[preferred] *= 1e5
        triangle, order = linalg.qr(matrix * weight, mode="r", pivoting=True)
        self._basic = order[: np.count_nonzero(np.abs(np.diag(triangle)) > 1e-14)]
        self._inverse = linalg.lstsq(
            matrix[:, self._basic], np.eye(len(matrix)), lapack_driver="gelsy"
        )[0]
        # What rounding leaves of the basic variables on this side stays in the sum.
        self._gain = -self._inverse @ matrix
        self._gain[np.arange(len(self._basic)), self._basic] += 1
        self._constant = equations.constant

    def narrowed(self, box: Box, low: Array, high: Array) -> Box:
        """The box with the basic variables' new bounds. Its intervals must be finite."""
        middle = self._gain @ (box.upper + box.lower) + self._inverse @ (
            high + low - 2 * self._constant
        )
        width = np.abs(self._gain) @ (box.upper - box.lower) + np.abs(self._inverse) @ (
            high - low + _SLACK
        )
        lower, upper = box.lower.copy(), box.upper.copy()
        lower[self._basic] = np.maximum(lower[self._basic], (middle - width) / 2 - _SLACK)
        upper[self._basic] = np.minimum(upper[self._basic], (middle + width) / 2 + _SLACK)
        return Box(lower, upper)
