"""Contrasts, splits, and the Γ up to which a subgroup has an effect."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from benchmarks._designs import MEASURES
from effmod import CARTDiscoverer, FactorSubgroups, InputError, SubgroupDiscovery, SubmaxTest

NAMES = "old = 0", "old = 1"


def planned(name, n=1200, **settings):
    X, y, others = MEASURES[name].draw(np.random.default_rng(0), n)
    test = SubmaxTest(**MEASURES[name].settings | settings)
    return test.fit(FactorSubgroups().fit_transform(X[["old", "sex"]]), y, **others)


@pytest.mark.parametrize("name", ["shift", "odds ratio", "hazard ratio"])
@pytest.mark.parametrize("gamma", [1, 1.3])
def test_a_contrast_combines_the_two_sides_own_limits(name, gamma):
    test = planned(name)
    scale = np.log if "ratio" in name else np.array
    columns = ["estimate", "estimate_low", "estimate_high", "ci_low", "ci_high"]
    (one, low1, high1, bottom1, top1), (two, low2, high2, bottom2, top2) = scale(
        test.subgroup_table(gamma).loc[list(NAMES), columns].to_numpy()
    )
    expected = [
        two - one,
        low2 - high1 - np.hypot(low2 - bottom2, top1 - high1),
        high2 - low1 + np.hypot(top2 - high2, low1 - bottom1),
    ]
    np.testing.assert_allclose(
        scale(test.contrast(*NAMES, gamma).iloc[:3].to_numpy()), expected, atol=1e-7
    )


@pytest.mark.parametrize("name", MEASURES)
def test_the_pvalue_the_interval_and_the_sensitivity_value_agree(name):
    test, none = planned(name), MEASURES[name].none
    value = test.contrast(*NAMES)["sensitivity_value"]
    for gamma, holds in ((1, True), (value, True), (value + 2e-4, False)):
        found = test.contrast(*NAMES, gamma)
        assert (found["pvalue"] <= 0.05) == holds
        assert (found["ci_low"] <= none <= found["ci_high"]) != holds
    assert test.contrast(*NAMES[::-1])["pvalue"] == pytest.approx(test.contrast(*NAMES)["pvalue"])


def test_a_small_quiet_side_gets_the_pooled_spread():
    d = np.random.default_rng(0).normal(size=4000) * np.repeat([1, 3], [800, 3200]) + np.repeat(
        [0.2, 0], [800, 3200]
    )
    test = SubmaxTest(effect="difference").fit(np.repeat(np.eye(2), [800, 3200], axis=0), d)
    pooled = np.sqrt((800 * d[:800].var() + 3200 * d[800:].var()) / 4000 * (1 / 800 + 1 / 3200))
    assert norm.isf(test.contrast("x0", "x1")["pvalue"] / 2) == pytest.approx(
        abs(d[:800].mean() - d[800:].mean()) / pooled, rel=0.01
    )


def test_splits_are_holms_step_down_with_the_nodes_sizes_as_weights():
    rng = np.random.default_rng(3)
    X = pd.DataFrame(rng.integers(2, size=(2400, 3)), columns=list("abc"))
    model = SubgroupDiscovery(CARTDiscoverer(min_leaves=6, max_leaves=6), random_state=0)
    table = model.fit(X, rng.normal(X["a"] + 0.5 * X["a"] * X["b"] + 0.2 * X["c"])).split_table()
    sides, sizes = table[["first", "second"]].to_numpy(), model.subgroup_table()["n_sets"]
    weights = np.array([sizes[pair].sum() for pair in sides])
    scaled = np.array([model.test_.contrast(*pair)["pvalue"] for pair in sides]) / weights
    order = np.argsort(scaled)
    expected = np.maximum.accumulate(scaled[order] * weights[order][::-1].cumsum()[::-1])
    np.testing.assert_allclose(table["pvalue"].to_numpy()[order], expected.clip(max=1))
    assert table["covariate"].tolist() == [split.column for split in model.tree_.splits if split]
    assert table["confirmed"].tolist() == (table["pvalue"] <= 0.05).tolist()
    assert 1 < table["confirmed"].sum() < len(table)
    for k, value in table["sensitivity_value"].dropna().items():
        assert model.split_table(value)["confirmed"][k]
        assert not model.split_table(value + 2e-4)["confirmed"][k]


def test_no_split_is_confirmed_unless_the_overall_test_rejects():
    X = pd.DataFrame({"a": np.arange(800) % 2})
    d = np.tile(norm.ppf((np.arange(400) + 0.5) / 400), (2, 1)).T.ravel() + 0.2 * X["a"]
    model = SubgroupDiscovery(random_state=0).fit(X, d)
    split = model.split_table().iloc[0]
    assert split["pvalue"] < 0.05
    assert not model.reject_
    assert not split["confirmed"]
    assert np.isnan(split["sensitivity_value"])


@pytest.mark.parametrize("name", ["shift", "difference"])
def test_an_effect_withstands_more_in_one_subgroup_and_turns_where_the_closed_test_does(name):
    test = planned(name, null="no_effect")
    values = test.subgroup_table()["effect_sensitivity_value"]
    assert values["old = 1"] > 1.5 * values.fillna(1)["everyone"]
    for subgroup, value in values.dropna().items():
        assert test.closed_test(value)["reject"][subgroup]
        assert not test.closed_test(value + 2e-4)["reject"][subgroup]


def test_bad_contrasts_are_refused():
    test = planned("shift", 200)
    with pytest.raises(InputError, match="share sets"):
        test.contrast("old = 1", "sex = 1")
    with pytest.raises(InputError, match="old = 1"):
        test.contrast("old = 0", "old = 11")


@pytest.mark.parametrize(
    "names", [("male", "female"), ("male = 1", "female = 1"), ("sex = M", "sex = F"), (0, 1)]
)
def test_contrasts_follow_from_the_columns_and_not_from_their_names(names):
    rng = np.random.default_rng(0)
    male, old = rng.random((2, 400)) < 0.5
    X = pd.DataFrame({names[0]: male, "old": old, names[1]: ~male}).rename(columns=str)
    y = rng.normal(male)
    splits = SubmaxTest().fit(X, y).summary().tables["splits"]
    assert splits[["first", "second"]].to_numpy().tolist() == [list(map(str, names))]
    assert splits["covariate"].fillna("")[0] == ("sex" if names[0] == "sex = M" else "")
    unnamed = SubmaxTest().fit(X.to_numpy(), y).summary().tables["splits"]
    assert splits["pvalue"].tolist() == unnamed["pvalue"].tolist()


@pytest.mark.filterwarnings("ignore::effmod.SmallSubgroupWarning")
def test_levels_of_different_factors_are_not_compared_where_sets_are_divided():
    # No pair is wholly in both b = 0 and a = 0 or a = 1, although people are.
    a, b = [0, 0, 1, 1, 0, 1] * 40, [1, 1, 1, 1, 0, 0] * 40
    X = FactorSubgroups().fit_transform(pd.DataFrame({"a": a, "b": b}))
    y, rows = np.random.default_rng(0).normal(size=240), np.arange(240)
    test = SubmaxTest().fit(X, y, treatment=rows % 2, matched_set=rows // 2)
    assert test.summary().tables["splits"]["covariate"].tolist() == ["a", "b"]


def test_a_factor_is_found_among_columns_in_any_order():
    rng = np.random.default_rng(0)
    male = rng.random(600) < 0.5
    pregnant = ~male & (rng.random(600) < 0.3)
    X = pd.DataFrame({"men": male, "pregnant": pregnant, "women": ~male, "others": ~pregnant})
    splits = SubmaxTest().fit(X, rng.normal(size=600)).summary().tables["splits"]
    assert splits[["first", "second"]].to_numpy().tolist() == [
        ["men", "women"],
        ["pregnant", "others"],
    ]
