"""PowerModels' branches as pandapower's lines, transformers and impedances."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_cdf._core.types import Array, Net
from pp_cdf._pandapower.convert.new_tables import fill_table, fill_with_rows
from pp_cdf._pandapower.convert.to_net_notes import note_on
from pp_cdf._powermodels.read.components import Components

#: pandapower divides by the leakage impedance on each side, so no side's share may be zero.
_LEAST_LEAKAGE_SHARE = 1e-9
#: How far the leakage on the hv side may be from what its two shares give, relative to all of it.
_LEAKAGE_TOLERANCE = 1e-8
#: Degrees: MATPOWER writes 360 for no angle limit, which has been through radians since.
_NO_ANGLE_LIMIT = 359.999


@dataclass(frozen=True, eq=False)
class _TwoPorts:
    """All branches, in per unit on `base`."""

    z: Array
    z_to: Array  # as seen from the to end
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


@dataclass(frozen=True, eq=False)
class _Tees:
    """pandapower's transformer model: a magnetising admittance between two leakage impedances."""

    z: Array
    y: Array
    r_share: Array  # on the hv side
    x_share: Array
    is_exact: Array  # where no T is equivalent, it has only the series impedance

    @classmethod
    def of(cls, ports: _TwoPorts) -> "_Tees":
        """The delta-star transformation of each branch."""
        y = ports.y_fr + ports.y_to + ports.z * ports.y_fr * ports.y_to
        z_hv, z_lv = (ports.z * far / np.where(y == 0, 1, y) for far in (ports.y_to, ports.y_fr))
        z = z_hv + z_lv
        r_share, x_share = _leakage_share(z_hv.real, z.real), _leakage_share(z_hv.imag, z.imag)
        missed = np.abs(r_share * z.real + 1j * x_share * z.imag - z_hv)
        # pandapower's magnetising current is never capacitive.
        is_exact = (y.imag <= 0) & (missed < _LEAKAGE_TOLERANCE * np.abs(z))
        r_share, x_share = (np.where(is_exact, share, 0.5) for share in (r_share, x_share))
        return cls(np.where(is_exact, z, ports.z), y * is_exact, r_share, x_share, is_exact)


def _leakage_share(on_hv_side: Array, total: Array) -> Array:
    share = np.divide(on_hv_side, total, out=np.full(len(total), 0.5), where=total != 0)
    return np.asarray(share.clip(_LEAST_LEAKAGE_SHARE, 1 - _LEAST_LEAKAGE_SHARE))


def add_branches(net: Net, case: Components, kv: Array, notes: list[str], is_psse: bool) -> None:
    """Transformers as trafos, and other branches as lines or, where no line fits, impedances."""
    branch, (z, y_fr, y_to, tap) = case["branch"], case.two_ports()
    z_to = z + branch.numbers("br_r_asym", 0.0) + 1j * branch.numbers("br_x_asym", 0.0)
    fr, to = (case.bus_id("branch", end) for end in ("f_bus", "t_bus"))
    kv_fr, kv_to = (kv[case.bus_of("branch", end)] for end in ("f_bus", "t_bus"))
    ports = _TwoPorts(z, z_to, y_fr, y_to, tap, fr, to, kv_fr, kv_to, _ratings(case), case.base)
    with np.errstate(all="ignore"):  # a branch out of service may hold any number
        tees, has_shunt = _Tees.of(ports), (y_fr != 0) | (y_to != 0)
    # Many MATPOWER cases give their lines a ratio of 1, which marks them as transformers.
    is_marked = branch.flags("transformer", False) & (is_psse | (kv_fr != kv_to))
    is_trafo = is_marked | (tap != 1) | ((kv_fr != kv_to) & (tees.is_exact | ~has_shunt))
    branch.fault(is_trafo & (tap != 1) & (z != z_to), "br_x_asym", "is not read for a transformer")
    is_trafo &= z == z_to
    is_line = ~is_trafo & (kv_fr == kv_to) & (y_fr == y_to) & (z == z_to)
    shared = _shared_columns(case)
    fill_with_rows(net, "line", is_line, shared | _as_lines(ports, net.f_hz))
    fill_with_rows(net, "trafo", is_trafo, shared | _as_transformers(ports, tees))
    fill_with_rows(net, "impedance", ~is_line & ~is_trafo, shared | _as_impedances(ports))
    # With these columns, runpp needs a value in them for every trafo that a user adds.
    leakage = net.trafo.filter(like="leakage_")
    if np.allclose(leakage.to_numpy(float), 0.5, rtol=0, atol=_LEAKAGE_TOLERANCE):
        net.trafo = net.trafo.drop(columns=leakage.columns)
    beside = is_trafo & has_shunt & ~tees.is_exact
    _add_charging(net, ports, beside, shared)
    notes += note_on(
        branch,
        beside,
        "a trafo cannot hold this transformer's charging, so shunts named 'charging of branch' do. "
        "Its loading does not count them, and its outage leaves them in service",
    )


