"""Bounds for the risk difference in sets larger than pairs.

Sets of one type (size, lone member's outcome, events among the others) are interchangeable.
Choosing their unseen outcomes to maximise a cell's mean, or its variance, for a given sum of
effects is an integer program. Its linear relaxation is a multiple-choice knapsack, which a
greedy pass solves for every sum at once. The mean and the variance are maximised separately,
and fractions of sets are allowed; both make the test conservative.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from effmod.data._sets import MatchedSets
from effmod.data._types import Floats, Ints
from effmod.inference.effects._bounds import separable_bound
from effmod.inference.effects._risk_pairs import RiskDifference


class SetType(NamedTuple):
    """A set with one treated member. One with a lone control is read with events swapped."""

    size: int
    lone_event: int
    other_events: int

    @property
    def least_total(self) -> int:
        return self.lone_event - 1 - self.other_events


class _Envelope(NamedTuple):
    """Each type's bound at its least total, and the unit steps from there, steepest first."""

    start: Floats
    gains: Floats
    owners: Ints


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
def _envelopes(kinds: tuple[SetType, ...], gamma: float) -> list[_Envelope]:
    tables = [largest_by_total(kind, gamma) for kind in kinds]
    owners = np.repeat(np.arange(len(kinds)), [kind.size for kind in kinds])
    envelopes = []
    for rows in zip(*tables, strict=True):
        # Falling slopes fitted to the increments trace the least concave majorant.
        gains = np.concatenate([isotonic_regression(np.diff(r), increasing=False).x for r in rows])
        order = np.argsort(-gains, kind="stable")
        envelopes.append(_Envelope(np.array([r[0] for r in rows]), gains[order], owners[order]))
    return envelopes


class SetRiskDifference(RiskDifference):
    """The relaxed bound, for any mix of set sizes."""

    def __init__(self, sets: MatchedSets, cells: Ints, n_cells: int) -> None:
        super().__init__(sets, cells, n_cells)
        sizes, starts = sets.sizes, sets.offsets[:-1]
        events = (sets.values == np.repeat(sets.lone_treated, sizes)).astype(np.intp)
        lone = events[starts]
        shape = (self._largest + 1, 2, self._largest)
        codes = np.ravel_multi_index((sizes, lone, np.add.reduceat(events, starts) - lone), shape)
        found, types = np.unique(codes, return_inverse=True)
        rows = np.column_stack(np.unravel_index(found, shape)).tolist()
        self._kinds = tuple(SetType(*row) for row in rows)
        self._counts = np.zeros((n_cells, len(found)))
        np.add.at(self._counts, (cells, types), 1)
        self._least = self._counts @ np.array([kind.least_total for kind in self._kinds])

    def bounds(self, totals: Floats, gamma: float) -> tuple[Floats, Floats]:
        to_spend = (totals - self._least)[..., None]
        results = []
        for start, gains, owners in _envelopes(self._kinds, gamma):
            available = self._counts[:, owners]
            before = np.cumsum(available, axis=1) - available
            results.append(self._counts @ start + np.clip(to_spend - before, 0, available) @ gains)
        # Where the bound is 0, the sum of the gains leaves rounding error.
        cleaned = np.where(np.array(results) > 1e-9, results, 0.0)
        return cleaned[:2], cleaned[2:]
