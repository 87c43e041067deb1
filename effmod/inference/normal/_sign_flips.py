"""The joint null distribution of a node's tests, by flipping the signs of whole sets."""

from collections.abc import Sequence
from functools import cache
from typing import TypeAlias

import numpy as np
from scipy.special import log_ndtr

from effmod.data._types import Floats
from effmod.inference.normal._cuts import COUNT_LIMITS, MaxOfCuts
from effmod.inference.normal._overlapping import Singles, product
from effmod.inference.normal._squares import Equivalent

#: With more sets than the first, neighbours form this many bundles. Correlations between cuts are
#: then known to 0.06, which moves the largest of them little.
MOST_FLIPPED, N_BUNDLES = 1024, 256
# The share of flips beyond the 5% point is then known to 7% of itself.
_N_FLIPS = 4096
# The tails at which the flips are read. Further out, the count rises to Šidák's in two decades.
_TAILS = np.array([0.02, 0.05, 0.1, 0.2, 0.5, 0.8])
_GRID = np.array([0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 6.0])

#: A test's own distribution, and its totals by (set, column), scaled so that a column's sum is a
#: deviate. It takes the largest of those, or else their sum of squares, with the law that is given
#: last. A test with no totals counts as independent of the rest.
Flippable: TypeAlias = tuple[MaxOfCuts, Singles | None, Equivalent | None]


def effective_counts(tests: Sequence[Flippable], bundled: bool) -> tuple[Floats, Floats]:
    """The knots of `MaxOfCuts.calibration`, from the tests' least p-value under the flips.

    All share the same fixed flips. Bundles take normal multipliers, as their flips would have
    lighter tails than the sets' sum has. If a share P of the flips have a least p-value of at most
    p, the count is log(1 - P) / log(1 - p).

    References
    ----------
    Westfall and Young, "Resampling-Based Multiple Testing".
    Hemerik, Goeman and Finos, "Robust testing in generalized linear models by sign flipping score
    contributions".
    """
    widths = [totals.shape[1] for _, totals, _ in tests if totals is not None]
    if sum(widths) <= 1:
        return np.zeros(1), np.log([len(tests)])
    least = np.sort(_least_under_flips(tests, bundled).clip(max=0.0))
    places = np.unique(least[(_TAILS * _N_FLIPS).astype(int)]).clip(max=-1e-3)
    shares = (least.searchsorted(places, "right") - 0.5) / _N_FLIPS
    counts = np.log1p(-shares.clip(min=_TAILS[0])) / np.log1p(-np.exp(places))
    counts = (counts + len(tests) - len(widths)).clip(COUNT_LIMITS[0], COUNT_LIMITS[1] * len(tests))
    far = max(counts[0], len(tests), sum(null.weight for null, *_ in tests))
    return np.append(places[0] - np.log(100 * far / counts[0]), places), np.log([far, *counts])


def joint_pvalue(tests: Sequence[Flippable], deviates: Sequence[float], bundled: bool) -> float:
    """That of the clearest of a few tests, all with totals: the share of the flips that beat it.

    Beyond the flips' reach it falls as that test's own tail does, toward Bonferroni's bound.
    """
    least = np.sort(_least_under_flips(tests, bundled))
    own = min(
        _log_bounds(null, np.array([z]))[0] for (null, *_), z in zip(tests, deviates, strict=True)
    )
    if own > (edge := least[int(_TAILS[0] * _N_FLIPS)]):
        return float(least.searchsorted(own, "right") / _N_FLIPS)
    near = np.log(least.searchsorted(edge, "right") / _N_FLIPS) - edge
    far = max(near, np.log(sum(null.weight for null, *_ in tests)))
    return float(np.exp(own + np.interp(own, [edge - np.log(100) - far + near, edge], [far, near])))


def _least_under_flips(tests: Sequence[Flippable], bundled: bool) -> Floats:
    flipped = [(null, totals, law) for null, totals, law in tests if totals is not None]
    stacked = np.hstack([totals for _, totals, _ in flipped])
    deviates = product(stacked.T, _multipliers(bundled)[: len(stacked)])
    least, first = np.full(_N_FLIPS, np.inf), 0
    for null, totals, law in flipped:
        own, first = deviates[first : first + totals.shape[1]], first + totals.shape[1]
        statistic = np.abs(own).max(axis=0) if law is None else law((own * own).sum(axis=0))
        least = np.minimum(least, _log_bounds(null, statistic.astype(float)))
    return least


def _log_bounds(null: MaxOfCuts, deviates: Floats) -> Floats:
    # Single precision must not part flips that tie, as those of rare events do.
    deviates = deviates.round(4)
    worths = [null.log_bound(c) for c in _GRID] - log_ndtr(-_GRID)
    return log_ndtr(-deviates) + np.interp(deviates, _GRID, worths)


@cache
def _multipliers(normal: bool) -> Singles:
    # RandomState, unlike Generator, promises the same numbers in every NumPy.
    draws = np.random.RandomState(0).standard_normal((MOST_FLIPPED, _N_FLIPS))
    return (draws if normal else np.sign(draws)).astype(np.float32)
