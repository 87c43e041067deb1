"""Baselines on the scale of a link: the log of a mean, the log odds, or the log hazard."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.special import expit, logit

from effmod.data._risk_sets import RiskSets, are_grouped
from effmod.data._sets import MatchedSets
from effmod.data._types import Bools, Floats, Ints

#: From linear predictors to each outcome's residual and variance.
Working: TypeAlias = Callable[[Floats], tuple[Floats, Floats]]

# A working residual is the residual over the variance, so a variance is kept above this share of
# the average one. That only shortens Newton's step for people who carry no information.
_LEAST_VARIANCE = 0.01
# A slope outside these limits says that the baseline is mostly noise; it is then left as it is.
_SLOPES = 0.5, 2.0
# The slope within sets replaces 1 if it is this far below it, and by this many standard errors.
_OFF, _SURELY = 0.2, 4.0
# A hazard's steps converge linearly, by a factor of about a half.
_STEPS = 12


def working_residuals(
    link: str, y: Floats, events: Bools | None, exposure: Floats | float = 1.0
) -> Working:
    """A hazard is a Poisson model of the event, with the cumulative hazard as its exposure."""
    if link == "hazard":
        assert events is not None
        risk_sets, grouped = RiskSets(y, events), are_grouped(y, events)

    def family(eta: Floats) -> tuple[Floats, Floats]:
        seen: Floats | Bools = y if events is None else events
        if link == "logit":
            variance = (mean := expit(eta)) * (1 - mean)
        elif link == "log":
            variance = mean = np.exp(eta) * exposure
        elif grouped:
            steps, seen, information = risk_sets.grouped(np.exp(eta), np.ones(len(eta)))
            variance = information + (mean := np.exp(eta) * risk_sets.survived(steps))
        else:
            variance = mean = risk_sets.expected(np.exp(eta))
        return seen - mean, variance.clip(min=_LEAST_VARIANCE * variance.mean() + 1e-300)

    return family


def arm_levels(
    link: str, y: Floats, events: Bools | None, treated: Bools, exposure: Floats | float = 1.0
) -> list[float]:
    """Each arm's linear predictor without covariates. Half an event keeps it finite."""
    levels = []
    for arm in (~treated, treated):
        total, size = (
            float((y if events is None else events)[arm].sum()),
            (int(arm.sum()) + 1) * float(np.mean(exposure)),
        )
        total += 0.5 * (float(y[y > 0].mean()) if link == "log" else 1.0)
        levels.append(float(logit(total / size)) if link == "logit" else math.log(total / size))
    return levels


def from_means(link: str, means: Floats, y: Floats) -> Floats:
    """A regressor's predictions as linear predictors."""
    low, high = 0.05 * y.mean(), 1 - 0.05 * (1 - y.mean())
    return logit(means.clip(low, high)) if link == "logit" else np.log(means.clip(min=low))


def calibrated(
    link: str,
    eta: Floats,
    rows: Ints,
    y: Floats,
    events: Bools | None,
    treated: Bools,
    exposure: Floats | float = 1.0,
) -> Floats:
    """The untreated's means, or relative hazards, after a common slope on cross-fitted predictors.

    Odds and hazard ratios are conditional on the baseline, so one that is shrunken pulls them
    toward 1. The slope is that of a regression of the outcomes on the predictor and the treatment,
    in these `rows`.
    """
    if not (np.ptp(y) if events is None else events.any()):
        return 0 * eta + (y[0] if events is None else 1.0)
    family, centred = working_residuals(link, y, events, exposure), eta - eta[rows].mean()
    levels = arm_levels(link, y, events, treated, exposure)
    design, fitted = np.column_stack([~treated, treated, centred[rows]]), np.array([*levels, 1.0])
    for _ in range(_STEPS):
        residuals, variance = family(design @ fitted)
        step = np.linalg.lstsq((design.T * variance) @ design, residuals @ design, rcond=1e-12)[0]
        fitted += step / max(1.0, np.abs(step).max())
    if _SLOPES[0] < fitted[2] < _SLOPES[1] or (link == "hazard" and fitted[2] > 1):
        eta = fitted[0] + fitted[2] * centred
    return (
        expit(eta).clip(1e-9, 1 - 1e-9)
        if link == "logit"
        else np.exp(eta - (link == "hazard") * eta[rows].mean())
    )


def slope_within(
    sets: MatchedSets, outcomes: Floats, baseline: Floats, covariates: Callable[[], Floats]
) -> float:
    """How far outcomes follow the baseline within sets: 1, unless they clearly follow it less.

    Sets may share more than the covariates show, as twins do. A model that was learnt between them
    then credits the covariates with it, and would adjust for a difference that is not there. The
    treated's own baseline and `covariates`, a row per set, are held fixed, or an effect that varies
    with them would pass for the slope.
    """
    (level, other), y = sets.arm_means(baseline), np.subtract(*sets.arm_means(outcomes))
    order = np.lexsort([y, other, level])
    both, level = np.column_stack([level - other, y])[order], level[order] - np.median(level)
    held = np.column_stack([np.ones(len(y)), level / (np.abs(level).max() or 1.0)])

    def slope_given(held: Floats) -> float:
        gap, y = (both - held @ np.linalg.lstsq(held, both, rcond=None)[0]).T
        if len(y) < 30 + held.shape[1] or not np.abs(gap).max() > 1e-9 * np.abs(baseline).max():
            return 1.0
        slope = float(gap @ y / (gap @ gap))
        # The jackknife's error, so that one set with a wild gap cannot set the slope.
        others = (gap @ gap - gap * gap).clip(min=1e-12 * (gap @ gap))
        error = float(np.linalg.norm(gap * (y - slope * gap) / others))
        return max(slope, 0.0) if 1 - slope > max(_OFF, _SURELY * error) else 1.0

    if slope_given(held) == 1:
        return 1.0
    return slope_given(np.column_stack([held, covariates()[order]]))
