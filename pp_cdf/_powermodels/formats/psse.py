"""From a PSS/E RAW file to PowerModels' data dictionary, still in MW and degrees."""

from pp_cdf._core.errors import InvalidNet
from pp_cdf._core.files import number_in
from pp_cdf._powermodels import Data
from pp_cdf._powermodels.formats.psse_branches import branches
from pp_cdf._powermodels.formats.psse_dclines import dclines
from pp_cdf._powermodels.formats.psse_records import Notes, Record
from pp_cdf._powermodels.formats.psse_sections import RawCase, parse_raw
from pp_cdf._powermodels.formats.psse_version import stated_version

_FIRST_WITH_VOLTAGE_LIMITS = 33


def parse_psse(text: str, name: str, physical: bool = False) -> tuple[Data, list[str]]:
    """The data, and a message for each kind of thing that it leaves out or simplifies.

    Where PowerModels' reading differs from the file's physics, `physical` chooses the latter.
    """
    case = parse_raw(text)
    adds_to_a_case = case.header.code("IC", 0)
    try:
        data = _to_data(case, name, physical)
    except InvalidNet as error:
        if adds_to_a_case:
            raise InvalidNet(
                f"{error}. IC is 1, so the file may only hold changes to another case"
            ) from None
        if stated_version(case.header) is None:
            raise InvalidNet(
                f"{error}. The file states no version, and was read as {case.version}"
            ) from None
        raise
    if adds_to_a_case:
        if not any(bus["bus_type"] == 3 for bus in data["bus"].values()):
            raise case.header.error(
                "IC is 1, so the file holds changes to another case; save the whole"
            )
        case.notes.add(
            case.header,
            "IC is 1, which marks changes to another case; they are read as a whole case",
        )
    _note_unread_limits(case)
    return data, case.notes.messages()


def _note_unread_limits(case: RawCase) -> None:
    buses = case.records("bus")
    if case.version < _FIRST_WITH_VOLTAGE_LIMITS and not buses[0].given("NVHI"):
        case.notes.add(case.header, "this version has no voltage limits; buses get 0.9 to 1.1 p.u.")
    for bus in buses:
        for side, default in (("HI", 1.1), ("LO", 0.9)):
            if bus.number(f"EV{side}", default) not in (default, bus.number(f"NV{side}", default)):
                case.notes.add(bus, "the emergency voltage limits EVHI and EVLO are left out")
                break
    for area in case.records("area"):
        if number_in(area.given("ISW")) or number_in(area.given("PDES")):
            case.notes.add(area, "an area's scheduled interchange is left out")


def _to_data(case: RawCase, name: str, physical: bool) -> Data:
    base, buses, notes = case.header.positive("SBASE", 100.0), _buses(case), case.notes
    tables = {
        "load": [_load(record, buses, notes) for record in case.records("load")],
        "shunt": [
            *(_fixed_shunt(record, buses) for record in _fixed_shunts(case)),
            *(_switched_shunt(record, buses, notes) for record in case.records("switched shunt")),
        ],
        "gen": [_gen(record, buses, base, notes) for record in case.records("generator")],
        "dcline": dclines(case, buses, physical),
    }
    tables["branch"], stars = branches(case, buses, base, physical)
    _regulate_locally(case, tables["gen"], buses, physical)
    return {
        "name": name,
        "source_type": "pti",
        "source_version": str(case.version),
        "baseMVA": base,
        "base_frequency": _frequency(case.header),
        "per_unit": False,
        "bus": {str(bus["index"]): bus for bus in (*buses.values(), *stars)},
        **{
            table: {str(index): row | {"index": index} for index, row in enumerate(rows, 1)}
            for table, rows in tables.items()
        },
    }


def _frequency(header: Record) -> float:
    """Old files may have any text after the base, and then no frequency."""
    has_text = header.given("REV") and number_in(header.given("REV")) is None
    return 60.0 if has_text else header.positive_or("BASFRQ", 60.0)


def _buses(case: RawCase) -> dict[int, Data]:
    buses: dict[int, Data] = {}
    for record in case.records("bus"):
        number, kind = record.whole("I"), record.whole("IDE", 1)
        if kind == -2:  # a generator bus that a power flow left at a limit of Q
            kind = 2
        if number < 1 or number in buses:
            raise record.error(f"bus number {number} is not positive, or is used twice")
        if not (highest := record.number("NVHI", 1.1)):
            case.notes.add(record, "NVHI is 0, and is taken as 1.1")
        if not 1 <= kind <= 4:
            raise record.error(f"IDE must be from 1 to 4, not {kind}")
        buses[number] = {
            "bus_i": number,
            "index": number,
            "name": record.text("NAME", " " * 12),
            "bus_type": kind,
            "area": record.whole("AREA", 1),
            "zone": record.whole("ZONE", 1),
            "base_kv": record.positive_or("BASKV", 0.0),
            "vm": record.number("VM", 1.0),
            "va": record.number("VA", 0.0),
            "vmin": record.number("NVLO", 0.9),
            "vmax": highest or 1.1,
            "source_id": ["bus", str(number)],
        }
    if not buses:
        raise case.header.error("no bus data follows this line and the two lines of title")
    return buses


