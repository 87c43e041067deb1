"""The baseline, and adjustment from a raw cohort to the printed sentence."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline

from benchmarks._cohorts import confounded
from effmod import (
    CrossFitDiscovery,
    FactorSubgroups,
    InputError,
    OptimalMatcher,
    SubgroupDiscovery,
    SubmaxTest,
    SubmaxTree,
    predict_baseline,
)
from effmod.report._methods import methods

pytestmark = pytest.mark.filterwarnings("ignore::effmod.SmallSubgroupWarning")


@cache
def cohort(kind="linear", n=1200, **how):
    X, z, y, _ = confounded(np.random.default_rng(0), kind, n, **how)
    return (
        X,
        y,
        {
            "treatment": z,
            "matched_set": OptimalMatcher().fit_predict(X, z).to_numpy(float, na_value=np.nan),
        },
    )


def warned(model):
    return {w["kind"]: w["message"] for w in json.loads(model.summary().to_json())["warnings"]}


def test_no_sets_baseline_has_seen_its_own_outcomes():
    X, y, people = cohort()
    own = people["matched_set"] == 7
    before, after = (predict_baseline(X, v, **people) for v in (y, y + 3 * own))
    assert before[own].equals(after[own])
    assert not before.equals(after)


def test_rows_columns_labels_and_jobs_change_no_bit():
    X, y, people = cohort("curved")
    X = X.assign(site=np.where(X["x1"] > 0, "a", "b"), x2=X["x2"].mask(X["x3"] > 1))
    rows = np.random.default_rng(0).permutation(len(y))
    z, labels = people["treatment"][rows], -people["matched_set"][rows]
    shuffled = predict_baseline(X.iloc[rows, ::-1], y[rows], z, labels, n_jobs=2)
    assert shuffled.sort_index().equals(predict_baseline(X, y, **people))


def test_it_learns_a_curve_whatever_a_wild_outcome_or_an_unusable_unmatched_row_does():
    X, y, people = cohort("curved", 2000)
    u = X.sum(axis=1) / 3**0.5
    truth = 0.7**0.5 * (0.7 * u + 0.4 * u**2 + 0.4 * X["x1"] * X["x2"])
    unmatched, y, z = (
        np.flatnonzero(np.isnan(people["matched_set"])),
        y.copy(),
        people["treatment"].astype(object),
    )
    y[unmatched[:2]], z[unmatched[2:4]] = [1e9, np.nan], [None, "another arm"]
    assert np.sqrt(np.mean((predict_baseline(X, y, z, people["matched_set"]) - truth) ** 2)) < 0.15


@pytest.mark.parametrize("freedom", [1, 30])
def test_a_baseline_with_nothing_to_learn_adds_no_noise(freedom):
    X, _, people = cohort()
    y = np.random.default_rng(1).standard_t(freedom, len(X)) + people["treatment"]
    within = predict_baseline(X, y, **people).groupby(people["matched_set"]).std()
    assert (within**2).mean() < 0.01


@pytest.mark.parametrize("of", ["sets", "people"])
def test_adjustment_removes_the_false_finding_and_the_summary_gives_both_effects(of):
    X, y, people = cohort("curved", 2000)
    plain, adjusted = (
        SubmaxTree(adjust=how, subgroups_of=of).fit(X, y, **people) for how in (None, "auto")
    )
    # For people, the split that imbalance makes passes its test and then fails the new match.
    caught = "rematched" in {note.kind for note in plain.notes_}
    assert (plain.reject_, caught, adjusted.reject_) == (of == "sets", of == "people", False)
    found = json.loads(adjusted.summary().to_json())
    assert (
        found["overall"]["ci_low"]
        < 0.3
        < found["overall"]["ci_high"]
        < found["overall_unadjusted"]["ci_low"]
    )
    assert found["overall_unadjusted"]["estimate"] == pytest.approx(
        json.loads(plain.summary().to_json())["overall"]["estimate"]
    )
    summary = adjusted.summary()
    assert "after adjusting for the covariates, and" in summary.finding
    assert "before adjustment, and" in methods(summary._result, summary._context)[0]
    assert set(warned(plain)) == {"not_adjusted", "poor_overlap", "imbalance"}
    assert set(warned(adjusted)) == {"poor_overlap", "imbalance"}
    assert all(message in summary.finding for message in warned(adjusted).values())


def test_a_well_matched_cohort_gets_no_warning():
    X, y, people = cohort(n=2000, intercept=-1.5, strength=0.5)
    assert warned(SubgroupDiscovery(random_state=0).fit(X, y, **people)) == {}


def test_imbalance_inside_a_reported_subgroup_is_named():
    rng = np.random.default_rng(0)
    old, z = np.repeat(np.arange(400) % 2, 2), np.tile([1, 0], 400)
    X = pd.DataFrame(
        {"old": old, "bmi": np.repeat(rng.normal(size=400), 2) + 0.4 * z * (2 * old - 1)}
    )
    model = SubmaxTree().fit(
        X, rng.normal(2 * z * old), treatment=z, matched_set=np.arange(800) // 2
    )
    assert 'bmi in "old = ' in warned(model)["imbalance"]
    assert "overall" not in warned(model)["imbalance"]


@pytest.mark.parametrize(
    ("kind", "effect"), [("curved", "auto"), ("binary", "auto"), ("binary", "ratio")]
)
def test_holdout_outcomes_and_row_order_never_change_the_tree(kind, effect):
    X, y, people = cohort(kind)
    model = SubgroupDiscovery(test=SubmaxTest(effect=effect), random_state=0).fit(X, y, **people)
    tree, pvalue, changed = model.tree_, model.pvalue_, 1.0 * y
    changed[model.holdout_index_] = np.random.default_rng(0).poisson(9, len(model.holdout_index_))
    assert model.fit(X, changed, **people).tree_ == tree
    backwards = {name: values[::-1] for name, values in people.items()}
    assert (model.fit(X[::-1], y[::-1], **backwards).tree_, model.pvalue_) == (tree, pvalue)


@pytest.mark.parametrize("binary", [False, True])
def test_with_exact_matches_adjustment_changes_no_bit(binary):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(np.repeat(rng.integers(2, size=(300, 2)), 3, axis=0), columns=["a", "b"])
    people = {"treatment": np.tile([1, 0, 0], 300), "matched_set": np.arange(900) // 3}
    y = rng.normal(X["b"] + X["a"] * people["treatment"])
    y = 1 * (y > 1) if binary else y
    for make in (SubgroupDiscovery, CrossFitDiscovery):
        assert (
            len(
                {
                    make(adjust=how, random_state=0).fit(X, y, **people).summary().to_json()
                    for how in ("auto", None)
                }
            )
            == 1
        )
    baselines = predict_baseline(X, y, **people), None
    assert (
        len({SubmaxTest().fit(X, y, baseline=b, **people).summary().to_json() for b in baselines})
        == 1
    )


def test_a_ratio_moves_the_controls_mean_by_the_baselines_gap():
    rng = np.random.default_rng(0)
    y, baseline = rng.poisson(5, (200, 2)), rng.normal([5.5, 5], size=(200, 2))
    found = SubmaxTest(effect="ratio").fit(np.ones((200, 1)), y, baseline=baseline).overall_effect()
    assert found["estimate"] == pytest.approx(y[:, 0].sum() / (y[:, 1] + baseline @ [1, -1]).sum())


def test_times_are_adjusted_or_say_that_they_are_not():
    X, y, people = cohort()
    time = np.exp(y - 0.3 * people["treatment"])
    others = people | {"event": time < 4}
    hazard = SubmaxTree(subgroups_of="sets").fit(X, time.clip(max=4), **others)
    assert "subgroups_of='people'" in warned(hazard)["not_adjusted"]
    assert "not_adjusted" not in warned(SubmaxTree().fit(X, time.clip(max=4), **others))
    mean = SubmaxTree(effect="restricted_mean", horizon=3).fit(X, time.clip(max=4), **others)
    found = json.loads(mean.summary().to_json())
    assert found["overall"]["ci_low"] < 0 < found["overall"]["ci_high"]
    assert found["overall_unadjusted"]["ci_low"] > 0


def test_any_regressor_serves_and_repeats():
    X, y, people = cohort()
    X = X.assign(treatment=np.where(X["x1"] > 1, None, "text"))
    forest = RandomForestRegressor(n_estimators=3)
    assert len({SubmaxTree(adjust=forest).fit(X, y, **people).pvalue_ for _ in range(2)}) == 1
    assert forest.random_state is None
    line = predict_baseline(X, y, **people, estimator=LinearRegression())
    assert np.abs(line - 0.7**0.5 * X.iloc[:, :3].sum(axis=1) / 3**0.5).mean() < 0.06
    for bad in ("ridge", True, LogisticRegression(), LinearRegression):
        with pytest.raises(InputError, match="scikit-learn regressor"):
            SubgroupDiscovery(adjust=bad).fit(X, y, **people)


def test_a_pipeline_routes_the_baseline_and_the_event():
    X, y, people = cohort()
    factors, time = 1 * (X > 0), np.exp(y)
    others = people | {"baseline": X["x1"].to_numpy(), "event": time < 3}
    test = SubmaxTest(effect="restricted_mean", horizon=2)
    expected = test.fit(FactorSubgroups().fit_transform(factors), time, **others).pvalue_
    with config_context(enable_metadata_routing=True):
        assert (
            make_pipeline(FactorSubgroups(), test).fit(factors, time, **others)[-1].pvalue_
            == expected
        )
        tree = make_pipeline(SubmaxTree()).fit(X, time, event=time < 3, **people)
    assert tree[-1].effect_ == "hazard_ratio"


@cache
def thinly_treated():
    X, _, people = cohort(n=6000, intercept=-1.3)
    return X, X.sum(axis=1).to_numpy() / 3**0.5, people


def test_an_effect_that_grows_with_the_baseline_does_not_leak_into_it():
    X, u, people = thinly_treated()
    y = np.random.default_rng(0).poisson(np.exp(0.8 * u) * 4.0 ** people["treatment"])
    found = json.loads(SubmaxTree(effect="ratio").fit(X, y, **people).summary().to_json())
    assert found["overall"]["estimate"] == pytest.approx(4, rel=0.06)


def test_skewed_noise_that_grows_with_the_baseline_is_no_shift():
    X, u, people = thinly_treated()
    rng = np.random.default_rng(0)
    fits = [SubmaxTree().fit(X, rng.lognormal(u), **people) for _ in range(4)]
    found = [json.loads(fit.summary().to_json())["overall"] for fit in fits]
    deviates = [one["estimate"] / (one["ci_high"] - one["ci_low"]) * 2 * 1.96 for one in found]
    assert abs(np.sum(deviates) / 2) < 3


def test_times_that_break_their_measure_get_a_warning_and_are_no_covariates():
    rng, old = np.random.default_rng(0), np.arange(800) % 2
    groups, time = np.eye(2)[old], rng.exponential([1, 2], (800, 2))
    assert set(warned(SubmaxTest().fit(groups, np.ceil(time), event=time > 0))) == {"tied_times"}
    assert not warned(SubmaxTest().fit(groups, time, event=time > 0))
    for ends, kinds in (
        (np.where(old, 1.0, 9)[:, None], {"unequal_censoring"}),
        (rng.uniform(0, 9, time.shape), set()),
    ):
        test = SubmaxTest(effect="restricted_mean", horizon=4).fit(
            groups, np.minimum(time, ends), event=time <= ends
        )
        assert set(warned(test)) == kinds
    X, y, people = cohort()
    for column, role in ((np.exp(2 * y), "time"), (np.where(y < 1, "dead", "alive"), "event")):
        with pytest.raises(InputError, match=f"'leak' of X is the {role}"):
            SubmaxTree().fit(X.assign(leak=column), np.exp(y), event=y < 1, **people)
