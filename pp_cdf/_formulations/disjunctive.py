"""The big-M rows that make the relaxation of DC switching exact wherever its shares are 0 or 1.

In `switched.py` an undecided branch carries any flow. Here it obeys the DC flow equation if it is
closed, and carries nothing if it is open. A row without a safe M is left out, so the program is
always at least a relaxation.
"""

import numpy as np

from pp_cdf._core.network.controls import SHUNT
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.switching import CLOSED, Switching
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.program import Program
from pp_cdf._core.types import Array
from pp_cdf._formulations.approximations import add_angles, fine_shift
from pp_cdf._formulations.pairs import Pairs, bus_pairs
from pp_cdf._formulations.switched import Switched

#: In typical flows, or in radians: a larger M would let a solver's tolerance switch a branch.
_LARGEST_M = 1e4
#: In radians: the flow equation is scaled by the angle of a typical flow, but by no less.
_SMALLEST_ANGLE = 1e-4


def add_disjunctions(built: Switched, switching: Switching, model: str) -> None:
    """Extend the relaxation of a lossless DC model."""
    program, network = built.state.program, switching.network
    pairs, is_closed = bus_pairs(network, merge=False), _closed_shares(built, switching)
    on, p = is_closed[pairs.lead], built.state.physics.flow[2 * pairs.lead].real
    _add_paths_to_slacks(program, switching, pairs, on)
    has_variable_taps = (network.controls.kind != SHUNT).any()
    if model != "nfa" and not has_variable_taps:
        _add_flow_equations(program, network, pairs, on, p, model)


def _closed_shares(built: Switched, switching: Switching) -> Affine:
    """For each branch, 1 if it is closed and 0 if it is open."""
    modes = switching.modes[built.free]
    undecided = built.share * (modes.state == CLOSED)
    is_decided_closed = switching.conducting(switching.decided(built.allowed))
    return undecided.sum_by(modes.branch, len(is_decided_closed)) + 1.0 * is_decided_closed


def _add_paths_to_slacks(program: Program, switching: Switching, pairs: Pairs, on: Affine) -> None:
    """Each required bus draws one token from the slacks, over closed branches."""
    is_slack, required = switching.network.buses.is_slack, switching.required
    if not required.any():
        return
    tokens = program.variables(len(pairs))
    drawn = tokens.sum_by(pairs.to, len(required)) - tokens.sum_by(pairs.fr, len(required))
    program.equal("path", (drawn - 1.0 * required)[np.flatnonzero(~is_slack)])
    _add_within(program, "closed path", tokens, on * float(required.sum()))


def _add_flow_equations(
    program: Program, network: Network, pairs: Pairs, on: Affine, p: Affine, model: str
) -> None:
    """`|angle - x p| <= M (1 - on)`, with the limits on flow and angle scaled by `on`."""
    x, ignored_shift = _reactance_and_ignored_shift(pairs, model)
    if not np.isfinite(x).all():
        return
    angle = add_angles(program, network, pairs)[1] + ignored_shift
    idle_angle, unit = np.abs(angle.constant), np.abs(x * pairs.scale).clip(_SMALLEST_ANGLE, 1)

    most_flow = np.minimum(_ratings(network)[pairs.lead], _greatest_flow(network, x, idle_angle))
    bounded = np.flatnonzero(most_flow < _LARGEST_M * network.power_scale)
    room = on[bounded] * most_flow[bounded]
    _add_within(program, "open flow", p[bounded] / network.power_scale, room / network.power_scale)

    limits = network.limits.hard_range(Quantity.ANGLE, len(network.branches))[pairs.lead]
    window = np.array([limits.lower.value, limits.upper.value])
    window += ignored_shift - pairs.angle_offset[pairs.lead]
    for side, limit in zip((-1, 1), window, strict=True):
        limited = np.flatnonzero(np.isfinite(limit))
        margin = on[limited] * limit[limited] - (x * p)[limited]
        program.nonnegative("angle limit", side * margin / unit[limited])

    # The ends of an open branch are no further apart than the longest path of closed ones.
    span = np.minimum(np.abs(x) * np.where(x == 0, 0, most_flow), np.abs(window).max(axis=0))
    longest_path = np.sort(span + idle_angle)[::-1][: len(network.buses) - 1].sum()
    if longest_path < _LARGEST_M:
        big_m = longest_path + idle_angle
        _add_within(program, "dc flow", (angle - x * p) / unit, (1 - on) * (big_m / unit))


def _add_within(program: Program, name: str, value: Affine, room: Affine) -> None:
    """`|value| <= room`."""
    program.nonnegative(name, room - value)
    program.nonnegative(name, room + value)


def _reactance_and_ignored_shift(pairs: Pairs, model: str) -> tuple[Array, Array]:
    """The terms of `series angle + ignored shift = x p`, as `add_active_power` states it."""
    if model == "dc":
        return pairs.z.imag * np.abs(pairs.tap), np.zeros(len(pairs))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(pairs.z == 0, 0, np.abs(pairs.z) ** 2 / pairs.z.imag), fine_shift(pairs)


def _ratings(network: Network) -> Array:
    """The most that each branch's hard limits let it carry, in either direction."""
    limits = network.limits.hard_range(Quantity.FLOW_P, 2 * len(network.branches))
    return np.maximum(-limits.lower.value, limits.upper.value).reshape(-1, 2).min(axis=1)


def _greatest_flow(network: Network, x: Array, idle_angle: Array) -> float:
    """No branch carries more than all that is fed in, plus what phase shifts drive round cycles.

    The largest unit only balances the rest, so it needs no limit.
    """
    if (x <= 0).any() or len(network.controls):
        return np.inf
    limits = network.limits.hard_range(Quantity.P, len(network.units))
    reach = np.sort(np.maximum(-limits.lower.value, limits.upper.value))[:-1]
    demand = np.abs(network.demand.real).sum() + np.abs(network.buses.shunt.real).sum()
    return float(reach.sum() + demand + 2 * (idle_angle / x).sum())
