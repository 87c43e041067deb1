"""Choose a matched design by its balance and its precision. No outcome is read here."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from effmod._progress import progress, working
from effmod.baseline._balance import IMBALANCE
from effmod.data._errors import InputError, Note
from effmod.data._types import Bools, Floats, Hashes, Ints
from effmod.matching._balance import set_weights, standardised_rows
from effmod.matching._blocks import blocks_for
from effmod.matching._coded import coded_columns
from effmod.matching._matcher import MatchRecord, OptimalMatcher
from effmod.matching._order import _scramble

# Austin's width, in "Optimal caliper widths for propensity-score matching".
_CALIPER = {"propensity": 0.2}
#: The arguments of `OptimalMatcher` that are tried.
DESIGNS: tuple[dict[str, Any], ...] = (
    {},
    {"caliper": _CALIPER},
    {"n_controls": "full", "caliper": _CALIPER},
    {"n_controls": "full", "distance": "propensity"},
)
# A design must keep the first share of the treated, and is preferred if it keeps the second.
_ENOUGH, _NEARLY_ALL = 0.75, 0.9
# The first figure of a design's rank, after those that are balanced to 0.1 (0) or by chance (1).
_TOO_FEW, _UNBALANCED = 2, 3
# The chance that a randomised study would be called out of balance.
_CHANCE = 0.05
# Where this share of the matched have an unmatched twin, the luck of the draw moves the result.
_ARBITRARY = 0.1
# A sample of this many people gives a standardised difference to 0.02. A smaller share than this
# would thin the exact strata so far that designs would seem to lose treated people.
_MOST_TRIED, _SHARE_TRIED = 20_000, 0.05
# Plain pairs are not tried on more than this many people if another design is balanced, and on a
# quarter of them they are out of balance by this many times the limit.
_SCREENED, _HOPELESS = 4_000, 2.0
# Every later step takes time for each matched person, and in full matching most of them are
# controls of little weight. Past this many, sets with two to ten controls are preferred:
# k controls have k / (k + 1) of the precision of any number.
_MOST_KEPT, _MOST_CONTROLS = 400_000, 10


@dataclass(frozen=True, eq=False)
class Pool:
    """Who may be matched. The index of X tells identical people apart."""

    X: pd.DataFrame
    treated: Bools
    weights: Floats | None
    #: The columns whose balance counts; and the matcher's arguments that every design has.
    covariates: Sequence[Hashable]
    settings: dict[str, Any]
    #: The designs to choose from.
    designs: Sequence[dict[str, Any]] = DESIGNS

    @cached_property
    def content(self) -> Hashes:
        """A hash of each row's covariates."""
        return pd.util.hash_pandas_object(self.X, index=False).to_numpy()

    def match(
        self, rows: Ints | None = None, groups: Ints | None = None
    ) -> tuple[Floats, MatchRecord]:
        """Sets of these rows by the best design, made within each group on its own.

        A design is ranked first by balance: every standardised difference at most 0.1, or failing
        that within chance, with three quarters of the treated kept. Groups need only be within
        chance. Then come keeping nearly all the treated, leaving no choice among twins, keeping at
        most 400,000 people or three for each treated, and the variance. If none is balanced, it is
        the nearest.
        """
        rows = np.arange(len(self.X)) if rows is None else rows
        groups = np.zeros(len(rows), int) if groups is None else groups
        designs = list(self.designs)
        if len(designs) > 1:
            designs = _at_scale(designs, self.treated[rows])
            found = self._tried(designs, rows, groups)
            if found and len((best := next(iter(found.values())))[0]) == len(rows):
                return best[0], best[1]._replace(chosen=True)
            designs = [designs[k] for k in found or [0]]
        with working("Matching"):
            for design in designs:
                try:
                    labels, record = self._matched(design, rows, groups)
                    break
                except InputError:
                    if design is designs[-1]:
                        raise
        return labels, record._replace(chosen=len(self.designs) > 1)

    def _tried(
        self, designs: list[dict[str, Any]], rows: Ints, groups: Ints
    ) -> dict[int, tuple[Floats, MatchRecord]]:
        """Each design's match of the rows, or of a sample of them; the best first."""
        content = self.content[rows]
        keys = _scramble(content + pd.util.hash_pandas_object(self.X.index[rows]).to_numpy())
        sample = np.argsort(keys)[: max(_MOST_TRIED, int(_SHARE_TRIED * len(rows)))]
        standardised = self._standardised(rows[tried := np.sort(sample)])
        room, found = _MOST_KEPT * len(tried) / len(rows), {}
        ranks: dict[int, tuple[float, ...]] = {}

        def trial(k: int, size: int) -> tuple[float, ...]:
            own = np.sort(sample[:size])
            found[k] = self._matched(designs[k], rows[own], groups[own])
            about = groups[own], standardised[:, tried.searchsorted(own)], content[own], room
            return self._rank(found[k][0], rows[own], *about)

        def is_hopeless(k: int) -> bool:
            balanced = any(rank[0] < _TOO_FEW for rank in ranks.values())
            if not balanced or len(sample) <= _SCREENED:
                return False
            rank = trial(k, len(sample) // 4)
            return rank[0] == _UNBALANCED and rank[2] > _HOPELESS

        # Plain pairs come last, as they are slowest to solve where they balance worst.
        for k in progress(range(len(designs))[::-1], "Choosing a matched design", unit="design"):
            # A design that is past a size limit is passed over. A fault is the same in all.
            with suppress(InputError):
                if k or not is_hopeless(k):
                    ranks[k] = trial(k, len(sample))
        return {k: found[k] for k in sorted(ranks, key=lambda k: (ranks[k], k))}

    def _matched(
        self, design: dict[str, Any], rows: Ints, groups: Ints
    ) -> tuple[Floats, MatchRecord]:
        labels, records, kinds = np.full(len(rows), np.nan), [], np.unique(groups)
        for k, group in enumerate(kinds):
            own = rows[inside := groups == group]
            if len(kinds) > 1 and not 0 < self.treated[own].sum() < len(own):
                continue
            matcher = OptimalMatcher(**design | self.settings)
            weights = None if self.weights is None else self.weights[own]
            X = self.X if len(own) == len(self.X) else self.X.iloc[own]
            sets = matcher.fit_predict(X, 1 * self.treated[own], sampling_weight=weights)
            labels[inside] = (sets.to_numpy(float, na_value=np.nan) - 1) * len(kinds) + k + 1
            records.append(matcher.__effmod_result__())
        if not records:
            raise InputError("No subgroup has both treated people and controls.")
        if len(kinds) == 1:
            return labels, records[0]
        kept, treated = ~np.isnan(labels), self.treated[rows]
        note = Note(
            f"Matched {np.sum(kept & treated):,} of {treated.sum():,} treated subjects to "
            f"{np.sum(kept & ~treated):,} of {np.sum(~treated):,} controls, within each of "
            f"{len(kinds)} subgroups."
        )
        exact = all(record.settings["is_optimal"] for record in records)
        size = max(record.settings["block_size"] or 0 for record in records) or None
        settings = records[0].settings | {"is_optimal": exact, "block_size": size}
        return labels, records[0]._replace(settings=settings, notes=(note,))

    def _standardised(self, rows: Ints) -> Floats:
        weights = np.ones(len(rows)) if self.weights is None else self.weights[rows]
        columns = coded_columns(self.X[list(self.covariates)].iloc[rows]) if self.covariates else []
        return standardised_rows(columns, self.treated[rows], weights)

    def _rank(
        self,
        labels: Floats,
        rows: Ints,
        groups: Ints,
        standardised: Floats,
        content: Hashes,
        room: float,
    ) -> tuple[float, ...]:
        treated, matched = self.treated[rows], ~np.isnan(labels)
        if not matched.any():
            return (np.inf,)
        weights = set_weights(treated, labels) * (
            1.0 if self.weights is None else self.weights[rows]
        )
        largest, beyond, variance = _imbalance(standardised, treated, weights)
        for group in np.unique(groups) if np.ptp(groups) else ():
            beyond = max(beyond, _imbalance(standardised, treated, weights * (groups == group))[1])
        kept, kinds = matched[treated].mean(), content + treated
        arbitrary = np.isin(kinds[matched], kinds[~matched]).mean() > _ARBITRARY
        if beyond > 1:
            return _UNBALANCED, kept < _ENOUGH, round(beyond, 9)
        if kept < _ENOUGH:
            return _TOO_FEW, -kept, round(variance, 12)
        many = matched.sum() > max(room, 3 * treated.sum())
        return largest > IMBALANCE, kept < _NEARLY_ALL, arbitrary, many, round(variance, 12)


def _at_scale(designs: list[dict[str, Any]], treated: Bools) -> list[dict[str, Any]]:
    """The designs as a cohort of this size needs them."""
    if len(treated) > _MOST_KEPT:
        n_controls = min(max(_MOST_KEPT // max(int(treated.sum()), 1) - 1, 2), _MOST_CONTROLS)
        designs = [*designs, {"n_controls": n_controls, "caliper": _CALIPER}]
    return [design | blocks_for(len(treated)) for design in designs]


def _imbalance(standardised: Floats, treated: Bools, weights: Floats) -> tuple[float, float, float]:
    """The largest standardised difference; the largest over its limit; and the variance factor.

    The limit is 0.1 or, if more, what chance gives in arms with these weights.
    """
    if not (weights @ treated and weights @ ~treated):
        return np.inf, np.inf, np.inf
    known, values = ~np.isnan(standardised), np.nan_to_num(standardised)
    gaps, variances, factor = 0.0, 0.0, 0.0
    for arm, sign in ((weights * treated, 1), (weights * ~treated, -1)):
        totals = (known @ arm).clip(min=1e-100)
        gaps, variances = (
            gaps + sign * (values @ arm) / totals,
            variances + known @ arm**2 / totals**2,
        )
        factor += float(arm @ arm / arm.sum() ** 2)
    chance = -ndtri(_CHANCE / 2 / max(len(standardised), 1)) * np.sqrt(variances)
    sizes = np.abs(gaps).round(9)
    return (
        float(np.max(sizes, initial=0.0)),
        float(np.max(sizes / np.maximum(chance, IMBALANCE), initial=0.0)),
        factor,
    )
