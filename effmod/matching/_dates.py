"""Columns of dates or durations, which may be matched exactly and checked for balance."""

from datetime import date, datetime, time, timedelta
from typing import Any

import numpy as np
import pandas as pd

_KINDS = {"date", "datetime", "datetime64", "period", "time", "timedelta", "timedelta64"}
_EPOCH = datetime(1970, 1, 1)


def holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind != "O":
        return column.dtype.kind in "mM"
    return pd.api.types.infer_dtype(column.dropna()) in _KINDS


def in_days(frame: pd.DataFrame, names: list[Any], dtype: str = "float64") -> pd.DataFrame:
    """The frame with these columns as days: since 1970 for dates, and since midnight for times."""
    frame = frame.copy(deep=False)
    for name in names:
        codes, found = pd.factorize(frame[name])
        days = np.array([*(_span(value) / timedelta(days=1) for value in found), np.nan])
        frame[name] = pd.Series(days[codes], dtype=dtype).array
    return frame


def _span(value: Any) -> timedelta:
    if isinstance(value, pd.Period):
        value = value.start_time
    elif isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if isinstance(value, pd.Timestamp):
        value = value.to_pydatetime(warn=False)
    elif isinstance(value, time):
        value = datetime.combine(_EPOCH, value)
    if isinstance(value, datetime):
        return value.replace(tzinfo=None) - _EPOCH - (value.utcoffset() or timedelta())
    return value - _EPOCH.date() if isinstance(value, date) else pd.Timedelta(value)
