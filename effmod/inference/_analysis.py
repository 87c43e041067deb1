"""The submax test of one family of subgroups, at any Γ."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, TypeAlias, TypeVar

import numpy as np

from effmod.data._errors import Note
from effmod.data._sets import MatchedSets
from effmod.data._subgroups import Subgroups
from effmod.data._types import Bools, Floats, Ints
from effmod.inference._calibration import ceiling, cell_slopes, least_on_lines
from effmod.inference._clusters import studentised
from effmod.inference._decision import CriticalTest, Settings, sensitivity_value
from effmod.inference._estimates import SubgroupEstimate, confidence_interval
from effmod.inference._minimum import Point, Search
from effmod.inference._statistic import (
    Axis,
    CellStatistic,
    correlation,
    evidence,
    is_blank,
    signed_deviates,
    strongest,
)
from effmod.inference.measures._measure import Measure
from effmod.inference.normal._max_normal import (
    MOST_CONTRASTED,
    MaxNormal,
    max_of_contrasts,
    max_of_correlated,
    max_of_correlated_contrasts,
    max_of_deviates,
)

T = TypeVar("T")
#: A largest deviate that could decide the test, with the point and the side that give it.
_Candidate: TypeAlias = tuple[float, Point, int]

# A τ whose largest deviate is this near the minimum may still have the larger p-value: κ differs
# by less than this between the correlations that the cells' variances can give near one τ.
_NEAR_MINIMUM = 0.25
# Cell variances that agree to this share give all but the same κ, so one of them serves.
_ALIKE = 0.05
# Each estimate holds a sorted copy of its sets. This many cover a tree of the default size.
_KEPT_ESTIMATES = 40


def cached_method(size: int | None) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Keep a method's latest results on its own instance, as `cached_property` keeps one."""

    def decorate(method: Callable[..., T]) -> Any:
        return cached_property(lambda self: lru_cache(size)(partial(method, self)))

    return decorate


def fields_only(instance: Any) -> dict[str, Any]:
    """A dataclass's `__getstate__`: cached figures are no part of its state, nor of a pickle."""
    return {name: getattr(instance, name) for name in instance.__dataclass_fields__}


