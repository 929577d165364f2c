"""Units written near a column. The column's name fixes the unit; others are refused."""

import re
from collections.abc import Mapping
from typing import Any

from pp_cdf._pandapower.formats.sheet_cells import Worksheet

LABEL_WITH_UNIT = re.compile(r"([^(\[]*)[(\[]([^)\]]*)[)\]]")
_UNIT = re.compile(r"[kmg]?(?:w|wh|var|va|v|a|ohm|m)|[num]?[fs]|pu|percent|degree|rad|mi|ft")
_MONEY = ("ct", "cent", "cents", "keur", "teur", "meur")
_POWER = re.compile(r"[kmg]?(?:w|var|va)")
_SPELLINGS = {"%": "percent", "°": "degree", "deg": "degree", "degrees": "degree", "ohms": "ohm"}
_SPELLINGS |= {
    f"{prefix}watt{plural}": f"{prefix[:1]}w"
    for prefix in ("", "kilo", "mega", "giga")
    for plural in ("", "s")
}
_LETTERS = str.maketrans({"ω": "ohm", "µ": "u", "μ": "u", ".": "", "€": "eur"})
#: In a title, "500 kW" is a size and no unit of the values.
_IN_TITLE = re.compile(r"(?:\bin |[(\[:,] ?|^)([a-z]+)\b(?![.-])|(?<![\d ]) ([kmg](?:w|var))\b")


def _words(text: object) -> list[str]:
    words = re.findall(r"[a-z]+|[%°]", str(text).lower().translate(_LETTERS))
    return [_SPELLINGS.get(word, word) for word in words]


def names_unit(cell: object) -> bool:
    """Whether a cell is a unit, such as MW or EUR/MWh."""
    words = _words(cell)
    is_known = all(_UNIT.fullmatch(word) or word in (*_MONEY, "eur", "in", "per") for word in words)
    return bool(words) and is_known and not re.search(r"(?<![a-zA-Z])[0-9]", str(cell))


def check_unit(sheet: Worksheet, row: int, at: int, column: Any, unit: object) -> None:
    """Refuse a unit other than the column's."""
    allowed = set(str(column).split("_"))
    is_price = "eur" in allowed
    if is_price and allowed & {"mw", "mw2"}:  # a price per MW holds for an hour
        allowed |= {"mwh", "mw"}
    elif is_price and "mvar2" in allowed:
        allowed.add("mvar")
    has_unit = any(map(_UNIT.fullmatch, allowed))
    for word in _words(unit):
        is_other = has_unit and _UNIT.fullmatch(word) and word not in allowed
        if is_other or (is_price and word in _MONEY):
            raise sheet.error(row, at, f"{unit!r} is not the unit of {column}; convert the values")


def check_title(sheet: Worksheet, top: int, columns: Mapping[int, Any]) -> None:
    """Refuse a unit above a header, and a title such as "Load in kW" above powers in MW."""
    of_powers = [c for c in columns.values() if _POWER.fullmatch(str(c).rpartition("_")[2])]
    units = {str(column).rpartition("_")[2] for column in of_powers}
    for row in (row for row in sheet.rows if row < top):
        for at, cell in sheet.rows[row].items():
            if at in columns and names_unit(cell):
                check_unit(sheet, row, at, columns[at], cell)
                continue
            words = _words(" ".join(map("".join, _IN_TITLE.findall(str(cell)[:500].lower()))))
            stated = set(filter(_POWER.fullmatch, words))
            if stated and units and not stated & (units | {"mw", "mvar"}):
                problem = f"{cell!r} states a unit other than that of {of_powers[0]}"
                raise sheet.error(row, at, f"{problem}; convert the values")
