"""The tree with no holdout."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom, norm

from benchmarks._designs import BIAS, MEASURES
from effmod import InputError, SubgroupDiscovery, SubmaxTest, SubmaxTree
from effmod.inference.normal._cuts import MaxOfCuts
from effmod.result._result import result_of
from effmod.simulation import make_design
from tests.discovery.cases import pairs, people

pytestmark = pytest.mark.filterwarnings("ignore::effmod.SmallSubgroupWarning")


@given(seed=st.integers(0, 10**6))
def test_the_roots_deviate_is_the_largest_over_the_cuts_by_the_definition(seed):
    rng = np.random.default_rng(seed)
    x = rng.integers(8, size=200)
    d = rng.normal(x > 4, 1 + (x < 2))
    r, best = d - d.mean(), 0
    for first in (x <= cut for cut in range(7) if 30 <= (x <= cut).sum() <= 170):
        terms = np.where(first, 1 / first.sum(), -1 / (~first).sum()) * r
        variance = max(terms @ terms, r @ r / first.sum() / (~first).sum())
        z, skewness = terms.sum() / variance**0.5, (terms**3).sum() / variance**1.5
        best = max(best, abs(z) / (1 + max(-skewness * z, 0) / 3))
    model = SubmaxTree(effect="difference").fit(x[:, None], d)
    assert model.scan(1)["statistic"].iloc[0] == pytest.approx(best)


def test_bias_on_a_small_side_of_two_peaked_differences_is_no_split():
    rng, side = np.random.default_rng(0), np.arange(5000) < 500
    signs = np.where(rng.random(5000) < np.where(side, 0.75, 0.25), 1, -1)
    model = SubmaxTree(gamma=3).fit(side[:, None], signs * np.abs(rng.normal(1, 0.3, 5000)))
    assert not model.reject_
    assert model.scan(1)["reject"].all()


def test_levels_that_were_sorted_by_their_outcomes_are_not_confirmed_as_harmed():
    rng = np.random.default_rng(0)
    for _ in range(20):
        levels = rng.integers(50, size=1000)
        model = SubmaxTree().fit(
            pd.DataFrame({"f": levels.astype(str)}), rng.normal(0.8 * (levels < 12))
        )
        assert "negative" not in model.summary().finding


@pytest.mark.parametrize("shares", [np.arange(1, 20) / 20, np.array([0.03, 0.5, 0.51, 0.9])])
def test_the_tail_of_the_best_cut_is_that_of_a_bridge(shares):
    steps = np.random.default_rng(0).normal(size=(200_000, len(shares) + 1))
    walk = (steps * np.sqrt(np.diff([0, *shares, 1]))).cumsum(axis=1)
    largest = np.abs((walk[:, :-1] - shares * walk[:, -1:]) / np.sqrt(shares * (1 - shares))).max(
        axis=1
    )
    distribution = MaxOfCuts([shares])
    for level in (0.3, 0.05, 0.005):
        assert (largest > distribution.isf(level)).mean() == pytest.approx(
            level, abs=4 * (level / 200_000) ** 0.5
        )
    assert MaxOfCuts([shares[:1]], n_covariates=5).sf(2) == pytest.approx(
        1 - (1 - 2 * norm.sf(2)) ** 5
    )
    assert distribution.log_tail(41) < distribution.log_tail(40) < -700


def test_many_levels_or_cuts_are_no_likelier_to_be_picked():
    rng, picked = np.random.default_rng(0), []
    for _ in range(150):
        X = pd.DataFrame(
            {
                "binary": rng.integers(2, size=600),
                "cuts": rng.random(600),
                "levels": rng.integers(50, size=600).astype(str),
            }
        )
        picked.append(
            result_of(SubmaxTree().fit(X, rng.normal(size=600)))
            .deciding.root.best(1)
            .binned.column.name
        )
    rivals = max(picked.count("cuts"), picked.count("levels"))
    assert rivals <= binom.isf(0.001, rivals + picked.count("binary"), 0.5)


def test_it_finds_factors_cuts_and_missing_values_and_nothing_else():
    X, y = pairs(3000)
    X["age"] = (X["age"] // 10 * 10).mask(X.index % 7 == 0)
    y = (
        2.0 * X["region"].isin(["north", "west"])
        + ~(X["age"] <= 50)
        + np.random.default_rng(1).normal(size=3000)
    )
    model = SubmaxTree().fit(X, y)
    assert set(model.tree_.nodes["condition"][1:]) == {
        "region in {north, west}",
        "region in {east, south}",
        "age ≤ 50",
        "age > 50 or missing",
    }
    table = model.split_table()
    assert table["confirmed"].all()
    np.testing.assert_allclose(table["estimate"].abs(), [2, 1, 1], atol=0.15)
    assert table["pvalue"].iloc[0] == model.pvalue_
    leaves = model.tree_.nodes["rule"][model.apply(X)]
    np.testing.assert_array_equal(model.predict(X), model.subgroup_table()["estimate"][leaves])
    assert model.transform(X).sum().to_dict() == model.subgroup_table()["n_sets"].to_dict()
    assert SubmaxTree(max_leaves=2).fit(X, y).tree_.features_used == ["region"]


@pytest.mark.parametrize("name", MEASURES)
def test_every_measure_splits_on_the_modifier_and_its_sensitivity_values_hold(name):
    design = MEASURES[name]
    X, y, others = design.draw(np.random.default_rng(0), 1500)
    model = SubmaxTree(**design.settings).fit(X, y, **others)
    split = model.split_table().iloc[0]
    assert split["covariate"] == "old"
    assert (split["estimate"] > design.none) == (design.old > design.young)
    value = split["sensitivity_value"]
    assert value == pytest.approx(model.sensitivity_value(), abs=2e-4)
    assert [model.split_table(g)["confirmed"].iloc[0] for g in (value, value + 2e-4)] == [
        True,
        False,
    ]
    for gamma in model.sensitivity_value() + np.array([0, 1e-4]):
        refit = SubmaxTree(**design.settings | {"gamma": gamma}).fit(X, y, **others)
        assert refit.reject_ == (gamma == model.sensitivity_value()) == (refit.tree_.n_leaves > 1)
        assert refit.pvalue_ == model.scan(gamma)["pvalue"].iloc[0]


@pytest.mark.parametrize("name", ["shift, Γ = 3", "odds ratio, Γ = 3"])
def test_worst_case_bias_splits_only_if_it_is_not_allowed_for(name):
    rng, design = np.random.default_rng(0), BIAS[name]
    studies = [design.draw(rng, 1500) for _ in range(40)]
    allowed, ignored = (
        [SubmaxTree(effect=design.effect, gamma=g).fit(X, y).reject_ for X, y, _ in studies]
        for g in (3, 1)
    )
    assert sum(allowed) <= binom.isf(0.001, 40, 0.05)
    assert all(ignored)


@pytest.mark.parametrize("inexact", [False, True])
def test_rows_columns_and_labels_change_no_bit(inexact):
    X, y, design = people(*pairs())
    X["age"] += inexact * np.random.default_rng(0).integers(3, size=len(X))
    # Controls who all have 0 would leave Huber's scores no scale, and every search slow.
    y = y + inexact * np.random.default_rng(2).integers(3, size=len(X))
    expected = SubmaxTree().fit(X, y, **design).summary().to_json()
    labels = np.random.default_rng(1).permutation(600).astype(str)[design["matched_set"]]
    other = SubmaxTree().fit(
        X.iloc[::-1, ::-1], y[::-1], treatment=design["treatment"][::-1], matched_set=labels[::-1]
    )
    assert pickle.loads(pickle.dumps(other)).summary().to_json() == expected


def test_trees_grow_on_the_scale_that_is_tested():
    X, y = make_design("rate_modified", 6000)(np.random.default_rng(0))
    for effect, first in (("ratio", "x1"), ("difference", "x2")):
        y_scaled = y * (1 + 3 * X[["x2"]].to_numpy())
        for model in (
            SubmaxTree(effect=effect),
            SubgroupDiscovery(test=SubmaxTest(effect=effect), random_state=0),
        ):
            assert model.fit(X, y_scaled).tree_.features_used[0] == first


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"min_sets_leaf": 400}, "Too few sets"),
        ({"min_sets_leaf": 1}, "min_sets_leaf"),
        ({"max_leaves": 258}, "max_leaves"),
        ({"gamma": 0.5}, "gamma"),
        ({"alpha": 2}, "alpha"),
        ({"effect": "hazard_ratio"}, "needs event"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        SubmaxTree(**settings).fit(*pairs())
