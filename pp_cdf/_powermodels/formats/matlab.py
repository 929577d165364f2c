"""The subset of MATLAB in which a case is plain data. Nothing is executed.

Parser libraries skip what they do not understand, and so misread files that convert their units
with MATLAB statements. Here, anything but an assignment of literals is refused.
"""

import re
from dataclasses import dataclass, field
from typing import Any

_TEXT = r"""(?<![\w\])}.'])'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*\""""
_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?|Inf|inf|NaN|nan)")
_NOISE = re.compile(rf"(?=['\"%#.])(?:({_TEXT})|[%#][^\n]*|(\.\.\.[^\n]*\n))")
_BLOCK_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*\n.*?^[ \t]*%\}[ \t]*$", re.MULTILINE | re.DOTALL)
_COLUMN_NAMES = re.compile(r"%column_names%([^\n]*)\n\s*\w+\.(\w+)\s*=")
_HEADER = re.compile(r"function\s+\[?\s*(\w+)\s*\]?\s*=\s*([^\s(;]+)[ \t]*(?:\(\s*\))?")
_BETWEEN = re.compile(r"[\s;,]*")
_CLOSING = re.compile(r"(?:(?:return|end|endfunction)\b[\s;,]*)*\Z")
_ASSIGNMENT = re.compile(r"(\w+)\.([\w.]+)[ \t\v]*=[ \t\v]*")
_VALUE = re.compile(
    rf"(\[[^\]]*\]|\{{(?:{_TEXT}|[^}}'\"])*\}}|{_TEXT}|{_NUMBER.pattern})[ \t\v]*(?=[;,\n]|\Z)"
)
_CELL = re.compile(rf"{_TEXT}|[;\n]|[^\s,;]+")
_JOINED = "\v"  # stands for a line break after `...`, so that lines can still be counted


class MatlabError(ValueError):
    """The text is not a case of plain data."""


@dataclass
class Case:
    """The assignments of a case file. A matrix or cell array is a list of rows."""

    name: str = "no_name_found"
    fields: dict[str, Any] = field(default_factory=dict)
    column_names: dict[str, list[str]] = field(default_factory=dict)


def parse_case(source: str) -> Case:
    """Read `function mpc = name`, followed by assignments `mpc.field = literal`."""
    case = Case(column_names={m[2]: m[1].split() for m in _COLUMN_NAMES.finditer(source)})
    if "%{" in source:
        source = _BLOCK_COMMENT.sub(lambda found: "\n" * found[0].count("\n"), source)
    text = _NOISE.sub(lambda found: found[1] or (_JOINED if found[2] else ""), source)
    struct, at = "mpc", _skip(text, 0)
    if header := _HEADER.match(text, at):
        struct, case.name, at = header[1], header[2], _skip(text, header.end())
    while not _CLOSING.match(text, at):
        target = _ASSIGNMENT.match(text, at)
        value = _VALUE.match(text, target.end()) if target and target[1] == struct else None
        if not (target and value):
            raise MatlabError(_refusal(text, at, target))
        try:
            case.fields[target[2]] = _literal(value[1])
        except ValueError as error:
            cell = error.args[0]
            line = _line(text, text.index(cell, at))
            raise MatlabError(
                f"line {line}: {cell[:40]!r} in {struct}.{target[2]} is not a number; nothing "
                "is computed"
            ) from None
        at = _skip(text, value.end())
    return case


def _skip(text: str, at: int) -> int:
    found = _BETWEEN.match(text, at)
    return found.end() if found else at


def _line(text: str, at: int) -> int:
    return 1 + text.count("\n", 0, at) + text.count(_JOINED, 0, at)


def _refusal(text: str, at: int, target: re.Match[str] | None) -> str:
    opening = text[target.end() : target.end() + 1] if target else ""
    if target and opening in ("[", "{") and {"[": "]", "{": "}"}[opening] not in text[at:]:
        return (
            f"line {_line(text, at)}: {target[1]}.{target[2]} is not closed; is the file truncated?"
        )
    statement = text[at : at + 60].splitlines()[0]
    return (
        f"line {_line(text, at)}: {statement!r} is not plain MATPOWER (version 2) data. MATLAB "
        "statements are not run; load the case in MATPOWER and write it out with savecase"
    )


def _literal(text: str) -> Any:
    if text[0] not in "[{":
        return _scalar(text)
    body = text[1:-1]
    if "'" not in body and '"' not in body and "_" not in body:
        lines = body.replace(",", " ").replace(";", "\n").split("\n")
        try:
            return [row for line in lines if (row := list(map(float, line.split())))]
        except ValueError:
            pass  # the general way reads rarer spellings, or names the cell
    rows: list[list[Any]] = [[]]
    for cell in _CELL.findall(body):
        if cell in ";\n":
            rows.append([])
        else:
            rows[-1].append(_scalar(cell))
    return [row for row in rows if row]


def _scalar(text: str) -> float | str:
    if text[0] in "'\"" and len(text) > 1 and text[-1] == text[0]:
        return text[1:-1].replace(text[0] * 2, text[0])
    if not _NUMBER.fullmatch(text):
        raise ValueError(text)
    return float(text.lower().replace("d", "e"))
