"""Whole calls: results, prices, invariances, and life inside pandapower's own loops."""

import copy
import dataclasses
import warnings

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control, timeseries
from pandapower.contingency import run_contingency
from replay import assert_replays, assert_unchanged, inputs, replayed

import pp_cdf


@pytest.mark.parametrize("model", ["ac", "cdf", "soc", "df"])
def test_case33bw_is_exact_and_equals_runpp(model):
    net = nets.example("case33bw")
    with warnings.catch_warnings():
        warnings.simplefilter("error", pp_cdf.InexactRelaxationWarning)
        result = pp_cdf.runopp(net, model=model)
    assert result.exact and result.gap < 1e-6 and "local solver" not in result.timings
    assert result.cost == net.res_cost == pytest.approx(78.3535, abs=1e-4)
    assert_replays(net, tolerance=1e-6)


def test_case5_is_reported_inexact():
    net = nets.example("case5")
    with pytest.warns(pp_cdf.InexactRelaxationWarning, match='model="ac"') as caught:
        result = pp_cdf.runopp(net, model="cdf")
    assert caught[0].filename == __file__
    assert not result.exact and result.max_mismatch_mva == result.mismatch_mva.max() > 1
    full = pp_cdf.runopp(net)
    assert full.cost == pytest.approx(17454.07, rel=1e-6) and full.lower_bound == result.lower_bound
    assert full.gap == pytest.approx(1 - result.cost / full.cost, abs=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_a_net_built_round_a_power_flow_solves_and_replays(seed):
    net = nets.random_net(seed)
    before = inputs(net)
    result = pp_cdf.runopp(net)
    assert_unchanged(net, before)
    assert result.exact and -np.inf < result.lower_bound <= result.cost
    assert_replays(net)


@pytest.mark.parametrize("model", ["ac", "cdf", "soc"])
@pytest.mark.parametrize("column", ["p", "q"])
def test_prices_match_finite_differences(model, column):
    net = nets.example("case30")
    pp_cdf.runopp(net, model)
    for bus in (7, 29):
        costs = []
        for change in (0.01, -0.01):
            twin = copy.deepcopy(net)
            pp.create_load(twin, bus, change * (column == "p"), change * (column == "q"))
            costs.append(pp_cdf.runopp(twin, model).cost)
        assert net.res_bus.at[bus, f"lam_{column}"] == pytest.approx(
            (costs[0] - costs[1]) / 0.02, rel=2e-3, abs=1e-3
        )


@pytest.mark.parametrize("model", ["ac", "cdf"])
def test_the_answer_does_not_depend_on_base_labels_or_row_order(model):
    net = nets.random_net(2)
    result = pp_cdf.runopp(net, model)
    twin, random = nets.random_net(2), np.random.default_rng(0)
    twin.sn_mva *= 37
    bus_labels = dict(
        zip(twin.bus.index, random.permutation(len(twin.bus)) * 1000 + 7, strict=True)
    )
    pp.toolbox.reindex_buses(twin, dict(bus_labels))
    for table in ("line", "trafo", "load", "sgen", "gen", "ext_grid"):
        pp.toolbox.reindex_elements(twin, table, 500 - 3 * twin[table].index)
    for table in inputs(twin):
        twin[table] = twin[table].sample(frac=1, random_state=1)
    assert pp_cdf.runopp(twin, model).cost == pytest.approx(result.cost, rel=1e-7)
    np.testing.assert_allclose(
        twin.res_bus.vm_pu[list(bus_labels.values())], net.res_bus.vm_pu, atol=1e-4
    )
    assert twin.res_line.index.equals(twin.line.index)


def test_huge_and_negative_labels_work():
    net = nets.feeder()
    cost = pp_cdf.runopp(net).cost
    net.bus.index = [-5, 10**12]
    net.line[["from_bus", "to_bus"]] = [[-5, 10**12]]
    net.ext_grid["bus"] = -5
    net.load["bus"] = 10**12
    assert pp_cdf.runopp(net).cost == cost


def test_equal_nets_give_identical_numbers():
    first, second = nets.example("case39"), nets.example("case39")
    pp_cdf.runopp(first)
    for _ in range(2):
        pp_cdf.runopp(second)
        for table in ("res_bus", "res_gen", "res_line"):
            pd.testing.assert_frame_equal(first[table], second[table], check_exact=True)


@pytest.mark.parametrize("scenario", ["load", "generation"])
def test_oberrhein_solves(scenario):
    net = nets.curtailable(nets.limit(nets.example("mv_oberrhein", scenario=scenario), loading=100))
    assert pp_cdf.runopp(net, "cdf").cost == pytest.approx(pp_cdf.runopp(net, "soc").cost, rel=1e-6)
    assert pp_cdf.runopp(net).gap < 1e-5
    assert_replays(net)


@pytest.mark.parametrize("code", ["1-LV-rural1--2-sw", "1-MV-semiurb--0-sw", "1-HV-urban--0-no_sw"])
def test_simbench_grids_solve(code):
    import simbench

    net = simbench.get_simbench_net(code)
    del net["profiles"]
    nets.curtailable(nets.limit(net, loading=100), q_share=0.3)
    bounds = [
        pp_cdf.runopp(net, model, objective={"curtailment": 1, "losses": 0.1}).lower_bound
        for model in ("cdf", "soc", "ac")
    ]
    assert bounds[0] == pytest.approx(bounds[1], rel=1e-5, abs=1e-7)
    assert_replays(net, tolerance=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"trafo_model": "pi"},
        {"trafo_loading": "power"},
        {"trafo3w_losses": "star"},
        {"switch_rx_ratio": 0.3},
        {"consider_line_temperature": True},
        {"voltage_depend_loads": False},
        {"neglect_open_switch_branches": True},
    ],
    ids=lambda options: next(iter(options)),
)
def test_pandapowers_options_mean_what_they_mean_in_runpp(options):
    net = nets.limit(nets.random_net(3), loading=100)
    net.line["temperature_degree_celsius"], net.line["alpha"] = 70.0, 0.004
    net.trafo3w = net.trafo3w.drop(columns="loss_side", errors="ignore")
    pp_cdf.runopp(net, **options)
    assert_replays(net, **options)
    expected = net.res_cost
    pp.set_user_pf_options(net, **options)
    assert pp_cdf.runopp(net).cost == expected


