"""The steps of a profile: numbers, dates, times of day or labels."""

import datetime as dt
import re
from typing import Any

import pandas as pd
from dateutil import parser

from pp_cdf._core.files import number_in
from pp_cdf._core.warnings import warn
from pp_cdf._pandapower.formats.cells import read_cell
from pp_cdf._pandapower.formats.sheet_cells import Worksheet
from pp_cdf._studies.over_time.calendar import BadStep, joined_steps
from pp_cdf._studies.over_time.local_time import repeat_advice, repeated_hour_resolved

#: The years 2000 to 2099 as Excel counts days.
_SERIAL_DAYS = range(36_526, 73_051)
_CLOCK = re.compile(r"([0-9]{1,4}):([0-5][0-9])(?::([0-5][0-9]))? ?([ap]m|uhr)?")
_SPAN = re.compile(
    r"(.*?([0-9]{1,2}:[0-9]{2})(?::00)?)( ?)[-–] ?((?:.* )?[0-9]{1,2}:[0-9]{2})(?::00)?"
)
#: Meters mark the two passes of the autumn hour as 2A and 2B, or as 02:00 A and 02:00 B.
_PASS_MARK = re.compile(
    r"(?:(?<=\b[1-3])|(?<=\b0[1-3]))[ab](?=:|$)|(?<=\b0[1-3]:\d\d) ?[ab]$", re.IGNORECASE
)
#: Hours ahead of UTC, for abbreviations that have one meaning.
_ZONE_HOURS = {
    "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3,
}  # fmt: skip
_SUMS = ("total", "sum", "summe", "gesamt")
#: Excel's 24:00, as openpyxl gives it.
_END_OF_DAY = dt.datetime(1900, 1, 1)
_YEAR_LAST = re.compile(r"([0-9]{1,2})([./-]) ?([0-9]{1,2})\2 ?([0-9]{4}|[0-9]{2})(?![0-9])")
_YEAR_FIRST = re.compile(r"[0-9]{4}([./-])[0-9]{1,2}\1[0-9]|[0-9]{8}T[0-9]")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_WITH_MONTH = re.compile(
    rf"(?:\w+,? )?(?:\d\d?\w*[ .-]+{_MONTH}|{_MONTH}\.? \d\d?\w*)[ .,-]+\d\d(?!:)"
)


def kind_of_step(cell: object) -> str:
    """Which of "number", "date", "time of day" and "label" a cell is."""
    text = str(cell).strip().lower()
    if isinstance(cell, dt.time | dt.timedelta) or cell == _END_OF_DAY or _CLOCK.fullmatch(text):
        return "time of day"
    if len(text) > 60:
        return "label"
    if _YEAR_LAST.match(text) or _YEAR_FIRST.match(text.upper()) or _WITH_MONTH.match(text):
        return "date"
    return "label" if number_in(text.replace(",", ".")) is None else "number"


def read_steps(sheet: Worksheet, rows: list[int], columns: dict[str, int]) -> pd.Index:
    """From one column, or from the parts of a date and time. Without any, they are counted."""
    if not columns:
        return pd.RangeIndex(len(rows))
    parts = {part: _column(sheet, rows, at) for part, at in columns.items()}
    try:
        steps = joined_steps(parts) if len(parts) > 1 else next(iter(parts.values()))
    except BadStep as error:
        raise sheet.error(rows[error.row], columns[error.part], str(error)) from None
    if (repeats := repeated_hour_resolved(steps).duplicated()).any():
        first = int(repeats.argmax())
        problem = f"the step {steps[first]} is there twice{repeat_advice(steps)}"
        raise sheet.error(rows[first], min(columns.values()), problem)
    return steps


def _column(sheet: Worksheet, rows: list[int], at: int) -> pd.Index:
    """The steps in one column, all of one kind. Times with differing offsets become UTC."""
    cells = _starts({row: sheet.rows[row].get(at) for row in rows})
    kind = kind_of_step(cells[rows[0]])
    if kind != "label":
        cells = {row: _without_pass_mark(cell) for row, cell in cells.items()}
    day_first = kind == "date" and _is_day_first(sheet, cells, at)
    steps: list[Any] = []
    for row, cell in cells.items():
        try:
            if cell is None:
                raise ValueError("the step is missing")
            if kind_of_step(cell) != kind:
                raise ValueError(f"{str(cell)[:40]!r} is not a {kind}, as the first step is")
            steps.append(_step(cell, kind, day_first))
            if kind == "date" and (steps[-1].tz is None) != (steps[0].tz is None):
                raise ValueError("either all times or none must have a time zone")
        except (ValueError, OverflowError) as error:
            raise sheet.error(row, at, str(error)) from None
    if kind == "date" and len({step.utcoffset() for step in steps}) > 1:
        steps = [step.tz_convert("UTC") for step in steps]
    if kind == "number":
        _check_numbers(sheet, rows[0], at, steps)
    return pd.Index(steps)


