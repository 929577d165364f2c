"""Solving the problem of one round, in which the limits after outages can always give way."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pp_cdf._core.network.contingencies import Contingencies
from pp_cdf._core.network.expressions import Expressions, Objective, Polynomials
from pp_cdf._core.network.limits import HARD, Limits
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point, excess
from pp_cdf._core.tolerances import LIMIT_EXCESS
from pp_cdf._core.types import Array
from pp_cdf._formulations.objective import objective_scale
from pp_cdf._search.directions import best_directions, waste
from pp_cdf._search.local import local_optimum
from pp_cdf._search.optimise import optimise
from pp_cdf._search.outages.master import Master
from pp_cdf._search.outages.pace import PRICE_CAP, Pace
from pp_cdf._search.outages.secured import SoftLimits, prices_of
from pp_cdf._search.run import Answer, Infeasible, Run, Stalled, Unfinished
from pp_cdf._search.soft import DEAR

_PATIENCE = 150  # iterations of the local solver
#: A shadow price counts as above the user's price from this ratio on.
_DEARER = 1 + 1e-4


class MasterSolver:
    """The base case keeps its limits, unless it could not alone or the user has priced them.

    Nearly every outage would inherit a limit that the base case breaks.
    """

    def __init__(
        self, contingencies: Contingencies, run: Run, soft: SoftLimits, first: Answer
    ) -> None:
        self._contingencies, self._run, self._soft = contingencies, run, soft
        self._base_prices = first.network.limits.price
        self._rows_must_give_way = False

    def prices(self, limits: Limits) -> Array:
        """The user's prices, and high ones for the limits that have none."""
        network = self._contingencies.network
        price, high = prices_of(network, limits, self._soft), prices_of(network, limits, True)
        for_rigid = DEAR * objective_scale(network) / (network.power_scale * np.abs(limits.scale))
        return np.where(price < HARD, price, np.where(high < HARD, high, for_rigid))

    @cached_property
    def dearest(self) -> float:
        """The highest price of exceeding a limit after an outage by its size."""
        limits, size = self._contingencies.limits, self._contingencies.limit_size
        steps = zip(self._contingencies.steps, self._contingencies.first_limit, strict=False)
        checked = np.concatenate([first + security.checked for security, first in steps])
        return float((self.prices(limits) * np.abs(limits.scale) * size)[checked].max(initial=0))

    def solved(self, master: Master, pace: Pace) -> Answer:
        """The next dispatch."""
        return self._locally(master, pace) if self._run.model == "ac" else self._convex(master)

    def _with_base_prices(self, price: Array) -> Array:
        return np.r_[self._base_prices, price[len(self._base_prices) :]]

    def _convex(self, master: Master) -> Answer:
        """Try hard rows first: a conic solver is more exact then, and fails quickly if it must."""
        network = master.network
        if not self._rows_must_give_way:
            chosen = False if self._soft is True else self._soft
            price = self._with_base_prices(prices_of(network, master.unscaled, chosen))
            try:
                return optimise(network.priced(price), self._run)
            except Unfinished:
                raise
            except (Stalled, Infeasible):
                self._rows_must_give_way = True
        price = self._with_base_prices(self.prices(master.unscaled))
        return optimise(network.priced(price), self._run)

    def _locally(self, master: Master, pace: Pace) -> Answer:
        limits = master.unscaled
        cap = PRICE_CAP * pace.unit / (np.abs(limits.scale) * master.size)
        price = self._with_base_prices(np.minimum(self.prices(limits), cap * _DEARER))
        network = _steered(master, pace).priced(price)
        run = replace(self._run.hasty(_PATIENCE), mending=True)
        is_row = np.arange(len(limits)) >= len(self._base_prices)
        point = _optimum_with_few_slacks(network, run, master.start, is_row)
        if waste(network, point).any():
            return best_directions(network, run, point, is_optimal=False)
        return Answer(network, point)


def _steered(master: Master, pace: Pace) -> Network:
    """With `correction + stiffness |departure|²` in the objective, for what the rows leave out."""
    network, count = master.network, len(master.departure)
    polynomials = Polynomials.of(
        expression=np.arange(1 + count),
        c1=np.r_[1.0, np.zeros(count)],
        c2=np.r_[0.0, np.full(count, pace.stiffness)],
    )
    expressions = Expressions.join([master.correction, master.departure])
    bound = network.limits.bound.copy()
    bound[master.rows] -= (pace.backoff * network.limits.side * network.limit_size)[master.rows]
    return network.in_same_scales(
        objectives=(*network.objectives, Objective("steering", expressions, polynomials)),
        objective_unit=pace.unit,
        limits=replace(network.limits, bound=bound),
    )


def _optimum_with_few_slacks(network: Network, run: Run, start: Point, is_row: Array) -> Point:
    """A slack on each of the base case's limits would stall the solver.

    So they stay hard until they are broken at the start, or their shadow prices exceed their price.
    """
    limits = network.limits
    cell, price = limits.cells(), limits.price * np.abs(limits.scale)
    is_broken = excess(network, start) > LIMIT_EXCESS * network.limit_size
    is_soft = is_row | (np.bincount(cell, is_broken)[cell] > 0)
    while True:
        start = local_optimum(network.priced(np.where(is_soft, limits.price, HARD)), run, start)
        is_too_dear = ~is_soft & (np.bincount(cell, start.shadow / price)[cell] > _DEARER)
        if not is_too_dear.any():
            return start
        is_soft |= is_too_dear
