"""Tap changers, phase shifters and switched shunts that are decisions, or that controllers move."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pp_cdf._core.errors import Fault
from pp_cdf._core.network.controls import FROM_TAP, SHUNT, TO_TAP, Controls
from pp_cdf._core.sheet import Sheet
from pp_cdf._core.tolerances import ROUNDING
from pp_cdf._core.types import Array
from pp_cdf._pandapower.read.branches import follows_splines, tap_kinds
from pp_cdf._pandapower.read.builder import NetworkBuilder
from pp_cdf._pandapower.read.demand import step_power
from pp_cdf._pandapower.read.regulators import (
    Regulated,
    band_limits,
    moving_together,
    regulated_elements,
    with_controllers,
)
from pp_cdf._pandapower.schema import TERMINALS

POSITION_COLUMNS = {"trafo": "tap_pos", "trafo3w": "tap_pos", "shunt": "step"}
_MODELLED_TYPES = {"Ratio", "Symmetrical", "Ideal"}
#: Why elements cannot be controls: a mask of the elements, the column at fault, and the problem.
_Obstacles = list[tuple[Array, str, str]]


@dataclass(frozen=True, eq=False)
class ControlledElements:
    """The controls, and by table the elements that they stand for, in the same order."""

    controls: Controls = field(default_factory=Controls.of)
    elements: dict[str, Array] = field(default_factory=dict)


def build_controls(builder: NetworkBuilder) -> ControlledElements:
    """What `taps=` and `shunt_steps=` ask for, and what controllers move."""
    options, tables = builder.options, builder.tables
    taps, shunt_steps = (_request(given) for given in (options.taps, options.shunt_steps))
    regulated = regulated_elements(tables) if options.run_control else Regulated.of()
    if taps is False and shunt_steps is False and not len(regulated):
        return ControlledElements()
    candidates = {name: _taps(builder, tables[name]) for name in ("trafo", "trafo3w")}
    candidates["shunt"] = _shunts(builder)
    chosen = _chosen_taps(builder, candidates, taps)
    chosen |= _chosen_shunts(builder, candidates["shunt"], shunt_steps)
    elements, parts = {}, []
    for name, candidate in candidates.items():
        moved, with_bands = _regulated(builder, candidate, regulated[regulated.table == name])
        free = np.setdiff1d(chosen.get(name, moved), moved)
        if name in chosen or len(moved):
            elements[name] = np.r_[free, moved]
            parts += [candidate.controls[free], with_bands]
    controls = moving_together(Controls.join(parts))
    node = builder.grid.node_of_bus[regulated.bus]
    bands = band_limits(regulated[node >= 0], node[node >= 0])
    builder.limits.append(controls.with_bands(bands))
    return ControlledElements(controls, elements)


@dataclass(frozen=True, eq=False)
class _Candidates:
    """A control for each element of a table, and why some of them cannot be used."""

    sheet: Sheet
    controls: Controls
    is_live: Array
    by_default: Array  # the elements that `taps=True` or `shunt_steps=True` asks for
    obstacles: _Obstacles

    def movable(
        self, asked: Array, refused: list[Fault], is_endless: Array | bool = False
    ) -> Array:
        """The positions of the asked-for elements that can move. Obstacles go to `refused`."""
        asked, controls = asked & self.is_live, self.controls
        for where, column, problem in self.obstacles:
            if (asked & where).any():
                labels = self.sheet.index[asked & where].tolist()
                refused.append(Fault(self.sheet.name, labels, column, problem))
            asked = asked & ~where
        has_choice = (controls.lowest < controls.highest) | (controls.position != controls.lowest)
        return np.flatnonzero(asked & (has_choice | is_endless))

    def chosen(self, request: Any, refused: list[Fault]) -> Array:
        """The same for the value of a keyword, which is True or an array of indices."""
        if request is True:
            return self.movable(self.by_default, refused)
        sheet, positions = self.sheet, self.sheet.find(request)
        if missing := [f"{label:g}" for label in request[positions < 0]]:
            sheet.faults.append(Fault(sheet.name, missing, "", "does not exist"))
        return self.movable(np.isin(np.arange(len(sheet)), positions), refused)


def _chosen_taps(
    builder: NetworkBuilder, candidates: dict[str, _Candidates], request: Any
) -> dict[str, Array]:
    if request is False:
        return {}
    names = ("trafo", "trafo3w") if request is True else ("trafo",)
    refused: list[Fault] = []
    chosen = {name: candidates[name].chosen(request, refused) for name in names}
    if builder.options.movable_taps == "shifters":
        chosen = _only_shifters(candidates, chosen, is_listed=request is not True)
    has_any = any(map(len, chosen.values()))
    _report(builder, refused, fatal=request is not True or not has_any)
    if request is True and not has_any:
        builder.tables.notes.append("taps=True has no effect: no tap changer can be moved")
    return chosen


def _only_shifters(
    candidates: dict[str, _Candidates], chosen: dict[str, Array], is_listed: bool
) -> dict[str, Array]:
    """The phase shifters among the chosen taps. A user's list must name nothing else."""
    shifters = {
        name: rows[candidates[name].controls.is_shifter[rows]] for name, rows in chosen.items()
    }
    count = sum(map(len, shifters.values()))
    if not count or (is_listed and count < sum(map(len, chosen.values()))):
        raise ValueError(
            "the dc model has no voltages, so it cannot choose taps that shift no phase"
        )
    return shifters


