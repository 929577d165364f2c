"""N-1, against a `runpp` of every outage."""

import copy
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.contingency import run_contingency
from replay import assert_replays, assert_unchanged, inputs

import pp_cdf
from pp_cdf._core.network.contingencies import Contingencies, stacked
from pp_cdf._pandapower.options import ProblemOptions
from pp_cdf._pandapower.read.outages import Cases, read_security
from pp_cdf._pandapower.read.problem import read_problem
from pp_cdf._pandapower.tables import Tables
from pp_cdf._search.optimise import optimise
from pp_cdf._search.run import Run

pytestmark = pytest.mark.filterwarnings("ignore")
RING = {"line": {"index": [1, 2, 4, 5, 7, 8]}}


def ring(rating=75.0):
    net = nets.example("case9")
    net.line["max_loading_percent_nminus1"], net.bus["min_vm_nminus1_pu"] = rating, 0.85
    return net


def twin_lines():
    """Either line alone carries `rating`. The plant at the load is the dear one."""
    net = nets.feeder(load=16.0)
    pp.create_line(net, 0, 1, 2.0, nets.CABLE)
    net.line["max_loading_percent"] = 100.0
    nets.add_unit(net, "sgen", 1, 0, 20, price=30)
    return net, net.line.max_i_ka[0] * 20 * np.sqrt(3)


def flows_after(net, run=nets.power_flow):
    applied = copy.deepcopy(net)
    pp_cdf.apply_setpoints(applied)
    for label, case in net.res_nminus1.iterrows():
        flow = copy.deepcopy(applied)
        flow[case.table].loc[case.element, "in_service"] = False
        moves = net.get("res_corrective", pd.DataFrame(columns=["outage"]))
        for move in moves[moves.outage == label].itertuples():
            flow[move.table].loc[move.element, "p_mw"] = move.p_mw
        run(flow)
        yield case, flow


def highest_loading(flow):
    tables = ("line", "trafo", "trafo3w")
    return max(flow[f"res_{name}"].loading_percent.max() for name in tables if len(flow[name]))


@pytest.mark.parametrize("seed", range(6))
def test_every_case_is_that_of_runpp(seed):
    """With three windings, DC lines, open switches, several slacks and parts that are cut off."""
    net = nets.random_net(seed)
    cases = {name: {"index": net[name].index} for name in ("line", "trafo", "trafo3w")}
    cases["gen"] = {"index": net.gen.index[~net.gen.slack]}
    result = pp_cdf.runopp(net, nminus1_cases=cases, soft_limits=True)
    assert result.lower_bound <= result.cost
    for case, flow in flows_after(net):
        vm = flow.res_bus.vm_pu
        assert (case.min_vm_pu, case.max_vm_pu) == pytest.approx((vm.min(), vm.max()), abs=1e-5)
        assert case.max_loading_percent == pytest.approx(highest_loading(flow), rel=1e-3)
        assert case.unsupplied_buses == vm.isna().sum() - net.res_bus.vm_pu.isna().sum()
        over = flow.res_line.loading_percent > net.line.max_loading_percent * 1.001
        named = result.violations.query("table == 'line' and outage == @case.name").element
        assert set(net.line.index[over & (net.line.max_loading_percent > 0)]) <= set(named)


def test_pandapowers_contingency_analysis_confirms_it():
    net = ring()
    result = pp_cdf.runopp(net, nminus1_cases=RING)
    assert_replays(net)
    ours = net.res_line.max_loading_percent.to_numpy()
    pp_cdf.apply_setpoints(net)
    found = run_contingency(net, RING, numba=False)
    assert found["line"]["max_loading_percent"].max() == pytest.approx(75, abs=1e-3)
    both = np.maximum(found["line"]["max_loading_percent"], found["line"]["loading_percent"])
    assert ours == pytest.approx(both, abs=1e-3)
    row = result.binding[result.binding.table == "line"].iloc[0]
    assert row.column == "max_loading_percent_nminus1"
    assert row.outage.startswith("line ")
    wider = ring()
    wider.line.loc[row.element, row.column] += 0.01
    saved = result.cost - pp_cdf.runopp(wider, nminus1_cases=RING).cost
    shadow_price = result.binding.query(
        "table == 'line' and element == @row.element"
    ).shadow_price.sum()
    assert saved / 0.01 == pytest.approx(shadow_price, rel=0.02)


@pytest.mark.parametrize("model", ["ac", "cdf", "soc"])
def test_screening_gives_the_cost_of_stating_every_outage(model):
    for net, cases in ((ring(), RING), (twin_lines()[0], True)):
        problem = read_problem(Tables(net), ProblemOptions())
        security, elements = read_security(problem, Cases.of(cases, None))
        each = Contingencies(security.base, [security])
        whole = stacked(security.base, [each[k] for k in range(len(elements))])[0]
        found = pp_cdf.runopp(net, model, nminus1_cases=cases)
        assert found.cost == pytest.approx(optimise(whole, Run(model)).merit, rel=1e-6)


