import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.stats import multivariate_normal, norm
from sklearn.exceptions import NotFittedError

from effmod import (
    EffmodWarning,
    FactorSubgroups,
    InputError,
    MScores,
    SmallSubgroupWarning,
    SubmaxTest,
)
from effmod.data._subgroups import Subgroups
from tests.inference import plain
from tests.studies import study

seeds = st.integers(0, 10**6)
numeric_scores = st.sampled_from(["wilcoxon", "huber", "group_huber", "mean"])
calibrations = st.sampled_from(["bound", "profile"])


def example(seed=0, n=300, size=2, decimals=6, effect=0.5):
    rng = np.random.default_rng(seed)
    leaves = rng.integers(3, size=n)
    y = rng.normal(size=(n, size))
    y[:, 0] += effect * leaves
    return pd.DataFrame(plain.TREE.T[leaves], columns=list("abcd")), y.round(decimals)


def result(test):
    return test.statistic_, test.critical_value_, test.pvalue_, test.reject_, test.tau_


@given(seeds, numeric_scores, st.sampled_from([0, 1, 6]), calibrations)
def test_shift_and_scale_do_not_change_the_statistic(seed, scores, decimals, calibration):
    X, y = example(seed, n=400, decimals=decimals)
    test = SubmaxTest(scores=scores, gamma=1.1, calibration=calibration)
    expected = test.fit(X, y).statistic_
    for shift, scale in [(1000.1, 1), (0, 1e-9), (-0.7, 2.54e7), (0, -1)]:
        found = test.fit(X, (y + np.array([shift, 0])) * scale).statistic_
        assert found == pytest.approx(expected, abs=1e-9 if scores == "wilcoxon" else 1e-5)


@given(
    seeds,
    st.sampled_from([("wilcoxon", 2), ("binary", 2), ("binary", 3), ("huber", 3), ("mean", 2)]),
    st.sampled_from([0, 1, 6]),
    st.sampled_from(["constant_effect", "no_effect"]),
    calibrations,
)
def test_pvalue_never_falls_as_gamma_grows(seed, kind, decimals, null, calibration):
    X, y = example(seed, n=450, size=kind[1], decimals=decimals)
    test = SubmaxTest(null=null, scores=kind[0], calibration=calibration)
    scan = test.fit(X, y > 0 if kind[0] == "binary" else y).scan(np.geomspace(1, 3, 16))
    assert scan["pvalue"].is_monotonic_increasing
    assert scan["reject"].equals(scan["pvalue"] <= 0.05)
    assert scan["reject"].equals(scan["statistic"] >= scan["critical_value"])


