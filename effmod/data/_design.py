"""Clusters, sampling weights and exposure: reading and checking what `fit` was given."""

from typing import Any

import numpy as np
import pandas as pd

from effmod.data._columns import outcome_values, set_codes
from effmod.data._errors import InputError, counted
from effmod.data._types import Floats, Ints

#: The arguments of `fit`, and the fields of `MatchedSets`, that describe the design.
DESIGN = ("cluster", "sampling_weight", "exposure")
# With fewer, even signs that all agree have a two-sided chance of over 1%.
FEWEST_CLUSTERS = 8
# Squares of weighted outcomes must stay finite.
_WIDEST = 1e30


def design_column(name: str, given: Any) -> Floats:
    """One of DESIGN as numbers in its own shape, with NaN where it is missing."""
    if name != "cluster":
        try:
            return outcome_values(given)
        except InputError:
            raise InputError(f"{name} must hold numbers.") from None
    shape = np.shape(given)
    codes = set_codes(given if len(shape) == 1 else np.asarray(given, dtype=object).ravel())[0]
    return np.where(codes < 0, np.nan, codes).reshape(shape)


def checked_design(name: str, values: Floats, who: str = "matched subject") -> Floats | Ints:
    """The matched subjects' values. Clusters are numbered from 0; weights have mean 1."""
    if missing := int((~np.isfinite(values)).sum()):
        raise InputError(
            f"{name} is missing{' or infinite' * (name != 'cluster')} for "
            f"{counted(missing, who)}. Fill it in, or leave them out."
        )
    if name == "cluster":
        codes, found = renumbered(values.astype(np.intp))
        if len(found) < FEWEST_CLUSTERS:
            raise InputError(
                f"The matched subjects are in {counted(len(found), 'cluster')}, and errors by "
                f"cluster need at least {FEWEST_CLUSTERS}. With so few, match exactly on the site "
                "and leave out cluster; the claims are then about these sites alone."
            )
        return codes
    if name == "exposure" and (bad := int((values <= 0).sum())):
        raise InputError(
            f"exposure must be above 0, and is not for {counted(bad, who)}. Leave "
            "out the sets of those who were never at risk."
        )
    if bad := int((values < 0).sum()):
        raise InputError(f"sampling_weight is negative for {counted(bad, who)}.")
    if not values.any():
        raise InputError(f"sampling_weight is 0 for every {who}.")
    if values[values > 0].min() < values.max() / _WIDEST:
        raise InputError(f"{name} ranges over more than {_WIDEST:g} times. Check its values.")
    return (
        values
        if name == "exposure"
        else values / values.max() / np.sort(values / values.max()).mean()
    )


def renumbered(clusters: Ints) -> tuple[Ints, Ints]:
    """The clusters numbered without gaps, in the same order; and their old numbers."""
    present = np.zeros(int(clusters.max(initial=0)) + 1, bool)
    present[clusters] = True
    return (present.cumsum() - 1).take(clusters), np.flatnonzero(present)


def as_they_appear(clusters: Ints) -> Ints:
    """The clusters numbered in a way that their labels have no part in."""
    return pd.factorize(clusters, size_hint=int(clusters.max()) + 1)[0]
