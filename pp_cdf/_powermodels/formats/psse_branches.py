"""PSS/E's lines, switching devices and transformers as PowerModels' branches."""

import math
from dataclasses import dataclass

from pp_cdf._core.files import number_in
from pp_cdf._core.tolerances import NEGLIGIBLE
from pp_cdf._powermodels import Data
from pp_cdf._powermodels.formats.psse_records import Notes, Record
from pp_cdf._powermodels.formats.psse_sections import RawCase

#: For each winding of three, the value of STAT that takes it alone out of service.
_OUT_AT = (4, 2, 3)
#: In pu: PSS/E's default for the reactance of a switching device.
_SWITCH_REACTANCE = 1e-4
#: Share of the largest star branch's impedance: the reactance of one that would have none.
_LEAST_STAR_REACTANCE = 1e-4


def branches(
    case: RawCase, buses: dict[int, Data], base: float, physical: bool
) -> tuple[list[Data], list[Data]]:
    """All branches in PowerModels' order, and the star buses of three-winding transformers."""
    rows = [_line(record, buses, case.notes) for record in case.records("branch")]
    stars: list[Data] = []
    first_star = 10 ** len(str(max(buses) - 1)) + 1
    for entry in case.sections["transformer"]:
        transformer = _Transformer.of(entry, buses, base, case.notes, physical)
        if len(transformer.windings) == 2:
            rows.append(transformer.as_branch())
        else:
            stars.append(transformer.star_bus(first_star + len(stars)))
            rows += transformer.as_star(stars[-1]["index"], case.notes)
    rating_sets = {_rating_set(record): record for record in case.records("rating set")}
    for record in case.records("switching device"):
        rows.append(_switching_device(record, buses, rating_sets, case.notes))
    for column, of_transformers in (("XFRRAT", True), ("NXFRAT", False)):
        rated = any(row["transformer"] == of_transformers and "rate_a" in row for row in rows)
        if physical and rated and (number_in(case.header.given(column)) or 0) > 0:
            case.notes.add(
                case.header,
                f"ratings are read as MVA, though {column} makes them "
                'currents; flow_limit="current" limits the current of every branch',
            )
    return rows, stars


def _ends(record: Record, columns: str, buses: dict[int, Data]) -> list[int]:
    ends = [record.bus(column, buses) for column in columns]
    if len(set(ends)) < len(ends):
        raise record.error("two ends are at the same bus")
    return ends


def _branch(
    rated: Record, ends: list[int], status: bool, z: complex, y_fr: complex = 0, y_to: complex = 0
) -> Data:
    row: Data = {
        "f_bus": ends[0],
        "t_bus": ends[1],
        "br_r": z.real,
        "br_x": z.imag,
        "g_fr": float(y_fr.real),
        "b_fr": float(y_fr.imag),
        "g_to": float(y_to.real),
        "b_to": float(y_to.imag),
        "tap": 1.0,
        "shift": 0.0,
        "br_status": int(status),
        "angmin": 0.0,
        "angmax": 0.0,
        "transformer": False,
    }
    for name, column in (("rate_a", "RATE1"), ("rate_b", "RATE2"), ("rate_c", "RATE3")):
        if rating := rated.positive_or(column, 0.0):
            row[name] = rating
    return row


def _line(record: Record, buses: dict[int, Data], notes: Notes) -> Data:
    if "." in record.given("NAME") and number_in(record.given("NAME")) is not None:
        raise record.error("NAME is a number, as in version 33; is the version in line 1 right?")
    # Without the column BP, MET stands in its place and is followed by the length.
    if record.given("BP") == "1" and record.given("MET") in ("1", "2"):
        notes.add(record, "a bypassed branch (BP) keeps its impedance")
    ends, number = _ends(record, "IJ", buses), record.number
    z = complex(number("R", 0.0), number("X"))
    y_fr, y_to = (
        complex(number(f"G{end}", 0.0), number(f"B{end}", 0.0) + number("B", 0.0) / 2)
        for end in "IJ"
    )
    row = _branch(record, ends, record.code("ST", 1) == 1, z, y_fr, y_to)
    return row | {"source_id": ["branch", *ends, record.text("CKT", "1")]}


def _rating_set(record: Record) -> str:
    return record.text("RSETNAM").strip().upper()


def _switching_device(
    record: Record, buses: dict[int, Data], rating_sets: dict[str, Record], notes: Notes
) -> Data:
    name = _rating_set(record)
    if name and name not in rating_sets:
        notes.add(record, "the file lacks a switching device's rating set, so it has no limit")
    rated = rating_sets.get(name, record) if name else record
    ends, closed = _ends(record, "IJ", buses), record.code("STAT", 1, 2) > 0  # 2 is stuck closed
    row = _branch(rated, ends, closed, complex(0, record.number("X", _SWITCH_REACTANCE)))
    return row | {"source_id": ["switching device", *ends, record.text("CKT", "1")]}


@dataclass(frozen=True)
class _Winding:
    record: Record
    bus: Data

    def per_bus_kv(self, kv: float) -> float:
        if not self.bus["base_kv"]:
            raise self.record.error(f"a voltage in kV needs the BASKV of bus {self.bus['index']}")
        return float(kv / self.bus["base_kv"])

    @property
    def nominal(self) -> float:
        """The rated voltage, in per unit of the bus's."""
        kv = self.record.positive_or("NOMV", 0.0)
        return self.per_bus_kv(kv) if kv else 1.0

    def ratio(self, unit: int) -> float:
        """In per unit of the bus's voltage, from that (CW = 1), kV (2) or per unit of NOMV (3)."""
        if unit == 2:
            kv = self.record.positive_or("WINDV", 0.0)
            return self.per_bus_kv(kv) if kv else 1.0
        return self.record.positive("WINDV", 1.0) * (self.nominal if unit == 3 else 1.0)


