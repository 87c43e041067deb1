import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import (
    GridSearchCV,
    GroupShuffleSplit,
    KFold,
    PredefinedSplit,
    ShuffleSplit,
    StratifiedKFold,
)
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from effmod import (
    CARTDiscoverer,
    CausalTreeDiscoverer,
    CrossFitDiscovery,
    FactorSubgroups,
    InputError,
    SubgroupDiscovery,
    SubgroupTree,
    SubmaxTest,
    SubmaxTree,
)
from tests.discovery.cases import pairs, people
from tests.studies import study

pytestmark = [
    pytest.mark.filterwarnings("ignore::effmod.SmallSubgroupWarning"),
    pytest.mark.filterwarnings("error::effmod.HonestyWarning"),
]


def fit(X, y, discoverer=None, splitter=None, **design):
    return SubgroupDiscovery(discoverer, splitter=splitter, random_state=0).fit(X, y, **design)


def encoded():
    columns = make_column_transformer(
        (OneHotEncoder(), ["region"]),
        (StandardScaler(), ["age"]),
        sparse_threshold=1,
        verbose_feature_names_out=False,
    )
    return make_pipeline(columns, CausalTreeDiscoverer())


def searched():
    grid = {"find": [CARTDiscoverer(), CausalTreeDiscoverer()], "find__max_leaves": [2, 4]}
    return GridSearchCV(Pipeline([("find", CARTDiscoverer())]), grid, cv=KFold(2, shuffle=True))


DISCOVERERS = {
    "default": None,
    "pipeline": encoded(),
    "search": searched(),
    "list": [CARTDiscoverer(max_leaves=2), encoded()],
}


def test_it_is_the_discoverer_on_one_part_and_the_test_on_the_other():
    X, y = pairs()
    model = fit(X, y)
    first, second = model.discovery_index_, model.holdout_index_
    found = CausalTreeDiscoverer(n_holdout=450, random_state=0).fit(X.iloc[first], y[first])
    test = SubmaxTest().fit(found.transform(X.iloc[second]), y[second])
    assert sorted([*first, *second]) == list(range(600))
    assert (model.tree_, model.pvalue_, model.reject_) == (found.tree_, test.pvalue_, True)
    assert model.sensitivity_value() == test.sensitivity_value()
    pd.testing.assert_frame_equal(model.scan([1, 2]), test.scan([1, 2]))
    table = model.subgroup_table()
    leaves = model.tree_.nodes["rule"][model.apply(X)]
    np.testing.assert_array_equal(model.predict(X), table["estimate"][leaves])
    assert model.transform(X).iloc[second].sum().to_dict() == table["n_sets"].to_dict()


@pytest.mark.parametrize("kind", DISCOVERERS)
def test_holdout_outcomes_never_change_the_tree(kind):
    X, y = pairs()
    model = fit(X, y, DISCOVERERS[kind])
    y[model.holdout_index_] = 1e12 * X["male"][model.holdout_index_]
    again = fit(X, y, DISCOVERERS[kind])
    assert again.tree_ == model.tree_
    assert again.test_.statistic_ != model.test_.statistic_


@pytest.mark.parametrize("kind", DISCOVERERS)
def test_both_forms_give_the_same_result(kind):
    X, y = pairs()
    expected = fit(X, y, DISCOVERERS[kind])
    rows, outcomes, design = people(X, y)
    rows["age"] += np.where(design["treatment"], -4, 4)
    model = SubgroupDiscovery(DISCOVERERS[kind], adjust=None, random_state=0)
    model = pickle.loads(pickle.dumps(model.fit(rows, outcomes, **design)))
    sets = design["matched_set"]
    assert (model.tree_, model.pvalue_, model.n_sets_) == (expected.tree_, expected.pvalue_, 600)
    assert sorted(sets[model.holdout_index_]) == sorted([*expected.holdout_index_] * 2)
    np.testing.assert_array_equal(model.apply(rows, sets), expected.apply(X)[sets])


def test_any_table_gives_the_same_result():
    X, y = pairs()
    expected = fit(X, y).pvalue_
    X, y, design = people(X, y)
    for table in (X.to_numpy(), pl.DataFrame(X.to_dict("list")), X[X.columns[::-1]]):
        assert fit(table, y, **design).pvalue_ == expected


def test_large_outcomes_keep_their_ties():
    X, y = pairs()
    outcomes = np.column_stack([y, np.roll(y, 1)]).round(1)
    assert fit(X, outcomes + 1e8).tree_ == fit(X, outcomes).tree_


def test_a_pipeline_sees_the_discovery_part_alone_and_names_its_rules():
    X, y = pairs()
    model = fit(X, y, encoded())
    scaler = model.discoverer_[0].named_transformers_["standardscaler"]
    assert scaler.mean_[0] == pytest.approx(X["age"][model.discovery_index_].mean())
    assert model.tree_.features_used[0].startswith("region_")
    assert model.transform(X).columns.tolist() == model.test_.deviates_.index.tolist()


