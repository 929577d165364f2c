"""Coupled time steps: storage, ramps and the rolling horizon."""

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.opf.pm_storage import read_pm_storage_results
from pandapower.timeseries import DFData
from pytest import approx
from replay import assert_replays, assert_unchanged, inputs
from scipy.optimize import Bounds, LinearConstraint, milp
from series import at_step, battery, day, frames, prices, with_results

import pp_cdf
from pp_cdf._search import directions


@pytest.mark.parametrize("model", ["ac", "cdf", "soc", "df"])
def test_arbitrage_has_its_closed_form(model):
    net = battery(charge_efficiency=0.9, discharge_efficiency=0.8)
    out = pp_cdf.run_multiperiod(net, prices([10, 20, 90, 70]), model=model)
    charge = 1.5 / 0.9 - 1
    assert list(out["res_storage", "p_mw"][0]) == approx([1, charge, -1, -0.2], abs=1e-5)
    assert list(out["res_storage", "e_mwh"][0]) == approx([0.9, 1.5, 0.25, 0], abs=1e-5)
    assert [out.summary.cost.sum(), out.summary.lower_bound.sum()] == approx(
        [10 + 20 * charge - 90 - 14] * 2, abs=1e-4
    )
    assert list(out["res_bus", "lam_p"][0]) == approx([10, 20, 90, 70], abs=1e-4)


def test_step_length_energy_limits_and_a_final_state():
    net = battery(soc_percent=50.0, min_e_mwh=0.5, final_soc_percent=60.0)
    out = pp_cdf.run_multiperiod(net, prices([90, 80, 10, 20]), step_hours=0.25)
    assert list(out["res_storage", "p_mw"][0]) == approx([-1, 0, 1, 0.6], abs=1e-5)
    assert out["res_storage", "soc_percent"][0].iloc[-1] == approx(60, abs=1e-4)
    assert out.summary.cost.sum() == approx(0.25 * (-90 + 10 + 12), abs=1e-4)
    net.storage["final_soc_percent"] = 100.0
    with pytest.raises(
        pp_cdf.OPFInfeasible, match="storage 0 at step 1: final_soc_percent is 100 but needs 83.3"
    ):
        pp_cdf.run_multiperiod(net, prices([1, 2]), step_hours=0.25)


def best_schedule(price, efficiency, start):
    """A mixed-integer program over charge, discharge and direction."""
    n = len(price)
    one, none, running = np.eye(n), np.zeros((n, n)), np.tri(n)
    rows = [
        LinearConstraint(
            np.c_[efficiency * running, -running / efficiency, none], -start, 1.5 - start
        ),
        LinearConstraint(np.c_[one, none, -one], ub=0),
        LinearConstraint(np.c_[none, one, one], ub=1),
    ]
    return milp(
        np.r_[price, -price, np.zeros(n)],
        constraints=rows,
        integrality=np.repeat([0, 0, 1], n),
        bounds=Bounds(0, 1),
    ).fun


@pytest.mark.parametrize("model", ["ac", "cdf"])
@pytest.mark.parametrize("seed", range(3))
def test_at_negative_prices_a_storage_still_runs_one_way(seed, model):
    price = np.random.default_rng(seed).uniform(-50, -35, 5)
    net = battery(soc_percent=90.0, charge_efficiency=0.8, discharge_efficiency=0.8)
    out = pp_cdf.run_multiperiod(net, prices(price), model=model)
    p, energy = out["res_storage", "p_mw"][0], out["res_storage", "e_mwh"][0]
    np.testing.assert_allclose(
        1.35 + np.cumsum(np.where(p > 0, 0.8 * p, p / 0.8)), energy, atol=1e-5
    )
    assert energy.between(0, 1.5).all()
    assert (
        out.summary.lower_bound.sum()
        < out.summary.cost.sum()
        == approx(best_schedule(price, 0.8, 1.35), abs=1e-3)
    )


