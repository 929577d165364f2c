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
