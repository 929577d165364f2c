"""The keywords of pandapower's `runpm*` functions."""

from collections.abc import Mapping
from typing import Any

from pp_cdf._core.warnings import warn
from pp_cdf._powermodels.read.models import model_named

#: Keywords that only concern Julia.
_WITHOUT_EFFECT = (
    "correct_pm_network_data", "delete_buffer_file", "init_pq", "n_timesteps", "pdm_dev_mode",
    "pm_file_path", "pm_log_level", "pm_mip_solver", "pm_nl_solver", "pm_solver", "pm_tol",
    "silence",
)  # fmt: skip


def runpm_keywords(pm_model: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """pandapower's `runpm` keywords as those of `runopp`."""
    keywords = {name: value for name, value in given.items() if name not in _WITHOUT_EFFECT}
    limited = keywords.pop("opf_flow_lim", "S")
    if limited not in ("S", "I"):
        raise ValueError(f"opf_flow_lim must be 'S' or 'I', not {limited!r}")
    seconds = (keywords.pop("pm_time_limits", None) or {}).get("pm_time_limit")
    defaults = {"flow_limit": "apparent", "trafo_loading": "power"} if limited == "S" else {}
    named = model_named(pm_model)
    if keywords.get("model", named.model) != named.model:
        warn([f"model={keywords['model']!r} has no effect: pm_model is {pm_model}"])
    keywords |= {"model": named.model, "tighten": named.tightening}
    return {**defaults, "time_limit": seconds, **keywords}
