"""The default baseline model: a ridge regression, its curvature, then boosting on what is left.

Boosting alone cannot extrapolate to treated people who have no near control, and a line alone
misses steps. A stage that does not predict left-out people is dropped, so that a baseline with
nothing to learn is a constant and costs no power.
"""

from itertools import combinations_with_replacement
from typing import Self

import numpy as np
from scipy.stats import chi2
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import RidgeCV

from effmod.baseline._features import fences
from effmod.data._types import Floats

# The treatment's column is stretched by this, which all but lifts its penalty.
_UNPENALISED = 1e3
_PENALTIES = np.logspace(-5, 1, 13)
# How many of the strongest features get products, and splines.
_PRODUCTS, _SPLINES = 8, 16
# A stage's gain on left-out people must be this many of its standard errors.
_GAIN = 1.0
_FEWEST_ROWS, _FEWEST_TO_BOOST = 20, 200


class RidgeThenBoosting(RegressorMixin, BaseEstimator):
    """For standardised features with the treatment, as 0 or 1, in the last column."""

    def fit(self, X: Floats, y: Floats) -> Self:
        y = y.clip(*fences(np.sort(y)))
        self.centre_, self.unit_ = float(y.mean()), float(np.ptp(y)) or 1.0
        self.line_ = self.curve_ = self.trees_ = None
        self.tilts_: dict[int, RidgeCV] = {}
        left, treated = (y - self.centre_) / self.unit_, X[:, -1] == 1
        # Start from the arms' means, which is what each stage has to beat.
        self.arms_ = [
            float(left[treated == arm].mean()) if arm in treated else 0.0 for arm in (0, 1)
        ]
        left = left - np.where(treated, *self.arms_[::-1])
        if len(y) < _FEWEST_ROWS or np.abs(left).max() < 1e-12:
            return self

        line, useful = _ridge(_stretched(X), left)
        self.line_ = line if useful else None
        self.strongest_ = np.argsort(-np.abs(line.coef_[:-1]).round(12), kind="stable")
        index = self._index(X)
        self.index_spread_ = float(index.std()) or 1.0
        self.knots_ = [_knots(c) for c in self._bent(X)]
        left = left - (line.predict(_stretched(X)) if useful else 0.0)

        expanded = self._expanded(X)
        self.spreads_ = np.append(np.maximum(expanded[:, :-1].std(axis=0), 0.1), 1.0)
        curve, useful = _ridge(expanded / self.spreads_, left)
        if useful:
            self.curve_, left = curve, left - curve.predict(expanded / self.spreads_)
        # An effect that grows with the baseline would otherwise leak into the untreated's slope.
        own = self._own(X)
        for arm in (0, 1):
            rows = treated == arm
            if rows.sum() >= _FEWEST_ROWS and np.abs(left[rows]).max() > 1e-12:
                tilt, useful = _ridge(own[rows], left[rows])
                if useful:
                    self.tilts_[arm] = tilt
                    left[rows] -= tilt.predict(own[rows])
        if len(y) >= _FEWEST_TO_BOOST and np.abs(left).max() > 1e-12:
            self.trees_ = _boosted(np.column_stack([X, index]), left / left.std())
            self.left_spread_ = float(left.std())
        return self

    def predict(self, X: Floats) -> Floats:
        total = np.where(X[:, -1] == 1, *self.arms_[::-1]) + self._shared(X)
        for arm, tilt in self.tilts_.items():
            if (rows := X[:, -1] == arm).any():
                total[rows] += tilt.predict(self._own(X[rows]))
        if self.trees_ is not None:
            total += self.left_spread_ * self.trees_.predict(np.column_stack([X, self._index(X)]))
        return self.centre_ + self.unit_ * total

    def _shared(self, X: Floats) -> Floats:
        """The line and the curve, which both arms share."""
        total = np.zeros(len(X))
        if self.line_ is not None:
            total += self.line_.predict(_stretched(X))
        if self.curve_ is not None:
            total += self.curve_.predict(self._expanded(X) / self.spreads_)
        return total

    def _own(self, X: Floats) -> Floats:
        """What an arm may have its own slopes on: the features, and above all the shared fit."""
        untreated = np.column_stack([X[:, :-1], np.zeros(len(X))])
        return _stretched(np.column_stack([X[:, :-1], self._shared(untreated)]))

    def _index(self, X: Floats) -> Floats:
        """The line's own prediction, along which risks and rates bend."""
        return np.zeros(len(X)) if self.line_ is None else X[:, :-1] @ self.line_.coef_[:-1]

    def _bent(self, X: Floats) -> list[Floats]:
        return [self._index(X) / self.index_spread_, *X[:, self.strongest_[:_SPLINES]].T]

    def _expanded(self, X: Floats) -> Floats:
        """The features, their linear splines and products, and the treatment last."""
        index, *others = bent = self._bent(X)
        splines = [
            np.abs(c - knot) for c, knots in zip(bent, self.knots_, strict=True) for knot in knots
        ]
        products = [a * b for a, b in combinations_with_replacement(others[:_PRODUCTS], 2)]
        extra = np.array([*splines, *products, index * index]).T
        return np.hstack([extra, _stretched(X)])


