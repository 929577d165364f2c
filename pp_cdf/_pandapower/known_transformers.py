"""Transformers whose branches are known from the textbook, to check pandapower's conversion."""

from typing import Any

import numpy as np

from pp_cdf._core.types import Array

BASE_KV = np.array([110.0, 20.0, 10.0])
_SHARED: dict[str, Any] = {
    "hv_bus": 0, "vn_hv_kv": 110.0, "in_service": True, "tap_side": "hv", "tap_pos": 2.0,
    "tap_neutral": 0.0, "tap_min": -9.0, "tap_max": 9.0, "tap_step_percent": 2.5,
    "tap_step_degree": 0.0, "tap_changer_type": "Ratio", "tap_dependency_table": False,
    "id_characteristic_table": np.nan,
}  # fmt: skip
_CELLS: dict[str, dict[str, Any]] = {
    "trafo": {
        "lv_bus": 1, "vn_lv_kv": 20.0, "sn_mva": 10.0, "vk_percent": 10.0, "vkr_percent": 6.0,
        "pfe_kw": 30.0, "i0_percent": 0.5, "shift_degree": 30.0, "parallel": 1.0, "df": 1.0,
        "leakage_resistance_ratio_hv": 0.25, "leakage_reactance_ratio_hv": 0.25,
    },
    "trafo3w": {
        "mv_bus": 1, "lv_bus": 2, "vn_mv_kv": 20.0, "vn_lv_kv": 10.0, "sn_hv_mva": 10.0,
        "sn_mv_mva": 10.0, "sn_lv_mva": 10.0, "vk_hv_percent": 10.0, "vk_mv_percent": 20.0,
        "vk_lv_percent": 15.0, "vkr_hv_percent": 6.0, "vkr_mv_percent": 12.0,
        "vkr_lv_percent": 9.0, "pfe_kw": 0.0, "i0_percent": 0.0, "shift_mv_degree": 30.0,
        "shift_lv_degree": 150.0, "tap_at_star_point": False,
    },
}  # fmt: skip
#: On 1 MVA: the impedance of vk = 10 %, and the admittance of the iron.
_Z, _Y = 0.006 + 0.008j, 0.03 - 0.04j
_RATIO = 1.05


def known_columns(name: str) -> dict[str, Array]:
    """A table with one transformer, whose buses index `BASE_KV`."""
    return {
        column: np.array([cell], dtype=object if isinstance(cell, str) else None)
        for column, cell in (_SHARED | _CELLS[name]).items()
    }


def known_branches(name: str) -> dict[str, Array]:
    """Its branches: the pi equivalent of the T model, or the star of three windings."""
    if name == "trafo3w":
        taps = np.array([_RATIO, 1, 1]) * np.exp(1j * np.radians([0, 30, 150]))
        star = _Z * np.array([1 + 1.5 - 2, 1 + 2 - 1.5, 2 + 1.5 - 1]) / 2
        return {"z": star, "y_fr": np.zeros(3), "y_to": np.zeros(3), "tap": taps}
    hv, lv = np.array([[0.25 * _Z], [0.75 * _Z]])
    z = hv + lv + hv * lv * _Y
    tap = _RATIO * np.exp(1j * np.radians([30]))
    return {"z": z, "y_fr": lv * _Y / z, "y_to": hv * _Y / z, "tap": tap}
