"""The DC model against pandapower's, and the power flows and time steps of the stand-ins."""

import copy

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import pp_cdf


@pytest.mark.parametrize("name", ["case5", "case9", "case24_ieee_rts", "case39"])
def test_cost_and_prices_are_those_of_pandapower(name):
    ours, theirs = nets.example(name), nets.example(name)
    pp.rundcopp(theirs)
    result = pp_cdf.rundcopp(ours)
    assert result.cost == pytest.approx(theirs.res_cost, rel=1e-6)
    assert ours.res_bus.lam_p.tolist() == pytest.approx(theirs.res_bus.lam_p.tolist(), rel=1e-3)
    assert 0 <= result.gap < 1e-6
    assert not result.exact
    assert "of the dc problem" in repr(result)
    assert ours.res_gen.q_mvar.isna().all()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(8))
def test_the_dispatch_is_a_dc_power_flow(seed):
    net = nets.random_net(seed, everything=False)
    set_points = net.ext_grid.vm_pu.copy()
    pp_cdf.rundcopp(net, soft_limits=True)
    flow = copy.deepcopy(net)
    pp_cdf.apply_setpoints(flow)
    assert flow.ext_grid.vm_pu.equals(set_points)
    pp.rundcpp(flow)
    for table, column in (("line", "p_from_mw"), ("trafo", "p_hv_mw"), ("ext_grid", "p_mw")):
        found, known = (own[f"res_{table}"][column].fillna(0) for own in (net, flow))
        assert found.tolist() == pytest.approx(known.tolist(), abs=1e-5)


def congested():
    net = nets.feeder(load=12.0)
    net.line["max_loading_percent"] = 50.0
    return net, 0.5 * net.line.max_i_ka[0] * 20 * np.sqrt(3)


def test_a_rating_has_its_price_or_is_named():
    net, rating = congested()
    with pytest.raises(pp_cdf.OPFInfeasible, match="dc approximation") as failure:
        pp_cdf.rundcopp(net)
    assert failure.value.violations.needed.tolist() == pytest.approx([50 * 12 / rating], rel=1e-3)
    nets.add_unit(net, "sgen", 1, 0, 20, price=30)
    result = pp_cdf.rundcopp(net)
    assert result.cost == pytest.approx(10 * rating + 30 * (12 - rating))
    assert result.binding.shadow_price.tolist() == pytest.approx([20 * rating / 50], rel=1e-5)


def test_time_series_have_prices():
    net, rating = congested()
    nets.add_unit(net, "sgen", 1, 0, 20, price=30)
    profiles = {("load", "p_mw"): pd.DataFrame({0: [rating - 1, rating + 1]})}
    for run in (pp_cdf.run_timeseries, pp_cdf.run_multiperiod):
        out = run(net, profiles, model="dc", progress=False)
        assert out["res_bus", "lam_p"][1].tolist() == pytest.approx([10, 30])


def test_what_it_cannot_see_is_refused_or_pointed_out():
    net = nets.feeder()
    with pytest.raises(ValueError, match="cannot choose taps"):
        pp_cdf.rundcopp(net, taps=True)
    with pytest.raises(ValueError, match="has no q_mvar"):
        pp_cdf.rundcopp(net, constraints=[{"terms": {("ext_grid", 0, "q_mvar"): 1}, "max": 0}])
    with pytest.warns(UserWarning, match="no dispatch changes the losses"):
        pp_cdf.rundcopp(net, objective="losses")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(6))
def test_runpm_pf_is_runpp_whatever_the_limits(seed):
    net = nets.limit(nets.random_net(seed), 0.999, 1.001, loading=1)
    known = nets.power_flow(copy.deepcopy(net))
    pp_cdf.runpm_pf(net)
    assert net.converged
    for column in ("vm_pu", "va_degree"):
        np.testing.assert_allclose(net.res_bus[column], known.res_bus[column], atol=1e-5)


def test_runpm_pf_in_dc_is_rundcpp():
    ours, theirs = nets.example("case14"), nets.example("case14")
    pp_cdf.runpm_pf(ours, pm_model="DCMPPowerModel")
    pp.rundcpp(theirs)
    np.testing.assert_allclose(ours.res_bus.va_degree, theirs.res_bus.va_degree, atol=1e-6)
    with pytest.raises(ValueError, match="does not take enforce_q_lims"):
        pp_cdf.runpm_pf(ours, enforce_q_lims=True)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("model", ["QCRM", "QCLS", "SDPWRM", "LPACC", "BFA", "DCP", "DCPLL", "NFA"])
def test_every_model_comes_near_the_power_flow_of_a_net_with_vector_groups(model):
    net = nets.example("create_cigre_network_mv")
    pp.create_poly_cost(net, 0, "ext_grid", 1.0)
    known = nets.power_flow(copy.deepcopy(net)).res_ext_grid.p_mw[0]
    assert pp_cdf.runpm(net, pm_model=f"{model}PowerModel").cost == pytest.approx(known, rel=0.01)


@pytest.mark.filterwarnings("ignore")
def test_each_step_meets_its_set_point():
    net = nets.feeder(3, load=1.0)
    nets.add_unit(net, "sgen", 2, 0, 5, q=5.0)
    ConstControl(net, "sgen", "p_mw", [0], [0], DFData(pd.DataFrame({0: [0.0, 2.0, 3.0]})))
    ConstControl(net, "load", "p_mw", [0], [0], DFData(pd.DataFrame({0: [1.0, 1.5, 0.5]})))
    net.bus["pm_param/setpoint_v"] = [np.nan, np.nan, 1.001]
    net.line["pm_param/setpoint_q"], net.line["pm_param/side"] = [0.5, np.nan], ["from", None]
    for run, table, column, row, value in (
        (pp_cdf.runpm_multi_vstab, "res_bus", "vm_pu", 2, 1.001),
        (pp_cdf.runpm_multi_qflex, "res_line", "q_from_mvar", 0, 0.5),
    ):
        run(net, from_time_step=1, to_time_step=3)
        steps = net.res_ts_opt
        assert [steps[k].res_sgen.p_mw[0] for k in ("1", "2")] == pytest.approx([2, 3])
        assert [s[table][column][row] for s in steps.values()] == pytest.approx([value] * 2, 1e-3)
    pp_cdf.apply_setpoints(steps["1"])
    assert steps["1"].sgen.q_mvar[0] != steps["2"].sgen.q_mvar[0] == net.sgen.q_mvar[0] == 0
    pp_cdf.runpm_multi_vstab(net, from_time_step=1, to_time_step=2, pm_model="DCPPowerModel")
    pp_cdf.apply_setpoints(net.res_ts_opt["1"])
    assert net.res_ts_opt["1"].sgen.q_mvar[0] == 0
    with pytest.raises(ValueError, match="from_time_step"):
        pp_cdf.runpm_multi_vstab(net)
