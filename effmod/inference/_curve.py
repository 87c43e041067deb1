"""The effect along a number, as a smooth curve with a simultaneous band."""

import math

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from scipy.optimize import brentq
from scipy.special import stdtr

from effmod.data._design import renumbered
from effmod.data._sets import MatchedSets
from effmod.data._types import Floats, Ints
from effmod.inference.measures._measure import Measure, Scorer
from effmod.inference.measures._models import with_offset
from effmod.inference.measures._people import common_effect, scorer_of, shared_measure

# The fit leaves out this share of the rows at each end, and the curve is drawn within the second.
_TRIMMED, _HIDDEN = 0.01, 0.05
# Newton's steps, and the values of τ between which the scores are interpolated at each.
_STEPS, _NODES = 8, 7
_POINTS = 81
# Degrees of freedom at which Student's t is the normal.
_ENDLESS = 1e7


def effect_curve(
    measure: Measure, sets: MatchedSets, codes: Ints, places: Floats, alpha: float
) -> pd.DataFrame:
    """`estimate`, `ci_low` and `ci_high` by the number's value, with no hidden bias.

    Each set, or person, has a bin in `codes`. The bins lie at the rising `places`, and any further
    one is that of missing values. The curve τ(x) = B(x)'β is a cubic spline. Its β solves
    ΣB(x)u = 0, with each score u taken at its own τ(x) and each arm given its own share of the
    equation, as in the search. The band's critical value is from the length of the curve that the
    standardised B traces on the sphere.

    References
    ----------
    Sun and Loader, "Simultaneous confidence bands for linear regression and smoothing".
    """
    measure = measure if measure.scores_people else shared_measure(measure)
    assert measure.model is not None
    scorer, members, treated = scorer_of(
        measure.model, measure.set_model, sets, np.arange(len(codes)), measure.of_people
    )
    axis = measure.axis(sets)
    counts = np.bincount(codes, minlength=len(places))[: len(places)]
    tau, (basis, grid, on_grid) = (
        common_effect(scorer, axis, measure.is_ratio),
        _basis(places, counts),
    )
    owners = sets.owners[members]
    bins = codes[members if measure.of_people else owners].clip(max=len(places))
    if not np.isfinite(tau):
        return _table(measure, grid, np.full(len(grid), tau), np.full(len(grid), np.inf))
    arms, beta = [arm for arm in (treated, ~treated) if arm.any()], np.zeros(basis.shape[1])
    # Bounded scores would overshoot, and a stretch with no events would run off to infinity.
    longest = (
        axis.stride * sets.n_sets**0.5 / 2 if measure.is_ratio or measure.sharp_null else np.inf
    )
    for _ in range(_STEPS):
        if measure.set_model is None:
            offsets = np.zeros(len(sets.values))
            offsets[members] = treated * (basis @ beta)[bins]
            moved = with_offset(sets, measure.link, offsets)
            u, slopes, *_ = measure.model(moved, members)(tau)
        else:
            u, slopes = _interpolated(scorer, tau + (basis @ beta)[bins], axis.stride)
        # On this scale, the arms' fits add up to the step in τ.
        shares = np.array([slopes[arm].sum() for arm in (~treated, treated)])[1 * treated]
        shares = (shares / (slopes.sum() or 1.0)).clip(min=1e-9)
        u, slopes = u / shares, slopes / shares**2
        fits = [_fit(basis, bins[arm], u[arm], slopes[arm]) for arm in arms]
        step = sum((one for one, _ in fits), 0 * beta)
        beta += step / max(np.abs(basis @ step).max() / longest, 1.0)
        if np.abs(on_grid @ step).max() < 0.02 * axis.stride:
            break
    influence, pooled = np.zeros((len(u), len(beta))), np.zeros((len(beta), len(beta)))
    leverages = np.zeros(len(u))
    for arm, (own, inverse) in zip(arms, fits, strict=True):
        residuals = u[arm] - slopes[arm] * (basis @ own)[bins[arm]]
        influence[arm] = residuals[:, None] * (basis @ inverse)[bins[arm]]
        leverages[arm] = slopes[arm] * ((basis @ inverse) * basis).sum(axis=1)[bins[arm]]
        used = basis.sum(axis=1)[bins[arm]] > 0
        pooled += inverse * (residuals[used] ** 2).sum() / max(slopes[arm][used].sum(), 1e-100)

    def variances(covariance: Floats) -> Floats:
        return ((on_grid @ covariance) * on_grid).sum(axis=1)

    # As for a cut, a stretch whose people happen to vary little is held to the pooled spread.
    covariance, df = _between(owners, influence, leverages / len(arms)), _ENDLESS
    variance = variances(covariance) + variances(pooled - influence.T @ influence).clip(min=0.0)
    if sets.cluster is not None:
        clusters = sets.cluster[members]
        covariance = _between(clusters, influence, leverages / len(arms))
        variance = np.maximum(variance, variances(covariance))
        weights = np.bincount(clusters, slopes.clip(min=0.0))
        df = max(weights.sum() ** 2 / (weights @ weights or 1.0) - len(beta), 1.0)
    reach = _critical_value(on_grid, pooled + covariance, df, alpha) * np.sqrt(variance)
    return _table(measure, grid, tau + on_grid @ beta, reach)


