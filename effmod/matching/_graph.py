"""A sparse graph of candidate pairs that still holds a matching of the largest size.

Rows and columns are rising positions in `Subjects`; a row is repeated once for each control that
it seeks. An edge is a pair of positions in those two arrays.
"""

from collections.abc import Iterator

import numpy as np

from effmod.data._types import Bools, Floats, Ints
from effmod.matching._calipers import has_partner, largest_matching, some_partner
from effmod.matching._nearest import nearest
from effmod.matching._problem import Subjects

N_NEIGHBOURS = 30
# Edges from one row to the members of one group of identical columns.
_COPIES = 4
# Extra weight on the caliper axes when looking for stand-ins for a partner.
_PULL = 5.0


def candidate_pairs(
    subjects: Subjects, rows: Ints, turn: Ints, columns: Ints
) -> tuple[Ints, Ints, Ints]:
    """Return the edges' two ends, and each row's column in a greedy matching, or -1."""
    search = _Neighbours(subjects, rows, columns, N_NEIGHBOURS + int(turn.max()))
    greedy, free = np.full(len(rows), -1), np.ones(len(columns), dtype=bool)
    edges = [search.edges(np.arange(len(rows)), np.arange(len(columns)))]
    # A greedy matching shows who is crowded out; they look again among the columns left free.
    for now in range(int(turn.max()) + 1):
        _take_greedily(search, edges[0][:, turn[edges[0][0]] == now], greedy, free)
        edges += _widen(search, np.flatnonzero(turn == now), greedy, free)
    if subjects.has_calipers and (greedy < 0).any():
        for pairs in _largest_matchings(subjects, rows, turn, columns, int(turn[greedy < 0].min())):
            edges += [pairs, search.alternatives(pairs)]
    ends = np.hstack(edges)
    keys = np.sort(ends[0].astype(np.int64) * len(columns) + ends[1])
    keys = keys[np.diff(keys, prepend=-1) > 0]
    return keys // len(columns), keys % len(columns), greedy


def near_pairs(subjects: Subjects, rows: Ints, columns: Ints, k: int, n_hands: int = 1) -> Ints:
    """Edges from each row to about k near columns, and to at least one if the calipers permit."""
    search = _Neighbours(subjects, rows, columns, k)
    edges = search.in_hands(np.arange(len(rows)), np.arange(len(columns)), n_hands)
    alone = np.flatnonzero(np.bincount(edges[0], minlength=len(rows)) == 0)
    if not len(alone):
        return edges
    partner = some_partner(subjects, rows[alone], columns)
    pairs = np.array([alone, partner])[:, partner >= 0]
    return np.hstack([edges, pairs, search.alternatives(pairs)])


def _widen(search: "_Neighbours", seekers: Ints, partner: Ints, free: Bools) -> Iterator[Ints]:
    """Yield more edges, and take them greedily, until no seeker can have a free column."""
    subjects, n_hands = search.subjects, 1
    while free.any():
        seekers, left = seekers[partner[seekers] < 0], np.flatnonzero(free)
        if subjects.has_calipers and len(seekers):
            seekers = seekers[has_partner(subjects, search.rows[seekers], search.columns[left])]
        possible = min(len(seekers), len(left))
        if not possible:
            return
        n_hands = min(n_hands, possible)
        found = search.in_hands(seekers, left, n_hands)
        yield found
        taken = _take_greedily(search, found, partner, free)
        if taken < possible / 8:
            if subjects.has_calipers and n_hands * N_NEIGHBOURS >= possible:
                return
            # They all want the same few columns: deal both sides into hands that search apart.
            n_hands *= 2


def _largest_matchings(
    subjects: Subjects, rows: Ints, turn: Ints, columns: Ints, first_short: int
) -> list[Ints]:
    """For each turn that ran short, a largest matching of the rows up to that turn."""
    edges: list[Ints] = []
    for last in range(first_short, int(turn.max()) + 1):
        included = np.flatnonzero(turn <= last)
        partner = largest_matching(subjects, rows[included], columns)
        if edges and (partner >= 0).sum() == edges[-1].shape[1]:
            break
        edges.append(np.array([included, partner])[:, partner >= 0])
    return edges


