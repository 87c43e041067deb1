"""Say which rows are treated, and which are left out."""

import numpy as np
import pandas as pd

from effmod.data._columns import treatment_flags, two_arms
from effmod.data._errors import InputError, Note, counted, some
from effmod.data._names import located
from effmod.data._types import Bools, Ints
from effmod.study._study import Request


def arms_of(arm: pd.Series, rows: Bools, asked: Request) -> tuple[Bools, Bools]:
    """The treated and the controls among the rows. The rest have no arm, or a third."""
    if asked.control is not None:
        treated, controls = two_arms(arm, asked.treated, asked.control)
        return treated & rows, controls & rows
    rows, treated = rows & arm.notna().to_numpy(), np.zeros(len(arm), bool)
    if rows.any():
        treated[rows] = treatment_flags(arm[rows], asked.treated)
    return treated, rows & ~treated


def missing_rows(gaps: dict[str, Bools], index: pd.Index, drop: bool, notes: list[str]) -> Bools:
    """The rows with any of the gaps, each of which is under its description."""
    lost = np.zeros(len(index), bool)
    for problem, where in gaps.items():
        rows = counted(int((where & ~lost).sum()), "row")
        if where.any() and not drop:
            raise InputError(
                f"The {problem} in {rows}, at {located(index[where])}. Leave out those people, "
                "and then the broken sets, with --drop-missing "
                "(in Python, prepare_study(..., drop_missing=True))."
            )
        if (where & ~lost).any():
            notes.append(Note(f"Left out {rows} in which the {problem}.", "left_out"))
        lost |= where
    return lost


def broken_sets(
    sets: Ints,
    labels: pd.Index,
    treated: Bools,
    keep: Bools,
    lost: Bools,
    asked: Request,
    notes: list[str],
) -> Bools:
    """The rows of the one-armed sets that the options allow to be left out."""

    def count(rows: Bools) -> Ints:
        return np.bincount(sets[rows], minlength=len(labels))

    broken = (count(keep & treated) == 0) | (count(keep & ~treated) == 0)
    # Strata with one arm are ordinary: they are what exact matching leaves unmatched.
    if not asked.drop_incomplete and asked.strata is None:
        broken &= count(lost) > 0
    rows = keep & np.append(broken, False)[sets]
    if n := int(broken.sum()):
        what = counted(n, "set")
        size = counted(int(rows.sum()), "more row" if lost.any() else "row")
        if asked.strata is not None:
            what, size = n_strata(n), f"{size}, {(rows & treated).sum():,} treated"
        text = (
            f"Left out {what} with no treated or no control member ({size}): "
            f"{some(labels[broken])}."
        )
        notes.append(Note(text, "left_out"))
    return rows


def n_strata(n: int) -> str:
    return "1 stratum" if n == 1 else f"{n:,} strata"
