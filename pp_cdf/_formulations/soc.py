"""SOC-E, the extended second-order cone relaxation in the voltage products W_ij = V_i V_j*.

Over a short branch, w_i / |T|², w_j and W_ij / T agree in their first digits, and the flow is in
the rest. So the variables are their departures from each other, in units of |Z|:

    w_i / |T|² - w_j = |Z| spread
    W_ij / T = (w_i / |T|² + w_j - |Z|² sag) / 2 + j |Z| wi
"""

from dataclasses import dataclass

import numpy as np

from pp_cdf._core.program.affine import Affine, Variables
from pp_cdf._core.program.program import Program
from pp_cdf._core.types import Array
from pp_cdf._formulations.pairs import PairFlows, Pairs, end_voltages


@dataclass(frozen=True, eq=False)
class ProductVariables:
    """The coordinates of W_ij."""

    spread: Variables
    sag: Variables
    wi: Variables


def add_soc(program: Program, pairs: Pairs, w: Affine) -> tuple[ProductVariables, PairFlows]:
    """SOC-E."""
    product = ProductVariables(
        spread=program.variables(len(pairs), 2 * pairs.scale),
        sag=program.variables(len(pairs), pairs.scale**2, lower=0.0),
        wi=program.variables(len(pairs), pairs.scale),
    )
    w_fr, w_to = end_voltages(pairs, w)
    program.equal("voltage spread", w_fr - w_to - np.abs(pairs.z) * product.spread)
    add_product_cone(program, pairs, product, w_fr, w_to)
    return product, ohms_law(pairs.z, product)


def ohms_law(z: Array, product: ProductVariables) -> PairFlows:
    """`Ss_ij = Y* (w_i / |T|² - W_ij / T)` and `Ss_ji = Y* (w_j - W_ij* / T*)`."""
    y_conj = np.exp(1j * np.angle(z))  # Y* |Z|, which has a limit as Z vanishes
    sag = np.abs(z) * product.sag / 2
    across = product.spread / 2 - 1j * product.wi
    # |I|² = |Y|² (w_i / |T|² + w_j - 2 Re(W_ij / T)) is the sag itself.
    return PairFlows(s_fr=y_conj * (sag + across), s_to=y_conj * (sag - across), ccm=product.sag)


def add_product_cone(
    program: Program, pairs: Pairs, product: ProductVariables, w_fr: Affine, w_to: Affine
) -> None:
    """`|W_ij|² <= w_i w_j`, with `w_i w_j - Re(W_ij)²` factored so that nothing cancels."""
    mean = (w_fr + w_to) / 2 - np.abs(pairs.z) ** 2 * product.sag / 4
    legs = [product.spread / (2 * pairs.scale), product.wi / pairs.scale]
    program.cone("voltage product", legs, mean, product.sag / pairs.scale**2, physical=True)
