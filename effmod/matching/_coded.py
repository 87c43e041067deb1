"""Covariates as the matcher holds them: every column as numbers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from effmod.data._columns import check_aligned, treatment_flags
from effmod.data._covariates import Covariate, Factor, as_table, column_names, read_column
from effmod.data._design import checked_design, design_column
from effmod.data._errors import InputError, counted
from effmod.data._types import Bools, Floats, Ints

MAX_LEVELS = 1_000


@dataclass(frozen=True, eq=False)
class Coded:
    """One column. A factor's values are positions in `levels`; NaN is missing."""

    name: str
    values: Floats
    levels: tuple[str, ...] | None = None

    def take(self, rows: Ints) -> "Coded":
        return replace(self, values=self.values[rows])

    def check_levels(self, remedy: str) -> None:
        if self.levels is not None and len(self.levels) > MAX_LEVELS:
            raise InputError(
                f"Column {self.name!r} has {len(self.levels):,} levels, over the limit of "
                f"{MAX_LEVELS:,}. {remedy}"
            )


def as_frame(X: Any) -> pd.DataFrame:
    """X as a DataFrame. Any names will do, and an array's are x0, x1 and so on."""
    if sparse.issparse(X):
        raise InputError("X is sparse; sparse input is not supported. Pass X.toarray().")
    if isinstance(X, pd.DataFrame):
        as_table(X.set_axis(list(map(str, X.columns)), axis=1))
    elif not isinstance(X := as_table(X), pd.DataFrame):
        X = pd.DataFrame(X, columns=column_names(X), copy=False)
    if not len(X):
        raise InputError(f"X has 0 sample(s) (shape={X.shape}) while a minimum of 1 is required.")
    return X


def read_weights(X: Any, sampling_weight: Any) -> Floats | None:
    if sampling_weight is None:
        return None
    check_aligned(X=X, sampling_weight=sampling_weight)
    weights = design_column("sampling_weight", sampling_weight).ravel()
    return checked_design("sampling_weight", weights, "subject").astype(float)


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


def coded_columns(frame: pd.DataFrame) -> list[Coded]:
    """The columns of the frame, in its order."""
    return [_coded(name, read_column(frame, j, name)) for j, name in enumerate(map(str, frame))]


def _coded(name: str, column: Covariate) -> Coded:
    """Levels go in the order of their own type, so that intervals and numbers rise."""
    if not isinstance(column, Factor):
        return Coded(name, column)
    levels = column.originals
    try:
        order = sorted(range(len(levels)), key=levels.__getitem__)
    except TypeError:
        order = sorted(range(len(levels)), key=lambda i: repr(levels[i]))
    renumber = np.append(np.argsort(order), np.nan)
    return Coded(name, renumber[column.codes], tuple(str(levels[i]) for i in order))
