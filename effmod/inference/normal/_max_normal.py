"""The distribution of the largest of several linear forms in independent normal cells."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from effmod.data._types import Bools, Floats, Ints
from effmod.inference.normal._family import Family, family_of, pivoted_factor
from effmod.inference.normal._nested import nested_tail
from effmod.inference.normal._overlapping import OverlappingTail

Tail = Callable[[float], float]

# Contrasts grow as the square of the subgroups. Beyond this many, a conservative bound is used.
MOST_CONTRASTED = 64
# log2 of the points for an estimated correlation. They give κ to about 0.005, which is finer than
# the correlation's own error, in a thirtieth of the time.
_ESTIMATED = 15


class MaxNormal:
    """The distribution of a maximum of centred normal variables.

    `tail` approximates P(max > c), and `scales` are the variables' standard deviations. With
    pₖ = Φ(-c / scaleₖ), the tail is held between max pₖ and Bonferroni's Σ pₖ.

    References
    ----------
    Genz and Bretz, "Computation of Multivariate Normal and t Probabilities".
    """

    def __init__(self, tail: Tail, scales: Floats) -> None:
        self._tail, self._scales = tail, scales
        self.largest_scale = float(scales.max(initial=0.0))

    def sf(self, c: float) -> float:
        """P(max > c), between the single-test and Bonferroni values."""
        if math.isnan(c):
            return math.nan
        with np.errstate(over="ignore"):
            singles = special.ndtr(-c / self._scales)
        least, most = float(singles.max()), min(float(singles.sum()), 1.0)
        return least if least == most else min(max(float(self._tail(float(c))), least), most)

    def isf(self, level: float) -> float:
        """The c at which `sf` equals `level`."""
        if not 0 < level < 1:
            raise ValueError(f"The level must lie strictly between 0 and 1; got {level}.")
        target, scale = -float(special.ndtri(level)), float(self._scales.max())

        def excess(c: float) -> float:
            # As a normal quantile the tail is nearly linear in c, so secants converge at once.
            return min(max(-float(special.ndtri(self.sf(c))), -40.0), 40.0) - target

        low = min(scale * target, 0.0) if level >= 0.5 else scale * target
        high = -scale * float(special.ndtri(level / len(self._scales)))
        # Start near Bonferroni's value, in which variables of small scale count for little.
        singles = special.log_ndtr(-high / self._scales)
        count = float(np.exp(singles - singles.max()).sum())
        c, slope = -scale * float(special.ndtri(level / count)), 1.2 / scale
        miss, previous = excess(c), 1.0
        for _ in range(8):
            if abs(miss) < 2e-11:
                return c
            following = c - miss / slope
            if not low <= following <= high or following == c:
                break
            # A secant's error is a small multiple of the product of its last two.
            if abs(miss * previous) < 1e-9:
                return following
            previous, miss = miss, excess(following)
            c, slope = following, (miss - previous) / (following - c)
            if slope <= 0:
                break
        return float(optimize.brentq(excess, low - 1e-6, max(high, 0.0) + 1e-6, xtol=1e-13))


def max_of_deviates(comparisons: ArrayLike, variances: ArrayLike) -> MaxNormal:
    """The one-sided distribution of the largest standardised subgroup sum.

    `comparisons` has a row for each subgroup and a column for each cell, and `variances` a value
    for each cell. Subgroups with no variance take no part and duplicates count once. With none
    left, the result is one standard normal.
    """
    comparisons, variances = _checked(comparisons, variances)
    family = family_of(comparisons & (variances > 0))
    if len(family) <= 1:
        return MaxNormal(_normal_tail, np.ones(1))
    tails = [_block_tail(block, variances) for block in family.blocks if len(block) > 1]
    n_alone = len(family.blocks) - len(tails)
    return MaxNormal(partial(_any_of, tails, n_alone), np.ones(len(family)))


def max_of_correlated(correlation: Floats) -> MaxNormal:
    """The largest of standard normals with this correlation; one of them if there are none."""
    if len(correlation) <= 1:
        return MaxNormal(_normal_tail, np.ones(1))
    return _max_of_forms(pivoted_factor(correlation)[0], False, _ESTIMATED)


def max_of_correlated_contrasts(
    correlation: Floats, weights: Floats, raised: Bools | None = None
) -> MaxNormal:
    """`max_of_contrasts` for deviates with this correlation and these weights w."""
    order = np.arange(len(weights))
    pairs = order[:, None] < order if raised is None else np.outer(raised, ~raised)
    if pairs.any():
        forms = _contrasts(pivoted_factor(correlation)[0], weights, *np.nonzero(pairs))
        if (distinct := (forms**2).sum(axis=1) > 1e-10).any():
            return _max_of_forms(forms[distinct], raised is None, _ESTIMATED)
    return _both_sides(max_of_correlated(correlation), len(weights))


def max_of_independent(count: int) -> MaxNormal:
    """Šidák's bound, which also holds for deviates that are positively correlated."""
    return MaxNormal(partial(_any_of, [], max(count, 1)), np.ones(max(count, 1)))


