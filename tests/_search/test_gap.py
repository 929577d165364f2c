"""Closing the gap, against dense scans by runpp and against brute force."""

import copy
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import product

import nets
import numpy as np
import pandapower as pp
import pytest
from pytest import approx
from replay import assert_replays, network_of
from series import battery, frames, prices

import pp_cdf
from pp_cdf._core.clock import Clock
from pp_cdf._search import gap
from pp_cdf._search.optimise import optimise
from pp_cdf._search.regions.branching import spatial_halves
from pp_cdf._search.regions.rules import Regions
from pp_cdf._search.run import Run
from pp_cdf._solvers.options import SolverChoice


def two_plants(ring=False, vm=1.04):
    net = nets.limit(nets.feeder(5, 0.5, nets.OVERHEAD, km=4, price=None, vm_pu=1.01), 0.9, vm, 100)
    if ring:
        pp.create_line(net, 4, 0, 14.0, nets.CABLE, max_loading_percent=100.0)
    for bus, price in ((2, -1.0), (4, -1.6)):
        nets.add_unit(net, "sgen", bus, 0, 6, price)
    return net


def scanned(net, count=25):
    """The least cost on a grid of both plants' powers, as copies of the net in one runpp."""
    powers = np.array(list(product(np.linspace(0, 6, count), repeat=2)))
    twins = [{**net, "sgen": net.sgen.assign(p_mw=p_mw)} for p_mw in powers]
    whole = nets.power_flow(nets.side_by_side(twins))
    high = (whole.res_bus.vm_pu > whole.bus.max_vm_pu).groupby(whole.bus.twin).any()
    loaded = (whole.res_line.loading_percent > 100).groupby(whole.line.twin).any()
    return (powers @ net.poly_cost.cp1_eur_per_mw.to_numpy())[~high & ~loaded].min()


@pytest.mark.parametrize("solver", ["clarabel", "gurobi"])
@pytest.mark.parametrize("ring", [False, True])
def test_the_proven_optimum_is_that_of_a_scan(ring, solver):
    net = two_plants(ring)
    known, plain = scanned(net), pp_cdf.runopp(net, tighten=False)
    default = pp_cdf.runopp(net, solver=solver)
    result = pp_cdf.runopp(net, target_gap=1e-4, solver=solver)
    assert plain.gap > 0.1 and result.gap <= 1e-4 and result.solver == solver
    assert ring or default.gap < plain.gap / 2
    assert known - 0.25 * 2.6 < result.lower_bound <= result.cost <= known
    assert_replays(net)


@pytest.mark.parametrize("seed", range(8))
def test_a_poor_answer_never_leads_to_a_false_bound(seed):
    """The cutoff comes from a dispatch at other prices, and no better one is sought."""
    net = nets.random_net(seed, everything=seed > 3)
    run = Run("ac", solvers=SolverChoice("clarabel"))
    network = network_of(net, slack_angles="fixed").network
    best = optimise(network, run)
    poor = optimise(replace(network, objectives=()), run)
    poor = replace(poor, network=replace(poor.network, objectives=network.objectives))
    _, bound, _ = gap.search_regions(network, run, poor, -np.inf, improve=False, nodes=10)
    assert best.lower_bound - 1e-3 <= bound <= best.merit + 1e-6 * abs(best.merit) < poor.merit


def at_the_worse_local_optimum():
    """Being paid for losses, a unit is best at either end of its range of Q. runpp prices both."""
    net = nets.feeder(2, 2.0, nets.OVERHEAD, km=8, price=-10.0)
    nets.add_unit(net, "sgen", 1, 0, 0, min_q_mvar=-2.0, max_q_mvar=3.0)
    costs = []
    for net.sgen["q_mvar"] in (-2.0, 3.0):
        costs.append(-10 * nets.power_flow(net).res_ext_grid.p_mw[0])
    network, run = network_of(net).network, Run("ac", solvers=SolverChoice("clarabel"))
    net.sgen["max_q_mvar"] = 0.0
    worse = replace(optimise(network_of(net).network, run), network=network, lower_bound=-np.inf)
    assert worse.merit == approx(max(costs)) and max(costs) > min(costs) + 0.01
    return network, run, worse, costs


