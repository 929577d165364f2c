"""The moves for large radial grids, tried on small ones against real power flows."""

import copy
import re
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pytest import approx
from replay import assert_replays, lifted, network_of

import pp_cdf
from pp_cdf._bounds.proof import bound_over
from pp_cdf._bounds.relaxation import Relaxation
from pp_cdf._core.network.feeders import Feeders
from pp_cdf._core.program.affine import Affine
from pp_cdf._formulations.model import Tightening, build_model
from pp_cdf._search import caps, gap
from pp_cdf._search.feeder_cuts import FeederCuts
from pp_cdf._search.optimise import optimise
from pp_cdf._search.parts import bound_side_by_side
from pp_cdf._search.regions import region
from pp_cdf._search.run import Run
from pp_cdf._solvers.options import SolverChoice

curtail = partial(pp_cdf.runopp, objective="curtailment", solver="clarabel")


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(region, "_MANY_PAIRS", 0)
    monkeypatch.setattr(caps, "_MANY_BRANCHES", 0)


def flows_within_limits(net, count=12):
    """The optimum, and dispatches with some plants off or throttled, as runpp solves them."""
    curtail(net)
    random, best, flows = np.random.default_rng(0), net.res_sgen.copy(), []
    while len(flows) < count:
        twin, share = copy.deepcopy(net), random.choice([0, 0.5, 1, 1, 1], len(best))
        twin.sgen[["p_mw", "q_mvar"]] = best.mul(share if flows else 1, axis=0)
        nets.power_flow(twin)
        loading = max(twin.res_line.loading_percent.max(), twin.res_trafo.loading_percent.max())
        if twin.res_bus.vm_pu.max() <= 1.06 + 1e-8 and loading <= 100 + 1e-5:
            flows.append(twin)
    return flows


def test_an_edge_feeds_only_what_has_no_other_way_to_a_slack():
    fr, to = np.array([[0, 1], [1, 2], [2, 0], [3, 2], [3, 4], [1, 5], [5, 6]]).T
    feeders = Feeders.of(fr, to, np.isin(np.arange(7), [0, 6]))
    behind = [feeders.buses_behind(edge).tolist() for edge in range(7)]
    assert behind == [[], [], [], [3, 4], [4], [], []]


@pytest.mark.parametrize("seed", range(3))
def test_real_power_flows_survive_ordered_caps_and_cuts_from_parts(seed):
    net, run = nets.two_levels(seed), Run("ac", solvers=SolverChoice("clarabel"))
    problem = network_of(net, objective={"curtailment": 1.0})
    model, answer = (
        build_model(problem.network, "cdf", Tightening()),
        optimise(problem.network, run),
    )
    relaxation, cuts, bounds = Relaxation(model, True), FeederCuts.none(model), []
    box = relaxation.tighten(relaxation.first_box(), np.inf, np.zeros(0), True)
    each = partial(
        bound_side_by_side, bound=gap._bound_of_part, run=run, allowed=1e-5, unit=model.scale
    )
    for move in ("caps", "parts", None):
        program, whole = relaxation.program(box, Affine.of(np.zeros(0)))
        cuts.add_to(program)
        solution, bound = bound_over(program, whole, run.solvers, run.clock)
        cuts, bounds = cuts.after(program, solution), [*bounds, bound]
        if move == "caps":
            cuts = cuts.with_ordered_caps(box, solution.x)
            ordered = cuts.caps
        elif move == "parts":
            cuts = cuts.with_cuts_from(np.arange(3), answer.point, box, solution.x, each)
    assert len(ordered) and len(cuts.from_parts) == 3 and (np.diff(bounds) > 1e-5).all()
    for flow in flows_within_limits(net):
        x = lifted(flow, problem, model, "cdf")
        assert ordered.value(x).min() > -1e-7 and cuts.from_parts.value(x).min() > -1e-6


def limited_in_lv():
    net = nets.two_levels(1, grids=4)
    net.line.loc[:3, "length_km"] = 0.5
    return net


