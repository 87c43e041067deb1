"""How far the members of the sets still differ, in all and inside subgroups."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy.special import ndtri

from effmod.baseline._features import Feature, feature_matrix
from effmod.data._sets import MatchedSets
from effmod.data._types import Floats, Hashes, Ints

#: Standardised differences beyond these call for a warning, unless chance explains them.
IMBALANCE, POOR_OVERLAP = 0.1, 0.2
#: The chance that a balanced study gets such a warning, over all its covariates and subgroups.
CHANCE = 0.01
# A sample of this many sets gives the gap between the arms to 0.01.
_MOST_SETS = 50_000


#: A covariate, and the treated less the controls in standard deviations of the cohort.
Imbalance: TypeAlias = tuple[str, float]


def worst_imbalances(
    features: list[Feature], sets: MatchedSets, cells: Ints, comparisons: Floats
) -> list[Imbalance | None]:
    """The covariate furthest out of balance in all the sets, and then in each subgroup."""
    assert sets.rows is not None
    groups, weights = np.vstack([np.ones(comparisons.shape[1]), comparisons]), sets.n_treated

    def sums(values: Any) -> Floats:
        return groups @ np.bincount(cells, values, groups.shape[1])

    sizes = np.maximum(sums(weights), 1)
    needed = -ndtri(CHANCE / 2 / max(len(features), 1) / len(groups))
    worst: list[Imbalance | None] = [None] * len(groups)
    for feature in features:
        gaps = weights * np.subtract(*sets.arm_means(feature.of(sets.rows)))
        totals = sums(gaps)
        means = (totals / sizes).round(9)
        for k in np.flatnonzero(
            (np.abs(means) > IMBALANCE) & (totals**2 > needed**2 * sums(gaps**2))
        ):
            if (other := worst[k]) is None or abs(means[k]) > abs(other[1]):
                worst[k] = feature.name, float(means[k])
    return worst


def gap_between_arms(features: list[Feature], content: Hashes, sets: MatchedSets) -> float:
    """The standardised difference on the combination of covariates on which it is largest.

    Where treated people lack near controls, matching leaves the arms this far apart, and a baseline
    must extrapolate across the gap. What chance would give is taken off; 0 if that is all.
    """
    assert sets.rows is not None
    order = np.argsort(np.add.reduceat(content[sets.rows], sets.offsets[:-1]), kind="stable")
    sets = sets.take(order[:: -(-sets.n_sets // _MOST_SETS)])
    assert sets.rows is not None
    matrix, weights, treated = feature_matrix(features, sets.rows), sets.weights, sets.treated
    if not (matrix.size and weights @ treated and weights @ ~treated):
        return 0.0
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(matrix, rowvar=False)))
    kept = variances > 1e-6
    shares = weights / np.where(treated, weights @ treated, -(weights @ ~treated))
    whitened = (matrix - np.abs(shares) @ matrix / 2) @ (axes[:, kept] / np.sqrt(variances[kept]))
    by_person, units = (
        shares[:, None] * whitened,
        sets.owners if sets.cluster is None else sets.cluster,
    )
    by_unit = np.reshape(
        [np.bincount(units, own) for own in by_person.T], (kept.sum(), units.max() + 1)
    ).T
    # Pairing off a randomised trial makes partners alike, but leaves its arms as far apart.
    return _beyond_chance(by_person) and _beyond_chance(by_unit)


def _beyond_chance(terms: Floats) -> float:
    """The length of the sum of independent rows, less what chance gives; 0 within three errors."""
    chance = terms.T @ terms
    excess = float((terms.sum(axis=0) ** 2).sum() - np.trace(chance))
    return round(excess**0.5, 9) if excess > 3 * np.sqrt(2 * (chance**2).sum()) else 0.0


def imbalance_of_people(
    features: Iterable[tuple[str, Floats]], sets: MatchedSets, groups: Sequence[Ints], chance: float
) -> list[Imbalance | None]:
    """In each group of members, the covariate furthest out of balance, unless `chance` explains it.

    `features` are standardised, with a value for each member. Each arm's mean is weighted. The
    variance of their difference is that of its totals by set or cluster, or by person if larger:
    pairing off a randomised trial makes partners alike, but leaves its arms as far apart as before.
    """
    plans, worst = [], list[Imbalance | None]([None] * len(groups))
    for k, members in enumerate(groups):
        treated, weights = sets.treated[members], sets.weights[members]
        if weights @ treated and weights @ ~treated:
            shares = weights / np.where(treated, weights @ treated, -(weights @ ~treated))
            starts = np.flatnonzero(np.diff(sets.owners[members], prepend=-1))
            clusters = None if sets.cluster is None else sets.cluster[members]
            plans.append((k, members, treated, shares, starts, clusters))
    needed = -ndtri(chance / 2)
    for name, values in features:
        for k, members, treated, shares, starts, clusters in plans:
            difference, other = round(float(shares @ (own := values[members])), 9), worst[k]
            if abs(difference) > (abs(other[1]) if other else IMBALANCE):
                centred = own - float(shares[treated] @ own[treated]) + difference * ~treated
                totals = np.add.reduceat(shares * centred, starts)
                if clusters is not None:
                    totals = np.bincount(clusters, shares * centred)
                apart = shares * (own - float(np.abs(shares) @ own) / 2)
                if difference**2 > needed**2 * max(totals @ totals, apart @ apart):
                    worst[k] = name, difference
    return worst
