"""The search of `SubmaxTree`: the cuts and trends of every covariate at a node, tested together."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtr

from effmod._progress import progress
from effmod.data._sets import MatchedSets
from effmod.data._types import Bools, Floats, Ints
from effmod.discovery._bins import Binned, Step, ordered_cuts, partitions
from effmod.discovery._person_cuts import CutTester, cut_tester
from effmod.inference._claims import SplitTest
from effmod.inference._decision import CriticalTest
from effmod.inference._estimates import LARGEST_Z, Contrast, SubgroupEstimate, two_sided
from effmod.inference._statistic import GREATER, LESS, Axis, unskewed
from effmod.inference.measures._measure import Measure
from effmod.inference.measures._people import common_effect, scorer_of, shared_measure
from effmod.inference.normal._cuts import MaxOfCuts
from effmod.inference.normal._overlapping import Singles
from effmod.inference.normal._sign_flips import Flippable, effective_counts
from effmod.inference.normal._squares import Equivalent, equivalent_deviate

# Under bias a candidate costs a search of its own, so only the clearest few of a kind are tried.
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
# Below this correlation with a split, a covariate can account for under a tenth of its chi-square.
_RELATED = 0.3
# A deviate within this of its critical value overstates its mean by a tenth or more, at the median.
_ONLY_JUST = 1.0

#: A factor with many levels has no order, and its trend is the chi-square between them.
Kind: TypeAlias = Literal["cut", "trend", "omnibus"]
#: The kinds' shares of the level under search="all", chosen on `benchmarks.modifiers`.
SHARES: dict[Kind, float] = {"cut": 1.0, "trend": 2.0, "omnibus": 1.0}
#: A sum of squares of deviates: its terms' weighted totals, deviates, and values in each bin.
_Squares: TypeAlias = tuple[Singles, Floats, list[tuple[str, Floats]]]


class Candidate(NamedTuple):
    """A covariate's best cut, its trend, or the omnibus test; with the null of the whole search."""

    #: For the omnibus test, the covariate that adds most to it.
    binned: Binned
    #: For a cut, the bins on its left.
    left: Bools
    counts: Floats
    deviate: float
    distribution: MaxOfCuts
    #: The node's share of all the sets, and so of the level.
    share: float
    #: Where the effect is higher: the sum of these covariates' values by bin. Then the deviate of
    #: the scores along that direction.
    terms: tuple[tuple[str, Floats], ...]
    along: float
    kind: Kind = "cut"
    #: For a sum of squares, its value and its law.
    squares: tuple[float, Equivalent] | None = None

    @property
    def name(self) -> str:
        return self.binned.column.name

    @property
    def rises(self) -> bool:
        """For a number's trend, whether the effect is higher at its higher values."""
        values = self.terms[0][1]
        return bool(values[self.binned.n_known - 1] > values[0])

    def direction(self, codes: Sequence[Ints]) -> Floats:
        """The sum of its terms, from each one's bin in some rows."""
        terms = (values[bins] for bins, (_, values) in zip(codes, self.terms, strict=True))
        return sum(terms, np.zeros(len(codes[0])))

    @property
    def log_tail(self) -> float:
        return self.distribution.log_tail(self.deviate)

    def pvalue(self, deviate: float | None = None) -> float:
        """That of its own deviate or another, scaled so that it is compared with all of alpha."""
        tail = self.distribution.sf(self.deviate if deviate is None else deviate)
        return min(tail / self.share, 1.0)

    def passes(self, alpha: float) -> bool:
        return self.distribution.is_beyond(self.deviate, alpha * self.share)

    def only_just(self, alpha: float) -> bool:
        """Whether it passed so narrowly that its size is likely overstated."""
        return not self.distribution.is_beyond(self.deviate - _ONLY_JUST, alpha * self.share)


