import numpy as np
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
