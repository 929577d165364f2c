"""Hosting capacity and flexibility, against bisection and samples by `runpp`."""

import copy
from concurrent.futures import ProcessPoolExecutor

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from replay import assert_unchanged, inputs
from scipy.optimize import brentq

import pp_cdf

pytestmark = pytest.mark.filterwarnings("ignore")


def village():
    """A long feeder with an open tie, an idle plant, and a bus without supply."""
    net = nets.feeder(4, load=1.0, km=6.0, vm_pu=1.02)
    pp.create_switch(net, 3, pp.create_line(net, 0, 3, 9.0, nets.CABLE), "l", closed=False)
    net.line.loc[0, "length_km"] = 2.0
    pp.create_bus(net, 20.0, index=9)
    pp.create_sgen(net, 1, 5.0, in_service=False)
    nets.add_unit(net, "sgen", 2, 0, 2, q=2.0, p_mw=2.0)
    return nets.limit(net, 0.95, 1.05, loading=100)


def room(net):
    vm, loading = nets.power_flow(net).res_bus.vm_pu, net.res_line.loading_percent
    return min(1.05 - vm.max(), vm.min() - 0.95, 1 - loading.max() / 100)


def largest(net, bus, kind="sgen", q_per_p=0.0):
    net = copy.deepcopy(net)
    plant = getattr(pp, f"create_{kind}")(net, bus, 0.0)

    def room_at(p):
        net[kind].loc[plant, ["p_mw", "q_mvar"]] = p, q_per_p * p
        try:
            return room(net)
        except pp.LoadflowNotConverged:
            return -1.0

    return brentq(room_at, 0, 25, xtol=1e-7)


@pytest.mark.parametrize(
    ("kind", "factor", "q_per_p"), [("sgen", 1, 0), ("sgen", -0.8, -0.75), ("load", 0.8, 0.75)]
)
def test_it_is_what_bisection_finds(kind, factor, q_per_p):
    net = village()
    before = inputs(net)
    table = pp_cdf.hosting_capacity(net, [3, 1], kind, factor)
    assert_unchanged(net, before)
    known = np.array([largest(net, bus, kind, q_per_p) for bus in (3, 1)])
    assert table.p_mw.tolist() == pytest.approx(known, rel=1e-5)
    assert (table.p_mw <= known + 1e-6).all()
    assert table.upper_bound_mw.between(known - 1e-6, 1.0051 * known).all()


def test_every_bus_has_its_limit_or_its_reason():
    with pytest.warns(UserWarning, match="bus 9 has no supply"):
        table = pp_cdf.hosting_capacity(village())
    assert table.p_mw[0] == np.inf
    assert np.isnan(table.p_mw[9])
    assert table.loc[1, ["table", "element", "column"]].tolist() == [
        "line",
        0,
        "max_loading_percent",
    ]
    assert table.loc[3, ["table", "element", "column"]].tolist() == ["bus", 3, "max_vm_pu"]
    with ProcessPoolExecutor(2) as pool:
        quick = pp_cdf.hosting_capacity(village(), target_gap=None, executor=pool)
    pd.testing.assert_series_equal(quick.p_mw, table.p_mw)
    assert (quick.upper_bound_mw.dropna() == np.inf).all()


def test_controllable_units_help_only_if_asked():
    net = village()
    helped = pp_cdf.hosting_capacity(net, [3], controllable=True).p_mw[3]
    net.sgen.loc[1, ["p_mw", "q_mvar"]] = 0.0, -2.0
    assert helped == pytest.approx(largest(net, 3), rel=1e-5)


def test_a_tap_helps_only_if_asked():
    net = village()
    net.ext_grid.loc[0, "bus"] = pp.create_bus(net, 110.0)
    pp.create_transformer(net, 10, 0, "63 MVA 110/20 kV")
    nets.limit(net, 0.95, 1.05)
    found = []
    for net.trafo["tap_pos"] in range(-1, 5):
        found.append(largest(net, 3) if room(net) > 0 else 0)
    net.trafo["tap_pos"] = 0
    assert pp_cdf.hosting_capacity(net, [3]).p_mw[3] == pytest.approx(found[1], rel=1e-5)
    assert pp_cdf.hosting_capacity(net, [3], taps=True).p_mw[3] >= max(found) * (1 - 1e-5)


def test_the_worst_step_is_named():
    net = village()
    profiles = {("load", "p_mw"): pd.DataFrame({0: [1.0, 0.2, 2.0]}, ["morning", "noon", "night"])}
    row = pp_cdf.hosting_capacity(net, [3], profiles=profiles).loc[3]
    net.load["p_mw"] = 0.2
    assert (row.step, row.p_mw) == ("noon", pytest.approx(largest(net, 3), rel=1e-5))
    assert row.p_mw <= row.upper_bound_mw <= 1.0051 * row.p_mw


