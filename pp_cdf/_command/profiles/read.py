"""The files and folders of `--profiles`, as the dict that the studies take."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from pp_cdf._command.profiles.names import Names
from pp_cdf._command.profiles.sheets import SUFFIXES, read_sheets
from pp_cdf._command.profiles.table import read_columns
from pp_cdf._core.errors import InvalidNet
from pp_cdf._core.saved.folder import MANIFEST
from pp_cdf._core.series_result import Key
from pp_cdf._core.warnings import warn
from pp_cdf._pandapower.formats.sheet_cells import Worksheet

_NOTES = ("info", "notes", "readme", "about", "metadata", "cover")


def read_profile_files(sources: Iterable[Path], net: Any) -> dict[Key, pd.DataFrame]:
    """All profiles, which must have the same steps."""
    names = Names(net)
    profiles: dict[Key, dict[int, Any]] = {}
    first: tuple[Path, pd.Index] | None = None
    for path in (path for source in sources for path in _files(source)):
        try:
            for key, series in _columns(path, names):
                first = first or (path, series.index)
                _check_steps(series.index, *first)
                if series.name in profiles.setdefault(key, {}):
                    raise InvalidNet(f"{key[0]} {series.name} has a second profile of {key[1]}")
                profiles[key][series.name] = series.to_numpy()
        except InvalidNet as error:
            raise InvalidNet(
                str(error) if str(path) in str(error) else f"{path}: {error}"
            ) from None
    assert first is not None
    return {key: pd.DataFrame(columns, first[1]) for key, columns in profiles.items()}


def _files(source: Path) -> list[Path]:
    if not source.exists():
        raise InvalidNet(f"{source} is neither a file nor a folder")
    if not source.is_dir():
        return [source]
    files = [
        path
        for path in sorted([*source.glob("*"), *source.glob("[!._]*/*")])
        if path.suffix.lower() in SUFFIXES
        and not path.name.startswith((".", "~$"))
        and not any(
            (folder / MANIFEST).exists() for folder in path.parents[:2] if source in folder.parents
        )
    ]
    if not files:
        raise InvalidNet(f"{source} holds no file that ends in one of {', '.join(SUFFIXES)}")
    return files


def _columns(path: Path, names: Names) -> Iterator[tuple[Key, Any]]:
    of_file = names.key(path.stem) or names.key(f"{path.absolute().parent.name}.{path.stem}")
    sheets = read_sheets(path)
    if not sheets:
        raise InvalidNet("it is empty")
    tables = [sheet for sheet in sheets if names.key(sheet.title) or _has_table(sheet)] or sheets
    if skipped := [sheet.title for sheet in sheets if all(sheet is not t for t in tables)]:
        warn([f"{path}: these sheets hold no profile: {', '.join(skipped)}"])
    for sheet in tables:
        yield from read_columns(sheet, names.key(sheet.title) or of_file, names)


def _has_table(sheet: Worksheet) -> bool:
    """A cover or a sheet of notes has a telling title, or no row of several cells with a number."""
    if sheet.title.strip().lower() in _NOTES:
        return False
    wide_rows = (cells for cells in sheet.rows.values() if len(cells) > 1)
    return any(str(cell)[-1].isdigit() for cells in wide_rows for cell in cells.values())


def _check_steps(steps: pd.Index, path: Path, first: pd.Index) -> None:
    if steps.equals(first):
        return
    if len(steps) != len(first):
        raise InvalidNet(f"it has {len(steps)} steps, but {path.name} has {len(first)}")
    for step, other in zip(steps, first, strict=True):
        if step != other:
            raise InvalidNet(f"it has the step {step} where {path.name} has {other}")
