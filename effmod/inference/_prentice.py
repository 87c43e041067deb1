"""Scores for pairs of censored survival times."""

from typing import Any

import numpy as np
import pandas as pd

from effmod.data._columns import as_series, check_aligned, outcome_values
from effmod.data._errors import InputError
from effmod.data._types import Bools, Floats
from effmod.inference._statistic import cell_members


def prentice_wilcoxon_differences(time: Any, event: Any, cells: Any = None) -> Floats:
    """Treated-minus-control Prentice-Wilcoxon scores for censored pairs.

    Both members are censored at the pair's earlier censoring time (O'Brien and Fleming, "A
    paired Prentice-Wilcoxon test for censored paired data"). A negative difference means that
    the treated member died sooner. Test the result with
    ``SubmaxTest(null="no_effect", scores="mean")``; the scores are not shifted by a constant
    effect, so that null does not apply.

    Parameters
    ----------
    time : array-like of shape (n_pairs, 2)
        The time of death or of censoring, treated first.
    event : array-like of shape (n_pairs, 2)
        1 or True for a death, 0 or False for censoring.
    cells : array-like of shape (n_pairs,) or (n_pairs, n_columns), optional
        Pairs with the same label, or the same row, are scored together. By default all are.
        Pass the subgroup columns if closed testing is to follow.

    Returns
    -------
    ndarray of shape (n_pairs,)

    Examples
    --------
    >>> prentice_wilcoxon_differences([[2, 5], [4, 3]], [[1, 0], [0, 0]]).round(2).tolist()
    [-0.8, 0.0]
    """
    times, events = outcome_values(time), outcome_values(event)
    if times.ndim != 2 or times.shape[1] != 2 or events.shape != times.shape:
        raise InputError(
            f"time and event must both have shape (pairs, 2); got {times.shape} and {events.shape}."
        )
    check_aligned(time=time, event=event, cells=cells)
    if not (np.isfinite(times) & (times >= 0)).all():
        raise InputError("Every time must be finite and not negative; none may be missing.")
    if not np.isin(events, (0, 1)).all():
        raise InputError("event must be 1 for a death and 0 for censoring; none may be missing.")
    censored_at = np.where(events == 1, np.inf, times).min(axis=1, keepdims=True)
    died = (events == 1) & (times <= censored_at)
    times = np.minimum(times, censored_at)
    differences = np.empty(len(times))
    codes = _cell_codes(cells, len(times))
    for pairs in cell_members(codes, int(codes.max(initial=0)) + 1):
        scores = _scores(times[pairs].ravel(), died[pairs].ravel())
        differences[pairs] = scores[::2] - scores[1::2]
    return differences


def _cell_codes(cells: Any, n_pairs: int) -> np.ndarray:
    if cells is None:
        return np.zeros(n_pairs, dtype=int)
    table = pd.DataFrame(np.asarray(cells) if np.ndim(cells) == 2 else as_series(cells, "cells"))
    if table.isna().any(axis=None):
        raise InputError("cells has missing labels; give every pair a cell.")
    return table.groupby(list(table.columns), observed=True).ngroup().to_numpy()


def _scores(times: Floats, died: Bools) -> Floats:
    death_times, deaths = np.unique(times[died], return_counts=True)
    at_risk = len(times) - np.sort(times).searchsorted(death_times, "left")
    curve = np.concatenate([[1.0], np.cumprod((at_risk - deaths + 1) / (at_risk + 1))])
    survival = curve[death_times.searchsorted(times, "right")]
    return np.where(died, 1 - 2 * survival, 1 - survival)
