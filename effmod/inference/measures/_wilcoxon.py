"""Wilcoxon's signed rank statistic within cells, at any τ, without sorting again.

The sum of signed ranks of d - τ counts the Walsh averages (dᵢ + dⱼ)/2, i ≤ j, above τ, less
those below. So it falls in steps at the Walsh averages. Between steps the only ties are equal
differences, and Σq² is constant; at a step, new ties and zeros can only lower it. The deviates
between steps are therefore exactly monotone, and no deviate at a step is nearer to 0 than its
numerator over that constant variance.
"""

from functools import cached_property
from typing import Any

import numpy as np

from effmod.data._errors import InputError
from effmod.data._sets import MatchedSets
from effmod.data._subgroups import Subgroups
from effmod.data._types import Floats, Ints
from effmod.inference._statistic import (
    Axis,
    CellStatistic,
    Moments,
    Plateau,
    cell_members,
    commonest,
    distinct_values,
    pair_moments,
)
from effmod.inference.measures._measure import Measure

# Millions of values are handled in blocks of this many, whose temporaries stay in the cache.
_BLOCK = 2**16
# The plateaus that are remembered: enough for the searches of one scan of Γ.
_KEPT = 256


def wilcoxon(sets: MatchedSets) -> Measure:
    if not sets.all_pairs:
        raise InputError(
            "Wilcoxon scores need pairs, but some sets are larger. Use scores='huber'."
        )
    return Measure(
        scores="wilcoxon",
        statistic=WilcoxonStatistic,
        arguments={"scores": "'wilcoxon'"},
        about="Hodges-Lehmann estimates, treated minus control: typical shifts, not means",
        scores_name="Wilcoxon signed ranks",
        method="The deviates used Wilcoxon signed ranks, ranked within each {cell}.",
        score_axis="Signed rank of the {difference}, within its {cell}",
        score_caption="Ranks run up to the number of sets ranked together, so widths differ.",
    )


