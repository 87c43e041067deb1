"""How much bias each measured covariate would have caused, had it been hidden: a guide to Γ."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from effmod.baseline._features import Feature, feature_matrix, read_features
from effmod.data._covariates import Table
from effmod.data._types import Bools, Floats, Hashes, Ints
from effmod.matching._order import _scramble, order_by_hash

# So many people give a factor on the odds to about 2%.
_MOST_PEOPLE = 20_000
# Each person is compared with this many others of the same arm.
_PARTNERS = 3
# Added to the variance of the standardised features, which a factor's levels make collinear.
_RIDGE = 1e-6


def covariate_strengths(
    X: Table,
    treated: Bools,
    y: Floats,
    event: Bools | None,
    read: tuple[list[Feature], Hashes] | None = None,
) -> pd.DataFrame:
    """By covariate, its factors on the odds of `treatment` and of the higher `outcome`, and Γ.

    Λ is from a logistic regression of the treatment on all the covariates. Δ is from one of which
    of two people in the same arm has the higher outcome, on their differences; with censoring, of
    those pairs whose order is known. Each is exp(√2 s), where s is the standard deviation of the
    part of the covariate's term that the others do not predict, so that √2 s is the root mean
    square gap within a pair matched on the others. Then Γ = (ΛΔ + 1) / (Λ + Δ).
    `read` is what `read_features` gives for X, if that is at hand.

    References
    ----------
    Rosenbaum and Silber, "Amplification of sensitivity analysis in observational studies".
    """
    features, content = read or read_features(X, treated)
    # The same people and pairs in any order of the rows. Twins must not be paired by their order.
    keys = [y, treated] if event is None else [event, y, treated]
    order = order_by_hash(content, lambda rows: [key[rows] for key in keys])
    rows = order[np.argsort(_scramble(np.arange(len(order))))][:_MOST_PEOPLE]
    names = np.array([feature.column.name for feature in features], dtype=object)
    table = pd.DataFrame(index=pd.Index(sorted({*names}), name="covariate", dtype=object))
    if not features:
        return table.assign(treatment=1.0, outcome=1.0, gamma=1.0)
    matrix, treated, y = feature_matrix(features, rows), treated[rows], y[rows]
    precision = np.linalg.inv(np.cov(matrix, rowvar=False) + _RIDGE * np.eye(len(features)))
    low, high = _ordered_pairs(treated, y, None if event is None else event[rows])
    # Every other pair is turned round, so that there are two classes.
    turned = np.arange(len(low)) % 2 == 1
    gaps = (matrix[high] - matrix[low]) * np.where(turned, -1, 1)[:, None]
    fits = {
        "treatment": _logistic(matrix, treated, 1.0, intercept=True),
        "outcome": _logistic(gaps, ~turned, 1 / _PARTNERS, intercept=False),
    }
    for kind, (slopes, covariance) in fits.items():
        variances = []
        for name in table.index:
            block = np.ix_(own := names == name, own)
            unexplained = np.linalg.inv(precision[block])
            # Less what the slopes' own noise adds, which with many levels is much.
            noise = np.sum(unexplained * covariance[block])
            variances.append(max(slopes[own] @ unexplained @ slopes[own] - noise, 0.0))
        table[kind] = np.exp(np.sqrt(2 * np.array(variances)))
    table["gamma"] = (table.prod(axis=1) + 1) / table.sum(axis=1)
    return table.sort_values(["gamma", "treatment", "outcome"], ascending=False)


def _ordered_pairs(treated: Bools, y: Floats, event: Bools | None) -> tuple[Ints, Ints]:
    """Pairs of one arm whose outcomes are known to differ: the lower, and the higher."""
    arms = [np.flatnonzero(arm) for arm in (treated, ~treated)]
    steps = range(1, _PARTNERS + 1)
    first = np.concatenate([arm for arm in arms for _ in steps])
    second = np.concatenate([np.roll(arm, step) for arm in arms for step in steps])
    ended = np.ones(len(y), bool) if event is None else event
    # One who is censored at the time of another's event outlives them.
    swap = (y[first] > y[second]) | ((y[first] == y[second]) & ended[second])
    low, high = np.where(swap, second, first), np.where(swap, first, second)
    known = ended[low] & ((y[low] < y[high]) | ~ended[high])
    return low[known], high[known]


def _logistic(
    matrix: Floats, target: Bools, weight: float, *, intercept: bool
) -> tuple[Floats, Floats]:
    """The slopes and their covariance, with a light ridge penalty against separation."""
    width = matrix.shape[1]
    if target.all() or not target.any():
        return np.zeros(width), np.eye(width)
    model = LogisticRegression(C=weight, solver="newton-cholesky", fit_intercept=intercept)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        fitted = expit(model.fit(matrix, target).decision_function(matrix))
    variances = weight * fitted * (1 - fitted)
    if intercept:
        matrix = matrix - np.average(matrix, axis=0, weights=variances)
    return model.coef_[0], np.linalg.inv((matrix.T * variances) @ matrix + np.eye(width))
