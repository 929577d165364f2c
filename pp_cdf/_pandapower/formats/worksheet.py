"""The table in a worksheet that people have edited: wherever it stands, and whatever is typed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_cdf._pandapower.formats.cells import Kind, is_value, kind_of, read_cell
from pp_cdf._pandapower.formats.sheet_cells import Worksheet
from pp_cdf._pandapower.formats.units import LABEL_WITH_UNIT, check_title, check_unit


def plain_name(label: object) -> str:
    """Without the capitals, spaces and abbreviation points that editing leaves."""
    return "_".join(str(label).lower().replace(".", " ").replace("%", " percent").split())


def read_table(
    sheet: Worksheet, name: str, dtypes: Mapping[str, object], numbered: bool
) -> pd.DataFrame:
    """The table whose header has most of the columns in `dtypes`.

    A `numbered` table must have an index of whole numbers; in others, it may be text or missing.
    """
    top = _header_row(sheet, dtypes)
    labels = {at: _label(cell, dtypes) for at, cell in sheet.rows[top].items()}
    body = {row: cells for row, cells in sheet.rows.items() if row > top}
    index_at = _index_column(labels, body, dtypes)
    if index_at is None and numbered and body:
        raise sheet.error(top, min(labels), "the index is missing to the left of this column")
    columns = {at: label for at, (label, _) in labels.items() if at != index_at}
    kinds = {at: kind_of(name, str(column), dtypes.get(column)) for at, column in columns.items()}
    first_at: dict[str, int] = {}
    for at, column in columns.items():
        if first_at.setdefault(column, at) != at:
            raise sheet.error(top, at, f"the column {column} is there twice")
        check_unit(sheet, top, at, column, labels[at][1])
    check_title(sheet, top, columns)

    rows = [row for row in body if _is_data(sheet, row, top, columns, kinds, index_at, numbered)]
    among_commas = any(
        isinstance(cell, str) and "," in cell and kinds.get(at, "other") != "other"
        for row in rows
        for at, cell in body[row].items()
    )
    data = {
        column: _column(sheet, rows, at, column, kinds[at], among_commas)
        for at, column in columns.items()
    }
    index: list[Any] = list(range(len(rows)))
    if index_at is not None:
        index = _column(sheet, rows, index_at, "index", "whole" if numbered else "other", False)
        for row, element in zip(rows, index, strict=True):
            if numbered and pd.isna(element):
                raise sheet.error(row, index_at, "the index is missing")
    return pd.DataFrame(data, index=index)


def _label(cell: object, known: Mapping[str, object]) -> tuple[Any, str]:
    """A header's column, and the unit that is written behind it in brackets."""
    if not isinstance(cell, str) or cell in known:
        return cell, ""
    with_unit = LABEL_WITH_UNIT.fullmatch(cell.strip())
    label, unit = with_unit.groups() if with_unit else (cell, "")
    return (plain_name(label), unit) if plain_name(label) in known else (cell, "")


def _header_row(sheet: Worksheet, known: Mapping[str, object]) -> int:
    if not known:  # a title is narrower than its table, whose header has none for the index
        widest = max(map(len, sheet.rows.values()))
        return next(row for row, cells in sheet.rows.items() if len(cells) >= widest - 1)
    matches = {
        row: sum(isinstance(c, str) and _label(c, known)[0] in known for c in cells.values())
        for row, cells in sheet.rows.items()
    }
    best = max(matches, key=matches.__getitem__)
    if not matches[best]:
        example = ", ".join(list(known)[:3])
        raise sheet.error(best, min(sheet.rows[best]), f"no header such as {example} is found")
    return best


def _index_column(
    labels: dict[int, tuple[Any, str]], body: dict[int, dict[int, Any]], known: Mapping[str, object]
) -> int | None:
    """Where the index is, if anywhere. pandapower leaves its header empty; people may not."""
    first = min(labels)
    to_the_left = [at for cells in body.values() for at in cells if at < first]
    if first - 1 in to_the_left or labels[first][0] in known:
        return max(to_the_left, default=None)
    return first


def _is_data(
    sheet: Worksheet,
    row: int,
    top: int,
    columns: dict[int, Any],
    kinds: dict[int, Kind],
    index_at: int | None,
    numbered: bool,
) -> bool:
    """Whether a row is an element. Units, repeated headers and notes have text and no index."""
    cells = {at: cell for at, cell in sheet.rows[row].items() if at in columns}
    element = sheet.rows[row].get(index_at or 0)
    if not cells:
        return element is not None and not isinstance(element, str)
    has_index = element is not None and (not numbered or is_value(element))
    if has_index or any(map(is_value, cells.values())):
        return True
    if not numbered and index_at is None:
        return True
    for at, cell in cells.items():
        if kinds[at] == "number" and cell != sheet.rows[top][at]:
            check_unit(sheet, row, at, columns[at], cell)
    return False


def _column(
    sheet: Worksheet, rows: list[int], at: int, column: Any, kind: Kind, among_commas: bool
) -> list[Any]:
    values = []
    for row in rows:
        sheet.check_percent(row, at, str(column))
        try:
            value = read_cell(sheet.rows[row].get(at), kind, among_commas)
        except ValueError as error:
            raise sheet.error(row, at, f"{column}: {error}") from None
        values.append(np.nan if value is None else value)
    return values
