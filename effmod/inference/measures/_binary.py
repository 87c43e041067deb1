"""The papers' test for an outcome with two values: a common risk difference."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from operator import attrgetter
from typing import TypeAlias

import numpy as np
from scipy.optimize import isotonic_regression

from effmod.data._sets import MatchedSets
from effmod.data._subgroups import Subgroups
from effmod.data._types import Floats, Ints
from effmod.inference._statistic import Axis, CellStatistic, Moments, Plateau, separable_bound
from effmod.inference.measures._m_scores import mean
from effmod.inference.measures._measure import Measure, as_events, discordant, has_binary_outcomes

_SIGNS = np.array([1.0, -1.0])[:, None, None]

#: From Γ and the (m, cells) whole-number sums of effects to the worst-case means and variances,
#: which broadcast to (2 sides, m, cells).
Bounds: TypeAlias = Callable[[Floats, float], tuple[Floats, Floats]]
#: A set's size, its lone member's outcome and the events among its others. A set with a lone
#: control is read with the events swapped.
SetType: TypeAlias = tuple[int, int, int]


def binary(sets: MatchedSets) -> Measure:
    how = "in closed form" if sets.all_pairs else "by a conservative linear relaxation"
    classical = "McNemar's statistic" if sets.all_pairs else "the Mantel-Haenszel statistic"
    return Measure(
        scores="binary",
        statistic=RiskDifference,
        prepare=as_events,
        informative=discordant,
        # With no effect, binary outcomes are their own scores.
        under_no_effect=replace(mean(sets), method=f"The deviates used {classical}."),
        adjustable=False,
        sharp_null=False,
        additive=True,
        widest=1.0,
        arguments={"scores": "'binary'"},
        name="risk difference",
        heading="Risk difference",
        about="risk differences, treated minus control",
        scores_name="the 0/1 outcomes",
        method="The deviates used risk differences, with their worst-case moments [@binary] "
        f"bounded {how}.",
        rate_weights=attrgetter("sizes") if has_binary_outcomes(as_events(sets)) else None,
        score_axis=None,
    )


class RiskDifference(CellStatistic):
    """Each set contributes its size times its treated-minus-control difference in rates.

    The null that every cell has the risk difference δ₀ fixes only the sum of a cell's individual
    effects, at Nδ₀. So the mean and the variance are bounded over all unseen potential outcomes
    with that sum.

    References
    ----------
    Lee, Small and Dominici, "Discovering effect modification and randomization inference in air
    pollution studies", section 3.6.
    """

    stepped = True
    unbounded = 1.0

    def __init__(self, sets: MatchedSets, subgroups: Subgroups, axis: Axis) -> None:
        self._sets, cells, n_cells = sets, subgroups.cells, subgroups.n_cells
        self.bounds = (bounds_for_pairs if sets.all_pairs else bounds_for_sets)(sets, subgroups)
        sizes = sets.sizes
        self._largest = int(sizes.max())
        self._people = np.bincount(cells, sizes, n_cells).astype(float)
        self._observed = np.bincount(cells, sizes * sets.differences(), n_cells).astype(float)
        self.axis = Axis(self.known_estimate(), sets.n_sets**-0.5, -1.0, 1.0, 1e-12)

    def moments(self, tau: float, gamma: float) -> Moments:
        slack = self.axis.tolerance * self._people
        total = tau * self._people
        return self._less_significant(np.floor(total + slack), np.ceil(total - slack), gamma)

    def plateau(self, tau: float, gamma: float) -> Plateau:
        floor = np.floor((tau + self.axis.tolerance) * self._people)
        left, right = (floor / self._people).max(), ((floor + 1) / self._people).min()
        return self._less_significant(floor, floor + 1, gamma), left, right

    def _less_significant(self, floor: Floats, ceiling: Floats, gamma: float) -> Moments:
        """A cell's effects sum to a whole number, so try the one on each side of Nδ₀."""
        totals = np.array([floor, ceiling])
        three = np.empty((3, 2, *totals.shape))
        three[0] = _SIGNS * (self._observed - totals)
        three[1], three[2] = self.bounds(totals, gamma)
        deviates = (three[0] - three[1]) / np.sqrt(np.maximum(three[2], 1e-300))
        take_floor = deviates[:, 0] < deviates[:, 1]
        return Moments(*np.where(take_floor, three[:, :, 0], three[:, :, 1]))

    def is_monotone(self, value: float, moments: Moments, gamma: float) -> bool:
        # A step moves a numerator by at least 1/Γ and a variance by less than the square of
        # the set size, so the variance can only turn a deviate back in a cell with little of it.
        return bool(moments.variance.min() > ((abs(value) + 1) * gamma * self._largest**2 / 2) ** 2)

    def known_slopes(self) -> Floats:
        return self._people

    def known_estimate(self) -> float:
        return float(self._observed.sum() / self._people.sum())

    def set_scores(self, tau: float) -> Floats:
        return self._sets.differences() - tau


