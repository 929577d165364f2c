"""All choices at once, as one mixed-integer program for HiGHS or Gurobi."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pp_cdf._core.models import LOSSLESS
from pp_cdf._core.types import Array
from pp_cdf._formulations.disjunctive import add_disjunctions
from pp_cdf._formulations.switched import Switched
from pp_cdf._search.run import Answer, Infeasible
from pp_cdf._search.switching.choices import nearest
from pp_cdf._search.switching.relaxation import Relaxation, Subset
from pp_cdf._search.tree import Node, Search
from pp_cdf._solvers import gurobi, highs
from pp_cdf._solvers.gurobi_licence import Unavailable


@dataclass(eq=False)
class IntegerSolvers:
    """A step at the root of the tree. If the program is exact, the search ends there."""

    relaxation: Relaxation
    gap: float
    most_nodes: float
    bound_by: str | None = None  # the solver that has given a bound

    def solve(self, node: Node[Subset], search: Search[Subset]) -> Iterator[Answer]:
        """Give the search the solver's bound, and the answer of the solver's best choice."""
        relaxation, allowed, solver = self.relaxation, node.domain.allowed, self._solver()
        if search.node_count or solver is None:
            return
        built = relaxation.build(allowed, search.merit)
        if solver == "highs":
            x, bound = self._by_highs(built)
        else:
            x, bound = self._by_gurobi(built, search.best)
        if bound == np.inf and search.best is None:
            raise Infeasible("no choice has a dispatch within the limits")
        if np.isfinite(bound):
            # This bound has no certificate, so only the answers can check it.
            search.floor = relaxation.for_all_answers(bound * built.scale, search.merit)
            self.bound_by = solver
        if x is not None:
            # The solver may have taken all the time, and its choice is still worth one solve.
            chosen = nearest(relaxation.switching, allowed, built.shares_at(x))
            yield from relaxation.outcomes.answers(chosen, is_timed=False)

    def _solver(self) -> str | None:
        if self.relaxation.model in LOSSLESS:
            return "highs"
        may_use_gurobi = self.relaxation.run.solvers.conic != "clarabel"
        return "gurobi" if may_use_gurobi and self.relaxation.model == "cdf" else None

    def _by_highs(self, built: Switched) -> tuple[Array | None, float]:
        relaxation, program = self.relaxation, built.state.program
        if not len(built.free) or not highs.is_linear(program):
            return None, -np.inf
        add_disjunctions(built, relaxation.switching, relaxation.model)
        binaries, clock = built.share.columns, relaxation.run.clock
        return highs.solve_integer(program, binaries, self.gap, self.most_nodes, clock)

    def _by_gurobi(self, built: Switched, best: Answer | None) -> tuple[Array | None, float]:
        run, program = self.relaxation.run, built.state.program
        start = None if best is None else self.relaxation.outcomes.modes_of(best)[built.free]
        binaries = gurobi.Binaries(built.share.columns, start)
        try:
            return gurobi.solve_integer(program, binaries, self.gap, run.solvers, run.clock)
        except Unavailable:
            if run.solvers.conic == "gurobi":
                raise
            return None, -np.inf
