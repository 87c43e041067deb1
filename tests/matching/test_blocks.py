"""Matching within blocks along the propensity score, and the other short ways for large cohorts."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from effmod import InputError, OptimalMatcher
from effmod.matching import _assign, _distances
from effmod.matching._calipers import has_partner
from effmod.matching._order import order_by_hash
from effmod.matching._problem import Subjects


def cohort(n=1200, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "c"])
    return X.assign(site=1 * (rng.random(n) < 0.3)), rng.random(n) < 1 / (1 + np.exp(1 - X["a"]))


def test_each_block_has_its_optimal_match():
    X, z = cohort()
    matcher = OptimalMatcher(exact="site", block_size=250).fit(X, z)
    values = X[["a", "b", "c"]]
    precision = np.linalg.inv((values - values.groupby(z).transform("mean")).cov() * 1199 / 1198)

    def optimum(people):
        arms = [people[z[people] == arm] for arm in (True, False)]
        distances = cdist(*(values.loc[arm] for arm in arms), "mahalanobis", VI=precision)
        i, j = linear_sum_assignment(distances)
        return distances[i, j].sum(), np.setdiff1d(people, [*arms[0][i], *arms[1][j]])

    total, later = 0.0, 0
    for _, stratum in X.assign(score=matcher.propensity_).groupby("site"):
        ordered, count = stratum.sort_values("score").index, -(-len(stratum) // 250)
        blocks = np.split(ordered.to_numpy(), np.arange(1, count) * len(stratum) // count)
        totals, left = zip(*map(optimum, blocks), strict=True)
        # So few treated are left that they make one hand.
        total += sum(totals) + optimum(left := np.concatenate(left))[0]
        later += z[left].sum()
    assert later > 0
    assert (matcher.n_sets_, matcher.total_distance_) == (z.sum(), pytest.approx(total))
    assert not matcher.is_optimal_
    assert "of about 250 people" in matcher.notes_[-1]


@pytest.mark.parametrize("n_controls", [1, 3, "full"])
def test_order_and_jobs_change_nothing(n_controls):
    X, z = cohort(5000)
    X = X.round()
    matcher = OptimalMatcher(caliper={"propensity": 0.2}, n_controls=n_controls, block_size=100)
    labels, order = matcher.fit_predict(X, z), np.random.default_rng(1).permutation(len(z))
    again = matcher.set_params(n_jobs=2).fit_predict(X.iloc[order, ::-1], z[order])
    pd.testing.assert_series_equal(again.sort_index(), labels)


def test_no_cut_parts_identical_people():
    X, z = cohort()
    X = X[["site"]].assign(old=X["a"] > 0)
    matcher = OptimalMatcher(n_controls="full", block_size=100).fit(X, z)
    assert (matcher.labels_.count(), matcher.total_distance_) == (len(z), 0.0)


def test_a_small_cohort_is_one_block():
    X, z = cohort(300)
    plain, blocked = OptimalMatcher().fit(X, z), OptimalMatcher(block_size=300).fit(X, z)
    assert plain.labels_.equals(blocked.labels_)
    assert (blocked.notes_, blocked.is_optimal_) == (plain.notes_, True)


def test_the_limits_on_a_stratum_are_those_of_a_block(monkeypatch):
    monkeypatch.setattr(_assign, "DENSE_ENTRIES", 20_000)
    monkeypatch.setattr(_assign, "MAX_PAIRS", 20_000)
    with pytest.raises(InputError, match="too large"):
        OptimalMatcher(block_size=600).fit(*cohort())
    assert OptimalMatcher(block_size=200).fit(*cohort()).n_sets_ > 250


@pytest.mark.parametrize("size", [0, 99, 150.5, "many", True])
def test_a_bad_size_is_refused(size):
    with pytest.raises(InputError, match="block_size"):
        OptimalMatcher(block_size=size).fit(*cohort(300))


@pytest.mark.parametrize("case", ["plain", "weighted", "separated", "rare"])
def test_a_start_from_a_sample_gives_the_same_propensity(case, monkeypatch):
    X, z = cohort(1500)
    weights = np.exp(X["b"]) if case == "weighted" else None
    if case == "separated":
        X["dose"] = z * (1 + X["c"] ** 2)
    if case == "rare":
        # The sample is every fifteenth in the matcher's order, and misses most of these.
        X["rare"] = z & (np.arange(len(z)) < 12)
    matcher = OptimalMatcher(distance="propensity")
    expected = matcher.fit(X, z, sampling_weight=weights).propensity_
    monkeypatch.setattr(_distances, "_START", 100)
    monkeypatch.setattr(_distances, "_RUN", 400)
    found = matcher.fit(X, z, sampling_weight=weights).propensity_
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_distances_by_a_matrix_product_are_the_plain_ones():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(40, 30)) * rng.choice([1e-3, 1, 50], (40, 1))
    points = np.vstack([points, points, points + 1e-7 * rng.normal(size=points.shape), 0 * points])
    everyone = np.arange(len(points))
    subjects = Subjects(points, points[:, :0], np.zeros(0), everyone)
    found = subjects.all_distances(everyone, everyone)
    np.testing.assert_allclose(found, cdist(points, points), rtol=1e-12, atol=0)


small = st.lists(st.integers(0, 12), min_size=1, max_size=30).map(np.array)


@given(small, small, st.integers(1, 3))
def test_who_has_a_partner_on_one_caliper(seekers, others, width):
    values = np.append(seekers, others)[:, None] / 10
    subjects = Subjects(values, values, np.array([width / 10]), np.arange(len(values)))
    first, second = np.split(np.arange(len(values)), [len(seekers)])
    expected = subjects.allowed(first[:, None], second).any(axis=1)
    np.testing.assert_array_equal(has_partner(subjects, first, second), expected)


@given(small)
def test_the_order_by_a_hash_is_a_lexical_sort(values):
    hashes, key = values.astype(np.uint64), np.arange(len(values)) % 3
    found = order_by_hash(hashes, lambda rows: [key[rows]])
    np.testing.assert_array_equal(found, np.lexsort([key, hashes]))
