"""Fitted estimators for each situation that a summary must describe, made once."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

from effmod import (
    CARTDiscoverer,
    CrossFitDiscovery,
    MScores,
    OptimalMatcher,
    SmallSubgroupWarning,
    SubgroupDiscovery,
    SubgroupTree,
    SubmaxTest,
    SubmaxTree,
    balance_table,
)

N = 600
AWKWARD = ["<script>alert(1)</script>", "$x_1$", "=1+1", r"$\nosuchcommand$ 50% & #_{"]

_rng = np.random.default_rng(0)
OLD = _rng.random(N) < 0.5
GROUPS = pd.DataFrame({"old": OLD, "young": ~OLD})
COVARIATES = pd.DataFrame({"old": OLD.astype(int), "size": _rng.integers(10, size=N)})
NOISE = _rng.normal(size=N)
MODIFIED = NOISE + 1.5 * OLD
TRIPLES = np.c_[MODIFIED, _rng.normal(size=(N, 2))]
EVENTS = (_rng.random((N, 3)) < np.c_[0.2 + 0.6 * OLD, np.full((N, 2), 0.2)]).astype(int)
TIMES = _rng.exponential(np.c_[1 + 4 * OLD, np.ones(N)])


def _planned(y=MODIFIED, X=GROUPS, **settings):
    return lambda: SubmaxTest(**settings).fit(X, y)


def _awkward():
    X = pd.DataFrame(dict(zip(AWKWARD, [OLD, ~OLD, np.arange(N) % 2, OLD], strict=True)))
    return SubmaxTest().fit(X, MODIFIED)


def _sixteen_leaves():
    rng = np.random.default_rng(1)
    long = "household income before taxes in the year before enrolment, in thousands"
    X = pd.DataFrame(rng.integers(2, size=(2400, 4)), columns=[long, *AWKWARD[:3]])
    y = rng.random((2400, 2)) < np.c_[0.05 + X @ [0.45, 0.25, 0.12, 0.08], np.full(2400, 0.3)]
    return SubgroupDiscovery(CARTDiscoverer(min_leaves=16), random_state=0).fit(X, y.astype(int))


def _empty_leaf():
    grown = CARTDiscoverer(min_leaves=3, max_leaves=3, random_state=0)
    grown.fit(pd.DataFrame({"x": [0, 1, 2] * 40}), [0, 5, 10] * 40)
    tree = SubgroupTree.from_json(grown.tree_.to_json())
    return SubgroupDiscovery(tree, random_state=0).fit(pd.DataFrame({"x": 1 * OLD}), MODIFIED)


_MAKERS = {
    "planned": _planned(),
    "nothing": _planned(NOISE),
    "biased": _planned(gamma=1.2),
    "too_biased": _planned(gamma=8),
    "whole_line": _planned(ci_alpha=0),
    "less": _planned(alternative="less"),
    "profile": _planned(calibration="profile"),
    "no_effect": _planned(null="no_effect", alternative="greater"),
    "no_effect_nothing": _planned(NOISE, null="no_effect"),
    "sets": _planned(TRIPLES, scores=MScores(inner=0.5, scale="group")),
    "binary": _planned(EVENTS[:, :2]),
    "binary_sets": _planned(EVENTS),
    "ragged": _planned(X=GROUPS.assign(none=False, tiny=np.arange(N) < 3)),
    "all_equal": _planned(np.full(N, 2.5)),
    "unbounded": _planned(MODIFIED[:60], GROUPS[:60], gamma=100),
    "awkward": _awkward,
    "difference": _planned(effect="difference"),
    "ratio": _planned(EVENTS[:, :2], effect="ratio"),
    "no_control_events": _planned(EVENTS[:, :2] * np.c_[np.ones(N), ~OLD], effect="ratio"),
    "odds_ratio": _planned(EVENTS, effect="odds_ratio", null="no_effect"),
    "hazard_ratio": lambda: SubmaxTest().fit(GROUPS, TIMES.clip(max=2), event=TIMES < 2),
    "restricted_mean": lambda: SubmaxTree(effect="restricted_mean", horizon=1.5).fit(
        COVARIATES, TIMES.clip(max=2), event=TIMES < 2
    ),
    "submax_tree": lambda: SubmaxTree().fit(COVARIATES, MODIFIED),
    "unsplit_tree": lambda: SubmaxTree().fit(COVARIATES, NOISE),
    "bare_submax_tree": lambda: SubmaxTree().fit(np.ones((N, 1)), NOISE),
    "tree": lambda: SubgroupDiscovery(random_state=0).fit(COVARIATES, MODIFIED),
    "bare": lambda: SubgroupDiscovery(random_state=0).fit(np.ones((N, 1)), NOISE),
    "empty_leaf": _empty_leaf,
    "sixteen": _sixteen_leaves,
    "cross_fit": lambda: CrossFitDiscovery(random_state=0).fit(COVARIATES, MODIFIED),
    "repeated": lambda: CrossFitDiscovery(n_repeats=2, random_state=0).fit(COVARIATES, MODIFIED),
    "bare_cross_fit": lambda: CrossFitDiscovery(random_state=0).fit(np.ones((N, 1)), NOISE),
}
NAMES = list(_MAKERS)


@cache
def fit(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SmallSubgroupWarning)
        return _MAKERS[name]()


@cache
def summary(name):
    return fit(name).summary()


@cache
def matching():
    """A matcher and a balance table, as keywords for `with_context`."""
    rng = np.random.default_rng(2)
    X = pd.DataFrame({"age": rng.normal(size=200), "=1+1": rng.integers(2, size=200)})
    treated = rng.random(200) < 0.3 + 0.1 * np.sign(X["age"])
    matcher = OptimalMatcher(exact="=1+1", caliper={"propensity": 0.5}, n_controls=2)
    balance = balance_table(X, treated, matcher.fit_predict(X, treated))
    return {"matcher": matcher, "balance": balance}


def flat(text):
    return " ".join(str(text).split())
