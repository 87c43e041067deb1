"""Pseudo-values of a restricted mean, where censoring may depend on the covariates."""

from itertools import pairwise

import numpy as np
from scipy import special

from effmod.data._types import Bools, Floats, Ints

# The time axis is cut at this many quantiles. The error is of second order in an interval's width.
_INTERVALS = 40
#: No one is weighted for a smaller chance of being followed than this.
_LEAST_FOLLOWED = 0.1


def doubly_robust_means(
    times: Floats,
    events: Bools,
    treated: Bools,
    hazards: Floats,
    censoring: Floats,
    rows: Ints,
    horizon: float,
) -> tuple[Floats, Floats]:
    """The pseudo-values of min(time, horizon) in some `rows`, and everyone's mean if untreated.

    `hazards` and `censoring` are relative hazards, and each arm has its own baseline hazards. With
    M(t) the expected value of min(time, horizon) given a person's history up to t, the pseudo-value
    is M(0) + ∫ dM(t) / G(t), over the time that they were followed, where G(t) is their chance of
    being followed to t. It has the right mean if either model is right. The weights 1 / G are
    scaled within each arm, so that those who are followed also stand for those who never could be.

    References
    ----------
    Rubin and van der Laan, "A doubly robust censoring unbiased transformation".
    """
    everyone, treated, hazards, censoring = hazards, treated[rows], hazards[rows], censoring[rows]
    events, times = (events & (times < horizon))[rows], np.minimum(times[rows], horizon)
    censored = ~events & (times < horizon)
    quantiles = np.quantile(np.append(times[times < horizon], 0), np.linspace(0, 1, _INTERVALS))
    grid, values = np.unique([*quantiles, horizon]), times.copy()
    for arm in (False, True):
        own = np.flatnonzero(treated == arm)
        rates = _rates(times[own], events[own], hazards[own], grid)
        if not arm:
            untreated = _remaining(rates, everyone, grid, keep=False)[0]
        if censored.any() and len(own):
            lost = _rates(times[own], censored[own], censoring[own], grid)
            remaining = _remaining(rates, hazards[own], grid, keep=True)
            exposures = (
                np.outer(np.cumsum(r * np.diff(grid)) - r * np.diff(grid) / 2, h[own])
                for r, h in ((rates, hazards), (lost, censoring))
            )
            values[own] = _weighted(
                times[own], events[own], grid, rates, hazards[own], remaining, *exposures
            )
    return values, untreated


def _rates(times: Floats, events: Bools, hazards: Floats, grid: Floats) -> Floats:
    """The baseline hazard in each interval: its events over the weighted time at risk."""
    place = (grid.searchsorted(times) - 1).clip(min=0)
    count = len(grid) - 1
    passing = hazards.sum() - np.bincount(place, hazards, count).cumsum()
    exposure = passing.clip(min=0) * np.diff(grid)
    exposure += np.bincount(place, hazards * (times - grid[place]), count)
    return np.bincount(place, events, count) / np.maximum(exposure, 1e-12 * grid[-1])


def _ahead(hazards: Floats, width: Floats | float, beyond: Floats) -> Floats:
    """The expected time to come, with a constant hazard for `width` and then `beyond` to come."""
    return width * special.exprel(-hazards * width) + np.exp(-hazards * width) * beyond


def _remaining(rates: Floats, hazards: Floats, grid: Floats, *, keep: bool) -> list[Floats]:
    """The expected time to come for those alive at each point of the grid, or only at the first."""
    found = [np.zeros(len(hazards))]
    for rate, width in zip(rates[::-1], np.diff(grid)[::-1], strict=True):
        found = [_ahead(rate * hazards, width, found[0]), *(found if keep else ())]
    return found


def _weighted(
    times: Floats,
    events: Bools,
    grid: Floats,
    rates: Floats,
    hazards: Floats,
    remaining: list[Floats],
    failing: Floats,
    leaving: Floats,
) -> Floats:
    """`failing` and `leaving` are cumulative hazards at the middle of each interval."""
    values = remaining[0].copy()
    for k, (start, end) in enumerate(pairwise(grid)):
        at_risk = (times > start) | (k == 0)
        stop = times.clip(start, end)
        alive = ~(events & (times <= end))
        after = stop + alive * _ahead(rates[k] * hazards, end - stop, remaining[k + 1])
        weights = at_risk / np.exp(-leaving[k]).clip(min=_LEAST_FOLLOWED)
        middle = times >= (start + end) / 2
        weights *= np.exp(-failing[k]).sum() / max(weights[middle].sum(), weights.sum() / 2, 1e-300)
        values += weights * (after - start - remaining[k])
    return values
