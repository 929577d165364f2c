"""The errors and warnings that callers see."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import pandas as pd
from pandapower import OPFNotConverged

from pp_cdf._core.types import public

VIOLATION_COLUMNS = ["table", "element", "name", "column", "limit", "needed"]
_FAULTS_SHOWN = 20


class Fault(NamedTuple):
    """What is wrong with some cells of one column."""

    table: str
    elements: list[Any]
    column: str
    problem: str

    def __str__(self) -> str:
        shown = ", ".join(map(str, self.elements[:8]))
        more = f" and {len(self.elements) - 8} more" if len(self.elements) > 8 else ""
        index = f", index {shown}{more}" if self.elements else ""
        column = f", column {self.column}" if self.column else ""
        return f"{self.table}{index}{column}: {self.problem}"


@public
class InvalidNet(ValueError):
    """The input cannot be solved as it stands.

    Attributes:
        faults: a DataFrame with a row for each faulty cell: ``table``, ``element``, ``column``
            and ``problem``. It is empty for a file that cannot be read at all.
    """

    def __init__(self, faults: Iterable[Fault] | str) -> None:
        self._given = faults if isinstance(faults, str) else list(faults)
        found = [] if isinstance(self._given, str) else self._given
        lines = [str(fault) for fault in found[:_FAULTS_SHOWN]]
        if len(found) > _FAULTS_SHOWN:
            lines.append(f"and {len(found) - _FAULTS_SHOWN} more; see the error's `faults`")
        if len(lines) > 1:
            lines = [f"{len(found)} faults in the input:", *lines]
        super().__init__(faults if isinstance(faults, str) else "\n  ".join(lines))
        cells = [(f.table, e, f.column, f.problem) for f in found for e in f.elements or [None]]
        self.faults = pd.DataFrame(cells, columns=["table", "element", "column", "problem"])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._given,)


class _NoDispatch(OPFNotConverged):
    def __init__(self, message: str, violations: pd.DataFrame | None = None) -> None:
        super().__init__(message)
        self.violations = (
            pd.DataFrame(columns=VIOLATION_COLUMNS) if violations is None else violations
        )


@public
class OPFInfeasible(_NoDispatch):
    """No dispatch meets the limits: the relaxation proves it.

    Attributes:
        violations: a DataFrame of limits that, widened to ``needed``, make the net solvable. Its
            columns are ``table``, ``element``, ``name``, ``column``, ``limit`` and ``needed``.
    """


@public
class SolverFailed(_NoDispatch):
    """No answer was found, and there is no proof that none exists.

    Attributes:
        lower_bound: no dispatch within the limits is cheaper; ``-inf`` if nothing was proven.
        violations: as for :class:`OPFInfeasible`, for the nearest power flow that was found.
    """

    def __init__(
        self,
        message: str,
        violations: pd.DataFrame | None = None,
        lower_bound: float = -float("inf"),
    ) -> None:
        super().__init__(message, violations)
        self.lower_bound = lower_bound


@public
class InexactRelaxationWarning(UserWarning):
    """The result tables hold a relaxation's optimum that is not a power flow."""