def test_the_dc_cost_has_a_closed_form_with_and_without_moves():
    net, rating = twin_lines()
    result = pp_cdf.rundcopp(net, nminus1_cases=True)
    assert result.cost == pytest.approx(10 * rating + 30 * (16 - rating))
    assert net.res_bus.lam_p.tolist() == pytest.approx([10, 30])
    result = pp_cdf.rundcopp(net, nminus1_cases=True, corrective={"sgen": 1.0})
    assert result.cost == pytest.approx(10 * (rating + 1) + 30 * (15 - rating))
    assert net.res_corrective.change_mw.tolist() == pytest.approx([1, 1], abs=1e-5)
    for case, flow in flows_after(net, pp.rundcpp):
        assert case.max_loading_percent == pytest.approx(highest_loading(flow), abs=1e-4)


def test_corrective_moves_work_and_save():
    net = ring()
    preventive = pp_cdf.runopp(net, nminus1_cases=RING).cost
    assert pp_cdf.runopp(net, nminus1_cases=RING, corrective={"gen": 5}).cost < preventive - 1
    assert 0 < net.res_corrective.change_mw.abs().max() <= 5 + 1e-5
    assert max(highest_loading(flow) for _, flow in flows_after(net)) < 75.001


def test_a_slack_must_cover_a_lost_gen():
    net = nets.feeder(load=5.0, price=30)
    net.ext_grid["max_p_mw"] = 3.0
    nets.add_unit(net, "gen", 1, 0, 9, price=10, q=5)
    nets.add_unit(net, "sgen", 1, 0, 9, price=50)
    pp_cdf.runopp(net, nminus1_cases={"gen": {"index": [0]}})
    assert next(flows_after(net))[1].res_ext_grid.p_mw[0] == pytest.approx(3, abs=1e-5)


def test_no_secure_dispatch_names_limits_that_suffice():
    net = ring(20.0)
    with pytest.raises(pp_cdf.OPFInfeasible, match="after the outage of line") as failure:
        pp_cdf.runopp(net, nminus1_cases=RING)
    assert "res_nminus1" not in net
    for row in failure.value.violations.sort_values("needed").itertuples():
        net[row.table].loc[row.element, row.column] = row.needed
    assert pp_cdf.runopp(net, nminus1_cases=RING).violations.empty


def test_a_part_that_is_cut_off_is_reported():
    net = nets.feeder(3)
    with pytest.warns(UserWarning, match="2 of the outages cut off buses"):
        pp_cdf.runopp(net, nminus1_cases=True)
    assert net.res_nminus1.unsupplied_buses.tolist() == [2, 1]
    assert net.res_nminus1.unsupplied_load_mw.tolist() == [2, 2]
    pp_cdf.apply_setpoints(pp.from_json_string(pp.to_json(net)))
    pp_cdf.runopp(net)
    assert "res_nminus1" not in net


def test_time_series_and_executors():
    net, _ = twin_lines()
    with ProcessPoolExecutor(2) as pool:
        alone = pp_cdf.runopp(net, nminus1_cases=True, executor=pool).cost
    profiles = {("load", "p_mw"): pd.DataFrame({0: [16.0, 60.0]})}
    out = pp_cdf.run_timeseries(net, profiles, nminus1_cases=True, progress=False)
    assert out.summary.status.tolist() == ["solved", "infeasible"]
    assert out.summary.cost[0] == pytest.approx(alone)


def test_bad_cases_are_refused():
    net = ring()
    before = inputs(net)
    for options, error, message in (
        ({"nminus1_cases": {"line": {"index": [77]}}}, pp_cdf.InvalidNet, "line, index 77"),
        ({"nminus1_cases": {"bus": {"index": [1]}}}, ValueError, "not 'bus'"),
        ({"nminus1_cases": {"line": [1]}}, ValueError, "'index' list"),
        ({"corrective": {"gen": 1}}, ValueError, "needs nminus1_cases"),
        ({"nminus1_cases": True, "corrective": {"gen": -1}}, ValueError, "takes MW"),
    ):
        with pytest.raises(error, match=message):
            pp_cdf.runopp(net, **options)
        assert_unchanged(net, before)
    with pytest.raises(ValueError, match="cannot be combined with switching"):
        pp_cdf.reconfigure(net, lines=[0], nminus1_cases=True)


def test_the_plot_shows_the_worst_first():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    net = ring()
    pp_cdf.runopp(net, nminus1_cases=RING)
    ax = pp_cdf.plot.worst_loading(net, figure.subplots(), most=3)
    assert ax.patches[0].get_width() == pytest.approx(75, abs=1e-3)
    assert "without line" in ax.get_yticklabels()[0].get_text()