def _stretched(X: Floats) -> Floats:
    return X * np.append(np.ones(X.shape[1] - 1), _UNPENALISED)


def _knots(values: Floats) -> Floats:
    knots = np.unique(np.quantile(values, [0.1, 0.3, 0.5, 0.7, 0.9], method="lower"))
    return knots[(knots > values.min()) & (knots < values.max())]


def _ridge(X: Floats, y: Floats) -> tuple[RidgeCV, bool]:
    """The fit, and whether it predicts left-out people better than 0 does."""
    model = RidgeCV(alphas=len(y) * _PENALTIES, store_cv_results=True).fit(X, y)
    errors = model.cv_results_[:, np.abs(len(y) * _PENALTIES - model.alpha_).argmin()]
    del model.cv_results_
    gains = y * y - errors
    return model, bool(gains.mean() * len(y) ** 0.5 > _GAIN * gains.std())


def _boosted(X: Floats, y: Floats) -> HistGradientBoostingRegressor | None:
    model = HistGradientBoostingRegressor(
        learning_rate=0.2,
        max_iter=200,
        max_leaf_nodes=12,
        min_samples_leaf=8,
        early_stopping=True,
        n_iter_no_change=8,
        tol=1e-3,
        random_state=0,
    ).fit(X, y)
    gain = 1 - model.validation_score_[-1] / model.validation_score_[0]
    # On noise with heavy tails, the tenth that is left out gains this much by luck.
    return model if gain > 0.4 / (len(y) / 10) ** 0.5 else None


def toward_the_median(fitted: Floats, residuals: Floats, means: Floats) -> Floats:
    """Turn predicted means into typical outcomes, given the training rows' fits and residuals.

    Where skewed noise grows with the baseline, as with money, residuals from a mean are typically
    lower for the member with the higher baseline, and ranks would take that for an effect.
    """
    n_bins = min(len(fitted) // 100, 12)
    if n_bins < 3 or np.ptp(fitted) == 0:
        return means
    bins = np.array_split(np.argsort(fitted, kind="stable"), n_bins)
    above = residuals > np.median(residuals)
    if (
        chi2.sf(sum(4 * len(rows) * (above[rows].mean() - 0.5) ** 2 for rows in bins), n_bins - 1)
        > 0.001
    ):
        return means
    places = np.array([np.median(fitted[rows]) for rows in bins])
    medians = np.array([np.median(residuals[rows]) for rows in bins])
    if places[-1] == places[-3]:
        return means + np.interp(means, places, medians)
    # The long tail lies past the last bin, so the correction goes on at its last slope.
    slope = (medians[-1] - medians[-3]) / (places[-1] - places[-3])
    return (
        means
        + np.interp(means, places, medians)
        + np.clip(slope, -1, 1) * np.maximum(means - places[-1], 0)
    )
