"""Mark a tree's columns with the outcomes that chose them, so that a test can refuse those.

The mark is the outcomes' fingerprints and a digest of each column, and it travels on the columns
themselves. An array carries it as an attribute. A DataFrame has it in its dtypes' metadata, which
survives renaming, joins and `to_numpy`, and by name in its `attrs`, which survive a change of type.
The digests keep a mark that has spread to other columns from counting against them.
"""

import hashlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from effmod.data._errors import HonestyWarning, Note
from effmod.data._sets import MatchedSets

DISHONEST = Note(
    "These subgroups were discovered on the same outcomes that now test them, so the p-value "
    "is too small and must not be reported. Give an unfitted discoverer to SubgroupDiscovery, "
    "which discovers on one part of the sets and tests on the rest, or test on new data.",
    "dishonest",
)
_KEY = "effmod_grown_on"


def _stacked(_: object, function: Callable[..., Any], types: object, args: Any, kwargs: Any) -> Any:
    """NumPy's hook for its functions. A FeatureUnion joins by `hstack`, which drops metadata."""
    marks: list[str] = []

    def plain(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(plain, value))
        marks.extend(_marks_of(value))
        if isinstance(value, _Frame):
            return pd.DataFrame(value)
        return value.view(np.ndarray) if isinstance(value, _Array) else value

    result = function(*plain(args), **{name: plain(value) for name, value in kwargs.items()})
    joined = function in (np.hstack, np.concatenate, np.column_stack) and result.ndim == 2
    return _marked_array(result, marks) if joined else result


class _Array(np.ndarray):
    __array_function__: Any = _stacked

    def __array_finalize__(self, source: object) -> None:
        setattr(self, _KEY, getattr(source, _KEY, []))

    def __array_wrap__(self, result: Any, *_: Any) -> Any:
        """Sums and comparisons are plain arrays and numbers."""
        return result.view(np.ndarray)[()]

    def __reduce__(self) -> Any:
        return _marked_array, (self.view(np.ndarray), getattr(self, _KEY))


class _Frame(pd.DataFrame):
    __array_function__ = _stacked


def _marked_array(values: Any, marks: list[str]) -> _Array:
    setattr(array := values.view(_Array), _KEY, marks)
    return array


def marked(columns: Any, grown_on: Sequence[str]) -> Any:
    """Node columns, as an array or a pandas or polars DataFrame, with their mark."""
    if not grown_on or not columns.shape[1]:
        return columns
    by_column = [[f"{outcomes}:{digest}" for outcomes in grown_on] for digest in _digests(columns)]
    marks = [mark for own in by_column for mark in own]
    if isinstance(columns, np.ndarray):
        return _marked_array(columns, marks)
    if isinstance(columns, pd.DataFrame):
        values = columns.to_numpy()
        values = values.view(np.dtype(values.dtype, metadata={_KEY: marks}))
        columns = _Frame(values, columns.index, columns.columns, copy=False)
        columns.attrs[_KEY] = dict(zip(columns.columns, by_column, strict=True))
    else:
        setattr(columns, _KEY, marks)  # polars has no place for metadata but the object
    return columns


def was_chosen_by(sets: MatchedSets, X: Any) -> bool:
    """Whether some column of X came from a tree that was grown on the outcomes in `sets`."""
    if not (marks := set(_marks_of(X))):
        return False
    outcomes = sets.fingerprint()
    return any(f"{outcomes}:{digest}" in marks for digest in _digests(X))


def declared_dishonest(sets: MatchedSets) -> MatchedSets:
    """Warn that a test of these sets is not valid, and add a note so that reports say so too."""
    warnings.warn(DISHONEST.text, HonestyWarning, stacklevel=3)
    return replace(sets, notes=(DISHONEST, *sets.notes))


def _marks_of(X: Any) -> Iterator[str]:
    if isinstance(X, pd.DataFrame | pd.Series):
        for name in [X.name] if isinstance(X, pd.Series) else X.columns:
            yield from X.attrs.get(_KEY, {}).get(name, ())
    else:
        yield from getattr(X, "__dict__", {}).get(_KEY, ())
    for dtype in X.dtypes if isinstance(X, pd.DataFrame) else [getattr(X, "dtype", None)]:
        yield from (getattr(dtype, "metadata", None) or {}).get(_KEY, ())


def _digests(X: Any) -> list[str]:
    return [
        hashlib.blake2b(np.packbits(column == 1).data, digest_size=16).hexdigest()
        for column in np.atleast_2d(np.asarray(X).T)
    ]
