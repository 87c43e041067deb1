"""The search of `SubmaxTree`: every cut of every covariate at a node, tested together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import log_ndtr

from effmod._progress import progress
from effmod.data._sets import MatchedSets
from effmod.data._types import Bools, Floats, Ints
from effmod.discovery._bins import Binned, Step
from effmod.discovery._person_cuts import cut_tester
from effmod.inference._claims import SplitTest
from effmod.inference._decision import CriticalTest
from effmod.inference._estimates import Contrast, SubgroupEstimate
from effmod.inference._statistic import Axis, unskewed
from effmod.inference.measures._measure import Measure
from effmod.inference.measures._people import common_effect, scorer_of
from effmod.inference.normal._cuts import MaxOfCuts
from effmod.inference.normal._overlapping import Singles
from effmod.inference.normal._sign_flips import effective_counts

# Cuts at the twentieths; finer ones add tests faster than they add power.
_MOST_CUTS = 19
# Under bias a cut costs a search of its own, so only the clearest few covariates are tried.
_LEADERS = 3
# Among people, a covariate's share of the level is its number of tests to this power, up to that
# of a number's 19 cuts. Equal shares starve numbers, and one critical value for all starves flags.
_TILT, _MOST_TESTS = 0.5, 12.0
# The critical value of one contrast at the 5% level.
_ALONE = 1.96
# A cut's deviate and its contrast's are nearly equal, unless the linearisation behind the cut has
# failed. Below this share of it, the contrast's is taken.
_AGREEMENT = 2 / 3
# Five levels have 15 partitions, about as many as a number has cuts. More are put in order.
_MOST_PARTITIONED = 5

#: A covariate, its counts by bin, the bins on the left of each cut, their deviates and their null.
_Offer: TypeAlias = tuple[Binned, Floats, Bools, Floats, MaxOfCuts]


class Cut(NamedTuple):
    """A covariate's best cut, and the distribution that allows for the whole search."""

    binned: Binned
    left: Bools
    counts: Floats
    deviate: float
    distribution: MaxOfCuts
    #: The node's share of all the sets, and so of the level.
    share: float

    @property
    def log_tail(self) -> float:
        return self.distribution.log_tail(self.deviate)

    def pvalue(self, deviate: float | None = None) -> float:
        """That of its own deviate or another, scaled so that it is compared with all of alpha."""
        tail = self.distribution.sf(self.deviate if deviate is None else deviate)
        return min(tail / self.share, 1.0)

    def passes(self, alpha: float) -> bool:
        return self.distribution.is_beyond(self.deviate, alpha * self.share)


