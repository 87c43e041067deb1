"""A column as its distinct spellings, so that work on text is done once for each."""

import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd

from effmod.data._columns import as_typed
from effmod.data._types import Floats, Ints
from effmod.files._times import duration_text

#: Floats hold every whole number below this.
LARGEST_EXACT = 2**53


@dataclass
class Spellings:
    """A text column as its distinct spellings and each row's code, which is -1 where missing."""

    entries: list[str]
    codes: Ints

    @classmethod
    def of(cls, column: pd.Series) -> "Spellings":
        """The entries exactly as written."""
        try:
            codes, distinct = pd.factorize(column)
        except TypeError:  # lists, which cannot be hashed
            codes, distinct = pd.factorize(column.map(str, na_action="ignore"))
        spellings = cls(_as_text(distinct), codes)
        # 1 and "1" are one spelling.
        mixed = distinct.inferred_type.startswith("mixed")
        return spellings.merged(spellings.entries) if mixed else spellings

    def stripped(self) -> "Spellings":
        text = "".join(self.entries)
        if text.isascii() and not any(space in text for space in " \t\n"):
            return self
        return self.merged([unicodedata.normalize("NFC", entry).strip() for entry in self.entries])

    def merged(self, entries: list[str]) -> "Spellings":
        """Respell the entries, joining those that become equal."""
        if len(set(entries)) == len(entries):
            return Spellings(entries, self.codes)
        codes, distinct = pd.factorize(np.array(entries, dtype=object))
        return Spellings(distinct.tolist(), np.append(codes, -1)[self.codes])

    def without(self, missing: frozenset[str]) -> "Spellings":
        if missing.isdisjoint(self.entries):
            return self
        keep = ~pd.Index(self.entries, dtype=object).isin(missing)
        codes = np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1)[self.codes]
        return Spellings(np.array(self.entries, dtype=object)[keep].tolist(), codes)

    def counts(self) -> Ints:
        return np.bincount(self.codes + 1, minlength=len(self.entries) + 1)[1:]

    def text(self) -> pd.Series:
        levels = pd.Series(self.entries, dtype=None if self.entries else object).array
        return pd.Series(levels.take(self.codes, allow_fill=True))

    def spread(self, values: Floats) -> pd.Series:
        return narrowed(np.append(values, np.nan)[self.codes])


def _as_text(distinct: pd.Index) -> list[str]:
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = pd.Index(np.asarray(distinct))
    if distinct.dtype.kind == "f":
        values = as_typed(distinct.to_numpy())
        return [str(value).removesuffix(".0") for value in values.tolist()]
    if distinct.dtype.kind == "M":
        return distinct.astype(str).tolist()
    if distinct.dtype.kind == "m":
        return list(map(duration_text, distinct))
    if distinct.dtype.kind in "iu":
        return list(map(str, distinct.tolist()))
    if distinct.inferred_type == "string":
        return distinct.tolist()
    entries = distinct.tolist()
    return [c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in entries]


def narrowed(values: Floats) -> pd.Series:
    """Whole numbers as integers, however the file stored them."""
    whole = (np.abs(values) < LARGEST_EXACT).all() and (values == np.rint(values)).all()
    return pd.Series(values.astype(np.int64) if whole else values)
