"""From a plan and its table to a study that is ready to fit, matched if it has to be."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from effmod.baseline._features import Feature
from effmod.data._arguments import check_whole
from effmod.data._columns import set_codes
from effmod.data._dates import holds_dates
from effmod.data._errors import InputError, Note, counted, of_kind, some, without_kind
from effmod.data._names import FILE_ROW, SET_COLUMN, find_column
from effmod.data._sets import MAX_SET_SIZE
from effmod.data._types import Bools, Floats, Hashes, Ints
from effmod.matching._balance import set_weights, weighted_balance
from effmod.matching._blocks import FEWEST_IN_BLOCK
from effmod.matching._coded import coded_columns
from effmod.matching._matcher import MatchRecord, OptimalMatcher
from effmod.study._people import id_text, unique_ids
from effmod.study._prepare import build_study
from effmod.study._study import Study
from effmod.workflow._designs import DESIGNS, Pool
from effmod.workflow._plan import DESIGN_OPTIONS, Plan
from effmod.workflow._planned import Factor, factors_of, with_cuts
from effmod.workflow._reading import request

_UNNAMED = Note(
    "No covariates were named, so the file's other columns were used. If any of them was measured "
    "after treatment, the result may be false: name the right ones with --covariates.",
    "default_covariates",
)
_BY_FACTORS = (
    "Members of a set differ on the planned factors, so each person is in their own subgroup. Only "
    "those factors are adjusted for; name other columns with --covariates."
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
    #: The study's rows as they are to be matched; and once they are, how, and the balance.
    pool: Pool | None = None
    matcher: MatchRecord | None = None
    balance: pd.DataFrame | None = None
    #: The covariates as `read_features` gave them to the baseline, if there was one.
    features: tuple[list[Feature], Hashes] | None = None


def check_matching(asked: Plan) -> None:
    if asked.controls not in (None, "full"):
        check_whole("--controls", asked.controls, 1, MAX_SET_SIZE - 1)
    if asked.controls != "full":
        asked.refuse("max_set_size", because="needs --controls full")
    elif asked.max_set_size is not None:
        check_whole("--max-set-size", asked.max_set_size, 2, MAX_SET_SIZE)
    if asked.block_size is not None:
        check_whole("--block-size", asked.block_size, FEWEST_IN_BLOCK)
    if asked.jobs not in (None, -1):
        check_whole("--jobs", asked.jobs, 1)
    OptimalMatcher(caliper=dict(asked.caliper), **asked.given("distance"))._check_settings()


def load(asked: Plan, table: pd.DataFrame) -> Loaded:
    """Check the table and take the study from it. One that is to be matched is not matched yet."""
    factors = factors_of(asked.subgroups, table)
    if asked.match:
        # The commands other than analyze also match those who then lack an outcome.
        loaded = cohort_of(table, asked, factors, blind=not asked.method)
    else:
        covariates: list[Any] = [find_column(name, table.columns) for name in asked.covariates]
        how: dict[str, Any] = {"matched": not asked.randomized}
        if asked.by_default and (factors or asked.tree):
            covariates = list(build_study(table, request(asked, **how)).covariate_names)
        if covariates or not asked.by_default:
            how["covariates"] = [
                *covariates,
                *defining_columns(asked, factors),
                *(f.name for f in factors),
            ]
        study = build_study(with_cuts(table, factors), request(asked, **how), unmatched=True)
        if asked.needs_covariates:
            check_covariates(study)
        covariates = covariates or list(study.covariate_names) * asked.by_default
        if not asked.method and _needs_people(study, asked, covariates, factors):
            study = replace(study, notes=(*study.notes, *[_BY_FACTORS] * (not covariates)))
            covariates += defining_columns(asked, factors)
        loaded = Loaded(study, list(dict.fromkeys(covariates)), factors, list(study.notes))
    unnamed = [_UNNAMED] * asked.by_default
    return replace(loaded, notes=[*unnamed, *table.attrs.get("notes", ()), *loaded.notes])


def _needs_people(
    study: Study, asked: Plan, covariates: list[Hashable], factors: Sequence[Factor]
) -> bool:
    """Whether only the planned factors divide the sets, so that nothing else calls for a baseline.

    Without one, subgroups are of whole sets, and the divided sets are in none of them.
    """
    named = asked.scores not in (None, "auto") or asked.subgroups_of not in (None, "auto")
    if named or asked.no_adjust or not factors or study.matched_set is None:
        return False
    sets = set_codes(study.matched_set)[0]
    differ = study.X[sets >= 0].groupby(sets[sets >= 0]).nunique(dropna=False).max() > 1
    return differ[[factor.name for factor in factors]].any() and not differ[covariates].any()


def defining_columns(asked: Plan, factors: Sequence[Factor]) -> list[Hashable]:
    """The columns that define the subgroups."""
    return [
        *(factor.column for factor in factors),
        *(asked.tree.features_used if asked.tree else ()),
    ]


def cohort_of(
    table: pd.DataFrame, asked: Plan, factors: Sequence[Factor] = (), *, blind: bool = True
) -> Loaded:
    """Who is to be matched, exactly on planned factors. If `blind`, with or without outcomes."""
    table = table.copy(deep=False)
    for name in asked.measures if blind else ():
        table[find_column(name, table.columns)] = 1.0
    found = {name: find_column(name, table.columns) for name in asked.constrained}
    exact, also = [found[name] for name in asked.exact], defining_columns(asked, factors)

    def with_covariates(covariates: Sequence[Hashable] | None) -> Study:
        how = {"covariates": covariates, "matched": False, "exact": exact, "blind": blind}
        return build_study(table, request(asked, **how))

    study = with_covariates(asked.covariates or None)
    covariates, notes = list(study.covariate_names), list(study.notes)
    if not {*found.values(), *also} <= set(covariates):
        study = with_covariates([*covariates, *found.values(), *also])
    dates = [name for name in exact if holds_dates(table[name])]
    if set(dates) & set(covariates) and asked.outcome is not None:
        notes.append(f"The dates in {some(dates)} were matched on, and play no other part.")
    check_covariates(study)
    undated = study.X.drop(columns=dates)
    coded_columns(undated)  # so that a bad value is named by its row in the file

    caliper = {found.get(name, name): width for name, width in asked.caliper}
    if len(caliper) < len(asked.caliper):
        raise InputError("--caliper names a column twice. Give each one width.")
    planned = [factor.name for factor in factors if factor.name not in exact]
    settings = {"exact": [*exact, *planned], "caliper": caliper, "n_controls": asked.controls}
    settings |= {"n_jobs": asked.jobs, **asked.given("distance", "max_set_size", "block_size")}
    keys = unique_ids(table, study.rows, asked.person_id)
    if keys is None:
        indexed = table.index.is_unique and table.index.name != FILE_ROW
        keys = study.X.index if indexed else pd.Index(study.rows)
    elif asked.method:
        keys = pd.Index(id_text(pd.Series(keys)))
    X = with_cuts(study.X, factors)
    pool = Pool(
        X.set_axis(keys),
        study.treatment.to_numpy(bool),
        None if study.sampling_weight is None else study.sampling_weight.to_numpy(float),
        list(undated.columns),
        {name: value for name, value in settings.items() if value},
        DESIGNS if asked.method and not asked.given(*DESIGN_OPTIONS) else [{}],
    )
    covariates = [name for name in covariates if name not in dates]
    return Loaded(replace(study, X=X), covariates, list(factors), notes, pool)


def matched(loaded: Loaded, asked: Plan, table: pd.DataFrame, groups: Ints | None = None) -> Loaded:
    """The study with its sets, made within any `groups`."""
    pool, study, notes = loaded.pool, loaded.study, list(loaded.notes)
    assert pool is not None
    labels, matcher = pool.match(groups=groups)
    if np.isnan(labels).all():
        why = " ".join(matcher.notes[1:])
        explained = of_kind(matcher.notes, "separation")
        advice = "" if explained else " Widen --caliper, or name fewer columns with --exact."
        sites = "".join(f" {note}" for note in of_kind(study.notes, "undeclared_cluster"))
        raise InputError(f"No one could be matched. {why}{advice}{sites}")
    if asked.file and unique_ids(table, study.rows, asked.person_id) is None:
        alike = pd.Index(pool.content + pool.treated).duplicated(keep=False)
        if twins := int(np.sum(alike & ~np.isnan(labels))):
            notes.append(
                f"{counted(twins, 'matched subject')} had the same treatment and covariates as "
                "another, so the order of the rows chose between them. With a column of unique ids "
                "(--id), any order gives the same sets."
            )
    study = replace(study, matched_set=pd.Series(labels, study.X.index, dtype="Int64"))
    return replace(
        loaded, study=study, notes=notes, matcher=matcher, balance=balance_of(loaded, labels)
    )


def balance_of(loaded: Loaded, labels: Floats, chosen: Any = slice(None)) -> pd.DataFrame | None:
    """The balance of the study's rows, or of some `chosen` ones; None with a row per set."""
    if loaded.study.treatment is None:
        return None
    X, treated, sampling, weights = to_compare(loaded, labels)
    # A row for each day would bury the table, and each is balanced exactly.
    X = X[[name for name in X if not holds_dates(X[name])] or list(X)]
    if X.empty:
        return None
    return weighted_balance(X.iloc[chosen], treated[chosen], sampling[chosen], weights[chosen])


