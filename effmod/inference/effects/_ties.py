"""Values that are equal up to rounding."""

import numpy as np

from effmod.data._sets import MatchedSets
from effmod.data._types import Bools, Floats, Ints


def distinct_values(values: Floats, tolerance: float) -> tuple[Floats, Ints]:
    """The sorted values, merging those equal up to rounding, and how often each occurs."""
    ordered = np.sort(values)
    is_edge = np.ones(len(ordered) + 1, dtype=bool)
    np.greater(np.diff(ordered), 2 * tolerance, out=is_edge[1:-1])
    return ordered[is_edge[:-1]], np.diff(np.flatnonzero(is_edge))


def commonest(values: Floats, counts: Ints, low: float, high: float, count: int) -> Floats:
    """The `count` most frequent of the distinct values in a range; evenly spread if all tie."""
    inside = (values >= low) & (values <= high)
    values, counts = values[inside], counts[inside]
    if len(values) <= count:
        return values
    cutoff = np.partition(counts, -count)[-count]
    sure, tied = values[counts > cutoff], values[counts == cutoff]
    spread = np.linspace(0, len(tied), count - len(sure) + 2)[1:-1].astype(int)
    return np.concatenate([sure, tied[spread]])


def varying(sets: MatchedSets, tau: float, tolerance: float) -> Bools:
    """The sets whose members differ once τ is taken from the treated."""
    if sets.all_pairs:
        return np.abs(sets.differences() - tau) > tolerance
    starts, adjusted = sets.offsets[:-1], sets.values.copy()
    adjusted[starts] -= np.where(sets.lone_treated, tau, -tau)
    return np.maximum.reduceat(adjusted, starts) - np.minimum.reduceat(adjusted, starts) > tolerance
