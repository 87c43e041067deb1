"""Who was left unmatched and why, in numbers and in words."""

import numpy as np
import pandas as pd

from effmod.data._errors import counted, some
from effmod.data._types import Bools, Ints
from effmod.matching._calipers import has_partner
from effmod.matching._coded import Coded
from effmod.matching._problem import Subjects

_CAUSES = {
    "stratum": "with no {other} in the same exact stratum",
    "caliper": "with no {other} within the calipers",
    "surplus": "whose possible partners were all matched to others",
}


def count_unmatched(
    subjects: Subjects, strata: list[tuple[Ints, Ints]], treated: Bools, unmatched: Bools
) -> pd.DataFrame:
    """Count the unmatched by cause and group. `strata` lists those with both groups."""
    cause = np.zeros(len(treated), dtype=np.intp)
    for members in strata:
        for group, others in (members, members[::-1]):
            left = group[unmatched[group]]
            cause[left] = 1 + has_partner(subjects, left, others) if subjects.has_calipers else 2
    counts = {
        name: np.bincount(cause[unmatched & group], minlength=len(_CAUSES))
        for name, group in (("treated", treated), ("control", ~treated))
    }
    return pd.DataFrame(counts, index=pd.Index(list(_CAUSES), name="cause"))


def describe(
    unmatched: pd.DataFrame,
    controls_per_set: Ints,
    n_controls: int,
    is_optimal: bool,
    covariates: list[Coded],
) -> tuple[str, ...]:
    """Sentences for a summary."""
    n_sets, n_used = len(controls_per_set), int(controls_per_set.sum())
    left = unmatched.sum()
    notes = [
        f"Matched {n_sets:,} of {counted(n_sets + int(left['treated']), 'treated subject')} "
        f"to {n_used:,} of {counted(n_used + int(left['control']), 'control')}."
    ]
    for group, noun, other in (
        ("treated", "treated subject", "control"),
        ("control", "control", "treated subject"),
    ):
        for cause, reason in _CAUSES.items():
            if n := int(unmatched.loc[cause, group]):
                spare = (group, cause) == ("control", "surplus")
                why = "not needed for any set" if spare else reason.format(other=other)
                notes.append(f"Left out {counted(n, noun)} {why}.")
    if n_sets and left["treated"]:
        notes.append("Results describe the matched treated subjects, not all the treated.")
    if short := int((controls_per_set < n_controls).sum()):
        notes.append(f"Controls ran short: fewer than {n_controls} in {counted(short, 'set')}.")
    if incomplete := sorted(c.name for c in covariates if np.isnan(c.values).any()):
        notes.append(f"Being missing was matched on as a value of its own in {some(incomplete)}.")
    if not is_optimal:
        notes.append(
            "Large strata were matched among near neighbours: the number matched is the largest "
            "possible, but a slightly smaller total distance may exist."
        )
    return tuple(notes)
