"""What every test statistic is: three numbers per cell, as a function of τ and Γ."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from effmod.data._sets import MatchedSets
from effmod.data._types import Floats, Ints

GREATER, LESS = 0, 1
SIDES = {"two-sided": (GREATER, LESS), "greater": (GREATER,), "less": (LESS,)}


_SIGNS = np.array([[1.0], [-1.0]])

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


#: Moments that hold for every τ strictly between a left and a right end, and those ends.
Plateau: TypeAlias = tuple[Moments, float, float]


@dataclass(frozen=True)
class Axis:
    """The line of possible effects τ, as one data set sees it."""

    #: A rough estimate of τ and of its standard error, where searches start.
    centre: float
    stride: float
    #: Searches stay between these; further out, nothing changes any more.
    low: float
    high: float
    #: Differences this close are equal.
    tolerance: float

    @classmethod
    def of(cls, sets: MatchedSets, reach: float = 1.0) -> "Axis":
        """The axis for numeric outcomes, extending `reach` ranges beyond the data."""
        differences = np.partition(sets.differences(), sets.n_sets // 2)
        centre = float(differences[sets.n_sets // 2])
        least, most = float(differences.min()), float(differences.max())
        # Quantiles rather than extremes, so that one wild outcome blurs nothing.
        size = _upper_quantile(np.abs(sets.values), above=0.0, share=0.9)
        rounding = 32 * np.finfo(float).eps * size
        spread = _upper_quantile(np.abs(differences - centre), above=rounding, share=0.5)
        spread = spread or abs(centre) or size or 1.0
        margin = reach * (most - least + spread)
        return cls(
            centre=centre,
            stride=2 * spread / sets.n_sets**0.5,
            low=least - margin,
            high=most + margin,
            tolerance=float(rounding + 1e-10 * spread),
        )

    @property
    def nudge(self) -> float:
        """How far to move from a step to be on the plateau beside it."""
        return 3 * self.tolerance

    def tidy(self, tau: float) -> float:
        """Remove rounding error from a short decimal: 0.19999999999999998 becomes 0.2."""
        short = round(float(tau), -int(np.ceil(np.log10(self.tolerance))) - 3) + 0.0
        return short if abs(short - tau) <= self.tolerance / 8 else float(tau)


def _upper_quantile(values: Floats, above: float, share: float) -> float:
    """A quantile of the values above a floor; 0 if there are none. It reorders `values`."""
    count = np.count_nonzero(values > above)
    if not count:
        return 0.0
    position = len(values) - count + int(share * count)
    values.partition(position)
    return float(values[position])


class CellStatistic(ABC):
    """A test statistic summed within each cell, as a function of τ and Γ.

    A subgroup's deviate is (Σ value - Σ mean) / √(Σ variance) over its cells, where the mean and
    the variance are those of the worst assignment that Γ allows.

    References
    ----------
    Lee, Small and Rosenbaum, "A powerful approach to the study of moderate effect modification in
    observational studies".
    """

    axis: Axis
    #: Whether the moments change in steps, as opposed to continuously.
    stepped: bool = False
    #: Whether they are smooth but for kinks, even in the smallest subgroups.
    smooth: bool = False
    #: The size of an effect that no finite bound excludes.
    unbounded: float = np.inf
    #: The degrees of freedom of a statistic of one cell, whose variance is that between clusters.
    df: float | None = None

    @abstractmethod
    def moments(self, tau: float, gamma: float) -> Moments:
        """The moments under a constant effect of exactly `tau`."""

    @abstractmethod
    def set_scores(self, tau: float) -> Floats:
        """Each set's treated-minus-control score."""

    def is_monotone(self, value: float, moments: Moments, gamma: float) -> bool:
        """Whether a least largest deviate of `value`, found at the crossing, is surely global."""
        return False

    def plateau(self, tau: float, gamma: float) -> Plateau:
        """The flat stretch that holds `tau`, or that starts there. It may be a single point."""
        return self.moments(tau, gamma), tau, tau

    def snap(self, tau: float) -> float:
        """The exact place of a step that a search has located to within the tolerance."""
        return self.axis.tidy(tau)

    def landmarks(self, low: float, high: float, count: int) -> Floats:
        """Up to `count` values of τ in a range at which the moments may jump or bend."""
        return np.empty(0)

    def sizes(self, tau: float) -> Floats:
        """What each cell's variance is in proportion to, if all have one spread.

        Only the statistics of a measure that `sees_outliers` need to say.
        """
        raise NotImplementedError

    def known_slopes(self) -> Floats | None:
        """How fast each cell's value falls with τ, where that is known exactly."""
        return None

    def known_estimate(self) -> float | None:
        """The estimate of the effect at Γ = 1, where it has a closed form."""
        return None

    def shared_totals(self, tau: float, gamma: float, side: int) -> "sparse.csr_array | None":
        """Where subgroups can share sets, each one's scaled totals by set or by cluster."""
        return None

    def design_effect(self, tau: float) -> float:
        """For a statistic of one cell, its variance over what it would be without clusters."""
        return 1.0

    def variance_ratio(self, tau: float) -> float:
        """The variance seen between sets over the one that is used; above 1 if that is short."""
        return 1.0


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


