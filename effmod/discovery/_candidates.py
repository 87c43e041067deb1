"""Every cut of every covariate at one node, tested together.

The candidates are listed without the outcomes, so their largest deviate is a submax statistic and
needs no holdout. The frame is that of Hothorn, Hornik and Zeileis, "Unbiased recursive
partitioning: a conditional inference framework".
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from effmod.data._sets import MatchedSets
from effmod.data._types import Bools, Floats, Ints
from effmod.discovery._bins import Binned
from effmod.inference.claims._contrast import Contrast
from effmod.inference.claims._groups import Alone
from effmod.inference.effects._measure import Measure
from effmod.inference.normal._cuts import MaxOfCuts

_MOST_CUTS = 19
# Under bias a cut costs a search of its own, so only the clearest few covariates are tried.
_LEADERS = 3


class Cut(NamedTuple):
    """A covariate's best cut, and the distribution that allows for the whole search."""

    binned: Binned
    left: Bools
    counts: Floats
    deviate: float
    distribution: MaxOfCuts

    @property
    def log_tail(self) -> float:
        return self.distribution.log_tail(self.deviate)


class Candidates:
    """`rows` are the node's positions among the binned sets, and `sets` are the node's own."""

    def __init__(
        self, columns: list[Binned], rows: Ints, sets: MatchedSets, measure: Measure, fewest: int
    ) -> None:
        self._rows, self._sets, self._measure = rows, sets, measure
        self.tau, r, slopes = measure.linearised(sets)
        terms = [slopes, r, r * r, *([r * r * r] if measure.sees_outliers else [])]
        offered = [
            (binned, found) for binned in columns if (found := _offer(binned, rows, terms, fewest))
        ]
        #: Each covariate's best cut with no hidden bias, from the largest deviate down.
        self.cuts: list[Cut] = []
        for binned, (counts, sums, lefts, distribution) in offered:
            distribution.n_covariates = len(offered)
            if len(lefts):
                deviates = _deviates(sums @ lefts.T, sums @ ~lefts.T)
                best = int(deviates.round(9).argmax())
                self.cuts.append(
                    Cut(binned, lefts[best], counts, float(deviates[best]), distribution)
                )
        self.cuts.sort(key=lambda cut: -round(cut.deviate, 9))

    def best(self, gamma: float) -> Cut | None:
        """The cut with the least p-value. Ties go to the first column."""
        best, least = None, np.inf
        for cut in self.cuts if gamma == 1 else self._leaders():
            # No search has a smaller p-value than a single test, and bias only raises it.
            if np.log(2) + log_ndtr(-cut.deviate) < least - 1e-9:
                cut = self.under_bias(cut, gamma)
                if (tail := cut.log_tail) < least - 1e-9:
                    best, least = cut, tail
        return best

    def _leaders(self) -> list[Cut]:
        return sorted(self.cuts, key=lambda cut: round(cut.log_tail, 9))[:_LEADERS]

    def under_bias(self, cut: Cut, gamma: float) -> Cut:
        """The cut with the deviate of its sides' contrast, if that is smaller.

        Scores that are taken at one estimate will not do: bias moves that estimate too.
        """
        if gamma == 1 or not cut.deviate:
            return cut
        left = cut.left[cut.binned.codes[self._rows]]
        sides = (
            Alone(self._measure, self._sets.take(np.flatnonzero(side))) for side in (left, ~left)
        )
        contrast = Contrast(next(sides), next(sides), self.tau)
        return cut._replace(deviate=min(cut.deviate, contrast.deviate(gamma)))


def _offer(
    binned: Binned, rows: Ints, terms: list[Floats], fewest: int
) -> tuple[Floats, Floats, Bools, MaxOfCuts] | None:
    """A covariate's counts and sums by bin, the bins on the left of each cut, and their search."""
    codes = binned.codes.take(rows).astype(np.intp)
    counts = np.bincount(codes, minlength=binned.n_bins).astype(np.float64)
    if counts.max() > len(codes) - fewest:
        return None
    sums = np.array([np.bincount(codes, term, binned.n_bins) for term in terms], dtype=float)
    sums[0] = sums[0].clip(min=0.0) / (sums[0].clip(min=0.0).sum() or 1.0)
    if binned.bounds is None:
        order = np.argsort(sums[1] / np.maximum(sums[0], 1e-100), kind="stable")
        lefts = _cuts(order, counts, fewest, len(counts))
        return counts, sums, lefts, MaxOfCuts([], levels=int(np.count_nonzero(counts)))
    chains = [_cuts(order, counts, fewest, _MOST_CUTS) for order in _orders(binned, counts, fewest)]
    if not (chains := [chain for chain in chains if len(chain)]):
        return None
    return counts, sums, np.vstack(chains), MaxOfCuts([chain @ sums[0] for chain in chains])


def _orders(binned: Binned, counts: Floats, fewest: int) -> list[Ints]:
    """Missing values may go to either end, unless they are too few to be worth a second search."""
    rising = np.arange(binned.n_bins)
    both = binned.column.has_missing and 2 * counts[-1] >= fewest
    return [rising, np.roll(rising, 1)] if both else [rising]


def _cuts(order: Ints, counts: Floats, fewest: int, most: int) -> Bools:
    """The cuts of bins in this order that leave enough on both sides, thinned to quantiles."""
    before = counts[order].cumsum()
    total = before[-1]
    ends = np.flatnonzero((counts[order] > 0) & (before >= fewest) & (before <= total - fewest))
    if len(ends) > most:
        wanted = total * np.arange(1, most + 1) / (most + 1)
        ends = np.unique(ends[np.abs(before[ends] - wanted[:, None]).argmin(axis=1)])
    return np.argsort(order) <= ends[:, None]


def _deviates(first: Floats, second: Floats) -> Floats:
    """The evidence that two sides differ, from their sums of slopes and of the scores' powers."""
    one, other = second[0], -first[0]
    excess = one * first[1] + other * second[1]
    own = one**2 * first[2] + other**2 * second[2]
    variance = np.maximum(own, (first[2] + second[2]) * first[0] * second[0])
    scale = np.divide(1, np.sqrt(variance), out=np.zeros(len(excess)), where=variance > 0)
    deviates = np.abs(excess) * scale
    if len(first) < 4:
        return deviates
    # A skewed side that lacks its rare large scores looks both lower and quieter (Hall, "On the
    # removal of skewness by transformation").
    skewness = (one * scale) ** 3 * first[3] + (other * scale) ** 3 * second[3]
    return deviates / (1 + np.maximum(-np.sign(excess) * skewness, 0.0) * deviates / 3)
