"""Sums of the response by bin, and the best split that they allow."""

import math
from collections.abc import Sequence

import numpy as np

from effmod.data._types import Bools, Floats, Ints
from effmod.discovery._bins import Binned

# Gains are shares of the response's variance. Closer ones are tied, and the first wins.
TIE = 1e-10
# Up to this many levels, a factor offers noise no more chances than a numeric column does.
FREE_LEVELS = 8


class Batches:
    """Sets pooled by fold and bins. All bins lie in one row, a segment for each order of a column.

    A numeric column with missing values has two segments: missing last, and missing first.
    """

    def __init__(self, columns: list[Binned], response: Floats, folds: Ints) -> None:
        self.segments = [
            (binned, shift)
            for binned in columns
            for shift in range(1 + (binned.bounds is not None and binned.column.has_missing))
        ]
        widths = [binned.n_bins for binned, _ in self.segments]
        self.starts = np.cumsum([0, *widths])
        self.n_bins = int(self.starts[-1])
        self.segment_of = np.repeat(np.arange(len(widths)), widths)
        self.factors: list[slice] = []
        #: Bins with no place in an order, which follow the majority where a node has none.
        self.loose = np.zeros(self.n_bins, dtype=bool)
        for j, (binned, shift) in enumerate(self.segments):
            if binned.bounds is None:
                self.factors.append(self.span(j))
                self.loose[self.span(j)] = True
            elif binned.column.has_missing:
                self.loose[self.starts[j] if shift else self.starts[j + 1] - 1] = True
        self.wide_factors = [span for span in self.factors if span.stop - span.start > FREE_LEVELS]
        #: Each batch's bin in each segment; its fold; and its count, sum and sum of squares.
        self.bins, self.folds, self.sums = self._pooled(response, folds)

    def span(self, segment: int) -> slice:
        return slice(self.starts[segment], self.starts[segment + 1])

    def order(self, sums: Floats) -> Ints:
        """Each node's bins, with each factor's levels in order of mean response."""
        order = np.tile(np.arange(self.n_bins), (sums.shape[1], 1))
        for span in self.factors:
            count, total = sums[0, :, span], sums[1, :, span]
            means = np.where(count > 0, np.round(total / np.maximum(count, 1), 9), np.inf)
            order[:, span] = span.start + np.argsort(means, axis=1, kind="stable")
        return order

    def left_bins(self, sums: Floats, cuts: Ints, larger_left: Bools) -> Bools:
        """Which bins go left at each node's cut. Only the cut's own segment has meaning."""
        position = np.argsort(self.order(sums)) if self.factors else np.arange(self.n_bins)
        left = position <= cuts[:, None]
        if self.loose.any():
            return np.where(self.loose & (sums[0] == 0), larger_left[:, None], left)
        return left

    def _pooled(self, response: Floats, folds: Ints) -> tuple[Ints, Ints, Floats]:
        """Pool the sets that no split can part, where the covariates have few patterns."""
        columns = [binned for binned, shift in self.segments if not shift]
        sizes = [int(folds.max()) + 1, *(binned.n_bins for binned in columns)]
        codes: Sequence[Ints] = [binned.codes for binned in columns]
        if math.prod(sizes) <= max(4 * len(response), 4096) and len(sizes) < 32:
            key = np.ravel_multi_index((folds, *codes), sizes)
            weights = (None, response, response * response)
            sums = np.array([np.bincount(key, w) for w in weights], dtype=np.float64)
            found = np.flatnonzero(sums[0])
            sums = sums[:, found]
            folds, *codes = np.unravel_index(found, sizes)
        else:
            sums = np.array([np.ones(len(response)), response, response * response])
        narrow = np.int16 if self.n_bins < 2**15 else np.int32
        bins = np.empty((len(folds), len(self.segments)), dtype=narrow)
        codes_of = dict(zip(columns, codes, strict=True))
        for j, (binned, shift) in enumerate(self.segments):
            own = (codes_of[binned] + 1) % binned.n_bins if shift else codes_of[binned]
            bins[:, j] = own.astype(narrow) + int(self.starts[j])
        return bins, folds, sums

    def histograms(self, batches: Ints, owners: Ints, shape: tuple[int, int, int]) -> Floats:
        """The sums of the given batches, by (kind of sum, owner, bin)."""
        n_sums, n_owners, n_bins = shape
        index = (self.bins.take(batches, axis=0) + (owners * n_bins)[:, None]).ravel()
        weights = self.sums[:n_sums].take(batches, axis=1).repeat(self.bins.shape[1], axis=1)
        sums = [np.bincount(index, w, n_owners * n_bins) for w in weights]
        return np.array(sums, dtype=np.float64).reshape(shape)


def variance(sums: Floats) -> Floats:
    """The sample variance from a count, a sum and a sum of squares; 0 below two sets."""
    count = np.maximum(sums[0], 1)
    return (sums[2] - sums[1] * sums[1] / count) / np.maximum(count - 1, 1)


def first_best(values: Floats) -> Ints:
    """The first position in each row that ties with the row's maximum."""
    return (values >= values.max(axis=1, keepdims=True) - TIE).argmax(axis=1)


def best_splits(
    sums: Floats, batches: Batches, n_sets: Floats, penalty: Floats | None, min_sets_leaf: int
) -> tuple[Floats, Ints, Bools]:
    """Each node's best gain (-inf if none), its cut, and whether the left side is the larger.

    The gain is the rise in Σ (n/N) mean² - penalty Σ variance, with N the tree's `n_sets`.
    """
    if batches.factors:
        sums = np.take_along_axis(sums, batches.order(sums)[None], axis=2)
    left = sums.cumsum(axis=2)
    # Every segment adds up to the node's total.
    total = left[:, :, batches.starts[1] - 1, None].copy()
    left -= total * batches.segment_of
    right = total - left
    excess = left[1] - left[0] * (total[1] / np.maximum(total[0], 1))
    gains = excess * excess * (total[0] / n_sets[:, None]) / np.maximum(left[0] * right[0], 1)
    if penalty is not None:
        gains -= penalty[:, None] * (variance(left) + variance(right) - variance(total))
    for span in batches.wide_factors:
        # On noise, the best subset of L levels explains about (2/π) L ± √L variances.
        extra = np.maximum((sums[0, :, span] > 0).sum(axis=1, keepdims=True) - FREE_LEVELS, 0)
        luck = 2 / np.pi * extra + 2 * np.sqrt(extra)
        gains[:, span] -= luck * variance(total) / n_sets[:, None]
    gains[np.minimum(left[0], right[0]) < min_sets_leaf] = -np.inf
    cuts = first_best(gains)
    nodes = np.arange(len(cuts))
    return gains[nodes, cuts], cuts, 2 * left[0, nodes, cuts] >= total[0, :, 0]
