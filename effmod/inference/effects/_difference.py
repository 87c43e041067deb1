"""The average effect on the treated, for numbers, counts and 0/1 outcomes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from effmod.data._sets import MatchedSets
from effmod.data._types import Floats, Ints
from effmod.inference.effects._equation import Equation, Terms
from effmod.inference.effects._ties import distinct_values


@dataclass(frozen=True)
class Difference(Equation):
    effect = "difference"
    #: The step of which all outcomes differ by multiples, as counts do; 0 if there is none.
    unit: float = 0.0

    @classmethod
    def of(cls, sets: MatchedSets) -> "Difference":
        return cls(_unit(sets.values))

    def terms(self, sets: MatchedSets) -> Terms:
        weights = sets.n_treated.astype(float)
        return Terms(weights * self.differences(sets), weights, weights * weights)

    def least_variance(self, tau: float, sizes: Ints) -> Any:
        """Whole numbers can average to a fraction only by varying.

        Without this floor, a subgroup with no events would have the interval [0, 0].
        """
        if not self.unit:
            return 0.0
        step = self.unit / (sizes - 1)
        fraction = tau / step % 1.0
        return step * step * fraction * (1 - fraction)


def _unit(values: Floats) -> float:
    distinct, _ = distinct_values(values, 1e-12 * float(np.abs(values).max()))
    if len(distinct) < 2:
        # Where nothing happened to anyone, it may still have been an event.
        return float(distinct[0] in (0, 1))
    unit = float(np.diff(distinct).min())
    steps = (distinct - distinct[0]) / unit
    return unit if steps[-1] < 1e6 and np.abs(steps - steps.round()).max() < 1e-6 else 0.0