def _chosen_shunts(builder: NetworkBuilder, shunts: _Candidates, request: Any) -> dict[str, Array]:
    if request is False:
        return {}
    refused: list[Fault] = []
    chosen = shunts.chosen(request, refused)
    _report(builder, refused, fatal=request is not True or not len(chosen))
    if request is True and not len(chosen):
        builder.tables.notes.append("shunt_steps=True has no effect: no shunt is in service")
    return {"shunt": chosen}


def _regulated(
    builder: NetworkBuilder, candidates: _Candidates, regulated: Regulated
) -> tuple[Array, Controls]:
    """The elements of a table that controllers move, and their controls."""
    sheet, grid, controls = candidates.sheet, builder.grid, candidates.controls
    if not len(regulated):
        return regulated.element, Controls.of()
    asked = np.isin(np.arange(len(sheet)), regulated.element[grid.node_of_bus[regulated.bus] >= 0])
    is_shunt = sheet.name == "shunt"
    is_tabular = sheet.flags("step_dependency_table" if is_shunt else "tap_dependency_table", False)
    is_inert = asked & (tap_kinds(sheet) == "") & ~is_tabular & (not is_shunt)
    if is_inert.any():
        builder.tables.notes.append(
            f"{sheet.named(is_inert)}: tap_changer_type is not set, so its controller has no effect"
        )
    problem = "a controller of a phase-shifting tap changer is not modelled"
    sheet.fault(asked & candidates.is_live & controls.is_shifter, "tap_step_degree", problem)
    has_effect = ~is_inert & (is_tabular | (controls.gain != 0))
    is_endless = np.isin(np.arange(len(sheet)), regulated.element[~regulated.has_ends])
    moved = candidates.movable(asked & has_effect, builder.tables.faults, is_endless)
    regulated = regulated[np.isin(regulated.element, moved)]
    controls, node = controls[regulated.element], grid.node_of_bus[regulated.bus]
    tapped = controls.row if is_shunt else grid.branches.end_bus[controls.end]
    return regulated.element, with_controllers(controls, regulated, node, tapped)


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


