"""The default baseline model: a ridge regression, its curvature, then boosting on what is left.

Boosting alone cannot extrapolate to treated people who have no near control, and a line alone
misses steps. A stage that does not predict left-out people is dropped, so that a baseline with
nothing to learn is a constant and costs no power.
"""

import math
import warnings
from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
from scipy.stats import chi2
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lasso_path

from effmod.baseline._features import fences
from effmod.baseline._links import Working
from effmod.baseline._site_effects import ENDLESS, of_sites, site_effects, site_penalty
from effmod.data._design import renumbered
from effmod.data._types import Bools, Floats, Ints

# The treatment's column is stretched by this, which all but lifts its penalty.
_UNPENALISED = 1e3
_PENALTIES = np.logspace(-5, 1, 13)
# How many of the strongest features get products, and splines.
_PRODUCTS, _SPLINES = 8, 16
_KNOTS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
_CACHED_ROWS = 4_096
# A stage's gain on left-out people must be this many of its standard errors.
_GAIN = 1.0
# Few slopes are at most one for every five sites.
_SLOPES_PER_SITE = 0.2
# Fewer rows cannot choose a penalty, and the booster needs as many in the tenth that it holds out.
_FEWEST_ROWS, _FEWEST_TO_BOOST = 20, 200
# Before boosting, each feature is tried at these quantiles, at this level over all the cuts; but
# not past this many multiplications, where the booster is no dearer.
_SCREENED_CUTS, _BY_CHANCE, _MOST_SCREENED = np.array([0.05, 0.25, 0.5, 0.75, 0.95]), 0.05, 2e9
# The most that the booster takes as they are.
_BINS = 255
# With more rows than this to a feature, a ridge's error is under 4% of the noise, and a lasso
# has little to gain.
_ROWS_PER_FEATURE = 25
# Newton's steps for each stage of a link.
_STEPS = 4
# On a link's scale, the most that one step, and one stage, may move a person.
_LONGEST_STEP, _LONGEST = 3.0, 12.0
# The price of a lasso's slope in log likelihood. AIC's is 2; undoing the shrinkage costs more.
_PER_SLOPE = 3.0


