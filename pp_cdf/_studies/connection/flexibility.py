"""The P-Q area at a connection point, from the furthest dispatch in some directions."""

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
from pp_cdf._core.types import Array, Net
from pp_cdf._core.warnings import warn
from pp_cdf._pandapower.read.builder import NetworkBuilder
from pp_cdf._pandapower.read.constraints import result_expressions
from pp_cdf._pandapower.read.objectives import total
from pp_cdf._pandapower.read.problem import read_problem
from pp_cdf._pandapower.read.switches import picked
from pp_cdf._pandapower.tables import Tables
from pp_cdf._solvers.gurobi_licence import session
from pp_cdf._studies.connection.extremes import extreme, refuse
from pp_cdf._studies.opf.request import Request, read_request
from pp_cdf._studies.series.steps import essentials

_COLUMNS = {"ext_grid": ("p_mw", "q_mvar"), "trafo": ("p_hv_mw", "q_hv_mvar")}
_AXES = np.array([1, 1j, -1, -1j])


@dataclass(frozen=True, eq=False)
class _Connection:
    """Powers and directions are complex: P + jQ."""

    net: Net
    request: Request
    table: str
    elements: Array

    def power(self, builder: NetworkBuilder) -> list[Expressions]:
        """P and Q, summed over the elements."""
        own = (
            result_expressions(builder, self.table, self.elements, c) for c in _COLUMNS[self.table]
        )
        return [part.sum_by(0 * self.elements, 1) for part in own]

    def furthest(
        self, start: Point | None, origin: complex, direction: complex
    ) -> tuple[complex, float, Point]:
        """The power that goes furthest in a direction, and how far from the origin any can."""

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
        return complex(p, q), -answer.lower_bound, answer.point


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
    tables, (table, labels) = (
        Tables(net),
        ("trafo", trafo) if ext_grid is None else ("ext_grid", ext_grid),
    )
    request = read_request(net, kwargs | {"target_gap": target_gap, "executor": executor})
    elements = np.flatnonzero(picked(tables[table], np.atleast_1d(np.asarray(labels)), table))
    problem = read_problem(tables, replace(request.options, objective="none"))
    rows = problem.dispatch.of[table] if trafo is None else problem.grid.placements[table].branch[0]
    tables[table].fault(elements[rows[elements] < 0], "in_service", "carries no power")
    tables.raise_faults()
    warn(request.notes + tables.notes)
    request = replace(request, run=replace(request.run, executor=None))
    connection = _Connection(essentials(net), request, table, elements)

    rough = replace(connection, request=replace(request, run=replace(request.run, target_gap=None)))
    ends, _, points = zip(*(rough.furthest(None, 0j, axis) for axis in _AXES), strict=True)
    centre, size = complex(np.mean(ends)), np.abs(np.subtract.outer(ends, ends)).max()
    if size < 1e-6 * problem.network.power_scale:
        raise InvalidNet("nothing that is controllable changes the power at the connection point")
    found: dict[complex, tuple[complex, float, Point]] = {}
    asked, task = list(_AXES), partial(_towards, connection, centre, size)
    with tqdm(
        total=directions, unit="direction", delay=1, disable=not shows_progress(progress)
    ) as bar:
        while asked:
            known = [
                *zip(ends, points, strict=True),
                *((end, own) for end, _, own in found.values()),
            ]
            reached, flows = zip(*known, strict=True)
            starts = [(flows[np.argmax((np.array(reached) / d).real)], d) for d in asked]
            found |= zip(asked, map_in_order(task, starts, executor), strict=True)
            bar.update(len(asked))
            asked = _widest(found, size)[: min(4, directions - len(found))]
    corners = _in_order(np.array([end for end, _, _ in found.values()]), size)
    outer = centre + _within({direction: reach for direction, (_, reach, _) in found.items()})
    return FlexibilityArea(
        *(
            pd.DataFrame({"p_mw": own.real, "q_mvar": own.imag})
            for own in (corners, _in_order(outer, 1e-3 * size))
        )
    )


@session()
def _towards(
    connection: _Connection, centre: complex, size: float, task: tuple[Point, complex]
) -> tuple[complex, float, Point]:
    """Measured from a little behind the centre, the distance is never so small that its gap is."""
    behind = size / 20
    end, reach, point = connection.furthest(task[0], centre - behind * task[1], task[1])
    return end, reach - behind, point


def _widest(found: dict[complex, tuple[complex, float, Point]], size: float) -> list[complex]:
    """The normals of the edges between corners that may hide the largest triangles."""
    order, hidden = sorted(found, key=np.angle), {}
    for first, second in zip(order, [*order[1:], order[0]], strict=True):
        edge = found[second][0] - found[first][0]
        normal = -1j * edge / (abs(edge) or 1)
        left, right = np.angle(normal / first), np.angle(second / normal)
        if abs(edge) > 1e-3 * size and min(left, right) > 1e-3 and left + right < np.pi:
            hidden[normal] = abs(edge) ** 2 / (1 / np.tan(left) + 1 / np.tan(right))
    return [
        normal
        for normal in sorted(hidden, key=hidden.__getitem__, reverse=True)
        if hidden[normal] > 1e-5 * size**2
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


def _in_order(corners: Array, size: float) -> Array:
    """Anticlockwise, and each once."""
    corners = corners[np.argsort(np.angle(corners - corners.mean()))]
    is_new = np.abs(corners - np.roll(corners, 1)) > 1e-6 * size
    return corners[is_new] if is_new.any() else corners[:1]
