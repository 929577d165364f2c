"""One line of a PSS/E RAW file: its fields, and checked access to them by name."""

import re
from collections.abc import Container, Mapping
from dataclasses import dataclass

from pp_cdf._core.errors import InvalidNet

#: Within these bounds, no conversion of units overflows or divides by zero.
_LARGEST, _SMALLEST_DIVISOR = 1e30, 1e-9
_LONGEST_LINE = 100_000
_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?")
_FIELD = re.compile(
    r"""(
        '[^']*'(?=\s*(?:[,/]|$))
      | '[^',]{0,80}'[^,]{0,80}'(?=\s*,)  # a name with apostrophes in it
      | '[^']*' | "[^"]*"
      | [^\s,/'"]+
      | /.*                               # a comment
      | ['"]                              # a quote that is not closed
      |                                   # an omitted field
    )\s*,?\s*""",
    re.VERBOSE,
)


@dataclass
class Record:
    """The fields of one line, with their quotes. `columns` has the position of each name."""

    line: int
    fields: list[str]
    comment: str
    columns: Mapping[str, int]

    @classmethod
    def split(cls, line: int, text: str) -> "Record":
        """Fields are separated by a comma or by blanks, and a slash starts a comment."""
        if len(text) > _LONGEST_LINE:
            raise InvalidNet(f"line {line}: it is beyond the limit of {_LONGEST_LINE:,} characters")
        fields = _FIELD.findall(text.strip())[:-1]  # the last match is the end of the line
        comment = fields.pop() if fields and fields[-1].startswith("/") else ""
        record = cls(line, fields, comment, {})
        if "'" in fields or '"' in fields:
            raise record.error("a quote is not closed")
        return record

    @property
    def ends_section(self) -> bool:
        rest = self.fields[1:]
        return self.fields[0] == "0" and (not any(rest) or rest[0].upper() == "END")

    @property
    def ends_file(self) -> bool:
        return self.fields[0] in ("Q", "q") and not any(self.fields[1:])

    def is_quoted(self, position: int) -> bool:
        return position < len(self.fields) and self.fields[position].startswith(("'", '"'))

    def error(self, problem: str) -> InvalidNet:
        return InvalidNet(f"line {self.line}: {problem}")

    def given(self, name: str) -> str:
        """The field as written; empty if it is omitted or this version does not have it."""
        position = self.columns.get(name, len(self.fields))
        return self.fields[position] if position < len(self.fields) else ""

    def text(self, name: str, default: str = "") -> str:
        given = self.given(name)
        return given[1:-1] if given.startswith(("'", '"')) else given or default

    def number(self, name: str, default: float | None = None) -> float:
        given = self.given(name)
        if not given:
            if default is None:
                raise self.error(f"{name} is missing, and has no default")
            return default
        if not _NUMBER.fullmatch(given):
            raise self.error(f"{name} must be a number, not {given[:40]}")
        value = float(given.lower().replace("d", "e"))
        if abs(value) > _LARGEST:
            raise self.error(f"{name} is beyond {_LARGEST:g}: {given[:40]}")
        return value

    def positive(self, name: str, default: float | None = None) -> float:
        value = self.number(name, default)
        if value < _SMALLEST_DIVISOR:
            raise self.error(f"{name} must be positive, not {value:g}")
        return value

    def positive_or(self, name: str, default: float) -> float:
        """For a field in which zero also asks for the default."""
        return self.positive(name) if self.number(name, 0.0) else default

    def whole(self, name: str, default: int | None = None) -> int:
        value = self.number(name, default)
        if value != int(value) or abs(value) >= 1e9:
            raise self.error(f"{name} must be a whole number of up to 9 digits, not {value:g}")
        return int(value)

    def code(self, name: str, default: int | None, highest: int = 1) -> int:
        """A status or a mode, from 0 to `highest`."""
        value = self.whole(name, default)
        if not 0 <= value <= highest:
            raise self.error(f"{name} must be from 0 to {highest}, not {value}")
        return value

    def bus(self, name: str, buses: Container[int]) -> int:
        number = abs(self.whole(name))  # a minus sign marks the metered end
        if number not in buses:
            raise self.error(f"{name} is bus {number}, which the bus data does not have")
        return number


class Notes:
    """What the data does not take over from the file, with the lines that state it."""

    def __init__(self) -> None:
        self._lines: dict[str, list[int]] = {}

    def add(self, record: Record, note: str) -> None:
        self._lines.setdefault(note, []).append(record.line)

    def messages(self) -> list[str]:
        """One for each kind, since a large case has thousands of lines of a kind."""
        messages = []
        for note, lines in self._lines.items():
            shown = ", ".join(map(str, lines[:5]))
            more = f" and {len(lines) - 5} more" if len(lines) > 5 else ""
            noun = "lines" if len(lines) > 1 else "line"
            messages.append(f"{noun} {shown}{more}: {note}")
        return messages
