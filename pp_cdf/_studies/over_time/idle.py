"""Warnings of profiles that are valid but change nothing."""

import numpy as np

from pp_cdf._pandapower.options import ProblemOptions
from pp_cdf._pandapower.read.validation import controllable
from pp_cdf._pandapower.tables import Tables
from pp_cdf._studies.over_time.profiles import Profiles

_SWITCHABLE = ("sgen", "load", "storage")
#: Set points, which only hold for an element that is not controllable, and what bounds them else.
_SET_POINTS = {
    **{(table, "p_mw"): "max_p_mw" for table in ("gen", *_SWITCHABLE)},
    **{(table, "scaling"): "max_p_mw" for table in ("gen", *_SWITCHABLE)},
    **{(table, "q_mvar"): "max_q_mvar" for table in _SWITCHABLE},
    ("gen", "vm_pu"): "max_vm_pu",
}
#: Limits, which only hold for a controllable element, and what sets the value else.
_LIMITS = {
    **{(t, f"{side}_p_mw"): "p_mw" for t in ("gen", *_SWITCHABLE) for side in ("min", "max")},
    **{(t, f"{side}_q_mvar"): "q_mvar" for t in _SWITCHABLE for side in ("min", "max")},
}


def idle_profile_notes(tables: Tables, profiles: Profiles, options: ProblemOptions) -> list[str]:
    """A caller who gives both a set point and its limit is taken to know which applies where."""
    given, notes = {(part.table, part.column) for part in profiles.parts}, []
    for part in profiles.parts:
        key = (part.table, part.column)
        if key == ("storage", "soc_percent"):
            notes.append(f"the profile {key} has no effect after the first step")
        other = (part.table, _SET_POINTS.get(key) or _LIMITS.get(key))
        if other[1] is None or given & {other, (part.table, "controllable")}:
            continue
        free = controllable(tables[part.table])[part.elements]
        moved_from = (
            other[1] == "max_p_mw"
            and not callable(options.objective)
            and "redispatch" in options.objective
        )
        if key in _SET_POINTS and free.any() and not moved_from:
            notes.append(
                f"the profile {key} has no effect on {np.count_nonzero(free)} controllable "
                f"elements, for which it is a decision; to bound it, give {other}"
            )
        if key in _LIMITS and not free.all():
            notes.append(
                f"the profile {key} has no effect on {np.count_nonzero(~free)} elements that are "
                f"not controllable; make them so, or give {other}"
            )
    return notes