def _table(measure: Measure, grid: Floats, taus: Floats, reach: Floats) -> pd.DataFrame:
    with np.errstate(over="ignore", invalid="ignore"):
        ends = measure.reported(np.column_stack([taus, taus - reach, taus + reach]))
    return pd.DataFrame(ends, pd.Index(grid, name="value"), ["estimate", "ci_low", "ci_high"])


def _basis(places: Floats, counts: Ints) -> tuple[Floats, Floats, Floats]:
    """B by bin, with 0 for those left out and last for the missing; a grid; and B on the grid."""
    shares = counts.cumsum() / counts.sum()

    def quantiles(wanted: Floats | list[float]) -> Floats:
        return places[shares.searchsorted(wanted).clip(max=len(places) - 1)]

    low, high = quantiles([_TRIMMED, 1 - _TRIMMED])
    inside = (low <= places) & (places <= high) & (counts > 0)
    # The usual rate for a spline's knots: two for 500 rows, and six for 20,000.
    n_knots = min(max(round(counts.sum() ** 0.2) - 1, 1), int(inside.sum()) // 2 - 3)
    degree = min(3, int(inside.sum()) - 1)
    inner = np.unique(quantiles(np.arange(1, n_knots + 1) / max(n_knots + 1, 1)))
    knots = np.r_[
        [low] * (degree + 1), inner[(low < inner) & (inner < high)], [high] * (degree + 1)
    ]
    first, last = quantiles([_HIDDEN, 1 - _HIDDEN])
    grid = np.unique(np.linspace(first, last, _POINTS))
    if degree < 1:
        return np.append(inside, 0.0)[:, None], grid, np.ones((len(grid), 1))
    basis, on_grid = (
        BSpline.design_matrix(x.clip(low, high), knots, degree).toarray() for x in (places, grid)
    )
    return np.vstack([basis * inside[:, None], 0 * basis[0]]), grid, on_grid


def _interpolated(scorer: Scorer, taus: Floats, stride: float) -> tuple[Floats, Floats]:
    """Each set's score at its own τ, and the rate at which that falls."""
    count = _NODES if np.ptp(taus) else 2
    nodes = np.linspace(taus.min() - stride, taus.max() + stride, count)
    scores = np.array([scorer(node)[0] for node in nodes.tolist()])
    below, rows = nodes.searchsorted(taus).clip(1, count - 1) - 1, np.arange(len(taus))
    slopes = (scores[below, rows] - scores[below + 1, rows]) / (nodes[1] - nodes[0])
    return scores[below, rows] - slopes * (taus - nodes[below]), slopes


def _fit(basis: Floats, bins: Ints, u: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """One arm's step in β, and the inverse of its information."""
    sums, rates = (np.bincount(bins, one, len(basis)) for one in (u, slopes))
    information = (basis.T * rates.clip(min=0.0)) @ basis
    ridge = 1e-9 * np.trace(information) or 1e-100
    inverse = np.linalg.inv(information + ridge * np.eye(len(information)))
    return inverse @ (sums @ basis), inverse


def _between(units: Ints, influence: Floats, leverages: Floats) -> Floats:
    """The covariance from totals by unit, each stretched as if it had been left out of the fit."""
    units = renumbered(units)[0]
    totals = np.column_stack([np.bincount(units, column) for column in influence.T])
    stretched: Floats = totals / (1 - np.bincount(units, leverages)).clip(0.2, 1.0)[:, None]
    return stretched.T @ stretched


def _critical_value(on_grid: Floats, covariance: Floats, df: float, alpha: float) -> float:
    """The c with P(|t| > c) + L / π · (1 + c² / df)^(-df / 2) = alpha, for the curve's length L."""
    variances, axes = np.linalg.eigh(covariance)
    points = on_grid @ (axes * np.sqrt(variances.clip(min=0.0)))
    points /= np.linalg.norm(points, axis=1, keepdims=True).clip(min=1e-300)
    length = float(np.linalg.norm(np.diff(points, axis=0), axis=1).sum())

    def excess(c: float) -> float:
        tube = length / math.pi * math.exp(-df / 2 * math.log1p(c * c / df))
        return 2 * float(stdtr(df, -c)) + tube - alpha

    return float(brentq(excess, 0.0, 1e3 / alpha))
