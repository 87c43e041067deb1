"""The claims that may follow the overall test: that two subgroups differ, or about one alone."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from effmod.data._errors import InputError
from effmod.data._subgroups import Comparison
from effmod.data._types import Floats, Ints
from effmod.inference._analysis import Analysis, cached_method, fields_only
from effmod.inference._decision import MAX_GAMMA
from effmod.inference._estimates import CONTRAST_COLUMNS, Contrast, SubgroupEstimate, two_sided
from effmod.inference._statistic import (
    GREATER,
    LESS,
    SIDES,
    CellStatistic,
    Moments,
    deviate_of,
    evidence,
    is_blank,
    with_pooled_spread,
)
from effmod.inference.normal._max_normal import MaxNormal, max_of_deviates, max_of_independent

# A step-down looks at every subgroup at each Γ that is tried; a default tree has 30.
MAX_STEPPED = 32
# Rescoring takes a test for each of the 2ᵏ - 1 intersections.
MAX_RESCORED = 12


@dataclass(frozen=True, eq=False)
class SplitTest:
    """Holm's step-down over contrasts, with weights that follow the numbers of sets compared.

    Contrast k, of nₖ sets, passes at the level alpha · nₖ / Σ nⱼ, summed over those that have not
    passed yet. That controls the chance of passing any whose sides do not differ, whatever the
    others do. The intervals share out the level in the same way, in one step.

    References
    ----------
    Holm, "A simple sequentially rejective multiple test procedure".
    """

    analysis: Analysis
    comparisons: tuple[Comparison, ...]
    #: By contrast, the p-value after a new match within its sides, where one was needed.
    rechecks: Mapping[int, float] = field(default_factory=dict, kw_only=True)

    __getstate__ = fields_only

    @property
    def alpha(self) -> float:
        return float(self.analysis.settings.alpha)

    @cached_property
    def sizes(self) -> Ints:
        """The sets that each contrast compares; 0 if a side is empty."""
        rows = np.array([c[1:] for c in self.comparisons], dtype=int).reshape(-1, 2)
        sizes = self.analysis.sizes[rows]
        return sizes.sum(axis=1) * (sizes.min(axis=1, initial=1) > 0)

    @cached_method(64)
    def contrast(self, k: int) -> Contrast:
        first, second = map(self.analysis.estimate, self.comparisons[k][1:])
        return Contrast(first, second, self.analysis.axis.centre)

    def critical_value(self, k: int, passed: Sequence[int] = ()) -> float:
        """The z for one split, once the others in `passed` are out of the way."""
        return two_sided(self.alpha * self.sizes[k] / max(np.delete(self.sizes, passed).sum(), 1))

    def survives(self, k: int) -> bool:
        return self.rechecks.get(k, 0.0) <= self.alpha

    def passing(self, gamma: float) -> list[int]:
        """The contrasts that pass at this Γ."""
        passed: list[int] = []
        while more := self._next_step(gamma, passed):
            passed += more
        return sorted(passed)

    def _next_step(self, gamma: float, passed: list[int]) -> list[int]:
        return [
            k
            for k in np.flatnonzero(self.sizes).tolist()
            if k not in passed
            and self.survives(k)
            and self.contrast(k).margin(gamma, self.critical_value(k, passed)) > 0
        ]

    def passes(self, k: int, gamma: float) -> bool:
        """Whether one split is among those passing. A clear one needs no look at the others."""
        clear = self.sizes[k] and self.contrast(k).margin(gamma, self.critical_value(k)) > 0
        return self.survives(k) and (bool(clear) or k in self.passing(gamma))

    def pvalues(self, gamma: float, wanted: Sequence[int]) -> Floats:
        """Adjusted p-values. `wanted` must hold all the splits that pass before any of its own."""
        adjusted, so_far, left = np.ones(len(self.sizes)), 0.0, float(self.sizes.sum())
        scaled = {
            k: self.contrast(k).pvalue(gamma) / self.sizes[k] for k in wanted if self.sizes[k]
        }
        for k in sorted(scaled, key=scaled.__getitem__):
            adjusted[k] = so_far = min(max(so_far, scaled[k] * left), 1.0)
            left -= self.sizes[k] * self.survives(k)
        return adjusted

    @cached_property
    def sensitivity_values(self) -> Floats:
        """The largest Γ at which each split still passes; the sturdiest go first."""
        values, most = np.full(len(self.sizes), np.nan), np.inf
        waiting, passed = self.passing(1.0), list[int]()
        found = {k: self.contrast(k).sensitivity_value(self.critical_value(k)) for k in waiting}
        while waiting:
            best = max(waiting, key=lambda k: np.nan_to_num(found[k]))
            if passed:
                found[best] = self.contrast(best).sensitivity_value(
                    self.critical_value(best, passed)
                )
                # With part of the level freed, another split may now be the sturdier.
                for k in [k for k in waiting if k != best]:
                    contrast, z = self.contrast(k), self.critical_value(k, passed)
                    if contrast.margin(np.fmin(np.fmax(found[best], 1.0), MAX_GAMMA), z) > 0:
                        best, found[k] = k, contrast.sensitivity_value(z)
            waiting.remove(best)
            passed.append(best)
            values[best] = most = min(most, found[best])
        return values

    def limit_deviates(self, row: int) -> tuple[float, float]:
        """The z of a subgroup's lower and of its upper confidence limit."""
        return two_sided(self.alpha), two_sided(self.alpha)

    def confirming_value(self, k: int, gamma: float) -> float:
        """The z that a contrast had to pass, at the first step down at which it did."""
        passed: list[int] = []
        while more := self._next_step(gamma, passed):
            if k in more:
                break
            passed += more
        return self.critical_value(k, passed)

    def interval(self, k: int, gamma: float, *, confirmed: bool = False) -> tuple[float, float]:
        """Where a `confirmed` contrast's would reach no difference, that end is its test's."""
        contrast = self.contrast(k)
        low, high = contrast.interval(gamma, z := self.critical_value(k))
        if not confirmed or contrast.margin(gamma, z) > 0:
            return low, high
        near = contrast.interval(gamma, self.confirming_value(k, gamma))
        return (near[0], high) if contrast.estimate > 0 else (low, near[1])

    def estimates(
        self, gamma: float, wanted: list[int], confirmed: Sequence[int] = ()
    ) -> pd.DataFrame:
        """Some splits' sides, estimates and intervals."""
        analysis, rows = self.analysis, []
        for k in wanted:
            (covariate, *sides), contrast = self.comparisons[k], self.contrast(k)
            taus = np.array([contrast.estimate, *self.interval(k, gamma, confirmed=k in confirmed)])
            names = (analysis.subgroups.names[row] for row in sides)
            rows.append((covariate, *names, *analysis.measure.reported(taus)))
        columns = ["covariate", "first", "second", *CONTRAST_COLUMNS[:3]]
        table = pd.DataFrame(rows, pd.Index(wanted, dtype=int, name="split"), columns)
        return table.astype(dict.fromkeys(columns[3:], float))

    def table(self, gamma: float, reject: bool, wanted: list[int] | None = None) -> pd.DataFrame:
        """`reject` is the overall test's decision, without which nothing is confirmed."""
        everything = list(range(len(self.sizes)))
        wanted = everything if wanted is None else wanted
        passed = self.passing(gamma) if wanted else []
        passes = np.isin(wanted, passed)
        pvalues = self.pvalues(gamma, passed if passes.all() else everything)[wanted]
        pvalues = np.maximum(pvalues, [self.rechecks.get(k, 0.0) for k in wanted])
        # The root search for a p-value must not leave it on the wrong side of the decision.
        pvalues = np.where(
            passes, pvalues.clip(max=self.alpha), pvalues.clip(min=np.nextafter(self.alpha, 1))
        )
        bounded = reject and wanted and not self.analysis.given.randomized
        values = self.sensitivity_values[wanted] if bounded else np.nan
        return self.estimates(gamma, wanted, passed if reject else ()).assign(
            pvalue=pvalues, sensitivity_value=values, confirmed=passes & reject
        )


