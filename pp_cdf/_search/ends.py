"""A bound that heeds tap and shunt controllers, by looking at their ends one by one.

A relaxation must leave a controller's position free, since at an end of its range the voltage may
leave the band. But either some controller is at an end, or all keep their bands. Each of these
cases has a relaxation of its own, and the ends mostly turn out to be out of reach.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pp_cdf._core.network.network import Network
from pp_cdf._search.caps import capped
from pp_cdf._search.continuous import relax
from pp_cdf._search.run import Answer, Infeasible, NoAnswer, Run
from pp_cdf._solvers.gurobi_licence import Unavailable

#: By default the cases together have at most this many buses. `target_gap` goes on from there.
_MOST_BUSES = 5000


def bounded_by_ends(answer: Answer, network: Network, run: Run) -> Answer:
    """The answer with the least bound of all cases, unless there are none or too many."""
    groups = len(network.controls.regulated_leaders)
    if not groups or (2 * groups + 1) * len(network.buses) > _MOST_BUSES:
        return answer
    bound = min(_bound_of(case, run) for case in _cases(network))
    return replace(answer, lower_bound=bound) if answer.lower_bound < bound < np.inf else answer


def _bound_of(case: Network, run: Run) -> float:
    try:
        return capped(relax(case, run), run).lower_bound
    except Infeasible:
        return np.inf
    except (NoAnswer, Unavailable):
        return -np.inf


def _cases(network: Network) -> Iterator[Network]:
    """Each group of controls at each of its ends, and then all of them away from their ends."""
    controls = network.controls
    lowest, highest = controls.lowest, controls.highest
    for leader in controls.regulated_leaders:
        together = controls.leader == leader
        for end in (lowest, highest):
            yield network.within(np.where(together, end, lowest), np.where(together, end, highest))
    above, below = controls.beside(lowest, 1), controls.beside(highest, -1)
    inner = np.where(controls.is_regulated, [above, below], [lowest, highest])
    if (inner[0] <= inner[1]).all():
        yield network.within(*inner)
