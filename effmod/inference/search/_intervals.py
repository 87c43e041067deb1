"""Estimates and confidence intervals, by inverting the test of one cell."""

import numpy as np
from scipy.special import ndtri

from effmod.inference.effects._bounds import GREATER, LESS, Moments
from effmod.inference.effects._statistic import CellStatistic
from effmod.inference.search._crossing import crossing


def _deviate(moments: Moments, side: int) -> float:
    variance = moments.variance[side, 0]
    excess = moments.value[side, 0] - moments.mean[side, 0]
    return float(excess / variance**0.5) if variance > 0 else 0.0


def _limited(statistic: CellStatistic, tau: float) -> float:
    return min(max(tau, -statistic.unbounded), statistic.unbounded)


def confidence_interval(
    statistic: CellStatistic, gamma: float, level: float
) -> tuple[float, float]:
    """The closed range of every τ that the two-sided test at this level and Γ accepts."""
    if level == 0:
        return -statistic.unbounded, statistic.unbounded
    z = -float(ndtri(level / 2))
    low = crossing(statistic, lambda moments: _deviate(moments, GREATER) - z, gamma)
    high = crossing(statistic, lambda moments: z - _deviate(moments, LESS), gamma)
    return _limited(statistic, min(low, high)), _limited(statistic, max(low, high))


def share_accepted(
    statistic: CellStatistic, end: float, beyond: float, side: int, gamma: float, level: float
) -> float:
    """How much of the jump from an interval's end to the plateau beyond it that test accepts."""
    first = _deviate(statistic.moments(end, gamma), side)
    last = _deviate(statistic.plateau(beyond, gamma).moments, side)
    z = -float(ndtri(level / 2))
    return 1.0 if last <= z else 0.0 if first >= z else (z - first) / (last - first)


def estimate(statistic: CellStatistic, gamma: float = 1.0, side: int = GREATER) -> float:
    """The τ at which the statistic equals its worst-case mean on one side.

    That is the least estimate for GREATER and the greatest for LESS. Where they are equal over
    a range of τ, it is the middle of the range, as for the Hodges-Lehmann estimate.
    """
    known = statistic.known_estimate()
    if gamma == 1 and known is not None:
        return known
    sign = 1 if side == GREATER else -1
    first = crossing(statistic, lambda moments: sign * _deviate(moments, side) - 1e-12, gamma)
    last = crossing(statistic, lambda moments: sign * _deviate(moments, side) + 1e-12, gamma)
    finite = [tau for tau in (first, last) if np.isfinite(tau)]
    return statistic.axis.tidy(sum(finite) / len(finite)) if finite else _limited(statistic, first)
