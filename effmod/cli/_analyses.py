"""Run `effmod discover`, `tree` and `submax`. Settings are checked before any data is read."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from joblib import parallel_config

from effmod.cli._matching import check_matching
from effmod.cli._options import Options
from effmod.cli._output import caught_warnings, check_report, show
from effmod.cli._studies import load
from effmod.cli._subgroups import subgroup_columns
from effmod.data._arguments import check_whole
from effmod.data._covariates import as_table
from effmod.data._design import DESIGN
from effmod.data._undeclared import split_by_site
from effmod.discovery._causal_tree import CausalTreeDiscoverer
from effmod.discovery._split import HonestSplit
from effmod.discovery._tree_json import MAX_LEAVES
from effmod.estimators._cross_fit import MAX_REPEATS, CrossFitDiscovery
from effmod.estimators._discovery import SubgroupDiscovery
from effmod.estimators._sample import Sample
from effmod.estimators._submax import SubmaxTest, chooser_of
from effmod.estimators._submax_tree import SubmaxTree
from effmod.inference._decision import checked_gammas
from effmod.result._result import result_of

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
    analyse(_discovery(asked), asked, table, title, about)


def submax(asked: Options) -> None:
    analyse(_test(asked), asked)


def tree(asked: Options) -> None:
    _check_numbers(asked, min_sets_leaf=(2, None))
    given = asked.given("effect", "horizon", "subgroups_of", "alpha", "max_leaves", "min_sets_leaf")
    model = SubmaxTree(adjust=_adjust(asked), gamma=_gamma(asked), **given | asked.given("search"))
    model._chooser()
    analyse(model, asked)


def analyse(
    model: Any,
    asked: Options,
    table: pd.DataFrame | None = None,
    title: str | None = None,
    about: Sequence[str] = (),
) -> None:
    """Fit any estimator to the study that the options describe, and show the result."""
    check_report(asked)
    check_matching(asked)
    with caught_warnings() as warned, parallel_config(n_jobs=asked.jobs):
        loaded = load(asked, table)
        study = loaded.study
        people = {
            name: getattr(study, name) for name in ("treatment", "matched_set", "event", *DESIGN)
        }
        if asked.needs_covariates:
            model.fit(study.X, study.y, **people)
        elif loaded.covariates:
            X = as_table(study.X[loaded.covariates])
            sample = Sample.of(X, study.y, chooser_of(model), _adjust(asked), **people)
            model._fit_sample(subgroup_columns(study, loaded.factors), study.y, sample)
        else:
            model.fit(subgroup_columns(study, loaded.factors), study.y, **people)
    about, result = [*about, *loaded.about], result_of(model)
    sites = (
        []
        if asked.cluster
        else split_by_site(loaded.others, result.confirmed_features(), result.n_sets)
    )
    show(
        model, asked, [*about, *loaded.notes, *sites], warned, about, title=title, **loaded.context
    )


def _test(asked: Options, **defaults: Any) -> SubmaxTest:
    given = asked.given("null", "alternative", "scores", "alpha", "ci_alpha", "calibration")
    test = SubmaxTest(
        gamma=_gamma(asked), **defaults | given | asked.given("effect", "horizon", "subgroups_of")
    )
    chooser_of(test)
    return test


def _gamma(asked: Options) -> float:
    return min(checked_gammas(asked.gamma), default=1.0)


def _adjust(asked: Options) -> str | None:
    return None if asked.no_adjust else "auto"


def _check_numbers(asked: Options, **limits: tuple[int, None]) -> None:
    for name, value in asked.given(*_WHOLE).items():
        check_whole(f"--{name.replace('_', '-')}", value, *limits.get(name, _WHOLE[name]))


def _discovery(asked: Options) -> SubgroupDiscovery | CrossFitDiscovery:
    _check_numbers(asked)
    if asked.cross_fit:
        test = _test(asked, calibration="profile")
        return CrossFitDiscovery(
            test=test, adjust=_adjust(asked), n_repeats=asked.repeats or 1, random_state=asked.seed
        )
    tree, split = asked.given("max_leaves", "min_sets_leaf"), asked.given("discovery_size")
    return SubgroupDiscovery(
        CausalTreeDiscoverer(**tree) if tree else None,
        _test(asked),
        splitter=HonestSplit(**split) if split else None,
        adjust=_adjust(asked),
        random_state=asked.seed,
    )
