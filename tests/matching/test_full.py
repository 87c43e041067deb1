"""Full matching: against enumeration when small, and against all pairs when larger."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import LinearConstraint, milp

from effmod import InputError, OptimalMatcher, balance_table
from effmod.data._sets import MAX_SET_SIZE, matched_sets
from effmod.matching import _assign, _flow, _full
from tests.matching import plain
from tests.matching.test_assign import shifted
from tests.matching.test_matcher import cohort


def full(**options):
    return OptimalMatcher(n_controls="full", **options)


def shapes(labels, treated):
    """Each set's number of treated and of controls, in order."""
    table = pd.crosstab(pd.Series(labels), np.asarray(treated, dtype=bool))
    return sorted(zip(table[True], table[False], strict=True))


def permitted(X, treated, calipers):
    allowed = np.ones((treated.sum(), (~treated).sum()), dtype=bool)
    for j, width in calipers.items():
        allowed &= np.abs(X[treated, j][:, None] - X[~treated, j]) <= width * X[:, j].std(ddof=1)
    return allowed


def checked_couples(matcher, treated, allowed):
    """Who shares a set, after checking the sets and all that the matcher says of them."""
    couples = plain.together(matcher.labels_, treated)
    sets = shapes(matcher.labels_, treated) if couples.any() else []
    assert allowed[couples].all()
    assert all(min(s) == 1 and sum(s) <= (matcher.max_set_size or MAX_SET_SIZE) for s in sets)
    assert matcher.n_sets_ == len(sets)
    for group, axis in (("treated", 1), ("control", 0)):
        possible, kept = allowed.any(axis), couples.any(axis)
        assert matcher.unmatched_[group].sum() == (~kept).sum()
        assert matcher.unmatched_.loc["surplus", group] == (possible & ~kept).sum()
    return couples


def assert_even(couples, cost, allowed):
    """No one could move to an equally near partner whose set is smaller by two or more."""
    for together, far, ok in ((couples, cost, allowed), (couples.T, cost.T, allowed.T)):
        loads = together.sum(axis=0)
        for mover, host in zip(*np.nonzero(together), strict=True):
            tied = ok[mover] & (np.abs(far[mover] - far[mover, host]) < 1e-12)
            assert loads[host] - loads[tied].min() < 2


ROUTES = {
    "assignment": [],
    "flow": [(_full, "_TWIN_PAIRS", -(10**9)), (_flow, "_FEW", 1)],
    "graph": [(_assign, "DENSE_ENTRIES", 0)],
}


@pytest.mark.parametrize("route", ROUTES)
@settings(max_examples=50)
@given(
    seed=st.integers(0, 2**32 - 1),
    max_set_size=st.sampled_from([None, None, 2, 3, 3, 4]),
    calipers=st.sampled_from([{}, {0: 0.4}, {0: 1.1}, {0: 1.3, 1: 1.2}]),
)
def test_equals_enumeration(route, seed, max_set_size, calipers):
    rng = np.random.default_rng(seed)
    treated = rng.permutation(9) < rng.integers(1, 9)
    values = rng.normal(size=(9, 2))
    if rng.random() < 0.5:
        values = values.round()
        values[np.flatnonzero(treated == (treated.sum() > 4))[:3]] = [[0, 0], [1, 0], [0, 1]]
    site = rng.integers(0, rng.choice([1, 1, 2]), 9)
    allowed = permitted(values, treated, calipers) & (site[treated][:, None] == site[~treated])
    cost = plain.mahalanobis(values, treated)
    kept, total = plain.full_optimum(cost, allowed, max_set_size or 9)

    matcher = full(exact=2, caliper=calipers, max_set_size=max_set_size)
    with pytest.MonkeyPatch.context() as patch:
        for change in ROUTES[route]:
            patch.setattr(*change)
        matcher.fit(np.column_stack([values, site]), treated)

    couples = checked_couples(matcher, treated, allowed)
    assert couples.any(axis=0).sum() + couples.any(axis=1).sum() == kept
    assert cost[couples].sum() == pytest.approx(total, abs=1e-6)
    assert matcher.total_distance_ == pytest.approx(total, abs=1e-6)
    assert_even(couples, cost, allowed)


