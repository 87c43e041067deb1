"""What calibration="profile" needs from the data: each cell's slope.

Near the true τ each deviate is a straight line in τ, so the minimum of the largest one is a
maximum of contrasts between normals, with weights set by the slopes.
"""

import numpy as np

from effmod.data._types import Floats
from effmod.inference.effects._bounds import GREATER, SIDES
from effmod.inference.effects._statistic import CellStatistic
from effmod.inference.search._jumps import jumps
from effmod.inference.search._minimum import Search

# A cell's slope is a secant over the narrowest window in which its deviate falls this far.
_FALL = 3.0
# If a deviate jumps further than this at one τ, it is no line at the scale that matters.
_LARGEST_JUMP = 3.0
# Rounding makes all the deviates jump by the same span of τ. A jump that goes this far beyond that
# is a pile of ties in one subgroup, which its secant does not describe.
_LARGEST_LONE_JUMP = 0.6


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
