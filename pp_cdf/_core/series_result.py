"""The results of many time steps."""

from collections.abc import Iterator, Mapping
from typing import TypeAlias

import pandas as pd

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
        return (
            f"SeriesResult: {len(self.summary)} steps ({counts}), total cost "
            f"{self.summary['cost'].sum():.7g}"
        )
