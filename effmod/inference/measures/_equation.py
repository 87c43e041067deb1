"""Scores that are defined within sets: average effects and ratios as θ = Σa / Σb."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from effmod.data._sets import MatchedSets
from effmod.data._subgroups import Subgroups
from effmod.data._types import Floats, Ints
from effmod.inference._statistic import (
    Axis,
    CellStatistic,
    Moments,
    cell_members,
    score_moments,
    with_pooled_spread,
)
from effmod.inference.measures._measure import Linearised, Measure, Scorer, Scores, discordant

# Searches for the logarithm of a ratio go this far; beyond it, a bound is open.
RATIO_REACH = 25.0

#: Each set's numerator a and denominator b, and the variance that the null implies whatever was
#: seen, all times the set's weight.
Terms: TypeAlias = Callable[[MatchedSets], tuple[Floats, Floats, Floats]]


def equation_measure(
    effect: str,
    terms: Terms,
    *,
    residual_from: str,
    is_ratio: bool = False,
    unit: float | None = None,
    exact_up_to: float = 0,
    **described: Any,
) -> Measure:
    """The measure Σa / Σb. `unit` and `exact_up_to` are those of `EquationStatistic`."""
    statistic = partial(
        EquationStatistic, terms=terms, is_ratio=is_ratio, unit=unit, exact_up_to=exact_up_to
    )
    method = (
        f"Each set gave a residual from {residual_from}. Residuals were weighted for hidden bias "
        "as by Fogarty [@weak_null], so that effects may vary between people. Variances were the "
        "larger of the empirical and the implied ones{floor}. Applying this to subgroups and to "
        "ratios is effmod's own extension."
    )
    defaults: dict[str, Any] = {
        "prepare": _as_given,
        "informative": discordant,
        "arguments": {"effect": repr(effect)},
        "score_axis": "Residual from a common effect of {tau}",
    }
    uncompared = Measure(
        effect=effect,
        scores="residual",
        statistic=statistic,
        axis=partial(_axis, terms, is_ratio),
        linearised=partial(_linearised, terms, is_ratio),
        set_model=partial(_set_scores, terms, is_ratio, unit, bool(exact_up_to)),
        is_ratio=is_ratio,
        sharp_null=False,
        additive=True,
        sees_outliers=not exact_up_to,
        scores_name="the sets' residuals from the common effect",
        method=method.format(floor=""),
        **defaults | described,
    )
    if exact_up_to:
        return uncompared
    return replace(
        uncompared,
        statistic=partial(statistic, compared=True),
        method=method.format(floor=", and at least those of a pooled spread"),
        under_no_effect=uncompared,
    )


def _as_given(sets: MatchedSets) -> MatchedSets:
    return sets


def _estimate(a: Floats, b: Floats, is_ratio: bool) -> float:
    """τ; infinite for a ratio with nothing on one side, and NaN with nothing on either."""
    top, bottom = a.sum(), b.sum()
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.log(top) - np.log(max(bottom, 0.0)) if is_ratio else top / bottom)


def _residuals(a: Floats, b: Floats, tau: float, is_ratio: bool) -> Floats:
    """A ratio's are divided by √θ, so that swapping the arms only changes their sign."""
    return a * np.exp(-tau / 2) - b * np.exp(tau / 2) if is_ratio else a - tau * b


def _slopes(a: Floats, b: Floats, tau: float, is_ratio: bool) -> Floats:
    return a * (math.exp(-tau / 2) / 2) + b * (math.exp(tau / 2) / 2) if is_ratio else b


def _linearised(terms: Terms, is_ratio: bool, sets: MatchedSets) -> Linearised:
    a, b, _ = terms(sets)
    if not np.isfinite(tau := _estimate(a, b, is_ratio)):
        # Every set then agrees with the others.
        return tau, np.zeros(len(a)), np.ones(len(a))
    scores = _residuals(a, b, tau, is_ratio)
    scores[np.abs(scores) <= 1e-12 * (np.abs(a) + np.abs(a - scores))] = 0.0
    return tau, scores, _slopes(a, b, tau, is_ratio)


