"""Covariates as small whole numbers, the ways to part them, and the way back to readable rules."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from effmod.data._covariates import Covariate, Factor, Table, column_names, read_column
from effmod.data._types import Bools, Floats, Ints
from effmod.discovery._rules import Column, Region, Split, part_label, rule_text
from effmod.discovery._tree import SubgroupTree

# As in histogram boosting: finer thresholds cost time, and the data cannot tell them apart.
MAX_BINS = 256
# This bounds the size of a histogram; the rarest levels beyond it are pooled.
_MOST_LEVELS = 1_000
# A level with fewer sets is pooled with the other rare ones, so an id column has one bin.
FEWEST_SETS_LEVEL = 5
# Cuts at the twentieths; finer ones add tests faster than they add power.
_MOST_CUTS = 19


@dataclass(frozen=True, eq=False)
class Binned:
    """A column's bin for each set.

    A factor's bins are its levels, then its pooled rare levels, then missing. A numeric column's
    bins rise in value, and end with one for missing values if it has any.
    """

    column: Column
    codes: Ints
    n_bins: int
    #: The least and the greatest value in each bin of a numeric column.
    bounds: tuple[Floats, Floats] | None = None

    def split(self, left: Bools, counts: Floats) -> tuple[Split, bool]:
        """The split that sends the `left` bins one way, and whether it sends them right.

        `counts` are the node's sets in each bin. What the node never saw goes with the majority.
        """
        name, seen = self.column.name, counts > 0
        larger_left = bool(2 * counts[left].sum() >= counts.sum())
        has_bin = self.bounds is None or self.column.has_missing
        missing_left = bool(left[-1]) if has_bin and seen[-1] else larger_left
        if self.bounds is None:
            left = np.where(seen, left, larger_left)
            swap = bool(left[-2])
            levels = frozenset(self.column.levels[i] for i in np.flatnonzero(left[:-2] != swap))
            return Split(name, missing_left != swap, levels=levels), swap
        lows, highs = self.bounds
        below, above = highs[(seen & left)[: len(lows)]], lows[(seen & ~left)[: len(lows)]]
        if not len(below) or not len(above):
            return Split(name, missing_left=False), not len(below)
        return Split(name, missing_left, short_threshold(float(below[-1]), float(above[0]))), False

    @property
    def n_known(self) -> int:
        """The bins but for that of missing values."""
        return self.n_bins - 1 if self.bounds is None else len(self.bounds[0])

    def of(self, values: Covariate) -> "Binned":
        """The same bins for other rows, parted where a split at the root would part them."""
        if isinstance(values, Factor):
            known = {level: k for k, level in enumerate(self.column.levels)}
            bins = [*(known.get(level, len(known)) for level in values.levels), len(known) + 1]
            return replace(self, codes=np.array(bins, np.int16)[values.codes])
        missing = self.n_known if self.column.has_missing else int(np.median(self.codes))
        codes = np.searchsorted([self._threshold(k) for k in range(self.n_known - 1)], values)
        return replace(self, codes=np.where(np.isnan(values), missing, codes).astype(np.int16))

    def _threshold(self, k: int) -> float:
        """Between bin k and the next."""
        assert self.bounds is not None
        if not 0 <= k < self.n_known - 1:
            return math.copysign(math.inf, k)
        return short_threshold(float(self.bounds[1][k]), float(self.bounds[0][k + 1]))

    def parts(self, count: int) -> dict[str, Bools]:
        """Each part's rule and bins: the levels, or up to `count` ranges; then the missing."""
        return {rule: bins for rule, _, bins in self.labelled_parts(count)}

    def labelled_parts(self, count: int) -> list[tuple[str, str, Bools]]:
        """The same, with a label for under the column's name between the rule and the bins."""
        column, bins = self.column, np.arange(self.n_bins)
        counts, parts = np.bincount(self.codes, minlength=self.n_bins), []

        def add(region: Region, chosen: Bools) -> None:
            if counts @ chosen:
                rule = rule_text({column.name: region}, {column.name: column})
                parts.append((rule, part_label(column, region), chosen))

        if self.bounds is None:
            for k, level in enumerate(column.levels):
                add(Region(levels=frozenset([level]), complement=False, missing=False), bins == k)
            if counts[-2]:
                parts.append((f"{column.name}: other levels", "other levels", bins == bins[-2]))
        else:
            before = counts[: self.n_known].cumsum()
            ends = inner = np.flatnonzero((counts[: self.n_known] > 0) & (before < before[-1]))
            if len(inner) >= count:
                wanted = before[-1] * np.arange(1, count)[:, None] / count
                ends = np.unique(inner[np.abs(before[inner] - wanted).argmin(axis=1)])
            for low, high in pairwise([-1, *ends.tolist(), self.n_known - 1]):
                region = Region(self._threshold(low), self._threshold(high), missing=False)
                add(region, (low < bins) & (bins <= high))
        add(Region(complement=False), bins >= self.n_known)
        return parts

    def chains(self, counts: Floats, fewest: int) -> list[Bools]:
        """A number's cuts. Missing values go to either end, unless too few to be worth a search."""
        rising = np.arange(self.n_bins)
        both = self.column.has_missing and 2 * counts[-1] >= fewest
        orders = [rising, np.roll(rising, 1)] if both else [rising]
        return [ordered_cuts(order, counts, fewest, _MOST_CUTS) for order in orders]

    def ranks(self, lefts: Bools, counts: Floats) -> Floats:
        """Each bin's centred rank, tied between neighbouring cuts; 0 for the missing."""
        known, ranks = counts[: self.n_known], np.zeros(self.n_bins)
        segments = np.append(0, np.diff(lefts[:, : len(known)]).any(axis=0).cumsum())
        shares = np.bincount(segments, known) / (known.sum() or 1.0)
        ranks[: len(known)] = (shares.cumsum() - shares / 2 - 0.5)[segments]
        return ranks


