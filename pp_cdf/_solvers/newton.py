"""The condensed Newton system of an interior point method, on a pattern that is analysed once."""

from typing import Any

import numpy as np
import qdldl
from scipy import sparse

from pp_cdf._core.network.table import ranges
from pp_cdf._core.program.affine import distinct
from pp_cdf._core.types import Array

#: With this on the diagonal, the factorisation needs no pivoting. Refinement takes it out again.
#: An equation's share grows with the size of its row, or its pivot would swamp the Hessian.
_REGULARISATION = 1e-9
#: A step is refined up to this often, until its residual is this share of the right side.
_REFINEMENTS, _ACCURACY = 3, 1e-6
#: Shifts of the Hessian's diagonal: the least that is tried, the one from which it pays to find
#: the variables that need it, and the one at which the search gives up.
_LEAST_SHIFT, _LARGE_SHIFT, _MOST_SHIFT = 1e-4, 1e-3, 1e6


class NewtonSystem:
    """`[[H + D + G' diag(weight) G, A'], [A, 0]]` for the rows A of equations and G of the others.

    The Jacobian's entries must be sorted by row and column. A `fixed` variable does not move.
    """

    def __init__(
        self,
        hessian: tuple[Array, Array],
        jacobian: tuple[Array, Array],
        tight: Array,
        fixed: Array,
    ) -> None:
        (rows, columns), count = jacobian, len(fixed)
        size = self.size = count + int(np.count_nonzero(tight))
        self._of_equations = np.flatnonzero(tight[rows] & ~fixed[columns])
        self._of_hessian = np.flatnonzero(~fixed[hessian[0]] & ~fixed[hessian[1]])
        # G' diag(weight) G has a term for every two entries in one row of G.
        in_g = np.flatnonzero(~tight[rows] & ~fixed[columns])
        row_end = np.cumsum(np.bincount(rows[in_g], minlength=len(tight)))[rows[in_g]]
        first, second = ranges(np.arange(len(in_g)), row_end - np.arange(len(in_g)))
        self._first, self._second = in_g[first], in_g[second]
        self._weight = (np.cumsum(~tight) - 1)[rows[self._first]]
        self._equation = count + (np.cumsum(tight) - 1)[rows[self._of_equations]]

        # The row and column of each term in the upper triangle, in the order of `factorise`.
        upper, lower = np.hstack(
            [
                (np.arange(size), np.arange(size)),
                (hessian[1][self._of_hessian], hessian[0][self._of_hessian]),
                (columns[self._first], columns[self._second]),
                (columns[self._of_equations], self._equation),
            ]
        )
        keys, self._target = distinct(lower.astype(np.int64) * size + upper)
        starts = np.searchsorted(keys, np.arange(size + 1) * size).astype(np.int32)
        self._matrix = sparse.csc_matrix(
            (np.zeros(len(keys)), (keys % size).astype(np.int32), starts), shape=(size, size)
        )
        self._transposed, self._diagonal = self._matrix.T, self._target[:size]
        self._fixed = fixed
        self._factors: Any = None
        self._regularisation = self._surplus = self._unshifted = np.zeros(size)
        self._shift, self._local_shift, self._is_concave = 0.0, 0.0, np.zeros(count, bool)

    @property
    def equation_regularisation(self) -> Array:
        """The error that a step leaves in each equation, per unit of change in its multiplier."""
        return -self._regularisation[len(self._fixed) :]

    def factorise(self, hessian: Array, diagonal: Array, jacobian: Array, weight: Array) -> bool:
        """Take new values; returns whether the Hessian is convex along the equations."""
        count = len(diagonal)
        if self._factors is None:
            squares = np.bincount(self._equation, jacobian[self._of_equations] ** 2, self.size)
            self._regularisation = -_REGULARISATION * np.sqrt(squares).clip(min=1)
            self._regularisation[:count] = _REGULARISATION
        regularised = self._regularisation.copy()
        regularised[:count] += diagonal + self._fixed
        products = jacobian[self._first] * jacobian[self._second] * weight[self._weight]
        values = np.concatenate(
            [regularised, hessian[self._of_hessian], products, jacobian[self._of_equations]]
        )
        self._matrix.data[:] = np.bincount(self._target, values)
        self._unshifted = self._matrix.data[self._diagonal[:count]]
        return self._is_convex_with(self._unshifted)

    def shift_until_convex(self) -> None:
        """Add to the Hessian's diagonal, and factorise again."""
        if not self._shift_concave_variables():
            self._shift_all_variables()

    def _shift_concave_variables(self) -> bool:
        """In a large net, a shift on all variables for the sake of a few would slow the others."""
        if not self._is_concave.any():
            return False
        for shift in (self._local_shift / 3, self._local_shift * 3):
            if self._is_convex_with(self._unshifted + shift * self._is_concave):
                self._shift, self._local_shift = 0.0, shift
                self._is_concave &= shift > _LEAST_SHIFT
                return True
        return False

    def _shift_all_variables(self) -> None:
        """If that takes a large shift, remember which variables have needed it."""
        least = _LARGE_SHIFT if self._is_concave.any() else _LEAST_SHIFT
        self._shift = max(self._shift / 10, least)
        while not self._is_convex_with(self._unshifted + self._shift) and self._shift < _MOST_SHIFT:
            self._shift *= 10
        if self._shift >= _LARGE_SHIFT:
            self._local_shift = 6 * self._shift
            self._is_concave |= self._flattest()

    def _is_convex_with(self, diagonal: Array) -> bool:
        """Factorise with this diagonal. Convex means one positive pivot for each variable."""
        self._matrix.data[self._diagonal[: len(diagonal)]] = diagonal
        # The triangle plus its transpose has the diagonal twice, and the regularisation in it.
        self._surplus = self._matrix.data[self._diagonal] + self._regularisation
        if self._factors is None:
            self._factors = qdldl.Solver(self._matrix, upper=True)
        else:
            self._factors.update(self._matrix, upper=True)
        return bool(np.count_nonzero(self._factors.factors()[1] > 0) == len(diagonal))

    def _flattest(self) -> Array:
        """The variables of the directions of least curvature, by inverse iteration."""
        count, vector = len(self._fixed), np.sin(1e3 * np.arange(self.size))  # as if random
        for _ in range(4):
            vector[count:] = 0
            vector = self._factors.solve(vector)
        return np.abs(vector[:count]) > 0.1 * np.abs(vector[:count]).max()

    def solve(self, right: Array, refined: bool) -> Array:
        """The step for a right side."""
        step, error = self._factors.solve(right), np.inf
        for _ in range(_REFINEMENTS if refined else 0):
            residual = right - self._matrix @ step - self._transposed @ step + self._surplus * step
            before, error = error, np.abs(residual).max()
            if error < _ACCURACY * np.abs(right).max() or error > before:
                break
            step = step + self._factors.solve(residual)
        return step
