"""The impedances, shunts and ratios of a net's branch elements, on a 1 MVA base."""

from typing import Any

import numpy as np
import pandas as pd

from pp_cdf._core.network.network import Branches
from pp_cdf._core.sheet import Sheet, require_finite
from pp_cdf._core.types import Array
from pp_cdf._pandapower import private
from pp_cdf._pandapower.options import PowerFlowOptions
from pp_cdf._pandapower.read.thyristors import ANGLE, Thyristors
from pp_cdf._pandapower.schema import SCHEMAS, TERMINALS
from pp_cdf._pandapower.tables import Tables

_MICRO, _NANO = 1e-6, 1e-9
#: Per kelvin: pandapower's temperature coefficient for a line that states none.
_DEFAULT_ALPHA = 4e-3
#: Share of its capacitor's susceptance: a tcsc with less is too near resonance to be a branch.
_NEAR_RESONANCE = 0.1
_TAP_NUMBERS = ("pos", "neutral", "min", "max", "step_percent", "step_degree")
_CHARACTERISTICS = ("id_characteristic", "step", "voltage_ratio", "angle_deg")


def live_branches(
    tables: Tables, name: str, ends: Array, live: Array, base_kv: Array, options: PowerFlowOptions
) -> Branches:
    """A table's live branches, winding by winding. Other elements may hold any numbers."""
    sheet, used = tables[name], np.asarray(live.any(axis=0))
    fr, to = ends.reshape(-1, 2).T
    with np.errstate(all="ignore"):
        if name in ("trafo", "trafo3w"):
            columns = _transformers(tables, sheet, used, ends, base_kv, options)
        else:
            columns = _PLAIN[name](tables, used, base_kv[fr] ** 2, options)
        branches = Branches.of(fr=fr, to=to, **{"z_to": columns["z"], **columns})
        sound = np.isfinite(sum(vars(branches).values())) & (branches.tap != 0)
    sheet.fault(
        (live & ~sound.reshape(live.shape)).any(axis=0),
        "",
        "its parameters, its tap position and its buses' vn_kv give no finite impedance and ratio",
    )
    return branches[live.ravel()]


def warming(line: Sheet) -> Array:
    """The factor by which each line's temperature raises its resistance."""
    return 1 + line.numbers("alpha", _DEFAULT_ALPHA) * (
        line.numbers("temperature_degree_celsius") - 20
    )


def _lines(tables: Tables, used: Array, ohm: Array, options: PowerFlowOptions) -> dict[str, Array]:
    line = tables["line"]
    km, parallel = line.numbers("length_km"), line.numbers("parallel", 1.0)
    r = line.numbers("r_ohm_per_km")
    if options.consider_line_temperature:
        require_finite(line, ("temperature_degree_celsius",), used)
        tables.raise_faults()
        r = r * warming(line)
    b = 2 * _NANO * np.pi * float(tables.net.get("f_hz", 50.0)) * line.numbers("c_nf_per_km")
    y = (_MICRO * line.numbers("g_us_per_km", 0.0) + 1j * b) * ohm * km * parallel / 2
    return {
        "z": (r + 1j * line.numbers("x_ohm_per_km")) * km / ohm / parallel,
        "y_fr": y,
        "y_to": y,
    }


def _impedances(tables: Tables, *_: object) -> dict[str, Array]:
    number, base = tables["impedance"].numbers, tables["impedance"].numbers("sn_mva")
    return {
        "z": (number("rft_pu") + 1j * number("xft_pu")) / base,
        "z_to": (number("rtf_pu") + 1j * number("xtf_pu")) / base,
        "y_fr": (number("gf_pu", 0.0) + 1j * number("bf_pu", 0.0)) * base,
        "y_to": (number("gt_pu", 0.0) + 1j * number("bt_pu", 0.0)) * base,
    }


def _xwards(tables: Tables, _: Array, ohm: Array, __: PowerFlowOptions) -> dict[str, Array]:
    return {"z": (tables["xward"].numbers("r_ohm") + 1j * tables["xward"].numbers("x_ohm")) / ohm}


def _switches(tables: Tables, _: Array, ohm: Array, options: PowerFlowOptions) -> dict[str, Array]:
    direction = options.switch_rx_ratio + 1j
    return {"z": tables["switch"].numbers("z_ohm", 0.0) / ohm * direction / abs(direction)}


def fixed_susceptance(tcsc: Sheet) -> Array:
    """Each tcsc's susceptance at its angle, or its capacitor's if it regulates near resonance."""
    thyristors, capacitor = Thyristors(tcsc), 1 / tcsc.numbers("x_cvar_ohm")
    present = thyristors.susceptance(tcsc.numbers(ANGLE))
    is_resonant = np.abs(present) < _NEAR_RESONANCE * np.abs(capacitor)
    return np.where(thyristors.regulates & is_resonant, capacitor, present)


def _series_capacitors(
    tables: Tables, _: Array, ohm: Array, __: PowerFlowOptions
) -> dict[str, Array]:
    return {"z": 1j / (fixed_susceptance(tables["tcsc"]) * ohm)}


_PLAIN: dict[str, Any] = {
    "line": _lines,
    "impedance": _impedances,
    "xward": _xwards,
    "switch": _switches,
    "tcsc": _series_capacitors,
}


