"""The nets that are read from and written to pandapower's files."""

import difflib
import inspect
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandapower
import pandapower.networks

from pp_cdf._core.errors import InvalidNet
from pp_cdf._core.files import read_text
from pp_cdf._core.types import Net
from pp_cdf._pandapower.formats.json_net import holds_net, to_net
from pp_cdf._pandapower.formats.workbook import check_archive, read_workbook
from pp_cdf._pandapower.versions import UnfitPandapower

_SUFFIXES = (".json", ".xlsx", ".m", ".mat", ".raw")


def load_net(source: str) -> Net | None:
    """The net in a file or the example of that name; None for what `from_mpc` reads."""
    path = Path(source)
    suffix = path.suffix.lower()
    if not path.is_file():
        return _example(source)
    if suffix not in _SUFFIXES:
        raise InvalidNet(f"{path}: the name must end in one of {', '.join(_SUFFIXES)}")
    if suffix == ".xlsx":
        return from_excel(path)
    if suffix != ".json" or _holds_powermodels(content := _json_content(path)):
        return None
    return _json_net(path, content)


def from_json(file: str | os.PathLike[str]) -> Net:
    """Read a net that ``pandapower.to_json`` wrote, in version 1 or later.

    Numbers and flags that are stored as text count as what they state.

    Raises:
        InvalidNet: the file holds no net, or a cell makes no sense.
    """
    path = Path(file)
    if _holds_powermodels(content := _json_content(path)):
        raise InvalidNet(f"{path} holds PowerModels data, which from_mpc reads")
    return _json_net(path, content)


def from_excel(file: str | os.PathLike[str]) -> Net:
    """Read a workbook that ``pandapower.to_excel`` wrote, also after people have edited it.

    A table may be offset and have a title, a row of units and decimal commas.

    Raises:
        InvalidNet: with the sheet and the cell that makes no sense or is ambiguous.
    """
    path = Path(file)
    check_archive(path)
    with _refusing(path, "it is not a net as pandapower.to_excel writes it"):
        try:
            return read_workbook(path)
        except ImportError:
            raise InvalidNet("reading Excel files needs openpyxl: pip install openpyxl") from None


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


def _json_content(path: Path) -> Any:
    text = read_text(path)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InvalidNet(f"{path} is truncated or not JSON: {error}") from None


def _holds_powermodels(content: Any) -> bool:
    return isinstance(content, dict) and ("baseMVA" in content or "nw" in content)


def _json_net(path: Path, content: Any) -> Net:
    if not holds_net(content):
        raise InvalidNet(f"{path} holds neither a pandapower net nor PowerModels data")
    with _refusing(path, "pandapower cannot read it"):
        return to_net(content)


@contextmanager
def _refusing(path: Path, problem: str) -> Iterator[None]:
    try:
        yield
    except InvalidNet as error:
        error.args = (f"{path}: {error}",)  # and its faults stay
        raise
    except UnfitPandapower:
        raise
    except Exception as error:  # pandapower's and openpyxl's readers raise all kinds
        raise InvalidNet(f"{path}: {problem}: {type(error).__name__}: {error}") from None


def save_net(net: Net, path: Path) -> None:
    """Write a .json or .xlsx file with pandapower."""
    if path.suffix.lower() == ".json":
        pandapower.to_json(net, str(path))
        return
    import openpyxl

    pandapower.to_excel(net, path)  # pandas refuses .XLSX in a str
    # The writer turns a name that starts with "=" into a formula, and an address into a link.
    workbook = openpyxl.load_workbook(path)
    for cell in (cell for sheet in workbook for row in sheet.iter_rows() for cell in row):
        if cell.data_type == "f":
            cell.value = "{" + cell.value.text + "}" if hasattr(cell.value, "text") else cell.value
            cell.data_type = "s"
        if cell.hyperlink:
            cell.hyperlink = None
    workbook.save(path)
