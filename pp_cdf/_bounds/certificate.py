"""The bound that a solver's duals prove, worked out without trusting the solver.

For any multipliers y of the right sign, `objective - y'rows` is at most the objective at every
feasible point. It is linear, so its least value over a box is a sum. A solver's duals leave a
residual in it, which is moved from wide intervals to narrow ones first, and then charged in full.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_cdf._bounds.forces import weighted_cones
from pp_cdf._bounds.propagation import Box
from pp_cdf._core.network.table import sum_by
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.program import Cones, Matrices, Program
from pp_cdf._core.program.solution import Solution
from pp_cdf._core.types import Array

#: A residual this small beside the terms that it sums is zero in floating point.
_ROUNDING = 1e-14
#: Over more than this many typical values, a residual is removed rather than charged.
_WIDE = 1e3
_REPAIRS, _DENSE = 6, 100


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
        # The box alone is a proof, and so is every stage. A repair helps over wide intervals, but
        # can harm over narrow ones.
        bounds = [box.range_of(lagrangian.linear)[0, 0], lagrangian.least_value(box)]
        for repair in repairs:
            repair(box)
            bounds.append(lagrangian.least_value(box))
    return float(np.fmax.reduce([-np.inf, *bounds]))


def is_improving_ray(program: Program, ray: Array, box: Box) -> bool:
    """Whether the objective falls without end along a direction that no constraint ever stops."""
    ray = ray.clip(
        np.where(np.isfinite(box.lower), 0, -np.inf), np.where(np.isfinite(box.upper), 0, np.inf)
    )
    if not np.isfinite(ray).all() or not ray.any():
        return False
    ray, tolerance = ray / np.abs(ray).max(), 1e-6

    def slope(expression: Affine) -> Array:
        return expression.value(ray) - expression.constant

    squares = program.squares  # however small its factor, a square outgrows any linear gain
    broken = [
        np.abs(slope(squares))
        / sum_by(squares.rows, np.abs(squares.coefficients), len(squares)).clip(min=1e-300)
    ]
    broken += [
        np.abs(slope(b.expression)) if b.tight else -slope(b.expression) for b in program.rows
    ]
    for cones in program.cones:
        u, v = slope(cones.u), slope(cones.v or cones.u)
        broken += [np.sqrt(sum(slope(x) ** 2 for x in cones.x) + ((u - v) / 2) ** 2) - (u + v) / 2]
    worst = np.concatenate(broken).max(initial=0)
    return bool(worst < tolerance and slope(program.linear)[0] < -max(1e3 * worst, 1e-12))


class _Lagrangian:
    """`constant + residual'x`. Squares and cones enter as the rows that touch them."""

    def __init__(self, program: Program, solution: Solution, objective: bool, noise: float) -> None:
        self.size = len(program)
        self.linear = program.linear if objective else Affine.of(np.zeros(1))
        squares = program.squares if objective else Affine.of(np.zeros(0))
        parts, duals = [squares], [-2 * squares.value(solution.x)]
        self.squares = slice(len(squares))
        signed = [np.zeros(len(squares), bool)]
        for block in program.rows:
            own = solution.duals[block.duals]
            parts.append(block.expression)
            duals.append(own if block.tight else own.clip(min=0))
            signed.append(np.full(len(own), not block.tight))
        self.implied = [variables.columns for variables, _, _ in program.implied]
        self.physical: list[tuple[Cones, Array]] = []
        fixed = [np.zeros(len(part), bool) for part in parts]
        for cones, given in zip(program.cones, solution.cone_duals, strict=True):
            own = _within_dual_cone(cones, given)
            size = np.abs(own).max(axis=0)
            own = own * (size > noise)
            parts.append(weighted_cones(cones, own / np.where(size > 0, size, 1)))
            duals.append(size)
            signed.append(np.ones(len(size), bool))
            fixed.append(np.full(len(size), cones.physical))
            if cones.physical:
                self.physical.append((cones, own))
        for matrices, given in zip(program.matrices, solution.matrix_duals, strict=True):
            parts.append(_inner_products(matrices, given))
            duals.append(np.ones(len(given)))
            signed.append(np.ones(len(given), bool))
            fixed.append(np.zeros(len(given), bool))
        self.rows, self.duals = Affine.stack(parts), np.concatenate(duals)
        self.is_signed, self.is_fixed = np.concatenate(signed), np.concatenate(fixed)
        self.duals[np.abs(self.duals) <= noise] = 0
        self.cost = sum_by(self.linear.columns, self.linear.coefficients, self.size)
        self._evaluate()

    def _evaluate(self) -> None:
        terms = self.rows.coefficients * self.duals[self.rows.rows]
        self.residual = self.cost - sum_by(self.rows.columns, terms, self.size)
        magnitude = np.abs(self.cost) + sum_by(self.rows.columns, np.abs(terms), self.size)
        self.rounding = _ROUNDING * (magnitude + np.abs(self.duals).max(initial=0))
        self.constant = float(
            self.linear.constant[0]
            - self.duals @ self.rows.constant
            - np.sum(self.duals[self.squares] ** 2) / 4
        )

    def repair_rows(self, box: Box) -> None:
        """Change the duals least, so that variables without a near bound keep no residual."""
        below, above = box.lower < -_WIDE, box.upper > _WIDE
        for entries in self.implied:  # too few multipliers are free to serve these
            below[entries] &= np.isinf(box.lower[entries])
            above[entries] &= np.isinf(box.upper[entries])
        for cones, _ in self.physical:
            bounded = np.isfinite(box.upper[(cones.v or cones.u).columns])
            for entry in (*cones.x, cones.v or cones.u):
                below[entry.columns[bounded]] = above[entry.columns[bounded]] = False
        for _ in range(_REPAIRS):
            is_zero = np.abs(self.residual) <= self.rounding
            harmful = np.where(self.residual > 0, below, above) & ~is_zero
            if not harmful.any():
                return
            self._cancel(np.flatnonzero(harmful | (is_zero & (below | above))))

    def polish(self, box: Box, x: Array) -> None:
        """A Newton step on the duals towards no residual on any variable between its bounds."""
        inside = np.minimum(x - box.lower, box.upper - x) > 1e-5
        tangents, weights = [], []
        for cones, duals in self.physical:
            for entry in (*cones.x, cones.v or cones.u):
                inside[entry.columns] = True
                tangents.append(entry - entry.value(x) / cones.u.value(x).clip(min=1e-6) * cones.u)
                weights.append(np.sqrt(duals[1]).clip(max=1))
        self._cancel(np.flatnonzero(inside), tangents, weights)

    def _cancel(
        self, variables: Array, helpers: Sequence[Affine] = (), helper_weights: Sequence[Array] = ()
    ) -> None:
        """Remove the residual of some variables. What `helpers` take up is left for the cones."""
        # An inequality's dual changes in proportion to itself, and so keeps its sign.
        weight = np.where(self.is_signed, np.minimum(np.abs(self.duals), 1), 1.0) * ~self.is_fixed
        weight, every = (
            np.concatenate([weight, *helper_weights]),
            Affine.stack([self.rows, *helpers]),
        )
        position = np.full(self.size, -1)
        position[variables] = np.arange(len(variables))
        own = np.flatnonzero(position[every.columns] >= 0)
        rows, row = np.unique(every.rows[own], return_inverse=True)
        values = every.coefficients[own] * weight[rows][row]
        entries, change = (row, position[every.columns[own]]), np.zeros(len(every))
        change[rows] = weight[rows] * _least_norm(
            entries, values, len(rows), self.residual[variables]
        )
        self.duals += change[: len(self.duals)]
        self.duals[self.is_signed & (self.duals < 0)] = 0
        self._evaluate()

    def repair_cones(self, box: Box) -> None:
        """Give each branch's cone the duals that leave no residual on its flows.

        Its multipliers (a, b, c) of u, v and x need `4 a b >= |c|²`. So the residual passes to u,
        a squared voltage, whose interval is narrow.
        """
        for cones, duals in self.physical:
            # In SOC-E, u has a little of v in it, which takes further passes.
            for _ in range(1 if len(cones.u.rows) == len(cones.u) else 3):
                duals = self._repaired(cones, duals, box)

    def _repaired(self, cones: Cones, old: Array, box: Box) -> Array:
        v = cones.v or cones.u
        greatest = box.upper[v.columns] * v.coefficients
        c = old[2:] + [self.residual[x.columns] / x.coefficients for x in cones.x]
        square = (c**2).sum(axis=0)
        b = old[1] + self.residual[v.columns] / v.coefficients
        b = np.maximum(b, np.sqrt(square / greatest) / 2)
        new = np.vstack([np.where(square > 0, square / (4 * b) * (1 + _ROUNDING), 0), b, c])
        new = np.where(np.isfinite(greatest) & np.isfinite(new[0]), new, old)
        change = weighted_cones(cones, new - old)
        self.residual -= sum_by(change.columns, change.coefficients, self.size)
        self.constant -= float(change.constant.sum())
        return new

    def least_value(self, box: Box) -> float:
        """Over the box."""
        end = np.where(self.residual > 0, box.lower, box.upper)
        is_zero = (np.abs(self.residual) <= self.rounding) & (np.abs(end) > _WIDE)
        return self.constant + float(self.residual @ np.where(is_zero, 0, end))


def _within_dual_cone(cones: Cones, duals: Array) -> Array:
    """Multipliers of u, v and x, moved into the dual cone if rounding has left them outside."""
    a, b, square = duals[0].clip(min=0), duals[1].clip(min=0), (duals[2:] ** 2).sum(axis=0)
    if cones.v is None:
        return np.vstack([np.maximum(a, np.sqrt(square) * (1 + _ROUNDING)), 0 * b, duals[2:]])
    shrink = np.fmin(np.sqrt(4 * a * b / square) * (1 - _ROUNDING), 1)
    return np.vstack([a, b, duals[2:] * shrink])


def clique_cuts(program: Program, solution: Solution) -> Affine:
    """Expressions that are not negative wherever the program's matrices are semidefinite."""
    cuts = []
    for matrices, duals in zip(program.matrices, solution.matrix_duals, strict=True):
        size = np.abs(duals).max(axis=(1, 2), keepdims=True).clip(min=1e-30)
        cuts.append(_inner_products(matrices, duals / size))
    return Affine.stack(cuts)


