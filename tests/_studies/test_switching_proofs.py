"""Switching with priced limits, couplers, dead buses and Gurobi, against brute force."""

import copy
import itertools
import time

import nets
import networkx as nx
import numpy as np
import pandapower as pp
import pytest
from pandapower.topology import create_nxgraph, unsupplied_buses
from pytest import approx

import pp_cdf

pytestmark = pytest.mark.filterwarnings("ignore")


def radial_flows(net, table, column):
    net = copy.deepcopy(net)
    for state in itertools.product((False, True), repeat=len(net[table])):
        net[table][column] = state
        if not len(unsupplied_buses(net)) and nx.is_forest(create_nxgraph(net)):
            yield nets.power_flow(net)


def two_rings(limits=(100, 100, 100, 40, 20, 100), loads=(3.0, 3.0, 4.0, 1.0)):
    net = nets.feeder(5, 0, price=None)
    pp.create_lines(net, [4, 0], [0, 2], 1.0, nets.CABLE, in_service=False)
    pp.create_loads(net, range(1, 5), loads)
    net.line["length_km"], net.line["max_loading_percent"] = (
        [6.0, 5, 1, 6, 2, 5],
        np.array(limits, float),
    )
    return net


@pytest.mark.parametrize("solver", ["clarabel", "auto"])
@pytest.mark.parametrize(("feed_in", "prices"), [(0, {"loading": 1e-3}), (18, {"voltage": 3.0})])
def test_the_choice_has_the_least_losses_plus_penalty(feed_in, prices, solver):
    net, merits = two_rings(), []
    if feed_in:
        pp.create_sgen(net, 3, feed_in)
        net.bus["max_vm_pu"], net.line["max_loading_percent"] = 1.002, np.nan
    for flow in radial_flows(net, "line", "in_service"):
        over = {
            "loading": flow.res_line.loading_percent - net.line.max_loading_percent,
            "voltage": flow.res_bus.vm_pu - net.bus.max_vm_pu,
        }
        paid = sum(price * over[kind].clip(lower=0).sum() for kind, price in prices.items())
        merits.append(flow.res_line.pl_mw.sum() + paid)
    result = pp_cdf.reconfigure(net, lines=net.line.index, soft_limits=prices, solver=solver)
    assert result.penalty > 0 and result.cost + result.penalty == approx(min(merits), rel=1e-4)


@pytest.mark.parametrize("dependent", [1, 2])
@pytest.mark.parametrize(("km", "lowest"), [(60.0, 0.9), (66.0, 0.952), (20.0, 0.9)])
def test_a_coupler_fuses_loads_as_runpp_does(km, lowest, dependent):
    net = nets.feeder(2, 0, nets.OVERHEAD, km=8.0, price=None)
    pp.create_bus(net, 20.0)
    pp.create_switch(net, 1, 2, "b", closed=False)
    pp.create_switch(net, 2, pp.create_line(net, 0, 2, km, nets.OVERHEAD), "l")
    for bus, p_mw in ((1, 1.8), (2, 0.3)):
        pp.create_load(net, bus, p_mw, p_mw / 3, **nets.shares(0, 100.0 * (bus == dependent)))
    losses = [
        flow.res_line.pl_mw.sum()
        for flow in radial_flows(nets.limit(net, lowest), "switch", "closed")
        if flow.res_bus.vm_pu.min() >= lowest
    ]
    if not losses:
        with pytest.raises(pp_cdf.OPFInfeasible):
            pp_cdf.reconfigure(net, switches=net.switch.index)
        return
    result = pp_cdf.reconfigure(net, switches=net.switch.index)
    assert result.lower_bound <= result.cost == approx(min(losses), rel=1e-5) and result.gap < 1e-3


@pytest.mark.parametrize("pm_model", ["ACPPowerModel", "DCPPowerModel"])
@pytest.mark.parametrize("at_the_spare_bus", ["open line", "dead line", "shunt"])
def test_no_line_is_built_to_a_bus_with_nothing_to_serve(at_the_spare_bus, pm_model):
    net = nets.feeder(2, 16.0, price=None)
    spare = pp.create_bus(net, 20.0)
    if at_the_spare_bus == "shunt":
        pp.create_shunt(net, spare, -0.5, 0.01)
    elif at_the_spare_bus == "dead line":
        pp.create_line(net, spare, pp.create_bus(net, 20.0), 5.0, nets.CABLE)
    else:
        pp.create_switch(net, 1, pp.create_line(net, spare, 1, 5.0, nets.CABLE), "l", closed=False)
    candidates = nets.limit(net, loading=100).line.loc[[0, 0]].reset_index(drop=True)
    net["ne_line"] = candidates.assign(to_bus=[spare, 1], construction_cost=[1.0, 5.0])
    result = pp_cdf.runpm_tnep(net, pm_model=pm_model)
    assert net.res_ne_line.built.tolist() == [False, True]
    assert (result.cost, result.lower_bound) == approx((5, 5), rel=1e-4)


def shifted_ring():
    net = nets.feeder(2, 5.0)
    middle = pp.create_bus(net, 20.0)
    pp.create_transformer_from_parameters(net, 0, middle, 20, 20, 20, 0.1, 10, 0, 0, shift_degree=3)
    pp.create_line(net, middle, 1, 1.0, nets.CABLE)
    return net


@pytest.mark.parametrize("run", [pp_cdf.runpm_ots, pp_cdf.runpm_dc_opf])
def test_a_model_that_ignores_a_phase_shift_says_so(run, recwarn):
    with pytest.warns(UserWarning, match="ignores phase shifts, and this net has 3 degrees"):
        run(shifted_ring(), pm_model="DCPPowerModel")
    run(shifted_ring(), pm_model="DCMPPowerModel")
    assert not any("shift" in str(warning.message) for warning in recwarn)


@pytest.fixture
def integer_solves(monkeypatch):
    """Each one's parameters and start. It then uses up its time limit."""
    gurobipy, seen = pytest.importorskip("gurobipy"), []

    class Model(gurobipy.Model):
        def optimize(self, *arguments):
            began = time.perf_counter()
            super().optimize(*arguments)
            if self.IsMIP:
                binaries = [v for v in self.getVars() if v.VType == "B"]
                seen.append((self.Params.MIPGap, {v.Start for v in binaries}))
                left = self.Params.TimeLimit - (time.perf_counter() - began)
                time.sleep(max(left, 0) if left < 10 else 0)

    monkeypatch.setattr(gurobipy, "Model", Model)
    return seen


def test_gurobi_starts_from_our_answer_with_the_callers_options(integer_solves):
    net = two_rings(limits=[100] * 6)
    pp_cdf.reconfigure(net, lines=net.line.index, solver="gurobi", solver_options={"MIPgap": 0.2})
    assert integer_solves == [(0.2, {0, 1})]


def test_gurobis_choice_counts_at_the_time_limit(integer_solves, monkeypatch):
    monkeypatch.setattr("pp_cdf._search.switching.heuristics.Heuristics.improved", lambda *_: ())
    net = two_rings(limits=[100] * 6)
    best = min(flow.res_line.pl_mw.sum() for flow in radial_flows(net, "line", "in_service"))
    result = pp_cdf.reconfigure(net, lines=net.line.index, solver="gurobi", time_limit=3.0)
    assert integer_solves and result.cost == approx(best, rel=1e-5)