class RidgeThenBoosting(RegressorMixin, BaseEstimator):
    """For standardised features with the treatment, as 0 or 1, in the last column.

    With `sparse`, a small study with many features starts with a lasso, and boosting is tried only
    where `has_steps`. With `sites`, numbered from 0, every stage allows for their own effects.

    References
    ----------
    Hastie, Tibshirani and Friedman, "The Elements of Statistical Learning", chapters 3, 5 and 10.
    """

    def __init__(self, sparse: bool = False) -> None:
        self.sparse = sparse

    def fit(self, X: Floats, y: Floats, sites: Ints | None = None) -> Self:
        y = y.clip(*fences(np.sort(y)))
        self.centre_, self.unit_ = float(y.mean()), float(np.ptp(y)) or 1.0
        self.line_: Floats | None = None
        self.curve_: Floats | None = None
        self.trees_ = None
        self.edges_: dict[int, Floats] = {}
        self.lasso_ = np.zeros(X.shape[1])
        self.tilts_: dict[int, Floats] = {}
        left, treated = (y - self.centre_) / self.unit_, X[:, -1] == 1
        # Start from the arms' means, which is what each stage has to beat.
        self.arms_ = [
            float(left[treated == arm].mean()) if arm in treated else 0.0 for arm in (0, 1)
        ]
        left = left - np.where(treated, *self.arms_[::-1])
        if len(y) < _FEWEST_ROWS or np.abs(left).max() < 1e-12:
            return self

        if self.sparse and is_wide(X):
            self.lasso_ = lasso_slopes(X, left, np.ones(len(y)), sites)
            left = left - X @ self.lasso_
            self.arms_ = [level + float(left.mean()) for level in self.arms_]
            left = left - left.mean()

        line, _, useful = _ridge_among(sites, _stretched(X), left)
        self.line_ = line if useful else None
        self.strongest_ = np.argsort(-np.abs(line[:-1] + self.lasso_)[:-1].round(12), kind="stable")
        index = self._index(X)
        self.index_spread_ = float(index.std()) or 1.0
        self.knots_ = [_knots(c) for c in self._bent(X)]
        left = left - (_on(line, _stretched(X)) if useful else 0.0)

        expanded = self._expanded(X)
        self.spreads_ = _spreads(expanded)
        expanded /= self.spreads_
        curve, _, useful = _ridge_among(sites, expanded, left)
        if useful:
            self.curve_, left = curve, left - _on(curve, expanded)
        del expanded
        # An effect that grows with the baseline would otherwise leak into the untreated's slope.
        own = self._own(X)
        for arm in (0, 1):
            rows = treated == arm
            if rows.sum() >= _FEWEST_ROWS and np.abs(left[rows]).max() > 1e-12:
                among = None if sites is None else renumbered(sites[rows])[0]
                tilt, _, useful = _ridge_among(among, own[rows], left[rows])
                if useful:
                    self.tilts_[arm] = tilt
                    left[rows] -= _on(tilt, own[rows])
        if len(y) >= _FEWEST_TO_BOOST and np.abs(left).max() > 1e-12:
            indexed, self.left_spread_ = np.column_stack([X, index]), float(left.std())
            if (not self.sparse and sites is None) or _worth_boosting(
                indexed, left, np.ones(len(y)), sites
            ):
                # The quantiles at which the booster bins a long column changed in scikit-learn
                # 1.9. Subgroups of sets keep its bins, and with them the figures of release 0.2.0.
                for j, column in enumerate(indexed.T if self.sparse else ()):
                    if len(np.unique(column)) > _BINS:
                        self.edges_[j] = _edges(column)
                self.trees_ = _boosted(self._binned(indexed), left / self.left_spread_)
        return self

    def predict(self, X: Floats) -> Floats:
        total = np.where(X[:, -1] == 1, *self.arms_[::-1]) + self._shared(X)
        for arm, tilt in self.tilts_.items():
            if (rows := X[:, -1] == arm).any():
                total[rows] += _on(tilt, self._own(X[rows]))
        if self.trees_ is not None:
            indexed = np.column_stack([X, self._index(X)])
            total += self.left_spread_ * self.trees_.predict(self._binned(indexed))
        return self.centre_ + self.unit_ * total

    def _binned(self, indexed: Floats) -> Floats:
        """In place."""
        for j, edges in self.edges_.items():
            indexed[:, j] = edges.searchsorted(indexed[:, j])
        return indexed

    def _shared(self, X: Floats) -> Floats:
        """The line and the curve, which both arms share."""
        total = X @ self.lasso_
        if self.line_ is not None:
            total += _on(self.line_, _stretched(X))
        if self.curve_ is not None:
            curve = self.curve_ / np.append(self.spreads_, 1.0)
            for rows in _in_cache(X):
                total[rows] += _on(curve, self._expanded(X[rows]))
        return total

    def _own(self, X: Floats) -> Floats:
        """What an arm may have its own slopes on: the features, and above all the shared fit."""
        untreated = np.column_stack([X[:, :-1], np.zeros(len(X))])
        return _stretched(np.column_stack([X[:, :-1], self._shared(untreated)]))

    def _index(self, X: Floats) -> Floats:
        """The line's own prediction, along which risks and rates bend."""
        slopes = self.lasso_ if self.line_ is None else self.lasso_ + self.line_[:-1]
        return X[:, :-1] @ slopes[:-1]

    def _bent(self, X: Floats) -> list[Floats]:
        return [self._index(X) / self.index_spread_, *X[:, self.strongest_[:_SPLINES]].T]

    def _expanded(self, X: Floats) -> Floats:
        """The features, their linear splines and products, and the treatment last."""
        return _expanded(X, self._bent(X), self.knots_)


