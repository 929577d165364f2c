"""The outages that would overload a branch at some dispatch, by an estimate without losses.

A relaxation's dispatch need not have a power flow, so it cannot be screened by one.
"""

import numpy as np

from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.lossless import lossless_flows
from pp_cdf._core.network.security import Security
from pp_cdf._core.network.table import is_among, sum_by
from pp_cdf._core.types import Array

#: A branch is the only path between its ends if no more than this share takes another.
_NO_DETOUR = 1e-6
#: Outages whose overloads agree to this many digits are taken for twins.
_DIGITS = 6


def worst_outages(security: Security, injection: Array) -> dict[int, float]:
    """For each branch that they overload, the worst of the outages of one branch.

    Each comes with the sum of the overloads for which it is the worst.
    """
    numbers = [k for k, own in enumerate(security.outages) if len(own.branches) == 1]
    if not numbers:
        return {}
    failing = np.array([security.outages[k].branches[0] for k in numbers])
    overload = np.abs(_flows_without(security, failing, injection)) - _ratings(security)[:, None]
    overload = np.round(overload / security.base.power_scale, _DIGITS).clip(min=0)
    total = np.bincount(overload.argmax(axis=1), overload.max(axis=1), len(numbers))
    return {numbers[k]: float(total[k]) for k in np.flatnonzero(total)}


def _flows_without(security: Security, failing: Array, injection: Array) -> Array:
    """Each branch's flow, in a column for each failing one; zero where that cuts off buses."""
    network, each = security.base, np.arange(len(failing))
    surplus = sum_by(network.units.bus, injection, len(network.buses)) - network.demand
    before = lossless_flows(network, np.column_stack([surplus.real, surplus.imag])) @ [1, 1j]
    transfer = np.zeros((len(network.buses), len(failing)))
    transfer[network.branches.fr[failing], each] += 1
    transfer[network.branches.to[failing], each] -= 1
    shares = lossless_flows(network, transfer)
    detour = 1 - shares[failing, each]
    after = before[:, None] + shares * (before[failing] / detour.clip(min=_NO_DETOUR))
    after[failing, each] = 0
    return np.asarray(after * (detour > _NO_DETOUR))


def _ratings(security: Security) -> Array:
    """The power that each branch may carry after an outage, at 1 pu."""
    limits, rating = security.after.limits, np.full(len(security.after.branches), np.inf)
    rated = is_among(limits.quantity, (Quantity.CURRENT, Quantity.APPARENT, Quantity.FLOW_P))
    np.minimum.at(rating, limits.row[rated] // 2, np.abs(limits.bound[rated]))
    return rating
