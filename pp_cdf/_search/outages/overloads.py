"""The outages that would overload a branch at some dispatch, by an estimate without losses.

A relaxation's dispatch need not have a power flow, so it cannot be screened by one.
"""

from collections.abc import Sequence

import numpy as np

from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.lossless import lossless_flows
from pp_cdf._core.network.security import Security
from pp_cdf._core.network.table import is_among, sum_by
from pp_cdf._core.types import Array

#: A branch is the only path between its ends if no more than this share takes another.
_NO_DETOUR = 1e-6
#: Overloads that differ by less than this share of a typical flow are the same, as those of twins.
_SAME = 1e-6


def worst_outages(security: Security, injection: Array, known: Sequence[int]) -> dict[int, float]:
    """The outages of one branch that overload some other the most, and more than the known do.

    Each comes with the sum of what it adds to those overloads.
    """
    numbers = np.flatnonzero([len(outage.branches) == 1 for outage in security.outages])
    if not len(numbers):
        return {}
    failing = np.array([security.outages[k].branches[0] for k in numbers.tolist()])
    overload = np.abs(_flows_without(security, failing, injection)) - _ratings(security)[:, None]
    overload = np.round(overload / (_SAME * security.base.power_scale))
    added = overload.max(axis=1) - overload[:, np.isin(numbers, known)].max(axis=1, initial=0)
    added = np.where(added > 1, added * _SAME * security.base.power_scale, 0)
    total = np.bincount(overload.argmax(axis=1), added, len(numbers))
    return {int(numbers[k]): float(total[k]) for k in np.flatnonzero(total)}


def _flows_without(security: Security, failing: Array, injection: Array) -> Array:
    """Each branch's flow, in a column for each failing one; zero where that cuts off buses."""
    network, column = security.base, np.arange(len(failing))
    surplus = sum_by(network.units.bus, injection, len(network.buses)) - network.demand
    before = lossless_flows(network, np.column_stack([surplus.real, surplus.imag])) @ [1, 1j]
    transfer = np.zeros((len(network.buses), len(failing)))
    transfer[network.branches.fr[failing], column] += 1
    transfer[network.branches.to[failing], column] -= 1
    shares = lossless_flows(network, transfer)
    detour = 1 - shares[failing, column]
    after = before[:, None] + shares * (before[failing] / detour.clip(min=_NO_DETOUR))
    after[failing, column] = 0
    return np.asarray(after * (detour > _NO_DETOUR))


def _ratings(security: Security) -> Array:
    """The power that each branch may carry after an outage, at 1 pu."""
    limits, rating = security.after.limits, np.full(len(security.after.branches), np.inf)
    rated = is_among(limits.quantity, (Quantity.CURRENT, Quantity.APPARENT, Quantity.FLOW_P))
    np.minimum.at(rating, limits.row[rated] // 2, np.abs(limits.bound[rated]))
    return rating
