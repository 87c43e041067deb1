"""Covariates as small whole numbers, and the way back from bins to a readable split."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from effmod.data._covariates import Covariate, Factor, Table, column_names, read_column
from effmod.data._types import Bools, Floats, Ints
from effmod.discovery._rules import Column, Split
from effmod.discovery._tree import SubgroupTree

# As in histogram boosting: finer thresholds cost time, and the data cannot tell them apart.
MAX_BINS = 256
# This bounds the size of a histogram; the rarest levels beyond it are pooled.
_MOST_LEVELS = 1_000
# A level with fewer sets is pooled with the other rare ones, so an id column has one bin.
FEWEST_SETS_LEVEL = 5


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


class Step(NamedTuple):
    """One split of a growing tree. Step t makes the nodes 2t + 1 (left) and 2t + 2."""

    node: int
    binned: Binned
    left: Bools
    counts: Floats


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
