"""CDF-E, the extended Convex DistFlow relaxation, and DistFlow itself.

Coffrin, Hijazi and Van Hentenryck, "DistFlow Extensions for AC Transmission Systems",
arXiv:1506.04773. The variables are the flow and squared current of the series impedance, which
are the paper's S_ij and L_ij less what the from-end shunt takes.
"""

from dataclasses import dataclass

import numpy as np

from pp_cdf._core.program.affine import Affine, Variables
from pp_cdf._core.program.program import Program
from pp_cdf._core.types import Array
from pp_cdf._formulations.pairs import PairFlows, Pairs, end_voltages


@dataclass(frozen=True, eq=False)
class SeriesVariables:
    """Ss = p + jq and Ls = ccm."""

    p: Variables
    q: Variables
    ccm: Variables

    @classmethod
    def add(cls, program: Program, scale: Array, convex: bool) -> "SeriesVariables":
        """Add the variables. A tight cone keeps ccm positive without a bound."""
        p, q = program.variables(len(scale), scale), program.variables(len(scale), scale)
        return cls(p, q, program.variables(len(scale), scale**2, 0.0 if convex else -np.inf))

    @property
    def s(self) -> Affine:
        """Ss."""
        return self.p + 1j * self.q

    def assign(self, x: Array, s: Array, ccm: Array) -> None:
        """Write values of Ss and Ls into x."""
        self.p.assign(x, s.real)
        self.q.assign(x, s.imag)
        self.ccm.assign(x, ccm)


def add_distflow(
    program: Program, pairs: Pairs, w: Affine, convex: bool
) -> tuple[SeriesVariables, PairFlows]:
    """CDF-E, or with `convex=False` the extended DistFlow equations."""
    series = SeriesVariables.add(program, pairs.scale, convex)
    w_fr, w_to = end_voltages(pairs, w)
    program.equal("voltage drop", voltage_drop(pairs.z, w_fr, w_to, series.s, series.ccm))
    add_current_cone(program, series, w_fr, tight=not convex)
    return series, series_flows(pairs.z, series.s, series.ccm)


def voltage_drop(z: Array, w_fr: Affine, w_to: Affine, s: Affine, ccm: Affine) -> Affine:
    """`w_i / |T|² - w_j = 2 Re(Z* Ss) - |Z|² Ls`."""
    return w_fr - w_to - 2 * (z.conj() * s).real + np.abs(z) ** 2 * ccm


def series_flows(z: Array, s: Affine, ccm: Affine) -> PairFlows:
    """The loss equation `Ss_ij + Ss_ji = Z Ls`, solved for the to end."""
    return PairFlows(s_fr=s, s_to=z * ccm - s, ccm=ccm)


def add_current_cone(program: Program, series: SeriesVariables, w_fr: Affine, tight: bool) -> None:
    """`|Ss|² <= (w_i / |T|²) Ls`."""
    scale = series.p.coefficients
    program.cone(
        "current",
        [series.p / scale, series.q / scale],
        w_fr,
        series.ccm / scale**2,
        tight,
        physical=True,
    )
