"""Where `pandapower.runopp` is wrong. docs/how_to/from_pandapower.rst has the same list."""

import nets
import numpy as np
import pandapower as pp
import pytest
from nets import add_unit, busbar, feeder
from pytest import approx
from replay import assert_replays, replayed

import pp_cdf


def solved(net, **options):
    pp_cdf.runopp(net, **options)
    return net


@pytest.mark.parametrize("idle", [{"controllable": False}, {"in_service": False}])
def test_the_cost_of_an_idle_unit_stays_with_it(idle):
    net = busbar()
    add_unit(net, "sgen", 0, 0, 1, 1, index=1)
    add_unit(net, "sgen", 0, 0, 1, 100, index=0, **idle)
    assert solved(net).res_cost == approx(11)


def test_a_second_run_has_no_memory():
    net = busbar()
    add_unit(net, "load", 0, 0, 4, -50)
    add_unit(net, "storage", 0, 0, 4, -1)
    assert solved(net).res_cost == approx(20 - 160)
    net.load.loc[1, "in_service"] = False
    assert solved(net).res_cost == approx(20)


@pytest.mark.parametrize("table", ["load", "storage"])
@pytest.mark.parametrize(
    "term, cost", [("cp2_eur_per_mw2", 4), ("cp0_eur", 1), ("cq2_eur_per_mvar2", 9), ("cq0_eur", 1)]
)
def test_costs_of_consumers_keep_their_sign(table, term, cost):
    net = busbar(load=0, price=0)
    pp.create_poly_cost(
        net, add_unit(net, table, 0, 2, 2, min_q_mvar=3, max_q_mvar=3), table, 0, **{term: 1}
    )
    assert solved(net).res_cost == approx(cost)


def test_a_dcline_is_priced_on_what_it_draws():
    net = nets.two_areas()
    pp.create_poly_cost(net, 0, "dcline", 5, cp2_eur_per_mw2=30, cp0_eur=2)
    assert solved(net).res_dcline.p_from_mw[0] == approx((45 - 10 - 5) / 60, abs=1e-5)
    assert net.res_cost == approx(2 + 2.5 - 30 * 0.5 + 30 * 0.25)


def test_piecewise_costs_on_loads_and_on_q():
    net = busbar(load=0, price=0)
    pp.create_pwl_cost(net, add_unit(net, "load", 0, 2, 2), "load", [[0, 1, 1], [1, 5, 3]])
    assert solved(net).res_cost == approx(4)
    sgen = add_unit(net, "sgen", 0, 0, 0, min_q_mvar=1, max_q_mvar=1)
    pp.create_pwl_cost(net, sgen, "sgen", [[-2, 0, -1], [0, 2, 1]], power_type="q")
    assert solved(net).res_cost == approx(5)


def test_a_fixed_sgen_is_not_clipped():
    net = feeder()
    pp.create_sgen(net, 1, 8, 2, max_p_mw=5, max_q_mvar=1, controllable=False)
    assert list(solved(net).res_sgen.loc[0]) == [8, 2]
    assert_replays(net)


def test_a_fixed_gen_is_scaled():
    net = feeder()
    pp.create_gen(net, 1, 1, vm_pu=0.999, scaling=0.5, controllable=False)
    assert list(solved(net).res_gen.loc[0, ["p_mw", "vm_pu"]]) == [0.5, 0.999]
    assert_replays(net)


@pytest.mark.parametrize("ratio", [1.05, 0.95])
@pytest.mark.parametrize("table", ["trafo", "trafo3w"])
def test_a_transformer_off_the_bus_voltage_is_loaded_to_its_limit(table, ratio):
    net = feeder(1, load=0)
    low = pp.create_buses(net, 2, 0.4)
    if table == "trafo":
        pp.create_transformer_from_parameters(
            net, 0, low[0], 0.4, 20 * ratio, 0.4 * ratio, 1, 6, 1, 0.3
        )
    else:
        pp.create_transformer3w_from_parameters(
            net,
            0,
            *low,
            20 * ratio,
            0.4 * ratio,
            0.4 * ratio,
            0.8,
            0.4,
            0.4,
            6,
            6,
            6,
            1,
            1,
            1,
            1,
            0.3,
        )
    add_unit(net, "load", low[0], 0, 1, -50)
    assert replayed(solved(nets.limit(net, loading=100)))[f"res_{table}"].loading_percent[
        0
    ] == approx(100, abs=1e-4)
    assert_replays(net)


