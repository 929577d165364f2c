"""Which move a region makes next: the cheapest that still promises to raise its bound."""

from dataclasses import replace

from pp_cdf._bounds.relaxation import Relaxation
from pp_cdf._search.regions.region import CLIQUE_SIZES, FLOWS, VOLTAGES, Move, Region

#: Shares of the gap: a move that closes less is slow, or counts as a miss.
_SLOW, _MISS = 0.1, 0.02


def after_move(region: Region, relaxation: Relaxation, gain: float) -> Region:
    """Record the share of the gap that the move has closed. Slow tightening changes the turn."""
    schedule = replace(region.schedule, gain=gain)
    if schedule.move is Move.TIGHTEN:
        schedule = replace(schedule, misses=schedule.misses + 1 if gain < _MISS else 0)
        voltages_matter = len(relaxation.cycles) or relaxation.dependence or not region.is_large
        if gain < _SLOW and voltages_matter:
            schedule = replace(schedule, turn=VOLTAGES if schedule.turn == FLOWS else FLOWS)
    return replace(region, schedule=schedule)


def with_next_move(
    region: Region, has_cliques: bool, has_choices: bool, gap_for_parts: float | None
) -> Region | None:
    """None once only a split helps.

    `has_choices` says that positions or directions can be split. `gap_for_parts` is the region's
    gap, or None if parts cannot be bounded.
    """
    relaxation, schedule = region.relaxation, region.schedule
    assert relaxation is not None
    if has_cliques and not relaxation.clique_size:  # the first solve was without cliques
        return region.with_move(Move.SOLVE)
    if region.is_large and not has_cliques and _caps_still_gain(region):
        return region.with_move(Move.SOLVE)
    if region.is_large and _parts_leave_most(region, relaxation, gap_for_parts):
        return region.with_move(Move.BOUND_PARTS)
    is_stuck = schedule.misses >= _patience(region, has_choices)
    if has_cliques and (size := _larger_clique_size(region, relaxation)):
        is_cheaper_than_tightening = region.is_large and schedule.clique_size == CLIQUE_SIZES[0]
        if is_cheaper_than_tightening or (is_stuck and not has_choices):
            return region.with_move(Move.SOLVE, clique_size=size, misses=0)
    return None if is_stuck else region.with_move(Move.TIGHTEN)


def _caps_still_gain(region: Region) -> bool:
    return region.schedule.move is Move.SOLVE and region.schedule.gain >= _SLOW


def _patience(region: Region, has_choices: bool) -> int:
    """The number of misses after which tightening is given up."""
    return 1 if has_choices or region.is_shared else 4 + min(region.pair_count // 20, 6)


def _larger_clique_size(region: Region, relaxation: Relaxation) -> int | None:
    if relaxation.has_all_cliques or region.is_shared:
        return None
    return next((size for size in CLIQUE_SIZES if size > region.schedule.clique_size), None)


def _parts_leave_most(region: Region, relaxation: Relaxation, gap: float | None) -> bool:
    """Whether most of the gap arises in the grids behind transformers."""
    cuts, schedule = region.feeder_cuts, region.schedule
    has_failed = schedule.move is Move.BOUND_PARTS and schedule.gain < _SLOW
    if gap is None or cuts is None or cuts.prices is None or has_failed:
        return False
    chosen, _ = cuts.parts_to_bound(gap)
    in_parts = cuts.gaps_of_parts[chosen].sum()
    # The gap that cycles cause cannot be measured, so all the rest is put down to them.
    outside = gap - in_parts if len(relaxation.cycles) else cuts.burnt_outside_parts
    return bool(in_parts > max(outside, 0))
