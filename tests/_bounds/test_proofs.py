"""A bound, an infeasibility and `exact` are checked by us, whatever a solver says."""

import contextlib
import json
from dataclasses import replace

import cases
import nets
import numpy as np
import pandapower as pp
import pytest
from replay import assert_replays, network_of

import pp_cdf
from pp_cdf import powermodels
from pp_cdf._bounds.certificate import dual_bound, is_improving_ray
from pp_cdf._bounds.intervals import Intervals, first_box
from pp_cdf._core.clock import Clock
from pp_cdf._core.program.solution import Status
from pp_cdf._formulations.model import Tightening, build_model
from pp_cdf._solvers import clarabel, gurobi

HV_CABLE = "N2XS(FL)2Y 1x300 RM/35 64/110 kV"
CASE9 = 5311.912  # pandapower.runopp's cost


def solved_model(net, name="cdf", **options):
    model = build_model(network_of(net, **options).network, name, Tightening())
    return model, next(clarabel.attempts(model.program, {}, Clock()))


@pytest.mark.parametrize("name", ["cdf", "soc"])
def test_no_duals_prove_more_than_a_real_dispatch_costs(name):
    model, solution = solved_model(nets.example("case9"), name)
    random, first = np.random.default_rng(0), first_box(model)
    for box in (first, Intervals(model).tighten(first)):
        bounds = []
        for size in (0, *np.logspace(-8, 0, 40)):

            def spoilt(values, size=size):
                return (
                    values * (1 + size * random.normal(size=values.shape)) + size * random.normal()
                )

            wrong = replace(
                solution,
                x=spoilt(solution.x),
                duals=spoilt(solution.duals),
                cone_duals=[spoilt(duals) for duals in solution.cone_duals],
            )
            bounds.append(model.scale * dual_bound(model.program, wrong, box))
            assert dual_bound(model.program, wrong, box, objective=False) <= 0
        assert bounds[0] == pytest.approx(CASE9, rel=1e-5) and np.isfinite(bounds).all()
        assert max(bounds) <= CASE9


@pytest.mark.parametrize("claim", [Status.INFEASIBLE, Status.UNBOUNDED, Status.SOLVED])
def test_a_solver_that_lies_is_not_believed(claim, monkeypatch):
    real = clarabel.attempts

    def lying(*arguments):
        return (replace(s, status=claim, lower_bound=s.lower_bound + 0.1) for s in real(*arguments))

    monkeypatch.setattr(clarabel, "attempts", lying)
    with pytest.warns(UserWarning) if claim is not Status.SOLVED else np.errstate():
        result = pp_cdf.runopp(nets.example("case9"))
    assert result.cost == pytest.approx(CASE9) and result.lower_bound <= CASE9


def test_gurobis_infeasibility_needs_a_certificate(monkeypatch):
    real = gurobi.attempts
    monkeypatch.setattr(
        gurobi,
        "attempts",
        lambda *given: (replace(s, status=Status.INFEASIBLE) for s in real(*given)),
    )
    result = pp_cdf.runopp(nets.example("case9"), solver="gurobi")
    assert result.solver == "clarabel" and result.lower_bound == pytest.approx(CASE9, rel=1e-5)


def test_only_a_ray_that_nothing_stops_proves_an_unbounded_cost():
    net = nets.busbar()
    nets.add_unit(net, "sgen", 0, 0, np.nan, 5.0)
    model, solution = solved_model(net)
    assert is_improving_ray(model.program, solution.x, first_box(model))
    assert not is_improving_ray(model.program, -solution.x, first_box(model))
    net.sgen["max_p_mw"] = 1e6
    bounded = solved_model(net)[0]
    assert not is_improving_ray(bounded.program, solution.x, first_box(bounded))


