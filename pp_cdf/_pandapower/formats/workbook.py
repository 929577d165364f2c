"""A net from a workbook that `pandapower.to_excel` wrote and people may have edited."""

import difflib
import re
import zipfile
from contextlib import closing
from pathlib import Path

import pandapower
import pandas as pd

from pp_cdf._core import files
from pp_cdf._core.errors import InvalidNet
from pp_cdf._core.types import Net
from pp_cdf._core.warnings import warn
from pp_cdf._pandapower.formats.cells import kind_of, standard_dtypes
from pp_cdf._pandapower.formats.sheet_cells import Worksheet
from pp_cdf._pandapower.formats.worksheet import plain_name, read_table
from pp_cdf._pandapower.private import empty_net, net_from_tables
from pp_cdf._pandapower.schema import SCHEMAS

#: The sheets that are not tables of the net, with the columns by which their header is found.
_SETTINGS = {
    "dtypes": dict.fromkeys(("element", "column", "dtype")),
    "parameters": dict.fromkeys(
        ("parameter", "version", "format_version", "name", "f_hz", "sn_mva", "converged")
    ),
}
#: Before version 3, coordinates had sheets of their own.
_GEODATA = {"bus_geodata": dict.fromkeys(("x", "y")), "line_geodata": dict.fromkeys(("x0", "y0"))}


def check_archive(path: Path) -> None:
    """A workbook is a zip file, whose size is limited packed and unpacked."""
    files.check_size(path, path.stat().st_size)
    try:
        with zipfile.ZipFile(path) as archive:
            files.check_size(path, sum(member.file_size for member in archive.infolist()))
    except (zipfile.BadZipFile, NotImplementedError, UnicodeDecodeError):
        raise InvalidNet(f"{path} is truncated or not an Excel workbook") from None


def read_workbook(path: Path) -> Net:
    """Find the table in each sheet, and let pandapower put the net together."""
    sheets = _sheets_by_table(path)
    tables = {
        name: read_table(sheets.pop(name), name, columns, numbered=False)
        for name, columns in _SETTINGS.items()
        if name in sheets
    }
    tables["parameters"] = _as_one_row(tables["parameters"])
    stated = _stated_dtypes(tables.pop("dtypes", None))
    geodata: dict[str, pd.DataFrame] = {}
    for name, sheet in sheets.items():
        if name in _GEODATA:
            geodata[name] = read_table(sheet, name, _GEODATA[name], numbered=True)
        elif (table := _table_of_net(sheet, name, stated)) is not None:
            tables[name] = table
    _check_renamed(stated, tables, [name for name in sheets if name not in (*tables, *geodata)])
    for table in tables.values():
        if "geo" in table:  # pandapower 3.0 writes a missing place as text
            table["geo"] = table["geo"].mask(table["geo"].isin(["NaN", "null"]))
    tables["dtypes"] = _restorable(stated, tables)
    net = net_from_tables(tables)
    _add_geodata(net, geodata)
    pandapower.convert_format(net)
    return net


def _sheets_by_table(path: Path) -> dict[str, Worksheet]:
    sheets: dict[str, Worksheet] = {}
    for sheet in worksheets(path):
        name = plain_name(sheet.title)
        name = name if name in (*standard_dtypes(), *_SETTINGS) else sheet.title
        if sheets.setdefault(name, sheet) is not sheet:
            raise InvalidNet(f"sheet {sheet.title}: the table {name} is there twice")
    # Without the parameters, the frequency and the version of the format would be guesses.
    for name in ("bus", "parameters"):
        if name not in sheets:
            raise InvalidNet(f"sheet {name}, which pandapower.to_excel writes, is missing or empty")
    return sheets


def _as_one_row(parameters: pd.DataFrame) -> pd.DataFrame:
    if "parameter" in parameters:  # version 1 has a row for each parameter
        parameters = parameters[["parameter"]].T
    if len(parameters) != 1:
        raise InvalidNet("sheet parameters must have one row of values")
    return parameters.set_axis([0])


def _table_of_net(
    sheet: Worksheet, name: str, stated: dict[str, dict[str, str]]
) -> pd.DataFrame | None:
    """None for a sheet that pandapower would not have written."""
    if name in (*standard_dtypes(), *stated, "polynomial_cost", "piecewise_linear_cost"):
        dtypes = standard_dtypes().get(name, {}) | stated.get(name, {})
        return read_table(sheet, name, dtypes, numbered=name in standard_dtypes())
    if name.endswith(("_std_types", "_profiles")) or name == "user_pf_options":
        types = empty_net().std_types.get(name.removesuffix("_std_types"), {})
        columns = {column: None for row in types.values() for column in row}
        return read_table(sheet, name, columns, numbered=False)
    return None


