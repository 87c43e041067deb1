"""The variance of a subgroup's scores between clusters, allowing for there being few of them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from effmod.data._design import renumbered
from effmod.data._types import Bools, Floats, Ints

# A deviate this near 0 stands in for 0, at which t / z is 0 / 0.
_TINY = 1e-3


def cluster_totals(
    clusters: Ints, treated: Bools, slopes: Floats
) -> tuple[Ints, Callable[[Floats], Floats], float]:
    """Some people's clusters; a function from their scores to a total for each; and their df.

    With h a cluster's share of an arm's `slopes`, its scores in that arm add up to U. Its total is
    (U - h ΣU) / √(1 - h), summed over the arms: the residual at the subgroup's own estimate, less
    the pull of the cluster on that estimate. The squares of the totals are Bell and McCaffrey's
    variance. Their degrees of freedom are (Σs²)² / Σs⁴ - 1 for the clusters' slopes s, as if the
    clusters' own effects were all the noise. Where an arm is all in one cluster, they are 0.

    References
    ----------
    Bell and McCaffrey, "Bias reduction in standard errors for linear regression with multi-stage
    samples".
    Imbens and Kolesár, "Robust standard errors in small samples: some practical advice".
    """
    codes, found = renumbered(clusters)
    places, shares = leverages(codes, len(found), treated, slopes)
    stretches, squares = 1 / np.sqrt((1 - shares).clip(min=1e-9)), shares.sum(axis=0) ** 2

    def totals(scores: Floats) -> Floats:
        sums = np.bincount(places, scores, shares.size).reshape(shares.shape)
        return ((sums - shares * sums.sum(axis=1, keepdims=True)) * stretches).sum(axis=0)

    if not squares.any() or shares.max() > 1 - 1e-9:
        return found, totals, 0.0
    return found, totals, max(float(squares.sum() ** 2 / (squares @ squares)) - 1, 1.0)


def leverages(clusters: Ints, count: int, treated: Bools, slopes: Floats) -> tuple[Ints, Floats]:
    """Each cluster's share of an arm's slopes, by (arm, cluster); first, each person's place there.

    Where no one is `treated`, as with whole sets, there is one arm.
    """
    n_arms = 1 + bool(treated.any())
    places = clusters + count * treated if n_arms == 2 else clusters
    sums = np.bincount(places, slopes, n_arms * count).reshape(n_arms, count).clip(min=0.0)
    return places, sums / np.maximum(sums.sum(axis=1, keepdims=True), 1e-300)


def normal_deviate(t: Any, df: Any) -> Any:
    """The z that has the tail of Student's t. Where that underflows, it is √(df log(1 + t²/df))."""
    tail = special.stdtr(df, -np.abs(t))
    far = np.sqrt(df * np.log1p(np.square(t) / df))
    return np.where(tail > 1e-300, -special.ndtri(tail), far)


def t_inflation(excess: Any, variance: Any, df: Any) -> Any:
    """The factor (t / z)² on a variance, with which a t statistic can be read as a normal one."""
    t = np.clip(np.abs(excess) / np.sqrt(np.maximum(variance, 1e-300)), _TINY, 1e100)
    return (t / normal_deviate(t, df)) ** 2


def studentised(value: float, scale: float, df: float) -> float:
    """A contrast of deviates, corrected as a t statistic with its own standard deviation `scale`.

    Each deviate was corrected at its own size. Their contrast can be far out in its own tail while
    they are small, as when a cluster moves both alike.
    """
    if not 0 < value < 30:
        return value
    t = -float(special.stdtrit(df, special.ndtr(-value)))
    return min(value, scale * float(normal_deviate(t / scale, df)))
