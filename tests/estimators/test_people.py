"""Subgroups of people, from a raw cohort to the tables, the tree and the words."""

import json
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from benchmarks import _cohorts as cohorts
from effmod import (
    CARTDiscoverer,
    CATEDiscoverer,
    CrossFitDiscovery,
    InputError,
    OptimalMatcher,
    SubgroupDiscovery,
    SubgroupTree,
    SubmaxTest,
    SubmaxTree,
)
from effmod.baseline._balance import imbalance_of_people
from effmod.data._sets import matched_sets
from effmod.estimators import _rematch
from effmod.report._methods import methods

pytestmark = pytest.mark.filterwarnings("ignore::effmod.SmallSubgroupWarning")
EFFECTS = ["shift", "difference", "ratio", "odds_ratio", "hazard_ratio", "restricted_mean"]
ESTIMATORS = {
    "tree": SubmaxTree,
    "discovery": lambda **given: SubgroupDiscovery(random_state=0, **given),
    "cross-fit": lambda **given: CrossFitDiscovery(random_state=0, **given),
}


@cache
def matched(n_controls=1, n=2400):
    """The match ignores `kind`, the modifier, so that it divides most sets."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.normal(size=n), "kind": rng.choice(["a", "b"], n)})
    z = 1 * (rng.logistic(0.4 * X["age"] - 1) > 0)
    return X, z, OptimalMatcher(n_controls=n_controls).fit_predict(X[["age"]], z)


def cohort(effect, n_controls=1):
    X, z, sets = matched(n_controls)
    rng, people = np.random.default_rng(1), {"treatment": z, "matched_set": sets}
    eta = (0.6 * X["age"] + z * np.where(X["kind"] == "b", 1.0, -1.0)).to_numpy()
    if effect in ("hazard_ratio", "restricted_mean"):
        y, event = cohorts.censored(rng.exponential(np.exp(-eta)), rng.uniform(1, 4, len(z)))
        return X, y, people | event
    if effect == "odds_ratio":
        return X, 1 * (rng.logistic(eta) > 0), people
    return X, rng.poisson(np.exp(eta)) if effect == "ratio" else rng.normal(eta), people


def settings(effect):
    return {"effect": effect, "horizon": 2 if effect == "restricted_mean" else None}


@cache
def fitted(name, effect, n_controls=1):
    X, y, people = cohort(effect, n_controls)
    return ESTIMATORS[name](**settings(effect)).fit(X, y, **people)


@pytest.mark.parametrize("effect", EFFECTS)
@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_finds_a_modifier_that_divides_the_sets(name, effect):
    model = fitted(name, effect)
    assert model.reject_
    assert model.sensitivity_value() > 1.2
    text = str(model.summary())
    assert "kind = b" in text
    assert "members differ" not in text


@pytest.mark.parametrize("n_controls", [1, 2, "full"])
@pytest.mark.parametrize("effect", EFFECTS[:-1])
def test_the_gap_is_not_blurred_in_any_design(effect, n_controls):
    row = fitted("tree", effect, n_controls).split_table().iloc[0]
    gap = {"kind = a": -2, "kind = b": 2}[row["second"]]
    assert row["ci_low"] < (np.exp(gap) if "ratio" in effect else gap) < row["ci_high"]


def test_tables_count_people_and_events_and_predict_takes_one_person():
    (X, y, people), model = cohort("odds_ratio"), fitted("tree", "odds_ratio")
    row = model.subgroup_table().loc["kind = b"]
    own = (X["kind"] == "b") & people["matched_set"].notna()
    for arm, name in enumerate(("control", "treated")):
        chosen = own & (people["treatment"] == arm)
        assert (row[f"n_{name}"], row[f"events_{name}"]) == (chosen.sum(), y[chosen].sum())
    assert row["n_sets"] == people["matched_set"][own].nunique()
    assert model.predict(pd.DataFrame({"age": [0.0], "kind": ["b"]})) == [row["estimate"]]
    summary = model.summary()
    assert "Subgroups were of people" in methods(summary._result, summary._context)[0]


@pytest.mark.parametrize("effect", ["shift", "hazard_ratio", "restricted_mean"])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_row_order_and_pickling_change_nothing(name, effect):
    (X, y, people), model = cohort(effect), fitted(name, effect)
    order = np.random.default_rng(0).permutation(len(y))
    shuffled = {key: np.asarray(values, float)[order] for key, values in people.items()}
    again = ESTIMATORS[name](**settings(effect)).fit(X.iloc[order], y[order], **shuffled)
    assert again.pvalue_ == pytest.approx(model.pvalue_, rel=1e-6)
    assert str(again.summary()) == str(pickle.loads(pickle.dumps(model)).summary())


def test_a_tree_of_people_is_stored_as_one():
    (X, _, people), tree = cohort("shift"), fitted("tree", "shift").tree_
    assert json.loads(tree.to_json())["format_version"] == 2
    stored = SubgroupTree.from_json(tree.to_json())
    assert stored == tree
    assert (stored.apply(X, people["matched_set"]) == tree.apply(X)).all()


@pytest.mark.parametrize(
    "discoverer",
    [
        CARTDiscoverer(),
        CATEDiscoverer(max_leaves=2),
        GridSearchCV(CARTDiscoverer(), {"max_leaves": [2, 3]}, cv=3),
        make_pipeline(CARTDiscoverer()),
    ],
)
def test_any_discoverer_takes_people_and_the_parts_take_whole_sets(discoverer):
    X, y, people = cohort("difference")
    model = SubgroupDiscovery(discoverer, random_state=0).fit(X, y, **people)
    assert model.split_table().iloc[0][["covariate", "confirmed"]].tolist() == ["kind", True]
    parts = (model.discovery_index_, model.holdout_index_)
    assert not set.intersection(*(set(people["matched_set"].iloc[rows]) for rows in parts))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_with_exact_matches_or_no_baseline_subgroups_are_of_sets(name):
    X, y, people = cohort("difference")
    plain, sets = (
        ESTIMATORS[name](adjust=None, **of).fit(X, y, **people)
        for of in ({}, {"subgroups_of": "sets"})
    )
    assert plain.pvalue_ == sets.pvalue_
    X = X[["kind"]]
    people = people | {
        "matched_set": OptimalMatcher(exact="kind").fit_predict(X, people["treatment"])
    }
    found = {
        ESTIMATORS[name](subgroups_of=of).fit(X, y, **people).pvalue_
        for of in ("auto", "people", "sets")
    }
    assert len(found) == 1


def test_named_scores_need_subgroups_of_sets():
    with pytest.raises(InputError, match="subgroups of sets"):
        SubmaxTest(scores="huber", subgroups_of="people").fit(np.ones((9, 1)), np.arange(9.0))


@pytest.mark.parametrize("kind", ["hazard", "hazard-tied", "odds"])
def test_a_confounded_ratio_is_adjusted(kind):
    rng = np.random.default_rng(0)
    X, z = cohorts.clinical_people(rng, 6000)
    y, event = cohorts.clinical_outcomes(rng, X, z, kind)
    people = {"treatment": z, "matched_set": OptimalMatcher().fit_predict(X, z), **event}
    effect = "odds_ratio" if kind == "odds" else "hazard_ratio"
    found = json.loads(SubmaxTree(effect=effect).fit(X, y, **people).summary().to_json())
    assert found["overall"]["ci_low"] < 0.75 < found["overall"]["ci_high"]
    assert found["overall_unadjusted"]["ci_low"] > 0.75


class Flat:
    """A baseline that learns nothing."""

    def fit(self, X, y):
        return self

    def predict(self, X):
        return np.zeros(len(X))


def unbalanced_sides(gap):
    """Alike overall; but on one side the treated are the sicker, and on the other the controls."""
    rng, z, side = np.random.default_rng(0), np.arange(4000) % 2, np.arange(4000) // 2 % 2
    X = pd.DataFrame({"side": side, "sick": rng.normal(0.5 * (z == side))})
    y = X["sick"] + gap * z * side + rng.normal(size=4000)
    return X, y, {"treatment": z, "matched_set": np.arange(4000) // 2}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_split_that_imbalance_made_does_not_survive_a_new_match(name, monkeypatch):
    X, y, people = unbalanced_sides(gap=0)
    model = ESTIMATORS[name](adjust=Flat()).fit(X, y, **people)
    assert (model.reject_, model.pvalue_ > 0.05) == (False, True)
    assert "after a new match" in " ".join(str(model.summary()).split())
    assert not model.scan([1, 1.1])["reject"].any()
    assert not json.loads(model.summary().to_json())["reject"]
    monkeypatch.setattr(_rematch, "imbalance_of_people", lambda *_: [None])
    assert ESTIMATORS[name](adjust=Flat()).fit(X, y, **people).reject_


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_real_split_survives_it(name):
    X, y, people = unbalanced_sides(gap=1)
    assert ESTIMATORS[name](adjust=Flat()).fit(X, y, **people).reject_


def test_a_randomised_trial_in_pairs_is_seldom_called_unbalanced():
    """Matching makes partners alike, and leaves the arms' means as they were."""
    rng, called = np.random.default_rng(0), 0
    for _ in range(60):
        x, z = rng.normal(size=200), np.arange(200) % 2
        ranks = pd.Series(x).groupby(z).rank()
        sets = matched_sets(None, x, z, ranks)
        called += any(imbalance_of_people([("x", sets.values)], sets, [np.arange(200)], 0.05))
    assert called <= 8


def test_nor_is_its_overlap_called_poor():
    rng, z = np.random.default_rng(0), np.arange(600) % 2
    X = rng.normal(size=(600, 20))
    for _ in range(10):
        z = rng.permutation(z)
        people = {"treatment": z, "matched_set": OptimalMatcher().fit_predict(X, z)}
        model = SubmaxTree(adjust=None).fit(X, rng.normal(size=600), **people)
        assert "poor_overlap" not in {note.kind for note in model.notes_}


@pytest.mark.parametrize("estimator", [SubmaxTree, SubgroupDiscovery])
def test_several_horizons_are_refused(estimator):
    X, y, people = cohort("restricted_mean")
    with pytest.raises(InputError, match="horizon"):
        estimator(effect="restricted_mean", horizon=np.array([1, 2])).fit(X, y, **people)
