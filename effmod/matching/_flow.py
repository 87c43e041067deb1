"""Full matching with a limit on a set's size: a least-cost flow, by linear programming.

Each subject is in at least one couple and at most `limit`. The most treated that can be kept and
the most controls can be had together (Mendelsohn and Dulmage), so a maximum flow finds each number
and the programme then minimises the cost. Its matrix is a network's, so its solution is whole.
"""

from itertools import count

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csc_array, csr_array
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from effmod.data._types import Floats, Ints
from effmod.matching._calipers import has_partner
from effmod.matching._graph import near_pairs
from effmod.matching._groups import Groups, arrivals

# The links that a group brings to the programme at a time.
_FEW = 4
# Whole costs in this unit are well above the solver's tolerance and well below its infinity.
_UNIT = 2.0**16
# The most pairs priced in one table.
_TABLE = 25_000_000
# Once the programmes have had this many links in all, a round must gain this share to earn another.
_PATIENCE = 50_000
_GAIN = 0.01


def flow_on(groups: Groups, links: Ints) -> Ints:
    """The best counts on these links, for sets of any size."""
    alone = np.where(np.bincount(links.ravel(), minlength=len(groups.size)), 0, groups.size)
    n_short = [int(alone[side].sum()) for side in groups.sides]
    return _solve(groups, links, len(groups.members), n_short)[0]


def limited_flow(groups: Groups, near: Ints, start: Ints, limit: int) -> tuple[Ints, Ints, bool]:
    """Links and counts with at most `limit` partners each, and whether they are surely the best.

    Begins with `start` and the best few of `near`. Each round adds the links that the programme's
    prices show to be worth having; if all pairs hold none, that proves the optimum.
    """
    costs = groups.costs(near)
    best = _best_few(near, costs - groups.least(near, costs)[near].sum(axis=0))
    links, n_short = _make_room(groups, groups.merged(start, best), limit)
    treated, controls = groups.sides
    n_hands = min(
        int(np.ceil(np.sqrt(len(treated) * len(controls) / _TABLE))), *map(len, groups.sides)
    )
    before, work = np.inf, 0
    for turn in count():
        counts, prices = _solve(groups, links, limit, n_short)
        total, work = float(counts @ groups.costs(links)), work + len(counts)
        if work > _PATIENCE and total > before * (1 - _GAIN):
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
            links, before = more, total
        elif n_hands > 1:
            break
        else:
            # Links that are priced at their cost are the ties, along which sets can be evened.
            excess = groups.all_costs(treated, controls) - prices[treated, None] - prices[controls]
            tied = groups.merged(links, groups.links_at(*np.nonzero(excess < 0.5)))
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


def _make_room(groups: Groups, links: Ints, limit: int) -> tuple[Ints, list[int]]:
    """Add links until as many can be kept as on all pairs; count those of each side who cannot."""
    subjects, first, n_short = groups.subjects, groups.first, []
    for side in (0, 1):
        n_hands = 1
        while True:
            short, crowded, others = _crowded(groups, links, limit, side)
            if subjects.has_calipers and len(crowded) and len(others):
                crowded = crowded[has_partner(subjects, first[crowded], first[others])]
            if not len(crowded) or not len(others):
                break
            # They may all want the same few: deal both sides into more hands that search apart.
            n_hands = min(n_hands, len(crowded), len(others))
            found = near_pairs(subjects, first[crowded], first[others], _FEW, n_hands)
            links = groups.merged(links, np.sort([crowded[found[0]], others[found[1]]], axis=0))
            n_hands *= 4
        n_short.append(short)
    return links, n_short


def _crowded(groups: Groups, links: Ints, limit: int, side: int) -> tuple[int, Ints, Ints]:
    """Give as many of one side as possible a partner along the links.

    Returns how many are left, the groups that compete with them, and the groups of the other side
    that those have no link to. Only a link between these last two can leave fewer.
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
    return int(total - best.flow_value), own[reached[own]], other[~reached[other]]


def _solve(groups: Groups, links: Ints, limit: int, n_short: list[int]) -> tuple[Ints, Floats]:
    """The best counts on the links, and each group's price."""
    n, m, size = len(groups.size), links.shape[1], groups.size
    # Unknowns: the counts, then each group's couples beyond one a member, then its members left
    # out. Equations: one for each group's size, then one for each side's number left out.
    group, link, side = np.arange(n), np.arange(m), (np.arange(n) >= groups.n_treated).astype(int)
    rows = np.concatenate([*links, group, group, n + side])
    columns = np.concatenate([link, link, m + group, m + n + group, m + n + group])
    signs = np.repeat([1.0, -1.0, 1.0], [2 * m, n, 2 * n])
    most = np.concatenate([np.full(m, np.inf), (limit - 1) * size, np.take(n_short, side)])
    most[m + n :] = np.minimum(most[m + n :], size)
    result = linprog(
        np.append(groups.costs(links) / _UNIT, np.zeros(2 * n)),
        A_eq=csc_array((signs, (rows.astype(np.int32), columns.astype(np.int32)))),
        b_eq=np.append(size, n_short),
        bounds=np.column_stack([np.zeros_like(most), most]),
        # It ends at a vertex, as the simplex method does, and is faster on large strata.
        method="highs-ipm",
    )
    if not result.success:
        raise RuntimeError(f"SciPy's solver failed to match a stratum: {result.message}")
    return np.rint(result.x[:m]).astype(np.int64), result.eqlin.marginals[:n] * _UNIT