def test_nothing_is_claimed_of_points_above_the_cutoff(monkeypatch):
    """The optimum lies between the cutoff and the answer, so every region turns out empty."""
    network, run, worse, costs = at_the_worse_local_optimum()
    monkeypatch.setattr(gap, "_CUTOFF_MARGIN", 2 * np.ptp(costs) / (1e-5 * abs(worse.merit)))
    closed = gap.close_gap(network, replace(run, target_gap=1e-5), worse, improve=False)
    assert -np.inf < closed.lower_bound <= min(costs)


@pytest.mark.parametrize("share", [0.1, 0.9])
def test_the_halves_of_a_region_hold_all_of_its_box(share):
    network, run, worse, _ = at_the_worse_local_optimum()
    search, _, _ = gap.search_regions(network, run, worse, -np.inf, improve=False, nodes=1)
    region = search._queue[0][2].domain
    relaxation, box = region.relaxation, region.box
    halves = spatial_halves(region, relaxation, relaxation.errors(region.x))
    x = (1 - share) * box.lower.clip(min=-1e3) + share * box.upper.clip(max=1e3)
    holds = [((half.box.lower - 1e-9 <= x) & (x <= half.box.upper + 1e-9)).all() for half in halves]
    assert sum(holds) == 1


def test_branching_alone_closes_the_gap_and_finds_the_better_local_optimum(monkeypatch):
    network, run, worse, costs = at_the_worse_local_optimum()
    monkeypatch.setattr(Regions, "_tightened", lambda _, region, __, box, ___: (region, box))
    found = gap.close_gap(network, replace(run, target_gap=1e-5), worse, improve=True)
    assert found.merit == approx(min(costs)) and found.lower_bound == approx(min(costs), rel=1e-5)


def test_a_meshed_case_is_proven_by_clarabel_whatever_solved_first():
    result = pp_cdf.runopp(nets.example("case5"), target_gap=1e-3, solver="auto")
    assert result.solver == "clarabel" and result.gap <= 1e-3
    assert result.lower_bound <= 17454.07 and result.cost == approx(17454.07)


def with_tap():
    net = two_plants(vm=1.03)
    net.ext_grid["bus"] = pp.create_bus(net, 110.0)
    pp.create_transformer(net, 5, 0, "25 MVA 110/20 kV")
    net.trafo[["tap_min", "tap_max"]], net.trafo["tap_changer_type"] = (-2, 3), "Ratio"
    return nets.limit(net, 0.975, 1.03)


def test_whole_tap_positions_get_a_proven_gap():
    net, costs = with_tap(), []
    result = pp_cdf.runopp(net, taps=True, target_gap=1e-4)
    for net.trafo["tap_pos"] in range(-1, 3):
        costs.append(pp_cdf.runopp(net).cost)
    assert result.gap <= 1e-4 and result.lower_bound <= min(costs) == approx(result.cost)


def test_storage_directions_get_a_proven_gap():
    net = battery(soc_percent=90.0, charge_efficiency=0.8, discharge_efficiency=0.8)
    plain, closed = (
        pp_cdf.run_multiperiod(net, prices([-40, -45, -50]), target_gap=target).summary.sum()
        for target in (None, 1e-4)
    )
    assert closed.cost == approx(plain.cost) and plain.lower_bound < 1.01 * plain.cost
    assert closed.lower_bound == approx(closed.cost, rel=1e-4)