def test_an_outage_without_any_power_flow_is_named():
    net = nets.feeder(load=12.0)
    pp.create_line(net, 0, 1, 400.0, nets.CABLE)
    with pytest.raises(pp_cdf.OPFInfeasible, match="after the outage of line 0"):
        pp_cdf.runopp(net, nminus1_cases=True)
    with pytest.warns(UserWarning, match="1 of the outages have no power flow"):
        pp_cdf.runopp(net, nminus1_cases=True, soft_limits=True)
    assert net.res_nminus1.converged.tolist() == net.res_nminus1.secure.tolist() == [False, True]


def test_a_priced_limit_gives_way_where_that_pays():
    """Each MW over the line saves 20, and overloads it by `100 / rating` points in two outages."""
    net, rating = twin_lines()
    for factor, is_used in ((0.8, False), (1.2, True)):
        price = factor * 20 * rating / 100 / 2
        pp_cdf.runopp(net, nminus1_cases=True, soft_limits={"loading": price})
        assert (net.res_sgen.p_mw[0] > 1) == is_used


def test_a_blackout_is_not_secure():
    net = nets.feeder()
    net.ext_grid["in_service"] = False
    nets.add_unit(net, "gen", 0, 0, 9, price=10, q=5, slack=True)
    pp_cdf.runopp(net, nminus1_cases={"gen": {"index": [0]}, "line": {"index": [0]}})
    assert net.res_nminus1.secure.tolist() == [False, True]


def substation(low=0.96, high=1.04):
    """Two transformers and two cables. The best taps without outages are too low for them."""
    net = nets.feeder(load=10.0, km=12.0)
    pp.create_line(net, 0, 1, 12.0, nets.CABLE)
    net.ext_grid.loc[0, "bus"] = pp.create_bus(net, 110.0)
    for _ in range(2):
        pp.create_transformer(net, 2, 0, "25 MVA 110/20 kV")
    net.trafo[["tap_min", "tap_max"]] = 0, 3
    share = "const_z_p_percent" if nets.SEPARATE_SHARES else "const_z_percent"
    net.load[[share, "q_mvar"]] = 100.0, 1.0
    return nets.limit(net, low, high)


def secure_costs(net):
    """By runpp, for all positions of both taps."""
    flow, costs = copy.deepcopy(net), {}
    for taps in product(range(4), repeat=2):
        flow.trafo["tap_pos"], is_secure = taps, True
        for table, index in (("line", 0), ("trafo", 0), ("trafo", 1), ("line", None)):
            flow[table]["in_service"] = flow[table].index != index
            pp.runpp(flow)
            is_secure &= flow.res_bus.vm_pu.between(net.bus.min_vm_pu, net.bus.max_vm_pu).all()
            flow[table]["in_service"] = True
        if is_secure:
            costs[taps] = 10 * flow.res_ext_grid.p_mw[0]
    return costs


def test_taps_hold_one_position_through_every_outage():
    net = substation(low=0.93)
    best, plain = min(secure_costs(net).values()), pp_cdf.runopp(net, taps=True).cost
    result = pp_cdf.runopp(net, taps=True, nminus1_cases=True, target_gap=1e-3)
    assert result.cost == pytest.approx(best) and plain < 0.99 * best
    assert 0.999 * best < result.lower_bound <= best * (1 + 1e-7)
    for case, flow in flows_after(net):
        assert case.secure and flow.res_bus.vm_pu.min() == pytest.approx(case.min_vm_pu)


def test_no_tap_position_is_secure():
    net = substation(low=0.965)
    assert not secure_costs(net) and pp_cdf.runopp(net, taps=True).exact
    with pytest.raises((pp_cdf.OPFInfeasible, pp_cdf.SolverFailed), match="min_vm_pu"):
        pp_cdf.runopp(net, taps=True, nminus1_cases=True)
    soft = pp_cdf.runopp(net, taps=True, nminus1_cases=True, soft_limits=True)
    assert soft.violations.outage.notna().any() and soft.lower_bound <= soft.cost


def test_a_target_gap_goes_on_to_prove_that_nothing_is_secure():
    net = nets.feeder(3, load=12.0, km=3.0)
    pp.create_lines(net, [0, 0], [2, 2], 3.0, nets.CABLE)
    net.line["max_loading_percent_nminus1"] = 60.0  # the direct line then takes two thirds: 64 %
    options = {"nminus1_cases": {"line": {"index": [2]}}, "tighten": False}
    with pytest.raises(pp_cdf.SolverFailed):
        pp_cdf.runopp(net, **options)
    with pytest.raises(pp_cdf.OPFInfeasible, match="line 3 after the outage of line 2"):
        pp_cdf.runopp(net, target_gap=1e-3, **options)
