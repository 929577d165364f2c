"""DC switching and expansion by HiGHS, against a linear program for every choice."""

import itertools
import time

import networkx as nx
import numpy as np
import pandapower as pp
import pytest
from pytest import approx
from scipy.optimize import linprog

import pp_cdf
from pp_cdf import powermodels
from pp_cdf._search.switching import heuristics, search
from pp_cdf._solvers import highs

pytestmark = pytest.mark.filterwarnings("ignore")

ENDS = [(0, 1), (1, 2), (2, 0), (2, 3), (3, 1), (3, 4), (4, 0)]
GEN_BUSES, PRICES, MOST_MW = [0, 2, 4], [10.0, 40.0, 25.0], [400.0, 200.0, 60.0]
SEEDS = (1, 2, 8)  # in these grids, switching lowers the cost


@pytest.fixture
def only_highs(monkeypatch):
    """Neither toggling nor the tree may make up for a wrong program."""
    monkeypatch.setattr(heuristics.Heuristics, "improved", lambda *_: ())
    monkeypatch.setattr(search, "_branch", lambda *_: pytest.fail("the tree was searched"))


def random_grid(seed):
    """Loads and ratings in MW, reactances in pu on 100 MVA, and angles in radians."""
    random = np.random.default_rng(seed)
    return {
        "load": random.uniform(20, 60, 5),
        "x": random.uniform(0.05, 0.4, 7),
        "rating": random.uniform(30, 120, 7),
        "shift": np.zeros(7),
        "angle": 1.0,
    }


def dispatch_cost(grid, closed):
    """The DC optimal power flow over the outputs and the bus angles; infinite if there is none."""
    closed, incidence = list(closed), np.zeros((7, 5))
    incidence[np.arange(7)[:, None], ENDS] = 1, -1
    incidence, susceptance = incidence[closed], 100 / grid["x"][closed]
    angle = np.c_[np.zeros((len(closed), 3)), incidence]
    flow, shifted = susceptance[:, None] * angle, susceptance * grid["shift"][closed]
    output, rating = np.c_[np.eye(5)[:, GEN_BUSES], np.zeros((5, 5))], grid["rating"][closed]
    result = linprog(
        np.r_[PRICES, np.zeros(5)],
        np.r_[flow, -flow, angle, -angle],
        np.r_[rating + shifted, rating - shifted, np.full(2 * len(closed), grid["angle"])],
        output - incidence.T @ flow,
        grid["load"] - incidence.T @ shifted,
        [(0, most) for most in MOST_MW] + [(None, None)] * 5,
    )
    return result.fun if result.success else np.inf


def subsets(branches):
    counts = range(len(branches) + 1)
    return [chosen for count in counts for chosen in itertools.combinations(branches, count)]


def as_data(grid):
    data = pp_cdf.to_powermodels(as_net(grid))
    for branch, shift in zip(data["branch"].values(), grid["shift"], strict=True):
        branch.update(shift=shift, angmin=-grid["angle"], angmax=grid["angle"])
    return data


def as_net(grid):
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 5, 100.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_loads(net, range(5), grid["load"])
    for bus, price, most in zip(GEN_BUSES, PRICES, MOST_MW, strict=True):
        gen = pp.create_gen(
            net, bus, 0, slack=bus == 0, min_p_mw=0, max_p_mw=most, controllable=True
        )
        pp.create_poly_cost(net, gen, "gen", price)
    for ends, x, rating in zip(ENDS, grid["x"], grid["rating"], strict=True):
        most_ka = rating / 100 / np.sqrt(3)
        pp.create_line_from_parameters(
            net, *ends, 1, 0, 100 * x, 0, most_ka, max_loading_percent=100
        )
    return net


def is_connected(closed):
    graph = nx.Graph([ENDS[branch] for branch in closed])
    return len(graph) == 5 and nx.is_connected(graph)