def bounds_for_pairs(sets: MatchedSets, subgroups: Subgroups) -> Bounds:
    """The closed form.

    Each pair contributes u, its difference less the one that swapping the assignment would
    give. One allocation of the unseen outcomes maximises both Σ|u| and Σu².
    """
    kinds = 3 * subgroups.cells.astype(np.intp) + np.rint(sets.differences()).astype(np.intp) + 1
    counts = np.bincount(kinds, minlength=3 * subgroups.n_cells).reshape(-1, 3).astype(float)
    control_only, concordant, treated_only = counts.T
    discordant = treated_only + control_only

    def bounds(totals: Floats, gamma: float) -> tuple[Floats, Floats]:
        beyond = np.abs(totals) - concordant
        # Past `room` the total is impossible, and the nearest possible one stands in.
        room = 2 * np.where(totals > 0, treated_only, control_only)
        lost = np.where(beyond > 0, np.minimum(beyond, room), -beyond % 2)
        absolute = 2 * discordant + concordant - lost
        squares = 4 * discordant + concordant - np.where(beyond > 0, 2 * lost + lost % 2, lost)
        return (gamma - 1) / (gamma + 1) * absolute, 4 * gamma / (gamma + 1) ** 2 * squares

    return bounds


def bounds_for_sets(sets: MatchedSets, subgroups: Subgroups) -> Bounds:
    """A relaxed bound, for any mix of set sizes.

    Sets of one type are interchangeable. Choosing their unseen outcomes to maximise a cell's mean,
    or its variance, for a given sum of effects is an integer program. Its linear relaxation is a
    multiple-choice knapsack, which a greedy pass solves for every sum at once. The mean and the
    variance are maximised separately, and fractions of sets are allowed; both are conservative.
    """
    sizes, starts = sets.sizes, sets.offsets[:-1]
    events = (sets.values == np.repeat(sets.lone_treated, sizes)).astype(np.intp)
    lone, shape = events[starts], (int(sizes.max()) + 1, 2, int(sizes.max()))
    codes = np.ravel_multi_index((sizes, lone, np.add.reduceat(events, starts) - lone), shape)
    found, types = np.unique(codes, return_inverse=True)
    kinds = tuple(map(tuple, np.column_stack(np.unravel_index(found, shape)).tolist()))
    counts = np.zeros((subgroups.n_cells, len(found)))
    np.add.at(counts, (subgroups.cells, types), 1)
    least = counts @ np.array([event - 1 - others for _, event, others in kinds])

    def bounds(totals: Floats, gamma: float) -> tuple[Floats, Floats]:
        to_spend, results = (totals - least)[..., None], []
        for start, gains, owners in _envelopes(kinds, gamma):
            available = counts[:, owners]
            before = np.cumsum(available, axis=1) - available
            results.append(counts @ start + np.clip(to_spend - before, 0, available) @ gains)
        # Where the bound is 0, the sum of the gains leaves rounding error.
        cleaned = np.where(np.array(results) > 1e-9, results, 0.0)
        return cleaned[:2], cleaned[2:]

    return bounds


def largest_by_total(kind: SetType, gamma: float) -> Floats:
    """One set's largest (mean, mean, variance, variance) for the two sides, by sum of effects."""
    size, event, events = kind
    # Of the other members, `kept` would keep their event if treated, and `gained` would get one.
    kept, gained = (a.ravel() for a in np.mgrid[: events + 1, : size - events])
    largest = np.zeros((4, size + 1))
    levels = np.array([0, size / (size - 1), size, size + size / (size - 1)])[:, None]
    for lone_untreated in (0, 1):
        counts = np.array([size - 1 - events - gained, events - kept, gained, kept], dtype=float)
        counts[2 * event + lone_untreated] += 1
        scores = levels - (counts * levels).sum(axis=0) / size
        greater = separable_bound(scores, gamma, counts)
        less = separable_bound(-scores[::-1], gamma, counts[::-1])
        for row, bound in zip(largest, (greater[0], less[0], greater[1], less[1]), strict=True):
            np.maximum.at(row, kept + gained + 1 - lone_untreated, bound)
    return largest


@lru_cache(maxsize=32)
def _envelopes(kinds: tuple[SetType, ...], gamma: float) -> list[tuple[Floats, Floats, Ints]]:
    """Each type's bound at its least total; the unit steps on, steepest first; and their types."""
    tables = [largest_by_total(kind, gamma) for kind in kinds]
    owners = np.repeat(np.arange(len(kinds)), [size for size, _, _ in kinds])
    envelopes: list[tuple[Floats, Floats, Ints]] = []
    for rows in zip(*tables, strict=True):
        # Falling slopes fitted to the increments trace the least concave majorant.
        gains = np.concatenate([isotonic_regression(np.diff(r), increasing=False).x for r in rows])
        order = np.argsort(-gains, kind="stable")
        envelopes.append((np.array([r[0] for r in rows]), gains[order], owners[order]))
    return envelopes
