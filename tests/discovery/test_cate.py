import numpy as np
import pandas as pd
import pytest
from econml.dml import CausalForestDML
from econml.dr import DRLearner
from econml.grf import CausalForest
from econml.metalearners import SLearner, TLearner, XLearner
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import TargetEncoder

from effmod import CARTDiscoverer, CATEDiscoverer, InputError, SubgroupDiscovery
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


def test_a_plain_forest_works_and_a_bare_estimator_is_pointed_to_its_wrapper():
    X, y = pairs(1200)
    model = SubgroupDiscovery(
        CATEDiscoverer(CausalForest(n_estimators=16, n_jobs=1)), random_state=0
    )
    assert model.fit(X, y).tree_.features_used[0] == "region"
    with pytest.raises(InputError, match=r"CATEDiscoverer\(CausalForestDML"):
        SubgroupDiscovery(CausalForestDML()).fit(X, y)


class Unseeded:
    """Draws from NumPy's global stream, as an orthogonal forest does."""

    def fit(self, Y, T, X):
        self.effects_ = np.random.normal(size=len(Y))  # noqa: NPY002

    def effect(self, X):
        return self.effects_


def test_estimators_that_draw_from_the_global_stream_repeat_and_leave_it_alone():
    X, y = pairs()
    X["region"] += (np.arange(600) % 9).astype(str)
    encoder = make_column_transformer((TargetEncoder(target_type="continuous"), ["region"]))
    before = np.random.get_state()  # noqa: NPY002
    for discoverer in (CATEDiscoverer(Unseeded()), make_pipeline(encoder, CARTDiscoverer())):
        fits = [SubgroupDiscovery(discoverer, random_state=0).fit(X, y) for _ in range(2)]
        assert fits[0].tree_ == fits[1].tree_
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002
