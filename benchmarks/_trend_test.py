"""The mark to beat in a trial: a test of trends with no matching, no tree and no Γ.

It follows the idea of Sechidis and others, "Using individualized treatment effects to assess
treatment effect heterogeneity": cross-fitted lasso residuals times the centred treatment, and their
largest standardised association with a covariate's ranks, referred to permutations.
"""

import warnings

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold


def trend_test(X, z, y, rng, n_permutations=999):
    """The p-value."""
    numbers = pd.get_dummies(X, drop_first=True).astype(float)
    numbers = numbers.loc[:, numbers.std() > 0]
    features = ((numbers - numbers.mean()) / numbers.std()).to_numpy()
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
    ranks = numbers.rank()
    ranks = ((ranks - ranks.mean()) / ranks.std()).to_numpy()
    shuffled = rng.permuted(np.tile(scores, (n_permutations, 1)), axis=1)
    largest = np.abs(shuffled @ ranks).max(axis=1)
    return (1 + (largest >= np.abs(scores @ ranks).max()).sum()) / (n_permutations + 1)
