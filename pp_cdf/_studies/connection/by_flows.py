"""Hosting capacity where the new plant is the only decision: by power flows, many buses at once."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pp_cdf._bounds.plant_size import largest_sizes
from pp_cdf._bounds.response import feedback_of
from pp_cdf._core.network.island import Island, fixed_islands, unlimited_slacks
from pp_cdf._core.network.plant_flows import Plants
from pp_cdf._core.network.point import Point
from pp_cdf._core.types import Array
from pp_cdf._pandapower.read.problem import Problem
from pp_cdf._pandapower.schema import UNIT_SIGNS
from pp_cdf._search.capacity import first_limits, fit
from pp_cdf._studies.connection.plants import SAFETY, Hosting
from pp_cdf._studies.connection.waves import in_waves

#: So many nodes go to a worker at a time, which takes it a few seconds on a large grid.
_NODES_PER_TASK = 256
#: So many voltages are worked on at once, which keeps the arrays within the processor's cache.
_BATCH_VOLTAGES = 60_000
#: The bound aims at this share of `target_gap`, which costs hardly more than all of it.
_GAP_SHARE = 0.1
#: Nor does it aim at less than this gap, since the capacity itself is no more exact.
_LEAST_GAP = 5e-6
#: A bound mostly stays loose because a far larger plant is within the limits again, which an OPF
#: takes hundreds of power flows to confirm. Without a time limit, it tries up to this many buses.
_SMALL_NET = 100


@dataclass(frozen=True, eq=False)
class Step:
    """One time step before anything is connected."""

    islands: list[Island]
    unlimited_slacks: Array
    voltage: Array  # of each of the network's buses


@dataclass(frozen=True, eq=False)
class Study:
    """All that is common to the buses. It can be sent to a worker."""

    steps: list[Step]
    direction: complex
    target_gap: float | None
    retries_loose: bool  # whether a bound beyond the target sends its bus to the OPF


@dataclass(frozen=True, eq=False)
class Capacities:
    """For each bus. The size is NaN if the power flows do not settle it."""

    size: Array
    bound: Array
    step: Array
    limit: Array  # a row of that step's limits


def rows_by_flows(
    job: Hosting, buses: Array, power_factor: float, executor: Any
) -> Iterator[dict[int, dict[str, Any]]]:
    """The results of those buses that power flows settle and prove, by position, some at a time."""
    if job.request.cases:
        return
    study = _study(job, buses, power_factor)
    node_of_bus = np.array([problem.grid.node_of_bus[buses] for problem, _ in job.steps])
    # Buses that closed switches join have the same result.
    nodes, place = np.unique(node_of_bus, axis=1, return_inverse=True)
    starts, place = range(0, nodes.shape[1], _NODES_PER_TASK), place.ravel()
    tasks = [nodes[:, start : start + _NODES_PER_TASK] for start in starts]
    outcomes = in_waves(partial(_capacities, study), tasks, executor)
    for start, found in zip(starts, outcomes, strict=True):
        yield {
            buses[k]: _row(job, found, place[k] - start)
            for k in np.flatnonzero(np.isin(place, start + np.flatnonzero(~np.isnan(found.size))))
        }


def _row(job: Hosting, found: Capacities, k: int) -> dict[str, Any]:
    row = {"p_mw": found.size[k] * (1 - SAFETY), "upper_bound_mw": found.bound[k]}
    if np.isinf(found.size[k]):
        return row
    problem, limit = job.steps[found.step[k]][0], found.limit[k]
    limits = problem.network.limits
    table = limits.table[limit]
    element = int(problem.tables[table].index[limits.element[limit]])
    when = {"step": job.profiles.steps[found.step[k]]} if job.profiles.parts else {}
    return row | {"table": table, "element": element, "column": limits.column[limit]} | when


def _study(job: Hosting, buses: Array, power_factor: float) -> Study:
    """The islands of some buses, by position, at each step."""
    steps = [_step(problem, point, buses) for problem, point in job.steps]
    q_per_p = np.sign(power_factor) * np.tan(np.arccos(abs(power_factor)))
    run, is_small = job.request.run, len(steps[0].voltage) <= _SMALL_NET
    direction = UNIT_SIGNS[job.kind] * complex(1, q_per_p)
    return Study(steps, direction, run.target_gap, is_small or run.clock.limit is not None)


def _step(problem: Problem, point: Point, buses: Array) -> Step:
    islands = fixed_islands(problem.network, problem.grid.node_of_bus[buses])
    return Step(islands, unlimited_slacks(problem.network), point.vm * np.exp(1j * point.va))


def _capacities(study: Study, nodes: Array) -> Capacities:
    """For some buses, given as their node at each step: shape (steps, buses)."""
    count = nodes.shape[1]
    found = Capacities(*np.full((2, count), np.inf), *np.zeros((2, count), int))
    for number in range(len(study.steps)):
        _lower_to_step(found, study, number, nodes[number])
    if study.target_gap is not None:
        for number in np.unique(found.step):
            _prove_at_step(found, study, number, nodes[number])
        is_loose = found.bound > found.size * (1 + max(study.target_gap, _LEAST_GAP))
        found.size[is_loose & (study.retries_loose | np.isinf(found.bound))] = np.nan
    return found


def _lower_to_step(found: Capacities, study: Study, number: int, nodes: Array) -> None:
    """Search for the plants that do not fit at the size that the earlier steps have left."""
    step = study.steps[number]
    is_reached = np.isin(nodes, step.unlimited_slacks)
    for island in step.islands:
        before = step.voltage[island.buses]
        for chosen, plants in _batches(study, island, nodes, ~np.isnan(found.size)):
            is_reached[chosen] = True
            if number:
                is_lower = ~fit(plants, found.size[chosen] * (1 - SAFETY), before)
                chosen, plants = chosen[is_lower], plants[is_lower]
            if len(chosen):
                size, found.limit[chosen] = first_limits(plants, before)
                found.size[chosen], found.step[chosen] = (
                    np.minimum(size, found.size[chosen]),
                    number,
                )
    found.size[~is_reached] = np.nan


def _prove_at_step(found: Capacities, study: Study, number: int, nodes: Array) -> None:
    """Bound the plants whose worst step this is."""
    step, is_due = study.steps[number], (found.step == number) & np.isfinite(found.size)
    gap = max(_GAP_SHARE * (study.target_gap or 0), _LEAST_GAP)
    for island in step.islands:
        if not np.isin(nodes[is_due], island.buses).any() or not (feedback := feedback_of(island)):
            continue
        for chosen, plants in _batches(study, island, nodes, is_due):
            size, before = found.size[chosen] * (1 - SAFETY), step.voltage[island.buses]
            found.bound[chosen] = largest_sizes(plants, feedback, size, before, gap)


def _batches(
    study: Study, island: Island, nodes: Array, among: Array
) -> Iterator[tuple[Array, Plants]]:
    """The plants on an island, a few at a time, with their places among the nodes."""
    inside = np.flatnonzero(among & np.isin(nodes, island.buses))
    width = max(_BATCH_VOLTAGES // len(island.buses), 1)
    for first in range(0, len(inside), width):
        chosen = inside[first : first + width]
        bus = np.searchsorted(island.buses, nodes[chosen])
        yield chosen, Plants.at(island, bus, study.direction)
