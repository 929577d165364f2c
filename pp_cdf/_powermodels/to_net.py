"""From MATPOWER or PowerModels data to a pandapower net that states the same problem."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_cdf._pandapower.private import empty_net
from pp_cdf._powermodels.components import Components
from pp_cdf._powermodels.reading import read_data
from pp_cdf._types import Array, Net
from pp_cdf._warnings import warn

_UNREAD = ("A", "l", "u", "N", "H", "Cw", "fparm", "if.map", "if.lims", "reserves.req")


def from_mpc(path: str | os.PathLike[str]) -> Net:
    """Read a MATPOWER ``.m`` or PowerModels ``.json`` file as a pandapower net.

    The net has the case's admittances, limits and costs, its angle limits and a free slack
    voltage. Its ratings are in MVA, so solve it with ``flow_limit="apparent"``. Buses keep their
    numbers; the name of a gen or branch is its row number in the file.

    Raises:
        InvalidNet: if the file is not such a case, or has components that are not supported.
    """
    data = read_data(path)
    parts, net = Components(data), empty_net()
    net.update(name=str(data.get("name", "")), sn_mva=parts.base)
    bus = parts["bus"]
    kv = np.where(bus.numbers("base_kv") > 0, bus.numbers("base_kv"), 1.0)
    names = np.where(bus.texts("name") == "", bus.index.astype(str), bus.texts("name"))
    _fill(
        net,
        "bus",
        bus.index,
        name=names,
        vn_kv=kv,
        type="b",
        zone=bus.numbers("zone"),
        in_service=parts.active["bus"],
        min_vm_pu=bus.numbers("vmin"),
        max_vm_pu=bus.numbers("vmax"),
    )
    _add_demands(net, parts, kv)
    _add_gens(net, parts)
    _add_branches(net, parts, kv)
    _add_dclines(net, parts, is_matpower=Path(path).suffix.lower() == ".m")
    _add_costs(net, parts)
    parts.raise_faults()
    unread = [f"mpc.{name}" for name in _UNREAD if data.get(name)]
    if (parts["gen"].numbers("pc1", 0.0) != parts["gen"].numbers("pc2", 0.0)).any():
        unread.append("the gens' capability curves (Pc1 to Qc2max)")
    if unread:
        warn([f"{path}: not converted: {', '.join(unread)}"])
    return net


def _fill(net: Net, table: str, index: Any, **columns: Any) -> None:
    """Set a table, with pandapower's own columns first and of its own types."""
    if len(index):
        frame = pd.DataFrame(columns, index=index)
        for column, dtype in net[table].dtypes.items():
            if column not in frame and isinstance(dtype, np.dtype) and dtype.kind in "iu":
                dtype = np.dtype(float)  # plain integers cannot be empty
            unset = False if dtype.kind == "b" else np.nan if dtype.kind == "f" else None
            frame[column] = (
                frame[column] if column in frame else pd.Series(unset, frame.index)
            ).astype(dtype)
        net[table] = frame[list(dict.fromkeys([*net[table], *frame]))]


def _label(parts: Components, name: str, column: str) -> Array:
    return parts["bus"].index.to_numpy()[parts.bus_of(name, column)]


def _add_demands(net: Net, parts: Components, kv: Array) -> None:
    load, shunt, base = parts["load"], parts["shunt"], parts.base
    constant_power = {column: 0.0 for column in net.load if column.startswith("const_")}
    _fill(
        net,
        "load",
        range(len(load)),
        bus=_label(parts, "load", "load_bus"),
        p_mw=load.numbers("pd") * base,
        q_mvar=load.numbers("qd") * base,
        scaling=1.0,
        in_service=parts.active["load"],
        **constant_power,
    )
    _fill(
        net,
        "shunt",
        range(len(shunt)),
        bus=_label(parts, "shunt", "shunt_bus"),
        p_mw=shunt.numbers("gs") * base,
        q_mvar=-shunt.numbers("bs") * base,
        vn_kv=kv[parts.bus_of("shunt", "shunt_bus")],
        step=1,
        max_step=1,
        in_service=parts.active["shunt"],
    )


