"""No interval, cap, envelope or cone cuts off a real power flow within the limits."""

from functools import cache

import nets
import numpy as np
import pandapower as pp
import pytest
from replay import lifted, network_of

from pp_cdf._bounds.certificate import clique_cuts
from pp_cdf._bounds.proof import bound_over
from pp_cdf._bounds.relaxation import Relaxation
from pp_cdf._bounds.tightening import below_cutoff, tightened
from pp_cdf._core.clock import Clock
from pp_cdf._core.network.flat import flat_point
from pp_cdf._core.program.affine import Affine
from pp_cdf._formulations.model import Tightening, build_model
from pp_cdf._solvers import clarabel
from pp_cdf._solvers.options import SolverChoice

CLARABEL = SolverChoice("clarabel")


@cache
def power_flows(seed):
    """Meshed nets with taps and phase shifts: six flows, and limits that hold them all."""
    random, flows = np.random.default_rng(seed), []
    for _ in range(6):
        net = nets.random_net(seed, everything=False)
        net.sgen["p_mw"] = random.choice([0, 1, random.random()], 2) * net.sgen.max_p_mw
        net.sgen["q_mvar"], net.gen["p_mw"] = random.uniform(-2, 2, 2), random.uniform(0, 30)
        if seed % 2:  # a second slack closes a cycle through the first
            pp.create_ext_grid(net, 3, net.res_bus.vm_pu[3], net.res_bus.va_degree[3])
        flows.append(nets.power_flow(net))
    limited, voltages = flows[0], np.array([net.res_bus.vm_pu for net in flows])
    nets.limit(limited, voltages.min(axis=0) - 1e-4, voltages.max(axis=0) + 1e-4)
    for table in ("line", "trafo"):
        loadings = [net[f"res_{table}"].loading_percent for net in flows]
        limited[table]["max_loading_percent"] = np.max(loadings, axis=0) + 0.01
        limited[table] = limited[table].drop(columns=["min_va_diff_degree", "max_va_diff_degree"])
    return flows


def distance_from(program, x):
    """How far x is from the nearest point of a program, whose further variables are free."""
    program, each = program.copy(), np.arange(len(x))
    program.squares, program.linear = Affine.of(np.zeros(0)), program.variables(1)
    for sign in (1, -1):
        program.nonnegative(
            "near", program.linear[0 * each] + sign * Affine(each, each, 1 + 0 * x, -x)
        )
    return next(clarabel.attempts(program, {}, Clock())).x[-1]


@pytest.mark.parametrize("seed", range(6))
def test_real_power_flows_survive_every_round(seed):
    flows = power_flows(seed)
    problem = network_of(flows[0], slack_angles="fixed")
    model, flat = build_model(problem.network, "cdf", Tightening()), flat_point(problem.network)
    points = [lifted(net, problem, model, "cdf") for net in flows]
    cutoff, relaxation = max(map(model.program.objective, points)), Relaxation(model, True)
    box = first = relaxation.tighten(relaxation.first_box(), cutoff, points[0], True)
    box = relaxation.eliminate(box)
    relaxation.use_cliques(np.exp(1j * flat.va), 5, box)
    columns = np.setdiff1d(relaxation.variables_of_pairs(), -1)
    for _ in range(2):
        program, whole = relaxation.program(box, None)
        solution, bound = bound_over(program, whole, CLARABEL, Clock())
        assert program.matrices and -np.inf < bound <= min(map(model.program.objective, points))
        linear, whole = below_cutoff(
            *relaxation.program(box, clique_cuts(program, solution)), cutoff
        )
        found = tightened(linear, whole, columns, CLARABEL, Clock(), None)
        box = type(box)(found.lower[: len(box.lower)], found.upper[: len(box.lower)])
        box = relaxation.tighten(box, cutoff, points[0], True)
    program, size = relaxation.program(box, None)[0], len(model.program)
    assert {"cycle", "tangent envelope", "current cap"} <= {rows.name for rows in program.rows}
    assert np.median(((box.upper - box.lower) / (first.upper - first.lower + 1e-9))[columns]) < 0.9
    for x in points:
        assert (box.lower[:size] - 1e-7 <= x).all() and (x <= box.upper[:size] + 1e-7).all()
        assert max(distance_from(program, x), distance_from(linear, x)) < 1e-5
    plain = next(clarabel.attempts(model.program, {}, Clock())).x
    assert distance_from(program, plain) > 1e-3  # but the plain relaxation's optimum is cut off


def test_a_cycle_that_can_hold_a_whole_turn_is_not_stated():
    """Round a ring of eight, angles of 45 degrees each are a real power flow."""
    net = nets.feeder(8, 0, nets.OVERHEAD)
    pp.create_line(net, 7, 0, 2.0, nets.OVERHEAD)
    for bus in range(1, 8):
        nets.add_unit(net, "gen", bus, -1e3, 1e3, q=1e3)
    links = []
    for degrees in (50, 40):
        net.line["min_va_diff_degree"], net.line["max_va_diff_degree"] = -degrees, degrees
        relaxation = Relaxation(build_model(network_of(net).network, "cdf", Tightening()), True)
        box = relaxation.tighten(relaxation.first_box(), np.inf, np.zeros(0), True)
        rows = relaxation.program(box, None)[0].rows
        links.append(sum(len(block.expression) for block in rows if block.name == "cycle"))
    assert links == [7, 8]