class Candidates:
    """The cuts at one node. `rows` are its sets, or its people, among those that were binned.

    The cuts are listed without the outcomes, so their largest deviate is a submax statistic and
    needs no holdout. With each side's sum of scores U and share of the slopes s, a cut's deviate
    is |s₂U₁ - s₁U₂| over its standard deviation; for people, see `_person_cuts`.

    References
    ----------
    Hothorn, Hornik and Zeileis, "Unbiased recursive partitioning: a conditional inference
    framework".
    """

    def __init__(
        self,
        columns: list[Binned],
        rows: Ints,
        sets: MatchedSets,
        measure: Measure,
        fewest: int,
        axis: Axis | None = None,
    ) -> None:
        self.rows, self._sets, self._measure = rows, sets, measure
        self._columns, self._fewest, self._axis = columns, fewest, axis
        self._flipped: list[tuple[MaxOfCuts, Singles | None]] = []
        self._bundled, self._best = False, dict[float, Cut | None]()
        search = self._of_people if measure.scores_people else self._of_sets
        self.tau, offered = search(columns, fewest)
        #: Each covariate's best cut with no hidden bias, from the largest deviate down.
        self.cuts: list[Cut] = []
        for binned, counts, lefts, deviates, distribution in offered:
            distribution.n_covariates = len(offered)
            if len(lefts):
                best = int(deviates.round(9).argmax())
                deviate, share = float(deviates[best]), len(rows) / len(binned.codes)
                self.cuts.append(Cut(binned, lefts[best], counts, deviate, distribution, share))
        self.cuts.sort(key=lambda cut: -round(cut.deviate, 9))

    def within(self, rows: Ints) -> "Candidates | None":
        """Those of a node below this one, if it can be split."""
        if len(rows) < 2 * self._fewest:
            return None
        return Candidates(self._columns, rows, self._sets, self._measure, self._fewest, self._axis)

    def _of_sets(self, columns: list[Binned], fewest: int) -> tuple[float, list[_Offer]]:
        measure, sets = self._measure, self._sets
        assert measure.linearised is not None
        tau, r, slopes = measure.linearised(
            sets.take(self.rows) if len(self.rows) < sets.n_sets else sets
        )
        terms = [slopes, r, r * r, *([r * r * r] if measure.sees_outliers else [])]
        offers = (_offer(binned, self.rows, terms, fewest) for binned in columns)
        return tau, [offer for offer in offers if offer]

    def _of_people(self, columns: list[Binned], fewest: int) -> tuple[float, list[_Offer]]:
        measure, sets = self._measure, self._sets
        assert measure.model is not None
        scorer, members, treated = scorer_of(
            measure.model, measure.set_model, sets, self.rows, measure.of_people
        )
        self._axis = self._axis or measure.axis(sets)
        if not np.isfinite(tau := common_effect(scorer, self._axis, measure.is_ratio)):
            return tau, []
        (u, slopes, *_), owners = scorer(tau), sets.owners.take(members)
        rows = members if measure.of_people else owners
        clusters = None if sets.cluster is None else sets.cluster[members]
        tested, self._bundled = cut_tester(
            u, slopes, treated, owners, clusters, not measure.sharp_null
        )
        # A person counts as their share of a set.
        n_arms, offers = 1 + bool(treated.any()), []
        shares = np.ones(1) if n_arms == 1 else 1 / sets.sizes[owners]
        unequal = bool(np.ptp(shares))
        for binned in columns:
            bins = binned.codes.take(rows)
            codes = (bins if n_arms == 1 else 2 * bins + treated).astype(np.intp)
            arms = np.bincount(codes, minlength=n_arms * binned.n_bins).reshape(-1, n_arms)
            counts: Floats = arms.sum(axis=1) * shares[0]
            if unequal:
                counts = np.bincount(bins, shares, binned.n_bins).astype(float)
            counts = counts.round(6)
            many = binned.bounds is None and np.count_nonzero(counts) > _MOST_PARTITIONED
            if many:
                effects = np.bincount(bins, u) / np.maximum(np.bincount(bins, slopes), 1e-100)
                order = np.argsort(np.pad(effects, (0, len(counts) - len(effects))), kind="stable")
                chains = [_cuts(order, counts, fewest, len(counts))]
            elif binned.bounds is None:
                chains = [_partitions(counts, fewest)]
            else:
                orders = _orders(binned, counts, fewest)
                chains = [_cuts(order, counts, fewest, _MOST_CUTS) for order in orders]
            chains = [c[np.minimum(c @ arms, ~c @ arms).min(axis=1) >= fewest // 3] for c in chains]
            if not len(lefts := np.vstack(chains)):
                continue
            deviates, before, totals = tested(codes, lefts)
            if binned.bounds is None:
                search = MaxOfCuts([], levels=int(np.count_nonzero(counts)))
            else:
                search = MaxOfCuts([c for c in np.split(before, [len(chains[0])]) if len(c)])
            search.calibration = self.effective_counts
            self._flipped.append((search, None if many else totals))
            offers.append((binned, counts, lefts, deviates, search))
        weights = [min(search.n_tests, _MOST_TESTS) ** _TILT for *_, search in offers]
        for (*_, search), weight in zip(offers, weights, strict=True):
            search.weight = weight * len(weights) / math.fsum(weights)
        return tau, offers

    def effective_counts(self) -> tuple[Floats, Floats]:
        return self._knots

    @cached_property
    def _knots(self) -> tuple[Floats, Floats]:
        knots, self._flipped = effective_counts(self._flipped, self._bundled), []
        return knots

    def best(self, gamma: float) -> Cut | None:
        """The cut with the least p-value. Ties go to the first column."""
        if gamma not in self._best:
            self._best[gamma] = self._find_best(gamma)
        return self._best[gamma]

    def _find_best(self, gamma: float) -> Cut | None:
        best, least = None, np.inf
        for cut in self.cuts if gamma == 1 else self._leaders():
            # No search has a smaller p-value than a single test, and bias only raises it.
            if np.log(2) + log_ndtr(-cut.deviate) < least - 1e-9:
                cut = self.under_bias(cut, gamma)
                if (tail := cut.log_tail) < least - 1e-9:
                    best, least = cut, tail
        return best

    def test(self, gamma: float, alpha: float) -> CriticalTest:
        """The test of whether the effect differs at this node at all."""
        if (cut := self.best(gamma)) is None:
            return CriticalTest(0.0, self.tau, alpha, [(0.0, MaxOfCuts([], 2))], blank=True)
        return CriticalTest(cut.deviate, self.tau, alpha, [(cut.deviate, cut.distribution)])

    def _leaders(self) -> list[Cut]:
        return sorted(self.cuts, key=lambda cut: round(cut.log_tail, 9))[:_LEADERS]

    def under_bias(self, cut: Cut, gamma: float) -> Cut:
        """The cut with the deviate of its sides' contrast, if that is smaller.

        Scores that are taken at one estimate will not do: bias moves that estimate too.
        """
        if not cut.deviate or (gamma == 1 and not self._needs_floors(cut)):
            return cut
        left = cut.left[cut.binned.codes[self.rows]]
        measure, sets, axis = self._measure, self._sets, self._axis
        sides = (SubgroupEstimate(measure, sets, self.rows[s], axis) for s in (left, ~left))
        contrast = Contrast(next(sides), next(sides), self.tau)
        if gamma == 1 and contrast.margin(1.0, max(_ALONE, _AGREEMENT * cut.deviate)) > 0:
            return cut
        return cut._replace(deviate=min(cut.deviate, contrast.deviate(gamma)))

    def _needs_floors(self, cut: Cut) -> bool:
        """Whether a cut that may pass must also hold as a single contrast, with no hidden bias.

        A few rare events with large weights can carry a cut. The contrast's floors see that. On a
        ratio's scale, so can sides that differ in risk and are unbalanced; it fits each its own.
        """
        measure = self._measure
        return measure.scores_people and not measure.sharp_null and cut.passes(0.2)


def _offer(binned: Binned, rows: Ints, terms: list[Floats], fewest: int) -> _Offer | None:
    codes = binned.codes.take(rows).astype(np.intp)
    counts = np.bincount(codes, minlength=binned.n_bins).astype(np.float64)
    if counts.max() > len(codes) - fewest:
        return None
    sums = np.array([np.bincount(codes, term, binned.n_bins) for term in terms], dtype=float)
    sums[0] = sums[0].clip(min=0.0) / (sums[0].clip(min=0.0).sum() or 1.0)
    if binned.bounds is None:
        order = np.argsort(sums[1] / np.maximum(sums[0], 1e-100), kind="stable")
        lefts = _cuts(order, counts, fewest, len(counts))
        search = MaxOfCuts([], levels=int(np.count_nonzero(counts)))
    else:
        chains = [_cuts(o, counts, fewest, _MOST_CUTS) for o in _orders(binned, counts, fewest)]
        if not (chains := [chain for chain in chains if len(chain)]):
            return None
        lefts, search = np.vstack(chains), MaxOfCuts([chain @ sums[0] for chain in chains])
    return binned, counts, lefts, _deviates(sums @ lefts.T, sums @ ~lefts.T), search


def _partitions(counts: Floats, fewest: int) -> Bools:
    """Every way to part a factor's levels in two that leaves enough on both sides."""
    levels = np.flatnonzero(counts)[1:]
    lefts = np.zeros((2 ** len(levels) - 1, len(counts)), dtype=bool)
    lefts[:, levels] = np.arange(1, len(lefts) + 1)[:, None] >> np.arange(len(levels)) & 1
    return lefts[np.minimum(lefts @ counts, ~lefts @ counts) >= fewest]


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
    skewness = (
        (one * scale) ** 3 * first[3] + (other * scale) ** 3 * second[3] if len(first) > 3 else 0.0
    )
    return unskewed(excess * scale, skewness)


def grow_tested(
    root: Candidates, gamma: float, alpha: float, max_leaves: int
) -> list[tuple[Step, Cut]]:
    """Split a node while its p-value is at most its share of alpha, the clearest first.

    The nodes with a constant effect that are reached first are disjoint, so their levels add up to
    at most alpha.
    """
    made: list[tuple[Step, Cut]] = []
    waiting: list[tuple[int, Ints, Cut]] = []

    def consider(node: int, found: Candidates | None) -> None:
        if found and (cut := found.best(gamma)) and cut.passes(alpha):
            waiting.append((node, found.rows, cut))

    consider(0, root)
    for t in progress(range(max_leaves - 1), "Growing the tree", unit="split"):
        if not waiting:
            break
        clarity = [cut.log_tail - np.log(cut.share) for *_, cut in waiting]
        node, rows, cut = waiting.pop(int(np.argmin(clarity)))
        made.append((Step(node, *cut[:3]), cut))
        left = cut.left.take(cut.binned.codes.take(rows))
        for k, side in enumerate((left, ~left) if t + 2 < max_leaves else ()):
            consider(2 * t + 1 + k, root.within(rows.compress(side)))
    return made


@dataclass(frozen=True, eq=False)
class SearchedSplitTest(SplitTest):
    """Splits that the outcomes chose: each must pass the critical value of its own search.

    At a node with n of the N sets, that is the c at which the search's largest deviate has the
    tail alpha · n / N. The split's interval takes the same c.

    References
    ----------
    Miller and Siegmund, "Maximally selected chi square statistics".
    """

    #: The cut behind each comparison, and the measure that it was found with.
    cuts: tuple[Cut, ...]
    grown_with: Measure

    def critical_value(self, k: int, passed: Sequence[int] = ()) -> float:
        return self.cuts[k].distribution.isf(self.alpha * self.cuts[k].share)

    def critical_value_above(self, row: int) -> float:
        """The largest among the searches that led to a subgroup, which its effect must pass."""
        cells = self.analysis.subgroups.comparisons
        return max(
            self.critical_value(k)
            for k, (_, first, second) in enumerate(self.comparisons)
            if cells[row] @ (1 - cells[first] - cells[second]) == 0
            and cells[row].sum() < cells[[first, second]].sum()
        )

    @property
    def _own_scale(self) -> bool:
        return self.analysis.measure is self.grown_with

    def _as_grown(self, gamma: float) -> bool:
        """Whether the test that made a split speaks for it, rather than its contrast."""
        return self._own_scale and gamma <= self.analysis.settings.gamma

    def passing(self, gamma: float) -> list[int]:
        made = [
            k
            for k, cut in enumerate(self.cuts)
            if cut.passes(self.alpha) and self.survives(k) and abs(self.contrast(k).estimate) > 0
        ]
        return made if self._as_grown(gamma) else [k for k in super().passing(gamma) if k in made]

    def passes(self, k: int, gamma: float) -> bool:
        return k in self.passing(gamma)

    def pvalues(self, gamma: float, wanted: Sequence[int]) -> Floats:
        adjusted = np.ones(len(self.cuts))
        for k in wanted:
            cut, z = (
                self.cuts[k],
                np.inf if self._as_grown(gamma) else self.contrast(k).deviate(gamma),
            )
            adjusted[k] = cut.pvalue(min(z, cut.deviate) if self._own_scale else z)
        return adjusted

    @cached_property
    def sensitivity_values(self) -> Floats:
        values = np.full(len(self.cuts), np.nan)
        for k in self.passing(1.0):
            found = self.contrast(k).sensitivity_value(self.critical_value(k))
            values[k] = np.fmax(found, self.analysis.settings.gamma if self._own_scale else np.nan)
        return values
