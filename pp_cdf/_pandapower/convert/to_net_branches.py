"""PowerModels' branches as pandapower's lines, transformers and impedances."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_cdf._core.types import Array, Net
from pp_cdf._pandapower.convert.new_tables import fill_table
from pp_cdf._powermodels.read.components import Components


@dataclass(frozen=True, eq=False)
class _TwoPorts:
    """All branches, in per unit on `base`."""

    z: Array
    y_fr: Array
    y_to: Array
    tap: Array
    fr: Array  # bus id
    to: Array
    kv_fr: Array
    kv_to: Array
    rating: Array  # MVA; NaN without one
    base: float

    @property
    def size(self) -> Array:
        return np.where(np.isnan(self.rating), self.base, self.rating)

    @property
    def max_loading_percent(self) -> Array:
        return np.where(np.isnan(self.rating), np.nan, 100.0)


def add_branches(net: Net, parts: Components, kv: Array) -> None:
    """Lines and transformers where they are exact, and impedances for any other two-port."""
    z, y_fr, y_to, tap = parts.two_ports()
    fr, to = (parts.bus_id("branch", end) for end in ("f_bus", "t_bus"))
    kv_fr, kv_to = (kv[parts.bus_of("branch", end)] for end in ("f_bus", "t_bus"))
    ports = _TwoPorts(z, y_fr, y_to, tap, fr, to, kv_fr, kv_to, _ratings(parts), parts.base)
    is_line = (tap == 1) & (kv_fr == kv_to) & (y_fr == y_to)
    is_trafo = ~is_line & (y_fr == 0) & (y_to == 0)
    other = ~is_line & ~is_trafo
    shorted = other & parts.active["branch"] & (z == 0)
    parts["branch"].fault(shorted, "br_x", "a transformer with charging needs an impedance")
    shared = _shared_columns(parts)
    for table, chosen, columns in (
        ("line", is_line, _as_lines(ports, net.f_hz)),
        ("trafo", is_trafo, _as_transformers(ports)),
        ("impedance", other, _as_impedances(ports)),
    ):
        picked = {
            name: values[chosen] if np.ndim(values) else values
            for name, values in (shared | columns).items()
        }
        fill_table(net, table, range(chosen.sum()), **picked)


def _ratings(parts: Components) -> Array:
    branch = parts["branch"]
    rating = branch.numbers("rate_a", 0.0) * parts.base
    rated = (rating > 0) & np.isfinite(rating)
    by_current = parts.active["branch"] & ~rated & (branch.numbers("c_rating_a") > 0)
    branch.fault(by_current, "c_rating_a", "a net has MVA or current limits, not both; give rate_a")
    return np.where(rated, rating, np.nan)


def _shared_columns(parts: Components) -> dict[str, Any]:
    branch = parts["branch"]
    low, high = (np.degrees(branch.numbers(column)) for column in ("angmin", "angmax"))
    unset = (low == 0) & (high == 0)
    return {
        "name": branch.index.astype(str).to_numpy(),
        "in_service": parts.active["branch"],
        "min_va_diff_degree": np.where(unset | (low < -359.999), np.nan, low),
        "max_va_diff_degree": np.where(unset | (high > 359.999), np.nan, high),
    }


def _as_lines(ports: _TwoPorts, f_hz: float) -> dict[str, Any]:
    ohm = ports.kv_fr**2 / ports.base
    return {
        "from_bus": ports.fr,
        "to_bus": ports.to,
        "length_km": 1.0,
        "r_ohm_per_km": ports.z.real * ohm,
        "x_ohm_per_km": ports.z.imag * ohm,
        "c_nf_per_km": ports.y_fr.imag / ohm / (np.pi * f_hz) * 1e9,
        "g_us_per_km": 2e6 * ports.y_fr.real / ohm,
        "max_i_ka": ports.rating / (np.sqrt(3) * ports.kv_fr),
        "df": 1.0,
        "parallel": 1,
        "max_loading_percent": ports.max_loading_percent,
    }


def _as_transformers(ports: _TwoPorts) -> dict[str, Any]:
    percent = 100 * ports.size / ports.base
    return {
        "hv_bus": ports.fr,
        "lv_bus": ports.to,
        "sn_mva": ports.size,
        "vn_hv_kv": ports.kv_fr,
        "vn_lv_kv": ports.kv_to,
        "vk_percent": np.where(ports.z.imag < 0, -1, 1) * np.abs(ports.z) * percent,
        "vkr_percent": ports.z.real * percent,
        "pfe_kw": 0.0,
        "i0_percent": 0.0,
        "shift_degree": np.degrees(np.angle(ports.tap)),
        "tap_side": "hv",
        "tap_changer_type": "Ratio",
        "tap_neutral": 0,
        "tap_min": 1,
        "tap_max": 1,
        "tap_pos": 1,
        "tap_step_percent": 100 * (np.abs(ports.tap) - 1),
        "df": 1.0,
        "parallel": 1,
        "max_loading_percent": ports.max_loading_percent,
    }


def _as_impedances(ports: _TwoPorts) -> dict[str, Any]:
    z, tap, own_base = ports.z, ports.tap, ports.size / ports.base
    y = 1 / np.where(z == 0, 1, z)
    z_fr, z_to = z * tap.conj() * own_base, z * tap * own_base
    shunt_fr = ((y + ports.y_fr) / np.abs(tap) ** 2 - y / tap.conj()) / own_base
    shunt_to = (y + ports.y_to - y / tap) / own_base
    return {
        "from_bus": ports.fr,
        "to_bus": ports.to,
        "sn_mva": ports.size,
        "rft_pu": z_fr.real,
        "xft_pu": z_fr.imag,
        "rtf_pu": z_to.real,
        "xtf_pu": z_to.imag,
        "gf_pu": shunt_fr.real,
        "bf_pu": shunt_fr.imag,
        "gt_pu": shunt_to.real,
        "bt_pu": shunt_to.imag,
        "max_loading_percent": np.nan_to_num(ports.max_loading_percent),
    }
