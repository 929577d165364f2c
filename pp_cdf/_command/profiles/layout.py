"""Where a sheet has its header, its steps, and the profile of each element."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

from pp_cdf._command.profiles.names import Names
from pp_cdf._command.profiles.steps import kind_of_step
from pp_cdf._core.errors import InvalidNet
from pp_cdf._core.series_result import Key
from pp_cdf._core.warnings import warn
from pp_cdf._pandapower.formats.cells import is_value
from pp_cdf._pandapower.formats.sheet_cells import Worksheet
from pp_cdf._pandapower.formats.units import check_title, check_unit
from pp_cdf._studies.over_time.calendar import calendar_part

_STEP_HEADER = re.compile(
    r"(?:(?:date|time|stamp|steps?|hour|datum|uhrzeit|zeit|punkt|stempel)[ _/]?){1,3}(?:[(\[].*)?",
    re.IGNORECASE,
)
#: What the cells of a column hold counts for more than its header.
_PART_OF_KIND = {"date": "date", "time of day": "time"}


@dataclass(frozen=True)
class Layout:
    """Rows and columns, counted from 1."""

    top: int
    steps: dict[str, int]  # none, one, or parts such as a date and a time of day
    profiles: dict[int, tuple[Key, int]]  # the column of the net, and the element
    unused: set[int]


def find_layout(sheet: Worksheet, key: Key | None, names: Names) -> Layout:
    """The steps are in a column that says so, or else in the first unless that is an element's."""
    first, top = _corner(sheet)
    header, body = sheet.rows[top], [cells for row, cells in sheet.rows.items() if row > top]
    steps, profiles, unused = [], {}, set[int]()
    for at in sorted({first, *header}):
        cell = header.get(at, "")
        try:
            target, element, unit = names.header(cell, key)
        except ValueError as error:
            if _names_steps(cell) or (at <= first and str(cell).count(".") < 2):
                steps.append(at)
            elif any(is_value(cells.get(at)) for cells in body):
                raise sheet.error(top, at, str(error)) from None
            else:
                warn([f"the column {str(cell)[:40]!r} holds no profile"])
                unused.add(at)
            continue
        check_unit(sheet, top, at, target[1], unit)
        profiles[at] = target, element
    if not profiles:
        raise sheet.error(top, first, "no header names an element")
    if first in steps[:-1] and header.get(first) and not _names_steps(header[first]):
        raise sheet.error(top, first, f"{str(header[first])[:40]!r} names no element and no step")
    check_title(sheet, top, {at: target[1] for at, (target, _) in profiles.items()})
    chosen = _step_columns(sheet, top, steps)
    return Layout(top, chosen, profiles, unused | set(steps) - set(chosen.values()))


def _names_steps(cell: object) -> bool:
    return bool(_STEP_HEADER.fullmatch(str(cell).strip()[:80]) or calendar_part(cell))


def _is_header(cells: dict[int, Any]) -> bool:
    """Whether a row names the steps. "Date; 2024-01-01" and "Year; 2024" are parts of a title."""
    texts = [str(cell).strip()[:80] for cell in cells.values()]
    is_named = any(map(_STEP_HEADER.fullmatch, texts)) or sum(map(_names_steps, texts)) > 1
    return is_named and "date" not in map(kind_of_step, cells.values())


def _step_columns(sheet: Worksheet, top: int, columns: list[int]) -> dict[str, int]:
    """Which of some columns give the steps: the parts of a date and time, or else just one."""
    rows = [cells for row, cells in sheet.rows.items() if row > top and cells.keys() >= {*columns}]
    if len(columns) < 2 or not rows:
        return {"step": columns[-1]} if columns else {}
    parts: dict[str, int] = {}
    for at in columns:
        part = _PART_OF_KIND.get(kind_of_step(rows[-1][at]))
        if part := part or calendar_part(sheet.rows[top].get(at)):
            parts.setdefault(part, at)
    if len(parts) > 1 or parts.keys() & _PART_OF_KIND.values():
        return parts
    distinct = [at for at in columns if len({str(cells[at]) for cells in rows}) == len(rows)]
    return {"step": (distinct or columns)[-1]}


def _corner(sheet: Worksheet) -> tuple[int, int]:
    """The first column, and the header: it names the steps, or is the first row of usual width."""
    wide = {row: cells for row, cells in sheet.rows.items() if len(cells) > 1}
    if not wide:
        top = min(sheet.rows, default=0)
        if top and str(*sheet.rows[top].values()).count(".") > 1:  # such as load.3.p_mw
            return min(sheet.rows[top]), top
        raise InvalidNet(
            "there is no table with a column of steps and a column of values; separate them by "
            "commas, semicolons or tabs"
        )
    first = Counter(map(min, reversed(wide.values()))).most_common(1)[0][0]
    widths = {row: sum(at > first for at in cells) for row, cells in sheet.rows.items()}
    usual = Counter(filter(None, widths.values())).most_common(1)[0][0]
    full = [row for row, width in widths.items() if 2 * width >= usual + (width == 1)]
    named = None
    for row in full[:20]:
        cells = sheet.rows[row]
        if _is_header(cells):
            named = named if named and not any(map(is_value, cells.values())) else row
        elif kind_of_step(cells.get(first)) != "label":
            break
    top = named or full[0]
    if not named and kind_of_step(sheet.rows[top].get(first)) != "label":
        if not (above := [row for row, width in widths.items() if width and row < top]):
            raise sheet.error(top, first, "the header, which names the elements, is missing")
        top = above[-1]  # too narrow, which is reported with the first value beyond it
    return first, top
