"""The baseline on each link's scale, its sparse stage, and the pseudo-values."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, logit
from sklearn.linear_model import LinearRegression, RidgeCV

from effmod import InputError, SubmaxTree, predict_baseline
from effmod.baseline._learner import _PENALTIES, has_steps, ridge
from effmod.baseline._pseudo_values import doubly_robust_means
from effmod.data._risk_sets import RiskSets

SCALES = {"ratio": np.log, "odds_ratio": logit, "hazard_ratio": np.log}


@cache
def cohort(effect, n=3000):
    rng, z = np.random.default_rng(0), np.arange(n) % 2
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "c"])
    eta = (0.8 * X["a"] + 0.5 * X["b"].abs() - 0.5).to_numpy()
    people = {"treatment": z, "matched_set": np.arange(n) // 2, "effect": effect}
    if effect == "ratio":
        return X, rng.poisson(np.exp(eta + z / 2)), people, eta
    if effect == "odds_ratio":
        return X, 1 * (rng.random(n) < expit(eta + z / 2)), people, eta
    time, end = rng.exponential(np.exp(-eta - z / 2)), rng.uniform(0, 4, n)
    return X, np.minimum(time, end), people | {"event": time < end}, eta


@pytest.mark.parametrize("effect", SCALES)
def test_each_link_learns_a_curve_without_shrinking_it(effect):
    X, y, people, eta = cohort(effect)
    found = SCALES[effect](predict_baseline(X, y, **people))
    assert np.std(found - eta) < 0.2
    assert np.polyfit(found, eta, 1)[0] == pytest.approx(1, abs=0.1)
    assert effect == "hazard_ratio" or abs(np.mean(found - eta)) < 0.1


@pytest.mark.parametrize("effect", SCALES)
def test_row_order_changes_nothing_and_any_regressor_serves(effect):
    X, y, people, eta = cohort(effect, 600)
    backwards = {k: v if k == "effect" else v[::-1] for k, v in people.items()}
    found = predict_baseline(X, y, **people)
    assert predict_baseline(X[::-1], y[::-1], **backwards).sort_index().equals(found)
    line = predict_baseline(X, y, **people, estimator=LinearRegression())
    assert np.corrcoef(SCALES[effect](line), eta)[0, 1] > 0.8


def test_the_sparse_stage_helps_a_small_study_with_many_covariates():
    rng = np.random.default_rng(0)
    X, z, sets = rng.normal(size=(300, 60)), np.arange(300) % 2, np.arange(300) // 2
    y = X[:, 0] - X[:, 1] + rng.normal(size=300)
    dense, sparse = (
        np.var(predict_baseline(X, y, z, sets, effect=effect) - X[:, 0] + X[:, 1])
        for effect in ("auto", "difference")
    )
    assert sparse < dense / 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"effect": "hazard_ratio"}, "they need it"),
        ({"effect": "odds_ratio"}, "two values"),
        ({"horizon": 2}, "horizon"),
        ({"effect": "log"}, "effect"),
    ],
)
def test_a_link_that_does_not_suit_is_refused(changes, message):
    X, y, people, _ = cohort("ratio", 600)
    with pytest.raises(InputError, match=message):
        predict_baseline(X, y, **people | changes)


@given(st.integers(0, 999), st.integers(1, 40), st.booleans())
def test_the_ridge_is_scikit_learns(seed, width, intercept):
    rng = np.random.default_rng(seed)
    X = rng.normal(1, size=(60, width))
    y = X[:, 0] + rng.normal(size=60)
    expected = RidgeCV(60 * _PENALTIES, fit_intercept=intercept).fit(X, y)
    line, penalty, _ = ridge(X, y, intercept)
    assert penalty == pytest.approx(expected.alpha_)
    assert line == pytest.approx([*expected.coef_, expected.intercept_], abs=1e-8)


@given(st.integers(0, 999))
def test_expected_events_follow_efrons_definition(seed):
    rng = np.random.default_rng(seed)
    times, events, hazards = rng.integers(5, size=20) * 1.0, rng.random(20) < 0.6, rng.random(20)
    expected = np.zeros(20)
    for time in np.unique(times[events]):
        failed = events & (times == time)
        for k in range(failed.sum()):
            present = hazards * ((times >= time) - failed * k / failed.sum())
            expected += present / present.sum()
    assert RiskSets(times, events).expected(hazards) == pytest.approx(expected)


@pytest.mark.parametrize("right", ["outcome", "censoring"])
def test_pseudo_values_have_the_right_mean_if_either_model_is_right(right):
    rng, n = np.random.default_rng(0), 40_000
    sick, z = rng.random(n) < 0.5, np.arange(n) % 2 == 1
    hazards, leaving = np.where(sick, 1.0, 0.2), np.where(sick, 0.1, 0.6)
    time, end = rng.exponential(1 / hazards), rng.exponential(1 / leaving)
    models = (hazards, np.ones(n)) if right == "outcome" else (np.ones(n), leaving)
    values = doubly_robust_means(np.minimum(time, end), time < end, z, *models, np.arange(n), 2)[0]
    for group, hazard in ((sick, 1.0), (~sick, 0.2)):
        assert values[group].mean() == pytest.approx(-np.expm1(-2 * hazard) / hazard, abs=0.02)


def test_without_censoring_the_pseudo_values_are_the_times():
    time, ones = np.random.default_rng(0).exponential(size=100), np.ones(100)
    values = doubly_robust_means(time, ones > 0, time > 9, ones, ones, np.arange(100), 1.0)[0]
    assert values == pytest.approx(time.clip(max=1))


def test_twins_are_not_adjusted_for_what_their_family_explains():
    rng, sets = np.random.default_rng(0), np.arange(4000) // 2
    family = rng.normal(size=2000)[sets]
    x, y = family + rng.normal(size=(2, 4000))
    z = np.argsort((x + rng.normal(size=4000)).reshape(-1, 2)).ravel()
    row = SubmaxTree().fit(x[:, None], y, treatment=z, matched_set=sets).overall_effect()
    assert row["ci_low"] < 0 < row["ci_high"]


def test_a_modifier_does_not_pass_for_what_a_family_explains():
    """In close pairs, the baseline's gap is all but the modifier, and so predicts the effect."""
    rng, z, sets = np.random.default_rng(0), np.arange(2000) % 2, np.arange(2000) // 2
    X = pd.DataFrame({"age": rng.normal(size=1000)[sets], "male": rng.integers(2, size=2000)})
    y = X["age"] + 0.3 * X["male"] + z * np.where(X["male"], -1, 1) + rng.normal(size=2000)
    found = predict_baseline(X, y, z, sets, effect="difference")
    assert np.polyfit(X["age"], found, 1)[0] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("signal", "expected"),
    [
        (lambda X: 0 * X[:, 0], 0),
        (lambda X: 0.6 * (X[:, 0] > 1.5), 1),
        (lambda X: 0.2 * np.sign(X[:, 1] * X[:, 2]), 1),
    ],
    ids=["noise", "step", "interaction"],
)
def test_boosting_is_tried_where_a_cut_or_two_explain_something(signal, expected):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 10))
    tried = [has_steps(X, signal(X) + rng.normal(size=2000), np.ones(2000)) for _ in range(20)]
    assert np.mean(tried) == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize("effect", ["difference", "ratio"])
