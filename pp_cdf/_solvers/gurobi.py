"""Gurobi, through its matrix API."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_cdf._program.affine import Affine
from pp_cdf._program.program import Cones, Program
from pp_cdf._program.solution import Solution, Status
from pp_cdf._solvers.clock import Clock
from pp_cdf._types import Array

#: The licence that comes with `pip install gurobipy` takes this many variables in a conic model.
PIP_LICENCE_VARIABLES = 200
_WAY_OUT = 'Use solver="clarabel" or solver="auto", or give Gurobi a full licence.'
_TOO_LARGE = (
    f"Gurobi's size-limited licence takes {PIP_LICENCE_VARIABLES} variables, "
    f"and this model needs more. {_WAY_OUT}"
)
#: Licences that have refused a model for its size, so that a time series asks only once.
_size_limited: set[tuple[str | None, str]] = set()
# The duals come from a further, linear solve; at its default tolerance prices are 0.05 % off.
_PARAMETERS = {"NonConvex": 0, "QCPDual": 1, "BarQCPConvTol": 1e-9, "BarConvTol": 1e-14}
_CAREFUL = {
    "BarHomogeneous": 1,
    "NumericFocus": 2,
    "DualReductions": 0,
    "BarQCPConvTol": 1e-7,
    "BarConvTol": 1e-11,
}


class Unavailable(Exception):
    """Gurobi is not installed, or its licence does not take the model."""


@dataclass(frozen=True, eq=False)
class Built:
    """A Gurobi model of a program. Its variables are the program's, then `auxiliary`."""

    model: Any
    variables: Any
    auxiliary: Affine
    rows: list[Any]
    cones: list[Any]


def solve(program: Program, parameters: Mapping[str, Any], env: Any, clock: Clock) -> Solution:
    """Solve in the caller's environment, or in one that is released afterwards."""
    try:
        import gurobipy
    except ImportError as error:
        raise Unavailable(
            'gurobipy is not installed. Use solver="clarabel", or pip install gurobipy.'
        ) from error
    large = len(program) > PIP_LICENCE_VARIABLES
    licence = (os.environ.get("GRB_LICENSE_FILE"), repr(parameters))
    if large and env is None and licence in _size_limited:
        raise Unavailable(_TOO_LARGE)
    try:
        with clock.stage("conic solver"), _environment(parameters, env) as opened:
            if large:
                _require_full_licence(opened)
            with gurobipy.Model(env=opened) as model:
                model.Params.OutputFlag = 0
                # Our own environment has the parameters already, and a licence cannot be set twice.
                again = (*_PARAMETERS, *_CAREFUL, "OutputFlag")
                own = {k: v for k, v in parameters.items() if env is not None or k in again}
                return _optimise(program, build(program, model), own, clock)
    except gurobipy.GurobiError as error:
        codes = gurobipy.GRB.Error
        # An environment reports a bad parameter without a code.
        if error.errno in (0, codes.UNKNOWN_PARAMETER, codes.VALUE_OUT_OF_RANGE):
            raise ValueError(f"solver_options: {error}") from error
        if error.errno != codes.SIZE_LIMIT_EXCEEDED:
            raise Unavailable(f"Gurobi refused to solve: {error}. {_WAY_OUT}") from error
        if env is None:
            _size_limited.add(licence)
        raise Unavailable(_TOO_LARGE) from error


@contextmanager
def _environment(parameters: Mapping[str, Any], env: Any) -> Iterator[Any]:
    import gurobipy

    if env is not None:
        yield env
        return
    # Licence settings only count before the start, and so does silence: the start prints a banner.
    with gurobipy.Env(params={"OutputFlag": 0, **parameters}) as own:
        yield own


def _require_full_licence(env: Any) -> None:
    """Get a size-limited licence's refusal from a trivial model, before a large one is built."""
    import gurobipy

    with gurobipy.Model(env=env) as probe:
        probe.Params.OutputFlag = 0
        x = probe.addMVar(PIP_LICENCE_VARIABLES + 1)
        probe.setObjective(x @ x)
        probe.optimize()