def test_an_outage_halves_it():
    net = nets.limit(nets.feeder(load=0), 0.95, 1.05, loading=100)
    alone = largest(net, 1)
    net.line.loc[1] = net.line.loc[0]
    row = pp_cdf.hosting_capacity(net, [1], nminus1_cases=True).loc[1]
    assert row.p_mw == pytest.approx(alone, rel=1e-5)
    firm = pp_cdf.hosting_capacity(net, [1], nminus1_cases=True, corrective={"sgen": 2})
    assert firm.p_mw[1] == pytest.approx(alone, rel=1e-5)
    assert row.outage == f"line {1 - row.element}"
    assert row.p_mw <= row.upper_bound_mw <= 1.01 * row.p_mw


@pytest.mark.parametrize("steps", [None, [1.0, 0.2]])
def test_the_sum_at_several_buses_fits_and_beats_each_alone(steps):
    net = village()
    profiles = steps and {("load", "p_mw"): pd.DataFrame({0: steps})}
    table = pp_cdf.hosting_capacity(net, [2, 3, 9], simultaneous=True, profiles=profiles)
    net.load["p_mw"] = min(steps or [1.0])
    assert table.upper_bound_mw.sum() >= table.p_mw.sum() >= largest(net, 2) * (1 - 1e-5)
    pp.create_sgens(net, [2, 3], table.p_mw.iloc[:2].tolist())
    assert 0 <= room(net) < 1e-5


def test_a_broken_limit_or_bad_input_is_no_zero():
    net = village()
    for options, error, message in (
        ({"buses": [77]}, pp_cdf.InvalidNet, "bus, index 77"),
        ({"kind": "gen"}, ValueError, "kind must be"),
        ({"power_factor": 0}, ValueError, "power_factor"),
        ({"objective": "losses"}, TypeError, "does not take objective"),
    ):
        with pytest.raises(error, match=message):
            pp_cdf.hosting_capacity(net, **options)
    net.sgen.loc[1, "p_mw"] = 13.0
    with pytest.raises(pp_cdf.OPFInfeasible, match="before anything is connected") as failure:
        pp_cdf.hosting_capacity(net, [3])
    assert "max_vm_pu" in set(failure.value.violations.column)


def test_the_area_holds_every_power_flow_and_its_corners_are_some():
    path = pytest.importorskip("matplotlib.path").Path
    net = village()
    net.sgen.loc[1, ["max_p_mw", "min_q_mvar", "max_q_mvar"]] = 14.0, -5.0, 5.0
    area = pp_cdf.flexibility_area(net, ext_grid=0, directions=12)
    random, inside = np.random.default_rng(0), []
    for p, q in random.uniform([-2, -6], [16, 6], (60, 2)).clip([0, -5], [14, 5]):
        net.sgen.loc[1, ["p_mw", "q_mvar"]] = p, q
        if room(net) > 0:
            inside.append(net.res_ext_grid.loc[0].to_numpy())
    outer = area.outer.to_numpy()
    assert len(inside) > 20
    assert path(outer.mean(0) + 1.00001 * (outer - outer.mean(0))).contains_points(inside).all()
    for p, q in area.points.to_numpy():
        drawn = [
            {"terms": {("ext_grid", 0, c): 1}, "min": v - 1e-4, "max": v + 1e-4}
            for c, v in (("p_mw", p), ("q_mvar", q))
        ]
        assert pp_cdf.runopp(net, constraints=drawn).exact
    figure = pytest.importorskip("matplotlib.figure").Figure()
    left, right = figure.subplots(1, 2)
    assert len(pp_cdf.plot.flexibility(area, left).lines[0].get_xdata()) == len(area.points)
    drawn = pp_cdf.plot.hosting_map(village(), pp_cdf.hosting_capacity(village(), [1, 3]), right)
    assert len(drawn.get_legend().get_texts()) == 3


def test_each_corner_comes_with_the_dispatch_that_reaches_it():
    net = village()
    net.sgen.loc[1, ["max_p_mw", "min_q_mvar", "max_q_mvar"]] = 14.0, -5.0, 5.0
    nets.add_unit(net, "load", 2, 0, 1.0, scaling=0.5)
    area = pp_cdf.flexibility_area(net, ext_grid=0, directions=6, target_gap=0.1)
    for corner, power in area.points.iterrows():
        for (table, column), frame in area.dispatch.items():
            net[table].loc[frame.columns, column] = frame.loc[corner]
        assert room(net) > -1e-6
        assert net.res_ext_grid.loc[0].tolist() == pytest.approx(power.tolist(), abs=1e-5)
    older = object.__new__(type(area))
    older.__setstate__({"points": area.points, "outer": area.outer})
    assert older.dispatch == {}


