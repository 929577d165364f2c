"""The power balance at each bus."""

from dataclasses import dataclass

import numpy as np

from pp_cdf._core.models import ACTIVE_POWER
from pp_cdf._core.network.limits import Range
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.solution import Solution
from pp_cdf._core.types import Array
from pp_cdf._formulations.envelopes import mccormick_plane
from pp_cdf._formulations.state import State


@dataclass(frozen=True, eq=False)
class VoltageProducts:
    """`product = power * factor` for the units at some buses, in typical flows."""

    bus: Array
    product: Affine
    power: Affine
    factor: Affine


@dataclass(frozen=True, eq=False)
class Balance:
    """What each bus injects into its branches, and where the duals for P and Q will be."""

    injection: Affine
    active: slice
    reactive: slice | None
    products: list[VoltageProducts]

    def duals(self, solution: Solution) -> Array:
        """Each bus's dual for P, plus j times that for Q."""
        reactive = solution.duals[self.reactive] if self.reactive else 0.0
        return solution.duals[self.active] + 1j * reactive


def add_power_balance(state: State, switched_shunts: Affine) -> Balance:
    """`Sg_i - Sd_i - Ys_i* w_i = sum(S_ij)`."""
    network, buses = state.network, np.arange(len(state.network.buses))
    injection = (
        (state.p + 1j * state.q).sum_by(network.units.bus, len(buses))
        - network.demand
        - network.buses.shunt.conj() * state.physics.w[buses]
        - switched_shunts
    )
    products = []
    if network.buses.voltage_dependent.any():
        shares = (network.buses.current_share, network.buses.impedance_share)
        demand = network.demand
        active, of_p = _voltage_effect(state, demand.real, state.p, state.p_range, *np.real(shares))
        reactive, of_q = _voltage_effect(
            state, demand.imag, state.q, state.q_range, *np.imag(shares)
        )
        injection += active + 1j * reactive
        products = [block for block in (of_p, of_q) if len(block.bus)]
    balance = (injection - state.physics.outflow) / network.bus_scale
    active_rows = state.program.equal("active balance", balance.real)
    if state.physics.model in ACTIVE_POWER:
        return Balance(injection, active_rows, None, products)
    reactive_rows = state.program.equal("reactive balance", balance.imag)
    return Balance(injection, active_rows, reactive_rows, products)


def _voltage_effect(
    state: State, demand: Array, power: Affine, limits: Range, by_vm: Array, by_w: Array
) -> tuple[Affine, VoltageProducts]:
    """What voltage dependence adds to the injection at each bus."""
    units, buses = state.network.units, np.arange(len(demand))
    change = by_vm * (state.vm[buses] - 1) + by_w * (state.physics.w[buses] - 1)
    follow = np.flatnonzero(units.follows_voltage & ((by_vm != 0) | (by_w != 0))[units.bus])
    bus = units.bus[follow]
    vm = np.array([state.vm_range.lower.value[bus], state.vm_range.upper.value[bus]])
    factor_range = np.sort([by_vm[bus] * (vm - 1), by_w[bus] * (vm**2 - 1)], axis=1).sum(axis=0)
    power_range = np.array([limits.lower.value[follow], limits.upper.value[follow]])
    effect = _product(state, power[follow], power_range, change[bus], factor_range)
    base = state.network.power_scale
    scaled = VoltageProducts(bus, effect / base, power[follow] / base, change[bus])
    return effect.sum_by(bus, len(buses)) - demand * change, scaled


def _product(
    state: State, power: Affine, power_range: Array, factor: Affine, factor_range: Array
) -> Affine:
    """`power * factor`; in a relaxation, anything within McCormick's envelope of it."""
    base = state.network.power_scale
    product = state.program.variables(len(power), base)
    if not state.physics.convex:
        state.program.product(product / base, power / base, factor)
        return product
    # With either side fixed the product is linear, and the envelope would have no interior.
    is_linear = (power_range[0] == power_range[1]) | (factor_range[0] == factor_range[1])
    for i, j in ((0, 0), (1, 1), (0, 1), (1, 0)):
        is_limited = np.isfinite(power_range[i])
        limit = np.where(is_limited, power_range[i], 0.0)
        above_plane = (product - mccormick_plane(power, limit, factor, factor_range[j])) / base
        inside = above_plane if i == j else -above_plane
        state.program.nonnegative("envelope", inside[np.flatnonzero(is_limited & ~is_linear)])
        if i == j == 0:
            state.program.equal("linear product", above_plane[np.flatnonzero(is_linear)])
    return product
