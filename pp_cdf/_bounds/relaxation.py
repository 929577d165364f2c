"""CDF-E with all that intervals, cycles and cliques add to it."""

import numpy as np

from pp_cdf._bounds.caps import current_caps, excess_current
from pp_cdf._bounds.cycles import Cycles
from pp_cdf._bounds.dependence import Dependence
from pp_cdf._bounds.elimination import MOST_EQUATIONS, Elimination
from pp_cdf._bounds.intervals import Intervals, first_box
from pp_cdf._bounds.propagation import Box
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.program import Program
from pp_cdf._core.tolerances import CONIC_ACCURACY
from pp_cdf._core.types import Array
from pp_cdf._formulations.model import Model
from pp_cdf._formulations.semidefinite import add_cliques

#: Elimination and a few sweeps of propagation take turns, until a turn leaves this share of the
#: intervals' widths.
_MOST_ELIMINATIONS, _SWEEPS_BETWEEN, _NO_PROGRESS = 30, 3, 0.98


def cutoff_row(program: Program, cutoff: float, near: Array) -> Program:
    """`objective <= cutoff`, in which squares count by their tangents at the solution `near`."""
    rows, squares = Program(), program.squares
    if np.isfinite(cutoff):
        at = squares.value(near) if len(near) else np.zeros(len(squares))
        rows.nonnegative("cutoff", cutoff - program.linear - (at * (2 * squares - at)).total())
    return rows


def _share_left(box: Box, before: Box) -> float:
    """The mean share of its earlier width that an interval still has."""
    width, earlier = box.upper - box.lower, before.upper - before.lower
    return float(np.mean((width + CONIC_ACCURACY) / (earlier + CONIC_ACCURACY)))


class Relaxation:
    """The programs of one model over different boxes. A box covers the angles too."""

    def __init__(self, model: Model, angles: bool) -> None:
        self.model, self.base = model, model.program.copy()
        self.cycles = Cycles(model.state, self.base, angles)
        self.current = next((block for block in self.base.cones if block.physical), None)
        self.dependence = Dependence(model)
        self._intervals = Intervals(model, self.base)
        self._with_cliques, self.clique_size, self.has_all_cliques = self.base, 0, False

    def first_box(self) -> Box:
        """The intervals that follow from the limits alone."""
        return first_box(self.model).extended(self.base)

    def tighten(self, box: Box, cutoff: float, near: Array, is_all: bool) -> Box:
        """The box without what propagation rules out for an objective of at most `cutoff`.

        `is_all` promises that every later box lies within this one. Only then can more cycles be
        linked, since a link holds for all boxes from then on.
        """
        rows = cutoff_row(self.base, cutoff, near)
        if self.dependence:
            self.dependence.add_to(rows, box)
        box = self._intervals.tighten(box, rows.rows)
        if box.is_empty or not len(self.cycles):
            return box
        box = self.cycles.narrowed(box)
        if box.is_empty:
            return box
        if is_all:
            self.cycles.link(box)
        self.cycles.add_to(rows, box)
        box = self._intervals.tighten(box, rows.rows)
        return box if box.is_empty else self.cycles.narrowed(box)

    def eliminate(self, box: Box) -> Box:
        """The box narrowed by all equations at once, if the net has cycles and is small enough."""
        if not len(self.cycles) or not np.isfinite(box.upper - box.lower).all():
            return box
        typical = self.cycles.magnitudes(box).mean(axis=0)
        exact = Affine.stack([rows.expression for rows in self.base.rows if rows.tight])
        equations = Affine.stack([exact, self.cycles.equations(typical)])
        if len(equations) > MOST_EQUATIONS:
            return box
        wanted = np.r_[self.variables_of_pairs().ravel(), self.cycles.columns]
        elimination = Elimination(equations, box, np.unique(wanted[wanted >= 0]))
        for _ in range(_MOST_ELIMINATIONS):
            errors = np.c_[np.zeros((2, len(exact))), self.cycles.equation_ranges(typical, box)]
            before, box = box, elimination.narrowed(box, *errors)
            if not box.is_empty:
                box = self._intervals.tighten(box, sweeps=_SWEEPS_BETWEEN)
            if box.is_empty or _share_left(box, before) > _NO_PROGRESS:
                break
        return box

    def use_cliques(self, reference: Array, size: int, box: Box) -> None:
        """Prepare semidefinite cones on up to `size` buses, for this box and those in it."""
        self._with_cliques, self.clique_size = self.base.copy(), size
        self.has_all_cliques = add_cliques(
            self.model.state, self._with_cliques, reference, size, box.range_of
        )

    def program(self, box: Box, cuts: Affine | None) -> tuple[Program, Box]:
        """A program that every power flow in the box satisfies, and the box for its variables.

        It has the semidefinite cones, unless linear `cuts` from them are given in their place.
        """
        program = (self._with_cliques if cuts is None or len(cuts) else self.base).copy()
        if cuts is not None:
            program.matrices = []
            program.nonnegative("clique cut", cuts)
        if self.current:
            program.nonnegative("current cap", current_caps(self.current, box))
        if len(self.cycles):
            self.cycles.add_to(program, box)
        if self.dependence:
            self.dependence.add_to(program, box)
        w = self.model.state.physics.w.columns
        program.lower[w] = np.maximum(program.lower[w], box.lower[w] - CONIC_ACCURACY)
        program.upper[w] = np.minimum(program.upper[w], box.upper[w] + CONIC_ACCURACY)
        return program, box.extended(program)

    def errors(self, x: Array) -> Array:
        """For each pair, a solution's two errors as powers: in its current, and in its voltages."""
        pairs = self.model.state.physics.pairs
        errors = np.zeros((2, len(pairs)))
        if self.current:
            errors[0] = excess_current(self.current, x) * np.abs(pairs.z) * pairs.scale**2
            errors[1, self.cycles.pairs] = self.cycles.error(x) * pairs.scale[self.cycles.pairs]
        if self.dependence:
            at_bus = self.dependence.errors(x)
            errors[1] += np.maximum(at_bus[pairs.fr], at_bus[pairs.to])
        return errors

    def variables_of_pairs(self) -> Array:
        """The columns of each pair's P, Q, angle and two voltages; -1 for no angle."""
        if not self.current:
            return np.zeros((0, 5), int)
        pairs, w = self.model.state.physics.pairs, self.model.state.physics.w.columns
        p, q = self.current.x
        angle = np.full(len(pairs), -1)
        angle[self.cycles.pairs] = self.cycles.angle.columns
        return np.column_stack([p.columns, q.columns, angle, w[pairs.fr_level], w[pairs.to_level]])
