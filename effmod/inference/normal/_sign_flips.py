"""How many independent covariates some correlated ones amount to, by flipping sets' signs."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.special import log_ndtr

from effmod.data._types import Floats
from effmod.inference.normal._cuts import COUNT_LIMITS, MaxOfCuts
from effmod.inference.normal._overlapping import Singles, product

#: With more sets than the first, neighbours form this many bundles. Correlations between cuts are
#: then known to 0.06, which moves the largest of them little.
MOST_FLIPPED, N_BUNDLES = 1024, 256
# The share of flips beyond the 5% point is then known to 7% of itself.
_N_FLIPS = 4096
# The tails at which the flips are read. Further out, the count rises to Šidák's in two decades.
_TAILS = np.array([0.02, 0.05, 0.1, 0.2, 0.5, 0.8])
_GRID = np.array([0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 6.0])


def effective_counts(
    searches: Sequence[tuple[MaxOfCuts, Singles | None]], bundled: bool
) -> tuple[Floats, Floats]:
    """The knots of `MaxOfCuts.calibration`, from the covariates' least p-value under the flips.

    Each covariate gives its cuts' totals by (set, cut), scaled so that a column's sum is the
    deviate; one that gives None counts as independent of the rest. All share the same fixed flips.
    Bundles take normal multipliers, as their flips would have lighter tails than the sets' sum has.
    If a share P of the flips have a least p-value of at most p, the count is
    log(1 - P) / log(1 - p).

    References
    ----------
    Westfall and Young, "Resampling-Based Multiple Testing".
    Hemerik, Goeman and Finos, "Robust testing in generalized linear models by sign flipping score
    contributions".
    """
    flipped = [(search, totals) for search, totals in searches if totals is not None]
    if sum(totals.shape[1] for _, totals in flipped) <= 1:
        return np.zeros(1), np.log([len(searches)])
    stacked = np.hstack([totals for _, totals in flipped])
    deviates = np.abs(product(stacked.T, _multipliers(bundled)[: len(stacked)]))
    least, first = np.zeros(_N_FLIPS), 0
    for search, totals in flipped:
        # Single precision must not part flips that tie, as those of rare events do.
        largest = deviates[first : first + totals.shape[1]].max(axis=0).astype(float).round(4)
        worths = [search.log_tail(c) for c in _GRID] - log_ndtr(-_GRID)
        least = np.minimum(least, log_ndtr(-largest) + np.interp(largest, _GRID, worths))
        first += totals.shape[1]
    least.sort()
    places = np.unique(least[(_TAILS * _N_FLIPS).astype(int)]).clip(max=-1e-3)
    shares = (least.searchsorted(places, "right") - 0.5) / _N_FLIPS
    counts = np.log1p(-shares.clip(min=_TAILS[0])) / np.log1p(-np.exp(places))
    counts = (counts + len(searches) - len(flipped)).clip(
        COUNT_LIMITS[0], COUNT_LIMITS[1] * len(searches)
    )
    far = max(counts[0], len(searches))
    return np.append(places[0] - np.log(100 * far / counts[0]), places), np.log([far, *counts])


@cache
def _multipliers(normal: bool) -> Singles:
    # RandomState, unlike Generator, promises the same numbers in every NumPy.
    draws = np.random.RandomState(0).standard_normal((MOST_FLIPPED, _N_FLIPS))
    return (draws if normal else np.sign(draws)).astype(np.float32)
