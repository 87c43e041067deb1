"""Estimates and confidence limits by inverting a test: in one subgroup, and between two."""

import math
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import TypeAlias

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from effmod.data._sets import MatchedSets
from effmod.data._types import Floats, Ints
from effmod.inference._decision import sensitivity_value
from effmod.inference._statistic import GREATER, LESS, Axis, CellStatistic, Moments, deviate_of
from effmod.inference.measures._measure import Measure

EFFECT_COLUMNS = ["n_sets", "estimate", "estimate_low", "estimate_high", "ci_low", "ci_high"]
RATE_COLUMNS = ["treated_rate", "control_rate", "odds_ratio"]
CONTRAST_COLUMNS = ["estimate", "ci_low", "ci_high", "pvalue", "sensitivity_value"]
# From this many sets on, ranks' steps are finer than this tolerance in z, which no report shows.
_MANY_SETS, _Z_TOLERANCE = 2_000, 3e-4
# Margins are shares of the estimate. Any negative floor will do; it keeps root searches finite.
_LEAST_MARGIN = -9.0

#: A smooth deviate this near its target has reached it; a narrower bracket would chase rounding.
SMOOTH_TOLERANCE = 1e-10
# The normal tail underflows beyond this.
LARGEST_Z = 38.0

#: A function's height on a plateau of the statistic, and the plateau's ends.
_Probe: TypeAlias = tuple[float, float, float]


class SubgroupEstimate:
    """The effect τ in one subgroup, from its own sets as one cell.

    The estimate solves D(τ) = 0 and a confidence limit D(τ) = ±z, where D is the deviate at Γ.
    GREATER is the side of lower limits. The paper instead adds ranks that were taken within cells,
    which weights a cell by the square of its size; that tests the global null, but its sign need
    not be that of a subgroup's own effect.

    References
    ----------
    Hodges and Lehmann, "Estimates of location based on rank tests".
    Rosenbaum, "Hodges-Lehmann point estimates of treatment effect in observational studies".
    """

    def __init__(
        self,
        measure: Measure,
        sets: MatchedSets,
        rows: Ints | None = None,
        axis: Axis | None = None,
    ) -> None:
        """`rows` are the subgroup's sets or, for a measure of people, its members. None is all."""
        self.measure, self.sets, self._rows, self._axis = measure, sets, rows, axis
        self.n_sets = sets.n_sets if rows is None else len(rows)
        if rows is not None and measure.of_people:
            self.n_sets = int(np.count_nonzero(np.diff(sets.owners[rows], prepend=-1)))
        elif rows is not None and not measure.scores_people:
            self.sets, self._rows = sets.take(rows), None
        self._limit = cache(self._search)

    @cached_property
    def statistic(self) -> CellStatistic:
        return self.measure.pooled(self.sets, self._axis, self._rows)

    @cached_property
    def point(self) -> float:
        """The estimate with no hidden bias."""
        return estimate(self.statistic) if self.n_sets else np.nan

    def estimate(self, gamma: float, side: int) -> float:
        if gamma == 1 or np.isnan(self.point):
            return self.point
        return (min if side == GREATER else max)(self.point, estimate(self.statistic, gamma, side))

    def limit(self, gamma: float, side: int, z: float, *, exact: bool = False) -> float:
        """A confidence limit. Unless it must be `exact`, a costly one is approximate."""
        costly = self.n_sets >= _MANY_SETS and not self.measure.additive
        return self._limit(gamma, side, z, _Z_TOLERANCE if costly and not exact else 0.0)

    def furthest(self, gamma: float, side: int) -> float:
        """The estimate under the worst bias; where that is a range, its far end."""
        if gamma == 1 or np.isnan(self.point):
            return self.point
        return (min if side == GREATER else max)(self.point, self.limit(gamma, side, 1e-12))

    def _search(self, gamma: float, side: int, z: float, enough: float) -> float:
        if not self.n_sets:
            return -self.measure.widest if side == GREATER else self.measure.widest
        return limit(self.statistic, gamma, side, z, enough)

    @cached_property
    def _at_no_effect(self) -> CellStatistic:
        measure = self.measure.for_no_effect()
        same = measure.scores == self.measure.scores
        return self.statistic if same else measure.pooled(self.sets)

    def effect_deviates(self, gamma: float) -> list[float]:
        """Each side's evidence against no effect; -inf where there can be none."""
        if not self.n_sets:
            return [-np.inf, -np.inf]
        moments, found = self._at_no_effect.moments(0.0, gamma), []
        for side, sign in ((GREATER, 1), (LESS, -1)):
            deviate = deviate_of(moments, side)
            # Ties can hold an estimate at 0, but it may never lie on the other side.
            contrary = deviate > 0 and sign * self.point < 0
            found.append(-np.inf if contrary or not moments.variance[side, 0] else deviate)
        return found

    def summary(self, gamma: float, deviates: tuple[float, float]) -> dict[str, float]:
        """The figures of EFFECT_COLUMNS, and of RATE_COLUMNS where the outcomes are 0 and 1.

        `deviates` are the z of the lower limit and of the upper.
        """
        sides, sets, measure = (GREATER, LESS), self.sets, self.measure
        interval = sorted(self.limit(gamma, side, deviates[side], exact=True) for side in sides)
        taus = np.array([self.point, *(self.estimate(gamma, side) for side in sides), *interval])
        figures = dict(zip(EFFECT_COLUMNS, (self.n_sets, *measure.reported(taus)), strict=True))
        if measure.rate_weights is not None and self.n_sets:
            treated, control = self._rates(measure.rate_weights(sets))
            with np.errstate(divide="ignore", invalid="ignore"):
                odds_ratio = treated * (1 - control) / (control * (1 - treated))
            figures |= zip(RATE_COLUMNS, (treated, control, odds_ratio), strict=True)
        return figures

    def _rates(self, by_set: Ints) -> Floats:
        sets, own = self.sets, self._rows
        if own is not None and not self.measure.of_people:
            own = sets.members_of(own)
        if own is None and sets.sampling_weight is None:
            return np.average(sets.arm_means(), axis=1, weights=by_set)
        own = np.arange(len(sets.values)) if own is None else own
        arms, weights = 1 * ~sets.treated[own], sets.weights[own]
        with np.errstate(invalid="ignore"):
            return np.bincount(arms, weights * sets.values[own], 2) / np.bincount(arms, weights, 2)


