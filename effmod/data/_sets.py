"""Matched sets, stored ragged, from either form of the data."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from effmod.data._columns import (
    as_series,
    check_aligned,
    outcome_values,
    set_codes,
    treatment_flags,
)
from effmod.data._errors import InputError, counted, some
from effmod.data._types import Bools, Floats, Ints

MAX_SET_SIZE = 2_000
# Sums of squared outcomes must not overflow.
MAX_OUTCOME = 1e100

_DROP_MISSING = (
    "Leave out those people, and then the broken sets, with --drop-missing "
    "(in Python, prepare_study(..., drop_missing=True))."
)


@dataclass(frozen=True, eq=False)
class MatchedSets:
    """Outcomes of matched sets, in an order that does not depend on the input's.

    Set i holds ``values[offsets[i]:offsets[i + 1]]``. Its lone member (the one treated, or the
    one control among several treated) comes first, and the others follow in rising order.
    """

    values: Floats
    offsets: Ints
    lone_treated: Bools
    #: The row of X behind each value; None where X has a row per set.
    rows: Ints | None = None
    #: False where only differences were given; the control's outcome is then stored as 0.
    has_outcomes: bool = True
    #: What was left out, for the summary.
    notes: tuple[str, ...] = ()

    @property
    def n_sets(self) -> int:
        return len(self.lone_treated)

    @property
    def sizes(self) -> Ints:
        return np.diff(self.offsets)

    @property
    def all_pairs(self) -> bool:
        return len(self.values) == 2 * self.n_sets

    def arm_means(self) -> tuple[Floats, Floats]:
        """The mean treated outcome and the mean control outcome of each set."""
        if self.all_pairs:
            return self.values[::2], self.values[1::2]
        starts = self.offsets[:-1]
        lone, others = self.values[starts], self.values.copy()
        others[starts] = 0.0
        rest = np.add.reduceat(others, starts) / (self.sizes - 1)
        return np.where(self.lone_treated, lone, rest), np.where(self.lone_treated, rest, lone)

    def differences(self) -> Floats:
        """Each set's treated-minus-control difference in mean outcome."""
        treated, control = self.arm_means()
        return treated - control

    def take(self, index: Ints) -> "MatchedSets":
        """The sets at the given positions."""
        if self.all_pairs:
            offsets, width, members = np.arange(0, 2 * len(index) + 1, 2), 2, index
        else:
            sizes = self.offsets[index + 1] - self.offsets[index]
            offsets, width = np.concatenate([[0], np.cumsum(sizes)]), 1
            members = np.repeat(self.offsets[index] - offsets[:-1], sizes)
            members += np.arange(offsets[-1])

        def chosen(array: Any) -> Any:
            return array.reshape(-1, width).take(members, axis=0).ravel()

        return replace(
            self,
            values=chosen(self.values),
            offsets=offsets,
            lone_treated=self.lone_treated[index],
            rows=None if self.rows is None else chosen(self.rows),
        )

    def by_size(self) -> Iterator[tuple[Ints, Ints]]:
        """For each set size, yield the sets' positions and the (size, sets) positions of values."""
        sizes = self.sizes
        for size in np.flatnonzero(np.bincount(sizes)):
            index = np.flatnonzero(sizes == size)
            yield index, self.offsets[index] + np.arange(size)[:, None]


def matched_sets(X: Any, y: Any, treatment: Any = None, matched_set: Any = None) -> MatchedSets:
    """Validate the arguments of a `fit` in either form. X is only checked for alignment."""
    outcomes = outcome_values(y)
    check_aligned(X=X, y=y, treatment=treatment, matched_set=matched_set)
    if (treatment is None) != (matched_set is None):
        raise InputError(
            "Give both treatment and matched_set (a row per person) or neither (a row per set)."
        )
    if outcomes.ndim == 2 and outcomes.shape[1] == 1:
        outcomes = outcomes[:, 0]
    if treatment is not None:
        sets = _from_people(outcomes, treatment, matched_set)
    elif outcomes.ndim == 1:
        sets = _from_differences(outcomes)
    elif outcomes.ndim == 2:
        sets = _from_padded(outcomes)
    else:
        raise InputError(f"y must have one or two dimensions; got shape {outcomes.shape}.")
    if sets.n_sets == 0:
        raise InputError("There are no matched sets: found 0 sample(s) with a set.")
    if max(sets.values.max(), -sets.values.min()) > MAX_OUTCOME:
        raise InputError(f"Outcomes exceed {MAX_OUTCOME:g} in size. Use a larger unit.")
    return sets if sets.all_pairs else _sort_members(sets)


