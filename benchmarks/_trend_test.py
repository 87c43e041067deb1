"""The mark to beat in a trial: a test of trends with no matching, no tree and no Γ.

It follows the idea of Sechidis and others, "Using individualized treatment effects to assess
treatment effect heterogeneity": cross-fitted lasso residuals times the centred treatment, and their
largest standardised association with a covariate's ranks, referred to permutations.
`observational_trend_test` is our form of it for a confounded cohort.
"""

import warnings

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold


def as_numbers(X):
    """A column for each number, and for each level of a factor but the first."""
    numbers = pd.get_dummies(X, drop_first=True).astype(float)
    return numbers.loc[:, numbers.std() > 0]


def standardised(numbers):
    return ((numbers - numbers.mean()) / numbers.std()).to_numpy()


def trend_test(X, z, y, rng, n_permutations=999):
    """The p-value."""
    numbers = as_numbers(X)
    features = standardised(numbers)
    lead, residuals = z - z.mean(), np.empty(len(y))
    # The treatment is stretched, so that the lasso all but leaves it unpenalised.
    design = np.column_stack([features, 10 * lead])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        penalties = np.abs(features.T @ (y - y.mean())).max() / len(y) * np.logspace(0, -2, 20)
        for train, test in KFold(5, shuffle=True, random_state=0).split(design):
            model = LassoCV(alphas=penalties, cv=5, tol=1e-3).fit(design[train], y[train])
            residuals[test] = y[test] - model.predict(design[test])
    scores = lead * residuals - np.mean(lead * residuals)
    ranks = standardised(numbers.rank())
    shuffled = rng.permuted(np.tile(scores, (n_permutations, 1)), axis=1)
    largest = np.abs(shuffled @ ranks).max(axis=1)
    return (1 + (largest >= np.abs(scores @ ranks).max()).sum()) / (n_permutations + 1)


def observational_trend_test(X, z, y, rng, regressor, classifier, n_flips=999):
    """The p-value, from the cross-fitted scores (z - e)(y - m - τz).

    Here e is the propensity, m the mean without treatment, and τ the common effect that makes the
    scores sum to 0. Under one effect for everyone they have mean 0 at each x if either model is
    right. Unlike inverse weights they stay small where overlap is poor. Their variance changes with
    x, so each association has its own standard error, and signs are flipped, not rows permuted.
    """
    numbers = as_numbers(X)
    x, lead, residuals = numbers.to_numpy(), np.empty(len(y)), np.empty(len(y))
    for train, test in KFold(5, shuffle=True, random_state=rng.integers(2**31)).split(x):
        propensity = clone(classifier).fit(x[train], z[train])
        outcome = clone(regressor).fit(np.column_stack([x, z])[train], y[train])
        lead[test] = z[test] - propensity.predict_proba(x[test])[:, 1]
        residuals[test] = y[test] - outcome.predict(np.column_stack([x, 0 * z])[test])
    scores = lead * (residuals - z * (lead @ residuals) / (lead @ z))
    ranks = numbers.rank().to_numpy()
    # Centred with these weights, an association does not move with the estimate of τ.
    terms = (ranks - np.average(ranks, axis=0, weights=lead * z)) * scores[:, None]
    terms /= np.linalg.norm(terms, axis=0)
    largest = np.abs(rng.choice([-1.0, 1.0], (n_flips, len(y))) @ terms).max(axis=1)
    return (1 + (largest >= np.abs(terms.sum(axis=0)).max()).sum()) / (n_flips + 1)
