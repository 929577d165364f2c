"""PSS/E's DC lines with the physics of their converters, in MW, Mvar, kV, kA and ohms.

Both functions give fields of a `dcline`, whose powers count into the line. Its losses are
pandapower's: `loss0` plus `loss1` of the power sent, in either direction.
"""

import math

from pp_cdf._powermodels import Data
from pp_cdf._powermodels.formats.psse_records import Notes, Record

#: A six-pulse bridge's DC voltage without load or delay, for each kV between its phases.
_BRIDGE_GAIN = 3 * math.sqrt(2) / math.pi


def line_commutated(entry: list[Record], ends: list[Data], notes: Notes) -> Data:
    """A two-terminal line at its set point, with the Q that its bridges then absorb."""
    head, *bridges = entry
    row: Data = {"vf": ends[0]["vm"], "vt": ends[1]["vm"], "pminf": 0.0, "pmaxf": 0.0}
    row |= dict.fromkeys(("qminf", "qmaxf", "qmint", "qmaxt"), 0.0)
    if not head.code("MDC", 0, 2):
        return row
    notes.add(
        head,
        "a two-terminal DC line is held at its set point, and absorbs the Q that its firing "
        "angles allow, without commutating capacitors. runpp holds the VM of its buses instead, "
        "unless it gets enforce_q_lims=True",
    )
    current = _direct_current(head)
    at_inverter = head.positive("VSCHD") - head.number("RCOMP", 0.0) * current
    at_rectifier = at_inverter + head.number("RDC", 0.0) * current
    drops = [2 * b.number("NB", 1.0) * b.number("RC", 0.0) * current for b in bridges]
    voltages = at_rectifier + drops[0], at_inverter - drops[1]
    if not 0 < voltages[1] <= voltages[0]:
        raise head.error("the DC line's losses are negative, or more than the power sent")
    for end, bridge, bus, kv in zip("ft", bridges, ends, voltages, strict=True):
        row[f"qmin{end}"], row[f"qmax{end}"] = _absorbed(bridge, bus, kv, current, notes)
    sent = voltages[0] * current
    return row | {"pf": sent, "pminf": sent, "pmaxf": sent, "loss1": 1 - voltages[1] / voltages[0]}


def _direct_current(head: Record) -> float:
    """From SETVL in amperes (MDC = 2), or in MW at the rectifier or, if negative, the inverter."""
    setting, kv = head.number("SETVL"), head.positive("VSCHD")
    if head.whole("MDC") == 2:
        return abs(setting) / 1000
    ohms = head.number("RDC", 0.0) * (setting > 0) - head.number("RCOMP", 0.0)
    discriminant = kv**2 + 4 * ohms * abs(setting)  # of (kv + ohms I) I = |SETVL|
    if discriminant < 0:
        raise head.error("the DC line cannot carry SETVL at the voltage VSCHD")
    return 2 * abs(setting) / (kv + math.sqrt(discriminant))


def _absorbed(
    bridge: Record, bus: Data, kv: float, current: float, notes: Notes
) -> tuple[float, float]:
    """The least and most Q = I sqrt(V0² - V²), where V0 cos(angle) = V + 3 NB XC I / pi."""
    count = bridge.number("NB", 1.0)
    before_overlap = kv + 3 / math.pi * count * bridge.number("XC", 0.0) * current
    least = before_overlap / math.cos(math.radians(least_angle(bridge, notes)))
    most = before_overlap / math.cos(math.radians(min(abs(bridge.number("ANMX")), 90.0)))
    # Files often allow 90 degrees. Then the converter transformer's lowest tap sets the limit.
    if valve_kv := bridge.positive_or("EBAS", 0.0) * bridge.positive_or("TR", 1.0):
        highest = valve_kv * bus["vmax"] / bridge.positive_or("TMN", 0.51)
        most = min(most, _BRIDGE_GAIN * count * highest)
    low, high = (
        current * math.sqrt(max(ideal**2 - kv**2, 0.0)) for ideal in (least, max(least, most))
    )
    return low, high


