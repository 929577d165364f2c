"""The rules of our own method that only large problems need."""

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from replay import assert_replays, network_of
from series import at_step, with_results

import pp_cdf
from pp_cdf._core.network.lossless import lossless_flows
from pp_cdf._solvers import conic, interior

BUSES = 70


def windy_feeder():
    """A plant that overloads the first line, and two batteries beside it on a weak spur."""
    net = nets.limit(nets.feeder(BUSES, load=0, km=0.05, price=None), loading=100)
    net.line.loc[0, "max_i_ka"] = 0.05
    net.line.loc[BUSES - 2, ["length_km", "max_i_ka"]] = 20.0, 0.02
    nets.add_unit(net, "sgen", 2, 0, 3)
    for bus in (3, BUSES - 1):
        nets.add_unit(net, "storage", bus, -1, 1, max_e_mwh=1.0, soc_percent=0.0)
    return net, {("sgen", "max_p_mw"): pd.DataFrame({0: [3.0, 3.2, 2.8, 3.1, 3.0, 2.9]})}


def test_lossless_flows_add_up_along_a_feeder_and_split_by_impedance():
    net = nets.feeder(3)
    pp.create_line(net, 0, 1, 6.0, nets.CABLE)
    flows = lossless_flows(network_of(net).network, np.array([[0.0, 1.0, 3.0]]).T)
    assert flows[:, 0] == pytest.approx([-3, -3, -1])


def test_a_rating_that_only_cycling_storages_reach_needs_no_second_solve(capsys):
    net, profiles = windy_feeder()
    out = pp_cdf.run_multiperiod(net, profiles, objective="curtailment", verbose=True)
    assert capsys.readouterr().out.count("AC-E") == 1
    assert out["res_line", "loading_percent"][BUSES - 2].max() == pytest.approx(100, abs=1e-3)
    for step in out.summary.index:
        assert_replays(with_results(at_step(net, profiles, step), out, step))


@pytest.mark.parametrize("name", ["case30", "case118"])
def test_overrunning_steps_end_at_pounces_optimum(name, monkeypatch, capsys):
    known = pp_cdf.runopp(nets.example(name), solver_options={"ipopt": {"tol": 1e-9}})
    counts, overrun = [], interior._Iterate.overrun
    monkeypatch.setattr(interior, "_OVERRUN_ONE_IN", 100)
    monkeypatch.setattr(
        interior._Iterate, "overrun", lambda *given: counts.append(1) or overrun(*given)
    )
    net = nets.example(name)
    assert pp_cdf.runopp(net, verbose=True).cost == pytest.approx(known.cost, rel=1e-7)
    assert counts and "pp_cdf: solved" in capsys.readouterr().out
    assert_replays(net)


def test_a_settled_answer_is_a_power_flow_within_the_limits(monkeypatch, capsys):
    net, profiles = windy_feeder()
    options = {"objective": "curtailment", "verbose": True}
    known = pp_cdf.run_multiperiod(net, profiles, **options).summary.cost.sum()
    capsys.readouterr()
    is_solved = interior._InteriorPoint._is_solved

    def only_when_settling(self, *errors):
        if self.accuracy is not interior.Accuracy.FULL:
            return is_solved(self, *errors)
        self._is_concave = True
        return self._is_settling and is_solved(self, *errors)

    monkeypatch.setattr(interior._InteriorPoint, "_is_solved", only_when_settling)
    monkeypatch.setattr(interior, "_END_GAME", 0.0)
    out = pp_cdf.run_multiperiod(net, profiles, **options)
    assert "constraints, pp_cdf: solved" in capsys.readouterr().out
    assert out.summary.cost.sum() == pytest.approx(known, rel=1e-3)
    for step in out.summary.index:
        assert_replays(with_results(at_step(net, profiles, step), out, step))


def test_a_solve_that_ends_early_proves_nearly_clarabels_bound(monkeypatch):
    net = nets.limit(nets.feeder(6, load=0.5, price=None), high=1.01, loading=100)
    for bus in range(1, 6):
        nets.add_unit(net, "sgen", bus, 0, 3)
    options = {"objective": "curtailment", "solver": "clarabel"}
    monkeypatch.setattr(conic, "_INTERIOR_FROM", np.inf)
    known = pp_cdf.runopp(net, **options).lower_bound
    ends, proves_enough = [], interior._InteriorPoint._proves_enough

    def as_if_spoilt(self, *state):
        self._is_concave |= self.accuracy is interior.Accuracy.BOUND
        ends.append(proves_enough(self, *state))
        return ends[-1]

    monkeypatch.setattr(conic, "_INTERIOR_FROM", 0)
    monkeypatch.setattr(interior._InteriorPoint, "_proves_enough", as_if_spoilt)
    bound = pp_cdf.runopp(net, **options).lower_bound
    assert any(ends)
    assert known * (1 - 2e-4) < bound < known * (1 + 1e-5)
