"""Tap changers, phase shifters and switched shunts, at any position in their range."""

from dataclasses import dataclass

import numpy as np

from pp_cdf._core.models import ACTIVE_POWER
from pp_cdf._core.network.controls import FROM_TAP, SHUNT, Controls
from pp_cdf._core.network.curves import Curve
from pp_cdf._core.network.point import Point
from pp_cdf._core.program.affine import Affine, Variables
from pp_cdf._core.program.program import Program
from pp_cdf._core.tolerances import TINY
from pp_cdf._core.types import Array
from pp_cdf._formulations.on_curves import add_on_curve
from pp_cdf._formulations.state import State

#: Where a controller is at rest. x is w less the band; y is the position, from the end that lowers
#: the voltage to the one that raises it. The voltage leaves the band only at an end.
_AT_REST = Curve(
    x=np.array([0.1, 0, 0, -0.1]),
    y=np.array([0.0, 0, 1, 1]),
    corners=np.array([1, 2]),
    anchors=np.array([1, 2]),
    width=0.1,
    height=1.0,
)
#: A guess of what a tap's whole range is worth, in the objective's typical change for each unit.
_WORTH_PER_UNIT = 3.0
#: Steps, or share of the range: a position this close to an end of its range is at that end.
_AT_END = 1e-5
#: Radians: a shift that is as good as unlimited. A proof needs a finite interval.
_ANY_SHIFT = 9


@dataclass(frozen=True, eq=False)
class Settings:
    """`moved / reference` is a tap's squared ratio, and a shunt's steps from its present one."""

    moved: Affine
    reference: Affine
    shunt_power: Affine  # per bus


def add_controls(state: State) -> Settings:
    """State each control within its range.

    A relaxation leaves out the controllers. Their bands become limits once the search has ruled
    out the ends of their ranges.
    """
    network, controls = state.network, state.network.controls
    if not len(controls):
        none = Affine.of(np.zeros(0))
        return Settings(none, none, Affine.of(np.zeros(len(network.buses))))
    settings = _add_settings(state)
    _bound_shifts(state)
    if state.physics.convex:
        has_position = np.zeros(len(controls), bool)
        _add_equal_ratios(state, settings)
    else:
        is_booster = (controls.kind != SHUNT) & (controls.gain.imag != 0)
        has_position = controls.is_regulated | is_booster
        _add_positions(state, settings, has_position)
    _add_setting_ranges(state, settings, ~has_position)
    return settings


def _add_setting_ranges(state: State, settings: Settings, chosen: Array) -> None:
    """`low <= moved / reference <= high` for the chosen controls."""
    controls, moved, reference = state.network.controls, settings.moved, settings.reference
    steps = np.array([controls.lowest, controls.highest]) - controls.position
    low, high = np.where(controls.kind != SHUNT, controls.ratio_range**2, steps)
    # A ratio that cannot change is an equation, since two inequalities would leave no interior.
    fixed, free = np.flatnonzero(chosen & (low == high)), np.flatnonzero(chosen & (low < high))
    state.program.equal("fixed setting", (moved - low * reference)[fixed])
    state.program.nonnegative("lowest setting", (moved - low * reference)[free])
    state.program.nonnegative("highest setting", (high * reference - moved)[free])


def _add_settings(state: State) -> Settings:
    """`w_bus = ratio² w_inner` at a tap, and `stepped = steps w_bus` at a shunt."""
    network, controls, w = state.network, state.network.controls, state.physics.w
    shunt, tap = np.flatnonzero(controls.kind == SHUNT), np.flatnonzero(controls.kind != SHUNT)
    shunts, taps = controls[shunt], controls[tap]
    w_bus = w[network.branches.end_bus[taps.end]]
    w_inner = w[len(network.buses) + np.arange(len(taps))]
    stepped, order = state.program.variables(len(shunts)), np.r_[tap, shunt]

    def start(x: Array, point: Point) -> None:
        stepped.assign(x, (point.position - controls.position)[shunt] * point.vm[shunts.row] ** 2)

    state.starts.append(start)
    return Settings(
        moved=Affine.stack([w_bus, stepped]).sum_by(order, len(order)),
        reference=Affine.stack([w_inner, w[shunts.row]]).sum_by(order, len(order)),
        shunt_power=(shunts.gain.conj() * stepped).sum_by(shunts.row, len(network.buses)),
    )


def _bound_shifts(state: State) -> None:
    shifters = state.network.controls[state.network.controls.is_shifter]
    low, high = shifters.shift_range
    if state.physics.model in ACTIVE_POWER:
        # There a booster's ratio scales its reactance, which no range of shifts can stand for.
        is_ideal = shifters.gain == 0
        low, high = np.where(is_ideal, low, -_ANY_SHIFT), np.where(is_ideal, high, _ANY_SHIFT)
    state.program.bound(state.physics.shift, low, high)


def _add_equal_ratios(state: State, settings: Settings) -> None:
    """Identical taps that move together at one bus have the same inner voltage."""
    controls, end_bus = state.network.controls, state.network.branches.end_bus
    followers = np.flatnonzero((controls.behind > 0) & (controls.kind != SHUNT))
    follower, leader = controls[followers], controls[controls.leader[followers]]
    is_alike = (follower.gain == leader.gain) & (follower.position == leader.position)
    is_alike &= end_bus[follower.end] == end_bus[leader.end]
    alike, inner = followers[is_alike], settings.reference
    state.program.equal("same ratio", inner[alike] - inner[controls.leader[alike]])


