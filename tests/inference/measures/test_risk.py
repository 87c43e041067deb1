from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from scipy.stats import norm

from effmod import InputError, SubmaxTest
from effmod.data._sets import matched_sets
from effmod.data._subgroups import Subgroups
from effmod.inference.measures._binary import bounds_for_pairs, bounds_for_sets
from tests.inference import plain
from tests.studies import reference

NODES = ["1", "2", "3", "4", "5", "6", "7", "12", "123", "45", "456", "4567"]
# Lee, Small and Dominici, Table 4: the twelve deviates by (Γ, δ₀).
TABLE_4 = {
    (1, 0.0112): [-3.43, -0.29, 0.27, 1.35, 1.90, 3.30, 8.66, -3.37, -2.55, 2.23, 3.20, 8.14],
    (1, 0.0143): [-4.37, -0.57, -0.31, 1.00, 1.66, 3.16, 8.25, -4.34, -3.68, 1.80, 2.75, 7.54],
    (1, 0.0175): [-5.31, -0.85, -0.91, 0.64, 1.40, 2.99, 7.85, -5.33, -4.83, 1.36, 2.28, 6.92],
    (1, 0.0207): [-6.27, -1.13, -1.50, 0.29, 1.13, 2.85, 7.45, -6.32, -5.97, 0.92, 1.82, 6.31],
    (1, 0.0238): [-7.20, -1.41, -2.09, -0.06, 0.87, 2.71, 7.05, -7.30, -7.11, 0.48, 1.36, 5.70],
}
# For Γ > 1, the seven leaves and the largest deviate.
TABLE_4_BIASED = {
    (1.010, 0.0242): [-6.39, -1.16, -1.52, 0.00, 0.55, 2.50, 6.53, 6.53],
    (1.020, 0.0254): [-5.85, -1.01, -1.12, 0.00, 0.16, 2.26, 5.91, 5.91],
    (1.030, 0.0266): [-5.31, -0.84, -0.71, 0.00, 0.00, 2.05, 5.30, 5.32],
    (1.040, 0.0275): [-4.68, -0.65, -0.27, 0.00, 0.00, 1.82, 4.73, 4.73],
    (1.050, 0.0285): [-4.07, -0.45, 0.00, 0.00, 0.00, 1.61, 4.17, 4.17],
    (1.060, 0.0297): [-3.56, -0.32, 0.00, 0.00, 0.00, 1.41, 3.58, 3.58],
    (1.070, 0.0306): [-2.97, -0.13, 0.00, 0.00, 0.00, 1.18, 3.02, 3.02],
    (1.074, 0.0312): [-2.80, -0.08, 0.00, 0.00, 0.00, 1.08, 2.77, 2.80],
    (1.075, 0.0312): [-2.72, -0.05, 0.00, 0.00, 0.00, 1.06, 2.73, 2.73],
    (1.080, 0.0315): [-2.38, 0.00, 0.00, 0.00, 0.00, 0.98, 2.47, 2.47],
}


@pytest.fixture(scope="module")
def medicare():
    counts = reference("medicare_counts.csv").set_index("leaf")
    kinds = np.tile([[1, 1], [1, 0], [0, 1], [0, 0]], (7, 1))
    leaf = np.repeat(counts.index, counts.sum(axis=1))
    X = pd.DataFrame({node: np.isin(leaf, [int(digit) for digit in node]) for node in NODES})
    return X, np.repeat(kinds, counts.to_numpy().ravel(), axis=0)


def one_cell(kind, sets):
    labels = np.repeat(np.arange(len(sets)), [len(y) for y, _ in sets])
    y, z = (np.concatenate(part) for part in zip(*sets, strict=True))
    return kind(matched_sets(None, y, z, labels), Subgroups.whole(len(sets)))


def four_bounds(statistic, total, gamma):
    bounds = statistic(np.array([[float(total)]]), gamma)
    return np.concatenate([np.broadcast_to(b, (2, 1, 1)).ravel() for b in bounds])


def random_sets(rng, n_sets, largest):
    sizes = rng.integers(2, largest + 1, n_sets)
    return [(rng.integers(2, size=n), (np.arange(n) == 0) ^ (rng.random() < 0.4)) for n in sizes]


