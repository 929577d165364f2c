"""The energy balance and energy limits of storages."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.limits import LOWER, NO_LIMIT, UPPER, Limits
from pp_cdf._core.network.network import Breakpoints, Network
from pp_cdf._core.sheet import Sheet, require_finite
from pp_cdf._core.types import Array
from pp_cdf._pandapower.read.builder import stated_limits
from pp_cdf._pandapower.read.demand import nominal_power
from pp_cdf._pandapower.read.problem import Problem
from pp_cdf._pandapower.read.validation import controllable, in_service
from pp_cdf._pandapower.tables import Tables


@dataclass(frozen=True, eq=False)
class Ahead:
    """What follows a window: the last step's storages, and the MWh that each can gain till then."""

    last: Sheet
    least: Array
    most: Array


def initial_energy(problem: Problem) -> Array:
    """The MWh in each storage, by its `soc_percent`."""
    storage, used = problem.tables["storage"], problem.dispatch.of["storage"] >= 0
    for column in ("soc_percent", "final_soc_percent"):
        percent = storage.numbers(column)
        storage.fault(used & ((percent < 0) | (percent > 100)), column, "must be between 0 and 100")
    _check_efficiencies(storage, in_service(storage) & ~np.isnan(storage.numbers("soc_percent")))
    storage.raise_faults()
    return storage.numbers("soc_percent") / 100 * storage.numbers("max_e_mwh")


def efficiencies(storage: Sheet) -> tuple[Array, Array]:
    """Of charging and of discharging."""
    return storage.numbers("charge_efficiency", 1.0), storage.numbers("discharge_efficiency", 1.0)


def energy_gain(storage: Sheet, p_mw: Array, hours: float) -> Array:
    """The MWh that each storage gains in a step."""
    charging, discharging = efficiencies(storage)
    return hours * np.where(p_mw > 0, p_mw * charging, p_mw / discharging)


def gain_range(tables: Tables, hours: float) -> Array:
    """The least and the most MWh that each storage's own limits let it gain in a step."""
    storage = tables["storage"]
    is_on = in_service(storage) & in_service(tables["bus"])[tables.bus_of("storage")]
    rating = storage.numbers("max_s_mva", NO_LIMIT)
    limits = np.array(
        [storage.numbers("min_p_mw", -NO_LIMIT), storage.numbers("max_p_mw", NO_LIMIT)]
    )
    power = np.where(
        controllable(storage), limits.clip(-rating, rating), nominal_power(storage).real
    )
    with np.errstate(divide="ignore", invalid="ignore"):  # faulty cells are reported in their step
        return np.where(is_on, energy_gain(storage, power, hours), 0)


def with_energy(
    network: Network,
    problems: Sequence[Problem],
    unit: Array,
    start: Array,
    hours: float,
    ahead: Ahead,
) -> Network:
    """Add a store for each step of each storage that is dispatched in any; `unit` is by step."""
    sheets = [problem.tables["storage"] for problem in problems]
    used = np.asarray((unit >= 0).any(axis=0))
    if not used.any():
        return network
    require_finite(sheets[0], ("soc_percent",), used & np.isnan(start))
    store = np.arange(len(sheets) * used.sum())
    rows = np.full(unit.shape, -1)
    rows[:, used] = len(network.expressions) + store.reshape(len(sheets), -1)
    limits = [network.limits]
    for step, sheet in enumerate(sheets):
        _check_storage(sheet, used)
        limits.append(_energy_limits(sheet, rows[step]).at_step(step))
    limits.append(_final_state(ahead, rows[-1]).at_step(len(sheets) - 1))
    balance, breakpoints = _energy_balance(network.breakpoints, problems, used, unit, start, hours)
    return replace(
        network,
        limits=Limits.join(limits),
        expressions=Expressions.join([network.expressions, Expressions.of(Quantity.ENERGY, store)]),
        equations=Expressions.join([network.equations, balance]),
        breakpoints=breakpoints,
        store_count=len(store),
    )