def test_only_unset_seeds_and_holdout_sizes_are_filled_in():
    X, y = pairs()
    given = CausalTreeDiscoverer(n_holdout=7)
    used = fit(X, y, given).discoverer_
    assert (used.n_holdout, used.random_state, given.random_state) == (7, 0, None)
    used = fit(X, y, make_pipeline(CausalTreeDiscoverer(random_state=5))).discoverer_[-1]
    assert (used.n_holdout, used.random_state) == (450, 5)
    search = fit(X, y, searched()).discoverer_
    assert (search.cv.random_state, search.param_grid["find"][1].n_holdout) == (0, 450)


def test_the_largest_tree_of_a_list_is_kept():
    sizes = [CARTDiscoverer(min_leaves=n, max_leaves=n) for n in (2, 4, 3)]
    assert fit(*pairs(), sizes).discoverer_.max_leaves == 4


def test_a_drawn_seed_repeats_the_fit():
    X, y = pairs()
    model = SubgroupDiscovery().fit(X, y)
    again = clone(model).set_params(random_state=model.seed_).fit(X, y)
    np.testing.assert_array_equal(again.holdout_index_, model.holdout_index_)
    assert again.pvalue_ == model.pvalue_


def test_fixed_trees_are_not_regrown():
    found = CARTDiscoverer(random_state=0).fit(*pairs(seed=1))
    X, y = pairs()
    for fixed in (FrozenEstimator(found), SubgroupTree.from_json(found.tree_.to_json())):
        model = fit(X, y, fixed)
        assert model.tree_ == found.tree_
        assert "discovery part went unused" in model.notes_[0]
        np.testing.assert_array_equal(model.apply(X), found.apply(X))


def test_a_column_transformer_can_come_first():
    X, y, design = people(*pairs())
    columns = make_column_transformer(("passthrough", ["age", "region"]))
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(columns, SubgroupDiscovery(random_state=0)).fit(X, y, **design)
        effects = pipeline.predict(X, matched_set=design["matched_set"])
    np.testing.assert_array_equal(
        effects, fit(X[["age", "region"]], y, **design).predict(X.iloc[:, ::2])
    )


def test_rules_cover_what_only_the_holdout_has():
    X, y = pairs()
    y += 3 * X["male"].to_numpy()
    clean = fit(X, y)
    assert "male = 1" in clean.test_.deviates_.index
    X["male"] = X["male"].astype(float)
    first, second = clean.holdout_index_[:2]
    X.loc[first, ["male", "region"]] = [0.5, "moon"]
    X.loc[second, "male"] = np.nan
    model = fit(X, y)
    rules = model.tree_.nodes["rule"]
    assert model.tree_.splits == clean.tree_.splits
    assert "male > 0" in rules[model.apply(X)[first]]
    assert "region not in" in rules[model.apply(X)[first]]
    assert "or missing" in rules[model.apply(X)[second]]
    assert model.subgroup_table().index.tolist() == rules[1:].tolist()


def test_a_leaf_without_holdout_sets_takes_its_parents_estimate():
    x = np.repeat([0, 1, 0], [50, 50, 200])[:, None]
    y = np.random.default_rng(0).normal(5 * x[:, 0] + 1)
    model = fit(x, y, splitter=PredefinedSplit(np.repeat([-1, 0], [100, 200])))
    assert model.predict([[1]]) == model.predict([[0]]) == pytest.approx(1, abs=0.25)
    assert not model.reject_


def test_equal_differences_give_a_bare_root():
    X, _ = pairs()
    model = fit(X, np.full(len(X), 2.5))
    assert (model.tree_.n_leaves, model.pvalue_, model.reject_) == (1, 1, False)
    assert "no split" in model.notes_[-1]
    assert (model.predict(X) == 2.5).all()


def test_auto_scores_do_not_depend_on_the_split():
    X, y = pairs()
    y = np.sign(y)
    y[fit(X, y).discovery_index_[0]] = 2
    assert fit(X, y).effect_ == "difference"


def test_sets_of_mixed_sizes_and_unmatched_rows():
    rng = np.random.default_rng(0)
    sets = np.repeat(np.arange(300.0), rng.integers(2, 5, 300))
    treated = np.append(True, np.diff(sets) > 0)
    X = pd.DataFrame({"odd": sets % 2})
    y = rng.normal(2 * treated * X["odd"])
    sets[sets == 299] = np.nan
    model = fit(X, y, treatment=treated, matched_set=sets)
    assert (model.n_sets_, model.reject_) == (299, True)
    assert not set(sets[model.discovery_index_]) & set(sets[model.holdout_index_])
    assert sum("no matched set" in note for note in model.notes_) == 1


