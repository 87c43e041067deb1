import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from effmod import SubmaxTest
from effmod.inference.measures._wilcoxon import _Cell
from tests.inference import plain
from tests.studies import reference, study

pytestmark = pytest.mark.filterwarnings("ignore:A one-sided test")


def three_leaves():
    table = reference("three_leaves.csv")
    male, young = table["male"] == 1, table["young"] == 1
    columns = {"female": ~male, "male": male, "old_male": male & ~young, "young_male": male & young}
    return pd.DataFrame(columns), table["treated"] - table["control"]


def small_case(rng, kind):
    """Differences are multiples of 4, so that Walsh averages and midpoints are whole numbers."""
    n = rng.integers(6, 26)
    leaves = rng.integers(3, size=n)
    shift = rng.integers(0, 3) * (leaves - 1)
    d = {
        "no ties": lambda: rng.integers(-(10**5), 10**5, n) + 50_000 * shift,
        "some ties": lambda: rng.integers(-8, 9, n) + 3 * shift,
        "heavy ties": lambda: rng.integers(-1, 3, n) + shift,
        "zeros": lambda: (rng.integers(-20, 30, n) + 5 * shift) * (rng.random(n) < 0.4),
    }[kind]()
    X = plain.TREE.T[leaves] if rng.random() < 0.7 else rng.integers(2, size=(n, 3))
    return X, 4 * d


def test_deviates_match_the_authors_code():
    expected = reference("three_leaves.json")
    profile = SubmaxTest(ci_alpha=0.01).fit(*three_leaves()).profile(expected["tau"])
    for name, deviates in expected["deviates"].items():
        np.testing.assert_allclose(profile[name], deviates, rtol=0, atol=1e-9)


def test_minima_on_three_leaves():
    scan = SubmaxTest(ci_alpha=0).fit(*three_leaves()).scan([1, 1.1, 1.25])
    np.testing.assert_allclose(scan["statistic"], [3.5130, 2.9582, 2.2287], rtol=0, atol=1e-3)


def test_interval_and_critical_value_match_the_authors_code():
    expected = reference("three_leaves.json")
    test = SubmaxTest(alpha=0.05, ci_alpha=0.01).fit(*three_leaves())
    assert test.tau_interval_ == pytest.approx((expected["tau"][0], expected["tau"][-1]), abs=1e-3)
    assert test.critical_value_ == pytest.approx(expected["critical_value"], abs=0.003)


@pytest.mark.parametrize("kind", ["no ties", "some ties", "heavy ties", "zeros"])
@pytest.mark.parametrize("gamma", [1.0, 1.3, 2.0])
def test_minimum_equals_brute_force(kind, gamma):
    rng = np.random.default_rng([len(kind), int(10 * gamma)])
    for _ in range(50):
        X, d = small_case(rng, kind)
        alternative = rng.choice(["two-sided", "two-sided", "greater", "less"])
        ci_alpha, unit = rng.choice([0, 0.01, 0.2]), rng.choice([1, 0.1, 0.025, np.pi])
        test = SubmaxTest(
            alternative=alternative, scores="wilcoxon", gamma=gamma, alpha=0.3, ci_alpha=ci_alpha
        ).fit(X, d * unit)
        low, high = np.round(np.array(test.tau_interval_) / unit, 3)
        deviates = plain.wilcoxon_deviates(d, X, plain.every_tau(d, low, high), gamma)
        values = plain.largest(deviates, alternative)
        assert test.statistic_ == pytest.approx(min(values), abs=1e-9)
        assert low <= round(test.tau_ / unit, 3) <= high
        np.testing.assert_allclose(test.profile([test.tau_]).iloc[0], test.deviates_, atol=1e-9)


@pytest.mark.parametrize("kind", ["no ties", "some ties", "heavy ties", "zeros"])
def test_interval_is_the_closed_range_of_accepted_values(kind):
    rng = np.random.default_rng(len(kind))
    for _ in range(25):
        X, d = small_case(rng, kind)
        gamma = rng.choice([1, 1.5])
        test = SubmaxTest(scores="wilcoxon", gamma=gamma, alpha=0.3, ci_alpha=0.1).fit(X, d)
        taus = np.array(plain.every_tau(d))
        accepted = np.flatnonzero(plain.wilcoxon_accepts(d, taus, gamma, 0.1))
        low, high = test.tau_interval_
        inside = np.flatnonzero((taus >= low) & (taus <= high))
        # Odd positions are Walsh averages; an open end is closed at the next one.
        assert set(accepted) <= set(inside)
        assert all(i in accepted for i in inside if i % 2 == 0)
        assert len(inside) <= (len(accepted) and np.ptp(accepted)) + 3