def with_a_dc_link(vm_pu, q_mvar):
    net = nets.feeder(3, 0, nets.OVERHEAD, km=5.0, price=None)
    pp.create_ext_grid(net, pp.create_bus(net, 20.0))
    q = {"min_q_to_mvar": -q_mvar, "max_q_to_mvar": q_mvar}
    pp.create_dcline(net, 3, 2, 0.5, 0.0, 0.0, 1.0, vm_pu, max_p_mw=5.0, **q)
    return nets.limit(net, 0.98, 1.02)


def test_a_dc_terminal_keeps_the_limits_of_its_bus():
    with pytest.raises(pp_cdf.OPFInfeasible) as failure:
        pp_cdf.hosting_capacity(with_a_dc_link(1.03, 10.0), [1])
    named = failure.value.violations.iloc[0]
    assert (named.element, named.column, named.needed) == (
        2,
        "max_vm_pu",
        pytest.approx(1.03, 1e-3),
    )


def test_a_dc_line_that_runs_out_of_reactive_power_is_named():
    net = with_a_dc_link(1.0, 2.0)
    row = pp_cdf.hosting_capacity(net, [1]).loc[1]
    pp.create_sgen(net, 1, row.p_mw)
    assert (row.table, row.column) == ("dcline", "min_q_to_mvar")
    assert nets.power_flow(net).res_dcline.q_to_mvar[0] == pytest.approx(2.0, abs=1e-4)


def test_a_slack_gen_keeps_its_own_voltage_limits():
    net = nets.feeder(3, 1.0, price=None)
    net.ext_grid["in_service"] = False
    pp.create_gen(net, 0, 0.0, 1.03, slack=True, max_vm_pu=1.02)
    with pytest.raises(pp_cdf.OPFInfeasible, match="gen 0"):
        pp_cdf.hosting_capacity(net, [1])


def test_an_area_needs_a_connection_point_and_something_to_control():
    with pytest.raises(ValueError, match="either ext_grid or trafo"):
        pp_cdf.flexibility_area(village())
    with pytest.raises(pp_cdf.InvalidNet, match="trafo, index 4"):
        pp_cdf.flexibility_area(village(), trafo=4)
    with pytest.raises(pp_cdf.InvalidNet, match="nothing that is controllable"):
        pp_cdf.flexibility_area(nets.feeder(), ext_grid=0)


def test_all_buses_at_once_leave_out_the_slack_and_name_no_limit_without_supply():
    table = pp_cdf.hosting_capacity(village(), simultaneous=1, target_gap=None)
    assert table.index.tolist() == [1, 2, 3, 9]
    assert table.loc[9].isna().all()
    with pytest.raises(ValueError, match="controllable must be True or False"):
        pp_cdf.hosting_capacity(village(), controllable="no")


def test_a_bus_that_loses_supply_in_one_step_has_no_capacity():
    profiles = {("line", "in_service"): pd.DataFrame({2: [True, False]})}
    with pytest.warns(UserWarning, match="bus 3 has no supply"):
        table = pp_cdf.hosting_capacity(village(), [2, 3], profiles=profiles, target_gap=None)
    assert table.p_mw.isna().tolist() == [False, True]


@pytest.mark.parametrize("kind", ["sgen", "load"])
@pytest.mark.parametrize("shares", [(0, 100), (100, 0), (30, 40)])
def test_the_bound_is_close_beside_a_voltage_dependent_load(kind, shares):
    net = nets.limit(nets.feeder(4, load=5.0, km=5.0), 0.9, 1.05, 100.0)
    net.load = net.load.assign(**nets.shares(*shares))
    row = pp_cdf.hosting_capacity(net, [3], kind).loc[3]
    new = getattr(pp, f"create_{kind}")(net, 3, row.p_mw)
    if kind == "load":
        net.load.loc[new, list(nets.shares())] = 0.0

    def is_within(p_mw):
        net[kind].loc[new, "p_mw"] = p_mw
        pp.runpp(net)
        return (
            net.res_bus.vm_pu.between(0.9, 1.05).all() and net.res_line.loading_percent.max() < 100
        )

    assert is_within(0.9999 * row.p_mw) and not is_within(1.0001 * row.upper_bound_mw)
    assert row.upper_bound_mw < 1.006 * row.p_mw
