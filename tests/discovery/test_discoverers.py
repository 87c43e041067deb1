import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import rankdata
from sklearn import config_context
from sklearn.model_selection import GridSearchCV, GroupKFold

from effmod import CARTDiscoverer, CausalTreeDiscoverer, InputError
from effmod.data._sets import matched_sets
from effmod.discovery._response import scaled_ranks
from tests.discovery.cases import pairs, people


@pytest.fixture(params=[CARTDiscoverer, CausalTreeDiscoverer])
def model(request):
    return request.param(random_state=0)


def test_finds_the_modifiers(model):
    X, y = pairs()
    assert model.fit(X, y).tree_.features_used[:2] == ["region", "age"]
    first = model.tree_.nodes.query("depth == 1")["rule"]
    assert set(first) == {"region in {north, west}", "region in {east, south}"}
    np.testing.assert_allclose(
        model.predict(X), pd.Series(y).groupby(model.apply(X)).transform("mean")
    )


def test_every_coding_gives_the_same_tree(model):
    X, y = pairs()
    y = y + X["male"].to_numpy()
    expected = model.fit(X, y).tree_.to_json()
    assert "male" in model.tree_.features_used
    for coded in [
        X[["region", "male", "age"]],
        X.astype({"age": "float32", "male": bool}),
        X.astype({"age": "Int64", "male": "boolean", "region": "string"}),
        X.astype(object),
        X.assign(region=pd.Categorical(X["region"], ["west", "x", "south", "north", "east"])),
        pl.DataFrame(X.to_dict("list")),
        pl.DataFrame(X.to_dict("list")).cast({"region": pl.Categorical, "male": pl.Boolean}),
    ]:
        assert model.fit(coded, y).tree_.to_json() == expected
    leaves = model.fit(X, y).apply(X)
    for plain in (X.to_numpy(), X.to_numpy().tolist(), X.set_axis(range(3), axis=1)):
        np.testing.assert_array_equal(model.fit(plain, y).apply(plain), leaves)


def test_both_forms_give_the_same_tree(model):
    X, y = pairs()
    expected = model.fit(X, y).tree_
    assert model.fit(X, np.column_stack([y + 3, np.full(len(y), 3)])).tree_ == expected
    X, y, design = people(X, y)
    assert model.fit(X, y, **design).tree_ == expected


def test_equally_good_splits_go_to_the_first_name(model):
    X, y = pairs()
    X = pd.DataFrame({"b": X["age"], "a": -X["age"], "c": X["age"] / 7})
    for order in ("abc", "cba", "bca"):
        assert model.fit(X[list(order)], y).tree_.features_used == ["a"]


@pytest.mark.parametrize("target", ["rank", "difference"])
@pytest.mark.parametrize(("scale", "shift"), [(0.1, 0), (1e-200, 0), (1e9, 0), (2.54, 1e5 + 0.1)])
def test_the_outcomes_unit_and_origin_do_not_matter(model, target, scale, shift):
    X, y = pairs()
    outcomes = np.column_stack([y, np.random.default_rng(1).normal(size=len(y))]).round()
    expected = model.set_params(target=target).fit(X, outcomes).tree_
    assert model.fit(X, outcomes * scale + [shift, shift / 3]).tree_ == expected


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 30)), min_size=1), st.integers(0, 9))
def test_decimals_equal_as_typed_are_tied(tenths, power):
    tenths = np.array(tenths)
    ranks = scaled_ranks(matched_sets(tenths, (tenths + 10**power) / 10))
    expected = rankdata(tenths[:, 0] - tenths[:, 1])
    np.testing.assert_allclose(ranks, (expected - 0.5) / len(ranks) - 0.5, atol=1e-12)


def test_min_leaves_keeps_splits_that_pruning_would_drop(model):
    X, _ = pairs()
    noise = [np.random.default_rng(seed).normal(size=len(X)) for seed in range(8)]
    for fewest in (1, 2, 5):
        model.set_params(min_leaves=fewest)
        assert min(model.fit(X, y).tree_.n_leaves for y in noise) == fewest