def _check_numbers(sheet: Worksheet, row: int, at: int, steps: list[float]) -> None:
    """They may be dates that have lost their format, or a profile that has lost its header."""
    problem = "these are values and no steps; is the header misspelt?"
    if all(step in _SERIAL_DAYS for step in map(int, steps)):
        problem = (
            f"steps such as {steps[0]} are taken as numbers; if they are dates, format them so"
        )
        warn([problem])
    if any(step % 1 for step in steps) and steps != sorted(steps):
        raise sheet.error(row, at, problem)


def _without_pass_mark(cell: Any) -> Any:
    return _PASS_MARK.sub("", cell.strip()) if isinstance(cell, str) else cell


def _starts(cells: dict[int, Any]) -> dict[int, Any]:
    """Replace spans such as 12:00-12:15 by their starts.

    A time with an offset from UTC looks like a span, but its second part does not advance.
    """
    spans = {
        row: m for row, cell in cells.items() if (m := _SPAN.fullmatch(str(cell).strip()[:80]))
    }
    matches = list(spans.values())
    follows = len(matches) > 1 and matches[1][4] != matches[0][4] == matches[1][2]
    is_bare = bool(matches) and (bool(matches[0][3]) or matches[0][1] == matches[0][2])
    if follows or is_bare or len({span[4] for span in matches}) > 2:
        return cells | {row: span[1] for row, span in spans.items()}
    return cells


def _is_day_first(sheet: Worksheet, cells: dict[int, Any], at: int) -> bool:
    """Whether dates have the day first: they have points, or some start with more than 12."""
    dates = {row: m for row, cell in cells.items() if (m := _YEAR_LAST.match(str(cell).strip()))}
    firsts, lasts = ({date[part] for date in dates.values()} for part in (1, 4))
    for row, date in dates.items():
        if len(date[4]) == 2 and (date[2] == "-" or len(lasts) > len(firsts)):
            problem = f"{date[0]!r} may have the year first or last; write it as YYYY-MM-DD"
            raise sheet.error(row, at, problem)
    if any(int(date[1]) > 12 or date[2] == "." for date in dates.values()):
        return True
    if not any(int(date[3]) > 12 for date in dates.values()):
        for row, date in dates.items():
            if int(date[1]) != int(date[3]):
                problem = f"{date[0]!r} may have the day or the month first; write it as YYYY-MM-DD"
                raise sheet.error(row, at, problem)
    return False


def _step(cell: Any, kind: str, day_first: bool) -> Any:
    text = str(cell).strip()
    if kind == "label":
        if text.lower().rstrip(":") in _SUMS:
            raise ValueError(f"{text!r} is a sum and no step; remove this row")
        return text
    if kind == "number":
        number: Any = read_cell(cell, "number")
        if number is None or not abs(number) < 2**53:
            raise ValueError(f"{text!r} is no step")
        return int(number) if number % 1 == 0 else number
    if kind == "time of day":
        if cell == _END_OF_DAY:
            return pd.Timedelta(days=1)
        if clock := _CLOCK.fullmatch(text.lower()):
            hour = int(clock[1])
            hour = hour % 12 + 12 * (clock[4] == "pm") if clock[4] in ("am", "pm") else hour
            text = f"{hour}:{clock[2]}:{clock[3] or '00'}"
        return pd.Timedelta(cell if isinstance(cell, dt.timedelta) else text)
    if date := _YEAR_LAST.match(text):
        day, month = (date[1], date[3]) if day_first else (date[3], date[1])
        year = date[4]
        if len(year) == 2:
            year = ("19" if year >= "69" else "20") + year
        text = f"{year}-{month:0>2}-{day:0>2}{text[date.end() :]}"
    # dateutil reads UTC+1 as an hour behind, and does not know the end of a day as 24:00.
    text = re.sub(r"(?:UTC|GMT)(?=[+-])| UHR$", "", text.upper())
    text, days = re.subn(r"(?<=[ T])24:00", "00:00", text)
    return pd.Timestamp(parser.parse(text, tzinfos=_zone) + dt.timedelta(days)).as_unit("ns")


def _zone(name: str | None, offset: int | None) -> dt.timezone | None:
    if name in _ZONE_HOURS and offset is None:
        offset = 3600 * _ZONE_HOURS[name]
    if name and offset is None:
        raise ValueError(f"the time zone {name} is ambiguous; write its offset, such as +01:00")
    return None if offset is None else dt.timezone(dt.timedelta(seconds=offset))