@pytest.mark.parametrize("solver", ["clarabel", "gurobi"])
@pytest.mark.parametrize("p_mw", [1e-3, 1e-6, 1e-9, 0.0])
def test_charging_sets_the_scale_where_there_is_no_demand(p_mw, solver):
    net = nets.feeder(4, p_mw, HV_CABLE, km=20.0, price=50.0)
    net.bus["vn_kv"] = 110.0
    known = 50 * nets.power_flow(net).res_ext_grid.p_mw[0]
    result = pp_cdf.runopp(net, solver=solver)
    assert result.cost == pytest.approx(known, rel=1e-5)
    assert known * (1 - 1e-4) <= result.lower_bound <= known * (1 + 1e-9)


@pytest.mark.parametrize("noise", [1.8e-16, -1.8e-16, 1e-12])
def test_noise_in_a_price_is_no_scale(noise):
    net = nets.feeder(load=1.0, price=noise)
    net.poly_cost["cq1_eur_per_mvar"] = 1.0
    nets.add_unit(net, "sgen", 1, 0, 1, q=1.0)
    result = pp_cdf.runopp(net)
    assert result.cost == pytest.approx(net.res_ext_grid.q_mvar[0]) and result.gap < 1e-4


def test_noise_in_a_price_is_no_profit():
    net = nets.busbar(price=1e-16)
    nets.add_unit(net, "sgen", 0, np.nan, np.nan, 0.0, cp2=-1e-17)
    result = pp_cdf.runopp(net)
    assert (result.cost, result.lower_bound, result.gap) == (0, 0, 0)


@pytest.mark.parametrize("model", ["ac", "cdf"])
@pytest.mark.parametrize("prices", [(100.0, 98.0), (98.0, 100.0), (10.0, 100.0)])
def test_the_bound_holds_for_every_set_point_of_a_lossy_dc_line(prices, model):
    nets.needs_reverse_dclines()
    net = nets.two_areas(prices=prices)
    bound, costs = pp_cdf.runopp(net, model).lower_bound, []
    for p_mw in (-1, -0.3, -0.03, -1e-9, 1e-9, 0.01, 0.3, 1):
        net.dcline["p_mw"] = p_mw
        costs.append(nets.power_flow(net).res_ext_grid.p_mw @ prices)
    assert min(costs) - 1e-5 <= bound <= min(costs)


@pytest.mark.parametrize("model", ["ac", "cdf"])
def test_a_small_feeder_beside_a_large_load_is_judged_on_its_own_scale(model):
    """At a negative price, the relaxation burns a few kW in the LV cable."""
    net = nets.empty()
    buses = [pp.create_bus(net, kv) for kv in (110, 20, 0.4, 0.4)]
    pp.create_ext_grid(net, 0)
    pp.create_poly_cost(net, 0, "ext_grid", 1.0)
    pp.create_load(net, 0, 4000.0)
    pp.create_transformer(net, *buses[:2], "40 MVA 110/20 kV")
    pp.create_transformer(net, *buses[1:3], "0.4 MVA 20/0.4 kV")
    pp.create_line(net, *buses[2:], 0.5, "NAYY 4x50 SE")
    nets.add_unit(net, "sgen", 3, 0, 0.04, -50.0)
    result = pp_cdf.runopp(nets.limit(net, 0.9, 1.03, loading=100), model)
    assert result.exact == (model == "ac")
    if result.exact:
        assert_replays(net, tolerance=1e-6, init="dc")


def test_the_gap_is_its_formula_beside_a_large_price():
    """Curtailment costs 0.1, where the relaxation has almost none and shedding costs 1e7."""
    net = nets.limit(nets.feeder(2, 0, nets.OVERHEAD, km=10, price=None), 0.9, 1.02)
    nets.add_unit(net, "sgen", 1, 0, 2.0, -0.1)
    nets.add_unit(net, "sgen", 0, 0, 1.0, 1e7)
    net.poly_cost.loc[0, "cp0_eur"] = 0.2
    result = pp_cdf.runopp(net, tighten=False)
    assert result.gap == pytest.approx((result.cost - result.lower_bound) / result.cost)
    assert result.gap > 0.5


