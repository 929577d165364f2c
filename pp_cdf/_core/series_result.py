"""The results of many time steps."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from pp_cdf._core.result import advice_on
from pp_cdf._core.saved.frames import load_frames, save_frames
from pp_cdf._core.types import public

Key: TypeAlias = tuple[str, str]


@public
class SeriesResult(Mapping[Key, pd.DataFrame]):
    """Results over time: ``out["res_bus", "vm_pu"]`` is a DataFrame of steps by elements.

    Steps without an answer are NaN.

    Attributes:
        summary: a row for each step. ``status`` is "solved", "infeasible", "failed", "invalid" or
            "not run", and ``reason`` explains any but the first. The other columns are those of
            :class:`OPFResult`: ``cost``, ``lower_bound``, ``gap``, ``exact``,
            ``max_mismatch_mva`` and ``penalty``.
        violations: the violations of all steps, with a column ``step``.
    """

    def __init__(
        self, frames: dict[Key, pd.DataFrame], summary: pd.DataFrame, violations: pd.DataFrame
    ) -> None:
        self._frames, self.summary, self.violations = frames, summary, violations

    def save(self, folder: str | os.PathLike[str], file_type: str = ".csv") -> None:
        """Write a file for each result, such as ``res_bus/vm_pu.csv``, as ``OutputWriter`` does.

        An earlier save is replaced, and stays whole if this one is interrupted.

        Args:
            folder: it is created if need be. Other files in it are left alone.
            file_type: ".csv", ".json" or ".xlsx".

        Raises:
            FileExistsError: a file that is not from an earlier save is in the way.
        """
        frames = {f"{table}/{column}": frame for (table, column), frame in self.items()}
        frames |= {"summary": self.summary, "violations": self.violations}
        save_frames(frames, Path(folder), file_type)

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "SeriesResult":
        """Read what :meth:`save` wrote. The result equals the saved one.

        Raises:
            InvalidNet: a file is missing or was changed, or the format is newer than this release.
        """
        tables = load_frames(Path(folder))
        summary, violations = tables.pop("summary"), tables.pop("violations")
        frames = {name.partition("/")[::2]: frame for name, frame in tables.items()}
        return cls(frames, summary, violations)

    def __getitem__(self, key: Key) -> pd.DataFrame:
        if key not in self._frames:
            table = key[0] if isinstance(key, tuple) and key else key
            if columns := [column for name, column in self._frames if name == table]:
                raise KeyError(
                    f"{key!r}: ask for ({table!r}, column) with one of {', '.join(columns)}"
                )
            tables = ", ".join(dict.fromkeys(table for table, _ in self._frames)) or "none"
            raise KeyError(
                f"{key!r} is not among the kept (table, column) results; the tables are {tables}"
            )
        return self._frames[key]

    def __iter__(self) -> Iterator[Key]:
        return iter(self._frames)

    def __len__(self) -> int:
        return len(self._frames)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, SeriesResult)
            and list(self) == list(other)
            and self.summary.equals(other.summary)
            and self.violations.equals(other.violations)
            and all(frame.equals(other[key]) for key, frame in self.items())
        )

    def __repr__(self) -> str:
        counts = ", ".join(
            f"{count} {status}" for status, count in self.summary["status"].value_counts().items()
        )
        cost, bound = (self.summary[name].sum() for name in ("cost", "lower_bound"))
        text = f"SeriesResult: {len(self.summary)} steps ({counts}), total cost {cost:.7g}"
        gap = (cost - bound) / abs(cost) if cost and self.summary["gap"].any() else 0.0
        return text + (f", gap {100 * gap:.3f} %{advice}" if (advice := advice_on(gap)) else "")
