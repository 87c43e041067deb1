"""Full matching with a limit on a set's size: a least-cost flow, on links that are priced in.

Each subject is in at least one couple and at most `limit`. The most treated that can be kept and
the most controls can be had together (Mendelsohn and Dulmage), so a maximum flow finds links enough
for each, and a forfeit for everyone left out makes the cheapest flow keep them.
"""

from itertools import count

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from effmod.data._types import Floats, Ints
from effmod.matching._calipers import has_partner
from effmod.matching._graph import near_pairs
from effmod.matching._groups import Groups, arrivals
from effmod.matching._least_cost import least_cost
from effmod.matching._problem import places_of

# The links that a group brings to the flow at a time.
_FEW = 8
# The most pairs priced in one table.
_TABLE = 25_000_000
# Where a round cannot price every pair, it must gain this share to earn another.
_GAIN = 0.01


def flow_on(groups: Groups, links: Ints) -> Ints:
    """The best counts on these links, for sets of any size."""
    return least_cost(groups, links, len(groups.members))[0]


def limited_flow(groups: Groups, near: Ints, start: Ints, limit: int) -> tuple[Ints, Ints, bool]:
    """Links and counts with at most `limit` partners each, and whether they are surely the best.

    Begins with `start` and the best few of `near`. Each round adds the links that the flow's
    prices show to be worth having; if all pairs hold none, that proves the optimum.
    """
    costs = groups.costs(near)
    best = _best_few(near, costs - groups.least(near, costs)[near].sum(axis=0))
    links = _make_room(groups, groups.merged(start, best), limit)
    treated, controls = groups.sides
    n_hands = min(
        int(np.ceil(np.sqrt(len(treated) * len(controls) / _TABLE))), *map(len, groups.sides)
    )
    before, known = np.inf, None
    for turn in count():
        counts, prices = least_cost(groups, links, limit, known)
        total = float(counts @ groups.costs(links))
        if n_hands > 1 and total > before * (1 - _GAIN):
            break
        excess = costs - prices[near].sum(axis=0)
        found = [
            _underpriced(
                groups, prices, treated[h::n_hands], controls[(h + turn) % n_hands :: n_hands]
            )
            for h in range(n_hands)
        ]
        more = groups.merged(
            links, _best_few(near[:, excess < -0.5], excess[excess < -0.5]), *found
        )
        if more.shape != links.shape:
            known = groups.counts(more, np.repeat(links, counts, axis=1)), prices
            links, before = more, total
        elif n_hands > 1:
            break
        else:
            # Links that are priced at their cost are the ties, along which sets can be evened.
            excess = groups.all_costs(treated, controls) - prices[treated, None] - prices[controls]
            tied = groups.merged(links, groups.links_at(*places_of(excess < 0.5)))
            return tied, groups.counts(tied, np.repeat(links, counts, axis=1)), True
    return links, counts, False


def _best_few(links: Ints, scores: Floats) -> Ints:
    """Each group's few links of lowest score."""
    links = links[:, np.argsort(scores, kind="stable")]
    return links[:, np.minimum(*map(arrivals, links)) < _FEW]


def _underpriced(groups: Groups, prices: Floats, rows: Ints, columns: Ints) -> Ints:
    """For each of these groups, the few links whose cost is furthest below their ends' prices."""
    excess = groups.all_costs(rows, columns)
    excess -= prices[rows, None]
    excess -= prices[columns]
    found = []
    for own, other, table in ((rows, columns, excess), (columns, rows, excess.T)):
        wanting = table.min(axis=1) < -0.5
        own, table = own[wanting], table[wanting]
        for _ in range(_FEW):
            at = np.arange(len(own)), table.argmin(axis=1)
            found.append(np.sort([own, other[at[1]]], axis=0)[:, table[at] < -0.5])
            table[at] = np.inf
    return np.hstack(found)


def _make_room(groups: Groups, links: Ints, limit: int) -> Ints:
    """Add links until as many can be kept as on all pairs."""
    subjects, first = groups.subjects, groups.first
    for side in (0, 1):
        n_hands = 1
        while True:
            crowded, others = _crowded(groups, links, limit, side)
            if subjects.has_calipers and len(crowded) and len(others):
                crowded = crowded[has_partner(subjects, first[crowded], first[others])]
            if not len(crowded) or not len(others):
                break
            # They may all want the same few: deal both sides into more hands that search apart.
            n_hands = min(n_hands, len(crowded), len(others))
            found = near_pairs(subjects, first[crowded], first[others], _FEW, n_hands)
            links = groups.merged(links, np.sort([crowded[found[0]], others[found[1]]], axis=0))
            n_hands *= 4
    return links


def _crowded(groups: Groups, links: Ints, limit: int, side: int) -> tuple[Ints, Ints]:
    """Give as many of one side as possible a partner along the links.

    Returns the groups that compete with those who are left, and the groups of the other side that
    they have no link to. Only a link between these two can leave fewer.
    """
    own, other = groups.sides[side], groups.sides[1 - side]
    source, sink, total = len(groups.size), len(groups.size) + 1, groups.size[own].sum()
    tails = np.concatenate([np.full(len(own), source), links[side], other])
    heads = np.concatenate([own, links[1 - side], np.full(len(other), sink)])
    room = np.concatenate([groups.size[own], np.full(links.shape[1], total + 1)])
    room = np.append(room, np.minimum(limit * groups.size[other], total + 1))
    places = tails.astype(np.int32), heads.astype(np.int32)
    network = csr_array((room.astype(np.int32), places), shape=(sink + 1, sink + 1))
    best = maximum_flow(network, source, sink)
    reached = np.zeros(sink + 1, dtype=bool)
    reached[breadth_first_order(network - best.flow > 0, source, return_predecessors=False)] = True
    return own[reached[own]], other[~reached[other]]
