"""A tree in which each split is a test, and what may be claimed of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from effmod._progress import progress
from effmod.data._sets import MatchedSets
from effmod.data._types import Floats, Ints
from effmod.discovery._bins import Binned, Step
from effmod.discovery._candidates import Candidates, Cut
from effmod.inference.claims._presence import Presence
from effmod.inference.claims._splits import Splits
from effmod.inference.claims._tested import Tested
from effmod.inference.effects._bounds import Moments
from effmod.inference.effects._measure import Measure
from effmod.inference.normal._cuts import MaxOfCuts
from effmod.inference.search._minimum import Point
from effmod.inference.search._verdict import Hurdle, Verdict


class Made(NamedTuple):
    """A cut at a node that holds `share` of the sets, and so that share of the level."""

    cut: Cut
    share: float
    passed: bool = True


class Grower:
    """Splits a node while its p-value is at most its share of alpha.

    The nodes with a constant effect that are reached first are disjoint, so their levels add up to
    at most alpha.
    """

    def __init__(
        self, columns: list[Binned], sets: MatchedSets, measure: Measure, fewest: int
    ) -> None:
        self._columns, self._sets, self._measure, self._fewest = columns, sets, measure, fewest
        self.root = Candidates(columns, np.arange(sets.n_sets), sets, measure, fewest)

    def grow(
        self, gamma: float, alpha: float, max_leaves: int
    ) -> tuple[dict[int, Step], dict[int, Made]]:
        """The steps, clearest first, and their tests. If none passes, the root's best cut."""
        n_sets = self._sets.n_sets
        steps: dict[int, Step] = {}
        made: dict[int, Made] = {}
        waiting = [(0, np.arange(n_sets), self.root.best(gamma))]
        if (first := waiting[0][2]) is not None and not _passes(first, alpha):
            return {0: Step(0, *first[:3])}, {0: Made(first, 1.0, passed=False)}
        for t in progress(range(max_leaves - 1), "Growing the tree", unit="split"):
            ready = [
                (n, r, cut)
                for n, r, cut in waiting
                if cut and _passes(cut, alpha * len(r) / n_sets)
            ]
            if not ready:
                break
            node, rows, cut = min(ready, key=lambda one: one[2].log_tail - np.log(len(one[1])))
            left = cut.left.take(cut.binned.codes.take(rows))
            steps[t], made[t] = Step(node, *cut[:3]), Made(cut, len(rows) / n_sets)
            waiting = [one for one in ready if one[0] != node]  # type: ignore[assignment]
            if t + 2 < max_leaves:
                waiting += [
                    (2 * t + 1 + k, r, self._best(r, gamma))
                    for k, r in enumerate((rows.compress(left), rows.compress(~left)))
                ]
        return steps, made

    def _best(self, rows: Ints, gamma: float) -> Cut | None:
        if len(rows) < 2 * self._fewest:
            return None
        return Candidates(
            self._columns, rows, self._sets.take(rows), self._measure, self._fewest
        ).best(gamma)


def _passes(cut: Cut, level: float) -> bool:
    return cut.distribution.sf(cut.deviate) <= level


@dataclass(frozen=True, eq=False)
class TestedTree(Tested):
    """The overall test is the root's. The subgroups' own figures do not allow for the search."""

    root: Candidates
    #: The test behind each comparison, and the measure that it was made with.
    made: tuple[Made, ...]
    grown_with: Measure
    #: Where nothing was split, the tree of the best cut.
    candidate: "TestedTree | None" = None

    def decide(self, gamma: float) -> Verdict:
        cut = self.root.best(gamma)
        hurdle = Hurdle(cut.deviate, cut.distribution) if cut else Hurdle(0.0, MaxOfCuts([], 2))
        nothing = np.zeros((2, 0))
        point = Point(
            self.root.tau, hurdle.value, nothing, Moments(nothing, nothing, nothing), nothing
        )
        return Verdict(
            point, (point.tau, point.tau), self.settings, [hurdle], 0.0, 1, blank=cut is None
        )

    @cached_property
    def splits(self) -> Splits:
        return _SearchedSplits(self)

    @cached_property
    def presence(self) -> Presence:
        """The outcomes chose each subgroup, so its effect must pass the searches that did."""
        cells = self.analysis.subgroups.comparisons

        def searched(row: int) -> float:
            above = (
                k
                for k, split in enumerate(self.comparisons)
                if cells[row] @ (1 - cells[split.first] - cells[split.second]) == 0
                and cells[row].sum() < cells[list(split[1:])].sum()
            )
            return max(map(self.splits.critical_value, above))

        return Presence(self.groups, searched)


class _SearchedSplits(Splits):
    """Each split keeps the critical value of its own search."""

    def __init__(self, test: TestedTree) -> None:
        super().__init__(test.groups, test.comparisons)
        self._made, self._own_scale = test.made, test.measure == test.grown_with

    def critical_value(self, k: int, passed: Sequence[int] = ()) -> float:
        return self._made[k].cut.distribution.isf(self.alpha * self._made[k].share)

    def _as_grown(self, gamma: float) -> bool:
        """Whether the test that made a split speaks for it, rather than its contrast."""
        return self._own_scale and gamma <= self.gamma

    def passing(self, gamma: float) -> list[int]:
        made = [
            k
            for k, one in enumerate(self._made)
            if one.passed and abs(self.contrast(k).estimate) > 0
        ]
        return made if self._as_grown(gamma) else [k for k in super().passing(gamma) if k in made]

    def passes(self, k: int, gamma: float) -> bool:
        return k in self.passing(gamma)

    def pvalues(self, gamma: float, wanted: Sequence[int]) -> Floats:
        adjusted = np.ones(len(self._made))
        for k in wanted:
            (cut, share, _), z = self._made[k], np.inf
            if not self._as_grown(gamma):
                z = self.contrast(k).deviate(gamma)
            adjusted[k] = min(
                cut.distribution.sf(min(z, cut.deviate) if self._own_scale else z) / share, 1.0
            )
        return adjusted

    @cached_property
    def sensitivity_values(self) -> Floats:
        values = np.full(len(self._made), np.nan)
        for k in self.passing(1.0):
            found = self.contrast(k).sensitivity_value(self.critical_value(k))
            values[k] = np.fmax(found, self.gamma if self._own_scale else np.nan)
        return values