def fit_on_link(
    X: Floats, working: Working, levels: list[float], sites: Ints | None = None
) -> Callable[[Floats], Floats]:
    """The line, the curve and the boosting on a link's scale, as a function of the features.

    Each stage is fitted to the working residuals by iteratively reweighted least squares, starting
    from the arms' `levels`. Its first step chooses the penalty, and whether the stage is kept.
    """
    stages: list[Callable[[Floats], Floats]] = [lambda X: np.where(X[:, -1] == 1, *levels[::-1])]
    eta = stages[0](X)

    def add(basis: Callable[[Floats], Floats]) -> tuple[Floats, bool]:
        """Fit a ridge; return its slopes, and whether it was kept."""
        nonlocal eta
        design = basis(X)
        slopes, level = np.zeros(design.shape[1]), 0.0
        penalty: Floats | float | None = None
        inside, own = np.zeros(len(X)), None if sites is None else of_sites(design, sites)
        for _ in range(_STEPS):
            residuals, variance = working(eta + inside)
            y: Floats = inside + residuals / variance
            weights = variance / variance.mean()
            centre, mean, roots = weights @ design / len(y), weights @ y / len(y), weights**0.5
            scaled, y = (design - centre) * roots[:, None], (y - mean) * roots
            if penalty is None:
                line, penalty, useful = _ridge_among(sites, scaled, y, own, intercept=False)
                found = line[:-1]
                if not useful:
                    return found, False
            else:
                gram = scaled.T @ scaled + penalty * np.eye(len(slopes))
                found = np.linalg.solve(gram, y @ scaled).astype(float)
            # A full step can overshoot where a few people have tiny variances.
            new = mean + design @ found - centre @ found
            damping = min(1.0, _LONGEST_STEP / (np.quantile(np.abs(new - inside), 0.99) or 1))
            slopes += damping * (found - slopes)
            level += damping * (mean - centre @ found - level)
            inside = (level + design @ slopes).clip(-_LONGEST, _LONGEST)
        eta = eta + inside
        stages.append(lambda X: (level + basis(X) @ slopes).clip(-_LONGEST, _LONGEST))
        return slopes, True

    line = np.zeros(X.shape[1])
    if len(X) >= _FEWEST_ROWS and is_wide(X):
        residuals, variance = working(eta)
        if (
            lasso := lasso_slopes(X, residuals / variance, variance / variance.mean(), sites)
        ).any():
            slopes, useful = add(
                lambda X: np.column_stack([_UNPENALISED * X @ lasso, _stretched(X)[:, -1]])
            )
            line += useful * _UNPENALISED * slopes[0] * lasso
    if len(X) >= _FEWEST_ROWS:
        slopes, useful = add(_stretched)
        strongest = np.argsort(-np.abs(line + slopes)[:-1].round(12), kind="stable")[:_SPLINES]
        line = (line + useful * slopes)[:-1]
        line /= float((X[:, :-1] @ line).std()) or 1.0

        def bent(X: Floats) -> list[Floats]:
            return [X[:, :-1] @ line, *X[:, strongest].T]

        knots = [_knots(column) for column in bent(X)]
        spreads = _spreads(_expanded(X, bent(X), knots))
        add(lambda X: _expanded(X, bent(X), knots) / spreads)
    if len(X) >= _FEWEST_TO_BOOST:
        stages += _boosting_stage(X, line, *working(eta), sites)

    def total(X: Floats) -> Floats:
        return sum((stage(X) for stage in stages), np.zeros(len(X)))

    if sites is None:
        return total
    # A new site can lie far from all the others, and the link would magnify a wild guess for it.
    seen = np.append(total(X), total(X * np.append(np.ones(X.shape[1] - 1), 0.0)))
    return lambda X: total(X).clip(seen.min(), seen.max())


