"""The P-Q area at a connection point, from the furthest dispatch in some directions."""

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from pp_cdf._core.errors import InvalidNet, SolverFailed
from pp_cdf._core.executors import map_in_order
from pp_cdf._core.network.expressions import Expressions, Objective
from pp_cdf._core.network.point import Point
from pp_cdf._core.progress import shows_progress
from pp_cdf._core.result import FlexibilityArea
from pp_cdf._core.tolerances import CONIC_ACCURACY, NEGLIGIBLE
from pp_cdf._core.types import Array, Net
from pp_cdf._core.warnings import warn
from pp_cdf._pandapower.read.builder import NetworkBuilder
from pp_cdf._pandapower.read.constraints import result_expressions
from pp_cdf._pandapower.read.objectives import total
from pp_cdf._pandapower.read.problem import Problem, read_problem
from pp_cdf._pandapower.read.switches import picked
from pp_cdf._pandapower.tables import Tables
from pp_cdf._pandapower.write.columns import result_columns
from pp_cdf._pandapower.write.results import write_results
from pp_cdf._pandapower.write.setpoints import set_points_of
from pp_cdf._search.run import Answer
from pp_cdf._solvers.gurobi_licence import session
from pp_cdf._studies.connection.extremes import extreme, refuse
from pp_cdf._studies.opf.request import Request, read_request
from pp_cdf._studies.opf.summary import stored_options
from pp_cdf._studies.over_time.steps import essentials

_COLUMNS = {"ext_grid": ("p_mw", "q_mvar"), "trafo": ("p_hv_mw", "q_hv_mvar")}
_AXES = np.array([1, 1j, -1, -1j])
#: An edge gets no further direction if it is shorter than this share of the area's size, or turns
#: by fewer radians; nor if it can hide less than the second share of the size squared.
_LEAST_EDGE, _LEAST_AREA = 1e-3, 1e-5


@dataclass(frozen=True, eq=False)
class _Corner:
    power: complex
    reach: float  # no power flow goes further in its direction
    point: Point
    set_points: dict[tuple[str, str], pd.Series]


@dataclass(frozen=True, eq=False)
class _Connection:
    """Powers and directions are complex: P + jQ."""

    net: Net
    request: Request
    table: str
    elements: Array

    def power(self, builder: NetworkBuilder) -> list[Expressions]:
        """P and Q, summed over the elements."""
        columns = _COLUMNS[self.table]
        return [result_expressions(builder, self.table, self.elements, c).total() for c in columns]

    def furthest(self, start: Point | None, origin: complex, direction: complex) -> _Corner:
        """The power flow that goes furthest from an origin in a direction."""

        def objectives(builder: NetworkBuilder) -> list[Objective]:
            p, q = self.power(builder)
            away = (p + -origin.real) * -direction.real + (q + -origin.imag) * -direction.imag
            measures = (replace(total("", part), weight=0.0) for part in (p, q))
            return [total("reach", away), *measures]

        problem = read_problem(
            Tables(self.net), replace(self.request.options, objective=objectives)
        )
        try:
            answer = extreme(problem, self.request, start).answer
        except InvalidNet:
            raise InvalidNet("the area has no end: give the units limits on P and Q") from None
        p, q = (part.value(answer.point.values) for part in problem.network.objectives[1:])
        set_points = _set_points(problem, answer)
        return _Corner(complex(p, q), -answer.lower_bound, answer.point, set_points)


def _set_points(problem: Problem, answer: Answer) -> dict[tuple[str, str], pd.Series]:
    solved = copy.copy(problem.tables.net)
    summary = {"model": "ac"} | stored_options(problem.options)
    write_results(solved, result_columns(problem, answer.point, answer.position), 0.0, summary)
    return {
        (table, column): pd.Series(values, solved[table].index)[where]
        for table, column, where, values in set_points_of(Tables(solved))
    }


@session()
def flexibility_area(
    net: Net,
    ext_grid: int | None = None,
    trafo: int | list[int] | None = None,
    *,
    directions: int = 24,
    target_gap: float = 0.005,
    executor: Any = None,
    progress: bool | None = None,
    **kwargs: Any,
) -> FlexibilityArea:
    """The P and Q that the controllable units can make the net draw at a connection point.

    Args:
        net: the net. It is not changed.
        ext_grid: the index of the ext_grid whose ``res_ext_grid`` power is meant.
        trafo: or that of a transformer, or of several in parallel, for the power into the hv side.
        directions: in how many directions to go at most, where the two polygons differ the most.
        target_gap: how close the bound in each should be, as a share of its distance.
        executor: a ``concurrent.futures.Executor`` or a ``dask.distributed.Client``.
        progress: whether to show a bar. The default is to show it in a terminal or a notebook.
        kwargs: as for :func:`hosting_capacity`.

    Raises:
        InvalidNet, OPFInfeasible, SolverFailed: as :func:`runopp`.
    """
    refuse(kwargs, "flexibility_area")
    if (ext_grid is None) == (trafo is None):
        raise ValueError("name the connection point with either ext_grid or trafo")
    if not isinstance(directions, int | np.integer) or directions < 4 or target_gap is None:
        raise ValueError("directions must be a whole number from 4 up, and target_gap a number")
    tables = Tables(net)
    table, labels = ("trafo", trafo) if ext_grid is None else ("ext_grid", ext_grid)
    request = read_request(net, kwargs | {"target_gap": target_gap, "executor": executor})
    elements = np.flatnonzero(picked(tables[table], np.atleast_1d(np.asarray(labels)), table))
    problem = read_problem(tables, replace(request.options, objective="none"))
    rows = problem.dispatch.of[table] if trafo is None else problem.grid.placements[table].branch[0]
    tables[table].fault(elements[rows[elements] < 0], "in_service", "carries no power")
    tables.raise_faults()
    warn(request.notes + tables.notes)
    request = replace(request, run=replace(request.run, executor=None))
    connection = _Connection(essentials(net, request.options), request, table, elements)
    return _explore(connection, directions, problem.network.power_scale, executor, progress)


