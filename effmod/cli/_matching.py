"""Match a cohort, for `effmod match` and for `--match` alike."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from effmod.cli._options import Options
from effmod.cli._output import caught_warnings
from effmod.cli._reading import constrained, person_id, read, request
from effmod.cli._subgroups import Factor, with_cuts
from effmod.cli._terminal import for_commands, reworded, say
from effmod.data._arguments import check_whole
from effmod.data._errors import InputError, counted, of_kind, some
from effmod.data._names import SET_COLUMN, find_column, folded
from effmod.data._sets import MAX_SET_SIZE
from effmod.files._write import check_output, write_table
from effmod.matching._balance import balance_table
from effmod.matching._coded import coded_columns
from effmod.matching._matcher import MatchRecord, OptimalMatcher
from effmod.report._tables import balance_entries
from effmod.report._text import table_lines, wrap
from effmod.study._people import unique_ids
from effmod.study._prepare import build_study
from effmod.study._selection import holds_dates
from effmod.study._study import Study


@dataclass(frozen=True, eq=False)
class Matching:
    matcher: MatchRecord
    balance: pd.DataFrame
    #: The set of each row of the table; missing for the unmatched.
    labels: pd.Series
    #: Those of --covariates, or the default ones, but for dates.
    covariates: list[Hashable]
    notes: list[str]


def match(asked: Options) -> None:
    request(asked, matched=False).check()
    check_matching(asked)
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
        [line for note in matching.matcher.notes for line in wrap(note, hang="  ")],
        list(table_lines(balance_entries(matching.balance))),
        [line for note in notes for line in wrap(f"- {for_commands(note)}", hang="  ")],
        [f"Wrote {asked.output}. Analyse it with --matched-set {SET_COLUMN}."],
    ]
    if notes:
        blocks[2].insert(0, "Notes")
    say("\n\n".join("\n".join(map(str.rstrip, block)) for block in blocks if block))


def check_matching(asked: Options) -> None:
    if isinstance(asked.controls, int):
        check_whole("--controls", asked.controls, 1, MAX_SET_SIZE - 1)
    if asked.controls != "full":
        asked.refuse("max_set_size", because="needs --controls full")
    elif asked.max_set_size is not None:
        check_whole("--max-set-size", asked.max_set_size, 2, MAX_SET_SIZE)
    if asked.jobs not in (None, -1):
        check_whole("--jobs", asked.jobs, 1)


def match_cohort(table: pd.DataFrame, asked: Options, factors: Sequence[Factor] = ()) -> Matching:
    """Match the table's rows, exactly on planned factors. No gap in the outcome counts."""
    table = table.copy(deep=False)
    for name in asked.measures:
        table[find_column(name, table.columns)] = 1.0
    also = [factor.column for factor in factors]
    found = {name: find_column(name, table.columns) for name in constrained(asked)}
    exact = [found[name] for name in asked.exact]

    def cohort_with(covariates: Sequence[Hashable] | None) -> Study:
        return build_study(table, request(asked, covariates=covariates, matched=False, exact=exact))

    cohort = cohort_with(asked.covariates or None)
    covariates, notes = list(cohort.covariate_names), list(cohort.notes)
    if not {*found.values(), *also} <= set(covariates):
        cohort = cohort_with([*covariates, *found.values(), *also])
    dates = [name for name in exact if holds_dates(table[name])]
    if set(dates) & set(covariates) and asked.outcome is not None:
        notes.append(f"The dates in {some(dates)} were matched on, and play no other part.")
    check_covariates(cohort)
    undated = cohort.X.drop(columns=dates)
    coded_columns(undated)  # so that a bad value is named by its row in the file

    caliper = {found.get(name, name): width for name, width in asked.caliper}
    if len(caliper) < len(asked.caliper):
        raise InputError("--caliper names a column twice. Give each one width.")
    planned = [factor.name for factor in factors if factor.name not in exact]
    settings: dict[str, Any] = {
        "exact": [*exact, *planned],
        "caliper": caliper,
        "n_controls": asked.controls,
    }
    settings |= {"n_jobs": asked.jobs, **asked.given("distance", "max_set_size")}
    matcher = OptimalMatcher(**{name: value for name, value in settings.items() if value})
    ids = unique_ids(table, cohort.rows, person_id(asked))
    X, treatment = cohort.X.set_axis(cohort.rows if ids is None else ids), cohort.treatment.array
    weights = None if cohort.sampling_weight is None else cohort.sampling_weight.array
    sets = matcher.fit_predict(with_cuts(X, factors), treatment, sampling_weight=weights).array
    if not matcher.n_sets_:
        why = " ".join(matcher.notes_[1:])
        explained = of_kind(matcher.notes_, "separation")
        advice = "" if explained else " Widen --caliper, or name fewer columns with --exact."
        sites = "".join(f" {note}" for note in of_kind(cohort.notes, "undeclared_cluster"))
        raise InputError(f"No one could be matched. {why}{advice}{sites}")
    if asked.file and ids is None and (twins := _twins(cohort, sets)):
        notes.append(
            f"{counted(twins, 'matched subject')} had the same treatment and covariates as "
            "another, so the order of the rows chose between them. With a column of unique ids "
            "(--id), any order gives the same sets."
        )
    labels = pd.Series(sets, cohort.X.index).reindex(table.index)
    # A row for each day would bury the table, and each is balanced exactly.
    balance = balance_table(
        X if undated.empty else X[undated.columns], treatment, sets, sampling_weight=weights
    )
    covariates = [name for name in covariates if name not in dates]
    record = matcher.__effmod_result__()._replace(notes=tuple(map(reworded, matcher.notes_)))
    return Matching(record, balance, labels, covariates, notes)


def check_covariates(study: Study) -> None:
    if not study.covariate_names:
        advice = "No column can serve as a covariate. Name some with --covariates."
        raise InputError(" ".join([advice, *of_kind(study.notes, "skipped_columns")]))


def _twins(cohort: Study, sets: pd.api.extensions.ExtensionArray) -> int:
    """Count the matched subjects whom the matcher could not tell from someone else."""
    rows = pd.concat([cohort.X, cohort.treatment], axis=1)
    return int(np.sum(rows.duplicated(keep=False).to_numpy() & ~pd.isna(sets)))
