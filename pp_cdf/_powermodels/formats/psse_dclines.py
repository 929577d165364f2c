"""PSS/E's two-terminal and VSC DC lines as PowerModels' `dcline`: two bounded injections."""

import math

from pp_cdf._powermodels import Data
from pp_cdf._powermodels.formats.psse_converters import least_angle, line_commutated, voltage_source
from pp_cdf._powermodels.formats.psse_records import Notes, Record
from pp_cdf._powermodels.formats.psse_sections import RawCase


def dclines(case: RawCase, buses: dict[int, Data], physical: bool) -> list[Data]:
    """All DC lines in PowerModels' order. Power counts into the line at both ends."""
    return [
        convert(entry, buses, case.notes, physical)
        for section, convert in (("two-terminal dc", _two_terminal), ("vsc dc", _vsc))
        for entry in case.sections[section]
    ]


def _idle_line(kind: str, head: Record, ends: list[int], status: bool) -> Data:
    return {
        "f_bus": ends[0],
        "t_bus": ends[1],
        "br_status": int(status),
        **dict.fromkeys(("pf", "pt", "qf", "qt", "loss0", "loss1", "startup", "shutdown"), 0.0),
        "model": 2,
        "ncost": 3,
        "cost": [0.0, 0.0, 0.0],
        "source_id": [kind, *ends, head.text("NAME")],
    }


def _two_terminal(
    entry: list[Record], buses: dict[int, Data], notes: Notes, physical: bool
) -> Data:
    head, *bridges = entry
    mode, ends = head.code("MDC", 0, 2), [bridge.bus("IP", buses) for bridge in bridges]
    row = _idle_line("two-terminal dc", head, ends, mode > 0)
    if physical:
        return row | line_commutated(entry, [buses[end] for end in ends], notes)
    # SETVL is in MW or in A. Its sign says at which end it holds, and not which way it flows.
    power = abs(head.number("SETVL")) if mode else 0.0
    if mode == 2:
        power *= head.positive("VSCHD") / 1000
    if mode:
        notes.add(
            head,
            "as in PowerModels, a two-terminal DC line is lossless, free from 0 to its set point, "
            "and may supply Q",
        )
    row.update(pf=power, pt=-power, pminf=0.0, pmaxf=power, pmint=-power, pmaxt=0.0)
    for end, bridge, bus in zip("ft", bridges, ends, strict=True):
        angle = least_angle(bridge, notes)
        row[f"v{end}"] = buses[bus]["vm"]
        row[f"qmin{end}"], row[f"qmax{end}"] = -power * math.cos(math.radians(angle)), 0.0
    return row


def _vsc(entry: list[Record], buses: dict[int, Data], notes: Notes, physical: bool) -> Data:
    head, *converters = entry
    ends = [converter.bus("IBUS", buses) for converter in converters]
    running = all([head.code("MDC", 1), *(side.code("TYPE", None, 2) for side in converters)])
    row = _idle_line("vsc dc", head, ends, running)
    if physical:
        return row | voltage_source(entry, [buses[end] for end in ends], running, notes)
    if running:
        notes.add(
            head,
            "as in PowerModels, a VSC DC line has linear losses, no resistance and free set "
            "points, and IMAX beside SMAX counts as MW",
        )
    for end, converter, bus in zip("ft", converters, ends, strict=True):
        number = converter.number
        low, high = number("MINQ", -9999.0), number("MAXQ", 9999.0)
        size = _size(converter, buses[bus]["base_kv"]) or max(abs(low), abs(high))
        row[f"v{end}"] = number("ACSET", 1.0) if converter.whole("MODE", 1) == 1 else 1.0
        row[f"pmin{end}"], row[f"pmax{end}"] = -size, size
        row[f"qmin{end}"], row[f"qmax{end}"] = low, high
        row["loss0"] += (number("ALOSS", 0.0) + number("MINLOSS", 0.0)) / 1000
        row["loss1"] += number("BLOSS", 0.0) / 1000
    if not 0 <= row["loss1"] < 1 or row["loss0"] < 0:
        raise head.error("the converters' losses are negative, or more than the power sent")
    return row


def _size(converter: Record, kv: float) -> float:
    """A converter's limit in MW, or 0 without one."""
    mva, amperes = (converter.positive_or(name, 0.0) for name in ("SMAX", "IMAX"))
    if mva and amperes:
        return min(mva, amperes)  # PowerModels compares the bare numbers
    return mva or math.sqrt(3) * kv * amperes / 1000
