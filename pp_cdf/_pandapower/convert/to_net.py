"""From MATPOWER, PSS/E or PowerModels data to a pandapower net that states the same problem."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from pp_cdf._core.errors import InvalidNet
from pp_cdf._core.types import Array, Net
from pp_cdf._core.warnings import warn
from pp_cdf._pandapower.convert.new_tables import fill_table
from pp_cdf._pandapower.convert.to_net_branches import add_branches
from pp_cdf._pandapower.convert.to_net_psse import restate_for_net
from pp_cdf._pandapower.private import empty_net
from pp_cdf._powermodels.formats.files import read_data
from pp_cdf._powermodels.read.components import Components

_UNREAD = ("A", "l", "u", "N", "H", "Cw", "fparm", "if.map", "if.lims", "reserves.req")


def from_mpc(path: str | os.PathLike[str]) -> Net:
    """Read a MATPOWER ``.m`` or ``.mat``, or a PowerModels ``.json`` file as a pandapower net.

    The net has the case's admittances, limits and costs, its angle limits and a free slack
    voltage. Its ratings are in MVA, so solve it with ``flow_limit="apparent"``. Buses keep their
    numbers; the name of a gen or branch is its row number in the file. A ``.raw`` file is
    read as by :func:`from_psse`.

    Raises:
        InvalidNet: if the file is not such a case, or has components that are not supported.
    """
    data = read_data(path)
    if data.get("multinetwork"):
        raise InvalidNet(f"{path} has multinetwork data, and a net holds one network")
    suffix = Path(path).suffix.lower()
    net = empty_net()
    if suffix == ".raw":
        net.f_hz = data["base_frequency"]
        restate_for_net(data)
    parts = Components(data)
    net.update(name=str(data.get("name", "")), sn_mva=parts.base)
    bus = parts["bus"]
    kv = np.where(bus.numbers("base_kv") > 0, bus.numbers("base_kv"), 1.0)
    names = np.where(bus.texts("name") == "", bus.index.astype(str), bus.texts("name"))
    fill_table(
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
    add_branches(net, parts, kv)
    _add_dclines(net, parts, is_matpower=suffix in (".m", ".mat"))
    _add_costs(net, parts)
    parts.raise_faults()
    unread = [f"mpc.{name}" for name in _UNREAD if data.get(name)]
    if (parts["gen"].numbers("pc1", 0.0) != parts["gen"].numbers("pc2", 0.0)).any():
        unread.append("the gens' capability curves (Pc1 to Qc2max)")
    if unread:
        warn([f"{path}: not converted: {', '.join(unread)}"])
    return net


def from_psse(path: str | os.PathLike[str]) -> Net:
    """Read a PSS/E ``.raw`` file of version 32 to 35 as a pandapower net.

    The records mean what they do in PowerModels, and every generator costs 1 per MW. Ratings are
    in MVA, so solve the net with ``flow_limit="apparent"``. Buses keep their numbers, and each
    three-winding transformer adds a star bus. What is left out or simplified gives a warning
    with its line.

    Raises:
        InvalidNet: if the file is not such a case; the message names the line.
    """
    if Path(path).suffix.lower() != ".raw":
        raise InvalidNet(f"{path}: the name of a PSS/E file must end in .raw")
    return from_mpc(path)


def _add_demands(net: Net, parts: Components, kv: Array) -> None:
    load, shunt, base = parts["load"], parts["shunt"], parts.base
    constant_power = {column: 0.0 for column in net.load if column.startswith("const_")}
    fill_table(
        net,
        "load",
        range(len(load)),
        **({"name": load.texts("name")} if "name" in load else {}),
        bus=parts.bus_id("load", "load_bus"),
        p_mw=load.numbers("pd") * base,
        q_mvar=load.numbers("qd") * base,
        scaling=1.0,
        in_service=parts.active["load"],
        **constant_power,
    )
    fill_table(
        net,
        "shunt",
        range(len(shunt)),
        bus=parts.bus_id("shunt", "shunt_bus"),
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
    fill_table(
        net,
        "gen",
        range(len(gen)),
        name=gen.index.astype(str),
        bus=parts.bus_id("gen", "gen_bus"),
        p_mw=gen.numbers("pg", 0.0) * parts.base,
        vm_pu=gen.numbers("vg", 1.0)[leader[bus]],  # runpp takes one set point for each bus
        scaling=1.0,
        slack=slack,
        slack_weight=slack * 1.0,
        controllable=True,
        in_service=active,
        **limits,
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
    ends = {end: parts.bus_id("dcline", f"{end[0]}_bus") for end in ("from", "to")}
    voltages = {
        f"vm_{end}_pu": np.where(
            np.isin(bus, set_point.index), set_point.reindex(bus), line.numbers(f"v{end[0]}", 1.0)
        )
        for end, bus in ends.items()
    }
    fill_table(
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
                    # pandapower's curves start from the origin.
                    coefficients[0] = y[0] - slope[0] * x[0]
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
    fill_table(
        net, "poly_cost", range(len(polynomials)), **pd.DataFrame(polynomials, columns=columns)
    )
    fill_table(
        net,
        "pwl_cost",
        range(len(curves)),
        **pd.DataFrame(curves, columns=["power_type", "element", "et", "points"]),
    )
