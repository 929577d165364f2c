"""Valid inputs that are probably not what was meant give a warning, and others give none."""

import re
import warnings

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from replay import assert_replays

import pp_cdf


def test_a_voltage_at_the_ceiling():
    net = nets.feeder(km=20, std_type=nets.OVERHEAD)
    net.bus[["min_vm_pu", "max_vm_pu"]] = np.nan
    nets.add_unit(net, "sgen", 1, 0, 1e4, 0, q=1e4)
    with pytest.warns(UserWarning, match="give the buses a max_vm_pu"):
        pp_cdf.runopp(net)
    assert net.res_bus.vm_pu[1] == pytest.approx(2)


def test_an_sgen_without_a_limit():
    net = nets.feeder()
    pp.create_sgen(net, 1, 0.5, controllable=True)
    with pytest.warns(UserWarning, match="sgen 0 has no max_p_mw"):
        pp_cdf.runopp(net)


def test_a_cost_on_an_element_that_is_not_controllable():
    net = nets.feeder()
    nets.add_unit(net, "sgen", 1, 0, 1, 5, controllable=False)
    with pytest.warns(UserWarning, match="sgen 0 is not controllable, so its cost"):
        pp_cdf.runopp(net)


@pytest.mark.parametrize(
    "keywords, text",
    [
        ({"taps": True}, "taps=True has no effect"),
        ({"shunt_steps": True}, "shunt_steps=True has no effect"),
        ({"objective": "curtailment"}, "nothing can be curtailed"),
    ],
)
def test_a_keyword_with_nothing_to_act_on(keywords, text):
    with pytest.warns(UserWarning, match=text):
        pp_cdf.runopp(nets.feeder(), **keywords)


def test_an_ordinary_net_gives_none():
    net = nets.feeder()
    nets.add_unit(net, "sgen", 1, 0, 1, 5)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert pp_cdf.runopp(net, run_control=False).exact


def test_a_limit_under_a_misspelt_name():
    net = nets.feeder()
    net.line["Max_Loading_Percent "] = 1.0
    with pytest.warns(UserWarning, match="line: column 'Max_Loading_Percent ' is not read"):
        pp_cdf.runopp(net)


def far_feed_in():
    net = nets.feeder(3, 0, nets.OVERHEAD, km=15, price=None)
    net.bus = net.bus.drop(columns=["min_vm_pu", "max_vm_pu"])
    nets.add_unit(net, "sgen", 2, 0, 8, -1.0)
    return net


def far_load():
    return nets.limit(nets.feeder(3, 3.0, nets.OVERHEAD, km=15), np.nan, 1.1)


def battery(percent, price):
    net = nets.busbar(price=price)
    nets.add_unit(net, "storage", 0, -1, 1, soc_percent=percent)
    return net


def fee():
    net = nets.two_areas(prices=(10.0, 10.0))
    pp.create_poly_cost(net, 0, "dcline", 5.0)
    return net


def two_infeeds():
    net = nets.feeder(3, 0)
    pp.create_load(net, 1, 4.0)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 2, max_p_mw=3.0), "ext_grid", 5.0)
    return net


SURPRISES = {
    r"bus 1, 2 has no max_vm_pu, and its voltage reaches 1\.2": far_feed_in,
    r"bus 2 has no min_vm_pu, and its voltage reaches 0\.8": far_load,
    "storage 0 discharges but is empty": lambda: battery(0.0, 10.0),
    "storage 0 charges but is full": lambda: battery(100.0, -10.0),
    "dcline 0 runs backwards": fee,
    "slack_angles": two_infeeds,
}


@pytest.mark.parametrize("words", SURPRISES)
def test_a_surprise_is_pointed_out_once_by_every_entry_point(words):
    net = SURPRISES[words]()
    profiles = {("ext_grid", "vm_pu"): pd.DataFrame({0: [1.0, 1.0001, 1.0002]})}
    calls = [
        lambda: pp_cdf.runopp(net),
        lambda: pp_cdf.run_timeseries(net, profiles, progress=False),
    ]
    if "storage" not in words:
        calls.append(lambda: pp_cdf.run_multiperiod(net, profiles))
    for call in calls:
        with pytest.warns(UserWarning) as caught:
            call()
        assert sum(bool(re.search(words, str(warning.message))) for warning in caught) == 1


@pytest.mark.filterwarnings("error::UserWarning")
def test_what_was_meant_gives_no_warning():
    pp_cdf.runopp(nets.limit(far_feed_in(), 0.9, 1.3))
    pp_cdf.runopp(battery(50.0, 10.0))
    pp_cdf.runopp(two_infeeds(), slack_angles="fixed")
    fused = nets.limit(far_feed_in(), 0.9, 1.3)
    pp.create_switch(fused, 2, pp.create_bus(fused, 20.0), "b")
    pp_cdf.runopp(fused)
    forwards = fee()
    forwards.dcline["min_p_mw"] = 0.0
    pp_cdf.runopp(forwards)


@pytest.mark.parametrize("second", ["ext_grid", "gen"])
def test_free_slack_angles_let_the_cheap_infeed_run_in_full(second):
    net = two_infeeds()
    if second == "gen":
        net.ext_grid, net.poly_cost = net.ext_grid.iloc[:1], net.poly_cost.iloc[:1]
        nets.add_unit(net, "gen", 2, 0, 3.0, 5.0, q=5.0, slack=True)
        nets.limit(net, 0.9, 1.0)
    net.ext_grid["min_p_mw"] = 0.0
    pp_cdf.runopp(net, slack_angles="fixed")
    assert net.res_bus.va_degree[2] == 0
    pp_cdf.runopp(net, slack_angles="free")
    assert net[f"res_{second}"].p_mw.iloc[-1] == pytest.approx(3.0)
    assert net.res_bus.va_degree[0] == 0 != net.res_bus.va_degree[2]
    assert_replays(net)
    with pytest.raises(ValueError, match="slack_angles must be one of fixed, free"):
        pp_cdf.runopp(net, slack_angles="loose")


def test_a_cost_that_is_convex_but_for_rounding_is_taken():
    net = nets.busbar(load=2.5, price=None)
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 1, 33.34], [1, 2, 33.33], [2, 4, 33.34]])
    assert pp_cdf.runopp(net).cost == pytest.approx(2.5 * 100 / 3, rel=3e-4)
    exported = pp_cdf.powermodels.solve_opf(pp_cdf.to_powermodels(net), "ACPPowerModel")
    assert exported["objective"] == pytest.approx(net.res_cost)
    net.pwl_cost.at[0, "points"] = [[0, 1, 33.4], [1, 2, 33.3], [2, 4, 1e6]]
    with pytest.raises(pp_cdf.InvalidNet, match="not convex"):
        pp_cdf.runopp(net)


def test_the_remedy_for_the_cost_of_a_deleted_element_works():
    net = nets.busbar()
    nets.add_unit(net, "sgen", 0, 0, 1, 5.0)
    net.sgen = net.sgen.drop(0)
    with pytest.raises(pp_cdf.InvalidNet, match="remove its cost too") as caught:
        pp_cdf.runopp(net)
    exec(str(caught.value).partition("too: ")[2], {"net": net})
    assert pp_cdf.runopp(net).cost == pytest.approx(20)