def _set_scores(
    terms: Terms,
    is_ratio: bool,
    unit: float | None,
    exact: bool,
    sets: MatchedSets,
    weights: Floats,
) -> Scorer:
    """Each set's weighted residual. The floors on the variance are `EquationStatistic`'s."""
    sizes, (a, b, implied) = sets.sizes, terms(sets)
    a, b, squares = a * weights, b * weights, weights * weights
    by_size = (
        np.array([implied @ squares])
        if sets.all_pairs
        else np.bincount(sizes, implied * squares)[2:]
    )
    within = None if sets.all_pairs or exact else _spread_within(sets) @ squares

    def scores(tau: float) -> Scores:
        u = _residuals(a, b, tau, is_ratio)
        least = float(np.sum(by_size * _least_variance(unit, np.arange(len(by_size)) + 2, tau)))
        if within is not None:
            least = max(least, float(u @ (u / (sizes - 1)) + within @ _less_spread(tau, is_ratio)))
        return u, _slopes(a, b, tau, is_ratio), None, least

    return scores


def _least_variance(unit: float | None, sizes: Ints, tau: float) -> Floats | float:
    """An integer variable whose mean has the fractional part f has variance f(1 - f) or more.

    Without this floor, a subgroup with no events would have the interval [0, 0].
    """
    if not unit:
        return float(unit is None)
    step = unit / (sizes - 1)
    fraction = tau / step % 1.0
    return step * step * fraction * (1 - fraction)


def _less_spread(tau: float, is_ratio: bool) -> tuple[float, float]:
    """A ratio may act on how often or on how much; take the one that implies less spread."""
    return (math.exp(min(tau, 0.0)), math.exp(min(-tau, 0.0))) if is_ratio else (1.0, 1.0)


def _axis(terms: Terms, is_ratio: bool, sets: MatchedSets) -> Axis:
    tau = _estimate(*terms(sets)[:2], is_ratio)
    if not is_ratio:
        return replace(Axis.of(sets.adjusted(), reach=1e3), centre=tau)
    centre = tau if np.isfinite(tau) else 0.0
    return Axis(centre, 2 / sets.n_sets**0.5, centre - RATIO_REACH, centre + RATIO_REACH, 1e-11)


def _spread_within(sets: MatchedSets) -> Floats:
    """Each set's weighted variance from its others: a row for controls, and one for treated.

    The lone member could as well have been one of them. Without this floor, lone members who
    happen to have none of the rare large outcomes underestimate both the mean and the variance.
    """
    sizes, starts, values = sets.sizes, sets.offsets[:-1], sets.adjusted().values
    treated, control = sets.arm_means(values)
    squares = (values - np.repeat(np.where(sets.lone_treated, control, treated), sizes)) ** 2
    squares[starts] = 0.0
    spread = np.add.reduceat(squares, starts) * sizes * (sets.n_treated / (sizes - 1)) ** 2
    return spread * [sets.lone_treated, ~sets.lone_treated]


