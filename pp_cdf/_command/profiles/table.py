"""The profiles in one sheet: below a title, a header and a row of units."""

import math
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from pp_cdf._command.profiles.layout import Layout, find_layout
from pp_cdf._command.profiles.names import Names
from pp_cdf._command.profiles.steps import kind_of_step, read_steps
from pp_cdf._core.series_result import Key
from pp_cdf._pandapower.formats.cells import MAYBE_THOUSANDS, is_value, kind_of, read_cell
from pp_cdf._pandapower.formats.sheet_cells import Worksheet
from pp_cdf._pandapower.formats.units import check_unit, names_unit


def read_columns(sheet: Worksheet, key: Key | None, names: Names) -> Iterator[tuple[Key, Any]]:
    """Each column as a Series that is named after its element."""
    layout = find_layout(sheet, key, names)
    rows = _data_rows(sheet, layout)
    steps = read_steps(sheet, rows, layout.steps)
    marks = _decimal_marks(sheet.rows[row].get(at) for row in rows for at in layout.profiles)
    for at, (target, element) in layout.profiles.items():
        is_flag = kind_of(*target) == "flag"
        values = [_value(sheet, row, at, target[1], is_flag, marks) for row in rows]
        yield target, pd.Series(values, steps, name=element)


def _data_rows(sheet: Worksheet, layout: Layout) -> list[int]:
    """The rows with values. Rows of units or names, repeated headers and notes are left out."""
    header, step_at = sheet.rows[layout.top], next(iter(layout.steps.values()), 0)
    no_profile = {*layout.steps.values(), *layout.unused}
    body = {
        row: {at: cell for at, cell in cells.items() if at not in no_profile}
        for row, cells in sheet.rows.items()
        if row > layout.top and cells != header and cells.keys() - layout.unused
    }

    def is_text(row: int) -> bool:
        return kind_of_step(sheet.rows[row].get(step_at)) == "label"

    has_labels = all(is_text(row) for row, values in body.items() if values)
    rows: list[int] = []
    for row, values in body.items():
        if not values and is_text(row) and not has_labels:
            continue
        if beyond := values.keys() - layout.profiles.keys():
            problem = "this value has no header; is a decimal comma also the separator?"
            raise sheet.error(row, min(beyond), problem)
        is_unit = any(map(names_unit, values.values()))
        is_no_step = bool(step_at) and (not has_labels or step_at not in sheet.rows[row])
        is_subheader = not rows and is_text(row) and not any(map(is_value, values.values()))
        if is_subheader and (is_unit or is_no_step):
            for at, unit in values.items():
                check_unit(sheet, row, at, layout.profiles[at][0][1], unit)
        else:
            rows.append(row)
    if not rows:
        raise sheet.error(layout.top, min(header), "there are no steps below the header")
    return rows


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
    sheet.check_percent(row, at, column)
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
