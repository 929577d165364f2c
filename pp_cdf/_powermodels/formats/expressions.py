"""MATLAB expressions on real matrices, evaluated while they are read by recursive descent."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from pp_cdf._core.files import MAX_CELLS, MAX_DEPTH
from pp_cdf._core.types import Array
from pp_cdf._powermodels.formats.tokens import Tokens
from pp_cdf._powermodels.formats.workspace import Workspace, scalar

#: Each binary operator's precedence and function. Signs and powers bind tighter than these.
_OPERATORS: dict[str, tuple[int, Any]] = {
    "|": (1, np.logical_or), "&": (2, np.logical_and),
    "==": (3, np.equal), "~=": (3, np.not_equal), "<": (3, np.less), "<=": (3, np.less_equal),
    ">": (3, np.greater), ">=": (3, np.greater_equal),
    ":": (4, None),
    "+": (5, np.add), "-": (5, np.subtract),
    "*": (6, np.multiply), ".*": (6, np.multiply), "/": (6, np.divide), "./": (6, np.divide),
}  # fmt: skip
_SIGNS: dict[str, Any] = {"+": np.positive, "-": np.negative, "~": np.logical_not}


def _find(matrix: Array) -> Array:
    positions = np.flatnonzero(matrix.T) + 1.0
    return positions[None, :] if len(matrix) == 1 else positions[:, None]


_FUNCTIONS: dict[str, Any] = {
    "sqrt": np.sqrt, "abs": np.abs, "exp": np.exp, "log": np.log,
    "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
    "isinf": np.isinf, "isnan": np.isnan, "find": _find,
}  # fmt: skip
_EVERY_CELL = re.compile(r"\(\s*:\s*\)")
_PLAIN_ROW = re.compile(r"[-+0-9.eE, \t]+(?=[;\n\]])")


class Expressions:
    """Reads expressions from the tokens, and counts the work against the limits."""

    def __init__(self, tokens: Tokens, workspace: Workspace) -> None:
        self._tokens, self._workspace = tokens, workspace
        self._cells = 0
        self._brackets: list[str] = []
        self._ends: list[int] = []  # what `end` stands for in each open subscript

    def value(self, precedence: int = 1) -> Array:
        """An expression whose operators have at least this precedence."""
        tokens, left, after_range = self._tokens, self._signed(self._power), False
        while tokens.word in _OPERATORS and not self._starts_element():
            level, function = _OPERATORS[tokens.word]
            if level < precedence:
                break
            sign, right = tokens.take(), self.value(level + 1)
            if sign == ":" and after_range:
                raise tokens.unsupported("a range with a step")
            if right.size != 1 and (sign == "/" or (sign == "*" and left.size != 1)):
                raise tokens.unsupported(f"the matrix operation {sign} (unlike .{sign})")
            after_range = sign == ":"
            left = self._range(left, right) if after_range else self._apply(function, left, right)
        return left

    def subscripts(self, matrix: Array) -> tuple[Array, Array]:
        """Read `(rows, columns)`, or `(positions)` of a vector, as an index for numpy."""
        tokens = self._tokens
        with self._inside("(", ")"):
            first = self._subscript(len(matrix) if len(matrix) != 1 else self._row_end(matrix))
            if tokens.accept(","):
                rows, columns = first, self._subscript(matrix.shape[1])
            elif 1 in matrix.shape:
                only = np.zeros(1, dtype=int)
                rows, columns = (only, first) if len(matrix) == 1 else (first, only)
            else:
                raise tokens.unsupported("a single subscript of a matrix")
            self.count(len(rows) * len(columns))
        return rows[:, None], columns[None, :]

    def count(self, cells: float) -> None:
        """Refuse work beyond the limit, before it is done."""
        self._cells += int(min(cells, MAX_CELLS + 1))
        if self._cells > MAX_CELLS:
            raise self._tokens.error(f"beyond the limit of {MAX_CELLS:,} computed numbers")

    def _row_end(self, row: Array) -> int:
        """The length that the first subscript of a single row runs over."""
        tokens, depth, start = self._tokens, 0, self._tokens.start
        while tokens.word and (depth or tokens.word not in (",", ")")):
            depth += (tokens.word in ("(", "[")) - (tokens.word in (")", "]"))
            tokens.take()
        length = 1 if tokens.word == "," else row.size
        tokens.move_to(start)
        return length

    def _subscript(self, length: int) -> Array:
        if self._tokens.accept(":"):
            self.count(length)
            return np.arange(length)
        self._ends.append(length)
        given = self.value()
        self._ends.pop()
        self.count(given.size)
        numbers = (_find(given) if given.dtype == bool else given.T).ravel()
        if not np.all((numbers >= 1) & (numbers <= length) & (numbers == np.round(numbers))):
            raise self._tokens.error(f"a subscript must be a whole number from 1 to {length}")
        return numbers.astype(int) - 1

    def _signed(self, operand: Callable[[], Array]) -> Array:
        signs = []
        while self._tokens.word in _SIGNS:
            signs.append(self._tokens.take())
        result = operand()
        for sign in reversed(signs):
            result = self._apply(_SIGNS[sign], result)
        return result

    def _power(self) -> Array:
        tokens, base = self._tokens, self._operand()
        while tokens.word in ("^", ".^"):
            sign, exponent = tokens.take(), self._signed(self._operand)
            if sign == "^" and (base.size, exponent.size) != (1, 1):
                raise tokens.unsupported("the matrix operation ^ (unlike .^)")
            base = self._apply(np.power, base, exponent)
        return base

    def _operand(self) -> Array:
        tokens = self._tokens
        if tokens.kind == "number":
            return scalar(float(tokens.take().lower().replace("d", "e")))
        if tokens.word == "(":
            return self._in_parentheses()
        if tokens.word == "[":
            return self._matrix()
        if self._ends and tokens.accept("end"):
            return scalar(self._ends[-1])
        if tokens.kind != "name":
            raise tokens.unexpected()
        if (known := self._workspace.get(tokens.word)) is not None:
            tokens.take()
            indexed = tokens.word == "(" and not self._starts_element()
            return self._part(known) if indexed else known
        if tokens.word not in _FUNCTIONS:
            raise tokens.unsupported(f"{tokens.word[:40]!r} is not a number or known name, so it")
        function = _FUNCTIONS[tokens.take()]
        return self._apply(function, self._in_parentheses())

    def _part(self, matrix: Array) -> Array:
        whole = _EVERY_CELL.match(self._tokens.text, self._tokens.start)
        part = matrix[self.subscripts(matrix)]
        return part.reshape(-1, 1) if whole else part  # x(:) is a column, also if x is a row

    def _in_parentheses(self) -> Array:
        with self._inside("(", ")"):
            return self.value()

    def _matrix(self) -> Array:
        tokens, rows = self._tokens, list[Array]()
        with self._inside("[", "]"):
            while tokens.word != "]":
                if tokens.accept(";") or tokens.accept("\n") or not (row := self._row()).size:
                    continue
                if rows and row.shape[1] != rows[0].shape[1]:
                    raise tokens.error(
                        f"{row.shape[1]} columns where {rows[0].shape[1]} are expected"
                    )
                self.count(row.size)
                rows.append(row)
        return np.vstack(rows) if rows else np.empty((0, 0))

    def _row(self) -> Array:
        tokens, parts = self._tokens, list[Array]()
        if plain := _PLAIN_ROW.match(tokens.text, tokens.start):
            with suppress(ValueError):
                row = np.array([list(map(float, plain[0].replace(",", " ").split()))])
                tokens.move_to(plain.end())
                return row
        while tokens.word not in (";", "\n", "]"):
            if (part := self.value()).size:
                self.count(part.size)
                parts.append(part)
            if not (tokens.accept(",") or tokens.after_space or tokens.word in (";", "\n", "]")):
                raise tokens.unexpected()
        if len({len(part) for part in parts}) > 1:
            raise tokens.error("the parts of a row differ in height")
        return np.hstack(parts) if parts else np.empty((0, 0))

    def _starts_element(self) -> bool:
        """In square brackets, `a -b` and `a (b)` are two elements, but `a - b` is one."""
        tokens = self._tokens
        if self._brackets[-1:] != ["["] or not tokens.after_space:
            return False
        before_space = tokens.text[tokens.end : tokens.end + 1].isspace()
        return tokens.word == "(" or (tokens.word in _SIGNS and not before_space)

    def _range(self, first: Array, last: Array) -> Array:
        if not all(end.size == 1 and float(end.item()).is_integer() for end in (first, last)):
            raise self._tokens.unsupported("a range between other than whole numbers")
        length = max(float(last.item()) - float(first.item()) + 1, 0)
        self.count(length)
        return float(first.item()) + np.arange(length)[None, :]

    def _apply(self, function: Any, *operands: Array) -> Array:
        shapes = [operand.shape for operand in operands]
        try:
            shape = np.broadcast_shapes(*shapes)
        except ValueError:
            raise self._tokens.error(f"the sizes {shapes[0]} and {shapes[1]} differ") from None
        self.count(math.prod(shape))
        try:
            with np.errstate(all="ignore", invalid="raise"):
                return function(*(operand.astype(float, copy=False) for operand in operands))
        except FloatingPointError:
            raise self._tokens.error("the result is not a real number") from None

    @contextmanager
    def _inside(self, opening: str, closing: str) -> Iterator[None]:
        self._tokens.expect(opening)
        self._brackets.append(opening)
        if len(self._brackets) > MAX_DEPTH:
            raise self._tokens.error(f"brackets are nested beyond the limit of {MAX_DEPTH}")
        yield
        self._tokens.expect(closing)
        self._brackets.pop()
