"""Objectives, inverter limits, taps, shunt steps and users' constraints."""

import copy
import itertools

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import add_unit, busbar, feeder
from pytest import approx
from replay import assert_replays
from scipy.optimize import minimize, minimize_scalar

import pp_cdf
from pp_cdf._search.positions import _Controls

MODELS = pytest.mark.parametrize("model", ["ac", "cdf", "soc", "df"])


def losses(net):
    return sum(net[f"res_{table}"].pl_mw.sum() for table in ("line", "trafo", "trafo3w"))


def with_inverter():
    net = feeder(3, load=0, std_type=nets.OVERHEAD, km=4)
    pp.create_load(net, 1, 2.0, 1.0)
    add_unit(net, "sgen", 2, 0, 0.5, q=3, p_mw=0.5)
    return net


def searched(net, measure, bounds=(-3, 3)):
    """The least value of a measure over the sgen's Q, by runpp alone."""
    twin = copy.deepcopy(net)

    def value(q):
        twin.sgen["q_mvar"] = q
        return measure(nets.power_flow(twin))

    return minimize_scalar(value, bounds=bounds, options={"xatol": 1e-6}).fun


@MODELS
def test_losses(model):
    net = with_inverter()
    result = pp_cdf.runopp(net, model, objective="losses")
    assert result.cost == result.terms["losses"] == approx(searched(net, losses), rel=1e-5)
    assert net.res_cost == approx(10 * net.res_ext_grid.p_mw[0]) and result.gap < 1e-4
    assert_replays(net)


@pytest.mark.parametrize("target", [None, 0.99])
def test_voltage_deviation(target):
    net = with_inverter()
    net.sgen["min_p_mw"] = 0.5
    if target:
        net.bus["target_vm_pu"] = target
    best = searched(net, lambda flow: ((flow.res_bus.vm_pu - (target or 1)) ** 2).sum())
    result = pp_cdf.runopp(net, objective="voltage_deviation")
    assert result.cost == approx(best, rel=1e-4) and result.lower_bound <= best
    assert_replays(net)


def test_curtailment():
    net = nets.limit(feeder(3, load=0, std_type=nets.OVERHEAD, km=6, vm_pu=1.02), 0.95, 1.05)
    add_unit(net, "sgen", 2, 0, 4)
    twin = copy.deepcopy(net)

    def distance(p):
        twin.sgen["p_mw"] = p
        return abs(nets.power_flow(twin).res_bus.vm_pu.max() - 1.05)

    hosted = minimize_scalar(distance, bounds=(0, 4), options={"xatol": 1e-8}).x
    result = pp_cdf.runopp(net, objective="curtailment")
    assert result.lower_bound <= result.cost == approx(4 - hosted, abs=1e-5)
    assert_replays(net)
    net.sgen["max_p_mw"] = np.nan
    with pytest.raises(pp_cdf.InvalidNet, match="sgen, index 0, column max_p_mw"):
        pp_cdf.runopp(net, objective="curtailment")


@MODELS
def test_none_finds_a_feasible_point(model):
    net = with_inverter()
    result = pp_cdf.runopp(net, model, objective="none")
    assert (result.cost, result.gap) == (0, 0)
    if model == "ac":
        assert_replays(net)


def congested():
    """2 MW must be taken back from two sgens."""
    net = busbar(load=0)
    net.ext_grid["min_p_mw"] = -4.0
    for _ in range(2):
        add_unit(net, "sgen", 0, 0, 5, 0, p_mw=6.0, scaling=0.5)
    return net


@MODELS
def test_redispatch_by_distance_and_by_price(model):
    net = congested()
    assert pp_cdf.runopp(net, model, objective="redispatch").cost == approx(2, abs=1e-5)
    assert list(net.res_sgen.p_mw) == approx([2, 2], abs=1e-4)
    net.poly_cost["redispatch_up_eur_per_mw"] = [np.nan, 9, 9]
    net.poly_cost["redispatch_down_eur_per_mw"] = [np.nan, 7, 4]
    assert pp_cdf.runopp(net, model, objective="redispatch").cost == approx(8, abs=1e-5)
    assert list(net.res_sgen.p_mw) == approx([3, 1], abs=1e-4)


