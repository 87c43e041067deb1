"""Whether one subgroup departs from the null: from the overall effect, or from no effect."""

import numpy as np
from scipy.special import ndtri

from effmod.inference.claims._contrast import two_sided
from effmod.inference.claims._groups import Alone, Groups
from effmod.inference.effects._bounds import GREATER, LESS
from effmod.inference.effects._equation import with_pooled_spread
from effmod.inference.search._intervals import deviate_of
from effmod.inference.search._verdict import sensitivity_value


class Departures:
    def __init__(self, groups: Groups) -> None:
        self._groups, self._settings = groups, groups.analysis.settings
        spent = self._settings.ci_alpha if self._settings.constant_effect else 0.0
        self._level = (self._settings.alpha - spent) / len(self._settings.sides)
        self._single = -float(ndtri(self._level))

    @property
    def possible(self) -> bool:
        """On the whole line, some τ always fits a subgroup."""
        return self._settings.ci_alpha > 0 or not self._settings.constant_effect

    def evidence(self, row: int, gamma: float) -> tuple[float, int]:
        """The subgroup's own deviate on its stronger side, and that side."""
        if row not in self._groups.family:
            return -np.inf, GREATER
        alone, sides = self._groups.alone(row), self._settings.sides
        if not self._settings.constant_effect:
            both = alone.effect_deviates(gamma)
            return max((both[side], side) for side in sides)
        gap = alone.point - self._groups.alone(None).point
        side = GREATER if gap > 0 else LESS
        if side not in sides or not abs(gap) > 0:
            return -np.inf, side
        end = self._groups.alone(None).limit(gamma, 1 - side, two_sided(self._settings.ci_alpha))
        return self._beyond(alone, end, side, gamma), side

    def _beyond(self, alone: Alone, end: float, side: int, gamma: float) -> float:
        """The deviate at the nearest end of the interval for the overall effect."""
        analysis = self._groups.analysis
        if not abs(end) < analysis.measure.widest or analysis.pooled is None:
            return -np.inf
        # With ties, the overall effect may lie inside the jump that ends the interval.
        outside = end + (1 if side == GREATER else -1) * analysis.axis.nudge
        moments = alone.statistic.moments(end, gamma)
        if analysis.measure.sees_outliers:
            sizes = alone.statistic.sizes(end), float(analysis.pooled.sizes(end)[0])
            total = analysis.pooled.moments(end, gamma).variance
            moments = moments._replace(
                variance=with_pooled_spread(moments.variance, sizes[0], total, sizes[1])
            )
        found = (
            [moments]
            if analysis.measure.additive
            else [moments, alone.statistic.plateau(outside, gamma).moments]
        )
        return min(deviate_of(one, side) for one in found)

    def flags(self, row: int, gamma: float) -> tuple[bool, bool]:
        """Whether it departs on its own, and whether it does allowing for all the subgroups."""
        (value, side), family = self.evidence(row, gamma), self._groups.family
        if value < self._single:
            return False, False
        # Bonferroni's value often settles it, and costs no integral.
        sure = value > -ndtri(self._level / len(family))
        return True, bool(
            sure or self._groups.largest(family, side, gamma).sf(value) <= self._level
        )

    def sensitivity_value(self, row: int) -> float:
        """The largest Γ at which it departs on its own."""
        n_sets = max(int(self._groups.analysis.sizes[row]), 1)
        return sensitivity_value(lambda gamma: self.evidence(row, gamma)[0] - self._single, n_sets)