def _add_gens(net: Net, parts: Components) -> None:
    gen, bus, active = parts["gen"], parts.bus_of("gen", "gen_bus"), parts.active["gen"]
    is_reference = parts["bus"].numbers("bus_type") == 3
    # Best first: running gens, those at a reference bus, large ones.
    order = np.lexsort((-gen.numbers("pmax", np.inf), ~is_reference[bus], ~active))
    leader = np.zeros(len(parts["bus"]), int)
    leader[bus[order[::-1]]] = order[::-1]
    slack, island = is_reference[bus] & (leader[bus] == np.arange(len(gen))), parts.islands()[bus]
    slack[order[np.unique(island[order], return_index=True)[1]]] = True
    slack &= active
    angles = (
        pd.Series(parts["bus"].numbers("va", 0.0)[bus[slack]])
        .groupby(island[slack])
        .transform("nunique")
    )
    parts["bus"].fault(
        bus[slack][angles.to_numpy() > 1],
        "va",
        "reference buses of one island with different angles are not supported",
    )
    limits = {
        f"{side}_{unit}": gen.numbers(unit[0] + side) * parts.base
        for side in ("min", "max")
        for unit in ("p_mw", "q_mvar")
    }
    _fill(
        net,
        "gen",
        range(len(gen)),
        name=gen.index.astype(str),
        bus=_label(parts, "gen", "gen_bus"),
        p_mw=gen.numbers("pg", 0.0) * parts.base,
        vm_pu=gen.numbers("vg", 1.0)[leader[bus]],  # runpp takes one set point for each bus
        scaling=1.0,
        slack=slack,
        slack_weight=slack * 1.0,
        controllable=True,
        in_service=active,
        **limits,
    )


def _add_branches(net: Net, parts: Components, kv: Array) -> None:
    """Lines and transformers where they are exact, and impedances for any other two-port."""
    branch, base = parts["branch"], parts.base
    z, y_fr, y_to, tap = parts.two_ports()
    fr, to = _label(parts, "branch", "f_bus"), _label(parts, "branch", "t_bus")
    kv_fr, kv_to = kv[parts.bus_of("branch", "f_bus")], kv[parts.bus_of("branch", "t_bus")]
    rating = branch.numbers("rate_a", 0.0) * base
    rated = (rating > 0) & np.isfinite(rating)
    branch.fault(
        parts.active["branch"] & ~rated & (branch.numbers("c_rating_a") > 0),
        "c_rating_a",
        "a net has MVA or current limits, not both; give rate_a",
    )
    low, high = (np.degrees(branch.numbers(column)) for column in ("angmin", "angmax"))
    unset = (low == 0) & (high == 0)
    shared = {
        "name": branch.index.astype(str).to_numpy(),
        "in_service": parts.active["branch"],
        "min_va_diff_degree": np.where(unset | (low < -359.999), np.nan, low),
        "max_va_diff_degree": np.where(unset | (high > 359.999), np.nan, high),
    }

    def add(table: str, chosen: Array, **columns: Any) -> None:
        picked = {
            name: values[chosen] if np.ndim(values) else values
            for name, values in (shared | columns).items()
        }
        _fill(net, table, range(chosen.sum()), **picked)

    is_line = (tap == 1) & (kv_fr == kv_to) & (y_fr == y_to)
    is_trafo = ~is_line & (y_fr == 0) & (y_to == 0)
    percent, ohm = np.where(rated, 100.0, np.nan), kv_fr**2 / base
    add(
        "line",
        is_line,
        from_bus=fr,
        to_bus=to,
        length_km=1.0,
        r_ohm_per_km=z.real * ohm,
        x_ohm_per_km=z.imag * ohm,
        c_nf_per_km=y_fr.imag / ohm / (np.pi * net.f_hz) * 1e9,
        g_us_per_km=2e6 * y_fr.real / ohm,
        max_i_ka=np.where(rated, rating, np.nan) / (np.sqrt(3) * kv_fr),
        df=1.0,
        parallel=1,
        max_loading_percent=percent,
    )
    size = np.where(rated, rating, base)
    add(
        "trafo",
        is_trafo,
        hv_bus=fr,
        lv_bus=to,
        sn_mva=size,
        vn_hv_kv=kv_fr,
        vn_lv_kv=kv_to,
        vk_percent=np.where(z.imag < 0, -1, 1) * np.abs(z) * (100 * size / base),
        vkr_percent=z.real * (100 * size / base),
        pfe_kw=0.0,
        i0_percent=0.0,
        shift_degree=np.degrees(np.angle(tap)),
        tap_side="hv",
        tap_changer_type="Ratio",
        tap_neutral=0,
        tap_min=1,
        tap_max=1,
        tap_pos=1,
        tap_step_percent=100 * (np.abs(tap) - 1),
        df=1.0,
        parallel=1,
        max_loading_percent=percent,
    )
    other = ~is_line & ~is_trafo
    branch.fault(
        other & parts.active["branch"] & (z == 0),
        "br_x",
        "a transformer with charging needs an impedance",
    )
    y, own_base = 1 / np.where(z == 0, 1, z), size / base
    z_fr, z_to = z * tap.conj() * own_base, z * tap * own_base
    shunt_fr = ((y + y_fr) / np.abs(tap) ** 2 - y / tap.conj()) / own_base
    shunt_to = (y + y_to - y / tap) / own_base
    add(
        "impedance",
        other,
        from_bus=fr,
        to_bus=to,
        sn_mva=size,
        rft_pu=z_fr.real,
        xft_pu=z_fr.imag,
        rtf_pu=z_to.real,
        xtf_pu=z_to.imag,
        gf_pu=shunt_fr.real,
        bf_pu=shunt_fr.imag,
        gt_pu=shunt_to.real,
        bt_pu=shunt_to.imag,
        max_loading_percent=np.nan_to_num(percent),
    )