@dataclass(frozen=True)
class _Transformer:
    head: Record
    impedances: Record
    windings: list[_Winding]
    units: dict[str, int]  # CW, CZ and CM
    base: float
    physical: bool

    @classmethod
    def of(
        cls, entry: list[Record], buses: dict[int, Data], base: float, notes: Notes, physical: bool
    ) -> "_Transformer":
        head, impedances, *records = entry
        units = {}
        for name, highest in (("CW", 3), ("CZ", 3), ("CM", 2)):
            units[name] = head.whole(name, 1)
            if not 1 <= units[name] <= highest:
                notes.add(head, f"{name} is not from 1 to {highest}, and is taken as 1")
                units[name] = 1
        for record in records if head.whole("STAT", 1) else ():
            if record.whole("COD", 0) > 0:
                notes.add(record, "a controlled tap or phase shift is held at its present value")
            if record.whole("TAB", 0):
                notes.add(record, "the impedance correction table is not applied")
        ends = _ends(head, "IJK"[: len(records)], buses)
        windings = [_Winding(record, buses[end]) for record, end in zip(records, ends, strict=True)]
        return cls(head, impedances, windings, units, base, physical)

    @property
    def status(self) -> int:
        return self.head.code("STAT", 1, 4)

    @property
    def identity(self) -> list[int | str]:
        """I, J, K and CKT."""
        ends = [winding.bus["index"] for winding in self.windings]
        return [*[*ends, 0][:3], self.head.text("CKT", "1")]

    def as_branch(self) -> Data:
        """Both ratios move to the from end, which refers the impedance to the to bus."""
        second = self.windings[1]
        ratio = second.ratio(self.units["CW"])
        z = self._impedance("1-2") * ratio**2
        row = self._leg(0, second.bus["index"], self.status not in (0, 2), z, ratio)
        return row | {"source_id": ["transformer", *self.identity, 0]}

    def as_star(self, star: int, notes: Notes) -> list[Data]:
        """A branch from each winding's bus, such that any two add up to the measured impedance."""
        z12, z23, z31 = (self._impedance(pair) for pair in ("1-2", "2-3", "3-1"))
        legs = [(z12 + z31 - z23) / 2, (z12 + z23 - z31) / 2, (z23 + z31 - z12) / 2]
        largest = max(map(abs, legs))
        for k, z in enumerate(legs):
            # Round values can cancel, and no power flow copes with the noise that is left.
            if abs(z) < NEGLIGIBLE * largest:
                legs[k] = 1j * _LEAST_STAR_REACTANCE * largest
                notes.add(self.impedances, "a star branch of no impedance gets a small reactance")
        return [
            self._leg(k, star, self.status not in (0, _OUT_AT[k]), z)
            | {"source_id": ["transformer", *self.identity, k + 1]}
            for k, z in enumerate(legs)
        ]

    def star_bus(self, number: int) -> Data:
        name = "_".join(str(part).strip() for part in ("starbus", *self.identity))
        return {
            "bus_i": number,
            "index": number,
            "name": name,
            "bus_type": 1 if self.status else 4,
            "area": self.windings[0].bus["area"],
            "zone": self.windings[0].bus["zone"],
            "base_kv": 1.0,
            "vm": self.impedances.number("VMSTAR", 1.0),
            "va": self.impedances.number("ANSTAR", 0.0),
            # A star point is no bus of the file. Only PowerModels gives it limits.
            "vmin": None if self.physical else 0.9,
            "vmax": None if self.physical else 1.1,
            "source_id": ["transformer", number, name, *self.identity],
        }

    def _leg(
        self, position: int, to_bus: int, status: bool, z: complex, far_ratio: float = 1.0
    ) -> Data:
        winding, y = self.windings[position], 0j if position else self._magnetising()
        tap = winding.ratio(self.units["CW"]) / far_ratio
        if self.physical:
            y *= tap**2  # PSS/E has it at the bus, and a branch's shunt lies behind the ratio
        return _branch(winding.record, [winding.bus["index"], to_bus], status, z, y) | {
            "tap": tap,
            "shift": winding.record.number("ANG", 0.0),
            "transformer": True,
        }

    def _impedance(self, pair: str) -> complex:
        """On the system base, from that (CZ = 1), the pair's base (2), or watts and |Z| (3)."""
        record = self.impedances
        r, x = record.number(f"R{pair}", 0.0), record.number(f"X{pair}")
        if self.units["CZ"] == 1:
            return complex(r, x)
        mva = record.positive_or(f"SBASE{pair}", self.base)
        if self.units["CZ"] == 3:
            r /= 1e6 * mva
            if abs(r) > abs(x):
                raise record.error(f"the load loss R{pair} exceeds what the impedance allows")
            x = math.copysign(math.sqrt(x**2 - r**2), x)
        return complex(r, x) * self.windings[int(pair[0]) - 1].nominal ** 2 * self.base / mva

    def _magnetising(self) -> complex:
        """On the system base, from that (CM = 1), or watts and the exciting current (2)."""
        first, second = self.head.number("MAG1", 0.0), self.head.number("MAG2", 0.0)
        if self.units["CM"] == 1:
            return complex(first, second)
        mva = self.impedances.positive_or("SBASE1-2", self.base)
        g = first / (1e6 * mva)
        # Files often give the no-load loss alone, or a current that is rounded to below it.
        b = -math.sqrt(max(second**2 - g**2, 0.0))
        return complex(g, b) * mva / self.base / self.windings[0].nominal ** 2
