"""Each subgroup's sets as one cell: the statistic behind its estimate, and so behind every claim.

The paper adds ranks that were taken within cells, which weights a cell by the square of its size.
That tests the global null, but its sign need not be that of a subgroup's own effect.
"""

from collections.abc import Callable
from functools import cache, cached_property, lru_cache

import numpy as np

from effmod.data._sets import MatchedSets
from effmod.data._types import Floats, Ints
from effmod.inference.effects._bounds import GREATER, LESS
from effmod.inference.effects._measure import Measure
from effmod.inference.effects._statistic import CellStatistic
from effmod.inference.normal._max_normal import MaxNormal, max_of_deviates, max_of_independent
from effmod.inference.search._analysis import Analysis
from effmod.inference.search._intervals import deviate_of, estimate, limit

# Each holds a sorted copy of its sets, so not all of many subgroups can be kept.
_KEPT = 40
_MANY = 2_000


class Alone:
    """Some sets on their own. Effects are values of τ; GREATER is the side of lower limits."""

    def __init__(self, measure: Measure, sets: MatchedSets) -> None:
        self.measure, self.sets = measure, sets
        self._limit = cache(self._search)

    @cached_property
    def statistic(self) -> CellStatistic:
        return self.measure.pooled(self.sets)

    @cached_property
    def point(self) -> float:
        """The estimate with no hidden bias."""
        return estimate(self.statistic) if self.sets.n_sets else np.nan

    def estimate(self, gamma: float, side: int) -> float:
        if gamma == 1 or np.isnan(self.point):
            return self.point
        return (min if side == GREATER else max)(self.point, estimate(self.statistic, gamma, side))

    def limit(self, gamma: float, side: int, z: float, *, exact: bool = False) -> float:
        """A confidence limit. Unless it must be `exact`, a costly one is found to 3e-4 in z."""
        costly = self.sets.n_sets >= _MANY and not self.measure.additive
        return self._limit(gamma, side, z, 3e-4 if costly and not exact else 0.0)

    def furthest(self, gamma: float, side: int) -> float:
        """The estimate under the worst bias; where that is a range, its far end."""
        if gamma == 1 or np.isnan(self.point):
            return self.point
        return (min if side == GREATER else max)(self.point, self.limit(gamma, side, 1e-12))

    def _search(self, gamma: float, side: int, z: float, enough: float) -> float:
        if not self.sets.n_sets:
            return -self.measure.widest if side == GREATER else self.measure.widest
        return limit(self.statistic, gamma, side, z, enough)

    @cached_property
    def _at_no_effect(self) -> CellStatistic:
        measure = self.measure.for_no_effect()
        return self.statistic if measure.kind == self.measure.kind else measure.pooled(self.sets)

    def effect_deviates(self, gamma: float) -> list[float]:
        """Each side's evidence against no effect; -inf where there can be none."""
        if not self.sets.n_sets:
            return [-np.inf, -np.inf]
        moments, found = self._at_no_effect.moments(0.0, gamma), []
        for side, sign in ((GREATER, 1), (LESS, -1)):
            deviate = deviate_of(moments, side)
            # Ties can hold an estimate at 0, but it may never lie on the other side.
            contrary = deviate > 0 and sign * self.point < 0
            found.append(-np.inf if contrary or not moments.variance[side, 0] else deviate)
        return found


class Groups:
    """The subgroups of an analysis, each on its own. The row None is all the sets."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self.alone: Callable[[int | None], Alone] = lru_cache(_KEPT)(self._alone)
        self._variances = lru_cache(32)(self._cell_variances)
        self._distributions = lru_cache(256)(self._distribution)

    def _alone(self, row: int | None) -> Alone:
        sets = self.analysis.sets
        if row is None:
            return Alone(self.analysis.measure, sets)
        if self.analysis.sizes[row] == sets.n_sets:
            return self.alone(None)
        return Alone(self.analysis.measure, sets.take(self.analysis.subgroups.sets_in(row)))

    @cached_property
    def family(self) -> Ints:
        """The subgroups that claims allow for. Everyone is not compared with itself."""
        sizes, analysis = self.analysis.sizes, self.analysis
        whole = (sizes == analysis.sets.n_sets) & analysis.settings.constant_effect
        return np.flatnonzero((sizes > 0) & ~whole)

    def largest(self, rows: Ints, side: int, gamma: float) -> MaxNormal:
        """The null distribution of the largest of some subgroups' own deviates."""
        if not self.analysis.measure.additive:
            return self.independent(rows)
        # For pairs the shares do not move with Γ, so one integral serves them all.
        variances = self._variances(gamma)[side]
        shares = (variances / (variances.max() or 1.0)).astype(np.float32)
        return self._distributions(tuple(sorted(rows.tolist())), shares.tobytes())

    def _distribution(self, rows: tuple[int, ...], shares: bytes) -> MaxNormal:
        comparisons = self.analysis.subgroups.comparisons[list(rows)]
        return max_of_deviates(comparisons, np.frombuffer(shares, np.float32))

    def independent(self, rows: Ints) -> MaxNormal:
        """Šidák's bound for these subgroups, with repeated ones counted once."""
        return max_of_independent(
            len({r.tobytes() for r in self.analysis.subgroups.comparisons[rows]})
        )

    def _cell_variances(self, gamma: float) -> Floats:
        statistic = self.analysis.statistic
        tau = statistic.axis.centre if self.analysis.settings.constant_effect else 0.0
        return statistic.moments(tau, gamma).variance
