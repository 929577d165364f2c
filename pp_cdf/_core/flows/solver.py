"""The power flow after each outage, from one factorisation at the base case.

A branch's outage changes the Jacobian in four rows and columns, which Woodbury's identity takes
up. In the DC model, that gives the line outage distribution factors. Where steps with this matrix
do not converge, Newton's method runs on the case alone.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pp_cdf._core.flows.equations import FlowEquations, Losses
from pp_cdf._core.flows.readings import Readings
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.point import Point
from pp_cdf._core.network.security import Security
from pp_cdf._core.types import Array

_TOLERANCE = 1e-8  # of a step: radians and pu
_LONGEST_STEP, _DIVERGED, _COLLAPSED = 0.5, 2.0, 0.1  # two steps and a voltage, in those units
_CHORD_STEPS, _NEWTON_STEPS = 25, 20
_BATCH_CELLS, _LEAST_BATCH = 40_000, 16  # buses times outages, and outages


@dataclass(frozen=True, eq=False)
class Flows:
    """The power flows after some outages, with a column for each.

    Where there is none, the state is the last that led towards one. It shows what is in the way.
    """

    numbers: Array
    losses: Losses
    state: Array
    has_converged: Array
    readings: Readings

    def point(self, column: int, base: Point) -> Point:
        """One of them in the rows of the base case."""
        readings, breakpoints = self.readings[column], self.readings.network.breakpoints
        vm, power, flow = readings.vm[:, 0], readings.power[:, 0], readings.flow[:, 0]
        values = base.values | {
            Quantity.VM: vm,
            Quantity.W: vm**2,
            Quantity.P: power.real,
            Quantity.Q: power.imag,
            Quantity.FLOW_P: flow.real,
            Quantity.FLOW_Q: flow.imag,
            Quantity.SHORTFALL: readings.of(Quantity.SHORTFALL, np.arange(len(breakpoints)))[:, 0],
            Quantity.ANGLE: readings.angle[:, 0],
        }
        current = readings.of(Quantity.CURRENT, np.arange(len(flow)))[:, 0]
        va = self.state[: len(vm), column]
        return replace(base, vm=vm, va=va, values=values, current_squared=current**2, penalty=0.0)


class OutageFlows:
    """At the set points of a base case."""

    def __init__(self, security: Security, base: Point) -> None:
        self.security, self.equations = security, FlowEquations(security, base)

    def batches(self, numbers: Array, moves: Mapping[int, Array]) -> Iterator[Flows]:
        """The flows after some outages, as many at a time as fit the processor's cache."""
        size = max(_BATCH_CELLS // self.equations.bus_count, _LEAST_BATCH)
        for first in range(0, len(numbers), size):
            yield self.after(numbers[first : first + size], moves)

    def after(self, numbers: Array, moves: Mapping[int, Array]) -> Flows:
        """The flows after some outages, of which a few may have corrective moves."""
        equations, outages = self.equations, [self.security.outages[k] for k in numbers]
        losses = equations.losses(numbers, moves)
        state = np.tile(equations.start[:, None], len(numbers))
        has_converged = np.zeros(len(numbers), bool)
        branch_count = np.array([0 if len(o.units) else len(o.branches) for o in outages])
        with np.errstate(all="ignore"):
            for count in set(branch_count.tolist()) - {0} if self._base_factors else ():
                alike = np.flatnonzero(branch_count == count)
                state[:, alike], has_converged[alike] = self._by_chords(losses[alike])
            for column in np.flatnonzero(~has_converged).tolist():
                state[:, column], has_converged[column] = self._by_newton(losses[[column]])
        return Flows(numbers, losses, state, has_converged, equations.readings(state, losses))

    @cached_property
    def _base_factors(self) -> Any:
        try:
            return self.equations.factorised(self.equations.start, self.equations.no_losses())
        except RuntimeError:  # singular
            return None

    @cached_property
    def _base_slopes(self) -> Array:
        """Of each branch's P and Q at both ends by its four local entries: (branches, 4, 4)."""
        va, vm, _ = self.equations.parts(self.equations.start)
        slopes = self.equations.grid.slopes(va, vm)
        return np.concatenate([slopes.real, slopes.imag], axis=1)

    def _updates(self, losses: Losses) -> tuple[Array, Array]:
        """For outages of equally many branches, what turns the base case's step into their own.

        That is each one's local entries, and the response of the whole state to the step there.
        A bus that is cut off keeps the branch in its rows, so that the matrix stays regular.
        """
        branch, _, lost = losses.failed
        count, size = losses.applies.shape[1], len(self.equations.start)
        entries = self.equations.local_entries(branch).reshape(count, -1)
        slopes = (self._base_slopes[branch] * lost[:, None, None]).reshape(count, -1, 4, 4)
        change = np.einsum("kbij,bc->kbicj", slopes, np.eye(slopes.shape[1]))
        change = change.reshape(count, entries.shape[1], -1)
        change *= losses.applies[entries, np.arange(count)[:, None]][:, :, None]
        needed, place = np.unique(entries, return_inverse=True)
        units = np.zeros((size, len(needed)), order="F")
        units[needed, np.arange(len(needed))] = 1
        columns = self._base_factors.solve(units).T[place.reshape(entries.shape)]
        local = np.take_along_axis(columns, entries[:, None, :], axis=2).transpose(0, 2, 1)
        gain = np.linalg.pinv(np.eye(entries.shape[1]) - change @ local, rcond=1e-14) @ change
        return entries, gain.transpose(0, 2, 1) @ columns

    def _by_chords(self, losses: Losses) -> tuple[Array, Array]:
        """The states, and which have converged."""
        equations, (entries, response) = self.equations, self._updates(losses)
        state = np.tile(equations.start[:, None], len(entries))
        has_converged, going = np.zeros(len(entries), bool), np.arange(len(entries))
        for _ in range(_CHORD_STEPS):
            step = self._base_factors.solve(equations.residual(state[:, going], losses)).T
            step += (np.take_along_axis(step, entries, axis=1)[:, None] @ response)[:, 0]
            step *= losses.applies.T
            state[:, going] -= step.T
            length = np.abs(step[:, : 2 * equations.bus_count]).max(axis=1)
            has_converged[going] = length < _TOLERANCE
            goes_on = (length >= _TOLERANCE) & (length < _DIVERGED)
            if not goes_on.any():
                break
            if not goes_on.all():
                going, losses = going[goes_on], losses[goes_on]
                entries, response = entries[goes_on], response[goes_on]
        return state, has_converged

    def _by_newton(self, losses: Losses) -> tuple[Array, bool]:
        """One case's state, and whether it has converged.

        Towards a collapse, the error stops halving just where the steps cross the nose of the
        voltage curve. Beyond it, the voltages would answer the set points the wrong way round.
        """
        equations = self.equations
        state = hopeful = equations.start
        errors: list[float] = []
        for _ in range(_NEWTON_STEPS):
            residual = equations.residual(state[:, None], losses)[:, 0]
            errors.append(float(np.linalg.norm(residual)))
            if (np.diff(np.log2(errors[1:])) <= -1).all():
                hopeful = state
            try:
                step = equations.factorised(state, losses).solve(residual)
            except RuntimeError:  # singular
                break
            length = np.abs(step[: 2 * equations.bus_count]).max()
            is_damped = length > _LONGEST_STEP and not equations.base.is_active_only
            state = state - step * (_LONGEST_STEP / length if is_damped else 1)
            if length < _TOLERANCE:
                return state, True
            if not equations.parts(state)[1].min() > _COLLAPSED:
                break
        return hopeful, False
