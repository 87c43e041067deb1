"""See reused people where there is no id: their rows repeat more often than chance allows."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import iqr, poisson

from effmod.data._types import Bools, Floats, Ints

# Chance is estimated roughly, so only a gross excess counts.
_FEWEST = 10
_MARGIN = 4
_COMMON = 0.05


class Copies(NamedTuple):
    #: The arm whose rows repeat.
    treated: bool
    #: The number of distinct rows that are in several sets, and how many chance would give.
    found: int
    expected: float


def row_codes(frame: pd.DataFrame) -> Ints:
    """Number the distinct rows."""
    codes: Ints = np.zeros(len(frame), np.int64)
    for j in range(frame.shape[1]):
        try:
            own, levels = pd.factorize(frame.iloc[:, j])
        except TypeError:  # entries that no covariate may hold, which `fit` explains
            continue
        codes = _crossed(codes, own + 1) if len(levels) else codes
    return codes


def _crossed(first: Ints, second: Ints) -> Ints:
    return pd.factorize(first * (second.max(initial=0) + 1) + second)[0]


def excess_copies(patterns: Ints, y: Floats, treated: Bools, sets: Ints) -> Copies | None:
    """Look for reuse in each arm. `patterns` numbers the distinct rows of the covariates."""
    outcomes = pd.factorize(y)[0]
    rows = _crossed(patterns, outcomes)
    # Values such as 0 that very many different people share tell nothing.
    per_value = np.bincount(outcomes[np.unique(rows, return_index=True)[1]])
    rare = (per_value <= max(2, _COMMON * per_value.sum()))[outcomes]
    for arm in (False, True):
        own, other = treated == arm, treated != arm
        # Where outcomes are varied, people with the same covariates seldom share one.
        a, b = own & rare, other & rare
        alike = _pairs(patterns[a])
        chance = max(
            _pairs(rows[b]) / max(_pairs(patterns[b]), 1),
            (_pairs(outcomes[a]) - _pairs(rows[a])) / max(_pairs(0 * rows[a]) - alike, 1),
            _rounding(y[a]),
        )
        found = Copies(arm, _in_several_sets(rows[a], sets[a]), alike * chance)
        if b.sum() >= _FEWEST and _is_excess(found, int(own.sum())):
            return found
        # Where covariates are varied, people seldom share them; and then not always the outcome.
        chance = _pairs(patterns[other]) / max(_pairs(0 * rows[other]), 1)
        found = Copies(arm, _in_several_sets(rows[own], sets[own]), _pairs(0 * rows[own]) * chance)
        n_mixed = len(np.unique(rows[own])) - len(np.unique(patterns[own]))
        if _is_excess(found, int(own.sum())) and n_mixed <= found.found / 10:
            return found
    return None


def _pairs(codes: Ints) -> float:
    counts = np.bincount(codes).astype(np.float64)
    return float(counts @ (counts - 1) / 2)


def _rounding(y: Floats) -> float:
    """Roughly the chance that two outcomes are equal only for lying on a grid."""
    steps = np.diff(np.unique(y))
    if len(steps) < 3 or np.isclose(steps, steps.min(), rtol=1e-6, atol=0).sum() < 3:
        return 0.0
    return float(steps.min() / max(2.5 * iqr(y), steps.min()))


def _in_several_sets(rows: Ints, sets: Ints) -> int:
    once = ~pd.Index(_crossed(rows, sets)).duplicated()
    return int((np.bincount(rows[once]) > 1).sum())


def _is_excess(copies: Copies, n_rows: int) -> bool:
    enough = copies.found >= max(_FEWEST, n_rows / 200)
    return enough and bool(poisson.sf(copies.found - 1, _MARGIN * copies.expected + 0.5) < 1e-6)