@pytest.mark.parametrize("table", ["sgen", "load"])
@pytest.mark.parametrize("horizon", [None, 2])
def test_ramps(table, horizon):
    net, sign = nets.busbar(), 1 if table == "sgen" else -1
    index = nets.add_unit(net, table, 0, 0, 3, sign * 20.0, max_ramp_mw_per_h=2.0)
    profiles = prices(20 + sign * np.array([-99, 5, 4, 3, 2]))
    out = pp_cdf.run_multiperiod(net, profiles, 0.5, horizon=horizon)
    assert list(out[f"res_{table}", "p_mw"][index]) == approx([0, 1, 2, 3, 3], abs=1e-4)


def test_a_feeder_with_storage_replays_and_rolls():
    net, profiles = day(12)
    battery(net, 2, charge_efficiency=0.95, discharge_efficiency=0.95, q=0.1)
    before = inputs(net)
    whole, rolled = (
        pp_cdf.run_multiperiod(net, profiles, 0.5, horizon=horizon) for horizon in (None, 4)
    )
    assert_unchanged(net, before)
    assert (
        whole.summary.lower_bound.sum()
        <= whole.summary.cost.sum()
        <= rolled.summary.cost.sum() + 1e-4
    )
    for out in (whole, rolled):
        p = out["res_storage", "p_mw"][0]
        np.testing.assert_allclose(
            0.5 * np.cumsum(np.where(p > 0, 0.95 * p, p / 0.95)),
            out["res_storage", "e_mwh"][0],
            atol=1e-5,
        )
        assert out["res_storage", "soc_percent"][0].between(0, 100).all() and p.abs().max() > 0.9
        for step in out.summary.index[::4]:
            assert_replays(with_results(at_step(net, profiles, step), out, step))


def test_without_coupling_the_steps_are_independent():
    net, profiles = day()
    np.testing.assert_allclose(
        pp_cdf.run_multiperiod(net, profiles).summary.cost,
        pp_cdf.run_timeseries(net, profiles).summary.cost,
        atol=1e-4,
    )


@pytest.mark.parametrize(
    "column, value",
    [
        ("soc_percent", np.nan),
        ("soc_percent", 120),
        ("max_e_mwh", np.nan),
        ("min_e_mwh", 2),
        ("charge_efficiency", 95),
        ("max_ramp_mw_per_h", -1),
    ],
)
def test_bad_storage_data_is_named(column, value):
    with pytest.raises(pp_cdf.InvalidNet, match=f"storage, index 0, column {column}"):
        pp_cdf.run_multiperiod(battery(**{column: value}), prices([1, 2]))


@pytest.mark.parametrize(
    "options", [{"step_hours": 0}, {"horizon": 0}, {"advance": 1}, {"horizon": 1, "advance": 2}]
)
def test_bad_windows_are_refused(options):
    with pytest.raises(ValueError, match=list(options)[-1]):
        pp_cdf.run_multiperiod(battery(), prices([1, 2]), **options)


def test_runpm_storage_opf_shaves_a_peak():
    net = nets.busbar(price=None)
    pp.create_poly_cost(net, 0, "ext_grid", 0, cp2_eur_per_mw2=1)
    pp.create_storage(net, 0, 0, 10, soc_percent=0, max_p_mw=5)
    ConstControl(net, "load", "p_mw", [0], [0], DFData(pd.DataFrame({0: [9.0, 1, 2, 6, 9]})))
    before = inputs(net)
    pp_cdf.runpm_storage_opf(net, 1, 4, time_elapsed=0.5)
    assert_unchanged(net, before)
    assert list(net.res_ts_opt) == ["1", "2", "3"]
    assert [step.res_ext_grid.p_mw[0] for step in net.res_ts_opt.values()] == approx(
        [3, 3, 3], abs=1e-3
    )
    assert net.res_ts_opt["2"].res_storage.e_mwh[0] == approx(1.5, abs=1e-3)