class EquationStatistic(CellStatistic):
    """The residuals r = a - θb, summed by cell. After one sort, any τ and Γ cost a look-up.

    A residual is a set's total score, so this is the case of `score_moments` in which subgroups
    hold whole sets.

    Sets of one cell and size form a group. A set's residual turns negative where θ passes a / b,
    so sums over the negative and the positive residuals are prefix and suffix sums.

    `unit` is the step of whole-number outcomes, or 0. In sets of up to `exact_up_to` members the
    implied variance is the variance, and no mere floor. `compared` cells are held to their pooled
    spread.

    References
    ----------
    Fogarty, "Testing weak nulls in matched observational studies".
    """

    def __init__(
        self,
        sets: MatchedSets,
        subgroups: Subgroups,
        axis: Axis,
        *,
        terms: Terms,
        is_ratio: bool,
        unit: float | None,
        exact_up_to: float,
        compared: bool = False,
    ) -> None:
        self.axis, self._is_ratio, self._unit, self._compared = axis, is_ratio, unit, compared
        cells, (a, b, implied) = subgroups.cells, terms(sets)
        self._terms = a, b
        sizes = sets.sizes
        width = int(sizes.max()) + 1
        groups, found = pd.factorize(cells.astype(np.int64) * width + sizes, sort=True)
        self._sizes = (found % width).astype(np.int64)
        self._firsts = np.flatnonzero(np.diff(found // width, prepend=-1))
        self._implied = np.bincount(groups, implied)
        self._within = None
        if not (sets.all_pairs or exact_up_to):
            self._within = np.array([np.bincount(groups, row) for row in _spread_within(sets)])
        self._is_implied = np.flatnonzero(self._sizes <= exact_up_to)
        self._a = np.bincount(cells, a).astype(float)
        self._b = np.bincount(cells, b).astype(float).clip(min=0.0)
        self._tabulate(a, b, groups)

    def _tabulate(self, a: Floats, b: Floats, groups: Ints) -> None:
        """Each group's sums before and after each turn. Events have only a few turns."""
        turns = np.divide(a, b, out=np.full(len(a), np.inf), where=b > 0)
        order = np.argsort(turns)
        turns = turns[order]
        new = np.append(True, turns[1:] != turns[:-1])
        self._turns, ranks = turns[new], new.cumsum() - 1
        self._groups = np.arange(len(self._sizes))
        self._starts = self._groups * (len(self._turns) + 1)
        places = cell_members(groups[order], len(self._groups))
        # Measuring from a typical a / b keeps the sums of squares from cancelling.
        self._centres = np.nan_to_num(turns[[p[len(p) // 2] for p in places]], posinf=0.0)
        keys = np.concatenate([s + ranks[p] for s, p in zip(self._starts, places, strict=True)])
        first = np.append(True, keys[1:] != keys[:-1])
        self._keys = keys[first]
        self._sums = np.zeros((5, 2, len(self._keys) + len(places)))
        seen = at = 0
        for members, centre in zip((order[p] for p in places), self._centres, strict=True):
            slope, runs = b[members], np.flatnonzero(first[seen : seen + len(members)])
            lead, end = a[members] - centre * slope, at + len(runs)
            lead[np.abs(lead) <= self._tolerance(centre) * slope] = 0.0
            terms = lead, lead * lead, slope, lead * slope, slope * slope
            for term, (before, after) in zip(terms, self._sums, strict=True):
                by_turn = np.add.reduceat(term, runs) if len(runs) < len(term) else term
                by_turn.cumsum(out=before[at + 1 : end + 1])
                by_turn[::-1].cumsum(out=after[at:end][::-1])
            seen, at = seen + len(members), end + 1

    def _tolerance(self, theta: float) -> float:
        return self.axis.tolerance * (abs(theta) if self._is_ratio else 1.0)

    def _by_sign(self, theta: float) -> Floats:
        """Each group's sums of the negative and the positive residuals, and of their squares."""
        places = self._keys.searchsorted(self._starts + self._turns.searchsorted(theta))
        sums = self._sums.take(places + self._groups, axis=2)
        gap = theta - self._centres
        gap[np.abs(gap) <= self._tolerance(theta)] = 0.0
        found = sums[:2] - gap * sums[2:4]
        plain, squares = found
        np.maximum(squares - gap * (sums[3] - gap * sums[4]), 0.0, out=squares)
        if self._is_ratio:
            plain /= theta**0.5
            squares /= theta
        return found

    def moments(self, tau: float, gamma: float) -> Moments:
        theta = float(np.exp(tau)) if self._is_ratio else tau
        sums, floors = self._by_sign(theta), np.zeros((2, len(self._sizes)))
        floors[0] = self._implied * _least_variance(self._unit, self._sizes, tau)
        if self._within is not None:
            less = _less_spread(tau, self._is_ratio)
            floors[1] = sums[1].sum(axis=0) / (self._sizes - 1) + less @ self._within
        moments = score_moments(sums, floors, self._sizes, self._firsts, gamma, self._is_implied)
        if len(self._firsts) == 1 or not self._compared:
            return moments
        sizes, total = self.sizes(tau), np.add.reduce(moments.variance, axis=1, keepdims=True)
        variance = with_pooled_spread(moments.variance, sizes, total, np.add.reduce(sizes))
        return Moments(moments.value, moments.mean, variance)

    def sizes(self, tau: float) -> Floats:
        return _slopes(self._a, self._b, tau, self._is_ratio)

    def known_slopes(self) -> Floats:
        slopes = self.sizes(self.axis.centre)
        # A cell with no events has no slope, and no variance either.
        return slopes.clip(min=1e-12 * slopes.max() or 1.0)

    def known_estimate(self) -> float:
        return _estimate(*self._terms, self._is_ratio)

    def set_scores(self, tau: float) -> Floats:
        return _residuals(*self._terms, tau, self._is_ratio)
