"""A stratum as full matching sees it: groups of identical subjects, joined by links.

Groups are numbered with the treated first. Links are an array with a row of treated groups above
a row of control groups, and a link's count says how many treated-control couples it carries.
"""

import numpy as np

from effmod.data._types import Bools, Floats, Ints
from effmod.matching._problem import Subjects

# Every couple costs this much beyond its distance, a few billionths of the longest. So of two
# equally close matchings, the one with fewer couples wins, and it has more and smaller sets.
_TOLL = 16


class Groups:
    def __init__(self, subjects: Subjects, treated: Ints, controls: Ints) -> None:
        self.subjects, self.members = subjects, np.append(treated, controls)
        new = np.diff(subjects.pattern[self.members], prepend=-1) != 0
        new[len(treated)] = True
        self.start = np.flatnonzero(new)
        self.size = np.diff(self.start, append=len(new))
        #: The position in `subjects` of each group's first member.
        self.first = self.members[self.start]
        self.n_treated = int(new[: len(treated)].sum())
        numbers = np.arange(len(self.size))
        self.sides = numbers[: self.n_treated], numbers[self.n_treated :]
        # Costs are whole numbers, so that they add exactly and equal distances tie.
        longest = 2 * subjects.all_distances(self.first[:1], self.first).max()
        steps = 2 ** min(32, 48 - len(new).bit_length())
        self._scale = steps / (longest or 1.0)
        #: A cost above any matching's total.
        self.forfeit = float(len(new) * (steps + _TOLL))

    def costs(self, links: Ints) -> Floats:
        return self._whole(self.subjects.distances(*self.first[links]))

    def all_costs(self, rows: Ints, columns: Ints) -> Floats:
        """From each of some groups to each of others; infinite outside the calipers."""
        treated, controls = self.first[rows], self.first[columns]
        cost = self._whole(self.subjects.all_distances(treated, controls))
        if self.subjects.has_calipers:
            cost[~self.subjects.allowed(treated[:, None], controls)] = np.inf
        return cost

    def _whole(self, distance: Floats) -> Floats:
        distance *= self._scale
        np.rint(distance, out=distance)
        distance += _TOLL
        return distance

    def links_at(self, rows: Ints, columns: Ints) -> Ints:
        """The links at these places in a table of all treated groups by all control groups."""
        return np.array([rows, columns + self.n_treated])

    def merged(self, *links: Ints) -> Ints:
        """Each of the links once, in order."""
        keys = np.sort(self._keys(np.hstack(links)))
        return np.array(np.divmod(keys[np.diff(keys, prepend=-1) > 0], len(self.size)))

    def counts(self, links: Ints, couples: Ints) -> Ints:
        """How often each of the ordered links occurs among the couples."""
        places = np.searchsorted(self._keys(links), self._keys(couples))
        return np.bincount(places, minlength=links.shape[1])

    def _keys(self, links: Ints) -> Ints:
        return links[0].astype(np.int64) * len(self.size) + links[1]

    def loads(self, links: Ints, counts: Ints) -> Ints:
        """The number of couples that each group is in."""
        return np.bincount(links.ravel(), np.tile(counts, 2), len(self.size)).astype(np.int64)

    def overfull(self, links: Ints, counts: Ints, limit: int) -> Bools:
        """The groups in which someone has more partners than the limit."""
        return self.loads(links, counts) > limit * self.size

    def least(self, links: Ints, costs: Floats) -> Floats:
        """The cost of each group's cheapest link."""
        least = np.full(len(self.size), np.inf)
        for ends in links:
            np.minimum.at(least, ends, costs)
        return least

    def couples(self, links: Ints, counts: Ints) -> tuple[Ints, Ints]:
        """The treated and the control of each couple, dealt in turn round each group's members."""
        treated, controls = (
            self.members[self.start[ends] + arrivals(ends) % self.size[ends]]
            for ends in np.repeat(links, counts, axis=1)
        )
        return treated, controls


def arrivals(numbers: Ints) -> Ints:
    """How many times each entry's value has occurred before it."""
    order = np.argsort(numbers, kind="stable")
    before = np.empty(len(order), dtype=np.intp)
    before[order] = np.arange(len(order)) - np.searchsorted(numbers[order], numbers[order])
    return before
