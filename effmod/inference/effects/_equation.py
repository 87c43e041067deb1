"""Average effects and ratios, as one estimating equation.

Each set gives a numerator a and a denominator b, and the effect θ is Σa / Σb. A set's residual is
r = a - θb. Under Γ a positive residual is scaled down and a negative one up, so that at the true
average their sum has a mean of at most 0, however effects vary between people (Fogarty, "Testing
weak nulls in matched observational studies").
"""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from functools import lru_cache
from math import exp
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from effmod.data._sets import MatchedSets
from effmod.data._types import Bools, Floats, Ints
from effmod.inference.effects._bounds import Moments
from effmod.inference.effects._measure import Linearised, Measure
from effmod.inference.effects._statistic import Axis, CellStatistic, cell_members
from effmod.inference.effects._ties import varying

# Searches for the logarithm of a ratio go this far; beyond it, a bound is open.
_REACH = 25.0
_SIGNS = np.array([[1.0], [-1.0]])


class Terms(NamedTuple):
    """Each set's numerator and denominator, times its weight."""

    a: Floats
    b: Floats
    #: With `Equation.least_variance`, the variance that the null implies whatever was seen.
    implied: Floats


def bias_weights(sizes: Any, gamma: float) -> tuple[Floats, Floats]:
    """The factors on a positive and on a negative residual, in sets of these sizes."""
    return (sizes - 1 + gamma) / (sizes * gamma), (1 + (sizes - 1) * gamma) / sizes


@lru_cache(16)
def _weights_of_sums(sizes: bytes, gamma: float) -> tuple[Floats, Floats]:
    """What turns the residuals' sums, by power and sign, into moments; and the factors' product.

    The rows are the total, its worst case on each side, their variances, and three floors on those.
    """
    n = np.frombuffer(sizes, np.int64)
    up, down = bias_weights(n, gamma)
    weights = np.zeros((8, 2, 2, len(n)))
    weights[0, 0] = 1.0
    weights[1:3, 0] = (down, up), (-up, -down)
    weights[3:5, 1] = weights[1:3, 0] ** 2
    # In a small cell under a large Γ, the residuals that are scaled up may be absent.
    weights[5, 1] = up * down
    weights[7, 1] = up * down / (n - 1)
    return weights, up * down


def with_pooled_spread(own: Any, size: Any, total: Any, total_size: float) -> Any:
    """Raise a variance, so that the contrast with the rest has that of a pooled spread at least.

    A small subgroup that happens to hold none of the rare large responders looks both lower and
    quieter. One that holds half of everything or more is left as it is.
    """
    share = np.minimum(size / np.maximum(total_size - size, 1e-300), 1.0)
    return own + np.maximum(share * (total - own) - own, 0.0) * (1 - share)


@dataclass(frozen=True)
class Equation(Measure):
    """A measure whose subclasses say what a and b are."""

    scores = "residual"
    #: Whether cells are compared with one another, and so are held to their pooled spread.
    compared: bool = field(default=True, kw_only=True)

    @abstractmethod
    def terms(self, sets: MatchedSets) -> Terms: ...

    def least_variance(self, tau: float, sizes: Ints) -> Any:
        """What multiplies `Terms.implied` in sets of these sizes."""
        return 1.0

    def spread_within(self, sets: MatchedSets) -> Floats:
        """Each set's weighted variance from its others: a row for controls, and one for treated.

        The lone member could as well have been one of them. Without this floor, lone members who
        happen to have none of the rare large outcomes look both lower and quieter.
        """
        if sets.all_pairs or not self.sees_outliers:
            return np.zeros((2, sets.n_sets))
        sizes, starts, values = sets.sizes, sets.offsets[:-1], sets.adjusted().values
        treated, control = sets.arm_means(values)
        squares = (values - np.repeat(np.where(sets.lone_treated, control, treated), sizes)) ** 2
        squares[starts] = 0.0
        spread = np.add.reduceat(squares, starts) * sizes * (sets.n_treated / (sizes - 1)) ** 2
        return spread * [sets.lone_treated, ~sets.lone_treated]

    def variance_is_implied(self, sizes: Ints) -> Bools:
        """The set sizes for which the implied variance is the variance, and no mere floor."""
        return np.zeros(len(sizes), bool)

    @property
    def kind(self) -> str:
        return "residual"

    @property
    def sees_outliers(self) -> bool:
        return True

    def for_no_effect(self) -> "Equation":
        return replace(self, compared=False)

    def estimate(self, terms: Terms) -> float:
        """τ; infinite for a ratio with nothing on one side, and NaN with nothing on either."""
        a, b = terms.a.sum(), terms.b.sum()
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.log(a) - np.log(max(b, 0.0)) if self.is_ratio else a / b)

    def residuals(self, a: Floats, b: Floats, tau: float) -> Floats:
        """A ratio's are divided by √θ, so that swapping the arms only changes their sign."""
        return a * np.exp(-tau / 2) - b * np.exp(tau / 2) if self.is_ratio else a - tau * b

    def slopes(self, a: Floats, b: Floats, tau: float) -> Floats:
        return a * (exp(-tau / 2) / 2) + b * (exp(tau / 2) / 2) if self.is_ratio else b

    def linearised(self, sets: MatchedSets) -> Linearised:
        a, b, _ = terms = self.terms(sets)
        tau = self.estimate(terms)
        if not np.isfinite(tau):
            # Every set then agrees with the others.
            return Linearised(tau, np.zeros(len(a)), np.ones(len(a)))
        scores = self.residuals(a, b, tau)
        scores[np.abs(scores) <= 1e-12 * (np.abs(a) + np.abs(a - scores))] = 0.0
        return Linearised(tau, scores, self.slopes(a, b, tau))

    def axis(self, sets: MatchedSets) -> Axis:
        tau = self.estimate(self.terms(sets))
        if not self.is_ratio:
            return replace(Axis.of(sets.adjusted(), reach=1e3), centre=tau)
        centre = tau if np.isfinite(tau) else 0.0
        return Axis(centre, 2 / sets.n_sets**0.5, centre - _REACH, centre + _REACH, 1e-11)

    def statistic(
        self, sets: MatchedSets, cells: Ints, in_scope: Bools, axis: Axis
    ) -> CellStatistic:
        return EquationStatistic(self, sets, cells, axis)

    def informative(self, sets: MatchedSets, tau: float, axis: Axis) -> Bools:
        return varying(sets, 0.0, 0.0)


