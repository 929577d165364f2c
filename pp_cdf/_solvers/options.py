"""Which solver to use, and the caller's options for each."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import clarabel

CONIC_SOLVERS = ("auto", "gurobi", "clarabel")


class BadOption(ValueError):
    """A solver refuses one of the caller's options. No other time step would fare better."""


@dataclass(frozen=True)
class SolverChoice:
    """The conic solver, and options sorted by who takes them."""

    conic: str = "auto"
    clarabel: Mapping[str, Any] = field(default_factory=dict)
    gurobi: Mapping[str, Any] = field(default_factory=dict)
    ipopt: Mapping[str, Any] = field(default_factory=dict)
    gurobi_env: Any = None
    local_defaults: Mapping[str, Any] = field(default_factory=dict)
    clarabel_defaults: Mapping[str, Any] = field(default_factory=dict)

    def with_local_defaults(self, **defaults: Any) -> "SolverChoice":
        """The same, with options for the local solver, unless the caller has set them."""
        return replace(self, local_defaults={**defaults, **self.local_defaults})

    def with_clarabel_defaults(self, **defaults: Any) -> "SolverChoice":
        """The same, with options for Clarabel, unless the caller has set them."""
        return replace(self, clarabel_defaults={**defaults, **self.clarabel_defaults})


def choose_solver(
    solver: str | None, options: Mapping[str, Any] | None, gurobi_env: Any, local: bool
) -> SolverChoice:
    """Check the solver's name and sort the options; `local` says if the model needs Ipopt's."""
    name = solver or os.environ.get("PP_CDF_SOLVER") or "auto"
    if name not in CONIC_SOLVERS:
        source = "solver" if solver else "PP_CDF_SOLVER"
        raise ValueError(f"{source} must be one of {', '.join(CONIC_SOLVERS)}, not {name!r}")
    sorted_options: dict[str, dict[str, Any]] = {"clarabel": {}, "gurobi": {}, "ipopt": {}}
    for key, value in (options or {}).items():
        if key in sorted_options:
            sorted_options[key].update(value)
        elif key == "env":
            gurobi_env = value
        elif key != key.lower():
            sorted_options["gurobi"][key] = value
        elif hasattr(clarabel.DefaultSettings, key):
            sorted_options["clarabel"][key] = value
            if key == "max_iter":
                sorted_options["ipopt"][key] = value
        elif local:
            sorted_options["ipopt"][key] = value
        else:
            raise ValueError(f"solver_options: {key!r} is not an option of Clarabel or Gurobi")
    for key in sorted_options["clarabel"]:
        if not hasattr(clarabel.DefaultSettings, key):
            raise ValueError(f"solver_options: {key!r} is not an option of Clarabel")
    if isinstance(gurobi_env, Mapping):
        sorted_options["gurobi"].update(gurobi_env)
        gurobi_env = None
    return SolverChoice(conic=name, gurobi_env=gurobi_env, **sorted_options)
