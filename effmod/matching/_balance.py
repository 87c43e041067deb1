"""Covariate balance before and after matching."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from effmod._threads import in_threads
from effmod.data._columns import check_aligned, set_codes
from effmod.data._errors import InputError, counted, some
from effmod.data._types import Bools, Floats, Ints
from effmod.matching._coded import Coded, as_frame, coded_columns, read_treatment, read_weights
from effmod.matching._dates import holds_dates, in_days

T = TypeVar("T")
#: The rows that have a weight, those weights, and their sum.
_Arm: TypeAlias = tuple[Ints, Floats, float]

BALANCE_COLUMNS = [
    "treated_before",
    "control_before",
    "treated_after",
    "control_after",
    "std_diff_before",
    "std_diff_after",
]


def balance_table(
    X: Any, treatment: Any, matched_set: Any, *, sampling_weight: Any = None
) -> pd.DataFrame:
    """Means and standardised differences of the covariates, before and after matching.

    Both differences are treated minus control, divided by the same standard deviation: the root
    of the average of the two groups' variances before matching. After matching, each treated
    subject has weight 1, and a set's controls share the weight of its treated.

    Parameters
    ----------
    X : DataFrame or array of shape (n_subjects, n_covariates)
        Covariates of the whole cohort, the unmatched included.
    treatment : array-like of shape (n_subjects,)
        0/1, booleans, yes/no or treated/control.
    matched_set : array-like of shape (n_subjects,)
        Set labels from any matching program; missing for the unmatched.
    sampling_weight : array-like of shape (n_subjects,), optional
        It weights all the means and the standard deviation.

    Returns
    -------
    DataFrame
        Columns ``treated_before``, ``control_before``, ``treated_after``, ``control_after``,
        ``std_diff_before`` and ``std_diff_after``. A numeric covariate has one row, a factor has
        a row of proportions per level (``region = north``), and a covariate with missing values
        has a row for their share (``age (missing)``). Other rows use the known values.
        Dates are counted in days since 1970 (``admitted (days)``).

    Examples
    --------
    >>> import pandas as pd
    >>> X = pd.DataFrame({"age": [30, 50, 31, 49, 70]})
    >>> table = balance_table(X, [1, 1, 0, 0, 0], [1, 2, 1, 2, None])
    >>> table[["std_diff_before", "std_diff_after"]].round(2)  # doctest: +NORMALIZE_WHITESPACE
               std_diff_before  std_diff_after
    covariate
    age                  -0.59             0.0
    """
    frame = as_frame(X)
    treated = read_treatment(X, treatment)
    check_aligned(X=X, treatment=treatment, matched_set=matched_set)
    weights, sampling = set_weights(treated, matched_set), read_weights(X, sampling_weight)
    sampling = np.ones(len(treated)) if sampling is None else sampling
    return weighted_balance(frame, treated, sampling, sampling * weights)


def weighted_balance(
    frame: pd.DataFrame, treated: Bools, before: Floats, after: Floats
) -> pd.DataFrame:
    """The table, from each row's weight before and after matching."""
    arms = _arms(treated, before, after)
    rows = _each_row(frame, lambda _, name, __, values: (name, _compare(_moments(values, arms))))
    index = pd.Index([name for name, _ in rows], name="covariate")
    return pd.DataFrame([row for _, row in rows], index=index, columns=BALANCE_COLUMNS)