def test_pvalue_does_not_fall_where_the_minimum_moves_to_or_from_a_step():
    for seed in range(4):
        X, y = example(seed, n=90, decimals=0, effect=1.2)
        scan = SubmaxTest().fit(X, y // 2).scan(np.linspace(1, 1.6, 150))
        assert scan["pvalue"].is_monotonic_increasing


@pytest.mark.parametrize("size", [2, 4])
def test_both_forms_and_any_row_order_give_the_same_bits(size):
    X, y = example(size=size)
    labels = np.repeat(np.arange(len(X)), size)
    order = np.random.default_rng(1).permutation(len(labels))
    by_person = SubmaxTest().fit(
        X.to_numpy()[labels][order],
        y.ravel()[order],
        treatment=np.tile(np.arange(size) == 0, len(X))[order],
        matched_set=labels[order],
    )
    assert result(by_person) == result(SubmaxTest().fit(X, y))


@pytest.mark.parametrize(
    "convert",
    [np.asarray, sparse.csr_array, pl.from_pandas, lambda X: X == 1, lambda X: X.astype("Int8")],
)
def test_any_kind_of_table_gives_the_same_result(convert):
    X, y = example()
    assert result(SubmaxTest().fit(convert(X), y)) == result(SubmaxTest().fit(X, y))


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("null", ["constant_effect", "no_effect"])
def test_critical_value_and_pvalue_follow_from_the_correlation(null, alternative):
    X, y = example(effect=0.15 if alternative == "two-sided" else 0.05)
    test = SubmaxTest(null=null, alternative=alternative, gamma=1.05, ci_alpha=0.01).fit(X, y)
    tails, spent = 1 + (alternative == "two-sided"), 0.01 * (null == "constant_effect")
    law = multivariate_normal(cov=test.correlation_, allow_singular=True, seed=0)
    largest = law.rvs(400_000).max(axis=1)
    assert tails * (largest > test.critical_value_).mean() == pytest.approx(0.05 - spent, abs=0.002)
    expected = min(1, tails * (largest > test.statistic_).mean() + spent)
    assert test.pvalue_ == pytest.approx(expected, abs=0.004)


def test_each_side_has_its_own_correlation_for_sets():
    rng = np.random.default_rng(0)
    X = plain.TREE.T[rng.integers(3, size=600)]
    y = rng.exponential(size=(600, 4)) * np.where(X[:, [2]], -3, 1) + [0.5, 0, 0, 0]
    sides = [
        SubmaxTest(null="no_effect", alternative=a, scores="mean", gamma=1.8, alpha=0.025).fit(X, y)
        for a in ("greater", "less")
    ]
    both = SubmaxTest(null="no_effect", scores="mean", gamma=1.8).fit(X, y)
    assert not np.allclose(sides[0].correlation_, sides[1].correlation_, atol=0.01)
    assert both.pvalue_ == pytest.approx(2 * min(side.pvalue_ for side in sides))


def test_two_sided_deviates_shrink_to_zero_as_bias_grows():
    test = SubmaxTest().fit(*example())
    sizes = [test.profile([0.5], gamma).abs().iloc[0] for gamma in (1, 1.2, 2, 20)]
    assert (np.diff(sizes, axis=0) <= 0).all()
    assert not sizes[-1].any()


@pytest.mark.parametrize("calibration", ["bound", "profile"])
def test_scan_equals_refitting_and_changes_nothing(calibration):
    X, y = example()
    test = SubmaxTest(calibration=calibration).fit(X, y)
    before = pickle.dumps(test)
    refit = SubmaxTest(gamma=1.3, calibration=calibration).fit(X, y)
    assert tuple(test.scan([1, 1.3]).loc[1.3]) == result(refit)
    pd.testing.assert_frame_equal(test.subgroup_table(1.3), refit.subgroup_table())
    test.sensitivity_value()
    assert pickle.dumps(test) == before
    assert refit.tau_interval_[0] <= test.tau_interval_[0] < test.tau_interval_[1]


@pytest.mark.parametrize("null", ["constant_effect", "no_effect"])
@pytest.mark.parametrize("scores", ["wilcoxon", "huber"])
def test_sensitivity_value_is_the_last_gamma_that_rejects(null, scores):
    test = SubmaxTest(null=null, scores=scores, gamma=50).fit(*example(effect=1))
    value = test.sensitivity_value()
    assert test.scan([value, value + 1e-4])["reject"].tolist() == [True, False]


def test_sensitivity_value_is_nan_without_a_finding():
    assert np.isnan(SubmaxTest().fit(*example(effect=0)).sensitivity_value())


def test_sensitivity_value_on_active():
    active = study("active.csv")
    test = SubmaxTest(null="no_effect", alternative="less", scores="mean")
    test.fit(active.iloc[:, :7], active["delta"])
    assert test.sensitivity_value() == pytest.approx(1.776, abs=1e-3)


@pytest.mark.parametrize(
    ("y", "expected"),
    [
        ([[0.5, 1], [2, 0]], "wilcoxon"),
        ([[0, 1], [1, 1]], "binary"),
        ([-1, 1], "binary"),
        ([[0, 1, 1], [1, 0, np.nan]], "binary"),
        ([[0, 1, 2], [1, 0, np.nan]], "huber"),
    ],
)
def test_auto_scores(y, expected):
    assert SubmaxTest().fit(np.eye(2), y).scores_ == expected


@pytest.mark.parametrize("scores", ["auto", "wilcoxon", "huber", "group_huber", "mean"])
@pytest.mark.parametrize("calibration", ["bound", "profile"])
@pytest.mark.parametrize("value", [0, 0.3, -1e6])
def test_all_differences_equal(scores, calibration, value):
    X, _ = example()
    test = SubmaxTest(scores=scores, calibration=calibration).fit(X, np.full(len(X), value))
    assert (test.statistic_, test.pvalue_, test.reject_) == (0, 1, False)
    assert np.isfinite(test.correlation_).all(axis=None)
    assert any("All the differences are equal" in note for note in test.notes_)
    assert (test.subgroup_table()["estimate"] == value).all()


@pytest.mark.parametrize("scores", ["wilcoxon", "huber", "mean"])
@pytest.mark.parametrize("n", [1, 2, 5])
def test_a_handful_of_sets_gives_no_evidence(scores, n):
    X, y = example(n=n)
    test = SubmaxTest(scores=scores, calibration="profile").fit(X, y)
    assert 0.05 < test.pvalue_ <= 1
    assert not test.subgroup_table(1.5)["reject"].any()


@pytest.mark.parametrize("alternative", ["two-sided", "less"])
def test_repeated_and_empty_columns_change_nothing(alternative):
    X, y = example()
    test = SubmaxTest(alternative=alternative)
    expected = result(test.fit(X, y))
    padded = pd.concat([X, X[["a"]]], axis=1).assign(nobody=0)
    assert result(test.fit(padded, y)) == pytest.approx(expected)
    assert test.deviates_["nobody"] == 0
    assert "'nobody'" in test.notes_[0]
    assert "'a (2)'" in test.notes_[1]
    assert test.subgroup_table().loc["nobody", ["n_sets", "reject"]].tolist() == [0, False]


def test_a_set_is_in_a_subgroup_only_if_all_its_members_are():
    X = pd.DataFrame({"male": [1, 1, 1, 0, 0, 0, np.nan]})
    test = SubmaxTest(null="no_effect").fit(
        X, np.arange(7) ** 2, treatment=[1, 0] * 3 + [0], matched_set=[1, 1, 2, 2, 3, 3, None]
    )
    assert test.subgroup_table().loc["male", "n_sets"] == 1
    assert test.notes_[0] == "Left out 1 row with no matched set."
    assert test.notes_[1].startswith("In 1 set the members differ")


def test_few_informative_sets_warn():
    d = np.array([0.0] * 90 + [2.5] * 10 + list(range(100)))
    X = pd.DataFrame({"mostly zero": np.arange(200) < 100, "varied": np.arange(200) >= 100})
    with pytest.warns(SmallSubgroupWarning, match="in 'mostly zero':"):
        SubmaxTest(null="no_effect").fit(X, d)


def test_one_sided_test_on_the_whole_line_warns():
    with pytest.warns(EffmodWarning, match="cannot reject"):
        assert not SubmaxTest(alternative="greater", ci_alpha=0).fit(*example(effect=3)).reject_


@pytest.mark.parametrize(
    "setting",
    [
        {"gamma": 0.9},
        {"gamma": np.nan},
        {"gamma": [1, 2]},
        {"alpha": 0},
        {"ci_alpha": 0.05},
        {"ci_alpha": -0.1},
        {"null": "none"},
        {"alternative": "two.sided"},
        {"scores": "rank"},
        {"calibration": None},
    ],
)
def test_bad_settings_are_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        SubmaxTest(**setting).fit(*example())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X: X.assign(b=2), "'b' must hold only 0 and 1"),
        (lambda X: X.assign(c="yes"), "'c' must hold only 0 and 1"),
        (lambda X: X.assign(d=np.nan), "'d' has missing values"),
        (lambda X: X.iloc[:, :0], "no subgroups"),
        (lambda X: X.iloc[::-1], "index"),
        (lambda X: np.ones((len(X), 513)), "limit is 512"),
    ],
)
def test_bad_subgroups_are_named(change, message):
    X, y = example()
    with pytest.raises(InputError, match=message):
        SubmaxTest().fit(change(X), pd.DataFrame(y))


