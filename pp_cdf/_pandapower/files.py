"""The nets that the command reads and writes."""

import difflib
import inspect
import json
import zipfile
from pathlib import Path

import pandapower
import pandapower.networks

from pp_cdf._core.errors import InvalidNet
from pp_cdf._core.files import check_size, read_text
from pp_cdf._core.types import Net
from pp_cdf._pandapower.private import empty_net
from pp_cdf._pandapower.schema import OPTIONAL_COLUMNS, SCHEMAS

_SUFFIXES = (".json", ".xlsx", ".m")


def load_net(source: str) -> Net | None:
    """The net in a file or the example of that name; None for MATPOWER or PowerModels data."""
    path = Path(source)
    suffix = path.suffix.lower()
    if not path.is_file():
        return _example(source)
    if suffix not in _SUFFIXES:
        raise InvalidNet(f"{path}: the name must end in one of {', '.join(_SUFFIXES)}")
    if suffix == ".xlsx":
        return _from_excel(path)
    return _from_json(path) if suffix == ".json" else None


def _example(name: str) -> Net:
    examples = {
        key: function
        for key, function in vars(pandapower.networks).items()
        if inspect.isfunction(function)
        and function.__module__.startswith("pandapower.networks")
        and not key.startswith(("_", "get_"))
        and all(
            p.default is not p.empty or p.kind is p.VAR_KEYWORD
            for p in inspect.signature(function).parameters.values()
        )
    }
    if name not in examples:
        words = name.lower().split("_")
        containing = sorted((key for key in examples if set(words) <= set(key.split("_"))), key=len)
        nearest = containing[:1] or difflib.get_close_matches(name, examples, n=1)
        raise InvalidNet(
            f"{name} is neither a file nor one of pandapower's example nets"
            + "".join(f"; did you mean {n}?" for n in nearest)
        )
    return examples[name]()


def _from_json(path: Path) -> Net | None:
    """None if the file holds PowerModels data."""
    text = read_text(path)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InvalidNet(f"{path} is truncated or not JSON: {error}") from None
    if isinstance(content, dict) and ("baseMVA" in content or "nw" in content):
        return None
    if not isinstance(content, dict) or content.get("_class") != "pandapowerNet":
        raise InvalidNet(f"{path} holds neither a pandapower net nor PowerModels data")
    try:
        return pandapower.from_json_string(text, convert=True)
    except Exception as error:  # pandapower's readers raise all kinds
        raise InvalidNet(
            f"{path}: pandapower cannot read it: {type(error).__name__}: {error}"
        ) from None


def _from_excel(path: Path) -> Net:
    check_size(path, path.stat().st_size)
    try:
        with zipfile.ZipFile(path) as archive:
            check_size(path, sum(member.file_size for member in archive.infolist()))
    except zipfile.BadZipFile:
        raise InvalidNet(f"{path} is truncated or not an Excel workbook") from None
    try:
        return _tidied(pandapower.from_excel(str(path)))
    except ImportError:
        raise InvalidNet("reading Excel files needs openpyxl: pip install openpyxl") from None
    except Exception as error:  # pandapower's readers raise all kinds
        raise InvalidNet(
            f"{path} is not a net as pandapower.to_excel writes it: {type(error).__name__}: {error}"
        ) from None


def _tidied(net: Net) -> Net:
    """Without the empty rows, and the capitals and spaces in headers, that editing leaves."""
    empty = empty_net()
    for name in (*SCHEMAS, "poly_cost", "pwl_cost"):
        table = net[name]
        # pandapower has turned the empty flags of such a row into True.
        filled = table.index.notna() | table.select_dtypes("number").notna().any(axis=1)
        known = {*empty[name], *OPTIONAL_COLUMNS.get(name, ())} - set(table)
        plain = {column: str(column).strip().lower() for column in table}
        net[name] = table[filled].rename(columns={k: v for k, v in plain.items() if v in known})
        if not filled.all() and net[name].index.notna().all():
            net[name].index = net[name].index.astype(int)
    return net


def save_net(net: Net, path: Path) -> None:
    """Write a .json or .xlsx file with pandapower."""
    if path.suffix.lower() == ".json":
        pandapower.to_json(net, str(path))
        return
    import openpyxl

    pandapower.to_excel(net, str(path))
    # The writer turns a name that starts with "=" into a formula, and an address into a link.
    workbook = openpyxl.load_workbook(path)
    for cell in (cell for sheet in workbook for row in sheet.iter_rows() for cell in row):
        if cell.data_type == "f":
            cell.value = "{" + cell.value.text + "}" if hasattr(cell.value, "text") else cell.value
            cell.data_type = "s"
        if cell.hyperlink:
            cell.hyperlink = None
    workbook.save(path)
