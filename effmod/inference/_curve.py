"""The effect along a number, as a smooth curve with a simultaneous band."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from scipy.linalg import block_diag
from scipy.optimize import brentq
from scipy.special import stdtr

from effmod.data._design import renumbered
from effmod.data._sets import MatchedSets
from effmod.data._types import Bools, Floats, Ints
from effmod.inference.measures._measure import Measure, Scorer
from effmod.inference.measures._models import with_offset
from effmod.inference.measures._people import common_effect, scorer_of, shared_measure

# The fit leaves out this share of the rows at each end, and the curve is drawn within the second.
_TRIMMED, _HIDDEN = 0.01, 0.05
# Newton's steps, and the values of τ between which the scores are interpolated at each.
_STEPS, _NODES = 20, 9
_POINTS = 81
# A value with this share of the rows is not smoothed over, nor are any of so few values.
_HEAVY, _FEW = 0.15, 8
# A covariate of the sites has only as many independent values as there are sites.
_SITES_PER_TERM = 5
# Degrees of freedom at which Student's t is the normal.
_ENDLESS = 1e7


def effect_curve(
    measure: Measure, sets: MatchedSets, codes: Ints, places: Floats, alpha: float
) -> pd.DataFrame:
    """`estimate`, `ci_low` and `ci_high` by the number's value, with no hidden bias.

    Values that are not smoothed are `alone`.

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
    rows, of_people = np.arange(len(codes)), measure.of_people
    scored = partial(scorer_of, measure.model, measure.set_model, rows=rows, of_people=of_people)
    scorer, members, treated = scored(sets)
    axis = measure.axis(sets)
    counts = np.bincount(codes, minlength=len(places))[: len(places)]
    owners = sets.owners[members]
    bins = codes[members if measure.of_people else owners].clip(max=len(places))
    clusters = None if sets.cluster is None else renumbered(sets.cluster[members])[0]
    most = np.inf
    if clusters is not None and len(np.unique(clusters * 1024 + bins)) < 2 * (clusters.max() + 1):
        most = max((clusters.max() + 1) // _SITES_PER_TERM, 2)
    basis, grid, on_grid, alone = _basis(places, counts, most)
    if not np.isfinite(tau := common_effect(scorer, axis, measure.is_ratio)):
        return _table(measure, grid, alone, np.full(len(grid), tau), np.full(len(grid), np.inf))

    def scores(offsets: Floats) -> tuple[Floats, Floats]:
        """The scores and slopes where τ exceeds the common effect by so much in each bin."""
        if measure.set_model is not None and measure.is_ratio:
            return _interpolated(scorer, tau + offsets[bins], axis.stride)
        own = codes if measure.of_people else codes[sets.owners]
        moves = sets.treated * offsets[own.clip(max=len(places))]
        if measure.set_model is None:
            return scored(with_offset(sets, measure.link, moves))[0](tau)[:2]
        return scored(replace(sets, values=sets.values - moves))[0](tau)[:2]

    arms, beta = [arm for arm in (treated, ~treated) if arm.any()], np.zeros(basis.shape[1])
    # Bounded scores would overshoot, and a stretch with no events would run off to infinity.
    longest = (
        axis.stride * sets.n_sets**0.5 / 2 if measure.is_ratio or measure.sharp_null else np.inf
    )
    for _ in range(_STEPS):
        u, slopes = scores(basis @ beta)
        # On this scale, the arms' fits add up to the step in τ.
        shares = np.array([slopes[arm].sum() for arm in (~treated, treated)])[1 * treated]
        shares = (shares / (slopes.sum() or 1.0)).clip(min=1e-9)
        u, slopes = u / shares, slopes / shares**2
        fits = [_fit(basis, bins[arm], u[arm], slopes[arm]) for arm in arms]
        step = sum((one for one, _ in fits), 0 * beta)
        beta += step / max(np.abs(basis @ step).max() / longest, 1.0)
        if np.abs(on_grid @ step).max() < 0.02 * axis.stride:
            break

    # By row: the pull of its score on β, its residual, and its leverage and share within its arm.
    pulls, pooled = np.zeros((len(u), len(beta))), np.zeros((len(beta), len(beta)))
    residuals, leverages, totals = np.zeros(len(u)), np.zeros(len(u)), np.ones(len(u))
    used = basis.sum(axis=1)[bins] > 0
    for arm, (own, inverse) in zip(arms, fits, strict=True):
        residuals[arm] = (u - slopes * (basis @ own)[bins])[arm] * used[arm]
        pulls[arm], totals[arm] = (basis @ inverse)[bins[arm]], max(slopes @ (arm & used), 1e-100)
        leverages[arm] = (slopes * ((basis @ inverse) * basis).sum(axis=1)[bins])[arm]
        pooled += inverse * (residuals[arm] ** 2).sum() / totals[arm][0]
    influence, shares = residuals[:, None] * pulls, slopes * used / totals

    def variances(covariance: Floats) -> Floats:
        return ((on_grid @ covariance) * on_grid).sum(axis=1)

    # As for a cut, a stretch whose people happen to vary little is held to the pooled spread.
    stretched = _by_unit(owners, influence) / _rests(owners, leverages, shares, treated)[:, None]
    covariance, df = stretched.T @ stretched, _ENDLESS
    variance = variances(covariance) + variances(pooled - influence.T @ influence).clip(min=0.0)
    if clusters is not None:
        # So is a stretch with few sites, to the spread between all the sites.
        rests, sizes = _rests(clusters, leverages, shares, treated), np.bincount(clusters, shares)
        spread = (np.bincount(clusters, residuals / totals) ** 2).sum() / (sizes**2 @ rests or 1.0)
        moved, stretched = (
            _by_unit(clusters, slopes[:, None] * pulls),
            _by_unit(clusters, influence),
        )
        covariance = (stretched.T / rests**2) @ stretched
        variance = np.max([variance, variances(covariance), spread * variances(moved.T @ moved)], 0)
        df = max(sizes.sum() ** 2 / (sizes @ sizes or 1.0) - (1 - rests).sum(), 1.0)
    reach = _critical_value(on_grid, pooled + covariance, df, alpha) * np.sqrt(variance)
    return _table(measure, grid, alone, tau + on_grid @ beta, reach)


def _table(
    measure: Measure, grid: Floats, alone: Bools, taus: Floats, reach: Floats
) -> pd.DataFrame:
    with np.errstate(over="ignore", invalid="ignore"):
        ends = measure.reported(np.column_stack([taus, taus - reach, taus + reach]))
    return pd.DataFrame(
        ends, pd.Index(grid, name="value"), ["estimate", "ci_low", "ci_high"]
    ).assign(alone=alone)


def _basis(places: Floats, counts: Ints, most: float) -> tuple[Floats, Floats, Floats, Bools]:
    """B by bin, with 0 for those left out and last for the missing; a grid; and B on the grid.

    It has at `most` so many terms. A value that many share has a term of its own, and so has each
    of only a few values. Last come those points of the grid.
    """
    apart = counts >= (_HEAVY * counts.sum() if np.count_nonzero(counts) > _FEW else 1)
    apart &= apart.sum() + 4 * counts[~apart].any() <= most
    rest = counts * ~apart
    if np.count_nonzero(rest) < 2 or rest.sum() < _HEAVY * counts.sum():
        rest = 0 * rest
    grid = places[apart]
    basis, on_grid = np.eye(len(places))[:, apart], np.eye(len(grid))
    if rest.any():
        spline, points, on_points = _spline(places, rest, most - apart.sum())
        kept = ~np.isin(points, grid)
        basis, grid = np.hstack([basis, spline]), np.append(grid, points[kept])
        on_grid = block_diag(on_grid, on_points[kept]) if apart.any() else on_points
    order = np.argsort(grid, kind="stable")
    return np.vstack([basis, 0 * basis[0]]), grid[order], on_grid[order], order < apart.sum()


def _spline(places: Floats, counts: Ints, most: float) -> tuple[Floats, Floats, Floats]:
    shares = counts.cumsum() / counts.sum()

    def quantiles(wanted: Floats | list[float]) -> Floats:
        return places[shares.searchsorted(wanted).clip(max=len(places) - 1)]

    low, high = quantiles([_TRIMMED, 1 - _TRIMMED])
    inside = (low <= places) & (places <= high) & (counts > 0)
    # The usual rate for a spline's knots: two for 500 rows, and six for 20,000.
    wanted = 3 + max(round(counts.sum() ** 0.2), 2)
    n_terms = int(min(wanted, most, inside.sum(), max(inside.sum() // 2, 4)))
    first, last = quantiles([_HIDDEN, 1 - _HIDDEN])
    grid, degree = np.unique(np.linspace(first, last, _POINTS)), min(3, n_terms - 1)
    if degree < 1:
        return 1.0 * inside[:, None], grid, np.ones((len(grid), 1))
    inner = np.unique(quantiles(np.arange(1, n_terms - degree) / (n_terms - degree)))
    knots = np.r_[
        [low] * (degree + 1), inner[(low < inner) & (inner < high)], [high] * (degree + 1)
    ]
    basis, on_grid = (
        BSpline.design_matrix(x.clip(low, high), knots, degree).toarray() for x in (places, grid)
    )
    return basis * inside[:, None], grid, on_grid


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


def _by_unit(units: Ints, columns: Floats) -> Floats:
    return np.column_stack([np.bincount(units, column) for column in columns.T]).astype(float)


def _rests(units: Ints, leverages: Floats, shares: Floats, treated: Bools) -> Floats:
    """1 less each unit's leverage, averaged over the arms that it has a part in."""
    size = 2 * (units.max() + 1)
    own, parts = (
        np.bincount(2 * units + treated, x, size).reshape(-1, 2) for x in (leverages, shares)
    )
    return (1 - (own * parts).sum(axis=1) / parts.sum(axis=1).clip(min=1e-300)).clip(0.1, 1.0)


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
