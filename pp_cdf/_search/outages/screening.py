"""Which limits each outage breaks, or comes near, at one dispatch."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from tqdm import tqdm

from pp_cdf._core.executors import Pool, map_in_order
from pp_cdf._core.flows.solver import Flows, OutageFlows
from pp_cdf._core.network.contingencies import Contingencies
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point, excess
from pp_cdf._core.network.security import Security
from pp_cdf._core.network.table import Table, column, is_among
from pp_cdf._core.tolerances import LIMIT_EXCESS_AFTER_OUTAGE, LIMIT_EXCESS_IF_CONIC
from pp_cdf._core.types import Array
from pp_cdf._search.run import Run

#: A limit is near within this share of its size, or for a voltage or an angle this many pu or rad.
_NEAR, _NEAR_VOLTAGE = 0.15, 0.015
#: Of the outages of one batch that are near a limit and within it, only the nearest are listed.
_LISTED_PER_LIMIT = 3
_TASK_CELLS = 500_000  # buses times outages between two looks at the clock


@dataclass(frozen=True, eq=False)
class Excesses(Table):
    """How far some cases are beyond some of `Contingencies.limits`; negative within them."""

    case: Array = column(int)
    limit: Array = column(int)
    excess: Array = column(float, 0.0)


@dataclass(frozen=True, eq=False)
class Dispatch:
    """The base cases, and what is done or known after some outages. Both are by case."""

    points: Sequence[Point]  # per time step
    moves: Mapping[int, Array] = field(default_factory=dict)
    #: Points that a relaxation gives, in the base case's rows. They stand for power flows.
    known: Mapping[int, Point] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Screening:
    """All outages at one dispatch."""

    broken: Excesses
    #: Limits that are nearly reached, and those that are in the way of a case without a power flow.
    near: Excesses
    without_flow: Array  # cases

    @property
    def insecure(self) -> Array:
        """The cases that break a limit or have no power flow."""
        return np.union1d(self.broken.case, self.without_flow)


@dataclass(frozen=True, eq=False)
class StepAtDispatch:
    """One time step of a dispatch, with the outages in their own numbers."""

    security: Security
    base: Point
    moves: Mapping[int, Array]
    known: Mapping[int, Point]

    @classmethod
    def of(cls, contingencies: Contingencies, dispatch: Dispatch, step: int) -> "StepAtDispatch":
        """One step of a dispatch."""
        first, end = contingencies.first_case[step : step + 2]
        moves, known = (
            {int(case - first): value for case, value in by_case.items() if first <= case < end}
            for by_case in (dispatch.moves, dispatch.known)
        )
        return cls(contingencies.steps[step], dispatch.points[step], moves, known)  # type: ignore[arg-type]

    @cached_property
    def solver(self) -> OutageFlows:
        """The solver of the power flows after the step's outages."""
        return OutageFlows(self.security, self.base)

    def flows(self, numbers: Array) -> Iterator[Flows]:
        """The flows after some of its outages, batch by batch."""
        for flows in self.solver.batches(numbers, self.moves):
            for place in np.flatnonzero(np.isin(flows.numbers, list(self.known))).tolist():
                flows.readings.overwrite(place, self.known[flows.numbers[place]])
                flows.has_converged[place] = True
            yield flows


def screen(contingencies: Contingencies, dispatch: Dispatch, run: Run) -> Screening:
    """Solve the power flow of every case and check its limits, on the run's executor."""
    workers = 1 if run.executor is None else Pool(run.executor).workers
    tasks, screenings = list(_tasks(contingencies, dispatch, workers)), list[Screening]()
    bar = tqdm(
        desc="screening",
        total=len(contingencies),
        unit=" outages",
        delay=3,
        leave=False,
        disable=not run.progress,
    )
    with run.clock.stage("screening"), bar:
        for first in range(0, len(tasks), workers):
            run.clock.check()
            wave = tasks[first : first + workers]
            screenings += map_in_order(_screened, wave, run.executor)
            bar.update(sum(len(task.numbers) for task in wave))
    return _joined(screenings)


