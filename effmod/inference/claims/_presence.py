"""In which subgroups there is an effect, and up to what Γ, allowing for all of them."""

from collections.abc import Callable
from functools import cache, cached_property, lru_cache, partial

import numpy as np
from scipy.special import ndtri

from effmod.inference.claims._closed import strongest_first
from effmod.inference.claims._groups import Groups
from effmod.inference.effects._bounds import SIDES
from effmod.inference.search._verdict import sensitivity_value

# A step-down looks at every subgroup at each Γ that is tried.
MAX_STEPPED = 32


class Presence:
    """Where this is the test's own question, its step-down; otherwise Šidák's bound.

    Beside a test of a constant effect, all the sets together are tested on their own.
    """

    def __init__(self, groups: Groups, searched: Callable[[int], float] | None = None) -> None:
        """`searched` gives the critical value of any search that chose a subgroup."""
        settings = groups.analysis.settings
        self._groups, self._asked, self._searched = groups, not settings.constant_effect, searched
        self._sides = settings.sides if self._asked else SIDES["two-sided"]
        self._level = settings.alpha / len(self._sides)
        self.sensitivity_value = cache(self._sensitivity_value)
        self._ranked = cache(lambda gamma: list(strongest_first(groups, self._sides, gamma)))
        self._critical = lru_cache(256)(lambda distribution: distribution.isf(self._level))

    @cached_property
    def _sidak(self) -> float:
        return self._groups.independent(self._groups.family).isf(self._level)

    def margin(self, row: int | None, gamma: float) -> float:
        """How far the evidence of an effect is above what it must reach."""
        groups, family = self._groups, self._groups.family
        if self._asked and row not in family:
            return -np.inf
        if self._asked and row is not None and len(family) <= MAX_STEPPED:
            return self._stepped(row, gamma)
        both = groups.alone(row).effect_deviates(gamma)
        critical = self._sidak if row in family else -float(ndtri(self._level))
        if self._searched and row is not None:
            critical = max(critical, self._searched(row))
        return max(both[side] for side in self._sides) - critical

    def _stepped(self, row: int, gamma: float) -> float:
        """The least margin of this subgroup and those that the step-down must pass first."""
        ranked, least = self._ranked(gamma), np.inf
        for _, value, side, remaining in ranked[[one[0] for one in ranked].index(row) :: -1]:
            # One that clears Bonferroni's value by more than that needs no integral.
            if value + ndtri(self._level / len(remaining)) < least:
                least = min(
                    least, value - self._critical(self._groups.largest(remaining, side, gamma))
                )
        return least

    def _sensitivity_value(self, row: int | None) -> float:
        n_sets = (
            self._groups.analysis.sets.n_sets if row is None else self._groups.analysis.sizes[row]
        )
        return sensitivity_value(partial(self.margin, row), max(int(n_sets), 1))
