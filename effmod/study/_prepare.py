"""Turn a table into the arguments of `fit`."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from effmod.data._columns import set_codes, treatment_flags, value_codes
from effmod.data._errors import InputError, counted, some
from effmod.data._names import find_column, is_set_label, located, may_identify_people
from effmod.data._sets import count_members
from effmod.data._types import Bools, Ints
from effmod.study._people import check_reuse, has_neighbours, psmatch2_sets
from effmod.study._selection import (
    covariate_frame,
    default_covariates,
    named_covariates,
    read_outcome,
)

_DROP_MISSING = "--drop-missing (in Python, prepare_study(..., drop_missing=True))"


@dataclass(frozen=True, eq=False)
class Study:
    """The arguments of `fit`, a row per person. They keep the index of the table.

    Attributes
    ----------
    X : DataFrame
        The covariates.
    y : Series of float, or None
        The outcome.
    treatment : Series of int
        1 for the treated and 0 for controls.
    matched_set : Series, or None
        The set labels; None for a cohort that is not matched yet.
    rows : ndarray of int
        The position of each row in the table.
    notes : tuple of str
        What was chosen and what was left out.
    outcome_name, treatment_name, matched_set_name, covariate_names
        The columns, as the table spells them.
    """

    X: pd.DataFrame
    y: pd.Series | None
    treatment: pd.Series
    matched_set: pd.Series | None
    rows: Ints
    notes: tuple[str, ...]
    outcome_name: Hashable | None
    treatment_name: Hashable
    matched_set_name: Hashable | None
    covariate_names: tuple[Hashable, ...]


def prepare_study(
    table: pd.DataFrame,
    *,
    outcome: Hashable | None = None,
    treatment: Hashable,
    matched_set: Hashable | None = None,
    covariates: Iterable[Hashable] | None = None,
    treated: object = None,
    person_id: Hashable | None = None,
    drop_missing: bool = False,
    drop_incomplete: bool = False,
    matched: bool | None = None,
) -> Study:
    """Pick a study's columns from a table with a row per person, and check them.

    Column names may differ from the table's in case and in stray spaces.

    Parameters
    ----------
    table : DataFrame
        A row per person, as from `read_table`.
    outcome, treatment, matched_set : str
        Column names. Without `matched_set`, sets are built from psmatch2's ``_id`` and ``_n1``,
        ... where the table has them; otherwise the table is a cohort that is not matched yet.
    covariates : list of str, optional
        By default every other column, except ids, dates and what matching software adds.
    treated : optional
        The treatment's value for the treated, where it is not evident (1/2, A/B).
    person_id : str or False, optional
        The column that identifies people, to refuse reused controls. By default it is looked
        for by name; False turns the check off.
    drop_missing : bool, default False
        Leave out people with no treatment or no finite outcome, then the sets that this breaks.
    drop_incomplete : bool, default False
        Leave out sets with no treated or no control member.
    matched : bool, optional
        True insists on matched sets. False takes the table as a cohort, whatever it holds.

    Returns
    -------
    Study
        With ``X``, ``y``, ``treatment`` and ``matched_set`` for `fit`; ``rows``, their positions
        in the table; and ``notes``, which count everything left out.

    Examples
    --------
    >>> table = pd.DataFrame({"Pair": [1, 1, 2, 2, None], "arm": list("ABABB"),
    ...                       "bp": [120, 131, 118, 125, 140], "age": [50, 51, 63, 62, 80]})
    >>> study = prepare_study(table, outcome="bp", treatment="arm", treated="A",
    ...                       matched_set="pair", covariates=["age"])
    >>> study.treatment.tolist()
    [1, 0, 1, 0]
    >>> study.notes
    ('Left out 1 row with no matched set.',)
    """
    table = _as_frame(table)
    found = None if isinstance(person_id, bool) else person_id
    asked = {"outcome": outcome, "treatment": treatment, "matched set": matched_set, "id": found}
    names = {k: find_column(v, table.columns) for k, v in asked.items() if v is not None}
    roles = _roles(names)
    notes: list[str] = []
    if covariates is None:
        chosen, note = default_covariates(table, roles)
        notes.append(note)
    else:
        chosen = named_covariates(table, covariates, roles)

    arm = table[names["treatment"]]
    labels = _set_labels(table, names.get("matched set"), matched)
    if labels is None and matched is not False and has_neighbours(table):
        flags = _flags(arm, arm.notna().to_numpy(), treated)
        labels = psmatch2_sets(table, flags, drop_incomplete)
        notes.append("Built the matched sets from psmatch2's '_id' and '_n' columns.")
    sets, set_names = (None, None) if labels is None else set_codes(labels)
    keep = np.ones(len(table), bool) if sets is None else sets >= 0
    if not keep.all():
        notes.append(f"Left out {counted(int((~keep).sum()), 'row')} with no matched set.")

    known = arm.notna().to_numpy()
    flags = _flags(arm, keep & known, treated)
    if value_codes(arm) and flags.any():
        notes.append(f"In {arm.name!r}, {arm[flags].iloc[0]!r} was taken as treated.")
    gaps = {f"treatment {arm.name!r} is missing": keep & ~known}
    y = None
    if outcome is not None:
        y = read_outcome(table[names["outcome"]], keep, notes)
        gaps[f"outcome {names['outcome']!r} is missing or infinite"] = keep & ~np.isfinite(y)
    lost = _missing_rows(gaps, table.index, drop_missing, notes)
    keep &= ~lost
    if sets is not None and set_names is not None:
        keep &= ~_broken_sets(sets, set_names, flags, keep, lost, drop_incomplete, notes)
    rows = np.flatnonzero(keep)
    if flags[rows].all() or not flags[rows].any():
        left = " ".join(note for note in notes if note.startswith("Left out"))
        raise InputError(
            f"The study needs treated people and controls, but {arm.name!r} gives "
            f"{flags[rows].sum():,} treated in {counted(len(rows), 'usable row')}. {left}".strip()
        )

    X = covariate_frame(table, chosen, rows)
    if empty := [name for name in chosen if X[name].isna().all()]:
        notes.append(f"There are no values in {some(empty)}, which can tell no one apart.")
    response = None if y is None else pd.Series(y[rows], X.index, name=names["outcome"])
    if person_id is not False:
        facts = X if response is None else pd.concat([X, response], axis=1)
        guesses = [c for c in table.columns if may_identify_people(c) and c not in roles]
        for name in [names["id"]] if "id" in names else guesses:
            ids, members = table[name].iloc[rows], None if sets is None else sets[rows]
            notes += check_reuse(ids, "id" in names, members, flags[rows], facts)
    if sets is not None and set_names is not None:
        used = np.bincount(sets[rows], minlength=len(set_names)) > 0
        count_members((np.cumsum(used) - 1)[sets[rows]], flags[rows], set_names[used])
    return Study(
        X=X,
        y=response,
        treatment=pd.Series(flags[rows].astype(np.int64), X.index, name=arm.name),
        matched_set=None if labels is None else labels.iloc[rows].set_axis(X.index),
        rows=rows,
        notes=tuple(notes),
        outcome_name=names.get("outcome"),
        treatment_name=arm.name,
        matched_set_name=names.get("matched set"),
        covariate_names=tuple(chosen),
    )


def _as_frame(table: Any) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame):
        if not hasattr(table, "to_pandas"):
            raise InputError(
                f"prepare_study takes a DataFrame, not a {type(table).__name__}. "
                "Read a file with read_table."
            )
        table = table.to_pandas()
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()].unique()
        raise InputError(f"More than one column is named {some(repeated)}. Rename or remove one.")
    return table


def _roles(names: dict[str, Hashable]) -> dict[Hashable, str]:
    roles: dict[Hashable, str] = {}
    for role, name in names.items():
        if roles.setdefault(name, role) != role:
            raise InputError(f"{name!r} cannot be both the {roles[name]} and the {role}.")
    return roles


def _set_labels(table: pd.DataFrame, name: Hashable, matched: bool | None) -> pd.Series | None:
    if name is not None:
        if matched is False:
            raise InputError(
                "Give --matched-set or --match, not both (in Python, matched_set or matched=False)."
            )
        return table[name]
    if matched and not has_neighbours(table):
        likely = some(filter(is_set_label, table.columns))
        raise InputError(
            "Name the column of set labels with --matched-set (in Python, matched_set=...)"
            f"{f', perhaps {likely}' if likely else ''}, or match the cohort first, with "
            "effmod match or effmod discover --match."
        )
    return None


def _flags(arm: pd.Series, rows: Bools, treated: object) -> Bools:
    flags = np.zeros(len(arm), bool)
    if rows.any():
        flags[rows] = treatment_flags(arm[rows], treated)
    return flags


def _missing_rows(gaps: dict[str, Bools], index: pd.Index, drop: bool, notes: list[str]) -> Bools:
    lost = np.zeros(len(index), bool)
    for problem, where in gaps.items():
        rows = counted(int((where & ~lost).sum()), "row")
        if where.any() and not drop:
            raise InputError(
                f"The {problem} in {rows}, at {located(index[where])}. "
                f"Leave out those people, and then the broken sets, with {_DROP_MISSING}."
            )
        if (where & ~lost).any():
            notes.append(f"Left out {rows} in which the {problem}.")
        lost |= where
    return lost


def _broken_sets(
    sets: Ints,
    labels: pd.Index,
    treated: Bools,
    keep: Bools,
    lost: Bools,
    drop_incomplete: bool,
    notes: list[str],
) -> Bools:
    """The rows of the one-armed sets that the options allow to be left out."""

    def count(rows: Bools) -> Ints:
        return np.bincount(sets[rows], minlength=len(labels))

    broken = (count(keep & treated) == 0) | (count(keep & ~treated) == 0)
    if not drop_incomplete:
        broken &= count(lost) > 0
    rows = keep & np.append(broken, False)[sets]
    if broken.any():
        notes.append(
            f"Left out {counted(int(broken.sum()), 'set')} with no treated or no control member "
            f"({counted(int(rows.sum()), 'more row' if lost.any() else 'row')}): "
            f"{some(labels[broken])}."
        )
    return rows
