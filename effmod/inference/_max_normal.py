"""The distribution of the largest of several linear forms in independent normals."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import optimize, special


class MaxNormal:
    """The distribution of the largest entry of `forms @ Z`, for standard normal Z."""

    def __init__(self, forms: NDArray[np.float64]) -> None:
        left, spread, _ = np.linalg.svd(forms, full_matrices=False)
        keep = spread > 1e-7 * spread[0]
        self._rank = int(keep.sum())
        self._scales = np.linalg.norm(forms, axis=1)
        directions = np.random.default_rng(0).normal(size=(self._rank, 8192))
        directions /= np.linalg.norm(directions, axis=0)
        reach = np.sort(((left[:, keep] * spread[keep]) @ directions).max(axis=0))
        self._reach = reach.reshape(256, -1).mean(axis=1)

    def sf(self, c: float) -> float:
        """P(max > c)."""
        single = special.ndtr(-c / self._scales)
        reach = self._reach[self._reach > 0]
        tail = special.chdtrc(self._rank, (max(c, 0) / reach) ** 2).sum() / 256
        return float(np.clip(tail, single.max(), min(single.sum(), 1)))

    def isf(self, level: float) -> float:
        """The c with P(max > c) = level."""
        return float(optimize.brentq(lambda c: self.sf(c) - level, -40, 40, xtol=1e-12))


def max_of_deviates(comparisons: ArrayLike, variances: ArrayLike) -> MaxNormal:
    """The one-sided distribution of the largest standardised subgroup sum."""
    forms = np.asarray(comparisons, dtype=bool) * np.sqrt(variances)
    forms = np.unique(forms[forms.any(axis=1)], axis=0)
    if not len(forms):
        return MaxNormal(np.ones((1, 1)))
    return MaxNormal(forms / np.linalg.norm(forms, axis=1, keepdims=True))


def max_of_contrasts(
    comparisons: ArrayLike, variances: ArrayLike, slopes: ArrayLike
) -> MaxNormal | None:
    """The distribution of the largest absolute deviate once a common shift is minimised out."""
    rows = np.unique(np.asarray(comparisons, dtype=bool), axis=0)
    rows = rows[rows @ np.asarray(variances) > 0]
    if len(rows) < 2:
        return None
    forms = rows * np.sqrt(variances) / (rows @ np.asarray(slopes, dtype=float))[:, None]
    weights = np.linalg.norm(forms, axis=1)
    first, second = np.nonzero(~np.eye(len(rows), dtype=bool))
    contrasts = (forms[first] - forms[second]) / (weights[first] + weights[second])[:, None]
    return MaxNormal(contrasts[contrasts.any(axis=1)]) if contrasts.any() else None
