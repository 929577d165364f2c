"""The bound that a solver's duals prove, worked out without trusting the solver.

1. Each constraint becomes a linear row with a multiplier y, whose sign is put right if need be.
   At every feasible point, the Lagrangian `objective - y'rows` is then at most the objective.
2. The Lagrangian is linear: `constant + residual'x`. Exact duals would leave no residual on a
   variable between its bounds, but a solver's duals always leave some.
3. Every feasible point lies in a known box. The Lagrangian is least with each variable at one end
   of its interval, and that least value is the bound.
4. A residual costs in proportion to its variable's interval. So repairs change the multipliers,
   to move it from wide intervals to narrow ones.

Steps 1 to 3 hold for any multipliers. Bad duals or a failed repair give a weak bound, never a
wrong one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_cdf._bounds.forces import weighted_cones
from pp_cdf._bounds.propagation import Box
from pp_cdf._core.network.table import sum_by
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.program import Cones, Matrices, Program, Rows
from pp_cdf._core.program.solution import Solution
from pp_cdf._core.tolerances import CONIC_ACCURACY, LAST_DIGITS, ROUNDING, TINY, WIDEST_RANGE
from pp_cdf._core.types import Array

_MOST_ROW_REPAIRS = 6
#: Typical values: a variable that is farther than this from both its bounds rests on neither.
_OFF_BOUND = 1e-5
#: A ray must gain this many times as much as it breaks any constraint by.
_RAY_GAIN = 1e3
#: Up to this many variables, a dense least-squares solve is quicker than a sparse one.
_MOST_DENSE = 100
#: Relative: a smaller singular value counts as zero in the dense solve.
_RANK_CUTOFF = 1e-10
#: Stands in for a sum of squares that is zero. Idle rows have weights whose squares are below TINY.
_LEAST_SQUARE = 1e-300


def dual_bound(
    program: Program,
    solution: Solution,
    box: Box,
    objective: bool = True,
    noise: float = 0.0,
    polish: bool = False,
) -> float:
    """No feasible point in the box has a lower objective. Duals below `noise` are taken as zero.

    Without the `objective`, a positive value proves that there is no such point. To `polish` costs
    a factorisation, and wins back most of what inaccurate duals lose.
    """
    with np.errstate(all="ignore"):
        lagrangian = _Lagrangian(program, solution, objective, noise)
        repairs = [lagrangian.repair_rows, lagrangian.repair_cones]
        if polish:
            repairs += [partial(lagrangian.polish, x=solution.x), *repairs]
        # A repair can harm over narrow intervals. Every stage is a proof, so the best one counts.
        without_duals = box.range_of(lagrangian.objective)[0, 0]
        bounds = [without_duals, lagrangian.least_value(box)]
        for repair in repairs:
            repair(box)
            bounds.append(lagrangian.least_value(box))
    return float(np.fmax.reduce([-np.inf, *bounds]))


@dataclass(frozen=True, eq=False)
class _PricedRows:
    """The linear rows that stand for one block of a program, with their multipliers."""

    rows: Affine
    duals: Array
    is_inequality: bool  # then no multiplier may be negative
    is_branch_cone: bool = False  # then only `repair_cones` changes the multipliers

    @classmethod
    def of_squares(cls, squares: Affine, x: Array) -> "_PricedRows":
        """A square in the objective lies above its tangent: `s² >= -y s - y² / 4` for any y."""
        return cls(squares, -2 * squares.value(x), is_inequality=False)

    @classmethod
    def of_rows(cls, block: Rows, duals: Array) -> "_PricedRows":
        if block.tight:
            return cls(block.expression, duals, is_inequality=False)
        return cls(block.expression, duals.clip(min=0), is_inequality=True)

    @classmethod
    def of_cones(cls, cones: Cones, duals: Array) -> "_PricedRows":
        """A cone lies on one side of each plane whose normal is in the dual cone."""
        size = np.abs(duals).max(axis=0)
        planes = weighted_cones(cones, duals / np.where(size > 0, size, 1))
        return cls(planes, size, is_inequality=True, is_branch_cone=cones.physical)

    @classmethod
    def of_matrices(cls, matrices: Matrices, duals: Array) -> "_PricedRows":
        """The inner product of two semidefinite matrices is not negative."""
        return cls(_inner_products(matrices, duals), np.ones(len(duals)), is_inequality=True)


class _Lagrangian:
    """`objective - duals'rows`, multiplied out as `constant + residual'x`."""

    def __init__(self, program: Program, solution: Solution, objective: bool, noise: float) -> None:
        self.size = len(program)
        self.objective = program.linear if objective else Affine.of(np.zeros(1))
        self.cost = sum_by(self.objective.columns, self.objective.coefficients, self.size)
        self.implied = [variables.columns for variables, _, _ in program.implied]
        squares = program.squares if objective else Affine.of(np.zeros(0))
        self.square_count = len(squares)

        blocks = [_PricedRows.of_squares(squares, solution.x)]
        blocks += [_PricedRows.of_rows(rows, solution.duals[rows.duals]) for rows in program.rows]
        self.branch_cones: list[tuple[Cones, Array]] = []
        for cones, claimed in zip(program.cones, solution.cone_duals, strict=True):
            duals = _within_dual_cone(cones, claimed)
            duals = duals * (np.abs(duals).max(axis=0) > noise)
            blocks.append(_PricedRows.of_cones(cones, duals))
            if cones.physical:
                self.branch_cones.append((cones, duals))
        for matrices, claimed in zip(program.matrices, solution.matrix_duals, strict=True):
            blocks.append(_PricedRows.of_matrices(matrices, claimed))

        counts = [len(block.rows) for block in blocks]
        self.rows = Affine.stack([block.rows for block in blocks])
        self.is_inequality = np.repeat([block.is_inequality for block in blocks], counts)
        self.is_branch_cone = np.repeat([block.is_branch_cone for block in blocks], counts)
        self.duals = np.concatenate([block.duals for block in blocks])
        self.duals[np.abs(self.duals) <= noise] = 0
        self._multiply_out()

    def _multiply_out(self) -> None:
        terms = self.rows.coefficients * self.duals[self.rows.rows]
        self.residual = self.cost - sum_by(self.rows.columns, terms, self.size)
        magnitude = np.abs(self.cost) + sum_by(self.rows.columns, np.abs(terms), self.size)
        self.rounding = LAST_DIGITS * (magnitude + np.abs(self.duals).max(initial=0))
        self.constant = float(
            self.objective.constant[0]
            - self.duals @ self.rows.constant
            - np.sum(self.duals[: self.square_count] ** 2) / 4
        )

    def least_value(self, box: Box) -> float:
        """The bound. Over a wide interval, a residual that is mere rounding counts as zero."""
        end = np.where(self.residual > 0, box.lower, box.upper)
        is_zero = (np.abs(self.residual) <= self.rounding) & (np.abs(end) > WIDEST_RANGE)
        return self.constant + float(self.residual @ np.where(is_zero, 0, end))

    def repair_rows(self, box: Box) -> None:
        """Change the duals least, so that no residual sends a variable to a far-off bound."""
        far_below, far_above = self._far_sides(box)
        for _ in range(_MOST_ROW_REPAIRS):
            is_zero = np.abs(self.residual) <= self.rounding
            is_harmful = np.where(self.residual > 0, far_below, far_above) & ~is_zero
            if not is_harmful.any():
                return
            must_stay_zero = is_zero & (far_below | far_above)
            self._cancel(np.flatnonzero(is_harmful | must_stay_zero))

    def _far_sides(self, box: Box) -> tuple[Array, Array]:
        """Which lower and which upper bounds `repair_rows` must keep the residual away from."""
        below, above = box.lower < -WIDEST_RANGE, box.upper > WIDEST_RANGE
        # Too few rows read a variable with an implied interval, so any finite end has to do.
        for columns in self.implied:
            below[columns] &= np.isinf(box.lower[columns])
            above[columns] &= np.isinf(box.upper[columns])
        # A branch whose current is bounded is left to `repair_cones`.
        for cones, _ in self.branch_cones:
            ccm = _current(cones)
            is_bounded = np.isfinite(box.upper[ccm.columns])
            for entry in (*cones.x, ccm):
                below[entry.columns[is_bounded]] = above[entry.columns[is_bounded]] = False
        return below, above

    def repair_cones(self, box: Box) -> None:
        """Move the residual of each branch's flows and current to its voltage, which is narrow."""
        for cones, duals in self.branch_cones:
            # In SOC-E, u has a little of the current in it, which takes further passes.
            is_voltage_alone = len(cones.u.rows) == len(cones.u)
            for _ in range(1 if is_voltage_alone else 3):
                duals = self._repair_cone_duals(cones, duals, box)

    def _repair_cone_duals(self, cones: Cones, old: Array, box: Box) -> Array:
        """The duals of flows and current take up their residuals. The voltage's dual then follows.

        The dual cone asks for `4 on_voltage on_current >= |on_flows|²`.
        """
        ccm = _current(cones)
        greatest_ccm = box.upper[ccm.columns] * ccm.coefficients
        on_flows = old[2:] + [self.residual[flow.columns] / flow.coefficients for flow in cones.x]
        square = (on_flows**2).sum(axis=0)
        on_current = old[1] + self.residual[ccm.columns] / ccm.coefficients
        # Below this, the voltage's dual would cost more than a residual on the current does.
        on_current = np.maximum(on_current, np.sqrt(square / greatest_ccm) / 2)
        on_voltage = np.where(square > 0, square / (4 * on_current) * (1 + LAST_DIGITS), 0)
        is_repaired = np.isfinite(greatest_ccm) & np.isfinite(on_voltage)
        new = np.where(is_repaired, np.vstack([on_voltage, on_current, on_flows]), old)
        change = weighted_cones(cones, new - old)
        self.residual -= sum_by(change.columns, change.coefficients, self.size)
        self.constant -= float(change.constant.sum())
        return new

    def polish(self, box: Box, x: Array) -> None:
        """A Newton step on the duals towards no residual on any variable between its bounds."""
        is_inside = np.minimum(x - box.lower, box.upper - x) > _OFF_BOUND
        tangents, weights = [], []
        for cones, duals in self.branch_cones:
            voltage = cones.u.value(x).clip(min=CONIC_ACCURACY)
            for entry in (*cones.x, _current(cones)):
                is_inside[entry.columns] = True
                tangents.append(entry - entry.value(x) / voltage * cones.u)
                weights.append(np.sqrt(duals[1]).clip(max=1))
        self._cancel(np.flatnonzero(is_inside), tangents, weights)

    def _cancel(
        self, columns: Array, tangents: Sequence[Affine] = (), tangent_weights: Sequence[Array] = ()
    ) -> None:
        """Remove the residual of some variables, by the least weighted change of the duals.

        What the branch cones' `tangents` take up stays in the residual, for `repair_cones`.
        """
        # An inequality's dual changes in proportion to itself, and so keeps its sign.
        weight = np.where(self.is_inequality, np.minimum(np.abs(self.duals), 1), 1.0)
        weight[self.is_branch_cone] = 0
        weight = np.concatenate([weight, *tangent_weights])
        rows = Affine.stack([self.rows, *tangents])

        # The matrix has only these variables, and only the rows that read them.
        position = np.full(self.size, -1)
        position[columns] = np.arange(len(columns))
        terms = np.flatnonzero(position[rows.columns] >= 0)
        reading, row_of_term = np.unique(rows.rows[terms], return_inverse=True)
        entries = row_of_term, position[rows.columns[terms]]
        values = rows.coefficients[terms] * weight[reading][row_of_term]

        step = _least_norm(entries, values, len(reading), self.residual[columns])
        change = np.zeros(len(rows))
        change[reading] = weight[reading] * step
        self.duals += change[: len(self.duals)]
        self.duals[self.is_inequality & (self.duals < 0)] = 0
        self._multiply_out()