@MODELS
def test_weights(model):
    net = busbar()
    add_unit(net, "sgen", 0, 0, 5, 6, p_mw=1.0)
    result = pp_cdf.runopp(net, model, objective={"cost": 1, "redispatch": 4, "losses": 0})
    assert net.res_sgen.p_mw[0] == approx(1.5, abs=1e-4)
    assert result.terms == approx({"cost": 14, "redispatch": 0.25, "losses": 0}, abs=1e-3)
    assert result.cost == approx(15)


def paid_for_q(table="sgen", price=-3.0, low=0.0, **columns):
    """A unit that earns 3 for each MW and 4 for each Mvar."""
    net = busbar(load=0, price=0)
    add_unit(net, table, 0, low, 10, q=10)
    pp.create_poly_cost(net, 0, table, price, cq1_eur_per_mvar=-4)
    for column, value in columns.items():
        net[table][column] = value
    return net


@MODELS
@pytest.mark.parametrize("table", ["gen", "sgen", "storage", "load"])
def test_the_rating_circle(table, model):
    net = paid_for_q(table, max_s_mva=5.0)
    result = pp_cdf.runopp(net, model)
    assert list(net[f"res_{table}"].loc[0, ["p_mw", "q_mvar"]]) == approx([3, 4], abs=1e-3)
    assert list(result.binding.loc[0, ["column", "shadow_price"]]) == ["max_s_mva", approx(5)]


@MODELS
@pytest.mark.parametrize(
    "table, price, low, columns, expected",
    [
        ("sgen", -3, 0, {"min_power_factor": 0.8}, [10, 7.5]),
        ("load", -3, 0, {"min_power_factor": 0.8}, [10, 7.5]),
        ("sgen", -3, 0, {"min_power_factor": 1.0}, [10, 0]),
        ("storage", 1, -4, {"min_power_factor": 0.8}, [10, 7.5]),
        ("storage", 2, -4, {"min_power_factor": 0.8}, [-4, 3]),
        ("sgen", -4, 0, {"fixed_power_factor": -0.8}, [10, -7.5]),
        ("load", 1, 0, {"fixed_power_factor": 0.8}, [10, 7.5]),
    ],
)
def test_power_factors(table, price, low, columns, expected, model):
    net = paid_for_q(table, price, low, **columns)
    result = pp_cdf.runopp(net, model)
    assert list(net[f"res_{table}"].loc[0, ["p_mw", "q_mvar"]]) == approx(expected, abs=1e-4)
    assert result.lower_bound <= result.cost


def with_curve(q_max):
    net = paid_for_q(reactive_capability_curve=True, id_q_capability_characteristic=3)
    net["q_capability_curve_table"] = pd.DataFrame(
        {"id_q_capability_curve": 3, "p_mw": [0, 4, 8, 10], "q_min_mvar": -2.0, "q_max_mvar": q_max}
    )
    return net


@MODELS
def test_a_capability_curve_follows_the_optimised_p(model):
    net = with_curve([12, 12, 10, 1])
    result = pp_cdf.runopp(net, model)
    assert list(net.res_sgen.loc[0]) == approx([8, 10], abs=1e-5)
    assert list(result.binding.column) == ["reactive_capability_curve"]


@pytest.mark.parametrize(
    "net, column",
    [
        (lambda: with_curve([12, 5, 4, 4]), "reactive_capability_curve"),
        (lambda: with_curve([12, np.nan, 4, 4]), "id_q_capability_characteristic"),
        (lambda: paid_for_q(max_s_mva=0), "max_s_mva"),
        (lambda: paid_for_q(min_power_factor=1.2), "min_power_factor"),
        (lambda: paid_for_q(fixed_power_factor=0), "fixed_power_factor"),
    ],
)
def test_bad_inverter_limits_are_named(net, column):
    with pytest.raises(pp_cdf.InvalidNet, match=f"sgen, index 0, column {column}"):
        pp_cdf.runopp(net())


def at_all_positions(net, choices):
    """Brute force: a copy of the net for each choice of positions, in one power flow."""
    twins = []
    for positions in itertools.product(*choices.values()):
        twins.append({name: net[name].copy() for name in nets.COPIED})
        for (table, element, column), position in zip(choices, positions, strict=True):
            twins[-1][table].loc[element, column] = position
    return nets.power_flow(nets.side_by_side(twins))


