"""The first line of a PSS/E RAW file, and the version that the file is written in."""

import re

from pp_cdf._core.files import number_in
from pp_cdf._powermodels.formats.psse_records import Notes, Record

VERSIONS = range(29, 37)
#: Up to this version, a bus record holds the bus's shunt.
LAST_WITH_BUS_SHUNTS = 30
_USUAL_VERSION = 33
_IN_COMMENT = re.compile(r"(?:PSS\S{0,4}?E[- ]*|RAWD)(\d\d)\b", re.IGNORECASE)


def check_header(header: Record) -> None:
    """Refuse a first line that is something else than IC, SBASE and what follows them."""
    if ";" in header.fields[0]:
        raise header.error("fields must be separated by commas or blanks, not by semicolons")
    is_too_long = header.given("IC") != "0" and any(header.fields[len(header.columns) :])
    if is_too_long or any(field and number_in(field) is None for field in header.fields[:2]):
        raise header.error(
            "a PSS/E case starts with its header, such as '0, 100.0, 33', and two lines of "
            "title; this line is no such header"
        )


def stated_version(header: Record) -> int | None:
    """REV, or else the version in the comment, which is the only place that old files have."""
    if number_in(header.given("REV")):
        return int(header.number("REV"))
    match = _IN_COMMENT.search(" ".join(header.fields[2:]) + header.comment)
    return int(match[1]) if match else None


def version_of(header: Record, first: Record | None, notes: Notes) -> int:
    """The stated version, or else the one that the `first` record after the title suggests."""
    version, has_shunt = stated_version(header), _holds_a_shunt(first)
    if version is None:
        version = LAST_WITH_BUS_SHUNTS if has_shunt else _USUAL_VERSION
        notes.add(header, f"no version is stated; the file is read as version {version}")
    if version not in VERSIONS:
        raise header.error(
            f"version {version} is not read; save the case as version "
            f"{VERSIONS[0]} to {VERSIONS[-1]}"
        )
    if first and has_shunt is not None and has_shunt != (version <= LAST_WITH_BUS_SHUNTS):
        raise first.error(
            f"this is no bus record of version {version}; is the version in line {header.line} "
            f"right? Only up to version {LAST_WITH_BUS_SHUNTS} do GL and BL follow IDE"
        )
    return version


def _holds_a_shunt(bus: Record | None) -> bool | None:
    """Whether GL and BL follow IDE, if the places of the decimal points tell."""
    if bus is None or len(bus.fields) < 9 or not bus.fields[0].isdecimal():
        return None
    has_point = ["." in field for field in bus.fields]
    if has_point[3]:  # even whole numbers are written with one
        return None
    if has_point[7]:  # VM, where old versions have ZONE
        return None if has_point[4] else False
    ends_in_vm_va_owner = has_point[8:] == [True, True, False]
    return True if has_point[4] or ends_in_vm_va_owner else None
