"""A net from pandapower's JSON, in the layouts of version 1 and later."""

import json
from collections.abc import Iterator
from typing import Any

import pandapower

from pp_cdf._core.errors import Fault, InvalidNet
from pp_cdf._core.types import Net
from pp_cdf._pandapower.formats.cells import Kind, kind_of, read_cell

#: A cell: its element, its column, the list or dict that holds it, and its key there.
_Place = tuple[Any, str, Any, Any]


def holds_net(content: Any) -> bool:
    """Whether JSON content is a net. Version 1 has no `pandapowerNet` around the tables."""
    return isinstance(content, dict) and (
        content.get("_class") == "pandapowerNet"
        or ("baseMVA" not in content and "bus" in content and "line" in content)
    )


def to_net(content: dict[str, Any]) -> Net:
    """The net. Text cells are converted first, since pandas would read "False" as True."""
    if isinstance(content.get("_object"), str):
        content["_object"] = json.loads(content["_object"])
    entries, faults = content.get("_object", content), list[Fault]()
    for name, entry in entries.items() if isinstance(entries, dict) else ():
        if isinstance(entry, str):
            _read_text([(None, name, entries, name)], "net", {}, faults)
        elif isinstance(entry, dict) and name != "std_types":
            _read_table(name, entry, faults)
    if faults:
        raise InvalidNet(faults)
    return pandapower.from_json_string(json.dumps(content), convert=True)


def _read_table(name: str, entry: dict[str, Any], faults: list[Fault]) -> None:
    if "_class" not in entry:  # the oldest layout
        _read_text(list(_places(entry, "columns")), name, {}, faults)
    elif entry["_class"] == "DataFrame" and str(entry.get("_object")).lstrip().startswith("{"):
        table, dtypes = json.loads(entry["_object"]), entry.get("dtype")
        places = list(_places(table, entry.get("orient", "columns")))
        if _read_text(places, name, dtypes if isinstance(dtypes, dict) else {}, faults):
            entry["_object"] = json.dumps(table)


def _places(table: dict[str, Any], orient: str) -> Iterator[_Place]:
    """Where a table has text."""
    if orient == "split":
        for at, (element, row) in enumerate(zip(table["index"], table["data"], strict=False)):
            if isinstance(element, str) and element.strip().isdecimal():
                yield element, "", table["index"], at
            for key, (column, cell) in enumerate(zip(table["columns"], row, strict=False)):
                if isinstance(cell, str):
                    yield element, str(column), row, key
    elif orient == "columns":
        for column, cells in table.items():
            for element, cell in cells.items() if isinstance(cells, dict) else ():
                if isinstance(cell, str):
                    yield element, column, cells, element


def _read_text(
    places: list[_Place], table: str, dtypes: dict[str, Any], faults: list[Fault]
) -> bool:
    """Replace text by the numbers and flags that it states; whether there was any."""
    kinds: dict[str, Kind] = {
        column: kind_of(table, column, dtypes.get(column)) if column else "whole"
        for column in {place[1] for place in places}
    }
    for element, column, holder, key in places:
        try:
            holder[key] = read_cell(holder[key], kinds[column])
        except ValueError as error:
            faults.append(Fault(table, [] if element is None else [element], column, str(error)))
    return any(kind != "other" for kind in kinds.values())