def _from_differences(differences: Floats) -> MatchedSets:
    _refuse_rows(~np.isfinite(differences), "has a missing (NaN) or infinite difference")
    n = len(differences)
    values = np.zeros(2 * n)
    values[::2] = differences
    return MatchedSets(values, np.arange(0, 2 * n + 1, 2), np.ones(n, bool), has_outcomes=False)


def _from_padded(outcomes: Floats) -> MatchedSets:
    present = ~np.isnan(outcomes)
    sizes = present.sum(axis=1)
    _check_sizes(sizes, pd.RangeIndex(len(sizes)))
    _refuse_rows(np.isinf(outcomes).any(axis=1), "has an infinite outcome")
    _refuse_rows(~present[:, :1].any(axis=1), "has no treated outcome (NaN in the first column)")
    _refuse_rows(sizes < 2, "has no control outcome (only NaN after the first column)")
    offsets = np.concatenate([[0], np.cumsum(sizes)])
    return MatchedSets(outcomes[present], offsets, np.ones(len(sizes), bool))


def _refuse_rows(bad: Any, problem: str) -> None:
    if bad.any():
        raise InputError(
            f"y {problem} in {counted(int(bad.sum()), 'row')}, at position "
            f"{some(np.flatnonzero(bad))}. Leave those sets out of X and y."
        )


def _from_people(outcomes: Floats, treatment: Any, matched_set: Any) -> MatchedSets:
    if outcomes.ndim != 1:
        raise InputError("With treatment and matched_set, y must hold one outcome per person.")
    codes, labels = set_codes(matched_set)
    rows = np.flatnonzero(codes >= 0)
    n_unmatched = len(codes) - len(rows)
    codes = codes[rows]
    treated = treatment_flags(as_series(treatment, "treatment").iloc[rows])
    missing = ~np.isfinite(outcomes[rows])
    if missing.any():
        raise InputError(
            f"The outcome is missing (NaN) or infinite in {counted(int(missing.sum()), 'row')}, "
            f"in set {some(labels[np.unique(codes[missing])])}. {_DROP_MISSING}"
        )
    sizes, n_treated = count_members(codes, treated, labels)
    lone_treated = n_treated == 1
    rows = rows[np.argsort(2 * codes + (treated != lone_treated[codes]), kind="stable")]
    note = f"Left out {counted(n_unmatched, 'row')} with no matched set."
    offsets = np.concatenate([[0], np.cumsum(sizes)])
    return MatchedSets(
        outcomes[rows], offsets, lone_treated, rows, notes=(note,) if n_unmatched else ()
    )


def count_members(codes: Ints, treated: Bools, labels: pd.Index) -> tuple[Ints, Ints]:
    """Each set's size and number of treated, after refusing what is not a matched set."""
    sizes = np.bincount(codes, minlength=len(labels))
    n_treated = np.bincount(codes[treated], minlength=len(labels))
    _check_structure(n_treated, sizes - n_treated, labels)
    _check_sizes(sizes, labels)
    return sizes, n_treated


def _check_structure(n_treated: Ints, n_controls: Ints, labels: pd.Index) -> None:
    fewer = np.minimum(n_treated, n_controls)
    if (fewer == 0).any():
        raise InputError(
            f"Found {counted(int((fewer == 0).sum()), 'set')} with no treated or no control "
            f"member: {some(labels[fewer == 0])}. Leave them out with --drop-incomplete "
            "(in Python, prepare_study(..., drop_incomplete=True))."
        )
    if (fewer > 1).any():
        raise InputError(
            f"Found {counted(int((fewer > 1).sum()), 'set')} with several treated and several "
            f"controls: {some(labels[fewer > 1])}. These are strata, not matched sets. Match "
            "within them first, so that each set has one treated or one control."
        )


def _check_sizes(sizes: Ints, labels: pd.Index) -> None:
    if (sizes > MAX_SET_SIZE).any():
        raise InputError(
            f"Set {some(labels[sizes > MAX_SET_SIZE])} has more than the limit of "
            f"{MAX_SET_SIZE:,} members. Check the set labels, or match with fewer controls."
        )


def _sort_members(sets: MatchedSets) -> MatchedSets:
    """Order the members after the lone one, so that sums do not depend on row order."""
    order = np.arange(len(sets.values))
    for _, members in sets.by_size():
        others = members[1:]
        ranks = np.argsort(sets.values[others], axis=0, kind="stable")
        order[others] = np.take_along_axis(others, ranks, axis=0)
    rows = None if sets.rows is None else sets.rows[order]
    return replace(sets, values=sets.values[order], rows=rows)
