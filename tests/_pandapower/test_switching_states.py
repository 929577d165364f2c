"""Every element in every state: the net that is solved is the net that runpp solves."""

import copy

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from replay import assert_replays
from series import at_step

import pp_cdf
from pp_cdf import powermodels

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SWITCHED = {"line": "l", "trafo": "t", "trafo3w": "t3"}
AT_BUSES = ("load", "sgen", "storage", "shunt", "ward", "xward", "motor", "gen", "asymmetric_load")


def terminals(net, table):
    return [column for column in net[table] if column.endswith("_bus")]


def disturb(net, random):
    """Switch off or open one thing, other than the first slack."""
    kind = random.choice(["bus", "bus", "switch", "element", "branch", "terminal", "terminal"])
    if kind == "bus":
        net.bus.loc[random.choice(net.bus.index[1:]), "in_service"] = False
    elif kind == "switch":
        net.switch.loc[random.choice(net.switch.index), "closed"] = False
    elif kind == "terminal":
        table = random.choice(list(SWITCHED))
        element = random.choice(net[table].index)
        bus = net[table].at[element, random.choice(terminals(net, table))]
        pp.create_switch(net, bus, element, SWITCHED[table], closed=False)
    else:
        table = random.choice(AT_BUSES if kind == "element" else [*SWITCHED, "impedance", "dcline"])
        net[table].loc[random.choice(net[table].index), "in_service"] = False


def disturbed_net(seed, plain=False, **options):
    """A net with idle parts, whose limits lie round its own power flow."""
    random = np.random.default_rng(seed)
    while True:
        net = nets.random_net(seed % 5)
        net.load[list(nets.shares())] = 0.0  # beside a dead bus, they make runpp's results NaN
        if plain:  # what PowerModels can state
            net.impedance[["rtf_pu", "xtf_pu"]] = net.impedance[["rft_pu", "xft_pu"]].to_numpy()
            net.poly_cost["cq2_eur_per_mvar2"], net.dcline["min_p_mw"] = 0.0, 0.1
        for _ in range(random.integers(2, 6)):
            disturb(net, random)
        try:
            nets.power_flow(net, init="dc", **options)
        except pp.LoadflowNotConverged:
            continue
        ends = net.res_bus.vm_pu[net.dcline.loc[0, ["from_bus", "to_bus"]]]
        half_dead = net.dcline.in_service[0] and ends.isna().sum() == 1
        q = pd.concat([net.res_gen.q_mvar, net.res_dcline.q_from_mvar, net.res_dcline.q_to_mvar])
        if net.res_bus.vm_pu.min() > 0.8 and q.abs().max() < 190 and not half_dead:
            nets.limit_round_flow(net, random)
            return net


@pytest.mark.parametrize("seed", range(40))
def test_runopp_gives_runpps_tables(seed):
    options = {"neglect_open_switch_branches": seed % 8 == 7}
    options |= {"trafo3w_losses": ("hv", "star", "lv")[seed % 3]}
    net = disturbed_net(seed, **options)
    supplied = net.res_bus.vm_pu.notna()
    result = pp_cdf.runopp(net, **options)
    assert result.exact and -np.inf < result.lower_bound <= result.cost
    assert net.res_bus.vm_pu.notna().equals(supplied)
    assert_replays(net, init="dc", **options)


@pytest.mark.parametrize("seed", range(100, 106))
def test_each_time_step_is_runpps_for_its_switching_state(seed):
    net = nets.limit(disturbed_net(seed), 0.6, 1.4)
    for table in SWITCHED:
        net[table] = net[table].drop(
            columns=[c for c in net[table] if c.startswith(("max_l", "min_va", "max_va"))]
        )
    random, profiles = np.random.default_rng(seed), {}
    for table, column in (("line", "in_service"), ("trafo3w", "in_service"), ("switch", "closed")):
        kept = random.random((3, len(net[table]))) > 0.15
        profiles[table, column] = pd.DataFrame(
            kept & net[table][column].to_numpy(), columns=net[table].index
        )
    out = pp_cdf.run_timeseries(net, profiles, progress=False)
    solved = out.summary.index[out.summary.status == "solved"]
    assert len(solved) >= 2
    for step in solved:
        snapshot = at_step(net, profiles, step)
        for (table, column), frame in out.items():
            snapshot[table] = (
                snapshot[table].reindex(frame.columns).assign(**{column: frame.loc[step]})
            )
        snapshot["OPF_converged"] = True
        assert_replays(snapshot, init="dc")


