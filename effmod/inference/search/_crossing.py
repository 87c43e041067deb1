"""Find where a falling function of τ passes zero, exactly if it moves in steps."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from effmod.inference.effects._bounds import Moments
from effmod.inference.effects._statistic import CellStatistic


class _Probe(NamedTuple):
    height: float
    left: float
    right: float


def crossing(
    statistic: CellStatistic,
    height: Callable[[Moments], float],
    gamma: float,
    within: tuple[float, float] = (-np.inf, np.inf),
    enough: float = 0.0,
) -> float:
    """The τ at which `height` stops being positive; ±inf if that is outside the range.

    Each probe reports the whole plateau around it, so the bracket's ends are always steps, and
    the search is over when they are the same step. Where steps are too fine to matter, it may stop
    at a height within `enough` of 0.
    """
    axis = statistic.axis
    low, high = max(within[0], axis.low), min(within[1], axis.high)

    def probe(tau: float) -> _Probe:
        moments, left, right = statistic.plateau(tau, gamma)
        return _Probe(height(moments), left, right)

    tau, stride = min(max(axis.centre, low), high), axis.stride
    near = probe(tau)
    rising = near.height > 0
    # Heights are deviates, which move by about 1 per stride. Whole strides repeat between searches.
    stride *= math.ceil(min(100.0, abs(near.height)) + 0.25)
    while True:
        if rising and (tau >= high or near.right > high + axis.tolerance):
            return np.inf
        if not rising and (tau <= low or near.left < low - axis.tolerance):
            return -np.inf
        tau = min(near.right + stride, high) if rising else max(near.left - stride, low)
        far = probe(tau)
        if (far.height > 0) != rising:
            break
        near, stride = far, 3 * stride
    above, below = (near, far) if rising else (far, near)

    def settled(one: _Probe) -> bool:
        return abs(one.height) < enough and one.right - one.left < enough * axis.stride

    return statistic.snap(_narrow(probe, above, below, axis.tolerance, settled))


def _narrow(
    probe: Callable[[float], _Probe],
    above: _Probe,
    below: _Probe,
    tolerance: float,
    settled: Callable[[_Probe], bool],
) -> float:
    """False position with the Anderson-Björck correction, and bisection when that stalls."""
    left, right, top, bottom = above.right, below.left, above.height, below.height
    tolerance = max(tolerance, 4 * float(np.spacing(min(abs(left), abs(right)))))
    widths = [np.inf] * 3
    was_above = None
    while (width := right - left) > 2 * tolerance:
        share = top / (top - bottom) if width < widths[-3] / 2 else 0.5
        widths.append(width)
        tau = min(max(left + share * width, left + tolerance / 2), right - 1.5 * tolerance)
        if not left < tau < right:
            tau = left + width / 2
        if settled(new := probe(tau)):
            return tau
        is_above = new.height > 0
        replaced = top if is_above else bottom
        damping = 1.0
        if is_above == was_above:
            damping = 1 - new.height / replaced if abs(new.height) < abs(replaced) else 0.5
        if is_above:
            left, top, bottom = new.right, new.height, bottom * damping
        else:
            right, bottom, top = new.left, new.height, top * damping
        if right - left >= width:
            break
        was_above = is_above
    return (left + right) / 2
