"""From a score for each person to each subgroup's bound, and covariances."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache, partial
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from effmod.data._sets import MatchedSets
from effmod.data._subgroups import Subgroups
from effmod.data._types import Bools, Floats, Ints
from effmod.inference._clusters import cluster_totals, t_inflation
from effmod.inference._statistic import (
    Axis,
    CellStatistic,
    Moments,
    bias_factors,
    score_moments,
    with_pooled_spread,
)
from effmod.inference.measures._equation import RATIO_REACH
from effmod.inference.measures._measure import (
    Measure,
    Scorer,
    Scores,
    SetModel,
    WorkingModel,
    has_binary_outcomes,
)
from effmod.inference.measures._models import falling_root, no_scores, residual_outcomes

# The values of τ whose sums are remembered: enough for the searches of one scan of Γ.
_KEPT = 512
# Up to this many groups, a matrix product adds up faster than a count.
_FEW_GROUPS = 4


def people_measure(
    measure: Measure,
    model: WorkingModel,
    how: str,
    **changes: Any,
) -> Measure:
    """A measure with a score for each person. `how` describes it in the methods paragraph."""
    set_model = changes.get("set_model")
    statistic = partial(
        PersonStatistic, model=model, set_model=set_model, is_ratio=measure.is_ratio
    )
    defaults: dict[str, Any] = {
        "scores": "residual",
        "model": model,
        "set_model": set_model,
        "statistic": statistic,
        "axis": partial(_axis, measure.is_ratio),
        "informative": _everyone,
        "under_no_effect": None,
        "cautions": None,
        "adjustable": True,
        "additive": False,
        "weights_treated": True,
        "shared_scale": None,
        "scores_name": "each person's residual from the baseline and the common effect",
        "method": f"Each person's score was {how}.",
        "score_axis": "Set's total score at a common effect of {tau}",
        "score_caption": "A set counts in each subgroup that holds one of its members.",
    }
    uncompared = replace(measure, **defaults | changes)
    if not uncompared.sees_outliers:
        return uncompared
    compared = partial(statistic, compared=True)
    return replace(uncompared, statistic=compared, under_no_effect=uncompared)


def shared_measure(measure: Measure) -> Measure:
    """The measure as it is defined within sets, with each member given a share of the score."""
    assert measure.set_model is not None
    kept = ("scores", "scores_name", "cautions", "adjustable", "weights_treated", "score_axis")
    return people_measure(
        measure,
        partial(_shared_by_members, measure.set_model),
        f"an equal share of their set's residual from the {measure.name} within sets",
        set_model=measure.set_model,
        informative=partial(_in_informative_sets, measure),
        **{name: getattr(measure, name) for name in kept},
    )


def _in_informative_sets(
    measure: Measure, sets: MatchedSets, tau: float, tolerance: float
) -> Bools:
    return measure.informative(sets, tau, tolerance)[sets.owners]


def _everyone(sets: MatchedSets, tau: float, tolerance: float) -> Bools:
    return np.full(len(sets.values), bool(np.ptp(sets.values)))


def with_events(sets: MatchedSets, tau: float, tolerance: float) -> Bools:
    """The people with the event, or with the rarer of two outcomes."""
    events = sets.values > 0 if sets.events is None else sets.events
    return (
        ~events
        if has_binary_outcomes(sets) and sets.events is None and events.mean() > 0.5
        else events
    )


def _axis(is_ratio: bool, sets: MatchedSets) -> Axis:
    if is_ratio:
        return Axis(0.0, 2 / sets.n_sets**0.5, -RATIO_REACH, RATIO_REACH, 1e-11)
    adjusted = (
        sets.adjusted() if sets.expected is None else replace(sets, values=residual_outcomes(sets))
    )
    return Axis.of(adjusted, reach=1e3)


def scorer_of(
    model: WorkingModel, set_model: SetModel | None, sets: MatchedSets, rows: Ints, of_people: bool
) -> tuple[Scorer, Ints, Bools]:
    """A subgroup's scorer; the positions of the people whom it scores; and their arms.

    `rows` are people or sets. A whole set's own score need not be shared out and added up again:
    its lone member carries it, and there is then one arm.
    """
    if set_model is not None and not of_people:
        members, treated = sets.offsets.take(rows), np.zeros(len(rows), bool)
        return _weighted(set_model, sets, rows, _sampling_weights(sets, members)), members, treated
    members = rows if of_people else sets.members_of(rows)
    arms = np.bincount(treated := sets.treated[members], sets.weights[members], 2)
    return model(sets, members) if arms.all() else no_scores(len(members)), members, treated


def _sampling_weights(sets: MatchedSets, members: Ints) -> Floats:
    return np.ones(len(members)) if sets.sampling_weight is None else sets.sampling_weight[members]


def _weighted(set_model: SetModel, sets: MatchedSets, rows: Ints, shares: Floats) -> Scorer:
    if not shares.any():
        return no_scores(len(rows))
    return set_model(sets.take(rows) if len(rows) < sets.n_sets else sets, shares)


def _shared_by_members(set_model: SetModel, sets: MatchedSets, members: Ints) -> Scorer:
    """The working model in which members share their set's score, equally or by their weights."""
    rows, place = np.unique(sets.owners[members], return_inverse=True)
    totals = np.bincount(place, weights := _sampling_weights(sets, members))
    by_set = _weighted(set_model, sets, rows, totals / sets.sizes[rows])
    shares = weights / (totals + (totals == 0))[place]

    def scores(tau: float) -> Scores:
        u, slopes, _, least = by_set(tau)
        return u[place] * shares, slopes[place] * shares, None, least

    return scores


