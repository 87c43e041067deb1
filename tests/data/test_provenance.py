import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline, make_union

from effmod import (
    CARTDiscoverer,
    FactorSubgroups,
    HonestyWarning,
    SubgroupDiscovery,
    SubgroupTree,
    SubmaxTest,
    SubmaxTree,
)
from tests.discovery.cases import pairs, people

pytestmark = [
    pytest.mark.filterwarnings("error::effmod.HonestyWarning"),
    pytest.mark.filterwarnings("ignore::effmod.SmallSubgroupWarning"),
]


def dishonest():
    return pytest.warns(HonestyWarning, match="SubgroupDiscovery")


def cart(**settings):
    return CARTDiscoverer(random_state=0, **settings)


@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
def test_a_pipeline_that_tests_its_own_discoveries_warns(output):
    X, y = pairs(seed=1)
    pipeline = make_pipeline(cart(), SubmaxTest()).set_output(transform=output)
    with dishonest():
        pipeline.fit(X, y)
    assert pipeline[-1].summary().finding.startswith("This test is not valid.")
    X, y, design = people(*pairs(seed=2))
    with config_context(enable_metadata_routing=True), dishonest():
        pipeline.fit(X, y, **design)


def test_doing_it_by_hand_warns():
    X, y = pairs(seed=3)
    with dishonest():
        SubmaxTest().fit(cart().fit(X, y).tree_.membership(X).iloc[:, [2, 0]], y)
    with dishonest():
        SubmaxTest().fit(SubgroupDiscovery(random_state=0).fit(X, y).transform(X), y)
    with dishonest():
        SubgroupDiscovery(FrozenEstimator(cart().fit(X, y))).fit(X, y)
    with dishonest():
        make_pipeline(make_union(cart(), FactorSubgroups()), SubmaxTest()).fit(X, y)


def test_new_data_does_not_warn():
    X, y = pairs(seed=4)
    found = cart().fit(X, y)
    found.transform(X)
    new = np.random.default_rng(0).permutation(y)
    saved = SubgroupTree.from_json(found.tree_.to_json())
    for fixed in (FrozenEstimator(found), found.tree_, saved):
        assert make_pipeline(fixed, SubmaxTest()).fit(X, new)[-1].n_sets_ == len(X)


def test_testing_the_holdout_by_hand_does_not_warn():
    X, y = pairs(seed=5)
    model = SubgroupDiscovery(random_state=0).fit(X, y)
    rows = model.holdout_index_
    assert SubmaxTest().fit(model.transform(X.iloc[rows]), y[rows]).pvalue_ == model.pvalue_


def test_planned_subgroups_do_not_warn_even_if_a_tree_found_them():
    X, y = pairs(seed=6)
    X = X[["male"]]
    found = cart().fit_transform(X, y)
    pipeline = make_pipeline(FactorSubgroups(include_all=False), SubmaxTest()).fit(X, y)
    assert pipeline[-1].deviates_.index.tolist() == found.columns.tolist()


def test_a_planned_test_is_valid_whatever_was_fitted_before():
    X, y = pairs(seed=7)
    y = y + 3 * X["male"]
    found = SubmaxTree(max_leaves=2).fit_transform(X[["male"]], y)
    planned = pd.DataFrame({"women": X["male"] == 0, "men": X["male"] == 1})
    assert (found.to_numpy() == planned.to_numpy()).all()
    assert "not valid" not in str(SubmaxTest().fit(planned, y).summary())
    # Nor does a join with the tree's columns leave a mark on other ones.
    others = pd.concat([found, planned.astype(np.int32) * 0 + np.int32(1)], axis=1).copy()
    assert "not valid" not in str(SubmaxTest().fit(others[["men"]], y).summary())


@pytest.mark.parametrize(
    "handle",
    [
        lambda columns: columns,
        lambda columns: columns.to_numpy(),
        lambda columns: columns.astype(bool),
        lambda columns: columns.iloc[:, 0],
        lambda columns: columns.rename(columns=str.upper).assign(everyone=1),
        lambda columns: pd.concat([columns, columns.iloc[:, :1] * 0 + 1], axis=1),
        lambda columns: pickle.loads(pickle.dumps(columns)),
    ],
)
def test_the_mark_stays_on_the_columns_however_much_else_is_fitted(handle):
    X, y = pairs(seed=8)
    columns = SubmaxTree().fit_transform(X, y)
    other = cart().fit(*pairs(seed=9))
    for rows in range(70):
        other.transform(X.iloc[: 10 + rows])
    FactorSubgroups().fit_transform(columns)
    with dishonest():
        assert "not valid" in SubmaxTest().fit(handle(columns), y).summary().finding


def test_arrays_carry_the_mark_through_a_union_and_stay_ordinary_arrays():
    X, y = pairs(seed=10)
    X = X[["male"]].to_numpy()
    with dishonest():
        make_pipeline(make_union(FactorSubgroups(), cart()), SubmaxTest()).fit(X, y)
    columns = cart().fit_transform(X, y)
    assert columns.dtype == np.int32
    assert np.mean(columns, axis=0).sum() == np.where(columns, 1, 0).sum() / len(X) == 1


def test_the_mark_survives_stacking_and_nested_unions():
    X, y = pairs(seed=11)
    X = X[["male"]].to_numpy()
    columns = cart().fit_transform(X, y)
    with dishonest():
        SubmaxTest().fit(np.hstack([np.ones((len(X), 1)), columns]).astype(float), y)
    nested = make_union(FactorSubgroups(), make_union(FrozenEstimator(cart().fit(X, y))))
    with dishonest():
        make_pipeline(nested, SubmaxTest()).fit(X, y)
