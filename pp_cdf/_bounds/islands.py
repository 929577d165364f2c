"""Bound tightening on one island at a time, where a few variables join many islands.

The base case and its outages are such islands, joined by the set points. A solve for an interval
states one island in full. Each other island is one inequality in the joining variables: at the
prices that the whole relaxation puts on them, they cost at least what that island proves alone.
The inequalities hold at any prices, and at these they keep the whole relaxation's bound.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pp_cdf._bounds.forces import forces
from pp_cdf._bounds.proof import bound_over
from pp_cdf._bounds.propagation import Box
from pp_cdf._bounds.tightening import below_cutoff, tightened
from pp_cdf._core.clock import Clock
from pp_cdf._core.executors import map_in_order
from pp_cdf._core.network.graph import components
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.program import Cones, Program, Rows
from pp_cdf._core.program.solution import Solution
from pp_cdf._core.types import Array
from pp_cdf._solvers.options import SolverChoice

#: The blocks of rows that can read several islands. Any other would merge them, which is only slow.
_MAY_JOIN = ("coupling", "fixed expression", "linear limit")
_COMMON = -1  # in place of an island, for a constraint that is stated with each
#: The variables of one task. It is fixed, so that no result depends on the number of workers.
_TASK = 10
#: An island's cut is left out if its prices are all below this share of the highest.
_IDLE_PRICE = 1e-6


def tightened_by_island(
    program: Program,
    box: Box,
    cutoff: float,
    columns: Array,
    solvers: SolverChoice,
    clock: Clock,
    executor: Any,
) -> Box:
    """The box with some variables' bounds at what an objective up to `cutoff` allows, or empty."""
    islands = Islands.of(program, box)
    cuts = _cuts(islands, bound_over(program, box, solvers, clock)[0], solvers, clock, executor)
    tasks, task_columns = [], []
    for island in np.unique(islands.of_column[columns]):
        of_others = [cut for other, cut in cuts.items() if other != island]
        alone = islands.subproblem(island, of_others)
        wanted = columns[(islands.of_column[columns] == island) & (alone.number[columns] >= 0)]
        below, whole_box = below_cutoff(alone.program, alone.box, cutoff)
        for first in range(0, len(wanted), _TASK):
            task_columns.append(wanted[first : first + _TASK])
            tasks.append((below, whole_box, alone.number[task_columns[-1]]))
    lower, upper = box.lower.copy(), box.upper.copy()
    intervals = map_in_order(partial(_intervals, solvers, clock), tasks, executor)
    for chunk, (low, high) in zip(task_columns, intervals, strict=True):
        lower[chunk], upper[chunk] = np.maximum(lower[chunk], low), np.minimum(upper[chunk], high)
    return Box(lower, upper)


def _cuts(
    islands: "Islands", solution: Solution, solvers: SolverChoice, clock: Clock, executor: Any
) -> dict[int, Affine]:
    """For each island that has one, an expression in the joining variables that is not negative."""
    costs = islands.costs(solution) if len(solution.duals) else {}
    priced = [islands.subproblem(island, [], cost) for island, cost in costs.items()]
    bounds = map_in_order(partial(_least_cost, solvers, clock), priced, executor)
    return {
        island: cost - least
        for (island, cost), least in zip(costs.items(), bounds, strict=True)
        if np.isfinite(least)
    }


def _least_cost(solvers: SolverChoice, clock: Clock, priced: "Subproblem") -> float:
    return bound_over(priced.program, priced.box, solvers, clock)[1]


def _intervals(
    solvers: SolverChoice, clock: Clock, task: tuple[Program, Box, Array]
) -> tuple[Array, Array]:
    program, box, columns = task
    box = tightened(program, box, columns, solvers, clock, None)
    return box.lower[columns], box.upper[columns]


@dataclass(frozen=True, eq=False)
class Subproblem:
    """A program that every point of the whole one meets, in fewer variables."""

    program: Program
    box: Box
    number: Array  # for each column of the whole program, that in this one; -1 if it has none


