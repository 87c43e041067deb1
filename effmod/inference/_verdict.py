"""From a statistic and its null distribution to a critical value, a p-value and a decision."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from effmod.inference._max_normal import MaxNormal
from effmod.inference._search import Point

MAX_GAMMA = 1e6


class Claim(NamedTuple):
    """A largest deviate, and the distribution that it is referred to."""

    value: float
    distribution: MaxNormal


@dataclass(frozen=True)
class Verdict:
    """One test at one Γ. The costly figures are computed when asked for."""

    point: Point
    interval: tuple[float, float]
    #: The side whose evidence is the statistic.
    side: int
    claims: list[Claim]
    #: Whether every claim must be significant (values of τ), or any one (the two sides).
    needs_all: bool
    alpha: float
    #: The part of alpha that went on the interval for τ.
    spent: float
    #: 2 where each side is tested at half the level.
    tails: int
    #: Whether the statistic is 0 for want of variance, which is no evidence at all.
    blank: bool = False
    #: The test where the two sides' evidence crosses, and on either side; empty if τ is fixed.
    around: Sequence[Point] = ()

    @property
    def statistic(self) -> float:
        return self.point.value

    @property
    def weakest(self) -> float:
        """The least value that must be significant; below the statistic if ties leave a gap."""
        return min(claim.value for claim in self.claims) if self.needs_all else self.statistic

    @cached_property
    def critical_value(self) -> float:
        """κ, moved by the gap if the deciding claim is not the statistic itself."""
        level = (self.alpha - self.spent) / self.tails
        needed = [d.isf(level) + (self.statistic - value) for value, d in self.claims]
        return float(max(needed) if self.needs_all else min(needed))

    @cached_property
    def pvalue(self) -> float:
        if self.blank:
            return 1.0
        tails = [distribution.sf(value) for value, distribution in self.claims]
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
    known: dict[float, float] = {}

    def at(gamma: float) -> float:
        if gamma not in known:
            known[gamma] = margin(gamma)
        return known[gamma]

    if at(1.0) < 0:
        return np.nan
    # A deviate falls by about √n/2 per unit of log Γ.
    low, high = 1.0, float(np.exp(min(3 * at(1.0) / n_sets**0.5, 3.0) + 1e-3))
    while at(high) >= 0:
        if high >= MAX_GAMMA:
            return np.inf
        low, high = high, min(high**2, MAX_GAMMA)
    ticks = round(brentq(at, low, high, xtol=2e-5) * 10_000)
    while ticks > 10_000 and at(ticks / 10_000) < 0:
        ticks -= 1
    return ticks / 10_000
