"""What ties time steps together: stored energy and ramp limits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._network.forms import Forms, Quantity
from pp_cdf._network.limits import LOWER, UPPER, Limits
from pp_cdf._network.network import Network
from pp_cdf._network.stack import first_rows, stack
from pp_cdf._pandapower.demand import nominal_power
from pp_cdf._pandapower.draft import stated_limits
from pp_cdf._pandapower.problem import Problem
from pp_cdf._pandapower.schema import NO_LIMIT, UNIT_SIGNS
from pp_cdf._pandapower.tables import Sheet
from pp_cdf._pandapower.validation import controllable, in_service, require_finite
from pp_cdf._types import Array

RAMP = "max_ramp_mw_per_h"


@dataclass(frozen=True, eq=False)
class Before:
    """The state that the first step starts from."""

    energy: Array  # MWh by storage
    power: dict[str, Array]  # MW by table and element, in its own sign; NaN if unknown


@dataclass(frozen=True, eq=False)
class Ahead:
    """What follows a window: the last step's storages, and the MWh that each can gain till then."""

    last: Sheet
    least: Array
    most: Array


def initial_state(problem: Problem) -> Before:
    """The stored energy from `soc_percent`. Ramps do not bind the first step."""
    storage, used = problem.tables["storage"], problem.dispatch.of["storage"] >= 0
    for column in ("soc_percent", "final_soc_percent"):
        percent = storage.numbers(column)
        storage.fault(used & ((percent < 0) | (percent > 100)), column, "must be between 0 and 100")
    for column in ("charge_efficiency", "discharge_efficiency"):
        _check_efficiency(storage, column, in_service(storage))
    storage.raise_faults()
    energy = storage.numbers("soc_percent") / 100 * storage.numbers("max_e_mwh")
    return Before(energy, {name: np.full(len(problem.tables[name]), np.nan) for name in UNIT_SIGNS})


def efficiencies(storage: Sheet) -> tuple[Array, Array]:
    """Of charging and of discharging."""
    return storage.numbers("charge_efficiency", 1.0), storage.numbers("discharge_efficiency", 1.0)


def energy_gain(storage: Sheet, p_mw: Array, hours: float) -> Array:
    """The MWh that each storage gains in a step."""
    charging, discharging = efficiencies(storage)
    return hours * np.where(p_mw > 0, p_mw * charging, p_mw / discharging)


def gain_range(storage: Sheet, hours: float) -> Array:
    """The least and the most MWh that each storage's own limits let it gain in a step."""
    rating = storage.numbers("max_s_mva", NO_LIMIT)
    limits = np.array(
        [storage.numbers("min_p_mw", -NO_LIMIT), storage.numbers("max_p_mw", NO_LIMIT)]
    )
    power = np.where(
        controllable(storage), limits.clip(-rating, rating), nominal_power(storage).real
    )
    with np.errstate(divide="ignore", invalid="ignore"):  # faulty cells are reported in their step
        return np.where(in_service(storage), energy_gain(storage, power, hours), 0)


def coupled(problems: Sequence[Problem], before: Before, hours: float, ahead: Ahead) -> Network:
    """One network of some steps."""
    networks = [problem.network for problem in problems]
    firsts = first_rows(networks)[:, Quantity.P]
    units = {
        name: np.array(
            [
                np.where(p.dispatch.of[name] < 0, -1, p.dispatch.of[name] + first)
                for p, first in zip(problems, firsts, strict=False)
            ]
        )
        for name in UNIT_SIGNS
    }
    network = _with_energy(stack(networks), problems, units["storage"], before.energy, hours, ahead)
    for name in UNIT_SIGNS:
        if RAMP in problems[0].tables[name]:
            network = _with_ramps(
                network, [p.tables[name] for p in problems], units[name], before.power[name], hours
            )
    for problem in problems:
        problem.tables.raise_faults()
    return network


def _at_step(limits: Limits, step: int) -> Limits:
    return replace(limits, step=limits.step + step)


