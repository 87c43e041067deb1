"""An order for rows and columns that depends on their content, not on how they arrived."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from effmod.data._types import Bools, Floats, Ints
from effmod.matching._coded import Coded


def canonical_order(
    covariates: list[Coded], exact: set[str], treated: Bools, index: pd.Index
) -> tuple[list[Coded], Ints, Ints, Ints]:
    """Return the columns in order, the rows in order, and each ordered row's stratum and pattern.

    Rows are grouped by stratum and scrambled within it, with identical rows (one pattern) side
    by side. Those are ordered by a hash of their index: its plain order may be the outcome's.
    """
    # Ranks, so that neither a column's unit nor its last bits change the order.
    ranks = {c.name: _ranks(c.values) for c in covariates}
    columns = sorted(
        covariates, key=lambda c: (int(_scramble(2 * ranks[c.name] + treated).sum()), c.name)
    )
    stratum = np.zeros(len(treated), dtype=np.int64)
    content = np.zeros(len(treated), dtype=np.uint64)
    for column in columns:
        rank = ranks[column.name]
        content = _scramble(content + rank.astype(np.uint64))
        if column.name in exact:
            stratum = pd.factorize(stratum * (int(rank.max()) + 1) + rank, sort=True)[0]
    keys = [_scramble(pd.util.hash_pandas_object(index).to_numpy()), content, stratum]
    if index.has_duplicates:
        keys.insert(0, _scramble(np.arange(len(index))))
    rows = np.lexsort(keys)
    content = content[rows]
    pattern = np.concatenate([[0], np.cumsum(content[1:] != content[:-1])])
    return columns, rows, stratum[rows], pattern


def _ranks(values: Floats) -> NDArray[np.int32]:
    """From 1, with no gaps; 0 if missing. Hashing is quicker for few values, sorting for many."""
    if len(np.unique(values[:1000])) < 500:
        return pd.factorize(values, sort=True)[0].astype(np.int32) + 1
    ranks = np.unique(values, return_inverse=True)[1] + 1
    return np.where(np.isnan(values), 0, ranks).astype(np.int32)


def _scramble(values: Ints) -> NDArray[np.uint64]:
    """The SplitMix64 mixing function: a fixed one-to-one map that destroys order."""
    x = values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))
