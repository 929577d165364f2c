"""Switching, against brute force by `runpp`."""

import contextlib
import copy
import itertools
import pickle

import nets
import networkx as nx
import numpy as np
import pandapower as pp
import pytest
from pandapower.topology import create_nxgraph, unsupplied_buses
from replay import assert_replays, assert_unchanged, inputs
from scipy.optimize import brentq

import pp_cdf
from pp_cdf import powermodels

pytestmark = pytest.mark.filterwarnings("ignore")


def grid(seed, feed_in=0.0):
    """Seven buses, two slacks and three ties, with a switch at one end of some lines."""
    random, net = np.random.default_rng(seed), nets.empty()
    pp.create_buses(net, 7, 20.0)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_ext_grid(net, 6, vm_pu=1.01)
    for k, ends in enumerate([(0, 1), (1, 2), (2, 3), (1, 4), (6, 5), (3, 5), (4, 5), (2, 4)]):
        pp.create_line(net, *ends, random.uniform(2, 12), nets.CABLE)
        if k not in (0, 4):
            pp.create_switch(net, ends[random.integers(2)], k, "l", closed=k < 5, name=f"S{k}")
    pp.create_loads(net, range(1, 6), random.uniform(0.2, 2, 5), random.uniform(0, 0.5, 5))
    pp.create_sgen(net, int(random.integers(2, 5)), feed_in)
    return nets.limit(net, loading=100)


def configurations(net, switches=None, radial=True):
    """A copy of the net, in each state that supplies every bus."""
    net, switches = copy.deepcopy(net), net.switch.index if switches is None else switches
    for closed in itertools.product((True, False), repeat=len(switches)):
        net.switch.loc[switches, "closed"] = closed
        graph = create_nxgraph(net)
        graph.add_edges_from(itertools.pairwise(net.ext_grid.bus))
        if not len(unsupplied_buses(net)) and (not radial or nx.is_forest(graph)):
            yield net


def losses(flow):
    return flow.res_line.pl_mw.sum() + flow.res_trafo.pl_mw.sum()


def choices(net, switches=None, radial=True):
    """Each choice within the ratings: its operations, losses, and highest voltage."""
    return np.array(
        [
            (
                (flow.switch.closed != net.switch.closed).sum(),
                losses(flow),
                flow.res_bus.vm_pu.max(),
            )
            for flow in map(nets.power_flow, configurations(net, switches, radial))
            if flow.res_line.loading_percent.max() <= 100
        ]
    )


def assert_best(net, best, **options):
    before = inputs(net)
    result = pp_cdf.reconfigure(net, **options)
    assert_unchanged(net, before)
    assert result.cost == pytest.approx(best, rel=1e-4)
    assert best * (1 - 2e-4) <= result.lower_bound <= best * (1 + 1e-6)
    assert_replays(net)
    return result


@pytest.mark.parametrize("solver", ["clarabel", "gurobi"])
@pytest.mark.parametrize("seed", range(3))
def test_least_losses(seed, solver):
    if solver == "gurobi":
        pytest.importorskip("gurobipy")
    net = grid(seed, feed_in=3.0 * seed)
    found = choices(net)
    assert_best(net, found[:, 1].min(), solver=solver)
    result = assert_best(net, found[found[:, 0] <= 2, 1].min(), solver=solver, max_operations=2)
    assert len(result.operations) <= 2


@pytest.mark.parametrize("seed", [3, 4, 5])
def test_feed_in_against_a_voltage_limit(seed):
    net = grid(seed, feed_in=9.0)
    _, lost, highest = choices(net).T
    assert highest.min() > 1.02
    limit = (highest.min() + np.sort(highest)[2]) / 2
    net.bus["max_vm_pu"] = limit
    assert_best(net, lost[highest <= limit].min(), solver="clarabel")
    net.bus["max_vm_pu"] = highest.min() - 1e-3
    with pytest.raises(pp_cdf.OPFInfeasible, match="nearest choice") as failure:
        pp_cdf.reconfigure(net)
    assert set(failure.value.violations.column) == {"max_vm_pu"}
    assert len(pp_cdf.reconfigure(net, soft_limits=True).violations)
    assert net.res_bus.vm_pu.max() == pytest.approx(highest.min(), abs=1e-6)


def test_a_meshed_grid():
    net = grid(1)
    net.ext_grid["vm_pu"] = 1.02
    assert_best(net, choices(net, radial=False)[:, 1].min(), radial=False)


