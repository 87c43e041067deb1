"""A fit's result is frozen: nothing done to the estimator afterwards reaches a report."""

import numpy as np
import pytest
from sklearn.model_selection import KFold

from effmod import (
    CARTDiscoverer,
    CrossFitDiscovery,
    MScores,
    OptimalMatcher,
    SubgroupDiscovery,
    SubmaxTest,
)
from effmod.inference._analysis import Analysis
from tests.report.fits import COVARIATES, GROUPS, MODIFIED

TEST = {"null": "no_effect", "alternative": "less", "gamma": 3, "alpha": 0.5, "scores__trim": 1}
NESTED = {f"test__{name}": value for name, value in TEST.items()} | {"discoverer__max_leaves": 9}


def nested(kind):
    return kind(CARTDiscoverer(max_leaves=2), SubmaxTest(scores=MScores()), random_state=0)


def everything(model, **context):
    summary = model.summary().with_context(**context)
    return str(summary), summary.to_json(), summary.to_html()


@pytest.mark.parametrize(
    ("make", "X", "changes"),
    [
        (lambda: SubmaxTest(scores=MScores()), GROUPS, TEST | {"calibration": "profile"}),
        (lambda: nested(SubgroupDiscovery), COVARIATES, NESTED | {"splitter": KFold()}),
        (lambda: nested(CrossFitDiscovery), COVARIATES, NESTED | {"n_repeats": 4}),
    ],
    ids=["test", "discovery", "cross-fit"],
)
def test_set_params_after_a_fit_changes_no_report(make, X, changes):
    changed = make().fit(X, MODIFIED).set_params(**changes)
    for fit in getattr(changed, "halves_", [changed]):
        if hasattr(fit, "tree_"):
            fit.set_params(random_state=5, discoverer=None)
            fit.discoverer_.set_params(target="difference")
            fit.tree_.set_params(splits=(None,))
    assert everything(changed) == everything(make().fit(X, MODIFIED))


def test_nor_does_set_params_on_the_matcher():
    matcher = OptimalMatcher(exact="old").fit(COVARIATES, np.arange(len(COVARIATES)) % 2)
    test = SubmaxTest().fit(GROUPS, MODIFIED)
    before = everything(test, matcher=matcher)
    assert everything(test, matcher=matcher.set_params(exact=None, n_controls=3)) == before


def test_costly_parts_are_computed_once_and_handed_out_as_copies(monkeypatch):
    test = SubmaxTest().fit(GROUPS, MODIFIED)
    table, value = test.subgroup_table(), test.sensitivity_value()
    spoiled = test.subgroup_table()
    spoiled["estimate"] = 0.0
    monkeypatch.setattr(Analysis, "test", None)
    assert test.subgroup_table().equals(table)
    assert test.sensitivity_value() == value
