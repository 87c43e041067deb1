"""In which subgroups there is an effect, and up to what Γ, allowing for all of them."""

from functools import cache, partial

import numpy as np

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

    def __init__(self, groups: Groups) -> None:
        settings = groups.analysis.settings
        self._groups, self._asked = groups, not settings.constant_effect
        self._sides = settings.sides if self._asked else SIDES["two-sided"]
        self._level, self._gamma = settings.alpha / len(self._sides), float(settings.gamma)
        self._critical, self.sensitivity_value = cache(self._kappa), cache(self._sensitivity_value)
        self._ranked = cache(lambda gamma: list(strongest_first(groups, self._sides, gamma)))

    def _kappa(self, rows: tuple[int, ...], side: int) -> float:
        groups, chosen = self._groups, np.array(rows, dtype=int)
        # Γ moves the correlations little, and not at all for pairs, so the test's own serves.
        joint = (
            groups.largest(chosen, side, self._gamma) if self._asked else groups.independent(chosen)
        )
        return joint.isf(self._level)

    def margin(self, row: int | None, gamma: float) -> float:
        """How far the evidence of an effect is above what it must reach."""
        family = self._groups.family
        if self._asked and len(family) <= MAX_STEPPED and row in family:
            least = np.inf
            for other, value, side, remaining in self._ranked(gamma):
                least = min(least, value - self._critical(tuple(sorted(remaining.tolist())), side))
                if other == row:
                    return least
        if self._asked and row not in family:
            return -np.inf
        both = self._groups.alone(row).effect_deviates(gamma)
        rows = tuple(family.tolist()) if row in family else ()
        return max(both[side] - self._critical(rows, side) for side in self._sides)

    def _sensitivity_value(self, row: int | None) -> float:
        n_sets = (
            self._groups.analysis.sets.n_sets if row is None else self._groups.analysis.sizes[row]
        )
        return sensitivity_value(partial(self.margin, row), max(int(n_sets), 1))
