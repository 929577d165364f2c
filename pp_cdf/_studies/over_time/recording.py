"""Collecting the steps of a run into a SeriesResult."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from tqdm import tqdm

from pp_cdf._core.errors import VIOLATION_COLUMNS, InexactRelaxationWarning
from pp_cdf._core.models import APPROXIMATIONS
from pp_cdf._core.network.flat import flat_point
from pp_cdf._core.series_result import Key, SeriesResult
from pp_cdf._core.types import Array
from pp_cdf._core.warnings import inexact_note, warn
from pp_cdf._pandapower.read.problem import Problem
from pp_cdf._pandapower.tables import Tables
from pp_cdf._pandapower.write.columns import Columns, result_columns
from pp_cdf._solvers.gurobi_licence import session

Keep: TypeAlias = Iterable[Key | str] | None
#: Without its indices and values, a warning is the same in every step.
_FIGURES_IN_TEXT = re.compile(r"-?\d[-+\d.e, ]*(and \d+ more)? ?")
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
    is_one = isinstance(keep, str) or not isinstance(keep, Iterable) or keep in keys
    for wanted in [keep] if is_one else keep:
        found = [key for key in keys if wanted in (key[0], key, list(key))]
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


class Recorder:
    """Collects steps, in any order, into arrays that are allocated once."""

    def __init__(self, tables: Tables, steps: pd.Index, keys: Sequence[Key]) -> None:
        self.steps, count = steps, len(steps)
        self._elements = {key: tables[key[0].removeprefix("res_")].index for key in keys}
        self._values = {
            key: np.full((count, len(index)), np.nan) for key, index in self._elements.items()
        }
        self._summary: dict[str, Array] = {"status": np.full(count, "not run", object)}
        self._summary |= {name: np.full(count, np.nan) for name in _FIGURES}
        self._summary |= {"exact": np.zeros(count, bool), "reason": np.full(count, "", object)}
        self._violations: dict[int, pd.DataFrame] = {}
        self._noted: dict[str, tuple[int, str]] = {}  # by kind: the first row, and its words
        self._note_counts: Counter[str] = Counter()

    def record(self, row: int, step: Step) -> None:
        """Keep one step. Its status comes last, in case Ctrl-C strikes in between."""
        for key, values in step.values.items():
            self._values[key][row] = values
        if step.violations is not None and len(step.violations):
            self._violations[row] = step.violations.assign(
                step=[self.steps[row]] * len(step.violations)
            )
        for kind, note in {_FIGURES_IN_TEXT.sub("", note): note for note in step.notes}.items():
            self._noted[kind] = min(self._noted.get(kind, (row, note)), (row, note))
            self._note_counts[kind] += 1
        for name, value in {**step.figures, "reason": step.reason, "status": step.status}.items():
            if name in self._summary:
                self._summary[name][row] = value

    def notes(self) -> list[str]:
        """Each kind of warning once, in the words of the first step that has it."""
        found = []
        for kind, (row, note) in sorted(self._noted.items(), key=lambda item: item[1][0]):
            others = self._note_counts[kind] - 1
            more = f" (likewise in {others} later step{'s' * (others > 1)})" if others else ""
            found.append(f"at step {self.steps[row]}: {note}{more}")
        return found

    def result(self) -> SeriesResult:
        """All that was recorded."""
        frames = {
            key: pd.DataFrame(values, self.steps, self._elements[key], copy=False)
            for key, values in self._values.items()
        }
        found = [self._violations[row] for row in sorted(self._violations)]
        violations = (
            pd.concat(found, ignore_index=True)
            if found
            else pd.DataFrame(columns=[*VIOLATION_COLUMNS, "step"])
        )
        return SeriesResult(frames, pd.DataFrame(self._summary, self.steps), violations)


def blank_results(problem: Problem) -> dict[str, Columns]:
    """Result columns at no particular point, to learn which there are."""
    point = flat_point(problem.network)
    return result_columns(problem, point, point.position)


def collect(
    steps: Iterable[tuple[int, Step]], recorder: Recorder, model: str, progress: bool
) -> SeriesResult:
    """Record steps until they end or the user interrupts, and warn of what is amiss."""
    count = len(recorder.steps)
    try:
        with session():
            for row, step in tqdm(steps, total=count, unit="step", disable=not progress):
                recorder.record(row, step)
    except KeyboardInterrupt:
        warn(["interrupted; the finished steps are kept"])
    except Exception as error:
        vars(error)["finished"] = recorder.result()
        raise
    warn(recorder.notes())
    result = recorder.result()
    status = result.summary["status"]
    if (status != "solved").any():
        counts = ", ".join(
            f"{n} {name}" for name, n in status[status != "solved"].value_counts().items()
        )
        warn([f"not every step has an answer ({counts}); see the result's summary"])
    if unbounded := ((status == "solved") & (result.summary["lower_bound"] == -np.inf)).sum():
        warn([f"{unbounded} of {count} steps have no proven bound"])
    inexact = result.summary[(status == "solved") & ~result.summary["exact"]]
    if len(inexact) and model not in APPROXIMATIONS:
        note = inexact_note(model, inexact["max_mismatch_mva"].max())
        warn([f"in {len(inexact)} of {count} steps, {note}"], InexactRelaxationWarning)
    return result
