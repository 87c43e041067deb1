"""The odds ratio and the hazard ratio within sets, from who fails first in each couple.

The numerator counts a set's treated-control couples in which the treated member is seen to fail
first, and the denominator the reverse, both over the set's size. With one time for everyone, that
is Mantel and Haenszel's odds ratio. For pairs it is the stratified Cox estimate.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from effmod.data._sets import MatchedSets
from effmod.data._types import Bools, Floats, Ints
from effmod.inference.measures._equation import Terms, equation_measure
from effmod.inference.measures._measure import Measure

#: Each member's place in time, and whether it ended in the event.
Failures: TypeAlias = Callable[[MatchedSets], tuple[Ints, Bools]]


def couples_measure(effect: str, failures: Failures, **described: Any) -> Measure:
    terms = partial(_terms, failures)
    return equation_measure(
        effect,
        terms,
        is_ratio=True,
        adjustable=False,
        differences=partial(_differences, terms),
        informative=partial(_informative, terms),
        **described,
    )


def _terms(failures: Failures, sets: MatchedSets) -> tuple[Floats, Floats, Floats]:
    sizes, starts = sets.sizes, sets.offsets[:-1]
    earlier, later = _orderings(*failures(sets), sets)
    lone_first, lone_last = earlier[starts] / sizes, later[starts] / sizes
    a = np.where(sets.lone_treated, lone_first, lone_last)
    b = np.where(sets.lone_treated, lone_last, lone_first)
    return a, b, np.add.reduceat((earlier - later) ** 2.0, starts) / sizes**3.0


def _differences(terms: Terms, sets: MatchedSets) -> Floats:
    """The share of the couples in which the treated failed first, less the reverse."""
    a, b, _ = terms(sets)
    return (a - b) * sets.sizes / (sets.sizes - 1)


def _informative(terms: Terms, sets: MatchedSets, tau: float, tolerance: float) -> Bools:
    return terms(sets)[2] > 0


def _orderings(places: Ints, events: Bools, sets: MatchedSets) -> tuple[Ints, Ints]:
    """For each member, how many of the others it is seen to fail before, and after."""
    if sets.all_pairs:
        first = events & (places < places.reshape(-1, 2)[:, ::-1].ravel())
        return first.astype(int), first.reshape(-1, 2)[:, ::-1].ravel().astype(int)
    sizes = sets.sizes
    origins = np.repeat(np.arange(sets.n_sets) * (int(places.max()) + 1), sizes)
    keys = origins + places
    everyone, failed = np.sort(keys), np.sort(keys[events])
    earlier = events * (np.repeat(sets.offsets[1:], sizes) - everyone.searchsorted(keys, "right"))
    return earlier, failed.searchsorted(keys) - failed.searchsorted(origins)