@dataclass(frozen=True, eq=False)
class _Task:
    step: StepAtDispatch
    numbers: Array
    first_case: int
    first_limit: int


def _tasks(contingencies: Contingencies, dispatch: Dispatch, workers: int) -> Iterator[_Task]:
    for step, security in enumerate(contingencies.steps):
        count, at_dispatch = len(security.outages), StepAtDispatch.of(contingencies, dispatch, step)
        size = max(min(_TASK_CELLS // len(security.base.buses), -(-count // workers)), 1)
        firsts = int(contingencies.first_case[step]), int(contingencies.first_limit[step])
        for first in range(0, count, size):
            yield _Task(at_dispatch, np.arange(first, min(first + size, count)), *firsts)


def _screened(task: _Task) -> Screening:
    """One task's outages, with cases and limits numbered over all time steps."""
    in_step = _joined([judged(task.step, flows) for flows in task.step.flows(task.numbers)])

    def renumbered(excesses: Excesses) -> Excesses:
        case, limit = excesses.case + task.first_case, excesses.limit + task.first_limit
        return Excesses(case, limit, excesses.excess)

    without_flow = in_step.without_flow + task.first_case
    return Screening(renumbered(in_step.broken), renumbered(in_step.near), without_flow)


def _joined(screenings: Sequence[Screening]) -> Screening:
    return Screening(
        Excesses.join(screening.broken for screening in screenings),
        Excesses.join(screening.near for screening in screenings),
        np.concatenate([np.zeros(0, int), *(screening.without_flow for screening in screenings)]),
    )


def excess_after(security: Security, flows: Flows) -> Array:
    """The excess per checked limit and outage; minus infinity where the element is lost."""
    over = flows.readings.excess(security.checked_limits)
    over[security.lapsing_limits[:, flows.numbers].nonzero()] = -np.inf
    return over


def near_margin(network: Network) -> Array:
    """For each limit, how far within it a case counts as near."""
    is_voltage = is_among(network.limits.quantity, (Quantity.VM, Quantity.ANGLE))
    return np.where(is_voltage, _NEAR_VOLTAGE, _NEAR * network.limit_size)


def judged(step: StepAtDispatch, flows: Flows) -> Screening:
    """The limits that one batch of outages breaks or nears, in the step's own numbers."""
    security, over = step.security, excess_after(step.security, flows)
    margin = near_margin(security.after)[security.checked]
    rows = np.flatnonzero(over.max(axis=1) > -margin)
    limits, over, margin = security.checked[rows], over[rows], margin[rows, None]
    is_conic = np.isin(flows.numbers, list(step.known)) | step.base.is_active_only
    size = security.after.limit_size[limits, None]
    is_over = over > np.where(is_conic, LIMIT_EXCESS_IF_CONIC, LIMIT_EXCESS_AFTER_OUTAGE) * size
    # Where an outage changes nothing, the base case has the limit already.
    change = over - excess(security.after, step.base)[limits, None]
    is_near = ~is_over & (over > -margin) & (np.abs(change) > LIMIT_EXCESS_AFTER_OUTAGE * size)
    if over.shape[1] > _LISTED_PER_LIMIT:
        by_distance = np.argpartition(np.where(is_near, -over, np.inf), _LISTED_PER_LIMIT, axis=1)
        np.put_along_axis(is_near, by_distance[:, _LISTED_PER_LIMIT:], False, axis=1)

    def listed(is_chosen: Array) -> Excesses:
        row, place = np.nonzero(is_chosen)
        return Excesses(flows.numbers[place], limits[row], over[row, place])

    return Screening(
        broken=listed(is_over & flows.has_converged),
        near=listed(is_near | (is_over & ~flows.has_converged)),
        without_flow=flows.numbers[~flows.has_converged],
    )
