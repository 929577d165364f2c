"""What is done for the bound by default: intervals, and caps on the currents."""

from dataclasses import replace

import numpy as np

from pp_cdf._bounds.caps import current_caps, excess_current
from pp_cdf._bounds.intervals import Intervals, first_box
from pp_cdf._bounds.proof import bound_over
from pp_cdf._bounds.propagation import Box
from pp_cdf._bounds.relaxation import Relaxation, cutoff_row
from pp_cdf._core.network.network import Network
from pp_cdf._core.program.program import Program
from pp_cdf._core.program.solution import Solution
from pp_cdf._core.types import Array
from pp_cdf._formulations.model import Model, build_model, read_point
from pp_cdf._search.feeder_cuts import FeederCuts
from pp_cdf._search.run import Answer, Capped, Infeasible, Relaxed, Run

_BURNING = 1e-5  # of a typical flow
_VIOLATED, _NARROW = 1e-6, 1e-3  # a cap and an interval, in typical values
#: A second solve is made on a net with this many pairs, if the first leaves this gap.
_MANY_PAIRS, _WIDE_GAP = 200, 0.01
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
    return replace(relaxed, point=point, lower_bound=bound, capped=found.capped)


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
        intervals = Intervals(model)
        box = intervals.tighten(first_box(model), narrow=_NARROW)
    if box.is_empty:
        raise Infeasible("interval propagation leaves no point")
    if plain is not None and not _is_cut_off(plain, model, box):
        return None
    program = _capped_program(model, box)
    solution, bound = _solve_roughly(program, box, run)
    run.log(f"with current caps: {solution.status.value} after {solution.iterations} iterations")
    if bound == np.inf:
        raise Infeasible("with caps on the currents, the relaxation has no point")
    if not bound > solution.lower_bound - 1e-3 * max(abs(bound), 1) > -np.inf:
        return None
    point = read_point(model, solution)
    capped = Capped(intervals, box, program, solution)
    solver, iterations = solution.solver, solution.iterations
    return Relaxed(point, bound * model.scale, solver, iterations, model, solution.x, capped)


def _is_cut_off(x: Array, model: Model, box: Box) -> bool:
    return bool((current_caps(model.program.cones[0], box).value(x) < -_VIOLATED).any())


def _capped_program(model: Model, box: Box) -> Program:
    program = box.without_idle_limits(model.program)
    program.nonnegative("current cap", current_caps(model.program.cones[0], box))
    return program


def _solve_roughly(program: Program, box: Box, run: Run) -> tuple[Solution, float]:
    return bound_over(program, box, run.solvers.with_clarabel_defaults(**_ROUGH), run.clock)


def bound_below(answer: Answer, relaxed: Relaxed, run: Run) -> float:
    """On a large radial net, the bound with caps for only what is cheaper than the answer.

    Where little is curtailed, that leaves each flow a narrow interval.
    """
    model, first = relaxed.model, relaxed.capped
    cost = answer.network.objective_value(answer.point.values)
    is_wide = cost - relaxed.lower_bound > _WIDE_GAP * abs(cost)
    if first is None or not is_wide or not _is_one_large_radial_step(model):
        return relaxed.lower_bound
    with run.clock.stage("intervals"):
        cutoff = cutoff_row(model.program, answer.merit / model.scale, first.solution.x)
        box = first.intervals.tighten(first.box, cutoff.rows, narrow=_NARROW)
    if box.is_empty:  # the answer meets its limits only to a tolerance
        return relaxed.lower_bound
    program = _capped_program(model, box)
    cuts = FeederCuts.none(model).after(first.program, first.solution)
    cuts.with_ordered_caps(box, first.solution.x).add_to(program)
    bound = min(_solve_roughly(program, box, run)[1] * model.scale, answer.merit)
    run.log(f"below the answer's cost: bound {bound:.7g}")
    return max(bound, relaxed.lower_bound)


def _is_one_large_radial_step(model: Model) -> bool:
    """Round cycles and between steps, intervals stay wide whatever the answer costs."""
    network, pairs = model.state.network, model.state.physics.pairs
    is_radial = len(pairs) <= np.count_nonzero(np.isnan(network.buses.angle))
    return bool(len(pairs) > _MANY_PAIRS and is_radial and not network.store_count)


def disprove(relaxed: Relaxed, run: Run) -> None:
    """Raise Infeasible if intervals prove that also round cycles, where it takes longer."""
    with run.clock.stage("intervals"):
        relaxation = Relaxation(relaxed.model, run.model == "ac")
        box = relaxation.tighten(relaxation.first_box(), np.inf, relaxed.x, True)
        if box.is_empty or relaxation.eliminate(box).is_empty:
            raise Infeasible("interval propagation leaves no point")
