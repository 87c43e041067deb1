"""Read a table of covariates as numeric columns and factors."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from effmod.data._columns import as_typed, check_aligned, treatment_flags
from effmod.data._errors import InputError, counted, some
from effmod.data._names import located
from effmod.data._types import Bools, Floats, Ints

MAX_LEVELS = 1_000

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


@dataclass(frozen=True, eq=False)
class Covariate:
    """One column. A factor's values are positions in `levels`; NaN is missing."""

    name: str
    values: Floats
    levels: tuple[str, ...] | None = None

    def take(self, rows: Ints) -> "Covariate":
        return replace(self, values=self.values[rows])

    def check_levels(self, remedy: str) -> None:
        if self.levels is not None and len(self.levels) > MAX_LEVELS:
            raise InputError(
                f"Column {self.name!r} has {len(self.levels):,} levels, over the limit of "
                f"{MAX_LEVELS:,}. {remedy}"
            )


def as_frame(X: Any) -> pd.DataFrame:
    """X as a DataFrame. The columns of an array are called x0, x1 and so on."""
    if sparse.issparse(X):
        raise InputError("X is sparse; sparse input is not supported. Pass X.toarray().")
    if isinstance(X, pd.DataFrame):
        frame = X
    elif hasattr(X, "columns"):
        frame = pd.DataFrame({name: X[name].to_numpy() for name in X.columns})
    else:
        array = np.asarray(X, dtype=object if isinstance(X, list | tuple) else None)
        if array.ndim != 2:
            raise InputError(
                f"X must be a table with a row per subject; got shape {array.shape}. Reshape "
                "your data: use X.to_frame() or X.reshape(-1, 1) for a single covariate."
            )
        frame = pd.DataFrame(array, columns=[f"x{j}" for j in range(array.shape[1])], copy=False)
    for size, what in zip(frame.shape, ("sample", "feature"), strict=True):
        if size == 0:
            raise InputError(
                f"X has 0 {what}(s) (shape={frame.shape}) while a minimum of 1 is required."
            )
    names = pd.Index([str(name) for name in frame.columns])
    if names.has_duplicates:
        repeated = some(names[names.duplicated()].unique())
        raise InputError(f"X has more than one column named {repeated}. Rename or drop them.")
    return frame


def read_treatment(X: Any, treatment: Any) -> Bools:
    """True for the treated rows; both groups must be present."""
    if treatment is None:
        raise InputError(
            "Give the treatment: matching requires y to be passed, but the target y is None."
        )
    check_aligned(X=X, treatment=treatment)
    treated = treatment_flags(treatment)
    if treated.all() or not treated.any():
        raise InputError(
            f"Found {counted(len(treated), 'sample')} (rows), with no "
            f"{'controls' if treated.all() else 'treated subjects'}. Check the treatment column."
        )
    return treated


def read_covariates(frame: pd.DataFrame) -> list[Covariate]:
    """The columns of the frame, in its order."""
    return [_read(str(name), column) for name, column in frame.items()]


def _read(name: str, column: pd.Series) -> Covariate:
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind in ("string", "categorical", "bytes"):
        return _factor(name, column)
    if kind == "complex":
        raise InputError(f"Complex data not supported: column {name!r} must be real numbers.")
    if column.dtype == object and kind not in _NUMBERS:
        # Booleans among numbers, or nothing but None, are still numbers.
        column = column.map(lambda v: float(v) if isinstance(v, bool | np.bool_) else v)
        kind = "empty" if column.isna().all() else pd.api.types.infer_dtype(column.dropna())
    if kind not in _NUMBERS:
        types = sorted({type(value).__name__ for value in column.dropna()})
        raise InputError(
            f"Column {name!r} holds values of type {some(types)}. Make it all numbers or all "
            "text; turn a date into a number, such as an age."
        )
    single = getattr(column.dtype, "numpy_dtype", column.dtype) == np.float32
    values = as_typed(column.to_numpy(dtype=np.float32 if single else np.float64, na_value=np.nan))
    infinite = np.isinf(values)
    if infinite.any():
        raise InputError(
            f"Column {name!r} is infinite in {counted(int(infinite.sum()), 'row')}, at "
            f"{located(column.index[infinite])}. Use a finite value, or mark it as missing."
        )
    return Covariate(name, values)


def _factor(name: str, column: pd.Series) -> Covariate:
    """Number the levels that occur in sorted order, whatever order the rows or dtype give."""
    codes, found = pd.factorize(column)
    levels = list(found)
    try:
        order = sorted(range(len(levels)), key=levels.__getitem__)
    except TypeError:
        order = sorted(range(len(levels)), key=lambda i: repr(levels[i]))
    renumber = np.append(np.argsort(order), np.nan)
    return Covariate(name, renumber[codes], tuple(str(levels[i]) for i in order))
