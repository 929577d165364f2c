"""The one check that no bound lies above an answer that it claims to hold for."""

import numpy as np

from pp_cdf._core.network.network import Network
from pp_cdf._core.warnings import warn
from pp_cdf._formulations.objective import objective_scale
from pp_cdf._search.run import Answer

#: An answer meets its equations to a tolerance, and can undercut a true bound by this share.
_UNDERCUT = 1e-5


def is_disproved(bound: float, value: float, network: Network) -> bool:
    """Whether an answer's value lies too far below a bound on it, which is reported."""
    size = abs(value) + objective_scale(network) * np.sqrt(len(network.buses))
    if not bound - value > _UNDERCUT * size:
        return False
    report_defect(
        f"a lower bound of {bound:.9g} lies above an answer of {value:.9g}, so the bound is "
        "withdrawn. The answer stands, but may not be the best. This is a defect of pp_cdf: please "
        "report it, with the net and the call."
    )
    return True


def report_defect(text: str) -> None:
    """Users get a warning. The tests put a function here that raises."""
    warn([text])


def proven_bound(answer: Answer) -> float:
    """The answer's bound as it may be shown: at most its cost, or withdrawn."""
    cost, bound = answer.network.objective_value(answer.point.values), float(answer.lower_bound)
    return -np.inf if is_disproved(bound, cost, answer.network) else min(bound, cost)