def least_losses(net, choices):
    """The least losses within the voltage limits over all positions."""
    flow = at_all_positions(net, choices)
    within = flow.res_bus.vm_pu.between(flow.bus.min_vm_pu, flow.bus.max_vm_pu)
    lost = sum(
        flow[f"res_{name}"].pl_mw.groupby(flow[name].twin).sum() for name in ("line", "trafo")
    )
    return lost[within.groupby(flow.bus.twin).all()].min()


def test_taps_on_oberrhein_match_brute_force():
    net = nets.limit(nets.example("mv_oberrhein"), 0.95, 1.05)
    # The two transformers feed separate parts, so each part's losses depend on one tap.
    first, second = (("trafo", element, "tap_pos") for element in net.trafo.index)
    best = (
        least_losses(net, {first: range(-9, 10)})
        + least_losses(net, {second: range(-9, 10)})
        - losses(nets.power_flow(net))
    )
    result = pp_cdf.runopp(net, objective="losses", taps=True)
    assert result.lower_bound <= best and result.cost == approx(best, rel=2e-3)
    assert (net.res_trafo.tap_pos % 1 == 0).all() and not net.res_trafo.tap_pos.equals(
        net.trafo.tap_pos
    )
    assert_replays(net)


def substation(seed):
    random, net = np.random.default_rng(seed), nets.empty()
    pp.create_ext_grid(net, pp.create_bus(net, 110), 1.01)
    pp.create_buses(net, 3, 20)
    pp.create_transformer_from_parameters(
        net,
        0,
        1,
        16,
        110,
        20,
        0.4,
        11,
        14,
        0.1,
        150,
        tap_side=["hv", "lv"][seed % 2],
        tap_neutral=0,
        tap_min=-3,
        tap_max=3,
        tap_pos=1,
        tap_step_percent=2.0,
        tap_changer_type="Ratio",
    )
    for bus in (2, 3):
        pp.create_line(net, bus - 1, bus, random.uniform(1, 4), nets.OVERHEAD)
        pp.create_load(net, bus, random.uniform(1, 2.5), random.uniform(0.3, 1.5))
        pp.create_shunt(net, bus, -random.uniform(0.3, 0.8), step=bus - 2, max_step=2)
    return nets.limit(net, 0.96, random.uniform(1.02, 1.05), loading=100)


@pytest.mark.parametrize(
    "seed, model", list(enumerate(["ac", "ac", "ac", "ac", "cdf", "soc", "df"]))
)
def test_taps_and_shunt_steps_match_brute_force(seed, model):
    net = substation(seed)
    best = least_losses(
        net,
        {
            ("trafo", 0, "tap_pos"): range(-3, 4),
            ("shunt", 0, "step"): range(3),
            ("shunt", 1, "step"): range(3),
        },
    )
    result = pp_cdf.runopp(net, model, objective="losses", taps=[0], shunt_steps=True)
    assert result.lower_bound <= best and result.cost == approx(best, rel=2e-3)
    assert_replays(net, tolerance=1e-4)


@pytest.mark.parametrize("side", ["hv", "mv", "lv"])
def test_three_winding_taps(side):
    net = nets.empty()
    buses = [pp.create_bus(net, kv) for kv in (110, 20, 10)]
    pp.create_ext_grid(net, 0)
    pp.create_transformer3w(net, *buses, "63/25/38 MVA 110/20/10 kV", tap_pos=1)
    net.trafo3w[["tap_side", "tap_changer_type"]] = [[side, "Ratio"]]
    for bus in (1, 2):
        pp.create_load(net, bus, 15, 5)
    result = pp_cdf.runopp(
        nets.limit(net, 0.9, 1.05, 100), objective="voltage_deviation", taps=True
    )
    flow = at_all_positions(net, {("trafo3w", 0, "tap_pos"): range(-10, 11)})
    values = ((flow.res_bus.vm_pu - 1) ** 2).groupby(flow.bus.twin).sum()
    assert result.cost == approx(min(values), rel=1e-4)
    assert_replays(net)


