"""An optimisation problem as sparse blocks of rows and cones."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from pp_cdf._core.network.table import sum_by
from pp_cdf._core.program.affine import Affine, Variables
from pp_cdf._core.types import Array


@dataclass(frozen=True, eq=False)
class Rows:
    """`expression == 0` if tight, else `expression >= 0`."""

    name: str
    expression: Affine
    tight: bool
    duals: slice | Array


@dataclass(frozen=True, eq=False)
class Cones:
    """`sum(x²) <= u v` with u, v >= 0, or `sum(x²) <= u²` if v is None.

    Tight cones are equalities, which only the local solver takes. A `physical` cone is a branch's:
    its x and v are variables of its own, and a power flow meets it with equality.
    """

    name: str
    x: Sequence[Affine]
    u: Affine
    v: Affine | None
    tight: bool
    physical: bool
    duals: slice

    def duals_at(self, x: Array, multipliers: Array) -> Array:
        """Those of u, v and x, from the multipliers of `u v - sum(x²) >= 0` at a solution."""
        u = self.u.value(x)
        slopes = [2 * u, 0 * u] if self.v is None else [self.v.value(x), u]
        return multipliers * np.array([*slopes, *(-2 * leg.value(x) for leg in self.x)])


@dataclass(frozen=True, eq=False)
class Products:
    """`result == left * right`, which only the local solver takes."""

    result: Affine
    left: Affine
    right: Affine
    duals: slice


@dataclass(frozen=True, eq=False)
class Matrices:
    """Symmetric matrices of one size that are positive semidefinite, which only Clarabel takes."""

    entries: Affine  # each one's upper triangle, by columns
    size: int

    @property
    def triangle(self) -> tuple[Array, Array]:
        """The row and column of each of a matrix's entries."""
        column, row = np.tril_indices(self.size)
        return row, column


class Substitution(Protocol):
    """Variables that are smooth functions of others: k outputs of a arguments, m times over."""

    outputs: Array  # columns, shape (k, m)
    arguments: Array  # columns, shape (a, m)

    def values(self, arguments: Array) -> Array:
        """Shape (k, m)."""

    def gradients(self, arguments: Array) -> Array:
        """Shape (k, a, m)."""

    def hessian(self, arguments: Array, weights: Array) -> Array:
        """Of the weighted sum of the outputs: the lower triangle by rows, (a (a + 1) / 2, m)."""

    def convex_weights(self, weights: Array) -> Array:
        """The weights, without the part that rewards a larger current."""


class Program:
    """Minimise `linear + sum(squares²)` subject to bounds, rows and cones."""

    def __init__(self) -> None:
        self.lower, self.upper = np.zeros(0), np.zeros(0)
        self.rows: list[Rows] = []
        self.cones: list[Cones] = []
        self.matrices: list[Matrices] = []
        self.products: list[Products] = []
        self.substitutions: list[Substitution] = []
        #: Variables that only ever make rows easier, and so can be given a start from them.
        self.slacks: list[Variables] = []
        #: Intervals that hold at every point that matters. Proofs use them, and solvers do not.
        self.implied: list[tuple[Variables, Array, Array]] = []
        self.linear = Affine.of(np.zeros(1))
        self.squares = Affine.of(np.zeros(0))
        self.dual_count = 0

    def __len__(self) -> int:
        return len(self.lower)

    def copy(self) -> "Program":
        """A program that shares these blocks and can be extended without changing this one."""
        twin = Program()
        vars(twin).update({name: copy.copy(value) for name, value in vars(self).items()})
        return twin

    def variables(
        self, count: int, scale: Array | float = 1.0, lower: float = -np.inf
    ) -> Variables:
        """Add variables whose typical size is `scale`."""
        added = Variables(len(self), np.full(count, scale, dtype=float))
        self.lower = np.concatenate([self.lower, lower / added.coefficients])
        self.upper = np.concatenate([self.upper, np.full(count, np.inf)])
        return added

    def slack(self, count: int, scale: Array | float, lower: float = 0.0) -> Variables:
        """Add variables that no row bounds from above."""
        self.slacks.append(self.variables(count, scale, lower))
        return self.slacks[-1]

    def bound(self, variables: Variables, lower: Array, upper: Array) -> None:
        """Set the variables' bounds."""
        variables.assign(self.lower, lower)
        variables.assign(self.upper, upper)

    def range_of(self, expression: Affine) -> Array:
        """The least and the greatest value that the variables' bounds allow."""
        return expression.range_within(self.lower, self.upper)

    def imply(self, variables: Variables, lower: Array, upper: Array) -> None:
        """Record intervals that need not be stated."""
        self.implied.append((variables, lower, upper))

    def semidefinite(self, entries: Affine, size: int) -> None:
        """Require some matrices to be positive semidefinite."""
        self.matrices.append(Matrices(entries, size))

    def equal(self, name: str, expression: Affine) -> slice:
        """Require `expression == 0`; returns where its duals will be."""
        return self._add_rows(name, expression, tight=True)

    def nonnegative(self, name: str, expression: Affine) -> slice:
        """Require `expression >= 0`; returns where its duals will be."""
        return self._add_rows(name, expression, tight=False)

    def cone(
        self,
        name: str,
        x: Sequence[Affine],
        u: Affine,
        v: Affine | None,
        tight: bool = False,
        physical: bool = False,
    ) -> slice:
        """Require `sum(x²) <= u v`; returns where the duals of u will be."""
        duals = self._reserve(len(u))
        if len(u):
            self.cones.append(Cones(name, x, u, v, tight, physical, duals))
        return duals

    def product(self, result: Affine, left: Affine, right: Affine) -> None:
        """Require `result == left * right`."""
        self.products.append(Products(result, left, right, self._reserve(len(result))))

    def minimise(self, linear: Affine, squares: Affine | None = None) -> None:
        """Add the sum of `linear` and of `squares²` to the objective."""
        self.linear = self.linear + linear.total()
        if squares is not None:
            self.squares = Affine.stack([self.squares, squares])

    def objective(self, x: Array) -> float:
        """The objective at x."""
        return float(self.linear.value(x)[0] + np.sum(self.squares.value(x) ** 2))

    def expanded_objective(self, variable_count: int) -> tuple[sparse.csc_matrix, Array, float]:
        """Q, c and d of the objective as `x'Qx + c'x + d`."""
        offsets = self.squares.constant
        linear = self.linear + (2 * offsets * (self.squares - offsets)).total() + offsets @ offsets
        squares = self.squares.matrix(variable_count) if len(offsets) else None
        return (
            sparse.csc_matrix((variable_count,) * 2) if squares is None else squares.T @ squares,
            sum_by(linear.columns, linear.coefficients, variable_count),
            float(linear.constant[0]),
        )

    def _add_rows(self, name: str, expression: Affine, tight: bool) -> slice:
        duals = self._reserve(len(expression))
        if len(expression):
            self.rows.append(Rows(name, expression, tight, duals))
        return duals

    def _reserve(self, count: int) -> slice:
        self.dual_count += count
        return slice(self.dual_count - count, self.dual_count)
