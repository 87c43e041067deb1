"""Keep a baseline from learning the sites' own effects, which say nothing of other sites.

A site's covariate has as many independent values as there are sites. Judged by rows, a model can
use it to tell the sites apart, and is then wild in a site that it has not seen.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from effmod.data._types import Bools, Floats, Ints

# The most that the sites' variance may be over their people's: a correlation of 0.9.
_MOST_BETWEEN = 9.0
# One covariate's curve has seven terms or more, which call for over ten values each.
_ENOUGH_FOR_A_CURVE = 100


def whitener(y: Floats, roots: Floats, sites: Ints | None) -> Callable[[Floats], Floats]:
    """The map of generalised least squares, after which errors within a site are uncorrelated.

    It acts on centred columns whose rows are scaled by `roots` of their weights, as `y` is. With W
    a site's weight, and r the variance of y between sites over that within, it takes away the share
    1 - 1/√(1 + rW) of the site's mean. Applied twice, it takes away the site's predicted effect.

    References
    ----------
    Fuller and Battese, "Transformations for estimation of linear models with nested-error
    structure".
    """
    if sites is None or len(y) <= (count := int(sites.max()) + 1):
        return lambda values: values
    indicators = sparse.csr_array((roots, sites, np.arange(len(y) + 1)), (len(y), count))
    sizes = np.bincount(sites, roots * roots, count)
    between = float(((indicators.T @ y) ** 2 / sizes).sum())
    within = max(float(y @ y) - between, 0.0) / (len(y) - count)
    ratio = (between - count * within) / sizes.sum() / max(within, 1e-300)
    shares = (1 - 1 / np.sqrt(1 + min(max(ratio, 0.0), _MOST_BETWEEN) * sizes)) / sizes
    return lambda values: values - indicators @ (shares * (indicators.T @ values).T).T


def without_site_effects(y: Floats, weights: Floats, sites: Ints | None) -> Floats:
    """Residuals less their sites' predicted effects."""
    if sites is None:
        return y
    roots, mean = weights**0.5, float(np.average(y, weights=weights))
    whiten = whitener(scaled := (y - mean) * roots, roots, sites)
    return mean + whiten(whiten(scaled)) / roots


def of_few_sites(columns: Floats, sites: Ints | None) -> Bools:
    """The columns that are constant within sites, where those are too few to show a curve."""
    if sites is None or sites.max() + 1 >= _ENOUGH_FOR_A_CURVE:
        return np.zeros(columns.shape[1], bool)
    first = np.unique(sites, return_index=True)[1]
    return np.abs(columns - columns[first[sites]]).max(axis=0) < 1e-9