def test_nothing_to_curtail_is_no_gap():
    net = nets.feeder(3)
    nets.add_unit(net, "sgen", 2, 0, 1.3)
    result = pp_cdf.runopp(net, objective="curtailment")
    assert (result.cost, result.gap, net.res_sgen.p_mw[0]) == (0, 0, 1.3)


def test_objective_lb_is_what_was_proven(tmp_path):
    path = cases.write(tmp_path)
    result = powermodels.solve_opf(path, "SOCWRPowerModel", solver_options={"tol_gap_rel": 1e-3})
    exact = powermodels.solve_opf(path, "SOCWRPowerModel")["objective"]
    assert exact * (1 - 1e-2) < result["objective_lb"] < min(exact, result["objective"])


def test_a_file_without_per_unit_is_in_mw(tmp_path):
    data = powermodels.parse_file(cases.write(tmp_path))
    del data["per_unit"]
    (tmp_path / "case.json").write_text(json.dumps(data))
    read = powermodels.parse_file(tmp_path / "case.json")
    assert read["per_unit"] and read["load"]["1"]["pd"] == pytest.approx(
        data["load"]["1"]["pd"] / 50
    )


def test_no_wider_limit_is_only_said_on_proof():
    net = nets.feeder(2, 1.0, nets.OVERHEAD, km=30)
    nets.add_unit(net, "gen", 1, 0, 0.1, min_q_mvar=200.0, max_q_mvar=210.0, controllable=False)
    with pytest.raises(pp_cdf.OPFInfeasible, match="limits widened") as caught:
        pp_cdf.runopp(net)
    assert "min_q_mvar" in set(caught.value.violations.column)
    assert pp_cdf.runopp(nets.widened(net, caught.value.violations)).exact
    with pytest.raises(pp_cdf.OPFInfeasible, match="No wider limit would help"):
        pp_cdf.runopp(nets.feeder(2, 20.0, nets.OVERHEAD, km=30))


@pytest.mark.parametrize("model", ["ac", "cdf", "soc"])
@pytest.mark.parametrize("km", [0.1, 1e-3])
def test_the_voltage_law_is_checked_round_a_loop_of_very_short_lines(km, model):
    net = nets.feeder(3, 1.0, km=km, price=50.0)
    pp.create_line(net, 0, 2, km, nets.CABLE)
    net.bus["vn_kv"], net.line["c_nf_per_km"] = 380.0, 0.0
    nets.add_unit(nets.limit(net, loading=100), "sgen", 2, 0, 500, 0.0)
    result = pp_cdf.runopp(net, model)
    # The direct line takes two thirds of the power.
    assert result.exact == (model == "ac")
    assert not result.exact or net.res_line.loading_percent.tolist() == pytest.approx(
        [50, 50, 100], rel=1e-3
    )


@pytest.mark.parametrize("p_mw", [1e-5, 1e-9])
def test_a_unit_without_limits_sets_the_scale_beside_a_tiny_load(p_mw):
    net, unloaded = (nets.limit(nets.feeder(3, load), loading=100) for load in (p_mw, 0.0))
    for each in (net, unloaded):
        each.line["c_nf_per_km"] = 0.0
        nets.add_unit(each, "sgen", 2, 0, np.nan, 0.0)
    result = pp_cdf.runopp(net)
    assert net.res_line.loading_percent.max() == pytest.approx(100) and result.gap < 1e-4


def test_a_faint_square_still_bounds_the_cost():
    net = nets.busbar()
    nets.add_unit(net, "sgen", 0, 0, np.nan, 5.0, cp2=1e-12)
    with contextlib.suppress(pp_cdf.SolverFailed):
        assert pp_cdf.runopp(net).cost == pytest.approx(-25 / 4e-12, rel=1e-3)