class Candidates:
    """The tests at one node. `rows` are its sets, or its people, among those that were binned.

    The cuts are listed without the outcomes, so their largest deviate is a submax statistic and
    needs no holdout. With each side's sum of scores U and share of the slopes s, a cut's deviate
    is |s₂U₁ - s₁U₂| over its standard deviation; for people, see `_person_cuts`.

    With `trends`, each covariate's ranks are a candidate too, and so is the sum of the trends'
    squares. The least of the weighted p-values is referred to its own null distribution.

    References
    ----------
    Hothorn, Hornik and Zeileis, "Unbiased recursive partitioning: a conditional inference
    framework".
    Goeman, van de Geer and van Houwelingen, "Testing against a high dimensional alternative".
    """

    def __init__(
        self,
        columns: Sequence[Binned],
        rows: Ints,
        sets: MatchedSets,
        measure: Measure,
        fewest: int,
        axis: Axis | None = None,
        *,
        trends: bool = False,
    ) -> None:
        self.rows, self.sets, self.measure = rows, sets, measure
        self.columns = {binned.column.name: binned for binned in columns}
        self.fewest, self.axis, self.trends = fewest, axis, trends
        #: With no hidden bias: each covariate's best cut, and any trends and omnibus test.
        self.found: list[Candidate] = []
        #: What the flips need of each, by its distribution.
        self.flippable: dict[MaxOfCuts, Flippable] = {}
        #: By covariate, the values in each bin of all its cuts and its trend, and their deviates.
        self._offers: dict[str, tuple[Floats, Floats]] = {}
        #: By kind, the p-value of the best candidate after a new match, where one was needed.
        self.rechecks: dict[Kind, float] = {}
        #: Where the sets were made again, the search itself and its Γ.
        self.searched: tuple[Candidates, float] | None = None
        self.bundled, self._best = False, dict[tuple[float, Kind], Candidate | None]()
        self._contrasts: dict[MaxOfCuts, Contrast] = {}
        self.tau = self._by_flips() if measure.scores_people or trends else self._by_sidak()
        self.found.sort(key=lambda one: -round(one.deviate, 9))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_contrasts": {}}

    @property
    def cuts(self) -> list[Candidate]:
        return [one for one in self.found if one.kind == "cut"]

    def within(self, rows: Ints) -> "Candidates | None":
        """The cuts of a node below this one, if it can be split."""
        if len(rows) < 2 * self.fewest:
            return None
        columns = list(self.columns.values())
        return Candidates(columns, rows, self.sets, self.measure, self.fewest, self.axis)

    def moved(self, columns: Sequence[Binned], sets: MatchedSets, gamma: float) -> "Candidates":
        """The root's candidates on new sets of people, for estimates and for bias beyond Γ."""
        other = copy.copy(self)
        other.columns = {binned.column.name: binned for binned in columns}
        other.sets, other.rows, other.axis = (
            sets,
            np.arange(len(sets.values)),
            self.measure.axis(sets),
        )
        other.searched, other._best, other._contrasts = (self, gamma), {}, {}
        return other

    def _linearised(self) -> tuple[float, Floats, Floats]:
        assert self.measure.linearised is not None
        whole = len(self.rows) == self.sets.n_sets
        return self.measure.linearised(self.sets if whole else self.sets.take(self.rows))

    def _by_sidak(self) -> float:
        """Cuts of sets have a null in closed form, and covariates are taken as independent."""
        tau, r, slopes = self._linearised()
        terms = [slopes, r, r * r, *([r * r * r] if self.measure.sees_outliers else [])]
        offers = [_offer(binned, self.rows, terms, self.fewest) for binned in self.columns.values()]
        for binned, counts, lefts, deviates, null in filter(None, offers):
            null.n_covariates = len(offers) - offers.count(None)
            if len(lefts):
                self._add_cut(binned, counts, lefts, deviates, null)
        return tau

    def _add_cut(
        self, binned: Binned, counts: Floats, lefts: Bools, deviates: Floats, null: MaxOfCuts
    ) -> None:
        best, name = int(np.abs(deviates).round(9).argmax()), binned.column.name
        deviate, share = abs(float(deviates[best])), len(self.rows) / len(binned.codes)
        terms = ((name, np.where(lefts[best] == (deviates[best] > 0), 1.0, 0.0)),)
        cut = Candidate(binned, lefts[best], counts, deviate, null, share, terms, deviate)
        self.found.append(cut)
        self._offers[name] = lefts.astype(float), deviates

    def _by_flips(self) -> float:
        measure, sets = self.measure, self.sets
        if measure.model is None:
            tau, u, slopes = self._linearised()
            members, treated = sets.offsets.take(self.rows), np.zeros(len(u), bool)
        else:
            scorer, members, treated = scorer_of(
                measure.model, measure.set_model, sets, self.rows, measure.of_people
            )
            self.axis = self.axis or measure.axis(sets)
            if not np.isfinite(tau := common_effect(scorer, self.axis, measure.is_ratio)):
                return tau
            u, slopes, *_ = scorer(tau)
        owners = sets.owners.take(members)
        rows = members if measure.of_people else owners
        clusters = None if sets.cluster is None else sets.cluster[members]
        tested, self.bundled = cut_tester(
            u, slopes, treated, owners, clusters, not measure.sharp_null
        )
        # A person counts as their share of a set.
        n_arms, squares = 1 + bool(treated.any()), []
        shares = np.ones(1) if n_arms == 1 else 1 / sets.sizes[owners].clip(min=2)
        for binned in self.columns.values():
            bins = binned.codes.take(rows)
            codes = (bins if n_arms == 1 else 2 * bins + treated).astype(np.intp)
            arms = np.bincount(codes, minlength=n_arms * binned.n_bins).reshape(-1, n_arms)
            counts: Floats = arms.sum(axis=1) * shares[0]
            if np.ptp(shares):
                counts = np.bincount(bins, shares, binned.n_bins).astype(float)
            counts = counts.round(6)
            if has_many_levels(binned, counts):
                effects = np.bincount(bins, u) / np.maximum(np.bincount(bins, slopes), 1e-100)
                order = np.argsort(np.pad(effects, (0, len(counts) - len(effects))), kind="stable")
                chains = [ordered_cuts(order, counts, self.fewest, len(counts))]
            elif binned.bounds is None:
                chains = [partitions(counts, self.fewest)]
            else:
                chains = binned.chains(counts, self.fewest)
            enough = self.fewest // 3
            chains = [c[np.minimum(c @ arms, ~c @ arms).min(axis=1) >= enough] for c in chains]
            if any(map(len, chains)):
                squares += self._add_covariate(binned, counts, chains, tested, codes)
        if len(squares) > 1:
            leading = max(squares, key=lambda one: round(float(one[1] @ one[1]), 9))
            self._add_squares("omnibus", self.columns[leading[2][0][0]], squares)
        self._share_out()
        return tau

    def _add_covariate(
        self, binned: Binned, counts: Floats, chains: list[Bools], tested: CutTester, codes: Ints
    ) -> list[_Squares]:
        """Test its cuts and any trend. It returns what the trend adds to the omnibus test."""
        lefts, name, many = np.vstack(chains), binned.column.name, has_many_levels(binned, counts)
        shares, n_cuts = counts / counts.sum(), len(lefts)
        if not self.trends:
            terms, weights = np.zeros((0, len(counts))), np.zeros(0)
        elif binned.bounds is None:
            # So weighted, the levels' squares add up to their chi-square over its df.
            terms = np.eye(len(counts))[counts > 0]
            weights = np.sqrt((1 - shares[counts > 0]) / (len(terms) - 1))
        else:
            terms, weights = binned.ranks(lefts, counts)[None], np.ones(1)
        deviates, before, totals, (plain, factors) = tested(codes, np.vstack([lefts, terms]))
        null = MaxOfCuts([], levels=int(np.count_nonzero(counts)))
        if binned.bounds is not None:
            null = MaxOfCuts([c for c in np.split(before[:n_cuts], [len(chains[0])]) if len(c)])
        self._add_cut(binned, counts, lefts, deviates[:n_cuts], null)
        if not (many and self.trends):
            self.flippable[null] = null, None if many else totals[:, :n_cuts], None
        if not self.trends:
            return []
        own, centred = plain[n_cuts:], terms - (terms @ shares)[:, None]
        values = (weights**2 * own / np.sqrt((centred**2 @ shares).clip(min=1e-300))) @ centred
        scaled = totals[:, n_cuts:] * (weights * factors[n_cuts:]).astype(np.float32)
        squares = scaled, own * weights, [(name, values)]
        if many:
            self._add_squares("trend", binned, [squares])
        elif binned.bounds is not None and np.count_nonzero(counts[: binned.n_known]) > 2:
            null, z = MaxOfCuts([], levels=2), abs(float(deviates[-1]))
            trend = Candidate(binned, lefts[0], counts, z, null, 1.0, ((name, values),), z, "trend")
            self.found.append(trend)
            self.flippable[null] = null, totals[:, n_cuts:], None
            self._offers[name] = np.vstack([lefts, terms]), deviates
        return [squares]

    def _add_squares(self, kind: Kind, binned: Binned, parts: list[_Squares]) -> None:
        totals, deviates = (
            np.hstack([one[0] for one in parts]),
            np.hstack([one[1] for one in parts]),
        )
        law, q, null = equivalent_deviate(totals), float(deviates @ deviates), MaxOfCuts([], 2)
        along = q / (float(np.linalg.norm((totals * deviates).sum(axis=1))) or 1.0)
        terms, z = tuple(term for one in parts for term in one[2]), float(law(np.array(q)))
        nothing = np.zeros(0, bool), np.zeros(0)
        self.found.append(Candidate(binned, *nothing, z, null, 1.0, terms, along, kind, (q, law)))
        # Normal multipliers do move a row's own square.
        of_flips = equivalent_deviate(totals, flipped=False) if self.bundled else law
        self.flippable[null] = null, totals, of_flips

    def _share_out(self) -> None:
        """Give each test its weight. A covariate with no trend of its own gives that to its cut.

        The chi-square between many levels bounds their best cut, so those two have one weight.
        """
        cuts, trends = self.cuts, {one.name: one for one in self.found if one.kind == "trend"}
        tilts = {cut.name: min(cut.distribution.n_tests, _MOST_TESTS) ** _TILT for cut in cuts}
        total, weights = math.fsum(tilts.values()), []
        for one in self.found:
            own = {"cut": SHARES["cut"] * tilts[one.name] / total}
            own["trend"] = SHARES["trend"] / len(cuts) * self.trends
            if one.name not in trends or trends[one.name].squares:
                own = dict.fromkeys(own, sum(own.values()))
            weights.append(own.get(one.kind, SHARES["omnibus"]))
        for one, weight in zip(self.found, weights, strict=True):
            null = one.distribution
            null.weight = weight * len(weights) / math.fsum(weights)
            null.n_covariates, null.calibration = len(weights), self.effective_counts

    def effective_counts(self) -> tuple[Floats, Floats]:
        return self._knots

    @cached_property
    def _knots(self) -> tuple[Floats, Floats]:
        knots = effective_counts(list(self.flippable.values()), self.bundled)
        if self.found[0].share < 1:
            self.flippable = {}
        return knots

    def best(self, gamma: float, kind: Kind = "cut") -> Candidate | None:
        """The one of a kind with the least p-value. Ties go to the first column."""
        if (gamma, kind) not in self._best:
            self._best[gamma, kind] = self._find_best(gamma, kind)
        return self._best[gamma, kind]

    def _find_best(self, gamma: float, kind: Kind) -> Candidate | None:
        best, least = None, np.inf
        for one in self._leaders(gamma, kind):
            # No search has a smaller p-value than a single test, and bias only raises it.
            alone = math.log(2 / one.distribution.weight) + log_ndtr(-one.deviate)
            if (one.log_tail if gamma > 1 else alone) < least - 1e-9:
                one = self.under_bias(one, gamma)
                if (tail := one.log_tail) < least - 1e-9:
                    best, least = one, tail
        return best

    def _leaders(self, gamma: float, kind: Kind) -> list[Candidate]:
        """Those of a kind that are tried at this Γ."""
        found = [one for one in self.found if one.kind == kind]
        if gamma == 1:
            return found
        return sorted(found, key=lambda one: round(one.log_tail, 9))[:_LEADERS]

    def passed(self, gamma: float, alpha: float) -> dict[Kind, Candidate]:
        """The best of each kind, where it passes."""
        return {
            kind: one
            for kind in SHARES
            if self.rechecks.get(kind, 0.0) <= alpha
            and (one := self.best(gamma, kind))
            and one.passes(alpha)
        }

    def clearest(self, gamma: float) -> Candidate | None:
        """The candidate that decides the node's test."""
        found: list[Candidate] = []
        for kind in SHARES:
            # Bias only raises a p-value, so a kind that is behind without it stays behind.
            if gamma > 1 and found:
                least = min(map(self._doubt, found))[0]
                if all(self._doubt(one)[0] > least for one in self._leaders(gamma, kind)):
                    continue
            found += filter(None, [self.best(gamma, kind)])
        return min(found, key=self._doubt, default=None)

    def _doubt(self, one: Candidate) -> tuple[float, float]:
        return max(one.pvalue(), self.rechecks.get(one.kind, 0.0)), round(one.log_tail, 9)

    def test(self, gamma: float, alpha: float) -> CriticalTest:
        """The test of whether the effect differs at this node at all."""
        if (one := self.clearest(gamma)) is None:
            return CriticalTest(0.0, self.tau, alpha, [(0.0, MaxOfCuts([], 2))], blank=True)
        deviates, recheck = [(one.deviate, one.distribution)], self.rechecks.get(one.kind, 0.0)
        return CriticalTest(one.deviate, self.tau, alpha, deviates, recheck=recheck)

    def direction(self, one: Candidate) -> Floats:
        """A value for each row, which is higher where the candidate has the effect higher."""
        return one.direction([self.columns[name].codes[self.rows] for name, _ in one.terms])

    def contrast(
        self, one: Candidate, measure: Measure | None = None, sets: MatchedSets | None = None
    ) -> Contrast:
        """A cut's two sides. Along a direction g with mean 0, those with g < 0 and with g > 0.

        They are weighted by |g|, so that their contrast is the regression on g, rescaled. Another
        `measure` comes with the same `sets` as it prepared them.
        """
        axis, tau, g = self.axis, self.tau, self.direction(one)
        if measure is None or sets is None:
            measure, sets = self.measure, self.sets
        else:
            axis, tau = None, SubgroupEstimate(measure, sets).statistic.axis.centre
        if one.kind != "cut":
            weights = np.abs(g if measure.of_people else g.repeat(sets.sizes))
            weights *= 1.0 if sets.sampling_weight is None else sets.sampling_weight
            sets = replace(sets, sampling_weight=weights / (weights.mean() or 1.0))
            measure = measure if measure.scores_people else shared_measure(measure)
        sides = (SubgroupEstimate(measure, sets, self.rows[s], axis) for s in (g <= 0, g > 0))
        return Contrast(next(sides), next(sides), tau)

    def holds(self, one: Candidate, contrast: Contrast, gamma: float, alpha: float) -> bool:
        """Whether the candidate would pass, were this contrast its evidence."""
        return _shrunk(one, contrast.deviate(gamma), one.along).passes(alpha)

    def under_bias(self, one: Candidate, gamma: float) -> Candidate:
        """The candidate with the deviate of its sides' contrast, if that is smaller.

        Scores that are taken at one estimate will not do: bias moves that estimate too.
        """
        if self.searched:
            one = self.searched[0].under_bias(one, min(gamma, self.searched[1]))
            if gamma <= self.searched[1]:
                return one
        if not one.deviate or (gamma == 1 and not self._needs_floors(one)):
            return one
        if (contrast := self._contrasts.get(one.distribution)) is None:
            contrast = self.contrast(one)
            if gamma > 1:
                # A search over Γ comes back to the same few, and to the same values of τ.
                self._contrasts[one.distribution] = contrast
        agreed = False
        if gamma == 1 or one.squares:
            agreed = contrast.margin(1.0, max(_ALONE, _AGREEMENT * one.along)) > 0
        if gamma == 1 and agreed:
            return one
        deviate = contrast.deviate(gamma) * (one.kind == "cut" or contrast.estimate > 0)
        whole = contrast.deviate(1.0) if agreed and one.along < LARGEST_Z else one.along
        return _shrunk(one, deviate, whole)

    def _needs_floors(self, one: Candidate) -> bool:
        """Whether one that may pass must also hold as a single contrast, with no hidden bias.

        A few rare events with large weights can carry a cut. The contrast's floors see that. On a
        ratio's scale, so can sides that differ in risk and are unbalanced; it fits each its own.
        """
        measure = self.measure
        flipped = measure.scores_people or self.trends
        return flipped and not measure.sharp_null and one.passes(0.2)

    def rivals(self, winner: Candidate) -> list[str]:
        """The covariates that could stand in for the winner's, the likeliest first.

        One is a rival if a cut or trend of it has a correlation ρ with the winner, of at least 0.3,
        and its deviate falls short by under 1.96 standard errors of the difference, √(2 - 2ρ).
        """
        if winner.kind == "omnibus":
            return []
        if winner.squares:
            winner = next(cut for cut in self.cuts if cut.name == winner.name)
        g, shortfalls = self.direction(winner), {}
        g = (g - g.mean()) / (g.std() or 1.0) / len(g)
        for name, (values, deviates) in self._offers.items():
            if name != winner.name:
                codes = self.columns[name].codes[self.rows]
                shares = np.bincount(codes, minlength=values.shape[1]) / len(g)
                spreads = np.sqrt((values**2 @ shares - (values @ shares) ** 2).clip(min=1e-12))
                rho = values @ np.bincount(codes, g, len(shares)) / spreads
                errors = np.sqrt((2 - 2 * np.abs(rho)).clip(min=1e-4))
                short = ((winner.along - np.sign(rho) * deviates) / errors)[np.abs(rho) >= _RELATED]
                shortfalls[name] = round(short.min(initial=np.inf), 9)
        return sorted((n for n in shortfalls if shortfalls[n] < _ALONE), key=shortfalls.__getitem__)


