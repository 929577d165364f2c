"""Linear and quadratic approximations of the branch equations, and the limits that they know."""

from dataclasses import replace

import numpy as np

from pp_cdf._core.models import ACTIVE_POWER, APPROXIMATIONS
from pp_cdf._core.network.angles import angles_along_tree
from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.limits import LOWER, UPPER, Limits
from pp_cdf._core.network.network import Buses, Network
from pp_cdf._core.network.table import is_among
from pp_cdf._core.program.affine import Affine, Variables
from pp_cdf._core.program.program import Program
from pp_cdf._core.tolerances import NEGLIGIBLE
from pp_cdf._core.types import Array
from pp_cdf._formulations.ac import Voltages
from pp_cdf._formulations.cdf import SeriesVariables, series_flows, voltage_drop
from pp_cdf._formulations.pairs import (
    PairFlows,
    Pairs,
    end_voltages,
    no_load_angles,
    voltage_product,
)

_REACTIVE = (Quantity.Q, Quantity.FLOW_Q)
#: Radians: the DC flow equation is divided by its typical angle, but by no less than this.
_LEAST_ANGLE = 1e-4


def fine_shift(pairs: Pairs) -> Array:
    """Each pair's phase shift, unless it is a vector group's, which turns a whole voltage level."""
    return _unless_vector_group(np.angle(pairs.tap))


def _unless_vector_group(shift: Array) -> Array:
    return np.where(np.abs(shift) > np.pi / 3, 0, shift)


def ignored_shift_notes(network: Network, model: str) -> list[str]:
    """Warn if a model leaves out a phase shift that drives a flow round a cycle."""
    if model not in ("dcp", "dcpll"):
        return []
    branches = network.branches
    ignored = np.where(branches.fr != branches.to, _unless_vector_group(np.angle(branches.tap)), 0)
    level = replace(network.buses, angle=0 * network.buses.angle)
    angle = angles_along_tree(replace(network, buses=level), ignored)
    round_cycles = np.abs(angle[branches.fr] - angle[branches.to] - ignored).max(initial=0)
    if round_cycles < NEGLIGIBLE:
        return []
    return [
        f"PowerModels' {model} model ignores phase shifts, and this net has "
        f"{np.degrees(round_cycles):.3g} degrees of shift round a cycle, so its flows differ from "
        'those of rundcpp. pm_model="DCMPPowerModel" heeds the shifts.'
    ]


def add_angles(program: Program, network: Network, pairs: Pairs) -> tuple[Affine, Affine]:
    """The bus angles, and the angle over each pair's series impedance."""
    idle, offset = no_load_angles(network, pairs)
    free = np.flatnonzero(np.isnan(network.buses.angle))
    moved = program.variables(len(free), 0.1).sum_by(free, len(idle))
    return moved + idle, moved[pairs.fr] - moved[pairs.to] + offset


def _linear_voltages(program: Program, network: Network, pairs: Pairs, w: Variables) -> Voltages:
    """`w = 1 + 2 (vm - 1)`."""
    vm = program.variables(len(w))
    program.equal("linear square", w - 2 * vm + 1)
    return Voltages(vm, *add_angles(program, network, pairs))


def add_active_power(
    program: Program, network: Network, pairs: Pairs, w: Variables, shift: Variables, model: str
) -> tuple[Voltages, PairFlows]:
    """`P = angle / (x |T|)` in "dc", `P = -Im(1 / Z) (va_i - va_j)` in "dcp", any P in "nfa"."""
    voltages = _linear_voltages(program, network, pairs, w)
    voltages = replace(voltages, angle=voltages.angle - pairs.of_shifters(shift))
    p, loss = program.variables(len(pairs), pairs.scale), Affine.of(np.zeros(len(pairs)))
    size = np.abs(pairs.z)
    unit = (size * pairs.scale).clip(_LEAST_ANGLE, 1)
    if model == "dc":
        program.equal("dc flow", (voltages.angle - pairs.z.imag * np.abs(pairs.tap) * p) / unit)
    elif model != "nfa":
        share = np.divide(pairs.z.imag, size, out=np.ones(len(size)), where=size > 0)
        program.equal("dc flow", (share * (voltages.angle + fine_shift(pairs)) - size * p) / unit)
    if model == "dcpll":  # loss >= r P²
        squared = program.variables(len(pairs), pairs.scale**2, lower=0.0)
        one = Affine.of(np.ones(len(pairs)))
        program.cone("loss", [p / pairs.scale], one, squared / pairs.scale**2)
        loss = pairs.z.real * squared
    return voltages, PairFlows(s_fr=p, s_to=loss - p, ccm=0 * p)