@pytest.mark.parametrize(
    "gens, highest",
    [
        ([{}], 1.1),
        ([{"max_vm_pu": 1.02}, {"max_vm_pu": 1.05}], 1.02),
        ([{"min_vm_pu": 0.5, "max_vm_pu": 1.03}], 1.03),
        ([{"max_vm_pu": 1.5}], 1.1),
    ],
)
def test_gen_and_bus_voltage_limits_all_apply(gens, highest):
    net = feeder(std_type=nets.OVERHEAD, km=10, price=0)
    net.gen["min_vm_pu"] = net.gen["max_vm_pu"] = np.nan
    for limits in gens:
        index = add_unit(net, "gen", 1, 0, 10, -1)
        for column in ("min_vm_pu", "max_vm_pu"):
            net.gen.loc[index, column] = limits.get(column, np.nan)
    assert list(solved(net).res_bus.vm_pu) == approx([1, highest])


@pytest.mark.parametrize("flag, vm", [(np.nan, 1.0), (None, 1.0), (False, 1.0), (True, 1.1)])
def test_ext_grid_labels_and_flags(flag, vm):
    net = feeder(load=5, std_type=nets.OVERHEAD)
    net.ext_grid.index, net.poly_cost["element"] = [5], 5
    net.ext_grid["controllable"] = np.array([flag], dtype=object)
    assert solved(net).res_bus.vm_pu[0] == approx(vm, abs=1e-5)


def test_fused_buses_keep_all_their_limits():
    net = feeder(std_type=nets.OVERHEAD, km=10)
    pp.create_switch(net, 1, pp.create_bus(net, 20, min_vm_pu=0.99, max_vm_pu=1.01), "b")
    add_unit(net, "sgen", 1, 0, 3, 50)
    assert list(solved(net).res_bus.vm_pu) == approx([1, 0.99, 0.99])


def test_a_dangling_line_end_has_no_hidden_limit():
    net = nets.limit(feeder(vm_pu=1.15), high=1.2)
    pp.create_switch(net, 1, pp.create_line(net, 0, 1, 1, nets.CABLE), "l", closed=False)
    assert_replays(solved(net))


@pytest.mark.parametrize("model", ["ac", "cdf", "soc", "df"])
@pytest.mark.parametrize("sn_mva", [1, 10])
def test_dcline_losses_are_runpps(sn_mva, model):
    net = nets.two_areas()
    net.sn_mva = sn_mva
    assert list(solved(net, model=model).res_dcline.loc[0, ["p_from_mw", "p_to_mw"]]) == approx(
        [1, -0.85]
    )
    assert_replays(net)


@pytest.mark.parametrize("p_mw", [1.0, 0.0, -1.0])
@pytest.mark.parametrize("prices, drawn", [((10, 50), [1, -0.85]), ((50, 10), [-0.85, 1])])
def test_a_dcline_runs_towards_the_dearer_side(p_mw, prices, drawn):
    net = solved(nets.two_areas(p_mw, prices))
    assert list(net.res_dcline.loc[0, ["p_from_mw", "p_to_mw"]]) == approx(drawn)
    nets.needs_reverse_dclines()
    assert_replays(net)


@pytest.mark.parametrize("model", ["ac", "cdf"])
def test_a_dcline_does_not_burn_power_at_negative_prices(model):
    net = solved(nets.two_areas(prices=(-10, -10.2)), model=model)
    assert list(net.res_dcline.loc[0, ["p_from_mw", "p_to_mw"]]) == approx([-0.85, 1], abs=1e-5)
    net.ext_grid["max_p_mw"] = 0.2
    assert list(solved(net, model=model).res_dcline.loc[0, ["p_from_mw", "p_to_mw"]]) == approx(
        [-0.13, 0.2], abs=1e-5
    )