@dataclass(frozen=True, eq=False)
class SubgroupEffectTest:
    """Tests of each subgroup's own effect, alone and allowing for all the subgroups.

    A subgroup's deviate D comes from its own sets as one cell. It *has an effect* if D at τ = 0
    passes Šidák's critical value or, where no effect is the overall null, a step-down on the
    largest of the remaining deviates. It *departs* from a constant effect if D passes the critical
    value at the nearer end of the 1 - ci_alpha interval for the overall effect. The row None is all
    the sets.

    References
    ----------
    Lee, Small and Rosenbaum, "A powerful approach to the study of moderate effect modification in
    observational studies", section 4.
    Marcus, Peritz and Gabriel, "On closed testing procedures with special reference to ordered
    analysis of variance".
    """

    analysis: Analysis
    #: Where the outcomes chose the subgroups, the critical value of the search behind each.
    searched: Callable[[int], float] | None = None

    __getstate__ = fields_only

    def estimate(self, row: int | None) -> SubgroupEstimate:
        return self.analysis.overall if row is None else self.analysis.estimate(row)

    def effect_margin(self, row: int | None, gamma: float) -> float:
        """How far the evidence of an effect is above what it must reach."""
        family, settings = self.analysis.family, self.analysis.settings
        if not settings.constant_effect and row not in family:
            return -np.inf
        if not settings.constant_effect and len(family) <= MAX_STEPPED:
            return self._stepped_margin(row, gamma)
        sides = SIDES["two-sided"] if settings.constant_effect else settings.sides
        count = self._n_distinct if row in family else 1
        critical = -float(ndtri(-math.expm1(math.log1p(-settings.alpha / len(sides)) / count)))
        if self.searched and row is not None:
            critical = max(critical, self.searched(row))
        both = self.estimate(row).effect_deviates(gamma)
        return max(both[side] for side in sides) - critical

    @cached_method(None)
    def effect_sensitivity_value(self, row: int | None) -> float:
        """The largest Γ at which the subgroup has an effect."""
        return self.analysis.sensitivity_value(partial(self.effect_margin, row), row)

    @cached_property
    def _n_distinct(self) -> int:
        return self._count_distinct(self.analysis.family)

    def _count_distinct(self, rows: Ints) -> int:
        return len({row.tobytes() for row in self.analysis.subgroups.comparisons[rows]})

    def _stepped_margin(self, row: int | None, gamma: float) -> float:
        """The least margin of this subgroup and those that the step-down must pass first."""
        ranked, least, settings = self._strongest_first(gamma), np.inf, self.analysis.settings
        level = settings.alpha / len(settings.sides)
        for _, value, side, remaining in ranked[[one[0] for one in ranked].index(row) :: -1]:
            # One that clears Bonferroni's value by more than that needs no integral.
            if value + ndtri(level / len(remaining)) < least:
                null = self._largest(remaining, side, gamma)
                least = min(least, value - self._critical_value(null, level))
        return least

    @cached_method(256)
    def _critical_value(self, null: MaxNormal, level: float) -> float:
        return null.isf(level)

    @cached_method(None)
    def _strongest_first(self, gamma: float) -> list[tuple[int | None, float, int, Ints]]:
        """Each subgroup with its evidence of an effect, the side of that, and those still left."""
        rows, sides = self.analysis.family, self.analysis.settings.sides
        both = np.array([self.estimate(row).effect_deviates(gamma) for row in rows.tolist()])
        both = both.reshape(-1, 2)[:, sides]
        order = np.argsort(-both.max(axis=1), kind="stable")
        return [
            (int(rows[k]), float(both[k].max()), sides[both[k].argmax()], rows[order[place:]])
            for place, k in enumerate(order)
        ]

    def _largest(self, rows: Ints, side: int, gamma: float) -> MaxNormal:
        """The null distribution of the largest of some subgroups' own deviates."""
        if not self.analysis.measure.additive:
            return max_of_independent(self._count_distinct(rows))
        # For pairs the shares do not move with Γ, so one integral serves them all.
        variances = self._cell_variances(gamma)[side]
        shares = (variances / (variances.max() or 1.0)).astype(np.float32)
        return self._distribution(tuple(sorted(rows.tolist())), shares.tobytes())

    @cached_method(256)
    def _distribution(self, rows: tuple[int, ...], shares: bytes) -> MaxNormal:
        comparisons = self.analysis.subgroups.comparisons[list(rows)]
        return max_of_deviates(comparisons, np.frombuffer(shares, np.float32))

    @cached_method(32)
    def _cell_variances(self, gamma: float) -> Floats:
        statistic = self.analysis.statistic
        tau = statistic.axis.centre if self.analysis.settings.constant_effect else 0.0
        return statistic.moments(tau, gamma).variance

    @property
    def can_depart(self) -> bool:
        """On the whole line, some τ always fits a subgroup."""
        settings = self.analysis.settings
        return settings.ci_alpha > 0 or not settings.constant_effect

    @property
    def _departure_level(self) -> float:
        settings = self.analysis.settings
        spent = settings.ci_alpha if settings.constant_effect else 0.0
        return (settings.alpha - spent) / len(settings.sides)

    def departure(self, row: int, gamma: float) -> tuple[float, int]:
        """The subgroup's deviate from the null on its stronger side, and that side."""
        analysis, settings = self.analysis, self.analysis.settings
        if row not in analysis.family:
            return -np.inf, GREATER
        own = self.estimate(row)
        if not settings.constant_effect:
            both = own.effect_deviates(gamma)
            return max((both[side], side) for side in settings.sides)
        gap = own.point - analysis.overall.point
        side = GREATER if gap > 0 else LESS
        if side not in settings.sides or not abs(gap) > 0:
            return -np.inf, side
        end = analysis.overall.limit(gamma, 1 - side, two_sided(settings.ci_alpha))
        return self._deviate_at(own.statistic, end, side, gamma), side

    def _deviate_at(self, statistic: CellStatistic, end: float, side: int, gamma: float) -> float:
        """The deviate at the nearest end of the interval for the overall effect."""
        measure, pooled = self.analysis.measure, self.analysis.overall.statistic
        if not abs(end) < measure.widest:
            return -np.inf
        moments = statistic.moments(end, gamma)
        if measure.sees_outliers:
            total, size = pooled.moments(end, gamma).variance, float(pooled.sizes(end)[0])
            own, total = (
                moments.variance / statistic.design_effect(end),
                total / pooled.design_effect(end),
            )
            variance = with_pooled_spread(own, statistic.sizes(end), total, size)
            unknown = statistic.df == 0
            moments = moments._replace(
                variance=np.maximum(variance, moments.variance) * (not unknown)
            )
        if measure.additive:
            return deviate_of(moments, side)
        # With ties, the overall effect may lie inside the jump that ends the interval.
        outside = end + (1 if side == GREATER else -1) * self.analysis.axis.nudge
        beyond = statistic.plateau(outside, gamma)[0]
        return min(deviate_of(moments, side), deviate_of(beyond, side))

    def departs(self, row: int, gamma: float) -> tuple[bool, bool]:
        """Whether it departs on its own, and whether it does allowing for all the subgroups."""
        (value, side), family = self.departure(row, gamma), self.analysis.family
        level = self._departure_level
        if value < -ndtri(level):
            return False, False
        # Bonferroni's value often settles it, and costs no integral.
        sure = value > -ndtri(level / len(family))
        return True, bool(sure or self._largest(family, side, gamma).sf(value) <= level)

    def departure_sensitivity_value(self, row: int) -> float:
        """The largest Γ at which it departs on its own."""
        z = -float(ndtri(self._departure_level))
        return self.analysis.sensitivity_value(lambda gamma: self.departure(row, gamma)[0] - z, row)

    def closed_pvalues(self, gamma: float) -> Floats:
        """For each subgroup, the largest p-value of any intersection that includes it."""
        analysis, sides = self.analysis, self.analysis.settings.sides
        if analysis.settings.constant_effect:
            raise InputError(
                "closed_test is for null='no_effect'. For claims about subgroups under a constant "
                "effect, use subgroup_table."
            )
        if analysis.measure.shared_scale == "global":
            raise InputError(
                "With scale='global', a subgroup's scores depend on sets outside it, so closed "
                "testing is not valid. Use scale='closed', 'interaction' or 'group'."
            )
        if analysis.measure.shared_scale is not None:
            return _every_intersection(analysis, gamma)
        # With fixed scores, dropping other subgroups only lowers the strongest one's p-value.
        adjusted, so_far = np.ones(len(analysis.sizes)), 0.0
        for row, value, side, remaining in self._strongest_first(gamma):
            so_far = max(so_far, len(sides) * self._largest(remaining, side, gamma).sf(value))
            if so_far >= 1:
                break
            adjusted[row] = so_far
        return adjusted


