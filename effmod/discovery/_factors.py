"""Subgroups planned in advance: the levels of a few factors."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from effmod.data._columns import check_aligned, set_codes
from effmod.data._covariates import (
    Factor,
    as_factor,
    as_table,
    column_names,
    labelled_like,
    read_again,
    read_column,
)
from effmod.data._errors import InputError
from effmod.data._subgroups import MAX_SUBGROUPS
from effmod.discovery._rules import made_unique, quoted
from effmod.discovery._tree import ROOT_NAME, covariate_tags, input_names


class FactorSubgroups(TransformerMixin, BaseEstimator):
    """A 0/1 column for everyone, and for each level of each factor.

    These are the overlapping subgroups of the submax method. No outcome is read, so all the sets
    can test them. Each distinct value of a column is a level, and so is a missing value. Rows are
    coded one by one; `SubmaxTest` counts a set in a subgroup only if all its members are in it.
    A level not seen in `fit` is in none of its factor's columns.

    Parameters
    ----------
    include_all : bool, default=True
        Whether the first column is the subgroup of everyone.

    Attributes
    ----------
    levels_ : list of list
        Each factor's levels as text, ending with None if it had missing values.

    Examples
    --------
    >>> import pandas as pd
    >>> FactorSubgroups().fit_transform(pd.DataFrame({"sex": ["F", "M", "F"]}))
       everyone  sex = F  sex = M
    0         1        1        0
    1         1        0        1
    2         1        1        0
    """

    __metadata_request__fit: ClassVar = {"treatment": True, "matched_set": True}

    def __init__(self, *, include_all: bool = True) -> None:
        self.include_all = include_all

    def fit(self, X: Any, y: Any = None, *, treatment: Any = None, matched_set: Any = None) -> Self:
        """Find the levels, among the matched rows if `matched_set` is given.

        `y` and `treatment` are not read.
        """
        if not isinstance(self.include_all, bool | np.bool_):
            raise InputError(f"include_all must be True or False; got {self.include_all!r}.")
        table = as_table(X)
        validate_data(self, table, skip_check_array=True)
        if matched_set is not None:
            check_aligned(X=table, matched_set=matched_set)
            table = table.take(np.flatnonzero(set_codes(matched_set)[0] >= 0), axis=0)
        if not len(table):
            raise InputError("There are no rows to find levels in: found 0 sample(s).")
        names = column_names(table)
        columns = [read_column(table, j, name) for j, name in enumerate(names)]
        levels = [
            [*factor.levels, None] if (factor.codes < 0).any() else [*factor.levels]
            for factor in map(as_factor, columns)
        ]
        sizes = [len(found) for found in levels]
        if sum(sizes) + self.include_all > MAX_SUBGROUPS:
            raise InputError(
                f"The factors have {sum(sizes):,} levels, over the limit of {MAX_SUBGROUPS} "
                f"subgroups; {names[np.argmax(sizes)]!r} alone has {max(sizes):,}. Group its "
                "values first, as with pandas.cut, or let SubgroupDiscovery find the groups."
            )
        self.levels_ = levels
        self._numeric = [not isinstance(column, Factor) for column in columns]
        return self

    def transform(self, X: Any) -> Any:
        """The subgroup columns: a DataFrame with their names for a DataFrame, else an array."""
        check_is_fitted(self, "levels_")
        table = as_table(X)
        validate_data(self, table, reset=False, skip_check_array=True)
        members = [np.ones(len(table), dtype=bool)] if self.include_all else []
        for j, (name, levels) in enumerate(zip(input_names(self), self.levels_, strict=True)):
            known = None if self._numeric[j] else tuple(v for v in levels if v is not None)
            factor = as_factor(read_again(table, j, name, known))
            code_of = {level: code for code, level in enumerate([None, *factor.levels], start=-1)}
            members += [factor.codes == code_of.get(level, -2) for level in levels]
        columns = np.array(members).T
        return labelled_like(X, columns.astype(np.int32), self.get_feature_names_out())

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """The name of each subgroup."""
        check_is_fitted(self, "levels_")
        names = [
            f"{name} is missing" if level is None else f"{name} = {quoted(level)}"
            for name, levels in zip(input_names(self, input_features), self.levels_, strict=True)
            for level in levels
        ]
        return np.array(made_unique([ROOT_NAME] * int(self.include_all) + names), dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = covariate_tags(super().__sklearn_tags__())
        tags.input_tags.categorical = True
        return tags