def test_a_rolling_horizon_keeps_the_final_state_within_reach():
    net = battery(soc_percent=50.0, final_soc_percent=100.0)
    out = pp_cdf.run_multiperiod(net, prices([50, 40, 30, 20, 10, 5]), 0.25, horizon=2)
    assert out["res_storage", "soc_percent"][0].iloc[-1] == approx(100, abs=1e-3)


def test_a_later_window_without_an_answer_is_no_proof():
    net = battery(nets.busbar(), soc_percent=100.0)
    profiles = frames(ext_grid__max_p_mw=[9, 9, 1.0])
    assert (pp_cdf.run_multiperiod(net, profiles).summary.status == "solved").all()
    with pytest.raises(pp_cdf.SolverFailed, match="a longer horizon"):
        pp_cdf.run_multiperiod(net, profiles, horizon=1)


def test_steps_in_which_a_storage_is_fixed_count_in_its_balance():
    net = battery(p_mw=-1.0)
    out = pp_cdf.run_multiperiod(net, frames(storage__controllable=[1, 0, 1]))
    assert list(out["res_storage", "e_mwh"][0]) == approx([1, 0, 0], abs=1e-5)
    with pytest.warns(UserWarning, match="at step 0: storage 0 is not controllable"):
        pp_cdf.run_multiperiod(net, frames(storage__controllable=[0, 0]))


@pytest.mark.parametrize(
    "start, later, horizon",
    [
        (50.0, frames(storage__in_service=[1, 1, 1, 1, 0, 0]), 2),
        (0.0, frames(storage__max_p_mw=[0, 0, 1, 1, 1, 1]), 2),
        (0.0, frames(storage__max_p_mw=[1, 1, 1, 1, 0, 0]), 3),
        (0.0, frames(storage__max_s_mva=[0.4] * 6), 2),
        (0.0, {("bus", "in_service"): pd.DataFrame({1: [1, 1, 1, 0, 0, 0]})}, 2),
    ],
    ids=["leaves", "arrives", "is held", "has a rating", "loses its bus"],
)
def test_a_window_sees_how_much_a_storage_can_still_gain(start, later, horizon):
    """Prices fall, so the cheapest plan charges as late as it can."""
    net = battery(nets.feeder(load=0, km=0.01), 1, soc_percent=start, final_soc_percent=100.0)
    profiles = prices([80, 70, 60, 50, 40, 30]) | later
    whole, rolled = (pp_cdf.run_multiperiod(net, profiles, horizon=h) for h in (None, horizon))
    assert rolled["res_storage", "soc_percent"][0].iloc[-1] == approx(100, abs=1e-3)
    assert rolled.summary.cost.sum() == approx(whole.summary.cost.sum(), abs=1e-3)


def test_a_final_state_that_cannot_apply_warns():
    net = battery(controllable=False, soc_percent=20.0, final_soc_percent=100.0)
    with pytest.warns(UserWarning, match="storage 0 ends at 20 % and not at its final_soc"):
        pp_cdf.run_multiperiod(net, prices([1, 2]))
    net.storage["charge_efficiency"] = 95.0
    with pytest.raises(pp_cdf.InvalidNet, match="charge_efficiency"):
        pp_cdf.run_multiperiod(net, prices([1, 2]))


@pytest.mark.parametrize("windows", [{}, {"horizon": 3, "advance": 1}])
def test_each_step_pays_its_own_penalty(windows):
    net = nets.busbar()
    net.ext_grid["max_p_mw"] = 5.0
    profiles = frames(load__p_mw=[7, 1, 1, 6.0])
    out = pp_cdf.run_multiperiod(net, profiles, 0.5, soft_limits={"power": 100}, **windows)
    assert list(out.summary.penalty) == approx([100, 0, 0, 50], abs=1e-3)