@pytest.mark.parametrize("gamma", [1.0, 2.0])
def test_closed_form_for_pairs_equals_enumeration(gamma):
    kinds = [[1, 0], [0, 1], [1, 1], [0, 0]]
    for counts in product(range(3), repeat=4):
        pairs = [(y, [1, 0]) for y, n in zip(kinds, counts, strict=True) for _ in range(n)]
        if not pairs:
            continue
        statistic = one_cell(bounds_for_pairs, pairs)
        attainable = plain.binary_enumeration(pairs, gamma)
        for total in range(-2 * len(pairs), 2 * len(pairs) + 1):
            options = attainable[int(np.clip(total, min(attainable), max(attainable)))]
            found = four_bounds(statistic, total, gamma)
            np.testing.assert_allclose(found, options.max(axis=0), atol=1e-8)
            assert np.isclose(options, found, atol=1e-8).all(axis=1).any()


@pytest.mark.parametrize("gamma", [1.0, 1.5, 3.0])
def test_bound_for_sets_is_the_concave_majorant_of_enumeration(gamma):
    rng = np.random.default_rng(0)
    for _ in range(12):
        sets = random_sets(rng, 3, 4)
        statistic = one_cell(bounds_for_sets, sets)
        attainable = plain.binary_enumeration(sets, gamma)
        totals = sorted(attainable)
        exact = np.array([attainable[total].max(axis=0) for total in totals])
        found = np.array([four_bounds(statistic, total, gamma) for total in totals])
        assert (found >= exact - 1e-8).all()
        for total, row in zip(totals[::2], found[::2], strict=True):
            mixtures = [
                -linprog(-column, A_eq=[np.ones(len(totals)), totals], b_eq=[1, total]).fun
                for column in exact.T
            ]
            np.testing.assert_allclose(row, mixtures, atol=1e-7)


def test_relaxation_is_close_to_the_closed_form_on_pairs():
    pairs = random_sets(np.random.default_rng(1), 300, 2)
    relaxed, exact = (one_cell(kind, pairs) for kind in (bounds_for_sets, bounds_for_pairs))
    for total in (-200, -31, 0, 7, 180):
        gap = four_bounds(relaxed, total, 2) - four_bounds(exact, total, 2)
        assert (gap > -1e-9).all()
        assert (gap < 1).all()


@pytest.mark.parametrize("size", [2, 3])
def test_minimum_equals_brute_force(size):
    rng = np.random.default_rng(size)
    for _ in range(40):
        n = rng.integers(6, 40)
        leaves = rng.integers(3, size=n)
        rates = rng.random((3, 2))[:, [0] + [1] * (size - 1)]
        y = (rng.random((n, size)) < rates[leaves]).astype(int)
        test = SubmaxTest(gamma=rng.choice([1, 1.3]), ci_alpha=rng.choice([0, 0.02]))
        test.fit(plain.TREE.T[leaves], y)
        people = size * np.bincount(leaves)
        steps = np.unique([j / m for m in people[people > 0] for j in range(-m, m + 1)])
        taus = np.append(steps, (steps[1:] + steps[:-1]) / 2)
        taus = np.unique(np.clip(taus, *test.tau_interval_))
        assert test.statistic_ == pytest.approx(test.profile(taus).abs().max(axis=1).min())


def test_table_4(medicare):
    test = SubmaxTest(ci_alpha=0).fit(*medicare)
    for (gamma, delta), expected in TABLE_4.items():
        np.testing.assert_allclose(test.profile([delta], gamma).iloc[0], expected, atol=0.04)
    for (gamma, delta), expected in TABLE_4_BIASED.items():
        deviates = test.profile([delta], gamma).iloc[0]
        np.testing.assert_allclose([*deviates[:7], deviates.abs().max()], expected, atol=0.08)
    assert test.sensitivity_value() == pytest.approx(1.074, abs=0.002)


