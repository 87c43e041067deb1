"""An order for rows and columns that depends on their content, not on how they arrived."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from effmod._threads import in_threads
from effmod.data._types import Bools, Floats, Hashes, Ints
from effmod.matching._coded import Coded

# This many rows' hashes stay in the processor's cache.
_RUN = 32_768


def canonical_order(
    covariates: list[Coded], exact: set[str], treated: Bools, index: pd.Index
) -> tuple[list[Coded], Ints, Ints, Ints]:
    """Return the columns in order, the rows in order, and each ordered row's stratum and pattern.

    Rows are grouped by stratum and scrambled within it, with identical rows (one pattern) side
    by side. Those are ordered by a hash of their index: its plain order may be the outcome's.
    """

    # Ranks, so that neither a column's unit nor its last bits change the order.
    def ranked(column: Coded) -> tuple[int, str, NDArray[np.int32], Coded]:
        rank = _ranks(column.values)
        counts = np.bincount(2 * rank + treated).astype(np.uint64)
        return int((_scramble(np.arange(len(counts))) * counts).sum()), column.name, rank, column

    found = sorted(in_threads(ranked, covariates, len(treated)), key=lambda one: one[:2])
    stratum = np.zeros(len(treated), dtype=np.int64)
    for _, name, rank, _ in found:
        if name in exact:
            stratum = pd.factorize(stratum * (int(rank.max()) + 1) + rank, sort=True)[0]

    def hashed(start: int) -> Hashes:
        own = np.zeros(len(treated[run := slice(start, start + _RUN)]), dtype=np.uint64)
        for _, _, rank, _ in found:
            own = _scramble(own + rank[run].astype(np.uint64))
        return own

    content = np.concatenate(in_threads(hashed, range(0, len(treated), _RUN), len(treated)))

    def among_twins(rows: Ints) -> list[Hashes]:
        keys = [_scramble(pd.util.hash_pandas_object(index[rows]).to_numpy())]
        return [_scramble(rows), *keys] if index.has_duplicates else keys

    rows = order_by_hash(content, among_twins)
    rows = rows[stratum[rows].astype(np.min_scalar_type(stratum.max())).argsort(kind="stable")]
    content = content[rows]
    pattern = np.concatenate([[0], np.cumsum(content[1:] != content[:-1])])
    return [one[3] for one in found], rows, stratum[rows], pattern


def order_by_hash(hashes: Hashes, ties: Callable[[Ints], list[np.ndarray]]) -> Ints:
    """As ``np.lexsort([*keys, hashes])``, where `ties` gives the keys of the few rows that tie."""
    order = hashes.argsort()
    same = np.diff(hashes[order]) == 0
    if same.any():
        tied = np.append(same, False) | np.append(False, same)
        rows = np.sort(order[tied])
        order[tied] = rows[np.lexsort([*ties(rows), hashes[rows]])]
    return order


def _ranks(values: Floats) -> NDArray[np.int32]:
    """From 1, with no gaps; 0 if missing. Hashing is quicker for few values, sorting for many."""
    if len(np.unique(first := values[:20_000])) < 0.95 * len(first):
        return pd.factorize(values, sort=True)[0].astype(np.int32) + 1
    ranks = np.unique(values, return_inverse=True)[1] + 1
    return np.where(np.isnan(values), 0, ranks).astype(np.int32)


def _scramble(values: Ints) -> NDArray[np.uint64]:
    """The SplitMix64 mixing function: a fixed one-to-one map that destroys order."""
    x = values.astype(np.uint64)
    x += np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x ^= x >> np.uint64(shift)
        x *= np.uint64(factor)
    x ^= x >> np.uint64(31)
    return x
