"""Voltage-dependent demand and the devices' laws within a box.

The model itself encloses them only within the limits.
"""

import numpy as np

from pp_cdf._bounds.propagation import Box
from pp_cdf._core.network.table import sum_by
from pp_cdf._core.program.program import Program
from pp_cdf._core.types import Array
from pp_cdf._formulations.envelopes import add_mccormick
from pp_cdf._formulations.model import Model
from pp_cdf._formulations.state import above_secant

_WIDEST = 1e3  # typical flows; an envelope over more would only spoil the scaling
_ROOM = 1e-7  # of which an interior point method needs some
_MOST_BUSES = 5


class Dependence:
    """The products of a unit's power with its voltage, the roots of w, and the laws."""

    def __init__(self, model: Model) -> None:
        self._products, self._state = model.balance.products, model.state
        self._laws = model.laws
        self._rooted = np.flatnonzero(model.state.network.buses.current_share)

    def __bool__(self) -> bool:
        return bool(self._products or len(self._rooted) or len(self._laws.laws))

    def add_to(self, program: Program, box: Box) -> None:
        """McCormick's planes for the products, secants for the roots, and the laws' hulls."""
        self._laws.add_hulls(program, box.range_of)
        room = np.array([[-_ROOM], [_ROOM]])
        for own in self._products:
            reach, extremes = box.range_of(own.power) + room, box.range_of(own.factor) + room
            kept = np.flatnonzero(np.abs([reach, extremes]).max(axis=(0, 1)) < _WIDEST)
            factors = own.power[kept], reach[:, kept], own.factor[kept], extremes[:, kept]
            add_mccormick(program, own.product[kept], *factors)
        vm, w = self._state.vm[self._rooted], self._state.physics.w[self._rooted]
        low, high = np.sqrt(box.range_of(w).clip(min=0) + np.array([[0], [_ROOM]]))
        program.nonnegative("magnitude secant", above_secant(vm, w, low, high) + _ROOM)

    def errors(self, x: Array) -> Array:
        """For each bus, the power by which a solution is off."""
        network, rooted = self._state.network, self._rooted
        errors = np.zeros(len(network.buses))
        root = np.sqrt(self._state.physics.w.value(x)[rooted].clip(min=0))
        share = np.abs(network.buses.current_share[rooted])
        errors[rooted] = np.abs(root - self._state.vm.value(x)[rooted]) * share
        errors *= np.abs(network.demand) + network.power_scale
        for own in self._products:
            off = own.product.value(x) - own.power.value(x) * own.factor.value(x)
            errors += sum_by(own.bus, np.abs(off), len(errors)) * network.power_scale
        return errors + sum_by(self._laws.laws.bus, self._law_errors(x), len(errors))

    def _law_errors(self, x: Array) -> Array:
        return self._laws.errors(x) * self._state.network.power_scale

    def columns(self, x: Array) -> Array:
        """The voltages and the units' powers at the buses that are off the most."""
        errors = self.errors(x)
        worst = np.argsort(-errors, kind="stable")[:_MOST_BUSES]
        worst = worst[errors[worst] > _ROOM * self._state.network.power_scale]
        powers = (own.power.columns[np.isin(own.bus, worst)] for own in self._products)
        inputs = self._laws.input[np.flatnonzero(np.isin(self._laws.laws.bus, worst))]
        return np.concatenate([self._state.physics.w.columns[worst], inputs.columns, *powers])

    def worst_input(self, x: Array) -> tuple[Array, float]:
        """The variable that the law reads which is off the most, and by how much that is."""
        errors = self._law_errors(x)
        worst = np.argsort(-errors, kind="stable")[:1]
        return self._laws.input[worst].columns, float(errors.max(initial=0))
