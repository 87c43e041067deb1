"""The least, over τ, of the largest deviate.

Any τ that the search misses makes the test reject too often. The evidence for a larger effect
falls with τ and the evidence for a smaller one rises, so the minimum is where they cross: at a
step, or on the plateau to either side. Where a statistic cannot vouch for that monotonicity,
the rest of the interval is searched too.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from effmod.data._types import Bools, Floats, Ints
from effmod.inference._estimates import SMOOTH_TOLERANCE, crossing
from effmod.inference._statistic import GREATER, LESS, CellStatistic, Moments, evidence, strongest

# Assumed bound on the deviate's non-monotonicity in τ; the tests hold it against brute force.
_NONMONOTONE = 1.0
# Steps are visited one by one while that costs no more than the four grids of a close look.
_MAX_STEPS, _GRID = 200, 48
# With fewer sets than this in a subgroup, a coarse look cannot vouch for smoothness.
_SMALL = 100


class Point(NamedTuple):
    """The test at one τ. `value` is the largest deviate in the tested direction."""

    tau: float
    value: float
    evidence: Floats
    moments: Moments
    #: The evidence that counts: 0 in place of a direction that a subgroup is not tested in.
    counted: Floats


@dataclass(frozen=True)
class Search:
    """Some subgroups' largest deviate at one Γ, as a function of τ on an interval.

    The statistic is min over τ of max over subgroups k of |Dₖ(τ)|, where Dₖ is the upper deviate
    if that is positive, the lower one if that is negative, and otherwise 0.

    References
    ----------
    Lee, Small and Dominici, "Discovering effect modification and randomization inference in air
    pollution studies", section 3.2.
    """

    statistic: CellStatistic
    comparisons: Floats
    sides: tuple[int, ...]
    gamma: float
    interval: tuple[float, float] = (-np.inf, np.inf)
    #: If given, these subgroups count only upwards, and the others only downwards.
    raised: Bools | None = None

    def _counted(self, both: Floats) -> Floats:
        return both if self.raised is None else np.where([self.raised, ~self.raised], both, 0.0)

    @property
    def _range(self) -> tuple[float, float]:
        axis = self.statistic.axis
        low, high = (min(max(end, axis.low), axis.high) for end in self.interval)
        return low, high

    def at(self, tau: float, moments: Moments | None = None) -> Point:
        moments = moments or self.statistic.moments(tau, self.gamma)
        both = evidence(self.comparisons, moments)
        counted = self._counted(both)
        return Point(tau, self.largest(counted), both, moments, counted)

    def largest(self, counted: Floats) -> float:
        """The largest deviate in the tested direction."""
        by_side = strongest(counted)
        return float(max(*by_side, 0.0) if len(self.sides) == 2 else by_side[self.sides[0]])

    def around(self, tau: float) -> list[Point]:
        """The test at `tau`, then on the plateaus to its left and right within the interval."""
        low, high = self._range
        nudge = self.statistic.axis.nudge
        points = [self.at(tau)]
        for beside in (tau - nudge, tau + nudge):
            if low < beside < high:
                moments, left, right = self.statistic.plateau(beside, self.gamma)
                points.append(self.at((max(left, low) + min(right, high)) / 2, moments))
        return points

    def crossing(self) -> float:
        """Where the two sides' evidence is equal, or the end of the interval nearest to that."""
        low, high = self._range
        if len(self.sides) == 1:
            return high if self.sides == (GREATER,) else low

        def imbalance(moments: Moments) -> float:
            largest = strongest(self._counted(evidence(self.comparisons, moments)))
            return float(largest[GREATER] - largest[LESS])

        enough = SMOOTH_TOLERANCE * self.statistic.smooth
        found = crossing(self.statistic, imbalance, self.gamma, (low, high), enough)
        return min(max(found, low), high)

    def minimum(self, sizes: Ints) -> tuple[Point, list[Point]]:
        """The minimising point, and the points around the crossing; `sizes` count sets."""
        points = self.around(self.crossing())
        best = _least(points)
        at_floor = len(self.sides) == 2 and best.value == 0
        if at_floor or self.statistic.is_monotone(best.value, best.moments, self.gamma):
            return best, points
        others, complete = self._walk(best) if self.statistic.stepped else ([], False)
        if not complete:
            contending = best.counted[list(self.sides)].max(axis=0) > best.value - _NONMONOTONE
            small = bool((contending & (sizes > 0) & (sizes < _SMALL)).any())
            others += self._sweep(points, small)
        return _least([best, *others]), points

    def _walk(self, start: Point) -> tuple[list[Point], bool]:
        """Visit every step and plateau outwards from `start`, until they are clearly higher."""
        low, high = self._range
        nudge = self.statistic.axis.nudge
        points = []
        for direction in (-1, 1):
            tau = start.tau
            for _ in range(_MAX_STEPS):
                if not low < tau + direction * nudge < high:
                    break
                moments, left, right = self.statistic.plateau(tau + direction * nudge, self.gamma)
                left, right = max(left, low), min(right, high)
                tau = self.statistic.snap(left if direction < 0 else right)
                points += [self.at((left + right) / 2, moments), self.at(tau)]
                if min(points[-1].value, points[-2].value) > start.value + _NONMONOTONE:
                    break
            else:
                return points, False
        return points, True

    def _sweep(self, known: list[Point], small: bool) -> list[Point]:
        """Look across the interval; if the curve is not one clean valley, look closely."""
        low, high = self._range
        axis, centre = self.statistic.axis, known[0].tau
        seen = {point.tau: point for point in known}

        def visit(taus: Floats) -> tuple[Floats, Floats]:
            for tau in np.clip(taus, low, high).tolist():
                if tau not in seen:
                    seen[tau] = self.at(tau)
            ordered = sorted(seen)
            return np.array(ordered), np.array([seen[tau].value for tau in ordered])

        visit(self.statistic.landmarks(low, high, 3))
        ladder = axis.stride * 4.0 ** np.arange(-2, 4)
        taus, values = visit(np.concatenate([centre - ladder, centre + ladder]))
        if small and self.statistic.smooth:
            ladder = axis.stride * 2.0 ** np.arange(-3, 6)
            taus, values = visit(np.concatenate([centre - ladder, centre + ladder]))
        if (self.statistic.smooth or not small) and _is_valley(taus, values, centre):
            return list(seen.values())
        taus, values = visit(self.statistic.landmarks(low, high, _GRID))
        for margin in (_NONMONOTONE, _NONMONOTONE / 4, _NONMONOTONE / 32):
            near = np.flatnonzero(values <= values.min() + margin)
            first, last = taus[max(near[0] - 1, 0)], taus[min(near[-1] + 1, len(taus) - 1)]
            taus, values = visit(np.linspace(first, last, _GRID))
        for _ in range(40):
            gaps = _promising_gaps(taus, values, 8 * axis.tolerance)
            if not len(gaps):
                break
            taus, values = visit((taus[gaps] + taus[gaps + 1]) / 2)
        return list(seen.values())


