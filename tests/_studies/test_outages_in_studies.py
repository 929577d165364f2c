"""N-1 on meshed nets, over time, in hosting capacity, and when the search is stopped."""

import copy

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import brentq

import pp_cdf
from pp_cdf._core.clock import OutOfTime
from pp_cdf._search.outages.linearised import LinearisedRounds

pytestmark = pytest.mark.filterwarnings("ignore")
OVERHEAD = "149-AL1/24-ST1A 110.0"


def mesh():
    """Five 110 kV buses in a ring with a chord, and a dear plant at the largest load."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, 110.0, min_vm_pu=0.92, max_vm_pu=1.08)
    pp.create_ext_grid(net, 0, vm_pu=1.03)
    ends, lengths = ([0, 1, 2, 3, 4, 1], [1, 2, 3, 4, 0, 3]), [12, 20, 9, 25, 15, 30]
    pp.create_lines(net, *ends, lengths, OVERHEAD, max_loading_percent=100.0)
    pp.create_loads(net, [1, 2, 4], p_mw=[15.0, 30.0, 10.0], q_mvar=[3.0, 5.0, 2.0])
    pp.create_poly_cost(net, 0, "ext_grid", cp1_eur_per_mw=30.0)
    return net


def room_without(net, lines, circuits=None):
    """The least distance to a limit, in per cent, when some lines fail together."""
    flow = copy.deepcopy(net)
    if circuits is None:
        flow.line.loc[lines, "in_service"] = False
    else:
        flow.line.loc[lines, "parallel"] -= circuits
    nets.power_flow(flow)
    vm = flow.res_bus.vm_pu
    return min(100 - flow.res_line.loading_percent.max(), 108 - 100 * vm.max(), 100 * vm.min() - 92)


def room(net):
    return min(room_without(net, [line]) for line in net.line.index)


def with_plant(net, bus, p_mw):
    net = copy.deepcopy(net)
    pp.create_sgen(net, bus, p_mw)
    return net


def stressed():
    net = mesh()
    net.load.loc[1, "p_mw"] = 80.0
    nets.add_unit(net, "sgen", 2, 0, 60, price=90)
    return net


def test_hosting_capacity_is_that_of_bisection_on_every_outage():
    net = mesh()
    table = pp_cdf.hosting_capacity(net, [2, 4], nminus1_cases=True, progress=False)
    for bus, row in table.iterrows():
        largest = brentq(lambda p, bus=bus: room(with_plant(net, bus, p)), 50, 200, xtol=1e-3)
        assert row.p_mw == pytest.approx(largest, rel=1e-4)
        assert row.upper_bound_mw >= largest * (1 - 1e-4)


def test_a_schedule_is_secure_in_every_step_and_its_battery_helps():
    net = stressed()
    limits = {"min_p_mw": -20.0, "max_p_mw": 20.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_storage(net, 2, 0.0, 20.0, soc_percent=50.0, controllable=True, **limits)
    demand = pd.DataFrame({1: [20.0, 80.0, 90.0, 20.0]})
    options = {"nminus1_cases": True, "progress": False}
    out = pp_cdf.run_multiperiod(net, {("load", "p_mw"): demand}, step_hours=1.0, **options)
    for step in demand.index:
        flow = copy.deepcopy(net)
        flow.load.loc[1, "p_mw"] = demand.at[step, 1]
        for table in ("sgen", "storage"):
            flow[table]["p_mw"] = out[f"res_{table}", "p_mw"].loc[step]
        assert room(flow) > -1e-3
        assert (room(flow) < 1e-2) or step in (0, 3)
    net.storage["in_service"] = False
    without = pp_cdf.run_timeseries(net, {("load", "p_mw"): demand}, **options)
    assert out.summary.cost.sum() < without.summary.cost.sum() - 1000


def test_only_the_unit_that_helps_most_is_moved_and_no_further_than_needed():
    net = stressed()
    nets.add_unit(net, "sgen", 4, 0, 60, price=90)
    pp_cdf.runopp(net, nminus1_cases={"line": {"index": [0]}}, corrective={"sgen": 50})
    moves = net.res_corrective
    assert net.res_sgen.p_mw.max() < 1e-4
    pp_cdf.apply_setpoints(net)
    alone = [
        brentq(lambda p, bus=bus: room_without(with_plant(net, bus, p), [0]), 0, 60)
        for bus in (2, 4)
        if room_without(with_plant(net, bus, 60), [0]) > 0
    ]
    assert moves.change_mw.abs().sum() == pytest.approx(min(alone), rel=2e-3)


def test_one_circuit_of_two_fails():
    net = stressed()
    net.line.loc[0, "parallel"], net.line.loc[0, "max_loading_percent"] = 2, 100.0
    net.load.loc[0, "p_mw"] = 60.0
    pp_cdf.runopp(net, nminus1_cases={"line": {"index": [0], "circuits": 1}})
    pp_cdf.apply_setpoints(net)
    assert net.sgen.p_mw[0] > 1
    assert room_without(net, [0], circuits=1) == pytest.approx(0, abs=1e-3)


def test_a_group_fails_at_once_under_its_name():
    net = stressed()
    pp_cdf.runopp(net, nminus1_cases={"groups": {"tower": {"line": {"index": [0, 5]}}}})
    assert net.res_nminus1.index.tolist() == ["tower"]
    pp_cdf.apply_setpoints(net)
    assert room_without(net, [0, 5]) == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(
    ("stop", "name"), [(OutOfTime, "time_limit"), (KeyboardInterrupt, "Ctrl-C")]
)
def test_a_stop_returns_the_best_dispatch_and_says_what_it_breaks(monkeypatch, stop, name):
    def stopped(*_, **__):
        raise stop

    monkeypatch.setattr(LinearisedRounds, "_next", stopped)
    net = stressed()
    with pytest.warns(UserWarning, match=f"not yet secure, since .*{name}"):
        pp_cdf.runopp(net, nminus1_cases=True)
    secure = net.res_nminus1.secure.to_numpy()
    pp_cdf.apply_setpoints(net)
    assert 0 < np.count_nonzero(secure) < len(secure)
    assert secure.tolist() == [room_without(net, [line]) > 0 for line in net.line.index]


def test_a_misspelt_key_of_the_cases_is_named():
    with pytest.warns(UserWarning, match="'circuit' is ignored"):
        pp_cdf.runopp(stressed(), nminus1_cases={"line": {"index": [0], "circuit": 1}})
