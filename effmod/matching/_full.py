"""Match one stratum in full: every set has one treated or one control, and any of the other."""

import numpy as np

from effmod.data._errors import InputError
from effmod.data._types import Ints
from effmod.matching._assign import MAX_EDGES, MAX_PAIRS, dense_limit
from effmod.matching._cover import cover_all, cover_graph, worthwhile
from effmod.matching._flow import flow_on, limited_flow
from effmod.matching._graph import N_NEIGHBOURS, candidate_pairs, near_pairs
from effmod.matching._groups import Groups
from effmod.matching._problem import Subjects, places_of
from effmod.matching._spread import spread_evenly

MAX_LIMITED = 250_000
# Neighbours sought for each of the larger side.
_NEAREST = 8
# Assignment takes identical subjects one by one. Past this many more pairs, a flow is faster.
_TWIN_PAIRS = 2_000_000
# The most worthwhile links that are all listed.
_LISTED = 200_000


def check_full_size(n_treated: int, n_controls: int, limited: bool) -> None:
    """Refuse a stratum that would exhaust memory or run for hours."""
    fewer, more = sorted([n_treated, n_controls])
    if fewer * N_NEIGHBOURS + more * _NEAREST > MAX_EDGES or fewer * more > MAX_PAIRS:
        setting, remedy = "", "match a random sample"
    elif limited and fewer + more > MAX_LIMITED:
        setting, remedy = f" with max_set_size (the limit is {MAX_LIMITED:,})", "drop max_set_size"
    else:
        return
    raise InputError(
        f"A stratum of {n_treated:,} treated and {n_controls:,} controls is too large to match in "
        f"full{setting}. Divide it by listing more columns in exact, or {remedy}."
    )


def match_fully(
    subjects: Subjects, treated: Ints, controls: Ints, max_set_size: int
) -> tuple[Ints, Ints, bool]:
    """Return the treated and the control of each couple, and whether the optimum is certain."""
    groups, limit, dense = (
        Groups(subjects, treated, controls),
        max_set_size - 1,
        dense_limit(subjects),
    )
    n_pairs = len(groups.sides[0]) * len(groups.sides[1])
    near = None
    if len(treated) * len(controls) <= min(dense, n_pairs + _TWIN_PAIRS):
        (links, counts), exact = cover_all(groups), True
    else:
        near = _neighbours(groups)
        listed = _all_worthwhile(groups) if n_pairs <= dense else None
        links, exact = (worthwhile(groups, near), False) if listed is None else (listed, True)
        few_twins = 0 < groups.size[links].prod(axis=0).sum() <= links.shape[1] + _TWIN_PAIRS
        counts = (cover_graph if few_twins else flow_on)(groups, links)
    counts = spread_evenly(groups, links, counts)
    if groups.overfull(links, counts, limit).any():
        near = _neighbours(groups) if near is None else near
        links, counts, exact = limited_flow(groups, near, links[:, counts > 0], limit)
        counts = spread_evenly(groups, links, counts)
    return *groups.couples(links, counts), exact


def _neighbours(groups: Groups) -> Ints:
    """Pair matching's graph, and links from everyone on the larger side to their nearest."""
    fewer, more = sorted(groups.sides, key=len)
    subjects, rows, columns = groups.subjects, groups.first[fewer], groups.first[more]
    i, j, _ = candidate_pairs(subjects, rows, np.zeros_like(rows), columns)
    back = near_pairs(subjects, columns, rows, _NEAREST)
    return groups.merged(np.sort([fewer[np.append(i, back[1])], more[np.append(j, back[0])]], 0))


def _all_worthwhile(groups: Groups) -> Ints | None:
    cost = groups.all_costs(*groups.sides)
    saves = (cost < cost.min(axis=1, keepdims=True) + cost.min(axis=0)) & np.isfinite(cost)
    return groups.links_at(*places_of(saves)) if saves.sum() <= _LISTED else None
