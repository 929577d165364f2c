"""Tap changers and switched shunts as decisions."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pp_cdf._core.errors import Fault
from pp_cdf._core.network.network import FROM_TAP, SHUNT, TO_TAP, DiscreteControls
from pp_cdf._core.sheet import Sheet
from pp_cdf._core.types import Array
from pp_cdf._pandapower.read.branches import follows_splines, tap_kinds
from pp_cdf._pandapower.read.builder import NetworkBuilder
from pp_cdf._pandapower.read.demand import step_power
from pp_cdf._pandapower.schema import TERMINALS

POSITION_COLUMNS = {"trafo": "tap_pos", "trafo3w": "tap_pos", "shunt": "step"}


@dataclass(frozen=True, eq=False)
class ControlledElements:
    """The controls, and by table the elements that they stand for, in the same order."""

    controls: DiscreteControls = field(default_factory=DiscreteControls.of)
    elements: dict[str, Array] = field(default_factory=dict)


def build_controls(builder: NetworkBuilder) -> ControlledElements:
    """What `taps=` and `shunt_steps=` ask for."""
    options, found = builder.options, {}
    taps, shunt_steps = (_request(given) for given in (options.taps, options.shunt_steps))
    refused: list[Fault] = []
    if taps is not False:
        for name in ("trafo", "trafo3w") if taps is True else ("trafo",):
            found[name] = _taps(builder, builder.tables[name], taps, refused)
        has_any = any(len(elements) for elements, _ in found.values())
        _report(builder, refused, fatal=taps is not True or not has_any)
        if taps is True and not has_any:
            builder.tables.notes.append("taps=True has no effect: no tap changer can be moved")
    if shunt_steps is not False:
        refused = []
        found["shunt"] = _shunts(builder, shunt_steps, refused)
        _report(builder, refused, fatal=shunt_steps is not True or not len(found["shunt"][0]))
        if shunt_steps is True and not len(found["shunt"][0]):
            builder.tables.notes.append("shunt_steps=True has no effect: no shunt is in service")
    return ControlledElements(
        DiscreteControls.join(part for _, part in found.values()),
        {name: e for name, (e, _) in found.items()},
    )


def _request(given: Any) -> Any:
    if given is None or isinstance(given, bool | np.bool_):
        return bool(given)
    try:
        return np.array(list(given), dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            f"taps and shunt_steps take True, False or a list of indices, not {given!r}"
        ) from None


def _report(builder: NetworkBuilder, refused: list[Fault], fatal: bool) -> None:
    if fatal:
        builder.tables.faults += refused
    else:
        builder.tables.notes += [f"{fault}; it keeps its position" for fault in refused]


def _asked(sheet: Sheet, request: Any, by_default: Array) -> Array:
    if request is True:
        return by_default
    positions = sheet.find(request)
    if (positions < 0).any():
        sheet.faults.append(
            Fault(
                sheet.name, [f"{label:g}" for label in request[positions < 0]], "", "does not exist"
            )
        )
    return np.isin(np.arange(len(sheet)), positions)


def _sift(
    sheet: Sheet, asked: Array, reasons: list[tuple[Array, str, str]], refused: list[Fault]
) -> Array:
    """The asked-for elements that no reason rules out."""
    for where, column, problem in reasons:
        if (asked & where).any():
            refused.append(Fault(sheet.name, sheet.index[asked & where].tolist(), column, problem))
        asked = asked & ~where
    return asked


def _taps(
    builder: NetworkBuilder, sheet: Sheet, request: Any, refused: list[Fault]
) -> tuple[Array, DiscreteControls]:
    kind = tap_kinds(sheet)
    side = sheet.texts("tap_side")
    step = sheet.numbers("tap_step_percent") / 100
    neutral = sheet.numbers("tap_neutral")
    lowest = np.ceil(sheet.numbers("tap_min"))
    highest = np.floor(sheet.numbers("tap_max"))
    position, terminals = sheet.numbers("tap_pos", neutral), TERMINALS[sheet.name]
    branches = builder.grid.placements[sheet.name].branch
    sides = [side == label for label, _, _ in terminals]
    branch = np.select(sides, [branches[winding] for _, winding, _ in terminals], branches[0])
    tabular = sheet.flags("tap_dependency_table", False)
    smallest = np.minimum(1 + step * (lowest - neutral), 1 + step * (highest - neutral))
    reasons = [
        (tabular, "tap_dependency_table", "a tabular tap changer cannot be optimised"),
        (
            follows_splines(sheet),
            "tap_dependent_impedance",
            "a tap changer that changes the impedance cannot be optimised",
        ),
        (
            kind == "",
            "tap_changer_type",
            "is not set, so the tap has no effect; 'Ratio' can be optimised",
        ),
        *(
            (
                kind == other,
                "tap_changer_type",
                f"a tap changer of type {other} cannot be optimised",
            )
            for other in sorted(set(kind) - {"Ratio"})
        ),
        (
            sheet.numbers("tap_step_degree", 0.0) != 0,
            "tap_step_degree",
            "a phase-shifting tap changer cannot be optimised",
        ),
        (
            sheet.flags("tap_at_star_point", False),
            "tap_at_star_point",
            "a tap changer at the star point cannot be optimised",
        ),
        (~np.any(sides, axis=0), "tap_side", "must name a side"),
        (
            ~(lowest <= highest) | np.isinf(highest - lowest),
            "tap_min",
            "tap_min and tap_max must give a range",
        ),
        (
            ~(smallest > 0) | (step == 0),
            "tap_step_percent",
            "with tap_neutral, must give positive ratios that change",
        ),
    ]
    has_tap = (kind != "") | tabular | (lowest < highest)
    asked = _asked(sheet, request, has_tap) & (branch >= 0)
    element = np.flatnonzero(
        _sift(sheet, asked, reasons, refused) & ((lowest < highest) | (position != lowest))
    )
    controls = DiscreteControls.of(
        row=branch,
        kind=np.where(side == "hv", FROM_TAP, TO_TAP),
        gain=step / (1 + step * (position - neutral)),
        position=position,
        lowest=lowest,
        highest=highest,
    )
    return element, controls[element]


def _shunts(
    builder: NetworkBuilder, request: Any, refused: list[Fault]
) -> tuple[Array, DiscreteControls]:
    sheet, node = builder.tables["shunt"], builder.grid.nodes(builder.tables, "shunt")
    highest = np.floor(sheet.numbers("max_step"))
    reasons = [
        (
            sheet.flags("step_dependency_table", False),
            "step_dependency_table",
            "a tabular shunt cannot be optimised",
        ),
        (~(highest >= 1) | np.isinf(highest), "max_step", "must be at least 1"),
    ]
    asked = _asked(sheet, request, np.ones(len(sheet), bool)) & (node >= 0)
    element = np.flatnonzero(_sift(sheet, asked, reasons, refused))
    gain = step_power(builder.tables).conj()
    controls = DiscreteControls.of(
        row=node, kind=SHUNT, gain=gain, position=sheet.numbers("step"), lowest=0, highest=highest
    )
    return element, controls[element]