def _shrunk(one: Candidate, deviate: float, whole: float) -> Candidate:
    """The candidate, where the deviate along its direction has fallen from `whole`.

    The root of a sum of squares is the largest sum along any direction, so it falls in proportion.
    """
    if one.squares:
        deviate = float(one.squares[1](np.array(one.squares[0] * (deviate / whole) ** 2)))
    return one._replace(deviate=min(one.deviate, deviate))


def has_many_levels(binned: Binned, counts: Floats) -> bool:
    return binned.bounds is None and int(np.count_nonzero(counts)) > _MOST_PARTITIONED


def _offer(
    binned: Binned, rows: Ints, terms: list[Floats], fewest: int
) -> tuple[Binned, Floats, Bools, Floats, MaxOfCuts] | None:
    """A covariate, its counts by bin, the bins left of each cut, their deviates and their null."""
    codes = binned.codes.take(rows).astype(np.intp)
    counts = np.bincount(codes, minlength=binned.n_bins).astype(np.float64)
    if counts.max() > len(codes) - fewest:
        return None
    sums = np.array([np.bincount(codes, term, binned.n_bins) for term in terms], dtype=float)
    sums[0] = sums[0].clip(min=0.0) / (sums[0].clip(min=0.0).sum() or 1.0)
    if binned.bounds is None:
        order = np.argsort(sums[1] / np.maximum(sums[0], 1e-100), kind="stable")
        lefts = ordered_cuts(order, counts, fewest, len(counts))
        search = MaxOfCuts([], levels=int(np.count_nonzero(counts)))
    else:
        if not (chains := [chain for chain in binned.chains(counts, fewest) if len(chain)]):
            return None
        lefts, search = np.vstack(chains), MaxOfCuts([chain @ sums[0] for chain in chains])
    return binned, counts, lefts, _deviates(sums @ lefts.T, sums @ ~lefts.T), search


