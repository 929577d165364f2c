"""The part of a model that only the branches determine. It is built once for each grid."""

from dataclasses import dataclass

import numpy as np

from pp_cdf._core.models import ACTIVE_POWER, APPROXIMATIONS, CONVEX
from pp_cdf._core.network.network import FEW_CYCLES, Network
from pp_cdf._core.program.affine import Affine, Variables
from pp_cdf._core.program.program import Program
from pp_cdf._core.remembering import Remembering
from pp_cdf._formulations.ac import Voltages, add_ac
from pp_cdf._formulations.approximations import add_active_power, add_linear_distflow, add_lpac
from pp_cdf._formulations.cdf import SeriesVariables, add_distflow
from pp_cdf._formulations.pairs import PairFlows, Pairs, bus_pairs, end_flows, voltage_product
from pp_cdf._formulations.soc import ProductVariables, add_soc


@dataclass(frozen=True, eq=False)
class Physics(Remembering):
    """A program of branch equations alone, and the expressions that the other parts use."""

    program: Program
    model: str
    convex: bool
    pairs: Pairs
    variables: Voltages | SeriesVariables | ProductVariables | None
    w: Variables  # per level
    shift: Variables  # what each phase shifter adds to its branch's shift
    series: PairFlows
    product: Affine  # W_ij / T, per pair
    flow: Affine  # per branch end
    current_squared: Affine  # per branch end
    outflow: Affine  # per bus: into all its branches
    is_nearly_radial: bool  # it has one cycle at most, or one for every ten pairs


def physics_of(network: Network, model: str, merge: bool) -> Physics:
    """The branch equations of a model. Callers extend a copy of its program."""
    controls = network.controls
    slacks = np.count_nonzero(~np.isnan(network.buses.angle))
    key = (
        "physics",
        model,
        merge,
        network.buses.angle.tobytes() if model in APPROXIMATIONS else slacks,
        network.power_scale,
        controls.row.tobytes(),
        controls.kind.tobytes(),
        controls.is_shifter.tobytes(),
    )
    # Time steps, retries and explanations solve the same branches again and again.
    return network.branches.remembered(key, lambda: _build(network, model, merge))


def _build(network: Network, model: str, merge: bool) -> Physics:
    program, pairs = Program(), bus_pairs(network, merge)
    w, shift = program.variables(pairs.level_count), program.variables(len(pairs.shifted))
    variables: Voltages | SeriesVariables | ProductVariables | None
    if model == "ac":
        variables, flows = add_ac(program, network, pairs, w, shift)
    elif model in ("cdf", "df"):
        variables, flows = add_distflow(program, pairs, w, convex=model == "cdf")
    elif model in ACTIVE_POWER:
        variables, flows = add_active_power(program, network, pairs, w, shift, model)
    elif model in APPROXIMATIONS:
        add = add_lpac if model == "lpac" else add_linear_distflow
        variables, flows = add(program, network, pairs, w)
    else:
        variables, flows = add_soc(program, pairs, w)
    flow, current_squared = end_flows(network, pairs, w, flows)
    if model in ACTIVE_POWER:  # they leave out the branches' shunts
        ends = np.r_[2 * pairs.lead, 2 * pairs.lead + 1]
        flow = Affine.stack([flows.s_fr, flows.s_to]).sum_by(ends, len(flow))
    cycles = len(pairs) - np.count_nonzero(np.isnan(network.buses.angle))
    return Physics(
        program=program,
        model=model,
        convex=model in CONVEX,
        pairs=pairs,
        variables=variables,
        w=w,
        shift=shift,
        series=flows,
        product=voltage_product(pairs, w, flows),
        flow=flow,
        current_squared=current_squared,
        outflow=flow.sum_by(network.branches.end_bus, len(network.buses)),
        is_nearly_radial=bool(cycles <= max(FEW_CYCLES * len(pairs), 1)),
    )
