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
from scipy import sparse

from pp_cdf._core.flows.equations import Losses
from pp_cdf._core.flows.jacobian import EquationsWithSlopes
from pp_cdf._core.flows.readings import Readings
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.point import Point
from pp_cdf._core.network.security import Security
from pp_cdf._core.tolerances import LOCAL_ACCURACY
from pp_cdf._core.types import Array

#: In radians and pu: a Newton step is damped to the first length, and has diverged at the second.
_LONGEST_STEP, _DIVERGED = 0.5, 2.0
_COLLAPSED = 0.1  # a voltage, in pu
#: An outage's update is singular in directions with less than this share of its largest gain.
_SINGULAR = 1e-14
_MOST_CONTROL_ROUNDS = 30  # as in pandapower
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
        self.security, self.equations = security, EquationsWithSlopes(security, base)

    def batches(self, numbers: Array, moves: Mapping[int, Array]) -> Iterator[Flows]:
        """The flows after some outages, as many at a time as fit the processor's cache."""
        size = max(_BATCH_CELLS // self.equations.bus_count, _LEAST_BATCH)
        for first in range(0, len(numbers), size):
            yield self.after(numbers[first : first + size], moves)

    def after(self, numbers: Array, moves: Mapping[int, Array]) -> Flows:
        """The flows after some outages, of which a few may have corrective moves."""
        equations = self.equations
        losses = equations.losses(numbers, moves)
        state = np.tile(equations.start[:, None], len(numbers))
        state, has_converged = self._solved(numbers, losses, state)
        if equations.regulators:
            self._bring_to_rest(numbers, losses, state, has_converged)
        return Flows(numbers, losses, state, has_converged, equations.readings(state, losses))

    def _solved(self, numbers: Array, losses: Losses, start: Array) -> tuple[Array, Array]:
        """The states that follow from some starts, and which have converged."""
        state, has_converged = start.copy(), np.zeros(len(numbers), bool)
        with np.errstate(all="ignore"):
            for alike in self._branch_outages(numbers):
                found = self._by_chords(losses[alike], start[:, alike])
                state[:, alike], has_converged[alike] = found
            for column in np.flatnonzero(~has_converged).tolist():
                found_alone = self._by_newton(losses[[column]], start[:, column])
                state[:, column], has_converged[column] = found_alone
        return state, has_converged

    def _bring_to_rest(
        self, numbers: Array, losses: Losses, state: Array, has_converged: Array
    ) -> None:
        """Let the regulators act, in place. A case in which they hunt for ever has no flow."""
        regulators, entries = self.equations.regulators, self.equations.step_entries
        buses = losses.applies[: self.equations.bus_count]
        is_working = regulators.are_working(buses, losses.in_service)
        for _ in range(_MOST_CONTROL_ROUNDS):
            steps, holds = state[entries], losses.applies[entries]
            moved, will_hold = regulators.next_move(steps, holds, self.equations.parts(state)[1])
            # A set point that is out of reach leaves no flow, until the tap stops at its end.
            is_active = is_working & (has_converged | (holds & ~will_hold))
            state[entries] = np.where(is_active, moved, steps)
            losses.applies[entries] = np.where(is_active, will_hold, holds)
            going = np.flatnonzero(
                (is_active & ((moved != steps) | (will_hold != holds))).any(axis=0)
            )
            if not len(going):
                return
            found = self._solved(numbers[going], losses[going], state[:, going])
            state[:, going], has_converged[going] = found
        has_converged[going] = False

    def _branch_outages(self, numbers: Array) -> list[Array]:
        """The columns that the base case's factors can serve, by how many branches fail."""
        if self._base_factors is None:
            return []
        outages = [self.security.outages[number] for number in numbers]
        count = np.array([0 if len(outage.units) else len(outage.branches) for outage in outages])
        return [np.flatnonzero(count == alike) for alike in np.unique(count[count > 0])]

    def responses_to_losses(self, flows: Flows) -> Iterator[tuple[Array, Array, Array]]:
        """For groups of columns: the quantities that each loses, and the state's change with them.

        The shapes are (columns), (columns, quantities) and (columns, quantities, state).
        """
        groups = self._branch_outages(flows.numbers)
        for alike in groups:
            yield alike, *self._responses_to_branches(flows.losses[alike])
        for column in np.setdiff1d(np.arange(len(flows.numbers)), np.concatenate([[], *groups])):
            places, responses = self._responses_of_case(flows.losses[[column]])
            yield np.array([column]), places[None], responses[None]

    def _responses_to_branches(self, losses: Losses) -> tuple[Array, Array]:
        (branch, _, lost), first = losses.failed, self.equations.first
        entries, columns, response = self._updates(losses)
        steps = columns + np.take_along_axis(columns, entries[:, None, :], axis=2) @ response
        applies = losses.applies[entries, np.arange(len(entries))[:, None]]
        share = applies * lost.repeat(4).reshape(entries.shape)
        ends = np.column_stack([2 * branch, 2 * branch + 1])
        places = np.hstack([first[Quantity.FLOW_P] + ends, first[Quantity.FLOW_Q] + ends])
        return places.reshape(entries.shape), steps * share[:, :, None]

    def _responses_of_case(self, losses: Losses) -> tuple[Array, Array]:
        equations, start = self.equations, self.equations.start
        remaining = equations.remaining(losses)
        places = np.flatnonzero(remaining < 1)
        lost = equations.by_quantities(start, losses)[:, places].toarray() * (1 - remaining[places])
        try:
            return places, equations.factorised(start, losses).solve(lost * losses.applies).T
        except RuntimeError:  # singular, so nothing is known of the response
            return places, np.zeros(lost.T.shape)

    @cached_property
    def base_slopes_by_state(self) -> sparse.csr_matrix:
        """The slopes of all quantities by the state, in the base case."""
        return self.equations.by_state(self.equations.start)

    @cached_property
    def _base_factors(self) -> Any:
        try:
            return self.equations.factorised(self.equations.start, self.equations.no_losses())
        except RuntimeError:  # singular
            return None

    @cached_property
    def _base_slopes(self) -> Array:
        """Of each branch's P and Q at both ends by its four local entries: (branches, 4, 4)."""
        slopes = self.equations.flow_slopes(self.equations.start)
        return np.concatenate([slopes.real, slopes.imag], axis=1)

    def _updates(self, losses: Losses) -> tuple[Array, Array, Array]:
        """For outages of equally many branches, what turns the base case's step into their own.

        That is each one's local entries, the base case's step for a unit error in each of them,
        and the response of the whole state to the step there. A bus that is cut off keeps the
        branch in its rows, so that the matrix stays regular.
        """
        branch, _, lost = losses.failed
        count, size = losses.applies.shape[1], len(self.equations.start)
        entries = self.equations.local_entries(branch).reshape(count, -1)
        slopes = (self._base_slopes[branch] * lost[:, None, None]).reshape(count, -1, 4, 4)
        change = np.einsum("kbij,bc->kbicj", slopes, np.eye(slopes.shape[1]))
        change = change.reshape(count, entries.shape[1], -1)
        change *= losses.applies[entries, np.arange(count)[:, None]][:, :, None]
        needed, place = np.unique(entries, return_inverse=True)
        unit_steps = np.zeros((len(needed), size))
        unit_steps[np.arange(len(needed)), needed] = 1
        is_modelled = self.equations.is_modelled[needed]
        unit_steps[is_modelled] = self._base_factors.solve(unit_steps[is_modelled].T).T
        columns = unit_steps[place.reshape(entries.shape)]
        local = np.take_along_axis(columns, entries[:, None, :], axis=2).transpose(0, 2, 1)
        gain = np.linalg.pinv(np.eye(entries.shape[1]) - change @ local, rcond=_SINGULAR) @ change
        return entries, columns, gain.transpose(0, 2, 1) @ columns

    def _by_chords(self, losses: Losses, state: Array) -> tuple[Array, Array]:
        """The states, and which have converged."""
        equations, (entries, _, response) = self.equations, self._updates(losses)
        has_converged, going = np.zeros(len(entries), bool), np.arange(len(entries))
        for _ in range(_CHORD_STEPS):
            step = self._base_factors.solve(equations.residual(state[:, going], losses)).T
            step += (np.take_along_axis(step, entries, axis=1)[:, None] @ response)[:, 0]
            step *= losses.applies.T
            state[:, going] -= step.T
            length = np.abs(step[:, : 2 * equations.bus_count]).max(axis=1)
            has_converged[going] = (length < LOCAL_ACCURACY) | self._is_linear(losses)
            goes_on = ~has_converged[going] & (length < _DIVERGED)
            if not goes_on.any():
                break
            if not goes_on.all():
                going, losses = going[goes_on], losses[goes_on]
                entries, response = entries[goes_on], response[goes_on]
        return state, has_converged

    def _is_linear(self, losses: Losses) -> Array:
        """The cases in which one step is exact: those of the DC model that lose no response."""
        responding = self.equations.responses.shares
        has_all = losses.live_units[responding.unit[responding.weight.real != 0]].all(axis=0)
        return has_all & self.equations.base.is_active_only

    def _by_newton(self, losses: Losses, state: Array) -> tuple[Array, bool]:
        """One case's state, and whether it has converged.

        Towards a collapse, the error stops halving just where the steps cross the nose of the
        voltage curve. Beyond it, the voltages would answer the set points the wrong way round.
        """
        equations = self.equations
        hopeful = state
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
            if length < LOCAL_ACCURACY:
                return state, True
            if not equations.parts(state)[1].min() > _COLLAPSED:
                break
        return hopeful, False
