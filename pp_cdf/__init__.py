"""Optimal power flow for pandapower, with a proven bound or the reason why there is none."""

import importlib as _importlib
import sys as _sys
import types as _types
import typing as _typing

__version__ = "0.1.0"

# Importing pandapower takes seconds, so names are loaded on first use: the command's help and
# argument errors are then instant, and matplotlib stays optional.
_HOMES = {
    "runopp": "_studies.opf.runopp",
    "OPFResult": "_core.result",
    "apply_setpoints": "_pandapower.write.setpoints",
    "InvalidNet": "_core.errors",
    "OPFInfeasible": "_core.errors",
    "SolverFailed": "_core.errors",
    "InexactRelaxationWarning": "_core.errors",
    "run_timeseries": "_studies.over_time.timeseries",
    "run_multiperiod": "_studies.over_time.multiperiod",
    "SeriesResult": "_core.series_result",
    "from_mpc": "_pandapower.convert.to_net",
    "from_psse": "_pandapower.convert.to_net",
    "to_powermodels": "_studies.runpm.run",
    "runpm": "_studies.runpm.run",
    "runpm_ac_opf": "_studies.runpm.run",
    "runpm_loading": "_studies.runpm.run",
    "runpm_ploss": "_studies.runpm.run",
    "runpm_qflex": "_studies.runpm.run",
    "runpm_redispatch": "_studies.runpm.run",
    "runpm_storage_opf": "_studies.runpm.run",
    "runpm_vstab": "_studies.runpm.run",
    "rundcopp": "_studies.opf.runopp",
    "runpm_dc_opf": "_studies.runpm.run",
    "runpm_pf": "_studies.runpm.run",
    "runpm_multi_vstab": "_studies.runpm.run",
    "runpm_multi_qflex": "_studies.runpm.run",
    "from_json": "_pandapower.formats.files",
    "from_excel": "_pandapower.formats.files",
    "reconfigure": "_studies.reconfiguration.run",
    "runpm_ots": "_studies.reconfiguration.run",
    "runpm_tnep": "_studies.reconfiguration.run",
    "hosting_capacity": "_studies.connection.hosting",
    "flexibility_area": "_studies.connection.flexibility",
    "FlexibilityArea": "_core.result",
}
#: Pickles of format version 1 name these modules. Later ones name `pp_cdf` itself.
_PICKLED_AS = {
    "_errors": ("Fault", "InvalidNet", "OPFInfeasible", "SolverFailed", "InexactRelaxationWarning"),
    "_result": ("OPFResult",),
    "_series": (),
    "_series.results": ("SeriesResult",),
}
_MODULES = ("plot", "powermodels")
__all__ = list(_HOMES)

if _typing.TYPE_CHECKING:
    from pp_cdf._core.errors import InexactRelaxationWarning as InexactRelaxationWarning
    from pp_cdf._core.errors import InvalidNet as InvalidNet
    from pp_cdf._core.errors import OPFInfeasible as OPFInfeasible
    from pp_cdf._core.errors import SolverFailed as SolverFailed
    from pp_cdf._core.result import FlexibilityArea as FlexibilityArea
    from pp_cdf._core.result import OPFResult as OPFResult
    from pp_cdf._core.series_result import SeriesResult as SeriesResult
    from pp_cdf._pandapower.convert.to_net import from_mpc as from_mpc
    from pp_cdf._pandapower.convert.to_net import from_psse as from_psse
    from pp_cdf._pandapower.formats.files import from_excel as from_excel
    from pp_cdf._pandapower.formats.files import from_json as from_json
    from pp_cdf._pandapower.write.setpoints import apply_setpoints as apply_setpoints
    from pp_cdf._studies.connection.flexibility import flexibility_area as flexibility_area
    from pp_cdf._studies.connection.hosting import hosting_capacity as hosting_capacity
    from pp_cdf._studies.opf.runopp import rundcopp as rundcopp
    from pp_cdf._studies.opf.runopp import runopp as runopp
    from pp_cdf._studies.over_time.multiperiod import run_multiperiod as run_multiperiod
    from pp_cdf._studies.over_time.timeseries import run_timeseries as run_timeseries
    from pp_cdf._studies.reconfiguration.run import reconfigure as reconfigure
    from pp_cdf._studies.reconfiguration.run import runpm_ots as runpm_ots
    from pp_cdf._studies.reconfiguration.run import runpm_tnep as runpm_tnep
    from pp_cdf._studies.runpm.run import runpm as runpm
    from pp_cdf._studies.runpm.run import runpm_ac_opf as runpm_ac_opf
    from pp_cdf._studies.runpm.run import runpm_dc_opf as runpm_dc_opf
    from pp_cdf._studies.runpm.run import runpm_loading as runpm_loading
    from pp_cdf._studies.runpm.run import runpm_multi_qflex as runpm_multi_qflex
    from pp_cdf._studies.runpm.run import runpm_multi_vstab as runpm_multi_vstab
    from pp_cdf._studies.runpm.run import runpm_pf as runpm_pf
    from pp_cdf._studies.runpm.run import runpm_ploss as runpm_ploss
    from pp_cdf._studies.runpm.run import runpm_qflex as runpm_qflex
    from pp_cdf._studies.runpm.run import runpm_redispatch as runpm_redispatch
    from pp_cdf._studies.runpm.run import runpm_storage_opf as runpm_storage_opf
    from pp_cdf._studies.runpm.run import runpm_vstab as runpm_vstab
    from pp_cdf._studies.runpm.run import to_powermodels as to_powermodels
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

    class _FormerModule(_types.ModuleType):
        def __getattr__(self, name: str) -> object:
            if name not in _PICKLED_AS[self.__name__.partition(".")[2]]:
                raise AttributeError(name)
            home = _HOMES.get(name, _HOMES["InvalidNet"])  # whose faults are a private class
            return getattr(_importlib.import_module(f"{__name__}.{home}"), name)

    _sys.modules.update({f"{__name__}.{n}": _FormerModule(f"{__name__}.{n}") for n in _PICKLED_AS})
