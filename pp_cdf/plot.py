"""Plots of results. Each function draws on the axes given, or on new ones, and returns them."""

try:
    import matplotlib as _matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("pp_cdf.plot needs matplotlib: pip install matplotlib") from error

from pp_cdf._plots.connection import flexibility, hosting_map
from pp_cdf._plots.maps import mismatch_map, network_map
from pp_cdf._plots.outages import worst_loading
from pp_cdf._plots.profile import voltage_profile
from pp_cdf._plots.series import dispatch, state_of_charge

__all__ = [
    "dispatch",
    "flexibility",
    "hosting_map",
    "mismatch_map",
    "network_map",
    "state_of_charge",
    "voltage_profile",
    "worst_loading",
]