def test_a_band_between_two_tap_positions_is_explained_in_whole_steps():
    net = substation(0)
    vm = nets.power_flow(net).res_bus.vm_pu[1]
    nets.limit(net, 0.8, 1.2).bus.loc[1, ["min_vm_pu", "max_vm_pu"]] = vm + 0.005, vm + 0.008
    with pytest.raises(pp_cdf.SolverFailed) as caught:
        pp_cdf.runopp(net, taps=True)
    assert list(caught.value.violations.needed) == approx([vm], abs=2e-4)
    assert pp_cdf.runopp(nets.widened(net, caught.value.violations), taps=True).exact


@pytest.mark.parametrize(
    "column, value",
    [
        ("tap_changer_type", "Tabular"),
        ("tap_changer_type", None),
        ("tap_min", np.nan),
        ("tap_side", None),
        ("tap_step_percent", 0),
    ],
)
def test_other_tap_changers_are_refused_by_name(column, value):
    net = substation(0)
    net.trafo[column] = value
    for taps in (True, [0]):
        with pytest.raises(pp_cdf.InvalidNet, match=f"trafo, index 0, column {column}"):
            pp_cdf.runopp(net, taps=taps)


def test_taps_true_warns_of_those_that_it_leaves():
    net = nets.random_net(0)
    net.trafo.loc[2, "tap_changer_type"] = None
    with pytest.warns(UserWarning, match="trafo, index 2.*is not set"):
        result = pp_cdf.runopp(net, taps=True, shunt_steps=True)
    assert_replays(net)
    assert result.cost <= pp_cdf.runopp(net).cost * (1 + 1e-3)
    with pytest.raises(pp_cdf.InvalidNet, match="shunt, index 9: does not exist"):
        pp_cdf.runopp(net, shunt_steps=[9])


@MODELS
def test_a_cap_on_three_sgens(model):
    net = busbar(load=9)
    for price in (1, 2, 3):
        add_unit(net, "sgen", 0, 0, 2, price)
    pp.create_sgen(net, 0, 0.5, controllable=False)
    cap = {"name": "park", "terms": [("sgen", k, "p_mw") for k in range(4)], "max": 3.5}
    result = pp_cdf.runopp(net, model, constraints=[cap])
    assert list(net.res_sgen.p_mw) == approx([2, 1, 0, 0.5], abs=1e-5)
    assert list(result.binding.loc[0]) == ["constraints", 0, "park", "max", 3.5, approx(8)]


@pytest.mark.parametrize("bounds", [{"max": 100}, {"min": 100, "max": 100}])
def test_a_corridor_on_a_meshed_net(bounds):
    net = nets.example("case9")
    corridor = {
        "terms": {("line", 0, "p_from_mw"): 1.0, ("res_line", 6, "p_from_mw"): -0.25},
        **bounds,
    }
    result = pp_cdf.runopp(net, constraints=[corridor])
    assert net.res_line.p_from_mw[0] - 0.25 * net.res_line.p_from_mw[6] == approx(100, abs=1e-4)
    assert_replays(net)
    wider = pp_cdf.runopp(net, constraints=[corridor | {"max": 100.01}])
    assert result.binding.set_index("table").shadow_price["constraints"] == approx(
        (result.cost - wider.cost) / 0.01, rel=1e-2
    )


def test_an_impossible_constraint_is_named():
    with pytest.raises(
        pp_cdf.OPFInfeasible, match=r"constraints 0 \('import'\): max is 1 but needs 2"
    ):
        pp_cdf.runopp(
            busbar(), constraints=[{"name": "import", "terms": [("ext_grid", 0, "p_mw")], "max": 1}]
        )


@pytest.mark.parametrize(
    "constraint, text",
    [
        ({"terms": [("load", 5, "p_mw")], "max": 1}, "load 5 does not exist"),
        ({"terms": [("line", 0, "i_ka")], "max": 1}, "offers p_from_mw"),
        ({"terms": [("bus", 0, "vm_pu")], "max": 1}, "the tables are"),
        ({"terms": [("load", 0)], "max": 1}, "is not .table, index"),
        ({"terms": {("load", 0, "p_mw"): np.nan}, "max": 1}, "not a finite number"),
        ({"terms": [("load", 0, "p_mw")]}, "needs a min"),
        ({"terms": [("load", 0, "p_mw")], "min": 2, "max": 1}, "exceeds max"),
        ({"terms": [("load", 0, "p_mw")], "upper": 1}, "column upper"),
        ("load < 3", "is a dict"),
    ],
)
def test_bad_constraints_are_named(constraint, text):
    with pytest.raises(pp_cdf.InvalidNet, match=f"constraints, index 0.*{text}"):
        pp_cdf.runopp(feeder(), constraints=[constraint])


