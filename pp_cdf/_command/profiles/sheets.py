"""The cells of a profile file, within the limits on size."""

import csv
import io
import re
import zipfile
from itertools import islice
from pathlib import Path

from pp_cdf._core.errors import InvalidNet
from pp_cdf._core.files import read_text
from pp_cdf._pandapower.formats.sheet_cells import Worksheet
from pp_cdf._pandapower.formats.workbook import check_archive, worksheets

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
#: For one file, also after unpacking. A year of quarter hours for 100 elements has 3.5 million.
MAX_MB, MAX_CELLS = 64, 5_000_000
#: A comma comes last, as it may be a decimal mark.
_SEPARATORS = "\t;|,"


class _TextSheet(Worksheet):
    def error(self, row: int, column: int, problem: str) -> InvalidNet:
        return InvalidNet(f"line {row}, column {column}: {problem}")


def read_sheets(path: Path) -> list[Worksheet]:
    """The sheets of a workbook, or a text file as one sheet without a title."""
    if path.suffix.lower() not in SUFFIXES:
        raise InvalidNet(f"the name must end in one of {', '.join(SUFFIXES)}")
    _check_size(path.stat().st_size)
    if path.suffix.lower() != ".xlsx":
        return [_text_sheet(read_text(path))]
    check_archive(path)
    with zipfile.ZipFile(path) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()))
    try:
        return worksheets(path)
    except InvalidNet:
        raise
    except ImportError:
        raise InvalidNet("reading Excel files needs openpyxl: pip install openpyxl") from None
    except Exception as error:  # openpyxl raises all kinds
        raise InvalidNet(f"it is damaged or not an Excel workbook: {error}") from None


def _check_size(size: int) -> None:
    if size > MAX_MB * 2**20:
        raise InvalidNet(f"{size / 2**20:.0f} MB is beyond the limit of {MAX_MB} MB")


def _text_sheet(text: str) -> Worksheet:
    if stated := re.match(r'"?sep=([\t;|,])"?\n', text):
        text = text[stated.end() - 1 :]
    separator = stated[1] if stated else _separator(text)
    if text.count(separator) + text.count("\n") > MAX_CELLS:
        raise InvalidNet(f"it is beyond the limit of {MAX_CELLS:,} cells")
    sheet = _TextSheet("")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            if filled := {at: cell.strip() for at, cell in enumerate(cells, 1) if cell.strip()}:
                sheet.rows[reader.line_num] = filled
    except csv.Error as error:
        raise InvalidNet(f"line {reader.line_num}: {error}; is a quote not closed?") from None
    return sheet


def _separator(text: str) -> str:
    """The first that most lines have outside quotes."""
    lines = [re.sub(r'"[^"]*"', "", line[0]) for line in islice(re.finditer(".+", text), 200)]
    counts = {mark: sum(mark in line.strip(" ") for line in lines) for mark in _SEPARATORS}
    return next(mark for mark, count in counts.items() if 2 * count > max(counts.values()) - 1)
