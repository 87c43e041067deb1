"""Sums over the people at risk at each event."""

import numpy as np
from scipy import special

from effmod.data._types import Bools, Floats, Ints

# With this many events to each time at which there are any, times are periods such as years.
_GROUPED = 10


def are_grouped(times: Floats, events: Bools) -> bool:
    return 0 < _GROUPED * len(np.unique(times[events])) <= events.sum()


class RiskSets:
    """Censored times, with Efron's treatment of ties.

    The k-th of d tied events, counted from 0, sees everyone at risk less k/d of each of the d.
    Events are in order of time.

    References
    ----------
    Efron, "The efficiency of Cox's likelihood function for censored data".
    """

    def __init__(self, times: Floats, events: Bools) -> None:
        distinct, self.place = np.unique(times, return_inverse=True)
        self._events, self._n_times = events, len(distinct)
        self._tied = np.bincount(self.place[events], minlength=len(distinct))
        self._at = np.repeat(np.arange(len(distinct)), self._tied)
        first = (self._tied.cumsum() - self._tied)[self._at]
        self._gone = (np.arange(len(self._at)) - first) / self._tied[self._at]

    def at_risk(self, values: Floats) -> Floats:
        """For each event, the sum of some people's values over its risk set."""
        everyone = np.bincount(self.place, values, self._n_times)[::-1].cumsum()[::-1]
        return everyone[self._at] - self._gone * self.of_failed(values)[self._at]

    def mean_of_failed(self, values: Floats) -> Floats:
        """For each event, the mean value of those who failed at its time."""
        return self.of_failed(values)[self._at] / self._tied[self._at]

    def accumulated(self, steps: Floats) -> Floats:
        """For each person, the sum of the events' steps, as far as they were at risk for each."""
        total = np.bincount(self._at, steps, self._n_times).cumsum()[self.place]
        spared = np.bincount(self._at, self._gone * steps, self._n_times)
        return total - self._events * spared[self.place]

    def at_own_time(self, values: Floats) -> Floats:
        """For each person, the mean of the events' values at their own time; 0 if it has none."""
        sums = np.bincount(self._at, values, self._n_times)
        return (sums / np.maximum(self._tied, 1))[self.place]

    def expected(self, hazards: Floats) -> Floats:
        """Each person's expected number of events, given these relative hazards."""
        return hazards * self.accumulated(1 / self.at_risk(hazards))

    def surviving(self, values: Floats) -> Floats:
        """For each distinct time, the sum of the values of those who came through it."""
        later = np.bincount(self.place, values, self._n_times)[:0:-1].cumsum()[::-1]
        return np.append(later, 0.0) + np.bincount(self.place, values * ~self._events)

    def survived(self, steps: Floats) -> Floats:
        """For each person, the sum of the steps of the distinct times that they came through."""
        return np.append(0.0, steps.cumsum())[self.place + ~self._events]

    def grouped(self, hazards: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Each period's baseline hazard λ; and each event's score and information, for log λ.

        A person fails in a period with the chance 1 - exp(-x), where x is λ times their relative
        hazard. An event then has the score x / (exp(x) - 1), and coming through has -x.
        """
        failed = np.flatnonzero(self._events)
        at, h, w = self.place[failed], hazards[failed], weights[failed]
        spared = self.surviving(weights * hazards)
        # A period that no one came through says nothing.
        known = spared > 0
        start = np.maximum(spared + np.bincount(at, w * h / 2, self._n_times), 1e-300)
        steps = known * np.bincount(at, w, self._n_times) / start
        for _ in range(100):
            x = (steps[at] * h).clip(1e-300, 700.0)
            score = known[at] / special.exprel(x)
            information = score * (1 / special.exprel(-x) - 1)
            total, rate = (np.bincount(at, w * one, self._n_times) for one in (score, information))
            moves = (total - steps * spared) / np.maximum(rate + steps * spared, 1e-300)
            if np.abs(moves).max() < 1e-12:
                break
            steps = steps * np.exp(moves.clip(-2, 2))
        by_person = np.zeros((2, len(hazards)))
        by_person[:, failed] = score, information
        return steps, by_person[0], by_person[1]

    def of_failed(self, values: Floats) -> Floats:
        """For each distinct time, the sum of the values of those who failed at it."""
        return np.bincount(self.place, values * self._events, self._n_times).astype(float)


def kaplan_meier(
    times: Floats, events: Bools, weights: Floats | None = None
) -> tuple[Floats, Floats, Floats, Floats, Ints]:
    """The distinct times; at each, those at risk, the events and the curve; each person's place."""
    weights = np.ones(len(times)) if weights is None else weights
    distinct, place = np.unique(times, return_inverse=True)
    at_risk = np.bincount(place, weights)[::-1].cumsum()[::-1].astype(float)
    failed = np.bincount(place, weights * events).astype(float)
    return distinct, at_risk, failed, np.cumprod(1 - failed / (at_risk + (at_risk == 0))), place
