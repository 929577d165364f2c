"""A problem's costs as the `model`, `ncost` and `cost` of PowerModels data."""

import numpy as np

from pp_cdf._core.network.expressions import Objective
from pp_cdf._core.network.table import sum_by
from pp_cdf._core.types import Array
from pp_cdf._pandapower.read.problem import Problem
from pp_cdf._powermodels import Data


class UnitCosts:
    """The cost of each unit's P, in per unit on `base`."""

    def __init__(self, problem: Problem, base: float) -> None:
        self._tables, self._base = problem.tables, base
        named = {part.name: part for part in problem.network.objectives}
        cost = named.get("cost", Objective("cost", problem.network.expressions))
        # Expression k is the P of unit k, and expression count + k its Q.
        poly, count, self._lines = cost.polynomials, len(problem.network.units), cost.lines
        c0, c1, c2 = (sum_by(poly.expression, c, 2 * count) for c in (poly.c0, poly.c1, poly.c2))
        self._terms = np.c_[c2[:count], c1[:count], c0[:count] + c0[count:]]
        has_lines = np.isin(np.arange(2 * count), self._lines.expression)
        self._is_piecewise = has_lines[:count]
        self._prices_q = ((c1 != 0) | (c2 != 0) | has_lines)[count:]

    def of(self, name: str, element: int, unit: int) -> Data:
        """The fields of one gen, or of a DC line, whose cost is that of the power drawn."""
        if self._prices_q[unit]:
            self._tables[name].fault(np.array([element]), "", "PowerModels has no costs on Q")
        size = -self._base if name == "dcline" else self._base
        if self._is_piecewise[unit]:
            lines = self._lines.expression == unit
            x, y = _points(self._lines.slope[lines] * size, self._lines.intercept[lines])
            model, count, cost = 1, len(x), np.c_[x, y + self._terms[unit, 2]].ravel()
        else:
            model, count, cost = 2, 3, self._terms[unit] * [size**2, size, 1] + 0.0
        return {
            "model": model,
            "ncost": count,
            "cost": cost.tolist(),
            "startup": 0.0,
            "shutdown": 0.0,
        }


def _points(slope: Array, intercept: Array) -> tuple[Array, Array]:
    """The corners of the greatest of some lines, and one point beyond each end."""
    order = np.lexsort((-intercept, slope))
    slope, first = np.unique(slope[order], return_index=True)
    intercept = intercept[order][first]
    # After rounding, a line may lie wholly below its neighbours.
    while len(hidden := np.flatnonzero(np.diff(-np.diff(intercept) / np.diff(slope)) <= 0)):
        slope, intercept = np.delete(slope, hidden[0] + 1), np.delete(intercept, hidden[0] + 1)
    corners = -np.diff(intercept) / np.diff(slope) if len(slope) > 1 else np.zeros(1)
    x = np.r_[corners[0] - 1, corners, corners[-1] + 1]
    return x, (slope * x[:, None] + intercept).max(axis=1)
