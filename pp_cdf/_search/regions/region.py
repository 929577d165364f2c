"""A region of the search, and how the work on it has gone."""

from dataclasses import dataclass, field, replace
from enum import Enum, auto

import numpy as np

from pp_cdf._bounds.propagation import Box
from pp_cdf._bounds.relaxation import Relaxation
from pp_cdf._core.network.network import Network
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.types import Array
from pp_cdf._search.feeder_cuts import FeederCuts
from pp_cdf._search.positions import Positions

#: The sizes of the semidefinite cliques, in the order in which they are tried.
CLIQUE_SIZES = (5, 8, 12)
#: Rounds of bound tightening take turns between the flows, and the angles and voltages.
FLOWS, VOLTAGES = 0, 1
#: In typical flows: a relaxation's solution with less error is a power flow, or nearly one.
NO_ERROR, NEARLY_EXACT = 1e-7, 1e-5
#: On a net with more pairs, a round of bound tightening costs more than any other move.
_MANY_PAIRS = 200


class Move(Enum):
    """What is done to a region before its relaxation is solved again. Each adds ordered caps."""

    SOLVE = auto()
    TIGHTEN = auto()  # some intervals, each by two solves
    BOUND_PARTS = auto()


@dataclass(frozen=True, eq=False)
class Schedule:
    """How the work on a region has gone, which decides its next move."""

    move: Move = Move.SOLVE
    clique_size: int = CLIQUE_SIZES[0]
    turn: int = FLOWS
    gain: float = 1.0  # the share of the gap that the last move closed
    misses: int = 0  # rounds of tightening in a row that closed next to nothing
    waiting: Array | float = 1.0  # by turn and pair: grows until the pair is tightened


@dataclass(frozen=True, eq=False)
class Region:
    """Ranges of positions, directions and variables, with the relaxation over them."""

    network: Network  # with the directions that are given
    positions: Positions
    relaxation: Relaxation | None = None  # built when the region is first bounded
    box: Box | None = None
    x: Array = field(default_factory=lambda: np.zeros(0))  # the relaxation's last solution
    clique_cuts: Affine = field(default_factory=lambda: Affine.of(np.zeros(0)))
    feeder_cuts: FeederCuts | None = None
    is_shared: bool = False  # other regions use the same relaxation, so it must not be changed
    depth: int = 0
    schedule: Schedule = Schedule()

    @property
    def has_solution(self) -> bool:
        """Whether a relaxation has been solved for this region or one that contains it."""
        return len(self.x) > 0

    @property
    def pair_count(self) -> int:
        """The number of pairs in the relaxation."""
        assert self.relaxation is not None
        return len(self.relaxation.model.state.physics.pairs)

    @property
    def is_large(self) -> bool:
        """Whether bound tightening is the dearest move."""
        return self.pair_count > _MANY_PAIRS

    def with_move(self, move: Move, **changes: int) -> "Region":
        """The same region, with its next move."""
        return replace(self, schedule=replace(self.schedule, move=move, **changes))