class Step(NamedTuple):
    """One split of a growing tree. Step t makes the nodes 2t + 1 (left) and 2t + 2."""

    node: int
    binned: Binned
    left: Bools
    counts: Floats


def ordered_cuts(order: Ints, counts: Floats, fewest: int, most: int) -> Bools:
    """The cuts of bins in this order that leave enough on both sides, thinned to quantiles."""
    before = counts[order].cumsum()
    total = before[-1]
    ends = np.flatnonzero((counts[order] > 0) & (before >= fewest) & (before <= total - fewest))
    if len(ends) > most:
        wanted = total * np.arange(1, most + 1) / (most + 1)
        ends = np.unique(ends[np.abs(before[ends] - wanted[:, None]).argmin(axis=1)])
    return np.argsort(order) <= ends[:, None]


def partitions(counts: Floats, fewest: int) -> Bools:
    """Every way to part a factor's levels in two that leaves enough on both sides."""
    levels = np.flatnonzero(counts)[1:]
    lefts = np.zeros((2 ** len(levels) - 1, len(counts)), dtype=bool)
    lefts[:, levels] = np.arange(1, len(lefts) + 1)[:, None] >> np.arange(len(levels)) & 1
    return lefts[np.minimum(lefts @ counts, ~lefts @ counts) >= fewest]


def bin_columns(table: Table, min_sets_leaf: int) -> tuple[list[Binned], dict[str, Covariate]]:
    """The columns that vary, binned, and all the columns as read."""
    values = {name: read_column(table, j, name) for j, name in enumerate(column_names(table))}
    # Ties between splits go to the first column, so the order is that of the names.
    columns = [bin_column(name, values[name], min_sets_leaf) for name in sorted(values)]
    return [binned for binned in columns if binned.codes.min() < binned.codes.max()], values


