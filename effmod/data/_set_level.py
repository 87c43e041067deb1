"""Reduce covariates to a row per set, in a way that does not depend on who was treated."""

from typing import Any

import numpy as np
import pandas as pd

from effmod.data._columns import check_aligned, set_codes
from effmod.data._covariates import Factor, Table, column_names, read_column
from effmod.data._errors import InputError
from effmod.data._sets import MatchedSets
from effmod.data._types import Floats, Ints

#: The level of a set whose members have different levels. Saved trees hold this text.
MIXED = "(members differ)"


def set_level(table: Table, sets: MatchedSets) -> Table:
    """The covariates with a row per set, in the order of `sets`.

    A numeric column gives the mean of the members that have a value. A factor gives the shared
    level, or MIXED. A column keeps its dtype if members always agree on it.
    """
    if sets.rows is None:
        return table
    return _reduce(table, column_names(table), sets.rows, sets.offsets)


def members_differ(table: Table, sets: MatchedSets) -> bool:
    """Whether the members of some set differ on some covariate."""
    for j, name in enumerate(column_names(table) if sets.rows is not None else ()):
        column = read_column(table, j, name)
        values = column.codes if isinstance(column, Factor) else column
        if len(_disagreeing(values[sets.rows], sets.offsets)):
            return True
    return False


def set_level_by_label(table: Table, names: list[str], matched_set: Any) -> tuple[Table, Ints]:
    """The covariates with a row per set, and each row's set. Unmatched rows stand alone."""
    check_aligned(X=table, matched_set=matched_set)
    codes, labels = set_codes(matched_set)
    unmatched = codes < 0
    codes[unmatched] = len(labels) + np.arange(unmatched.sum())
    offsets = np.concatenate([[0], np.cumsum(np.bincount(codes))])
    return _reduce(table, names, np.argsort(codes, kind="stable"), offsets), codes


def _reduce(table: Table, names: list[str], rows: Ints, offsets: Ints) -> Table:
    reduced = table.take(rows[offsets[:-1]], axis=0)
    changed = {}
    for j, name in enumerate(names):
        column = read_column(table, j, name)
        if isinstance(column, Factor):
            values = _shared_levels(column, name, rows, offsets)
        else:
            values = _means(column[rows], offsets)
        if values is not None:
            changed[j] = values
    if isinstance(reduced, pd.DataFrame):
        reduced = reduced.reset_index(drop=True)
        for j, values in changed.items():
            dtype = reduced.dtypes.iloc[j]
            if values.dtype == object:
                is_category = isinstance(dtype, pd.CategoricalDtype)
                values = pd.Series(values, dtype="category" if is_category else dtype)
            reduced.isetitem(j, values)
    elif changed:
        numeric = reduced.dtype.kind in "biuf"
        reduced = np.empty(reduced.shape, np.float64) if numeric else reduced.astype(object)
        for j, name in enumerate(names):
            if j in changed:
                reduced[:, j] = changed[j]
            elif numeric:
                reduced[:, j] = np.asarray(read_column(table, j, name))[rows[offsets[:-1]]]
    return reduced


def _disagreeing(values: Any, offsets: Ints) -> Ints:
    """The sets whose members' values are not all the same; NaN is the same as NaN."""
    before, after = values[:-1], values[1:]
    changes = (before != after) & ((before == before) | (after == after))
    changes[offsets[1:-1] - 1] = False
    if not changes.any():
        return np.empty(0, dtype=np.intp)
    return np.flatnonzero(np.logical_or.reduceat(np.append(changes, False), offsets[:-1]))


def _shared_levels(column: Factor, name: str, rows: Ints, offsets: Ints) -> Any:
    if MIXED in column.levels:
        raise InputError(
            f"Column {name!r} has a level named {MIXED!r}, which is kept for sets whose members "
            "have different levels. Rename it."
        )
    codes = column.codes[rows]
    differing = _disagreeing(codes, offsets)
    if not len(differing):
        return None
    shared = codes[offsets[:-1]]
    shared[differing] = len(column.levels)
    return np.array([*column.levels, MIXED, np.nan], dtype=object)[shared]


def _means(values: Floats, offsets: Ints) -> Floats | None:
    differing = _disagreeing(values, offsets)
    if not len(differing):
        return None
    means = values[offsets[:-1]]
    sizes = offsets[differing + 1] - offsets[differing]
    for size in np.flatnonzero(np.bincount(sizes)):
        index = differing[sizes == size]
        members = values[offsets[index] + np.arange(size)[:, None]]
        if size > 2:
            members.sort(axis=0)  # a sum's last bit depends on the order of its terms
        total, count = np.zeros(len(index)), np.zeros(len(index))
        for member in members:
            present = ~np.isnan(member)
            total += np.where(present, member, 0.0)
            count += present
        means[index] = np.clip(total / count, np.fmin.reduce(members), np.fmax.reduce(members))
    return means