def test_min_p_mw_gives_a_dcline_its_direction():
    net = nets.two_areas(prices=(50, 10))
    net.dcline["min_p_mw"] = 0.0
    assert list(solved(net).res_dcline.loc[0, ["p_from_mw", "p_to_mw"]]) == approx(
        [0, 0.05], abs=1e-6
    )
    assert_replays(net)
    net.dcline["min_p_mw"] = -0.5
    assert solved(net).res_dcline.p_to_mw[0] == approx(0.5)


def test_dclines_out_of_service_and_beside_other_units():
    net = nets.two_areas()
    pp.create_dcline(net, 0, 1, 1, 0, 0, 1, 1, max_p_mw=9, in_service=False)
    add_unit(net, "gen", 0, 0, 0, index=7)
    add_unit(net, "sgen", 1, 0, 1, 20)
    pp.create_poly_cost(net, 0, "dcline", 100)
    net.dcline["min_p_mw"] = 0.0
    assert list(solved(net).res_dcline.p_from_mw) == approx([0, 0], abs=1e-6)
    assert net.res_sgen.p_mw[0] == approx(1) and list(net.gen.index) == [7]


def test_an_xward_holds_its_voltage():
    net = feeder()
    pp.create_xward(net, 1, 0.1, 0.1, 0.1, 0.1, 1, 8, 1.03)
    assert solved(net).res_xward.vm_internal_pu[0] == 1.03
    assert_replays(net)


def test_asymmetric_elements_are_in_the_balance():
    net = busbar()
    pp.create_asymmetric_load(net, 0, 0.1, 0.2, 0.3)
    pp.create_asymmetric_sgen(net, 0, 0.1, 0.0, 0.1, scaling=0.5)
    assert solved(net).res_ext_grid.p_mw[0] == approx(2.5)


@pytest.mark.skipif(not hasattr(pp, "create_load_dc"), reason="pandapower has no such element")
@pytest.mark.parametrize("table", ["load_dc", "source_dc"])
def test_elements_that_are_not_modelled_are_refused_by_name(table):
    net = feeder()
    getattr(pp, f"create_{table}")(net, pp.create_bus_dc(net, 20), 1.0)
    with pytest.raises(pp_cdf.InvalidNet, match=f"{table}, index 0"):
        pp_cdf.runopp(net)
    net[table]["in_service"] = False
    assert solved(net).res_cost == solved(feeder()).res_cost


@pytest.mark.parametrize("current, impedance", [(100, 0), (0, 100), (30, 40)])
def test_loads_depend_on_voltage(current, impedance):
    net = feeder(3, load=0, std_type=nets.OVERHEAD, km=5)
    pp.create_load(net, 2, 3.5, 0.8, **nets.shares(current, impedance))
    result, vm = pp_cdf.runopp(net), nets.power_flow(net).res_bus.vm_pu[2]
    assert result.cost == approx(10 * net.res_ext_grid.p_mw[0]) and result.gap < 0.01
    assert solved(net).res_load.p_mw[0] == approx(
        3.5 * (1 + current / 100 * (vm - 1) + impedance / 100 * (vm**2 - 1))
    )


@pytest.mark.parametrize("neighbour", ["load", "sgen", "unit", "gen", "fused", "slack"])
def test_a_shared_bus_follows_runpp_and_warns(neighbour):
    net = feeder(3, load=0, std_type=nets.OVERHEAD, km=5, vm_pu=1.03)
    pp.create_load(net, 0 if neighbour == "slack" else 2, 3.5, 0.8, **nets.shares(60, 30))
    if neighbour == "fused":
        pp.create_switch(net, 2, pp.create_bus(net, 20), "b")
        pp.create_load(net, 3, 0.5, **nets.shares(0, 50))
    elif neighbour in ("load", "sgen"):
        getattr(pp, f"create_{neighbour}")(net, 2, 1.0, 0.3)
    elif neighbour != "slack":
        add_unit(net, "sgen" if neighbour == "unit" else "gen", 2, 0, 2, 5, q=0.5, cp2=2)
    with pytest.warns(UserWarning, match="voltage-dependent loads share a bus"):
        result = pp_cdf.runopp(net)
    assert -np.inf < result.lower_bound <= result.cost
    assert_replays(net)