def _take_greedily(search: "_Neighbours", edges: Ints, partner: Ints, free: Bools) -> int:
    """From the shortest up, take each edge whose ends are both available. Returns how many."""
    lengths = search.subjects.distances(search.rows[edges[0]], search.columns[edges[1]])
    edges = edges[:, np.argsort(lengths, kind="stable")]
    taken, step = 0, 20_000
    for start in range(0, edges.shape[1], step):
        part = edges[:, start : start + step]
        part = part[:, (partner[part[0]] < 0) & free[part[1]]]
        for row, column in zip(*part.tolist(), strict=True):
            if free[column] and partner[row] < 0:
                partner[row], free[column] = column, False
                taken += 1
    return taken


class _Neighbours:
    """Finds near columns that the calipers permit, treating identical subjects as one point."""

    def __init__(self, subjects: Subjects, rows: Ints, columns: Ints, k: int) -> None:
        self.subjects, self.rows, self.columns, self.k = subjects, rows, columns, k
        self.stretch = np.zeros(len(subjects.widths))
        if subjects.has_calipers:
            # Stretch the caliper axes until a typical neighbourhood fits inside the calipers.
            sample = subjects.points[rows[:: 1 + len(rows) // 100]]
            distinct = columns[np.unique(subjects.pattern[columns], return_index=True)[1]]
            points = subjects.points[distinct]
            furthest = points[nearest(sample, points, k, 1)[:, -1]]
            radius = np.median(np.linalg.norm(sample - furthest, axis=1))
            self.stretch = (radius or 1.0) / subjects.widths

    def place(self, who: Ints, aims: Ints, pull: float) -> Floats:
        """The coordinates of `who`, with the caliper values of `aims`."""
        bounded = self.subjects.bounded[aims] * (pull * self.stretch)
        return np.hstack([self.subjects.points[who], bounded])

    def alternatives(self, pairs: Ints) -> Ints:
        """Edges to columns near each row that could stand in for its partner under the calipers.

        A largest matching pushes many rows to the edge of a caliper, away from their neighbours.
        """
        if not pairs.size:
            return pairs
        return self.edges(pairs[0], np.arange(len(self.columns)), self.columns[pairs[1]])

    def in_hands(self, seekers: Ints, among: Ints, n_hands: int) -> Ints:
        """Deal both sides into hands, and search within each."""
        return np.hstack(
            [self.edges(seekers[h::n_hands], among[h::n_hands]) for h in range(n_hands)]
        )

    def edges(self, seekers: Ints, among: Ints, partners: Ints | None = None) -> Ints:
        rows, columns, pattern = self.rows[seekers], self.columns[among], self.subjects.pattern
        aims, pull = (rows, 1.0) if partners is None else (partners, _PULL)
        question = pattern[rows] * len(pattern) + pattern[aims]
        _, asker, asked_by = np.unique(question, return_index=True, return_inverse=True)
        _, first, size = np.unique(pattern[columns], return_index=True, return_counts=True)
        near = nearest(
            self.place(rows[asker], aims[asker], pull),
            self.place(columns[first], columns[first], pull),
            self.k,
            self.subjects.threads,
        )[asked_by]
        copies = np.minimum(size[near], _COPIES)
        # Far groups get a single edge, so a row never has more than 2k.
        copies[np.cumsum(copies - 1, axis=1) > self.k] = 1
        row = np.repeat(np.tile(np.arange(len(rows)), near.shape[1]), copies.T.ravel())
        group = np.repeat(near.T.ravel(), copies.T.ravel())
        column = first[group]
        if len(first) < len(columns):
            # Deal the edges that reach a group round its members.
            arrival = np.empty(len(group), dtype=np.intp)
            arrival[np.argsort(group, kind="stable")] = np.arange(len(group))
            column += arrival % size[group]
        kept = self.subjects.allowed(rows[row], columns[column])
        return np.array([seekers[row[kept]], among[column[kept]]])