def _current(branch_cones: Cones) -> Affine:
    assert branch_cones.v is not None
    return branch_cones.v


def _within_dual_cone(cones: Cones, duals: Array) -> Array:
    """Multipliers of u, v and x, moved into the dual cone if rounding has left them outside."""
    on_u, on_v, on_x = duals[0].clip(min=0), duals[1].clip(min=0), duals[2:]
    square = (on_x**2).sum(axis=0)
    if cones.v is None:
        return np.vstack([np.maximum(on_u, np.sqrt(square) * (1 + LAST_DIGITS)), 0 * on_v, on_x])
    shrink = np.fmin(np.sqrt(4 * on_u * on_v / square) * (1 - LAST_DIGITS), 1)
    return np.vstack([on_u, on_v, on_x * shrink])


def _inner_products(matrices: Matrices, duals: Array) -> Affine:
    """The inner product of each matrix with its dual, which is made semidefinite first."""
    values, vectors = np.linalg.eigh(np.nan_to_num(duals))
    values = np.maximum(values, LAST_DIGITS * np.abs(values).max(axis=1, keepdims=True))
    duals = vectors * values[:, None] @ vectors.transpose(0, 2, 1)
    row, column = matrices.triangle
    factors = duals[:, row, column] * np.where(row == column, 1, 2)
    owner = np.repeat(np.arange(len(duals)), len(row))
    return (matrices.entries * factors.ravel()).sum_by(owner, len(duals))


