"""The expressions for a network's quantities, in whichever model."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.limits import VM_CEILING, Bound, Range
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point
from pp_cdf._core.program.affine import Affine, Variables
from pp_cdf._core.program.program import Program
from pp_cdf._core.types import Array
from pp_cdf._formulations.ac import Voltages
from pp_cdf._formulations.on_curves import OnCurve
from pp_cdf._formulations.pairs import variable_taps
from pp_cdf._formulations.physics import Physics
from pp_cdf._formulations.shadow import LimitRows


@dataclass(frozen=True, eq=False)
class State:
    """All that the model-independent parts build on."""

    network: Network
    physics: Physics
    program: Program
    limit_rows: LimitRows
    vm_range: Range  # per level
    p_range: Range
    q_range: Range
    p: Variables
    q: Variables
    shortfall: Variables
    energy: Variables
    move: Variables
    setting: Variables
    vm: Affine  # per level; outside AC-E, only where it is needed
    #: Given a point, each writes the start of some auxiliary variables into x.
    starts: list[Callable[[Array, Point], None]] = field(default_factory=list)
    on_curves: list[OnCurve] = field(default_factory=list)

    def quantity(self, quantity: Quantity) -> Affine:
        """The expression for a quantity that expressions can sum."""
        if quantity in (Quantity.FLOW_P, Quantity.FLOW_Q):
            flow = self.physics.flow
            return flow.real if quantity == Quantity.FLOW_P else flow.imag
        if quantity == Quantity.ANGLE:
            return self._branch_angles()
        return {
            Quantity.VM: self.vm,
            Quantity.W: self.physics.w,
            Quantity.P: self.p,
            Quantity.Q: self.q,
            Quantity.SHORTFALL: self.shortfall,
            Quantity.ENERGY: self.energy,
            Quantity.MOVE: self.move,
            Quantity.SETTING: self.setting,
        }[quantity]

    def _branch_angles(self) -> Affine:
        pairs, voltages = self.physics.pairs, self.physics.variables
        assert isinstance(voltages, Voltages)
        joining = np.flatnonzero(pairs.of_branch >= 0)
        angle = pairs.direction * voltages.angle[pairs.of_branch.clip(min=0)] + pairs.angle_offset
        angle = angle + self.physics.shift.sum_by(pairs.shifted, len(angle))
        return angle[joining].sum_by(joining, len(pairs.of_branch))

    def expressions(self, expressions: Expressions) -> Affine:
        """The network's expressions, in the program's variables."""
        total = Affine.of(expressions.constant)
        for quantity, terms in expressions.by_quantity:
            summands = terms.coefficient * self.quantity(quantity)[terms.row]
            total = total + summands.sum_by(terms.expression, len(expressions))
        return total


def new_state(network: Network, physics: Physics) -> State:
    """Add the variables that every model has to a copy of the branch equations."""
    program, base = physics.program.copy(), network.power_scale
    limit_rows, vm_range = LimitRows(program), vm_range_of(network)
    return State(
        network=network,
        physics=physics,
        program=program,
        limit_rows=limit_rows,
        vm_range=vm_range,
        p_range=network.limits.hard_range(Quantity.P, len(network.units)),
        q_range=network.limits.hard_range(Quantity.Q, len(network.units)),
        p=program.variables(len(network.units), network.flow_scale[network.units.bus]),
        q=program.variables(len(network.units), network.flow_scale[network.units.bus]),
        shortfall=program.variables(len(network.breakpoints), base),
        energy=program.variables(network.store_count, base),
        move=program.variables(network.move_count, base),
        setting=program.variables(network.setting_count),
        vm=_magnitudes(network, physics, limit_rows, vm_range),
    )


def vm_range_of(network: Network) -> Range:
    """The hard range of each level's voltage."""
    stated = network.limits.hard_range(Quantity.VM, len(network.buses))
    lower, upper = stated.lower, stated.upper
    ceiling = np.maximum(VM_CEILING, lower.value)
    lower = replace(lower, value=lower.value.clip(min=0))
    upper = replace(upper, value=np.where(np.isfinite(upper.value), upper.value, ceiling))
    taps = variable_taps(network)
    if not len(taps):
        return Range(lower, upper)
    # The inner side of a tap changer has no limit; these bounds leave room for all it can reach.
    bus = network.branches.end_bus[taps.end]
    least, greatest = taps.ratio_range
    inner_lower = Bound.of(value=0.999 * lower.value[bus] / greatest)
    inner_upper = Bound.of(value=1.001 * upper.value[bus] / least)
    return Range(Bound.join([lower, inner_lower]), Bound.join([upper, inner_upper]))


def _magnitudes(
    network: Network, physics: Physics, limit_rows: LimitRows, vm_range: Range
) -> Affine:
    """vm = sqrt(w), relaxed to lie between the root and its secant."""
    if isinstance(physics.variables, Voltages):
        return physics.variables.vm
    needed = np.zeros(len(physics.w), bool)
    needed[: len(network.buses)] = network.buses.current_share != 0
    for expressions in (
        network.expressions,
        network.equations,
        *(objective.expressions for objective in network.objectives),
    ):
        needed[expressions.terms.row[expressions.terms.quantity == Quantity.VM]] = True
    low = vm_range.lower.value
    fixed = low == vm_range.upper.value
    buses = np.flatnonzero(needed & ~fixed)
    known = Affine.of(np.where(fixed, low, 0.0))
    if not len(buses):
        return known
    vm, w = limit_rows.program.variables(len(buses), lower=0.0), physics.w[buses]
    one = Affine.of(np.ones(len(buses)))
    limit_rows.program.cone("magnitude", [vm], w, one, tight=not physics.convex)
    if physics.convex:
        limits = vm_range[buses]
        limit_rows.require("magnitude secant", above_secant, [vm, w], [limits.lower, limits.upper])
    return known + vm.sum_by(buses, len(needed))


def above_secant(vm: Affine, w: Affine, low: Array, high: Array) -> Affine:
    """By how much vm exceeds the secant of `sqrt(w)` between two magnitudes."""
    return vm - (w + low * high) / (low + high)
