"""Bad input is named; input in another form gives the same answer."""

import pickle

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from replay import assert_replays, assert_unchanged, inputs

import pp_cdf

FAULTS = [
    ("line", 1, "r_ohm_per_km", np.nan),
    ("line", 2, "length_km", np.inf),
    ("line", 2, "length_km", -1),
    ("line", 4, "max_i_ka", np.nan),
    ("line", 0, "max_loading_percent", -5),
    ("line", 3, "parallel", 0),
    ("line", 3, "to_bus", 999),
    ("line", 3, "min_va_diff_degree", 80),
    ("line", 3, "x_ohm_per_km", "0,4"),
    ("line", 3, "in_service", "perhaps"),
    ("bus", 5, "min_vm_pu", 1.5),
    ("bus", 5, "vn_kv", 0),
    ("trafo", 0, "vkr_percent", 50),
    ("trafo", 0, "df", 0),
    ("trafo", 2, "tap_pos", np.nan),
    ("trafo3w", 0, "sn_mv_mva", np.nan),
    ("load", 0, "p_mw", np.nan),
    ("load", 0, "scaling", np.nan),
    ("load", 0, "bus", np.nan),
    ("sgen", 0, "min_p_mw", 99),
    ("sgen", 0, "min_q_mvar", np.inf),
    ("gen", 1, "vm_pu", np.nan),
    ("ext_grid", 0, "vm_pu", np.nan),
    ("motor", 0, "cos_phi", 1.2),
    ("shunt", 0, "vn_kv", -1),
    ("dcline", 0, "loss_percent", 100),
    ("dcline", 0, "max_p_mw", -np.inf),
    ("switch", 2, "element", 999),
    ("switch", 2, "bus", 0),
    ("switch", 0, "et", "x"),
    ("poly_cost", 0, "cp2_eur_per_mw2", -1),
    ("poly_cost", 0, "cp1_eur_per_mw", np.nan),
    ("poly_cost", 0, "et", "line"),
    ("pwl_cost", 0, "points", [[0, 1, 5], [1, 2, 3]]),
    ("pwl_cost", 0, "points", [[0, 1, 1], [2, 3, 5]]),
    ("pwl_cost", 0, "points", [1, 2]),
    ("pwl_cost", 0, "power_type", "s"),
]


def spoil(net, table, element, column, value):
    net[table][column] = net[table][column].astype(object)
    net[table].at[element, column] = value


def faults_of(net, **options):
    before = inputs(net)
    with pytest.raises(pp_cdf.InvalidNet) as caught:
        pp_cdf.runopp(net, **options)
    assert_unchanged(net, before)
    found = pickle.loads(pickle.dumps(caught.value)).faults
    return set(zip(found.table, found.element, found.column, strict=True)), str(caught.value)


@pytest.mark.parametrize("table, element, column, value", FAULTS)
def test_each_fault_is_named(table, element, column, value):
    net = nets.random_net(0)
    spoil(net, table, element, column, value)
    found, message = faults_of(net)
    assert (
        table,
        element,
        column,
    ) in found and f"{table}, index {element}, column {column}" in message


def test_all_faults_are_reported_together():
    net = nets.random_net(0)
    chosen = {fault[:3]: fault for fault in FAULTS if fault[2] not in ("et", "bus")}
    for fault in chosen.values():
        spoil(net, *fault)
    assert faults_of(net)[0] >= set(chosen)


def test_duplicates_are_named():
    net = nets.feeder()
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 1, 1]], check=False)
    assert faults_of(net)[0] == {("pwl_cost", 0, "element")}
    net = nets.feeder()
    net.poly_cost = pd.concat([net.poly_cost] * 2, ignore_index=True)
    net.load = pd.concat([net.load] * 2)
    assert faults_of(net)[0] == {
        ("poly_cost", 0, "element"),
        ("poly_cost", 1, "element"),
        ("load", 0, ""),
    }


@pytest.mark.parametrize("table", ["ext_grid", "bus"])
def test_a_net_needs_a_slack(table):
    net = nets.feeder()
    net[table].loc[0, "in_service"] = False
    assert "no slack" in faults_of(net)[1]
    assert "no slack" in faults_of(nets.empty())[1]


def test_set_points_at_one_bus_must_agree():
    net = nets.feeder()
    pp.create_ext_grid(net, 0, 1.02, 5.0)
    assert faults_of(net)[0] == {
        ("ext_grid", k, column) for k in (0, 1) for column in ("vm_pu", "va_degree")
    }


