"""The layout of a PSS/E RAW file: its sections, and the columns of their records by version."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

from pp_cdf._core.errors import InvalidNet
from pp_cdf._powermodels.formats.psse_records import Notes, Record

#: A case of 100,000 buses has about half a million lines.
MAX_LINES = 2_000_000
_VERSIONS = range(32, 36)
#: The sections in their order, each with the words by which the comment at its end names it.
_SECTIONS = {
    "bus": "BUS",
    "load": "LOAD",
    "fixed shunt": "FIXED",
    "generator": "GENERATOR",
    "branch": "BRANCH",
    "switching device": "SYSTEM SWITCHING",
    "transformer": "TRANSFORMER",
    "area": "AREA",
    "two-terminal dc": "TWO-TERMINAL",
    "vsc dc": "VSC",
    "impedance correction": "IMPEDANCE",
    "multi-terminal dc": "MULTI-TERMINAL",
    "multi-section line": "MULTI-SECTION",
    "zone": "ZONE",
    "inter-area transfer": "INTER-AREA",
    "owner": "OWNER",
    "FACTS device": "FACTS",
    "switched shunt": "SWITCHED",
    "GNE device": "GNE",
    "induction machine": "INDUCTION",
    "substation": "SUBSTATION",
}
_LEFT_OUT = ("multi-terminal dc", "FACTS device", "GNE device", "induction machine", "substation")
_ENDED = re.compile(rf"END OF ({'|'.join(_SECTIONS.values())})\b", re.IGNORECASE)
_RATES = " ".join(f"RATE{k}" for k in range(1, 13))
_LOAD = "I ID STATUS AREA ZONE PL QL IP IQ YP YQ"
_MACHINE = "MBASE ZR ZX RT XT GTAP STAT RMPCT PT PB"
_OWNERS = "O1 F1 O2 F2 O3 F3 O4 F4"
#: For each kind of line, its columns up to the last that is read, from the given version on.
_COLUMNS = {
    "case": {32: "IC SBASE REV XFRRAT NXFRAT BASFRQ"},
    "bus": {32: "I NAME BASKV IDE AREA ZONE OWNER VM VA NVHI NVLO"},
    "load": {32: _LOAD, 34: f"{_LOAD} OWNER SCALE INTRPT DGENP DGENQ DGENF"},
    "fixed shunt": {32: "I ID STATUS GL BL"},
    "generator": {
        32: f"I ID PG QG QT QB VS IREG {_MACHINE} {_OWNERS} WMOD",
        35: f"I ID PG QG QT QB VS IREG NREG {_MACHINE} BASLOD {_OWNERS} WMOD",
    },
    "branch": {
        32: "I J CKT R X B RATE1 RATE2 RATE3 GI BI GJ BJ ST",
        34: f"I J CKT R X B NAME {_RATES} GI BI GJ BJ ST",
    },
    "switching device": {34: f"I J CKT X {_RATES} STAT"},
    "transformer": {32: "I J K CKT CW CZ CM MAG1 MAG2 NMETR NAME STAT"},
    "impedances": {32: "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1 VMSTAR ANSTAR"},
    "winding": {
        32: "WINDV NOMV ANG RATE1 RATE2 RATE3 COD CONT RMA RMI VMA VMI NTP TAB",
        34: f"WINDV NOMV ANG {_RATES} COD CONT RMA RMI VMA VMI NTP TAB",
        35: f"WINDV NOMV ANG {_RATES} COD CONT NODE RMA RMI VMA VMI NTP TAB",
    },
    "two-terminal dc": {32: "NAME MDC RDC SETVL VSCHD"},
    "bridge": {32: "IP NB ANMX ANMN"},
    "vsc dc": {32: "NAME MDC RDC"},
    "converter": {32: "IBUS TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS SMAX IMAX PWF MAXQ MINQ"},
    "switched shunt": {
        32: "I MODSW ADJM STAT VSWHI VSWLO SWREM RMPCT RMIDNT BINIT",
        35: "I ID MODSW ADJM STAT VSWHI VSWLO SWREM NREG RMPCT RMIDNT BINIT",
    },
}


@dataclass(frozen=True)
class RawCase:
    """A file's first record, and for each section its entries, of one record for each line."""

    header: Record
    version: int
    sections: dict[str, list[list[Record]]]
    notes: Notes

    def records(self, section: str) -> list[Record]:
        """The entries of a section that has one line for each."""
        return [entry[0] for entry in self.sections[section]]