def _load(record: Record, buses: dict[int, Data], notes: Notes) -> Data:
    def power(p: str, q: str) -> complex:
        return complex(record.number(p, 0.0), record.number(q, 0.0))

    bus, status = record.bus("I", buses), record.code("STATUS", 1)
    # YQ is a susceptance: it is negative for a load that draws Q.
    by_current, by_admittance = power("IP", "IQ"), power("YP", "YQ").conjugate()
    if status and (by_current or by_admittance):
        notes.add(record, "a voltage-dependent load is held at its power at the bus's VM")
    vm = buses[bus]["vm"]
    total = power("PL", "QL") + by_current * vm + by_admittance * vm**2
    if record.code("DGENF", 0):
        total -= power("DGENP", "DGENQ")
    return {
        "load_bus": bus,
        "pd": total.real,
        "qd": total.imag,
        "status": status,
        "source_id": ["load", bus, record.text("ID", "1")],
    }


def _fixed_shunts(case: RawCase) -> list[Record]:
    """Old versions have them in the bus records."""
    at_buses = [
        bus for bus in case.records("bus") if bus.number("GL", 0.0) or bus.number("BL", 0.0)
    ]
    return at_buses + case.records("fixed shunt")


def _fixed_shunt(record: Record, buses: dict[int, Data]) -> Data:
    bus = record.bus("I", buses)
    return {
        "shunt_bus": bus,
        "gs": record.number("GL", 0.0),
        "bs": record.number("BL", 0.0),
        "status": record.code("STATUS", 1),
        "source_id": ["fixed shunt", bus, record.text("ID", "1")],
    }


def _switched_shunt(record: Record, buses: dict[int, Data], notes: Notes) -> Data:
    bus, status = record.bus("I", buses), record.code("STAT", 1)
    if status and record.whole("MODSW", 1):
        notes.add(record, "a switched shunt is held at BINIT")
    return {
        "shunt_bus": bus,
        "gs": 0.0,
        "bs": record.number("BINIT", 0.0),
        "status": status,
        "source_id": ["switched shunt", bus, record.whole("SWREM", 0)],
    }


def _regulate_locally(
    case: RawCase, gens: list[Data], buses: dict[int, Data], physical: bool
) -> None:
    """VS is the voltage of bus IREG, but a generator of the data holds the voltage of its bus.

    In a solved case, the VM of that bus is what brings bus IREG to VS.
    """
    is_solved = len({bus["va"] for bus in buses.values()}) > 1
    held = "VM" if physical and is_solved else "VS"
    for record, gen in zip(case.records("generator"), gens, strict=True):
        bus = buses[gen["gen_bus"]]
        if abs(record.whole("IREG", 0)) in (0, bus["index"]) or bus["bus_type"] not in (2, 3):
            continue
        if held == "VM":
            gen["vg"] = bus["vm"]
        if gen["gen_status"]:
            case.notes.add(
                record,
                f"a generator holds its bus at {held}, in place of regulating the remote bus IREG",
            )


def _gen(record: Record, buses: dict[int, Data], base: float, notes: Notes) -> Data:
    bus, status, number = record.bus("I", buses), record.code("STAT", 1), record.number
    if status and (number("RT", 0.0) or number("XT", 0.0)):
        notes.add(record, "the step-up transformer in a generator's record is left out")
    if status and record.whole("WMOD", 0) > 1:
        notes.add(record, "a generator's Q is limited by QT and QB, whatever WMOD says")
    return {
        "gen_bus": bus,
        "gen_status": status,
        "pg": number("PG", 0.0),
        "qg": number("QG", 0.0),
        "vg": number("VS", 1.0),
        "mbase": number("MBASE", base),
        "pmin": number("PB", -9999.0),
        "pmax": number("PT", 9999.0),
        "qmin": number("QB", -9999.0),
        "qmax": number("QT", 9999.0),
        # The format has no costs. At 1 per MW, the optimum has the least losses.
        "model": 2,
        "startup": 0.0,
        "shutdown": 0.0,
        "ncost": 2,
        "cost": [1.0, 0.0],
        "source_id": ["generator", bus, record.text("ID", "1")],
    }