class Contrast:
    """The second subgroup's τ less the first's, with their hidden biases opposed.

    With l and h the second's lowest and the first's highest estimate under Γ, and L and H their
    confidence limits, the lower limit is l - h - √(a² + b² - 2ρab), where a = l - L, b = H - h,
    and ρ is the sides' correlation through shared sets. Where a few sets can carry the variance,
    a² + b² is at least that of a pooled spread, taken at `tau`, an effect near both.

    References
    ----------
    Zou and Donner, "Construction of confidence limits about effect measures: a general approach".
    """

    def __init__(self, first: SubgroupEstimate, second: SubgroupEstimate, tau: float) -> None:
        self._sides, self._tau = (first, second), tau
        self.estimate = float(second.point) - float(first.point)
        self.n_sets = first.n_sets + second.n_sets
        self.deviate, self._correlation = cache(self._deviate), cache(self._correlate)

    def interval(self, gamma: float, z: float) -> tuple[float, float]:
        first, second = self._sides
        return self._lower(first, second, gamma, z), 0.0 - self._lower(second, first, gamma, z)

    def _lower(
        self, low: SubgroupEstimate, high: SubgroupEstimate, gamma: float, z: float
    ) -> float:
        """The lower limit of the effect in `high` less that in `low`."""
        least, most = high.furthest(gamma, GREATER), low.furthest(gamma, LESS)
        bottom, top = high.limit(gamma, GREATER, z), low.limit(gamma, LESS, z)
        if not all(map(math.isfinite, (least, most, bottom, top))):
            # With no events on one side there is no distance to a limit, so the limits stand in.
            return -math.inf if math.isnan(bottom - top) else bottom - top
        reaches = np.array([max(least - bottom, 0.0), max(top - most, 0.0)])
        variance = float(reaches @ reaches)
        if high.measure.sees_outliers:
            ratio = float(high.statistic.sizes(self._tau)[0] / low.statistic.sizes(self._tau)[0])
            # What the clusters add does not scale with a side's size.
            own = reaches**2 / [one.statistic.design_effect(one.point) for one in (high, low)]
            variance += max(float(own @ [ratio - 1, 1 / ratio - 1]), 0.0)
        variance -= 2 * self._correlation(low, high, gamma) * float(reaches.prod())
        return least - most - max(variance, 0.0) ** 0.5

    def _correlate(self, low: SubgroupEstimate, high: SubgroupEstimate, gamma: float) -> float:
        """That of the two sides' worst-case sums, through the sets that they share."""
        totals = []
        for one, side in ((low, LESS), (high, GREATER)):
            tau = one.furthest(gamma, side)
            if (own := one.statistic.shared_totals(tau, gamma, side)) is None:
                return 0.0
            totals.append(own / (one.statistic.moments(tau, gamma).variance[side, 0] ** 0.5 or 1.0))
        return float(totals[0].multiply(totals[1]).sum())

    def margin(self, gamma: float, z: float) -> float:
        """How far the limit at z is beyond 0 on the estimate's side, as a share of the estimate."""
        if not abs(self.estimate) > 0:
            return _LEAST_MARGIN
        low, high = self._sides[:: 1 if self.estimate > 0 else -1]
        lower = self._lower(low, high, gamma, z)
        unit = abs(self.estimate) if math.isfinite(self.estimate) else 1.0
        # An interval that ends at 0, as with ties, still holds it.
        return max(min(lower / unit - 1e-9, 1.0), _LEAST_MARGIN)

    def _deviate(self, gamma: float) -> float:
        """The z at which the interval reaches 0."""
        margin, low, high = partial(self.margin, gamma), 1e-3, 1.0
        if (start := margin(low)) <= 0:
            return 0.0
        # The margin is nearly a line in z, so two points all but give its root.
        if 0 < (near := margin(high)) < start:
            low, high = high, min(1.05 * start / (start - near), LARGEST_Z)
        while margin(high) > 0:
            if high == LARGEST_Z:
                return high
            low, high = high, min(2 * high, LARGEST_Z)
        return float(brentq(margin, low, high, xtol=1e-4))

    def pvalue(self, gamma: float) -> float:
        return 2 * float(ndtr(-self.deviate(gamma)))

    def sensitivity_value(self, z: float) -> float:
        """The largest Γ at which the limit at z is beyond 0."""
        # In units of z, so that the search starts near the answer.
        scale = z / max(1 - self.margin(1.0, z), 0.02)
        return sensitivity_value(lambda gamma: scale * self.margin(gamma, z), max(self.n_sets, 1))


