"""What a solve returns."""

import html
from collections.abc import Iterable
from dataclasses import dataclass, field

import pandas as pd

from pp_cdf._core.models import APPROXIMATIONS, CONVEX
from pp_cdf._core.types import public

#: The fields of `OPFResult` that are single values.
FIGURES = ("model", "solver", "cost", "lower_bound", "gap", "exact", "max_mismatch_mva", "penalty")
_NO_OPERATIONS = pd.DataFrame(columns=["table", "element", "name", "action"])
_WIDE_GAP = 0.01


def advice_on(gap: float) -> str:
    """What to print behind a gap."""
    if not gap > _WIDE_GAP:
        return ""
    return f" (target_gap={_WIDE_GAP} narrows it, and time_limit says for how long)"


def operations_table(rows: Iterable[tuple[object, ...]] = ()) -> pd.DataFrame:
    """`OPFResult.operations`."""
    listed = list(rows)
    return pd.DataFrame(listed, columns=_NO_OPERATIONS.columns) if listed else _NO_OPERATIONS.copy()


@public
@dataclass(frozen=True, eq=False, repr=False)
class OPFResult:
    """The summary of a solved OPF. The operating point itself is in the net's result tables.

    Attributes:
        model: the equations that the result tables satisfy: "ac", "cdf", "soc", "df" or "dc".
        solver: the solver that gave the bound: "gurobi", "clarabel", "highs", "pp_cdf" or "none".
        cost: the value of the objective, without penalties.
        lower_bound: no AC-feasible dispatch has a lower objective. In an approximation such as
            "dc", it bounds that approximation's problem alone.
        gap: ``(cost - lower_bound) / |cost|``; 0.01 is 1 %.
        exact: whether the result satisfies the AC equations.
        max_mismatch_mva: the largest error in any bus's AC power balance.
        mismatch_mva: that error by bus.
        timings: seconds by stage, and their "total".
        terms: the value of each part of the objective, before weighting.
        penalty: what the violations of soft limits cost.
        binding: active limits: ``table``, ``element``, ``name``, ``column``, ``limit``, and
            ``shadow_price``, by which the objective falls if the limit is widened by one unit of
            its column.
        violations: exceeded soft limits, with the columns of ``OPFInfeasible.violations``.
        operations: after :func:`reconfigure`, each ``table``, ``element`` and ``name`` whose
            ``action`` is to "close" or to "open".
    """

    model: str
    solver: str
    cost: float
    lower_bound: float
    gap: float
    exact: bool
    max_mismatch_mva: float
    mismatch_mva: pd.Series
    timings: dict[str, float]
    terms: dict[str, float]
    penalty: float
    binding: pd.DataFrame
    violations: pd.DataFrame
    operations: pd.DataFrame = field(default_factory=operations_table)

    def __setstate__(self, state: dict[str, object]) -> None:
        """A pickle of format version 1 lacks the fields that have a default."""
        vars(self).update({"operations": operations_table()} | state)

    def _rows(self) -> dict[str, str]:
        is_tightened = self.model not in CONVEX
        rows = {
            "model": self.model,
            "solver": self.solver,
            "cost": f"{self.cost:.7g}",
            "lower_bound": f"{self.lower_bound:.7g}"
            + (f" (of the {self.model} problem)" if self.model in APPROXIMATIONS else ""),
            "gap": f"{100 * self.gap:.3f} %" + (advice_on(self.gap) if is_tightened else ""),
            "exact": f"{self.exact}"
            + ("" if self.exact else f" (mismatch {self.max_mismatch_mva:.3g} MVA)"),
        }
        if len(self.terms) > 1:
            rows["terms"] = ", ".join(f"{name} {value:.6g}" for name, value in self.terms.items())
        rows["binding"] = _count(self.binding)
        if len(self.violations):
            rows["violations"] = f"{_count(self.violations)}, penalty {self.penalty:.6g}"
        if len(self.operations):
            actions = self.operations["action"].value_counts(sort=False)
            rows["operations"] = ", ".join(f"{name} {count}" for name, count in actions.items())
        return rows

    def __repr__(self) -> str:
        return "\n".join(
            ["OPFResult", *(f"  {name:12}{text}" for name, text in self._rows().items())]
        )

    def _repr_html_(self) -> str:
        parts = [pd.Series(self._rows()).to_frame().to_html(header=False, escape=True)]
        for title, table in (
            ("Binding limits", self.binding),
            ("Violated limits", self.violations),
            ("Operations", self.operations),
        ):
            if len(table):
                shown = f"{title} (first 10 of {len(table)})" if len(table) > 10 else title
                parts += [
                    f"<p><b>{html.escape(shown)}</b></p>",
                    table.head(10).fillna({"name": ""}).to_html(index=False, escape=True),
                ]
        return "\n".join(parts)


def _count(limits: pd.DataFrame) -> str:
    return f"{len(limits)} limit{'' if len(limits) == 1 else 's'}"


@public
@dataclass(frozen=True, eq=False)
class FlexibilityArea:
    """Two polygons, as DataFrames of ``p_mw`` and ``q_mvar`` in anticlockwise order.

    Attributes:
        points: corners that are power flows within the limits. The area need not be convex, so a
            point between them need not be one.
        outer: no power flow within the limits lies outside it.
        dispatch: the set points that reach each corner. ``dispatch["sgen", "p_mw"]`` has the rows
            of ``points``, and a column for each element that is set. With one row of each written
            into the net's tables, ``runpp`` gives that corner.
    """

    points: pd.DataFrame
    outer: pd.DataFrame
    dispatch: dict[tuple[str, str], pd.DataFrame] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, object]) -> None:
        """An older pickle has no dispatch."""
        vars(self).update({"dispatch": {}} | state)
