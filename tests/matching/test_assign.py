"""The matching is the optimum: against enumeration when small, the dense solver when larger."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from effmod import OptimalMatcher
from effmod.matching import _assign
from effmod.matching._calipers import largest_matching
from effmod.matching._problem import Subjects
from tests.matching import plain


@pytest.mark.parametrize("dense_entries", [_assign.DENSE_ENTRIES, 0], ids=["dense", "sparse"])
@settings(max_examples=150)
@given(
    seed=st.integers(0, 2**32 - 1),
    n_controls=st.integers(1, 3),
    calipers=st.sampled_from([{}, {"a": 0.4}, {"a": 1.1}, {"a": 1.1, "b": 0.9}]),
    distance=st.sampled_from(["mahalanobis", "rank_mahalanobis"]),
)
def test_equals_enumeration(dense_entries, seed, n_controls, calipers, distance):
    rng = np.random.default_rng(seed)
    n_treated, n_available = rng.integers(2, 6), rng.integers(3, 9)
    treated = rng.permutation(n_treated + n_available) < n_treated
    values = rng.normal(size=(len(treated), 2))
    if rng.random() < 0.5:
        values = values.round()
        values[np.flatnonzero(~treated)[:3]] = [[0, 0], [1, 0], [0, 1]]
    site = rng.integers(0, rng.integers(1, 3), len(treated))
    X = pd.DataFrame(values, columns=["a", "b"]).assign(site=site)
    allowed = site[treated][:, None] == site[~treated]
    for name, width in calipers.items():
        x = X[name].to_numpy()
        allowed &= np.abs(x[treated][:, None] - x[~treated]) <= width * x.std(ddof=1)
    cost = getattr(plain, distance)(values, treated)
    counts, total = plain.optimum(cost, allowed, n_controls)

    matcher = OptimalMatcher(
        exact="site", caliper=calipers, n_controls=n_controls, distance=distance
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_assign, "DENSE_ENTRIES", dense_entries)
        pairs = plain.together(matcher.fit_predict(X, treated), treated)

    assert allowed[pairs].all()
    assert plain.filled(pairs, n_controls + 1) == [*counts, 0]
    assert cost[pairs].sum() == pytest.approx(total, abs=1e-6)
    assert matcher.total_distance_ == pytest.approx(total, abs=1e-6)


def shifted(n_treated, n_available, n_columns, shift, discrete=False):
    treated = np.arange(n_treated + n_available) < n_treated
    X = np.random.default_rng(0).normal(size=(len(treated), n_columns)) + shift * treated[:, None]
    return (X.round().clip(-1, 1) if discrete else X), treated


HARD = {
    "poor overlap": (shifted(400, 600, 5, 0.8), {}),
    "no overlap": (shifted(250, 400, 2, 6), {}),
    "many columns": (shifted(300, 600, 14, 0.3), {}),
    "more treated": (shifted(600, 350, 4, 0.4), {}),
    "more treated, caliper": (shifted(600, 350, 4, 0.4), {"caliper": {0: 0.2}}),
    "line": (shifted(400, 600, 4, 0.5), {"distance": "propensity"}),
    "loose caliper": (shifted(400, 600, 4, 0.5), {"caliper": {0: 0.5}}),
    "tight caliper": (shifted(400, 600, 4, 0.5), {"caliper": {0: 0.01}}),
    "two calipers": (shifted(700, 800, 4, 0.4), {"caliper": {0: 0.5, 1: 0.6}}),
    "duplicates": (shifted(900, 1200, 3, 0.8, discrete=True), {}),
    "duplicates, caliper": (shifted(500, 700, 3, 0.8, discrete=True), {"caliper": {0: 1.5}}),
    "controls run short": (shifted(250, 600, 4, 0.4), {"n_controls": 3}),
    "short, no overlap": (shifted(300, 400, 2, 2.5), {"n_controls": 2}),
    "short, caliper": (shifted(250, 600, 4, 0.4), {"n_controls": 3, "caliper": {0: 0.3}}),
}


@pytest.mark.parametrize("case", HARD)
def test_neighbour_graph_matches_as_many_and_nearly_as_closely(case, monkeypatch):
    (X, treated), options = HARD[case]
    dense = OptimalMatcher(**options).fit(X, treated)
    monkeypatch.setattr(_assign, "DENSE_ENTRIES", 0)
    sparse = OptimalMatcher(**options).fit(X, treated)

    pairs = plain.together(sparse.labels_, treated)
    assert plain.filled(pairs, 4) == plain.filled(plain.together(dense.labels_, treated), 4)
    assert 1 - 1e-9 <= sparse.total_distance_ / dense.total_distance_ <= 1.05
    for j, width in options.get("caliper", {}).items():
        gaps = np.abs(X[treated, j][:, None] - X[~treated, j])
        assert gaps[pairs].max() <= width * X[:, j].std(ddof=1)
    assert dense.is_optimal_
    assert not sparse.is_optimal_
    assert "near neighbours" in sparse.notes_[-1]


@pytest.mark.parametrize(("n_treated", "k"), [(150, 1), (320, 1), (60, 3), (130, 3)])
def test_pairing_identical_subjects_first_keeps_the_optimum(n_treated, k):
    X, treated = shifted(n_treated, 300, 3, 0.7, discrete=True)
    cost = np.tile(plain.mahalanobis(X, treated), (k, 1))
    turn = np.repeat(np.arange(k), n_treated)
    i, j = linear_sum_assignment(cost + 1e4 * turn[:, None])
    matcher = OptimalMatcher(n_controls=k).fit(X, treated)
    counts = plain.filled(plain.together(matcher.labels_, treated), k)
    assert counts == np.bincount(turn[i], minlength=k).tolist()
    assert matcher.total_distance_ == pytest.approx(cost[i, j].sum())


@given(seed=st.integers(0, 2**32 - 1), n_calipers=st.integers(1, 3), decimals=st.integers(1, 3))
def test_largest_matching_is_the_largest(seed, n_calipers, decimals):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(200, n_calipers)).round(decimals)
    subjects = Subjects(values, values, rng.choice([0.1, 0.3, 0.8], n_calipers), np.arange(200))
    rows, columns = np.split(np.arange(200), [rng.integers(60, 140)])
    allowed = (np.abs(values[rows, None] - values[columns]) <= subjects.widths).all(axis=2)
    partner = largest_matching(subjects, rows, columns)
    matched = partner >= 0
    assert allowed[matched, partner[matched]].all()
    assert len(set(partner[matched])) == matched.sum()
    assert matched.sum() == allowed[linear_sum_assignment(allowed, maximize=True)].sum()
