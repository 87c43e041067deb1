"""What a tree is grown on: the sets' differences, or their ranks."""

import numpy as np

from effmod.data._sets import MatchedSets
from effmod.data._types import Bools, Floats, Ints


def tied_differences(sets: MatchedSets) -> Floats:
    """The sets' differences, with those that are equal as typed made equal to the last bit."""
    ordered, order, starts = _sorted_runs(sets)
    differences = np.empty(len(order))
    differences[order] = ordered[starts][np.cumsum(starts) - 1]
    return differences


def scaled_ranks(sets: MatchedSets) -> Floats:
    """The average ranks of the differences, scaled to lie between -1/2 and 1/2."""
    _, order, starts = _sorted_runs(sets)
    bounds = np.append(np.flatnonzero(starts), len(order))
    ranks = np.empty(len(order))
    ranks[order] = np.repeat(bounds[:-1] + bounds[1:] - len(order), np.diff(bounds))
    return ranks / (2 * len(order))


def standardized(values: Floats) -> Floats:
    """Values with mean 0 and variance 1, or zeros if they are all equal."""
    if values.min() == values.max():
        return np.zeros(len(values))
    centred = values - values.mean()
    centred /= np.abs(centred).max()  # the squares of tiny values would underflow
    return centred / np.sqrt(np.mean(centred * centred))


def _sorted_runs(sets: MatchedSets) -> tuple[Floats, Ints, Bools]:
    """The sorted differences, their order, and where each run of ties starts."""
    treated, control = sets.arm_means()
    differences = treated - control
    order = np.argsort(differences)
    ordered = differences[order]
    # The quartiles measure the spread, so that one wild value cannot tie all the others.
    spread = ordered[3 * len(order) // 4] - ordered[len(order) // 4]
    size = np.maximum(np.abs(treated), np.abs(control))[order]
    tolerance = 1e-10 * spread + 4 * np.finfo(float).eps * np.maximum(size[:-1], size[1:])
    return ordered, order, np.append(True, np.diff(ordered) > tolerance)
