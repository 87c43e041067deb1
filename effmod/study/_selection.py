"""Choose a study's covariates, and take their values and the outcome's from the table."""

import re
from collections.abc import Hashable, Iterable
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from effmod.data._columns import outcome_values, value_codes
from effmod.data._errors import InputError, some
from effmod.data._names import as_names, find_column, folded, is_bookkeeping, located
from effmod.data._types import Bools, Floats, Ints

_YES_NO = {"yes": 1.0, "y": 1.0, "true": 1.0, "no": 0.0, "n": 0.0, "false": 0.0}
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2}"
    r"|\d\d?[ -]?[a-z]{3,9}[ -]?\d{4}|[a-z]{3,9}\.? \d\d?, \d{4})([ T]\d\d?:.*)?",
    re.IGNORECASE,
)


def named_covariates(
    table: pd.DataFrame, names: Iterable[Hashable], roles: dict[Hashable, str]
) -> list[Hashable]:
    found = list(dict.fromkeys(find_column(name, table.columns) for name in as_names(names)))
    for name in found:
        if name in roles:
            raise InputError(
                f"{name!r} is the {roles[name]}, so it cannot be a covariate too. "
                "List only what was measured before treatment."
            )
        if _holds_dates(table[name]):
            raise InputError(
                f"The covariate {name!r} holds dates. Turn it into a number, such as an age or "
                "a year."
            )
    return found


def default_covariates(
    table: pd.DataFrame, roles: dict[Hashable, str]
) -> tuple[list[Hashable], str]:
    """Every column that could be a covariate, and a note that lists them."""
    # psmatch2 stores the matched controls' outcome as _<outcome>.
    copies = {f"_{folded(name)}" for name in roles}
    used, skipped = [], []
    for name in table.columns:
        if name not in roles:
            reason = "bookkeeping" if folded(name) in copies else _reason_to_skip(table[name])
            if reason:
                skipped.append(f"{name!r} ({reason})")
            else:
                used.append(name)
    note = (
        f"Covariates used: {some(used, limit=len(used)) or 'none'}. Each must have been measured "
        "before treatment; choose others with --covariates (in Python, covariates=[...])."
    )
    return used, note + (f" Skipped: {', '.join(skipped)}." if skipped else "")


def _reason_to_skip(column: pd.Series) -> str:
    if is_bookkeeping(column.name):
        return "bookkeeping"
    present = column.dropna()
    if present.empty:
        return "empty"
    if _holds_dates(present):
        return "dates"
    # R's read.csv names the row names X.
    if column.name in ("X", "V1") and column.dtype.kind in "iu" and column.is_unique:
        return "row names"
    text = column.dtype.kind == "O" and not isinstance(present.iloc[0], Number)
    if text and len(present) >= 20 and present.astype(str).nunique() > 0.95 * len(present):
        return "ids or free text"
    return ""


def _holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind != "O":
        return column.dtype.kind in "mM"
    first = column.dropna().head(100)
    return len(first) > 0 and all(_DATE.fullmatch(str(entry)) for entry in first)


def read_outcome(column: pd.Series, keep: Bools, notes: list[str]) -> Floats:
    """The outcome of the kept rows as floats, from numbers, yes and no, or value labels."""
    values, kept = np.full(len(column), np.nan), column[keep]
    if kept.dtype.kind == "O":
        levels = list(kept.dropna().unique())
        words = [level for level in levels if not _spells_number(level)]
        coding = value_codes(column)
        if all(folded(level) in _YES_NO for level in levels):
            coding = {level: _YES_NO[folded(level)] for level in levels}
        if words and all(level in coding for level in levels):
            shown = some(
                (f"{k} = {coding[k]:g}" for k in sorted(levels, key=coding.__getitem__)), 12
            )
            notes.append(f"The outcome {column.name!r} was coded as {shown}.")
            kept = kept.astype(object).map(coding)
        elif words:
            raise InputError(
                f"The outcome {column.name!r} must be numeric, but it has {some(words)}, first at "
                f"{located(kept.index[kept.isin(words)][:1])}. Code a binary outcome as 0 and 1."
            )
    values[keep] = outcome_values(kept)
    return values


def _spells_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def covariate_frame(table: pd.DataFrame, names: list[Hashable], rows: Ints) -> pd.DataFrame:
    X = table[names].iloc[rows].copy()
    X.attrs = {}
    for name in table.attrs.get("maybe_numbers", ()):
        if name in names:
            X[name] = outcome_values(X[name])
    return X