class _Cell:
    """One cell's distinct differences in rising order, with their counts."""

    def __init__(self, differences: Floats, tolerance: float) -> None:
        values, self.counts = distinct_values(differences, tolerance)
        self.padded = np.concatenate([[-np.inf], values, [np.inf]])
        self.below = np.zeros(len(values) + 1, dtype=np.int64)
        np.cumsum(self.counts, out=self.below[1:])
        self.n = len(differences)
        self.rank_sum = self.n * (self.n + 1) // 2
        # Σ i², less what averaging the ranks within each group of ties takes away.
        ties = self.counts[self.counts > 1].astype(float)
        self.squares = self.rank_sum * (2 * self.n + 1) // 3 - float((ties**3 - ties).sum()) / 12
        self._last: dict[int, dict[int, tuple[int, Ints, Floats, Floats]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": {}}

    @property
    def values(self) -> Floats:
        return self.padded[1:-1]

    def plateau(self, edge: float) -> tuple[int, float, float]:
        """The sum of signed ranks just above `edge`, and the Walsh averages on either side."""
        values, padded = self.values, self.padded
        split = int(values.searchsorted(edge, "right"))
        n_negative = int(self.below[split])
        not_above = n_negative * (n_negative + 1) // 2
        left, right = 2 * padded[split], 2 * padded[split + 1]
        # A search ends with probes so close together that few values change partners.
        blocks = self._last.pop(split, None) or {}
        for start in range(split, len(values), _BLOCK):
            # Reversed, so that the keys rise: searchsorted is much faster then.
            positive = values[start : start + _BLOCK][::-1]
            keys, counts = 2 * edge - positive, self.counts[start : start + _BLOCK][::-1]
            if start in blocks:
                pairs, partners, lower, upper = blocks[start]
                moved = np.flatnonzero((keys < lower) | (keys >= upper))
                new = values[:split].searchsorted(keys[moved], "right")
                pairs += int(counts[moved] @ (self.below[new] - self.below[partners[moved]]))
                partners[moved], lower[moved], upper[moved] = new, padded[new], padded[1:][new]
            else:
                partners = _count_up_to(values[:split], keys)
                pairs = int(counts @ self.below[partners])
                lower, upper = padded[partners], padded[1:][partners]
            blocks[start] = pairs, partners, lower, upper
            not_above += pairs
            left, right = max(left, (positive + lower).max()), min(right, (positive + upper).min())
        self._last = {split: blocks}
        return self.rank_sum - 2 * not_above, left / 2, right / 2

    def sums(self, tau: float, tolerance: float) -> tuple[float, float, float]:
        """Σq, Σ|q| and Σq² at exactly `tau`, with average ranks and zeros scoring 0."""
        values = self.values
        first = values.searchsorted(tau - tolerance, "left")
        last = values.searchsorted(tau + tolerance, "right")
        n_negative, n_positive = int(self.below[first]), self.n - int(self.below[last])
        n_zero = self.n - n_negative - n_positive
        if n_zero == self.n:
            return 0.0, 0.0, 0.0
        mirrors, weights = 2 * tau - values[last:][::-1], self.counts[last:][::-1]
        larger = self.below[values[:first].searchsorted(mirrors - 2 * tolerance, "left")]
        not_smaller = self.below[values[:first].searchsorted(mirrors + 2 * tolerance, "right")]
        total = (
            (n_positive * (n_positive + 1) - n_negative * (n_negative + 1)) // 2
            + n_zero * (n_positive - n_negative)
            + int(weights @ (n_negative - not_smaller - larger))
        )
        tied = (not_smaller - larger).astype(float)
        merged = float((weights * tied * (weights + tied)).sum()) / 4
        zeros = n_zero * ((n_zero + 1) / 2) ** 2
        return total, self.rank_sum - n_zero * (n_zero + 1) // 2, self.squares - zeros - merged


def _count_up_to(values: Floats, keys: Floats) -> Ints:
    """How many of the sorted values are at most each of the rising keys."""
    first, last = values.searchsorted(keys[[0, -1]], "right")
    return first + values[first:last].searchsorted(keys, "right")


class WilcoxonStatistic(CellStatistic):
    """Signed ranks of the pair differences, ranked within each cell.

    A pair scores q = sign(d - τ) · rank |d - τ|. Under Γ, Σq has a mean of at most
    Σ|q| (Γ - 1)/(Γ + 1), and there the variance Σq² · 4Γ/(Γ + 1)².

    References
    ----------
    Rosenbaum, "Observational Studies", chapter 4.
    """

    stepped = True

    def __init__(self, sets: MatchedSets, subgroups: Subgroups, axis: Axis) -> None:
        cells, n_cells = subgroups.cells, subgroups.n_cells
        self.axis = axis
        self._sets, self._labels = sets, cells
        differences = sets.differences()
        self._cells = [_Cell(differences[i], axis.tolerance) for i in cell_members(cells, n_cells)]
        self._rank_sums = np.array([cell.rank_sum for cell in self._cells], dtype=float)
        self._squares = np.array([cell.squares for cell in self._cells])

    def moments(self, tau: float, gamma: float) -> Moments:
        total, absolute, squares = self._sums(tau) if tau else self._at_zero
        return pair_moments(total, absolute, squares, gamma)

    def _sums(self, tau: float) -> Floats:
        return np.array(
            [cell.sums(tau, self.axis.tolerance) for cell in self._cells], dtype=float
        ).T

    # Ranks do not depend on Γ, so the places that many searches visit are ranked once.
    @cached_property
    def _at_zero(self) -> Floats:
        return self._sums(0.0)

    @cached_property
    def _visited(self) -> dict[float, list[tuple[int, float, float]]]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_at_zero", "_visited")}

    def plateau(self, tau: float, gamma: float) -> Plateau:
        edge = tau + self.axis.tolerance
        if (found := self._visited.get(tau)) is None:
            if len(self._visited) > _KEPT:
                self._visited.clear()
            found = self._visited[tau] = [cell.plateau(edge) for cell in self._cells]
        totals, lefts, rights = zip(*found, strict=True)
        moments = pair_moments(np.array(totals, float), self._rank_sums, self._squares, gamma)
        return moments, min(max(lefts), edge), max(min(rights), edge)

    def is_monotone(self, value: float, moments: Moments, gamma: float) -> bool:
        # The smaller variance at a step pushes a negative deviate further down. That can
        # outweigh the step itself only if a group of ties is comparable to the deviation.
        return value >= 0 or all(
            (1 - value) * gamma * cell.counts.max() < cell.squares**0.5 for cell in self._cells
        )

    def landmarks(self, low: float, high: float, count: int) -> Floats:
        values, counts = distinct_values(self._sets.differences(), self.axis.tolerance)
        return commonest(values, counts, low, high, count)

    def set_scores(self, tau: float) -> Floats:
        shifted = self._sets.differences() - tau
        shifted[np.abs(shifted) <= self.axis.tolerance] = 0.0
        ranks = np.empty(len(shifted))
        for members in cell_members(self._labels, len(self._cells)):
            sizes = np.abs(shifted[members])
            levels, counts = distinct_values(sizes, self.axis.tolerance)
            average_ranks = np.cumsum(counts) - (counts - 1) / 2
            ranks[members] = average_ranks[levels.searchsorted(sizes, "right") - 1]
        return np.sign(shifted) * ranks
