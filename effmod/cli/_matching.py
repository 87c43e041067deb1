"""Match a cohort, for `effmod match` and for `effmod discover --match` alike."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from effmod.cli._options import Options
from effmod.cli._output import caught_warnings
from effmod.cli._reading import constrained, person_id, read, study_of
from effmod.cli._terminal import for_commands, say
from effmod.data._arguments import check_whole
from effmod.data._errors import InputError, counted
from effmod.data._names import ROW_NAMES, find_column, folded, may_identify_people
from effmod.data._sets import MAX_SET_SIZE
from effmod.files._write import check_output, write_table
from effmod.matching._balance import balance_table
from effmod.matching._coded import coded_columns
from effmod.matching._matcher import OptimalMatcher
from effmod.report._tables import balance_entries
from effmod.report._text import table_lines, wrap
from effmod.study._prepare import Study

SET_COLUMN = "matched_set"


@dataclass(frozen=True, eq=False)
class Matching:
    matcher: OptimalMatcher
    balance: pd.DataFrame
    #: The set of each row of the table; missing for the unmatched.
    labels: pd.Series
    #: Those of --covariates, or the default ones.
    covariates: list[Hashable]
    notes: list[str]


def match(asked: Options) -> None:
    check_output(asked.output, asked.file, table=True)
    with caught_warnings() as warned:
        table, copy = read(asked), read(asked, raw=True)
        if SET_COLUMN in map(folded, copy.columns):
            raise InputError(
                f"{asked.file} already has a column {SET_COLUMN!r}. Match the original cohort, "
                "or rename that column."
            )
        matching = match_cohort(table, asked)
        copy[SET_COLUMN] = matching.labels
        write_table(copy, asked.output, asked.file)
    for warning in warned:
        say(f"Warning: {warning}", err=True)
    notes = dict.fromkeys([*table.attrs["notes"], *copy.attrs["notes"], *matching.notes])
    blocks = [
        [line for note in matching.matcher.notes_ for line in wrap(note, hang="  ")],
        list(table_lines(balance_entries(matching.balance))),
        [line for note in notes for line in wrap(f"- {for_commands(note)}", hang="  ")],
        [f"Wrote {asked.output}. Analyse it with --matched-set {SET_COLUMN}."],
    ]
    if notes:
        blocks[2].insert(0, "Notes")
    say("\n\n".join("\n".join(map(str.rstrip, block)) for block in blocks if block))


def match_cohort(table: pd.DataFrame, asked: Options) -> Matching:
    """Match the table's rows. Not even a gap in the outcome plays a part."""
    if asked.controls is not None:
        check_whole("--controls", asked.controls, 1, MAX_SET_SIZE - 1)
    if asked.outcome is not None:
        table = table.copy(deep=False)
        table[find_column(asked.outcome, table.columns)] = 0.0
    cohort = study_of(table, asked, asked.covariates, matched=False)
    covariates, notes = list(cohort.covariate_names), list(cohort.notes)
    found = {name: find_column(name, table.columns) for name in constrained(asked)}
    if not set(found.values()) <= set(covariates):
        cohort = study_of(table, asked, [*covariates, *found.values()], matched=False)
    check_covariates(cohort)
    coded_columns(cohort.X)  # so that a bad value is named by its row in the file

    caliper = {found.get(name, name): width for name, width in asked.caliper}
    if len(caliper) < len(asked.caliper):
        raise InputError("--caliper names a column twice. Give each one width.")
    matcher = OptimalMatcher(
        exact=[found[name] for name in asked.exact] or None,
        caliper=caliper or None,
        n_controls=asked.controls or 1,
        **asked.given("distance"),
    )
    ids = _ids(table, asked, cohort)
    X, treatment = cohort.X.set_axis(cohort.rows if ids is None else ids), cohort.treatment.array
    sets = matcher.fit_predict(X, treatment).array
    if not matcher.n_sets_:
        raise InputError(
            f"No one could be matched. {' '.join(matcher.notes_[1:])} "
            "Widen --caliper, or name fewer columns with --exact."
        )
    if asked.file and ids is None and (twins := _twins(cohort, sets)):
        notes.append(
            f"{counted(twins, 'matched subject')} had the same treatment and covariates as "
            "another, so the order of the rows chose between them. With a column of unique ids "
            "(--id), any order gives the same sets."
        )
    labels = pd.Series(sets, cohort.X.index).reindex(table.index)
    return Matching(matcher, balance_table(X, treatment, sets), labels, covariates, notes)


def check_covariates(study: Study) -> None:
    if not study.covariate_names:
        skipped = "".join(note.partition(" Skipped:")[2] for note in study.notes)
        raise InputError(
            "No column can serve as a covariate. Name some with --covariates."
            + (f" Skipped:{skipped}" if skipped else "")
        )


def _ids(table: pd.DataFrame, asked: Options, cohort: Study) -> pd.Index | None:
    """Unique ids, by which the matcher chooses among identical subjects in any row order."""
    named = person_id(asked)
    if named is None:
        candidates = sorted(filter(may_identify_people, table.columns), key=folded)
        candidates += [ROW_NAMES] if ROW_NAMES in table.columns else []
    else:
        candidates = [find_column(named, table.columns)] if named else []
    columns = (table[name].iloc[cohort.rows] for name in candidates)
    return next((pd.Index(column) for column in columns if column.is_unique), None)


def _twins(cohort: Study, sets: pd.api.extensions.ExtensionArray) -> int:
    """Count the matched subjects whom the matcher could not tell from someone else."""
    rows = pd.concat([cohort.X, cohort.treatment], axis=1)
    return int(np.sum(rows.duplicated(keep=False).to_numpy() & ~pd.isna(sets)))
