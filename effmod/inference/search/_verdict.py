"""From a statistic and its null distribution to a critical value, a p-value and a decision."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from effmod.inference.effects._bounds import strongest
from effmod.inference.normal._max_normal import MaxNormal
from effmod.inference.search._minimum import Point
from effmod.inference.search._settings import MAX_GAMMA, Settings

_TICKS = 10_000


class Hurdle(NamedTuple):
    """A largest deviate, and the distribution that it is referred to."""

    value: float
    distribution: MaxNormal


@dataclass(frozen=True)
class Verdict:
    """One test at one Γ. The costly figures are computed when asked for."""

    point: Point
    interval: tuple[float, float]
    settings: Settings
    hurdles: list[Hurdle]
    #: The part of alpha that went on the interval for τ.
    spent: float
    #: 2 where each side is tested at half the level.
    tails: int
    #: Whether the statistic is 0 for want of variance, which is no evidence at all.
    blank: bool = False
    #: The test where the two sides' evidence crosses, and on either side; empty if τ is fixed.
    around: Sequence[Point] = ()

    @property
    def side(self) -> int:
        """The side whose evidence is the statistic."""
        return max(self.settings.sides, key=strongest(self.point.counted).__getitem__)

    @property
    def needs_all(self) -> bool:
        """Whether every hurdle must be cleared (values of τ), or any one (the two sides)."""
        return self.settings.constant_effect

    @property
    def statistic(self) -> float:
        return self.point.value

    @property
    def weakest(self) -> float:
        """The least value that must be significant; below the statistic if ties leave a gap."""
        return min(hurdle.value for hurdle in self.hurdles) if self.needs_all else self.statistic

    @cached_property
    def critical_value(self) -> float:
        """κ, moved by the gap if the deciding hurdle is not the statistic itself."""
        level = (self.settings.alpha - self.spent) / self.tails
        needed = [d.isf(level) + (self.statistic - value) for value, d in self.hurdles]
        return float(max(needed) if self.needs_all else min(needed))

    @cached_property
    def pvalue(self) -> float:
        if self.blank:
            return 1.0
        tails = [distribution.sf(value) for value, distribution in self.hurdles]
        tail = max(tails) if self.needs_all else min(tails)
        return float(min(1.0, self.tails * tail + self.spent))

    @property
    def margin(self) -> float:
        """How far the statistic is above the critical value."""
        if self.blank:
            return -1.0
        return self.statistic - self.critical_value

    @property
    def reject(self) -> bool:
        return self.margin >= 0


def sensitivity_value(margin: Callable[[float], float], n_sets: int) -> float:
    """The largest Γ, to four decimals, with a margin of at least 0; NaN if Γ = 1 has none."""

    @cache
    def at(ticks: int) -> float:
        return min(max(margin(ticks / _TICKS), -1e3), 1e3)

    if at(_TICKS) < 0:
        return np.nan
    # A deviate falls by about √n/2 per unit of log Γ.
    low, high = (
        _TICKS,
        math.ceil(_TICKS * math.exp(min(2.5 * at(_TICKS) / n_sets**0.5, 3.0) + 1e-3)),
    )
    while at(high) >= 0:
        if high >= MAX_GAMMA * _TICKS:
            return np.inf
        low, high = high, min(high * high // _TICKS, int(MAX_GAMMA) * _TICKS)
    # Secants in log Γ through the last two points, and bisection where they stall.
    last, widths = [low, high], [math.inf] * 3
    while high - low > 1:
        (x, y), (x_new, y_new) = ((math.log(ticks), at(ticks)) for ticks in last)
        guess = x_new - y_new * (x_new - x) / (y_new - y) if y != y_new else math.inf
        if not math.log(low) <= guess <= math.log(high) or high - low > widths[-3] / 2:
            guess = math.log(low * high) / 2
        widths.append(high - low)
        last = [last[1], min(max(round(math.exp(guess)), low + 1), high - 1)]
        low, high = (last[1], high) if at(last[1]) >= 0 else (low, last[1])
    return low / _TICKS