def two_sided(level: float) -> float:
    """The normal deviate that a two-sided test at this level must pass."""
    return min(-float(ndtri(level / 2)), LARGEST_Z)


def _limited(statistic: CellStatistic, tau: float) -> float:
    return min(max(tau, -statistic.unbounded), statistic.unbounded)


def confidence_interval(
    statistic: CellStatistic, gamma: float, level: float
) -> tuple[float, float]:
    """The closed range of every τ that the two-sided test at this level and Γ accepts."""
    if level == 0:
        return -statistic.unbounded, statistic.unbounded
    z = -float(ndtri(level / 2))
    low, high = (limit(statistic, gamma, side, z) for side in (GREATER, LESS))
    return min(low, high), max(low, high)


def limit(
    statistic: CellStatistic, gamma: float, side: int, z: float, enough: float = 0.0
) -> float:
    """The τ at which one side's deviate is z: a lower limit for GREATER, an upper for LESS."""
    sign = 1 if side == GREATER else -1
    enough = max(enough, SMOOTH_TOLERANCE * statistic.smooth)
    found = crossing(statistic, lambda m: sign * (deviate_of(m, side) - z), gamma, enough=enough)
    return _limited(statistic, found)


def estimate(statistic: CellStatistic, gamma: float = 1.0, side: int = GREATER) -> float:
    """The τ at which the statistic equals its worst-case mean on one side.

    That is the least estimate for GREATER and the greatest for LESS. Where they are equal over
    a range of τ, it is the middle of the range, as for the Hodges-Lehmann estimate.
    """
    known = statistic.known_estimate()
    if gamma == 1 and known is not None:
        return known
    sign = 1 if side == GREATER else -1
    first = crossing(statistic, lambda moments: sign * deviate_of(moments, side) - 1e-12, gamma)
    stepped = statistic.stepped and np.isfinite(first)
    if stepped and sign * deviate_of(statistic.plateau(first, gamma)[0], side) < -1e-12:
        return first
    last = crossing(statistic, lambda moments: sign * deviate_of(moments, side) + 1e-12, gamma)
    finite = [tau for tau in (first, last) if np.isfinite(tau)]
    return statistic.axis.tidy(sum(finite) / len(finite)) if finite else _limited(statistic, first)


