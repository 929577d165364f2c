"""A MATPOWER case from the text of its .m file. No code is run.

Parser libraries skip what they do not understand, and so misread files that convert their units
with MATLAB statements. Here literals are read quickly, a few statements are evaluated, and
anything else is refused.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from pp_cdf._powermodels.formats.statements import Statements
from pp_cdf._powermodels.formats.tokens import JOINED, TEXT, line_of
from pp_cdf._powermodels.formats.tokens import MatlabError as MatlabError
from pp_cdf._powermodels.formats.workspace import Workspace

_NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?|Inf|inf|NaN|nan)")
_NOISE = re.compile(rf"(?=['\"%#.])(?:({TEXT})|[%#][^\n]*|(\.\.\.[^\n]*\n?))")
_BLOCK_MARK = re.compile(r"^[ \t]*%([{}])[ \t]*$", re.MULTILINE)
_COLUMN_NAMES = re.compile(r"%column_names%([^\n]*)(?:\n\s*\w+\.(\w+)\s*=)?")
_HEADER = re.compile(r"function\s+(?:\[\s*)?(\w+)\s*(?:\]\s*)?=\s*([^\s(;]+)[ \t]*(?:\(\s*\))?")
_BETWEEN = re.compile(r"[\s;,]*")
_CLOSING = re.compile(r"(?:(?:return|end|endfunction)\b[\s;,]*)*\Z")
_ASSIGNMENT = re.compile(r"(\w+)\.([\w.]+)[ \t\v]*=[ \t\v]*")
# A text ends at a quote that is not doubled; without that, backtracking takes exponential time.
_WHOLE_TEXT = r"""'(?:[^'\n]|'')*'(?!')|"(?:[^"\n]|"")*"(?!")"""
_VALUE = re.compile(
    rf"(\[[^\]]*\]|\{{(?:{_WHOLE_TEXT}|[^}}'\"])*\}}|{TEXT}|{_NUMBER.pattern})"
    r"[ \t\v]*(?=[;,\n]|\Z)"
)
_CELL = re.compile(rf"{TEXT}|[;\n]|[^\s,;]+")


@dataclass
class Case:
    """The assignments of a case file. A matrix or cell array is a list of rows."""

    name: str = "no_name_found"
    fields: dict[str, Any] = field(default_factory=dict)
    column_names: dict[str, list[str]] = field(default_factory=dict)


def parse_case(source: str) -> Case:
    """Read `function mpc = name`, followed by assignments `mpc.field = literal` and statements."""
    case = Case(column_names={m[2]: m[1].split() for m in _COLUMN_NAMES.finditer(source) if m[2]})
    if "%{" in source:
        source = _without_block_comments(source)
    text = _NOISE.sub(lambda match: match[1] or (JOINED if match[2] else ""), source)
    struct, at = "mpc", _skip(text, 0)
    if header := _HEADER.match(text, at):
        struct, case.name, at = header[1], header[2], _skip(text, header.end())
    workspace = Workspace(struct, case.fields)
    statements = Statements(text, workspace)
    while statements.open_blocks or not _CLOSING.match(text, at):
        at = _skip(text, _assign_literal(text, at, workspace) or statements.evaluate(at))
    workspace.store()
    return case


def _without_block_comments(source: str) -> str:
    """They nest. One that is never closed is taken for a comment of one line."""
    kept, depth, opened, closed = [], 0, 0, 0
    for mark in _BLOCK_MARK.finditer(source):
        if mark[1] == "{":
            opened, depth = opened if depth else mark.start(), depth + 1
        elif depth and not (depth := depth - 1):
            kept += [source[closed:opened], "\n" * source.count("\n", opened, mark.end())]
            closed = mark.end()
    return "".join([*kept, source[closed:]])


def _skip(text: str, at: int) -> int:
    match = _BETWEEN.match(text, at)
    return match.end() if match else at


def _assign_literal(text: str, at: int, workspace: Workspace) -> int | None:
    """Where the statement ends, or None if it does not assign plain data to a field."""
    target = _ASSIGNMENT.match(text, at)
    if not target or target[1] != workspace.struct:
        return None
    if value := _VALUE.match(text, target.end()):
        with suppress(ValueError):  # the cells may be expressions
            workspace.set_literal(target[2], _literal(value[1]))
            return value.end()
    closing = {"[": "]", "{": "}"}.get(text[target.end() : target.end() + 1])
    if closing and text.find(closing, at) < 0:
        raise MatlabError(
            f"line {line_of(text, at)}: {target[1]}.{target[2]} is not closed; is the file "
            "truncated?"
        )
    return None


def _literal(text: str) -> Any:
    if text[0] not in "[{":
        return _scalar(text)
    body = text[1:-1]
    if "'" not in body and '"' not in body and "_" not in body:
        lines = body.replace(",", " ").replace(";", "\n").split("\n")
        try:
            return [row for line in lines if (row := list(map(float, line.split())))]
        except ValueError:
            pass  # the general way reads rarer spellings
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