@given(st.lists(st.integers(-30, 30), min_size=3, max_size=40))
def test_estimate_is_the_median_of_the_walsh_averages(d):
    test = SubmaxTest(null="no_effect", scores="wilcoxon").fit(np.ones((len(d), 1)), d)
    walsh = np.add.outer(d, d)[np.triu_indices(len(d))] / 2
    assert test.overall_effect()["estimate"] == pytest.approx(np.median(walsh), abs=1e-9)


def test_minimum_is_found_when_only_a_step_attains_it():
    rng = np.random.default_rng(0)
    d = rng.poisson(1, 2000) - rng.poisson(1, 2000)
    X = np.eye(2)[rng.integers(2, size=2000)]
    test = SubmaxTest(effect="shift").fit(X, d)
    assert test.tau_ == 0
    assert test.profile([-1e-6, 1e-6]).abs().max(axis=1).min() > test.statistic_ + 1


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_decimals_equal_as_typed_are_ties(dtype):
    tenths = np.random.default_rng(1).integers(0, 12, size=(80, 2)) + 10_000
    X = np.eye(2)[np.arange(80) % 2]
    test = SubmaxTest(null="no_effect")
    whole = test.fit(X, tenths).deviates_
    np.testing.assert_array_equal(test.fit(X, (tenths / 10).astype(dtype)).deviates_, whole)
    np.testing.assert_array_equal(test.fit(X, -np.diff(tenths / 10)).deviates_, whole)


def test_one_wild_outcome_does_not_blur_the_rest():
    X, d = three_leaves()
    statistics = [SubmaxTest().fit(X, d.mask(d.index == 0, big)).statistic_ for big in (1e3, 1e18)]
    assert statistics[0] == statistics[1]


def test_scores_of_sets_are_signed_ranks_within_cells():
    X, d = small_case(np.random.default_rng(2), "some ties")
    scores = SubmaxTest(null="no_effect").fit(np.ones((len(X), 1)), d / 10).set_scores()
    np.testing.assert_array_equal(scores["score"], plain.signed_ranks(d))


@pytest.mark.parametrize("run", reference("intervals.json")["nsw_wilcoxon"]["runs"])
def test_nsw_matches_r(run):
    nsw = study("nsw.csv")
    test = SubmaxTest(null="no_effect", alternative="greater", gamma=run["gamma"])
    test.fit(np.ones((len(nsw), 1)), nsw["re78"], treatment=nsw["z"], matched_set=nsw["id"])
    row = test.subgroup_table().iloc[0]
    found = row[["estimate_low", "estimate_high", "ci_low", "ci_high"]].to_numpy(float)
    expected = run["estimate"] + run["interval"]
    np.testing.assert_allclose(found, expected, rtol=0, atol=0.005 * np.ptp(run["interval"]))
    assert test.pvalue_ == pytest.approx(run["pvalue_greater"], abs=1e-9)


@pytest.mark.parametrize("decimals", [1, 8])
def test_blocks_change_nothing(decimals, monkeypatch):
    rng = np.random.default_rng(0)
    X, d = np.eye(3)[rng.integers(3, size=300)], rng.normal(size=300).round(decimals)
    whole = SubmaxTest(gamma=1.1).fit(X, d + X[:, 0]).subgroup_table()
    monkeypatch.setattr("effmod.inference.measures._wilcoxon._BLOCK", 7)
    assert SubmaxTest(gamma=1.1).fit(X, d + X[:, 0]).subgroup_table().equals(whole)


@given(st.lists(st.floats(-0.02, 0.02), min_size=2, max_size=8), st.sampled_from([1, 3]))
def test_earlier_probes_change_no_later_one(edges, decimals):
    d = np.random.default_rng(0).normal(size=150).round(decimals)
    i, j = np.triu_indices(len(d))
    walsh, cell = (d[i] + d[j]) / 2, _Cell(d, 1e-12)
    for edge in np.round(edges, 5) + 1e-7:
        above = walsh > edge
        expected = above.sum() - (~above).sum(), walsh[~above].max(), walsh[above].min()
        assert cell.plateau(edge) == pytest.approx(expected)
