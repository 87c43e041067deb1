"""Carry out a plan: check, match, adjust and fit. `analyze` and every command come this way."""

import hashlib
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from joblib import parallel_config
from sklearn.base import clone

from effmod._progress import working
from effmod.data._covariates import Table, as_table, column_names
from effmod.data._design import DESIGN
from effmod.data._errors import InputError, NoteKind, of_kind, without_kind
from effmod.data._guesses import UNDECLARED, split_by_site
from effmod.data._provenance import declared_dishonest
from effmod.data._sets import RANDOMIZED, matched_sets, refuse_outcomes
from effmod.data._types import Ints
from effmod.discovery._tree import check_levels, members_of, parents_of, route, rules_of
from effmod.estimators._base import ReportMixin
from effmod.estimators._sample import Sample
from effmod.estimators._submax import fit_tree
from effmod.result._result import result_of
from effmod.study._study import Study
from effmod.workflow._plan import Plan
from effmod.workflow._planned import check_factor, level_names, subgroup_columns
from effmod.workflow._reading import as_declared, read, request
from effmod.workflow._studies import (
    Loaded,
    check_matching,
    defining_columns,
    load,
    matched,
    with_outcomes,
)

# Outcomes this close, in standard deviations, for this share of the same people, are the same ones.
_ROUNDING, _NEARLY_ALL = 0.05, 0.99
# The cautions that a model may add to the table's, and the option that overrules each.
_SEEN_BY_MODEL: tuple[tuple[NoteKind, str], ...] = (
    ("undeclared_cluster", "cluster"),
    ("undeclared_weights", "weights"),
)


def check(asked: Plan, model: ReportMixin) -> None:
    """Refuse bad settings, before any data is read."""
    asked.check_study()
    check_matching(asked)
    model._chooser()
    request(asked, matched=not (asked.match or asked.randomized)).check()


def run(
    asked: Plan, model: Any, table: pd.DataFrame | None = None
) -> tuple[pd.DataFrame, Loaded, Sample | None]:
    """Fit the model to the plan's file, or to its `table`; and give what was made on the way."""
    check(asked, model)
    with parallel_config(n_jobs=asked.jobs):
        with working("Reading"):
            table = read(asked) if table is None else as_declared(table, asked)
            loaded = load(asked, table)
        groups = _checked_early(loaded, asked, model) if asked.method else None
        if asked.match:
            loaded = matched(loaded, asked, table, groups)
        if asked.match and not asked.method:
            loaded = with_outcomes(loaded, asked, table)
        sample = _fit(model, loaded, asked)
        _add_notes(model, loaded, asked, table)
    if sample is not None and sample.cohort is not None:
        loaded = replace(loaded, features=(sample.cohort.features, sample.cohort.content))
    return table, loaded, sample


def _people(study: Study, randomized: bool) -> dict[str, Any]:
    people = {name: getattr(study, name) for name in ("treatment", "matched_set", "event", *DESIGN)}
    return people | ({"matched_set": RANDOMIZED} if randomized else {})


def covariates_of(loaded: Loaded, asked: Plan) -> Table:
    """What is adjusted for and searched. For `analyze`, that includes what defines a subgroup."""
    also = defining_columns(asked, loaded.factors)
    X = loaded.study.X[list(dict.fromkeys([*loaded.covariates, *also * bool(asked.method)]))]
    # With no covariates there is still an overall effect.
    return as_table(X if X.shape[1] else X.assign(constant=0))


def _checked_early(loaded: Loaded, asked: Plan, model: ReportMixin) -> Ints | None:
    """Meet the faults that a fit would, before the matching. It gives a stored tree's leaves."""
    study, X = loaded.study, covariates_of(loaded, asked)
    for factor in loaded.factors:
        check_factor(factor, study.X[factor.name])
        if asked.known_subgroups:
            level_names(study.X, factor, pd.Index(asked.known_subgroups))
    if asked.match:
        people = matched_sets(X, study.y, **_people(study, randomized=True))
        refuse_outcomes(X, people)
        model._chooser()(people, inexact=True, adjusted=True)
    if asked.tree is None:
        return None
    check_levels(asked.tree, X, column_names(X), strict=True)
    leaves = route(asked.tree, X, column_names(X))
    for node, parent in enumerate(parents_of(asked.tree)):
        if parent == 0 and not members_of(asked.tree, leaves)[:, node - 1].any():
            raise InputError(
                f'No one has "{rules_of(asked.tree)[node]}", so the first split cannot be tested. '
                "Check that the column is coded as it was."
            )
    return leaves


