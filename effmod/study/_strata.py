"""Cut strata into matched sets, without the outcomes.

Pairing off a stratum by its covariates would void the test. Everyone is used, so the stratum's
chance imbalance stays in the estimate, while the close pairs hide it from the variance. So the
covariates only divide a stratum into blocks, blind to who in it is treated. Each block is a
stratum in its own right, and is dealt into sets in a scrambled order.
"""

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from effmod.data._covariates import Factor, read_column
from effmod.data._types import Bools, Floats, Ints

#: A block is divided only if a part would lack an arm by chance less often than this.
_ONE_ARMED = 0.002
#: Columns with so few values divide first, since a set is in a level only if all of it is.
_FEW_VALUES = 10


def cut_strata(
    strata: Ints, treated: Bools, X: pd.DataFrame, ids: pd.Index
) -> tuple[Ints, int, int]:
    """Number each row's set from 0. Every stratum must have both arms.

    Also returns the number of blocks, and of the rows that only `ids` told from another.
    """
    columns = [_ranks(X, j) for j in np.argsort([str(name) for name in X.columns], kind="stable")]
    blocks = _blocks(_renumbered(strata), treated, columns)
    arms = 2 * blocks + treated
    content = _scrambled(arms)
    for ranks in columns:
        content = _scrambled(content + ranks.astype(np.uint64))
    # Identical rows are numbered, so that they do not stay side by side.
    copy = _places(pd.factorize(content)[0], pd.util.hash_pandas_object(ids).to_numpy())
    place = _places(arms, _scrambled(content + copy.astype(np.uint64)))
    n_sets = np.bincount(arms, minlength=2 * blocks.max() + 2).reshape(-1, 2).min(axis=1)
    first = np.cumsum(n_sets) - n_sets
    n_twins = int((pd.Index(content).duplicated(keep=False) & (n_sets[blocks] > 1)).sum())
    return first[blocks] + place % n_sets[blocks], len(n_sets), n_twins


def _ranks(X: pd.DataFrame, position: int) -> Floats:
    """Twice the mid-ranks, with missing values lowest. Whole numbers add up in any order."""
    column = read_column(X, position, str(X.columns[position]))
    values = column.codes if isinstance(column, Factor) else np.nan_to_num(column, nan=-np.inf)
    return 2.0 * rankdata(values)


def _blocks(blocks: Ints, treated: Bools, columns: list[Floats]) -> Ints:
    """Halve the blocks while they can be, each on the column that brings its rows closest."""
    bonuses = [float(len(np.unique(ranks)) <= _FEW_VALUES) for ranks in columns]
    rows = np.arange(len(blocks))
    while len(rows):
        own, arm = _renumbered(blocks[rows]), treated[rows]
        best, upper = np.zeros(own.max() + 1), np.zeros(len(rows), bool)
        for ranks, bonus in zip(columns, bonuses, strict=True):
            above, gain = _halves(own, arm, ranks[rows])
            gain = np.where(gain > 0, gain / len(blocks) ** 2 + bonus, 0.0)
            upper = np.where((gain > best)[own], above, upper)
            best = np.maximum(gain, best)
        blocks = 2 * blocks
        blocks[rows] += upper
        blocks, rows = _renumbered(blocks), rows[(best > 0)[own]]
    return blocks


def _halves(blocks: Ints, treated: Bools, ranks: Floats) -> tuple[Bools, Floats]:
    """The rows above their block's mean, and the variance between its halves; 0 if not allowed."""

    def total(values: Floats | Bools) -> Floats:
        return np.bincount(blocks, weights=values).astype(np.float64)

    size, mass, n_treated = np.bincount(blocks), total(ranks), total(treated)
    above = ranks > (mass / size)[blocks]
    n_above, treated_above = total(above), total(above & treated)
    common = np.maximum(n_treated, size - n_treated) / size
    smaller = np.minimum(n_above, size - n_above)
    allowed = common**smaller + (1 - common) ** smaller <= _ONE_ARMED
    for n, k in ((n_above, treated_above), (size - n_above, n_treated - treated_above)):
        allowed &= (k > 0) & (k < n)
    excess = total(ranks * above) - n_above * mass / size
    return above, np.where(allowed, excess**2 / np.maximum(n_above * (size - n_above), 1), 0.0)


def _renumbered(codes: Ints) -> Ints:
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def _scrambled(values: Ints) -> Ints:
    return pd.util.hash_array(values.astype(np.uint64) + np.uint64(1))


def _places(groups: Ints, keys: Ints) -> Ints:
    """Each row's place within its group, in the order of the keys."""
    order, sizes = np.lexsort([keys, groups]), np.bincount(groups)
    places = np.empty(len(groups), np.intp)
    places[order] = np.arange(len(groups)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return places
