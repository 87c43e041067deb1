"""Slow versions of the distances and of the optimum, written from their definitions."""

from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.stats import rankdata


def _quadratic(values, treated, covariance):
    gaps = values[treated][:, None] - values[~treated]
    inverse = np.linalg.pinv(np.atleast_2d(covariance), rcond=1e-10, hermitian=True)
    return np.sqrt(np.maximum(np.einsum("tci,ij,tcj->tc", gaps, inverse, gaps), 0))


def mahalanobis(values, treated):
    residuals = np.array(values, dtype=float)
    for group in (treated, ~treated):
        residuals[group] -= residuals[group].mean(axis=0)
    return _quadratic(values, treated, residuals.T @ residuals / (len(values) - 2))


def rank_mahalanobis(values, treated):
    ranks = rankdata(values, axis=0)
    covariance = np.atleast_2d(np.cov(ranks.T))
    ratio = np.diag(np.sqrt(np.var(np.arange(len(values)), ddof=1) / np.diag(covariance)))
    return _quadratic(ranks, treated, ratio @ covariance @ ratio)


def optimum(distance, allowed, n_controls):
    """Try every way to give each control to a treated subject or to no one.

    Returns how many treated have at least 1, 2, ... controls, and the total distance.
    """
    n_treated, n_available = distance.shape

    @cache
    def best(control, loads):
        if control == n_available:
            return tuple(-sum(load > k for load in loads) for k in range(n_controls)), 0.0
        options = [best(control + 1, loads)]
        for t in range(n_treated):
            if allowed[t, control] and loads[t] < n_controls:
                counts, total = best(control + 1, (*loads[:t], loads[t] + 1, *loads[t + 1 :]))
                options.append((counts, total + distance[t, control]))
        return min(options)

    counts, total = best(0, (0,) * n_treated)
    return [-count for count in counts], total


def together(labels, treated):
    """Which treated subject (row) shares a set with which control (column)."""
    labels = pd.Series(labels).to_numpy(dtype=float, na_value=np.nan)
    return labels[treated][:, None] == labels[~treated]


def filled(pairs, n_controls):
    return [int((pairs.sum(axis=1) > k).sum()) for k in range(n_controls)]


def full_optimum(distance, allowed, max_set_size):
    """Try every way to part the subjects into sets with one treated or one control.

    Returns the most that can be kept, and the least total distance at that number.
    """
    n_treated = len(distance)

    def cost(members):
        rows = [i for i in members if i < n_treated]
        columns = [i - n_treated for i in members if i >= n_treated]
        couples = np.ix_(rows, columns)
        valid = min(len(rows), len(columns)) == 1 and allowed[couples].all()
        return distance[couples].sum() if valid else None

    cost = cache(cost)

    @cache
    def best(left):
        if not left:
            return 0, 0.0
        options = [best(left[1:])]
        for n_others in range(1, min(max_set_size, len(left))):
            for others in combinations(left[1:], n_others):
                if (own := cost((left[0], *others))) is not None:
                    kept, total = best(tuple(i for i in left[1:] if i not in others))
                    options.append((kept - n_others - 1, total + own))
        return min(options)

    kept, total = best(tuple(range(sum(distance.shape))))
    return -kept, total