def set_bounds(scores: Floats, gamma: float) -> Floats:
    """The worst-case (mean or variance, side, set) of centred scores with a column per set."""
    bounds = np.zeros((2, 2, scores.shape[1]))
    if gamma == 1:
        bounds[1] = np.einsum("ij,ij->j", scores, scores) / len(scores)
        return bounds
    scores = np.sort(scores, axis=0)
    for side, rising in enumerate((scores, -scores[::-1])):
        bounds[:, side] = separable_bound(rising, gamma)
    return bounds


def evidence(comparisons: Floats, moments: Moments) -> Floats:
    """The (2, subgroups) deviates D⁺ and -D⁻; 0 where a subgroup has no variance."""
    excess = (moments.value - moments.mean) @ comparisons.T
    variance = moments.variance @ comparisons.T
    return np.divide(excess, np.sqrt(variance), out=np.zeros(excess.shape), where=variance > 0)


def deviate_of(moments: Moments, side: int) -> float:
    """The evidence on one side, for a statistic of one cell."""
    variance = moments.variance[side, 0]
    excess = moments.value[side, 0] - moments.mean[side, 0]
    return float(excess / variance**0.5) if variance > 0 else 0.0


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


def correlation(covariance: Floats) -> Floats:
    """The deviates' correlation; a subgroup with no variance is uncorrelated with the rest."""
    deviation = np.sqrt(np.diag(covariance))
    deviation[deviation == 0] = 1.0
    result = np.minimum(covariance / np.outer(deviation, deviation), 1.0)
    np.fill_diagonal(result, 1.0)
    return result


def cell_members(cells: Ints, n_cells: int) -> list[Ints]:
    """The positions that belong to each cell."""
    # Stable sorting of 16-bit integers is a radix sort.
    order = np.argsort(cells.astype(np.min_scalar_type(n_cells)), kind="stable")
    return np.split(order, np.cumsum(np.bincount(cells, minlength=n_cells))[:-1])


def distinct_values(values: Floats, tolerance: float) -> tuple[Floats, Ints]:
    """The sorted values, merging those equal up to rounding, and how often each occurs."""
    ordered = np.sort(values)
    is_edge = np.ones(len(ordered) + 1, dtype=bool)
    np.greater(np.diff(ordered), 2 * tolerance, out=is_edge[1:-1])
    return ordered[is_edge[:-1]], np.diff(np.flatnonzero(is_edge))