def _energy_limits(sheet: Sheet, rows: Array) -> Limits:
    lowest = sheet.numbers("min_e_mwh", 0.0)
    upper = stated_limits(sheet, "max_e_mwh", Quantity.EXPRESSION, rows, UPPER, "energy")
    lower = stated_limits(
        sheet, "min_e_mwh", Quantity.EXPRESSION, rows, LOWER, "energy", stated=lowest
    )
    return Limits.join([upper, lower])


def _energy_balance(
    breakpoints: Breakpoints,
    problems: Sequence[Problem],
    used: Array,
    unit: Array,
    start: Array,
    hours: float,
) -> tuple[Expressions, Breakpoints]:
    """`e_t = e_(t-1) + hours (charge * efficiency - discharge / efficiency)`."""
    sheets, unit = [problem.tables["storage"] for problem in problems], unit[:, used].ravel()
    count, size, store = int(used.sum()), len(unit), np.arange(len(unit))
    by_step = np.array([efficiencies(sheet) for sheet in sheets])[:, :, used]
    charging, discharging = by_step[:, 0].ravel(), by_step[:, 1].ravel()
    fixed = [energy_gain(p.tables["storage"], _fixed_power(p), hours)[used] for p in problems]
    given = np.r_[start[used], np.zeros(size - count)] + np.where(unit < 0, np.ravel(fixed), 0)

    # A unit's P is discharge less charge, and its shortfall below 0 is the charge.
    running = np.flatnonzero(unit >= 0)
    lossy = np.flatnonzero((unit >= 0) & (charging * discharging < 1))
    breakpoints, breakpoint_row = breakpoints.including(Breakpoints.of(unit=unit[lossy]))
    earlier = Expressions.of(Quantity.ENERGY, store[:-count], -1.0).sum_by(store[count:], size)
    drawn = Expressions.of(Quantity.P, unit[running], hours / discharging[running]).sum_by(
        running, size
    )
    lost = Expressions.of(
        Quantity.SHORTFALL, breakpoint_row, (hours * (1 / discharging - charging))[lossy]
    )
    balance = (
        Expressions.of(Quantity.ENERGY, store) + earlier + drawn + lost.sum_by(lossy, size) + -given
    )
    return balance, breakpoints


def _fixed_power(problem: Problem) -> Array:
    supplied = problem.grid.nodes(problem.tables, "storage") >= 0
    return np.where(supplied, nominal_power(problem.tables["storage"]).real, 0)


def _final_state(ahead: Ahead, rows: Array) -> Limits:
    """`final_soc_percent`, or any state from which full power reaches it in the steps left."""
    capacity, found = ahead.last.numbers("max_e_mwh"), []
    scale = 100 / np.where(capacity > 0, capacity, np.inf)
    for side, gain in ((LOWER, ahead.most), (UPPER, ahead.least)):
        can_bind = np.where(-side * gain < capacity, rows, -1)
        limits = stated_limits(
            ahead.last, "final_soc_percent", Quantity.EXPRESSION, can_bind, side, "energy", scale
        )
        found.append(replace(limits, bound=limits.bound - gain[limits.element]))
    return Limits.join(found)


def _check_storage(sheet: Sheet, used: Array) -> None:
    require_finite(sheet, ("max_e_mwh",), used)
    sheet.fault(
        used & (sheet.numbers("min_e_mwh", 0.0) > sheet.numbers("max_e_mwh")),
        "min_e_mwh",
        "exceeds max_e_mwh",
    )
    _check_efficiencies(sheet, used)
    sheet.raise_faults()


def _check_efficiencies(sheet: Sheet, used: Array) -> None:
    for column in ("charge_efficiency", "discharge_efficiency"):
        value = sheet.numbers(column, 1.0)
        sheet.fault(used & ~((value > 0) & (value <= 1)), column, "must be above 0 and at most 1")
