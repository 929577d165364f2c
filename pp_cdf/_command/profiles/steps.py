"""The first column of a profile: numbers, dates, times of day or labels."""

import datetime as dt
import re
from typing import Any

import pandas as pd
from dateutil import parser

from pp_cdf._core.files import number_in
from pp_cdf._core.warnings import warn
from pp_cdf._pandapower.cells import read_cell
from pp_cdf._pandapower.worksheet import Worksheet

#: The years 2000 to 2099 as Excel counts days.
_SERIAL_DAYS = range(36_526, 73_051)
_CLOCK = re.compile(r"([0-9]{1,4}):([0-5][0-9])(?::([0-5][0-9]))?")
_YEAR_LAST = re.compile(r"([0-9]{1,2})([./-]) ?([0-9]{1,2})\2 ?([0-9]{4}|[0-9]{2})(?![0-9])")
_YEAR_FIRST = re.compile(r"[0-9]{4}([./-])[0-9]{1,2}\1[0-9]|[0-9]{8}T[0-9]")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_WITH_MONTH = re.compile(rf"(?:\w+,? )?(?:\d\d?\w*[ .-]+{_MONTH}|{_MONTH}\.? \d\d?\w*)[ .,-]+\d\d")


def kind_of_step(cell: object) -> str:
    """Which of "number", "date", "time of day" and "label" a cell is."""
    text = str(cell).strip().lower()
    if isinstance(cell, dt.time | dt.timedelta) or _CLOCK.fullmatch(text):
        return "time of day"
    if len(text) > 60:
        return "label"
    if _YEAR_LAST.match(text) or _YEAR_FIRST.match(text.upper()) or _WITH_MONTH.match(text):
        return "date"
    return "label" if number_in(text.replace(",", ".")) is None else "number"


def read_steps(sheet: Worksheet, rows: list[int], at: int) -> pd.Index:
    """The steps, all of one kind. Times with differing offsets are given in UTC."""
    cells = {row: sheet.rows[row].get(at) for row in rows}
    kind = kind_of_step(cells[rows[0]])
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
    if kind == "number" and all(step in _SERIAL_DAYS for step in map(int, steps)):
        warn([f"steps such as {steps[0]} are taken as numbers; if they are dates, format them so"])
    return pd.Index(steps)


def _is_day_first(sheet: Worksheet, cells: dict[int, Any], at: int) -> bool:
    """By a day beyond 12 in any row. Dates with points have the day first."""
    found = {row: m for row, cell in cells.items() if (m := _YEAR_LAST.match(str(cell).strip()))}
    if any(int(date[1]) > 12 or date[2] == "." for date in found.values()):
        return True
    if not any(int(date[3]) > 12 for date in found.values()):
        for row, date in found.items():
            if int(date[1]) != int(date[3]):
                problem = f"{date[0]!r} may have the day or the month first; write it as YYYY-MM-DD"
                raise sheet.error(row, at, problem)
    return False


def _step(cell: Any, kind: str, day_first: bool) -> Any:
    text = str(cell).strip()
    if kind == "label":
        return text
    if kind == "number":
        number: Any = read_cell(cell, "number")
        if number is None or not abs(number) < 2**53:
            raise ValueError(f"{text!r} is no step")
        return int(number) if number % 1 == 0 else number
    if kind == "time of day":
        if clock := _CLOCK.fullmatch(text):
            text = f"{clock[1]}:{clock[2]}:{clock[3] or '00'}"
        return pd.Timedelta(cell if isinstance(cell, dt.timedelta) else text)
    if date := _YEAR_LAST.match(text):
        day, month = (date[1], date[3]) if day_first else (date[3], date[1])
        text = f"{'20' * (len(date[4]) == 2)}{date[4]}-{month:0>2}-{day:0>2}{text[date.end() :]}"
    # dateutil reads UTC+1 as an hour behind, and does not know the end of a day as 24:00.
    text = re.sub(r"(?:UTC|GMT)(?=[+-])", "", text)
    text, days = re.subn(r"(?<=[ T])24:00", "00:00", text)
    return pd.Timestamp(parser.parse(text, tzinfos=_zone) + dt.timedelta(days)).as_unit("ns")


def _zone(name: str | None, offset: int | None) -> dt.timezone | None:
    if name and offset is None:
        raise ValueError(f"the time zone {name} is ambiguous; write its offset, such as +01:00")
    return None if offset is None else dt.timezone(dt.timedelta(seconds=offset))
