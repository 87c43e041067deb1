"""Values that are equal up to rounding."""

import numpy as np

from effmod.data._types import Floats, Ints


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
