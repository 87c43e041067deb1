import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.tree import DecisionTreeRegressor

from effmod import CARTDiscoverer, CausalTreeDiscoverer
from effmod.data._arguments import random_stream
from effmod.discovery import _grow
from effmod.discovery._bins import MAX_BINS, bin_column, short_threshold
from effmod.discovery._prune import collapse_costs
from tests.discovery import plain
from tests.discovery.cases import pairs, same_partition


def unpruned(cls, leaves, **settings):
    return cls(target="difference", min_leaves=leaves, max_leaves=leaves, **settings)


@pytest.mark.parametrize("n_holdout", [None, 40, 1000])
@pytest.mark.parametrize("seed", range(12))
def test_growing_and_pruning_match_the_definition(seed, n_holdout):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(60, 160))
    # Columns of 0 and 1 leave no doubt about where a left-out value goes; odd seeds are too
    # varied for their patterns to be pooled.
    X = rng.integers(2, size=(n, 11 if seed % 2 else 3)).astype(float)
    X[:, 0] = rng.integers(5, size=n)
    y = rng.normal(0.25 * X[:, 0] + 0.6 * X[:, 1] * X[:, 2], 1 + X[:, 1])
    settings = {"target": "difference", "min_leaves": 1, "max_leaves": 6, "min_sets_leaf": 6}
    model = CausalTreeDiscoverer(n_holdout=n_holdout) if n_holdout else CARTDiscoverer()
    model.set_params(**settings, cv=4, random_state=seed)
    frame = pd.DataFrame(X).rename(columns="x{:02}".format)
    folds = random_stream(seed, "fold").permutation(n) % 4
    expected = plain.pruned_leaves(X, y, folds, 6, 6, n_holdout)
    assert same_partition(model.fit(frame, y).apply(frame), expected)


@pytest.mark.parametrize("seed", range(10))
def test_cart_grows_scikit_learns_tree(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(250, 3)).round(3)
    y = rng.normal(X[:, 0] * (X[:, 1] > 0))
    if seed % 2:
        X[rng.random(X.shape) < 0.15] = np.nan
        y += np.isnan(X[:, 2])
    theirs = DecisionTreeRegressor(max_leaf_nodes=9, min_samples_leaf=10).fit(X, y)
    ours = unpruned(CARTDiscoverer, 9, min_sets_leaf=10).fit(X, y)
    assert same_partition(ours.apply(X), theirs.apply(X))


@pytest.mark.parametrize("seed", range(5))
def test_pruning_path_is_scikit_learns(seed):
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=(200, 3)).round(3), rng.normal(size=200)
    columns = [bin_column(f"x{j}", X[:, j], 5) for j in range(3)]
    grown = _grow.grow(
        columns, y, np.ones(200, int), 0, None, min_leaves=1, max_leaves=16, min_sets_leaf=5
    )
    theirs = DecisionTreeRegressor(max_leaf_nodes=16, min_samples_leaf=5)
    expected = theirs.cost_complexity_pruning_path(X, y).ccp_alphas[1:]
    costs = collapse_costs(grown.nodes[-1], grown.gains[-1])
    np.testing.assert_allclose(np.unique(costs.round(13)), expected, atol=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_a_factor_split_is_the_best_of_all_subsets(seed):
    rng = np.random.default_rng(seed)
    codes, y = rng.integers(6, size=150), rng.normal(size=150)
    X = np.array([*"abcde", None], dtype=object)[codes, None]
    subsets = [(subset >> codes) & 1 == 1 for subset in range(1, 32)]
    best = max(subsets, key=lambda s: y[s].sum() ** 2 / s.sum() + y[~s].sum() ** 2 / (~s).sum())
    assert same_partition(unpruned(CARTDiscoverer, 2, min_sets_leaf=5).fit(X, y).apply(X), best)


def test_working_in_blocks_changes_nothing(monkeypatch):
    X, y = pairs(9000)
    X["score"] = np.random.default_rng(0).normal(size=len(X))
    whole = CausalTreeDiscoverer(random_state=0).fit(X, y).tree_
    monkeypatch.setattr(_grow, "_BLOCK", 1)
    assert CausalTreeDiscoverer(random_state=0).fit(X, y).tree_ == whole


def test_a_larger_holdout_keeps_more_splits():
    def leaves(n_holdout):
        model = CausalTreeDiscoverer(min_leaves=1, n_holdout=n_holdout, random_state=0)
        return sum(model.fit(*pairs(300, seed)).tree_.n_leaves for seed in range(10))

    assert leaves(1) < leaves(30) < leaves(100_000)


def test_many_values_get_round_thresholds_and_a_common_value_its_own_bin():
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=20_000)
    model = unpruned(CARTDiscoverer, 2).fit(x[:, None], (x > 1.5) * 1.0)
    assert model.get_feature_names_out().tolist() == ["x0 ≤ 1.5", "x0 > 1.5"]
    x[:3000] = np.pi
    binned = bin_column("x", x, 20)
    assert binned.n_bins <= MAX_BINS
    assert (binned.codes == binned.codes[0]).sum() == 3000


@given(*[st.floats(-1e300, 1e300)] * 2)
def test_a_threshold_parts_its_neighbours(a, b):
    if a != b:
        assert min(a, b) <= short_threshold(min(a, b), max(a, b)) < max(a, b)


@pytest.mark.parametrize(
    ("low", "high", "expected"),
    [(45, 46, 45), (0.5, 1, 0.5), (29.87, 30.11, 30), (-0.3, 0.2, 0), (1234.5, 1391, 1300)],
)
def test_thresholds_are_round(low, high, expected):
    assert short_threshold(low, high) == expected