@pytest.mark.parametrize("seed", SEEDS)
def test_switching_without_islands(seed, only_highs):
    grid = random_grid(seed)
    costs = {closed: dispatch_cost(grid, closed) for closed in subsets(range(7))}
    best = min(cost for closed, cost in costs.items() if is_connected(closed))
    net = as_net(grid)
    result = pp_cdf.runpm_ots(net)
    assert (result.cost, result.lower_bound) == approx((best, best), rel=1e-5)
    assert costs[tuple(np.flatnonzero(net.res_line.in_service))] == approx(best, rel=1e-5)
    assert result.solver == "highs"


@pytest.mark.parametrize("seed", SEEDS)
def test_switching_with_phase_shifts_and_angle_limits(seed, only_highs):
    grid = random_grid(seed) | {"angle": 0.15, "shift": np.array([3, 5, -4, 0, 2, 0, -3]) / 100}
    best = min(dispatch_cost(grid, closed) for closed in subsets(range(7)))
    result = powermodels.solve_ots(as_data(grid), "DCMPPowerModel")
    assert (result["objective"], result["objective_lb"]) == approx((best, best), rel=1e-5)
    assert result["optimizer"] == "pp_cdf (highs)"


@pytest.mark.parametrize("seed", SEEDS)
def test_expansion(seed, only_highs):
    grid, cost = random_grid(seed), np.array([0, 0, 5.0, 3, 7, 2, 4])
    best = min(
        cost[list(built)].sum()
        for built in subsets(range(2, 7))
        if is_connected((0, 1, *built)) and dispatch_cost(grid, (0, 1, *built)) < np.inf
    )
    net = as_net(grid)
    net["ne_line"], net["line"] = net.line.assign(construction_cost=cost)[2:], net.line[:2]
    result = pp_cdf.runpm_tnep(net, pm_model="DCPPowerModel")
    assert (result.cost, result.lower_bound) == approx((best, best), rel=1e-5)


def test_what_only_the_angles_forbid_is_infeasible(only_highs):
    """Two lines could carry 100 MW, but the one of half the reactance takes two thirds."""
    grid = random_grid(0) | {"load": np.array([0, 90.0, 0, 0, 0])}
    grid["x"][:2], grid["rating"][:2] = (0.1, 0.2), 50
    data = as_data(grid)
    data["gen"] = {key: gen for key, gen in data["gen"].items() if gen["pmax"] == 4}
    first, second = list(data["branch"].values())[:2]
    data["branch"] = {"1": first, "2": second | {end: first[end] for end in ("f_bus", "t_bus")}}
    assert powermodels.solve_ots(data, "DCPPowerModel")["termination_status"] == "INFEASIBLE"


def test_the_nearest_choice_is_named():
    grid = random_grid(0) | {"load": np.array([0, 500.0, 0, 0, 0])}
    with pytest.raises(pp_cdf.OPFInfeasible, match="nearest choice") as failure:
        pp_cdf.runpm_ots(as_net(grid))
    assert set(failure.value.violations.column) == {"max_loading_percent"}


def test_the_choice_of_highs_counts_at_the_time_limit(monkeypatch):
    solve, grid = highs.milp, random_grid(SEEDS[0])

    def slowly(*arguments, options, **keywords):
        result = solve(*arguments, options=options, **keywords)
        result.mip_dual_bound -= 1e-3 * abs(result.mip_dual_bound)
        time.sleep(options["time_limit"])
        return result

    monkeypatch.setattr(heuristics.Heuristics, "improved", lambda *_: ())
    monkeypatch.setattr(highs, "milp", slowly)
    result = powermodels.solve_ots(as_data(grid), "DCPPowerModel", time_limit=2.0)
    best = min(dispatch_cost(grid, closed) for closed in subsets(range(7)))
    assert result["termination_status"] == "TIME_LIMIT"
    assert result["objective_lb"] < best == approx(result["objective"], rel=1e-5)


def test_quadratic_costs_stay_with_the_tree(monkeypatch):
    monkeypatch.setattr(highs, "milp", lambda *_, **__: pytest.fail("HiGHS was called"))
    net = as_net(random_grid(SEEDS[0]))
    net.poly_cost["cp2_eur_per_mw2"] = 0.01
    result = pp_cdf.runpm_ots(net)
    assert result.solver == "clarabel" and result.gap < 1e-5