def _inner_products(matrices: Matrices, duals: Array) -> Affine:
    """Of each matrix with its dual, which is made positive semidefinite first."""
    values, vectors = np.linalg.eigh(np.nan_to_num(duals))
    values = np.maximum(values, _ROUNDING * np.abs(values).max(axis=1, keepdims=True))
    duals, (row, column) = vectors * values[:, None] @ vectors.transpose(0, 2, 1), matrices.triangle
    factors = duals[:, row, column] * np.where(row == column, 1, 2)
    owner = np.repeat(np.arange(len(duals)), len(row))
    return (matrices.entries * factors.ravel()).sum_by(owner, len(duals))


def _least_norm(entries: tuple[Array, Array], values: Array, height: int, target: Array) -> Array:
    """The shortest y with `M'y = target`, or the nearest to that."""
    count = len(target)
    if not np.isfinite(values).all() or not np.isfinite(target).all():
        return np.zeros(height)
    if count <= _DENSE:
        dense = np.zeros((height, count))
        np.add.at(dense, entries, values)
        norm = np.sqrt((dense**2).sum(axis=0)).clip(min=1e-150)
        return np.linalg.lstsq((dense / norm).T, target / norm, rcond=1e-10)[0]
    matrix = sparse.csc_matrix((values, entries), shape=(height, count))
    normal = matrix.T @ matrix
    regular = normal + sparse.diags(1e-12 * normal.diagonal() + 1e-300)
    return matrix @ splu(
        regular.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
    ).solve(target)
