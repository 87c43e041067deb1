"""Dates and durations, from the counts that files store."""

import numpy as np
import pandas as pd

from effmod.data._types import Floats

DAY = 86_400
#: A count shown as hours and minutes is a duration below this many seconds, and else a date.
LONGEST_DURATION = 1_000 * DAY


def durations(seconds: Floats) -> np.ndarray:
    known = np.abs(seconds) < 9e12  # R marks an open end with an infinite date
    seconds = np.where(known, seconds, 0)
    whole = np.floor(seconds)
    # Centuries from the epoch, a float no longer holds microseconds.
    part = np.where(whole > 4e9, np.round(seconds - whole, 4), seconds - whole)
    micro = whole.astype(np.int64) * 10**6 + np.rint(part * 1e6).astype(np.int64)
    return np.where(known, micro.astype("m8[us]"), np.timedelta64("NaT", "us"))


def instants(seconds: Floats, epoch: str) -> np.ndarray:
    return np.datetime64(epoch, "us") + durations(seconds)


def duration_text(duration: object) -> str:
    """Hours, minutes and seconds, as in 26:00:00, which spreadsheets read as a duration."""
    length = pd.Timedelta(duration)
    days, hours, minutes, seconds, milli, micro, _ = abs(length).components
    fraction = f".{milli:03}{micro:03}" if milli or micro else ""
    sign = "-" if length < pd.Timedelta(0) else ""
    return f"{sign}{24 * days + hours:02}:{minutes:02}:{seconds:02}{fraction}"
