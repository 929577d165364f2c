"""A Program as a smooth problem with exact sparse derivatives, in the form that Ipopt calls.

The solver sees the free variables x. The substitutions extend them to all variables y(x), and the
objective and every constraint is an affine function of y plus products of two affine functions.
All sparsity patterns are worked out once, so each call only gathers and adds.
"""

import numpy as np
from scipy import sparse

from pp_cdf._core.network.table import ranges
from pp_cdf._core.program.affine import Affine, distinct
from pp_cdf._core.program.program import Program
from pp_cdf._core.program.solution import Solution, Status
from pp_cdf._core.types import Array

#: Typical values: inequalities are kept by this much, so that no result overshoots a limit.
MARGIN = 2e-9


class SmoothProblem:
    """Row 0 is the objective, and row 1 + k the constraint with dual k."""

    def __init__(self, program: Program) -> None:
        self.program = program
        is_free = np.ones(len(program), bool)
        for substitution in program.substitutions:
            is_free[substitution.outputs] = False
        self.free = np.flatnonzero(is_free)
        self._position = np.cumsum(is_free) - 1
        self._point = np.zeros(0)
        self._collect_rows()
        self._plan_jacobian()
        self._plan_hessian()

    def _collect_rows(self) -> None:
        """Stack the affine parts, then each product's left factor, then its right factor."""
        program, count = self.program, 1 + self.program.dual_count
        self.tight = np.ones(program.dual_count, bool)
        row_of_dual = np.arange(1, count)
        linear = [(np.zeros(1, int), program.linear)]
        products = [(np.zeros(len(program.squares), int), program.squares, program.squares)]
        for block in program.rows:
            self.tight[block.duals] = block.tight
            linear.append((row_of_dual[block.duals], block.expression))
        for cones in program.cones:
            self.tight[cones.duals] = cones.tight
            rows = row_of_dual[cones.duals]
            products.append((rows, cones.u, cones.u if cones.v is None else cones.v))
            products += [(rows, x, -x) for x in cones.x]
        for product in program.products:
            linear.append((row_of_dual[product.duals], -product.result))
            products.append((row_of_dual[product.duals], product.left, product.right))
        linear_rows, terms = zip(*linear, strict=True)
        product_rows, lefts, rights = zip(*products, strict=True)
        self._owner = np.concatenate(product_rows)
        sums = Affine.stack(terms).sum_by(np.concatenate(linear_rows), count)
        affine = Affine.stack([sums, *lefts, *rights])
        self._matrix, self._constant = affine.matrix(len(program)), affine.constant
        self._transposed = self._matrix.T
        self._count = count
        self._left = count + np.arange(len(self._owner))
        self._right = self._left + len(self._owner)

    def _plan_jacobian(self) -> None:
        """The chain rule through y(x) as one sparse matrix, and then the product rule."""
        size = len(self.free)
        # The entries of dy/dx, in the order in which `_first_derivatives` lists their values.
        outputs, arguments = [self.free], [self.free]
        for substitution in self.program.substitutions:
            grids = np.broadcast_arrays(substitution.outputs[:, None], substitution.arguments)
            outputs.append(grids[0].ravel())
            arguments.append(grids[1].ravel())
        output, argument = np.concatenate(outputs), self._position[np.concatenate(arguments)]
        counts = np.bincount(output, minlength=len(self.program))
        entries = self._matrix.tocoo()
        source, at = ranges((np.cumsum(counts) - counts)[entries.col], counts[entries.col])
        slope = np.argsort(output, kind="stable")[at]
        keys, target = distinct(entries.row[source].astype(np.int64) * size + argument[slope])
        self._chain = sparse.csr_matrix(
            (entries.data[source], (target, slope)), shape=(len(keys), len(output))
        )
        self._row, self._column = np.divmod(keys, size)

        # An entry of a factor adds to its product's row, times the other factor.
        self._split = np.searchsorted(self._row, self._count)
        self._other = np.r_[self._right, self._left][self._row[self._split :] - self._count]
        owner = np.r_[np.arange(self._count), self._owner, self._owner][self._row]
        keys, self._jacobian_target = distinct(owner * size + self._column)
        rows, self._jacobian_columns = np.divmod(keys, size)
        self._gradient_count = np.searchsorted(rows, 1)
        self._jacobian_rows = rows[self._gradient_count :] - 1

    def _plan_hessian(self) -> None:
        """A term for every two entries of a product's factors, and those of the substitutions."""
        counts = np.bincount(self._row, minlength=len(self._constant))
        starts = np.cumsum(counts) - counts
        term, left = ranges(starts[self._left], counts[self._left])
        pair, self._right_entry = ranges(starts[self._right][term], counts[self._right][term])
        self._left_entry, self._entry_owner = left[pair], self._owner[term[pair]]
        first, second = [self._column[self._left_entry]], [self._column[self._right_entry]]
        mixed = [np.ones(len(pair), bool)]
        for substitution in self.program.substitutions:
            i, j = np.tril_indices(len(substitution.arguments))
            first.append(self._position[substitution.arguments[i]].ravel())
            second.append(self._position[substitution.arguments[j]].ravel())
            mixed.append(np.repeat(i != j, substitution.arguments.shape[1]))
        a, b = np.concatenate(first), np.concatenate(second)
        # A mixed derivative and its mirror image coincide when both are in one variable.
        self._multiplicity = 1.0 + (np.concatenate(mixed) & (a == b))
        size = len(self.free)
        keys, self._hessian_target = distinct(np.maximum(a, b) * size + np.minimum(a, b))
        self._hessian_pattern = np.divmod(keys, size)

    def all_variables(self, x: Array) -> Array:
        """y(x)."""
        y = np.zeros(len(self.program))
        y[self.free] = x
        for substitution in self.program.substitutions:
            y[substitution.outputs] = substitution.values(y[substitution.arguments])
        return y

    def _visit(self, x: Array) -> None:
        """Evaluate all rows at x. The solver asks several questions about each point."""
        if not np.array_equal(x, self._point):
            self._point, self._y = x.copy(), self.all_variables(x)
            self._affine = affine = self._matrix @ self._y + self._constant
            products = np.bincount(
                self._owner, affine[self._left] * affine[self._right], self._count
            )
            self._values = affine[: self._count] + products
            self._derivatives: tuple[Array, Array] | None = None

    def _first_derivatives(self, x: Array) -> tuple[Array, Array]:
        """The entries of the Jacobians of the affine functions, and of the whole rows."""
        self._visit(x)
        if self._derivatives is None:
            slopes = [np.ones(len(x))]
            slopes += [
                s.gradients(self._y[s.arguments]).ravel() for s in self.program.substitutions
            ]
            entries = self._chain @ np.concatenate(slopes)
            weighted = entries.copy()
            weighted[self._split :] *= self._affine[self._other]
            self._derivatives = entries, np.bincount(self._jacobian_target, weighted)
        return self._derivatives

    def objective(self, x: Array) -> float:
        self._visit(x)
        return float(self._values[0])

    def constraints(self, x: Array) -> Array:
        self._visit(x)
        return self._values[1:]

    def gradient(self, x: Array) -> Array:
        gradient, count = np.zeros(len(x)), self._gradient_count
        gradient[self._jacobian_columns[:count]] = self._first_derivatives(x)[1][:count]
        return gradient

    def jacobianstructure(self) -> tuple[Array, Array]:
        return self._jacobian_rows, self._jacobian_columns[self._gradient_count :]

    def jacobian_matrix(self) -> sparse.csr_matrix:
        """A matrix of the Jacobian's pattern, whose data are in the order of `jacobian`."""
        (rows, columns), shape = self.jacobianstructure(), (len(self.tight), len(self.free))
        starts = np.searchsorted(rows, np.arange(shape[0] + 1))
        return sparse.csr_matrix((np.zeros(len(rows)), columns, starts), shape=shape)

    def jacobian(self, x: Array) -> Array:
        return self._first_derivatives(x)[1][self._gradient_count :]

    def hessianstructure(self) -> tuple[Array, Array]:
        return self._hessian_pattern

    def hessian(
        self, x: Array, multipliers: Array, objective_factor: float, convexified: bool = False
    ) -> Array:
        """Of the Lagrangian. If `convexified`, currents whose losses pay have no curvature."""
        entries, affine = self._first_derivatives(x)[0], self._affine
        if convexified:
            multipliers = multipliers.copy()
            for cones in (block for block in self.program.cones if block.physical):
                multipliers[cones.duals] = multipliers[cones.duals].clip(max=0)
        on_rows = np.concatenate([[objective_factor], multipliers])
        on_products = on_rows[self._owner]
        on_factors = [on_products * affine[self._right], on_products * affine[self._left]]
        on_y = self._transposed @ np.concatenate([on_rows, *on_factors])
        parts = [
            on_rows[self._entry_owner] * entries[self._left_entry] * entries[self._right_entry]
        ]
        for s in self.program.substitutions:
            weights = s.convex_weights(on_y[s.outputs]) if convexified else on_y[s.outputs]
            parts.append(s.hessian(self._y[s.arguments], weights).ravel())
        return np.bincount(self._hessian_target, np.concatenate(parts) * self._multiplicity)

    def solution(
        self, x: Array, duals: Array, solver: str, message: str, iterations: int
    ) -> Solution:
        """An optimum and its constraints' multipliers, in the program's terms."""
        y, (rows, columns) = self.all_variables(x), self.jacobianstructure()
        pull = np.bincount(columns, duals[rows] * self.jacobian(x), len(x))
        reduced_costs = np.zeros(len(self.program))
        reduced_costs[self.free] = self.gradient(x) - pull
        for cones in self.program.cones:
            duals[cones.duals] = cones.duals_at(y, duals[cones.duals])[0]
        return Solution(Status.SOLVED, solver, message, iterations, y, duals, reduced_costs)