def test_without_angles_the_shift_is_left_out():
    net = nets.example("mv_oberrhein")
    pp_cdf.runopp(net, calculate_voltage_angles=False)
    assert_replays(net, calculate_voltage_angles=False)


def test_tabular_taps_and_shunts_follow_their_tables():
    net = nets.limit(nets.random_net(0, everything=False), loading=100)
    net.trafo = net.trafo.drop(columns=["min_va_diff_degree", "max_va_diff_degree"])
    steps = np.arange(-4, 5)
    net["trafo_characteristic_table"] = pd.DataFrame(
        {
            "id_characteristic": 0,
            "step": steps,
            "voltage_ratio": 1.01 + steps / 90,
            "angle_deg": steps / 5,
            "vk_percent": 12 + steps / 4,
            "vkr_percent": 0.3,
        }
    )
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-0.5, -1.7], "p_mw": 0.02}
    )
    net.trafo.loc[0, ["tap_dependency_table", "id_characteristic_table", "tap_changer_type"]] = (
        True,
        0,
        "Tabular",
    )
    net.shunt.loc[0, ["step_dependency_table", "id_characteristic_table"]] = True, 0
    pp_cdf.runopp(net)
    # pandapower 3.0 solves with a shunt's table but reports its power without, so not all tables.
    flow, vm = replayed(net), net.res_bus.vm_pu[net.shunt.bus[0]]
    for table, columns in (("res_bus", ["vm_pu", "va_degree"]), ("res_trafo", ["q_hv_mvar"])):
        np.testing.assert_allclose(net[table][columns], flow[table][columns], atol=1e-5)
    assert net.res_shunt.q_mvar[0] == pytest.approx(-1.7 * (vm * 20 / 21) ** 2)


def test_keywords_are_checked():
    net = nets.feeder()
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        pp_cdf.runopp(
            net,
            init="pf",
            delta=1e-8,
            numba=True,
            OPF_VIOLATION=1e-3,
            PDIPM_MAX_IT=5,
            suppress_warnings=False,
        )
    with pytest.warns(UserWarning, match="'flow_limt'.*'flow_limit'"):
        pp_cdf.runopp(net, flow_limt="apparent")
    for keyword, value in {
        "model": "qc",
        "solver": "mosek",
        "flow_limit": "S",
        "objective": "profit",
        "time_limit": -1,
        "soft_limits": {"volts": 1},
        "tdpf": True,
        "OPF_FLOW_LIM": 1,
        "taps": 3,
    }.items():
        with pytest.raises(ValueError, match=keyword):
            pp_cdf.runopp(net, **{keyword: value})


def test_the_result_is_frozen_readable_and_in_res_opf(capsys):
    net = nets.example("case5")
    net.gen["name"] = net.bus["name"] = "<script>"
    result = pp_cdf.runopp(net)
    assert capsys.readouterr().out == ""
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.cost = 0
    for name in ("model", "solver", "cost", "lower_bound", "gap", "exact", "max_mismatch_mva"):
        assert net.res_opf.at[0, name] == getattr(result, name)
    assert "cost        17454." in repr(result)
    assert "&lt;script&gt;" in result._repr_html_() and "<script>" not in result._repr_html_()
    assert net.OPF_converged
    pp_cdf.runopp(net, verbose=True)
    assert "CDF-E" in capsys.readouterr().out