@dataclass(frozen=True, eq=False)
class Copies:
    """Each variable as `factor * x[original] + constant`, which for most is itself."""

    original: Array
    factor: Array
    constant: Array

    @classmethod
    def of(cls, program: Program, equations: Affine, is_joining: Array) -> "Copies":
        """Find the joining variables that are fixed, or by an equation multiples of another."""
        size, is_replaceable = len(program), is_joining.copy()
        for cones in (block for block in program.cones if block.physical):
            # The repair of a certificate needs each of these to stay a variable by itself.
            is_replaceable[Affine.stack([*cones.x, cones.v or cones.u]).columns] = False
        original, factor = np.arange(size), np.ones(size)
        matrix = equations.matrix(size)
        start = matrix.indptr[:-1][(np.diff(matrix.indptr) == 2) & (equations.constant == 0)]
        first, second = matrix.indices[start], matrix.indices[start + 1]
        # A copy follows one variable, and that is not a copy itself.
        single = np.unique(second, return_index=True)[1]
        kept = single[~np.isin(first[single], second) & is_replaceable[second[single]]]
        original[second[kept]] = first[kept]
        factor[second[kept]] = -matrix.data[start[kept]] / matrix.data[start[kept] + 1]
        is_fixed = (program.lower == program.upper)[original] & is_replaceable
        constant = factor * np.where(is_fixed, program.lower[original], 0)
        return cls(original, np.where(is_fixed, 0, factor), constant)

    def substituted(self, expression: Affine) -> Affine:
        """The expression in the originals alone."""
        rows, columns, values = expression.rows, expression.columns, expression.coefficients
        added = np.bincount(rows, values * self.constant[columns], len(expression))
        terms = self.original[columns], values * self.factor[columns]
        return Affine(rows, *terms, expression.constant + added).merged(len(self.factor))


