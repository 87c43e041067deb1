"""Covariates as standardised numbers for a regression. No outcome is read here."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from effmod._threads import in_threads
from effmod.data._covariates import Table
from effmod.data._types import Bools, Floats, Hashes, Ints
from effmod.matching._coded import Coded, as_frame, coded_columns
from effmod.matching._order import _scramble, canonical_order

# A factor's rarer levels share the baseline of having none of the common ones.
_MOST_LEVELS, _FEWEST_PEOPLE = 100, 5
# A value this many times as far from the median as the one before it is wild, as a code of 999 is.
# A lognormal tail with σ = 1.5 makes such a leap in about one study in 30.
_LEAP = 4.0


class Feature(NamedTuple):
    """A number, a level of a factor, or the fact of being missing."""

    name: str
    column: Coded
    #: The level's code; NaN for being missing; None for the number itself.
    level: float | None
    low: float = 0.0
    high: float = 1.0
    mean: float = 0.0
    spread: float = 1.0
    #: How far the values go on past `low` and `high` before any wild one.
    lowest: float = 0.0
    highest: float = 1.0

    @property
    def has_tail(self) -> bool:
        return self.lowest < self.low or self.highest > self.high

    def beyond(self, rows: Ints) -> Floats:
        """How far past a fence the values are, over the distance between the fences; 0 if wild."""
        values = self.column.values[rows]
        past = (values - values.clip(self.low, self.high)) / (self.high - self.low)
        return np.where((values >= self.lowest) & (values <= self.highest), past, 0.0)

    def of(self, rows: Ints) -> Floats:
        """Standardised values; a missing number stands at the mean."""
        values = self.column.values[rows]
        if self.level is not None:
            values = 1.0 * (np.isnan(values) if np.isnan(self.level) else values == self.level)
        values = (values.clip(self.low, self.high) - self.mean) / self.spread
        values[np.isnan(values)] = 0.0
        return values


def read_features(table: Table, treated: Bools) -> tuple[list[Feature], Hashes]:
    """The features, in an order that their content fixes, and a hash of each row's covariates."""
    columns = coded_columns(as_frame(table))
    columns, rows, _, pattern = canonical_order(
        columns, set(), treated, pd.RangeIndex(len(treated))
    )
    content = np.empty(len(rows), dtype=np.uint64)
    content[rows] = _scramble(pattern)
    found = in_threads(lambda column: list(_features(column)), columns, len(rows))
    return [feature for own in found for feature in own], content


def feature_matrix(features: list[Feature], rows: Ints) -> Floats:
    matrix = np.empty((len(rows), len(features)), order="F")
    for j, feature in enumerate(features):
        matrix[:, j] = feature.of(rows)
    return matrix


def fences(ordered: Floats) -> tuple[float, float]:
    """Limits well beyond the bulk of some sorted values, which only wild ones pass."""
    tail = max(len(ordered) // 100, min(2, len(ordered) // 10))
    low, high = float(ordered[tail]), float(ordered[-1 - tail])
    if low == high:
        return float(ordered[0]), float(ordered[-1])
    return max(2 * low - high, float(ordered[0])), min(2 * high - low, float(ordered[-1]))


def outer_fences(ordered: Floats) -> tuple[float, float]:
    """The ends of a long tail: the furthest values reached from the fences with no leap."""
    middle, ends = ordered[len(ordered) // 2], []
    for fence, sign, outwards in zip(
        fences(ordered), (-1, 1), (ordered[::-1], ordered), strict=True
    ):
        values = np.append(fence, outwards[sign * outwards > sign * fence])
        leaps = np.abs(values[1:] - middle) > _LEAP * np.abs(values[:-1] - middle)
        ends.append(float(values[np.append(leaps, True).argmax()]))
    return ends[0], ends[1]


def _features(column: Coded) -> Iterator[Feature]:
    missing = np.isnan(column.values)
    known, n = column.values[~missing], len(missing)
    counts = {f"{column.name} (missing)": (np.nan, int(missing.sum()))}
    if column.levels is not None:
        sizes = np.bincount(known.astype(int), minlength=len(column.levels))
        common = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_LEVELS])
        # Of two levels, one says all.
        for code in common[1:] if len(sizes) == 2 and not missing.any() else common:
            counts[f"{column.name} = {column.levels[code]}"] = (float(code), int(sizes[code]))
    elif len(known) and known.min() < known.max():
        known.sort()
        low, high = fences(known)
        # Measured in the range, so that the squares of tiny or huge numbers stay finite.
        shares = (known.clip(low, high) - low) / (high - low)
        mean, spread = low + (high - low) * shares.mean(), (high - low) * shares.std()
        yield Feature(
            column.name, column, None, low, high, float(mean), float(spread), *outer_fences(known)
        )
    for name, (level, count) in counts.items():
        if min(count, n - count) >= min(_FEWEST_PEOPLE, max(n // 10, 1)):
            share = count / n
            yield Feature(name, column, level, mean=share, spread=(share * (1 - share)) ** 0.5)