def _with_energy(
    network: Network,
    problems: Sequence[Problem],
    unit: Array,
    start: Array,
    hours: float,
    ahead: Ahead,
) -> Network:
    """`e_t = e_(t-1) + hours (charge * efficiency - discharge / efficiency)`, within its limits."""
    sheets = [problem.tables["storage"] for problem in problems]
    used = np.asarray((unit >= 0).any(axis=0))
    if not used.any():
        return network
    require_finite(sheets[0], ("soc_percent",), used & np.isnan(start))
    count, size = int(used.sum()), len(sheets) * int(used.sum())
    limits, rows = [network.limits], np.where(used, len(network.forms) + np.cumsum(used) - 1, -1)
    for step, sheet in enumerate(sheets):
        _check_storage(sheet, used)
        own = np.where(used, rows + step * count, -1)
        limits.append(
            _at_step(stated_limits(sheet, "max_e_mwh", Quantity.FORM, own, UPPER, "energy"), step)
        )
        lowest = sheet.numbers("min_e_mwh", 0.0)
        limits.append(
            _at_step(
                stated_limits(
                    sheet, "min_e_mwh", Quantity.FORM, own, LOWER, "energy", stated=lowest
                ),
                step,
            )
        )
    limits.append(_at_step(_final_state(ahead, own), len(sheets) - 1))

    store, unit = np.arange(size), unit[:, used].ravel()
    charging, discharging = (
        np.array(each)[:, used].ravel() for each in zip(*map(efficiencies, sheets), strict=True)
    )
    fixed = np.array(
        [energy_gain(p.tables["storage"], _fixed_power(p), hours)[used] for p in problems]
    )
    # A unit's P is discharge less charge, and its shortfall below 0 is the charge.
    running = np.flatnonzero(unit >= 0)
    lossy = np.flatnonzero((unit >= 0) & (charging * discharging < 1))
    kinks, kink = network.kinks.including(unit[lossy], 0.0)
    balance = (
        Forms.of(Quantity.ENERGY, store)
        + Forms.of(Quantity.ENERGY, store[:-count], -1.0).sum_by(store[count:], size)
        + Forms.of(Quantity.P, unit[running], hours / discharging[running]).sum_by(running, size)
        + Forms.of(Quantity.SHORTFALL, kink, (hours * (1 / discharging - charging))[lossy]).sum_by(
            lossy, size
        )
        + -(np.r_[start[used], np.zeros(size - count)] + np.where(unit < 0, fixed.ravel(), 0))
    )
    return replace(
        network,
        limits=Limits.join(limits),
        forms=Forms.join([network.forms, Forms.of(Quantity.ENERGY, store)]),
        equations=Forms.join([network.equations, balance]),
        kinks=kinks,
        store_count=size,
    )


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
            ahead.last, "final_soc_percent", Quantity.FORM, can_bind, side, "energy", scale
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
    for column in ("charge_efficiency", "discharge_efficiency"):
        _check_efficiency(sheet, column, used)
    sheet.raise_faults()


def _check_efficiency(sheet: Sheet, column: str, used: Array) -> None:
    value = sheet.numbers(column, 1.0)
    sheet.fault(used & ~((value > 0) & (value <= 1)), column, "must be above 0 and at most 1")


def _with_ramps(
    network: Network, sheets: Sequence[Sheet], unit: Array, start: Array, hours: float
) -> Network:
    """`|P_t - P_(t-1)| <= hours * ramp`, between steps in which an element is dispatched."""
    forms, limits, first = [network.forms], [network.limits], len(network.forms)
    for step, sheet in enumerate(sheets):
        sheet.fault(sheet.numbers(RAMP) < 0, RAMP, "must not be negative")
        known = unit[step - 1] >= 0 if step else ~np.isnan(start)
        ramped = (unit[step] >= 0) & known & np.isfinite(sheet.numbers(RAMP))
        earlier = (
            Forms.of(Quantity.P, unit[step - 1][ramped], -1.0)
            if step
            else -UNIT_SIGNS[sheet.name] * start[ramped]
        )
        forms.append(Forms.of(Quantity.P, unit[step][ramped]) + earlier)
        rows = np.where(ramped, first + np.cumsum(ramped) - 1, -1)
        first += len(forms[-1])
        limits += [
            _at_step(
                stated_limits(sheet, RAMP, Quantity.FORM, rows, UPPER, "ramp", sign / hours), step
            )
            for sign in (1, -1)
        ]
    return replace(network, forms=Forms.join(forms), limits=Limits.join(limits))