def star_shunts(tables: Tables, base_kv: Array) -> Array:
    """The admittance of each three-winding transformer's iron, if it lies at the star point."""
    number = tables["trafo3w"].numbers
    iron, apparent = number("pfe_kw") / 1e3, number("sn_hv_mva") * number("i0_percent") / 100
    magnetising = np.sqrt((apparent**2 - iron**2).clip(min=0))
    return (iron - 1j * magnetising) * (base_kv / number("vn_hv_kv")) ** 2


def _transformers(
    tables: Tables, sheet: Sheet, used: Array, ends: Array, kv: Array, options: PowerFlowOptions
) -> dict[str, Array]:
    """pandapower converts transformers, since it has many kinds of tap changer."""
    schema = SCHEMAS[sheet.name]
    columns = {column: sheet.numbers(column) for column in schema.required + schema.positive}
    columns |= {column: sheet.numbers(column, value) for column, value in schema.defaults.items()}
    columns |= {f"{label}_bus": ends[k, :, end] for label, k, end in TERMINALS[sheet.name]}
    columns |= _tap_columns(sheet) | _spline_values(tables, sheet, used) | {"in_service": used}
    frames: dict[str, Any] = {sheet.name: {name: values[used] for name, values in columns.items()}}
    is_tabular = columns["tap_dependency_table"][used].any()
    if is_tabular or sheet.name == "trafo3w":  # for the others, pandapower takes plain columns
        frames[sheet.name] = pd.DataFrame(frames[sheet.name])
    if is_tabular:
        table = tables["trafo_characteristic_table"]
        listed = [c for c in table.frame if c in _CHARACTERISTICS or str(c).startswith("vk")]
        frames[table.name] = pd.DataFrame({column: table.numbers(column) for column in listed})
    try:
        converted = private.transformer_branches(sheet.name, frames, kv, options)
    except UserWarning as refusal:  # pandapower raises these as errors
        sheet.fault(used, "", f"pandapower cannot convert one of these: {refusal}")
        sheet.raise_faults()
    filled = {name: np.ones(ends.shape[:2], complex) for name in converted}
    for name, values in converted.items():
        filled[name][:, used] = values.reshape(len(ends), -1)
    return {name: values.ravel() for name, values in filled.items()}


def _tap_columns(sheet: Sheet) -> dict[str, Array]:
    columns = {
        "tap_dependency_table": sheet.flags("tap_dependency_table", False),
        "id_characteristic_table": sheet.numbers("id_characteristic_table"),
    }
    for tap in ("tap", "tap2") if "tap2_pos" in sheet else ("tap",):
        columns |= {f"{tap}_{name}": sheet.numbers(f"{tap}_{name}") for name in _TAP_NUMBERS}
        columns[f"{tap}_side"] = sheet.texts(f"{tap}_side")
        columns[f"{tap}_changer_type"] = tap_kinds(sheet, tap)
    if sheet.name == "trafo3w":
        columns["tap_at_star_point"] = sheet.flags("tap_at_star_point", False)
        if "loss_side" in sheet:
            columns["loss_side"] = sheet.texts("loss_side")
    return columns


def tap_kinds(sheet: Sheet, tap: str = "tap") -> Array:
    """Each tap changer's type, also in a net from before pandapower 3 named them."""
    if f"{tap}_changer_type" in sheet or f"{tap}_phase_shifter" not in sheet:
        return sheet.texts(f"{tap}_changer_type")
    return np.where(sheet.flags(f"{tap}_phase_shifter", False), "Ideal", "Ratio").astype(object)


def follows_splines(sheet: Sheet) -> Array:
    """Which transformers take their impedance from `net.characteristic`, as before version 3."""
    return sheet.flags("tap_dependent_impedance", False) & ("tap_dependency_table" not in sheet)


def _spline_values(tables: Tables, sheet: Sheet, used: Array) -> dict[str, Array]:
    """The short-circuit voltages at the present tap positions."""
    flagged, curves = used & sheet.flags("tap_dependent_impedance", False), tables["characteristic"]
    follows = flagged & follows_splines(sheet)
    if (ignored := flagged & ~follows & ~sheet.flags("tap_dependency_table", False)).any():
        tables.notes.append(
            f"{sheet.named(ignored)}: as in runpp, tap_dependent_impedance has no effect in a "
            "table that has the column tap_dependency_table"
        )
    if not follows.any():
        return {}
    values, lacking = {}, follows
    for column in (c for c in SCHEMAS[sheet.name].required if c.startswith("vk")):
        link, values[column] = f"{column}_characteristic", sheet.numbers(column).copy()
        linked, row = follows & ~np.isnan(sheet.numbers(link)), sheet.positions(link, curves)
        sheet.fault(linked & (row < 0), link, "is not in net.characteristic")
        for element in np.flatnonzero(linked & (row >= 0)):
            curve = curves.frame["object"].iat[row[element]]
            values[column][element] = float(curve(sheet.numbers("tap_pos")[element]))
        lacking = lacking & ~linked
    sheet.fault(lacking, "tap_dependent_impedance", "is set, but no characteristic is named")
    return values
