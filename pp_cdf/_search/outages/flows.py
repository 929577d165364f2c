"""The power flow after each outage, from one factorisation at the base case.

An outage changes the Jacobian in a few rows and columns, which Woodbury's identity takes up. A part
that is cut off keeps its rows, so the matrix stays regular, and its mismatch is ignored. Where
that does not converge, or a bus loses its control, Newton's method runs on the case alone.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.limits import HARD
from pp_cdf._core.network.network import Branches
from pp_cdf._core.network.point import STIFF, Point, wrapped
from pp_cdf._core.network.power_flow import admittance_matrix, two_ports
from pp_cdf._core.network.security import Outage, Rows, Security
from pp_cdf._core.network.table import sum_by
from pp_cdf._core.types import Array

_TOLERANCE, _CHORD_STEPS, _NEWTON_STEPS = 1e-8, 25, 20


@dataclass(frozen=True, eq=False)
class _Batch:
    """Outages that each touch the same number of buses. The last axis of a state is the outage."""

    nodes: Array  # (outages, m)
    lost: Array  # what each takes out of Y: (outages, m, m)
    live: Array  # per branch and outage
    is_given: Array  # per equation and outage: it does not apply


class OutageFlows:
    """At the set points of a point. In the DC model, the same steps solve linear equations.

    A state has the angles, then the magnitudes; the equations are those of P, then of Q.
    """

    def __init__(self, security: Security, point: Point) -> None:
        self.security, self.point, network = security, point, security.base
        least = STIFF / network.power_scale
        z, z_to = (
            np.where(np.abs(z) < least, least * 1j, z)
            for z in (network.branches.z, network.branches.z_to)
        )
        self.branches, self.count = replace(network.branches, z=z, z_to=z_to), len(network.buses)
        self.state = np.r_[point.va, point.vm]
        if point.is_active_only:
            x = np.where(z.imag == 0, least, z.imag) * np.abs(self.branches.tap)
            self.branches = Branches.of(
                fr=self.branches.fr, to=self.branches.to, z=1j * x, z_to=1j * x
            )
        shunt = network.buses.shunt * (not point.is_active_only)
        self.ports, self.admittance = (
            two_ports(self.branches),
            admittance_matrix(self.branches, shunt).tocsr(),
        )
        self.is_held = self._held(np.ones(self.count, bool), np.ones(len(network.units), bool))
        try:
            self._factors: Any = self._factorised(self.admittance, self.state, self.is_held)
        except RuntimeError:  # singular
            self._factors = None

    def each(self, outages: Sequence[Outage], cases: Sequence[Rows]) -> Iterator[Point | None]:
        """The point after each outage, in the base case's rows; None if there is none."""
        states: dict[int, Array] = {}
        touched = [np.unique(self.branches[outage.branches].end_bus) for outage in outages]
        for size in {len(nodes) for nodes in touched} - {0} if self._factors else ():
            own = [k for k, nodes in enumerate(touched) if len(nodes) == size]
            found = self._chord(
                self._batch(*([items[k] for k in own] for items in (outages, cases, touched)))
            )
            states |= {
                k: state for k, state in zip(own, found.T, strict=True) if np.isfinite(state).all()
            }
        for k, rows in enumerate(cases):
            state = states[k] if k in states else self._newton(rows)
            yield None if state is None else self._point(state, rows)

    def _held(self, buses: Array, units: Array) -> Array:
        angle, voltage = self.security.holding(units)
        return np.r_[angle | ~buses, voltage | ~buses | self.point.is_active_only]

    def _batch(self, outages: Sequence[Any], cases: Sequence[Any], nodes: Sequence[Any]) -> _Batch:
        lost = np.zeros((len(nodes), len(nodes[0]), len(nodes[0])), complex)
        for k, outage in enumerate(outages):
            for branch in outage.branches:
                at = np.searchsorted(nodes[k], [self.branches.fr[branch], self.branches.to[branch]])
                np.add.at(lost[k], (at[:, None], at[None]), self.ports[:, :, branch])
        dead = ~np.array([rows.of[Quantity.VM] for rows in cases]).T
        live = np.array([rows.of[Quantity.ANGLE] for rows in cases]).T
        return _Batch(np.array(nodes), lost, live, self.is_held[:, None] | np.tile(dead, (2, 1)))

    def _chord(self, batch: _Batch) -> Array:
        """The states; NaN for one that has not converged."""
        at, each = (
            np.c_[batch.nodes, self.count + batch.nodes],
            np.arange(len(batch.nodes))[:, None],
        )
        voltage = self._voltage(self.state[:, None])[batch.nodes, 0]
        change = _local_jacobian(batch.lost, voltage) * ~batch.is_given[at, each][:, :, None]
        unit = np.zeros((2 * self.count, at.size))
        unit[at.ravel(), np.arange(at.size)] = 1
        columns = self._factors.solve(unit).T.reshape(*at.shape, -1)  # outage, entry, state
        local = np.take_along_axis(columns, at[:, None, :], axis=2).transpose(0, 2, 1)
        gain = np.linalg.pinv(np.eye(at.shape[1]) - change @ local, rcond=1e-14) @ change
        state, active = np.tile(self.state[:, None], len(at)), np.arange(len(at))
        done = np.zeros(len(at), bool)
        with np.errstate(all="ignore"):
            for _ in range(_CHORD_STEPS):
                own, index = state[:, active], np.arange(len(active))[:, None]
                error = self._mismatch(own, batch.live[:, active]) * ~batch.is_given[:, active]
                step = self._factors.solve(error)
                weights = np.einsum("kij,kj->ki", gain[active], step[at[active], index])
                step = (step + np.einsum("ki,kin->nk", weights, columns[active])) * ~batch.is_given[
                    :, active
                ]
                state[:, active], size = own - step, np.abs(step).max(axis=0)
                done[active] = size < _TOLERANCE
                if not len(active := active[(size >= _TOLERANCE) & (size < 2)]):
                    break
        return np.where(done, state, np.nan)

    def _voltage(self, state: Array) -> Array:
        if self.point.is_active_only:
            return np.ones((self.count, state.shape[1]), complex)
        return state[self.count :] * np.exp(1j * state[: self.count])

    def _flows(self, state: Array, live: Array) -> Array:
        """Into each end of each live branch: shape (2, branches, outages)."""
        fr, to = self.branches.fr, self.branches.to
        if self.point.is_active_only:
            moved = state[: self.count] - self.state[: self.count, None]
            p = (
                self.point.flow[::2, None].real
                + (moved[fr] - moved[to]) / self.branches.z.imag[:, None]
            )
            return np.array([p, -p]) * live
        voltage, ports = self._voltage(state), self.ports[..., None]
        near, far = voltage[fr], voltage[to]
        ends = [
            v * (y[0] * near + y[1] * far).conj() for v, y in zip((near, far), ports, strict=True)
        ]
        return np.array(ends) * live

    def _surplus(self, state: Array, flows: Array, units: Array | bool) -> Array:
        """What each bus gives to its branches and shunts beyond what is scheduled."""
        vm = state[self.count :]
        drawn = self._at_bus @ flows.reshape(-1, flows.shape[2])
        return (
            drawn
            + self.security.base.buses.shunt.conj()[:, None] * vm**2
            - self._scheduled(vm, units)
        )

    def _mismatch(self, state: Array, live: Array, units: Array | bool = True) -> Array:
        surplus = self._surplus(state, self._flows(state, live), units)
        return np.concatenate([surplus.real, surplus.imag])

    def _scheduled(self, vm: Array, units: Array | bool) -> Array:
        """What the live units at their base power, and the loads, put into each bus."""
        network, power = self.security.base, self.point.injection * units
        follows, buses = network.units.follows_voltage, network.buses
        plain, varying = (
            sum_by(network.units.bus, power * own, self.count)[:, None]
            for own in (~follows, follows)
        )
        varying = varying - network.demand[:, None]
        if not buses.voltage_dependent.any():
            return plain + varying
        change = buses.current_share[:, None] * (vm - 1) + buses.impedance_share[:, None] * (
            vm**2 - 1
        )
        return plain + varying + varying.real * change.real + 1j * varying.imag * change.imag

    def _factorised(self, admittance: sparse.csr_matrix, state: Array, is_held: Array) -> Any:
        voltage = self._voltage(state[:, None])[:, 0]
        own, direction = (admittance @ voltage).conj(), voltage / np.abs(voltage)
        coupled = sparse.diags(voltage) @ admittance.conj()
        by_angle = 1j * (sparse.diags(voltage * own) - coupled @ sparse.diags(voltage.conj()))
        by_size = sparse.diags(own * direction) + coupled @ sparse.diags(direction.conj())
        jacobian = sparse.bmat([[by_angle.real, by_size.real], [by_angle.imag, by_size.imag]])
        whole = sparse.diags(1.0 * ~is_held) @ jacobian + sparse.diags(1.0 * is_held)
        return splu(whole.tocsc(), "MMD_AT_PLUS_A", 0.01)

    def _newton(self, rows: Rows) -> Array | None:
        live, units = rows.of[Quantity.ANGLE], rows.of[Quantity.P]
        is_held, state = self._held(rows.of[Quantity.VM], units), self.state
        admittance = self.admittance - admittance_matrix(self.branches[~live], np.zeros(self.count))
        for _ in range(_NEWTON_STEPS):
            error = self._mismatch(state[:, None], live[:, None], units)[:, 0] * ~is_held
            try:
                step = self._factorised(admittance, state, is_held).solve(error)
            except RuntimeError:  # singular
                return None
            size = np.abs(step).max()
            state = state - step / max(1, 2 * size)
            if size < _TOLERANCE:
                return state
            if not state[self.count :].min() > 0.1:
                return None
        return None

    def _point(self, state: Array, rows: Rows) -> Point:
        network, units, vm = self.security.base, rows.of[Quantity.P], state[self.count :]
        flows = self._flows(state[:, None], rows.of[Quantity.ANGLE][:, None])
        surplus, flow = self._surplus(state[:, None], flows, units)[:, 0], flows[:, :, 0].T.ravel()
        base, shift = self.point.values, np.angle(network.branches.tap)
        p = self._shared(
            Quantity.P, base[Quantity.P] * units, units & self.security.balancing, surplus.real
        )
        q = base[Quantity.Q] * units
        if not self.point.is_active_only:
            q = self._shared(Quantity.Q, q, units & self.security.regulating, surplus.imag)
        across = state[self.branches.fr] - state[self.branches.to]
        values = base | {
            Quantity.VM: vm,
            Quantity.W: vm**2,
            Quantity.P: p,
            Quantity.Q: q,
            Quantity.FLOW_P: flow.real,
            Quantity.FLOW_Q: flow.imag,
            Quantity.SHORTFALL: (network.breakpoints.at - p[network.breakpoints.unit]).clip(min=0),
            Quantity.ANGLE: shift + wrapped(across - shift),
        }
        return replace(self.point, vm=vm, va=state[: self.count], values=values, penalty=0.0)

    def _shared(self, quantity: Quantity, power: Array, free: Array, extra: Array) -> Array:
        """The free units at a bus take its extra power in proportion to the room that they have."""
        network = self.security.after
        bus, limits = network.units.bus, self._ranges[quantity]
        room = np.where(extra[bus] > 0, limits[1] - power, power - limits[0])
        weight = room.clip(1e-9 * network.power_scale, 1e9 * network.power_scale) * free
        return (
            power + extra[bus] * weight / np.bincount(bus, weight, self.count).clip(min=1e-300)[bus]
        )

    @cached_property
    def _ranges(self) -> dict[Quantity, Array]:
        limits, count = self.security.after.limits, len(self.security.after.units)
        stated = limits.priced(np.full(len(limits), HARD))
        found = {kind: stated.hard_range(kind, count) for kind in (Quantity.P, Quantity.Q)}
        return {kind: np.array([own.lower.value, own.upper.value]) for kind, own in found.items()}

    @cached_property
    def _at_bus(self) -> sparse.csr_matrix:
        ends = np.r_[self.branches.fr, self.branches.to]
        return sparse.csr_matrix(
            (np.ones(len(ends)), (ends, np.arange(len(ends)))), (self.count, len(ends))
        )


def _local_jacobian(admittance: Array, voltage: Array) -> Array:
    """That of `V (Y V)*` for many small Y: shape (outages, 2 m, 2 m)."""
    own = (
        np.eye(voltage.shape[1])
        * (voltage * np.einsum("kij,kj->ki", admittance, voltage).conj())[:, None]
    )
    coupled = voltage[:, :, None] * (admittance * voltage[:, None]).conj()
    by_angle, by_size = 1j * (own - coupled), (own + coupled) / np.abs(voltage)[:, None]
    return np.block([[by_angle.real, by_size.real], [by_angle.imag, by_size.imag]])
