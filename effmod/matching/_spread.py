"""Among equal distances, move subjects from larger sets to smaller ones."""

import numpy as np

from effmod.data._types import Ints
from effmod.matching._groups import Groups


def spread_evenly(groups: Groups, links: Ints, counts: Ints) -> Ints:
    """Counts of the same cost, at which no one has an equally near set smaller by two or more.

    The counts must be the best on these links. Then whoever moves is in one couple only, and the
    sets keep one treated or one control.
    """
    loads, size = groups.loads(links, counts), groups.size
    if (loads <= 2 * size).all():
        return counts
    # A choice is a run of links that leave one group at one cost.
    link, costs = np.tile(np.arange(len(counts)), 2), np.tile(groups.costs(links), 2)
    movers, hosts = links.ravel(), links[::-1].ravel()
    order = np.lexsort([costs, movers])
    link, hosts = link[order], hosts[order]
    new = (np.diff(movers[order], prepend=-1) != 0) | (np.diff(costs[order], prepend=-1) != 0)
    tied = ~(new & np.append(new[1:], True))
    link, hosts, starts = link[tied], hosts[tied], np.flatnonzero(new[tied])
    ends, counts = np.append(starts[1:], len(link)), counts.copy()
    while len(starts):
        largest, smallest = _extremes(loads[hosts], size[hosts], counts[link])
        gaps = np.maximum.reduceat(largest, starts) - np.minimum.reduceat(smallest, starts)
        if gaps.max() < 2:
            break
        for start, end in zip(starts[gaps >= 2], ends[gaps >= 2], strict=True):
            _level(link[start:end], hosts[start:end], counts, loads, size)
    return counts


def _extremes(loads: Ints, size: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """The most couples of a member of each host that has a mover to give up, and the fewest."""
    return np.where(counts > 0, -(-loads // size), 0), loads // size


def _level(link: Ints, hosts: Ints, counts: Ints, loads: Ints, size: Ints) -> None:
    """Even out one choice, in place. Each move lowers the sum of the sets' squared sizes."""
    while True:
        largest, smallest = _extremes(loads[hosts], size[hosts], counts[link])
        high, low = largest.argmax(), smallest.argmin()
        if largest[high] - smallest[low] < 2:
            return
        a, b = hosts[high], hosts[low]
        to_level = (loads[a] * size[b] - loads[b] * size[a]) // (size[a] + size[b])
        moved = min(max(to_level, 1), counts[link[high]])
        counts[link[[high, low]]] += [-moved, moved]
        loads[[a, b]] += [-moved, moved]