def commonest(values: Floats, counts: Ints, low: float, high: float, count: int) -> Floats:
    """The `count` most frequent of the distinct values in a range; evenly spread if all tie."""
    inside = (values >= low) & (values <= high)
    values, counts = values[inside], counts[inside]
    if len(values) <= count:
        return values
    cutoff = np.partition(counts, -count)[-count]
    sure, tied = values[counts > cutoff], values[counts == cutoff]
    spread = np.linspace(0, len(tied), count - len(sure) + 2)[1:-1].astype(int)
    return np.concatenate([sure, tied[spread]])


def with_pooled_spread(own: Any, size: Any, total: Any, total_size: float) -> Any:
    """Raise a variance, so that the contrast with the rest has that of a pooled spread at least.

    A small subgroup that happens to hold none of the rare large responders underestimates both the
    mean and the variance. One that holds half of everything or more is left as it is.
    """
    share = np.minimum(size / np.maximum(total_size - size, 1e-300), 1.0)
    return own + np.maximum(share * (total - own) - own, 0.0) * (1 - share)


def bias_weights(sizes: Any, gamma: float) -> tuple[Floats, Floats]:
    """The factors on a positive and on a negative residual, in sets of these sizes."""
    return (sizes - 1 + gamma) / (sizes * gamma), (1 + (sizes - 1) * gamma) / sizes


@lru_cache(16)
def _weights_of_sums(sizes: bytes, gamma: float) -> tuple[Floats, Floats]:
    """What turns the residuals' sums, by power and sign, into moments; and the factors' product.

    The rows are the total, its worst case on each side, their variances, and a floor on those.
    """
    n = np.frombuffer(sizes, np.int64)
    up, down = bias_weights(n, gamma)
    weights = np.zeros((6, 2, 2, len(n)))
    weights[0, 0] = 1.0
    weights[1:3, 0] = (down, up), (-up, -down)
    weights[3:5, 1] = weights[1:3, 0] ** 2
    # In a small cell under a large Γ, the residuals that are scaled up may be absent.
    weights[5, 1] = up * down
    return weights, up * down


def score_moments(
    sums: Floats, floors: Floats, sizes: Ints, firsts: Ints, gamma: float, exact: Ints | None = None
) -> Moments:
    """From the totals of scores within sets to the bound under Γ, and its variance.

    In a set of n, a positive total is multiplied by (n - 1 + Γ)/(nΓ) and a negative one by
    (1 + (n - 1)Γ)/n. At the true effect their sum has a mean of at most 0, however effects vary
    between people. Its variance is the sum of their squares, or a floor if that is larger.

    Sets of one size in one cell or subgroup form a group, and each cell's groups start at `firsts`.
    `sums` is by (power 1 or 2, negative or positive totals, group), and `floors` by (kind, group).
    In the `exact` groups, the first floor is the variance itself.

    References
    ----------
    Fogarty, "Testing weak nulls in matched observational studies".
    """
    weights, both = _weights_of_sums(sizes.tobytes(), gamma)
    rows = np.concatenate([np.einsum("rpsg,psg->rg", weights, sums), both * floors])
    if exact is not None and len(exact):
        rows[3:, exact] = rows[6, exact]
    if len(firsts) < len(sizes):
        rows = np.add.reduceat(rows, firsts, axis=1)
    value = rows[0] * _SIGNS
    return Moments(value, value - rows[1:3], np.maximum(rows[3:5], np.maximum.reduce(rows[5:])))


def bias_factors(totals: Floats, sizes: Ints | int, gamma: float, side: int) -> Floats:
    """The factor by which `score_moments` scales each set's total on one side."""
    up, down = bias_weights(sizes, gamma)
    return np.where((totals > 0) == (side == GREATER), up, down)


def unskewed(deviates: Floats, skewness: Floats | float) -> Floats:
    """Absolute deviates, shrunk where skew would inflate them.

    A skewed sum that lacks its rare large scores underestimates both the mean and the variance
    (Hall, "On the removal of skewness by transformation").
    """
    sizes = np.abs(deviates)
    return sizes / (1 + np.maximum(-np.sign(deviates) * skewness, 0.0) * sizes / 3)
