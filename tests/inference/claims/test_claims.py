"""Claims about single subgroups: the subgroup table and closed testing."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, rankdata

from effmod import InputError, MScores, SubmaxTest
from tests.estimators.test_submax import example
from tests.inference import plain
from tests.studies import study


def own_deviate(d, tau, gamma=1.0):
    """Wilcoxon's two-sided deviate, with the differences as one cell."""
    q = np.sign(d - tau) * rankdata(np.abs(d - tau))
    bias = (gamma - 1) / (gamma + 1) * np.abs(q).sum()
    return max(abs(q.sum()) - bias, 0) / np.sqrt(4 * gamma / (1 + gamma) ** 2 * (q @ q))


def test_flags_equal_brute_force():
    rng = np.random.default_rng(0)
    flags = []
    for _ in range(25):
        leaves = rng.integers(3, size=150)
        X = plain.TREE.T[leaves]
        d = 4 * (rng.integers(-25, 26, 150) + rng.integers(-15, 16, 3)[leaves])
        test = SubmaxTest(effect="shift", gamma=1.05, ci_alpha=0.01).fit(X, d)
        table, (low, high) = test.subgroup_table(), test.tau_interval_
        for row, inside in enumerate(X.T == 1):
            least = min(own_deviate(d[inside], tau, 1.05) for tau in np.arange(low - 1, high + 2))
            assert table["reject"].iloc[row] == (least >= norm.isf(0.02))
            assert table["reject_familywise"].iloc[row] == (least >= norm.ppf(0.98**0.25))
        flags += zip(table["reject"], table["reject_familywise"], strict=True)
    assert set(flags) == {(False, False), (True, False), (True, True)}


def test_a_subgroups_sensitivity_value_is_where_its_flag_turns():
    test = SubmaxTest().fit(*example(n=900, effect=1))
    values = test.subgroup_table()["sensitivity_value"]
    assert np.isnan(values["c"])
    assert test.subgroup_table(values["a"]).loc["a", "reject"]
    assert not test.subgroup_table(values["a"] + 1e-4).loc["a", "reject"]


@pytest.mark.parametrize("scores", ["wilcoxon", "huber", "mean", "binary"])
def test_estimates_and_intervals_widen_with_gamma(scores):
    X, y = example()
    test = SubmaxTest(scores=scores).fit(X, y > 0 if scores == "binary" else y)
    sure, biased = test.subgroup_table(), test.subgroup_table(1.5)
    ordered = [biased.ci_low, sure.ci_low, sure.estimate, sure.ci_high, biased.ci_high]
    assert (np.diff(ordered, axis=0) > 0).all()
    assert (biased.estimate_low < sure.estimate).all()
    assert (biased.estimate_high > sure.estimate).all()
    assert sure.estimate_low.equals(sure.estimate_high)


def test_mean_estimate_and_interval_have_closed_forms():
    X, y = example()
    d = (y[:, 0] - y[:, 1])[X["b"] == 1]
    row = SubmaxTest(scores="mean").fit(X, y).subgroup_table().loc["b"]
    z = norm.isf(0.025)
    half = z * d.std() / np.sqrt(len(d) - z**2)
    found = row[["ci_low", "estimate", "ci_high"]].to_numpy(float)
    np.testing.assert_allclose(found, d.mean() + np.array([-half, 0, half]), atol=1e-8)


def test_no_claims_are_made_on_the_whole_line():
    table = SubmaxTest(ci_alpha=0).fit(*example(effect=2)).subgroup_table()
    assert table[["reject", "reject_familywise", "sensitivity_value"]].isna().all(axis=None)
    assert table["estimate"].notna().all()


def test_claims_keep_the_papers_critical_value_under_the_profile_calibration():
    X, y = example()
    tables = [SubmaxTest(calibration=c).fit(X, y).subgroup_table() for c in ("bound", "profile")]
    pd.testing.assert_frame_equal(*(table.drop(columns="deviate") for table in tables))


@pytest.mark.parametrize("alternative", ["greater", "two-sided"])
@pytest.mark.parametrize("scores", ["mean", "huber"])
def test_closed_test_equals_testing_every_intersection(scores, alternative):
    rng = np.random.default_rng(1)
    for size in (2, 3):
        X = pd.DataFrame(rng.integers(2, size=(150, 4)))
        y = rng.standard_t(3, size=(150, size)) * (1 + 2 * X[[2]].to_numpy())
        y[:, 0] += 0.9 * X[0] + 0.3 * X[1]
        test = SubmaxTest(null="no_effect", alternative=alternative, scores=scores, gamma=1.1)
        expected = np.zeros(4)
        for rows in (list(c) for k in range(1, 5) for c in combinations(range(4), k)):
            expected[rows] = np.maximum(expected[rows], test.fit(X[rows], y).pvalue_)
        closed = test.fit(X, y).closed_test()
        np.testing.assert_allclose(closed["adjusted_pvalue"], expected, rtol=2e-3)
        assert closed["reject"].tolist() == (expected <= 0.05).tolist()


@pytest.mark.parametrize("scores", ["wilcoxon", "group_huber"])
def test_step_down_equals_every_intersection_of_the_subgroups_own_tests(scores):
    X, y = example(effect=0.2)
    test = SubmaxTest(null="no_effect", scores=scores)
    own = pd.Series({k: test.fit(X.loc[X[k] == 1, [k]], y[X[k] == 1]).pvalue_ for k in X})
    expected = pd.Series(0.0, index=X.columns)
    for rows in (list(c) for k in range(1, 5) for c in combinations("abcd", k)):
        pvalue = 2 * (1 - (1 - own[rows].min() / 2) ** len(rows))
        expected[rows] = np.maximum(expected[rows], min(pvalue, 1))
    np.testing.assert_allclose(test.fit(X, y).closed_test()["adjusted_pvalue"], expected, rtol=1e-6)


def test_closed_test_on_active_follows_the_manual():
    active = study("active.csv")
    test = SubmaxTest(null="no_effect", alternative="less", scores="mean", gamma=1.4)
    closed = test.fit(active.iloc[:, :7], active["delta"]).closed_test()
    assert closed["reject"].all()
    assert closed["adjusted_pvalue"].idxmax() == "female"


@pytest.mark.parametrize(
    ("settings", "columns", "message"),
    [
        ({"null": "constant_effect"}, 2, "no_effect"),
        ({"scores": MScores(scale="global")}, 2, "not valid"),
        ({"scores": "huber"}, 13, "limited to 12"),
    ],
)
def test_closed_test_refusals(settings, columns, message):
    test = SubmaxTest(**{"null": "no_effect"} | settings)
    test.fit(np.eye(columns)[np.arange(100) % columns], np.arange(100))
    with pytest.raises(InputError, match=message):
        test.closed_test()