@dataclass(frozen=True, eq=False)
class Analysis:
    """Matched sets, subgroups of them, and the joint test of those subgroups.

    The statistic is the largest of the subgroups' deviates. Under a constant effect it is
    minimised over a 1 - ci_alpha interval for τ. It is referred to the largest of normals with the
    deviates' correlation, C V C' scaled, for the comparison matrix C and the cells' variances V.
    Where people are scored, the correlation is that of their totals by set or by cluster.

    References
    ----------
    Lee, Small and Rosenbaum, "A powerful approach to the study of moderate effect modification in
    observational studies".
    Lee, Small and Dominici, "Discovering effect modification and randomization inference in air
    pollution studies".
    """

    #: The sets as they came, before the measure prepared them.
    given: MatchedSets
    subgroups: Subgroups
    measure: Measure
    settings: Settings
    #: The subgroups that other data put above the rest. The profile calibration counts those only
    #: upwards, and the others only downwards.
    expected_above: Bools | None = None

    __getstate__ = fields_only

    @cached_property
    def sets(self) -> MatchedSets:
        return self.measure.prepare(self.given)

    @cached_property
    def sizes(self) -> Ints:
        """The number of sets in each subgroup."""
        return self.subgroups.count()

    @cached_property
    def cautions(self) -> list[Note]:
        """Where the data break what the measure assumes."""
        check = self.measure.cautions
        return check(self.given, self.subgroups) if check else []

    @cached_property
    def axis(self) -> Axis:
        return (
            self.overall.statistic.axis
            if self.measure.scores_people
            else self.measure.axis(self.sets)
        )

    @cached_property
    def comparisons(self) -> Floats:
        """What adds the statistic's cells up to subgroups. With people's scores, each is a cell."""
        return np.eye(len(self.sizes)) if self.measure.scores_people else self.subgroups.comparisons

    @cached_property
    def statistic(self) -> CellStatistic:
        measure = self.measure if self.settings.constant_effect else self.measure.for_no_effect()
        return measure.statistic(self.sets, self.subgroups, self.axis)

    @cached_property
    def family(self) -> Ints:
        """The subgroups that claims allow for. Everyone is not compared with itself."""
        whole = self.subgroups.is_everyone & self.settings.constant_effect
        return np.flatnonzero((self.sizes > 0) & ~whole)

    @cached_method(_KEPT_ESTIMATES)
    def estimate(self, row: int) -> SubgroupEstimate:
        """One subgroup on its own."""
        if self.subgroups.is_everyone[row]:
            return self.overall
        axis = self.axis if self.measure.scores_people else None
        return SubgroupEstimate(self.measure, self.sets, self.subgroups.rows_in(row), axis)

    @cached_property
    def overall(self) -> SubgroupEstimate:
        return SubgroupEstimate(
            self.measure, self.sets, axis=None if self.measure.scores_people else self.axis
        )

    @cached_property
    def slopes(self) -> Floats | None:
        """The cells' slopes, if the profile calibration is in use."""
        if self.settings.calibration != "profile" or self.profile_obstacle():
            return None
        return cell_slopes(self.statistic, self.comparisons)

    @property
    def raised(self) -> Bools | None:
        return None if self.slopes is None else self.expected_above

    @property
    def calibration(self) -> str:
        """The one used, which is not the one asked for where that had to give way."""
        return "bound" if self.slopes is None else "profile"

    def profile_obstacle(self) -> str | None:
        """Why the profile calibration does not apply, whatever the outcomes."""
        if not self.settings.constant_effect or len(self.settings.sides) == 1:
            return "it is for the two-sided test of a constant effect"
        n_distinct = len({row.tobytes() for row in self.subgroups.comparisons[self.sizes > 0]})
        if n_distinct < 2:
            return "it needs two different subgroups"
        if n_distinct > MOST_CONTRASTED:
            return f"it is limited to {MOST_CONTRASTED} subgroups"
        return None

    @cached_method(32)
    def interval(self, gamma: float) -> tuple[float, float]:
        """The values of τ over which the test searches."""
        if not self.settings.constant_effect:
            return 0.0, 0.0
        if self.slopes is not None:
            return -self.measure.widest, self.measure.widest
        return confidence_interval(self.overall.statistic, gamma, self.settings.ci_alpha)

    def search(self, gamma: float, interval: tuple[float, float]) -> Search:
        comparisons, sides = self.comparisons, self.settings.sides
        return Search(self.statistic, comparisons, sides, gamma, interval, self.raised)

    @cached_method(32)
    def minimum(self, gamma: float) -> tuple[Point, list[Point]]:
        """The deviates at the minimising τ, and around the crossing of the two sides' evidence."""
        search = self.search(gamma, self.interval(gamma))
        if not self.settings.constant_effect:
            return search.at(0.0), []
        if not self.sizes.any():
            return search.at(float(np.clip(self.statistic.axis.centre, *search.interval))), []
        return search.minimum(self.sizes)

    @cached_method(32)
    def test(self, gamma: float) -> CriticalTest:
        """The overall test."""
        (best, around), settings = self.minimum(gamma), self.settings
        if self.slopes is not None:
            value = min(best.value, least_on_lines(around))
            candidates = [(value, best, side) for side in settings.sides]
            nulls = [self._null(gamma, best, side) for *_, side in _distinct(candidates)]
            df = self.overall.statistic.df if self.sets.cluster is not None else None
            deviates = [
                (studentised(value, null.largest_scale, df) if df else value, null)
                for null in nulls
            ]
            return CriticalTest(best.value, best.tau, settings.alpha, deviates, blank=value == 0)
        candidates = self._near_minimum(best, around) + self._inside_jump(gamma, best, around)
        candidates.sort(key=lambda candidate: candidate[0], reverse=not settings.constant_effect)
        return CriticalTest(
            best.value,
            best.tau,
            settings.alpha,
            [
                (value, self._null(gamma, point, side))
                for value, point, side in _distinct(candidates)
            ],
            needs_all=settings.constant_effect,
            spent=settings.ci_alpha if settings.constant_effect else 0.0,
            tails=len(settings.sides),
            blank=is_blank(best.value, self.comparisons, best.moments.variance[0]),
        )

    def sensitivity_value(self, margin: Callable[[float], float], row: int | None = None) -> float:
        """The largest Γ with a margin, for a subgroup or all the sets. A trial has no Γ."""
        n_sets = self.given.n_sets if row is None else max(int(self.sizes[row]), 1)
        return np.nan if self.given.randomized else sensitivity_value(margin, n_sets)

    def _null(self, gamma: float, point: Point, side: int) -> MaxNormal:
        """The null distribution of the statistic, with the deviates' correlation at one point."""
        variance, slopes, raised = point.moments.variance[side], self.slopes, self.raised
        if not self.measure.scores_people:
            if slopes is None:
                return max_of_deviates(self.comparisons, variance)
            return max_of_contrasts(self.comparisons, variance, slopes, raised)
        # Subgroups with no variance take no part, and those with the same people count once.
        first = np.unique(self.subgroups.comparisons, axis=0, return_index=True)[1]
        rows = np.sort(first[variance[first] > 0])
        matrix = self._correlation(gamma, point, side)[np.ix_(rows, rows)]
        if slopes is None:
            return max_of_correlated(matrix)
        weights = np.sqrt(variance[rows]) / slopes[rows]
        return max_of_correlated_contrasts(
            matrix, weights, None if raised is None else raised[rows]
        )

    def _correlation(self, gamma: float, point: Point, side: int) -> Floats:
        variance = point.moments.variance[side]
        if (totals := self.statistic.shared_totals(point.tau, gamma, side)) is None:
            return correlation((self.comparisons * variance) @ self.comparisons.T)
        # What a floor adds to a variance is taken to be independent of the other subgroups.
        # Totals by cluster are seldom 0, and a dense product is then far faster.
        if 8 * totals.nnz > totals.shape[0] * totals.shape[1]:
            covariance = (dense := totals.toarray()) @ dense.T
        else:
            covariance = (totals @ totals.T).toarray()
        np.fill_diagonal(covariance, variance)
        return correlation(covariance)

    def _near_minimum(self, best: Point, around: list[Point]) -> list[_Candidate]:
        """The largest deviate, for each τ and side that could decide."""
        sides, candidates = self.settings.sides, []
        for point in (p for p in (best, *around) if p.value <= best.value + _NEAR_MINIMUM):
            largest = strongest(point.evidence).tolist()
            # While τ is searched, one side can be traded for the other, so only a side that
            # attains the statistic may speak for it.
            floor = max(largest[side] for side in sides) - 1e-6
            for side in sides:
                if largest[side] >= floor or not self.settings.constant_effect:
                    value = max(largest[side], 0.0) if len(sides) == 2 else largest[side]
                    candidates.append((value, point, side))
        return candidates

    def _inside_jump(self, gamma: float, best: Point, around: list[Point]) -> list[_Candidate]:
        """The same for a τ inside a jump of the deviates. An average cannot lie there."""
        if not around or not self.measure.sharp_null or self.measure.scores_people:
            return []
        search = self.search(gamma, self.interval(gamma))
        most = ceiling(search, around, self.overall.statistic, self.settings.ci_alpha)
        sides = self.settings.sides if most < best.value else ()
        return [(most, point, side) for point in around for side in sides]

    def deviates(self, gamma: float) -> Floats:
        """Each subgroup's signed deviate at the minimising τ."""
        return signed_deviates(self.minimum(gamma)[0].evidence, self.settings.sides)

    def correlation(self, gamma: float) -> Floats:
        """The deviates' correlation there, on the side whose evidence is the statistic."""
        point = self.minimum(gamma)[0]
        side = max(self.settings.sides, key=strongest(point.counted).__getitem__)
        return self._correlation(gamma, point, side)

    def profile(self, taus: Floats, gamma: float) -> Floats:
        """The (τ, subgroup) signed deviates."""
        comparisons, sides = self.comparisons, self.settings.sides
        statistic = self.statistic
        # Scores that serve only for no effect, such as McNemar's, know no other τ.
        same = self.measure.for_no_effect().scores == self.measure.scores
        if not (same or self.settings.constant_effect):
            statistic = self.measure.statistic(self.sets, self.subgroups, self.axis)
        deviates = np.empty((len(taus), len(comparisons)))
        for row, tau in zip(deviates, taus.tolist(), strict=True):
            moments = (statistic if tau else self.statistic).moments(tau, gamma)
            row[:] = signed_deviates(evidence(comparisons, moments), sides)
        return deviates

    def largest_deviates(self, taus: Floats, gamma: float) -> Floats:
        """What the test minimises: the largest deviate, each in the direction it is tested in."""
        deviates = self.profile(taus, gamma)
        if self.raised is not None:
            return np.where(self.raised, deviates, -deviates).max(axis=1).clip(min=0)
        sided = {"greater": deviates, "less": -deviates}
        return sided.get(self.settings.alternative, np.abs(deviates)).max(axis=1)


def _distinct(candidates: list[_Candidate]) -> list[_Candidate]:
    """Drop the candidates whose variances are like those of an earlier one."""
    kept: list[_Candidate] = []
    for value, point, side in candidates:
        variance, others = point.moments.variance[side], (p.moments.variance[s] for _, p, s in kept)
        if not any((np.abs(variance - other) <= _ALIKE * other).all() for other in others):
            kept.append((value, point, side))
    return kept
