"""What is done for the bound by default: intervals, and caps on the currents."""

from dataclasses import replace

import numpy as np

from pp_cdf._bounds.caps import current_caps, excess_current
from pp_cdf._bounds.intervals import Intervals, first_box
from pp_cdf._bounds.proof import bound_over
from pp_cdf._bounds.relaxation import Relaxation
from pp_cdf._core.network.network import Network
from pp_cdf._core.types import Array
from pp_cdf._formulations.model import Model, build_model, read_point
from pp_cdf._search.run import Infeasible, Relaxed, Run

_BURNING = 1e-5  # of a typical flow
#: The caps themselves leave more than this.
_ROUGH = {"tol_feas": 1e-6, "tol_gap_abs": 1e-6, "tol_gap_rel": 1e-6, "equilibrate_max_iter": 1}


def with_caps(relaxed: Relaxed, run: Run) -> Relaxed:
    """If the relaxation burns power, its optimum below current caps, which may prove it empty."""
    model, x = relaxed.model, relaxed.x
    network, pairs, cones = model.state.network, model.state.physics.pairs, model.program.cones
    if not _suits_caps(model):
        return relaxed
    loss = np.abs(pairs.z) * pairs.scale**2 / network.bus_scale[pairs.to]
    if (
        loss @ excess_current(cones[0], x) < _BURNING
        or (found := _below_caps(model, run, x)) is None
    ):
        return relaxed
    point = relaxed.point if network.breakpoints.overlapping.any() else found.point
    bound = max(relaxed.lower_bound, found.lower_bound)
    return replace(relaxed, point=point, lower_bound=bound, is_capped=True)


def capped_at_once(network: Network, run: Run) -> Relaxed | None:
    """The optimum below current caps, without the plain one; None if caps are not for this net."""
    with run.clock.stage("build"):
        model = build_model(network, "cdf", run.tightening)
    return _below_caps(model, run, None) if _suits_caps(model) else None


def _suits_caps(model: Model) -> bool:
    """With many cycles, the intervals stay too wide for caps to pay."""
    return len(model.state.physics.pairs) > 0 and model.state.physics.is_nearly_radial


def _below_caps(model: Model, run: Run, plain: Array | None) -> Relaxed | None:
    """None if the caps do not cut off the plain optimum, or the solver stalls."""
    with run.clock.stage("intervals"):
        box = Intervals(model).tighten(first_box(model), narrow=1e-3)
    if box.is_empty:
        raise Infeasible("interval propagation leaves no point")
    caps = current_caps(model.program.cones[0], box)
    if plain is not None and caps.value(plain).min(initial=0) > -1e-6:
        return None
    program = box.without_idle_limits(model.program)
    program.nonnegative("current cap", caps)
    solution, bound = bound_over(
        program, box, run.solvers.with_clarabel_defaults(**_ROUGH), run.clock
    )
    run.log(f"with current caps: {solution.status.value} after {solution.iterations} iterations")
    if bound == np.inf:
        raise Infeasible("with caps on the currents, the relaxation has no point")
    if not bound > solution.lower_bound - 1e-3 * max(abs(bound), 1) > -np.inf:
        return None
    point = read_point(model, solution)
    solver, iterations = solution.solver, solution.iterations
    return Relaxed(
        point, bound * model.scale, solver, iterations, model, solution.x, is_capped=True
    )


def disprove(relaxed: Relaxed, run: Run) -> None:
    """Raise Infeasible if intervals prove that also round cycles, where it takes longer."""
    with run.clock.stage("intervals"):
        relaxation = Relaxation(relaxed.model, run.model == "ac")
        box = relaxation.tighten(relaxation.first_box(), np.inf, relaxed.x, True)
        if box.is_empty or relaxation.eliminate(box).is_empty:
            raise Infeasible("interval propagation leaves no point")