def _least_norm(entries: tuple[Array, Array], values: Array, height: int, target: Array) -> Array:
    """The shortest y with `M'y = target`, or the nearest to that."""
    count = len(target)
    if not np.isfinite(values).all() or not np.isfinite(target).all():
        return np.zeros(height)
    if count <= _MOST_DENSE:
        dense = np.zeros((height, count))
        np.add.at(dense, entries, values)
        norm = np.sqrt((dense**2).sum(axis=0).clip(min=_LEAST_SQUARE))
        return np.linalg.lstsq((dense / norm).T, target / norm, rcond=_RANK_CUTOFF)[0]
    matrix = sparse.csc_matrix((values, entries), shape=(height, count))
    normal = matrix.T @ matrix
    regular = normal + sparse.diags(ROUNDING * normal.diagonal() + _LEAST_SQUARE)
    factors = splu(regular.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    return matrix @ factors.solve(target)


def clique_cuts(program: Program, solution: Solution) -> Affine:
    """Expressions that are not negative wherever the program's matrices are semidefinite."""
    cuts = []
    for matrices, duals in zip(program.matrices, solution.matrix_duals, strict=True):
        size = np.abs(duals).max(axis=(1, 2), keepdims=True).clip(min=TINY)
        cuts.append(_inner_products(matrices, duals / size))
    return Affine.stack(cuts)


def is_improving_ray(program: Program, ray: Array, box: Box) -> bool:
    """Whether the objective falls without end along a direction that no constraint ever stops."""
    ray = ray.clip(
        np.where(np.isfinite(box.lower), 0, -np.inf), np.where(np.isfinite(box.upper), 0, np.inf)
    )
    if not np.isfinite(ray).all() or not ray.any():
        return False
    ray = ray / np.abs(ray).max()

    def slope(expression: Affine) -> Array:
        return expression.value(ray) - expression.constant

    # However small its factor, a square outgrows any linear gain, so none may change.
    squares = program.squares
    factors = sum_by(squares.rows, np.abs(squares.coefficients), len(squares))
    violations = [np.abs(slope(squares)) / factors.clip(min=_LEAST_SQUARE)]
    for block in program.rows:
        rise = slope(block.expression)
        violations.append(np.abs(rise) if block.tight else -rise)
    for cones in program.cones:
        u, v = slope(cones.u), slope(cones.v or cones.u)
        square = sum(slope(leg) ** 2 for leg in cones.x)
        violations.append(np.sqrt(square + ((u - v) / 2) ** 2) - (u + v) / 2)
    worst, gain = np.concatenate(violations).max(initial=0), -slope(program.linear)[0]
    return bool(worst < CONIC_ACCURACY and gain > max(_RAY_GAIN * worst, ROUNDING))
