"""Mehrotra's predictor-corrector method with Gondzio's correctors, for a smooth problem.

It has no line search and no restoration, which makes it quick from a start near an optimum, and
unreliable from far away. It gives up early, and the caller then asks POUNCE.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from pp_cdf._core.clock import Clock
from pp_cdf._core.tolerances import CONIC_ACCURACY, LOCAL_ACCURACY, TINY
from pp_cdf._core.types import Array
from pp_cdf._solvers.derivatives import MARGIN, SmoothProblem
from pp_cdf._solvers.newton import NewtonSystem

# When to stop

#: Typical costs per typical value: the dual equations of an optimum are met to this. Along a
#: direction that is flat but slightly concave, the steps never settle closer than the second.
_DUAL_TOLERANCE, _CONCAVE_DUAL_TOLERANCE = 1e-6, 1e-3
#: Once rounding spoils the pivots, a solve for a bound ends within this share of the optimum, and
#: with this error in its constraints.
_BOUND_GAP, _BOUND_ERROR = 1e-4, 1e-3
#: It gives up if neither the constraints' error nor the barrier has halved in this many iterations.
_PATIENCE = 15
#: Errors of the constraints: below the first it never gives up, and at the second at once.
_NEARLY_FEASIBLE, _DIVERGED = 0.01, 1e10

# The barrier, as the mean product of a slack and its multiplier

#: The least and the most of the barrier that an iteration keeps.
FAST_PACE, _SLOWEST_PACE = 1e-3, 0.9
#: Below this barrier, steps are refined, and a slow pace has done its work.
_SMALL_BARRIER = 1e-5
#: Below this barrier the active limits are known, and the exact Hessian converges faster.
_END_GAME = 1e-6
#: At the least barrier, the method takes turns of this many iterations: free ones, and ones that
#: settle. A shift of the Hessian then keeps the point from sliding along flat directions.
_TURN, _SETTLING_SHIFT = 4, 1.0
#: Where limits pin all of a feeder, the regularisation leaves up to this in its equations.
_SETTLED_ERROR = 1e-6

# The length of a step

#: A step goes this share of the way to the nearest bound: the more, the smaller the barrier.
_LEAST_SHARE, _MOST_SHARE = 0.9, 0.99999
#: Up to this many of Gondzio's correctors try to lengthen a step that is this short.
_CORRECTORS, _SHORT_STEP = 2, 0.6
#: In a large problem, some value is always about to reach zero, and would shorten the step for all.
#: So one value in this many may be overrun, by a step up to this many times as long. It then keeps
#: a share of itself, and the next iteration makes up the difference.
_OVERRUN_ONE_IN, _MOST_OVERRUN, _OVERRUN_KEEPS = 2000, 3.0, 0.1
#: A step of this length overruns nothing.
_NEARLY_FULL_STEP = 0.9


class Accuracy(Enum):
    """What a solution is good for."""

    FULL = auto()  # it keeps every inequality
    ROUGH = auto()  # it meets its constraints to CONIC_ACCURACY, either way
    BOUND = auto()  # as ROUGH, but only its duals must prove nearly all of the optimum


@dataclass(frozen=True, eq=False)
class Start:
    """A point, and a guess of the equations' multipliers."""

    x: Array
    duals: Array
    doubt: float = 0.1  # how far the point is moved inside its bounds
    barrier: float = 0.1
    pace: float = FAST_PACE  # an iteration keeps at least this share of a large barrier


@dataclass(frozen=True, eq=False)
class Outcome:
    """An optimum, with the multipliers of the constraints."""

    iterations: int
    x: Array
    duals: Array


