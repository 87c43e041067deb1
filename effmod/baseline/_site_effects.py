"""Keep a baseline from learning the sites' own effects, which say nothing of other sites.

A site's covariate has as many independent values as there are sites. Judged by rows, a model can
use it to tell the sites apart, and is then wild in a site that it has not seen.
"""

import numpy as np
from scipy import sparse

from effmod.data._types import Bools, Floats, Ints

# A column with no more of its variance within sites than this can still tell them apart.
_WITHIN = 0.25
#: A penalty per row that leaves a column out.
ENDLESS = 1e8
# So many that each fit sees seven sites in eight, even of the fewest that are allowed.
_N_FOLDS = 8


def of_sites(X: Floats, sites: Ints) -> Bools:
    """The columns that vary little within sites. The last, the treatment or an index, is none."""
    sizes = np.bincount(sites)
    means = sparse.csr_array((1 / sizes[sites], (sites, np.arange(len(X))))) @ X
    within = ((X - means[sites]) ** 2).sum(axis=0) / max(len(X) - len(sizes), 1)
    return np.append((within < _WITHIN * X.var(axis=0))[:-1], False)


def site_penalty(
    X: Floats, y: Floats, sites: Ints, own: Bools, penalty: float, choices: Floats
) -> tuple[float, float]:
    """The ridge penalty for the sites' `own` columns that best predicts sites that were left out;
    and its gain over having no such columns, in standard errors.

    X and y are centred, and the other columns have `penalty`. The fit itself ignores the sites:
    slopes within sites would not predict, or adjust, between them.
    """
    # The treatment is not judged, as what the fit has to beat knows the arms' means too.
    arm, both = X[:, -1] / (np.linalg.norm(X[:, -1]) or 1.0), np.column_stack([X[:, :-1], y])
    both -= np.outer(arm, arm @ both)
    choices, folds = np.append(choices, ENDLESS * len(y)), sites % _N_FOLDS
    ridges = np.where(own[:-1], choices[:, None], penalty)[:, :, None] * np.eye(len(own) - 1)
    errors, gram = np.empty((len(y), len(choices))), both.T @ both
    for rows in (np.flatnonzero(folds == k) for k in range(_N_FOLDS)):
        rest = gram - both[rows].T @ both[rows]
        slopes = np.linalg.solve(rest[:-1, :-1] + ridges, rest[None, :-1, -1:])[:, :, 0]
        errors[rows] = (both[rows, -1:] - both[rows, :-1] @ slopes.T) ** 2
    best = int(errors.sum(axis=0).argmin())
    gains = np.bincount(sites, errors[:, -1] - errors[:, best])
    return float(choices[best]), float(gains.mean() * len(gains) ** 0.5 / (gains.std() or 1.0))


def site_effects(y: Floats, weights: Floats, sites: Ints) -> Floats:
    """The best linear prediction of each site's own effect on some residuals.

    That is its mean times bW / (w + bW), for its weight W and the variances b between sites and w
    within them.

    References
    ----------
    Robinson, "That BLUP is a good thing: the estimation of random effects".
    """
    y, sizes = y - np.average(y, weights=weights), np.bincount(sites, weights)
    means = np.bincount(sites, weights * y) / sizes
    within = weights @ (y - means[sites]) ** 2 / max(len(y) - len(sizes), 1)
    between = max(float(sizes @ means**2 - len(sizes) * within), 0.0) / sizes.sum()
    return means * between * sizes / np.maximum(within + between * sizes, 1e-300)
