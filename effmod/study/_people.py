"""Tell who is who: build psmatch2's sets, and refuse people who are used twice."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from effmod.data._errors import InputError, counted, some
from effmod.data._names import find_column, folded, is_neighbour, is_person_id
from effmod.data._types import Bools, Ints
from effmod.files._numbers import MISSING_TEXT
from effmod.files._spellings import Spellings

_INDEPENDENT = "The test needs independent sets: match without replacement"


def has_neighbours(table: pd.DataFrame) -> bool:
    return {"_id", "_n1"} <= {folded(name) for name in table.columns}


def psmatch2_sets(table: pd.DataFrame, treated: Bools, drop_incomplete: bool) -> pd.Series:
    """Label each set by the `_id` of its treated member, whose `_n1`... name the controls."""
    ids = _whole_numbers(table[find_column("_id", table.columns)])
    known = np.flatnonzero(~np.isnan(ids))
    index = pd.Index(ids[known])
    if index.has_duplicates:
        raise InputError(
            f"'_id' repeats {_shown(index[index.duplicated()])}, so '_n1' does not identify the "
            "controls. Use the file of a single psmatch2 run, or give a column of set labels."
        )
    names = [name for name in table.columns if is_neighbour(name)]
    neighbours = np.column_stack([_whole_numbers(table[name]) for name in names])
    # With its `ate` option psmatch2 also lists neighbours for controls; those are not sets.
    owners, columns = np.nonzero(~np.isnan(neighbours) & (treated & ~np.isnan(ids))[:, None])
    wanted = pd.Index(neighbours[owners, columns])
    if wanted.has_duplicates:
        reused = wanted[wanted.duplicated()].unique()
        raise InputError(
            f"Found {counted(len(reused), 'control')} reused in several sets: '_id' "
            f"{_shown(reused)}. {_INDEPENDENT} (psmatch2's noreplacement option)."
        )
    found = index.get_indexer(wanted)
    if (found < 0).any() and not drop_incomplete:
        raise InputError(
            f"The '_n' columns name controls that are not in the table: '_id' "
            f"{_shown(wanted[found < 0])}. Restore their rows, or go on without them with "
            "--drop-incomplete (in Python, prepare_study(..., drop_incomplete=True))."
        )
    controls = known[found[found >= 0]]
    if treated[controls].any():
        raise InputError(
            f"The '_n' columns of treated rows name other treated rows: '_id' "
            f"{_shown(ids[controls[treated[controls]]])}. Check which treatment value is treated."
        )
    labels = np.full(len(table), np.nan)
    labels[owners] = ids[owners]
    labels[controls] = ids[owners[found >= 0]]
    return Spellings.of(pd.Series(labels)).text().rename("matched_set")


def _whole_numbers(column: pd.Series) -> np.ndarray:
    present = column.astype(object).mask(column.isin(MISSING_TEXT))
    values = pd.to_numeric(present, errors="coerce")
    words = present[values.isna() & present.notna()]
    if len(words):
        raise InputError(f"psmatch2's {column.name!r} must hold numbers, not {some(words)}.")
    return values.to_numpy(dtype=np.float64, na_value=np.nan)


def _shown(ids: pd.Index | np.ndarray) -> str:
    return some(f"{value:.0f}" for value in ids)


def check_reuse(
    ids: pd.Series, given: bool, sets: Ints | None, treated: Bools, facts: pd.DataFrame
) -> list[str]:
    """Refuse a person who has several rows. Returns notes.

    A column that was only found by its name may number the sets, the members of each set or
    households. `facts`, the outcome and the covariates, help to tell: a person's rows agree.
    """
    if ids.is_unique:
        return []
    spellings = Spellings.of(ids).stripped().without(MISSING_TEXT)
    codes, counts = spellings.codes, spellings.counts()
    repeated = np.append(counts > 1, False)[codes]
    if not repeated.any():
        return []
    if not given:
        if sets is not None and _follows_sets(codes, sets):
            return []
        rows = facts[repeated].reset_index(drop=True)
        rows = rows.set_axis(range(rows.shape[1]), axis=1)
        rows = rows.assign(id=codes[repeated], treated=treated[repeated])
        agree = len(rows.drop_duplicates()) == (counts > 1).sum()
        only_controls = sets is not None and not treated[repeated].any()
        copies = sets is not None and _mostly_copies(rows[~treated[repeated]])
        if not (agree or (is_person_id(ids.name) and (only_controls or copies))):
            return [_not_people(ids.name)] if is_person_id(ids.name) else []
    who = some(np.array(spellings.entries, dtype=object)[counts > 1])
    found = f"{ids.name!r} repeats {counted(int((counts > 1).sum()), 'id')}: {who}."
    problem = (
        "Each person must have one row: remove the repeats."
        if sets is None
        else f"A person is reused in the matched sets. {_INDEPENDENT}."
    )
    raise InputError(
        f"{found} {problem} If {ids.name!r} does not identify people, name the column that does "
        "with --id, or use --id none (in Python, prepare_study(..., person_id=False))."
    )


def _follows_sets(codes: Ints, sets: Ints) -> bool:
    """Whether the ids label whole sets, or number the members within each."""
    distinct = len(pd.unique(sets * (codes.max() + 2) + codes + 1))
    sizes = np.bincount(sets)
    whole_sets = distinct == np.count_nonzero(sizes)
    return bool(whole_sets or (distinct == len(codes) and codes.max() < sizes.max()))


def _mostly_copies(rows: pd.DataFrame) -> bool:
    """Whether most rows that repeat an id repeat everything else too."""
    return bool(2 * rows.duplicated().sum() > rows["id"].duplicated().sum())


def _not_people(name: Hashable) -> str:
    return (
        f"{name!r} repeats, but on rows that differ, so it was not taken to identify people. "
        "If it does, they are reused and the test is not valid."
    )
