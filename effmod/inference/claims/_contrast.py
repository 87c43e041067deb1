"""How much the effect in one subgroup exceeds that in another, under hidden bias.

Each side's estimate is a range, and the two biases may oppose each other. The limits combine each
side's own (Zou and Donner, "Construction of confidence limits about effect measures: a general
approach").
"""

import math
from functools import cache, partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from effmod.inference.claims._groups import Alone
from effmod.inference.effects._bounds import GREATER, LESS
from effmod.inference.search._verdict import sensitivity_value

# The normal tail underflows beyond this.
_LARGEST_Z = 38.0
CONTRAST_COLUMNS = ["estimate", "ci_low", "ci_high", "pvalue", "sensitivity_value"]


class Contrast:
    """Second less first, as a difference of τ. `tau` is an effect near both."""

    def __init__(self, first: Alone, second: Alone, tau: float) -> None:
        self._sides, self._tau = (first, second), tau
        self.estimate = float(second.point) - float(first.point)
        self.n_sets = first.sets.n_sets + second.sets.n_sets
        self.deviate = cache(self._deviate)

    def interval(self, gamma: float, z: float) -> tuple[float, float]:
        first, second = self._sides
        return self._lower(first, second, gamma, z), 0.0 - self._lower(second, first, gamma, z)

    def _lower(self, low: Alone, high: Alone, gamma: float, z: float) -> float:
        """The lower limit of the effect in `high` less that in `low`."""
        least, most = high.furthest(gamma, GREATER), low.furthest(gamma, LESS)
        bottom, top = high.limit(gamma, GREATER, z), low.limit(gamma, LESS, z)
        if not all(map(math.isfinite, (least, most, bottom, top))):
            # With no events on one side there is no distance to a limit, so the limits stand in.
            return -math.inf if math.isnan(bottom - top) else bottom - top
        squares = np.square([max(least - bottom, 0.0), max(top - most, 0.0)])
        variance = float(squares.sum())
        if high.measure.sees_outliers:
            ratio = float(high.statistic.sizes(self._tau)[0] / low.statistic.sizes(self._tau)[0])
            variance = max(variance, float(squares @ [ratio, 1 / ratio]))
        return least - most - variance**0.5

    def margin(self, gamma: float, z: float) -> float:
        """How far the limit at z is beyond 0 on the estimate's side, as a share of the estimate."""
        if not abs(self.estimate) > 0:
            return -9.0
        low, high = self._sides[:: 1 if self.estimate > 0 else -1]
        lower = self._lower(low, high, gamma, z)
        unit = abs(self.estimate) if math.isfinite(self.estimate) else 1.0
        # An interval that ends at 0, as with ties, still holds it.
        return max(min(lower / unit - 1e-9, 1.0), -9.0)

    def _deviate(self, gamma: float) -> float:
        """The z at which the interval reaches 0."""
        margin, low, high = partial(self.margin, gamma), 1e-3, 1.0
        # The margin is nearly a line in z, so two points all but give its root.
        if 0 < (near := margin(high)) < (start := margin(low)):
            low, high = high, min(1.05 * start / (start - near), _LARGEST_Z)
        while margin(high) > 0:
            if high == _LARGEST_Z:
                return high
            low, high = high, min(2 * high, _LARGEST_Z)
        return float(brentq(margin, low, high, xtol=1e-4)) if margin(low) > 0 else 0.0

    def pvalue(self, gamma: float) -> float:
        return 2 * float(ndtr(-self.deviate(gamma)))

    def sensitivity_value(self, z: float) -> float:
        """The largest Γ at which the limit at z is beyond 0."""
        # In units of z, so that the search starts near the answer.
        scale = z / max(1 - self.margin(1.0, z), 0.02)
        return sensitivity_value(lambda gamma: scale * self.margin(gamma, z), max(self.n_sets, 1))


def two_sided(level: float) -> float:
    """The normal deviate that a two-sided test at this level must pass."""
    return min(-float(ndtri(level / 2)), _LARGEST_Z)
