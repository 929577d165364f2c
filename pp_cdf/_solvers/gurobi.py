"""Gurobi, given the program's own matrices."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_cdf._core.clock import Clock
from pp_cdf._core.network.table import ranges
from pp_cdf._core.program.affine import Affine, Variables
from pp_cdf._core.program.program import Cones, Program
from pp_cdf._core.program.solution import Solution, Status
from pp_cdf._core.types import Array
from pp_cdf._solvers.gurobi_licence import environment
from pp_cdf._solvers.options import SolverChoice

# The duals come from a further, linear solve; at its default tolerance prices are 0.05 % off.
_PARAMETERS = {"NonConvex": 0, "QCPDual": 1, "BarQCPConvTol": 1e-9, "BarConvTol": 1e-14}
_CAREFUL = {
    "BarHomogeneous": 1,
    "NumericFocus": 2,
    "DualReductions": 0,
    "BarQCPConvTol": 1e-7,
    "BarConvTol": 1e-11,
}
_INTEGER = {"FeasibilityTol": 1e-8, "IntFeasTol": 1e-7, "NonConvex": 0}
_BETWEEN_CHECKS = 2000  # cones that are added between two looks at the clock


@dataclass(frozen=True, eq=False)
class Built:
    """A Gurobi model of a program. Its variables are the program's, then `auxiliary`."""

    model: Any
    variables: Any
    auxiliary: Affine
    rows: list[Any]
    cones: list[list[Any]]


@dataclass(frozen=True, eq=False)
class Binaries:
    """The variables that are 0 or 1, and their values in a known answer."""

    columns: Array
    start: Array | None = None


def attempts(program: Program, choice: SolverChoice, clock: Clock) -> Iterator[Solution]:
    """Solve with fast settings, and again with careful ones if asked."""
    for parameters in (_PARAMETERS, _PARAMETERS | _CAREFUL):
        with _stated(program, choice, clock) as built:
            solution = _optimise(program, built, _with_callers(parameters, choice), clock)
        yield solution


def solve_integer(
    program: Program, binaries: Binaries, gap: float, choice: SolverChoice, clock: Clock
) -> tuple[Array | None, float]:
    """The best solution, if any, and Gurobi's bound; also at the time limit."""
    with _stated(program, choice, clock) as built:
        from gurobipy import GRB

        model, variables = built.model, built.variables
        variables[binaries.columns].VType = "B"
        if binaries.start is not None:
            variables[binaries.columns].Start = binaries.start.astype(float)
        _run(model, _with_callers(_INTEGER | {"MIPGap": gap}, choice), clock)
        if model.Status == GRB.INTERRUPTED and clock.remaining > 0:
            raise KeyboardInterrupt
        if not model.SolCount:
            return None, -np.inf
        return variables.X[: len(program)], model.ObjBound


@contextmanager
def _stated(program: Program, choice: SolverChoice, clock: Clock) -> Iterator[Built]:
    """The program in a Gurobi model, which is released afterwards."""
    with clock.stage("conic solver"), environment(choice, len(program)) as env:
        import gurobipy

        with gurobipy.Model(env=env) as model:
            model.Params.OutputFlag = 0
            yield build(program, model, clock)


def _with_callers(ours: Mapping[str, Any], choice: SolverChoice) -> dict[str, Any]:
    """The caller's parameters come last, and so count. Gurobi ignores the case of their names."""
    theirs = dict(choice.gurobi)
    if choice.gurobi_env is None:
        # Our own environment has them already, and a licence cannot be set twice. Only those are
        # repeated that ours would override.
        overridden = {name.lower() for name in (*ours, "OutputFlag")}
        theirs = {name: value for name, value in theirs.items() if name.lower() in overridden}
    return {name: value for name, value in ours.items() if name not in theirs} | theirs


def _run(model: Any, parameters: Mapping[str, Any], clock: Clock) -> None:
    for name, value in parameters.items():
        model.setParam(name, value)
    model.Params.TimeLimit = min(model.Params.TimeLimit, max(clock.remaining, 0))
    with clock.deferring_interrupt():
        model.optimize(lambda running, _: running.terminate() if clock.should_stop() else None)