def to_compare(loaded: Loaded, labels: Floats) -> tuple[pd.DataFrame, Bools, Floats, Floats]:
    """The covariates, who is treated, and each row's weight before matching and after."""
    study = loaded.study
    X = study.X.drop(columns=[factor.name for factor in loaded.factors if factor.cuts])
    treated = study.treatment.to_numpy(bool)
    sampling = (
        np.ones(len(X))
        if study.sampling_weight is None
        else study.sampling_weight.fillna(0.0).to_numpy(float)
    )
    return X, treated, sampling, set_weights(treated, labels) * sampling


def labels_in(table: pd.DataFrame, study: Study) -> pd.Series:
    """The set of each row of the table; missing for those who have none."""
    assert study.matched_set is not None
    return study.matched_set.set_axis(study.rows).reindex(range(len(table))).set_axis(table.index)


def with_outcomes(loaded: Loaded, asked: Plan, table: pd.DataFrame) -> Loaded:
    """A study that was matched blind, taken just as from the file that `effmod match` writes."""
    name, labels, factors = SET_COLUMN, labels_in(table, loaded.study), loaded.factors
    while name in table.columns:
        name += "_"
    how = {"matched_set": name, "person_id": False, "just_matched": True}
    how["unvetted"] = loaded.covariates if asked.by_default else ()
    how["covariates"] = [
        *loaded.covariates,
        *defining_columns(asked, factors),
        *(f.name for f in factors),
    ]
    table = with_cuts(table.assign(**{name: labels}), factors)
    study = build_study(table, request(asked, **how), unmatched=True)
    if asked.needs_covariates:
        check_covariates(study)
    # The matcher counts the unmatched by cause.
    notes = [*loaded.notes, *without_kind(study.notes, "unmatched")]
    if pd.notna(study.matched_set).sum() < labels.count():
        notes.append("The balance table still counts the matched people who were then left out.")
    return replace(loaded, study=study, notes=notes, pool=None)


def check_covariates(study: Study) -> None:
    if not study.covariate_names:
        advice = "No column can serve as a covariate. Name some with --covariates."
        raise InputError(" ".join([advice, *of_kind(study.notes, "skipped_columns")]))
