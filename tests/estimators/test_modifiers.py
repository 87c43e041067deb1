"""`search="all"`, the table of modifiers, intervals after a search, and what a null rules out."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.modifiers import selection
from effmod import FactorSubgroups, InputError, OptimalMatcher, SubmaxTest, SubmaxTree
from effmod.discovery._search import _conditional_reach
from effmod.inference.normal._squares import equivalent_deviate
from effmod.result._result import result_of

pytestmark = pytest.mark.filterwarnings("ignore::effmod.SmallSubgroupWarning")


def fit_of(model):
    return result_of(model).deciding


def searched(X, y, **settings):
    return SubmaxTree(search="all", **settings).fit(X, y)


def noise(seed, n=1000, p=3):
    rng = np.random.default_rng(seed)
    return rng, pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x"), rng.normal(size=n)


@given(st.integers(0, 999))
def test_a_trend_and_the_sum_of_squares_are_as_defined(seed):
    rng = np.random.default_rng(seed)
    X, d = pd.DataFrame(rng.integers(4, size=(400, 2)), columns=["a", "b"]), rng.normal(size=400)
    r, found = d - d.mean(), fit_of(searched(X, d, effect="difference")).root.found
    squares = 0.0
    for name in X:
        g = X[name].rank().to_numpy() - 200.5
        pooled = (r @ r) * g.var()
        variance = max((g * r) @ (g * r), pooled)
        z, skewness = g @ r / variance**0.5, ((g * r) ** 3).sum() / variance**1.5
        trend = next(one for one in found if (one.kind, one.name) == ("trend", name))
        assert trend.deviate == pytest.approx(abs(z) / (1 + max(-skewness * z, 0) / 3))
        assert trend.rises == (z > 0)
        squares += (g @ r) ** 2 / pooled
    assert next(one for one in found if one.kind == "omnibus").squares[0] == pytest.approx(squares)


@pytest.mark.parametrize("correlation", [0, 0.6])
def test_the_tail_of_a_sum_of_squares_is_that_of_simulated_sums(correlation):
    rng = np.random.default_rng(0)
    totals = correlation**0.5 * rng.normal(size=(200, 1))
    totals = (totals + (1 - correlation) ** 0.5 * rng.normal(size=(200, 12))) / 200**0.5
    for flipped, draws in ((True, np.sign), (False, np.positive)):
        sums = draws(rng.normal(size=(40_000, 200))) @ totals
        z = equivalent_deviate(totals, flipped=flipped)((sums**2).sum(axis=1))
        for level in (0.3, 0.05, 0.005):
            assert (2 * stats.norm.sf(z) <= level).mean() == pytest.approx(level, rel=0.2)


def test_the_far_tail_of_a_sum_of_squares_is_chi_square():
    z = equivalent_deviate(np.eye(6), flipped=False)(np.array(120.0))
    assert 2 * stats.norm.sf(z) == pytest.approx(stats.chi2.sf(120, 6), rel=0.05)


def test_only_what_passed_is_claimed():
    seen = set()
    for seed in range(24):
        X, y, _ = selection(np.random.default_rng(seed), "ten" if seed % 2 else "line", n=600)
        model = searched(X, y * (-1) ** (seed // 2))
        text, first = model.summary().finding, (*model.passed_, None)[0]
        assert model.reject_ == bool(first) == (model.pvalue_ <= 0.05)
        assert (
            (model.tree_.n_leaves > 1)
            == (first == "cut")
            == ("interval" in text.split("\n")[0] and model.reject_)
        )
        assert ("but no one cut is confirmed" in text) == (first == "trend")
        assert ("No one covariate" in text) == (first == "omnibus")
        assert json.loads(model.summary().to_json())["passed"] == list(model.passed_)
        seen.add(first)
    assert seen == {"cut", "trend", "omnibus", None}


@pytest.mark.parametrize("effect", ["line", "ten"])
def test_the_sensitivity_value_is_where_the_test_turns(effect):
    X, y, truth = selection(np.random.default_rng(0), effect)
    model = searched(X, y + truth)
    value = model.sensitivity_value()
    assert value > 1.1
    assert model.scan([1, value, value + 2e-4])["reject"].tolist() == [True, True, False]
    assert searched(X, y + truth, gamma=value).reject_
    assert not searched(X, y + truth, gamma=value + 0.01).reject_


def test_the_worst_bias_along_many_covariates_is_allowed_for():
    found = []
    for seed in range(12):
        rng, X, e = noise(seed, 1500, 5)
        up = rng.random(1500) < np.where(X.sum(axis=1) > 0, 2 / 3, 1 / 3)
        found.append([searched(X, np.abs(e) * (2 * up - 1), gamma=g).reject_ for g in (1, 2)])
    assert np.sum(found, axis=0).tolist() == [12, 0]


@pytest.mark.parametrize("effect", ["ratio", "odds_ratio"])
def test_many_levels_with_sparse_events_are_no_finding(effect):
    rng, found = np.random.default_rng(0), 0
    for _ in range(10):
        X = pd.DataFrame({"site": rng.integers(100, size=1500).astype(str)})
        found += searched(X, 1 * (rng.random((1500, 2)) < [0.2, 0.02]), effect=effect).reject_
    assert found <= 2


@pytest.mark.parametrize("search", ["cuts", "all"])
def test_the_table_has_every_covariate_and_agrees_with_the_tree(search):
    rng, X, e = noise(0)
    X = X.assign(constant=1, stage=rng.choice(list("ABC"), 1000), rare=np.arange(1000) < 5)
    d = e + 0.6 * (X["x1"] > 0) + 0.3 * (X["stage"] == "B")
    model = SubmaxTree(search=search, effect="difference").fit(X, d)
    table = model.modifier_table()
    assert sorted(table.index) == sorted(X)
    assert table.index[:2].tolist() == ["x1", "stage"]
    assert table["adjusted_pvalue"].is_monotonic_increasing
    assert (table["pvalue"] <= table["adjusted_pvalue"]).all()
    assert table["adjusted_pvalue"].iloc[0] == pytest.approx(model.pvalue_)
    assert table.loc[["constant", "rare"], "pvalue"].tolist() == [1, 1]
    upper = X["x1"] > float(table.loc["x1", "second"].split()[-1])
    assert upper.mean() == pytest.approx(0.5, abs=0.01)
    assert table.loc["x1", "estimate"] == pytest.approx(d[upper].mean() - d[~upper].mean())
    means = d.groupby(X["stage"]).mean()
    assert table.loc["stage", "estimate"] == pytest.approx(np.ptp(means))
    assert table.loc["stage", "second"] == "stage = B"


@pytest.mark.parametrize("search", ["cuts", "all"])
def test_a_factor_with_many_levels_is_judged_as_by_its_chi_square(search):
    rng, X, e = noise(1, 1500)
    levels = rng.integers(30, size=1500)
    d = e + 0.2 * rng.normal(size=30)[levels]
    model = SubmaxTree(search=search, effect="difference").fit(X.assign(f=levels.astype(str)), d)
    anova = stats.f_oneway(*(d[levels == k] for k in range(30))).pvalue
    table = model.modifier_table()
    assert table.index[0] == "f"
    assert table.loc["f", "adjusted_pvalue"] < 0.05
    assert np.log10(table.loc["f", "pvalue"]) == pytest.approx(np.log10(anova), rel=0.3)


def test_a_covariates_own_pvalue_is_uniform():
    pvalues = [fit_of(searched(*noise(s, 400)[1:])).covariate_pvalues["pvalue"] for s in range(60)]
    assert stats.kstest(np.concatenate(pvalues), "uniform").pvalue > 0.001


def test_a_near_copy_is_a_rival_and_another_modifier_is_not():
    rng, X, e = noise(0, 1500)
    X["copy"] = X["x0"] + 0.05 * rng.normal(size=1500)
    model = searched(X, e + 0.5 * (X["x0"] > 0) + 0.35 * (X["x1"] > 0))
    first, table = model.tree_.features_used[0], model.modifier_table()
    assert {first, *table.index[table["rival"]]} == {"x0", "copy"}
    assert not table.loc[first, "rival"]
    assert f"which the data cannot tell from {first}" in model.summary().finding


def test_the_conditional_limit_is_that_of_truncated_draws():
    mean = 3.6 - _conditional_reach(3.6, 3.0, 0.05)
    z = np.random.default_rng(0).normal(mean, size=4_000_000)
    assert (z[np.abs(z) >= 3] >= 3.6).mean() == pytest.approx(0.025, abs=0.005)
    assert _conditional_reach(12.0, 3.0, 0.05) == 3.0


def test_a_leafs_interval_gives_the_splits_share_the_searchs_critical_value():
    _, X, e = noise(0, 4000)
    model = SubmaxTree(effect="difference").fit(X, d := e + (X["x0"] > 0) * 0.5)
    leaves, critical = model.apply(X), model.scan(1)["critical_value"].iloc[0]
    for node, row in enumerate(model.subgroup_table().itertuples(), start=1):
        error = stats.sem(d[leaves == node])
        expected = np.hypot(1.96 * stats.sem(d), critical * (error**2 - stats.sem(d) ** 2) ** 0.5)
        assert (row.ci_high - row.ci_low) / 2 == pytest.approx(expected, rel=0.02)
    assert "overstated" not in model.summary().finding


def test_a_confirmed_split_never_has_an_interval_that_holds_no_difference():
    moved = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        X = pd.DataFrame(rng.integers(2, size=(400, 3)), columns=list("abc"))
        d = rng.normal(X @ [0.9, 0.3, 0.25])
        test = SubmaxTest(effect="difference").fit(FactorSubgroups().fit_transform(X), d)
        for model in (test, SubmaxTree().fit(X[["b", "c"]], d)):
            fit = fit_of(model)
            table = fit.split_table.query("confirmed")
            assert (table["ci_low"] * table["ci_high"] > 0).all()
            moved += sum(np.prod(fit.splits.interval(k, 1.0)) <= 0 for k in table.index)
    assert moved


def test_a_null_result_says_what_it_rules_out_and_whom_it_leaves_aside():
    rng, X, e = noise(0, 1500)
    model = searched(X, e)
    furthest = model.modifier_table()[["ci_low", "ci_high"]].abs().max(axis=None)
    said = float(re.search(r"up to (\d\.\d+)", text := model.summary().finding)[1])
    assert furthest <= said < furthest + 0.01
    assert "could differ more" not in text
    X["site"] = np.where(np.arange(1500) < 25, "small", rng.choice(["a", "b"], 1500))
    assert "under 2% of the study could differ more" in searched(X, e).summary().finding


@pytest.mark.parametrize("outcome", ["counts", "costs"])
def test_a_split_with_one_ratio_says_so(outcome):
    rng, X, _ = noise(0, 1500)
    mean = np.exp(0.6 * X[["x0"]].to_numpy()) * [2, 1]
    y = rng.poisson(mean) if outcome == "counts" else mean * rng.lognormal(0, 0.5, (1500, 2))
    assert "ratio of means is not shown to differ" in searched(X, y).summary().finding
    y = y * np.where(X[["x0"]] > 0, [2, 1], 1)
    assert "ratio of means" not in searched(X, y).summary().finding


def test_only_odds_and_hazard_ratios_get_the_remark_on_unmeasured_risk():
    rng, X, _ = noise(0, 1500)
    y = 1 * (rng.random((1500, 2)) < np.where(X[["x0"]] > 0, [0.6, 0.2], 0.2))
    assert "unmeasured risk" in searched(X, y, effect="odds_ratio").summary().finding
    assert "unmeasured risk" not in searched(X, y, effect="ratio").summary().finding


def test_the_curve_of_a_few_values_is_their_means_and_a_steep_line_is_followed():
    rng, X, e = noise(0, 2000)
    X["few"] = rng.integers(5, size=2000)
    fit = fit_of(searched(X, d := e + (X["few"] > 2), effect="difference"))
    np.testing.assert_allclose(fit.curve("few")["estimate"], d.groupby(X["few"]).mean(), atol=1e-5)
    line = fit_of(searched(X, e + 5 * X["x0"], max_leaves=2)).curve("x0")
    assert np.abs(line["estimate"] - 5 * line.index).max() < 0.25
    with pytest.raises(InputError, match="three values"):
        fit.curve("absent")


def test_the_curve_of_a_ratio_is_a_poisson_regression_on_its_spline():
    rng, X, _ = noise(0, 4000, 1)
    x, z = X["x0"].clip(-2, 2), np.arange(4000) % 2
    y = rng.poisson(30 * np.exp(0.3 * x + 0.8 * z * x))
    model = SubmaxTree(effect="ratio", max_leaves=2)
    curve = fit_of(model.fit(X, y, treatment=z, matched_set=np.arange(4000) // 2)).curve("x0")
    np.testing.assert_allclose(np.log(curve["estimate"]), 0.8 * curve.index, atol=0.06)


def test_people_give_the_same_table_in_any_order_and_after_a_pickle():
    rng, X, e = noise(0, 600)
    z = 1 * (rng.random(600) < 0.4)
    y, sets = e + X["x0"] + 0.5 * z * X["x1"], OptimalMatcher().fit_predict(X, z)
    model = SubmaxTree(search="all").fit(X, y, treatment=z, matched_set=sets)
    other = SubmaxTree(search="all")
    other.fit(X.iloc[::-1, ::-1], y[::-1], treatment=z[::-1], matched_set=sets[::-1])
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(other)).modifier_table(), model.modifier_table()
    )


def test_an_unknown_search_is_refused():
    with pytest.raises(InputError, match="search"):
        SubmaxTree(search="trends").fit(*noise(0)[1:])
