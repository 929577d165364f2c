"""Bus pairs: the branches that carry variables, and how all other branches follow from them."""

from dataclasses import dataclass

import numpy as np

from pp_cdf._core.network.angles import angles_along_tree
from pp_cdf._core.network.controls import SHUNT, Controls
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import wrapped
from pp_cdf._core.network.table import interleave
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.tolerances import ROUNDING, TINY
from pp_cdf._core.types import Array


@dataclass(frozen=True, eq=False)
class Pairs:
    """The lead branch of each pair.

    A *level* is a voltage magnitude: one for each bus, then one for the inner side of each
    variable tap changer, which shares its bus's angle and power balance.
    """

    lead: Array  # branch
    fr: Array  # bus
    to: Array
    fr_level: Array
    to_level: Array
    z: Array
    tap: Array
    scale: Array  # typical series flow
    level_count: int
    end_level: Array  # per branch end
    of_branch: Array  # pair of each branch; -1 for a branch from a bus to itself
    direction: Array  # per branch: +1 along its lead, -1 against it
    angle_offset: Array  # per branch: its angle difference when the pair's series angle is 0
    shifted: Array  # the branch of each phase shifter that is a decision; each leads its own pair

    def __len__(self) -> int:
        return len(self.lead)

    def of_shifters(self, values: Affine) -> Affine:
        """Per pair, from a value for each phase shifter."""
        return values.sum_by(self.of_branch[self.shifted], len(self))


@dataclass(frozen=True, eq=False)
class PairFlows:
    """What each formulation states for a pair, behind the lead's tap and shunts."""

    s_fr: Affine  # complex power into the series impedance
    s_to: Affine
    ccm: Affine  # series current squared


def variable_taps(network: Network) -> Controls:
    """The tap changers and phase shifters whose position is a decision. Each has a level."""
    return network.controls[network.controls.kind != SHUNT]


def bus_pairs(network: Network, merge: bool, separate_ends: Array | None = None) -> Pairs:
    """Group the branches. With `merge`, parallel ones follow the one of least |Z|.

    Both ends of the branches in `separate_ends` get a level for themselves.
    """
    branches, taps = network.branches, variable_taps(network)
    end_level, level_count = branches.end_bus, len(network.buses) + len(taps)
    end_level[taps.end] = np.arange(len(network.buses), level_count)
    if separate_ends is not None:
        ends = interleave(2 * separate_ends, 2 * separate_ends + 1)
        end_level[ends], level_count = level_count + np.arange(len(ends)), level_count + len(ends)
    fr_level, to_level = end_level[::2], end_level[1::2]

    size = np.abs(branches.z)
    order = np.argsort(size, kind="stable")
    order = order[fr_level[order] != to_level[order]]
    unique_key = -1 - np.arange(len(branches))
    shared_key = np.minimum(fr_level, to_level) * level_count + np.maximum(fr_level, to_level)
    # Voltages say nothing about the flow over a zero impedance, so it keeps its variables.
    key = np.where(merge & (size > 0), shared_key, unique_key)
    _, first, member = np.unique(key[order], return_index=True, return_inverse=True)
    lead = order[first]
    of_branch, leader = np.full(len(branches), -1), np.arange(len(branches))
    of_branch[order], leader[order] = member, lead[member]

    direction = np.where(fr_level == fr_level[leader], 1, -1)
    shift = np.angle(branches.tap)
    return Pairs(
        lead=lead,
        fr=branches.fr[lead],
        to=branches.to[lead],
        fr_level=fr_level[lead],
        to_level=to_level[lead],
        z=branches.z[lead],
        tap=branches.tap[lead],
        scale=_typical_flows(size[lead], network.branch_scale[lead]),
        level_count=level_count,
        end_level=end_level,
        of_branch=of_branch,
        direction=direction,
        angle_offset=shift + wrapped(direction * shift[leader] - shift),
        shifted=network.controls.row[network.controls.is_shifter],
    )


def _typical_flows(impedance: Array, base: Array) -> Array:
    """Low impedances carry large flows. Scaling for that halves the solver's iterations."""
    scale = base * np.clip(np.sqrt(0.05 / np.maximum(impedance * base, ROUNDING)), 0.1, 30)
    short_circuit = 1 / impedance.clip(min=TINY)
    return np.minimum(scale, short_circuit)


def no_load_angles(network: Network, pairs: Pairs) -> tuple[Array, Array]:
    """The angle of each bus without any flow, and what that leaves over each series impedance.

    Counted from these, the large phase shifts drop out, and no difference is a whole turn out.
    """
    va = angles_along_tree(network, np.angle(network.branches.tap))
    return va, wrapped(va[pairs.fr] - va[pairs.to] - np.angle(pairs.tap))


def end_voltages(pairs: Pairs, w: Affine) -> tuple[Affine, Affine]:
    """Squared voltages on both sides of the series impedance: `w_i / |T|²` and `w_j`."""
    return w[pairs.fr_level] / np.abs(pairs.tap) ** 2, w[pairs.to_level]


def end_flows(network: Network, pairs: Pairs, w: Affine, flows: PairFlows) -> tuple[Affine, Affine]:
    """Complex power and squared current into every branch end.

    Let U be the lead's inner voltage at the end's bus and I its series current from there.
    The end's own inner voltage is `gamma U` and its current `alpha U + beta I`, so both results
    are linear in |U|², `U I*` and |I|². For the lead itself, `S = Ss + Yc* |U|²`.
    """
    branches = network.branches
    ends = np.arange(2 * len(branches))
    # A branch from a bus to itself reads an extra pair, one without flow, impedance or tap.
    pair = np.repeat(np.where(pairs.of_branch < 0, len(pairs), pairs.of_branch), 2)
    pair_end = 2 * pair + (ends % 2 ^ np.repeat(pairs.direction < 0, 2))
    lead_tap = interleave(np.append(pairs.tap, 1), 1)[pair_end]
    lead_z = np.append(pairs.z, 0)[pair]
    none = Affine.of(np.zeros(2))
    s_lead = Affine.stack([Affine.interleave([flows.s_fr, flows.s_to]), none])[pair_end]
    ccm = Affine.stack([flows.ccm, none])[pair]
    w_lead = w[pairs.end_level] / np.abs(lead_tap) ** 2

    tap, z = interleave(branches.tap, 1), interleave(branches.z, branches.z_to)
    gamma = np.where(lead_tap == tap, 1, lead_tap / tap)
    gamma_far = gamma[ends ^ 1]
    y = 1 / np.where(z == 0, 1, z)
    alpha = (gamma - gamma_far) * y + gamma * interleave(branches.y_fr, branches.y_to)
    beta = gamma_far * np.where(lead_z == z, 1, lead_z * y)

    power = (gamma * alpha.conj()) * w_lead + (gamma * beta.conj()) * s_lead
    current = (
        abs(alpha) ** 2 * w_lead + (2 * alpha * beta.conj() * s_lead).real + abs(beta) ** 2 * ccm
    )
    return power, current / np.abs(tap) ** 2


def voltage_product(pairs: Pairs, w: Affine, flows: PairFlows) -> Affine:
    """`W_ij / T = w_i / |T|² - Z* Ss` of each pair."""
    return end_voltages(pairs, w)[0] - pairs.z.conj() * flows.s_fr
