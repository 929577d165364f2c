"""Prices at which a relaxation never charges more for a violation than a power flow pays."""

import numpy as np

from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.limits import UPPER
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.table import is_among
from pp_cdf._core.types import Array


def overcharged(network: Network) -> Array:
    """The soft limits that a relaxation states on a square.

    It takes an excess s over a limit b as `((b + s)² - b²) / 2b`, which is `s (1 + s / 2b)`.
    """
    limits = network.limits
    is_squared = is_among(limits.quantity, (Quantity.VM, Quantity.CURRENT))
    return limits.soft & is_squared & (limits.side == UPPER)


def with_fair_prices(network: Network, most_penalty: float) -> Network:
    """The network for a bound on those dispatches that pay at most some penalty."""
    limits, chosen = network.limits, overcharged(network)
    price, limit = limits.price.copy(), np.abs(limits.bound * limits.scale)[chosen]
    largest_excess = max(most_penalty, 0) / price[chosen]
    with np.errstate(invalid="ignore"):
        price[chosen] *= np.nan_to_num(2 * limit / (2 * limit + largest_excess))
    return network.priced(price)