def test_parts_close_the_gap_that_the_whole_grid_closes(monkeypatch, capsys):
    net = limited_in_lv()
    whole = curtail(net, target_gap=2e-3)
    monkeypatch.setattr(region, "_MANY_PAIRS", 0)
    by_parts = curtail(net, target_gap=2e-3, verbose=True)
    assert "bound_parts" in capsys.readouterr().out and by_parts.gap <= 2e-3
    assert by_parts.lower_bound <= whole.cost and whole.lower_bound <= by_parts.cost
    assert_replays(net)


@pytest.mark.parametrize("kind", ["threads", "dask"])
def test_parts_on_an_executor_change_no_number(kind, as_if_large, capsys):
    if kind == "dask":
        client = pytest.importorskip("distributed").Client
        executor = client(processes=False, n_workers=1, dashboard_address=None)
    else:
        executor = ThreadPoolExecutor(2)
    net = limited_in_lv()
    with executor:
        spread = curtail(net, target_gap=2e-3, executor=executor, verbose=True)
    assert "bound_parts" in capsys.readouterr().out
    assert spread.lower_bound == curtail(net, target_gap=2e-3).lower_bound


def test_a_large_radial_net_is_bounded_again_below_its_answer(monkeypatch):
    net = nets.two_levels(1)
    first, best = curtail(net), curtail(net, target_gap=1e-3)
    monkeypatch.setattr(caps, "_MANY_BRANCHES", 0)
    assert first.lower_bound + 0.2 * first.gap * first.cost < curtail(net).lower_bound <= best.cost


def test_no_bound_is_below_no_curtailment_at_all():
    """The relaxation is not solved, and the plants' own limits are all that is known."""
    with pytest.warns(UserWarning, match="no proven bound beyond"):
        result = curtail(nets.two_levels(1), solver_options={"clarabel": {"max_iter": 1}})
    assert result.lower_bound == approx(0, abs=1e-12) and result.gap == approx(1)


def test_lv_grids_beside_a_large_plant_keep_the_solvers_bound():
    """Their flows are a hundred thousand times smaller."""
    net = nets.two_levels(1)
    nets.add_unit(net, "sgen", 0, 0, 500.0, p_mw=500.0)
    pp.create_loads(net, [0] * 3, 100.0)
    for model in ("cdf", "soc"):
        assert 0 <= curtail(net, model).gap < 1e-4


def test_a_wide_gap_says_what_narrows_it():
    net = nets.two_levels(1)
    wide, narrow = curtail(net, tighten=False), curtail(net, target_gap=5e-3)
    assert "target_gap" in repr(wide) and "target_gap" in wide._repr_html_()
    assert "target_gap" not in repr(narrow)
    profiles = {("sgen", "max_p_mw"): pd.DataFrame([net.sgen.max_p_mw])}
    for options, is_wide in (({"tighten": False}, True), ({"target_gap": 5e-3}, False)):
        out = pp_cdf.run_timeseries(net, profiles, objective="curtailment", **options)
        assert ("target_gap" in repr(out)) == is_wide


@pytest.mark.parametrize(
    ("asked", "is_terminal", "is_shown"),
    [(None, False, False), (None, True, True), (True, False, True), (False, True, False)],
)
def test_progress_is_shown_in_a_terminal_or_on_request(
    asked, is_terminal, is_shown, monkeypatch, capsys
):
    monkeypatch.setattr("sys.stderr.isatty", lambda: is_terminal, raising=False)
    monkeypatch.setattr(gap, "tqdm", lambda **given: _Bar(given["disable"]))
    curtail(nets.two_levels(1), target_gap=1e-3, progress=asked)
    gaps = [float(text) for text in re.findall(r"gap ([\d.]+)%,", capsys.readouterr().err)]
    assert (len(gaps) > 2) == is_shown and gaps == sorted(gaps, reverse=True)


class _Bar(gap.tqdm):
    """Without the delays of the real one."""

    def __init__(self, disable):
        super().__init__(disable=disable, mininterval=0, miniters=1)