def test_a_rolling_run_that_fails_keeps_its_finished_steps():
    net = battery(nets.busbar(), soc_percent=100.0)
    with pytest.raises(pp_cdf.SolverFailed) as caught:
        pp_cdf.run_multiperiod(net, frames(ext_grid__max_p_mw=[9, 9, 1.0]), horizon=1)
    assert list(caught.value.finished.summary.status) == ["solved", "solved", "not run"]
    assert caught.value.finished["res_storage", "p_mw"][0][0] == approx(-1, abs=1e-5)


def test_the_time_limit_keeps_the_best_directions_found(monkeypatch):
    real = directions._Directions.branch

    def late(rules, node):
        rules.run.clock.started -= 1000
        return real(rules, node)

    monkeypatch.setattr(directions._Directions, "branch", late)
    net = battery(soc_percent=90.0, charge_efficiency=0.8, discharge_efficiency=0.8)
    with pytest.warns(UserWarning, match="the best answer found until then"):
        out = pp_cdf.run_multiperiod(net, prices([-40, -45, -50]), time_limit=999)
    assert out["res_storage", "e_mwh"][0].between(0, 1.5).all()
    assert out.summary.cost.sum() >= best_schedule(np.array([-40, -45, -50]), 0.8, 1.35) - 1e-4


@pytest.mark.parametrize("rows, apart", [(slice(2), "0.25"), (slice(1, None, -1), "-0.25")])
def test_timestamps_that_contradict_step_hours_warn(rows, apart):
    net, profiles = day(2)
    with pytest.warns(UserWarning, match=f"comes {apart} h after.*step_hours=1"):
        pp_cdf.run_multiperiod(net, {key: frame.iloc[rows] for key, frame in profiles.items()})


def test_runpm_storage_opf_gives_nets_that_pandapower_reads():
    net = battery(nets.busbar(), soc_percent=100.0)
    nets.add_unit(net, "sgen", 0, 0, 1, 0.0)
    ConstControl(net, "sgen", "p_mw", [0], [0], DFData(pd.DataFrame({0: [0.4, 3, np.nan]})))
    with pytest.warns(UserWarning, match="sgen 0: its p_mw profile replaces max_p_mw"):
        pp_cdf.runpm_storage_opf(net, 0, 2)
    assert [step.sgen.p_mw[0] for step in net.res_ts_opt.values()] == [0.4, 3]
    assert net.sgen.p_mw[0] == 0
    stored = read_pm_storage_results(net)[0]
    assert [stored.p_mw.sum(), stored.soc_percent.iloc[-1]] == approx([-1.5, 0], abs=1e-4)


def test_a_surplus_is_not_explained_away_by_charging_and_discharging_at_once():
    net = nets.feeder(3, load=1)
    pp.create_line(net, 0, 2, 2, nets.CABLE)
    pp.create_sgen(net, 2, 1.1)
    net.ext_grid["min_p_mw"] = 0.0
    battery(net, 2, soc_percent=100.0, charge_efficiency=0.8, discharge_efficiency=0.8)
    with pytest.raises(pp_cdf.SolverFailed) as caught:
        pp_cdf.run_multiperiod(net, frames(load__p_mw=[1.0, 1.0]))
    assert len(caught.value.violations) and len(caught.value.finished.summary) == 2


def test_a_missed_final_state_is_paid_once_in_a_rolling_horizon():
    net = battery(final_soc_percent=100.0, max_p_mw=0.25)
    out = pp_cdf.run_multiperiod(net, prices([1, 1, 1]), horizon=1, soft_limits={"energy": 10})
    assert list(out.summary.penalty) == approx([0, 0, 10 * 50], abs=1e-2)
    assert list(out.violations.step) == [2]


def test_runpm_storage_opf_names_the_steps_as_they_were_asked_for():
    net = battery(nets.busbar())
    data = DFData(pd.DataFrame({0: [1.0, 2.0]}, [0.0, 1.0]))
    ConstControl(net, "load", "p_mw", [0], [0], data, level=[])
    pp_cdf.runpm_storage_opf(net, 0, 2)
    assert list(net.res_ts_opt) == ["0", "1"]
