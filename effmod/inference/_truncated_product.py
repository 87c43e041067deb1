"""Combine independent p-values by the product of the small ones."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaincc, ndtr
from scipy.stats import binom

from effmod.data._errors import InputError
from effmod.data._subgroups import Subgroups
from effmod.inference._analysis import Analysis


def truncated_product(pvalues: Any, truncation: float = 0.2) -> float:
    """Combine independent p-values, or bounds on them, by the truncated product.

    The statistic is the product of the p-values that are at most `truncation` (Zaykin and
    others, "Truncated product method for combining p-values"). It suits a sensitivity analysis,
    where many bounds are near 1 and would drown Fisher's product.

    Parameters
    ----------
    pvalues : array-like of float
    truncation : float, default=0.2
        With 1, this is Fisher's method.

    Returns
    -------
    float
        The combined p-value.

    Examples
    --------
    >>> round(truncated_product([0.01, 0.3, 0.15, 0.04]), 4)
    0.0062
    """
    if not (isinstance(truncation, Real) and 0 < truncation <= 1):
        raise InputError(f"truncation must be above 0 and at most 1; got {truncation!r}.")
    values = np.atleast_1d(np.asarray(pvalues, dtype=float))
    if values.ndim != 1 or not len(values) or not ((values >= 0) & (values <= 1)).all():
        raise InputError("pvalues must be a non-empty list of numbers from 0 to 1.")
    small = values[values <= truncation]
    if not len(small):
        return 1.0
    if not small.all():
        return 0.0
    # Given that k are small, minus the log of their product over truncation^k is gamma(k).
    k = np.arange(1, len(values) + 1)
    needed = np.maximum(k * np.log(truncation) - np.log(small).sum(), 0.0)
    return float(min(1.0, binom.pmf(k, len(values), truncation) @ gammaincc(k, needed)))


def combined_cells(analysis: Analysis, gammas: list[float], truncation: float) -> pd.DataFrame:
    """Each cell's bound on the p-value for no effect, and their truncated product."""
    subgroups, sides = analysis.subgroups, list(analysis.settings.sides)
    tested = subgroups.in_scope | (not subgroups.names)
    sets, scored = (
        analysis.sets,
        subgroups if subgroups.names else Subgroups.whole(analysis.sets.n_sets),
    )
    if sets.cluster is not None:
        raise InputError(
            "The truncated product needs independent cells, and clusters tie them together. Use "
            "closed_test, or the test's own p-value."
        )
    if analysis.measure.scores_people:
        # Cells are independent only if they share no set, so divided sets are left out.
        cells, starts = subgroups.member_cells(sets), sets.offsets[:-1]
        whole = np.minimum.reduceat(cells, starts) == np.maximum.reduceat(cells, starts)
        cells = np.where(whole[sets.owners], cells, subgroups.n_cells)
        each = np.eye(subgroups.n_cells, subgroups.n_cells + 1)
        scored = Subgroups(subgroups.cell_names(), cells, each, sets.owners)
    statistic = analysis.measure.for_no_effect().statistic(sets, scored, analysis.axis)
    rows = []
    for gamma in gammas:
        value, mean, variance = (part[sides][:, tested] for part in statistic.moments(0.0, gamma))
        informative = variance > 0
        deviates = (value - mean) / np.sqrt(np.where(informative, variance, 1.0))
        bounds = np.where(informative, ndtr(-deviates), 1.0)
        combined = min(
            truncated_product(side[used], truncation) if used.any() else 1.0
            for side, used in zip(bounds, informative, strict=True)
        )
        rows.append(np.minimum(len(sides) * np.append(bounds.min(axis=0), combined), 1.0))
    names = [name for name, used in zip(subgroups.cell_names(), tested, strict=True) if used]
    return pd.DataFrame(rows, index=pd.Index(gammas, name="gamma"), columns=[*names, "pvalue"])