@dataclass(frozen=True, eq=False)
class _Iterate:
    """Inequalities and bounds together are `g(x) - slack = 0`, with multipliers z."""

    x: Array
    y: Array
    slack: Array
    z: Array

    @property
    def barrier(self) -> float:
        """The mean product of a slack and its multiplier."""
        return float(self.slack @ self.z) / max(len(self.z), 1)

    def lengths(self, step: "_Iterate", share: float) -> tuple[float, float]:
        """The longest primal and dual steps, up to 1, that take a share of any positive value."""
        primal, dual = (step.slack / self.slack).min(initial=0), (step.z / self.z).min(initial=0)
        return share / max(-primal, share), share / max(-dual, share)

    def after(self, step: "_Iterate", primal: float, dual: float) -> "_Iterate":
        """The iterate after a step of these lengths."""
        return _Iterate(
            self.x + primal * step.x,
            self.y + dual * step.y,
            self.slack + primal * step.slack,
            self.z + dual * step.z,
        )

    def overrun(self, step: "_Iterate", count: int) -> "_Iterate":
        """The iterate after a step that `count` slacks and as many multipliers do not shorten."""

        def length(change: Array) -> float:
            fall = -np.partition(change, count)[: count + 1]
            share = 1 - _OVERRUN_KEEPS
            return share / max(fall[count], fall.max() / _MOST_OVERRUN, share)

        moved = self.after(step, length(step.slack / self.slack), length(step.z / self.z))
        slack = np.maximum(moved.slack, _OVERRUN_KEEPS * self.slack)
        return replace(moved, slack=slack, z=np.maximum(moved.z, _OVERRUN_KEEPS * self.z))

    def products(self, step: "_Iterate", primal: float, dual: float) -> Array:
        """Each slack times its multiplier, after a step of these lengths."""
        return (self.slack + primal * step.slack) * (self.z + dual * step.z)


@dataclass(frozen=True, eq=False)
class _Errors:
    """The residuals of the optimality conditions, and the largest of each kind."""

    dual: Array  # the gradient of the Lagrangian
    equation: Array
    inequality: Array  # g(x) - slack
    room: Array  # g(x)
    dual_size: float  # one, unless the multipliers are huge
    infeasibility: float
    complementarity: float  # per dual size
    stationarity: float  # per dual size


def solve_smooth(
    problem: SmoothProblem,
    start: Start,
    most: int,
    clock: Clock,
    accuracy: Accuracy = Accuracy.FULL,
) -> Outcome | None:
    """An optimum within `most` iterations, or None."""
    lower, upper = problem.program.lower[problem.free], problem.program.upper[problem.free]
    with clock.deferring_interrupt(), suppress(RuntimeError):  # qdldl's, at a zero pivot
        return _InteriorPoint(problem, lower, upper, accuracy).solve(start, most, clock)
    return None


def _is_stuck(history: list[tuple[float, float]]) -> bool:
    """Whether progress has ended, given each iteration's infeasibility and barrier."""
    if len(history) <= _PATIENCE:
        return False
    earlier, recent = np.min(history[:-_PATIENCE], axis=0), np.min(history[-_PATIENCE:], axis=0)
    return bool((recent > earlier / 2).all() and recent[0] > _NEARLY_FEASIBLE)


