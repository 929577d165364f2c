"""The variables of a MAT-file of level 5, which MATLAB writes with -v6 and -v7.

scipy's reader trusts the types and sizes in a file: a damaged one can crash the interpreter or
exhaust the memory. Here each is checked against the bytes that are there.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from pp_cdf._core import files
from pp_cdf._core.types import Array
from pp_cdf._powermodels.formats.tokens import MatlabError

#: Each name in a cell array, such as `bus_name`, is an array.
MAX_ARRAYS = 500_000
_HEADER_BYTES = 128
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_STORAGE = {
    1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8",
    17: "u2", 18: "u4",
}  # fmt: skip
_CELL, _STRUCT, _CHAR, _SPARSE, _NUMERIC, _OPAQUE = 1, 2, 4, 5, range(6, 16), 17
_LOGICAL_FLAG, _COMPLEX_FLAG = 0x200, 0x800
_DAMAGED = "the MAT-file is truncated or damaged"

_Element = tuple[int, memoryview]  # its type and its bytes


def read_variables(content: bytes) -> dict[str, Any]:
    """A struct is a dict, a matrix or cell array a list of rows, and what no case holds None."""
    if content.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise MatlabError("MAT-files of version 7.3 (HDF5) are not read; save it again with -v7")
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(content[124:_HEADER_BYTES])
    if order is None:
        raise MatlabError("not a MAT-file of version 5 to 7; save it again with -v7")
    try:
        return dict(_Reader(order).variables(memoryview(content)[_HEADER_BYTES:]))
    except MatlabError:
        raise
    except (ValueError, LookupError, OverflowError, struct.error, zlib.error):
        raise MatlabError(_DAMAGED) from None


class _Reader:
    def __init__(self, order: str) -> None:
        self._order = order
        self._bytes = self._cells = self._arrays = 0

    def variables(self, content: memoryview) -> Iterator[tuple[str, Any]]:
        for kind, body in self._elements(content):
            for element in (
                self._elements(self._inflated(body)) if kind == _COMPRESSED else [(kind, body)]
            ):
                yield self._array(element, 0)

    def _inflated(self, body: memoryview) -> memoryview:
        room, stream = files.MAX_FILE_MB * 2**20 - self._bytes, zlib.decompressobj()
        content = stream.decompress(body, room + 1)
        if len(content) > room:
            raise MatlabError(f"unpacked, it is beyond the limit of {files.MAX_FILE_MB} MB")
        if not stream.eof or not content:
            raise MatlabError(_DAMAGED)
        self._bytes += len(content)
        return memoryview(content)

    def _elements(self, content: memoryview) -> Iterator[_Element]:
        at = 0
        while at < len(content):
            kind, size = struct.unpack_from(f"{self._order}II", content, at)
            if kind >> 16:  # up to four bytes share the tag
                kind, size, start, at = kind & 0xFFFF, kind >> 16, at + 4, at + 8
            else:
                start, at = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
            if start + size > min(at, len(content)):
                raise MatlabError(_DAMAGED)
            yield kind, content[start : start + size]

    def _array(self, element: _Element, depth: int) -> tuple[str, Any]:
        self._arrays += 1
        if self._arrays > MAX_ARRAYS:
            raise MatlabError(f"it is beyond the limit of {MAX_ARRAYS:,} arrays")
        if depth > files.MAX_DEPTH:
            raise MatlabError(f"it is nested beyond the limit of {files.MAX_DEPTH}")
        if element[0] != _MATRIX:
            raise MatlabError(_DAMAGED)
        if not element[1]:
            return "", []
        parts = self._elements(element[1])
        flags = int(self._numbers(_next(parts))[0])
        if flags & 0xFF == _OPAQUE:  # an object, which has no dimensions
            return _name(_next(parts)[1]), None
        shape, name = self._numbers(_next(parts)), _name(_next(parts)[1])
        if len(shape) != 2:
            return name, None
        height, width = map(int, shape)
        if min(height, width) < 0:
            raise MatlabError(_DAMAGED)
        return name, self._value(flags, (height, width), parts, depth) if height * width else []

    def _value(
        self, flags: int, shape: tuple[int, int], parts: Iterator[_Element], depth: int
    ) -> Any:
        kind = flags & 0xFF
        if kind in _NUMERIC:
            real = self._numbers(_next(parts)).reshape(shape, order="F")
            if flags & _COMPLEX_FLAG and self._numbers(_next(parts)).any():
                return None
            with np.errstate(invalid="ignore"):  # a signalling NaN
                return real.astype(float).tolist() if real.size > 1 else float(real.item())
        if kind == _CHAR:
            return self._text(_next(parts), shape[0])
        if kind == _SPARSE:
            return None if flags & _LOGICAL_FLAG else self._nonzeros(parts)
        if kind == _CELL:
            cells = [self._array(_next(parts), depth + 1)[1] for _ in range(math.prod(shape))]
            cells = [cell if isinstance(cell, float | str) else "" for cell in cells]
            return [cells[row :: shape[0]] for row in range(shape[0])]
        if kind == _STRUCT and shape == (1, 1):
            length, names = int(self._numbers(_next(parts))[0]), _next(parts)[1]
            return {
                _name(names[at : at + length]): self._array(_next(parts), depth + 1)[1]
                for at in range(0, len(names), max(length, 1))
            }
        return None

    def _text(self, element: _Element, height: int) -> str | list[list[str]]:
        if element[0] == _UTF8:
            self._count(len(element[1]))
            text = str(element[1], "utf-8", "replace")
        else:
            text = self._numbers(element).astype("<u4").tobytes().decode("utf-32-le", "replace")
        if height == 1:
            return text
        return [[text[row::height].rstrip()] for row in range(min(height, len(text)))]

    def _nonzeros(self, parts: Iterator[_Element]) -> list[list[float]]:
        """Rows of (row, column, value): a sparse matrix may be too large to fill in."""
        rows, starts = self._numbers(_next(parts)), self._numbers(_next(parts))
        values = self._numbers(_next(parts))[: int(starts[-1])]
        columns = np.searchsorted(starts, np.arange(len(values)), side="right")
        return [
            [float(row) + 1, float(column), float(value)]
            for row, column, value in zip(rows, columns, values, strict=False)
        ]

    def _numbers(self, element: _Element) -> Array:
        numbers = np.frombuffer(element[1], self._order + _STORAGE[element[0]])
        self._count(len(numbers))
        return numbers

    def _count(self, cells: int) -> None:
        self._cells += cells
        if self._cells > files.MAX_CELLS:
            raise MatlabError(f"it is beyond the limit of {files.MAX_CELLS:,} numbers")


def _next(parts: Iterator[_Element]) -> _Element:
    if (part := next(parts, None)) is None:
        raise MatlabError(_DAMAGED)
    return part


def _name(content: memoryview) -> str:
    return bytes(content[:64]).partition(b"\0")[0].decode("latin-1")
