"""The MATLAB statements with which a case converts its units: assignments, and `if ... end`."""

import numpy as np

from pp_cdf._core.files import MAX_DEPTH
from pp_cdf._powermodels.formats.expressions import Expressions
from pp_cdf._powermodels.formats.tokens import Tokens
from pp_cdf._powermodels.formats.workspace import INDEX_NAMES, Workspace, scalar

_TERMINATORS = (";", ",", "\n", "")
#: To pass over an `if`, its own `end` must be found; these would hide it or offer another branch.
_BLOCK_WORDS = ("else", "elseif", "for", "parfor", "while", "switch", "try", "function", "do")


class Statements:
    """Evaluates one statement at a time into a workspace."""

    def __init__(self, text: str, workspace: Workspace) -> None:
        self._tokens, self._workspace = Tokens(text), workspace
        self._expressions = Expressions(self._tokens, workspace)
        self.open_blocks = 0

    def evaluate(self, at: int) -> int:
        """Evaluate the statement at a position of the text, and return where it ends."""
        tokens = self._tokens
        tokens.move_to(at)
        if tokens.accept("if"):
            self._conditional()
        elif tokens.word in ("end", "endif") and self.open_blocks:
            tokens.take()
            self.open_blocks -= 1
        elif tokens.accept("define_constants"):
            for names in INDEX_NAMES.values():
                for name, number in names.items():
                    self._workspace.set(name, scalar(number))
        elif tokens.accept("["):
            self._index_names()
        else:
            self._assignment()
        if tokens.word not in _TERMINATORS:
            raise tokens.unexpected()
        return tokens.start

    def _index_names(self) -> None:
        """`[A, B, ...] = idx_bus` gives values by position, whatever the names are."""
        tokens, names = self._tokens, []
        while not tokens.accept("]"):
            names.append(tokens.take() if tokens.word == "~" else self._target())
            tokens.accept(",")
        tokens.expect("=")
        if tokens.word not in INDEX_NAMES:
            raise tokens.unexpected()
        numbers = INDEX_NAMES[tokens.word].values()
        if len(names) > len(numbers):
            raise tokens.error(f"{tokens.word} gives only {len(numbers)} values")
        tokens.take()
        if tokens.accept("("):
            tokens.expect(")")
        for name, number in zip(names, numbers, strict=False):
            self._workspace.set(name, scalar(number))

    def _target(self) -> str:
        if self._tokens.kind != "name" or not self._workspace.can_set(self._tokens.word):
            raise self._tokens.unexpected()
        return self._tokens.take()

    def _assignment(self) -> None:
        tokens, expressions, name = self._tokens, self._expressions, self._target()
        if tokens.accept("="):
            value = expressions.value()
            expressions.count(value.size)
            self._workspace.set(name, value.copy())
            return
        matrix = self._workspace.get(name)
        if matrix is None or tokens.word != "(":
            raise tokens.unsupported(repr(name[:40]))
        rows, columns = expressions.subscripts(matrix)
        tokens.expect("=")
        value, shape = expressions.value(), (rows.size, columns.size)
        if value.shape == (0, 0):
            raise tokens.unsupported("deleting rows or columns")
        if 1 in shape and value.shape == shape[::-1]:  # MATLAB lets a row fill a column
            value = value.T
        if value.size != 1 and value.shape != shape:
            raise tokens.error(f"the sizes {shape} and {value.shape} differ")
        if matrix.dtype != value.dtype and matrix.dtype == bool:
            self._workspace.set(name, matrix := matrix.astype(float))
        matrix[rows, columns] = value

    def _conditional(self) -> None:
        condition = self._expressions.value()
        if condition.size != 1 or np.isnan(condition.item()):
            raise self._tokens.unsupported("a condition that is not one number")
        if not condition.item():
            self._pass_block()
            return
        self.open_blocks += 1
        if self.open_blocks > MAX_DEPTH:
            raise self._tokens.error(f"`if` is nested beyond the limit of {MAX_DEPTH}")

    def _pass_block(self) -> None:
        tokens, blocks, brackets = self._tokens, 1, 0
        while blocks:
            if tokens.word in ("", *_BLOCK_WORDS):
                raise tokens.unexpected()
            word = tokens.take()
            brackets += (word in ("(", "[", "{")) - (word in (")", "]", "}"))
            if not brackets:
                blocks += (word == "if") - (word in ("end", "endif"))
