"""One table as pandapower's OutputWriter lays it out, with every digit and with text as text."""

import csv
import datetime as dt
import io
import json
import math
import re
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_cdf._core.types import Array

FILE_TYPES = (".csv", ".json", ".xlsx")
_EXCEL_ROWS, _EXCEL_COLUMNS = 1_048_576, 16_384
#: A spreadsheet that expects commas starts a new cell after one.
_FORMULA = re.compile(r"(^|,)(\s*[-=+@])")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def write_table(frame: pd.DataFrame, path: Path) -> None:
    """Write a table in the format of the path's ending."""
    {".csv": _write_csv, ".json": _write_json, ".xlsx": _write_excel}[path.suffix.lower()](
        frame, path
    )


def read_numbers(path: Path, columns: list[int]) -> Array:
    """Columns of floats, by position, from a file of `write_table`."""
    if path.suffix == ".json":
        content = json.loads(path.read_bytes(), object_pairs_hook=lambda pairs: pairs)
        return np.array([[_float(cell) for _, cell in content[at][1]] for at in columns]).T
    if path.suffix == ".csv":
        with path.open(encoding="utf-8-sig", newline="") as file:
            return _floats(csv.reader(file, delimiter=";"), columns)
    import openpyxl

    with closing(openpyxl.load_workbook(path, read_only=True)) as book:
        return _floats(book.active.iter_rows(max_col=max(columns) + 2, values_only=True), columns)


def _floats(rows: Iterator[Any], columns: list[int]) -> Array:
    next(rows)
    return np.array([np.array([_float(row[at + 1]) for at in columns]) for row in rows])


def _float(cell: Any) -> float:
    return math.nan if cell is None or cell == "" else float(cell)


def _plain(value: Any) -> Any:
    """None, a flag, a number, a time without a zone, or text."""
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, float):
        return None if math.isnan(value) else value
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    is_naive = isinstance(value, dt.datetime) and value.tzinfo is None
    return value if is_naive or isinstance(value, int) else str(value)


def _rows(frame: pd.DataFrame) -> Iterator[list[Any]]:
    yield [_plain(label) for label in (frame.index.name, *frame.columns)]
    for label, row in zip(frame.index, frame.to_numpy(object), strict=True):
        yield [_plain(cell) for cell in (label, *row)]


def _write_csv(frame: pd.DataFrame, path: Path) -> None:
    def guarded(cell: Any) -> Any:
        return _FORMULA.sub(r"\1'\2", cell) if isinstance(cell, str) else cell

    buffer = io.StringIO()
    csv.writer(buffer, delimiter=";").writerows(map(guarded, row) for row in _rows(frame))
    text = buffer.getvalue()
    # Without a byte-order mark, Excel takes UTF-8 for the system's code page.
    encoding = "ascii" if text.isascii() else "utf-8-sig"
    path.write_bytes(text.encode(encoding, "replace"))


def _write_json(frame: pd.DataFrame, path: Path) -> None:
    def text(cell: Any) -> str:
        is_infinite = isinstance(cell, float) and math.isinf(cell)
        return json.dumps(str(cell) if is_infinite else cell, default=str)

    # Not through a dict, in which labels that print alike would merge.
    keys, columns = [json.dumps(str(label)) for label in frame.index], []
    for name, cells in frame.items():
        pairs = (f"{key}:{text(_plain(cell))}" for key, cell in zip(keys, cells, strict=True))
        columns.append(f"{json.dumps(str(name))}:{{{','.join(pairs)}}}")
    path.write_text(f"{{{','.join(columns)}}}", encoding="utf-8")


def _write_excel(frame: pd.DataFrame, path: Path) -> None:
    import openpyxl

    if len(frame) >= _EXCEL_ROWS or len(frame.columns) >= _EXCEL_COLUMNS:
        raise ValueError(f"{path.name}: {frame.shape} cells do not fit an Excel sheet; use .csv")
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.title = "Sheet1"
    for row, values in enumerate(_rows(frame), 1):
        for column, value in enumerate(values, 1):
            cell = sheet.cell(row, column)
            if isinstance(value, float):  # as text, since openpyxl would round to 16 digits
                cell.value = repr(value)
                cell.data_type = "n" if math.isfinite(value) else "s"
            elif isinstance(value, str):
                cell.value = _NOT_IN_XML.sub("\N{REPLACEMENT CHARACTER}", value)
                cell.data_type = "s"
            else:
                cell.value = value
    book.save(path)
