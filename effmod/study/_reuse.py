"""Refuse people who are in a study twice, or join the sets that share them."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from effmod.data._errors import InputError, counted
from effmod.data._types import Bools, Ints
from effmod.study._copies import excess_copies, row_codes
from effmod.study._links import joined
from effmod.study._people import MERGE_REUSED, NO_IDS, refusal, repeated_people
from effmod.study._study import Request

_NAME_IDS = "name the column that identifies people with --id"


def reused_people(
    ids: dict[Hashable, pd.Series],
    X: pd.DataFrame,
    y: pd.Series | None,
    treated: Bools,
    sets: Ints | None,
    asked: Request,
    notes: list[str],
) -> Ints | None:
    """Number the people, if some are reused and may be merged. Refuse any other repeats.

    `ids` are the columns that may identify people. `sets` is None for a cohort or for strata.
    """
    given = asked.person_id is not None and not isinstance(asked.person_id, bool)
    facts = X if y is None else pd.concat([X, y], axis=1)
    for name, column in ids.items():
        if (found := repeated_people(column, given, sets, treated, facts, notes)) is not None:
            people = np.where(found.codes < 0, -1 - np.arange(len(X)), found.codes)
            people = pd.factorize(people)[0]
            versions = row_codes(pd.DataFrame({0: people, 1: row_codes(facts), 2: treated}))
            mergeable = sets is not None and versions.max() == people.max()
            if not (mergeable and asked.merge_reused):
                raise refusal(name, found, mergeable, sets is not None)
            return people
    # Ids that were only guessed may number the rows of the export, not the people.
    if given or sets is None or (asked.person_id is False and not asked.merge_reused):
        return None
    identified = any(column.is_unique for column in ids.values())
    patterns = row_codes(X)
    copies = None if y is None else excess_copies(patterns, y.to_numpy(), treated, sets)
    if copies is None:
        if asked.merge_reused and not identified and facts[~treated].duplicated().any():
            raise InputError(
                f"Identical rows may be different people here. To merge the sets, {_NAME_IDS}."
            )
        return None
    arm, n_copies, expected = copies
    who = counted(n_copies, "treated subject" if arm else "control")
    found_here = f"The covariates and outcome of {who} repeat in several sets, beyond chance."
    if not asked.merge_reused:
        raise InputError(
            f"{found_here} They look reused. {MERGE_REUSED} If they are different people, "
            f"{_NAME_IDS}, or use {NO_IDS}."
        )
    if expected > n_copies / 20:
        raise InputError(f"{found_here} To tell which are reused, {_NAME_IDS}.")
    notes.append(f"{found_here} Identical rows were taken as one person; --id would be surer.")
    people = row_codes(facts)
    return pd.factorize(np.where(treated == arm, people, -1 - np.arange(len(X))))[0]


def merged(sets: Ints, people: Ints) -> tuple[Ints, Bools]:
    """Each row's group of sets that share people, as its first set, and each person's first row."""
    first_rows = np.unique(people, return_index=True)[1]
    group = joined(sets, sets[first_rows][people], sets.max() + 1)
    first_sets = np.unique(group, return_index=True)[1]
    return first_sets[group][sets], ~pd.Index(people).duplicated()
