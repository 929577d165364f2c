"""The layout of a PSS/E RAW file: its sections, by version."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

from pp_cdf._core.errors import InvalidNet
from pp_cdf._powermodels.formats.psse_columns import columns, name_fields
from pp_cdf._powermodels.formats.psse_records import Notes, Record
from pp_cdf._powermodels.formats.psse_version import (
    LAST_WITH_BUS_SHUNTS,
    VERSIONS,
    check_header,
    version_of,
)

#: A case of 100,000 buses has about half a million lines.
MAX_LINES = 2_000_000
#: The sections in their order, each with the words by which the comment at its end names it.
_SECTIONS = {
    "bus": "BUS",
    "load": "LOAD",
    "fixed shunt": "FIXED",
    "voltage droop control": "VOLTAGE DROOP",
    "generator": "GENERATOR",
    "rating set": "SWITCHING DEVICE RATING",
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
#: The first version of each section that older ones lack. Other programs omit these anyway.
_SINCE = {"fixed shunt": 31, "switching device": 34, "voltage droop control": 36, "rating set": 36}
_LEFT_OUT = (
    "voltage droop control",
    "multi-terminal dc",
    "multi-section line",
    "inter-area transfer",
    "FACTS device",
    "GNE device",
    "induction machine",
    "substation",
)
_ENDED, _BEGUN = (
    re.compile(rf"{words} ({'|'.join(_SECTIONS.values())})\b", re.IGNORECASE)
    for words in ("END OF", "BEGIN")
)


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
    header.columns = columns("case", VERSIONS[0])
    check_header(header)
    notes, records = Notes(), _records(lines)
    first = next(records, None)
    version = version_of(header, first, notes)
    case = RawCase(header, version, {name: [] for name in _SECTIONS}, notes)
    _fill_sections(case, chain([first] if first else [], records))
    for name in _LEFT_OUT:
        for record in case.records(name)[:1]:
            notes.add(record, f"the {name} data is left out")
    return case


def _records(lines: Iterator[tuple[int, str]]) -> Iterator[Record]:
    for number, text in lines:
        if not text.lstrip().startswith("@!") and (record := Record.split(number, text)).fields:
            yield record


def _order(version: int) -> list[str]:
    names = [name for name in _SECTIONS if version >= _SINCE.get(name, 0)]
    if version <= LAST_WITH_BUS_SHUNTS:
        names.remove("switched shunt")
        names.insert(names.index("vsc dc") + 1, "switched shunt")
    return names


def _after(end: Record, ahead: list[str]) -> list[str]:
    """The sections that follow the first, less those that the comment at its `end` passes over."""
    ahead = ahead[1:] or ahead  # a substation has sections of its own
    begun = _BEGUN.search(end.comment)
    if begun and ahead[0] in _SINCE and begun[1].upper() == _SECTIONS[ahead[1]]:
        return ahead[1:]
    return ahead


def _fill_sections(case: RawCase, records: Iterator[Record]) -> None:
    ahead = _order(case.version)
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
        ahead = _after(record, ahead)
    if "switched shunt" in ahead:
        if case.sections[ahead[0]]:
            raise record.error(f"the file is truncated: it ends within the {ahead[0]} data")
        case.notes.add(record, f"the file may be truncated: it has no {ahead[0]} data and no Q")


def _entry(section: str, first: Record, records: Iterator[Record], version: int) -> list[Record]:
    name_fields(first, section, version)
    if section == "transformer":
        further = ["impedances", *["winding"] * (3 if first.whole("K", 0) else 2)]
    else:
        further = {"two-terminal dc": ["bridge"] * 2, "vsc dc": ["converter"] * 2}.get(section, [])
    entry = [first]
    for kind in further:
        record = next(records, None)
        if record is None or record.ends_file or record.ends_section:
            raise first.error(f"this {section} record needs {len(further) + 1} lines")
        entry.append(name_fields(record, kind, version))
    return entry
