"""The bound of a secure dispatch, against scans by runpp of every outage."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from itertools import product

import nets
import numpy as np
import pandapower as pp
import pytest
from pytest import approx
from series import frames

import pp_cdf
from pp_cdf._bounds import islands
from pp_cdf._core.clock import OutOfTime
from pp_cdf._search import gap
from pp_cdf._search.outages import bound, proof

pytestmark = pytest.mark.filterwarnings("ignore")
PRICES = np.array([-1.0, -1.6])


def ring(vm=1.06):
    """Two plants, which any outage leaves at the end of a long feeder."""
    net = nets.limit(nets.feeder(4, 0.5, nets.OVERHEAD, km=4, price=None, vm_pu=1.01), 0.9, vm, 100)
    pp.create_line(net, 3, 0, 9.0, nets.CABLE, max_loading_percent=100.0)
    for bus, price in zip((1, 3), PRICES, strict=True):
        nets.add_unit(net, "sgen", bus, 0, 6, price)
    return net


def voltages_and_loadings(powers):
    """The highest of each over the base case and all outages, for each pair of powers."""
    net = ring()
    states = [net.line.assign(in_service=net.line.index != out) for out in (-1, *net.line.index)]
    twins = [
        {**net, "sgen": net.sgen.assign(p_mw=p_mw), "line": line}
        for p_mw, line in product(powers, states)
    ]
    flow = nets.power_flow(nets.side_by_side(twins))
    vm = flow.res_bus.vm_pu.groupby(flow.bus.twin // len(states)).max()
    loading = flow.res_line.loading_percent.groupby(flow.line.twin // len(states)).max()
    return vm.to_numpy(), loading.to_numpy()


@cache
def scanned():
    """The least cost of a secure dispatch, on grids of both powers that close in on it."""
    best = np.array([3.0, 3.0])
    for reach in (3.0, 0.75, 0.2, 0.05):
        powers = (best + list(product(np.linspace(-reach, reach, 7), repeat=2))).clip(0, 6)
        vm, loading = voltages_and_loadings(powers)
        secure = powers[(vm <= 1.06) & (loading <= 100)]
        best = secure[np.argmin(secure @ PRICES)]
    return best @ PRICES


def secured(net=None, **options):
    return pp_cdf.runopp(net or ring(), nminus1_cases=True, **options)


def test_the_proven_optimum_is_that_of_a_scan():
    plain, default, closed = pp_cdf.runopp(ring()), secured(), secured(target_gap=1e-4)
    assert plain.cost < default.lower_bound < closed.lower_bound <= scanned()
    assert closed.gap <= 1e-4 < default.gap
    assert closed.lower_bound == approx(scanned(), rel=5e-3)


def test_a_poor_answer_never_leads_to_a_false_bound(monkeypatch):
    """Its cost cuts off nothing that is near the optimum, so every interval must hold that."""

    def from_half_the_power(found, *rest):
        point = found.answer.point
        halved = {quantity: values / 2 for quantity, values in point.values.items()}
        poor = replace(found, answer=replace(found.answer, point=replace(point, values=halved)))
        bound.raise_by_outages(poor, *rest)
        proven.append(poor.answer.lower_bound)

    proven = []
    monkeypatch.setattr(proof, "raise_by_outages", from_half_the_power)
    monkeypatch.setattr(gap, "Stall", lambda _: lambda search: search.node_count >= 12)
    secured(target_gap=1e-4)
    assert 1.005 * scanned() <= proven[0] <= scanned()


def test_outages_that_the_relaxation_overloads_are_added(monkeypatch):
    """The loss of line 3 decides, and the bound is made to start from that of line 1."""
    net = nets.limit(ring(), loading=30)
    monkeypatch.setattr(bound, "_worth_most", lambda _, cases: [replace(cases[0], case=1)])
    assert abs(secured(net).gap) < 1e-5
    monkeypatch.setattr(bound, "_BUSES_OF_ROUNDS", 0)
    assert secured(net).gap > 0.5


def test_an_outage_without_a_power_flow_is_never_added(monkeypatch):
    """Soft limits let the answer ignore it, so a bound from it could lie above the cost."""
    net = nets.limit(ring(), loading=30)

    def barring_line_3(found, outages, cases, _, run):
        bound.raise_by_outages(found, outages, [replace(cases[0], case=1)], np.array([3]), run)

    monkeypatch.setattr(proof, "raise_by_outages", barring_line_3)
    assert secured(net).gap > 0.1


def test_twins_count_once_with_the_worth_of_both():
    pulls = ([1.0, 2.0], [2.0, 1.0], [2.0, 4.0], [0.0, 0.0], [0.0, 0.0])
    cases = [bound.Binding(k, None, np.array(pull), 1.0) for k, pull in enumerate(pulls)]
    assert {c.case: c.worth for c in bound._without_twins(cases)} == {0: 2, 1: 1, 3: 1, 4: 1}


def test_an_executor_changes_no_number():
    with ThreadPoolExecutor(3) as executor:
        shared = secured(target_gap=1e-4, executor=executor)
    assert shared.lower_bound == secured(target_gap=1e-4).lower_bound


def stopping(monkeypatch, stop, after):
    """Raise `stop` in a round of tightening, after some rounds."""
    rounds, cuts = iter(range(after)), islands._cuts

    def stopped(*arguments):
        if next(rounds, None) is None:
            raise stop
        return cuts(*arguments)

    monkeypatch.setattr(islands, "_cuts", stopped)


@pytest.mark.parametrize(
    ("stop", "name"), [(OutOfTime, "time limit"), (KeyboardInterrupt, "Ctrl-C")]
)
def test_a_stop_leaves_the_bound_that_is_proven_so_far(monkeypatch, stop, name):
    default = secured()
    stopping(monkeypatch, stop, after=1)
    with pytest.warns(UserWarning, match=f"{name} ended the search"):
        stopped = secured(target_gap=1e-6)
    assert stopped.cost == default.cost
    assert default.lower_bound < stopped.lower_bound <= scanned()


def test_ctrl_c_in_the_bound_ends_a_time_series(monkeypatch):
    stopping(monkeypatch, KeyboardInterrupt, after=0)
    profiles = frames(load__p_mw=[0.5, 0.5])
    found = pp_cdf.run_timeseries(ring(), profiles, nminus1_cases=True, target_gap=1e-6)
    assert (found.summary.status == "not run").all()


def test_coupled_steps_are_bounded_together():
    profiles = frames(load__p_mw=[0.5, 0.5])
    found = pp_cdf.run_multiperiod(ring(), profiles, nminus1_cases=True, target_gap=1e-3)
    assert 2.01 * scanned() <= found.summary.lower_bound.sum() <= 2 * scanned()


def test_with_soft_limits_it_holds_for_dispatches_that_break_no_limit_by_more():
    """The plants must run, so the outages lift the voltage above its limit."""
    net = ring()
    net.sgen["min_p_mw"] = 3.5
    found = secured(net, soft_limits=True, target_gap=2e-3)
    assert voltages_and_loadings([[3.5, 3.5]])[0] > 1.06
    # The limits are widened by 1e-4 pu more than they need, which is worth 0.15 % here.
    assert found.gap <= 2e-3 and found.lower_bound <= 3.5 * PRICES.sum()
