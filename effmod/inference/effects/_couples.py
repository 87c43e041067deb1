"""The odds ratio and the hazard ratio within sets, from who fails first in each couple.

The numerator counts a set's treated-control couples in which the treated member is seen to fail
first, and the denominator the reverse, both over the set's size. With one time for everyone, that
is Mantel and Haenszel's odds ratio. For pairs it is the stratified Cox estimate.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from effmod.data._errors import InputError
from effmod.data._sets import MatchedSets
from effmod.data._types import Bools, Floats, Ints
from effmod.inference.effects._equation import Equation, Terms
from effmod.inference.effects._events import as_events, has_two_values, looks_binary
from effmod.inference.effects._statistic import Axis


@dataclass(frozen=True)
class HazardRatio(Equation):
    effect = "hazard_ratio"
    is_ratio = True

    @classmethod
    def of(cls, sets: MatchedSets) -> Self:
        return cls()

    @property
    def adjustable(self) -> bool:
        return False

    @property
    def sees_outliers(self) -> bool:
        return False

    def variance_is_implied(self, sizes: Ints) -> Bools:
        """Given that one member of a pair failed first, which one is a toss with odds θ."""
        return sizes == 2

    def failures(self, sets: MatchedSets) -> tuple[Ints, Bools]:
        """Each member's place in time, and whether it ended in the event."""
        assert sets.events is not None
        # Someone censored at the time of an event was still at risk then.
        return 2 * np.unique(sets.values, return_inverse=True)[1] + ~sets.events, sets.events

    def terms(self, sets: MatchedSets) -> Terms:
        sizes, starts = sets.sizes, sets.offsets[:-1]
        earlier, later = _orderings(*self.failures(sets), sets)
        lone_first, lone_last = earlier[starts] / sizes, later[starts] / sizes
        a = np.where(sets.lone_treated, lone_first, lone_last)
        b = np.where(sets.lone_treated, lone_last, lone_first)
        return Terms(a, b, np.add.reduceat((earlier - later) ** 2.0, starts) / sizes**3.0)

    def differences(self, sets: MatchedSets) -> Floats:
        """The share of the couples in which the treated failed first, less the reverse."""
        a, b, _ = self.terms(sets)
        return (a - b) * sets.sizes / (sets.sizes - 1)

    def informative(self, sets: MatchedSets, tau: float, axis: Axis) -> Bools:
        return self.terms(sets).implied > 0


@dataclass(frozen=True)
class OddsRatio(HazardRatio):
    effect = "odds_ratio"

    @classmethod
    def of(cls, sets: MatchedSets) -> Self:
        if not (has_two_values(sets) if sets.has_outcomes else looks_binary(sets)):
            raise InputError(
                "effect='odds_ratio' needs an outcome with two values, such as 0 and 1. For counts "
                "and costs, use effect='ratio'."
            )
        return cls()

    def prepare(self, sets: MatchedSets) -> MatchedSets:
        return as_events(sets)

    def variance_is_implied(self, sizes: Ints) -> Bools:
        """Given a set's number of events, a common odds ratio fixes the variance."""
        return np.ones(len(sizes), bool)

    def failures(self, sets: MatchedSets) -> tuple[Ints, Bools]:
        highest = np.repeat(np.maximum.reduceat(sets.values, sets.offsets[:-1]), sets.sizes)
        return (sets.values < highest).astype(int), sets.values == highest


def _orderings(places: Ints, events: Bools, sets: MatchedSets) -> tuple[Ints, Ints]:
    """For each member, how many of the others it is seen to fail before, and after."""
    if sets.all_pairs:
        first = events & (places < places.reshape(-1, 2)[:, ::-1].ravel())
        return first.astype(int), first.reshape(-1, 2)[:, ::-1].ravel().astype(int)
    sizes = sets.sizes
    origins = np.repeat(np.arange(sets.n_sets) * (int(places.max()) + 1), sizes)
    keys = origins + places
    everyone, failed = np.sort(keys), np.sort(keys[events])
    earlier = events * (np.repeat(sets.offsets[1:], sizes) - everyone.searchsorted(keys, "right"))
    return earlier, failed.searchsorted(keys) - failed.searchsorted(origins)
