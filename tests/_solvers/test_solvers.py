"""Gurobi and Clarabel, the choice between them, and stopping."""

import signal
import subprocess
import sys
import time

import gurobipy
import nets
import numpy as np
import pytest
from replay import assert_replays, assert_unchanged, inputs, network_of
from series import day, frames

import pp_cdf
from pp_cdf._core.clock import Clock, OutOfTime
from pp_cdf._core.program.solution import Solution, Status
from pp_cdf._formulations.model import Tightening, build_model
from pp_cdf._search import local
from pp_cdf._search.run import Stalled
from pp_cdf._solvers import clarabel, conic, gurobi, gurobi_licence, ipopt


@pytest.fixture
def pip_licence():
    try:
        with gurobipy.Env(params={"OutputFlag": 0}) as env:
            gurobi_licence.require_full_licence(env)
    except gurobipy.GurobiError:
        return
    pytest.skip("this Gurobi licence has no size limit")


@pytest.mark.parametrize("model", ["cdf", "soc"])
@pytest.mark.parametrize("flow_limit", ["current", "apparent"])
@pytest.mark.parametrize("name", ["case5", "case9", "case14"])
def test_both_solvers_agree(name, flow_limit, model, capfd):
    first, second = nets.example(name), nets.example(name)
    ours = pp_cdf.runopp(first, model, solver="gurobi", flow_limit=flow_limit)
    assert capfd.readouterr().out == ""
    theirs = pp_cdf.runopp(second, model, solver="clarabel", flow_limit=flow_limit)
    assert (ours.solver, theirs.solver) == ("gurobi", "clarabel")
    assert [ours.cost, ours.lower_bound] == pytest.approx([theirs.cost] * 2, rel=1e-6)
    np.testing.assert_allclose(
        first.res_bus[["lam_p", "lam_q"]], second.res_bus[["lam_p", "lam_q"]], atol=2e-3
    )
    prices = [
        r.binding.set_index(["table", "element", "column"]).shadow_price for r in (ours, theirs)
    ]
    np.testing.assert_allclose(*prices[0].align(prices[1], fill_value=0), rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize("name", ["cdf", "soc"])
def test_clarabels_solution_satisfies_the_gurobi_model_of_a_large_net(name):
    network = network_of(nets.example("case118"), flow_limit="apparent").network
    program = build_model(network, name, Tightening()).program
    x = next(clarabel.attempts(program, {}, Clock())).x
    with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.Model(env=env) as model:
        full = np.r_[x, gurobi.build(program, model, Clock()).auxiliary.value(x)]
        assert model.NumVars > 200 and model.NumQConstrs == sum(
            len(cones.u) for cones in program.cones
        )
        excess = model.getA() @ full - model.getAttr("RHS")
        assert np.where(np.array(model.getAttr("Sense")) == "=", abs(excess), -excess).max() < 1e-6
        assert (full >= np.array(model.getAttr("LB")) - 1e-6).all() and (
            full <= np.array(model.getAttr("UB")) + 1e-6
        ).all()
        for row in model.getQConstrs():
            square, linear = model.getQCMatrices(row)
            assert (
                row.QCSense == "<" and not linear.nnz and full @ square @ full <= row.QCRHS + 1e-6
            )
        objective = full @ model.getQ() @ full + model.getAttr("Obj") @ full
        assert objective + program.objective(0 * x) == pytest.approx(program.objective(x))


def test_auto_falls_back_beyond_the_pip_licence(pip_licence, monkeypatch):
    monkeypatch.delenv("PP_CDF_SOLVER")
    assert pp_cdf.runopp(nets.example("case14"), "cdf").solver == "gurobi"
    assert pp_cdf.runopp(nets.example("case118"), "cdf").solver == "clarabel"
    with pytest.raises(pp_cdf.SolverFailed, match='200 variables.*solver="clarabel"'):
        pp_cdf.runopp(nets.example("case118"), "cdf", solver="gurobi")


def test_auto_falls_back_without_gurobi_or_its_licence(monkeypatch, tmp_path):
    (tmp_path / "gurobi.lic").write_text("TYPE=NODE\nEXPIRATION=2001-01-01\n")
    script = (
        "import pp_cdf, pandapower.networks as pn; print(pp_cdf.runopp(pn.case9(), "
        "solver='auto').solver)"
    )
    with monkeypatch.context() as patch:
        patch.setenv("GRB_LICENSE_FILE", str(tmp_path / "gurobi.lic"))
        assert (
            subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "clarabel"
        )
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    assert pp_cdf.runopp(nets.feeder(), solver="auto").solver == "clarabel"
    with pytest.raises(pp_cdf.SolverFailed, match="not installed"):
        pp_cdf.runopp(nets.feeder(), solver="gurobi")


def test_our_environment_is_released_and_the_callers_is_left_open(monkeypatch):
    opened = []

    class Watched(gurobipy.Env):
        def __init__(self, params):
            super().__init__(params=params)
            opened.append((self, params))

    with gurobipy.Env(params={"OutputFlag": 0}) as env:
        monkeypatch.setattr(gurobipy, "Env", Watched)
        pp_cdf.runopp(nets.feeder(), solver="gurobi", gurobi_env=env)
        gurobipy.Model(env=env).dispose()
        assert not opened
    pp_cdf.runopp(nets.feeder(), solver="gurobi", gurobi_env={"Threads": 1})
    assert opened[0][1]["Threads"] == 1
    with pytest.raises(gurobipy.GurobiError):
        gurobipy.Model(env=opened[0][0])


def test_gurobi_proves_infeasibility():
    with pytest.raises(pp_cdf.OPFInfeasible):
        pp_cdf.runopp(nets.limit(nets.feeder(), loading=1), solver="gurobi")


@pytest.mark.parametrize(
    "solver, options", [("clarabel", {"max_iter": 2}), ("gurobi", {"BarIterLimit": 1})]
)
def test_a_stalled_relaxation_gives_no_bound(solver, options):
    with pytest.raises(pp_cdf.SolverFailed) as caught:
        pp_cdf.runopp(nets.example("case9"), "cdf", solver=solver, solver_options=options)
    assert caught.value.lower_bound == -np.inf


def test_an_ac_answer_without_a_bound_says_so():
    with pytest.warns(UserWarning, match="no proven bound"):
        result = pp_cdf.runopp(nets.example("case9"), solver_options={"clarabel": {"max_iter": 2}})
    at_least_power = (11 + 50 + 150) + (8.5 + 12 + 600) + (12.25 + 10 + 335)  # 10 MW from each gen
    assert (result.cost, result.lower_bound) == pytest.approx((5311.912, at_least_power))


def test_a_failed_local_solve_keeps_the_bound():
    with pytest.raises(pp_cdf.SolverFailed) as caught:
        pp_cdf.runopp(nets.example("case5"), solver_options={"ipopt": {"max_iter": 1}})
    assert caught.value.lower_bound == pp_cdf.runopp(nets.example("case5"), "cdf").lower_bound


@pytest.mark.parametrize("fault", ["gives up", "lies"])
def test_another_start_follows_a_bad_local_solve(fault, monkeypatch):
    real, calls = local.solve_local, []

    def first_is_bad(*arguments):
        calls.append(real(*arguments))
        if len(calls) > 1:
            return calls[-1]
        if fault == "gives up":
            return Solution(Status.STALLED, "stub", "gave up")
        calls[0].x[-1] += 0.1
        return calls[0]

    monkeypatch.setattr(local, "solve_local", first_is_bad)
    result = pp_cdf.runopp(nets.example("case9"))
    assert len(calls) == 2 and result.exact and result.cost == pytest.approx(5311.912)


@pytest.mark.parametrize(
    "solver, model, options",
    [
        ("clarabel", "cdf", {"tolerance": 1}),
        ("clarabel", "ac", {"tolerance": 1}),
        ("gurobi", "cdf", {"Tolerance": 1}),
    ],
)
def test_unknown_solver_options_are_refused(solver, model, options):
    with pytest.raises(ValueError, match="(?i)solver_options.*tolerance"):
        pp_cdf.runopp(nets.example("case9"), model, solver=solver, solver_options=options)


@pytest.mark.parametrize("model, stage", [("cdf", "conic solver"), ("ac", "local solver")])
@pytest.mark.parametrize("how", ["time", "interrupt"])
@pytest.mark.usefixtures("ctrl_c")
def test_a_running_solver_stops_at_once_and_leaves_the_net_clean(model, stage, how, monkeypatch):
    """The limit passes, or Ctrl-C arrives, in the solver's third iteration."""
    net, polls, real = nets.example("case30"), [], Clock.should_stop
    pp_cdf.runopp(net)
    before = inputs(net)

    def should_stop(clock):
        if model == "cdf" or "conic solver" in clock.timings:
            polls.append(stage)
            if len(polls) == 3 and how == "time":
                clock.started = time.perf_counter() - 1000
            elif len(polls) == 3:
                signal.raise_signal(signal.SIGINT)
        return real(clock)

    monkeypatch.setattr(Clock, "should_stop", should_stop)
    with pytest.raises(pp_cdf.SolverFailed if how == "time" else KeyboardInterrupt) as caught:
        pp_cdf.runopp(net, model, time_limit=999)
    assert len(polls) == 3 and (how != "time" or "time limit" in str(caught.value))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert not net.OPF_converged and net.res_bus.isna().all().all()
    assert_unchanged(net, before)


def test_cyipopt_stands_in_for_pounce(monkeypatch):
    pytest.importorskip("cyipopt")
    monkeypatch.setitem(sys.modules, "pounce", None)
    monkeypatch.setattr(ipopt, "_library", ipopt._library.__wrapped__)
    net = nets.example("case5")
    assert pp_cdf.runopp(net).cost == pytest.approx(17454.07)
    assert_replays(net)
    with pytest.raises(pp_cdf.OPFInfeasible, match="line 0: max_loading_percent"):
        pp_cdf.runopp(nets.limit(nets.feeder(), loading=1))
    with pytest.raises(ValueError, match="solver_options.*tolerance"):
        pp_cdf.runopp(net, solver_options={"tolerance": 1})


@pytest.mark.parametrize("name", ["case9", "case30", "case118", "GBreducednetwork"])
def test_our_method_agrees_with_pounce(name, capsys):
    ours, theirs = nets.example(name), nets.example(name)
    pp_cdf.runopp(ours, verbose=True)
    assert "pp_cdf: solved" in capsys.readouterr().out
    pp_cdf.runopp(theirs, solver_options={"ipopt": {"tol": 1e-9}}, verbose=True)
    assert "pp_cdf:" not in capsys.readouterr().out
    assert ours.res_cost == pytest.approx(theirs.res_cost, rel=1e-7)
    np.testing.assert_allclose(ours.res_bus.lam_p, theirs.res_bus.lam_p, rtol=1e-4)


@pytest.mark.parametrize("model", ["cdf", "soc"])
def test_our_method_agrees_with_clarabel_and_leaves_it_the_proof_of_infeasibility(
    model, monkeypatch
):
    net = nets.example("case118")
    known = pp_cdf.runopp(net, model, flow_limit="apparent")
    monkeypatch.setattr(conic, "_INTERIOR_FROM", 0)
    ours = pp_cdf.runopp(net, model, flow_limit="apparent")
    assert (ours.solver, known.solver) == ("pp_cdf", "clarabel")
    assert [ours.cost, ours.lower_bound] == pytest.approx([known.cost] * 2, rel=1e-6)
    with pytest.raises(pp_cdf.OPFInfeasible):
        pp_cdf.runopp(nets.example("case57"), model)


def test_units_at_their_own_best_need_no_solver_and_get_the_solvers_answer():
    net = nets.limit(nets.feeder(4, price=None), loading=100)
    nets.add_unit(net, "sgen", 3, 0, 1.5, -2.0)
    nets.add_unit(net, "load", 2, 0, 3, -4.0, cp2=1.0)
    solved, direct = (pp_cdf.runopp(net, solver=name) for name in ("gurobi", "clarabel"))
    assert direct.solver == "none" and direct.lower_bound == direct.cost == -3 - 4
    assert direct.binding.query("column == 'max_p_mw'").shadow_price.tolist() == pytest.approx(
        solved.binding.query("column == 'max_p_mw'").shadow_price.tolist(), rel=1e-4
    )
    assert_replays(net)


def test_a_misspelt_local_option_is_refused_though_no_local_solve_is_needed():
    with pytest.raises(ValueError, match="max_itre"):
        pp_cdf.runopp(nets.feeder(), solver_options={"ipopt": {"max_itre": 5}})


@pytest.mark.parametrize(
    "solver, model", [("clarabel", "cdf"), ("gurobi", "cdf"), ("clarabel", "ac")]
)
@pytest.mark.parametrize("series", [False, True])
def test_what_the_callers_signal_handler_raises_gets_through(solver, model, series, monkeypatch):
    net, polls, real = nets.example("case9"), [], Clock.should_stop

    def handler(*_):
        raise TimeoutError("the caller's own")

    def should_stop(clock):
        if model == "cdf" or "conic solver" in clock.timings:
            polls.append(None)
            if len(polls) == 3:
                signal.raise_signal(signal.SIGTERM)
        return real(clock)

    monkeypatch.setattr(Clock, "should_stop", should_stop)
    before = signal.signal(signal.SIGTERM, handler)
    try:
        with pytest.raises(TimeoutError, match="the caller's own"):
            if series:
                profiles = frames(load__p_mw=[90, 91])
                pp_cdf.run_timeseries(net, profiles, progress=False, model=model, solver=solver)
            else:
                pp_cdf.runopp(net, model, solver=solver)
        assert signal.getsignal(signal.SIGTERM) is handler
    finally:
        signal.signal(signal.SIGTERM, before)


@pytest.fixture
def opened(monkeypatch):
    """The Gurobi environments that have been asked for."""
    asked, real = [], gurobipy.Env
    monkeypatch.setattr(gurobi_licence, "_licences", {})
    monkeypatch.setattr(gurobipy, "Env", lambda params: asked.append(params) or real(params=params))
    return asked


def test_one_environment_serves_a_whole_call(opened):
    out = pp_cdf.run_timeseries(*day(4), progress=False, solver="gurobi")
    assert (out.summary.status == "solved").all() and len(opened) == 1


def test_a_refusal_is_remembered(pip_licence, opened, monkeypatch):
    for _ in range(3):
        assert pp_cdf.runopp(nets.example("case118"), "cdf", solver="auto").solver == "clarabel"
    assert len(opened) == 1

    def unlicensed(params):
        opened.append(params)
        raise gurobipy.GurobiError(gurobipy.GRB.Error.NO_LICENSE, "expired")

    monkeypatch.setattr(gurobipy, "Env", unlicensed)
    for _ in range(3):
        assert pp_cdf.runopp(nets.feeder(), solver="auto").solver == "clarabel"
    assert len(opened) == 2


def test_gurobi_gets_no_further_variables_and_its_build_heeds_the_time_limit():
    network = network_of(nets.example("case118"), flow_limit="apparent").network
    program = build_model(network, "cdf", Tightening()).program
    with gurobipy.Env(params={"OutputFlag": 0}) as env:
        with gurobipy.Model(env=env) as model:
            assert gurobi.build(program, model, Clock()).model.NumVars == len(program)
        with gurobipy.Model(env=env) as model, pytest.raises(OutOfTime):
            gurobi.build(program, model, Clock(limit=1e-9))


@pytest.mark.parametrize("options", [{}, {"taps": True}])
def test_the_rescue_resumes_from_a_search_that_had_other_decisions(options, monkeypatch):
    """The only start that is found comes from shedding load, and sheds none."""
    net = nets.limit(nets.example("simple_four_bus_system"), 0.9, 1.1)
    net.trafo["tap_changer_type"] = "Ratio"
    known = pp_cdf.runopp(net, **options).cost

    def gives_up(*_):
        raise Stalled("gave up")

    monkeypatch.setattr("pp_cdf._studies.opf.outcome.optimise_softly", gives_up)
    monkeypatch.setattr("pp_cdf._search.explain._above_floor", lambda *_: None)
    with pytest.warns(UserWarning, match="no proven bound"):
        assert pp_cdf.runopp(net, **options).cost == pytest.approx(known, rel=1e-5)