@pytest.mark.parametrize("seed", range(200, 210))
def test_the_powermodels_data_has_runpps_voltages(seed):
    """With every set point held, the only feasible point is the power flow."""
    net = disturbed_net(seed, plain=True)
    net.dcline["in_service"] = False
    for table in ("gen", "sgen", "load", "storage"):
        net[table]["controllable"] = False
    net.gen[["min_q_mvar", "max_q_mvar"]] = np.nan
    nets.limit_round_flow(nets.power_flow(net, init="dc"), np.random.default_rng(seed))
    for table in SWITCHED:
        net[table]["max_loading_percent"] = 0.0
    data = pp_cdf.to_powermodels(net)
    buses = powermodels.solve_opf(data, "ACPPowerModel")["solution"]["bus"]
    found = {
        bus["source_id"][1]: buses[key]["vm"]
        for key, bus in data["bus"].items()
        if "source_id" in bus
    }
    assert list(found.values()) == pytest.approx(net.res_bus.vm_pu[list(found)].tolist(), abs=1e-6)


@pytest.mark.parametrize("table", [*SWITCHED, "impedance", "dcline", *AT_BUSES])
def test_the_numbers_of_an_element_out_of_service_are_not_read(table):
    net = nets.limit(nets.random_net(1), 0.5, 1.5)
    spare = net[table].index.max() + 1
    known = pp_cdf.runopp(copy.deepcopy(net)).cost
    row = net[table].iloc[[0]].set_axis([spare]).assign(in_service=False)
    numbers = [c for c in row.select_dtypes(float) if not c.endswith("bus")]
    net[table] = pd.concat([net[table], row.assign(**dict.fromkeys(numbers, np.nan))])
    assert pp_cdf.runopp(net).cost == pytest.approx(known, rel=1e-9)


@pytest.mark.parametrize("dead", [0, 1])
def test_a_dc_line_with_a_dead_terminal_is_idle_after_apply_setpoints(dead):
    net = nets.two_areas()
    net.ext_grid.loc[dead, "in_service"] = False
    end = pp.create_bus(net, 20.0)
    pp.create_line(net, 1 - dead, end, 3.0, nets.CABLE)
    pp.create_load(net, end, 1.0)
    net.dcline[("to_bus", "from_bus")[dead]] = end
    pp_cdf.runopp(net)
    voltages = net.res_bus.vm_pu.copy()
    pp_cdf.apply_setpoints(net)
    nets.power_flow(net)
    np.testing.assert_allclose(net.res_bus.vm_pu, voltages, atol=1e-8)
    assert net.res_dcline.filter(regex="^[pq]_").abs().max(axis=None) < 1e-6


def old_style_net():
    net = nets.empty()
    high, low = pp.create_bus(net, 110.0), pp.create_bus(net, 20.0)
    pp.create_ext_grid(net, high)
    pp.create_transformer(net, high, low, "25 MVA 110/20 kV", tap_pos=4)
    pp.create_load(net, low, 15.0, 6.0)
    curve = pp.control.SplineCharacteristic(net, [-9, 0, 9], [8.0, 12.0, 19.0])
    net.trafo = net.trafo.assign(
        tap_dependent_impedance=True, vk_percent_characteristic=curve.index
    )
    return nets.limit(net, 0.8, 1.1)


def test_an_impedance_that_follows_the_tap_in_an_older_net():
    net, plain = old_style_net(), old_style_net()
    net.trafo = net.trafo.drop(columns="tap_dependency_table", errors="ignore")
    plain.trafo["tap_dependency_table"] = False
    pp_cdf.runopp(net)
    assert_replays(net)
    with pytest.warns(UserWarning, match="tap_dependent_impedance has no effect"):
        pp_cdf.runopp(plain)
    assert_replays(plain)
    assert plain.res_bus.vm_pu[1] - net.res_bus.vm_pu[1] > 0.005
    out = pp_cdf.run_timeseries(
        net, {("trafo", "tap_pos"): pd.DataFrame({0: [0, 4]})}, progress=False
    )
    assert out["res_bus", "vm_pu"].at[1, 1] == pytest.approx(net.res_bus.vm_pu[1])
    with pytest.raises(pp_cdf.InvalidNet, match="column tap_dependent_impedance"):
        pp_cdf.runopp(net, taps=[0])
    net.trafo["vk_percent_characteristic"] = 7
    with pytest.raises(pp_cdf.InvalidNet, match="vk_percent_characteristic: is not in"):
        pp_cdf.runopp(net)


def test_fused_buses_of_different_voltage_follow_runpp_and_warn():
    net = nets.feeder(3)
    pp.create_switch(net, 1, pp.create_bus(net, 21.0), "b")
    pp.create_load(net, 3, 1.0)
    with pytest.warns(UserWarning, match="bus 1, 3: closed switches join buses of different vn_kv"):
        pp_cdf.runopp(net)
    assert_replays(net)
