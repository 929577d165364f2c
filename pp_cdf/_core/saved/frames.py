"""Named DataFrames in a folder: floats in the tables, labels and text also in the manifest."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_cdf._core.errors import InvalidNet
from pp_cdf._core.saved.folder import MANIFEST, locate, read_manifest, replace_save
from pp_cdf._core.saved.labels import decode, encode
from pp_cdf._core.saved.tables import FILE_TYPES, read_numbers, write_table


def save_frames(frames: Mapping[str, pd.DataFrame], folder: Path, file_type: str) -> None:
    """Save each frame under its name, which is a path without an ending."""
    if file_type not in FILE_TYPES:
        raise ValueError(f"file_type must be one of {', '.join(FILE_TYPES)}, not {file_type!r}")
    axes: list[pd.Index] = []

    def shared(axis: pd.Index) -> int:
        for at, known in enumerate(axes):
            if known.dtype == axis.dtype and known.names == axis.names and known.equals(axis):
                return at
        axes.append(axis)
        return len(axes) - 1

    tables = {
        name + file_type: {
            "index": shared(frame.index),
            "columns": shared(frame.columns),
            "typed": {
                at: encode(frame.iloc[:, at])
                for at, dtype in enumerate(frame.dtypes)
                if dtype != np.float64
            },
        }
        for name, frame in frames.items()
    }
    writers = {name + file_type: partial(write_table, frame) for name, frame in frames.items()}
    replace_save(folder, writers, {"tables": tables, "axes": [encode(axis) for axis in axes]})


def load_frames(folder: Path) -> dict[str, pd.DataFrame]:
    """The frames of `save_frames`."""
    manifest = read_manifest(folder)
    paths = {name: locate(folder, name, checksum) for name, checksum in manifest["files"].items()}
    try:
        axes = [decode(axis) for axis in manifest["axes"]]
        names = [name.rpartition(".")[0] for name in manifest["tables"]]
        if set(paths) != set(manifest["tables"]) or not {"summary", "violations"} <= set(names):
            raise ValueError("a table is not listed")
        return {
            name: _frame(paths[file], table, axes)
            for name, (file, table) in zip(names, manifest["tables"].items(), strict=True)
        }
    except ImportError as error:
        raise InvalidNet(f"reading {folder} needs: pip install {error.name}") from None
    except Exception as error:  # pandas and openpyxl raise all kinds
        cause = f"{type(error).__name__}: {error}"
        raise InvalidNet(f"{folder / MANIFEST} is damaged: {cause}") from None


def _frame(path: Path, table: dict[str, Any], axes: list[pd.Index]) -> pd.DataFrame:
    index, columns = axes[table["index"]], axes[table["columns"]]
    floats = [at for at in range(len(columns)) if str(at) not in table["typed"]]
    numbers = read_numbers(path, floats) if floats and len(index) else None
    frame = pd.DataFrame(numbers, pd.RangeIndex(len(index)), floats, dtype=float)
    for at in sorted(map(int, table["typed"])):
        values = decode(table["typed"][str(at)])
        frame.insert(at, at, pd.Series(values, frame.index, dtype=values.dtype))
    frame.index, frame.columns = index, columns
    return frame
