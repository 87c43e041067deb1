"""Run `effmod discover` and `effmod submax`. Settings are checked before any data is read."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from effmod.cli._matching import SET_COLUMN, check_covariates, match_cohort
from effmod.cli._options import Options
from effmod.cli._output import caught_warnings, check_report, show
from effmod.cli._reading import read, study_of
from effmod.data._arguments import check_whole
from effmod.data._errors import InputError
from effmod.discovery._causal_tree import CausalTreeDiscoverer
from effmod.discovery._factors import FactorSubgroups
from effmod.discovery._split import HonestSplit
from effmod.discovery._tree_json import MAX_LEAVES
from effmod.estimators._cross_fit import MAX_REPEATS, CrossFitDiscovery
from effmod.estimators._discovery import SubgroupDiscovery
from effmod.estimators._submax import SubmaxTest, settings_of
from effmod.inference.search._settings import checked_gammas
from effmod.study._prepare import Study

#: A numeric column with more values than this is taken as continuous, not as a factor.
MAX_NUMERIC_LEVELS = 10

_WHOLE = {
    "seed": (0, 2**32 - 1),
    "max_leaves": (2, MAX_LEAVES),
    "min_sets_leaf": (1, None),
    "repeats": (1, MAX_REPEATS),
}


def discover(
    asked: Options,
    table: pd.DataFrame | None = None,
    title: str | None = None,
    about: Sequence[str] = (),
) -> None:
    """Analyse the file, or a demo's `table` with its `title` and its notes `about` the data."""
    model = _discovery(asked)
    check_report(asked)
    with caught_warnings() as warned:
        table = read(asked) if table is None else table
        notes = list(table.attrs.get("notes", ()))
        context: dict[str, Any] = {}
        if asked.match:
            study, context = _matched(table, asked, notes)
        else:
            study = study_of(table, asked, asked.covariates, matched=True)
            check_covariates(study)
        model.fit(study.X, study.y, treatment=study.treatment, matched_set=study.matched_set)
    notes = [*about, *notes, *study.notes]
    show(model, asked, notes, warned, about, title=title, **_names(study), **context)


def submax(asked: Options) -> None:
    test = _test(asked)
    check_report(asked)
    with caught_warnings() as warned:
        table = read(asked)
        study = study_of(table, asked, asked.covariates, matched=True)
        for name, column in study.X.items():
            if column.dtype.kind in "iuf" and column.nunique() > MAX_NUMERIC_LEVELS:
                raise InputError(
                    f"{name!r} has {column.nunique():,} different numbers, so it looks continuous. "
                    "--subgroups takes factors: group its values first, or let effmod discover "
                    "find the cut points. If the numbers are codes, name it with --labels too."
                )
        subgroups = FactorSubgroups().fit_transform(study.X)
        test.fit(subgroups, study.y, treatment=study.treatment, matched_set=study.matched_set)
    show(test, asked, [*table.attrs["notes"], *study.notes], warned, **_names(study))


def _names(study: Study) -> dict[str, Any]:
    return {"outcome": study.outcome_name, "treatment": study.treatment_name}


def _test(asked: Options, **defaults: Any) -> SubmaxTest:
    given = asked.given("null", "alternative", "scores", "alpha", "ci_alpha", "calibration")
    test = SubmaxTest(gamma=min(checked_gammas(asked.gamma), default=1.0), **defaults | given)
    settings_of(test)
    return test


def _discovery(asked: Options) -> SubgroupDiscovery | CrossFitDiscovery:
    for name, value in asked.given(*_WHOLE).items():
        check_whole(f"--{name.replace('_', '-')}", value, *_WHOLE[name])
    if asked.cross_fit:
        test = _test(asked, calibration="profile")
        return CrossFitDiscovery(test=test, n_repeats=asked.repeats or 1, random_state=asked.seed)
    tree, split = asked.given("max_leaves", "min_sets_leaf"), asked.given("discovery_size")
    return SubgroupDiscovery(
        CausalTreeDiscoverer(**tree) if tree else None,
        _test(asked),
        splitter=HonestSplit(**split) if split else None,
        random_state=asked.seed,
    )


def _matched(table: pd.DataFrame, asked: Options, notes: list[str]) -> tuple[Study, dict[str, Any]]:
    """Match, and then take the study just as from the file that `effmod match` would write."""
    matching, name = match_cohort(table, asked), SET_COLUMN
    while name in table.columns:
        name += "_"
    matched = table.assign(**{name: matching.labels})[matching.labels.notna()]
    study = study_of(matched, asked, matching.covariates, matched_set=name, person_id=False)
    notes += matching.notes
    if len(study.rows) < len(matched):
        notes.append("The balance table still counts the matched people who were then left out.")
    return study, {"matcher": matching.matcher, "balance": matching.balance}
