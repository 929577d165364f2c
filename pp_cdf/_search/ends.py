"""A bound that heeds tap and shunt controllers, by looking at their ends one by one.

A relaxation must leave a controller's position free, since at an end of its range the voltage may
leave the band. But either some controller is at an end, or all keep their bands. Each of these
cases has a relaxation of its own, and the ends mostly turn out to be out of reach.
"""

from collections.abc import Callable, Iterator

import numpy as np

from pp_cdf._core.network.network import Network
from pp_cdf._search.run import Infeasible, NoAnswer

#: By default the cases together have at most this many buses. `target_gap` goes on from there.
_MOST_BUSES = 5000


def bound_by_ends(network: Network, bound_of: Callable[[Network], float]) -> float:
    """The least bound of all cases; minus infinity if there are none, or too many."""
    controls = network.controls
    groups = np.count_nonzero(controls.is_regulated & (controls.behind == 0))
    if not groups or (2 * groups + 1) * len(network.buses) > _MOST_BUSES:
        return -np.inf
    least = np.inf
    for case in _cases(network):
        try:
            least = min(least, bound_of(case))
        except Infeasible:
            continue
        except NoAnswer:
            return -np.inf
    return least


def _cases(network: Network) -> Iterator[Network]:
    controls = network.controls
    lowest, highest = controls.lowest, controls.highest
    for leader in np.flatnonzero(controls.is_regulated & (controls.behind == 0)):
        together = controls.leader == leader
        for end in (lowest, highest):
            yield network.within(np.where(together, end, lowest), np.where(together, end, highest))
    above = np.where(controls.is_whole, lowest + 1, np.nextafter(lowest, np.inf))
    below = np.where(controls.is_whole, highest - 1, np.nextafter(highest, -np.inf))
    inner = np.where(controls.is_regulated, [above, below], [lowest, highest])
    if (inner[0] <= inner[1]).all():
        yield network.within(*inner)