def _explore(
    connection: _Connection,
    directions: int,
    power_scale: float,
    executor: Any,
    progress: bool | None,
) -> FlexibilityArea:
    """Go along the axes, and then towards the edges that may hide the most area."""
    request = connection.request
    rough = replace(connection, request=replace(request, run=replace(request.run, target_gap=None)))
    first = [rough.furthest(None, 0j, axis) for axis in _AXES]
    ends = [corner.power for corner in first]
    centre, size = complex(np.mean(ends)), np.abs(np.subtract.outer(ends, ends)).max()
    if size < CONIC_ACCURACY * power_scale:
        raise InvalidNet("nothing that is controllable changes the power at the connection point")
    found: dict[complex, _Corner] = {}
    asked, task = list(_AXES), partial(_towards, connection, centre, size)
    with tqdm(
        total=directions, unit="direction", delay=1, disable=not shows_progress(progress)
    ) as bar:
        while asked:
            known = [*first, *found.values()]
            reached = np.array([corner.power for corner in known])
            starts = [(known[np.argmax((reached / d).real)].point, d) for d in asked]
            found |= zip(asked, map_in_order(task, starts, executor), strict=True)
            bar.update(len(asked))
            asked = _widest(found, size)[: min(4, directions - len(found))]
    outer = centre + _within({direction: corner.reach for direction, corner in found.items()})
    return _area(list(found.values()), outer, size)


def _area(corners: list[_Corner], outer: Array, size: float) -> FlexibilityArea:
    def as_table(power: Array) -> pd.DataFrame:
        return pd.DataFrame({"p_mw": power.real, "q_mvar": power.imag})

    power = np.array([corner.power for corner in corners])
    order = _in_order(power, CONIC_ACCURACY * size)
    dispatch = {
        key: pd.DataFrame([corners[k].set_points.get(key, pd.Series()) for k in order])
        for key in dict.fromkeys(key for corner in corners for key in corner.set_points)
    }
    outer = outer[_in_order(outer, NEGLIGIBLE * size)]
    return FlexibilityArea(as_table(power[order]), as_table(outer), dispatch)


@session()
def _towards(
    connection: _Connection, centre: complex, size: float, task: tuple[Point, complex]
) -> _Corner:
    """The corner in a direction.

    Distances count from a little behind the centre, since a relative gap on a distance near zero
    could never be closed.
    """
    behind = size / 20
    corner = connection.furthest(task[0], centre - behind * task[1], task[1])
    return replace(corner, reach=corner.reach - behind)


def _widest(found: dict[complex, _Corner], size: float) -> list[complex]:
    """The normals of the edges between corners that may hide the largest triangles."""
    order, hidden = sorted(found, key=np.angle), {}
    for first, second in zip(order, [*order[1:], order[0]], strict=True):
        edge = found[second].power - found[first].power
        normal = -1j * edge / (abs(edge) or 1)
        left, right = np.angle(normal / first), np.angle(second / normal)
        if min(abs(edge) / size, left, right) > _LEAST_EDGE and left + right < np.pi:
            hidden[normal] = abs(edge) ** 2 / (1 / np.tan(left) + 1 / np.tan(right))
    return [
        normal
        for normal in sorted(hidden, key=hidden.__getitem__, reverse=True)
        if hidden[normal] > _LEAST_AREA * size**2
    ]


def _within(reach: dict[complex, float]) -> Array:
    """The corners of the polygon in which no point goes further in any direction."""
    right, top, left, bottom = (reach[axis] for axis in _AXES)
    if not np.isfinite(right + top + left + bottom):
        raise SolverFailed("No bound on the area was proven.")
    corners = np.array(
        [right + 1j * top, -left + 1j * top, -left - 1j * bottom, right - 1j * bottom]
    )
    for direction, most in reach.items():
        beyond, kept = (corners / direction).real - most, []
        for here, there, out, next_out in zip(
            corners, np.roll(corners, -1), beyond, np.roll(beyond, -1), strict=True
        ):
            kept += [here] * int(out <= 0)
            if (out <= 0) != (next_out <= 0):
                kept.append(here + (there - here) * out / (out - next_out))
        corners = np.array(kept)
    return corners


def _in_order(corners: Array, least_distance: float) -> Array:
    """The positions of the corners: anticlockwise, and each once."""
    order = np.argsort(np.angle(corners - corners.mean()))
    is_new = np.abs(corners[order] - np.roll(corners[order], 1)) > least_distance
    return order[is_new] if is_new.any() else order[:1]
