import numpy as np
import pandas as pd
import pytest
from econml.dml import CausalForestDML
from econml.dr import DRLearner
from econml.metalearners import SLearner, TLearner, XLearner
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

from effmod import CATEDiscoverer, InputError, SubgroupDiscovery
from tests.discovery.cases import pairs, people

FOREST = RandomForestRegressor(10, min_samples_leaf=10)
LINEAR = {"model_regression": LinearRegression(), "model_propensity": LogisticRegression()}


@pytest.mark.filterwarnings("ignore::effmod.SmallSubgroupWarning")
@pytest.mark.parametrize(
    "estimator",
    [
        None,
        CausalForestDML(model_y="linear", model_t="linear", n_estimators=20, n_jobs=1),
        DRLearner(**LINEAR),
        SLearner(overall_model=FOREST),
        TLearner(models=FOREST),
        XLearner(models=FOREST),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_real_estimators_find_the_modifier_and_repeat(estimator):
    X, y = pairs(1600)
    X.loc[::10, "age"] = np.nan
    model = SubgroupDiscovery(CATEDiscoverer(estimator), random_state=0).fit(X, y)
    tree = model.tree_
    assert "region in {north, west}" in tree.nodes["rule"].tolist()
    assert model.reject_
    X, y, design = people(X[X.columns[::-1]], 5 * y + 1)
    assert model.fit(X, y, **design).tree_ == tree
    assert FOREST.random_state is None


def test_min_gain_sets_the_size():
    X, y = pairs()
    model = CATEDiscoverer(TLearner(models=FOREST), random_state=0)
    sizes = [model.set_params(min_gain=gain).fit(X, y).tree_.n_leaves for gain in (1, 0.03, 0)]
    assert 2 == sizes[0] < sizes[1] < sizes[2] == 16
    assert pd.Series(model.apply(X)).value_counts().min() >= 20


def test_missing_values_can_be_the_modifier():
    X, y = pairs()
    X.loc[y > 1.5, "age"] = np.nan
    model = CATEDiscoverer(DRLearner(**LINEAR), max_leaves=2, random_state=0).fit(X[["age"]], y)
    assert model.get_feature_names_out().tolist() == ["age is not missing", "age is missing"]


def test_other_estimators_are_refused():
    with pytest.raises(InputError, match="must be an EconML estimator"):
        CATEDiscoverer(LinearRegression()).fit(*pairs())
