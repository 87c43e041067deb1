"""Full matching as a least-cost edge cover, by assignment.

Anyone can join their nearest partner. Pairing two subjects instead saves the sum of their nearest
costs less their own, so the best full matching is the assignment that saves the most, with
whoever is left joined to their nearest.

Someone whose set would grow too large is rationed: no one may simply join them, and each further
place in their set enters the assignment as a copy of them. If no other set then outgrows the
limit, the matching is the best within it.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from effmod.data._types import Bools, Floats, Ints
from effmod.matching._groups import Groups
from effmod.matching._spread import spread_evenly


def cover_all(groups: Groups, limit: int, max_entries: float) -> tuple[Ints, Ints] | None:
    """The best links and their counts, with at most `limit` partners each; None if too large."""
    cost = groups.all_costs(*groups.sides)
    rationed = np.zeros(len(groups.size), dtype=bool)
    while True:
        copies = np.where(rationed, groups.size * (limit - 1), 0)
        if np.prod([(groups.size + copies)[side].sum() for side in groups.sides]) > max_entries:
            return None
        links, counts = _with_ties(groups, cost, _assign(groups, cost, rationed, copies))
        even = spread_evenly(groups, links, counts)
        if not groups.overfull(links, even, limit).any():
            return links, even
        rationed = _ration_more(groups, cost, rationed, links, counts, limit)


def _assign(groups: Groups, cost: Floats, rationed: Bools, copies: Ints) -> Ints:
    """The two groups of each couple in the best matching under this rationing."""
    nearest, least = _nearest_open(groups, cost, rationed)
    # An entry for each subject, who saves their nearest cost if paired, then one for each copy.
    who = np.repeat(np.tile(np.arange(len(copies)), 2), np.append(groups.size, copies))
    saved = np.where(np.arange(len(who)) < len(groups.members), least[who], 0)
    rows, columns = np.flatnonzero(who < groups.n_treated), np.flatnonzero(who >= groups.n_treated)
    change = cost[np.ix_(who[rows], who[columns] - groups.n_treated)]
    change -= saved[rows, None]
    change -= saved[columns]
    i, j = linear_sum_assignment(np.minimum(change, 0, out=change))
    pairs = np.array([rows[i], columns[j]])[:, change[i, j] < 0]
    saved[pairs] = 0
    left = who[(saved > 0) & (saved < groups.forfeit)]
    return np.hstack([who[pairs], np.sort([left, nearest[left]], axis=0)])


def _nearest_open(groups: Groups, cost: Floats, rationed: Bools) -> tuple[Ints, Floats]:
    """Each group's nearest partner who is not rationed, and its cost: the forfeit if none."""
    nearest, least = [], []
    for others, table in zip(groups.sides[::-1], (cost, cost.T), strict=True):
        options = np.where(rationed[others], np.inf, table)
        nearest.append(others[options.argmin(axis=1)])
        least.append(options.min(axis=1))
    return np.concatenate(nearest), np.minimum(np.concatenate(least), groups.forfeit)


def _with_ties(groups: Groups, cost: Floats, couples: Ints) -> tuple[Ints, Ints]:
    """The couples as links and counts, with the links that a lone partner has at the same cost."""
    links = groups.merged(couples)
    lone = groups.loads(links, groups.counts(links, couples)) <= groups.size
    rows, columns = links[0], links[1] - groups.n_treated
    used, (by_row, by_column) = cost[rows, columns], lone[links]
    i, across = np.nonzero(cost[rows[by_row]] == used[by_row, None])
    down, j = np.nonzero(cost[:, columns[by_column]] == used[by_column])
    links = groups.merged(
        links,
        groups.links_at(rows[by_row][i], across),
        groups.links_at(down, columns[by_column][j]),
    )
    return links, groups.counts(links, couples)


def _ration_more(
    groups: Groups, cost: Floats, rationed: Bools, links: Ints, counts: Ints, limit: int
) -> Bools:
    """Ration the overfull and, to save rounds, as many again where their partners will go next."""
    excess = np.maximum(groups.loads(links, counts) - limit * groups.size, 0)
    rationed, used = rationed | (excess > 0), links[:, counts > 0]
    for side, table in enumerate((cost.T, cost)):
        hosts, movers = groups.sides[side], np.unique(used[1 - side, excess[used[side]] > 0])
        if len(movers):
            options = table[movers - groups.sides[1 - side][0]]
            detour = (options - options.min(axis=1, keepdims=True)).min(axis=0)
            detour[rationed[hosts]] = np.inf
            n_more = rationed[hosts].sum() + 2 * excess[hosts].sum() // limit
            next_in_line = np.argsort(detour, kind="stable")[:n_more]
            rationed[hosts[next_in_line[detour[next_in_line] < np.inf]]] = True
    return rationed


def worthwhile(groups: Groups, links: Ints) -> Ints:
    """The links that save something; no other can be in the best matching."""
    costs = groups.costs(links)
    return links[:, costs < groups.least(links, costs)[links].sum(axis=0)]


def cover_graph(groups: Groups, links: Ints) -> Ints:
    """The best counts on these ordered, worthwhile links, for sets of any size."""
    costs = groups.costs(links)
    saving = groups.least(links, costs)[links].sum(axis=0) - costs
    # An edge from each member of one group to each member of the other.
    n_edges = groups.size[links].prod(axis=0)
    link = np.repeat(np.arange(len(costs)), n_edges)
    within = np.arange(len(link)) - (np.cumsum(n_edges) - n_edges)[link]
    edges = groups.start[links][:, link] + np.divmod(within, groups.size[links[1]][link])
    pairs = np.searchsorted(groups.start, _best_pairs(edges, saving[link]), side="right") - 1
    return _join_the_rest(groups, links, costs, pairs)


def _best_pairs(edges: Ints, saving: Floats) -> Ints:
    """The edges of the matching, of any size, that saves the most."""
    (rows, i), (columns, j) = sorted(
        (np.unique(ends, return_inverse=True) for ends in edges), key=lambda side: len(side[0])
    )
    # Each row has a column for going without. They lie on the diagonal, where SciPy looks first.
    n, alone = len(rows), np.arange(len(rows))
    cost = saving.max() + 1 - np.append(saving, np.zeros(n))
    places = np.append(i, alone).astype(np.int32), np.append(j + n, alone).astype(np.int32)
    i, j = min_weight_full_bipartite_matching(csr_array((cost, places), (n, n + len(columns))))
    return np.sort([rows[i[j >= n]], columns[j[j >= n] - n]], axis=0)


def _join_the_rest(groups: Groups, links: Ints, costs: Floats, pairs: Ints) -> Ints:
    counts = groups.counts(links, pairs)
    left, least = groups.size - groups.loads(links, counts), groups.least(links, costs)
    for ends in links:
        nearest = np.flatnonzero(costs == least[ends])
        who, first = np.unique(ends[nearest], return_index=True)
        counts[nearest[first]] += left[who]
    return counts
