"""Estimates and confidence intervals, by inverting the test of one cell."""

import numpy as np
from scipy.special import ndtri

from effmod.inference.effects._bounds import GREATER, LESS, Moments
from effmod.inference.effects._statistic import CellStatistic
from effmod.inference.search._crossing import crossing


def deviate_of(moments: Moments, side: int) -> float:
    """The evidence on one side, for a statistic of one cell."""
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
    low, high = (limit(statistic, gamma, side, z) for side in (GREATER, LESS))
    return min(low, high), max(low, high)


def limit(
    statistic: CellStatistic, gamma: float, side: int, z: float, enough: float = 0.0
) -> float:
    """The τ at which one side's deviate is z: a lower limit for GREATER, an upper for LESS."""
    sign = 1 if side == GREATER else -1
    found = crossing(statistic, lambda m: sign * (deviate_of(m, side) - z), gamma, enough=enough)
    return _limited(statistic, found)


def share_accepted(
    statistic: CellStatistic, end: float, beyond: float, side: int, gamma: float, level: float
) -> float:
    """How much of the jump from an interval's end to the plateau beyond it that test accepts."""
    first = deviate_of(statistic.moments(end, gamma), side)
    last = deviate_of(statistic.plateau(beyond, gamma).moments, side)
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
    first = crossing(statistic, lambda moments: sign * deviate_of(moments, side) - 1e-12, gamma)
    stepped = statistic.stepped and np.isfinite(first)
    if stepped and sign * deviate_of(statistic.plateau(first, gamma).moments, side) < -1e-12:
        return first
    last = crossing(statistic, lambda moments: sign * deviate_of(moments, side) + 1e-12, gamma)
    finite = [tau for tau in (first, last) if np.isfinite(tau)]
    return statistic.axis.tidy(sum(finite) / len(finite)) if finite else _limited(statistic, first)
