"""Find each row's set or stratum, in whichever way the table records it."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from effmod.data._columns import set_codes
from effmod.data._errors import InputError, Note, counted, some
from effmod.data._names import folded, is_kept_flag, is_partner, is_set_label, is_weight
from effmod.data._types import Bools, Ints
from effmod.study._links import has_neighbours, partner_sets, psmatch2_sets
from effmod.study._rows import arms_of
from effmod.study._study import Request, having


def has_sets(table: pd.DataFrame, asked: Request) -> bool:
    """Whether the study is matched already. If it must be and is not, say what the table offers."""
    if any(name is not None for name in (asked.matched_set, asked.strata, asked.partner)):
        return True
    if asked.matched is not False and has_neighbours(table):
        return True
    if asked.matched or asked.merge_reused:
        raise InputError(_advice(table.columns.tolist()))
    return False


def _advice(names: list[Hashable]) -> str:
    to_match = "match the cohort first, with effmod match or --match"
    likely = [name for name in names if is_set_label(name) or folded(name) == "cem_strata"]
    partners, weights = some(filter(is_partner, names)), some(filter(is_weight, names))
    if partners and not likely:
        return (
            f"There is no column of set labels. If {partners} holds each row's partner, name it "
            f"with --partner (in Python, partner=...). Otherwise {to_match}."
        )
    if weights and not likely:
        return (
            f"The table has matching weights, {weights}, but no sets, and weights do not say who "
            "was matched to whom. After matching with replacement, export MatchIt's get_matches() "
            "in place of match.data(), or psmatch2's _id and _n1, and add --merge-reused. If "
            f"another column holds the sets, name it with --matched-set. Otherwise {to_match}."
        )
    return (
        "Name the column of set labels with --matched-set (in Python, matched_set=...)"
        f"{f', perhaps {some(likely)}' if likely else ''}; or of strata with --strata, or of "
        f"partners with --partner; or {to_match}."
    )


def set_labels(
    table: pd.DataFrame,
    roles: dict[Hashable, str],
    covariates: list[Hashable],
    asked: Request,
    notes: list[str],
) -> pd.Series:
    """Each row's label, which is missing for the unmatched. The notes count those."""
    if named := having("matched set", roles) + having("strata", roles):
        labels = table[named[0]]
    else:
        arm = table[having("treatment", roles)[0]]
        arms = arms_of(arm, np.ones(len(table), bool), asked)
        if partners := having("partner", roles):
            labels = partner_sets(table, partners, arms, asked, notes)
        else:
            labels = psmatch2_sets(table, arms[0], asked, notes)
    unmatched = set_codes(labels)[0] < 0
    if unmatched.any():
        kind = "matched set" if asked.strata is None else "stratum"
        text = f"Left out {counted(int(unmatched.sum()), 'row')} with no {kind}."
        notes.append(Note(text, "unmatched" if asked.strata is None else "left_out"))
    others = [name for name in table.columns if name not in roles and name not in covariates]
    for name in [*filter(is_kept_flag, others), *filter(is_weight, others)]:
        pruned = _zeros(table[name]) & ~unmatched
        if pruned.any() and not asked.just_matched:
            rows = counted(int(pruned.sum()), "row")
            notes.append(Note(f"Left out {rows} that {name!r} marks as unmatched.", "left_out"))
            labels, unmatched = labels.mask(pruned), unmatched | pruned
    return labels


def _zeros(column: pd.Series) -> Bools:
    if column.dtype.kind in "biuf":
        return (column == 0).fillna(False).to_numpy(bool)
    codes, levels = pd.factorize(column)
    words = ("0", "0.0", "false", "no", "n", "unmatched", "off support")
    return np.array([*(folded(level) in words for level in levels), False])[codes]


def check_not_partners(name: Hashable, sets: Ints, treated: Bools) -> None:
    """Refuse labels that never join the arms, which no leaving out of sets could mend."""
    if treated.any() and not treated.all() and not np.isin(sets[treated], sets[~treated]).any():
        raise InputError(
            f"No value of {name!r} is shared by a treated row and a control, so it does not label "
            "sets. If it holds the id or row number of each row's partner, name it with --partner "
            "(in Python, partner=...)."
        )
