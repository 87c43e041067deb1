"""Read 0/1 subgroup columns, and say which sets are in each."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from effmod.data._columns import without_arrow
from effmod.data._errors import InputError, some
from effmod.data._sets import MatchedSets
from effmod.data._types import Bools

MAX_SUBGROUPS = 512


def check_count(n_subgroups: int) -> None:
    if n_subgroups > MAX_SUBGROUPS:
        raise InputError(f"There are {n_subgroups:,} subgroups; the limit is {MAX_SUBGROUPS}.")


def subgroup_columns(X: Any) -> tuple[Any, list[str]]:
    """X as a table, and a distinct name for each column."""
    X = without_arrow(X)
    if sparse.issparse(X):
        check_count(X.shape[-1])
        X = X.toarray()
    if hasattr(X, "to_frame"):
        X = X.to_frame()
    if not hasattr(X, "columns"):
        X = np.asarray(X)
    if len(X.shape) != 2:
        raise InputError(
            f"X must be 2-D, with a 0/1 column per subgroup; got shape {X.shape}. "
            "Reshape your data with X.reshape(-1, 1) if it is one subgroup."
        )
    if X.shape[1] == 0:
        raise InputError(
            f"X has 0 feature(s) (shape={X.shape}) while a minimum of 1 is required: "
            "there are no subgroups to test."
        )
    check_count(X.shape[1])
    if not hasattr(X, "columns"):
        return X, [f"x{j}" for j in range(X.shape[1])]
    seen: Counter[str] = Counter()
    names = []
    for name in map(str, X.columns):
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    if isinstance(X, pd.DataFrame) and any(isinstance(name, str) for name in X.columns):
        X = X.set_axis(names, axis="columns")
    return X, names


def set_membership(X: Any, names: list[str], sets: MatchedSets) -> tuple[Bools, int]:
    """Which sets are in each subgroup, and how many sets straddle the edge of one.

    With a row per person, a set is in a subgroup only if all its members are.
    """
    table = X if isinstance(X, pd.DataFrame) else pd.DataFrame(np.asarray(X), copy=False)
    members = np.empty((len(names), sets.n_sets), dtype=bool)
    inexact = np.zeros(sets.n_sets, dtype=bool)
    for j, name in enumerate(names):
        values = table.iloc[:, j].to_numpy()
        inside = _zero_one(values if sets.rows is None else values[sets.rows], name)
        if sets.rows is None:
            members[j] = inside
        elif sets.all_pairs:
            members[j] = inside[::2] & inside[1::2]
            inexact |= inside[::2] != inside[1::2]
        else:
            members[j] = np.logical_and.reduceat(inside, sets.offsets[:-1])
            inexact |= np.logical_or.reduceat(inside, sets.offsets[:-1]) != members[j]
    return members.T, int(inexact.sum())


def _zero_one(values: Any, name: str) -> Bools:
    if pd.isna(values).any():
        raise InputError(
            f"Subgroup column {name!r} has missing values (NaN). Fill them with 0 or 1, or make "
            "the columns with FactorSubgroups."
        )
    inside = values == 1
    other = ~inside & (values != 0)
    if other.any():
        raise InputError(
            f"Subgroup column {name!r} must hold only 0 and 1, but it has "
            f"{some(dict.fromkeys(map(str, values[other][:1000])), 3)}. Turn covariates into "
            "subgroups with FactorSubgroups, or search them with SubgroupDiscovery."
        )
    return inside
