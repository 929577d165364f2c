"""What the columns of pandapower's files hold, and what text in their cells means."""

import re
from functools import cache
from typing import Literal, TypeAlias

import pandas as pd

from pp_cdf._core.files import number_in
from pp_cdf._pandapower.private import empty_net
from pp_cdf._pandapower.schema import OPTIONAL_COLUMNS, SCHEMAS

Kind: TypeAlias = Literal["number", "whole", "flag", "other"]

_FLAGS = ("controllable", "in_service", "closed", "slack", "converged", "fixed_power_factor")
_ENDS_IN_UNIT = re.compile(r"_(?:[mk](?:w|var|va|wh)|kv|ka|km|pu|percent|degree|ohm|hz)\Z")
_EMPTY = ("", "nan", "none", "null", "<na>", "n/a", "na")
_TRUTH = {
    **dict.fromkeys(("true", "1", "1.0", "yes", "on", "wahr"), True),
    **dict.fromkeys(("false", "0", "0.0", "no", "off", "falsch"), False),
}
MAYBE_THOUSANDS = re.compile(r"[^0-9.,]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_GROUPED = re.compile(
    r"[^0-9.,]?[1-9][0-9]{0,2}([., '’])[0-9]{3}(?:\1[0-9]{3})*(?!\1)([.,][0-9]+)?"
)


@cache
def standard_dtypes() -> dict[str, dict[str, str]]:
    """The dtype of each column of each table that pandapower or we know."""
    tables = {
        name: {column: str(dtype) for column, dtype in table.dtypes.items()}
        for name, table in empty_net().items()
        if isinstance(table, pd.DataFrame)
    }
    for name, columns in OPTIONAL_COLUMNS.items():
        tables[name] = dict.fromkeys(columns, "float64") | tables[name]
    return tables


def kind_of(table: str, column: str, dtype: object = None) -> Kind:
    """What a column holds: by the file's dtype, else the standard dtype, else its name."""
    if dtype == "object" and table not in (*SCHEMAS, "poly_cost"):
        return "other"  # text is no fault in a table that is not solved
    if column in _FLAGS:
        return "flag"
    for name in (str(dtype).lower(), standard_dtypes().get(table, {}).get(column, "").lower()):
        if name.startswith("bool"):
            return "flag"
        if name.startswith(("int", "uint")):
            return "whole"
        if name.startswith("float"):
            return "number"
    return "number" if dtype is None and _ENDS_IN_UNIT.search(column) else "other"


def read_cell(cell: object, kind: Kind, among_commas: bool = False) -> object:
    """The value of a cell, or None if it is empty; ValueError says what is wrong with it.

    `among_commas` tells that other cells have decimal commas, so that a point may be no decimal.
    """
    if kind == "other" or cell is None:
        return cell
    text = str(cell).strip().lower()
    if text in _EMPTY:
        return None
    if kind == "flag":
        if text not in _TRUTH:
            raise ValueError(f"{str(cell)[:40]!r} must be True or False")
        return _TRUTH[text]
    number = cell if isinstance(cell, int | float) else _number(str(cell).strip(), among_commas)
    if kind == "whole" and (number % 1 != 0 or abs(number) >= 2**63):
        raise ValueError(f"{text[:40]!r} must be a whole number")
    return int(number) if kind == "whole" else number


def is_value(cell: object) -> bool:
    """Whether a cell is, or is meant as, a number or a flag."""
    if not isinstance(cell, str):
        return cell is not None
    return cell.strip().lower() in _TRUTH or number_in(re.sub(r"[\s,.']", "", cell)) is not None


def _number(text: str, among_commas: bool) -> float:
    plain = " ".join(text.split())
    thousands = MAYBE_THOUSANDS.fullmatch(plain)
    if thousands and (thousands[1] == "," or among_commas):
        raise ValueError(
            f"{text!r} may mean {text.replace(',', '.')} or {text.replace(thousands[1], '')}; "
            "enter it as a number and not as text"
        )
    if not thousands and (grouped := _GROUPED.fullmatch(plain)):
        plain = plain.replace(grouped[1], "")
    if (number := number_in(plain.replace(",", "."))) is None:
        raise ValueError(f"{text[:40]!r} is not a number")
    return number