def parse_raw(text: str) -> RawCase:
    """Sort the lines into sections. Sections are told by their order, as in PSS/E."""
    if text.count("\n") > MAX_LINES:
        raise InvalidNet(f"beyond the limit of {MAX_LINES:,} lines")
    lines = enumerate(text.removesuffix("\n").split("\n"), 1)
    header = next(_records(lines), None)
    if header is None or not all([next(lines, None), next(lines, None)]):
        raise InvalidNet("not a PSS/E case, which starts with its base and two lines of title")
    notes = Notes()
    case = RawCase(header, _version(header, notes), {name: [] for name in _SECTIONS}, notes)
    _fill_sections(case, _records(lines))
    for name in _LEFT_OUT:
        for record in case.records(name)[:1]:
            notes.add(record, f"the {name} data is left out")
    return case


def _records(lines: Iterator[tuple[int, str]]) -> Iterator[Record]:
    for number, text in lines:
        if not text.lstrip().startswith("@!") and (record := Record.split(number, text)).fields:
            yield record


@cache
def _columns(kind: str, version: int) -> dict[str, int]:
    layouts = _COLUMNS.get(kind, {32: ""})
    names = layouts[max(first for first in layouts if first <= version)]
    return {name: position for position, name in enumerate(names.split())}


def _version(header: Record, notes: Notes) -> int:
    header.columns = _columns("case", _VERSIONS[0])
    if header.code("IC", 0):
        raise header.error("IC is 1, so the file holds changes to another case; save the whole")
    if not header.given("REV"):
        notes.add(header, "no version is stated; the file is read as version 33")
    version = header.whole("REV", 33)
    if version not in _VERSIONS:
        raise header.error(
            f"version {version} is not read; save the case as version "
            f"{_VERSIONS[0]} to {_VERSIONS[-1]}"
        )
    return version


def _fill_sections(case: RawCase, records: Iterator[Record]) -> None:
    ahead = [name for name in _SECTIONS if case.version >= 34 or name != "switching device"]
    in_preamble, mislabelled, record = case.version >= 34, False, case.header
    for record in records:
        section = ahead[0]
        if not any(record.fields):
            continue
        if record.ends_file:
            return
        if in_preamble:
            # The system-wide block has solver settings, each after a keyword. It may be absent.
            if record.fields[0][:1].isalpha():
                continue
            in_preamble = False
            if record.ends_section:
                continue
        if not record.ends_section:
            case.sections[section].append(_entry(section, record, records, case.version))
            continue
        label = _ENDED.search(record.comment)
        if label and label[1].upper() != _SECTIONS[section] and not mislabelled and ahead[1:]:
            case.notes.add(record, f"this ends the {section} data, though its comment says not")
            mislabelled = True
        ahead = ahead[1:] or ahead  # a substation has sections of its own
        if ahead[0] == "switching device" and "BEGIN TRANSFORMER" in record.comment.upper():
            del ahead[0]  # some programs write version 34 without that section
    if "switched shunt" in ahead:
        if case.sections[ahead[0]]:
            raise record.error(f"the file is truncated: it ends within the {ahead[0]} data")
        case.notes.add(record, f"the file may be truncated: it has no {ahead[0]} data and no Q")


def _entry(section: str, first: Record, records: Iterator[Record], version: int) -> list[Record]:
    first.columns = _columns(section, version)
    if section == "transformer":
        further = ["impedances", *["winding"] * (3 if first.whole("K", 0) else 2)]
    else:
        further = {"two-terminal dc": ["bridge"] * 2, "vsc dc": ["converter"] * 2}.get(section, [])
    entry = [first]
    for kind in further:
        record = next(records, None)
        if record is None or record.ends_file or record.ends_section:
            raise first.error(f"this {section} record needs {len(further) + 1} lines")
        record.columns = _columns(kind, version)
        entry.append(record)
    return entry
