"""The profiles in one sheet: below a title, a header and a row of units."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import pandas as pd

from pp_cdf._command.profiles.names import Names
from pp_cdf._command.profiles.steps import kind_of_step, read_steps
from pp_cdf._core.errors import InvalidNet
from pp_cdf._core.series_result import Key
from pp_cdf._pandapower.cells import MAYBE_THOUSANDS, kind_of, read_cell
from pp_cdf._pandapower.worksheet import Worksheet, check_unit


def read_columns(sheet: Worksheet, key: Key | None, names: Names) -> Iterator[tuple[Key, Any]]:
    """Each column as a Series that is named after its element."""
    step_at, top = _corner(sheet)
    headers = {}
    for at, cell in sheet.rows[top].items():
        if at > step_at:
            try:
                headers[at] = own, _, unit = names.header(cell, key)
            except ValueError as error:
                is_step = str(cell).strip().lower() in ("time", "step", "date", "timestamp")
                problem = "the steps must be in the first column alone" if is_step else str(error)
                raise sheet.error(top, at, problem) from None
            check_unit(sheet, top, at, own[1], unit)
    rows = _data_rows(sheet, top, step_at, {at: own[1] for at, (own, _, _) in headers.items()})
    steps = read_steps(sheet, rows, step_at)
    marks = _decimal_marks(sheet.rows[row].get(at) for row in rows for at in headers)
    for at, (own, element, _) in headers.items():
        is_flag = kind_of(*own) == "flag"
        values = [_value(sheet, row, at, own[1], is_flag, marks) for row in rows]
        yield own, pd.Series(values, steps, name=element)


def _corner(sheet: Worksheet) -> tuple[int, int]:
    """The column of the steps, and the header: the first row that is about as wide as most."""
    wide = [cells for cells in sheet.rows.values() if len(cells) > 1]
    if not wide:
        raise InvalidNet(
            "there is no table with a column of steps and a column of values; separate them by "
            "commas, semicolons or tabs"
        )
    step_at = Counter(map(min, reversed(wide))).most_common(1)[0][0]
    widths = {row: sum(at > step_at for at in cells) for row, cells in sheet.rows.items()}
    usual = Counter(filter(None, widths.values())).most_common(1)[0][0]
    top = next(row for row, width in widths.items() if 2 * width >= usual + (width == 1))
    if kind_of_step(sheet.rows[top].get(step_at)) != "label":
        if not (above := [row for row, width in widths.items() if width and row < top]):
            raise sheet.error(top, step_at, "the header, which names the elements, is missing")
        top = above[-1]  # too narrow, which is reported with the first value beyond it
    return step_at, top


def _data_rows(sheet: Worksheet, top: int, step_at: int, columns: dict[int, str]) -> list[int]:
    """Without a row of units, repeated headers, and notes among steps that are not text."""

    def is_label(row: int) -> bool:
        return kind_of_step(sheet.rows[row].get(step_at)) == "label"

    rows: list[int] = []
    for row, cells in sheet.rows.items():
        if row <= top or cells == sheet.rows[top]:
            continue
        values = {at: cell for at, cell in cells.items() if at != step_at}
        is_text = is_label(row)
        if is_text and not values and not (rows and is_label(rows[0])):
            continue
        if beyond := values.keys() - columns.keys():
            problem = "this value has no header; is a decimal comma also the separator?"
            raise sheet.error(row, min(beyond), problem)
        if is_text and not rows and all(map(_is_unit, values.values())):
            for at, unit in values.items():
                check_unit(sheet, row, at, columns[at], unit)
        else:
            rows.append(row)
    if not rows:
        raise sheet.error(top, step_at, "there are no steps below the header")
    return rows


def _is_unit(cell: object) -> bool:
    if not isinstance(cell, str) or re.search(r"[0-9]|(?i:\binf)", cell):
        return False
    try:
        read_cell(cell, "flag")
    except ValueError:
        return True
    return False


def _decimal_marks(cells: Iterator[object]) -> set[str]:
    """The marks in numbers that can be read in one way only, unlike 1,234."""
    return {
        "," if cell.rfind(",") > cell.rfind(".") else "."
        for cell in cells
        if isinstance(cell, str)
        and 1 in (cell.count(","), cell.count("."))
        and not MAYBE_THOUSANDS.fullmatch(cell.strip())
    }


def _value(
    sheet: Worksheet, row: int, at: int, column: str, is_flag: bool, marks: set[str]
) -> float:
    cell = sheet.rows[row].get(at)
    if (row, at) in sheet.shown_as_percent and column.endswith("_percent"):
        raise sheet.error(row, at, f"{column}: Excel stores 80% as 0.8; enter it without the %")
    if marks == {","} and isinstance(cell, str) and re.fullmatch(r"\D?\d+,\d{3}", cell.strip()):
        cell = cell.strip() + "0"  # no longer like a group of thousands
    try:
        value: Any = read_cell(cell, "flag" if is_flag else "number", "," in marks)
        if value is None or math.isnan(value):
            raise ValueError("the value is missing")
    except (ValueError, OverflowError) as error:
        advice = "write it without a thousands mark, or with a fourth decimal"
        problem = str(error).replace("enter it as a number and not as text", advice)
        raise sheet.error(row, at, f"{column}: {problem}") from None
    return float(value)
