"""From a file to a study that is ready to fit, for every command that analyses one."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from effmod.cli._matching import check_covariates, match_cohort
from effmod.cli._options import Options
from effmod.cli._reading import read, request
from effmod.cli._subgroups import Factor, factors_of, with_cuts
from effmod.data._errors import Note, without_kind
from effmod.data._names import SET_COLUMN, find_column
from effmod.study._prepare import build_study
from effmod.study._study import Study

_UNNAMED = Note(
    "No covariates were named, so the file's other columns were used. If any of them was measured "
    "after treatment, the result may be false: name the right ones with --covariates.",
    "default_covariates",
)


@dataclass(frozen=True, eq=False)
class Loaded:
    #: With the usable unmatched rows, whose set is missing. X holds the factors' columns too.
    study: Study
    #: The columns of X that --covariates names, or the default ones.
    covariates: list[Hashable]
    factors: list[Factor]
    #: How the file was read, and who was left out.
    notes: list[str]
    #: Notes that belong to the result, in any format.
    about: Sequence[str]
    #: Arguments for `Summary.with_context`.
    context: dict[str, Any]
    #: The matched rows of the columns that were read and have no role, among which may be a site.
    others: pd.DataFrame


def load(asked: Options, table: pd.DataFrame | None = None) -> Loaded:
    """Read the file unless its `table` is given, match it if asked to, and take the study."""
    request(asked, matched=not asked.match).check()
    table = read(asked) if table is None else table
    notes = list(table.attrs.get("notes", ()))
    factors = factors_of(asked.subgroups, table)
    planned = [factor.column for factor in factors]
    covariates: list[Any] = [find_column(name, table.columns) for name in asked.covariates]
    context: dict[str, Any] = {}
    how: dict[str, Any] = {"matched": True}
    if asked.match:
        matching, name = match_cohort(table, asked, factors), SET_COLUMN
        while name in table.columns:
            name += "_"
        # From here on, the study is taken just as from the file that `effmod match` would write.
        table, covariates = table.assign(**{name: matching.labels}), matching.covariates
        how = {"matched_set": name, "person_id": False, "just_matched": True}
        how["unvetted"] = covariates if asked.by_default else ()
        context = {"matcher": matching.matcher, "balance": matching.balance}
        notes += matching.notes
    if asked.match or not asked.by_default:
        how["covariates"] = [*covariates, *planned, *(factor.name for factor in factors)]
    study = build_study(with_cuts(table, factors), request(asked, **how), unmatched=True)
    if asked.needs_covariates:
        check_covariates(study)
    if asked.by_default and not asked.match:
        covariates = list(study.covariate_names)
    # The matcher counts the unmatched by cause.
    notes += without_kind(study.notes, "unmatched") if asked.match else study.notes
    if asked.match and pd.notna(study.matched_set).sum() < matching.labels.count():
        notes.append("The balance table still counts the matched people who were then left out.")
    context |= {"outcome": study.outcome_name, "treatment": study.treatment_name}
    about = [_UNNAMED] * asked.by_default
    rows = study.rows if study.matched_set is None else study.rows[study.matched_set.notna()]
    others = table.drop(columns=list(request(asked, **how).roles(table))).iloc[rows]
    return Loaded(study, list(dict.fromkeys(covariates)), factors, notes, about, context, others)