@pytest.mark.parametrize("solver", ["clarabel", "gurobi"])
def test_a_unit_that_makes_the_cost_unbounded_is_named(solver):
    net = nets.feeder()
    nets.add_unit(net, "sgen", 0, 0, np.nan, 1)
    assert faults_of(net, solver=solver)[0] == {
        ("sgen", 0, "max_p_mw"),
        ("ext_grid", 0, "min_p_mw"),
    }
    net.line.loc[0, "r_ohm_per_km"] = np.nan
    assert ("sgen", 0, "max_p_mw") in faults_of(net, solver=solver)[0]
    net.line.loc[0, "r_ohm_per_km"], net.poly_cost.loc[1, "cp1_eur_per_mw"] = 0.1, 11
    assert pp_cdf.runopp(net, solver=solver).exact


def test_something_else_than_a_net_is_refused():
    with pytest.raises(pp_cdf.InvalidNet, match="not str"):
        pp_cdf.runopp("case9")


def test_elements_out_of_service_may_hold_anything():
    net = nets.random_net(0)
    for table, column in (
        ("line", "r_ohm_per_km"),
        ("trafo", "vk_percent"),
        ("load", "p_mw"),
        ("shunt", "q_mvar"),
    ):
        net[table].loc[777] = net[table].iloc[0]
        net[table].loc[777, [column, "in_service"]] = np.nan, False
    assert pp_cdf.runopp(net).cost == pytest.approx(pp_cdf.runopp(nets.random_net(0)).cost)
    assert net.res_load.p_mw[777] == 0 and net.res_bus.p_mw[net.bus.in_service].notna().all()


@pytest.mark.parametrize(
    "form", ["object", "numeric flags", "text flags", "nullable", "float index", "json", "excel"]
)
def test_other_forms_of_a_net_give_the_same_result(form, tmp_path):
    net, clean = nets.random_net(6), nets.random_net(6)
    if form == "json":
        net = pp.from_json_string(pp.to_json(net))
    elif form == "excel":
        pp.to_excel(net, str(tmp_path / "net.xlsx"))
        net = pp.from_excel(str(tmp_path / "net.xlsx"))
    for name, frame in inputs(net).items():
        flags = frame.select_dtypes(bool)
        if form == "object":
            net[name] = frame.astype(object)
        elif form == "numeric flags":
            net[name] = frame.assign(**flags.astype(float))
            if name in ("sgen", "ext_grid") and "controllable" in frame:
                net[name]["controllable"] = net[name].controllable.replace(0, np.nan)
        elif form == "text flags":
            net[name] = frame.assign(**flags.astype(str))
        elif form == "nullable":
            net[name] = frame.convert_dtypes()
        elif form == "float index":
            net[name] = frame.assign(**frame.select_dtypes("integer").astype(float)).set_axis(
                frame.index.astype(float)
            )
    assert pp_cdf.runopp(net).cost == pytest.approx(pp_cdf.runopp(clean).cost, rel=1e-8)
    np.testing.assert_allclose(net.res_bus, clean.res_bus, atol=1e-4)


def test_load_without_a_slack_gives_a_warning_with_its_size():
    net = nets.feeder(3, load=1.25)
    pp.create_load(net, 1, 0.5)
    net.line.loc[1, "in_service"] = False
    with pytest.warns(UserWarning, match=r"1.25 MW of load is cut off.*bus 2"):
        pp_cdf.runopp(net)
    assert_replays(net)


def test_a_transformer_to_a_bus_out_of_service_supplies_nothing():
    net = nets.feeder()
    middle, end = pp.create_bus(net, 0.4, in_service=False), pp.create_bus(net, 20)
    for bus in (1, end):
        pp.create_transformer(net, bus, middle, "0.4 MVA 20/0.4 kV")
    pp.create_load(net, end, 0.1)
    with pytest.warns(UserWarning, match="0.1 MW of load is cut off"):
        assert pp_cdf.runopp(net).cost == pp_cdf.runopp(nets.feeder()).cost


@pytest.mark.parametrize("value", [None, "n/a", np.nan, -50])
def test_a_frequency_that_is_no_number_or_negative_is_named(value):
    net = nets.feeder()
    net["f_hz"] = value
    with pytest.raises(pp_cdf.InvalidNet, match="f_hz: must be a finite number"):
        pp_cdf.runopp(net)