def test_the_baseline_follows_a_long_tail_but_not_a_wild_value(effect):
    rng, z, sets = np.random.default_rng(0), np.arange(6000) % 2, np.arange(6000) // 2
    prior = np.sort(rng.lognormal(7, 1.5, 6000))[::-1]
    y = (200 + prior) * rng.lognormal(0, 0.2, 6000)
    found = predict_baseline(np.append(prior[:-1], 1e9)[:, None], y, z, sets, effect=effect)
    assert found[:10].sum() == pytest.approx(y[:10].sum(), rel=0.25)
    assert found[-1] < y.max()


def test_a_filler_in_the_outcomes_of_the_unmatched_is_not_learnt():
    X, y, people, _ = cohort("ratio", 600)
    people = people | {"matched_set": np.where(X.index < 400, X.index // 2, np.nan)}
    missing, filled = (
        predict_baseline(X, np.where(X.index < 400, y, filler), **people) for filler in (np.nan, 0)
    )
    assert filled.equals(missing)


def test_grouped_times_do_not_shrink_the_baseline():
    X, _, people, eta = cohort("hazard_ratio")
    period = np.ceil(np.random.default_rng(1).exponential(np.exp(-eta)) / 2)
    found = np.log(predict_baseline(X, period.clip(max=3), **people | {"event": period <= 3}))
    assert np.polyfit(found, eta, 1)[0] == pytest.approx(1, abs=0.1)
