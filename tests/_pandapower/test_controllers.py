"""Controllers, against `runpp(run_control=True)`."""

import copy
import inspect
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from device_nets import confirmed, flow_of, least_cost_of_samples, room, substation
from pandapower import control
from pandapower.control.controller import DERController as der

import pp_cdf
from pp_cdf._pandapower.devices.characteristics import Form, characteristic_of

pytestmark = pytest.mark.filterwarnings("ignore")
Q_OF_U = {"vm_points_pu": (0.93, 0.97, 1.02, 1.05), "q_points_pu": (0.3, 0.0, 0.0, -0.3)}
CURVES = {
    "Q(U)": der.QModelQVCurve(Q_OF_U),
    "cos(P)": der.QModelCosphiPCurve(
        {"p_points_pu": (0.2, 0.5, 1.0), "cosphi_points": (0.98, 1.0, -0.9)}
    ),
    "cos(U)": der.QModelCosphiVCurve(
        {"vm_points_pu": (0.97, 1.07), "cosphi_points": (0.95, -0.92)}
    ),
}
MODELS = CURVES | {
    "constant": der.QModelConstQ(-0.1),
    "of rating": der.QModelCosphiSn(-0.2),
    "sine": der.QModelCosphiP(-0.95),
    "tangent": der.QModelCosphiPQ(-0.95),
}


def regulated(net):
    control.ContinuousTapControl(net, 0, 1.025, tol=1e-8)
    return net


@pytest.mark.parametrize("name", MODELS)
def test_each_q_model_is_confirmed_and_no_sample_beats_its_proof(name):
    net = regulated(substation())
    net.sgen.loc[0, "controllable"], net.sgen["scaling"] = False, [0.5, 0.9]
    net.poly_cost = net.poly_cost.loc[[1]]
    control.DERController(net, [0, 1], q_model=MODELS[name], damping_coef=1.5)
    result = pp_cdf.runopp(net, run_control=True, target_gap=0.002, time_limit=30)
    applied = confirmed(net, result, run_control=True)
    assert result.gap <= 0.002
    applied.sgen["max_p_mw"] = [3.0, 5.0 / 0.9]
    sampled = least_cost_of_samples(applied, 4, run_control=True)
    assert result.cost <= sampled + 1e-5


@pytest.mark.parametrize("name", CURVES)
def test_a_curve_is_pandapowers_and_lies_within_each_of_its_hulls(name):
    characteristic, random = characteristic_of(CURVES[name]), np.random.default_rng(1)
    curve, is_of_power = characteristic.curve, characteristic.form is Form.OF_POWER
    for low, high in np.sort(random.uniform(*((0, 1.3) if is_of_power else (0.9, 1.1)), (40, 2))):
        given = np.linspace(low, high, 200)
        y = CURVES[name].step(vm_pu=given, p_pu=given if is_of_power else 1 + 0 * given)
        x = given if is_of_power else given**2
        assert curve.function(x) == pytest.approx(y, abs=2e-6)
        _, normal, reach = curve.hull(x[:1], x[-1:])
        beyond = np.c_[x / curve.width, y / curve.height] @ normal - reach
        assert -1e-2 < beyond.max(axis=0).min() <= beyond.max() < 5e-6


@pytest.mark.parametrize(("slack_vm", "position"), [(0.93, -2), (1.13, 2)])
def test_a_continuous_tap_stops_at_its_end(slack_vm, position):
    net = substation()
    net.trafo[["tap_min", "tap_max"]], net.ext_grid["vm_pu"] = (-2, 2), slack_vm
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.8, 1.14
    result = pp_cdf.runopp(regulated(net), run_control=True)
    assert net.res_trafo.tap_pos[0] == position
    confirmed(net, result, run_control=True)


def test_a_tap_that_ignores_its_ends_moves_also_where_they_leave_no_range():
    net = substation()
    net.trafo[["tap_min", "tap_max"]] = 0
    control.ContinuousTapControl(net, 0, 1.02, tol=1e-8, check_tap_bounds=False)
    result = pp_cdf.runopp(net, run_control=True)
    assert net.res_bus.vm_pu[2] == pytest.approx(1.02)
    confirmed(net, result, run_control=True)


def test_a_controller_of_a_tabular_tap_is_refused_also_without_a_step_size():
    net = substation()
    steps = np.arange(-9, 10)
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": steps, "voltage_ratio": 1 + 0.015 * steps}
    ).assign(angle_deg=0.0, vk_percent=12.0, vkr_percent=0.3)
    net.trafo["tap_dependency_table"], net.trafo["id_characteristic_table"] = True, 0
    net.trafo["tap_step_percent"] = 0.0
    control.DiscreteTapControl(net, 0, 1.03, 1.05)
    assert flow_of(net, run_control=True).trafo.tap_pos[0] < 0
    with pytest.raises(pp_cdf.InvalidNet, match="tabular tap changer"):
        pp_cdf.runopp(net, run_control=True)


