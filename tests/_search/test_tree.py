"""The tree search on knapsacks, against brute force."""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import linprog

from pp_cdf._core.clock import OutOfTime
from pp_cdf._search.run import Infeasible, Stalled
from pp_cdf._search.tree import Budget, Node, Rules, Search


def searched(seed, nodes=np.inf, fails_at=None, failure=Stalled):
    cost, weight = np.random.default_rng(seed).uniform([[-9], [1]], [[-1], [9]], (2, 8))
    room, solves = weight.sum() / 2, []

    def bound(ranges, *_):
        solves.append(None)
        if len(solves) == fails_at:
            raise failure
        solved = linprog(cost, [weight], [room], bounds=ranges)
        if solved.status:
            raise Infeasible
        return Node(ranges, solved.fun, solved.x)

    def branch(node):
        split = np.flatnonzero(abs(node.point - node.point.round()) > 1e-9)[:1]
        return [[*node.domain[:k], (v, v), *node.domain[k + 1 :]] for k in split for v in (0, 1)]

    def round_down(node, _):
        yield SimpleNamespace(merit=cost @ np.floor(node.point + 1e-9))

    search = Search(Rules(bound, branch, [round_down]), Budget(lambda _: 1e-9, nodes))
    best = min(cost @ x for x in product((0, 1), repeat=8) if weight @ x <= room)
    return search.run(bound([(0, 1)] * 8)), best


@pytest.mark.parametrize("seed", range(5))
def test_it_finds_and_proves_the_optimum(seed):
    search, best = searched(seed)
    assert [search.merit, search.lower_bound] == pytest.approx([best, best])


@pytest.mark.parametrize(
    "stop", [{"nodes": 2}, {"fails_at": 2}, {"fails_at": 3}, {"fails_at": 3, "failure": OutOfTime}]
)
@pytest.mark.parametrize("seed", range(5))
def test_the_bound_holds_when_the_search_is_cut_short_or_a_node_fails(seed, stop):
    search, best = searched(seed, **stop)
    assert search.lower_bound < best - 1e-6 and best <= search.merit + 1e-9
    assert search.cut_short == ("failure" in stop)
