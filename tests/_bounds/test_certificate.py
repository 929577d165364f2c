"""Programs small enough to solve by hand, with duals that would prove too much if trusted."""

import numpy as np
import pytest

from pp_cdf._bounds.certificate import dual_bound
from pp_cdf._bounds.propagation import Box
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.program import Program
from pp_cdf._core.program.solution import Solution, Status

BOX, ONE = Box(np.array([-3.0]), np.array([3.0])), Affine.of(np.ones(1))


def minimising_x():
    program = Program()
    x = program.variables(1)
    program.minimise(x)
    return program, x


def proven(program, x=0.0, duals=(0.0,), **more):
    claim = Solution(Status.SOLVED, "test", "", x=np.array([x]), duals=np.array(duals), **more)
    return dual_bound(program, claim, BOX)


@pytest.mark.parametrize(("duals", "bound"), [((1, 0), 1), ((0.5, 0), -1), ((0, -1), -3)])
def test_a_residual_is_charged_and_a_wrong_sign_is_ignored(duals, bound):
    """Within 1 <= x <= 2. Half the dual leaves `0.5 + 0.5 x`, and the wrong sign would prove 2."""
    program, x = minimising_x()
    program.nonnegative("at least", x - 1)
    program.nonnegative("at most", 2 - x)
    assert proven(program, duals=np.array(duals, float)) == pytest.approx(bound)


@pytest.mark.parametrize("rotated", [False, True])
@pytest.mark.parametrize("on_u", [1.0, 0.1, -1.0])
def test_duals_outside_the_dual_cone_prove_no_more_than_the_optimum(on_u, rotated):
    """With x² <= 1, the least x is -1."""
    program, x = minimising_x()
    program.cone("disc", [x], ONE, ONE if rotated else None)
    duals = [on_u / 2, on_u / 2, 1] if rotated else [on_u, 0, 1]
    bound = proven(program, cone_duals=[np.array(duals)[:, None]])
    assert bound <= -1 and (on_u < 1 or bound == pytest.approx(-1))


@pytest.mark.parametrize("diagonal", [0.5, 0.1])
def test_an_indefinite_dual_matrix_proves_no_more_than_the_optimum(diagonal):
    """With `[[1, x], [x, 1]]` semidefinite, the least x is -1."""
    program, x = minimising_x()
    program.semidefinite(Affine.stack([ONE, x, ONE]), 2)
    bound = proven(program, matrix_duals=[np.array([[[diagonal, 0.5], [0.5, diagonal]]])])
    assert bound <= -1 and (diagonal < 0.5 or bound == pytest.approx(-1))


@pytest.mark.parametrize(("at", "bound"), [(-0.5, -0.25), (-1.0, -3.0), (-0.25, -1.5625)])
def test_a_square_counts_by_its_tangent(at, bound):
    """`x + x² >= (1 + 2 a) x - a²`, which is the optimum of -1/4 only at a = -1/2."""
    program, x = minimising_x()
    program.minimise(0 * x, x)
    assert proven(program, x=at) == pytest.approx(bound)
