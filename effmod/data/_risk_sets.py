"""Sums over the people at risk at each event."""

import numpy as np

from effmod.data._types import Bools, Floats, Ints


class RiskSets:
    """Censored times, with Efron's treatment of ties.

    The k-th of d tied events, counted from 0, sees everyone at risk less k/d of each of the d.
    Events are in order of time.

    References
    ----------
    Efron, "The efficiency of Cox's likelihood function for censored data".
    """

    def __init__(self, times: Floats, events: Bools) -> None:
        distinct, self._place = np.unique(times, return_inverse=True)
        self._events, self._n_times = events, len(distinct)
        self._tied = np.bincount(self._place[events], minlength=len(distinct))
        self._at = np.repeat(np.arange(len(distinct)), self._tied)
        first = (self._tied.cumsum() - self._tied)[self._at]
        self._gone = (np.arange(len(self._at)) - first) / self._tied[self._at]

    def at_risk(self, values: Floats) -> Floats:
        """For each event, the sum of some people's values over its risk set."""
        everyone = np.bincount(self._place, values, self._n_times)[::-1].cumsum()[::-1]
        return everyone[self._at] - self._gone * self._of_failed(values)[self._at]

    def mean_of_failed(self, values: Floats) -> Floats:
        """For each event, the mean value of those who failed at its time."""
        return self._of_failed(values)[self._at] / self._tied[self._at]

    def accumulated(self, steps: Floats) -> Floats:
        """For each person, the sum of the events' steps, as far as they were at risk for each."""
        total = np.bincount(self._at, steps, self._n_times).cumsum()[self._place]
        spared = np.bincount(self._at, self._gone * steps, self._n_times)
        return total - self._events * spared[self._place]

    def at_own_time(self, values: Floats) -> Floats:
        """For each person, the mean of the events' values at their own time; 0 if it has none."""
        sums = np.bincount(self._at, values, self._n_times)
        return (sums / np.maximum(self._tied, 1))[self._place]

    def expected(self, hazards: Floats) -> Floats:
        """Each person's expected number of events, given these relative hazards."""
        return hazards * self.accumulated(1 / self.at_risk(hazards))

    def _of_failed(self, values: Floats) -> Floats:
        return np.bincount(self._place, values * self._events, self._n_times).astype(float)


def kaplan_meier(
    times: Floats, events: Bools, weights: Floats | None = None
) -> tuple[Floats, Floats, Floats, Floats, Ints]:
    """The distinct times; at each, those at risk, the events and the curve; each person's place."""
    weights = np.ones(len(times)) if weights is None else weights
    distinct, place = np.unique(times, return_inverse=True)
    at_risk = np.bincount(place, weights)[::-1].cumsum()[::-1].astype(float)
    failed = np.bincount(place, weights * events).astype(float)
    return distinct, at_risk, failed, np.cumprod(1 - failed / at_risk), place