@pytest.mark.parametrize("max_set_size", [None, 3, 5])
@pytest.mark.parametrize("discrete", [False, True])
def test_equals_an_integer_programme_on_all_pairs(max_set_size, discrete):
    X, treated = shifted(40, 70, 3, 1.0, discrete)
    cost = plain.mahalanobis(X, treated)
    ends = [sparse.kron(sparse.eye(40), np.ones((1, 70))), sparse.hstack([sparse.eye(70)] * 40)]
    degrees = LinearConstraint(sparse.vstack(ends), 1, (max_set_size or 99) - 1)
    best = milp(cost.ravel(), constraints=degrees, bounds=(0, 1))
    matcher = full(max_set_size=max_set_size).fit(X, treated)
    assert matcher.total_distance_ == pytest.approx(best.fun)
    assert matcher.is_optimal_
    allowed = permitted(X, treated, {})
    assert_even(checked_couples(matcher, treated, allowed), cost, allowed)


HARD = {
    "poor overlap": (shifted(200, 300, 5, 0.8), {}),
    "no overlap": (shifted(120, 200, 2, 6), {}),
    "many columns": (shifted(150, 300, 14, 0.3), {}),
    "more treated": (shifted(300, 150, 4, 0.4), {}),
    "line": (shifted(200, 300, 4, 0.5), {"distance": "propensity"}),
    "tight caliper": (shifted(400, 600, 4, 0.5), {"caliper": {0: 0.01}}),
    "two calipers": (shifted(300, 400, 4, 0.6), {"caliper": {0: 0.3, 1: 0.4}}),
    "duplicates": (shifted(500, 700, 4, 0.8, discrete=True), {}),
    "too many controls": (shifted(40, 400, 3, 0.5), {}),
}


@pytest.mark.parametrize("max_set_size", [None, 3])
@pytest.mark.parametrize("case", HARD)
def test_neighbour_graph_keeps_as_many_and_nearly_as_closely(case, max_set_size, monkeypatch):
    (X, treated), options = HARD[case]
    dense = full(max_set_size=max_set_size, **options).fit(X, treated)
    monkeypatch.setattr(_assign, "DENSE_ENTRIES", 0)
    monkeypatch.setattr(_flow, "_TABLE", 20_000)
    graph = full(max_set_size=max_set_size, **options).fit(X, treated)
    allowed = permitted(X, treated, options.get("caliper", {}))
    for matcher in (dense, graph):
        checked_couples(matcher, treated, allowed)
    pd.testing.assert_frame_equal(graph.unmatched_, dense.unmatched_)
    assert max_set_size or not graph.unmatched_.loc["surplus"].any()
    assert 1 - 1e-6 <= graph.total_distance_ / dense.total_distance_ <= 1.05
    assert dense.is_optimal_
    assert graph.is_optimal_ != ("near neighbours" in graph.notes_[-1])
    if graph.is_optimal_:
        assert graph.total_distance_ == pytest.approx(dense.total_distance_)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("treated_at", "controls_at", "expected"),
    [
        ([0] * 10, [0] * 4, [(2, 1), (2, 1), (3, 1), (3, 1)]),
        ([0] * 3, [0] * 9, [(1, 3)] * 3),
        ([0] * 12, [-1, 1, 1], [(4, 1)] * 3),
        ([0, 0, 2], [0, 0, 0, 0, 1, 1, 1, 1, 1], [(1, 3)] * 3),
        # As one set, or as two pairs, at the same total.
        ([0, 0], [0, 5], [(1, 1)] * 2),
    ],
)
def test_equal_distances_are_spread_evenly(treated_at, controls_at, expected, route, monkeypatch):
    for change in ROUTES[route]:
        monkeypatch.setattr(*change)
    X = np.array(treated_at + controls_at)[:, None]
    treated = np.arange(len(X)) < len(treated_at)
    assert shapes(full().fit_predict(X, treated), treated) == expected


