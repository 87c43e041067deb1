"""The submax test on prepared data, at any Γ and for any choice of its subgroups."""

from dataclasses import dataclass, replace

import numpy as np

from effmod.data._sets import MatchedSets
from effmod.data._types import Bools, Floats, Ints
from effmod.inference.effects._bounds import evidence, is_blank, signed_deviates, strongest
from effmod.inference.effects._measure import Measure
from effmod.inference.effects._statistic import Axis, CellStatistic
from effmod.inference.normal._max_normal import MOST_CONTRASTED, max_of_contrasts, max_of_deviates
from effmod.inference.search._intervals import confidence_interval
from effmod.inference.search._jumps import ceiling, least_on_lines
from effmod.inference.search._minimum import Point, Search
from effmod.inference.search._profile import cell_slopes
from effmod.inference.search._settings import Settings
from effmod.inference.search._subgroups import Subgroups
from effmod.inference.search._verdict import Hurdle, Verdict

# A τ whose largest deviate is this near the minimum may still have the larger p-value.
_RIVAL = 0.25
# Cell variances that agree to this share give all but the same κ, so one of them serves.
_ALIKE = 0.05


@dataclass(frozen=True, eq=False)
class Analysis:
    """Everything that a fitted test keeps. Nothing here changes after `of`."""

    sets: MatchedSets
    subgroups: Subgroups
    measure: Measure
    settings: Settings
    axis: Axis
    #: The statistic by cell, and (under a constant effect) on all the sets as one cell.
    statistic: CellStatistic
    pooled: CellStatistic | None
    sizes: Ints
    #: The cells' slopes, if the profile calibration is in use.
    slopes: Floats | None = None
    #: Under that calibration, the subgroups expected to lie above the rest, if that is known.
    raised: Bools | None = None

    @classmethod
    def of(
        cls,
        sets: MatchedSets,
        subgroups: Subgroups,
        measure: Measure,
        settings: Settings,
        raised: Bools | None = None,
    ) -> "Analysis":
        axis = measure.axis(sets)
        tested = measure if settings.constant_effect else measure.for_no_effect()
        statistic = tested.statistic(sets, subgroups.cells, subgroups.in_scope, axis)
        pooled = measure.pooled(sets, axis) if settings.constant_effect else None
        analysis = cls(
            sets, subgroups, measure, settings, axis, statistic, pooled, subgroups.count()
        )
        if settings.calibration == "profile" and analysis.profile_obstacle() is None:
            slopes = cell_slopes(statistic, subgroups.comparisons)
            return replace(analysis, slopes=slopes, raised=raised)
        return analysis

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

    def interval(self, gamma: float) -> tuple[float, float]:
        """The values of τ that the data leave open at this Γ."""
        if self.pooled is None:
            return 0.0, 0.0
        return confidence_interval(self.pooled, gamma, self.settings.ci_alpha)

    def searched(self, gamma: float) -> tuple[float, float]:
        """The values of τ over which the global test searches."""
        line = (-self.measure.widest, self.measure.widest)
        return self.interval(gamma) if self.slopes is None else line

    def test(self, gamma: float) -> Verdict:
        """The global test."""
        everything, line = np.arange(len(self.sizes)), self.searched(gamma)
        if self.slopes is None:
            return self.test_some(gamma, everything, line)
        best, around = self._minimum(self.search(gamma, everything, line, self.raised), everything)
        value = min(best.value, least_on_lines(around))
        candidates = _distinct([(value, variance) for variance in best.moments.variance])
        hurdles = [
            Hurdle(value, max_of_contrasts(self.subgroups.comparisons, v, self.slopes, self.raised))
            for _, v in candidates
        ]
        return Verdict(best, line, self.settings, hurdles, 0.0, 1, value == 0, around)

    def test_some(
        self, gamma: float, rows: Ints, interval: tuple[float, float], family: Ints | None = None
    ) -> Verdict:
        """Test some subgroups against the paper's κ for `family`, by default themselves."""
        settings = self.settings
        search = self.search(gamma, rows, interval)
        best, around = self._minimum(search, rows)
        candidates = self._rivals(best, around) + self._inside_jump(search, best, around)
        candidates.sort(key=lambda candidate: candidate[0], reverse=not settings.constant_effect)
        comparisons = self.subgroups.comparisons[rows if family is None else family]
        hurdles = [
            Hurdle(value, max_of_deviates(comparisons, v)) for value, v in _distinct(candidates)
        ]
        spent = settings.ci_alpha if settings.constant_effect else 0.0
        blank = is_blank(best.value, self.subgroups.comparisons[rows], best.moments.variance[0])
        return Verdict(best, interval, settings, hurdles, spent, len(settings.sides), blank, around)

    def _rivals(self, best: Point, around: list[Point]) -> list[tuple[float, Floats]]:
        """The largest deviate and the cells' variances, for each τ and side that could decide."""
        sides, candidates = self.settings.sides, []
        for point in (p for p in (best, *around) if p.value <= best.value + _RIVAL):
            largest = strongest(point.evidence).tolist()
            # While τ is searched, one side can be traded for the other, so only a side that
            # attains the statistic may speak for it.
            floor = max(largest[side] for side in sides) - 1e-6
            for side in sides:
                if largest[side] >= floor or not self.settings.constant_effect:
                    value = max(largest[side], 0.0) if len(sides) == 2 else largest[side]
                    candidates.append((value, point.moments.variance[side]))
        return candidates

    def _inside_jump(
        self, search: Search, best: Point, around: list[Point]
    ) -> list[tuple[float, Floats]]:
        """The same for a τ inside a jump of the deviates. An average cannot lie there."""
        if not around or self.pooled is None or self.measure.kind in ("binary", "residual"):
            return []
        most = ceiling(search, around, self.pooled, self.settings.ci_alpha)
        sides = self.settings.sides if most < best.value else ()
        return [(most, point.moments.variance[side]) for point in around for side in sides]

    def profile(self, taus: Floats, gamma: float) -> Floats:
        """The (τ, subgroup) signed deviates."""
        comparisons, sides = self.subgroups.comparisons, self.settings.sides
        statistic = self.statistic
        if self.measure.kind == "binary" and not self.settings.constant_effect:
            # McNemar's scores know only τ = 0; other values are risk differences.
            scope = self.subgroups.in_scope
            statistic = self.measure.statistic(self.sets, self.subgroups.cells, scope, self.axis)
        deviates = np.empty((len(taus), len(comparisons)))
        for row, tau in zip(deviates, taus.tolist(), strict=True):
            moments = (statistic if tau else self.statistic).moments(tau, gamma)
            row[:] = signed_deviates(evidence(comparisons, moments), sides)
        return deviates

    def search(
        self, gamma: float, rows: Ints, interval: tuple[float, float], raised: Bools | None = None
    ) -> Search:
        comparisons = self.subgroups.comparisons[rows]
        return Search(self.statistic, comparisons, self.settings.sides, gamma, interval, raised)

    def _minimum(self, search: Search, rows: Ints) -> tuple[Point, list[Point]]:
        sizes = self.sizes[rows]
        if not self.settings.constant_effect:
            return search.at(0.0), []
        if not sizes.any():
            return search.at(float(np.clip(self.statistic.axis.centre, *search.interval))), []
        return search.minimum(sizes)


def _distinct(candidates: list[tuple[float, Floats]]) -> list[tuple[float, Floats]]:
    """Drop the candidates whose variances are like those of an earlier one."""
    kept: list[tuple[float, Floats]] = []
    for value, variance in candidates:
        if not any((np.abs(variance - other) <= _ALIKE * other).all() for _, other in kept):
            kept.append((value, variance))
    return kept