class EquationStatistic(CellStatistic):
    """The residuals' sums by cell. After one sort, any τ and Γ cost a look-up.

    Sets of one cell and size form a group. A set's residual turns negative where θ passes a / b,
    so sums over the negative and the positive residuals are prefix and suffix sums.
    """

    def __init__(self, measure: Equation, sets: MatchedSets, cells: Ints, axis: Axis) -> None:
        self.axis, self._measure = axis, measure
        a, b, implied = self._terms = measure.terms(sets)
        sizes = sets.sizes
        width = int(sizes.max()) + 1
        groups, found = pd.factorize(cells.astype(np.int64) * width + sizes, sort=True)
        self._sizes = (found % width).astype(np.int64)
        self._firsts = np.flatnonzero(np.diff(found // width, prepend=-1))
        self._implied = np.bincount(groups, implied)
        self._within = np.array([np.bincount(groups, row) for row in measure.spread_within(sets)])
        self._any_within = bool(self._within.any())
        self._is_implied = np.flatnonzero(measure.variance_is_implied(self._sizes))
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
        return self.axis.tolerance * (abs(theta) if self._measure.is_ratio else 1.0)

    def _by_sign(self, theta: float) -> Floats:
        """Each group's sums of the negative and the positive residuals, and of their squares."""
        places = self._keys.searchsorted(self._starts + self._turns.searchsorted(theta))
        sums = self._sums.take(places + self._groups, axis=2)
        gap = theta - self._centres
        gap[np.abs(gap) <= self._tolerance(theta)] = 0.0
        found = sums[:2] - gap * sums[2:4]
        plain, squares = found
        np.maximum(squares - gap * (sums[3] - gap * sums[4]), 0.0, out=squares)
        if self._measure.is_ratio:
            plain /= theta**0.5
            squares /= theta
        return found

    def moments(self, tau: float, gamma: float) -> Moments:
        theta = float(self._measure.reported(tau))
        weights, both = _weights_of_sums(self._sizes.tobytes(), gamma)
        rows = np.einsum("rpsg,psg->rg", weights, self._by_sign(theta))
        rows[6] = both * self._implied * self._measure.least_variance(tau, self._sizes)
        if self._any_within:
            # A ratio may act on how often or on how much; take the one that implies less spread.
            less = (min(theta, 1.0), min(1 / theta, 1.0)) if self._measure.is_ratio else (1, 1)
            rows[7] += both * (less @ self._within)
        if len(self._is_implied):
            rows[3:, self._is_implied] = rows[6, self._is_implied]
        if len(self._firsts) < len(self._groups):
            rows = np.add.reduceat(rows, self._firsts, axis=1)
        value, variance = rows[0] * _SIGNS, np.maximum(rows[3:5], np.maximum.reduce(rows[5:]))
        if len(self._firsts) > 1 and self._measure.compared and self._measure.sees_outliers:
            sizes = self.sizes(tau)
            total = np.add.reduce(variance, axis=1, keepdims=True)
            variance = with_pooled_spread(variance, sizes, total, np.add.reduce(sizes))
        return Moments(value, value - rows[1:3], variance)

    def sizes(self, tau: float) -> Floats:
        return self._measure.slopes(self._a, self._b, tau)

    def known_slopes(self) -> Floats:
        slopes = self.sizes(self.axis.centre)
        # A cell with no events has no slope, and no variance either.
        return slopes.clip(min=1e-12 * slopes.max() or 1.0)

    def known_estimate(self) -> float:
        return self._measure.estimate(self._terms)

    def set_scores(self, tau: float) -> Floats:
        return self._measure.residuals(self._terms.a, self._terms.b, tau)

    def is_monotone(self, value: float, moments: Moments, gamma: float) -> bool:
        return False
