"""A whole model: the list of its parts, and the way between its variables and a Point."""

from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._core.models import ACTIVE_POWER, APPROXIMATIONS, RELAXATIONS
from pp_cdf._core.network.angles import bus_angles
from pp_cdf._core.network.controls import SHUNT
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.flat import flat_point
from pp_cdf._core.network.limits import Range
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point, wrapped
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.program import Program
from pp_cdf._core.program.solution import Solution
from pp_cdf._core.tolerances import LOCAL_ACCURACY
from pp_cdf._core.types import Array
from pp_cdf._formulations import cuts, limits
from pp_cdf._formulations.ac import PolarVariables, Voltages
from pp_cdf._formulations.balance import Balance, add_power_balance
from pp_cdf._formulations.breakpoints import add_breakpoints
from pp_cdf._formulations.cdf import SeriesVariables
from pp_cdf._formulations.controls import Settings, add_controls, positions
from pp_cdf._formulations.envelopes import add_lpac_cosine, add_qc
from pp_cdf._formulations.laws import StatedLaws, add_laws
from pp_cdf._formulations.objective import add_objective, objective_scale
from pp_cdf._formulations.physics import Physics, physics_of
from pp_cdf._formulations.semidefinite import add_cliques
from pp_cdf._formulations.state import State, new_state

#: In pu²: a start's current is its flow over this, if its squared voltage is lower still.
_LEAST_W = 1e-4


@dataclass(frozen=True)
class Tightening:
    """Which valid inequalities a relaxation gets."""

    shared_products: bool = True
    lifted_cuts: bool = True
    current_secants: bool = True
    #: Only for the bound on a non-convex model, since they change the relaxation's optimum.
    current_caps: bool = True


UNTIGHTENED = Tightening(False, False, False, False)


@dataclass(frozen=True, eq=False)
class Model:
    """A program, with all that is needed to read its solution."""

    state: State
    settings: Settings
    balance: Balance
    laws: StatedLaws
    penalty: Affine
    scale: float  # objective per unit of the program's objective

    @property
    def program(self) -> Program:
        """What to solve."""
        return self.state.program


def build_model(network: Network, model: str, tightening: Tightening) -> Model:
    """State a model for a network. An approximation takes the network `as_approximated`."""
    merge = model in ("ac", "lpac") or (model not in APPROXIMATIONS and tightening.shared_products)
    state = new_state(network, physics_of(network, model, merge))
    settings, balance, slacks = add_common_parts(state)
    laws = add_laws(state)
    if model in RELAXATIONS and tightening.current_secants:
        cuts.add_current_secants(state)
    if slacks.of(Quantity.ANGLE).any() or model in ("qc", "qcls", "lpac"):
        _add_angle_parts(state, slacks, tightening)
    if model == "sdp":
        reference = np.exp(1j * flat_point(network).va)
        add_cliques(state, state.program, reference, len(state.physics.w), _any_value)

    scale = objective_scale(network)
    add_objective(state, slacks.penalty, scale)
    return Model(state, settings, balance, laws, slacks.penalty, scale)


def add_common_parts(state: State) -> tuple[Settings, Balance, limits.LimitSlacks]:
    """The devices, the balances, and all limits but those on angles."""
    network = state.network
    settings = add_controls(state)
    balance = add_power_balance(state, settings.shunt_power)
    state.program.equal("coupling", state.expressions(network.equations) / network.power_scale)
    add_breakpoints(state)

    slacks = limits.add_limit_slacks(state)
    limits.add_voltage_limits(state, slacks)
    limits.add_unit_limits(state, slacks)
    limits.add_flow_limits(state, slacks)
    limits.add_expression_limits(state, slacks)
    return settings, balance, slacks


def _add_angle_parts(state: State, slacks: limits.LimitSlacks, tightening: Tightening) -> None:
    """The angle limits, and the cuts and envelopes that are spanned between them."""
    model = state.physics.model
    by_pair = replace(slacks, limits=limits.pair_angle_limits(state))
    angle = by_pair.limits.hard_range(Quantity.ANGLE, len(state.physics.pairs))
    has_secants = model in RELAXATIONS and tightening.current_secants
    can_bind = cuts.angle_can_bind(state, angle, has_secants or not state.physics.convex)
    limits.add_angle_limits(state, by_pair, angle, can_bind | (model in APPROXIMATIONS))
    if model in RELAXATIONS and tightening.lifted_cuts:
        cuts.add_lifted_cuts(state, angle, can_bind)
    if model in ("qc", "qcls"):
        add_qc(state, angle, by_corners=model == "qcls")
    if model == "lpac":
        add_lpac_cosine(state, angle)


def _any_value(expression: Affine) -> Array:
    return np.outer([-np.inf, np.inf], np.ones(len(expression)))