@pytest.mark.parametrize("model", ["ac", "cdf", "soc", "df"])
def test_parallel_taps_move_together_in_every_model(model):
    net = substation()
    pp.create_transformer(net, 1, 2, "25 MVA 110/20 kV")
    net.poly_cost["cp1_eur_per_mw"] = 20.0
    pp.create_poly_cost(net, 0, "ext_grid", cp1_eur_per_mw=10.0)
    control.ContinuousTapControl(net, [0, 1], 1.02, tol=1e-8)
    pp_cdf.runopp(net, model, run_control=True)
    net.sgen["p_mw"] = 0.0
    expected = flow_of(net, run_control=True).trafo.tap_pos.to_numpy()
    assert net.res_trafo.tap_pos.to_numpy() == pytest.approx(expected, abs=2e-3)


def test_the_best_position_at_rest_is_found_and_proven():
    net = substation()
    control.DiscreteTapControl(net, 0, 1.0, 1.04)
    result = pp_cdf.runopp(net, run_control=True, target_gap=0.002, time_limit=30)
    confirmed(net, result, run_control=True)
    costs = []
    for position in range(-6, 1):
        fixed = copy.deepcopy(net)
        fixed.trafo["tap_pos"] = position
        fixed.bus.loc[2, ["min_vm_pu", "max_vm_pu"]] = 1.0, 1.04
        try:
            costs.append(pp_cdf.runopp(fixed, run_control=False).cost)
        except pp.OPFNotConverged:
            continue
    assert len(costs) > 1
    assert result.cost == pytest.approx(min(costs), rel=1e-4)
    assert result.gap <= 0.002


def test_a_band_that_holds_no_position_is_named():
    net = substation()
    net.sgen["in_service"] = False
    control.DiscreteTapControl(net, 0, 1.0101, 1.0102)
    with pytest.raises(pp.OPFNotConverged) as error:
        pp_cdf.runopp(net, run_control=True)
    assert "controller" in error.value.violations.table.tolist()


@pytest.mark.parametrize("kind", ["continuous", "discrete", "shunt"])
def test_after_an_outage_the_controllers_act_as_in_runpp(kind):
    net = substation()
    net.bus.loc[2:, "min_vm_pu"] = 0.9
    control.DERController(net, [0, 1], q_model=CURVES["Q(U)"], damping_coef=1.5)
    if kind == "shunt":
        pp.create_shunt(net, 2, q_mvar=-2.0, step=0, max_step=8)
        control.DiscreteShuntController(net, 0, vm_set_pu=1.0, tol=0.012)
    elif kind == "discrete":
        control.DiscreteTapControl(net, 0, 1.005, 1.03)
    else:
        regulated(net)
    result = pp_cdf.runopp(net, run_control=True, nminus1_cases={"line": {"index": [0, 1, 4]}})
    applied = confirmed(net, result, run_control=True)
    for case in net.res_nminus1.itertuples():
        flow = flow_of(applied, case.element, run_control=True)
        vm = flow.res_bus.vm_pu
        assert (case.min_vm_pu, case.max_vm_pu) == pytest.approx((vm.min(), vm.max()), abs=2e-5)
        assert room(flow) > -2e-3


def test_in_hosting_capacity_a_tap_walks_from_its_own_position():
    net = substation()
    net.sgen["in_service"], net.trafo["tap_pos"] = False, -8
    control.DiscreteTapControl(net, 0, 0.99, 1.035)
    row = pp_cdf.hosting_capacity(net, [4], run_control=True, progress=False).loc[4]
    rooms = []
    for share in (0.999, 1.001):
        trial = copy.deepcopy(net)
        pp.create_sgen(trial, 4, p_mw=share * row.p_mw)
        rooms.append(room(flow_of(trial, run_control=True)))
    assert rooms[0] > 0 > rooms[1]
    assert (row.table, row.element, row.column) == ("bus", 4, "max_vm_pu")
    assert row.upper_bound_mw > 1.2 * row.p_mw


def test_a_station_holds_a_reactive_flow_also_after_an_outage():
    net = substation()
    net.sgen[["min_q_mvar", "max_q_mvar"]], net.trafo["tap_pos"] = (-3.0, 3.0), -2
    net.bus.loc[2:, "min_vm_pu"] = 0.88
    has_modes = "control_modus" in inspect.signature(control.BinarySearchControl).parameters
    mode = {"control_modus": "Q_ctrl"} if has_modes else {"voltage_ctrl": False}
    control.BinarySearchControl(
        net, True, "sgen", "q_mvar", [0, 1], [True, True], [1.0, 3.0], "res_line", "q_from_mvar",
        [2], 0.5, tol=1e-7, **mode,
    )  # fmt: skip
    result = pp_cdf.runopp(net, run_control=True, nminus1_cases={"line": {"index": [0]}})
    assert net.res_line.q_from_mvar[2] == pytest.approx(0.5, abs=1e-5)
    assert net.res_sgen.q_mvar[1] == pytest.approx(3 * net.res_sgen.q_mvar[0])
    flow = flow_of(confirmed(net, result, run_control=True), 0, run_control=True)
    assert net.res_nminus1.min_vm_pu.iloc[0] == pytest.approx(flow.res_bus.vm_pu.min(), abs=1e-5)


