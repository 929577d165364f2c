"""What the name of a file or sheet, and the header of a column, stand for in the net."""

import re
import unicodedata
from typing import Any

from pp_cdf._core.series_result import Key
from pp_cdf._core.warnings import warn
from pp_cdf._pandapower.formats.units import LABEL_WITH_UNIT
from pp_cdf._pandapower.schema import OPTIONAL_COLUMNS, SCHEMAS


def _plain(name: str) -> str:
    return re.sub(r"[\s./_-]+", "_", name.strip().lower())


def _text(cell: object) -> str:
    return unicodedata.normalize("NFC", str(cell).strip())  # macOS stores ü as two characters


class Names:
    """The columns and elements of a net that can have a profile."""

    def __init__(self, net: Any) -> None:
        self._tables = {name: net[name] for name in (*SCHEMAS, "poly_cost") if name in net}
        self._keys = {
            _plain(f"{name}_{column}"): (name, column)
            for name, table in self._tables.items()
            for column in (*table.columns, *OPTIONAL_COLUMNS.get(name, ()))
        }
        self._named: dict[tuple[str, str], list[int]] = {}
        self._in_any_case: dict[tuple[str, str], list[int]] = {}
        for name, table in self._tables.items():
            for index, label in table["name"].dropna().items() if "name" in table else ():
                text = _text(label)
                self._named.setdefault((name, text), []).append(index)
                self._in_any_case.setdefault((name, text.casefold()), []).append(index)

    def key(self, name: str) -> Key | None:
        """The table and column in a name such as "load.p_mw" or "load.p_mw - Copy (2)"."""
        return self._keys.get(re.sub(r"(?:_copy)?(?:_?\(\d+\))?$", "", _plain(name), count=1))

    def header(self, cell: object, key: Key | None) -> tuple[Key, int, str]:
        """The key, element and unit of a header; ValueError says what is wrong with it."""
        text, unit = _text(cell), ""
        is_name = key is not None and (key[0], text) in self._named
        if not is_name and (with_unit := LABEL_WITH_UNIT.fullmatch(text)):
            text, unit = with_unit[1].strip(), with_unit[2]
        table, _, rest = text.partition(".")
        element, _, column = rest.rpartition(".")
        if element and (target := self.key(f"{table}.{column}")):
            return target, self._element(target[0], element.strip()), unit
        if key is None:
            raise ValueError(
                f"{text[:40]!r} is not a header like load.3.p_mw, and the file or sheet is not "
                "named after a column of the net, like load.p_mw"
            )
        return key, self._element(key[0], text), unit

    def _element(self, table: str, label: str) -> int:
        in_any_case = self._in_any_case.get((table, label.casefold()), [])
        named = self._named.get((table, label), in_any_case)
        number = re.fullmatch(r"([0-9]{1,18})(?:[.,]0)?", label)
        if number and (index := int(number[1])) in self._tables[table].index:
            if named and named != [index]:
                warn([f"profile of {table}: {label} is taken as an index, though it is a name too"])
            return index
        if len(named) > 1:
            raise ValueError(f"{len(named)} of {table} have the name {label!r}; give the index")
        if not named:
            raise ValueError(f"no {table} has the index or name {label[:40]!r}")
        return named[0]
