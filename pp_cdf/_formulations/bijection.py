"""The paper's bijection between the solutions of SOC-E and CDF-E.

Both models of one network have the same variables apart from those of the bus pairs.
"""

import numpy as np

from pp_cdf._core.types import Array
from pp_cdf._formulations.cdf import SeriesVariables
from pp_cdf._formulations.pairs import Pairs
from pp_cdf._formulations.soc import ProductVariables


def soc_to_cdf(pairs: Pairs, product: ProductVariables, series: SeriesVariables, x: Array) -> Array:
    """`Ss = Y* (w_i / |T|² - W_ij / T)` and `Ls = |Y|² (w_i / |T|² + w_j - 2 Re(W_ij / T))`."""
    sag = product.sag.value(x)
    drop = (product.spread.value(x) + np.abs(pairs.z) * sag) / 2 - 1j * product.wi.value(x)
    mapped = x.copy()
    series.assign(mapped, np.exp(1j * np.angle(pairs.z)) * drop, sag)
    return mapped


def cdf_to_soc(pairs: Pairs, series: SeriesVariables, product: ProductVariables, x: Array) -> Array:
    """`W_ij = T (w_i / |T|² - Z* Ss)`."""
    ccm = series.ccm.value(x)
    drop = np.exp(-1j * np.angle(pairs.z)) * series.s.value(x)
    mapped = x.copy()
    product.spread.assign(mapped, 2 * drop.real - np.abs(pairs.z) * ccm)
    product.sag.assign(mapped, ccm)
    product.wi.assign(mapped, -drop.imag)
    return mapped
