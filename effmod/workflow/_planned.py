"""The planned subgroups of --subgroups: the levels of factors, and ranges between cut points."""

import warnings
from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from effmod.data._columns import outcome_values
from effmod.data._covariates import level_text
from effmod.data._errors import EffmodWarning, InputError, counted, some
from effmod.data._names import AnyColumn, find_column, folded
from effmod.discovery._factors import FactorSubgroups
from effmod.discovery._tree import ROOT_NAME
from effmod.study._study import Study
from effmod.workflow._plan import cut_points

#: A numeric column with more values than this is taken as continuous, not as a factor.
MAX_NUMERIC_LEVELS = 10


class Factor(NamedTuple):
    column: Hashable
    cuts: tuple[float, ...]
    #: The column with its levels: `column`, or the one that `with_cuts` adds.
    name: Hashable


def column_of(item: Any) -> Hashable:
    """The column that an item of --subgroups needs. A name may itself end in a colon and digits."""
    name, cuts = cut_points(item)
    if cuts and isinstance(item, str):
        return AnyColumn(lambda column: folded(column) == folded(item), name)
    return name


def factors_of(items: Sequence[Any], table: pd.DataFrame) -> list[Factor]:
    factors = []
    for item in items:
        column = find_column(column_of(item), table.columns)
        cuts = () if folded(column) == folded(item) else cut_points(item)[1]
        item = ":".join([str(column), *map(level_text, cuts)]) if isinstance(item, tuple) else item
        if any(low >= high for low, high in pairwise(cuts)):
            raise InputError(f"The cut points in {item!r} must rise, as in age:40:60.")
        numeric = table[column].dtype.kind in "iuf" or column in table.attrs.get(
            "maybe_numbers", ()
        )
        if cuts and not numeric:
            raise InputError(f"Cut points need numbers, but {column!r} is text. Name it alone.")
        factors.append(Factor(column, cuts, item if cuts else column))
    return list(dict.fromkeys(factors))


def with_cuts(table: pd.DataFrame, factors: Sequence[Factor]) -> pd.DataFrame:
    """Add a column that numbers the ranges of each cut column. A range holds its upper end."""
    for factor in factors:
        if factor.cuts:
            values = outcome_values(table[factor.column])
            ranges = np.where(np.isnan(values), np.nan, np.searchsorted(factor.cuts, values))
            table = table.assign(**{str(factor.name): ranges})
    return table


def subgroup_columns(study: Study, factors: list[Factor]) -> pd.DataFrame:
    """A 0/1 column for everyone, and for each level that the matched have."""
    if not factors:
        return pd.DataFrame({ROOT_NAME: 1}, study.X.index)
    X = study.X[[factor.name for factor in factors]]
    matched = X if study.matched_set is None else X[study.matched_set.notna()]
    for factor in factors:
        check_factor(factor, matched[factor.name])
    coder = FactorSubgroups().fit(matched)
    names = iter(coder.get_feature_names_out())
    worded = [next(names)]
    for factor, levels in zip(factors, coder.levels_, strict=True):
        for level, name in zip(levels, names, strict=False):
            worded.append(_range(factor, level) if factor.cuts else name)
    return coder.transform(X).set_axis(worded, axis=1)


def level_names(X: pd.DataFrame, factor: Factor, known: pd.Index) -> list[str | None]:
    """The planned subgroup of each row; None, with a warning, where its level is not `known`."""
    coder = FactorSubgroups(include_all=False).fit(X[[factor.name]])
    names = (
        [_range(factor, level) for level in coder.levels_[0]]
        if factor.cuts
        else coder.get_feature_names_out()
    )
    rows = [names[k] for k in np.asarray(coder.transform(X[[factor.name]])).argmax(axis=1)]
    if unknown := [name for name in rows if name not in known]:
        listed = some(dict.fromkeys(unknown))
        if len(unknown) == len(rows):
            raise InputError(
                f"No level of {factor.column!r} is known: {listed}. Code it as it was coded then."
            )
        text = (
            f"The level is unknown in {counted(len(unknown), 'row')}, with no estimate: {listed}."
        )
        warnings.warn(text, EffmodWarning, stacklevel=3)
    return [name if name in known else None for name in rows]


def check_factor(factor: Factor, column: pd.Series) -> None:
    if factor.cuts:
        if empty := sorted(set(range(len(factor.cuts) + 1)) - set(column.dropna().unique())):
            raise InputError(
                f"No one in the sets has {_range(factor, str(empty[0]))}. Choose other cut points."
            )
    elif column.dtype.kind in "iuf" and column.nunique() > MAX_NUMERIC_LEVELS:
        raise InputError(
            f"{factor.name!r} has {column.nunique():,} different numbers, so it looks continuous. "
            f"Give cut points, as in --subgroups {factor.name}:{column.median():g}, or let effmod "
            "discover find them. If the numbers are codes, name it with --labels too."
        )


def _range(factor: Factor, level: str | None) -> str:
    if level is None:
        return f"{factor.column} is missing"
    cuts, k = [level_text(cut) for cut in factor.cuts], int(level)
    if k == len(cuts):
        return f"{factor.column} > {cuts[-1]}"
    return f"{f'{cuts[k - 1]} < ' if k else ''}{factor.column} ≤ {cuts[k]}"
