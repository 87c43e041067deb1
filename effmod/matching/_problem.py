"""The subjects to be matched, as the solvers see them."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from effmod.data._types import Bools, Floats, Ints

# From this many coordinates a matrix product is the faster way to all the distances. Those whose
# square is below this share of a point's own would lose over two digits, and are taken directly.
_WIDE, _CLOSE = 24, 0.02


def places_of(table: Bools) -> tuple[Ints, Ints]:
    """As `np.nonzero`, which is slow in two dimensions."""
    return np.divmod(np.flatnonzero(table), table.shape[1] or 1)


@dataclass(frozen=True, eq=False)
class Subjects:
    """Everyone's coordinates. Solvers refer to subjects by their position here."""

    #: Euclidean distance between rows of this is the matching distance.
    points: Floats
    #: A column per caliper, the tightest first, and the widths in the same units.
    bounded: Floats
    widths: Floats
    #: Equal for subjects who are identical in every covariate; never falls with position.
    pattern: Ints
    #: How many threads a search among them may use.
    threads: int = 1

    def part(self, rows: Ints, threads: int) -> "Subjects":
        """These subjects, among whom identical ones must be side by side."""
        pattern = np.cumsum(np.diff(self.pattern[rows], prepend=self.pattern[rows[0]]) != 0)
        return Subjects(self.points[rows], self.bounded[rows], self.widths, pattern, threads)

    @property
    def has_calipers(self) -> bool:
        return len(self.widths) > 0

    def allowed(self, a: Ints, b: Ints) -> Bools:
        """Whether the calipers permit each pair; a and b broadcast."""
        ok = np.ones(np.broadcast_shapes(a.shape, b.shape), dtype=bool)
        for values, width in zip(self.bounded.T, self.widths, strict=True):
            gaps = values[a] - values[b]
            ok &= np.abs(gaps, out=gaps) <= width
        return ok

    def distances(self, a: Ints, b: Ints) -> Floats:
        """The distance within each pair (a[i], b[i])."""
        result = np.empty(len(a))
        step = 1 + 500_000 // self.points.shape[1]
        for start in range(0, len(a), step):
            part = slice(start, start + step)
            gap = self.points[a[part]] - self.points[b[part]]
            result[part] = np.sqrt(np.einsum("ij,ij->i", gap, gap))
        return result

    def all_distances(self, a: Ints, b: Ints) -> Floats:
        """The distance from each of a to each of b."""
        first, second = self.points[a], self.points[b]
        if first.shape[1] < _WIDE:
            return cdist(first, second)
        # |x|² + |y|² - 2xy is a matrix product, but it loses its digits for a close pair.
        own, other = (np.einsum("ij,ij->i", side, side) for side in (first, second))
        left = np.column_stack([-2 * first, own, np.ones(len(a))])
        squares = left @ np.column_stack([second, np.ones(len(b)), other]).T
        close = places_of(squares < _CLOSE * own[:, None])
        squares[close] = 0.0
        distances = np.sqrt(squares, out=squares)
        distances[close] = self.distances(a[close[0]], b[close[1]])
        return distances
