"""A false bound is noticed wherever it arises, and users are told."""

from dataclasses import replace

import nets
import numpy as np
import pytest

import pp_cdf
from pp_cdf._core.warnings import warn
from pp_cdf._search import continuous, soundness
from pp_cdf._search.regions import rules
from pp_cdf._search.regions.region import Move
from pp_cdf._search.switching import heuristics, integer, relaxation


def inflate(monkeypatch, module, is_affected=lambda program: True):
    real = module.bound_over

    def too_high(program, *arguments):
        solution, bound = real(program, *arguments)
        return solution, bound + (abs(bound) + 0.01) * is_affected(program)

    monkeypatch.setattr(module, "bound_over", too_high)


def plain(monkeypatch):
    real = continuous.solve_and_prove

    def too_high(*arguments):
        solution = real(*arguments)
        return replace(solution, lower_bound=2 * solution.lower_bound)

    monkeypatch.setattr(continuous, "solve_and_prove", too_high)
    return pp_cdf.runopp(nets.example("case9")).lower_bound


def on_request(monkeypatch):
    inflate(monkeypatch, rules)
    return pp_cdf.runopp(nets.example("case5"), target_gap=1e-3).lower_bound


def ring():
    net = nets.feeder(4, 2.0)
    net.line.loc[3] = net.line.loc[0]
    net.line.loc[3, ["to_bus", "in_service"]] = 3, False
    return net


def switching(monkeypatch):
    inflate(monkeypatch, relaxation)
    net = ring()
    return pp_cdf.reconfigure(net, lines=net.line.index).lower_bound


def by_gurobi(monkeypatch):
    pytest.importorskip("gurobipy")
    monkeypatch.setattr(integer.gurobi, "solve_integer", lambda *_: (None, 1e3))
    monkeypatch.setattr(heuristics.Heuristics, "improved", lambda *_: ())
    net = ring()
    return pp_cdf.reconfigure(net, lines=net.line.index, solver="gurobi").lower_bound


def hosting(monkeypatch):
    inflate(monkeypatch, rules)
    net = nets.feeder(3, 1.0, nets.OVERHEAD)
    nets.add_unit(net, "storage", 1, -1, 1)
    return -pp_cdf.hosting_capacity(net, [2], controllable=True).upper_bound_mw[2]


@pytest.mark.parametrize("study", [plain, on_request, switching, by_gurobi, hosting])
def test_a_false_bound_raises_here_and_is_withdrawn_for_users(study):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(AssertionError, match="lies above"):
        study(patch)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(soundness, "report_defect", lambda text: warn([text]))
        with pytest.warns(UserWarning) as said:
            assert study(patch) == -np.inf
    assert any("please report it" in str(warning.message) for warning in said)


def test_cuts_from_smaller_cliques_do_not_outlive_them(monkeypatch):
    """If the solve with the larger cliques fails, the old cuts would be read in new variables."""
    real, solved = rules.Regions._solved, []

    def then_failing_with_larger_cliques(self, region, relaxation, box, limit):
        result = real(self, region, relaxation, box, limit)
        if len(result[0].clique_cuts) and not solved:
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(rules, "_DIVERGED", 0.0)
                larger = result[0].with_move(Move.SOLVE, clique_size=8)
                solved.append(real(self, larger, relaxation, box, limit))
                return solved[0]
        return result

    monkeypatch.setattr(rules.Regions, "_solved", then_failing_with_larger_cliques)
    pp_cdf.runopp(nets.example("case5"), target_gap=1e-3)
    assert not len(solved[0][0].clique_cuts)
