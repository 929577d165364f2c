"""The names that MATLAB statements can use: variables, the case's fields, and MATPOWER's own."""

from typing import Any

import numpy as np

from pp_cdf._core.types import Array


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


#: What each of MATPOWER's index functions returns, in its order, which is not that of the columns.
INDEX_NAMES = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}


def scalar(number: float) -> Array:
    """As in MATLAB, every value is a matrix."""
    return np.array([[number]], dtype=float)


class Workspace:
    """Matrices by name. A field of the case becomes an array only if a statement uses it."""

    def __init__(self, struct: str, fields: dict[str, Any]) -> None:
        self.struct, self._fields = struct, fields
        self._arrays = {name: scalar(number) for name, number in _CONSTANTS.items()}
        self._arrays |= {"true": np.array([[True]]), "false": np.array([[False]])}

    def get(self, name: str) -> Array | None:
        """None if the name is unknown, or stands for text or for rows of unequal length."""
        if name not in self._arrays:
            given = self._fields.get(self._field(name))
            rows = [[given]] if isinstance(given, float) else given
            if not isinstance(rows, list) or any(
                len(row) != len(rows[0]) or str in map(type, row) for row in rows
            ):
                return None
            self._arrays[name] = np.array(rows, dtype=float) if rows else np.empty((0, 0))
        return self._arrays[name]

    def can_set(self, name: str) -> bool:
        """Whether the name is that of a variable or of one of the case's fields."""
        return bool(self._field(name)) or ("." not in name and name != self.struct)

    def set(self, name: str, value: Array) -> None:
        """Assign a matrix, which is not copied."""
        self._arrays[name] = value

    def set_literal(self, field: str, value: Any) -> None:
        """Assign plain data to a field."""
        self._fields[field] = value
        self._arrays.pop(f"{self.struct}.{field}", None)

    def store(self) -> None:
        """Write what was computed to the case's fields."""
        for name, value in self._arrays.items():
            if field := self._field(name):
                rows = value.astype(float).tolist() if value.size else []
                self._fields[field] = rows[0][0] if value.size == 1 else rows

    def _field(self, name: str) -> str:
        struct, _, field = name.partition(".")
        return field if struct == self.struct else ""