def test_a_solved_net_survives_json():
    net = nets.random_net(4)
    result = pp_cdf.runopp(net)
    loaded = pp.from_json_string(pp.to_json(net))
    pd.testing.assert_frame_equal(loaded.res_opf, net.res_opf, atol=1e-14)
    pd.testing.assert_frame_equal(loaded.res_bus, net.res_bus, check_index_type=False)
    assert loaded.res_cost == pytest.approx(result.cost)
    assert_replays(loaded, check_limits=False)
    assert pp_cdf.runopp(loaded).cost == pytest.approx(result.cost)


def test_a_failure_leaves_no_stale_result():
    net = nets.feeder()
    pp_cdf.runopp(net)
    net.line["max_loading_percent"] = 1.0
    with pytest.raises(pp.OPFNotConverged):
        pp_cdf.runopp(net)
    assert not net.OPF_converged and "res_cost" not in net
    assert all(net[table].isna().all().all() for table in ("res_bus", "res_line", "res_opf"))
    with pytest.raises(pp_cdf.InvalidNet, match="no OPF result"):
        pp_cdf.apply_setpoints(net)


def test_apply_setpoints_refuses_results_of_other_tables():
    net = nets.feeder()
    pp_cdf.runopp(net)
    pp.create_load(net, 1, 1.0)
    with pytest.raises(pp_cdf.InvalidNet, match="load has changed"):
        pp_cdf.apply_setpoints(net)


def test_it_runs_inside_run_timeseries():
    net = nets.limit(nets.feeder(), loading=100)
    control.ConstControl(
        net, "load", "p_mw", 0, "load", timeseries.DFData(pd.DataFrame({"load": [1.0, 50.0, 3.0]}))
    )
    writer = timeseries.OutputWriter(
        net, range(3), output_path=None, log_variables=[("res_ext_grid", "p_mw")]
    )
    writer.log_variable("res_opf", "cost", index=[0])
    timeseries.run_timeseries(
        net, range(3), run=pp_cdf.runopp, continue_on_divergence=True, verbose=False
    )
    imported = writer.output["res_ext_grid.p_mw"][0]
    np.testing.assert_allclose(imported[[0, 2]], [1, 3], rtol=0.01)
    np.testing.assert_allclose(writer.output["res_opf.cost"][0][[0, 2]], 10 * imported[[0, 2]])
    assert list(writer.output["Parameters"].powerflow_failed) == [False, True, False]


def test_it_runs_inside_run_control():
    net = nets.example("mv_oberrhein")
    control.DiscreteTapControl(net, net.trafo.index[0], 0.98, 1.0)
    control.run_control(net, run=pp_cdf.runopp)
    assert 0.98 <= net.res_trafo.vm_lv_pu.iloc[0] <= 1.0


def test_it_runs_inside_run_contingency():
    net = nets.example("case9")
    found = run_contingency(
        net, {"line": {"index": [1, 4]}}, contingency_evaluation_function=pp_cdf.runopp
    )
    worst = []
    for line in (1, 4):
        twin = nets.example("case9")
        twin.line.loc[line, "in_service"] = False
        pp_cdf.runopp(twin)
        worst.append(replayed(twin).res_line.loading_percent)
    np.testing.assert_allclose(
        found["line"]["max_loading_percent"], np.max(worst, axis=0), atol=1e-4
    )


@pytest.mark.parametrize("solver", ["clarabel", "gurobi"])
def test_being_paid_for_losses_does_not_give_the_collapsed_solution(solver):
    net = nets.feeder(price=-10)
    net.bus[["min_vm_pu", "max_vm_pu"]] = np.nan
    pp_cdf.runopp(net, solver=solver)
    assert_replays(net)


def test_a_result_near_collapse_warns():
    net = nets.feeder(load=0, price=-10)
    nets.add_unit(net, "load", 1, 0, 1e4)
    net.bus[["min_vm_pu", "max_vm_pu"]] = np.nan
    with pytest.warns(UserWarning, match="give the buses a min_vm_pu"):
        pp_cdf.runopp(net)


@pytest.mark.parametrize("price, accuracy", [(1e5, 1e-5), (1e7, 2e-4)])
def test_unused_penalty_units_change_neither_cost_nor_gap(price, accuracy):
    net = nets.example("case5")
    plain = pp_cdf.runopp(net)
    for bus in 2 * list(net.bus.index):
        nets.add_unit(net, "sgen", bus, 0, 100, price)
    result = pp_cdf.runopp(net)
    assert result.cost == pytest.approx(plain.cost, rel=accuracy)
    assert result.lower_bound <= plain.lower_bound * (1 + 1e-7) and result.gap == pytest.approx(
        plain.gap, rel=0.01
    )


def test_verbose_may_come_second_as_in_pandapower(capsys):
    assert pp_cdf.runopp(nets.feeder(), True).model == "ac" and capsys.readouterr().out
