"""PowerModels' switching and expansion problems."""

from dataclasses import replace

import numpy as np

from pp_cdf._core.errors import InvalidNet
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.switching import CLOSED, NOWHERE, Modes, Switching
from pp_cdf._core.types import Array
from pp_cdf._powermodels import Data


def with_candidates(data: Data) -> tuple[Data, dict[str, str]]:
    """The data with `ne_branch` among its branches, and each new branch's id in `ne_branch`."""
    if not data.get("ne_branch"):
        raise InvalidNet("solve_tnep needs ne_branch, the branches that can be built")
    first = 1 + max((int(key) for key in data["branch"] if key.isdecimal()), default=0)
    ids = {str(first + k): key for k, key in enumerate(data["ne_branch"])}
    added = {new: data["ne_branch"][key] for new, key in ids.items()}
    return data | {"branch": data["branch"] | added}, ids


def on_or_off(network: Network, branches: Array, cost: Array | None = None) -> Switching:
    """Each of some branches is in or out. An answer names those that are in. Islands may form.

    If each branch has a `cost` of being in, their sum replaces the objective.
    """
    is_new = cost is not None
    modes = [
        Modes.of(
            branch=branches,
            state=CLOSED,
            operations=is_new,
            cost=0 if cost is None else cost,
            label=branches,
        ),
        Modes.of(branch=branches, state=NOWHERE, operations=not is_new),
    ]
    if cost is not None:
        network = replace(
            network, objectives=(), objective_unit=float(np.abs(cost).max(initial=0)) or None
        )
    return Switching(network, Modes.join(modes), np.zeros(len(network.buses), bool))