def _add_dclines(net: Net, parts: Components, is_matpower: bool) -> None:
    line, base = parts["dcline"], parts.base
    if not len(line):
        return
    low, high = (
        line.numbers(f"mp_p{side}") if is_matpower else line.numbers(f"p{side}f") * base
        for side in ("min", "max")
    )
    lossy = (line.numbers("loss1") != 0) | (line.numbers("loss0") != 0)
    if (parts.active["dcline"] & (low < 0) & lossy).any():
        warn(
            ["a lossy DC line may run backwards, and then has pandapower's losses, not MATPOWER's"]
        )
    # MATPOWER and pandapower limit the Q injected, PowerModels the Q drawn.
    q_limits = {
        f"{side}_q_{end}_mvar": base
        * (line.numbers(f"q{side}{end[0]}") if is_matpower else -line.numbers(f"q{other}{end[0]}"))
        for side, other in (("min", "max"), ("max", "min"))
        for end in ("from", "to")
    }
    set_point = net.gen[net.gen.in_service].groupby("bus").vm_pu.first()
    ends = {end: _label(parts, "dcline", f"{end[0]}_bus") for end in ("from", "to")}
    voltages = {
        f"vm_{end}_pu": np.where(
            np.isin(bus, set_point.index), set_point.reindex(bus), line.numbers(f"v{end[0]}", 1.0)
        )
        for end, bus in ends.items()
    }
    _fill(
        net,
        "dcline",
        range(len(line)),
        name=line.index.astype(str),
        from_bus=ends["from"],
        to_bus=ends["to"],
        p_mw=line.numbers("pf", 0.0) * base,
        loss_percent=100 * line.numbers("loss1"),
        loss_mw=line.numbers("loss0") * base,
        min_p_mw=low,
        max_p_mw=high,
        in_service=parts.active["dcline"],
        **voltages,
        **q_limits,
    )


def _add_costs(net: Net, parts: Components) -> None:
    polynomials, curves, per_mw = [], [], parts.base ** -np.arange(3.0)
    for name in ("gen", "dcline"):
        for position, row in enumerate(parts.rows[name].values()):
            if "cost" not in row or not parts.active[name][position]:
                continue
            terms: list[float] = []
            for power, stated in (("p", row), ("q", row.get("q_cost", {}))):
                coefficients, (x, y) = parts.cost(name, position, stated)
                if len(x):
                    x = x * parts.base
                    slope = np.maximum.accumulate(np.diff(y) / np.diff(x))
                    curves.append((power, position, name, np.c_[x[:-1], x[1:], slope].tolist()))
                    coefficients[0] = (
                        y[0] - slope[0] * x[0]
                    )  # pandapower's curves start from the origin
                terms += list(coefficients * per_mw)
            polynomials.append((position, name, *terms))
    columns = (
        "element",
        "et",
        "cp0_eur",
        "cp1_eur_per_mw",
        "cp2_eur_per_mw2",
        "cq0_eur",
        "cq1_eur_per_mvar",
        "cq2_eur_per_mvar2",
    )
    _fill(net, "poly_cost", range(len(polynomials)), **pd.DataFrame(polynomials, columns=columns))
    _fill(
        net,
        "pwl_cost",
        range(len(curves)),
        **pd.DataFrame(curves, columns=["power_type", "element", "et", "points"]),
    )