def bin_column(name: str, values: Covariate, min_sets_leaf: int) -> Binned:
    """Bin one column, without reading any outcome."""
    if isinstance(values, Factor):
        return _bin_factor(name, values, min(FEWEST_SETS_LEVEL, min_sets_leaf))
    missing = np.isnan(values)
    has_missing = bool(missing.any())
    ordered = np.sort(values)[: len(values) - np.count_nonzero(missing)]
    # Means of decimals can differ by rounding alone; no rule should part them.
    ends: Ints = np.flatnonzero(ordered[1:] - ordered[:-1] > 1e-15 * np.abs(ordered[1:]))
    if len(ends) >= MAX_BINS:
        ends = _round_quantile_ends(ordered, ends)
    if len(ordered):
        lows, highs = ordered[np.append(0, ends + 1)], ordered[np.append(ends, -1)]
    else:
        lows = highs = ordered
    binary = len(lows) <= 2 and {*lows.tolist(), *highs.tolist()} <= {0.0, 1.0}
    column = Column(name, "binary" if binary else "numeric", has_missing)
    return Binned(column, _codes(values, highs), len(lows) + has_missing, (lows, highs))


def _codes(values: Floats, highs: Floats) -> np.ndarray:
    """How many bins lie below each value; all of them, for NaN."""
    if len(highs) > 20:
        return np.searchsorted(highs, values).astype(np.int16)
    # For a few bins, comparing with each is several times faster than a binary search.
    codes = np.full(len(values), len(highs), np.int16)
    for high in highs:
        codes -= values <= high
    return codes


def _round_quantile_ends(ordered: Floats, ends: Ints) -> Ints:
    """Keep the gaps nearest to evenly spaced quantiles, moved to round numbers."""
    wanted = np.arange(1, MAX_BINS) * len(ordered) // MAX_BINS
    after = np.searchsorted(ends, wanted).clip(max=len(ends) - 1)
    # A value shared by many sets gets a bin of its own, whether or not it is round.
    heavy = np.flatnonzero(np.diff(ends, prepend=-1, append=len(ordered) - 1) > wanted[0] + 1)
    kept = np.concatenate([heavy - 1, heavy])
    cuts = np.unique(ordered[ends[after]])
    if len(cuts) > 1:
        unit = 10.0 ** np.floor(np.log10(np.gradient(cuts))).clip(min=-300)
        cuts = np.round(cuts / unit) * unit + 1e-6 * unit
    kept = np.append(kept, np.searchsorted(ordered[ends], cuts, side="right") - 1)
    return ends[np.unique(kept.clip(0, len(ends) - 1))]


def _bin_factor(name: str, factor: Factor, fewest: int) -> Binned:
    counts = np.bincount(factor.codes + 1, minlength=len(factor.levels) + 1)
    commonest = np.argsort(-counts[1:], kind="stable")[:_MOST_LEVELS]
    kept = np.sort(commonest[counts[1:][commonest] >= fewest])
    bins = np.full(len(factor.levels) + 1, len(kept), dtype=np.int16)
    bins[kept], bins[-1] = np.arange(len(kept)), len(kept) + 1
    levels = tuple(factor.levels[i] for i in kept)
    column = Column(name, "factor", bool(counts[0]), levels, len(kept) < len(factor.levels))
    return Binned(column, bins[factor.codes], len(kept) + 2)


def short_threshold(low: float, high: float) -> float:
    """The roundest number in [low, high): `low` itself if none is rounder, else a central one."""
    first = -math.floor(math.log10(max(abs(low), abs(high)))) - 1
    for digits in range(first, first + 18):
        for candidate in (round(low, digits), round(low / 2 + high / 2, digits)):
            if low <= candidate < high:
                return candidate + 0.0
    return low


def build_tree(steps: dict[int, Step], grown_on: tuple[str, ...]) -> tuple[SubgroupTree, list[int]]:
    """Assemble the steps that were kept into a tree, and list their numbers in its order."""
    step_at = {step.node: t for t, step in steps.items()}
    splits: list[Split | None] = []
    pending, order = [0], []
    while pending:
        t = step_at.get(pending.pop())
        if t is None:
            splits.append(None)
            continue
        split, swap = steps[t].binned.split(steps[t].left, steps[t].counts)
        splits.append(split)
        order.append(t)
        pending += [2 * t + 1, 2 * t + 2] if swap else [2 * t + 2, 2 * t + 1]
    columns = {step.binned.column.name: step.binned.column for step in steps.values()}
    used = tuple(columns[name] for name in sorted(columns))
    return SubgroupTree(columns=used, splits=tuple(splits), grown_on=grown_on), order
