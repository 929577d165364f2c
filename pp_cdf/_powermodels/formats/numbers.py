"""Numbers that PowerModels JSON stores as text."""

from typing import Any

from pp_cdf._core.files import number_in

#: PowerModels' numeric fields. Others, such as a name "101" or a user's own, stay as they are.
NUMERIC_FIELDS = frozenset(
    """baseMVA time_elapsed index status bus_i bus_type area zone vm va vmin vmax base_kv
    load_bus pd qd shunt_bus gs bs gen_bus gen_status pg qg pmin pmax qmin qmax vg mbase pc1 pc2
    qc1min qc1max qc2min qc2max ramp_agc ramp_10 ramp_30 ramp_q apf model ncost cost startup
    shutdown f_bus t_bus br_status br_r br_x g_fr g_to b_fr b_to tap shift angmin angmax rate_a
    rate_b rate_c c_rating_a c_rating_b c_rating_c construction_cost pf pt qf qt vf vt pminf pmaxf
    pmint pmaxt qminf qmaxf qmint qmaxt mp_pmin mp_pmax loss0 loss1 storage_bus ps qs energy
    energy_rating charge_rating discharge_rating charge_efficiency discharge_efficiency
    thermal_rating current_rating r x p_loss q_loss psw qsw state""".split()  # noqa: SIM905
)
_FLAGS = frozenset(("per_unit", "multinetwork", "transformer"))
_TRUTH = {"true": True, "false": False, "1": True, "0": False}


def with_numbers(data: Any) -> Any:
    """Turn text in numeric fields and flags into what it states, in place, in any network.

    Text that states no number is left for the checks of the data, which name its place.
    """
    waiting = [data] if isinstance(data, dict) else []
    while waiting:
        row = waiting.pop()
        for key, value in row.items():
            if isinstance(value, dict):
                waiting.append(value)
            elif isinstance(value, str) and key in _FLAGS:
                row[key] = _TRUTH.get(value.strip().lower(), value)
            elif isinstance(value, str) and key in NUMERIC_FIELDS:
                row[key] = _number(value)
            elif isinstance(value, list) and key in NUMERIC_FIELDS:
                row[key] = [_number(term) if isinstance(term, str) else term for term in value]
    return data


def _number(text: str) -> float | str:
    """An int or a float, as JSON would give without the quotes."""
    if (number := number_in(text)) is None:
        return text
    return int(number) if text.strip().lstrip("+-").isdigit() and abs(number) < 2**53 else number