def test_a_day_with_a_battery_and_workers_keeps_the_laws():
    net = regulated(substation())
    control.DERController(net, [0, 1], q_model=CURVES["Q(U)"], damping_coef=1.5)
    profiles = {("sgen", "max_p_mw"): pd.DataFrame({1: [0.5, 5.0, 2.0]})}
    options = {"run_control": True, "progress": False}
    with ProcessPoolExecutor(1) as pool:
        alone = pp_cdf.run_timeseries(net, profiles, executor=pool, **options)
    ranges = {"min_p_mw": -1.0, "max_p_mw": 1.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_storage(net, 4, 0.0, 4.0, soc_percent=50.0, controllable=True, **ranges)
    coupled = pp_cdf.run_multiperiod(net, profiles, **options)
    assert coupled.summary.cost.sum() < alone.summary.cost.sum() - 0.1
    for out in (alone, coupled):
        vm = out["res_bus", "vm_pu"]
        assert vm[2].to_numpy() == pytest.approx(1.025, abs=1e-6)
        expected = 5 * np.interp(vm[4], *Q_OF_U.values())
        assert out["res_sgen", "q_mvar"][1].to_numpy() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    "add",
    [
        lambda net: control.ContinuousTapControl(net, 0, 1.02),
        lambda net: control.DiscreteTapControl(net, 0, 1.0, 1.03),
        lambda net: control.DERController(net, 0, q_model=CURVES["Q(U)"]),
        lambda net: control.DiscreteShuntController(net, pp.create_shunt(net, 2, -1.0), 1.0),
    ],
)
def test_without_the_keyword_a_warning_names_the_class(add):
    net = substation()
    name = type(add(net)).__name__
    with pytest.warns(UserWarning, match=f"{name}.*run_control"):
        pp_cdf.runopp(net)
    with pytest.warns(UserWarning, match=f"{name}.*run_control"):
        pp_cdf.run_timeseries(net, {("load", "p_mw"): pd.DataFrame({0: [30.0]})})


def test_a_tap_without_a_type_has_no_effect_and_says_so():
    net = regulated(substation())
    net.trafo["tap_changer_type"] = None
    with pytest.warns(UserWarning, match="trafo 0: tap_changer_type is not set"):
        pp_cdf.runopp(net, run_control=True)


class Steeper(der.QModelQVCurve):
    pass


@pytest.mark.parametrize(
    ("add", "text"),
    [
        (lambda net: control.DERController(net, 0, q_model=Steeper(Q_OF_U)), "Steeper"),
        (lambda net: control.DERController(net, 0, saturate_sn_mva=2.0), "saturate_sn_mva"),
        (lambda net: control.DERController(net, 0, q_model=MODELS["sine"], level=3), "level"),
        (lambda net: control.DiscreteTapControl(net, 0, 1.0, 1.03), "two controllers"),
        (lambda net: control.basic_controller.Controller(net), "Controller is not modelled"),
    ],
)
def test_what_is_not_modelled_is_refused_by_name(add, text):
    net = regulated(substation())
    add(net)
    with pytest.raises(pp_cdf.InvalidNet, match=text):
        pp_cdf.runopp(net, run_control=True)


@pytest.mark.parametrize("is_stepped", [False, True])
def test_by_default_the_bound_knows_that_a_tap_cannot_reach_its_ends(is_stepped):
    net = substation()
    if is_stepped:
        control.DiscreteTapControl(net, 0, 1.015, 1.035)
    else:
        regulated(net)
    result = pp_cdf.runopp(net, run_control=True)
    sampled = least_cost_of_samples(confirmed(net, result, run_control=True), 6, run_control=True)
    free_tap = pp_cdf.runopp(net, taps=True, run_control=False).cost
    assert free_tap + 1 < result.lower_bound <= sampled


def test_a_q_model_that_saving_has_reduced_to_its_name_is_refused_with_the_cause():
    net = substation()
    control.DERController(net, 0, q_model=MODELS["sine"]).q_model = "QModelCosphiP"
    with pytest.raises(pp_cdf.InvalidNet, match="only the name 'QModelCosphiP'"):
        pp_cdf.runopp(net, run_control=True)