def _fit(model: Any, loaded: Loaded, asked: Plan) -> Sample | None:
    study, people = loaded.study, _people(loaded.study, asked.randomized)
    if not (asked.method or loaded.covariates):
        model.fit(subgroup_columns(study, loaded.factors), study.y, **people)
        return None
    X, adjust = covariates_of(loaded, asked), None if asked.no_adjust else "auto"
    sample = Sample.of(X, study.y, model._chooser(), adjust, **people)
    sample = replace(sample, matcher=loaded.matcher)
    if _is_the_first_study(loaded, asked):
        sample = replace(sample, sets=declared_dishonest(sample.sets))
    with working("Testing"):
        if asked.tree is not None:
            fit_tree(model, clone(asked.tree), X, sample)
        elif not hasattr(model, "adjust"):
            model._fit_sample(subgroup_columns(study, loaded.factors), study.y, sample)
        elif asked.method:
            rematch = None if loaded.pool is None else loaded.pool.match
            model._fit_sample(X, study.y, replace(sample, rematch=rematch))
            if hasattr(model, "tree_"):
                model.tree_.grown_on += (digest(study),)
        else:
            model._check_size(X, sample)
            model._fit_sample(X, study.y, sample)
    return sample


def _is_the_first_study(loaded: Loaded, asked: Plan) -> bool:
    """Whether these are the outcomes that a stored tree came from, or mostly so."""
    if not (asked.tree or asked.grown_on):
        return False
    if digest(loaded.study) in (asked.grown_on, *(asked.tree.grown_on if asked.tree else ())):
        return True
    if asked.known_outcomes is None:
        return False
    known, own = asked.known_outcomes, outcomes_by_row(loaded)
    # People whom covariates and outcome tell apart in both studies. Chance gives at most 1 / e.
    rows = (pd.util.hash_pandas_object(one).drop_duplicates(keep=False) for one in (known, own))
    if 2 * next(rows).isin(next(rows)).sum() > len(own):
        return True
    # Those whom the covariates alone tell apart show outcomes that were rounded since.
    old, new = (one[~one.index.duplicated(keep=False)] for one in (known, own))
    old, new = old.align(new, join="inner")
    same = np.abs(old - new) <= _ROUNDING * new.std()
    return 2 * len(new) > len(own) and bool(new.std() > 0 and same.mean() > _NEARLY_ALL)


def outcomes_by_row(loaded: Loaded) -> pd.Series:
    """The outcomes, by a hash of the covariates."""
    study = loaded.study
    X = study.X[sorted(study.X, key=str)]
    X = X.astype({name: float if X[name].dtype.kind in "biuf" else str for name in X})
    y = np.asarray(study.y, dtype=float).reshape(len(X), -1)[:, 0]
    keys = pd.util.hash_pandas_object(X, index=False) if X.shape[1] else np.zeros(len(y))
    return pd.Series(y, keys)


def digest(study: Study) -> str:
    """Of the outcomes and the treatment, in any order of the rows."""
    y = np.asarray(study.y, dtype=float).reshape(len(study.rows), -1)[:, 0] + 0.0
    treated = np.ones(len(y), bool) if study.treatment is None else study.treatment.to_numpy(bool)
    ordered = np.append(np.sort(y[treated]), np.sort(y[~treated])).astype(np.float32)
    return hashlib.blake2b(ordered.data, digest_size=16).hexdigest()


def _add_notes(model: Any, loaded: Loaded, asked: Plan, table: pd.DataFrame) -> None:
    """Give the result what the table shows and the estimator could not see."""
    result, study, notes = result_of(model), loaded.study, loaded.notes
    if asked.cluster is None and "cluster" not in asked.denied:
        rows = study.rows if study.matched_set is None else study.rows[study.matched_set.notna()]
        others = table.drop(columns=list(request(asked).roles(table))).iloc[rows]
        notes = [*notes, *split_by_site(others, result.confirmed_features(), result.n_sets)]
    # Who the result describes belongs to it, however the data were read. The model was given only
    # the usable ones of the unmatched, whom these notes count in full.
    who = of_kind(
        notes, "unmatched", "left_out", "estimand", "default_covariates", "cause_specific"
    )
    # The table shows more than the model saw, so its cautions come first. One of a kind will do.
    # The model was not told which of its guesses are overruled.
    open_kinds = [kind for kind, name in _SEEN_BY_MODEL if name not in asked.denied]
    found = [*notes, *of_kind(result.undeclared, *open_kinds)]
    undeclared = tuple(note for kind in UNDECLARED for note in of_kind(found, kind)[:1])
    own = without_kind(result.notes, "unmatched")
    model._keep(replace(result, notes=(*who, *own), undeclared=undeclared))