def common_effect(scorer: Scorer, axis: Axis, is_ratio: bool) -> float:
    """The root of the scores' sum; infinite with no events in one arm, and NaN with no scores."""

    def total(tau: float) -> tuple[float, float]:
        u, slopes, *_ = scorer(tau)
        return float(u.sum()), float(slopes.sum())

    if total(axis.centre) == (0.0, 0.0):
        return np.nan
    step = 1.0 if is_ratio else (axis.high - axis.low) / 2e3
    root = falling_root(total, axis.centre, step, RATIO_REACH if is_ratio else np.inf)
    return 0.0 if abs(root) <= axis.tolerance else root


def _adder(groups: Ints, count: int) -> Callable[[Floats], Any]:
    """What adds values up within each of `count` groups."""
    if count == 1:
        return np.add.reduce
    if count > _FEW_GROUPS:
        return partial(np.bincount, groups)
    return partial(np.matmul, 1.0 * (groups == np.arange(count)[:, None]))


class PersonStatistic(CellStatistic):
    """Each subgroup's scores, added within sets and bounded by `score_moments`.

    A set's total has, over the set's possible assignments, a mean in proportion to the summed
    effects less τ of its members in the subgroup, so the bound for whole sets still holds. Each
    subgroup has its own intercept and is a cell of its own; those that share sets are correlated.

    One floor on the variance is the permutation variance: with the pooled residuals c, and 0 for
    members outside the subgroup, (t / (n - 1))² (n Σc² - (Σc)²) for a set of n with t treated,
    or in a trial Σc². `compared` subgroups are also held to the spread of everyone.

    With clusters, each member's score is scaled as their set's total is, and then added by cluster;
    see `cluster_totals`. That variance is raised so that the deviate has the tail of Student's t,
    and the one by sets is its floor.

    References
    ----------
    Fogarty, "Testing weak nulls in matched observational studies".
    """

    smooth = True

    def __init__(
        self,
        sets: MatchedSets,
        subgroups: Subgroups,
        axis: Axis,
        *,
        model: WorkingModel,
        set_model: SetModel | None,
        is_ratio: bool,
        compared: bool = False,
    ) -> None:
        self._n_cells, self._is_ratio, self._all = len(subgroups.names), is_ratio, sets
        self._compared = compared and self._n_cells > 1
        scored = [subgroups.rows_in(row) for row in range(self._n_cells)]
        scored += [np.arange(len(subgroups.cells))] * self._compared
        self._set_sizes = sets.sizes
        self._scorers, self._members, self._sets, self._by_size = [], [], [], []
        #: Each member's place among the subgroup's sets; None where each has one to themselves.
        self._places: list[Ints | None] = []
        sizes, arms = [], []
        for rows in scored:
            scorer, own, treated = scorer_of(
                model, set_model, sets, rows, subgroups.owners is not None
            )
            self._scorers.append(lru_cache(2)(scorer))
            self._members.append(own)
            arms.append(treated)
            places = None
            if subgroups.owners is not None or set_model is None:
                new = np.diff(owners := sets.owners[own], prepend=-1) != 0
                rows, places = owners[new], None if new.all() else new.cumsum() - 1
            groups, distinct = rows[:0], np.array([2])
            if len(rows) and not sets.all_pairs:
                groups, distinct = pd.factorize(self._set_sizes[rows], sort=True)
            self._places.append(places)
            self._sets.append(rows)
            self._by_size.append(_adder(groups, len(distinct)))
            sizes.append(distinct)
        self._sizes = np.concatenate([np.zeros(0, np.int64), *sizes]).astype(np.int64)
        self._bounds = np.cumsum([0, *map(len, sizes)])
        self._sums, self._shapes = lru_cache(_KEPT)(self._sum), cache(self._shapes_of)
        self.axis, self._estimate = axis, None
        if self._n_cells == 1:
            self._estimate = common_effect(self._scorers[0], axis, is_ratio)
            if np.isfinite(self._estimate):
                stride = axis.stride * (sets.n_sets / len(self._sets[0])) ** 0.5
                self.axis = replace(axis, centre=self._estimate, stride=stride)
        self._clusters, self._width = [], sets.n_sets
        if sets.cluster is not None:
            self._width = int(sets.cluster.max()) + 1
            for k, own in enumerate(self._members[: self._n_cells]):
                fixed = set_model is None and not is_ratio
                slopes = sets.weights[own] if fixed else self._scorers[k](self.axis.centre)[1]
                self._clusters.append(cluster_totals(sets.cluster.take(own), arms[k], slopes))
            self.df = self._clusters[0][2] if self._n_cells == 1 else None
            self._between = lru_cache(_KEPT)(self._between_clusters)

    def _by_set(self, cell: int, values: Floats) -> Floats:
        places = self._places[cell]
        return values if places is None else np.bincount(places, values).astype(float, copy=False)

    def _sum(self, tau: float) -> tuple[Floats, Floats, Floats]:
        """The arguments of `score_moments` that do not depend on Γ, and each cell's slope."""
        sums, floors = np.zeros((2, 2, len(self._sizes))), np.zeros((2, len(self._sizes)))
        slopes = np.zeros(len(self._scorers))
        for cell, (first, last) in enumerate(pairwise(self._bounds)):
            u, slope, pooled, floors[0, first] = self._scorers[cell](tau)
            totals, by_size = self._by_set(cell, u), self._by_size[cell]
            for sign, part in enumerate((np.minimum(totals, 0.0), np.maximum(totals, 0.0))):
                sums[0, sign, first:last] = by_size(part)
                sums[1, sign, first:last] = by_size(np.square(part, out=part))
            if pooled is not None:
                floors[1, first:last] = by_size(self._permutation_variances(cell, pooled))
            slopes[cell] = slope.sum()
        return sums, floors, slopes

    def _permutation_variances(self, cell: int, pooled: Floats) -> Floats:
        sets = self._all
        if sets.sampling_weight is not None:
            pooled = pooled * sets.sampling_weight[self._members[cell]]
        if sets.randomized:
            return pooled * pooled
        sizes, divisors = self._shapes(cell)
        spread = sizes * self._by_set(cell, pooled * pooled) - self._by_set(cell, pooled) ** 2
        return spread / divisors

    def _shapes_of(self, cell: int) -> tuple[Floats | float, Floats | float]:
        """Each set's n, and ((n - 1) / t)²."""
        if self._all.all_pairs:
            return 2.0, 1.0
        sizes = self._set_sizes[found := self._sets[cell]].astype(float)
        return sizes, np.where(self._all.lone_treated[found], sizes - 1, 1) ** 2

    def _within_reach(self, tau: float) -> float:
        return min(max(tau, -RATIO_REACH), RATIO_REACH) if self._is_ratio else tau

    def moments(self, tau: float, gamma: float) -> Moments:
        value, mean, variance = by_sets = self._moments_by_sets(tau, gamma)
        if not self._clusters:
            return by_sets
        between = self._between(self._within_reach(tau), gamma)
        df = np.array([df for *_, df in self._clusters])
        between = between * t_inflation(value - mean, between, df.clip(min=1.0))
        # With an arm in one cluster nothing is known, and a subgroup takes no part.
        return Moments(value, mean, np.maximum(variance, between) * (df > 0))

    def _cluster_totals(self, cell: int, tau: float, gamma: float, side: int) -> Floats:
        u = self._scorers[cell](tau)[0]
        if gamma > 1:
            sizes = 2 if self._all.all_pairs else self._set_sizes[self._sets[cell]]
            factors = bias_factors(self._by_set(cell, u), sizes, gamma, side)
            u = u * (factors if (places := self._places[cell]) is None else factors[places])
        return self._clusters[cell][1](u)

    def _between_clusters(self, tau: float, gamma: float) -> Floats:
        squares = np.empty((2, self._n_cells))
        for cell, side in product(range(self._n_cells), range(1 + (gamma > 1))):
            totals = self._cluster_totals(cell, tau, gamma, side)
            squares[side:, cell] = totals @ totals
        return squares

    def design_effect(self, tau: float) -> float:
        if not self._clusters or not (by_sets := self._moments_by_sets(tau, 1.0).variance[0, 0]):
            return 1.0
        return max(float(self._between(self._within_reach(tau), 1.0)[0, 0] / by_sets), 1.0)

    def _moments_by_sets(self, tau: float, gamma: float) -> Moments:
        sums, floors, slopes = self._sums(self._within_reach(tau))
        moments = score_moments(sums, floors, self._sizes, self._bounds[:-1], gamma)
        if not self._compared:
            return moments
        value, mean, own = (part[:, :-1] for part in moments)
        pooled = with_pooled_spread(own, slopes[:-1], moments.variance[:, -1:], slopes[-1])
        return Moments(value, mean, pooled)

    def shared_totals(self, tau: float, gamma: float, side: int) -> sparse.csr_array:
        cells, tau = range(self._n_cells), self._within_reach(tau)
        units = [found for found, *_ in self._clusters] or self._sets[: self._n_cells]
        found = np.concatenate([np.zeros(0, int), *units])
        if self._clusters:
            value, mean, _ = self._moments_by_sets(tau, gamma)
            parts = []
            for k, (*_, df) in zip(cells, self._clusters, strict=True):
                own, excess = self._cluster_totals(k, tau, gamma, side), (value - mean)[side, k]
                parts.append(own * (t_inflation(excess, own @ own, df) ** 0.5 if df else 0.0))
            totals = np.concatenate(parts)
        else:
            totals = self.set_scores(tau)
            totals *= bias_factors(totals, self._set_sizes[found], gamma, side)
        starts = np.cumsum([0, *map(len, units)])
        return sparse.csr_array((totals, found, starts), (self._n_cells, self._width))

    def sizes(self, tau: float) -> Floats:
        return self._sums(self._within_reach(tau))[2][: self._n_cells]

    def known_slopes(self) -> Floats:
        slopes = self.sizes(self.axis.centre)
        # A subgroup with no events has no slope, and no variance either.
        return slopes.clip(min=1e-12 * slopes.max(initial=0.0) or 1.0)

    def landmarks(self, low: float, high: float, count: int) -> Floats:
        """A subgroup in which nothing happened fits no effect better than any τ near it."""
        return np.zeros(int(low <= 0 <= high))

    def known_estimate(self) -> float | None:
        return self._estimate

    def set_scores(self, tau: float) -> Floats:
        """Each subgroup's sets in turn."""
        cells, tau = range(self._n_cells), self._within_reach(tau)
        return np.concatenate([[], *(self._by_set(k, self._scorers[k](tau)[0]) for k in cells)])