def test_other_refusals():
    with pytest.raises(InputError, match="need pairs"):
        SubmaxTest(scores="wilcoxon").fit(*example(size=3))
    with pytest.raises(NotFittedError):
        SubmaxTest().scan([1])
    test = SubmaxTest(scores=MScores()).fit(*example())
    with pytest.raises(InputError, match="gamma"):
        test.scan([1, 0.5])
    with pytest.raises(InputError, match="finite"):
        test.profile([np.nan])


def test_tiny_pvalues_are_not_zero():
    X, y = example(n=900, effect=1)
    test = SubmaxTest(null="no_effect", alternative="greater").fit(X, y)
    assert 0 < norm.sf(test.statistic_) <= test.pvalue_ <= 4 * norm.sf(test.statistic_) < 1e-40


@pytest.mark.parametrize("n_subgroups", [1, 8, 9, 33, 100])
def test_cells_are_the_distinct_rows(n_subgroups):
    X = np.random.default_rng(0).random((200, n_subgroups)) < 0.02
    subgroups = Subgroups.of(X, list(map(str, range(n_subgroups))))
    np.testing.assert_array_equal(subgroups.comparisons.T, np.unique(X, axis=0)[::-1])
    np.testing.assert_array_equal(subgroups.comparisons.T[subgroups.cells], X)


@pytest.mark.parametrize("order", [["stage", "spread"], ["spread", "stage"]])
def test_factors_that_share_a_level_keep_all_their_contrasts(order):
    stage = np.arange(600) % 3
    X = FactorSubgroups().fit_transform(pd.DataFrame({"stage": stage, "spread": stage == 2})[order])
    test = SubmaxTest().fit(X, np.random.default_rng(0).normal(stage))
    splits = json.loads(test.summary().to_json())["splits"]
    assert sorted(split["covariate"] for split in splits) == ["spread", *["stage"] * 3]