@dataclass(frozen=True, eq=False)
class Islands:
    """Which island each variable and constraint of a program belongs to."""

    program: Program
    box: Box
    of_column: Array
    is_joining: Array  # per column: the objective reads it, or a constraint of several islands
    of_constraint: list[Array]  # for each block of rows, and then of cones
    copies: Copies

    @classmethod
    def of(cls, program: Program, box: Box) -> "Islands":
        """For a program without semidefinite cones."""
        blocks: list[Rows | Cones] = [*program.rows, *program.cones]
        terms = [_terms(block) for block in blocks]
        inner = [t for t, block in zip(terms, blocks, strict=True) if block.name not in _MAY_JOIN]
        of_column = _joined_by(Affine.stack(inner), len(program))
        of_constraint = [_shared_label(reads, of_column) for reads in terms]
        is_joining = np.zeros(len(program), bool)
        is_joining[np.r_[program.linear.columns, program.squares.columns]] = True
        for reads, island in zip(terms, of_constraint, strict=True):
            is_joining[reads.columns[island[reads.rows] == _COMMON]] = True
        # A constraint that reads only joining variables is stated with every island.
        for reads, island in zip(terms, of_constraint, strict=True):
            island[np.bincount(reads.rows, ~is_joining[reads.columns], len(reads)) == 0] = _COMMON
        equations = [
            block.expression[np.flatnonzero(island == _COMMON)]
            for block, island in zip(program.rows, of_constraint, strict=False)
            if block.tight
        ]
        copies = Copies.of(program, Affine.stack(equations), is_joining)
        return cls(program, box, of_column, is_joining, of_constraint, copies)

    def costs(self, solution: Solution) -> dict[int, Affine]:
        """For each island, its joining variables at the prices that its own constraints bear."""
        force, size = forces(self.program, solution), len(self.program)
        is_inner = np.concatenate(self.of_constraint)[force.rows] != _COMMON
        price = np.bincount(force.columns, force.coefficients * is_inner, size) * self.is_joining
        price[self.copies.factor == 0] = 0
        costs, least = {}, _IDLE_PRICE * np.abs(price).max()
        for island in np.unique(self.of_column[np.abs(price) > least]).tolist():
            columns = np.flatnonzero((self.of_column == island) & (price != 0))
            factors = price[columns] / np.abs(price[columns]).max()
            costs[island] = Affine(0 * columns, columns, factors, np.zeros(1))
        return costs

    def subproblem(
        self, island: int, cuts: Sequence[Affine], cost: Affine | None = None
    ) -> Subproblem:
        """An island, the common constraints and some cuts. A `cost` replaces the objective."""
        whole, substituted = self.program, self.copies.substituted
        kept = [np.flatnonzero(np.isin(label, (island, _COMMON))) for label in self.of_constraint]
        rows = [
            replace(block, expression=_with_variables(substituted(block.expression[chosen])))
            for block, chosen in zip(whole.rows, kept, strict=False)
        ]
        rows.append(Rows("cut from an island", substituted(Affine.stack(cuts)), False, slice(0)))
        cones = [
            replace(
                block,
                x=[substituted(leg[chosen]) for leg in block.x],
                u=substituted(block.u[chosen]),
                v=None if block.v is None else substituted(block.v[chosen]),
            )
            for block, chosen in zip(whole.cones, kept[len(whole.rows) :], strict=True)
        ]
        linear, squares = (
            (whole.linear, whole.squares) if cost is None else (cost, Affine.stack([]))
        )
        return self._renumbered(rows, cones, substituted(linear), substituted(squares))

    def _renumbered(
        self, rows: list[Rows], cones: list[Cones], linear: Affine, squares: Affine
    ) -> Subproblem:
        """A program of these constraints, in only the variables that they read."""
        blocks: list[Rows | Cones] = [*rows, *cones]
        used = np.unique(Affine.stack([*map(_terms, blocks), linear, squares]).columns)
        number = np.full(len(self.program), -1)
        number[used] = np.arange(len(used))

        def moved(old: Affine) -> Affine:
            return Affine(old.rows, number[old.columns], old.coefficients, old.constant)

        program, box = Program(), Box(self.box.lower[used], self.box.upper[used])
        # The constraints that held the joining variables within their intervals are left out.
        is_joining = self.is_joining[used]
        program.lower = np.where(is_joining, box.lower, self.program.lower[used])
        program.upper = np.where(is_joining, box.upper, self.program.upper[used])
        for block in rows:
            add = program.equal if block.tight else program.nonnegative
            add(block.name, moved(block.expression))
        for cone in cones:
            x, v = list(map(moved, cone.x)), None if cone.v is None else moved(cone.v)
            program.cone(cone.name, x, moved(cone.u), v, False, cone.physical)
        program.minimise(moved(linear), moved(squares))
        return Subproblem(program, box, number)


def _terms(block: Rows | Cones) -> Affine:
    """For each constraint, an expression that reads all its variables."""
    if isinstance(block, Rows):
        return block.expression
    return sum(block.x, block.u if block.v is None else block.u + block.v)


def _joined_by(terms: Affine, size: int) -> Array:
    """For each column, a number that it shares with those that some expressions join it to."""
    first = np.zeros(len(terms), int)
    first[terms.rows] = terms.columns
    return components(size, first[terms.rows], terms.columns)


def _shared_label(terms: Affine, of_column: Array) -> Array:
    """For each expression, the island of its variables if they have one."""
    first, last = np.full(len(terms), len(of_column)), np.full(len(terms), _COMMON)
    np.minimum.at(first, terms.rows, of_column[terms.columns])
    np.maximum.at(last, terms.rows, of_column[terms.columns])
    return np.where(first == last, last, _COMMON)


def _with_variables(expression: Affine) -> Affine:
    return expression[np.unique(expression.rows)]