def _add_charging(net: Net, ports: _TwoPorts, chosen: Array, shared: dict[str, Any]) -> None:
    """The shunt admittances of some branches, as shunts at their buses."""
    power = np.r_[ports.y_fr / np.abs(ports.tap) ** 2, ports.y_to].conj() * ports.base
    ends = np.tile(chosen, 2) & (power != 0)
    if not ends.any():
        return
    added = {
        "name": [f"charging of branch {name}" for name in np.tile(shared["name"], 2)[ends]],
        "bus": np.r_[ports.fr, ports.to][ends],
        "p_mw": power.real[ends],
        "q_mvar": power.imag[ends],
        "vn_kv": np.r_[ports.kv_fr, ports.kv_to][ends],
        "step": np.ones(ends.sum(), int),
        "max_step": np.ones(ends.sum(), int),
        "in_service": np.tile(shared["in_service"], 2)[ends],
    }
    columns = {name: [*net.shunt[name], *values] for name, values in added.items()}
    fill_table(net, "shunt", range(len(net.shunt) + ends.sum()), **columns)


def _ratings(case: Components) -> Array:
    branch = case["branch"]
    rating = branch.numbers("rate_a", 0.0) * case.base
    rated = (rating > 0) & np.isfinite(rating)
    by_current = case.active["branch"] & ~rated & (branch.numbers("c_rating_a") > 0)
    branch.fault(by_current, "c_rating_a", "a net has MVA or current limits, not both; give rate_a")
    return np.where(rated, rating, np.nan)


def _shared_columns(case: Components) -> dict[str, Any]:
    branch = case["branch"]
    low, high = (np.degrees(branch.numbers(column)) for column in ("angmin", "angmax"))
    unset = (low == 0) & (high == 0)
    return {
        "name": branch.index.astype(str).to_numpy(),
        "in_service": case.active["branch"],
        "min_va_diff_degree": np.where(unset | (low < -_NO_ANGLE_LIMIT), np.nan, low),
        "max_va_diff_degree": np.where(unset | (high > _NO_ANGLE_LIMIT), np.nan, high),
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


def _as_transformers(ports: _TwoPorts, tees: _Tees) -> dict[str, Any]:
    percent = 100 * ports.size / ports.base
    return {
        "leakage_resistance_ratio_hv": tees.r_share,
        "leakage_reactance_ratio_hv": tees.x_share,
        "hv_bus": ports.fr,
        "lv_bus": ports.to,
        "sn_mva": ports.size,
        "vn_hv_kv": ports.kv_fr,
        "vn_lv_kv": ports.kv_to,
        "vk_percent": np.where(tees.z.imag < 0, -1, 1) * np.abs(tees.z) * percent,
        "vkr_percent": tees.z.real * percent,
        "pfe_kw": 1000 * tees.y.real * ports.base,
        "i0_percent": 100 * np.abs(tees.y) * ports.base / ports.size,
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
    rebase = ports.size / ports.base
    z_fr, z_to = ports.z * rebase, ports.z_to * rebase
    shunt_fr, shunt_to = ports.y_fr / rebase, ports.y_to / rebase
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
