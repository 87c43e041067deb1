"""The cheapest counts on given links, by the primal-dual method for least-cost flows.

Each group has a quota of couples and a price. The quota costs a forfeit for each member below the
group's size, and nothing from there to the limit. Throughout, no link costs less than its ends'
prices, a link in use costs just that, and each quota is the best at its price. So once every group
has its quota of couples, the counts are the cheapest. Costs are whole numbers, and add exactly.

References
----------
Ahuja, Magnanti and Orlin, "Network Flows: Theory, Algorithms, and Applications", chapter 9.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra, maximum_flow

from effmod.data._types import Floats, Ints
from effmod.matching._groups import Groups


def least_cost(
    groups: Groups, links: Ints, limit: int, known: tuple[Ints, Floats] | None = None
) -> tuple[Ints, Floats]:
    """The best counts on the links, with at most `limit` partners each; and each group's price.

    `known` is such a result from before some of the links were added, which is then only mended.
    """
    costs, size = groups.costs(links), groups.size
    counts, prices = known or (np.zeros(len(costs), np.int64), np.zeros(len(size)))
    prices = prices.copy()
    np.minimum.at(prices, links[0], costs - prices[links[1]])
    counts = counts * (costs == prices[links].sum(axis=0))
    most = np.minimum(limit * size, len(groups.members))
    quotas = groups.loads(links, counts).clip(
        np.select([prices < 0, prices < groups.forfeit], [most, size], 0),
        np.select([prices <= 0, prices <= groups.forfeit], [most, size], 0),
    )
    for side in (1, 0):
        _settle(groups, links[[side, 1 - side]], costs, most, side, counts, prices, quotas)
    return counts, prices


def _settle(
    groups: Groups,
    links: Ints,
    costs: Floats,
    most: Ints,
    side: int,
    counts: Ints,
    prices: Floats,
    quotas: Ints,
) -> None:
    """Change the last three until none of this side is short of its quota, nor any other over it.

    Couples flow from `links[0]`, on this side, to `links[1]`. Each round moves the prices by the
    distances to the nearest outlet, which makes every shortest path free, and fills those paths.
    """
    (tails, heads), size, n = links, groups.size, len(groups.size)
    own, everyone = (np.arange(n) >= groups.n_treated) == side, np.arange(n)
    sign = np.where(own, 1, -1)
    while (excess := sign * (quotas - groups.loads(links, counts))).max() > 0:
        # The outlets: a group's own deficit; or else a smaller quota here, or a larger one there.
        deficit, spare = (-excess).clip(min=0), np.where(own, quotas > size, quotas >= size)
        room = np.where(own, quotas - size * spare, np.where(spare, most, size) - quotas)
        toll = sign * (groups.forfeit * ~spare - prices)
        slack, used = costs - prices[tails] - prices[heads], np.flatnonzero(counts)
        outlets = np.flatnonzero(room + deficit)
        backwards = _graph(
            n + 1,
            (heads, tails, slack),
            (tails[used], heads[used], np.zeros(len(used))),
            (np.full(len(outlets), n), outlets, (toll * (deficit == 0))[outlets]),
        )
        distance = dijkstra(backwards, indices=n)[:n]
        distance = distance.clip(max=distance[excess > 0].max())
        prices += sign * distance
        free = np.flatnonzero(slack == distance[tails] - distance[heads])
        network = _graph(
            n + 2,
            (tails[free], heads[free], np.full(len(free), excess.clip(min=0).sum())),
            (heads[free], tails[free], counts[free]),
            (np.full(n, n + 1), everyone, excess.clip(min=0)),
            (everyone, np.full(n, n), deficit + room * (toll == distance)),
        ).astype(np.int32)
        network.eliminate_zeros()
        flow = csr_array(maximum_flow(network, n + 1, n).flow)
        counts[free] += flow[tails[free], heads[free]] if len(free) else 0
        quotas -= sign * (-flow[[n]].toarray()[0, :n] - deficit).clip(min=0)


def _graph(n: int, *arcs: tuple[Ints, Ints, Floats | Ints]) -> csr_array:
    """From lists of arcs, each with its tails, heads and values. A value of 0 is still an arc."""
    tails, heads, values = map(np.concatenate, zip(*arcs, strict=True))
    return csr_array((values, (tails.astype(np.int32), heads.astype(np.int32))), (n, n))
