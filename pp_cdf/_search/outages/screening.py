"""Which limits each outage breaks at one dispatch."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from tqdm import tqdm

from pp_cdf._core.executors import Pool, map_in_order
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.point import Point, excess
from pp_cdf._core.network.security import Rows, Security
from pp_cdf._core.types import Array
from pp_cdf._search.outages.flows import OutageFlows
from pp_cdf._search.run import Run

#: Relative excess that is no more than the tolerance of an OPF and a power flow together.
TOLERATED = 2e-6
_CELLS = 40_000  # of one batch: buses times outages


@dataclass(frozen=True, eq=False)
class Screened:
    """One outage at one dispatch."""

    limits: Array  # those of `Security.after` that it breaks
    excess: Array
    is_flow: bool = True  # there is a power flow at these set points

    @property
    def is_secure(self) -> bool:
        """Whether all is well."""
        return self.is_flow and not len(self.limits)


def points_after(
    security: Security, point: Point, chosen: Sequence[int], known: Mapping[int, Point]
) -> Iterator[tuple[int, Rows, Point | None]]:
    """Each chosen outage's rows and power flow, unless its point is `known`."""
    flows, size = OutageFlows(security, point), max(_CELLS // len(security.base.buses), 8)
    for first in range(0, len(chosen), size):
        rows = {k: security.rows(k) for k in chosen[first : first + size]}
        own = [k for k in rows if k not in known and rows[k].of[Quantity.VM].any()]
        found = flows.each([security.outages[k] for k in own], [rows[k] for k in own])
        points = dict(zip(own, found, strict=True))
        yield from ((k, rows[k], points.get(k, known.get(k, point))) for k in rows)


def judged(security: Security, rows: Rows, point: Point | None) -> Screened:
    """The limits that a point after an outage breaks."""
    if point is None:
        return Screened(np.zeros(0, int), np.zeros(0), is_flow=False)
    network = security.after
    over = excess(network, point)
    broken = np.flatnonzero(over > TOLERATED * network.limit_size)
    broken = broken[security.applying(rows)[broken]] if len(broken) else broken
    is_off = np.abs(network.equations.value(point.values)) > 1e-5 * network.power_scale
    return Screened(broken, over[broken], not (is_off & rows.equations).any())


def screen(
    security: Security, point: Point, known: Mapping[int, Point], run: Run
) -> list[Screened]:
    """Every outage."""
    count, found = len(security.outages), list[Screened]()
    task = partial(_screen_some, security, point, known)
    wave = 1 if run.executor is None else Pool(run.executor).workers
    size = min(max(8 * _CELLS // len(security.base.buses), 64), -(-count // wave)) or 1
    parts = [range(first, min(first + size, count)) for first in range(0, count, size)]
    with (
        run.clock.stage("screening"),
        tqdm(
            desc="screening",
            total=count,
            unit=" outages",
            delay=3,
            leave=False,
            disable=not run.progress,
        ) as bar,
    ):
        for first in range(0, len(parts), wave):
            run.clock.check()
            for part in map_in_order(task, parts[first : first + wave], run.executor):
                found += part
                bar.update(len(part))
    return found


def _screen_some(
    security: Security, point: Point, known: Mapping[int, Point], chosen: range
) -> list[Screened]:
    return [
        judged(security, rows, own) for _, rows, own in points_after(security, point, chosen, known)
    ]
