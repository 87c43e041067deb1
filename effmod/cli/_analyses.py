"""Run `effmod discover` and `effmod submax`. Settings are checked before any data is read."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from effmod.cli._options import Options
from effmod.cli._output import caught_warnings, check_report, show
from effmod.cli._studies import load
from effmod.cli._subgroups import subgroup_columns
from effmod.data._arguments import check_whole
from effmod.discovery._causal_tree import CausalTreeDiscoverer
from effmod.discovery._split import HonestSplit
from effmod.discovery._tree_json import MAX_LEAVES
from effmod.estimators._cross_fit import MAX_REPEATS, CrossFitDiscovery
from effmod.estimators._discovery import SubgroupDiscovery
from effmod.estimators._submax import SubmaxTest, settings_of
from effmod.inference.search._settings import checked_gammas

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


def analyse(
    model: Any,
    asked: Options,
    table: pd.DataFrame | None = None,
    title: str | None = None,
    about: Sequence[str] = (),
) -> None:
    """Fit any estimator to the study that the options describe, and show the result."""
    check_report(asked)
    with caught_warnings() as warned:
        loaded = load(asked, table)
        study = loaded.study
        X = study.X if asked.needs_covariates else subgroup_columns(study, loaded.factors)
        model.fit(X, study.y, treatment=study.treatment, matched_set=study.matched_set)
    about = [*about, *loaded.about]
    show(model, asked, [*about, *loaded.notes], warned, about, title=title, **loaded.context)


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