def test_an_idle_dc_line_gets_a_bound_that_holds():
    net = nets.two_areas(prices=(100.0, 98.0))
    with pytest.warns(UserWarning, match="above the target_gap.*nothing more"):
        assert pp_cdf.runopp(net, target_gap=1e-4).lower_bound == approx(98 * 0.05, rel=1e-5)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"objective": "curtailment"},
        {"objective": {"curtailment": 1, "voltage_deviation": 10, "losses": 0.1}},
        {"objective": "redispatch"},
        {"soft_limits": {"voltage": 200.0}},
        {"model": "df"},
    ],
    ids=str,
)
def test_it_works_with_every_feature(options):
    net = two_plants()
    net.sgen["p_mw"] = 6.0
    plain, result = (pp_cdf.runopp(net, **options, target_gap=target) for target in (None, 1e-4))
    assert result.cost == approx(plain.cost, rel=1e-6) and result.gap <= 1e-4 < plain.gap


def test_the_relaxations_keep_their_results():
    net = two_plants()
    plain, asked = (pp_cdf.runopp(net, "cdf", target_gap=target) for target in (None, 1e-4))
    assert plain.cost == asked.cost == approx(pp_cdf.runopp(net, tighten=False).lower_bound)


def test_time_steps_get_the_same_bounds():
    net, profiles = two_plants(), frames(load__p_mw=[0.5, 0.6])
    out = pp_cdf.run_timeseries(net, profiles, progress=False)
    assert out.summary.lower_bound[0] == approx(pp_cdf.runopp(net).lower_bound, rel=1e-5)
    out = pp_cdf.run_timeseries(net, profiles, progress=False, target_gap=1e-4)
    assert (out.summary.gap <= 1e-4).all()


def test_an_exact_relaxation_costs_no_more():
    assert "intervals" not in pp_cdf.runopp(nets.example("case33bw"), target_gap=1e-5).timings


@pytest.mark.parametrize("ring", [False, True])
def test_over_voltage_is_proven_infeasible(ring, capsys):
    net = two_plants(ring, vm=1.03)
    net.sgen[["controllable", "p_mw"]] = False, 3.0 if ring else 2.0
    highest = nets.power_flow(copy.deepcopy(net)).res_bus.vm_pu.max()
    with pytest.raises(pp_cdf.OPFInfeasible) as caught:
        pp_cdf.runopp(net, verbose=True)
    found = caught.value.violations
    assert set(found.column) == {"max_vm_pu"} and found.needed.max() == approx(highest, abs=2e-4)
    assert ring or "stalled" not in capsys.readouterr().out


def test_the_time_limit_returns_the_answer_with_its_best_bound(monkeypatch):
    real = Regions._tightened

    def late(regions, *arguments):
        regions.run.clock.started -= 1000
        return real(regions, *arguments)

    monkeypatch.setattr(Regions, "_tightened", late)
    net = two_plants(ring=True)
    with pytest.warns(UserWarning, match="above the target_gap of 0.010%: the time limit"):
        result = pp_cdf.runopp(net, target_gap=1e-4, time_limit=999)
    assert 1e-4 < result.gap < pp_cdf.runopp(net).gap and result.exact


@pytest.mark.parametrize("broken", [False, True])
def test_an_executor_changes_no_number(broken):
    net = two_plants(ring=True)
    with ThreadPoolExecutor(2) as executor:
        if broken:
            executor.shutdown()
        spread = pp_cdf.runopp(net, target_gap=1e-5, executor=executor)
        assert broken or executor._threads
    assert spread.lower_bound == pp_cdf.runopp(net, target_gap=1e-5).lower_bound


def test_a_worker_gets_the_time_that_is_left():
    assert copy.copy(Clock(5.0, started=Clock().started - 2)).remaining == approx(3, abs=0.5)


@pytest.mark.parametrize("target", [-0.1, 1, 5, "0.1", True, np.nan])
def test_a_target_that_is_no_share_is_refused(target):
    with pytest.raises(ValueError, match="target_gap must be a share"):
        pp_cdf.runopp(nets.feeder(), target_gap=target)
