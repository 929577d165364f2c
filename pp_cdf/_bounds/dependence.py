"""Voltage-dependent demand and the devices' laws within a box.

The model encloses them over the whole range of the limits. A box allows tighter envelopes.
"""

import numpy as np

from pp_cdf._bounds.propagation import Box
from pp_cdf._core.network.table import sum_by
from pp_cdf._core.program.program import Program
from pp_cdf._core.tolerances import ENVELOPE_ROOM
from pp_cdf._core.types import Array
from pp_cdf._formulations.envelopes import add_mccormick_within
from pp_cdf._formulations.model import Model
from pp_cdf._formulations.state import above_secant

#: One round of bound tightening takes the variables of this many buses.
_MOST_BUSES = 5


class Dependence:
    """The products of a unit's power with its voltage, `vm = sqrt(w)`, and the laws."""

    def __init__(self, model: Model) -> None:
        self._products, self._state = model.balance.products, model.state
        self._laws = model.laws
        self._with_vm = np.flatnonzero(model.state.network.buses.current_share)

    def __bool__(self) -> bool:
        return bool(self._products or len(self._with_vm) or len(self._laws.laws))

    def add_to(self, program: Program, box: Box) -> None:
        """McCormick's planes for the products, secants for the roots, and the laws' hulls."""
        self._laws.add_hulls(program, box.range_of)
        for block in self._products:
            add_mccormick_within(
                program, box.range_of, block.product, block.power, block.factor, ENVELOPE_ROOM
            )
        vm, w = self._state.vm[self._with_vm], self._state.physics.w[self._with_vm]
        low, high = np.sqrt(box.range_of(w).clip(min=0) + np.array([[0], [ENVELOPE_ROOM]]))
        program.nonnegative("magnitude secant", above_secant(vm, w, low, high) + ENVELOPE_ROOM)

    def errors(self, x: Array) -> Array:
        """For each bus, the power by which a solution is off."""
        network, buses = self._state.network, self._with_vm
        errors = np.zeros(len(network.buses))
        root = np.sqrt(self._state.physics.w.value(x)[buses].clip(min=0))
        share = np.abs(network.buses.current_share[buses])
        errors[buses] = np.abs(root - self._state.vm.value(x)[buses]) * share
        errors *= np.abs(network.demand) + network.power_scale
        for block in self._products:
            off = block.product.value(x) - block.power.value(x) * block.factor.value(x)
            errors += sum_by(block.bus, np.abs(off), len(errors)) * network.power_scale
        return errors + sum_by(self._laws.laws.bus, self._law_errors(x), len(errors))

    def _law_errors(self, x: Array) -> Array:
        return self._laws.errors(x) * self._state.network.power_scale

    def columns(self, x: Array) -> Array:
        """The voltages and the units' powers at the buses that are off the most."""
        errors = self.errors(x)
        worst = np.argsort(-errors, kind="stable")[:_MOST_BUSES]
        worst = worst[errors[worst] > ENVELOPE_ROOM * self._state.network.power_scale]
        powers = (block.power.columns[np.isin(block.bus, worst)] for block in self._products)
        inputs = self._laws.input[np.flatnonzero(np.isin(self._laws.laws.bus, worst))]
        return np.concatenate([self._state.physics.w.columns[worst], inputs.columns, *powers])

    def worst_input(self, x: Array) -> tuple[Array, float]:
        """The input of the law that a solution breaks the most, and the power by which it does."""
        errors = self._law_errors(x)
        worst = np.argsort(-errors, kind="stable")[:1]
        return self._laws.input[worst].columns, float(errors.max(initial=0))
