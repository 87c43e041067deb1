"""Averages and ratios, against their definitions and against other software."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom, norm
from statsmodels.duration.survfunc import SurvfuncRight
from statsmodels.stats.contingency_tables import StratifiedTable
from statsmodels.stats.proportion import proportion_confint

from effmod import FactorSubgroups, InputError, SubmaxTest
from effmod.inference._statistic import bias_weights, with_pooled_spread
from effmod.inference.measures._survival import pseudo_values
from effmod.result._result import result_of
from tests.inference.measures import plain
from tests.studies import study

RATIOS = ["ratio", "odds_ratio", "hazard_ratio"]
SEEDS = st.integers(0, 10**6)


def halves(labels):
    return pd.DataFrame({"a": labels % 3 == 0, "b": labels % 3 > 0})


def everyone(y, effect, people=None, **settings):
    test = SubmaxTest(null="no_effect", effect=effect, **settings)
    return test.fit(np.ones((len(y), 1)), y, **people or {})


@pytest.mark.parametrize("effect", ["difference", *RATIOS])
@given(seed=SEEDS, gamma=st.sampled_from([1, 1.7, 6]), theta=st.sampled_from([0.5, 1, 1.3, 2]))
def test_prefix_sums_equal_the_definition(effect, seed, gamma, theta):
    y, people = plain.study(np.random.default_rng(seed), 25, effect)
    labels, z = people["matched_set"], people["treatment"]
    members = np.column_stack([y, people.get("event", y)])
    a, b = np.transpose(
        [
            plain.terms(effect, *(members[(labels == i) & (z == arm)] for arm in (1, 0)))
            for i in range(25)
        ]
    )
    test = result_of(
        SubmaxTest(null="no_effect", effect=effect).fit(halves(labels), y, **people)
    ).deciding
    moments = test.analysis.statistic.moments(
        theta if effect == "difference" else np.log(theta), gamma
    )
    residuals = (a - theta * b) / (1 if effect == "difference" else theta**0.5)
    for (side, sign), cell in product(enumerate((1, -1)), range(2)):
        inside = test.analysis.subgroups.cells == cell
        excess, variance = plain.worst_case(
            sign * residuals[inside], np.bincount(labels)[inside], gamma
        )
        assert moments.value[side, cell] - moments.mean[side, cell] == pytest.approx(
            excess, abs=1e-9
        )
        if effect in ("difference", "ratio"):
            assert moments.variance[side, cell] >= variance - 1e-9
        if effect == "difference" and theta in (1, 2):
            floor = sum(
                plain.permutation_variance(
                    y[labels == i] - theta * z[labels == i], z[labels == i].sum(), gamma
                )
                for i in np.flatnonzero(inside)
            )
            assert moments.variance[side, cell] == pytest.approx(max(variance, floor))
    assert test.effect(None, 1)["estimate"] == pytest.approx(a.sum() / b.sum())


@given(seed=SEEDS, size=st.integers(2, 5), gamma=st.floats(1, 8))
def test_no_bias_within_gamma_gives_a_mean_above_the_average_residual(seed, size, gamma):
    residuals, (up, down) = np.random.default_rng(seed).normal(size=size), bias_weights(size, gamma)
    weighted = np.where(residuals > 0, up, down) * residuals
    odds = np.array(list(product([1, gamma], repeat=size)))
    assert (odds @ weighted / odds.sum(axis=1)).max() <= residuals.mean() + 1e-12


@given(spreads=st.tuples(st.floats(0.1, 9), st.floats(0.1, 9)), n=st.integers(5, 95))
def test_the_floor_gives_two_cells_the_larger_of_their_own_and_the_pooled_variance(spreads, n):
    sizes = np.array([n, 100.0 - n])
    own = sizes * spreads
    raised = with_pooled_spread(own, sizes, own.sum(), 100)
    expected = max((own / sizes**2).sum(), own.sum() / 100 * (1 / sizes).sum())
    assert (raised / sizes**2).sum() == pytest.approx(expected)


@given(seed=SEEDS, horizon=st.sampled_from([2, 3.5, 5]))
def test_pseudo_values_equal_the_jackknife(seed, horizon):
    rng = np.random.default_rng(seed)
    times, events = np.append(rng.poisson(3, 23), [6.0, 7.0]), rng.random(25) < 0.6
    whole = plain.restricted_mean(times, events, horizon)
    without = [
        plain.restricted_mean(np.delete(times, i), np.delete(events, i), horizon) for i in range(25)
    ]
    np.testing.assert_allclose(
        pseudo_values(times, events, horizon), 25 * whole - 24 * np.array(without), atol=1e-9
    )


def test_pseudo_values_average_to_a_survival_librarys_restricted_mean():
    rng = np.random.default_rng(0)
    times, events = rng.exponential(size=400), rng.random(400) < 0.7
    curve = SurvfuncRight(times, events)
    area = np.diff([0, *curve.surv_times.clip(max=1.5), 1.5]) @ [1, *curve.surv_prob]
    assert pseudo_values(times, events, 1.5).mean() == pytest.approx(area, rel=1e-10)


def test_the_odds_ratio_is_mantel_and_haenszels():
    y, people = plain.study(np.random.default_rng(0), 300, "odds_ratio", largest=6)
    tables = np.zeros((2, 2, 300))
    np.add.at(tables, (1 - people["treatment"], 1 - y.astype(int), people["matched_set"]), 1)
    theirs, ours = StratifiedTable(tables), everyone(y, "odds_ratio", people)
    assert ours.overall_effect()["estimate"] == pytest.approx(theirs.oddsratio_pooled)
    assert ours.pvalue_ == pytest.approx(theirs.test_null_odds().pvalue)


def test_the_odds_ratio_of_pairs_has_wilsons_interval():
    y = np.repeat([[1, 0], [0, 1], [1, 1]], [30, 12, 20], axis=0)
    shares = np.array(proportion_confint(30, 42, method="wilson"))
    found = everyone(y, "odds_ratio").overall_effect()[["ci_low", "ci_high"]]
    np.testing.assert_allclose(found, shares / (1 - shares))


def test_retinopathy():
    data = study("retinopathy.csv")
    X, names = FactorSubgroups().fit_transform(data[["type"]]), ["type = juvenile", "type = adult"]
    people = {"treatment": data["trt"], "matched_set": data["id"], "event": data["status"]}
    hazard = SubmaxTest().fit(X, data["futime"], **people)
    mean = SubmaxTest(effect="restricted_mean", horizon=60).fit(X, data["futime"], **people)
    for test, expected in (
        (hazard, [21 / 39, 7 / 44, 0.29545]),
        (mean, [5.1401, 16.8794, 11.7393]),
    ):
        found = [*test.subgroup_table()["estimate"][names], test.contrast(*names)["estimate"]]
        np.testing.assert_allclose(found, expected, atol=1e-4)
    assert hazard.effect_ == "hazard_ratio"
    assert 0.005 < hazard.contrast(*names)["pvalue"] < 0.03


def test_maffei_is_not_significant_by_a_variance_that_is_too_small():
    data = study("maffei.csv")
    people = {"treatment": data["Treatment"], "matched_set": data["MatchedSet"]}
    test = everyone(data["CNPlus"].to_numpy(), "difference", people, gamma=5, alternative="greater")
    arms = data.pivot(index="MatchedSet", columns="Treatment", values="CNPlus")
    excess, variance = plain.worst_case((arms[1] - arms[0]).to_numpy(), np.full(20, 2), 5)
    assert test.pvalue_ == pytest.approx(norm.sf(excess / variance**0.5))
    assert test.pvalue_ >= 0.04


@pytest.mark.parametrize("effect", RATIOS)
def test_swapping_the_arms_inverts_each_ratio(effect):
    y, people = plain.study(
        np.random.default_rng(1), 300, effect, largest=2 if effect == "ratio" else 4
    )
    X = halves(people["matched_set"])
    one = SubmaxTest(effect=effect, gamma=1.05).fit(X, y, **people)
    other = SubmaxTest(effect=effect, gamma=1.05).fit(
        X, y, **people | {"treatment": 1 - people["treatment"]}
    )
    assert other.pvalue_ == pytest.approx(one.pvalue_)
    for get in (lambda t: t.subgroup_table().T, lambda t: t.contrast("a", "b")):
        ours, theirs = (
            get(one).loc[["estimate", "ci_low", "ci_high"]],
            get(other).loc[["estimate", "ci_high", "ci_low"]],
        )
        np.testing.assert_allclose(ours.to_numpy(float) * theirs.to_numpy(float), 1, rtol=1e-7)


@pytest.mark.parametrize("effect", ["difference", "ratio", "hazard_ratio", "restricted_mean"])
def test_the_unit_and_the_order_of_rows_change_no_pvalue(effect):
    rng = np.random.default_rng(2)
    y, people = plain.study(rng, 300, effect)

    def pvalues(unit, rows):
        test = SubmaxTest(
            effect=effect,
            horizon=4 * unit if effect == "restricted_mean" else None,
            calibration="profile",
        )
        test.fit(
            halves(people["matched_set"][rows]),
            unit * y[rows],
            **{k: v[rows] for k, v in people.items()},
        )
        return [*test.scan([1, 1.02])["pvalue"], test.contrast("a", "b")["pvalue"]]

    expected = pvalues(1, slice(None))
    assert pvalues(1, rng.permutation(len(y))) == expected
    assert pvalues(365.25, slice(None)) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("effect", RATIOS)
def test_no_events_on_one_side_give_an_open_interval(effect):
    events = np.c_[np.arange(90) % 2, (np.arange(90) % 3 > 0) * (np.arange(90) % 4 == 0)]
    y, others = (2.0 - events, {"event": events}) if effect == "hazard_ratio" else (events, {})
    test = SubmaxTest(effect=effect).fit(halves(np.arange(90)), y, **others)
    row, contrast = test.subgroup_table(1.1).loc["a"], test.contrast("b", "a")
    assert row["estimate"] == row["ci_high"] == contrast["ci_high"] == np.inf
    assert 1 < row["ci_low"] < 10
    assert 0 < contrast["ci_low"] < np.inf
    assert 0 < contrast["pvalue"] <= 1


def test_a_risk_difference_with_no_events_has_wilsons_limit():
    y = np.zeros((200, 2))
    y[0, 0] = 1
    row = (
        SubmaxTest(effect="difference")
        .fit(np.eye(2)[1 * (np.arange(200) >= 100)], y)
        .subgroup_table()
        .iloc[1]
    )
    limit = proportion_confint(0, 100, method="wilson")[1]
    assert row[["ci_low", "ci_high"]].tolist() == pytest.approx([-limit, limit])


def test_ratios_are_given_and_taken_as_ratios():
    y = np.random.default_rng(0).poisson([6, 2], (400, 2))
    test = SubmaxTest(effect="ratio").fit(halves(np.arange(400)), y)
    assert (
        2.5
        < test.tau_interval_[0]
        < test.tau_
        == test.scan(1)["tau"].iloc[0]
        < test.tau_interval_[1]
        < 3.5
    )
    np.testing.assert_allclose(test.profile(test.tau_).iloc[0], test.deviates_, atol=1e-9)
    with pytest.raises(InputError, match="ratios above 0"):
        test.profile([0])


TIMES = np.random.default_rng(0).exponential(size=(60, 2))
SEEN = TIMES < 1


@pytest.mark.parametrize(
    ("settings", "y", "others", "message"),
    [
        ({}, -TIMES, {"event": SEEN}, "time is negative"),
        ({}, TIMES, {"event": SEEN + 1}, "which one is the event"),
        ({}, TIMES, {"event": SEEN * np.array([1, 2])}, "competing causes"),
        ({}, TIMES, {"event": np.where(SEEN, 1, np.nan)}, "event is missing"),
        ({}, TIMES, {"event": np.where(SEEN, "dead", "alive")}, "event must hold"),
        ({}, TIMES, {"event": SEEN[:, 0]}, "shape of y"),
        ({}, TIMES[:, 0], {"event": SEEN[:, 0]}, "each person's time"),
        (
            {"effect": "restricted_mean", "horizon": 99},
            TIMES,
            {"event": SEEN},
            "past the follow-up",
        ),
        ({"effect": "restricted_mean"}, TIMES, {"event": SEEN}, "needs a horizon"),
        ({"horizon": 1}, TIMES, {"event": SEEN}, "horizon needs"),
        ({"effect": "hazard_ratio"}, TIMES, {}, "needs event"),
        ({"effect": "ratio"}, TIMES, {"event": SEEN}, "censored time"),
        ({"scores": "mean"}, TIMES, {"event": SEEN}, "censored time"),
        ({"effect": "ratio"}, TIMES - 1, {}, "outcome is negative"),
        ({"effect": "ratio"}, TIMES[:, 0], {}, "not their differences"),
        ({"effect": "odds_ratio"}, TIMES, {}, "two values"),
        ({"effect": "odds_ratio"}, SEEN + np.arange(60)[:, None] % 5, {}, "two values"),
        ({"effect": "difference"}, 1e-200 * TIMES, {}, "smaller unit"),
        ({"effect": "odds_ratio"}, SEEN, {"baseline": TIMES}, "no adjusting"),
        ({"scores": "binary"}, SEEN, {"baseline": TIMES}, "no adjusting"),
        ({}, TIMES, {"baseline": TIMES * np.nan}, "baseline is missing"),
        ({"effect": "difference", "scores": "huber"}, TIMES, {}, "scores belong to"),
        ({"effect": "mean"}, TIMES, {}, "effect must be one of"),
    ],
)
def test_bad_input(settings, y, others, message):
    with pytest.raises(InputError, match=message):
        SubmaxTest(**settings).fit(halves(np.arange(60)), y, **others)


def test_rare_events_in_large_sets_are_not_a_negative_effect():
    rng = np.random.default_rng(0)
    fits = [
        everyone(rng.random((400, 11)) < 0.015, "difference", alternative="less")
        for _ in range(150)
    ]
    assert sum(fit.reject_ for fit in fits) <= binom.isf(0.001, 150, 0.05)
