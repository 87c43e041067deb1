"""Worst-case means and variances under hidden bias, and the deviates they give."""

from typing import NamedTuple

import numpy as np

from effmod.data._types import Floats

GREATER, LESS = 0, 1
SIDES = {"two-sided": (GREATER, LESS), "greater": (GREATER,), "less": (LESS,)}

# Means that agree to this share of a set's range of scores count as equal.
_EQUAL_MEANS = 1e-11


class Moments(NamedTuple):
    """The three numbers per cell that every statistic reduces to, at one τ and Γ.

    Each array is (2, cells). Row GREATER is for the scores and row LESS for their negatives, so
    on both sides a value above the worst-case mean is evidence against the null.
    """

    value: Floats
    mean: Floats
    variance: Floats


def pair_moments(total: Floats, absolute: Floats, squares: Floats, gamma: float) -> Moments:
    """Moments for pairs that score +q or -q, from each cell's Σq, Σ|q| and Σq²."""
    mean = (gamma - 1) / (gamma + 1) * absolute
    variance = 4 * gamma / (gamma + 1) ** 2 * squares
    return Moments(np.array([total, -total]), np.array([mean, mean]), np.array([variance] * 2))


def separable_bound(
    scores: Floats, gamma: float, counts: Floats | None = None
) -> tuple[Floats, Floats]:
    """Each set's largest mean, and its largest variance at that mean.

    `scores` has a column per set, in rising order and centred; `counts` says how many members
    hold each score. The worst case gives weight Γ to all the members above some cut (Gastwirth,
    Krieger and Rosenbaum, "Asymptotic separability in sensitivity analysis").
    """
    counts = np.ones((len(scores), 1)) if counts is None else counts

    def weighted(terms: Floats) -> Floats:
        above = np.cumsum(terms[::-1], axis=0)
        return above[-1] + (gamma - 1) * above[:-1]

    weight = weighted(counts)
    means = weighted(counts * scores) / weight
    variances = weighted(counts * scores**2) / weight - means**2
    mean = means.max(axis=0)
    tied = means >= mean - _EQUAL_MEANS * (scores[-1] - scores[0]) / gamma
    return mean, np.where(tied, variances, 0.0).max(axis=0).clip(min=0.0)


def evidence(comparisons: Floats, moments: Moments) -> Floats:
    """The (2, subgroups) deviates D⁺ and -D⁻; 0 where a subgroup has no variance."""
    excess = (moments.value - moments.mean) @ comparisons.T
    variance = moments.variance @ comparisons.T
    return np.divide(excess, np.sqrt(variance), out=np.zeros(excess.shape), where=variance > 0)


def strongest(both: Floats) -> Floats:
    """The largest evidence on each side, or 0 if there are no subgroups."""
    return np.maximum.reduce(both, axis=1) if both.size else np.zeros(2)


def is_blank(value: float, comparisons: Floats, variance: Floats) -> bool:
    """Whether a largest deviate of `value` is only the 0 of a subgroup with no variance."""
    return value == 0 and not (len(comparisons) and (comparisons @ variance).all())


def signed_deviates(both: Floats, sides: tuple[int, ...]) -> Floats:
    """One deviate per subgroup, negative for a smaller effect.

    The two-sided deviate is D⁺ if that is positive, D⁻ if that is negative, and otherwise 0.
    """
    greater, less = both
    if sides == (GREATER,):
        return greater
    if sides == (LESS,):
        return 0.0 - less
    return np.maximum(greater, 0.0) - np.maximum(less, 0.0)


def correlation(comparisons: Floats, variance: Floats) -> Floats:
    """The deviates' correlation; a subgroup with no variance is uncorrelated with the rest."""
    covariance = (comparisons * variance) @ comparisons.T
    deviation = np.sqrt(np.diag(covariance))
    deviation[deviation == 0] = 1.0
    result = np.minimum(covariance / np.outer(deviation, deviation), 1.0)
    np.fill_diagonal(result, 1.0)
    return result
