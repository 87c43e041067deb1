"""The ratio of means: a risk ratio, a rate ratio or a cost ratio."""

from dataclasses import dataclass

import numpy as np

from effmod.data._errors import InputError, counted
from effmod.data._sets import MatchedSets
from effmod.data._types import Bools
from effmod.inference.effects._equation import Equation, Terms
from effmod.inference.effects._events import as_events, has_two_values, looks_binary
from effmod.inference.effects._statistic import Axis


@dataclass(frozen=True)
class Ratio(Equation):
    effect = "ratio"
    is_ratio = True
    #: Whether the outcome has two values, of which the higher is the event.
    binary: bool
    #: The size of a typical outcome that is not 0.
    unit: float

    @classmethod
    def of(cls, sets: MatchedSets) -> "Ratio":
        if not sets.has_outcomes:
            raise InputError(
                "effect='ratio' needs the outcomes themselves, not their differences. Give a row "
                "per person, or a column each for the treated and the controls."
            )
        if negative := int((sets.values < 0).sum()):
            raise InputError(
                f"The outcome is negative for {counted(negative, 'matched subject')}, so a ratio "
                "of means has no meaning. Use effect='difference'."
            )
        if has_two_values(sets) and looks_binary(sets):
            return cls(binary=True, unit=1.0)
        arms = [sets.values[(sets.treated == arm) & (sets.values > 0)] for arm in (True, False)]
        return cls(False, min((float(arm.mean()) for arm in arms if len(arm)), default=1.0))

    def prepare(self, sets: MatchedSets) -> MatchedSets:
        return as_events(sets) if self.binary else sets

    def terms(self, sets: MatchedSets) -> Terms:
        """The controls' mean is moved by the gap between the two arms' baselines.

        Where an arm has only zeros, the null says that it could have had an event in the other
        arm's place. For 0/1 outcomes in pairs, that implies the whole variance.
        """
        (treated, control), weights = sets.arm_means(), sets.n_treated
        swapped = self.unit * (control / weights + treated / (sets.sizes - weights))
        implied = np.where((treated == 0) | (control == 0), weights * weights * swapped, 0.0)
        if sets.baseline is not None:
            control = control + np.subtract(*sets.arm_means(sets.baseline))
        return Terms(weights * treated, weights * control, implied)

    def informative(self, sets: MatchedSets, tau: float, axis: Axis) -> Bools:
        return np.maximum.reduceat(sets.values, sets.offsets[:-1]) > 0
