"""Violations, soft limits and shadow prices."""

import copy
import pickle

import nets
import numpy as np
import pandapower as pp
import pytest
from pytest import approx
from replay import assert_replays, replayed

import pp_cdf


def explained(net, kind=pp_cdf.OPFInfeasible, **options):
    """The error, once it is shown that its advice works."""
    with pytest.raises(kind) as caught:
        pp_cdf.runopp(net, **options)
    assert list(caught.value.violations) == [
        "table",
        "element",
        "name",
        "column",
        "limit",
        "needed",
    ]
    mended = nets.widened(net, caught.value.violations)
    if pp_cdf.runopp(mended, **options).exact:
        assert_replays(mended, tolerance=1e-4)
    return caught.value


def cells(table):
    return list(zip(table.table, table.element, table.column, strict=True))


@pytest.mark.parametrize("model", ["ac", "cdf", "soc", "df"])
def test_a_sagging_feeder_names_exactly_the_buses_that_sag(model):
    net = nets.limit(nets.example("case33bw"), 0.95, 1.05)
    net.bus.loc[17, "name"] = "far end"
    vm = nets.power_flow(copy.deepcopy(net)).res_bus.vm_pu
    error = explained(net, model=model)
    assert set(error.violations.element) == set(vm.index[vm < 0.95])
    np.testing.assert_allclose(error.violations.needed, vm[error.violations.element], atol=2e-4)
    assert (
        "bus 17 ('far end'): min_vm_pu is 0.95 but needs 0.91" in str(error)
        and str(error).count("\n") < 8
    )
    assert pickle.loads(pickle.dumps(error)).violations.equals(error.violations)


@pytest.mark.parametrize("name", ["case57", "case89pegase", "case_illinois200", "case300"])
def test_infeasible_example_nets_are_mended(name):
    net = nets.example(name)
    violations = explained(net).violations
    assert 0 < len(violations) < len(net.bus) / 2


def test_case145_is_mended_though_its_violations_have_two_local_minima():
    net = nets.example("case145")
    with pytest.raises(pp_cdf.OPFInfeasible) as caught:
        pp_cdf.runopp(net)
    mended = nets.widened(net, caught.value.violations)
    pp_cdf.runopp(mended)
    # So near to collapse the set points have a second power flow, which a flat start finds.
    assert_replays(mended, tolerance=1e-4, init="results")


@pytest.mark.parametrize("seed", range(12))
def test_random_tightening_is_explained(seed):
    net, random = nets.random_net(seed), np.random.default_rng(seed)
    while True:
        table = random.choice(["bus", "line", "trafo"])
        element = random.choice(net[table].index)
        if table == "bus":
            net.bus.loc[element, ["min_vm_pu", "max_vm_pu"]] += random.uniform(-0.06, 0.06)
        else:
            net[table].loc[element, "max_loading_percent"] *= random.uniform(0.1, 0.6)
        try:
            pp_cdf.runopp(net)
        except pp.OPFNotConverged as error:
            assert len(explained(net, type(error)).violations) <= 3
            return


@pytest.mark.parametrize(
    "name, table, element, column, value",
    [
        ("case33bw", "line", 3, "max_loading_percent", 1e-5),
        ("case33bw", "bus", 17, "min_vm_pu", 0.99),
        ("case33bw", "bus", 5, "max_vm_pu", 0.92),
        ("case33bw", "ext_grid", 0, "max_p_mw", 2.0),
        ("case33bw", "ext_grid", 0, "max_q_mvar", 1.0),
        ("case30", "line", 33, "max_loading_percent", 2.0),
        ("case14", "line", 14, "min_va_diff_degree", 25.0),
        ("case24_ieee_rts", "line", 9, "max_loading_percent", 0.5),
        ("case118", "line", 170, "max_loading_percent", 0.001),
    ],
)
def test_the_one_impossible_limit_is_the_one_named(name, table, element, column, value):
    net = nets.example(name)
    net[table].loc[element, column] = value
    assert cells(explained(net, pp.OPFNotConverged).violations) == [(table, element, column)]


