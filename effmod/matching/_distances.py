"""Coordinates in which each matching distance is the Euclidean one."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import expit
from scipy.stats import rankdata
from sklearn.linear_model import LogisticRegression

from effmod._threads import in_threads
from effmod.data._errors import InputError
from effmod.data._types import Bools, Floats
from effmod.matching._coded import Coded

MAX_COLUMNS = 2_000
MAX_ENTRIES = 250_000_000
# A direction with less than this share of the largest variance is collinearity.
_COLLINEAR = 1e-10
# From a fit to this many of the people, Newton's method needs only a few steps for them all.
_START, _STEPS, _RUN = 100_000, 8, 16_384


def points_of(distance: str, covariates: list[Coded], treated: Bools, logits: Any) -> Floats:
    if distance == "propensity":
        return logits[:, None]
    ranked = distance == "rank_mahalanobis"
    return (_rank_mahalanobis_points if ranked else _mahalanobis_points)(covariates, treated)


def _mahalanobis_points(covariates: list[Coded], treated: Bools) -> Floats:
    """Whiten by the covariance pooled within the two groups."""
    design = _design(covariates, len(treated))
    scatter = design.T @ design
    for group in (treated, ~treated):
        total = group @ design
        scatter -= np.outer(total, total) / group.sum()
    return _whiten(design, scatter / max(len(treated) - 2, 1))


def _rank_mahalanobis_points(covariates: list[Coded], treated: Bools) -> Floats:
    """Whiten ranks by their covariance, rescaled to the variance of untied ranks.

    From Rosenbaum, Design of Observational Studies. The rescaling stops a column with many
    ties, such as a rare indicator, from gaining weight through its small variance.
    """
    n = len(treated)
    design = _design(covariates, n, ranked=True)
    for j in range(design.shape[1]):
        design[:, j] = (rankdata(design[:, j]) - (n + 1) / 2) / np.sqrt(n * (n + 1) / 12)
    scatter = design.T @ design
    spread = np.sqrt(np.diag(scatter))
    return _whiten(design, scatter / np.outer(spread, spread))


def propensity_logits(
    covariates: list[Coded], treated: Bools, weights: Floats | None = None
) -> Floats:
    """Log odds of treatment. A light ridge penalty keeps them finite under separation."""
    design = _design(covariates, len(treated))
    if design.shape[1] == 0:
        return np.full(len(treated), np.log(treated.sum() / (~treated).sum()))
    model = LogisticRegression(C=1.0, solver="newton-cholesky", tol=1e-8, warm_start=True)
    some = slice(None, None, len(design) // _START or 1)
    with warnings.catch_warnings():
        # Where the arms are alike the solver starts at the optimum, and can find no better step.
        warnings.filterwarnings("ignore", "Line search of Newton solver")
        if len(design) >= 3 * _START and 0 < treated[some].mean() < 1:
            model.fit(design[some], treated[some], None if weights is None else weights[some])
            logits = _polished(np.append(model.coef_, model.intercept_), design, treated, weights)
            if logits is not None:
                return logits
        return model.fit(design, treated, weights).decision_function(design)


def _polished(
    start: Floats, design: Floats, treated: Bools, weights: Floats | None
) -> Floats | None:
    """The same logits, by Newton's steps from a near solution; None if those do not settle.

    Summing over runs of rows that stay in the cache takes a fifth of scikit-learn's time.
    """
    slopes, penalty = start, np.append(np.ones(design.shape[1]), 0.0)
    runs = [slice(first, first + _RUN) for first in range(0, len(design), _RUN)]

    def derivatives(rows: slice) -> tuple[Floats, Floats]:
        X = np.vstack([design[rows].T, np.ones(len(treated[rows]))])
        fitted, w = expit(slopes @ X), 1.0 if weights is None else weights[rows]
        gradient = X @ (w * (treated[rows] - fitted))
        X *= np.sqrt(w * fitted * (1 - fitted))
        return gradient, X @ X.T

    for _ in range(_STEPS):
        gradient, hessian = map(sum, zip(*in_threads(derivatives, runs, len(design)), strict=True))
        step = np.linalg.lstsq(hessian + np.diag(penalty), gradient - penalty * slopes, rcond=None)[
            0
        ]
        slopes = slopes + step
        # The error that is left is about the square of the last step.
        if np.abs(step).max() < 1e-5:
            return design @ slopes[:-1] + slopes[-1]
    return None


def _whiten(design: Floats, covariance: Floats) -> Floats:
    spread = np.sqrt(np.maximum(np.diag(covariance), 0))
    # A column that is constant within each group adds the same to every distance.
    varies = spread > 1e-6
    if not varies.any():
        return np.zeros((len(design), 1))
    scale = np.where(varies, 1 / np.where(varies, spread, 1), 0)
    variances, axes = np.linalg.eigh(covariance * np.outer(scale, scale))
    kept = variances > _COLLINEAR * variances[-1]
    return design @ (scale[:, None] * axes[:, kept] / np.sqrt(variances[kept]))


def _design(covariates: list[Coded], n: int, ranked: bool = False) -> Floats:
    """Standardised numbers and centred indicators, with constant columns left out."""
    for covariate in covariates:
        covariate.check_levels("If it is an id, leave it out of X; otherwise list it in exact.")
    widths = [len(c.levels or "x") + bool(np.isnan(c.values).any()) for c in covariates]
    if (width := sum(widths)) > MAX_COLUMNS or n * width > MAX_ENTRIES:
        raise InputError(
            f"With a column for each factor level, X has {n:,} rows and {width:,} columns; the "
            f"limits are {MAX_COLUMNS:,} columns and {MAX_ENTRIES:,} cells. List the factors with "
            "many levels in exact, or use fewer covariates."
        )
    design = np.empty((n, width), order="F")
    starts = np.cumsum([0, *widths])

    def fill(j: int) -> list[int]:
        places = []
        for place, column in enumerate(_columns(covariates[j], ranked), starts[j]):
            if column.min() < column.max():
                np.subtract(column, column.mean(), out=design[:, place])
                places.append(place)
        return places

    used = [place for own in in_threads(fill, range(len(covariates)), n) for place in own]
    for new, old in enumerate(used):
        if new < old:
            design[:, new] = design[:, old]
    return design[:, : len(used)]


def _columns(covariate: Coded, ranked: bool) -> Iterator[Floats]:
    values = covariate.values
    missing = np.isnan(values)
    if missing.all():
        return
    if missing.any():
        yield missing.astype(np.float64)
    if covariate.levels is not None and (len(covariate.levels) > 2 or missing.any()):
        # Every level gets a column, so that none is singled out as the reference.
        for code in range(len(covariate.levels)):
            yield (values == code).astype(np.float64)
        return
    known = rankdata(values[~missing]) if ranked and missing.any() else values[~missing]
    if known.min() < known.max():
        known = known / np.abs(known).max()
        column = np.zeros(len(values))
        column[~missing] = (known - known.mean()) / known.std()
        yield column
