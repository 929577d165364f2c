"""What a case holds and its net does not, in the words of a warning."""

import numpy as np

from pp_cdf._core.sheet import Sheet
from pp_cdf._core.types import Array
from pp_cdf._powermodels import Data
from pp_cdf._powermodels.formats.files import COMPONENTS
from pp_cdf._powermodels.formats.numbers import NUMERIC_FIELDS
from pp_cdf._powermodels.read.components import Components

_SHOWN_IDS = 5
#: Fields of a case that are read, or that only describe it or an earlier solution.
_ACCOUNTED_FIELDS = frozenset(
    """name description source_type source_version baseMVA base_frequency per_unit multinetwork
    multiinfrastructure areas gentype genfuel success et f x iterations""".split()  # noqa: SIM905
).union(COMPONENTS)
#: The same for the fields of a component.
_ACCOUNTED_COLUMNS = NUMERIC_FIELDS.union(
    ("name", "source_id", "transformer", "q_cost", "br_r_asym", "br_x_asym", "va_offset")
)


def note_on(sheet: Sheet, where: Array, text: str) -> list[str]:
    """One note for all the components concerned, under their numbers in the file."""
    ids = sheet.index[where]
    more = f" and {len(ids) - _SHOWN_IDS} more" if len(ids) > _SHOWN_IDS else ""
    shown = ", ".join(map(str, ids[:_SHOWN_IDS]))
    return [f"{sheet.name} {shown}{more}: {text}"] if len(ids) else []


def not_converted(data: Data, case: Components) -> list[str]:
    """A note that lists all that the net has no place for."""
    prefix = "mpc." if data.get("source_type") == "matpower" else ""
    left = [
        prefix + name for name, value in data.items() if value and name not in _ACCOUNTED_FIELDS
    ]
    for name in COMPONENTS:
        if further := [str(c) for c in case[name].frame if c not in _ACCOUNTED_COLUMNS]:
            left.append(f"further columns of {name} ({', '.join(further)})")
    left += [f"{name} rows out of service" for name in ("storage", "switch") if len(case[name])]
    left += [text for text, where in _unused_values(case, bool(prefix)).items() if where.any()]
    return [f"not converted: {', '.join(left)}"] if left else []


def _unused_values(case: Components, is_matpower: bool) -> dict[str, Array]:
    gen, branch = case["gen"].numbers, case["branch"].numbers

    def stated(table: str, *columns: str) -> Array:
        return np.array([case[table].numbers(column, 0.0) != 0 for column in columns])

    is_load = (gen("pmin") < 0) & (gen("pmax") == 0) & stated("gen", "qmin", "qmax")
    further_ratings = np.array([branch("rate_b", 0.0), branch("rate_c", 0.0)])
    return {
        "the gens' capability curves (Pc1 to Qc2max)": gen("pc1", 0.0) != gen("pc2", 0.0),
        "ramp rates": stated("gen", "ramp_agc", "ramp_10", "ramp_30", "ramp_q"),
        "participation factors (apf)": stated("gen", "apf"),
        "startup and shutdown costs": stated("gen", "startup", "shutdown"),
        "the fixed power factor of dispatchable loads": is_load & is_matpower,
        "the second and third ratings (rate_b, rate_c)": (further_ratings != 0)
        & (further_ratings != branch("rate_a", 0.0)),
        "current ratings (c_rating_a to c_rating_c)": stated(
            "branch", "c_rating_a", "c_rating_b", "c_rating_c"
        ),
    }
