"""Full matching as a least-cost edge cover, by assignment.

Anyone can join their nearest partner. Pairing two subjects instead saves the sum of their nearest
costs less their own, so the best full matching is the assignment that saves the most, with
whoever is left joined to their nearest.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from effmod.data._types import Floats, Ints
from effmod.matching._groups import Groups
from effmod.matching._problem import places_of


def cover_all(groups: Groups) -> tuple[Ints, Ints]:
    """The best links among all pairs, and their counts, for sets of any size."""
    cost = groups.all_costs(*groups.sides)
    nearest = np.append(cost.argmin(axis=1) + groups.n_treated, cost.argmin(axis=0))
    least = np.minimum(np.append(cost.min(axis=1), cost.min(axis=0)), groups.forfeit)
    # An entry for each subject, who saves their nearest cost if paired.
    who = np.repeat(np.arange(len(least)), groups.size)
    saved = least[who]
    rows, columns = np.flatnonzero(who < groups.n_treated), np.flatnonzero(who >= groups.n_treated)
    by_subject = cost if len(who) == len(least) else cost[who[rows]][:, who[columns] - len(cost)]
    change = by_subject - saved[rows, None]
    change -= saved[columns]
    i, j = linear_sum_assignment(np.minimum(change, 0, out=change))
    pairs = np.array([rows[i], columns[j]])[:, change[i, j] < 0]
    saved[pairs] = 0
    left = who[(saved > 0) & (saved < groups.forfeit)]
    return _with_ties(groups, cost, np.hstack([who[pairs], np.sort([left, nearest[left]], axis=0)]))


def _with_ties(groups: Groups, cost: Floats, couples: Ints) -> tuple[Ints, Ints]:
    """The couples as links and counts, with the links that a lone partner has at the same cost."""
    links = groups.merged(couples)
    lone = groups.loads(links, groups.counts(links, couples)) <= groups.size
    rows, columns = links[0], links[1] - groups.n_treated
    used, (by_row, by_column) = cost[rows, columns], lone[links]
    i, across = places_of(cost[rows[by_row]] == used[by_row, None])
    down, j = places_of(cost.take(columns[by_column], axis=1) == used[by_column])
    links = groups.merged(
        links,
        groups.links_at(rows[by_row][i], across),
        groups.links_at(down, columns[by_column][j]),
    )
    return links, groups.counts(links, couples)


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