def _check_renamed(
    stated: dict[str, dict[str, str]], tables: dict[str, pd.DataFrame], unread: list[str]
) -> None:
    """A sheet or a header that is no longer recognised would drop elements or limits."""
    absent = [name for name in (*SCHEMAS, "poly_cost", "pwl_cost") if name not in tables]
    for title in unread:
        name = re.sub(r"s?_?(\(\d+\)|\d+|-_copy|new|old)?$", "", plain_name(title), count=1)
        if meant := difflib.get_close_matches(name, absent, 1, 0.8):
            raise InvalidNet(
                f"sheet {title}: name it {meant[0]} if it is that table, or else less alike"
            )
    for name in (name for name in (*SCHEMAS, "poly_cost") if name in stated and name in tables):
        gone = [column for column in stated[name] if column not in tables[name]]
        known = standard_dtypes()[name] | stated[name]
        if gone and (new := [str(column) for column in tables[name] if column not in known]):
            warn(
                [f"sheet {name} has lost its column {gone[0]}, and {new[0]!r} is not read instead"]
            )


def _add_geodata(net: Net, tables: dict[str, pd.DataFrame]) -> None:
    """Add coordinates as the tables of version 2, which `from_dict_of_dfs` does not read."""
    if "bus_geodata" in tables:
        net["bus_geodata"] = tables["bus_geodata"][["x", "y"]]
    if (lines := tables.get("line_geodata")) is not None:
        columns = [f"{axis}{k}" for k in range(lines.shape[1] // 2) for axis in "xy"]
        paths = lines.reindex(columns=columns).to_numpy(float).reshape(len(lines), -1, 2)
        coords = [path[~pd.isna(path).any(axis=1)].tolist() for path in paths]
        net["line_geodata"] = pd.DataFrame({"coords": coords}, index=lines.index)


def worksheets(path: Path) -> list[Worksheet]:
    """The sheets that are not empty. A formula gives the value that was saved with it."""
    sheets, formulas = _cells(path, data_only=False)
    if any(formulas):
        sheets, empty_texts = _cells(path, data_only=True)
        for sheet, places, empty in zip(sheets, formulas, empty_texts, strict=True):
            for row, at in sorted(places - empty):
                if at not in sheet.rows.get(row, ()):
                    raise sheet.error(row, at, "the formula has no value; save the file in Excel")
    return [sheet for sheet in sheets if sheet.rows]


def _cells(path: Path, data_only: bool) -> tuple[list[Worksheet], list[set[tuple[int, int]]]]:
    """The sheets, and where each has formulas. With `data_only`, only those that give text."""
    import openpyxl

    sheets, formulas, count = [], [], 0
    with (
        path.open("rb") as file,
        closing(openpyxl.load_workbook(file, read_only=True, data_only=data_only)) as book,
    ):
        for source in book.worksheets:
            source.reset_dimensions()  # the stated size may be wrong, or the whole sheet
            sheet, places = Worksheet(source.title), set()
            for row, cells in enumerate(source.iter_rows(), 1):
                if (count := count + len(cells) + 1) > files.MAX_CELLS:
                    raise InvalidNet(f"it is beyond the limit of {files.MAX_CELLS:,} cells")
                for at, cell in enumerate(cells, 1):
                    if cell.data_type in ("f", "str"):
                        places.add((row, at))
                    if cell.value is not None and str(cell.value).strip():
                        sheet.rows.setdefault(row, {})[at] = cell.value
                        if cell.data_type == "n" and _scales_by_100(cell.number_format):
                            sheet.shown_as_percent.add((row, at))
            sheets.append(sheet)
            formulas.append(places)
    return sheets, formulas


def _scales_by_100(number_format: str) -> bool:
    return "%" in number_format and "%" in "".join(number_format.replace("\\%", "").split('"')[::2])


def _stated_dtypes(table: pd.DataFrame | None) -> dict[str, dict[str, str]]:
    stated: dict[str, dict[str, str]] = {}
    if table is not None:
        for name, column, dtype in table.reindex(columns=list(_SETTINGS["dtypes"])).dropna().values:
            name, column, dtype = (str(cell).strip() for cell in (name, column, dtype))
            # A power that happened to be whole when it was saved may have been edited since.
            if dtype.startswith("int") and kind_of(name, column) == "number":
                dtype = "float64"
            stated.setdefault(name, {})[column] = dtype
    return stated


def _restorable(stated: dict[str, dict[str, str]], tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """The dtypes to restore. Flags with an empty cell are left out, or it would become True."""
    rows = [
        (name, column, dtype)
        for name, dtypes in stated.items()
        for column, dtype in dtypes.items()
        if column in tables.get(name, ())
        and not (dtype == "bool" and tables[name][column].isna().any())
    ]
    return pd.DataFrame(rows, columns=list(_SETTINGS["dtypes"]))