def add_linear_distflow(
    program: Program, network: Network, pairs: Pairs, w: Variables
) -> tuple[None, PairFlows]:
    """DistFlow without series losses. As in PowerModels, the from end's shunt adds to the drop."""
    p, q = (program.variables(len(pairs), pairs.scale) for _ in range(2))
    w_fr, w_to = end_voltages(pairs, w)
    s, ccm = p + 1j * q, 0 * p
    whole = s + network.branches.y_fr[pairs.lead].conj() * w_fr
    program.equal("voltage drop", voltage_drop(pairs.z, w_fr, w_to, whole, ccm))
    return None, series_flows(pairs.z, s, ccm)


def add_lpac(
    program: Program, network: Network, pairs: Pairs, w: Variables
) -> tuple[Voltages, PairFlows]:
    """The linear part of LPAC: `Im W_ij = va_i - va_j`. Its cosine is among the envelopes."""
    voltages = _linear_voltages(program, network, pairs, w)
    series = SeriesVariables.add(program, pairs.scale, convex=False)
    program.equal(
        "voltage drop", voltage_drop(pairs.z, *end_voltages(pairs, w), series.s, series.ccm)
    )
    flows, shift = series_flows(pairs.z, series.s, series.ccm), fine_shift(pairs)
    product = voltage_product(pairs, w, flows) * (np.abs(pairs.tap) * np.exp(1j * shift))
    program.equal("sine", product.imag - voltages.angle - shift)
    return voltages, flows


def as_approximated(network: Network, model: str) -> Network:
    """The network with the limits and costs that a model can state."""
    if model not in APPROXIMATIONS:
        return network
    if model in ACTIVE_POWER:
        return _active_power_only(network, has_angles=model != "nfa")
    # The other approximations have no currents, so a rating holds at nominal voltage.
    limits = network.limits
    quantity = np.where(limits.quantity == Quantity.CURRENT, Quantity.APPARENT, limits.quantity)
    return network.with_limits(replace(limits, quantity=quantity))


def _active_power_only(network: Network, has_angles: bool) -> Network:
    """Ratings limit P in both directions, every voltage is 1 pu, and every Q is zero."""
    limits = network.limits
    buses, units = np.arange(len(network.buses)), np.arange(len(network.units))
    is_rating = is_among(limits.quantity, (Quantity.CURRENT, Quantity.APPARENT))
    rated = replace(limits[is_rating], quantity=np.full(is_rating.sum(), Quantity.FLOW_P))
    unknown = is_among(limits.quantity, (Quantity.VM, *_REACTIVE))
    if not has_angles:
        unknown |= limits.quantity == Quantity.ANGLE
    of_expression = limits.quantity == Quantity.EXPRESSION
    unknown[of_expression] = _is_reactive(network.expressions)[limits.row[of_expression]]
    stated = [
        limits[~is_rating & ~unknown],
        rated,
        replace(rated, side=-rated.side, bound=-rated.bound, scale=-rated.scale),
    ]
    for side in (LOWER, UPPER):
        stated.append(Limits.of(row=buses, quantity=Quantity.VM, side=side, bound=1.0))
        stated.append(Limits.of(row=units, quantity=Quantity.Q, side=side, bound=0.0))
    given = network.buses
    return replace(
        network,
        buses=Buses.of(shunt=given.shunt, angle=given.angle, is_slack=given.is_slack),
        limits=Limits.join(stated),
        equations=network.equations.among(~_is_reactive(network.equations)),
    )


def _is_reactive(expressions: Expressions) -> Array:
    terms = expressions.terms
    reads = is_among(terms.quantity, (*_REACTIVE, Quantity.VM, Quantity.W))
    return np.bincount(terms.expression[reads], minlength=len(expressions)) > 0