def least_angle(bridge: Record, notes: Notes) -> float:
    """ANMN, in degrees."""
    if abs(angle := bridge.number("ANMN")) > 90:
        notes.add(bridge, "the least firing angle is beyond 90 degrees, and is taken as 0")
        return 0.0
    return angle


def voltage_source(entry: list[Record], ends: list[Data], running: bool, notes: Notes) -> Data:
    """A VSC line within its converters' ratings, with losses that are exact at its set point."""
    head, *converters = entry
    if running:
        notes.add(
            head,
            "a VSC DC line has linear losses and free set points; its ratings limit P and Q "
            "each, and not both together",
        )
    sizes = [_rating(side, bus, notes) for side, bus in zip(converters, ends, strict=True)]
    row: Data = {"loss0": 0.0, "loss1": 0.0}
    if running:
        row |= _set_point_and_losses(entry, min(sizes), notes)
    for end, converter, bus, size in zip("ft", converters, ends, sizes, strict=True):
        is_remote = converter.whole("REMOT", 0) not in (0, bus["index"])
        holds_its_bus = converter.whole("MODE", 1) == 1 and not is_remote
        if running and not holds_its_bus:
            notes.add(
                converter,
                "in runpp, a converter holds the VM of its bus, in place of its power factor or "
                "the voltage of a remote bus",
            )
        row[f"v{end}"] = converter.number("ACSET", 1.0) if holds_its_bus else bus["vm"]
        # MINQ and MAXQ limit the Q that is fed in.
        row[f"qmin{end}"] = -min(max(converter.number("MAXQ", 9999.0), -size), size)
        row[f"qmax{end}"] = -min(max(converter.number("MINQ", -9999.0), -size), size)
    sent_to_fill = [(size + row["loss0"]) / (1 - row["loss1"]) for size in sizes]
    return row | {"pmaxf": min(sizes[0], sent_to_fill[1]), "pminf": -min(sizes[1], sent_to_fill[0])}


def _rating(converter: Record, bus: Data, notes: Notes) -> float:
    """In MVA, from SMAX and from IMAX in amperes at the bus's base voltage. Zero is no limit."""
    amperes = converter.positive_or("IMAX", 0.0)
    if amperes and not bus["base_kv"]:
        notes.add(converter, "IMAX is left out, since its bus has no BASKV")
    by_current = math.sqrt(3) * bus["base_kv"] * amperes / 1000
    return min(converter.positive_or("SMAX", math.inf), by_current or math.inf)


def _set_point_and_losses(entry: list[Record], rating: float, notes: Notes) -> Data:
    """DCSET is the DC voltage of a converter of TYPE 1, and the MW fed in by one of TYPE 2."""
    head, *converters = entry
    kinds = [side.whole("TYPE") for side in converters]
    kv = abs(converters[kinds.index(1)].number("DCSET", 0.0)) if 1 in kinds else 0.0
    fed_in = converters[kinds.index(2)].number("DCSET", 0.0) if 2 in kinds else 0.0
    if not kv:
        notes.add(head, "no converter sets the DC voltage, so RDC and BLOSS are left out")

    def losses(power: float) -> float:
        current = power / kv if kv else 0.0
        return head.number("RDC", 0.0) * current * current + sum(
            max(
                side.number("ALOSS", 0.0) / 1000 + side.number("BLOSS", 0.0) * current,
                side.number("MINLOSS", 0.0) / 1000,
            )
            for side in converters
        )

    typical = abs(fed_in) or (rating if math.isfinite(rating) else 1.0)
    sent = typical + losses(typical) * (fed_in > 0)
    idle = losses(0.0)
    if not 0 <= idle <= losses(typical) < idle + sent:
        raise head.error("the converters' losses are negative, or more than the power sent")
    is_forward = (fed_in > 0) == (kinds[1] == 2)
    flow = (sent if is_forward else -sent) if fed_in else 0.0
    return {"pf": flow, "loss0": idle, "loss1": (losses(typical) - idle) / sent}
