"""See reused people where there is no id: their rows repeat more often than chance allows."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import iqr, poisson

from effmod.data._types import Bools, Floats, Ints

# Chance is estimated roughly, so only a gross excess counts.
_FEWEST = 10
_MARGIN = 4
_UNLIKELY = 1e-6
_COMMON = 0.05


class _Arm(NamedTuple):
    """For each row, the numbers of its covariates, its outcome, both together, and its set."""

    patterns: Ints
    outcomes: Ints
    rows: Ints
    sets: Ints

    @property
    def n_pairs(self) -> float:
        return len(self.rows) * (len(self.rows) - 1) / 2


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


def excess_copies(
    patterns: Ints, y: Floats, treated: Bools, sets: Ints
) -> tuple[bool, int, float] | None:
    """Look for reuse in each arm. `patterns` numbers the distinct rows of the covariates.

    Returns whether the arm that repeats is the treated, the number of its distinct rows that are in
    several sets, and how many chance would give.
    """
    outcomes, values = pd.factorize(y)
    rows = _crossed(patterns, outcomes)
    if len(rows) - rows.max() <= _fewest(min(treated.sum(), (~treated).sum())):
        return None
    columns = np.column_stack([patterns, outcomes, rows, sets])
    for arm in (False, True):
        own, other = _Arm(*columns[treated == arm].T), _Arm(*columns[treated != arm].T)
        found = _by_outcome(own, other, values) or _by_covariates(own, other)
        if found:
            return arm, *found
    return None


def _by_outcome(own: _Arm, other: _Arm, values: Floats) -> tuple[int, float] | None:
    """Where outcomes are varied, people with the same covariates seldom share one."""
    fewest, rare = _fewest(len(own.rows)), np.ones(len(values), bool)
    # Values such as 0 that very many different people share tell nothing.
    for outcomes in (own.outcomes[~pd.Index(own.rows).duplicated()], other.outcomes):
        rare &= np.bincount(outcomes, minlength=len(values)) <= max(2, _COMMON * len(outcomes))
    own, other = (_Arm(*(c[rare[arm.outcomes]] for c in arm)) for arm in (own, other))
    alike = _pairs(own.patterns)
    chance = max(
        _pairs(other.rows) / max(_pairs(other.patterns), 1),
        (_pairs(own.outcomes) - _pairs(own.rows)) / max(own.n_pairs - alike, 1),
        _rounding(values[own.outcomes]),
    )
    found = _in_several_sets(own)
    enough = found >= fewest and len(other.rows) >= _FEWEST
    return (found, alike * chance) if enough and _is_excess(found, alike * chance) else None


def _by_covariates(own: _Arm, other: _Arm) -> tuple[int, float] | None:
    """Where covariates are varied, people seldom share them; and then not always the outcome."""
    found = _in_several_sets(own)
    expected = own.n_pairs * _pairs(other.patterns) / max(other.n_pairs, 1)
    distinct = ~pd.Index(own.rows).duplicated()
    n_mixed = int(distinct.sum()) - len(pd.unique(own.patterns))
    if found < _fewest(len(own.rows)) or n_mixed > found / 10:
        return None
    varied = len(pd.unique(other.patterns)) > 0.75 * len(other.patterns)
    agreeing = np.sum((np.bincount(own.outcomes[distinct]) / distinct.sum()) ** 2)
    unanimous = varied and not n_mixed and agreeing**found < _UNLIKELY
    return (found, expected) if unanimous or _is_excess(found, expected) else None


def _pairs(codes: Ints) -> float:
    counts = np.bincount(codes).astype(np.float64)
    return float(counts @ (counts - 1) / 2)


def _rounding(y: Floats) -> float:
    """Roughly the chance that two outcomes are equal only for lying on a grid."""
    steps = np.diff(np.unique(y))
    if len(steps) < 3 or np.isclose(steps, steps.min(), rtol=1e-6, atol=0).sum() < 3:
        return 0.0
    return float(steps.min() / max(2.5 * iqr(y), steps.min()))


def _in_several_sets(arm: _Arm) -> int:
    once = ~pd.Index(_crossed(arm.rows, arm.sets)).duplicated()
    return int((np.bincount(arm.rows[once]) > 1).sum())


def _fewest(n_rows: int) -> float:
    return max(_FEWEST, n_rows / 200)


def _is_excess(found: int, expected: float) -> bool:
    return bool(poisson.sf(found - 1, _MARGIN * expected + 0.5) < _UNLIKELY)
