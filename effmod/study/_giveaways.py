"""Refuse a default covariate that gives away the outcome or the treatment."""

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from effmod.data._covariates import Covariate, Factor, read_column
from effmod.data._errors import InputError, some
from effmod.data._types import Floats, Ints

#: The share of the variance of ranks that counts as all but the whole.
_ALL_BUT = 0.9
_FEWEST_ROWS = 40
_FEWEST_UNUSUAL = 10
_ROWS_PER_BIN = 5


def check_giveaways(X: pd.DataFrame, targets: dict[str, Floats]) -> None:
    """`targets` holds the values of each thing that X must precede, under its description."""
    if len(X) < _FEWEST_ROWS or X.empty:
        return
    ranked = {what: (_ranks(values), _groups(values)) for what, values in targets.items()}
    found: dict[str, list[object]] = {what: [] for what in targets}
    for j, name in enumerate(X.columns):
        column = read_column(X, j, str(name))
        groups = _groups(column)
        ranks = _ranks(column.codes if isinstance(column, Factor) else column)
        for what, (target, bins) in ranked.items():
            # The other way round finds a column that was worked out from the outcome.
            if _explains(groups, target) or _explains(bins, ranks):
                found[what].append(name)
    clauses = [f"{some(names)} all but gives away {what}" for what, names in found.items() if names]
    if clauses:
        raise InputError(
            f"No covariates were named, and {' and '.join(clauses)}. A column that was measured "
            "after treatment makes false findings. Name those measured before it with --covariates "
            "(in Python, covariates=[...])."
        )


def _ranks(values: Floats | Ints) -> Floats:
    return rankdata(np.nan_to_num(values, nan=-np.inf))


def _groups(column: Covariate) -> Ints:
    """Levels, or narrow bins. Missing values, and a tie that spans bins, have their own."""
    if isinstance(column, Factor):
        return column.codes + 1
    values, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
    ends = np.cumsum(counts)
    bins = (ends - counts) // _ROWS_PER_BIN + (ends - 1) // _ROWS_PER_BIN + 1
    return np.where(np.isnan(values), 0, bins)[codes]


def _explains(groups: Ints, ranks: Floats) -> bool:
    """Whether the adjusted R² of the ranks on the groups is all but 1."""
    sizes = np.bincount(groups)
    spare = len(groups) - np.count_nonzero(sizes)
    if spare < len(groups) / 2 or (ranks != np.median(ranks)).sum() < _FEWEST_UNUSUAL:
        return False
    residuals = ranks - (np.bincount(groups, ranks) / np.maximum(sizes, 1))[groups]
    return bool(residuals @ residuals / spare <= (1 - _ALL_BUT) * ranks.var(ddof=1))
