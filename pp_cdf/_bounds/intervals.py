"""Intervals on a relaxation's variables that hold at every power flow within the limits."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from pp_cdf._bounds.propagation import MOST_SWEEPS, Box, Propagator
from pp_cdf._bounds.shortcuts import summed_equations
from pp_cdf._core.models import APPROXIMATIONS
from pp_cdf._core.program.affine import Affine, Variables
from pp_cdf._core.program.program import Program, Rows
from pp_cdf._core.tolerances import CONIC_ACCURACY
from pp_cdf._formulations.cdf import SeriesVariables, add_current_cone, voltage_drop
from pp_cdf._formulations.cuts import greatest_drop
from pp_cdf._formulations.model import Model
from pp_cdf._formulations.pairs import PairFlows, end_flows, end_voltages


def first_box(model: Model) -> Box:
    """The variables' own bounds, and what the ratings and voltage limits allow each branch."""
    state, program = model.state, model.program
    box = Box(program.lower.copy(), program.upper.copy()).extended(program)
    if state.physics.model in APPROXIMATIONS:
        return box
    pairs, ccm, high = state.physics.pairs, state.physics.series.ccm, state.vm_range.upper.value
    # No drop is larger than that between two voltages in opposition.
    opposed = high[pairs.fr_level] / np.abs(pairs.tap) + high[pairs.to_level]
    with np.errstate(divide="ignore", invalid="ignore"):
        current = np.fmin(greatest_drop(state, secants=True), opposed) / np.abs(pairs.z)
    box.upper[ccm.columns] = np.fmin(box.upper[ccm.columns], current**2 / ccm.coefficients)
    for cones in (block for block in program.cones if block.physical and block.v):
        u_high = high[pairs.fr_level] ** 2 / np.abs(pairs.tap) ** 2 + high[pairs.to_level] ** 2
        radius = np.sqrt(u_high * box.upper[ccm.columns] * ccm.coefficients) / pairs.scale
        for leg in cones.x:
            box.upper[leg.columns] = np.minimum(box.upper[leg.columns], radius / leg.coefficients)
            box.lower[leg.columns] = np.maximum(box.lower[leg.columns], -radius / leg.coefficients)
    return box


def narrowed(model: Model, box: Box) -> Box:
    """The box after propagation. An approximation has only rows and circles for that."""
    if model.state.physics.model not in APPROXIMATIONS:
        return Intervals(model).tighten(box)
    program = model.program.copy()
    for circles in (block for block in program.cones if block.v is None):
        for leg in circles.x:
            program.nonnegative(
                "square round a circle", Affine.stack([circles.u - leg, circles.u + leg])
            )
    return Propagator(len(program), program.rows, []).tighten(box)


class Intervals:
    """Propagation through a relaxation's rows, and through the current equation at both ends.

    The flow into each to end gets variables of its own. As `Z Ls - Ss` it would be known only as
    well as Ls, and no bound could pass from a load to the current that serves it.
    """

    def __init__(self, model: Model, extended: Program | None = None) -> None:
        self._program = (extended or model.program).copy()
        self._size, self._program.cones = len(self._program), []
        _add_flows_at_both_ends(self._program, model)
        self._propagator = Propagator(len(self._program), self._program.rows, self._program.cones)

    def tighten(
        self,
        box: Box,
        rows: Sequence[Rows] = (),
        sweeps: int = MOST_SWEEPS,
        narrow: float = CONIC_ACCURACY,
    ) -> Box:
        """The box without what propagation rules out, also through more rows. It may be empty."""
        program, propagator = self._program, self._propagator
        if rows:
            propagator = Propagator(len(program), [*program.rows, *rows], program.cones)
        tighter = propagator.tighten(box.extended(program), sweeps, narrow)
        if tighter.is_empty:
            return Box(np.ones(self._size), np.zeros(self._size))
        return Box(tighter.lower[: self._size], tighter.upper[: self._size])


def _add_flows_at_both_ends(program: Program, model: Model) -> None:
    """DistFlow's equations, with a variable for the flow into each end of a series impedance."""
    network, physics = model.state.network, model.state.physics
    pairs, ccm = physics.pairs, physics.series.ccm
    w_fr, w_to = end_voltages(pairs, physics.w)

    def add_flows() -> SeriesVariables:
        p, q = (program.variables(len(pairs), pairs.scale) for _ in range(2))
        return SeriesVariables(p, q, cast(Variables, ccm))

    fr = physics.variables if isinstance(physics.variables, SeriesVariables) else add_flows()
    to, is_distflow = add_flows(), fr is physics.variables
    flow = end_flows(network, pairs, physics.w, PairFlows(fr.s, to.s, ccm))[0]
    outflow = flow.sum_by(network.branches.end_bus, len(network.buses))
    equations = [
        (fr.s + to.s - pairs.z * ccm) / pairs.scale,
        (model.balance.injection - outflow) / network.bus_scale,
    ]
    if not is_distflow:
        equations.append((fr.s - physics.series.s_fr) / pairs.scale)
    for equation in equations:
        program.equal("active", equation.real)
        program.equal("reactive", equation.imag)
    program.equal("voltage rise", voltage_drop(pairs.z, w_to, w_fr, to.s, ccm))
    if is_distflow and physics.is_nearly_radial and len(pairs):
        program.equal("shortcut", summed_equations(model))
    add_current_cone(program, fr, w_fr, tight=True)
    add_current_cone(program, to, w_to, tight=True)
