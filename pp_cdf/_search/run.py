"""What one call was asked to do, and the ways in which it can end."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pp_cdf._core.clock import Clock
from pp_cdf._core.models import CONVEX
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point
from pp_cdf._core.types import Array
from pp_cdf._formulations.model import Model, Tightening
from pp_cdf._solvers.options import SolverChoice

#: A first barrier parameter that is too small to pull the local solver away from its start.
_SMALL_BARRIER = 1e-4


@dataclass(frozen=True, eq=False)
class Run:
    """The settings and the clock of one call."""

    model: str
    tightening: Tightening = field(default_factory=Tightening)
    solvers: SolverChoice = field(default_factory=SolverChoice)
    clock: Clock = field(default_factory=Clock)
    verbose: bool = False
    target_gap: float | None = None
    executor: Any = None  # for the independent solves of bound tightening
    progress: bool = False
    persistent: bool = True  # follow a failed local solve with a flat start
    mending: bool = False  # the local solver's starts break limits

    @property
    def has_caps(self) -> bool:
        """Whether the bound uses current caps, which a convex model's own answer must not have."""
        return self.model not in CONVEX and self.tightening.current_caps

    def staying_close(self) -> "Run":
        """The same run, with a local solver that stays near its start."""
        return replace(self, solvers=self.solvers.with_local_defaults(mu_init=_SMALL_BARRIER))

    def with_patience(self, iterations: int) -> "Run":
        """The same run, with a local solver that gives up after so many iterations."""
        return replace(self, solvers=self.solvers.with_local_defaults(max_iter=iterations))

    def hasty(self, iterations: int) -> "Run":
        """Like `with_patience`, and no flat start follows a failure."""
        return replace(self.with_patience(iterations), persistent=False)

    def log(self, message: str) -> None:
        """Tell a verbose caller what has just happened."""
        if self.verbose:
            print(f"{self.clock.elapsed:7.2f} s  {message}")


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The optimum of a relaxation."""

    point: Point
    lower_bound: float
    solver: str
    iterations: int
    model: Model  # the one that gave the bound
    x: Array
    is_capped: bool = False  # current caps distort the point's prices

    @property
    def network(self) -> Network:
        """The network that was relaxed."""
        return self.model.state.network


@dataclass(frozen=True, eq=False)
class Answer:
    """A point, and the network that it solves: the one asked for, with its controls set."""

    network: Network
    point: Point
    position: Array = field(default_factory=lambda: np.zeros(0))
    lower_bound: float = -np.inf
    solver: str = ""
    iterations: int = 0  # of the relaxation that gave the bound
    cut_short: bool = False  # the time limit ended the search for a better one
    interrupted: bool = False  # it was Ctrl-C that cut it short
    choice: Array = field(default_factory=lambda: np.zeros(0, int))  # labels of switching modes

    @cached_property
    def merit(self) -> float:
        """What is minimised: the objective and the penalties."""
        return self.network.objective_value(self.point.values) + self.point.penalty


class NoAnswer(Exception):
    """Base of the ways in which a search fails."""

    lower_bound, solver = -np.inf, "none"  # as far as the relaxation got


class Infeasible(NoAnswer):
    """Proven: the relaxation has no solution."""


class Unbounded(NoAnswer):
    """The relaxation's objective has no lower end."""


class Stalled(NoAnswer):
    """A solver gave up, which proves nothing."""


class Unfinished(Stalled):
    """The time limit ended the search."""
