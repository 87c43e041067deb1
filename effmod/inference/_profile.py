"""What calibration="profile" needs from the data: slopes, and a statistic free of steps.

Near the true τ each deviate is a straight line in τ, so the minimum of the largest one is a
maximum of contrasts between normals, with weights set by the slopes.
"""

from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from effmod.data._types import Floats
from effmod.inference._bounds import GREATER, LESS, SIDES, strongest
from effmod.inference._search import Point, Search
from effmod.inference._statistic import CellStatistic

# A cell's slope is a secant over the narrowest window in which its deviate falls this far.
_FALL = 3.0
# If a deviate jumps further than this at one τ, it is no line at the scale that matters.
_LARGEST_JUMP = 3.0


def cell_slopes(statistic: CellStatistic, comparisons: Floats) -> Floats | None:
    """How fast each cell's value falls with τ; None if heavy ties leave no usable slope.

    Slopes are taken at Γ = 1, so that one calibration serves a whole scan.
    """
    known = statistic.known_slopes()
    if known is not None:
        return known
    search = Search(statistic, comparisons, SIDES["two-sided"], 1.0)
    centre = search.crossing()
    for tau in (centre, *statistic.landmarks(-np.inf, np.inf, 1).tolist()):
        deviates = np.array([point.evidence[GREATER] for point in search.around(tau)])
        if np.ptp(deviates, axis=0).max() > _LARGEST_JUMP:
            return None
    return _secants(statistic, centre)


def _secants(statistic: CellStatistic, centre: float) -> Floats | None:
    """Each cell gets a window of its own, as cells may differ in size and spread."""
    axis = statistic.axis

    def across(half_width: float) -> tuple[Floats, Floats, float]:
        """Each cell's fall in value and in standard deviations, and the window's true width."""
        ends = (max(centre - half_width, axis.low), min(centre + half_width, axis.high))
        before, after = (statistic.plateau(end, 1.0) for end in ends)
        first, last = (
            (max(p.left, axis.low) + min(p.right, axis.high)) / 2 for p in (before, after)
        )
        fall = before.moments.value[GREATER] - after.moments.value[GREATER]
        variance = (before.moments.variance[GREATER] + after.moments.variance[GREATER]) / 2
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


def without_steps(points: list[Point]) -> float:
    """The least largest deviate when each is joined by straight lines through the points.

    On rounded outcomes the deviates move in visible steps, and the minimum over steps lies
    above the minimum over lines that the profile distribution describes.
    """
    least = min(point.value for point in points)
    for one, other in pairwise(sorted(points, key=lambda point: point.tau)):
        least = min(least, _crossing_of_lines(one.counted, other.counted))
    return least


def _crossing_of_lines(start: Floats, end: Floats) -> float:
    def largest(share: float) -> Floats:
        return strongest(start + share * (end - start))

    def imbalance(share: float) -> float:
        sides = largest(share)
        return float(sides[GREATER] - sides[LESS])

    if not imbalance(0.0) > 0 > imbalance(1.0):
        return np.inf
    return float(max(*largest(brentq(imbalance, 0.0, 1.0, xtol=1e-10)), 0.0))