def crossing(
    statistic: CellStatistic,
    height: Callable[[Moments], float],
    gamma: float,
    within: tuple[float, float] = (-np.inf, np.inf),
    enough: float = 0.0,
) -> float:
    """The τ at which `height` stops being positive; ±inf if that is outside the range.

    Each probe reports the whole plateau around it, so the bracket's ends are always steps, and
    the search is over when they are the same step. Where steps are too fine to matter, it may stop
    at a height within `enough` of 0.
    """
    axis = statistic.axis
    low, high = max(within[0], axis.low), min(within[1], axis.high)

    def probe(tau: float) -> _Probe:
        moments, left, right = statistic.plateau(tau, gamma)
        return height(moments), left, right

    tau, stride = min(max(axis.centre, low), high), axis.stride
    near = level, left, right = probe(tau)
    rising = level > 0
    # Heights are deviates, which move by about 1 per stride. Whole strides repeat between searches.
    stride *= math.ceil(min(100.0, abs(level)) + 0.25)
    while True:
        if rising and (tau >= high or right > high + axis.tolerance):
            return np.inf
        if not rising and (tau <= low or left < low - axis.tolerance):
            return -np.inf
        tau = min(right + stride, high) if rising else max(left - stride, low)
        far = probe(tau)
        if (far[0] > 0) != rising:
            break
        near, (_, left, right), stride = far, far, 3 * stride
    above, below = (near, far) if rising else (far, near)

    def settled(one: _Probe) -> bool:
        level, left, right = one
        return abs(level) < enough and right - left < enough * axis.stride

    return statistic.snap(_narrow(probe, above, below, axis.tolerance, settled))


def _narrow(
    probe: Callable[[float], _Probe],
    above: _Probe,
    below: _Probe,
    tolerance: float,
    settled: Callable[[_Probe], bool],
) -> float:
    """False position with the Anderson-Björck correction, and bisection when that stalls."""
    (top, _, left), (bottom, right, _) = above, below
    tolerance = max(tolerance, 4 * float(np.spacing(min(abs(left), abs(right)))))
    widths = [np.inf] * 3
    was_above = None
    while (width := right - left) > 2 * tolerance:
        share = top / (top - bottom) if width < widths[-3] / 2 else 0.5
        widths.append(width)
        tau = min(max(left + share * width, left + tolerance / 2), right - 1.5 * tolerance)
        if not left < tau < right:
            tau = left + width / 2
        if settled(new := probe(tau)):
            return tau
        level, start, end = new
        is_above = level > 0
        replaced = top if is_above else bottom
        damping = 1.0
        if is_above == was_above:
            damping = 1 - level / replaced if abs(level) < abs(replaced) else 0.5
        if is_above:
            left, top, bottom = end, level, bottom * damping
        else:
            right, bottom, top = start, level, top * damping
        if right - left >= width:
            break
        was_above = is_above
    return (left + right) / 2