def build(program: Program, model: Any) -> Built:
    """State the program in an empty Gurobi model.

    Gurobi only recognises a cone over single variables, so any other entry gets a variable.
    """
    lower, upper, defined = [program.lower.copy()], [program.upper], []

    def single(entry: Affine, floor: float) -> tuple[Array, Array]:
        matrix = entry.matrix(len(program))
        is_variable = (np.diff(matrix.indptr) == 1).all() and not entry.constant.any()
        is_positive = ((matrix.data > 0) & (program.lower[matrix.indices] >= 0)).all()
        if is_variable and (floor < 0 or is_positive):
            return matrix.indices, matrix.data
        first = sum(map(len, lower))
        lower.append(np.full(len(entry), floor))
        upper.append(np.full(len(entry), np.inf))
        defined.append(entry)
        return first + np.arange(len(entry)), np.ones(len(entry))

    entries = [
        (
            [single(x, -np.inf) for x in cones.x],
            []
            if _is_disc(cones)
            else [single(f, 0.0) for f in (cones.u, cones.v) if f is not None],
        )
        for cones in program.cones
    ]
    auxiliary, count = Affine.stack(defined), sum(map(len, lower))
    x = model.addMVar(count, lb=np.concatenate(lower), ub=np.concatenate(upper))

    def add_rows(expression: Affine, sense: str) -> Any:
        return model.addMConstr(expression.matrix(count), x, sense, -expression.constant)

    rows = [add_rows(block.expression, "=" if block.tight else ">") for block in program.rows]
    if defined:
        each = np.arange(len(auxiliary))
        add_rows(
            auxiliary - Affine(each, len(program) + each, np.ones(len(each)), np.zeros(len(each))),
            "=",
        )
    quadratic = []
    for cones, (legs, factors) in zip(program.cones, entries, strict=True):
        left = sum(weight**2 * x[columns] * x[columns] for columns, weight in legs)
        if factors:
            (u, u_weight), (v, v_weight) = factors[0], factors[-1]
            quadratic.append(model.addConstr(left <= u_weight * v_weight * x[u] * x[v]))
        else:
            quadratic.append(model.addConstr(left <= cones.u.constant**2))

    quadratic_part, linear_part, constant = program.expanded_objective(count)
    model.setMObjective(quadratic_part if quadratic_part.nnz else None, linear_part, constant)
    model.update()
    return Built(model, x, auxiliary, rows, quadratic)


def _is_disc(cones: Cones) -> bool:
    return cones.v is None and not len(cones.u.rows)


def _optimise(
    program: Program, built: Built, parameters: Mapping[str, Any], clock: Clock
) -> Solution:
    from gurobipy import GRB

    model = built.model
    ends = {GRB.INFEASIBLE: Status.INFEASIBLE, GRB.UNBOUNDED: Status.UNBOUNDED}
    for attempt in (_PARAMETERS, _CAREFUL):
        clock.check()
        for name, value in {**attempt, **parameters}.items():
            model.setParam(name, value)
        model.Params.TimeLimit = min(model.Params.TimeLimit, max(clock.remaining, 0))
        model.reset()
        model.optimize()
        if model.Status == GRB.INTERRUPTED:
            raise KeyboardInterrupt
        if model.Status in ends:
            return Solution(ends[model.Status], "gurobi", ends[model.Status].value)
        if model.Status == GRB.OPTIMAL and (solution := _read(program, built)):
            return solution
    clock.check()
    return Solution(Status.STALLED, "gurobi", f"no optimum with duals, status {model.Status}")


def _read(program: Program, built: Built) -> Solution | None:
    """The solution, or None if Gurobi could not recover the duals that prove the bound."""
    import gurobipy

    model, x = built.model, built.variables.X[: len(program)]
    duals = np.zeros(program.dual_count)
    try:
        for block, rows in zip(program.rows, built.rows, strict=True):
            duals[block.duals] = rows.Pi
        for cones, rows in zip(program.cones, built.cones, strict=True):
            slope = 2 * cones.u.value(x) if cones.v is None else cones.v.value(x)
            duals[cones.duals] = -rows.QCPi * slope
        reduced_costs = built.variables.RC[: len(program)]
        bound = min(model.ObjVal, model.ObjBound)
    except gurobipy.GurobiError as error:
        if error.errno != gurobipy.GRB.Error.DATA_NOT_AVAILABLE:
            raise
        return None
    return Solution(
        Status.SOLVED, "gurobi", "optimal", model.BarIterCount, x, duals, reduced_costs, bound
    )