def max_of_contrasts(
    comparisons: ArrayLike, variances: ArrayLike, slopes: ArrayLike, raised: Bools | None = None
) -> MaxNormal:
    """The distribution of the largest absolute deviate, minimised over a common shift.

    If deviate k is Z_k - t / w_k, where w_k is its standard deviation over its slope, the minimum
    over t is the largest (w_k Z_k - w_l Z_l) / (w_k + w_l). A cell with no variance still adds its
    slope. Given `raised`, those subgroups count only upwards and the others only downwards, so k
    runs over the first kind and l over the second.

    With nothing to contrast, or more than `MOST_CONTRASTED` subgroups, the result is an upper
    bound: that of t = 0.
    """
    comparisons, variances = _checked(comparisons, variances)
    slopes = np.asarray(slopes, dtype=float)
    if slopes.shape != variances.shape or not (np.isfinite(slopes) & (slopes > 0)).all():
        raise ValueError("Every cell needs a finite, positive slope.")
    varying = comparisons & (variances > 0)
    # Subgroups that differ only by cells with no variance have one Z but different w: both count.
    family = family_of(comparisons[varying.any(axis=1)])
    n_distinct = len(family_of(varying))
    if n_distinct > 1 and len(family) <= MOST_CONTRASTED:
        order = np.arange(len(family))
        pairs = order[:, None] < order
        if raised is not None:
            same = (family.rows[:, None] == comparisons).all(axis=2)
            pairs = np.outer(same @ raised, same @ ~raised) & (pairs | pairs.T)
        if pairs.any():
            weights = np.sqrt(family.totals(variances)) / family.totals(slopes)
            forms = _contrasts(family.factor(variances), weights, *np.nonzero(pairs))
            if forms.any():
                return _max_of_forms(forms[forms.any(axis=1)], mirrored=raised is None)
    return _both_sides(max_of_deviates(comparisons, variances), n_distinct)


def _both_sides(one_sided: MaxNormal, count: int) -> MaxNormal:
    return MaxNormal(lambda c: 2 * one_sided.sf(c), np.ones(2 * max(count, 1)))


def _max_of_forms(forms: Floats, mirrored: bool, most_points: int = 21) -> MaxNormal:
    """The largest of some linear forms, and of their negatives too if `mirrored`."""
    signed = np.vstack([forms, -forms]) if mirrored else forms
    if forms.shape[1] > 1:
        tail = OverlappingTail(forms, mirrored=mirrored, most_points=most_points)
        return MaxNormal(tail, np.sqrt((signed**2).sum(axis=1)))
    # In one dimension only the longest form each way matters, and they exclude each other.
    scales = np.array([scale for scale in (signed.max(), -signed.min()) if scale > 0])
    return MaxNormal(lambda c: float(special.ndtr(-c / scales).sum()), scales)


def _checked(comparisons: ArrayLike, variances: ArrayLike) -> tuple[Bools, Floats]:
    rows, values = np.asarray(comparisons, dtype=bool), np.asarray(variances, dtype=float)
    if rows.ndim != 2 or values.shape != rows.shape[1:]:
        raise ValueError("Give a row of comparisons per subgroup and a variance per column.")
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError("Every cell needs a finite, non-negative variance.")
    return rows, values / (values.max(initial=0.0) or 1.0)


def _normal_tail(c: float) -> float:
    return float(special.ndtr(-c))


def _block_tail(block: Family, variances: Floats) -> Tail:
    if block.children is None:
        return OverlappingTail(block.factor(variances), mirrored=False)
    return nested_tail(block.children, block.own_variances(variances).tolist())


def _any_of(tails: list[Tail], n_alone: int, c: float) -> float:
    """P(max > c) over independent blocks and `n_alone` independent standard normals."""
    log_none = n_alone * float(special.log_ndtr(c))
    for tail in tails:
        chance = tail(c)
        if chance >= 1:
            return 1.0
        log_none += math.log1p(-chance)
    return -math.expm1(log_none)


def _contrasts(factor: Floats, weights: Floats, first: Ints, second: Ints) -> Floats:
    """One form for each given pair of subgroups, in as few dimensions as they span."""
    shifts = factor * weights[:, None]
    forms = (shifts[first] - shifts[second]) / (weights[first] + weights[second])[:, None]
    # A common shift moves no contrast. Reflect its direction onto the first axis and drop that.
    spreads, axes = np.linalg.eigh(np.einsum("ki,kj->ij", forms, forms))
    if len(spreads) == 1 or spreads[0] > 1e-12 * spreads[-1]:
        return forms
    mirror = axes[:, 0] * math.copysign(1, axes[0, 0])
    mirror[0] += 1
    along = np.einsum("ki,i->k", forms, mirror) / mirror[0]
    return forms[:, 1:] - along[:, None] * mirror[1:]
