"""Independent and coupled time steps."""

import copy
import multiprocessing
import os
import pickle
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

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

import pp_cdf
from pp_cdf._formulations import physics
from pp_cdf._pandapower import private
from pp_cdf._search import directions
from pp_cdf._series import job, parallel

PRICE = ("poly_cost", "cp1_eur_per_mw")


def frames(**columns):
    return {tuple(key.split("__")): pd.DataFrame({0: values}) for key, values in columns.items()}


def day(steps=6):
    net = nets.limit(nets.feeder(3, std_type=nets.OVERHEAD, km=5), 0.94, 1.04, loading=100)
    nets.add_unit(net, "sgen", 2, 0, 5, 0.0, q=0.2)
    wave = np.sin(np.arange(steps))
    profiles = frames(
        load__p_mw=1.5 + wave,
        sgen__max_p_mw=3 - 3 * wave,
        poly_cost__cp1_eur_per_mw=30 + 10 * wave,
        bus__max_vm_pu=1.04 + 0 * wave,
    )
    index = pd.date_range("2026-06-01", periods=steps, freq="15min")
    return net, {key: frame.set_axis(index) for key, frame in profiles.items()}


def at_step(net, profiles, step):
    net = copy.deepcopy(net)
    for (table, column), frame in profiles.items():
        net[table].loc[frame.columns, column] = frame.loc[step].to_numpy()
    return net


def with_results(net, out, step):
    for (table, column), frame in out.items():
        net[table] = net[table].reindex(frame.columns).assign(**{column: frame.loc[step]})
    net["OPF_converged"] = True
    return net


@pytest.mark.parametrize("model", ["ac", "cdf"])
def test_steps_equal_single_calls_and_leave_the_net_alone(model):
    net, profiles = day()
    before = inputs(net)
    out = pp_cdf.run_timeseries(net, profiles, model=model)
    assert_unchanged(net, before)
    assert net.res_bus.empty and (out.summary.status == "solved").all()
    for step in out.summary.index:
        single = at_step(net, profiles, step)
        result = pp_cdf.runopp(single, model)
        assert list(out.summary.loc[step, ["cost", "lower_bound", "gap"]]) == [
            result.cost,
            result.lower_bound,
            result.gap,
        ]
        for (table, column), frame in out.items():
            np.testing.assert_array_equal(frame.loc[step], single[table][column])
        if model == "ac":
            assert_replays(with_results(at_step(net, profiles, step), out, step))


def test_the_net_is_converted_and_the_branch_equations_are_built_once(monkeypatch):
    calls = []
    for module, name in ((private, "convert"), (physics, "_build")):
        real = getattr(module, name)
        monkeypatch.setattr(
            module, name, lambda *a, real=real, name=name: calls.append(name) or real(*a)
        )
    net, profiles = day()
    del profiles["load", "p_mw"]
    pp_cdf.run_timeseries(net, profiles, model="cdf")
    assert calls == ["convert", "_build"]


def test_taps_and_switching_may_vary():
    net = nets.limit(nets.random_net(0), loading=100)
    for table in ("line", "trafo"):
        net[table] = net[table].drop(columns=["min_va_diff_degree", "max_va_diff_degree"])
    profiles = frames(
        trafo__tap_pos=[0, 1, 1],
        line__in_service=[True, True, False],
        sgen__in_service=[True, False, True],
        shunt__step=[0, 3, 1],
    )
    out = pp_cdf.run_timeseries(net, profiles)
    assert list(out.summary.cost) == [
        pp_cdf.runopp(at_step(net, profiles, step)).cost for step in range(3)
    ]


def test_steps_without_an_answer_are_recorded_with_their_reason():
    net, profiles = day(4)
    steps = profiles["load", "p_mw"].index
    profiles["load", "p_mw"].iloc[1], profiles["sgen", "max_p_mw"].iloc[2] = 6.0, -1.0
    with pytest.warns(UserWarning, match="1 infeasible"):
        out = pp_cdf.run_timeseries(net, profiles, keep=["res_sgen", ("res_bus", "vm_pu")])
    assert list(out.summary.status) == ["solved", "infeasible", "invalid", "solved"]
    assert "min_vm_pu" in out.summary.reason.iloc[1] and "min_p_mw" in out.summary.reason.iloc[2]
    assert set(out.violations.step) == {steps[1]} and out["res_bus", "vm_pu"].iloc[1].isna().all()
    assert list(out) == [("res_sgen", "p_mw"), ("res_sgen", "q_mvar"), ("res_bus", "vm_pu")]
    with pytest.raises(ValueError, match="keep: 'res_buss'"):
        pp_cdf.run_timeseries(net, profiles, keep=["res_buss"])


