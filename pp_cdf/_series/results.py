"""The results of many time steps."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pp_cdf._errors import VIOLATION_COLUMNS
from pp_cdf._pandapower.results import Columns
from pp_cdf._pandapower.tables import Tables
from pp_cdf._types import Array

Key: TypeAlias = tuple[str, str]
Keep: TypeAlias = Iterable[Key | str] | None
_FIGURES = ("cost", "lower_bound", "gap", "max_mismatch_mva", "penalty")


@dataclass(frozen=True, eq=False)
class Step:
    """How one step ended."""

    status: str
    reason: str = ""
    figures: Mapping[str, Any] = field(default_factory=dict)
    values: Mapping[Key, Array] = field(default_factory=dict)
    violations: pd.DataFrame | None = None
    notes: Sequence[str] = ()


def kept_keys(available: Mapping[str, Columns], keep: Keep) -> list[Key]:
    """The result columns that `keep` names, one by one or by table."""
    keys = [(f"res_{table}", column) for table, columns in available.items() for column in columns]
    if keep is None:
        return keys
    kept = []
    for wanted in [keep] if isinstance(keep, str) or keep in keys else keep:
        found = [key for key in keys if wanted == key[0] or tuple(wanted) == key]
        if not found:
            tables = ", ".join(dict.fromkeys(table for table, _ in keys))
            raise ValueError(
                f"keep: {wanted!r} is not a result table or (table, column) of this net, which "
                f"has {tables}"
            )
        kept += found
    return list(dict.fromkeys(kept))


def pick(results: Mapping[str, Columns], keys: Sequence[Key]) -> dict[Key, Array]:
    """The kept columns of one step."""
    return {(table, column): results[table.removeprefix("res_")][column] for table, column in keys}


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
            tables = ", ".join(dict.fromkeys(table for table, _ in self._frames)) or "none"
            raise KeyError(
                f"{key!r} is not among the kept (table, column) results; the tables are {tables}"
            )
        return self._frames[key]

    def __iter__(self) -> Any:
        return iter(self._frames)

    def __len__(self) -> int:
        return len(self._frames)

    def __repr__(self) -> str:
        counts = ", ".join(
            f"{count} {status}" for status, count in self.summary["status"].value_counts().items()
        )
        return (
            f"SeriesResult: {len(self.summary)} steps ({counts}), total cost "
            f"{self.summary['cost'].sum():.7g}"
        )


class Recorder:
    """Collects steps, in any order, into arrays that are allocated once."""

    def __init__(self, tables: Tables, steps: pd.Index, keys: Sequence[Key]) -> None:
        self._steps, count = steps, len(steps)
        self._elements = {key: tables[key[0].removeprefix("res_")].index for key in keys}
        self._values = {
            key: np.full((count, len(index)), np.nan) for key, index in self._elements.items()
        }
        self._summary: dict[str, Array] = {"status": np.full(count, "not run", object)}
        self._summary |= {name: np.full(count, np.nan) for name in _FIGURES}
        self._summary |= {"exact": np.zeros(count, bool), "reason": np.full(count, "", object)}
        self._violations: dict[int, pd.DataFrame] = {}
        self._noted: dict[int, Sequence[str]] = {}

    def record(self, row: int, step: Step) -> None:
        """Keep one step. Its status comes last, in case Ctrl-C strikes in between."""
        for key, values in step.values.items():
            self._values[key][row] = values
        if step.violations is not None and len(step.violations):
            self._violations[row] = step.violations.assign(step=self._steps[row])
        if step.notes:
            self._noted[row] = step.notes
        for name, value in {**step.figures, "reason": step.reason, "status": step.status}.items():
            if name in self._summary:
                self._summary[name][row] = value

    def notes(self) -> list[str]:
        """The warnings of the first step that has any of its own, and how many others have."""
        if not self._noted:
            return []
        first, others = min(self._noted), len(self._noted) - 1
        more = f" ({others} later steps have warnings too)" if others else ""
        return [f"at step {self._steps[first]}: {note}{more}" for note in self._noted[first]]

    def result(self) -> SeriesResult:
        """All that was recorded."""
        frames = {
            key: pd.DataFrame(values, self._steps, self._elements[key], copy=False)
            for key, values in self._values.items()
        }
        found = [self._violations[row] for row in sorted(self._violations)]
        violations = (
            pd.concat(found, ignore_index=True)
            if found
            else pd.DataFrame(columns=[*VIOLATION_COLUMNS, "step"])
        )
        return SeriesResult(frames, pd.DataFrame(self._summary, self._steps), violations)