def test_limits_of_fused_buses_that_exclude_each_other():
    net = nets.feeder()
    pp.create_switch(net, 1, pp.create_bus(net, 20, min_vm_pu=1.15, max_vm_pu=1.2), "b")
    assert cells(explained(net).violations) == [("bus", 2, "min_vm_pu")]


@pytest.mark.parametrize("limited", [False, True])
def test_voltage_collapse_names_the_load(limited):
    net = nets.feeder(3, load=0, std_type=nets.OVERHEAD, km=10)
    pp.create_load(net, 1, 0.2)
    pp.create_load(net, 2, 40, 10, name="smelter")
    if not limited:
        net.bus = net.bus.drop(columns=["min_vm_pu", "max_vm_pu"])
    error = explained(net)
    assert sorted(cells(error.violations)) == [("load", 1, "p_mw"), ("load", 1, "q_mvar")]
    assert "smelter" in str(error) and "No wider limit would help" in str(error)
    net.load.loc[1, ["p_mw", "q_mvar"]] = 1.1 * error.violations.set_index("column").needed
    with pytest.raises(pp.OPFNotConverged):
        pp_cdf.runopp(net)


def overvoltage():
    net = nets.limit(nets.feeder(4, load=0, std_type=nets.OVERHEAD, km=4, vm_pu=1.02), 0.96, 1.05)
    pp.create_sgen(net, 3, 2.0)
    return net


def test_feed_in_above_a_voltage_limit_is_proven_and_explained():
    net = overvoltage()
    with pytest.raises(pp_cdf.SolverFailed, match="relaxation is feasible") as caught:
        pp_cdf.runopp(net, tighten=False)
    assert np.isfinite(caught.value.lower_bound)
    error = explained(net, pp_cdf.OPFInfeasible)
    assert cells(error.violations) == [("bus", 3, "max_vm_pu")]
    assert error.violations.needed[0] == approx(nets.power_flow(net).res_bus.vm_pu[3], abs=2e-4)


@pytest.mark.parametrize("model", ["ac", "cdf", "df"])
def test_soft_limits_give_the_least_violation_at_the_least_cost(model):
    net = nets.limit(nets.feeder(3, load=5, std_type=nets.OVERHEAD, km=5), 0.97, 1.05)
    nets.add_unit(net, "sgen", 2, 0, 1, 500)
    nets.add_unit(net, "sgen", 0, 0, 1, 5)
    result = pp_cdf.runopp(net, model, soft_limits=True)
    assert list(net.res_sgen.p_mw) == approx([1, 1], abs=1e-3)
    assert cells(result.violations) == [("bus", 2, "min_vm_pu"), ("bus", 1, "min_vm_pu")]
    assert result.violations.needed[0] == approx(replayed(net).res_bus.vm_pu[2], abs=1e-6)
    assert (
        net.res_cost == approx(505 + 10 * net.res_ext_grid.p_mw[0], rel=1e-5) and result.penalty > 0
    )
    assert 0.9 * result.cost < result.lower_bound <= result.cost


def test_soft_limits_change_nothing_on_a_feasible_net_and_cover_a_failed_local_solve():
    net = nets.example("case30")
    result = pp_cdf.runopp(net, soft_limits=True)
    assert (result.cost, result.penalty, len(result.violations)) == (pp_cdf.runopp(net).cost, 0, 0)
    assert cells(pp_cdf.runopp(overvoltage(), soft_limits=True).violations) == [
        ("bus", 3, "max_vm_pu")
    ]


