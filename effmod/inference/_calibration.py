"""Two adjustments to the paper's critical value: for jumps, and for the search over τ.

Where many differences are tied, as with counts, the deviates jump at one τ. A small effect that is
the same in every subgroup then makes them all jump across 0 together. No τ fits, yet that is no
evidence that subgroups differ. So the deviates are also joined by straight lines across the jump,
much as if the ties were broken at random, and every point on those lines counts as a τ.

Without jumps, each deviate is a straight line near the true τ, so the minimum of the largest one
is a maximum of contrasts between normals, with weights set by the slopes. That is the profile
calibration.
"""

from itertools import pairwise

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from effmod.data._types import Floats
from effmod.inference._minimum import Point, Search
from effmod.inference._statistic import GREATER, LESS, SIDES, CellStatistic, deviate_of, strongest

# The paper's κ has more than this to spare, so smaller gaps leave the published test as it is.
_SLACK = 0.1
# A cell's slope is a secant over the narrowest window in which its deviate falls this far.
_FALL = 3.0
# If a deviate jumps further than this at one τ, it is no line at the scale that matters.
_LARGEST_JUMP = 3.0
# Rounding makes all the deviates jump by the same span of τ. A jump that goes this far beyond that
# is a pile of ties in one subgroup, which its secant does not describe.
_LARGEST_LONE_JUMP = 0.6


def jumps(points: list[Point]) -> Floats:
    """How far each subgroup's deviate moves across the points that `Search.around` gives."""
    return np.ptp([point.evidence[GREATER] for point in points], axis=0)


def least_on_lines(points: list[Point]) -> float:
    """The least largest deviate when each is joined by straight lines through the points."""
    least = min(point.value for point in points)
    for one, other in pairwise(sorted(points, key=lambda point: point.tau)):
        least = min(least, _crossing_of_lines(one.counted, other.counted))
    return least


def ceiling(search: Search, around: list[Point], pooled: CellStatistic, ci_alpha: float) -> float:
    """The most that a statistic may count for against the paper's κ."""
    step, axis = around[0], search.statistic.axis
    points = list(around)
    # If the interval for τ ends at this step, it reaches part of the way into the jump beyond.
    for side, end, outwards in zip((GREATER, LESS), search.interval, (-1, 1), strict=True):
        if abs(end - step.tau) > 2 * axis.tolerance:
            continue
        beyond = step.tau + outwards * axis.nudge
        outer = search.at(beyond, search.statistic.plateau(beyond, search.gamma)[0])
        change = outer.counted - step.counted
        if np.abs(change).max() > _SLACK:
            share = _share_accepted(pooled, step.tau, beyond, side, search.gamma, ci_alpha)
            counted = step.counted + share * change
            points.append(outer._replace(counted=counted, value=search.largest(counted)))
    two_sided = len(search.sides) == 2
    return _SLACK + (least_on_lines(points) if two_sided else min(p.value for p in points))


def _crossing_of_lines(start: Floats, end: Floats) -> float:
    def largest(share: float) -> Floats:
        return strongest(start + share * (end - start))

    def imbalance(share: float) -> float:
        sides = largest(share)
        return float(sides[GREATER] - sides[LESS])

    if not imbalance(0.0) > 0 > imbalance(1.0):
        return np.inf
    return float(max(*largest(brentq(imbalance, 0.0, 1.0, xtol=1e-10)), 0.0))


def _share_accepted(
    statistic: CellStatistic, end: float, beyond: float, side: int, gamma: float, level: float
) -> float:
    """How much of the jump from an interval's end to the plateau beyond it that test accepts."""
    first = deviate_of(statistic.moments(end, gamma), side)
    last = deviate_of(statistic.plateau(beyond, gamma)[0], side)
    z = -float(ndtri(level / 2))
    return 1.0 if last <= z else 0.0 if first >= z else (z - first) / (last - first)


def cell_slopes(statistic: CellStatistic, comparisons: Floats) -> Floats | None:
    """How fast each cell's value falls with τ; None if heavy ties leave no usable slope.

    Slopes are taken at Γ = 1, so that one calibration serves a whole scan.
    """
    known = statistic.known_slopes()
    if known is not None:
        return known
    search = Search(statistic, comparisons, SIDES["two-sided"], 1.0)
    centre = search.crossing()
    taus = (centre, *statistic.landmarks(-np.inf, np.inf, 1).tolist())
    places = [search.around(tau) for tau in taus]
    if any(jumps(points).max() > _LARGEST_JUMP for points in places):
        return None
    if (slopes := _secants(statistic, centre)) is None:
        return None
    variances = comparisons @ places[0][0].moments.variance[GREATER]
    varying = variances > 0
    rates = (comparisons @ slopes)[varying] / np.sqrt(variances[varying])
    for points in places:
        if varying.any() and min(p.value for p in points) < places[0][0].value + _FALL:
            found = jumps(points)[varying]
            if (found - rates * (found / rates).min()).max() > _LARGEST_LONE_JUMP:
                return None
    return slopes


def _secants(statistic: CellStatistic, centre: float) -> Floats | None:
    """Each cell gets a window of its own, as cells may differ in size and spread."""
    axis = statistic.axis

    def across(half_width: float) -> tuple[Floats, Floats, float]:
        """Each cell's fall in value and in standard deviations, and the window's true width."""
        ends = (max(centre - half_width, axis.low), min(centre + half_width, axis.high))
        (before, after), lefts, rights = zip(
            *(statistic.plateau(e, 1.0) for e in ends), strict=True
        )
        first, last = (np.maximum(lefts, axis.low) + np.minimum(rights, axis.high)) / 2
        fall = before.value[GREATER] - after.value[GREATER]
        variance = (before.variance[GREATER] + after.variance[GREATER]) / 2
        return fall, fall / np.sqrt(np.maximum(variance, 1e-300)), last - first

    # A cell of a few sets cannot fall far at all.
    wanted = np.minimum(_FALL, across(np.inf)[1] / 2)
    half_width = axis.stride
    while across(half_width)[1].max() > 2 * _FALL and half_width > 1e3 * axis.tolerance:
        half_width /= 2
    slopes = np.zeros(len(wanted))
    while (slopes == 0).any() and half_width < 2 * (axis.high - axis.low):
        fall, deviations, width = across(half_width)
        reached = (slopes == 0) & (deviations >= wanted) & (fall > 0)
        slopes[reached] = fall[reached] / width
        half_width *= 2
    return slopes if (slopes > 0).all() else None