@pytest.mark.parametrize("factors", [None, [0.9, 0.1]])
@pytest.mark.parametrize(
    "name, table, columns, measure",
    [
        (
            "vstab",
            "bus",
            {"setpoint_v": [np.nan, 0.995, 1.01]},
            lambda n: ((n.res_bus.vm_pu - [np.nan, 0.995, 1.01]) ** 2).sum(),
        ),
        ("ploss", "line", {"target_branch": [True, True]}, lambda n: (n.res_line.pl_mw**2).sum()),
        (
            "loading",
            "line",
            {"target_branch": [True, None]},
            lambda n: n.res_line.p_from_mw[0] ** 2 + n.res_line.p_to_mw[0] ** 2,
        ),
        (
            "qflex",
            "line",
            {"setpoint_q": [0.3, 0.2], "side": ["from", "to"]},
            lambda n: (n.res_line.q_from_mvar[0] - 0.3) ** 2 + (n.res_line.q_to_mvar[1] - 0.2) ** 2,
        ),
    ],
)
def test_runpm_objectives(name, table, columns, measure, factors):
    net, run = with_inverter(), getattr(pp_cdf, f"runpm_{name}")
    net.sgen["min_p_mw"] = 0.5
    with pytest.raises(pp_cdf.InvalidNet, match="marks no element"):
        run(net)
    for column, values in columns.items():
        net[table][f"pm_param/{column}"] = values
    if factors:
        net["obj_factors"] = factors
    first, second = factors or (1, 0)
    best = searched(net, lambda flow: first * measure(flow) + second * flow.res_sgen.q_mvar[0] ** 2)
    assert run(net, pm_solver="ipopt", silence=True).cost == approx(best, rel=1e-4)
    assert_replays(net)


def test_runpm_redispatch():
    net = congested()
    add_unit(net, "sgen", 0, 0, 5, 0, p_mw=1.0)
    net.poly_cost["redispatch_up_eur_per_mw"] = [np.nan, 9, 9, np.nan]
    net.poly_cost["redispatch_down_eur_per_mw"] = [np.nan, 7, 4, np.nan]
    with pytest.raises(pp_cdf.InvalidNet, match="run a power flow first"):
        pp_cdf.runpm_redispatch(net)
    for priced, expected in ((False, [1.5, 1.5, 1]), (True, [3, 0, 1])):
        pp_cdf.runpm_redispatch(nets.power_flow(net), redispatch_cost=priced)
        assert list(net.res_sgen.p_mw) == approx(expected, abs=1e-4)


def test_the_ac_optimum_of_a_meshed_net_is_that_of_an_independent_search():
    net = nets.limit(feeder(3, load=4, std_type=nets.OVERHEAD, km=4))
    pp.create_line(net, 0, 2, 9, nets.CABLE)
    add_unit(net, "sgen", 1, 0, 5, 8, q=2, cp2=0.6)
    twin = copy.deepcopy(net)

    def cost(x):
        twin.sgen[["p_mw", "q_mvar"]] = [x]
        return 10 * nets.power_flow(twin).res_ext_grid.p_mw[0] + 8 * x[0] + 0.6 * x[0] ** 2

    assert pp_cdf.runopp(net).cost == approx(
        minimize(cost, [1.0, 0.0], options={"eps": 1e-5}).fun, rel=1e-7
    )


def test_the_time_limit_keeps_the_best_positions_found(monkeypatch):
    real = _Controls.attempt

    def late(rules, position, search):
        rules.run.clock.started -= 1000 * (search.best is not None)
        return real(rules, position, search)

    monkeypatch.setattr(_Controls, "attempt", late)
    net = substation(0)
    with pytest.warns(UserWarning, match="the best answer found until then"):
        pp_cdf.runopp(net, objective="losses", taps=True, shunt_steps=True, time_limit=999)
    assert_replays(net, tolerance=1e-4)
