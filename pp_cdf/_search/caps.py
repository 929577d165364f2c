"""The default bound: intervals for the flows, and the caps on the currents that follow from them.

A relaxation "burns" power where its current exceeds what its flow needs: a fictitious loss.
"""

from dataclasses import replace

import numpy as np

from pp_cdf._bounds.caps import current_caps, excess_current, room_below_caps
from pp_cdf._bounds.intervals import Intervals, first_box
from pp_cdf._bounds.proof import bound_over
from pp_cdf._bounds.propagation import Box
from pp_cdf._bounds.relaxation import Relaxation, cutoff_row
from pp_cdf._core.network.feeders import Feeders
from pp_cdf._core.network.network import Network
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.solution import Solution
from pp_cdf._core.tolerances import CONIC_ACCURACY
from pp_cdf._core.types import Array
from pp_cdf._formulations.model import Model, build_model, read_point, start_vector
from pp_cdf._search.feeder_cuts import caps_where_it_burns
from pp_cdf._search.run import Answer, Infeasible, Relaxed, Run

#: In typical flows: a relaxation that burns less has nothing to gain from caps.
_BURNING = 1e-5
#: In typical values: a narrower interval is not propagated further.
_NARROW = 1e-3
#: Share of the bound: if the certificate proves this much less than the solver claims, it failed.
_UNPROVEN = 1e-3
_MANY_BRANCHES = 200
#: Clarabel's settings. The gap that caps leave is far wider than these tolerances.
_ROUGH = dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), CONIC_ACCURACY)


def capped(relaxed: Relaxed, run: Run) -> Relaxed:
    """If the relaxation burns power, its optimum below current caps, which may prove it empty."""
    model, x = relaxed.model, relaxed.x
    if not run.has_caps or relaxed.is_capped or not _suits_caps(model):
        return relaxed
    network, pairs = relaxed.network, model.state.physics.pairs
    loss = np.abs(pairs.z) * pairs.scale**2 / network.bus_scale[pairs.to]
    if loss @ excess_current(model.program.cones[0], x) < _BURNING:
        return relaxed
    tighter = _below_caps(model, run, x)
    if tighter is None:
        return relaxed
    point = relaxed.point if network.breakpoints.overlapping.any() else tighter.point
    bound = max(relaxed.lower_bound, tighter.lower_bound)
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
        box = Intervals(model).tighten(first_box(model), narrow=_NARROW)
    if box.is_empty:
        raise Infeasible("interval propagation leaves no point")
    caps = current_caps(model.program.cones[0], box)
    if plain is not None and caps.value(plain).min(initial=0) > -CONIC_ACCURACY:
        return None
    solution, bound = _solve_with(caps, model, box, run)
    if bound == np.inf:
        raise Infeasible("with caps on the currents, the relaxation has no point")
    if not bound > solution.lower_bound - _UNPROVEN * max(abs(bound), 1) > -np.inf:
        return None
    point = read_point(model, solution)
    solver, iterations = solution.solver, solution.iterations
    return Relaxed(
        point, bound * model.scale, solver, iterations, model, solution.x, is_capped=True
    )


def _solve_with(caps: Affine, model: Model, box: Box, run: Run) -> tuple[Solution, float]:
    program = box.without_idle_limits(model.program)
    program.nonnegative("current cap", caps)
    model.laws.add_hulls(program, box.range_of)
    solvers = run.solvers.with_clarabel_defaults(**_ROUGH, equilibrate_max_iter=1)
    solution, bound = bound_over(program, box, solvers, run.clock)
    run.log(f"with current caps: {solution.status.value} after {solution.iterations} iterations")
    return solution, bound


def is_large_feeder(network: Network) -> bool:
    """Whether the network is large and radial, and no storage couples its time steps.

    Only there does an answer's cost narrow the intervals by enough to pay for a solve.
    """
    branches = network.branches
    joined = np.minimum(branches.fr, branches.to) * len(network.buses)
    pair_count = len(np.unique(joined + np.maximum(branches.fr, branches.to)))
    is_radial = pair_count <= np.count_nonzero(np.isnan(network.buses.angle))
    return bool(len(branches) > _MANY_BRANCHES and is_radial and not network.store_count)


def bounded_below_its_cost(answer: Answer, network: Network, run: Run) -> Answer:
    """The answer with a bound from caps that hold for all points that cost no more than it.

    Where little is curtailed, that leaves each flow a narrow interval.
    """
    with run.clock.stage("build"):
        model = build_model(network, "cdf", run.tightening)
    x = start_vector(model, replace(answer.point, position=answer.position))
    with run.clock.stage("intervals"):
        cutoff = cutoff_row(model.program, answer.merit / model.scale, x)
        box = Intervals(model).tighten(first_box(model), cutoff.rows, narrow=_NARROW)
    if box.is_empty:  # the answer meets its limits only to a tolerance
        return answer
    pairs, cones = model.state.physics.pairs, model.program.cones[0]
    feeders = Feeders.of(pairs.fr, pairs.to, ~np.isnan(network.buses.angle))
    worth = np.abs(pairs.z * answer.point.price[pairs.to]) * pairs.scale**2
    ordered = caps_where_it_burns(model, feeders, worth * room_below_caps(cones, box, x), box, x)
    solution, bound = _solve_with(
        Affine.stack([current_caps(cones, box), ordered]), model, box, run
    )
    if not answer.lower_bound < bound * model.scale < np.inf:
        return answer
    bound, solver = bound * model.scale, solution.solver
    return replace(answer, lower_bound=bound, solver=solver, iterations=solution.iterations)


def disprove(relaxed: Relaxed, run: Run) -> None:
    """Raise `Infeasible` if the slower intervals, which also follow cycles, leave no point."""
    with run.clock.stage("intervals"):
        relaxation = Relaxation(relaxed.model, run.model == "ac")
        box = relaxation.tighten(relaxation.first_box(), np.inf, relaxed.x, True)
        if box.is_empty or relaxation.eliminate(box).is_empty:
            raise Infeasible("interval propagation leaves no point")