def build(program: Program, model: Any, clock: Clock) -> Built:
    """State the program in an empty Gurobi model.

    A disc is a convex quadratic row as it stands. Gurobi only recognises any other cone over
    single variables, so there an entry that is a sum gets a variable.
    """
    lower, defined = [program.lower], []

    def as_variable(entry: Affine, floor: float) -> Affine:
        is_variable = np.array_equal(entry.rows, np.arange(len(entry))) and not entry.constant.any()
        is_positive = ((entry.coefficients > 0) & (program.lower[entry.columns] >= 0)).all()
        if is_variable and (floor < 0 or is_positive):
            return entry
        added = Variables(sum(map(len, lower)), np.ones(len(entry)))
        lower.append(np.full(len(entry), floor))
        defined.append((entry, added))
        return added

    products = []
    for cones in program.cones:
        if _is_disc(cones):
            legs, u, v = list(cones.x), cones.u, cones.u
        else:
            legs, u = [as_variable(x, -np.inf) for x in cones.x], as_variable(cones.u, 0.0)
            v = u if cones.v is None else as_variable(cones.v, 0.0)
        products.append([*((x, x) for x in legs), (-u, v)])
    count = sum(map(len, lower))
    upper = np.r_[program.upper, np.full(count - len(program), np.inf)]
    x = model.addMVar(count, lb=np.concatenate(lower), ub=upper)

    def add_rows(expression: Affine, sense: str) -> Any:
        clock.check()
        return model.addMConstr(expression.matrix(count), x, sense, -expression.constant)

    rows = [add_rows(block.expression, "=" if block.tight else ">") for block in program.rows]
    for entry, added in defined:
        add_rows(entry - added, "=")
    variables = np.array(x.tolist(), dtype=object)
    quadratic = [_add_quadratic_rows(model, variables, pairs, clock) for pairs in products]
    quadratic_part, linear_part, constant = program.expanded_objective(count)
    model.setMObjective(quadratic_part if quadratic_part.nnz else None, linear_part, constant)
    model.update()
    return Built(model, x, Affine.stack([entry for entry, _ in defined]), rows, quadratic)


def _is_disc(cones: Cones) -> bool:
    return cones.v is None and not len(cones.u.rows) and not any(x.constant.any() for x in cones.x)


def _add_quadratic_rows(
    model: Any, variables: Array, products: Sequence[tuple[Affine, Affine]], clock: Clock
) -> list[Any]:
    """`sum(left * right) <= 0`. Gurobi takes one such row at a time, and fastest as triplets."""
    from gurobipy import QuadExpr

    factors, lefts, rights, starts = _quadratic_terms(variables, products)
    limits = -np.sum([left.constant * right.constant for left, right in products], axis=0)
    added = []
    for row, limit in enumerate(limits.tolist()):
        if row % _BETWEEN_CHECKS == 0:
            clock.check()
        terms, expression = slice(starts[row], starts[row + 1]), QuadExpr()
        expression.addTerms(factors[terms], lefts[terms], rights[terms])
        added.append(model.addQConstr(expression, "<", limit))
    return added


def _quadratic_terms(
    variables: Array, products: Sequence[tuple[Affine, Affine]]
) -> tuple[list[float], list[Any], list[Any], list[int]]:
    """Each term's factor and two variables, with like terms merged, and where each row starts."""
    size, count, terms = len(variables), len(products[0][0]), []
    for left, right in products:
        first, second = left.matrix(size).tocoo(), right.matrix(size)
        entry, other = ranges(second.indptr[first.row], np.diff(second.indptr)[first.row])
        i, j = first.col[entry].astype(np.int64), second.indices[other].astype(np.int64)
        pair = np.minimum(i, j) * size + np.maximum(i, j)
        terms.append((first.row[entry], pair, first.data[entry] * second.data[other]))
    row, pair, factor = map(np.concatenate, zip(*terms, strict=True))
    order = np.lexsort((pair, row))
    is_new = np.r_[True, (np.diff(row[order]) != 0) | (np.diff(pair[order]) != 0)][: len(row)]
    factors = np.bincount(np.cumsum(is_new) - 1, factor[order]).tolist()
    lefts, rights = (variables[side].tolist() for side in np.divmod(pair[order][is_new], size))
    starts = np.searchsorted(row[order][is_new], np.arange(count + 1)).tolist()
    return factors, lefts, rights, starts


def _optimise(
    program: Program, built: Built, parameters: Mapping[str, Any], clock: Clock
) -> Solution:
    from gurobipy import GRB

    model = built.model
    ends = {GRB.INFEASIBLE: Status.INFEASIBLE, GRB.UNBOUNDED: Status.UNBOUNDED}
    _run(model, parameters, clock)
    if model.Status == GRB.OPTIMAL and (solution := _read(program, built)):
        return solution
    clock.check()
    if model.Status == GRB.INTERRUPTED:
        raise KeyboardInterrupt
    if model.Status in ends:
        return Solution(ends[model.Status], "gurobi", ends[model.Status].value)
    return Solution(Status.STALLED, "gurobi", f"no optimum with duals, status {model.Status}")


def _read(program: Program, built: Built) -> Solution | None:
    """The solution, or None if Gurobi could not recover the duals that prove the bound."""
    import gurobipy

    model, x = built.model, built.variables.X[: len(program)]
    duals, cone_duals = np.zeros(program.dual_count), []
    try:
        for block, rows in zip(program.rows, built.rows, strict=True):
            duals[block.duals] = rows.Pi
        for cones, rows in zip(program.cones, built.cones, strict=True):
            cone_duals.append(cones.duals_at(x, -np.array(model.getAttr("QCPi", rows))))
            duals[cones.duals] = cone_duals[-1][0]
        reduced_costs = built.variables.RC[: len(program)]
        bound = min(model.ObjVal, model.ObjBound)
    except gurobipy.GurobiError as error:
        if error.errno != gurobipy.GRB.Error.DATA_NOT_AVAILABLE:
            raise
        return None
    iterations = model.BarIterCount
    return Solution(
        Status.SOLVED, "gurobi", "optimal", iterations, x, duals, reduced_costs, bound, cone_duals
    )
