"""Several time steps as one network of separate islands, and its point split up again."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pp_cdf._core.network.controls import SHUNT, Controls
from pp_cdf._core.network.expressions import Expressions, Lines, Objective, Polynomials, Quantity
from pp_cdf._core.network.laws import Laws
from pp_cdf._core.network.limits import Limits
from pp_cdf._core.network.network import Branches, Breakpoints, Buses, Loads, Network, Units
from pp_cdf._core.network.point import Point
from pp_cdf._core.types import Array


def row_counts(network: Network) -> list[int]:
    """The length of each quantity's vector."""
    sizes = {
        Quantity.SHORTFALL: len(network.breakpoints),
        Quantity.ENERGY: network.store_count,
        Quantity.MOVE: network.move_count,
        Quantity.SETTING: network.setting_count,
        Quantity.ANGLE: len(network.branches),
        Quantity.EXPRESSION: len(network.expressions),
    }
    sizes |= dict.fromkeys((Quantity.VM, Quantity.W), len(network.buses))
    sizes |= dict.fromkeys((Quantity.P, Quantity.Q, Quantity.RATING), len(network.units))
    return [sizes.get(quantity, 2 * len(network.branches)) for quantity in Quantity]


def first_rows(networks: Sequence[Network]) -> Array:
    """Where each step's rows of each quantity start in the stack: shape (steps + 1, quantities)."""
    return np.cumsum([[0] * len(Quantity), *map(row_counts, networks)], axis=0)


def stack(networks: Sequence[Network]) -> Network:
    """The steps side by side. They must have the same objectives, which are summed."""
    firsts = first_rows(networks)
    steps = [_moved(network, step, firsts[step]) for step, network in enumerate(networks)]
    return Network(
        buses=Buses.join(step.buses for step in steps),
        branches=Branches.join(step.branches for step in steps),
        units=Units.join(step.units for step in steps),
        loads=Loads.join(step.loads for step in steps),
        limits=Limits.join(step.limits for step in steps),
        objectives=tuple(map(_summed, zip(*(step.objectives for step in steps), strict=True))),
        expressions=Expressions.join(step.expressions for step in steps),
        equations=Expressions.join(step.equations for step in steps),
        breakpoints=Breakpoints.join(step.breakpoints for step in steps),
        controls=Controls.join(step.controls for step in steps),
        laws=Laws.join([step.laws for step in steps]),
        setting_count=sum(step.setting_count for step in steps),
        store_count=sum(step.store_count for step in steps),
    )


def _moved(network: Network, step: int, first: Array) -> Network:
    bus, branches, limits = first[Quantity.VM], network.branches, network.limits
    loads, controls = network.loads, network.controls
    return replace(
        network,
        branches=replace(branches, fr=branches.fr + bus, to=branches.to + bus),
        units=replace(network.units, bus=network.units.bus + bus),
        loads=replace(loads, bus=loads.bus + bus, step=loads.step + step),
        limits=replace(limits, row=limits.row + first[limits.quantity]).at_step(step),
        objectives=tuple(
            replace(part, expressions=part.expressions.shifted(first))
            for part in network.objectives
        ),
        expressions=network.expressions.shifted(first),
        equations=network.equations.shifted(first),
        breakpoints=replace(network.breakpoints, unit=network.breakpoints.unit + first[Quantity.P]),
        controls=replace(
            controls,
            row=controls.row + np.where(controls.kind == SHUNT, bus, first[Quantity.ANGLE]),
            bus=np.where(controls.is_regulated, controls.bus + bus, -1),
        ),
        laws=network.laws.renumbered(lambda part: part.shifted(first), network.laws.bus + bus),
    )


def _summed(parts: Sequence[Objective]) -> Objective:
    placed = list(
        zip(parts, np.cumsum([0] + [len(part.expressions) for part in parts]), strict=False)
    )
    return replace(
        parts[0],
        expressions=Expressions.join(part.expressions for part in parts),
        polynomials=Polynomials.join(
            replace(p.polynomials, expression=p.polynomials.expression + first)
            for p, first in placed
        ),
        lines=Lines.join(
            replace(p.lines, expression=p.lines.expression + first) for p, first in placed
        ),
    )


def unstack(
    networks: Sequence[Network], point: Point, position: Array
) -> Iterator[tuple[Point, Array]]:
    """Each step's own point and control positions."""
    firsts = first_rows(networks)
    positions = np.split(position, np.cumsum([len(network.controls) for network in networks]))
    for step in range(len(networks)):
        rows = [slice(*ends) for ends in firsts[step : step + 2].T]
        buses = rows[Quantity.VM]
        of_step = Point(
            vm=point.vm[buses],
            va=point.va[buses],
            values={quantity: values[rows[quantity]] for quantity, values in point.values.items()},
            price=point.price[buses],
            shadow=np.zeros(0),
            current_squared=point.current_squared[rows[Quantity.CURRENT]],
            is_active_only=point.is_active_only,
        )
        yield of_step, positions[step]


def stack_points(points: Sequence[Point]) -> Point:
    """The steps' points side by side, without shadow prices."""
    vm, va, price, current = (
        np.concatenate([getattr(point, name) for point in points])
        for name in ("vm", "va", "price", "current_squared")
    )
    values = {kind: np.concatenate([p.values[kind] for p in points]) for kind in points[0].values}
    return replace(
        points[0],
        vm=vm,
        va=va,
        values=values,
        price=price,
        shadow=np.zeros(0),
        current_squared=current,
    )