def test_limits_on_leaves_hold(model):
    X, y = pairs(2000)
    model.set_params(min_leaves=257, max_leaves=257, min_sets_leaf=3).fit(X, y)
    assert 200 < model.tree_.n_leaves <= 257
    assert pd.Series(model.apply(X)).value_counts().min() >= 3
    assert model.tree_.nodes["rule"].is_unique


def test_nothing_to_split_gives_a_bare_root(model):
    X, y = pairs()
    for data in [(X, np.full(len(X), 0.1)), (X[:39], y[:39]), (X[["age"]] * np.nan, y)]:
        assert model.fit(*data).tree_.n_leaves == 1
        assert model.transform(data[0]).shape == (len(data[0]), 0)
        assert model.score(*data) == pytest.approx(0)


@pytest.mark.parametrize("n_levels", [100, 300, None])
def test_a_noise_factor_with_many_levels_does_not_hide_the_modifier(model, n_levels):
    rng = np.random.default_rng(0)
    male = rng.integers(2, size=1500)
    labels = rng.integers(n_levels, size=1500) if n_levels else np.arange(1500)
    X = pd.DataFrame({"id": [f"p{label}" for label in labels], "male": male})
    assert model.fit(X, rng.normal(0.4 * male)).tree_.features_used[0] == "male"


def test_a_modifier_with_300_levels_is_found_and_printed_briefly(model):
    rng = np.random.default_rng(0)
    zips = rng.integers(300, size=4000)
    X = pd.DataFrame({"zip": [f"z{code}" for code in zips], "age": rng.normal(size=4000)})
    top = model.fit(X, rng.normal(2 * (zips % 2))).transform(X).iloc[:, 0]
    assert abs(np.corrcoef(top, zips % 2)[0, 1]) > 0.97
    assert len(top.name) < 45


def test_members_go_together_by_their_sets_covariates(model):
    X, y, design = people(*pairs())
    X["age"] += np.where(design["treatment"], 9, -9)
    members = model.fit_transform(X, y, **design)
    assert (members.groupby(design["matched_set"]).nunique() == 1).all().all()
    assert not members.equals(model.transform(X))
    assert model.tree_ == type(model)(random_state=0).fit(*pairs()).tree_


def test_a_search_on_people_keeps_sets_whole_or_says_why_not():
    X, y, design = people(*pairs())
    search = GridSearchCV(CARTDiscoverer(min_leaves=1), {"max_leaves": [1, 2, 4]}, cv=3)
    with pytest.raises(InputError, match="folds must keep sets whole"):
        search.set_params(error_score="raise").fit(X, y, **design)
    search.set_params(cv=GroupKFold(3))
    with pytest.raises(InputError, match="enable metadata routing"):
        search.fit(X, y, groups=design["matched_set"], **design)
    with config_context(enable_metadata_routing=True):
        search.fit(X, y, groups=design["matched_set"], **design)
    assert search.best_params_ == {"max_leaves": 4}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X: X.assign(born=pd.Timestamp("2001-01-01")), "'born' holds dates"),
        (lambda X: X.assign(born=pd.Timestamp("2001-01-01").date()), "'born' holds dates"),
        (lambda X: X.assign(age=X["age"].mask(X.index == 7, np.inf)), "'age' is inf.*'7'"),
        (lambda X: X.assign(age=["old", *X["age"][1:]]), "'age' mixes numbers with.*'old'"),
        (lambda X: X.set_axis(["a", "b", "a"], axis=1), "several columns named 'a'"),
        (lambda X: X.set_axis(["a", 1, "b"], axis=1), "names '1' of X are not text"),
        (lambda X: X["age"], "Reshape your data"),
    ],
)
def test_bad_covariates_are_refused(change, message):
    X, y = pairs(100)
    with pytest.raises(InputError, match=message):
        CARTDiscoverer().fit(change(X), y)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("target", "ranks"),
        ("min_leaves", 17),
        ("max_leaves", 258),
        ("min_sets_leaf", 0.1),
        ("cv", 1),
        ("n_holdout", 0),
        ("random_state", -1),
    ],
)
def test_bad_settings_are_refused(name, value):
    with pytest.raises(InputError, match=name):
        CausalTreeDiscoverer(**{name: value}).fit(*pairs(100))
