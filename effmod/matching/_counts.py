"""Who was left unmatched and why, in numbers and in words."""

import numpy as np
import pandas as pd

from effmod._threads import in_threads
from effmod.data._errors import Note, counted, some
from effmod.data._types import Bools, Ints
from effmod.matching._calipers import Caliper, has_partner
from effmod.matching._coded import Coded
from effmod.matching._problem import Subjects
from effmod.matching._separation import separates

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

    def explain(members: tuple[Ints, Ints]) -> None:
        for group, others in (members, members[::-1]):
            left = group[unmatched[group]]
            cause[left] = 1 + has_partner(subjects, left, others) if subjects.has_calipers else 2

    in_threads(explain, strata, len(treated))
    counts = {
        name: np.bincount(cause[unmatched & group], minlength=len(_CAUSES))
        for name, group in (("treated", treated), ("control", ~treated))
    }
    return pd.DataFrame(counts, index=pd.Index(list(_CAUSES), name="cause"))


def describe_sets(
    unmatched: pd.DataFrame,
    members: Ints,
    n_controls: int | None,
    max_set_size: int,
    block_size: int | None,
) -> list[str]:
    """Sentences on who was matched.

    `members` has each set's number of treated above its number of controls, and `n_controls` is
    None for full matching.
    """
    (n_treated, n_used), left = members.sum(axis=1).tolist(), unmatched.sum()
    notes = [
        f"Matched {n_treated:,} of {counted(n_treated + int(left['treated']), 'treated subject')} "
        f"to {n_used:,} of {counted(n_used + int(left['control']), 'control')}."
    ]
    if n_controls is None and n_treated:
        most = members.max(axis=1).tolist()
        notes.append(
            f"Full matching made {counted(members.shape[1], 'set')}, with up to "
            f"{counted(most[1], 'control')} for a treated subject and up to "
            f"{counted(most[0], 'treated subject')} for a control."
        )
    for group, noun, other in (
        ("treated", "treated subject", "control"),
        ("control", "control", "treated subject"),
    ):
        reasons = dict(_CAUSES)
        if n_controls is None:
            reasons["surplus"] = f"with no room in a set of at most {max_set_size:,}"
        if block_size:
            reasons["surplus"] = "for whom their block had no partner left"
        if n_controls is not None and group == "control":
            reasons["surplus"] = "not needed for any set"
        for cause, reason in reasons.items():
            if n := int(unmatched.loc[cause, group]):
                notes.append(f"Left out {counted(n, noun)} {reason.format(other=other)}.")
    if n_treated and left["treated"]:
        notes.append("Results describe the matched treated subjects, not all the treated.")
    if n_controls is not None:
        # A few are crowded out of most studies; past a tenth, the question has changed.
        if unmatched.loc["surplus", "treated"] > (n_treated + left["treated"]) / 10:
            notes.append(
                'Full matching (n_controls="full") keeps the treated whose partners were taken, '
                "by letting them share a control."
            )
        if short := int((members[1] < n_controls).sum()):
            notes.append(f"Controls ran short: fewer than {n_controls} in {counted(short, 'set')}.")
    return notes


def describe_separation(
    unmatched: pd.DataFrame, treated: Bools, suspects: list[Coded]
) -> list[str]:
    """Where most of a group found no partner, name any of the suspects that explains it."""
    barred = unmatched.loc[["stratum", "caliper"], "control"].sum()
    if unmatched["treated"].sum() <= treated.sum() / 2 and barred <= (~treated).sum() / 2:
        return []
    return [
        Note(
            f"Column {name!r} separates the treated from the controls, wholly or nearly, so few or "
            "none are alike on it. If it records the treatment or follows from it, leave it out of "
            "the covariates.",
            "separation",
        )
        for name in sorted(c.name for c in suspects if separates(c, treated))
    ]


def describe_method(
    widths: dict[str, Caliper], covariates: list[Coded], optimal: bool, block_size: int | None
) -> list[str]:
    """Sentences on how they were matched."""
    notes = []
    for name, width in sorted(widths.items()):
        column = "the logit of the propensity score" if name == "propensity" else repr(name)
        units, deviations = _figure(width.units), _figure(width.deviations)
        notes.append(
            f"The caliper on {column} is {units} in its own units, or {deviations} standard "
            f"deviation{'' if deviations == '1' else 's'}."
        )
    if incomplete := sorted(c.name for c in covariates if np.isnan(c.values).any()):
        notes.append(f"Being missing was matched on as a value of its own in {some(incomplete)}.")
    if block_size:
        notes.append(
            f"The match was made in blocks along the propensity score, of about {block_size:,} "
            "people or more where scores tie. Those left over were then matched across the blocks."
        )
    elif not optimal:
        notes.append(
            "Large strata were matched among near neighbours: the number matched is the largest "
            "possible, but a slightly smaller total distance may exist."
        )
    return notes


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 1_000 else f"{value:.4g}"