def _add_positions(state: State, settings: Settings, chosen: Array) -> None:
    """A position variable for each controller and booster, where a range of ratios will not do."""
    program, rows = state.program, np.flatnonzero(chosen)
    controls = state.network.controls.among(chosen)
    leaders, of_leader = np.unique(controls.leader, return_inverse=True)
    position, squared = program.variables(len(leaders)), program.variables(len(rows))
    steps = position[of_leader] - controls.position
    program.product(squared, steps, steps)
    is_tap, gain = controls.kind != SHUNT, controls.gain
    ratio_squared = 1 + 2 * gain.real * steps + np.abs(gain) ** 2 * squared
    setting = is_tap * ratio_squared + ~is_tap * steps
    program.product(settings.moved[rows], setting, settings.reference[rows])

    def start(x: Array, point: Point) -> None:
        position.assign(x, point.position[rows[leaders]])
        squared.assign(x, (point.position[rows[leaders]][of_leader] - controls.position) ** 2)

    state.starts.append(start)
    _add_booster_shifts(state, controls, position, of_leader, rows)
    _bound_positions(program, controls[leaders], position)
    _add_controllers(state, controls[leaders], position, rows[leaders])


def _add_booster_shifts(
    state: State, controls: Controls, position: Variables, of_leader: Array, rows: Array
) -> None:
    """A booster's phase shift follows from its position, as its ratio does."""
    boosters = np.flatnonzero(controls.is_shifter)
    if not len(boosters):
        return
    among_shifters = (np.cumsum(state.network.controls.is_shifter) - 1)[rows[boosters]]
    shift, arguments = state.program.variables(len(boosters)), position[of_leader[boosters]].columns
    state.program.substitutions.append(
        _BoosterShifts(shift.columns[None], arguments[None], controls[boosters])
    )
    state.program.equal("booster's shift", shift - state.physics.shift[among_shifters])


@dataclass(eq=False)
class _BoosterShifts:
    """`±arg(1 + gain steps)` of the position."""

    outputs: Array
    arguments: Array
    controls: Controls

    def values(self, arguments: Array) -> Array:
        return self.controls.shift(arguments[0])[None]

    def _rate(self, arguments: Array) -> Array:
        return self.controls.gain / self.controls.winding(arguments)

    def _signed(self, values: Array) -> Array:
        return np.where(self.controls.kind == FROM_TAP, values, -values)

    def gradients(self, arguments: Array) -> Array:
        return self._signed(self._rate(arguments).imag)[None]

    def hessian(self, arguments: Array, weights: Array) -> Array:
        return -weights * self._signed((self._rate(arguments) ** 2).imag)

    def convex_weights(self, weights: Array) -> Array:
        return weights


def _bound_positions(program: Program, controls: Controls, position: Variables) -> None:
    """A controller's curve stops at its ends by itself. A bound there would leave no interior."""
    limits = np.array([controls.lowest, controls.highest])
    is_curve_end = (limits == controls.raising_end) | (limits == controls.lowering_end)
    program.bound(position, *np.where(is_curve_end, [[-np.inf], [np.inf]], limits))


def _add_controllers(state: State, controls: Controls, position: Variables, rows: Array) -> None:
    """Keep each controller that can reach an end of its range on the curve where it is at rest."""
    reaches_end = controls.reaches(controls.raising_end) | controls.reaches(controls.lowering_end)
    resting = np.flatnonzero(reaches_end)
    if not len(resting):
        return
    program, controls = state.program, controls[resting]
    travel = controls.raising_end - controls.lowering_end
    w_low, w_high = controls.vm_low**2, controls.vm_high**2
    wide = np.flatnonzero(w_low < w_high)
    in_band = program.variables(len(wide), _AT_REST.width)
    program.bound(in_band, np.zeros(len(wide)), (w_high - w_low)[wide])
    beyond = state.physics.w[controls.bus] - w_low - in_band.sum_by(wide, len(resting))
    share = (position[resting] - controls.lowering_end) / travel

    def guess(point: Point) -> tuple[Array, Array]:
        w = point.vm[controls.bus] ** 2
        along = (point.position[rows[resting]] - controls.lowering_end) / travel
        outside = (w.clip(w_low, w_high) - w) / _AT_REST.width
        is_excused = np.where(outside > 0, along > 1 - _AT_END, along < _AT_END)
        length = np.where(is_excused, along + outside, along.clip(_AT_END, 1 - _AT_END))
        return length, np.full(len(length), _WORTH_PER_UNIT * len(state.network.units))

    def start(x: Array, point: Point) -> None:
        in_band.assign(x, ((point.vm[controls.bus] ** 2).clip(w_low, w_high) - w_low)[wide])

    state.starts.append(start)
    state.on_curves.append(add_on_curve(program, _AT_REST, beyond, share, guess))


def positions(state: State, settings: Settings, x: Array) -> Array:
    """The controls' positions at a solution."""
    controls = state.network.controls
    if not len(controls):
        return np.zeros(0)
    steps = settings.moved.value(x) / settings.reference.value(x).clip(min=TINY)
    is_shifter = controls.is_shifter
    is_ratio = (controls.kind != SHUNT) & ~is_shifter
    steps[is_ratio] = (np.sqrt(steps[is_ratio].clip(min=0)) - 1) / controls.gain.real[is_ratio]
    position = controls.position + steps
    shifters = controls[is_shifter]
    position[is_shifter] = shifters.position_at(
        state.physics.shift.value(x).clip(*shifters.shift_range)
    )
    position = np.where(position < controls.lowest + _AT_END, controls.lowest, position)
    return np.where(position > controls.highest - _AT_END, controls.highest, position)