def _least(points: list[Point]) -> Point:
    """The first of the lowest points; rounding error must not decide between equal ones."""
    lowest = min(point.value for point in points)
    return next(point for point in points if point.value <= lowest + 1e-12)


def _is_valley(taus: Floats, values: Floats, centre: float) -> bool:
    """Whether the values fall towards `centre` from both sides, wherever they are low."""
    changes = np.diff(np.minimum(values, values.min() + _NONMONOTONE))
    return bool((np.where(taus[1:] <= centre, -changes, changes) > -1e-7).all())


def _promising_gaps(taus: Floats, values: Floats, narrowest: float) -> np.ndarray:
    """The few gaps between known points that could most plausibly hide a lower value."""
    widths = np.diff(taus)
    if not len(widths):
        return np.empty(0, dtype=int)
    # A gap may fall as steeply as it or its neighbours do; a jump is no slope.
    slopes = np.pad(np.where(widths > narrowest, np.abs(np.diff(values)) / widths, 0.0), 1)
    steepest = np.maximum(np.maximum(slopes[:-2], slopes[2:]), slopes[1:-1])
    lower_end = np.minimum(values[:-1], values[1:])
    floor = lower_end - np.minimum(steepest * widths, _NONMONOTONE)
    open_gaps = np.flatnonzero((widths > narrowest) & (floor < values.min() - 1e-6))
    return open_gaps[np.argsort(lower_end[open_gaps], kind="stable")[:6]]
