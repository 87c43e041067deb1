"""Read Stata, SAS and SPSS files."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from effmod.data._types import Floats
from effmod.files._grid import header_names
from effmod.files._stored import Request, Stored, require, stored_frame
from effmod.files._times import DAY, LONGEST_DURATION, durations, instants

_EPOCH = "1960-01-01"
_SAS_DATE = re.compile(
    r"DATE|DAY|DOWNAME|JUL(DAY|IAN)|PDJUL[GI]|MON(NAME|TH|YY)|QTRR?|YEAR|YYMON|(YY)?WEEK[UVW]"
    r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYQZ|WEEKDAY|(WEEK|WORD)DAT[EX]"
    r"|(B|E|IS|ND)8601DA|NLDATE\w*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|MINGUO|NENGO|H(EB)?DATE"
)
_SAS_DATETIME = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|NLDATM\w*|[A-Z]{3}DFDT"
    r"|(B|E|IS|ND)8601(D[NTXZ]|LX)"
)
_SAS_TIME = re.compile(r"TIME(AMPM)?|TOD|HHMM|HOUR|MMSS|NLTIM(E|AP)|(B|E|IS|ND)8601(T[MXZ]|LZ)")
_SPSS_DATE = re.compile(r"[AEJS]?DATE|DATETIME|YMDHMS|(Q|MO|WK)YR")
_SPSS_TIME = re.compile(r"[DM]?TIME")


def read_readstat(request: Request, kind: str) -> Stored:
    path, _, encoding, notes = request
    library = require("pyreadstat", f"Reading {kind} files")
    suffix = path.suffix.lower()[1:]
    reader = getattr(library, "read_" + {"xpt": "xport", "zsav": "sav"}.get(suffix, suffix))
    # The library knows only the commonest date formats, and cuts durations at 24 hours.
    options = {"disable_datetime_conversion": True} | ({"encoding": encoding} if encoding else {})
    frame, meta = reader(str(path), **options)
    renamed = (re.fullmatch(r"(.*)_duplicated\d+", name) for name in frame)
    header_names([*frame, *(found[1] for found in renamed if found)])
    for name in frame:
        shown = meta.original_variable_types.get(name) or ""
        if frame[name].dtype.kind not in "iuf":
            continue
        if shown.startswith(("%tb", "%-tb")):
            notes.append(f"{name!r} was read as numbers: it counts days of a business calendar.")
        times = _TIMES[kind](frame[name].to_numpy(np.float64), shown)
        if times is not None:
            frame[name] = times
        elif meta.readstat_variable_types[name] == "float" and frame[name].dtype == np.float64:
            frame[name] = frame[name].astype(np.float32)
    return stored_frame(frame, meta.variable_value_labels, meta.column_names_to_labels)


def _stata_times(counts: Floats, shown: str) -> np.ndarray | None:
    """A week, month, quarter or half-year becomes its first day. A year stays a number."""
    found = re.match(r"%-?(?:t([cCdwmqh])|d)(.*)", shown)
    if not found:
        return None
    unit = found[1] or "d"
    if unit in "cC":
        clock = found[2] and not re.search(r"[CcYyDdNnJj]|[Mm]on", found[2])
        return (_clock if clock else _datetimes)(counts / 1000)
    if unit == "d":
        return _datetimes(counts * DAY)
    # Stata's years have 52 weeks, the last a long one.
    months, weeks = 12 * (counts // 52), counts % 52
    if unit != "w":
        months, weeks = np.floor(counts) * {"m": 1, "q": 3, "h": 6}[unit], 0 * counts
    first = np.datetime64(_EPOCH, "M") + np.nan_to_num(months).astype(np.int64)
    return first.astype("M8[us]") + durations(7 * DAY * weeks)


def _sas_times(counts: Floats, shown: str) -> np.ndarray | None:
    name = shown.upper().rstrip("0123456789.")
    if _SAS_DATE.fullmatch(name):
        return _datetimes(counts * DAY)
    if _SAS_DATETIME.fullmatch(name):
        return _datetimes(counts)
    return _clock(counts) if _SAS_TIME.fullmatch(name) else None


def _spss_times(counts: Floats, shown: str) -> np.ndarray | None:
    name = shown.upper().rstrip("0123456789.")
    time = _SPSS_TIME.fullmatch(name)
    # SPSS counts from 1582, so even the longest duration is far below any date.
    if time and not (counts > 100 * LONGEST_DURATION).any():
        return durations(counts)
    return instants(counts, "1582-10-14") if time or _SPSS_DATE.fullmatch(name) else None


def _datetimes(seconds: Floats) -> np.ndarray:
    return instants(seconds, _EPOCH)


def _clock(seconds: Floats) -> np.ndarray:
    return _datetimes(seconds) if (seconds > LONGEST_DURATION).any() else durations(seconds)


_TIMES: dict[str, Callable[[Floats, str], Any]] = {
    "Stata": _stata_times,
    "SAS": _sas_times,
    "SPSS": _spss_times,
}