def test_couplers_transformers_and_switches_that_stay():
    net = grid(2)
    net.switch.loc[3, "closed"] = True
    high, low = pp.create_bus(net, 110.0), pp.create_bus(net, 20.0)
    net.ext_grid.loc[1, "bus"] = high
    pp.create_transformer(net, high, low, "25 MVA 110/20 kV")
    free = [0, 1, 2, 3, pp.create_switch(net, low, 0, "t"), pp.create_switch(net, low, 6, "b")]
    free.append(pp.create_switch(net, 5, 6, "l"))  # its line's other switch stays open
    net.switch.loc[4, "bus"] = 4
    nets.limit(net)
    assert_best(net, choices(net, free)[:, 1].min(), switches=free)


def test_supply_is_restored_and_the_operations_are_named():
    net = grid(0)
    net.line.loc[0, "in_service"] = False
    result = assert_best(net, choices(net)[:, 1].min())
    moved = net.switch[net.switch.closed != net.res_switch.closed]
    assert sorted(result.operations.name) == sorted(moved.name)
    switched = copy.deepcopy(net)
    for operation in result.operations.itertuples():
        switched.switch.loc[operation.element, "closed"] = operation.action == "close"
    assert losses(nets.power_flow(switched)) == pytest.approx(choices(net)[:, 1].min(), rel=1e-4)
    assert pickle.loads(pickle.dumps(result)).operations.equals(result.operations)
    with pytest.raises(pp_cdf.OPFInfeasible, match="max_operations=0"):
        pp_cdf.reconfigure(net, max_operations=0)


def least_curtailment(net):
    """In MW: what the only sgen must give up for runpp to keep 1.03 pu and the ratings."""
    available = net.sgen.max_p_mw[0]

    def excess(p_mw):
        net.sgen["p_mw"] = p_mw
        nets.power_flow(net)
        return max(net.res_bus.vm_pu.max() - 1.03, net.res_line.loading_percent.max() / 100 - 1)

    return 0.0 if excess(available) <= 0 else available - brentq(excess, 0, available, xtol=1e-6)


def test_the_dispatch_is_chosen_with_the_switches():
    net = grid(4, feed_in=12.0)
    nets.curtailable(nets.limit(net, high=1.03, loading=100))
    result = pp_cdf.reconfigure(net, objective="curtailment", target_gap=1e-3)
    assert_replays(net)
    best = min(map(least_curtailment, configurations(net)))
    assert result.lower_bound - 1e-5 <= best == pytest.approx(result.cost, rel=1e-3)
    assert best < least_curtailment(copy.deepcopy(net)) - 0.1
    assert result.gap <= 1e-3


def test_bad_candidates_leave_the_net_as_it_was():
    net = grid(0)
    net.switch["closed"] = True
    before = inputs(net)
    for options, error, message in (
        ({"switches": [0, 99]}, pp_cdf.InvalidNet, "switch, index 99.*does not exist"),
        ({"switches": [0]}, pp_cdf.InvalidNet, "no candidate can open"),
        ({"switches": []}, pp_cdf.InvalidNet, "nothing may change"),
        ({"lines": "all"}, ValueError, "list of indices"),
        ({"max_operations": -1}, ValueError, "whole number"),
    ):
        with pytest.raises(error, match=message):
            pp_cdf.reconfigure(net, **options)
        assert_unchanged(net, before)


def cost_by_pandapower(net, pm_model, opf_flow_lim):
    (pp.runopp if pm_model == "ACPPowerModel" else pp.rundcopp)(net, numba=False)
    return net.res_cost


def cost_by_runpm(net, **options):
    """Only for AC ratings in MVA, on which pandapower's OPF fails with a recent scipy."""
    return pp_cdf.runpm(net, **options).cost


@pytest.mark.parametrize(
    ("model", "rating", "cost_of"),
    [
        ("DCMPPowerModel", "S", cost_by_pandapower),
        ("ACPPowerModel", "I", cost_by_pandapower),
        ("ACPPowerModel", "S", cost_by_runpm),
    ],
)
def test_line_switching_is_the_best_of_all_choices(model, rating, cost_of):
    net, costs, options = nets.example("case5"), [], {"pm_model": model, "opf_flow_lim": rating}
    net.line["max_i_ka"] = net.line.max_i_ka.clip(upper=5.0)  # pandapower needs sane ratings
    for state in itertools.product((True, False), repeat=len(net.line)):
        net.line["in_service"] = state
        if not len(unsupplied_buses(net)):
            with contextlib.suppress(pp.OPFNotConverged, pp_cdf.OPFInfeasible, pp_cdf.SolverFailed):
                costs.append(cost_of(net, **options))
    net.line["in_service"] = True
    result = pp_cdf.runpm_ots(net, **options)
    assert result.lower_bound <= result.cost == pytest.approx(min(costs), rel=1e-6)
    assert result.cost < 0.9 * costs[0]
    assert not net.res_line.in_service.all()