def _taps(builder: NetworkBuilder, sheet: Sheet) -> _Candidates:
    """A tap changer acts on the branch of the winding that `tap_side` names."""
    side, terminals = sheet.texts("tap_side"), TERMINALS[sheet.name]
    branches = builder.grid.placements[sheet.name].branch
    on_side = [side == label for label, _, _ in terminals]
    branch = np.select(on_side, [branches[winding] for _, winding, _ in terminals], branches[0])
    with np.errstate(invalid="ignore", divide="ignore"):
        controls, is_sound = _tap_controls(sheet, branch)
    lowest, highest = controls.lowest, controls.highest
    has_range = (lowest <= highest) & ~np.isinf(highest - lowest)
    obstacles = [
        *_unmodelled_tap_changers(sheet),
        (~np.any(on_side, axis=0), "tap_side", "must name a side"),
        (~has_range, "tap_min", "tap_min and tap_max must give a range"),
        (~is_sound, "tap_step_percent", "with tap_neutral, must give positive ratios that change"),
    ]
    is_tabular = sheet.flags("tap_dependency_table", False)
    has_tap = (tap_kinds(sheet) != "") | is_tabular | (lowest < highest)
    return _Candidates(sheet, controls, branch >= 0, has_tap, obstacles)


def _tap_controls(sheet: Sheet, branch: Array) -> tuple[Controls, Array]:
    """The controls, and which of them change the ratio and keep it valid over their whole range."""
    step, neutral = sheet.numbers("tap_step_percent") / 100, sheet.numbers("tap_neutral")
    lowest, highest = np.ceil(sheet.numbers("tap_min")), np.floor(sheet.numbers("tap_max"))
    position, is_ideal = sheet.numbers("tap_pos", neutral), tap_kinds(sheet) == "Ideal"
    turn = np.radians(sheet.numbers("tap_step_degree", 0.0))
    is_in_phase = np.abs(np.sin(turn)) < ROUNDING
    direction = np.where(is_in_phase, np.sign(np.cos(turn)), np.exp(1j * turn))
    winding_step = np.where(is_ideal, 0, step * direction)
    controls = Controls.of(
        row=branch,
        kind=np.where(sheet.texts("tap_side") == "hv", FROM_TAP, TO_TAP),
        gain=winding_step / (1 + winding_step * (position - neutral)),
        position=position,
        lowest=lowest,
        highest=highest,
        turn=np.where(is_ideal, turn, 0),
        chord=np.where(is_ideal & (turn == 0), step, 0),
        neutral=neutral,
    )
    ends = np.array([lowest, highest]) - neutral
    has_ratio = (step != 0) & (1 + winding_step.real * ends > 0).all(axis=0)
    has_shift = controls.is_shifter & (np.abs(ends * controls.chord) < 1).all(axis=0)
    return controls, np.where(is_ideal, has_shift, has_ratio)


def _unmodelled_tap_changers(sheet: Sheet) -> _Obstacles:
    kind, fixed = tap_kinds(sheet), "cannot be optimised"
    is_tabular, has_splines = sheet.flags("tap_dependency_table", False), follows_splines(sheet)
    at_star_point = sheet.flags("tap_at_star_point", False)
    unset = "is not set, so the tap has no effect; 'Ratio' can be optimised"
    return [
        (is_tabular, "tap_dependency_table", f"a tabular tap changer {fixed}"),
        (
            has_splines,
            "tap_dependent_impedance",
            f"a tap changer that changes the impedance {fixed}",
        ),
        (kind == "", "tap_changer_type", unset),
        *(
            (kind == other, "tap_changer_type", f"a tap changer of type {other} {fixed}")
            for other in sorted(set(kind) - _MODELLED_TYPES)
        ),
        (at_star_point, "tap_at_star_point", f"a tap changer at the star point {fixed}"),
    ]


def _shunts(builder: NetworkBuilder) -> _Candidates:
    sheet, node = builder.tables["shunt"], builder.grid.nodes(builder.tables, "shunt")
    highest, gain = np.floor(sheet.numbers("max_step")), step_power(builder.tables).conj()
    is_tabular = sheet.flags("step_dependency_table", False)
    obstacles = [
        (is_tabular, "step_dependency_table", "a tabular shunt cannot be optimised"),
        (~(highest >= 1) | np.isinf(highest), "max_step", "must be at least 1"),
    ]
    controls = Controls.of(
        row=node, kind=SHUNT, gain=gain, position=sheet.numbers("step"), lowest=0, highest=highest
    )
    return _Candidates(sheet, controls, node >= 0, np.ones(len(sheet), bool), obstacles)