def characteristics(
    frame: pd.DataFrame, treated: Bools, before: Floats, after: Floats, matched: Bools
) -> pd.DataFrame:
    """A paper's Table 1: the rows of `weighted_balance`, by `covariate` and `level`.

    A level, a 0/1 covariate and the missing have a plain count `n` beside their weighted share.
    Any other number has no level, and a weighted `sd` beside its mean. Of two levels, only the
    second has a row.
    """
    arms, people = _arms(treated, before, after), [treated, ~treated]
    people += [arm & matched for arm in people]

    def described(covariate: Coded, _: str, level: str | None, values: Floats) -> dict[str, object]:
        known = ~np.isnan(values)
        if known.all() and level is not None and (covariate.levels or ())[:-1] == (level,):
            return {}
        if level is None and ((values == 0) | (values == 1) | ~known).all():
            level = "1"
        row: dict[str, object] = {"covariate": covariate.name, "level": level}
        moments = _moments(values, arms)
        figures = _compare(moments)
        for k, name in enumerate(BALANCE_COLUMNS[:4]):
            row[f"n_{name}"] = np.nan if level is None else np.sum((values == 1) & people[k])
            row[f"mean_{name}"] = figures[k]
            row[f"sd_{name}"] = moments[k, 2] ** 0.5 if level is None else np.nan
            if k % 2:
                row[BALANCE_COLUMNS[4 + k // 2]] = figures[4 + k // 2]
        return row

    table = pd.DataFrame(filter(None, _each_row(frame, described)))
    return table.astype({name: "Int64" for name in table if name.startswith("n_")})


def _each_row(frame: pd.DataFrame, work: Callable[[Coded, str, str | None, Floats], T]) -> list[T]:
    """The work on each row of the table, given its covariate and what `_rows` yields."""
    dates = [name for name in frame if holds_dates(frame[name])]
    covariates = coded_columns(in_days(frame, dates))
    for covariate in covariates:
        covariate.check_levels("If it is an id, leave it out of X; otherwise merge levels.")

    def of(j: int) -> list[T]:
        unit = " (days)" * (frame.columns[j] in dates)
        return [work(covariates[j], *row) for row in _rows(covariates[j], unit)]

    return [row for rows in in_threads(of, range(len(covariates)), len(frame)) for row in rows]


def set_weights(treated: Bools, matched_set: Any) -> Floats:
    """1 for the matched treated, whose weight a set's controls share; 0 for the unmatched."""
    codes, labels = set_codes(matched_set)
    matched = codes >= 0
    if not matched.any():
        raise InputError("There are no matched sets: every label in matched_set is missing.")
    n_treated = np.bincount(codes[matched & treated], minlength=len(labels))
    n_controls = np.bincount(codes[matched & ~treated], minlength=len(labels))
    broken = (n_treated == 0) | (n_controls == 0)
    if broken.any():
        raise InputError(
            f"Found {counted(int(broken.sum()), 'set')} with no treated or no control member: "
            f"{some(labels[broken])}. Mark their labels as missing."
        )
    return np.where(matched, np.where(treated, 1.0, (n_treated / n_controls)[codes]), 0.0)


def standardised_rows(covariates: list[Coded], treated: Bools, sampling: Floats) -> Floats:
    """The values behind each row of the table, in its standard deviations; NaN where unknown."""
    found = [values for covariate in covariates for *_, values in _rows(covariate, "")]
    arms = _arms(treated, sampling)
    for k, values in enumerate(found):
        values = values - np.nanmin(values)
        spread = _spread(_moments(values, arms))
        found[k] = values / (spread if spread > 0 else np.nanmax(values) or 1.0)
    return np.reshape(found, (-1, len(treated)))


def _rows(covariate: Coded, unit: str) -> Iterator[tuple[str, str | None, Floats]]:
    """Each row's name, its level unless it is the number itself, and its values."""
    missing = np.isnan(covariate.values)
    if covariate.levels is None and not missing.all():
        yield covariate.name + unit, None, covariate.values
    for code, level in enumerate(covariate.levels or ()):
        values = np.where(missing, np.nan, covariate.values == code)
        yield f"{covariate.name} = {level}", level, values
    if missing.any():
        yield f"{covariate.name} (missing)", "(missing)", missing.astype(np.float64)


def _sum(terms: Floats) -> float:
    """Taken in sorted order, so that not even the last bit follows the rows' order."""
    return float(np.sort(terms).sum())


def _arms(treated: Bools, *weightings: Floats) -> list[_Arm]:
    """The treated and the controls, under each weighting in turn."""
    arms: list[_Arm] = []
    for weights, arm in product(weightings, (treated, ~treated)):
        rows = np.flatnonzero(arm & (weights > 0))
        arms.append((rows, weights[rows], _sum(weights[rows])))
    return arms


def _moments(values: Floats, arms: list[_Arm]) -> Floats:
    """A row for each arm: its least known value, its mean above that, and its variance.

    Measured from one of its values, a constant is exactly 0.
    """
    moments = np.full((len(arms), 3), np.nan)
    for own, (rows, weights, total) in zip(moments, arms, strict=True):
        x = values.take(rows)
        if not (known := ~np.isnan(x)).all():
            x, weights = x[known], weights[known]
            total = _sum(weights)
        if n := len(x):
            own[0] = x.min()
            x -= own[0]
            own[1] = _sum(weights * x) / total
            x -= own[1]
            own[2] = _sum(weights * x * x) / total * n / (n - 1) if n > 1 else np.nan
    return moments


def _spread(moments: Floats) -> float:
    """The root of the average of the first two arms' variances."""
    variances = moments[:2, 2][~np.isnan(moments[:2, 2])]
    return np.sqrt(variances.mean()) if len(variances) else np.nan


def _compare(moments: Floats) -> list[float]:
    """The figures of BALANCE_COLUMNS."""
    gaps = (moments[::2, :2] - moments[1::2, :2]).sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        standardised = np.where(gaps == 0, 0.0, gaps / _spread(moments))
    return [*moments[:, :2].sum(axis=1), *standardised]
