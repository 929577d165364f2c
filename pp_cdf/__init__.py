"""Optimal power flow for pandapower, with a proven bound or the reason why there is none."""

from pp_cdf._pandapower.errors import (
    InexactRelaxationWarning,
    InvalidNet,
    OPFInfeasible,
    SolverFailed,
)
from pp_cdf._pandapower.writing import apply_setpoints
from pp_cdf._result import OPFResult
from pp_cdf._runopp import runopp

__version__ = "0.1.0"
from pp_cdf._powermodels.to_net import from_mpc