def test_profiles_come_from_const_controllers():
    net, profiles = day()
    data = DFData(pd.DataFrame({"kw": 1000 * profiles["load", "p_mw"][0]}))
    ConstControl(net, "load", "p_mw", [0], ["kw"], data, scale_factor=1e-3)
    np.testing.assert_allclose(
        pp_cdf.run_timeseries(net)["res_load", "p_mw"], profiles["load", "p_mw"]
    )


def test_a_set_point_profile_of_a_controllable_unit_warns():
    with pytest.warns(UserWarning, match="give .'sgen', 'max_p_mw'"):
        pp_cdf.run_timeseries(day()[0], frames(sgen__p_mw=[1.0]))


@pytest.mark.parametrize("run", ["run_timeseries", "run_multiperiod"])
@pytest.mark.parametrize(
    "profiles, message",
    [
        ({("load", "p_mw"): pd.DataFrame({7: [1.0]})}, "load, index 7, column p_mw: no such load"),
        (frames(load__p_mw=[1, np.nan]), "load, index 0, column p_mw: is NaN.*step 1"),
        (frames(load__p_mw=[1, "x"]), "not a number"),
        (frames(load__p_mw=[1, 2], load__q_mvar=[1]), "q_mvar: its time index differs"),
        (frames(load__p_kw=[1]), "p_kw: load has no such column"),
        (frames(loads__p_mw=[1]), "only these tables"),
        (frames(load__bus=[1]), "not where an element is"),
        ({("load", "p_mw"): pd.DataFrame({0: [1, 2]}, index=[5, 5])}, "step 5 twice"),
        ({"load": pd.DataFrame({0: [1]})}, "must be .table, column"),
        (None, "no time steps"),
    ],
)
def test_bad_profiles_are_refused_before_any_solve(run, profiles, message, monkeypatch):
    monkeypatch.setattr("pp_cdf._solve.optimise_softly", None)
    with pytest.raises(pp_cdf.InvalidNet, match=message):
        getattr(pp_cdf, run)(day()[0], profiles)


def test_ctrl_c_keeps_the_finished_steps(monkeypatch):
    real, calls = job.solve, []

    def third_is_interrupted(*arguments):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(job, "solve", third_is_interrupted)
    with pytest.warns(UserWarning, match="interrupted"):
        out = pp_cdf.run_timeseries(*day(4))
    assert list(out.summary.status) == ["solved", "solved", "not run", "not run"]
    assert list(out["res_bus", "vm_pu"].notna().all(axis=1)) == [True, True, False, False]


def assert_same(out, serial):
    pd.testing.assert_frame_equal(out.summary, serial.summary, check_exact=True)
    for key, frame in serial.items():
        pd.testing.assert_frame_equal(out[key], frame, check_exact=True)


def test_an_executor_gives_the_serial_results_and_is_sent_the_net_once():
    carried = []

    class Forgetful(ThreadPoolExecutor):
        def submit(self, function, token, pickled, chunk):
            carried.append(pickled is not None)
            if len(carried) == 4:  # as if this worker had been replaced
                super().submit(parallel._jobs.clear)
            return super().submit(function, token, pickled, chunk)

    net, profiles = day(16)
    with ThreadPoolExecutor(2) as threads, Forgetful(1) as forgetful:
        for executor in (threads, forgetful):
            assert_same(
                pp_cdf.run_timeseries(net, profiles, executor), pp_cdf.run_timeseries(net, profiles)
            )
    assert carried == [True, False, False, False, True]


def test_a_dead_process_does_not_lose_the_finished_steps():
    class Doomed(ProcessPoolExecutor):
        tasks = 0

        def submit(self, *arguments):
            self.tasks += 1
            return super().submit(os._exit, 1) if self.tasks == 3 else super().submit(*arguments)

    with (
        Doomed(1, multiprocessing.get_context("spawn")) as executor,
        pytest.warns(UserWarning, match="4 not run"),
    ):
        out = pp_cdf.run_timeseries(*day(8), executor)
    assert (
        list(out.summary.status) == ["solved"] * 4 + ["not run"] * 4
        and "worker was lost" in out.summary.reason.iloc[-1]
    )


def test_a_dask_cluster_gives_the_serial_results_though_a_worker_stops():
    import psutil
    from distributed import Client, LocalCluster

    net, profiles = day(40)
    serial = pp_cdf.run_timeseries(net, profiles)
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=50,
        ) as cluster,
        Client(cluster) as client,
    ):
        assert_same(pp_cdf.run_timeseries(net, profiles, client), serial)
        stopped, process = [], psutil.Process(cluster.workers[0].pid)

        def stop_a_busy_worker():
            deadline = time.monotonic() + 60
            while (
                not client.processing().get(cluster.workers[0].worker_address)
                and time.monotonic() < deadline
            ):
                time.sleep(0.01)
            process.kill()
            stopped.append(time.monotonic())

        thread = threading.Thread(target=stop_a_busy_worker)
        thread.start()
        out, ended = pp_cdf.run_timeseries(net, profiles, client), time.monotonic()
        thread.join()
    assert stopped[0] < ended
    assert_same(out, serial)


