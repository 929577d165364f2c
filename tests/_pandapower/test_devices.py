"""FACTS devices, DC grids, phase shifters and the distributed slack, against `runpp`."""

import copy

import pandapower as pp
import pytest
from device_nets import city, confirmed, flow_of, least_cost_of_samples, room

import pp_cdf

pytestmark = pytest.mark.filterwarnings("ignore")


def with_svcs(net):
    pp.create_svc(net, 2, 60.0, -120.0, 0.99, 135.0)
    pp.create_svc(net, 3, 150.0, -300.0, 1.0, 120.0, controllable=False)
    pp.create_svc(net, 1, 150.0, -300.0, 1.0, 135.0, in_service=False)


def with_sscs(net):
    pp.create_ssc(net, 2, r_ohm=0.5, x_ohm=15.0, set_vm_pu=0.99)
    pp.create_ssc(net, 3, r_ohm=1.0, x_ohm=40.0, vm_internal_pu=1.02, controllable=False)


def with_fixed_tcsc(net):
    between = pp.create_bus(net, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    net.line.loc[2, "from_bus"] = between
    pp.create_tcsc(net, 0, between, 2.0, -10.0, -60.0, 165.0, controllable=False)


def with_tcsc(net):
    with_fixed_tcsc(net)
    net.tcsc["controllable"] = True


def with_dc_grid(net):
    ends = [pp.create_bus_dc(net, 150.0) for _ in range(4)]
    for first, second in ((0, 1), (1, 2), (0, 2)):
        pp.create_line_dc_from_parameters(net, ends[first], ends[second], 60.0, 0.05, 0.6)
    pp.create_vsc(net, 0, ends[0], 0.2, 8.0, 0.3, 0.4, "q_mvar", 5.0, "vm_pu", 1.02)
    pp.create_vsc(net, 2, ends[1], 0.2, 8.0, 0.3, 0.4, "vm_pu", 1.0, "p_mw", 20.0)
    pp.create_vsc(net, 3, ends[2], 0.2, 8.0, 0.3, 0.0, "q_mvar", -3.0, "p_mw", -5.0)


@pytest.mark.parametrize("add", [with_svcs, with_sscs, with_fixed_tcsc, with_tcsc, with_dc_grid])
def test_results_are_those_of_runpp_and_no_sample_beats_the_proof(add):
    net = city(170.0)
    add(net)
    result = pp_cdf.runopp(net, target_gap=0.001, time_limit=30)
    options = {"init": "results"} if len(net.tcsc) else {}
    applied = confirmed(net, result, **options)
    assert result.gap <= 0.001
    assert net.res_sgen.p_mw[0] > 1
    assert result.cost <= least_cost_of_samples(applied, 5, **options) + 1e-3


@pytest.mark.parametrize("add", [with_svcs, with_sscs, with_dc_grid])
def test_after_an_outage_they_act_as_in_runpp(add):
    net = city()
    add(net)
    result = pp_cdf.runopp(net, nminus1_cases=True)
    applied = confirmed(net, result)
    flows = [flow_of(applied, line) for line in net.line.index]
    assert min(map(room, flows)) == pytest.approx(0, abs=2e-3)
    lowest = [flow.res_bus.vm_pu.min() for flow in flows]
    assert net.res_nminus1.min_vm_pu.tolist() == pytest.approx(lowest, abs=1e-5)


def test_a_converter_that_is_cut_off_takes_its_dc_side_with_it():
    net = city()
    with_dc_grid(net)
    cases = {"groups": {"both": {"line": {"index": [2, 3]}}}}
    applied = confirmed(net, pp_cdf.runopp(net, nminus1_cases=cases))
    applied.vsc.loc[2, "in_service"] = False
    highest = flow_of(applied, [2, 3]).res_line.loading_percent.max()
    assert net.res_nminus1.max_loading_percent.iloc[0] == pytest.approx(highest, abs=1e-3)


def test_the_firing_angle_that_is_needed_is_named_and_suffices():
    net = city(60.0)
    net.sgen["in_service"] = False
    pp.create_svc(net, 2, 60.0, -120.0, 1.03, 135.0, max_angle_degree=125.0)
    with pytest.raises(pp.OPFNotConverged) as error:
        pp_cdf.runopp(net)
    row = error.value.violations.iloc[0]
    assert (row.table, row.column) == ("svc", "max_angle_degree")
    assert row.needed == pytest.approx(
        flow_of(net).res_svc.thyristor_firing_angle_degree[0], abs=0.1
    )
    net.svc["max_angle_degree"] = row.needed
    assert pp_cdf.runopp(net).exact


CHANGERS = {
    "by degrees": {"tap_changer_type": "Ideal", "tap_step_degree": 1.5},
    "by per cent": {"tap_changer_type": "Ideal", "tap_step_percent": 2.5},
    "booster": {
        "tap_changer_type": "Symmetrical",
        "tap_step_degree": 70.0,
        "tap_step_percent": 2.0,
    },
}


@pytest.mark.parametrize("model", ["ac", "dc"])
@pytest.mark.parametrize("side", ["hv", "lv"])
@pytest.mark.parametrize("kind", CHANGERS)
def test_a_shifter_takes_the_best_of_all_its_positions(kind, side, model):
    net = city(200.0)
    between = pp.create_bus(net, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    net.line.loc[2, "from_bus"] = between
    tap = {"tap_side": side, "tap_neutral": 0, "tap_pos": 1, "tap_min": -9, "tap_max": 9}
    pp.create_transformer_from_parameters(
        net, 0, between, 150.0, 110.0, 110.0, 0.2, 10.0, 0.0, 0.0, **tap, **CHANGERS[kind]
    )
    result = pp_cdf.runopp(net, model, taps=[0], target_gap=0.01 if model == "ac" else None)
    costs = []
    for position in range(-9, 10):
        fixed = copy.deepcopy(net)
        fixed.trafo["tap_pos"] = position
        try:
            costs.append(pp_cdf.runopp(fixed, model).cost)
        except pp.OPFNotConverged:
            continue
    assert result.lower_bound <= result.cost == pytest.approx(min(costs), rel=1e-6)
    if model == "ac":
        assert result.gap <= 0.01
        confirmed(net, result)


def test_fixed_gens_and_a_second_ext_grid_share_the_slack():
    net = city()
    pp.create_ext_grid(net, 3, vm_pu=1.02, slack_weight=0.5)
    pp.create_gen(net, 1, p_mw=10.0, vm_pu=1.01, slack_weight=0.25, controllable=False)
    ranges = {"min_p_mw": 0.0, "max_p_mw": 30.0}
    pp.create_gen(net, 2, p_mw=0.0, slack_weight=1.0, controllable=True, **ranges)
    options = {"distributed_slack": True}
    result = pp_cdf.runopp(net, nminus1_cases={"line": {"index": [1, 3]}}, **options)
    applied = confirmed(net, result, **options)
    assert net.res_gen.p_mw[0] == pytest.approx(10 + 0.25 * net.res_ext_grid.p_mw[0])
    highest = [flow_of(applied, k, **options).res_line.loading_percent.max() for k in (1, 3)]
    assert net.res_nminus1.max_loading_percent.tolist() == pytest.approx(highest, abs=1e-3)


def test_what_is_not_modelled_is_refused():
    net = city()
    with_tcsc(net)
    for call, text in (
        (lambda: pp_cdf.runopp(net, nminus1_cases=True), "tcsc.*after outages"),
        (lambda: pp_cdf.rundcopp(net), "tcsc.*dc model"),
        (lambda: pp_cdf.to_powermodels(net), "tcsc.*PowerModels"),
        (lambda: pp_cdf.reconfigure(net), "tcsc.*switching"),
    ):
        with pytest.raises(pp_cdf.InvalidNet, match=text):
            call()
    net = city()
    with_dc_grid(net)
    net.vsc.loc[0, "control_mode_dc"] = "p_mw"
    with pytest.raises(pp_cdf.InvalidNet, match="no converter holds"):
        pp_cdf.runopp(net)