def test_a_large_stratum_of_few_patterns_is_exact_and_even():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.integers(2, size=(20_000, 3)))
    z = rng.random(20_000) < 0.1 + 0.7 * X[0]
    matcher = full().fit(X, z)
    assert matcher.is_optimal_
    assert matcher.total_distance_ == 0
    sizes = matcher.labels_.map(matcher.labels_.value_counts())
    assert sizes.notna().all()
    assert sizes.groupby([X[0], X[1], X[2]]).agg(np.ptp).max() == 1


@pytest.mark.parametrize("max_set_size", [None, 3])
@pytest.mark.parametrize("dense_entries", [_assign.DENSE_ENTRIES, 0], ids=["dense", "sparse"])
def test_order_and_units_change_nothing(dense_entries, max_set_size, monkeypatch):
    monkeypatch.setattr(_assign, "DENSE_ENTRIES", dense_entries)
    X, z = cohort()
    matcher = full(exact="smoker", caliper={"age": 1}, max_set_size=max_set_size)
    labels = matcher.fit_predict(X, z)
    shuffled = X.sample(frac=1, random_state=0).iloc[:, ::-1]
    again = matcher.fit_predict(shuffled, z.loc[shuffled.index])
    pd.testing.assert_series_equal(again.sort_index(), labels)
    if dense_entries:
        in_months = matcher.fit_predict(X.assign(age=X["age"] * 12 + 7), z)
        pd.testing.assert_series_equal(in_months, labels)


def test_no_set_outgrows_what_the_analyses_take():
    X = np.append([0, 9], np.linspace(0, 1, 4_100))[:, None]
    z = np.arange(len(X)) < 2
    matcher = full().fit(X, z)
    assert shapes(matcher.labels_, z) == [(1, MAX_SET_SIZE - 1)] * 2
    assert "Left out 102 controls with no room in a set of at most 2,000." in matcher.notes_
    assert matched_sets(X, X[:, 0], z, matcher.labels_).n_sets == 2


def test_what_is_said_of_a_full_matching():
    X = pd.DataFrame({"x": [0, 1, 2, 4, 1, 20, 19, 22, 50]})
    z = [1, 1, 1, 1, 0, 1, 0, 0, 0]
    matcher = full(caliper={"x": "5 units"}, max_set_size=4).fit(X, z)
    assert matcher.notes_[:5] == (
        "Matched 4 of 5 treated subjects to 3 of 4 controls.",
        "Full matching made 2 sets, with up to 2 controls for a treated subject and up to 3 "
        "treated subjects for a control.",
        "Left out 1 treated subject with no room in a set of at most 4.",
        "Left out 1 control with no treated subject within the calipers.",
        "Results describe the matched treated subjects, not all the treated.",
    )
    assert matcher.labels_.isna().tolist() == [i in (3, 8) for i in range(9)]
    record = matcher.__effmod_result__().settings
    assert (record["n_controls"], record["max_set_size"]) == ("full", 4)


def test_more_treated_than_controls_points_to_full_matching_which_keeps_them():
    X, z = shifted(300, 100, 2, 0.5)
    assert any('n_controls="full"' in note for note in OptimalMatcher().fit(X, z).notes_)
    assert not any("ull matching" in note for note in OptimalMatcher().fit(X, ~z).notes_)
    labels = full().fit_predict(X, z)
    assert not np.isnan(labels).any()
    assert balance_table(X, z, labels)["std_diff_after"].abs().max() < 0.1


@pytest.mark.parametrize(
    ("n", "max_set_size", "message"),
    [(250_002, 5, "limit is 250,000"), (1_100_000, None, "too large to match in full")],
)
def test_impossible_sizes_are_refused(n, max_set_size, message):
    z = np.arange(n) % 2
    with pytest.raises(InputError, match=message):
        full(max_set_size=max_set_size).fit(z[:, None], z)