@pytest.mark.parametrize("price, output", [(30, 3), (50, 1)])
def test_a_priced_limit_gives_way_where_that_pays(price, output):
    net = nets.busbar(load=3, price=10)
    net.ext_grid["max_p_mw"] = 1.0
    nets.add_unit(net, "sgen", 0, 0, 5, 50)
    result = pp_cdf.runopp(net, soft_limits={"power": price + 5})
    assert net.res_ext_grid.p_mw[0] == approx(output, abs=1e-5)
    assert (result.penalty, net.res_cost) == approx(
        ((price + 5) * (output - 1), 10 * output + 50 * (3 - output)), abs=1e-4
    )


def test_kinds_without_a_price_stay_hard():
    net = nets.limit(nets.feeder(), loading=10)
    with pytest.raises(pp_cdf.OPFInfeasible):
        pp_cdf.runopp(net, soft_limits={"voltage": 1e3})
    result = pp_cdf.runopp(net, soft_limits={"loading": 2.0})
    loading = replayed(net).res_line.loading_percent[0]
    assert result.violations.needed[0] == approx(loading)
    assert result.penalty == approx(2 * (loading - 10), rel=1e-5)


@pytest.mark.parametrize("model", ["ac", "cdf", "soc"])
@pytest.mark.parametrize(
    "name, flow_limit", [("case5", "apparent"), ("case30", "current"), ("random", "current")]
)
def test_shadow_prices_match_finite_differences(name, flow_limit, model):
    net = nets.random_net(5) if name == "random" else nets.example(name)
    binding = pp_cdf.runopp(net, model, flow_limit=flow_limit).binding
    assert len(binding)
    for row in binding.drop_duplicates(["table", "column"]).itertuples():
        step = (1e-5 if "vm" in row.column else 1e-2) * (1 if row.column.startswith("max") else -1)
        costs = []
        for change in (step, -step):
            twin = copy.deepcopy(net)
            twin[row.table].loc[row.element, row.column] += change
            costs.append(pp_cdf.runopp(twin, model, flow_limit=flow_limit).cost)
        assert row.shadow_price == approx(
            (costs[1] - costs[0]) / (2 * abs(step)), rel=0.02, abs=2e-5 / abs(step)
        ), row


def test_a_slack_that_may_not_balance_the_net_is_named():
    net = nets.feeder(price=None)
    net.ext_grid["in_service"] = False
    pp.create_gen(net, 0, 0.0, slack=True, controllable=False)
    with (
        pytest.warns(UserWarning, match="gen 0 is a slack"),
        pytest.raises(pp_cdf.OPFInfeasible) as caught,
    ):
        pp_cdf.runopp(net)
    assert cells(caught.value.violations) == [("gen", 0, "p_mw")]


def test_loads_in_the_wrong_unit_show_in_their_total():
    net = nets.example("case33bw")
    net.load[["p_mw", "q_mvar"]] *= 1000
    with pytest.raises(pp_cdf.OPFInfeasible, match="p_mw is.*in all, 3715 needs"):
        pp_cdf.runopp(net)


@pytest.mark.parametrize(
    ("km", "p_mw", "min_q_mvar", "most"), [(1.0, 0.9, 0.03, 3.0), (5.0, 0.15, 1.5, 0.165)]
)
def test_a_surplus_of_reactive_power_is_not_cured_by_shedding_load(km, p_mw, min_q_mvar, most):
    net = nets.feeder(4, p_mw, km=km)
    net.bus = net.bus.drop(columns=["min_vm_pu", "max_vm_pu"])
    net.ext_grid[["controllable", "min_q_mvar", "max_p_mw"]] = True, 0.0, most
    nets.add_unit(net, "gen", 3, 0.0, 0.0, min_q_mvar=min_q_mvar, max_q_mvar=9.0)
    with pytest.raises((pp_cdf.OPFInfeasible, pp_cdf.SolverFailed)) as failure:
        pp_cdf.runopp(net)
    advice = failure.value.violations
    assert set(advice.column) == {"min_q_mvar"}
    pp_cdf.runopp(mended := nets.widened(net, advice))
    assert mended.res_bus.vm_pu.min() > 0.8
