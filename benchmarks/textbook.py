"""The baseline: SOC-E exactly as the paper prints it, unscaled, on Clarabel's default settings."""

import time
from pathlib import Path

import clarabel
import numpy as np

from pp_cdf import powermodels
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.program import Program
from pp_cdf._powermodels.read.case import build_case
from pp_cdf._powermodels.read.components import Components


def solve(path: Path) -> tuple[float, float, str]:
    """The solver's seconds, its objective and its status."""
    network = build_case(Components(powermodels.parse_file(path))).network
    buses, branches, limits = len(network.buses), network.branches, network.limits
    program = Program()
    ends, pair = np.unique(np.c_[branches.fr, branches.to], axis=0, return_inverse=True)
    w, wr, wi = program.variables(buses), program.variables(len(ends)), program.variables(len(ends))
    pg, qg = (program.variables(len(network.units)) for _ in range(2))
    p_fr, q_fr, p_to, q_to = (program.variables(len(branches)) for _ in range(4))

    y, tap, product = 1 / branches.z, branches.tap, (wr + 1j * wi)[pair]
    s_fr, s_to = p_fr + 1j * q_fr, p_to + 1j * q_to
    equations = [
        (y + branches.y_fr).conj() / abs(tap) ** 2 * w[branches.fr]
        - y.conj() / tap * product
        - s_fr,
        (y + branches.y_to).conj() * w[branches.to] - (y / tap).conj() * product.conj() - s_to,
        (pg + 1j * qg).sum_by(network.units.bus, buses)
        - network.demand
        - network.buses.shunt.conj() * w
        - s_fr.sum_by(branches.fr, buses)
        - s_to.sum_by(branches.to, buses),
    ]
    zero = Affine.stack([part for equation in equations for part in (equation.real, equation.imag)])

    rows = []
    for x, quantity, power in ((w, Quantity.VM, 2), (pg, Quantity.P, 1), (qg, Quantity.Q, 1)):
        bounds = limits.hard_range(quantity, len(x))
        rows += [x - bounds.lower.value**power, bounds.upper.value**power - x]
    angle = limits.hard_range(Quantity.ANGLE, len(branches))
    rows += [
        np.tan(angle.upper.value) * product.real - product.imag,
        product.imag - np.tan(angle.lower.value) * product.real,
    ]
    nonnegative = Affine.stack(rows)

    w_fr, w_to = w[ends[:, 0]], w[ends[:, 1]]
    rating = limits.hard_range(Quantity.APPARENT, 2 * len(branches)).upper.value[::2]
    rated = np.flatnonzero(np.isfinite(rating))
    discs = [
        Affine.interleave([Affine.of(rating[rated]), p[rated], q[rated]])
        for p, q in ((p_fr, q_fr), (p_to, q_to))
    ]
    everything = Affine.stack(
        [zero, nonnegative, Affine.interleave([w_fr + w_to, w_fr - w_to, 2 * wr, 2 * wi]), *discs]
    )
    cones = [clarabel.ZeroConeT(len(zero)), clarabel.NonnegativeConeT(len(nonnegative))]
    cones += [clarabel.SecondOrderConeT(4)] * len(ends) + [clarabel.SecondOrderConeT(3)] * (
        2 * len(rated)
    )

    cost = network.objectives[0].polynomials
    squares = (np.sqrt(2 * cost.c2) * pg).matrix(len(program))
    linear = (cost.c1 * pg).total().matrix(len(program)).toarray()[0]
    data = (
        (squares.T @ squares).tocsc(),
        linear,
        -everything.matrix(len(program)).tocsc(),
        everything.constant,
    )
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    start = time.perf_counter()
    solution = clarabel.DefaultSolver(*data, cones, settings).solve()
    return time.perf_counter() - start, solution.obj_val + cost.c0.sum(), str(solution.status)
