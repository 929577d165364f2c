"""The keywords that decide which problem a net stands for."""

import difflib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

#: pandapower's keywords that only tune its own solvers or drive its loops.
_WITHOUT_EFFECT = (
    "algorithm", "check_connectivity", "continue_on_divergence", "copy_constraints_to_ppc",
    "cost_function", "delta", "delta_q", "enforce_p_lims", "enforce_q_lims",
    "init", "init_va_degree", "init_vm_pu", "lightsim2grid", "max_iter", "max_iteration", "numba",
    "only_v_results", "permc_spec", "raise_errors", "recycle", "run",
    "suppress_warnings", "tdpf_delay_s", "tdpf_update_r_theta", "tolerance_mva", "use_umfpack",
    "v_debug", "progress_function", "check_each_level", "VERBOSE", "RETURN_RAW_DER",
)  # fmt: skip
_PYPOWER_PREFIXES = ("OPF_", "OUT_", "PDIPM_", "SCPDIPM_", "PF_")
_CHOICES = {
    "flow_limit": ("current", "apparent"),
    "slack_angles": ("fixed", "free"),
    "trafo_model": ("t", "pi"),
    "trafo_loading": ("current", "power"),
    "trafo3w_losses": ("hv", "mv", "lv", "star"),
}


class Default(str):
    """A keyword's value, where it matters that the caller did not choose it."""


FIXED_BY_DEFAULT = Default("fixed")


@dataclass(frozen=True)
class PowerFlowOptions:
    """pandapower's options that change the physics, at the defaults of `runpp`."""

    calculate_voltage_angles: bool = True
    consider_line_temperature: bool = False
    distributed_slack: bool = False
    neglect_open_switch_branches: bool = False
    switch_rx_ratio: float = 2.0
    trafo_model: str = "t"
    trafo_loading: str = "current"
    trafo3w_losses: str = "hv"
    voltage_depend_loads: bool = True


@dataclass(frozen=True)
class ProblemOptions:
    """What to optimise, and within which limits."""

    power_flow: PowerFlowOptions = field(default_factory=PowerFlowOptions)
    flow_limit: str = "current"
    #: A study may give a function that makes its objectives from a `NetworkBuilder`.
    objective: str | Mapping[str, float] | Callable[[Any], Any] = "cost"
    taps: Any = False
    shunt_steps: Any = False
    constraints: Sequence[Mapping[str, Any]] = ()
    slack_angles: str = FIXED_BY_DEFAULT
    run_control: bool = False
    #: "all", or "shifters" in a model without voltages.
    movable_taps: str = "all"


def read_options(
    ours: Mapping[str, Any],
    others: Mapping[str, Any],
    stored: Mapping[str, Any],
    known: Sequence[str],
) -> tuple[ProblemOptions, list[str]]:
    """Combine our keywords, pandapower's, and the net's `user_pf_options`; also give warnings."""
    given, ours = {**stored, **others}, dict(ours)
    physical = [option.name for option in fields(PowerFlowOptions)]
    if given.get("tdpf"):
        raise ValueError("tdpf=True (temperature-dependent power flow) is not supported")
    if "OPF_FLOW_LIM" in others:
        if others["OPF_FLOW_LIM"] not in (0, 2):
            raise ValueError("OPF_FLOW_LIM must be 0 (apparent power) or 2 (current)")
        ours["flow_limit"] = "current" if others["OPF_FLOW_LIM"] else "apparent"
    for name, choices in _CHOICES.items():
        value = (given | ours).get(name, choices[0])
        if value not in choices:
            raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    notes, names = [], [*known, *physical, *_WITHOUT_EFFECT, "tdpf"]
    for name in others:
        if name not in names and name not in stored and not name.startswith(_PYPOWER_PREFIXES):
            nearest = difflib.get_close_matches(name, names, n=1, cutoff=0)[0]
            notes.append(f"unknown keyword {name!r} is ignored; did you mean {nearest!r}?")
    power_flow = PowerFlowOptions(**{name: given[name] for name in physical if name in given})
    return ProblemOptions(power_flow, **ours), notes
