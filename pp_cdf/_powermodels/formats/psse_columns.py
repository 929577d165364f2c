"""The columns of each kind of line in a PSS/E RAW file, by version."""

from functools import cache

from pp_cdf._powermodels.formats.psse_records import Record

_RATES = " ".join(f"RATE{k}" for k in range(1, 13))
_BUS = "I NAME BASKV IDE AREA ZONE OWNER VM VA"
_LOAD = "I ID STATUS AREA ZONE PL QL IP IQ YP YQ"
_MACHINE = "MBASE ZR ZX RT XT GTAP STAT RMPCT PT PB"
_OWNERS = "O1 F1 O2 F2 O3 F3 O4 F4"
#: For each kind of line, its columns up to the last that is read, from the given version on.
_COLUMNS = {
    "case": {29: "IC SBASE REV XFRRAT NXFRAT BASFRQ"},
    "bus": {29: "I NAME BASKV IDE GL BL AREA ZONE VM VA", 31: f"{_BUS} NVHI NVLO EVHI EVLO"},
    "load": {29: _LOAD, 34: f"{_LOAD} OWNER SCALE INTRPT DGENP DGENQ DGENF"},
    "fixed shunt": {29: "I ID STATUS GL BL"},
    "generator": {
        29: f"I ID PG QG QT QB VS IREG {_MACHINE} {_OWNERS} WMOD",
        35: f"I ID PG QG QT QB VS IREG NREG {_MACHINE} BASLOD {_OWNERS} WMOD",
    },
    "rating set": {35: f"RSETNAM {_RATES}", 36: f"RSETNAM DESC {_RATES}"},
    "branch": {
        29: "I J CKT R X B RATE1 RATE2 RATE3 GI BI GJ BJ ST",
        34: f"I J CKT R X B NAME {_RATES} GI BI GJ BJ ST",
        36: f"I J CKT R X B NAME {_RATES} GI BI GJ BJ ST BP MET",
    },
    "switching device": {34: f"I J CKT X {_RATES} STAT", 36: "I J CKT X RSETNAM STAT"},
    "transformer": {29: "I J K CKT CW CZ CM MAG1 MAG2 NMETR NAME STAT"},
    "impedances": {29: "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1 VMSTAR ANSTAR"},
    "winding": {
        29: "WINDV NOMV ANG RATE1 RATE2 RATE3 COD CONT RMA RMI VMA VMI NTP TAB",
        34: f"WINDV NOMV ANG {_RATES} COD CONT RMA RMI VMA VMI NTP TAB",
        35: f"WINDV NOMV ANG {_RATES} COD CONT NODE RMA RMI VMA VMI NTP TAB",
    },
    "area": {29: "I ISW PDES"},
    "two-terminal dc": {29: "NAME MDC RDC SETVL VSCHD VCMOD RCOMP"},
    "bridge": {29: "IP NB ANMX ANMN RC XC EBAS TR TAP TMX TMN"},
    "vsc dc": {29: "NAME MDC RDC"},
    "converter": {
        29: "IBUS TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS SMAX IMAX PWF MAXQ MINQ REMOT"
    },
    "switched shunt": {
        29: "I MODSW VSWHI VSWLO SWREM RMIDNT BINIT",
        30: "I MODSW VSWHI VSWLO SWREM RMPCT RMIDNT BINIT",
        32: "I MODSW ADJM STAT VSWHI VSWLO SWREM RMPCT RMIDNT BINIT",
        35: "I ID MODSW ADJM STAT VSWHI VSWLO SWREM NREG RMPCT RMIDNT BINIT",
    },
}


@cache
def columns(kind: str, version: int) -> dict[str, int]:
    """The position of each column; none for a kind of line that is not read."""
    layouts = _COLUMNS.get(kind, {version: ""})
    names = layouts[max(first for first in layouts if first <= version)]
    return {name: position for position, name in enumerate(names.split())}


def name_fields(record: Record, kind: str, version: int) -> Record:
    """Give a record its columns.

    Other programs write some records as another version has them. The place of a name shows that.
    """
    if kind == "switched shunt":
        for layout in _COLUMNS[kind]:
            if record.is_quoted(columns(kind, layout)["RMIDNT"]):
                version = layout
                break
    elif kind in ("switching device", "rating set") and version == 36:
        place = columns(kind, version)["DESC" if kind == "rating set" else "RSETNAM"]
        if any(record.fields[place : place + 1]) and not record.is_quoted(place):
            version = 35
    record.columns = columns(kind, version)
    return record
