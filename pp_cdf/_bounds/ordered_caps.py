"""Caps on a feeder's currents that are exact wherever its units are at their limits.

A feeder's flow is a sum over the units behind it. `caps.py` takes one secant of its square
over the whole range, which is far too high if some units are off and others at full power. Taking
the units one after the other, each with the secant over its own stretch, gives a cap for any order
of them. The lowest at a given point has the units that run highest first. It is a facet of the
square's concave envelope, which is its Lovász extension.
"""

import numpy as np
from scipy import sparse

from pp_cdf._bounds.propagation import Box
from pp_cdf._core.network.feeders import Feeders
from pp_cdf._core.network.table import ranges
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.tolerances import ENVELOPE_ROOM, WIDEST_RANGE
from pp_cdf._core.types import Array
from pp_cdf._formulations.model import Model

#: A unit with less than this share of a flow's range counts with the losses, for shorter caps.
_SMALLEST_SHARE = 1e-3


def ordered_caps(model: Model, feeders: Feeders, pairs: Array, box: Box, x: Array) -> Affine:
    """For some pairs that feed buses, the caps that are lowest at the solution x.

    With k = S / w at x, the current is `L = 2 Re(k* S) - |k|² w + |S - k w|² / w`. The first two
    terms are its tangent, and only the last needs a cap.
    """
    state = model.state
    cone = next(block for block in model.program.cones if block.physical)
    assert cone.v is not None
    w, balance = cone.u[pairs], model.balance.injection - state.physics.outflow
    least_w = box.range_of(w)[0]
    caps = ENVELOPE_ROOM - cone.v[pairs]
    is_usable = least_w > 0
    with np.errstate(all="ignore"):
        for leg, summed, units in zip(
            cone.x, (balance.real, balance.imag), (state.p, state.q), strict=True
        ):
            flow = _as_sum_behind(leg, summed, feeders, pairs, len(box.lower))
            slope = leg[pairs].value(x) / w.value(x)
            square, is_bounded = _above_square(leg[pairs], flow, -slope * w, units, box, x)
            caps += 2 * slope * leg[pairs] - slope**2 * w + square / least_w
            is_usable &= is_bounded
    return caps[np.flatnonzero(is_usable)].merged(len(box.lower))


def _as_sum_behind(
    leg: Affine, balance: Affine, feeders: Feeders, pairs: Array, variable_count: int
) -> Affine:
    """Each pair's P or Q, solved from the sum of the balances behind it."""
    row, place = ranges(feeders.first[pairs], feeders.count[pairs])
    behind = sparse.csr_matrix(
        (np.ones(len(row)), (row, feeders.order[place])), shape=(len(pairs), len(balance))
    )
    entries = (behind @ balance.matrix(variable_count)).tocoo()
    total = Affine(
        entries.row.astype(int), entries.col.astype(int), entries.data, behind @ balance.constant
    )
    is_flow = total.columns == leg.columns[pairs][total.rows]
    weight = np.bincount(total.rows, total.coefficients * is_flow, len(pairs))
    return _among(total, ~is_flow) * (-leg.coefficients[pairs] / weight)


def _above_square(
    leg: Affine, as_sum: Affine, shift: Affine, units: Affine, box: Box, x: Array
) -> tuple[Affine, Array]:
    """A linear function above `(leg + shift)²`, and where the box is narrow enough for one."""
    count, (low, high) = len(leg), box.range_of(leg + shift)
    reach = np.abs(as_sum.coefficients) * (box.upper - box.lower)[as_sum.columns]
    is_unit = np.isin(as_sum.columns, units.columns)
    is_single = is_unit & (reach > _SMALLEST_SHARE * (high - low)[as_sum.rows])
    single = _among(as_sum, is_single)
    term = np.arange(len(single.rows))
    by_unit = Affine(term, single.columns, single.coefficients, np.zeros(len(term)))
    rest = leg - by_unit.sum_by(single.rows, count)

    terms = Affine.stack([by_unit, rest, shift])
    owner = np.r_[single.rows, np.arange(count), np.arange(count)]
    ends = np.hstack(
        [box.range_of(by_unit), box.range_of(_among(as_sum, ~is_single)), box.range_of(shift)]
    )
    is_bounded = np.bincount(owner, ~(np.abs(ends).max(axis=0) < WIDEST_RANGE), count) == 0
    ends = np.where(is_bounded[owner], ends, 0)
    first_value, slope = _chain_of_secants(owner, ends, terms.value(x), low, high)
    return (slope * (terms - ends[0])).sum_by(owner, count) + first_value, is_bounded


def _chain_of_secants(
    owner: Array, ends: Array, value: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Each square with all its terms at their lower ends, and the slope over each term's stretch.

    The sum is known to lie between `low` and `high`. Beyond those, the square's tangents stand in
    for it, which keeps the slopes small.
    """
    width = ends[1] - ends[0]
    share = np.where(width > 0, (value - ends[0]) / width, 1)
    order = np.lexsort((-share, owner))
    lowest, total = (np.bincount(owner, term, len(low)) for term in (ends[0], width))
    stop = np.empty(len(owner))
    stop[order] = np.cumsum(width[order])
    stop += (lowest + total - np.cumsum(total))[owner]
    start = stop - width

    at_start, at_stop = (end.clip(low[owner], high[owner]) for end in (start, stop))
    beyond = 2 * at_stop * (stop - at_stop) - 2 * at_start * (start - at_start)
    is_inside = (at_start == start) & (at_stop == stop)
    secant = ((at_stop - at_start) * (at_stop + at_start) + beyond) / width
    slope = np.where(is_inside | (at_start == at_stop), at_start + at_stop, secant)
    nearest = lowest.clip(low, high)
    return nearest * (2 * lowest - nearest), slope


def _among(expression: Affine, kept: Array) -> Affine:
    """The expression with only some of its terms."""
    terms = expression.rows[kept], expression.columns[kept], expression.coefficients[kept]
    return Affine(*terms, expression.constant)
