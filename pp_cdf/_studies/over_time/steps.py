"""The problem at each step of some profiles, from a net that is converted once."""

from collections.abc import Iterator

import pandas as pd

from pp_cdf._core.errors import InvalidNet
from pp_cdf._core.types import Net
from pp_cdf._pandapower.options import ProblemOptions
from pp_cdf._pandapower.read.controllers import reacting
from pp_cdf._pandapower.read.costs import check_costs
from pp_cdf._pandapower.read.problem import (
    POWER_COLUMNS,
    Problem,
    build_problem,
    checked_grid,
    read_problem,
)
from pp_cdf._pandapower.read.validation import check_tables
from pp_cdf._pandapower.schema import BRANCH_TABLES, DEVICE_TABLES, SCHEMAS, UNIT_SIGNS, UNSUPPORTED
from pp_cdf._pandapower.tables import Tables
from pp_cdf._studies.over_time.idle import idle_profile_notes
from pp_cdf._studies.over_time.profiles import Profile, Profiles

_READ = (
    *SCHEMAS,
    *UNSUPPORTED,
    "poly_cost",
    "pwl_cost",
    "characteristic",
    "trafo_characteristic_table",
    "shunt_characteristic_table",
    "q_capability_curve_table",
    "f_hz",
)


def essentials(net: Net, options: ProblemOptions) -> dict[str, object]:
    """The part of a net that is read: without results, idle controllers and any profiles."""
    kept = {name: net[name] for name in _READ if name in net}
    if options.run_control and (rows := list(reacting(Tables(net)))):
        kept["controller"] = net["controller"].iloc[rows]
    return {
        name: v.drop(columns="geo", errors="ignore") if isinstance(v, pd.DataFrame) else v
        for name, v in kept.items()
    }


def _shapes_grid(profile: Profile) -> bool:
    if profile.table in ("ext_grid", "gen"):
        return profile.column in ("in_service", "slack")
    is_limit = profile.column.startswith(("min_", "max_", "target_"))
    return profile.table in ("bus", *BRANCH_TABLES, *DEVICE_TABLES) and not is_limit


def at_step(error: InvalidNet, label: object) -> InvalidNet:
    """The error, with its message saying in which step it arose."""
    error.args = (f"at step {label}: {error}",)
    return error


class StepProblems:
    """Keeps the converted grid of the first step, and with it the models' branch equations."""

    def __init__(self, net: Net, first: Profiles, options: ProblemOptions) -> None:
        self.options, self._first = options, first
        self.tables = first.laid_over(Tables(net), 0)
        try:
            self.first = read_problem(self.tables, options)
        except InvalidNet as error:
            if error.faults["table"].isin([part.table for part in first.parts]).any():
                raise at_step(error, first.steps[0]) from None
            raise
        self.tables.notes += idle_profile_notes(self.tables, first, options)

    def each(self, profiles: Profiles) -> Iterator[Problem | InvalidNet]:
        """Each step's problem, or its faults. The grid is converted only when it changes."""
        varied = tuple(dict.fromkeys(part.table for part in profiles.parts))
        grid, shape = self.first.grid, self._shape(self._first, 0)
        only_powers = all(
            p.table in UNIT_SIGNS and p.column in POWER_COLUMNS for p in profiles.parts
        )
        setting = self.first.setting if only_powers else None
        for step in range(len(profiles)):
            tables = profiles.laid_over(self.tables, step)
            try:
                if self._shape(profiles, step) != shape:
                    grid, shape = checked_grid(tables, self.options), self._shape(profiles, step)
                check_tables(tables, varied)
                if "poly_cost" in varied:
                    check_costs(tables)
                tables.raise_faults()
                yield build_problem(tables, grid, self.options, setting)
            except InvalidNet as error:
                yield error

    def further_notes(self, problem: Problem) -> list[str]:
        """A step's warnings, apart from those that the first step has given."""
        return [note for note in problem.tables.notes if note not in self.tables.notes]

    @staticmethod
    def _shape(profiles: Profiles, step: int) -> list[bytes]:
        return [part.values[step].tobytes() for part in profiles.parts if _shapes_grid(part)]
