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
from effmod.inference.effects._equation import bias_weights
from effmod.inference.effects._measure import Measure
from effmod.inference.normal._cuts import MaxOfCuts

_MOST_CUTS = 19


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


class _Offer(NamedTuple):
    """One covariate's candidates: the bins on the left of each, a row per cut."""

    binned: Binned
    codes: Ints
    counts: Floats
    lefts: Bools
    shares: Floats
    distribution: MaxOfCuts


class Candidates:
    """`rows` are the node's positions among the binned sets, and `sets` are the node's own."""

    def __init__(
        self, columns: list[Binned], rows: Ints, sets: MatchedSets, measure: Measure, fewest: int
    ) -> None:
        self.tau, self._scores, slopes = measure.linearised(sets)
        self._sizes = 2 if sets.all_pairs else sets.sizes
        found = (
            self._offer(b, b.codes.take(rows).astype(np.intp), slopes, fewest) for b in columns
        )
        self._offers = [offer for offer in found if offer is not None]
        for offer in self._offers:
            offer.distribution.n_covariates = len(self._offers)

    def _offer(self, binned: Binned, codes: Ints, slopes: Floats, fewest: int) -> _Offer | None:
        counts = np.bincount(codes, minlength=binned.n_bins).astype(np.float64)
        if counts.max() > len(codes) - fewest:
            return None
        weights = np.bincount(codes, slopes, binned.n_bins).clip(min=0.0)
        weights /= weights.sum() or 1.0
        if binned.bounds is None:
            means = np.bincount(codes, self._scores, binned.n_bins) / np.maximum(weights, 1e-300)
            chains = [_cuts(np.argsort(means, kind="stable"), counts, fewest, len(counts))]
            distribution = MaxOfCuts([], levels=int(np.count_nonzero(counts)))
        else:
            chains = [
                _cuts(order, counts, fewest, _MOST_CUTS)
                for order in _orders(binned, counts, fewest)
            ]
            chains = [chain for chain in chains if len(chain)]
            if not chains:
                return None
            distribution = MaxOfCuts([chain @ weights for chain in chains])
        lefts = np.vstack(chains)
        return _Offer(binned, codes, counts, lefts, lefts @ weights, distribution)

    def cuts(self, gamma: float) -> list[Cut]:
        """Each covariate's best cut at this Γ."""
        r, (up, down) = self._scores, bias_weights(self._sizes, gamma)
        terms = [r, r * r]
        if gamma > 1:
            raised, lowered = r * np.where(r > 0, up, down), -r * np.where(r < 0, up, down)
            terms = [raised, up * down * r * r, lowered, raised**2, lowered**2]
        found = []
        for offer in self._offers:
            if len(offer.lefts):
                sums = np.array(
                    [np.bincount(offer.codes, term, offer.binned.n_bins) for term in terms]
                )
                deviates = _deviates(sums @ offer.lefts.T, sums @ ~offer.lefts.T, offer.shares)
                best = int(deviates.round(9).argmax())
                found.append(
                    Cut(
                        offer.binned,
                        offer.lefts[best],
                        offer.counts,
                        float(deviates[best]),
                        offer.distribution,
                    )
                )
        return found

    def best(self, gamma: float) -> Cut | None:
        """The cut with the least p-value. Ties go to the first column."""
        best, least = None, np.inf
        for cut in sorted(self.cuts(gamma), key=lambda cut: -round(cut.deviate, 9)):
            # No search has a smaller p-value than a single test.
            if np.log(2) + log_ndtr(-cut.deviate) >= least - 1e-9:
                break
            if (tail := cut.log_tail) < least - 1e-9:
                best, least = cut, tail
        return best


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


def _deviates(first: Floats, second: Floats, share: Floats) -> Floats:
    """The evidence that the sides' effects differ, from their sums and the first's share.

    At any common effect, the scores that are weighted against a rise on one side and against a fall
    on the other have a weighted sum whose mean is at most 0. So no search over τ is needed.
    """

    def worst(sums: Floats, raised: bool) -> tuple[Floats, Floats]:
        if len(sums) == 2:
            return (sums[0] if raised else -sums[0]), sums[1]
        return sums[0 if raised else 2], np.maximum(sums[1], sums[3 if raised else 4])

    best = np.zeros(len(share))
    for raised in (True, False):
        (one, spread), (other, rest) = worst(first, raised), worst(second, not raised)
        own = spread * (1 - share) ** 2 + rest * share**2
        variance = np.maximum(own, (spread + rest) * share * (1 - share))
        excess = one * (1 - share) + other * share
        best = np.maximum(
            best, np.divide(excess, np.sqrt(variance), out=0 * best, where=variance > 0)
        )
    return best