class _InteriorPoint:
    """One run of the method."""

    def __init__(
        self, problem: SmoothProblem, lower: Array, upper: Array, accuracy: Accuracy
    ) -> None:
        self.accuracy = accuracy
        self.problem, self.lower, self.upper = problem, lower, upper
        fixed, tight = lower == upper, problem.tight
        self.moves = 1.0 - fixed
        self.equations, self.inequalities = np.flatnonzero(tight), np.flatnonzero(~tight)
        below, above = (np.flatnonzero(np.isfinite(side) & ~fixed) for side in (lower, upper))
        self.bounded = np.concatenate([below, above])
        self.sign = np.repeat([1.0, -1.0], [len(below), len(above)])
        self.bound = np.concatenate([lower[below], upper[above]])
        self.jacobian = problem.jacobian_matrix()
        self.transposed = self.jacobian.T
        self.system = NewtonSystem(
            problem.hessianstructure(), problem.jacobianstructure(), tight, fixed
        )
        self._is_concave = False  # the last exact Hessian was not convex
        self._is_shifted = False  # the last Hessian needed a shift even without its concave part
        self._lingered = 0  # iterations at the least barrier, with a concave Hessian

    @property
    def _is_settling(self) -> bool:
        return self._lingered // _TURN % 2 == 1

    def solve(self, start: Start, most: int, clock: Clock) -> Outcome | None:
        at = self._first(start)
        history: list[tuple[float, float]] = []
        while True:
            duals = self._by_row(at.y, at.z)
            errors = self._evaluate(at, duals)
            if self._is_solved(errors) or self._proves_enough(at, errors):
                return Outcome(len(history), at.x, duals)
            has_diverged = not errors.infeasibility + errors.stationarity < _DIVERGED
            if has_diverged or _is_stuck(history) or len(history) >= most or clock.should_stop():
                return None
            history.append((errors.infeasibility, at.barrier))
            least_barrier = LOCAL_ACCURACY * errors.dual_size / 5
            if self.accuracy is Accuracy.FULL and self._is_concave:
                self._lingered += at.barrier < 2 * least_barrier
            self._factorise(at, duals)
            at = self._next(at, errors, start.pace, least_barrier)

    def _first(self, start: Start) -> _Iterate:
        push = start.doubt * np.minimum(1, self.upper - self.lower)
        x = start.x.clip(self.lower + push, self.upper - push)
        slack, split = self._values(x)[1], len(self.inequalities)
        slack[:split] = np.maximum(slack[:split], start.doubt)
        return _Iterate(x, start.duals[self.equations], slack, start.barrier / slack)

    def _evaluate(self, at: _Iterate, duals: Array) -> _Errors:
        """Bring the Jacobian up to date, and measure how far an iterate is from an optimum."""
        equation, room = self._values(at.x)
        self.jacobian.data[:] = self.problem.jacobian(at.x)
        dual = self.moves * (self.problem.gradient(at.x) - self._pull(duals, at.z))
        inequality = room - at.slack
        dual_size = max(1.0, (np.abs(at.y).sum() + at.z.sum()) / (100 * (len(at.y) + len(at.z))))
        # What a row is short of its slack only matters as far as the row has a price.
        short = np.maximum(-room, np.abs(inequality) * np.minimum(at.z, 1))
        return _Errors(
            dual,
            equation,
            inequality,
            room,
            dual_size,
            infeasibility=max(self._largest_error(equation), short.max(initial=0)),
            complementarity=(at.slack * at.z).max(initial=0) / dual_size,
            stationarity=np.abs(dual).max() / dual_size,
        )

    def _largest_error(self, equation: Array) -> float:
        """While settling, an equation is forgiven what its regularisation leaves in it."""
        error = np.abs(equation)
        if self._is_settling:
            error = error - np.minimum(self.system.equation_regularisation, _SETTLED_ERROR)
        return float(error.max(initial=0))

    def _is_solved(self, errors: _Errors) -> bool:
        if self.accuracy is not Accuracy.FULL:
            error = max(errors.infeasibility, errors.stationarity / 100)
            return error < CONIC_ACCURACY and errors.complementarity < 3 * LOCAL_ACCURACY
        allowed = _CONCAVE_DUAL_TOLERANCE if self._is_concave else _DUAL_TOLERANCE
        return bool(
            max(errors.infeasibility, errors.complementarity) < LOCAL_ACCURACY
            and errors.stationarity < allowed
            and errors.room.min(initial=0) > -MARGIN / 2
        )

    def _proves_enough(self, at: _Iterate, errors: _Errors) -> bool:
        """Whether a convex problem's duals are as good as is worth while for a bound.

        Such a problem only looks concave through rounding. From then on an iteration takes several
        factorisations, and the last of a million products may need dozens to meet the tolerance.
        """
        is_spoilt = self.accuracy is Accuracy.BOUND and self._is_concave
        if not is_spoilt or errors.infeasibility > _BOUND_ERROR:
            return False
        gap = at.slack @ at.z + np.abs(errors.dual) @ np.abs(at.x)
        gap += np.abs(at.y) @ np.abs(errors.equation) + at.z @ np.abs(errors.inequality)
        return bool(gap < _BOUND_GAP * abs(self.problem.objective(at.x)))

    def _factorise(self, at: _Iterate, duals: Array) -> None:
        """With the exact Hessian if that is convex, and else without its concave part.

        Under curtailment, losses pay. The optimum then lies in a corner of the limits, which the
        gradients find alone, and a shift of the Hessian would only shorten the steps.
        """
        weight = at.z / at.slack
        diagonal: Array = np.bincount(self.bounded, weight[len(self.inequalities) :], len(at.x))

        def is_convex(convexified: bool) -> bool:
            hessian = self.problem.hessian(at.x, -duals, 1.0, convexified)
            return self.system.factorise(hessian, diagonal, self.jacobian.data, weight)

        if self._is_settling:
            diagonal = diagonal + _SETTLING_SHIFT
        elif not self._is_concave or (at.barrier < _END_GAME and not self._is_shifted):
            self._is_concave = not is_convex(convexified=False)
        self._is_shifted = self._is_concave and not is_convex(convexified=True)
        if self._is_shifted:
            self.system.shift_until_convex()

    def _next(self, at: _Iterate, errors: _Errors, pace: float, least_barrier: float) -> _Iterate:
        """Predict how far the barrier can fall, aim at that, and take the step."""
        mean = at.barrier
        is_late = mean < _SMALL_BARRIER
        predictor = self._direction(at, errors, 0.0, refined=False)
        lengths = at.lengths(predictor, 1.0)
        reached = at.products(predictor, *lengths).sum() / max(mean * len(at.z), TINY)
        kept = min(max(reached**3, FAST_PACE if is_late else pace), _SLOWEST_PACE)
        barrier = max(mean * kept, least_barrier)

        target = barrier - min(lengths) * predictor.slack * predictor.z
        step, primal, dual = self._corrected_step(at, errors, target, barrier, refined=is_late)
        overrun = len(at.z) // _OVERRUN_ONE_IN
        if overrun and min(primal, dual) < _NEARLY_FULL_STEP and not is_late:
            return at.overrun(step, overrun)
        return at.after(step, primal, dual)

    def _corrected_step(
        self, at: _Iterate, errors: _Errors, target: Array, barrier: float, refined: bool
    ) -> tuple[_Iterate, float, float]:
        """The direction after Gondzio's correctors, with its primal and dual length."""
        share = min(max(_LEAST_SHARE, 1 - barrier), _MOST_SHARE)
        step = self._direction(at, errors, target, refined)
        primal, dual = at.lengths(step, share)
        for _ in range(_CORRECTORS):
            if min(primal, dual) > _SHORT_STEP:
                break
            # Aim further, and pull the products that would then stand out back towards the barrier.
            far = at.products(step, min(1, 1.5 * primal + 0.2), min(1, 1.5 * dual + 0.2))
            target = target + np.maximum(far.clip(0.1 * barrier, 10 * barrier) - far, -10 * barrier)
            corrected = self._direction(at, errors, target, refined)
            new_primal, new_dual = at.lengths(corrected, share)
            if new_primal + new_dual < 1.02 * (primal + dual) or new_primal < 0.9 * primal:
                break
            step, primal, dual = corrected, new_primal, new_dual
        return step, primal, dual

    def _direction(
        self, at: _Iterate, errors: _Errors, target: Array | float, refined: bool
    ) -> _Iterate:
        """Newton's step towards `slack * z = target`."""
        shift = (target - at.z * errors.inequality) / at.slack - at.z
        right = self.moves * self._pull(self._by_row(0.0, shift), shift) - errors.dual
        step = self.system.solve(np.concatenate([right, -errors.equation]), refined)
        dx = step[: len(at.x)]
        rise = np.concatenate(
            [(self.jacobian @ dx)[self.inequalities], self.sign * dx[self.bounded]]
        )
        return _Iterate(
            dx, -step[len(dx) :], rise + errors.inequality, shift - at.z / at.slack * rise
        )

    def _values(self, x: Array) -> tuple[Array, Array]:
        """The equations, and the room in the inequalities followed by that in the bounds."""
        rows = self.problem.constraints(x)
        room = self.sign * (x[self.bounded] - self.bound)
        return rows[self.equations], np.concatenate([rows[self.inequalities] - MARGIN, room])

    def _by_row(self, y: Array | float, z: Array) -> Array:
        duals = np.empty(len(self.problem.tight))
        duals[self.equations], duals[self.inequalities] = y, z[: len(self.inequalities)]
        return duals

    def _pull(self, duals: Array, z: Array) -> Array:
        """`A'y + G'z`."""
        of_bounds = self.sign * z[len(self.inequalities) :]
        return self.transposed @ duals + np.bincount(self.bounded, of_bounds, len(self.moves))
