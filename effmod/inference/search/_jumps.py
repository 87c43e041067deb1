"""A common effect that lies inside a jump of the deviates.

Where many differences are tied, as with counts, the deviates jump at one τ. A small effect that is
the same in every subgroup then makes them all jump across 0 together. No τ fits, yet that is no
evidence that subgroups differ. So the deviates are also joined by straight lines across the jump,
much as if the ties were broken at random, and every point on those lines counts as a τ.
"""

from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from effmod.data._types import Floats
from effmod.inference.effects._bounds import GREATER, LESS, strongest
from effmod.inference.effects._statistic import CellStatistic
from effmod.inference.search._intervals import share_accepted
from effmod.inference.search._minimum import Point, Search

# The paper's κ has more than this to spare, so smaller gaps leave the published test as it is.
_SLACK = 0.1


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
        outer = search.at(beyond, search.statistic.plateau(beyond, search.gamma).moments)
        change = outer.counted - step.counted
        if np.abs(change).max() > _SLACK:
            share = share_accepted(pooled, step.tau, beyond, side, search.gamma, ci_alpha)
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
