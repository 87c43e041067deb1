"""The default baseline model: a ridge regression, its curvature, then boosting on what is left.

Boosting alone cannot extrapolate to treated people who have no near control, and a line alone
misses steps. A stage that does not predict left-out people is dropped, so that a baseline with
nothing to learn is a constant and costs no power.
"""

from itertools import combinations_with_replacement
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import RidgeCV

from effmod.data._types import Floats
from effmod.matching.baseline._features import fences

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
        if len(y) >= _FEWEST_TO_BOOST and np.abs(left).max() > 1e-12:
            self.trees_ = _boosted(np.column_stack([X, index]), left / left.std())
            self.left_spread_ = float(left.std())
        return self

    def predict(self, X: Floats) -> Floats:
        total = np.where(X[:, -1] == 1, *self.arms_[::-1])
        if self.line_ is not None:
            total += self.line_.predict(_stretched(X))
        if self.curve_ is not None:
            total += self.curve_.predict(self._expanded(X) / self.spreads_)
        if self.trees_ is not None:
            total += self.left_spread_ * self.trees_.predict(np.column_stack([X, self._index(X)]))
        return self.centre_ + self.unit_ * total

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
        # An effect that is a ratio grows with the baseline.
        extra = np.array([*splines, *products, index * index, index * X[:, -1]]).T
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
        learning_rate=0.15,
        max_iter=150,
        max_leaf_nodes=8,
        max_bins=127,
        early_stopping=True,
        n_iter_no_change=8,
        tol=1e-3,
        random_state=0,
    ).fit(X, y)
    return model if model.validation_score_[-1] > model.validation_score_[0] else None
