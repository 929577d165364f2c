"""PowerModels' storages, and the energy that ties a multinetwork's steps together.

A storage is a unit on a bus of its own, behind a branch with its `r` and `x`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pp_cdf._core.errors import InvalidNet
from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.limits import LOWER, UPPER, Limits
from pp_cdf._core.network.network import Branches, Breakpoints, Buses, Loads, Network, Units
from pp_cdf._core.network.stack import first_rows, stack
from pp_cdf._core.sheet import require_finite
from pp_cdf._core.types import Array
from pp_cdf._powermodels.read.case import Case
from pp_cdf._powermodels.read.components import Components

_EFFICIENCIES = ("charge_efficiency", "discharge_efficiency")


def with_storages(case: Case, parts: Components, active_only: bool) -> Case:
    """The case with its storages as the last buses, branches and units."""
    sheet, active, network = parts["storage"], parts.active["storage"], case.network
    require_finite(sheet, ("energy", "energy_rating", *_EFFICIENCIES), active)
    for column in _EFFICIENCIES:
        value = sheet.numbers(column)
        sheet.fault(active & ((value <= 0) | (value > 1)), column, "must be above 0 and at most 1")
    parts.raise_faults()

    def number(column: str, default: float = np.nan) -> Array:
        return sheet.numbers(column, default)[active]

    store = np.arange(active.sum())
    bus, unit = len(network.buses) + store, len(network.units) + store
    terminal = 2 * (len(network.branches) + store)
    # The range of Q holds on both sides of the reactance. Without one, it is stated once.
    offset = np.where(number("x", 0.0) == 0, number("q_loss", 0.0), np.nan)
    limits = [network.limits]
    for quantity, rows, side, bound in (
        (Quantity.P, unit, LOWER, -number("charge_rating")),
        (Quantity.P, unit, UPPER, number("discharge_rating")),
        (Quantity.Q, unit, LOWER, np.fmax(-number("qmax"), offset - number("qmax"))),
        (Quantity.Q, unit, UPPER, np.fmin(-number("qmin"), offset - number("qmin"))),
        (Quantity.FLOW_Q, terminal, LOWER, np.where(np.isnan(offset), number("qmin"), np.nan)),
        (Quantity.FLOW_Q, terminal, UPPER, np.where(np.isnan(offset), number("qmax"), np.nan)),
        (Quantity.APPARENT, terminal, UPPER, number("thermal_rating")),
    ):
        stated = np.isfinite(bound)
        limits.append(
            Limits.of(row=rows[stated], quantity=quantity, side=side, bound=bound[stated])
        )
    # Without reactance, no active power would pass in a DC model.
    z = number("r", 0.0) + 1j * (0.01 if active_only else number("x", 0.0))
    at = (np.cumsum(parts.active["bus"]) - 1)[parts.bus_of("storage", "storage_bus")[active]]
    standing = Loads.of(bus=bus, power=number("p_loss", 0.0) + 1j * number("q_loss", 0.0))
    network = replace(
        network,
        buses=Buses.join([network.buses, Buses.of(shunt=0 * store)]),
        branches=Branches.join([network.branches, Branches.of(fr=at, to=bus, z=z, z_to=z)]),
        units=Units.join([network.units, Units.of(bus=bus)]),
        loads=Loads.join([network.loads, standing]),
        limits=Limits.join(limits),
        breakpoints=Breakpoints.of(unit=unit),
        store_count=len(store),
    )
    return Case(network, case.base, case.ids | {"storage": sheet.index.to_numpy()[active]})


def coupled(networks: Sequence[Network], steps: Sequence[Components], hours: Array) -> Network:
    """`e_t = e_(t-1) + hours (charge * efficiency - discharge / efficiency)`."""
    ids = [parts["storage"].index[parts.active["storage"]].tolist() for parts in steps]
    if any(step_ids != ids[0] for step_ids in ids):
        raise InvalidNet("every network of a multinetwork must have the same active storages")
    network, count = stack(networks), len(ids[0])

    def number(column: str) -> Array:
        return np.concatenate([p["storage"].numbers(column)[p.active["storage"]] for p in steps])

    # A unit's P is discharge less charge, and its shortfall below 0 is the charge.
    store, hours = np.arange(network.store_count), np.repeat(hours, count)
    charging, discharging = map(number, _EFFICIENCIES)
    balance = (
        Expressions.of(Quantity.ENERGY, store)
        + Expressions.of(Quantity.ENERGY, store[count:] - count, -1.0).sum_by(
            store[count:], len(store)
        )
        + Expressions.of(Quantity.P, network.breakpoints.unit, hours / discharging)
        + Expressions.of(Quantity.SHORTFALL, store, hours * (1 / discharging - charging))
        + -np.where(store < count, number("energy"), 0)
    )
    rows = first_rows(networks)[-1, Quantity.EXPRESSION] + store
    within = [
        Limits.of(row=rows, quantity=Quantity.EXPRESSION, side=side, bound=bound)
        for side, bound in ((LOWER, 0.0), (UPPER, number("energy_rating")))
    ]
    return replace(
        network,
        limits=Limits.join([network.limits, *within]),
        expressions=Expressions.join([network.expressions, Expressions.of(Quantity.ENERGY, store)]),
        equations=Expressions.join([network.equations, balance]),
    )