@pytest.mark.parametrize(
    ("splitter", "sizes"),
    [
        (KFold(3), (400, 200)),
        (StratifiedKFold(2, shuffle=True), (300, 300)),
        (GroupShuffleSplit(train_size=0.25, test_size=0.75), (150, 450)),
        (ShuffleSplit(train_size=100, test_size=200), (100, 200)),
    ],
)
def test_any_splitter_splits_whole_sets(splitter, sizes):
    X, y, design = people(*pairs())
    model, again = (fit(X, y, splitter=splitter, **design) for _ in range(2))
    assert (len(model.discovery_index_) / 2, len(model.holdout_index_) / 2) == sizes
    np.testing.assert_array_equal(again.holdout_index_, model.holdout_index_)
    assert ("The splitter left out 300 sets." in model.notes_) == (sum(sizes) == 300)


class Overlapping:
    def split(self, X, y):
        yield np.arange(200), np.arange(199, 600)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"splitter": Overlapping()}, "must be disjoint"),
        ({"splitter": PredefinedSplit([0, -1] * 600)}, "It splits sets, not people"),
        ({"splitter": 0.25}, "must be a scikit-learn splitter"),
        ({"discoverer": FactorSubgroups()}, "needs no split"),
        ({"discoverer": make_pipeline(FactorSubgroups())}, "needs no split"),
        ({"discoverer": OneHotEncoder()}, "must be a discoverer"),
        ({"discoverer": CARTDiscoverer}, "must be a discoverer"),
        ({"discoverer": []}, "must be a discoverer"),
        ({"discoverer": CARTDiscoverer(min_sets_leaf=76)}, "Too few sets.*has 150 sets"),
        ({"test": "wilcoxon"}, "must be a SubmaxTest"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        SubgroupDiscovery(**settings).fit(*pairs())


@pytest.mark.parametrize(("cell", "message"), [(np.inf, "infinite"), ("n/a", "mixes numbers")])
def test_a_bad_value_is_refused_even_if_the_tree_would_never_meet_it(cell, message):
    X, y = pairs()
    unused = [0] * len(X)
    unused[fit(X, y).holdout_index_[0]] = cell
    with pytest.raises(InputError, match=message):
        fit(X.assign(unused=unused), y)


def test_income_modifies_the_effect_of_401k_eligibility():
    data = study("401k_matched.csv")
    X = data[["inc", "age", "fsize", "marr", "male", "pira"]]
    design = {"treatment": data["e401k"], "matched_set": data["subclass"]}
    models = [SubgroupDiscovery(random_state=s).fit(X, data["nettfa"], **design) for s in range(10)]
    assert sum(model.reject_ and model.tree_.features_used[0] == "inc" for model in models) >= 9


def test_a_search_over_a_pipeline_scores_the_same_with_routing_on():
    X, y = pairs()
    expected = fit(X, y, searched()).discoverer_.cv_results_["mean_test_score"]
    with config_context(enable_metadata_routing=True):
        routed = fit(X, y, searched()).discoverer_.cv_results_["mean_test_score"]
    assert np.isfinite(routed).all()
    np.testing.assert_array_equal(routed, expected)


@pytest.mark.parametrize("kind", [SubgroupDiscovery, CrossFitDiscovery])
def test_effect_and_horizon_are_passed_to_the_test(kind):
    rng = np.random.default_rng(0)
    X, time = rng.integers(2, size=(400, 2)), rng.exponential(size=(400, 2))
    measure, event = {"effect": "restricted_mean", "horizon": 1.5}, time < 2
    nested = kind(test=SubmaxTest(**measure), random_state=0).fit(X, time, event=event)
    for test in (SubmaxTest(), SubmaxTest(**measure)):
        direct = kind(test=test, random_state=0, **measure).fit(X, time, event=event)
        assert direct.summary().to_json() == nested.summary().to_json()
    assert kind(effect="ratio", random_state=0).fit(X, time).effect_ == "ratio"
    for name, other in (("effect", "hazard_ratio"), ("horizon", 1)):
        with pytest.raises(InputError, match=f"but the test has {name}="):
            kind(test=SubmaxTest(**measure | {name: other}), **measure).fit(X, time, event=event)
    with pytest.raises(InputError, match="scores belong to"):
        kind(test=SubmaxTest(scores="huber"), effect="ratio").fit(X, time)


def test_the_trees_give_the_overall_effect_even_with_no_split():
    rng = np.random.default_rng(0)
    X, y = rng.integers(2, size=(400, 2)), rng.normal(1, size=400)
    tree = SubmaxTree(effect="difference").fit(X, y)
    assert tree.tree_.n_leaves == 1
    assert tree.overall_effect()["estimate"] == pytest.approx(y.mean())
    assert tree.overall_effect(2)["ci_low"] < tree.overall_effect()["ci_low"] < y.mean()
    found = SubgroupDiscovery(effect="difference", random_state=0).fit(X, y)
    assert found.overall_effect()["estimate"] == pytest.approx(y[found.holdout_index_].mean())
    assert not hasattr(CrossFitDiscovery(), "overall_effect")