def _boosting_stage(
    X: Floats, line: Floats, residuals: Floats, variance: Floats, sites: Ints | None
) -> list[Callable[[Floats], Floats]]:
    """One Newton step by boosted trees, if they predict left-out people."""

    def indexed(X: Floats) -> Floats:
        return np.column_stack([X, X[:, :-1] @ line])

    unit = math.sqrt((residuals**2 / variance).sum() / variance.sum()) or 1.0
    y, weights = residuals / variance / unit, variance / variance.mean()
    if not _worth_boosting(indexed(X), y, weights, sites):
        return []
    binned = _binner(indexed(X))
    if not (trees := _boosted(binned(indexed(X)), y, weights)):
        return []
    return [
        lambda X: (unit * trees.predict(binned(indexed(X)))).clip(-_LONGEST_STEP, _LONGEST_STEP)
    ]


def is_wide(X: Floats) -> bool:
    return 10 <= X.shape[1] > len(X) / _ROWS_PER_FEATURE


def lasso_slopes(X: Floats, y: Floats, weights: Floats, sites: Ints | None = None) -> Floats:
    """The best lasso by an information criterion, stretched to undo its shrinkage."""
    treated, roots = X[:, -1] == 1, weights**0.5
    both = np.column_stack([X[:, :-1], y])
    means = [weights[arm] @ both[arm] / (weights[arm].sum() or 1.0) for arm in (~treated, treated)]
    both = (both - np.where(treated[:, None], *means[::-1])) * roots[:, None]
    if sites is not None:
        # The criterion counts rows, so a site's covariates are left to the ridge.
        both[:, of_sites(X, sites)] = 0.0
    features, y = np.asfortranarray(both[:, :-1]), both[:, -1].copy()
    if not (y @ features).any():
        return np.zeros(X.shape[1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        top = float(np.abs(y @ features).max()) / len(y)
        path = lasso_path(features, y, alphas=top * np.logspace(0, -2, 25), tol=1e-6)[1]
    fits = features @ path
    stretches = np.divide(y @ fits, (fits**2).sum(axis=0), np.zeros(25), where=fits.any(axis=0))
    errors, sizes = ((y[:, None] - fits * stretches) ** 2).sum(axis=0), (path != 0).sum(axis=0)
    criterion = len(y) * np.log(errors + 1e-300) + _PER_SLOPE * sizes * len(y) / (
        len(y) - sizes
    ).clip(1)
    slopes = (path * stretches)[:, criterion.argmin()]
    # The arms' levels have taken up the gap between their mean features.
    return np.append(slopes, -(means[1] - means[0])[:-1] @ slopes)


def _expanded(X: Floats, bent: list[Floats], knots: list[Floats]) -> Floats:
    index, *others = bent
    factors = others[:_PRODUCTS]
    width = sum(map(len, knots)) + math.comb(len(factors) + 1, 2) + 1 + X.shape[1]
    columns, at = np.empty((width, len(X))), 0
    for column, own in zip(bent, knots, strict=True):
        splines, at = columns[at : at + len(own)], at + len(own)
        np.abs(np.subtract(column, own[:, None], out=splines), out=splines)
    for j, (a, b) in enumerate([*combinations_with_replacement(factors, 2), (index, index)], at):
        np.multiply(a, b, out=columns[j])
    columns[-X.shape[1] :] = X.T
    columns[-1] *= _UNPENALISED
    return columns.T


def _in_cache(X: Floats) -> list[slice]:
    """The rows in runs that fit the processor's cache. Memory, not arithmetic, limits the rest."""
    return [slice(start, start + _CACHED_ROWS) for start in range(0, len(X), _CACHED_ROWS)]


def _spreads(expanded: Floats) -> Floats:
    return np.array([*(max(column.std(), 0.1) for column in expanded.T[:-1]), 1.0])


def _stretched(X: Floats) -> Floats:
    return X * np.append(np.ones(X.shape[1] - 1), _UNPENALISED)


def _knots(values: Floats) -> Floats:
    ordered = np.sort(values)
    knots = np.unique(ordered[((len(values) - 1) * _KNOTS).astype(int)])
    return knots[(knots > ordered[0]) & (knots < ordered[-1])]


def ridge(X: Floats, y: Floats, intercept: bool = True) -> tuple[Floats, float, bool]:
    """The slopes, with the intercept last; the penalty; and whether the fit beats 0 on new people.

    The penalty is that with the least leave-one-out error, e / (1 - h) for a residual e and its
    leverage h. One decomposition serves all penalties, in a ninth of the time of `RidgeCV`.
    """
    centre, mean = intercept * X.mean(axis=0), intercept * float(y.mean())
    penalties, centred = len(y) * _PENALTIES, y - mean
    gram, products = np.zeros((X.shape[1],) * 2), np.zeros(X.shape[1])
    for rows in _in_cache(X):
        part = X[rows] - centre
        gram += part.T @ part
        products += centred[rows] @ part
    variances, axes = np.linalg.eigh(gram)
    inverses = 1 / (variances.clip(min=0.0)[:, None] + penalties)
    slopes, errors = inverses * (products @ axes)[:, None], np.empty((len(penalties), len(y)))
    for rows in _in_cache(X):
        part = axes.T @ (X[rows] - centre).T
        residuals = centred[rows] - slopes.T @ part
        leverages = intercept / len(y) + inverses.T @ np.square(part, out=part)
        errors[:, rows] = (residuals / (1 - leverages)) ** 2
    best = int(errors.sum(axis=1).argmin())
    gains, slopes = y * y - errors[best], axes @ slopes[:, best]
    useful = bool(gains.mean() * len(y) ** 0.5 > _GAIN * gains.std())
    return np.append(slopes, mean - centre @ slopes), float(penalties[best]), useful


def _ridge_among(
    sites: Ints | None, X: Floats, y: Floats, own: Bools | None = None, intercept: bool = True
) -> tuple[Floats, Floats | float, bool]:
    """As `ridge`, but the sites' `own` columns get a penalty that is chosen on other sites."""
    if sites is not None and own is None:
        own = of_sites(X, sites)
    if sites is None or own is None or not own.any():
        return ridge(X, y, intercept)
    _, penalty, useful = ridge(X[:, ~own], y, intercept)
    centre, mean = intercept * X.mean(axis=0), intercept * float(y.mean())
    X, y = X - centre, y - mean
    theirs, gain = site_penalty(X, y, sites, own, penalty, len(y) * _PENALTIES[::2])
    # A few slopes are worth having even if in doubt, as they may confound. Many could run wild.
    doubtful = gain <= _GAIN and own.sum() > _SLOPES_PER_SITE * (sites.max() + 1)
    penalties = np.where(own, ENDLESS * len(y) if doubtful else theirs, penalty)
    slopes = np.linalg.solve(X.T @ X + np.diag(penalties), y @ X)
    return np.append(slopes, mean - centre @ slopes), penalties, useful or gain > _GAIN


def _on(line: Floats, X: Floats) -> Floats:
    return X @ line[:-1] + line[-1]


def _worth_boosting(X: Floats, y: Floats, weights: Floats, sites: Ints | None) -> bool:
    """Among sites, the steps must show within them, or between them with each counted once."""
    if not (found := has_steps(X, y, weights)) or sites is None:
        return found
    effects, first = site_effects(y, weights, sites), np.unique(sites, return_index=True)[1]
    own = X[first][:, of_sites(X, sites)]
    return has_steps(X, y - effects[sites], weights) or has_steps(own, effects, np.ones(len(own)))


def has_steps(X: Floats, y: Floats, weights: Floats) -> bool:
    """Whether a cut of one feature, or the product of two, explains more of y than chance would.

    That is how a tree would start. Asking costs a tenth of a booster that then finds nothing.
    """
    ordered = np.sort(X, axis=0)
    points = ordered[(_SCREENED_CUTS * len(X)).astype(int)]
    distinct = np.diff(points, axis=0, prepend=-np.inf) > 0
    places, columns = np.nonzero(distinct & (points < ordered[-1]))
    if len(X) * len(columns) ** 2 > _MOST_SCREENED:
        return True
    cuts = np.ones((len(X), len(columns) + 1), np.float32, order="F")
    for cut, column, point in zip(cuts.T[1:], columns, points[places, columns], strict=True):
        above = X[:, column] > point
        np.subtract(above, np.float32(np.count_nonzero(above) / len(X)), out=cut)
    y = y - np.average(y, weights=weights)
    terms = (weights * y / (np.sqrt(weights @ y**2 / weights.sum()) or 1.0)).astype(np.float32)
    sums, variances = np.zeros((2, cuts.shape[1], cuts.shape[1]))
    for rows in _in_cache(X):
        sums += (cuts[rows].T * terms[rows]) @ cuts[rows]
        squares = cuts[rows] ** 2 * np.sqrt(weights[rows], dtype=np.float32)[:, None]
        variances += squares.T @ squares
    n_tests = sums.size / 2
    return bool((sums**2 > chi2.isf(_BY_CHANCE / n_tests, 1) * variances).any())


def _edges(column: Floats) -> Floats:
    return np.unique(np.quantile(column, np.arange(1, _BINS) / _BINS, method="lower"))


def _binner(X: Floats) -> Callable[[Floats], Floats]:
    """Bins by quantiles. With weights, the booster's own binning takes most of its time."""
    edges = [_edges(column) for column in X.T]
    return lambda X: np.column_stack(
        [own.searchsorted(column) for own, column in zip(edges, X.T, strict=True)]
    ).astype(float)


def _boosted(
    X: Floats, y: Floats, weights: Floats | None = None
) -> HistGradientBoostingRegressor | None:
    model = HistGradientBoostingRegressor(
        learning_rate=0.2,
        max_iter=200,
        max_leaf_nodes=12,
        min_samples_leaf=8,
        early_stopping=True,
        n_iter_no_change=8,
        tol=1e-3,
        random_state=0,
    ).fit(X, y, sample_weight=weights)
    gain = 1 - model.validation_score_[-1] / model.validation_score_[0]
    # On noise with heavy tails, the tenth that is left out gains this much by luck.
    return model if gain > 0.4 / (len(y) / 10) ** 0.5 else None


def toward_the_median(fitted: Floats, residuals: Floats, means: Floats) -> Floats:
    """Turn predicted means into typical outcomes, given the training rows' fits and residuals.

    Where skewed noise grows with the baseline, as with money, residuals from a mean are typically
    lower for the member with the higher baseline, and ranks would take that for an effect.
    """
    bins = _bins_of(fitted, min(len(fitted) // 100, 12))
    if (n_bins := len(bins)) < 3:
        return means
    above = residuals > np.median(residuals)
    if (
        chi2.sf(sum(4 * len(rows) * (above[rows].mean() - 0.5) ** 2 for rows in bins), n_bins - 1)
        > 0.001
    ):
        return means
    places = np.array([np.median(fitted[rows]) for rows in bins])
    medians = np.array([np.median(residuals[rows]) for rows in bins])
    # The long tail lies past the last bin, so the correction goes on at its last slope.
    slope = (medians[-1] - medians[-3]) / (places[-1] - places[-3])
    return (
        means
        + np.interp(means, places, medians)
        + np.clip(slope, -1, 1) * np.maximum(means - places[-1], 0)
    )


def _bins_of(fitted: Floats, count: int) -> list[Ints]:
    """The rows in up to `count` bins of about one size.

    No bin parts equal fits: twins come in the order of their outcomes, which would set its median.
    """
    order = np.argsort(fitted, kind="stable")
    rises = np.flatnonzero(np.diff(fitted[order], prepend=-np.inf) > 1e-12 * np.ptp(fitted))
    sizes = [len(rows) for rows in np.array_split(order, max(count, 1))]
    starts = [0]
    for start in rises[rises.searchsorted(np.cumsum(sizes[:-1]), "right") - 1]:
        if start - starts[-1] >= sizes[0] / 2:
            starts.append(start)
    return np.split(order, starts[1:])
