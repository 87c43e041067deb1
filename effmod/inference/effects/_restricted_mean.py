"""The gain in mean survival time up to a horizon, by jackknife pseudo-values."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from effmod.data._errors import InputError
from effmod.data._sets import MatchedSets
from effmod.data._types import Bools, Floats, Ints
from effmod.inference.effects._difference import Difference


@dataclass(frozen=True)
class RestrictedMean(Difference):
    """The difference, with each time replaced by its share of the pooled Kaplan-Meier area."""

    effect = "restricted_mean"
    horizon: float = np.inf

    @classmethod
    def up_to(cls, horizon: float, sets: MatchedSets) -> "RestrictedMean":
        assert sets.events is not None
        for arm, name in ((True, "treated"), (False, "controls")):
            times, events = sets.values[sets.treated == arm], sets.events[sets.treated == arm]
            last = float(times.max())
            # An arm in which everyone left has failed is known to stay at 0.
            if horizon > last and not (
                events[times == last].all() and horizon <= sets.values.max()
            ):
                raise InputError(
                    f"The horizon, {horizon:g}, is past the follow-up, which for the {name} ends "
                    f"at {last:g}. Choose a time at which both arms still have people at risk."
                )
        return cls(horizon=horizon)

    @property
    def arguments(self) -> dict[str, str]:
        return super().arguments | {"horizon": repr(self.horizon)}

    def prepare(self, sets: MatchedSets) -> MatchedSets:
        return replace(sets, values=self.baseline_target(sets.values, sets.events), events=None)

    def baseline_target(self, outcomes: Floats, events: Bools | None) -> Floats:
        assert events is not None
        return pseudo_values(outcomes, events, self.horizon)


class Curve(NamedTuple):
    """A Kaplan-Meier curve, at each distinct time."""

    times: Floats
    at_risk: Floats
    failed: Floats
    survival: Floats
    #: Each person's position among the times.
    place: Ints


def kaplan_meier(times: Floats, events: Bools, weights: Floats | None = None) -> Curve:
    weights = np.ones(len(times)) if weights is None else weights
    distinct, place = np.unique(times, return_inverse=True)
    at_risk = np.bincount(place, weights)[::-1].cumsum()[::-1].astype(float)
    failed = np.bincount(place, weights * events).astype(float)
    return Curve(distinct, at_risk, failed, np.cumprod(1 - failed / at_risk), place)


def pseudo_values(times: Floats, events: Bools, horizon: float) -> Floats:
    """n times the area under the curve, less n - 1 times the area without each person.

    Leaving someone out shrinks the risk sets up to their time, and changes no later factor.
    """
    events, times = events & (times < horizon), np.minimum(times, horizon)
    if (events | (times == horizon)).all():
        return times
    distinct, at_risk, failed, survival, place = kaplan_meier(times, events)
    widths, others = np.diff(distinct, append=horizon), np.maximum(at_risk - 1, 1)
    beyond = (survival * widths)[::-1].cumsum()[::-1]
    # The area from each time on, for a curve that stands at 1 there.
    tails = np.divide(beyond, survival, out=widths.copy(), where=survival > 0)
    without = np.concatenate([[1.0], np.cumprod(1 - failed / others)[:-1]])
    before = np.concatenate([[0.0], np.cumsum(without[1:] * widths[:-1])])
    after = without * tails
    left_out = (before + after * (1 - failed / others))[place] + events * (after / others)[place]
    return distinct[0] + beyond[0] + (len(times) - 1) * (beyond[0] - left_out)
