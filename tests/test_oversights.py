"""Valid inputs that are probably not what was meant give a warning, and others give none."""

import warnings

import nets
import numpy as np
import pandapower as pp
import pytest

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
        ({"run_control": True}, "controllers are not run"),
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