def _every_intersection(analysis: Analysis, gamma: float) -> Floats:
    """The scale comes from the sets in the tested subgroups, so each intersection is rescored."""
    subgroups, sides = analysis.subgroups, list(analysis.settings.sides)
    count = len(subgroups.names)
    if count > MAX_RESCORED:
        raise InputError(
            f"Closed testing with scale='closed' rescores every intersection, and is limited to "
            f"{MAX_RESCORED} subgroups; there are {count}. Use scores='group_huber'."
        )

    @cache
    def rescored(scope: bytes) -> Moments:
        union = replace(subgroups, comparisons=1.0 * np.frombuffer(scope, dtype=bool)[None])
        return analysis.measure.statistic(analysis.sets, union, analysis.axis).moments(0.0, gamma)

    candidates = []
    for size in range(1, count + 1):
        for rows in map(np.array, combinations(range(count), size)):
            comparisons = subgroups.comparisons[rows]
            moments = rescored(comparisons.any(axis=0).tobytes())
            largest = evidence(comparisons, moments)[sides].max()
            single = ndtr(-largest) if largest else 1.0
            candidates.append((min(1.0, len(sides) * size * single), rows, moments))
    adjusted = np.zeros(count)
    # An intersection whose Bonferroni bound raises no adjusted p-value needs no exact one.
    for bound, rows, moments in sorted(candidates, key=lambda candidate: -candidate[0]):
        if bound > adjusted[rows].min():
            adjusted[rows] = np.maximum(adjusted[rows], _intersection(analysis, rows, moments))
    return adjusted


def _intersection(analysis: Analysis, rows: Ints, moments: Moments) -> float:
    """The p-value for no effect in any of some subgroups."""
    comparisons, sides = analysis.subgroups.comparisons[rows], analysis.settings.sides
    both = evidence(comparisons, moments)
    results = [1.0]
    for side in sides:
        largest = both[side].max()
        if not is_blank(largest, comparisons, moments.variance[side]):
            tail = max_of_deviates(comparisons, moments.variance[side]).sf(largest)
            results.append(len(sides) * tail)
    return min(results)
