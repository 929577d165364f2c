"""Optimal power flow for pandapower, with a proven bound or the reason why there is none."""

import importlib as _importlib
import typing as _typing

__version__ = "0.1.0"

# Importing pandapower takes seconds, so names are loaded on first use: the command's help and
# argument errors are then instant, and matplotlib stays optional.
_HOMES = {
    "runopp": "_runopp",
    "OPFResult": "_result",
    "apply_setpoints": "_pandapower.writing",
    "InvalidNet": "_errors",
    "OPFInfeasible": "_errors",
    "SolverFailed": "_errors",
    "InexactRelaxationWarning": "_errors",
    "run_timeseries": "_series.timeseries",
    "run_multiperiod": "_series.multiperiod",
    "SeriesResult": "_series.results",
    "from_mpc": "_powermodels.to_net",
    "to_powermodels": "_standins.runpm",
    "runpm": "_standins.runpm",
    "runpm_ac_opf": "_standins.runpm",
    "runpm_loading": "_standins.runpm",
    "runpm_ploss": "_standins.runpm",
    "runpm_qflex": "_standins.runpm",
    "runpm_redispatch": "_standins.runpm",
    "runpm_storage_opf": "_standins.runpm",
    "runpm_vstab": "_standins.runpm",
}
_MODULES = ("plot", "powermodels")
__all__ = list(_HOMES)

if _typing.TYPE_CHECKING:
    from pp_cdf._errors import InexactRelaxationWarning as InexactRelaxationWarning
    from pp_cdf._errors import InvalidNet as InvalidNet
    from pp_cdf._errors import OPFInfeasible as OPFInfeasible
    from pp_cdf._errors import SolverFailed as SolverFailed
    from pp_cdf._pandapower.writing import apply_setpoints as apply_setpoints
    from pp_cdf._powermodels.to_net import from_mpc as from_mpc
    from pp_cdf._result import OPFResult as OPFResult
    from pp_cdf._runopp import runopp as runopp
    from pp_cdf._series.multiperiod import run_multiperiod as run_multiperiod
    from pp_cdf._series.results import SeriesResult as SeriesResult
    from pp_cdf._series.timeseries import run_timeseries as run_timeseries
    from pp_cdf._standins.runpm import runpm as runpm
    from pp_cdf._standins.runpm import runpm_ac_opf as runpm_ac_opf
    from pp_cdf._standins.runpm import runpm_loading as runpm_loading
    from pp_cdf._standins.runpm import runpm_ploss as runpm_ploss
    from pp_cdf._standins.runpm import runpm_qflex as runpm_qflex
    from pp_cdf._standins.runpm import runpm_redispatch as runpm_redispatch
    from pp_cdf._standins.runpm import runpm_storage_opf as runpm_storage_opf
    from pp_cdf._standins.runpm import runpm_vstab as runpm_vstab
    from pp_cdf._standins.runpm import to_powermodels as to_powermodels
else:

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return _importlib.import_module(f"{__name__}.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(_importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "powermodels", "__version__"]