def battery(net=None, bus=0, **columns):
    net = net or nets.busbar(load=0)
    nets.add_unit(net, "storage", bus, -1, 1, **{"max_e_mwh": 1.5, "soc_percent": 0.0, **columns})
    return net


def prices(values):
    return {PRICE: pd.DataFrame({0: np.array(values, dtype=float)})}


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


@pytest.mark.parametrize("run", ["run_timeseries", "run_multiperiod"])
def test_load_cut_off_in_a_later_step_warns(run):
    with pytest.warns(UserWarning, match="at step 1: 2 MW of load is cut off"):
        getattr(pp_cdf, run)(nets.feeder(), frames(line__in_service=[1, 0, 1]))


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
    ],
    ids=["leaves", "arrives", "is held", "has a rating"],
)
def test_a_window_sees_how_much_a_storage_can_still_gain(start, later, horizon):
    """Prices fall, so the cheapest plan charges as late as it can."""
    net = battery(soc_percent=start, final_soc_percent=100.0)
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
    real = directions._branch

    def late(root, run, best):
        run.clock.started -= 1000
        return real(root, run, best)

    monkeypatch.setattr(directions, "_branch", late)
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


@pytest.mark.parametrize(
    "profiles, text",
    [
        (frames(storage__p_mw=[1.0]), "1 controllable elements.*'storage', 'max_p_mw'"),
        (frames(storage__q_mvar=[1.0]), "1 controllable elements.*'storage', 'max_q_mvar'"),
        (frames(load__max_p_mw=[1.0]), "1 elements that are not controllable.*'load', 'p_mw'"),
        (frames(storage__soc_percent=[1.0]), "only sets the energy before the first step"),
    ],
)
def test_a_profile_without_effect_warns(profiles, text):
    with pytest.warns(UserWarning, match=text):
        pp_cdf.run_timeseries(battery(nets.busbar()), profiles)


def test_controllers_run_in_their_order_and_warn_if_profiles_replace_them():
    net = nets.busbar()
    for order, values in ((1, [1.0, 2.0]), (0, [7.0, 8.0])):
        ConstControl(net, "load", "p_mw", [0], [0], DFData(pd.DataFrame({0: values})), order=order)
    assert list(pp_cdf.run_timeseries(net)["res_load", "p_mw"][0]) == [1, 2]
    with pytest.warns(UserWarning, match="'load', 'p_mw'. does not vary"):
        pp_cdf.run_timeseries(net, prices([1]))


@pytest.mark.parametrize("run", [pp_cdf.run_timeseries, pp_cdf.run_multiperiod])
def test_time_steps_picks_steps_by_label(run):
    net, profiles = nets.busbar(), frames(load__p_mw=[np.nan, 1, 2, 3])
    out = run(net, profiles, time_steps=range(2, 4))
    assert out["res_ext_grid", "p_mw"][0].to_dict() == approx({2: 2, 3: 3})
    with pytest.raises(pp_cdf.InvalidNet, match="p_mw: does not have the step 4"):
        run(net, profiles, time_steps=[3, 4])
    with pytest.raises(ValueError, match="time_steps must be"):
        run(net, profiles, time_steps=3)


@pytest.mark.parametrize("run", [pp_cdf.run_timeseries, pp_cdf.run_multiperiod])
def test_steps_may_have_any_index(run):
    net = nets.busbar()
    net.ext_grid["max_p_mw"] = 5.0
    days = pd.MultiIndex.from_tuples([("mon", 0), ("tue", 0)])
    out = run(net, {("load", "p_mw"): pd.DataFrame({0: [1, 7.0]}, days)}, soft_limits=True)
    assert list(out.violations.step) == [("tue", 0)] and out.summary.index.equals(days)
    utc = pd.DataFrame({0: [1, 2.0]}, pd.date_range("2026-03-29", periods=2, freq="h", tz="UTC"))
    out = run(net, {("load", "p_mw"): utc, PRICE: utc.tz_convert("Europe/Berlin")})
    assert list(out.summary.cost) == approx([1, 4], abs=1e-5)


def test_a_fault_in_the_first_step_names_it():
    with pytest.raises(pp_cdf.InvalidNet, match="at step 0: storage, index 0, column min_p_mw"):
        pp_cdf.run_timeseries(battery(), frames(storage__max_p_mw=[-2, 1]))


def test_a_series_result_compares_and_says_what_it_holds():
    net = nets.busbar()
    out = pp_cdf.run_timeseries(net, prices([1]))
    assert out == pickle.loads(pickle.dumps(out)) != pp_cdf.run_timeseries(net, prices([2]))
    with pytest.raises(KeyError, match="one of vm_pu, va_degree"):
        out["res_bus"]
    with pytest.raises(ValueError, match="keep: True"):
        pp_cdf.run_timeseries(net, prices([1]), keep=True)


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
