"""Clarabel: minimise `x'Px / 2 + q'x` with `b - Ax` in a product of cones."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from pp_cdf._core.clock import Clock
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.program import Cones, Matrices, Program, Rows
from pp_cdf._core.program.solution import Solution, Status
from pp_cdf._core.tolerances import CONIC_ACCURACY
from pp_cdf._core.types import Array
from pp_cdf._solvers.options import BadOption

_STATUS = {
    "Solved": Status.SOLVED,
    "PrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
}
#: Above this many variables, the last digit costs more iterations than it is worth.
_LARGE = 5000
#: Clarabel's tolerances, in typical values: for a small program, and for any other.
_FINE, _ORDINARY = 1e-9, 1e-7
#: When progress stops just short of the tolerance, this residual still counts as solved.
_NEARLY_FEASIBLE = 5e-7
#: Relative: large semidefinite cones break down a digit or two early, so this gap counts as solved.
_SEMIDEFINITE_GAP = 1e-5
_NEARLY = {
    "reduced_tol_feas": _NEARLY_FEASIBLE,
    "reduced_tol_gap_abs": CONIC_ACCURACY,
    "reduced_tol_gap_rel": CONIC_ACCURACY,
}
_REFINED = {"iterative_refinement_reltol": 1e-10, "iterative_refinement_abstol": 1e-10}
_UNREFINED = {"iterative_refinement_enable": False}
_UNSCALED = {"equilibrate_enable": False, "static_regularization_constant": 1e-10}
_SHORT_STEPS = {"max_iter": 400, "max_step_fraction": 0.95}
_DENSE = {"direct_solve_method": "faer", "max_threads": 1, "max_iter": 100}
_ALWAYS = {"verbose": False, "direct_solve_method": "qdldl", "chordal_decomposition_enable": False}


@dataclass(frozen=True, eq=False)
class _BoundRows:
    """Variable bounds as rows `weight * (x[column] - bound)`, which Clarabel lacks."""

    columns: Array
    weights: Array
    bounds: Array

    @classmethod
    def of(cls, chosen: Array, bounds: Array, sign: int) -> "_BoundRows":
        columns = np.flatnonzero(chosen)
        # Tolerances are relative to the largest constant, so a far-off bound is scaled down.
        return cls(columns, sign / np.maximum(np.abs(bounds[columns]) / 10, 1), bounds[columns])

    @property
    def expression(self) -> Affine:
        rows = np.arange(len(self.columns))
        return Affine(rows, self.columns, self.weights, -self.weights * self.bounds)


def attempts(
    program: Program, options: Mapping[str, Any], clock: Clock, rough: bool = False
) -> Iterator[Solution]:
    """Solve with fast settings, and again with careful ones if asked."""
    standard = _StandardForm(program)
    for attempt, settings in enumerate(_settings(program)):
        if rough and not attempt and not program.matrices:
            settings |= _within(_ORDINARY) | _UNREFINED
        yield standard.solve(standard.solver(settings | dict(options)), clock)


def minimise_each(
    program: Program, objectives: Iterable[Array], options: Mapping[str, Any], clock: Clock
) -> Iterator[Solution]:
    """Roughly minimise each linear objective, in a program that has none of its own."""
    standard = _StandardForm(program)
    rough = _within(CONIC_ACCURACY) | _UNREFINED | {"max_iter": 50, "presolve_enable": False}
    solver = standard.solver(_settings(program)[0] | rough | dict(options))
    for objective in objectives:
        solver.update(q=objective.tolist())
        yield standard.solve(solver, clock)


def _bounds_as_rows(program: Program) -> list[_BoundRows]:
    """The rows of the fixed variables, of the lower bounds, and of the upper bounds."""
    fixed = program.lower == program.upper
    is_floored = np.isfinite(program.lower) & ~fixed
    for ccm in (block.v for block in program.cones if block.physical and block.v):
        is_floored[ccm.columns] &= program.lower[ccm.columns] > 0  # its cone keeps it above zero
    return [
        _BoundRows.of(fixed, program.lower, 1),
        _BoundRows.of(is_floored, program.lower, 1),
        _BoundRows.of(np.isfinite(program.upper) & ~fixed, program.upper, -1),
    ]


class _StandardForm:
    """A program as Clarabel's data, and the way back from its answer."""

    def __init__(self, program: Program) -> None:
        equations = [block for block in program.rows if block.tight]
        inequalities = [block for block in program.rows if not block.tight]
        blocks: list[Rows | _BoundRows] = [*equations, *_bounds_as_rows(program), *inequalities]
        parts = [block.expression for block in blocks]
        zero_count = sum(map(len, parts[: len(equations) + 1]))  # with the fixed variables
        cones = [
            clarabel.ZeroConeT(zero_count),
            clarabel.NonnegativeConeT(sum(map(len, parts)) - zero_count),
        ]
        for block in program.cones:
            parts.append(_standard(block))
            cones += [clarabel.SecondOrderConeT(len(parts[-1]) // len(block.u))] * len(block.u)
        for matrices in program.matrices:
            weights = _triangle_weights(matrices)
            count = len(matrices.entries) // len(weights)
            parts.append(matrices.entries * np.tile(weights, count))
            cones += [clarabel.PSDTriangleConeT(matrices.size)] * count
        rows = Affine.stack(parts)
        quadratic, linear, self._constant = program.expanded_objective(len(program))
        quadratic = sparse.triu(2 * quadratic, format="csc") if quadratic.nnz else quadratic
        matrix = (-rows).matrix(len(program), by_column=True)
        self._data = (
            _listed(quadratic),
            linear.tolist(),
            _listed(matrix),
            rows.constant.tolist(),
            cones,
        )
        self._program, self._starts = program, np.cumsum([len(part) for part in parts[:-1]])
        self._sources = [*blocks, *program.cones, *program.matrices]

    def solver(self, options: Mapping[str, Any]) -> Any:
        settings = clarabel.DefaultSettings()
        for name, value in (_ALWAYS | dict(options)).items():
            try:
                setattr(settings, name, value)
            except (TypeError, OverflowError) as error:
                raise BadOption(f"solver_options: {name}: {error}") from None
        return clarabel.DefaultSolver(*self._data, settings)

    def solve(self, solver: Any, clock: Clock) -> Solution:
        with clock.stage("conic solver"), clock.deferring_interrupt():
            solver.set_termination_callback(lambda _: clock.should_stop())
            raw = solver.solve()
        program, status = self._program, _status(raw, bool(self._program.matrices))
        if status is Status.STALLED and not program.matrices:  # a long solve's duals still count
            clock.check()
        solution = Solution(
            status,
            "clarabel",
            str(raw.status),
            raw.iterations,
            np.array(raw.x),
            np.zeros(program.dual_count),
            np.zeros(len(program)),
            raw.obj_val_dual + self._constant if status is Status.SOLVED else -np.inf,
        )
        for source, z in zip(self._sources, np.split(np.array(raw.z), self._starts), strict=True):
            _read_duals(source, z, solution)
        return solution


def _listed(matrix: sparse.csc_matrix) -> SimpleNamespace:
    """Clarabel copies its data entry by entry, which from arrays takes as long as its setup."""
    matrix.sum_duplicates()
    lists = {name: getattr(matrix, name).tolist() for name in ("data", "indices", "indptr")}
    return SimpleNamespace(**lists, shape=matrix.shape, has_canonical_format=True)


def _read_duals(source: Any, z: Array, into: Solution) -> None:
    if isinstance(source, _BoundRows):
        into.reduced_costs[source.columns] += source.weights * z
    elif isinstance(source, Cones):
        z = z.reshape(len(source.u), -1).T
        if source.v is None:
            duals = [z[0], 0 * z[0], *z[1:]]
        else:  # the transpose of `_standard`
            duals = [z[0] + z[1], z[0] - z[1], *(2 * z[2:])]
        into.cone_duals.append(np.array(duals))
        into.duals[source.duals] = duals[0]
    elif isinstance(source, Matrices):
        weights, (row, column) = _triangle_weights(source), source.triangle
        z = z.reshape(-1, len(weights)) / weights
        into.matrix_duals.append(np.zeros((len(z), source.size, source.size)))
        into.matrix_duals[-1][:, row, column] = into.matrix_duals[-1][:, column, row] = z
    else:
        into.duals[source.duals] = z


def _triangle_weights(matrices: Matrices) -> Array:
    return np.where(np.equal(*matrices.triangle), 1, np.sqrt(2))


def _standard(cones: Cones) -> Affine:
    """`|x|² <= u v` is `|(u - v, 2x)| <= u + v`."""
    if cones.v is None:
        return Affine.interleave([cones.u, *cones.x])
    return Affine.interleave([cones.u + cones.v, cones.u - cones.v, *(2 * x for x in cones.x)])


def _within(tolerance: float) -> dict[str, Any]:
    return {"tol_feas": tolerance, "tol_gap_abs": tolerance, "tol_gap_rel": tolerance} | _NEARLY


def _settings(program: Program) -> list[dict[str, Any]]:
    """The settings of each attempt, from the fastest to the most careful."""
    careful = _within(_ORDINARY) | _SHORT_STEPS
    retries = [careful, careful | _UNSCALED]
    if program.matrices:
        return [settings | _DENSE for settings in (_within(_ORDINARY) | _REFINED, *retries)]
    if len(program) < _LARGE:
        return [_within(_FINE) | _REFINED, *retries]
    return [_within(_ORDINARY) | _UNREFINED, *retries]


def _status(raw: Any, is_semidefinite: bool) -> Status:
    if str(raw.status) in _STATUS:
        return _STATUS[str(raw.status)]
    if str(raw.status) == "AlmostSolved" and raw.r_dual <= _ORDINARY:
        return Status.SOLVED
    gap = abs(raw.obj_val - raw.obj_val_dual) / max(abs(raw.obj_val), 1)
    is_feasible = raw.r_prim < _NEARLY_FEASIBLE and raw.r_dual < _NEARLY_FEASIBLE
    if is_semidefinite and is_feasible and gap < _SEMIDEFINITE_GAP:
        return Status.SOLVED
    return Status.STALLED