def test_a_controllable_load_may_depend_on_voltage():
    net = feeder(3, load=0, std_type=nets.OVERHEAD, km=5)
    add_unit(net, "load", 2, 0, 20, -50, **nets.shares(50, 50))
    assert solved(net).res_bus.vm_pu[2] == approx(0.9)
    assert_replays(net)


@pytest.mark.parametrize("limited", [True, False])
@pytest.mark.parametrize("objective", ["cost", "none"])
def test_a_150_degree_shift_gives_the_normal_solution(limited, objective):
    net = feeder(1, load=0)
    pp.create_transformer(net, 0, pp.create_bus(net, 0.4), "0.4 MVA 20/0.4 kV")
    pp.create_load(net, 1, 0.2)
    net.bus = nets.limit(net).bus if limited else net.bus.drop(columns=["min_vm_pu", "max_vm_pu"])
    assert solved(net, objective=objective).res_bus.vm_pu[1] > 0.98
    assert_replays(net)


def test_piecewise_and_polynomial_costs_mix():
    net = busbar(price=None)
    pp.create_poly_cost(net, 0, "ext_grid", 0, cp0_eur=7, cp2_eur_per_mw2=2, cq1_eur_per_mvar=3)
    sgen = add_unit(net, "sgen", 0, 0, 5, q=1)
    pp.create_pwl_cost(net, sgen, "sgen", [[0, 1, 1], [1, 5, 9]])
    pp.create_poly_cost(net, sgen, "sgen", 0, cq2_eur_per_mvar2=3, check=False)
    assert list(solved(net).res_sgen.loc[0]) == approx([1, 0.5], abs=1e-4)
    assert net.res_cost == approx(7 + 2 + 1 - 1.5 + 0.75)


@pytest.mark.parametrize("options", [{"OPF_FLOW_LIM": 0}, {"flow_limit": "apparent"}])
def test_apparent_power_limits(options):
    net = nets.limit(feeder(load=0, vm_pu=1.05), loading=50)
    add_unit(net, "load", 1, 0, 20, -50)
    flow = solved(net, **options).res_line.loc[0]
    assert np.hypot(flow.p_from_mw, flow.q_from_mvar) == approx(
        0.5 * 3**0.5 * 20 * net.line.max_i_ka[0]
    )


def test_no_power_factor_is_imposed():
    net = busbar()
    load = add_unit(net, "load", 0, 0, 2, min_q_mvar=0, max_q_mvar=1)
    pp.create_poly_cost(net, load, "load", 0, cq1_eur_per_mvar=-1)
    assert list(solved(net, delta=0).res_load.loc[load]) == approx([0, 1], abs=1e-6)


def test_a_cost_on_a_missing_element_is_named():
    net = feeder()
    net.poly_cost[["et", "element"]] = [["gen", 7]]
    with pytest.raises(
        pp_cdf.InvalidNet, match="poly_cost, index 0, column element: gen 7 does not exist"
    ):
        pp_cdf.runopp(net)


def test_several_slacks_keep_their_angles():
    net = feeder(3, load=0)
    pp.create_load(net, 1, 3)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 2, 1.0, -0.05), "ext_grid", 12)
    assert list(solved(net).res_bus.va_degree[[0, 2]]) == approx([0, -0.05])
    assert_replays(net)


def test_without_cost_rows_every_mw_costs_one():
    net = feeder(price=None)
    add_unit(net, "sgen", 1, 0, 1)
    assert solved(net).res_cost == approx(net.res_ext_grid.p_mw[0] + 1)


def test_an_impedance_is_limited_only_on_request():
    net = feeder(1, load=0)
    pp.create_impedance(net, 0, pp.create_bus(net, 20), 0.001, 0.002, 1.0)
    add_unit(net, "load", 1, 0, 3, -50)
    with pytest.warns(UserWarning, match="impedance 0 carries more than its sn_mva"):
        assert solved(net).res_load.p_mw[0] == approx(3)
    net.impedance["max_loading_percent"] = 100.0
    assert solved(net).res_impedance.i_from_ka[0] == approx(1 / (20 * 3**0.5))


def test_a_dcline_that_may_send_nothing_still_has_its_standing_loss():
    net = nets.two_areas()
    net.dcline["max_p_mw"] = 0.0
    assert solved(net).res_dcline.pl_mw[0] == approx(0.05, abs=0.006)