def read_point(model: Model, solution: Solution) -> Point:
    """The operating point of a solution, with voltages and powers inside their hard limits."""
    state, x = model.state, solution.x
    network, physics, buses = state.network, state.physics, slice(len(state.network.buses))
    w, flow, angle = physics.w.value(x), physics.flow.value(x), _branch_angles(physics, x)
    if isinstance(physics.variables, Voltages):
        vm, va = physics.variables.vm.value(x), physics.variables.va.value(x)
    else:
        vm, va = np.sqrt(w.clip(min=0)), bus_angles(network, angle)
    resolution = LOCAL_ACCURACY * network.bus_scale[network.units.bus]
    values = {
        Quantity.VM: state.vm.value(x)[buses],
        Quantity.W: w[buses],
        Quantity.P: _snapped(state.p.value(x), state.p_range, resolution),
        Quantity.Q: _snapped(state.q.value(x), state.q_range, resolution),
        Quantity.FLOW_P: flow.real,
        Quantity.FLOW_Q: flow.imag,
        Quantity.SHORTFALL: state.shortfall.value(x),
        Quantity.ENERGY: state.energy.value(x),
        Quantity.MOVE: state.move.value(x),
        Quantity.SETTING: state.setting.value(x),
        Quantity.ANGLE: angle,
    }
    return Point(
        vm=vm.clip(state.vm_range.lower.value, state.vm_range.upper.value)[buses],
        va=va if physics.model in ACTIVE_POWER else wrapped(va),  # `rundcpp` does not wrap
        values=values,
        price=model.balance.duals(solution) * model.scale / network.bus_scale,
        shadow=state.limit_rows.shadow_prices(solution, len(network.limits)) * model.scale,
        current_squared=physics.current_squared.value(x),
        position=positions(state, model.settings, x),
        penalty=max(float(model.penalty.value(x)[0]), 0.0),
        is_active_only=physics.model in ACTIVE_POWER,
    )


def _branch_angles(physics: Physics, x: Array) -> Array:
    """The angle difference of each branch; zero for a branch from a bus to itself."""
    pairs = physics.pairs
    if isinstance(physics.variables, Voltages) and physics.convex:
        of_pair = physics.variables.angle.value(x)
    else:
        of_pair = np.angle(physics.product.value(x))
    of_branch = pairs.direction * np.append(of_pair, 0.0)[pairs.of_branch] + pairs.angle_offset
    angle = np.where(pairs.of_branch < 0, 0, of_branch)
    angle[pairs.shifted] += physics.shift.value(x)
    return angle


def _snapped(power: Array, limits: Range, resolution: Array) -> Array:
    """Put a power on its limit where the solver has stopped just short of that, or just beyond."""
    lower, upper = limits.lower.value, limits.upper.value
    power = np.where(power > upper - resolution, upper, power)
    return np.where(power < lower + resolution, lower, power)


def start_vector(model: Model, point: Point) -> Array:
    """The variables of "ac" or "df" at a point; the solver fills in those that follow."""
    state, x = model.state, np.zeros(len(model.program))
    state.p.assign(x, point.values[Quantity.P])
    state.q.assign(x, point.values[Quantity.Q])
    state.shortfall.assign(x, point.values[Quantity.SHORTFALL])
    state.energy.assign(x, point.values[Quantity.ENERGY])
    state.move.assign(x, point.values[Quantity.MOVE])
    state.setting.assign(x, point.values[Quantity.SETTING])
    for start in state.starts:
        start(x, point)
    _assign_voltages_and_flows(state, point, x)
    return x


def _assign_voltages_and_flows(state: State, point: Point, x: Array) -> None:
    network, physics, pairs = state.network, state.physics, state.physics.pairs
    controls, vm = network.controls, point.vm
    if len(controls):
        tap = controls.kind != SHUNT
        outer = vm[network.branches.end_bus[controls.end[tap]]]
        vm = np.r_[vm, outer / controls.ratio(point.position)[tap]]
        physics.shift.assign(x, controls.shift(point.position)[controls.is_shifter])
    w_fr = (vm[pairs.fr_level] / np.abs(pairs.tap)) ** 2
    series = point.flow[2 * pairs.lead] - network.branches.y_fr[pairs.lead].conj() * w_fr
    ccm = np.abs(series) ** 2 / w_fr.clip(min=_LEAST_W)
    physics.w.assign(x, vm**2)
    x[state.vm.columns] = vm[state.vm.rows]
    if isinstance(physics.variables, PolarVariables):
        stiff = physics.variables.stiff
        physics.variables.va.assign(x, point.va)
        before_shifters = point.va[network.branches.fr[pairs.shifted]]
        physics.variables.turned.assign(x, before_shifters - physics.shift.value(x))
        physics.variables.series.assign(x, series[stiff], ccm[stiff])
    elif isinstance(physics.variables, SeriesVariables):
        physics.variables.assign(x, series, ccm)


def start_duals(model: Model, point: Point) -> Array:
    """The multipliers of the balances at a point's prices, and zero for the other constraints."""
    duals = np.zeros(model.program.dual_count)
    price = point.price * model.state.network.bus_scale / model.scale
    duals[model.balance.active], duals[model.balance.reactive] = price.real, price.imag
    return duals


def convex_start(model: Model) -> tuple[Array, Array]:
    """Variables well inside a relaxation's cones, and a typical price on active power."""
    network = model.state.network
    price = np.full(len(network.buses), model.scale / network.power_scale + 0j)
    flat = replace(flat_point(network), price=price)
    x = start_vector(model, flat)
    x[model.state.physics.series.ccm.columns] = 1
    return x, start_duals(model, flat)
