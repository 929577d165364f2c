"""From MATPOWER, PSS/E or PowerModels data to a pandapower net that states the same problem."""

import os
from pathlib import Path

import numpy as np

from pp_cdf._core.errors import InvalidNet
from pp_cdf._core.sheet import Sheet
from pp_cdf._core.types import Array, Net
from pp_cdf._core.warnings import warn
from pp_cdf._pandapower.convert.new_tables import fill_table
from pp_cdf._pandapower.convert.to_net_branches import add_branches
from pp_cdf._pandapower.convert.to_net_notes import not_converted, note_on
from pp_cdf._pandapower.convert.to_net_units import add_costs, add_generators
from pp_cdf._pandapower.private import empty_net
from pp_cdf._powermodels.formats.files import read_data
from pp_cdf._powermodels.read.components import Components


def from_mpc(path: str | os.PathLike[str]) -> Net:
    """Read a MATPOWER ``.m`` or ``.mat``, or a PowerModels ``.json`` file as a pandapower net.

    The net has the case's admittances, limits and costs, its angle limits and a free slack
    voltage. Its ratings are in MVA, so solve it with ``flow_limit="apparent"``. Buses keep their
    numbers; the name of a gen or branch is its row number in the file. A ``.raw`` file is
    read as by :func:`from_psse`. What is left out or changed gives a warning.

    Raises:
        InvalidNet: if the file is not such a case, or has components that are not supported.
    """
    data = read_data(path, physical=True)
    if data.get("multinetwork"):
        raise InvalidNet(f"{path} has multinetwork data, and a net holds one network")
    suffix = Path(path).suffix.lower()
    net = empty_net()
    if suffix == ".raw":
        net.f_hz = data["base_frequency"]
        for row in data["bus"].values():
            row["name"] = row["name"].strip()
    case = Components(data)
    net.update(name=str(data.get("name", "")), sn_mva=case.base)
    bus = case["bus"]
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
        in_service=case.active["bus"],
        min_vm_pu=bus.numbers("vmin"),
        max_vm_pu=bus.numbers("vmax"),
    )
    _add_demands(net, case, kv)
    notes = note_on(bus, ~(bus.numbers("base_kv") > 0), "it has no base voltage, and gets 1 kV")
    generator_tables = add_generators(net, case, notes)
    add_branches(net, case, kv, notes, is_psse=suffix == ".raw")
    _add_dclines(net, case, suffix, notes)
    add_costs(net, case, generator_tables)
    case.raise_faults()
    warn(f"{path}: {note}" for note in notes + not_converted(data, case))
    return net


def from_psse(path: str | os.PathLike[str]) -> Net:
    """Read a PSS/E ``.raw`` file of version 29 to 36 as a pandapower net.

    The net follows the physics of the file, also where PowerModels does not, and every generator
    costs 1 per MW. Ratings are in MVA, so solve the net with ``flow_limit="apparent"``. Buses keep
    their numbers, and each three-winding transformer adds a star bus. What is left out or
    simplified gives a warning.

    Raises:
        InvalidNet: if the file is not such a case; the message names the line.
    """
    if Path(path).suffix.lower() != ".raw":
        raise InvalidNet(f"{path}: the name of a PSS/E file must end in .raw")
    return from_mpc(path)


def _add_demands(net: Net, case: Components, kv: Array) -> None:
    load, shunt, base = case["load"], case["shunt"], case.base
    constant_power = {column: 0.0 for column in net.load if column.startswith("const_")}
    fill_table(
        net,
        "load",
        range(len(load)),
        **({"name": load.texts("name")} if "name" in load else {}),
        bus=case.bus_id("load", "load_bus"),
        p_mw=load.numbers("pd") * base,
        q_mvar=load.numbers("qd") * base,
        scaling=1.0,
        in_service=case.active["load"],
        **constant_power,
    )
    fill_table(
        net,
        "shunt",
        range(len(shunt)),
        bus=case.bus_id("shunt", "shunt_bus"),
        p_mw=shunt.numbers("gs") * base,
        q_mvar=-shunt.numbers("bs") * base,
        vn_kv=kv[case.bus_of("shunt", "shunt_bus")],
        step=1,
        max_step=1,
        in_service=case.active["shunt"],
    )


def _sending_range(line: Sheet, base: float, is_matpower: bool) -> tuple[Array, Array]:
    """The range of a DC line's flow in MW. PowerModels limits each end, and a net only one."""
    if is_matpower:
        return line.numbers("mp_pmin"), line.numbers("mp_pmax")
    with np.errstate(divide="ignore", invalid="ignore"):
        low, high = (
            (line.numbers("loss0") - line.numbers(column)) / (1 - line.numbers("loss1"))
            for column in ("pmaxt", "pmint")
        )
    low, high = np.fmax(low, line.numbers("pminf")), np.fmin(high, line.numbers("pmaxf"))
    # Rounding must not make the range of a fixed flow empty.
    return np.where(np.isclose(low, high), high, low) * base, high * base


def _add_dclines(net: Net, case: Components, suffix: str, notes: list[str]) -> None:
    line, base, is_matpower = case["dcline"], case.base, suffix in (".m", ".mat")
    if not len(line):
        return
    low, high = _sending_range(line, base, is_matpower)
    lossy = (line.numbers("loss1") != 0) | (line.numbers("loss0") != 0)
    notes += note_on(
        line,
        case.active["dcline"] & (low < 0) & lossy & (suffix != ".raw"),
        "a lossy DC line may run backwards, and then has pandapower's losses, not MATPOWER's",
    )
    fill_table(
        net,
        "dcline",
        range(len(line)),
        name=line.index.astype(str),
        from_bus=case.bus_id("dcline", "f_bus"),
        to_bus=case.bus_id("dcline", "t_bus"),
        p_mw=line.numbers("pf", 0.0) * base,
        loss_percent=100 * line.numbers("loss1"),
        loss_mw=line.numbers("loss0") * base,
        min_p_mw=low,
        max_p_mw=high,
        in_service=case.active["dcline"],
        vm_from_pu=_dcline_voltage(net, case, "f", notes),
        vm_to_pu=_dcline_voltage(net, case, "t", notes),
        **_dcline_q_limits(line, base, is_matpower),
    )


def _dcline_voltage(net: Net, case: Components, end: str, notes: list[str]) -> Array:
    """runpp takes one set point for each bus, so a gen's or ext_grid's goes before the line's."""
    line, bus = case["dcline"], case.bus_id("dcline", f"{end}_bus")
    of_bus = net.gen[net.gen.in_service].groupby("bus").vm_pu.first()
    of_bus = of_bus.combine_first(net.ext_grid.set_index("bus").vm_pu)
    stated = line.numbers(f"v{end}", 1.0)
    vm = np.where(np.isin(bus, of_bus.index), of_bus.reindex(bus), stated)
    replaced = case.active["dcline"] & (vm != stated)
    notes += note_on(line, replaced, "an end gets the voltage set point of the gen at its bus")
    return vm


def _dcline_q_limits(line: Sheet, base: float, is_matpower: bool) -> dict[str, Array]:
    """MATPOWER and pandapower limit the Q injected, and PowerModels the Q drawn."""
    limits = {}
    for end in ("from", "to"):
        low, high = base * line.numbers(f"qmin{end[0]}"), base * line.numbers(f"qmax{end[0]}")
        limits[f"min_q_{end}_mvar"] = low if is_matpower else -high
        limits[f"max_q_{end}_mvar"] = high if is_matpower else -low
    return limits
