"""Clarabel: minimise `x'Px / 2 + q'x` with `b - Ax` in a product of cones."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from pp_cdf._core.clock import Clock
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.program import Cones, Program, Rows
from pp_cdf._core.program.solution import Solution, Status
from pp_cdf._core.types import Array
from pp_cdf._solvers.options import BadOption

_STATUS = {
    "Solved": Status.SOLVED,
    "PrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
}
#: Above this many variables, the last digit costs more iterations than it is worth.
_LARGE = 5000
#: What still counts as solved when progress stops just short of the tolerance.
_NEARLY = {"reduced_tol_feas": 5e-7, "reduced_tol_gap_abs": 1e-6, "reduced_tol_gap_rel": 1e-6}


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


def attempts(program: Program, options: Mapping[str, Any], clock: Clock) -> Iterator[Solution]:
    """Solve with fast settings, and again with careful ones if asked."""
    fixed = program.lower == program.upper
    bounds = [
        _BoundRows.of(fixed, program.lower, 1),
        _BoundRows.of(np.isfinite(program.lower) & ~fixed, program.lower, 1),
        _BoundRows.of(np.isfinite(program.upper) & ~fixed, program.upper, -1),
    ]
    equations = [block for block in program.rows if block.tight]
    inequalities = [block for block in program.rows if not block.tight]
    blocks: list[Rows | _BoundRows] = [*equations, *bounds, *inequalities]
    parts = [block.expression for block in blocks] + [_standard(cones) for cones in program.cones]
    starts = np.cumsum([0] + [len(part) for part in parts])
    zero_count = int(starts[len(equations) + 1])
    cones = [
        clarabel.ZeroConeT(zero_count),
        clarabel.NonnegativeConeT(int(starts[len(blocks)]) - zero_count),
    ]
    for block, part in zip(program.cones, parts[len(blocks) :], strict=True):
        cones += [clarabel.SecondOrderConeT(len(part) // len(block.u))] * len(block.u)
    rows = Affine.stack(parts)
    (quadratic, linear, constant) = program.expanded_objective(len(program))
    data = (
        sparse.triu(2 * quadratic, format="csc") if quadratic.nnz else quadratic,
        linear,
        -rows.matrix(len(program)).tocsc(),
        rows.constant,
        cones,
    )

    for settings in _settings(len(program)):
        with clock.stage("conic solver"):
            raw = _run(data, settings | dict(options), clock)
        if _status(raw) is Status.STALLED:
            clock.check()
        z = np.split(np.array(raw.z), starts[1:-1])
        yield _read(program, raw, [*blocks, *program.cones], z, constant)


def _read(
    program: Program,
    raw: Any,
    sources: Sequence[Rows | _BoundRows | Cones],
    multipliers: Sequence[Array],
    constant: float,
) -> Solution:
    duals, reduced_costs, cone_duals = np.zeros(program.dual_count), np.zeros(len(program)), []
    for source, z in zip(sources, multipliers, strict=True):
        if isinstance(source, _BoundRows):
            reduced_costs[source.columns] += source.weights * z
        elif isinstance(source, Cones):
            z = z.reshape(len(source.u), -1).T
            plain = source.v is None
            own = [z[0], 0 * z[0], *z[1:]] if plain else [z[0] + z[1], z[0] - z[1], *(2 * z[2:])]
            cone_duals.append(np.array(own))
            duals[source.duals] = own[0]
        else:
            duals[source.duals] = z
    status = _status(raw)
    bound = raw.obj_val_dual + constant if status is Status.SOLVED else -np.inf
    x, message = np.array(raw.x), str(raw.status)
    return Solution(
        status, "clarabel", message, raw.iterations, x, duals, reduced_costs, bound, cone_duals
    )


def _standard(cones: Cones) -> Affine:
    """`|x|² <= u v` is `|(u - v, 2x)| <= u + v`."""
    if cones.v is None:
        return Affine.interleave([cones.u, *cones.x])
    return Affine.interleave([cones.u + cones.v, cones.u - cones.v, *(2 * x for x in cones.x)])


def _settings(variable_count: int) -> list[dict[str, Any]]:
    def within(tolerance: float) -> dict[str, Any]:
        return {"tol_feas": tolerance, "tol_gap_abs": tolerance, "tol_gap_rel": tolerance} | _NEARLY

    small = variable_count < _LARGE
    refined = {"iterative_refinement_reltol": 1e-10, "iterative_refinement_abstol": 1e-10}
    fast = (
        within(1e-9) | refined if small else within(1e-7) | {"iterative_refinement_enable": False}
    )
    careful = within(1e-7) | {"max_iter": 400, "max_step_fraction": 0.95}
    return [
        fast,
        careful,
        careful | {"equilibrate_enable": False, "static_regularization_constant": 1e-10},
    ]


def _status(raw: Any) -> Status:
    if str(raw.status) == "AlmostSolved" and raw.r_dual <= 1e-7:
        return Status.SOLVED
    return _STATUS.get(str(raw.status), Status.STALLED)


def _run(data: tuple[Any, ...], options: Mapping[str, Any], clock: Clock) -> Any:
    settings = clarabel.DefaultSettings()
    for name, value in ({"verbose": False, "direct_solve_method": "qdldl"} | dict(options)).items():
        try:
            setattr(settings, name, value)
        except (TypeError, OverflowError) as error:
            raise BadOption(f"solver_options: {name}: {error}") from None
    with clock.deferring_interrupt():
        solver = clarabel.DefaultSolver(*data, settings)
        solver.set_termination_callback(lambda _: clock.should_stop())
        return solver.solve()
