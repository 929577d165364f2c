"""Profiles, independent time steps and executors."""

import multiprocessing
import os
import pickle
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import nets
import numpy as np
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData
from pytest import approx
from replay import assert_replays, assert_unchanged, inputs
from series import PRICE, at_step, battery, day, frames, prices, with_results

import pp_cdf
from pp_cdf._formulations import physics
from pp_cdf._pandapower.read import problem
from pp_cdf._studies.over_time import job, parallel
from pp_cdf._studies.over_time.recording import Recorder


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
    for module, name in ((problem, "build_grid"), (physics, "_build")):
        real = getattr(module, name)
        monkeypatch.setattr(
            module, name, lambda *a, real=real, name=name: calls.append(name) or real(*a)
        )
    net, profiles = day()
    del profiles["load", "p_mw"]
    pp_cdf.run_timeseries(net, profiles, model="cdf")
    assert calls == ["build_grid", "_build"]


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
    monkeypatch.setattr("pp_cdf._studies.opf.outcome.optimise_softly", None)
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


@pytest.mark.parametrize("run", ["run_timeseries", "run_multiperiod"])
def test_load_cut_off_in_a_later_step_warns(run):
    with pytest.warns(UserWarning, match="at step 1: 2 MW of load is cut off"):
        getattr(pp_cdf, run)(nets.feeder(), frames(line__in_service=[1, 0, 1]))


@pytest.mark.parametrize(
    "profiles, text",
    [
        (frames(storage__p_mw=[1.0]), "1 controllable elements.*'storage', 'max_p_mw'"),
        (frames(storage__q_mvar=[1.0]), "1 controllable elements.*'storage', 'max_q_mvar'"),
        (frames(load__max_p_mw=[1.0]), "1 elements that are not controllable.*'load', 'p_mw'"),
        (frames(storage__soc_percent=[1.0]), "has no effect after the first step"),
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


@pytest.mark.parametrize("steps, text", [(["2026-06-02"], "step 2026-06-02"), ([], "is empty")])
def test_time_steps_that_pick_nothing_are_refused(steps, text):
    times = pd.date_range("2026-06-02 06:00", periods=2, freq="h")
    with pytest.raises(pp_cdf.InvalidNet, match=text):
        pp_cdf.run_timeseries(
            nets.busbar(), {PRICE: pd.DataFrame({0: [1, 2]}, times)}, time_steps=steps
        )


def test_steps_without_a_bound_warn():
    with pytest.warns(UserWarning, match="2 of 2 steps have no proven bound"):
        pp_cdf.run_timeseries(*day(2), solver_options={"clarabel": {"max_iter": 2}})


def test_an_unexpected_error_in_one_step_keeps_the_others(monkeypatch):
    real, calls = job.solve, []

    def second_breaks(*arguments):
        calls.append(None)
        return real(*arguments) if len(calls) != 2 else np.ones(2) + np.ones(3)

    monkeypatch.setattr(job, "solve", second_breaks)
    with pytest.warns(UserWarning, match="1 failed"):
        out = pp_cdf.run_timeseries(*day(3), progress=False)
    assert out.summary.status.tolist() == ["solved", "failed", "solved"]
    assert out.summary.reason.iloc[1].startswith("unexpected ValueError")


@pytest.mark.parametrize("kind", ["cancelled", "dask"])
def test_an_executor_that_ends_keeps_the_finished_steps(kind, monkeypatch):
    if kind == "dask":
        from distributed import Client

        executor = Client(
            processes=False, threads_per_worker=1, n_workers=1, dashboard_address=None
        )
    else:
        executor = ThreadPoolExecutor(1)
    real = Recorder.record

    def record(recorder, row, step):
        real(recorder, row, step)
        if row == 0 and kind == "dask":
            executor.close()
        elif row == 0:
            executor.shutdown(wait=False, cancel_futures=True)

    monkeypatch.setattr(Recorder, "record", record)
    with pytest.warns(UserWarning, match="not run"):
        out = pp_cdf.run_timeseries(*day(16), executor, progress=False)
    assert out.summary.status.iloc[0] == "solved" and out.summary.status.iloc[-1] == "not run"


@pytest.mark.parametrize(
    "table, column, values",
    [
        ("sgen", "max_p_mw", (1.0, 9.0)),
        ("sgen", "min_q_mvar", (0.0, -1.0)),
        ("sgen", "controllable", (1.0, 0.0)),
        ("load", "scaling", (1.0, 0.2)),
        ("load", "in_service", (1.0, 0.0)),
        ("bus", "max_vm_pu", (1.01, 1.005)),
        ("line", "max_loading_percent", (100.0, 5.0)),
        ("ext_grid", "vm_pu", (1.0, 1.005)),
        ("poly_cost", "cp1_eur_per_mw", (10.0, -10.0)),
    ],
)
def test_nothing_of_the_first_step_outlives_its_profile(table, column, values):
    net = nets.limit(nets.feeder(km=10), high=1.01, loading=100)
    nets.add_unit(net, "sgen", 1, 0, 9, price=1.0)
    profile = pd.DataFrame(dict.fromkeys(net[table].index, values))
    costs = pp_cdf.run_timeseries(net, {(table, column): profile}).summary.cost
    net[table][column] = values[1]
    assert costs[1] == approx(pp_cdf.runopp(net).cost) and costs[1] != approx(costs[0])
