"""Whole positions for tap changers and switched shunts: round, re-solve, improve."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, product

import numpy as np

from pp_cdf._formulations.objective import objective_scale
from pp_cdf._network.forms import Quantity
from pp_cdf._network.network import FROM_TAP, TO_TAP, Network
from pp_cdf._network.point import Point
from pp_cdf._search.continuous import realise, relax
from pp_cdf._search.directions import settle
from pp_cdf._search.run import Answer, NoAnswer, Run, Stalled
from pp_cdf._solvers.clock import OutOfTime
from pp_cdf._types import Array

_MOST_TRIALS, _TRIAL_BUSES, _LEAST_TRIALS = 120, 6000, 6  # budget: solves, and solves x buses
_CLOSE_ENOUGH = 1e-4  # to the continuous optimum, which no whole positions can beat


def make_whole(network: Network, run: Run, relaxed: Point) -> Answer:
    """From a continuous optimum to one with whole positions, and one direction for every unit."""
    return (_whole_steps if len(network.steppers) else settle)(network, run, relaxed)


def _whole_steps(network: Network, run: Run, relaxed: Point) -> Answer:
    """The best whole positions found near the continuous optimum."""
    try:
        ideal = Answer(network, realise(network, run, relaxed))
    except Stalled:
        ideal = Answer(network, relaxed)
    search, target = _Search(network, run), ideal.point.position
    search.attempt(_round_safely(network, ideal.point))
    if search.best is None:
        search.attempt(np.round(target))
    if search.best is None:
        search.attempt(_round_in_turn(network, run, target))
    budget = np.clip(_TRIAL_BUSES // len(network.buses), _LEAST_TRIALS, _MOST_TRIALS)
    enough = ideal.merit + _CLOSE_ENOUGH * max(abs(ideal.merit), 1e-3 * objective_scale(network))
    while search.best is None or search.best.merit > enough:
        centre = np.round(target) if search.best is None else search.best.position
        moves = (move for move in _neighbours(centre, target) if len(search.tried) <= budget)
        try:
            if not any(search.attempt(move) for move in moves):
                break
        except OutOfTime:
            if search.best is None:
                raise
            return replace(search.best, cut_short=True)
    if search.best is None:
        raise Stalled("no whole tap and shunt positions were found that meet the limits")
    return search.best


class _Search:
    def __init__(self, network: Network, run: Run) -> None:
        self.network, self.run = network, run
        # A neighbour that is slow to solve is nearly always infeasible, and only a chance lost.
        self.hasty = replace(run.with_patience(22 + len(network.buses) // 50), persistent=False)
        self.best: Answer | None = None
        self.tried: set[tuple[float, ...]] = set()

    def attempt(self, position: Array) -> bool:
        """Solve at new positions; True if they are the best so far."""
        steppers, key = self.network.steppers, tuple(position)
        if (
            key in self.tried
            or ((position < steppers.lowest) | (position > steppers.highest)).any()
        ):
            return False
        self.tried.add(key)
        plain = self.network.stepped(position)
        to_beat = np.inf if self.best is None else self.best.merit - 1e-8 * abs(self.best.merit)
        try:
            relaxed = relax(plain, self.run)
            if relaxed.lower_bound >= to_beat and not plain.limits.soft.any():
                return False
            answer = settle(plain, self.run if self.best is None else self.hasty, relaxed.point)
        except NoAnswer:
            return False
        if answer.merit < to_beat:
            self.best = replace(answer, position=position + 0.0)  # no negative zero
        return answer.merit < to_beat


def _round_safely(network: Network, point: Point) -> Array:
    """Round away from the voltage limits if those of one side bind, and else to the nearest."""
    limits, steppers, target = network.limits, network.steppers, point.position
    binds = (limits.quantity == Quantity.VM) & (limits.kind == "voltage")
    sides = set(limits.side[binds & (point.shadow > 1e-5 * objective_scale(network))])
    if len(sides) != 1:
        return np.round(target)
    # How a step moves the voltages behind a transformer, or at a shunt.
    lift = np.select(
        [steppers.kind == FROM_TAP, steppers.kind == TO_TAP],
        [-steppers.gain.real, steppers.gain.real],
        steppers.gain.imag,
    )
    return np.where(lift * sides.pop() > 0, np.floor(target + 1e-3), np.ceil(target - 1e-3))


def _neighbours(centre: Array, target: Array) -> Iterator[Array]:
    """Single steps, towards the continuous optimum first; then steps of two devices at once."""
    order = np.argsort(-np.abs(target - centre), kind="stable")
    towards = np.where(target >= centre, 1.0, -1.0)
    for count in (1, 2):
        for signs in product((1, -1), repeat=count):
            for devices in combinations(order[: None if count == 1 else 8], count):
                moved = centre.copy()
                moved[list(devices)] += signs * towards[list(devices)]
                yield moved


def _round_in_turn(network: Network, run: Run, target: Array) -> Array:
    """Fix the positions nearest to whole ones, let the rest make up for it, and repeat."""
    fixed, target = np.full(len(target), np.nan), target.copy()
    while len(free := np.flatnonzero(np.isnan(fixed))) > 1:
        nearest = free[np.argsort(np.abs(target - np.round(target))[free], kind="stable")]
        chosen = nearest[: len(free) // 2]
        for rounding in (np.round, np.floor, np.ceil):
            fixed[chosen] = rounding(target[chosen])
            partly = network.stepped(fixed)
            try:
                target[np.isnan(fixed)] = realise(partly, run, relax(partly, run).point).position
                break
            except NoAnswer:
                continue
        else:
            return np.round(target)
    return np.where(np.isnan(fixed), np.round(target), fixed)