def _deviates(first: Floats, second: Floats) -> Floats:
    """The evidence for a higher first side, from sums of slopes and of the scores' powers."""
    one, other = second[0], -first[0]
    excess = one * first[1] + other * second[1]
    own = one**2 * first[2] + other**2 * second[2]
    variance = np.maximum(own, (first[2] + second[2]) * first[0] * second[0])
    scale = np.divide(1, np.sqrt(variance), out=np.zeros(len(excess)), where=variance > 0)
    skewness = (
        (one * scale) ** 3 * first[3] + (other * scale) ** 3 * second[3] if len(first) > 3 else 0.0
    )
    return np.sign(excess) * unskewed(excess * scale, skewness)


def grow_tested(
    root: Candidates, gamma: float, alpha: float, max_leaves: int
) -> list[tuple[Step, Candidate]]:
    """Split a node while its p-value is at most its share of alpha, the clearest first.

    The nodes with a constant effect that are reached first are disjoint, so their levels add up to
    at most alpha.
    """
    made: list[tuple[Step, Candidate]] = []
    waiting: list[tuple[int, Ints, Candidate]] = []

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
    cuts: tuple[Candidate, ...]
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

    def limit_deviates(self, row: int) -> tuple[float, float]:
        """A subgroup's estimate is its parent's plus a share of the split's contrast.

        With w the parent's part of its variance, z² = w z²(parent) + (1 - w) r². That r is the
        search's critical value, or toward the parent the reach of `_conditional_reach` if more.
        """
        k = next(k for k, (_, *sides) in enumerate(self.comparisons) if row in sides)
        analysis, (_, first, second) = self.analysis, self.comparisons[k]
        cells, z = analysis.subgroups.comparisons, two_sided(self.alpha)
        parent = np.flatnonzero((cells == cells[first] + cells[second]).all(axis=1)).tolist()
        above = self.limit_deviates(parent[0]) if parent else (z, z)
        whole, own = (
            abs(one.limit(1.0, LESS, z) - one.limit(1.0, GREATER, z))
            for one in (
                analysis.estimate(parent[0]) if parent else analysis.overall,
                analysis.estimate(row),
            )
        )
        part = min(whole / own, 1.0) ** 2 if 0 < own < np.inf else 0.0
        reaches = [critical := max(self.critical_value(k), z)] * 2
        near = GREATER if (self.contrast(k).estimate > 0) == (row == second) else LESS
        reaches[near] = _conditional_reach(self.cuts[k].deviate, critical, self.alpha)
        low, high = np.sqrt(part * np.square(above) + (1 - part) * np.square(reaches)).tolist()
        return low, high

    def confirming_value(self, k: int, gamma: float) -> float:
        """The cut's deviate confirmed it, so the critical value is put on the contrast's scale.

        It stays at least that of a single contrast, wherever the contrast passes that.
        """
        own, alone = self.contrast(k).deviate(gamma), two_sided(self.alpha)
        scaled = self.critical_value(k) * min(own / self.cuts[k].deviate, 1.0)
        return max(scaled, alone * (own > alone + 1e-3))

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
            if cut.passes(self.alpha) and self.survives(k) and self._has_sign(k)
        ]
        return made if self._as_grown(gamma) else [k for k in super().passing(gamma) if k in made]

    def _has_sign(self, k: int) -> bool:
        """With heavy ties, estimates can differ while even the shortest interval holds 0."""
        return self.contrast(k).margin(1.0, 1e-3) > 0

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


def _conditional_reach(deviate: float, critical: float, alpha: float) -> float:
    """How far below a deviate its mean may lie, given that it passed; at least the critical value.

    The limit μ solves P(Z ≥ deviate | |Z| ≥ critical) = alpha / 2 for Z ~ N(μ, 1).

    References
    ----------
    Weinstein, Fithian and Benjamini, "Selection adjusted confidence intervals with more power to
    determine the sign".
    """

    def excess(mean: float) -> float:
        passing = ndtr(mean - critical) + ndtr(-mean - critical)
        return float(ndtr(mean - deviate) - alpha / 2 * passing)

    if deviate < critical or excess(deviate - critical) <= 0 or excess(-critical) >= 0:
        return critical
    return deviate - float(brentq(excess, -critical, deviate - critical))