def test_expansion_builds_what_is_needed_and_no_more():
    net = nets.feeder(load=20.0)
    spare = pp.create_bus(net, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    net.line["max_loading_percent"] = 100.0
    net["ne_line"] = net.line.loc[[0, 0, 0]].set_axis([5, 0, 9])
    net.ne_line["construction_cost"], net.ne_line["to_bus"] = [7.0, 4.0, 1.0], [1, 1, spare]
    result = pp_cdf.runpm_tnep(net)
    assert net.res_ne_line.built.tolist() == [False, True, False]
    assert (result.cost, result.lower_bound) == pytest.approx((4, 4), rel=1e-5)
    assert result.operations[["table", "element"]].values.tolist() == [["ne_line", 0]]
    loading = net.res_ne_line.loading_percent[0]
    for _ in range(2):
        pp_cdf.apply_setpoints(net)
    assert nets.power_flow(net).res_line.loading_percent.tolist() == pytest.approx([loading] * 2)
    net.ne_line.loc[5, "length_km"] = np.nan
    with pytest.raises(pp_cdf.InvalidNet, match="ne_line, index 5, column length_km"):
        pp_cdf.runpm_tnep(net)


def test_powermodels_names_its_choices():
    net = nets.feeder(load=20.0)
    net.line["max_loading_percent"] = 100.0
    data = pp_cdf.to_powermodels(net)
    assert powermodels.solve_ots(data, "DCPPowerModel")["termination_status"] == "INFEASIBLE"
    data["ne_branch"] = {
        k: data["branch"]["1"] | {"construction_cost": c} for k, c in (("1", 3), ("2", 2))
    }
    found = powermodels.solve_tnep(data, "SOCWRPowerModel")
    assert found["objective"] == pytest.approx(2)
    assert [row["built"] for row in found["solution"]["ne_branch"].values()] == [0, 1]
    # Beside the line, one that takes half of the flow but is rated for 1 % must be switched off.
    line = data["branch"]["1"]
    data["branch"] = {
        "1": line | {"rate_a": 2 * line["rate_a"]},
        "2": line | {"rate_a": 0.01 * line["rate_a"]},
    }
    branches = powermodels.solve_ots(data, "DCPPowerModel")["solution"]["branch"]
    assert [row["br_status"] for row in branches.values()] == [1, 0]


@pytest.mark.parametrize("is_equal", [True, False])
def test_a_built_line_takes_the_row_only_of_its_equal(is_equal):
    net = nets.feeder()
    net["ne_line"] = net.line.drop(columns="in_service").assign(construction_cost=1.0)
    net.line["in_service"], net.line["length_km"] = False, 2.0 if is_equal else 50.0
    pp_cdf.runpm_tnep(net)
    vm = net.res_bus.vm_pu[1]
    pp_cdf.apply_setpoints(net)
    assert len(net.line) == 2 - is_equal
    assert nets.power_flow(net).res_bus.vm_pu[1] == pytest.approx(vm)


def test_expansion_with_nothing_to_build_and_with_too_little():
    net = nets.limit(nets.feeder(load=1.0), loading=100)
    net["ne_line"] = net.line.assign(construction_cost=1e5).set_axis([7])
    result = pp_cdf.runpm_tnep(net)
    assert (result.cost, result.gap) == (0, 0)
    net.load["p_mw"] = 40.0
    with pytest.raises(pp_cdf.OPFInfeasible, match="build ne_line 7") as caught:
        pp_cdf.runpm_tnep(net)
    named = caught.value.violations[["table", "element"]].values.tolist()
    assert sorted(named) == [["line", 0], ["ne_line", 7]]


def test_a_fault_that_no_switching_mends():
    net = nets.feeder(3)
    net.line.loc[0, "in_service"] = False
    with pytest.warns(UserWarning, match="2 MW of load is cut off"):
        assert pp_cdf.reconfigure(net, lines=[1]).operations.empty


def test_too_few_operations_to_open_the_loops():
    net = nets.example("case33bw")
    net.line["in_service"] = True
    with pytest.raises(pp_cdf.OPFInfeasible, match=r"No radial choice.*radial=False"):
        pp_cdf.reconfigure(net, lines=net.line.index, max_operations=4)
