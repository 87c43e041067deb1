"""Recognise a binary outcome, however it is coded."""

from dataclasses import replace

import numpy as np

from effmod.data._errors import InputError, Note
from effmod.data._sets import MatchedSets


def has_binary_outcomes(sets: MatchedSets) -> bool:
    return sets.has_outcomes and bool(((sets.values == 0) | (sets.values == 1)).all())


def looks_binary(sets: MatchedSets) -> bool:
    """Whether the outcome has two values, or the pairs' differences are those of one that has."""
    if (step := _step(sets)) is None:
        return False
    if has_binary_outcomes(sets) or (sets.all_pairs and step in (0, 1)):
        return True
    # In another unit, only differences of all three kinds tell events from plain shifts.
    signs = np.unique(np.sign(sets.differences()))
    return len(signs) == 3


def as_events(sets: MatchedSets) -> MatchedSets:
    """The sets with outcomes of 0 and 1 or, failing that, differences of -1, 0 and 1."""
    step = _step(sets)
    if step is None:
        raise InputError(
            "scores='binary' needs an outcome with two values, such as 0 and 1, or pair "
            "differences of -1, 0 and 1."
        )
    if step == 0 or has_binary_outcomes(sets):
        return sets
    if has_two_values(sets):
        low, high = sets.values.min(), sets.values.max()
        note = Note(f"The outcome is {low:g} or {high:g}; {high:g} counts as the event.")
        baseline = None if sets.baseline is None else sets.baseline / (high - low)
        events = 1.0 * (sets.values == high)
        expected = None if sets.expected is None else (sets.expected - low) / (high - low)
        notes = (*sets.notes, note)
        return replace(sets, values=events, baseline=baseline, expected=expected, notes=notes)
    if step == 1:
        return sets
    values = np.zeros(len(sets.values))
    values[::2] = np.sign(sets.differences())
    note = Note(
        f"Every difference is 0 or ±{step:g}, so effects are risk differences, in that unit."
    )
    return replace(sets, values=values, has_outcomes=False, notes=(*sets.notes, note))


def has_two_values(sets: MatchedSets) -> bool:
    values = sets.values
    return sets.has_outcomes and bool(((values == values.min()) | (values == values.max())).all())


def _step(sets: MatchedSets) -> float | None:
    """The one amount by which members of a set ever differ; None if there are several."""
    if not sets.all_pairs:
        return float(np.ptp(sets.values)) if has_two_values(sets) else None
    sizes = np.abs(sets.differences())
    step = float(sizes.max())
    return step if ((sizes == 0) | (sizes == step)).all() else None