def test_medicare_interval_and_flagged_leaves(medicare):
    test = SubmaxTest(ci_alpha=0.01).fit(*medicare)
    assert test.scores_ == "binary"
    assert test.tau_interval_ == pytest.approx((0.0112, 0.0238), abs=0.0003)
    table = test.subgroup_table()
    leaves = table.iloc[:7]
    assert leaves.index[leaves["reject"]].tolist() == ["1", "6", "7"]
    assert table.loc["4567", "reject"]
    rates = table.loc["7", ["treated_rate", "control_rate", "odds_ratio"]].to_numpy(float)
    assert rates[:2].round(3).tolist() == [0.617, 0.537]
    assert round(rates[2], 2) == 1.39
    np.testing.assert_allclose(table["estimate"], table["treated_rate"] - table["control_rate"])


def test_table_3(medicare):
    test = SubmaxTest(alternative="greater").fit(*medicare)
    table = test.truncated_product_test([1, 1.25, 1.28])
    assert table.columns.tolist() == [*NODES[:7], "pvalue"]
    assert (table["pvalue"] < 0.05).tolist() == [True, True, False]
    assert table.loc[1, "1"] == pytest.approx(norm.sf((4735 - 4753) / (4735 + 4753) ** 0.5))


def test_no_effect_scores_are_mantel_and_haenszels():
    sets = random_sets(np.random.default_rng(2), 80, 5)
    labels = np.repeat(np.arange(80), [len(y) for y, _ in sets])
    y, z = (np.concatenate(part) for part in zip(*sets, strict=True))
    n, m, events = (np.bincount(labels, w) for w in (None, z, y))
    variance = m * (n - m) * events * (n - events) / (n**2 * (n - 1))
    expected = ((y * z).sum() - (m * events / n).sum()) / variance.sum() ** 0.5
    test = SubmaxTest(null="no_effect").fit(
        np.ones((len(y), 1)), y, treatment=z, matched_set=labels
    )
    assert test.deviates_.iloc[0] == pytest.approx(expected)


@pytest.mark.parametrize("null", ["constant_effect", "no_effect"])
def test_an_arm_or_a_leaf_without_events(null):
    y = np.zeros((90, 3), dtype=int)
    y[:10, 0] = y[30:40, 1] = 1
    test = SubmaxTest(null=null).fit(np.repeat(np.eye(3), 30, axis=0), y)
    table = test.subgroup_table(1.2)
    np.testing.assert_allclose(table["odds_ratio"], [np.inf, 0, np.nan])
    np.testing.assert_allclose(table["estimate"], [1 / 3, -1 / 6, 0])
    assert (table["ci_low"] < table["estimate"]).all()
    assert (table["ci_high"] > table["estimate"]).all()
    assert 0 < test.pvalue_ <= 1


def test_differences_give_the_same_test_without_rates():
    rng = np.random.default_rng(3)
    X, y = np.eye(2)[rng.integers(2, size=200)], rng.integers(2, size=(200, 2))
    full, bare = SubmaxTest().fit(X, y), SubmaxTest().fit(X, y[:, 0] - y[:, 1])
    assert full.pvalue_ == bare.pvalue_
    assert "odds_ratio" not in bare.subgroup_table()


def test_binary_scores_refuse_other_outcomes():
    with pytest.raises(InputError, match="0 and 1"):
        SubmaxTest(scores="binary").fit(np.ones((4, 1)), [0, 1, 2, 1])


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize(("no", "yes"), [(1, 2), (0, 100), (-0.1, 0.3)])
def test_any_two_values_are_binary(size, no, yes):
    rng = np.random.default_rng(0)
    X, events = np.eye(2)[np.arange(300) % 2], rng.random((300, size)) < 0.3
    expected, test = SubmaxTest().fit(X, events), SubmaxTest().fit(X, np.where(events, yes, no))
    pd.testing.assert_frame_equal(test.subgroup_table(), expected.subgroup_table())
    assert test.notes_ == [f"The outcome is {no} or {yes}; {yes} counts as the event."]
    if size == 2:
        by_difference = SubmaxTest().fit(X, (yes - no) * (events @ [1, -1]))
        assert (by_difference.scores_, by_difference.pvalue_) == ("binary", expected.pvalue_)


def test_shifts_without_noise_are_not_events():
    test = SubmaxTest().fit(np.eye(2)[np.arange(80) % 2], [0, 2] * 40)
    assert test.subgroup_table()["estimate"].tolist() == [0, 2]
