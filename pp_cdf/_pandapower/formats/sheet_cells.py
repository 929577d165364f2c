"""The cells of a worksheet or of a text file."""

from dataclasses import dataclass, field
from typing import Any

from pp_cdf._core.errors import InvalidNet


@dataclass
class Worksheet:
    """The cells that are not empty, by row and column, both counted from 1."""

    title: str
    rows: dict[int, dict[int, Any]] = field(default_factory=dict)
    shown_as_percent: set[tuple[int, int]] = field(default_factory=set)

    def error(self, row: int, column: int, problem: str) -> InvalidNet:
        """An error that names a cell as Excel does."""
        from openpyxl.utils import get_column_letter

        return InvalidNet(f"sheet {self.title}, cell {get_column_letter(column)}{row}: {problem}")

    def check_percent(self, row: int, at: int, column: str) -> None:
        """Refuse a cell in Excel's per cent format, if its column is in per cent already."""
        if (row, at) in self.shown_as_percent and column.endswith("_percent"):
            raise self.error(row, at, f"{column}: Excel stores 80% as 0.8; enter it without the %")
