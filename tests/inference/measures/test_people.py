"""The scores of people, against statsmodels and against their definitions."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq, least_squares
from scipy.special import expit, logit

from effmod import InputError, SubmaxTest

pytestmark = pytest.mark.filterwarnings("ignore::effmod.EffmodWarning")
DESIGNS = {"pairs": [(1, 1)], "1:3": [(1, 3)], "full": [(1, 1), (1, 2), (1, 4), (2, 1), (3, 1)]}
FAMILIES = {
    "difference": (sm.families.Gaussian, lambda mean: mean),
    "ratio": (sm.families.Poisson, np.log),
    "odds_ratio": (sm.families.Binomial, logit),
}


@cache
def study(effect, design, n_sets=1500, seed=0):
    """A row per person. Most sets are divided by `old`, and `w` is each person's weight."""
    rng = np.random.default_rng(seed)
    arms = rng.choice(DESIGNS[design], n_sets)
    z = np.concatenate([[1] * treated + [0] * controls for treated, controls in arms])
    sets = np.repeat(np.arange(n_sets), arms.sum(axis=1))
    old, offset = rng.random(len(z)) < 0.4, rng.normal(0, 0.5, len(z))
    eta, event = offset + 0.3 * old + z * (0.2 + 0.5 * old), None
    if effect == "ratio":
        y, baseline = rng.poisson(np.exp(eta)), np.exp(offset)
    elif effect == "odds_ratio":
        y, baseline = 1 * (rng.random(len(z)) < expit(eta)), expit(offset)
    elif effect == "hazard_ratio":
        time, end = rng.exponential(np.exp(-eta)), rng.uniform(0, 3, len(z))
        y, event, baseline = np.minimum(time, end), time < end, np.exp(offset)
    else:
        y, baseline = eta + rng.normal(size=len(z)), offset
    w = np.where(z, 1, (arms[:, 0] / arms[:, 1])[sets])
    columns = {"y": y, "z": z, "set": sets, "old": old, "baseline": baseline, "w": w}
    return pd.DataFrame(columns | ({} if event is None else {"event": event}))


def fitted(effect, data, **settings):
    return SubmaxTest(effect=effect, **settings).fit(
        pd.DataFrame({"young": ~data["old"], "old": data["old"]}),
        data["y"],
        treatment=data["z"],
        matched_set=data["set"],
        baseline=data["baseline"],
        event=data.get("event"),
    )


def estimate_and_error(row, effect):
    scale = np.log if "ratio" in effect else float
    return scale(row["estimate"]), (scale(row["ci_high"]) - scale(row["ci_low"])) / 2 / 1.959964


def regression(effect, data, columns):
    family, link = FAMILIES[effect]
    model = sm.GLM(
        data["y"], 1.0 * columns, family(), offset=link(data["baseline"]), var_weights=data["w"]
    )
    clustered = {"groups": data["set"].to_numpy(), "use_correction": False}
    return model.fit(cov_type="cluster", cov_kwds=clustered, tol=1e-12)


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("effect", FAMILIES)
def test_estimates_and_errors_are_those_of_a_weighted_regression(effect, design):
    data = study(effect, design)
    test = fitted(effect, data)
    for name, own in (("young", data[~data["old"]]), ("old", data[data["old"]])):
        expected = regression(effect, own, sm.add_constant(own["z"]))
        estimate, error = estimate_and_error(test.subgroup_table().loc[name], effect)
        assert estimate == pytest.approx(expected.params["z"], abs=1e-8)
        # The interval inverts a score test, and its variance has floors; both only widen it.
        assert 0.995 < error / expected.bse["z"] < 1.06
    columns = data[["z", "old"]].assign(const=1, both=data["z"] * data["old"]).astype(float)
    expected = regression(effect, data, columns)
    estimate, error = estimate_and_error(test.contrast("young", "old"), effect)
    assert estimate == pytest.approx(expected.params["both"], abs=1e-8)
    assert 0.995 < error / expected.bse["both"] < 1.06


def test_times_in_whole_periods_give_the_complementary_log_log_model():
    data = study("hazard_ratio", "1:3").assign(y=lambda rows: np.ceil(rows["y"]))
    own = data[data["old"]].reset_index(drop=True)
    periods = own.loc[own.index.repeat(own["y"])].assign(
        t=lambda rows: rows.groupby(level=0).cumcount() + 1
    )
    model = sm.GLM(
        1 * (periods["event"] & (periods["t"] == periods["y"])),
        pd.get_dummies(periods[["z", "t"]], columns=["t"], dtype=float),
        sm.families.Binomial(sm.families.links.CLogLog()),
        offset=np.log(periods["baseline"]),
        var_weights=periods["w"],
    )
    with pytest.warns(match="cov_type"):
        expected = model.fit(
            cov_type="cluster", cov_kwds={"groups": periods["set"].to_numpy()}, tol=1e-12
        )
    row = fitted("hazard_ratio", data).subgroup_table().loc["old"]
    estimate, error = estimate_and_error(row, "hazard_ratio")
    assert estimate == pytest.approx(expected.params["z"], abs=1e-6)
    assert error == pytest.approx(expected.bse["z"], rel=0.06)


@pytest.mark.parametrize("effect", ["difference", "shift", "restricted_mean"])
def test_a_subgroup_in_which_nothing_happened_has_no_effect_whatever_the_baseline(effect):
    data, settings = study("hazard_ratio", "pairs"), {}
    data = data.assign(
        baseline=data["y"].mean() + 0.1 * data["z"], y=data["y"].mask(data["old"], 3)
    )
    if effect == "restricted_mean":
        data["event"], settings = data["event"] & ~data["old"], {"horizon": 2}
    else:
        data = data.drop(columns="event")
    row = fitted(effect, data, **settings).subgroup_table().loc["old"]
    assert row["estimate"] == pytest.approx(0)
    assert np.isnan(row["effect_sensitivity_value"])


def test_relative_hazards_are_no_baseline_for_a_restricted_mean():
    with pytest.raises(InputError, match="mean time"):
        fitted("restricted_mean", study("hazard_ratio", "pairs"), horizon=2)


@pytest.mark.parametrize("tied", [False, True])
def test_the_hazard_ratio_is_that_of_cox_with_an_offset(tied):
    data = study("hazard_ratio", "pairs")
    data = data.assign(y=np.ceil(400 * data["y"])) if tied else data
    own = data[data["old"]]
    model = sm.PHReg(
        own["y"], own[["z"]], own["event"], offset=np.log(own["baseline"].to_numpy()), ties="efron"
    )
    expected = model.fit(groups=None if tied else own["set"].to_numpy())
    estimate, error = estimate_and_error(
        fitted("hazard_ratio", data).subgroup_table().loc["old"], "hazard_ratio"
    )
    assert estimate == pytest.approx(expected.params[0], abs=1e-6)
    assert error == pytest.approx(expected.bse[0], rel=0.06)


def plain_scores(effect, own, tau):
    """u = w (z - π)(y - μ), person by person."""
    y, z, w, base = (own[name].to_numpy(float) for name in ("y", "z", "w", "baseline"))
    if effect == "hazard_ratio":
        u, hazards = np.zeros(len(y)), base * np.exp(tau * z)
        for j in np.flatnonzero(own["event"]):
            at_risk = (y >= y[j]) * w * hazards
            leads = z - at_risk @ z / at_risk.sum()
            u -= w[j] * leads * at_risk / at_risk.sum()
            u[j] += w[j] * leads[j]
        return u
    inverse = {"difference": lambda eta: eta, "ratio": np.exp, "odds_ratio": expit}[effect]
    eta = FAMILIES[effect][1](base) + tau * z
    mu = inverse(eta + brentq(lambda alpha: w @ (y - inverse(eta + alpha)), -20, 20, xtol=1e-13))
    v = {"difference": 1, "ratio": mu, "odds_ratio": mu * (1 - mu)}[effect]
    return w * (z - (w * v) @ z / (w * v).sum()) * (y - mu)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("effect", [*FAMILIES, "hazard_ratio"])
def test_the_estimates_under_bias_are_the_roots_of_the_scaled_totals(effect, design):
    data, gamma = study(effect, design, 200), 1.7
    own, row = data[data["old"]], fitted(effect, data).subgroup_table(gamma).loc["old"]
    for column, sign in (("estimate_low", 1), ("estimate_high", -1)):
        tau = np.log(row[column]) if "ratio" in effect else row[column]
        totals = (
            sign * pd.Series(plain_scores(effect, own, tau)).groupby(own["set"].to_numpy()).sum()
        )
        n = data.groupby("set").size()[totals.index]
        scaled = totals * np.where(
            totals > 0, (n - 1 + gamma) / (n * gamma), (1 + (n - 1) * gamma) / n
        )
        assert scaled.sum() == pytest.approx(0, abs=1e-6)


def test_a_shift_is_hubers_regression():
    data = study("difference", "pairs")
    data = data.assign(y=data["y"] + 50 * (data.index % 97 == 0))
    own = data[data["old"]]
    y = own["y"] - own["baseline"]
    cut = 3 * (y - y.groupby(own["z"]).transform("median")).abs().median()
    exactly = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-14)
    expected = least_squares(
        lambda b: y - b[0] - b[1] * own["z"], [0, 0], loss="huber", f_scale=cut, **exactly
    ).x[1]
    assert fitted("shift", data).subgroup_table().loc["old", "estimate"] == pytest.approx(expected)


def test_sides_that_share_sets_are_correlated_through_them():
    rng, sets = np.random.default_rng(0), np.arange(4000) // 2
    z = np.arange(4000) % 2
    old = (sets % 2 == 0) == (z == 1)
    # Each pair is divided, and its shared noise moves the two sides' estimates apart.
    y = 3 * rng.normal(size=2000)[sets] + rng.normal(size=4000)
    data = pd.DataFrame({"y": y, "z": z, "set": sets, "old": old, "w": 1.0})
    test = fitted("difference", data.assign(baseline=1e-9 * y))
    assert test.correlation_.loc["young", "old"] == pytest.approx(-0.9, abs=0.02)
    error = estimate_and_error(test.contrast("young", "old"), "difference")[1]
    assert error == pytest.approx((2 * 38 / 1000) ** 0.5, rel=0.04)


@given(
    st.sampled_from([*FAMILIES, "shift", "hazard_ratio"]),
    st.sampled_from(list(DESIGNS)),
    st.integers(0, 20),
)
def test_row_order_is_nothing_and_bias_only_widens(effect, design, seed):
    data = study(effect, design, 80, seed)
    test = fitted(effect, data, null="no_effect")
    shuffled = data.sample(frac=1, random_state=seed).assign(set=lambda rows: -rows["set"])
    assert fitted(effect, shuffled, null="no_effect").pvalue_ == pytest.approx(test.pvalue_)
    near, far = test.overall_effect(1.0), test.overall_effect(1.5)
    assert far["ci_low"] < near["ci_low"] < near["estimate"] < near["ci_high"] < far["ci_high"]
    assert test.scan([1, 1.5])["pvalue"].is_monotonic_increasing


@given(
    st.sampled_from([*FAMILIES, "shift", "hazard_ratio"]),
    st.sampled_from(list(DESIGNS)),
    st.integers(0, 200),
    st.sampled_from([1.0, 1.2]),
)
def test_no_tau_on_a_dense_grid_beats_the_minimum_in_small_subgroups(effect, design, seed, gamma):
    test = fitted(effect, study(effect, design, 30, seed), gamma=gamma)
    if "ratio" in effect:
        taus = np.geomspace(*np.clip(test.tau_interval_, 1e-3, 1e3), 150)
    else:
        taus = np.linspace(*np.clip(test.tau_interval_, -10, 10), 150)
    assert test.statistic_ <= test.profile(taus).abs().max(axis=1).min() + 1e-8


@pytest.mark.parametrize(
    ("effect", "flat"), [("shift", 0), ("difference", 0), ("ratio", 5), ("restricted_mean", 9)]
)
@pytest.mark.parametrize("share", [0.05, 0.6])
def test_a_subgroup_with_one_outcome_for_all_is_no_evidence_against_no_effect(effect, flat, share):
    rng, z, sets = np.random.default_rng(0), np.arange(1200) % 2, np.arange(1200) // 2
    same, x = sets < 600 * share, rng.normal(0, 0.3, 1200)
    y = np.where(same, flat, rng.exponential(np.exp(x)))
    censored = {"event": ~same & (sets % 9 > 0)} if effect == "restricted_mean" else {}
    test = SubmaxTest(effect=effect, horizon=2 if censored else None)
    people = {"treatment": z, "matched_set": sets, "baseline": np.exp(x), **censored}
    test.fit(pd.DataFrame({"same": same, "rest": ~same}), y, **people)
    pvalues, row = test.scan([1, 1.2, 2, 4])["pvalue"], test.subgroup_table().loc["same"]
    assert pvalues.is_monotonic_increasing
    assert pvalues[1.0] > 0.05
    none = float(effect == "ratio")
    assert row["estimate"] == none
    # Among n people in an arm, an event with a chance of 1 / n may well have been missed.
    assert min(none - row["ci_low"], row["ci_high"] - none) > 0.5 / (600 * share)


@pytest.mark.parametrize("effect", [*FAMILIES, "shift", "hazard_ratio"])
@pytest.mark.parametrize("lacking", ["treated", "controls", "events", "treated events"])
def test_a_subgroup_that_lacks_an_arm_or_events_gets_a_note(effect, lacking):
    data = study(effect, "1:3", 300).copy()
    if "events" in lacking:
        if effect in ("difference", "shift"):
            data = study("odds_ratio", "1:3", 300).copy()
        spared = data["old"] & ((data["z"] == 1) | (lacking == "events"))
        data.loc[spared, "event" if "event" in data else "y"] = False if "event" in data else 0
    else:
        data["old"] &= data["z"] == (lacking == "controls")
    test = fitted("difference" if "events" in lacking and effect == "shift" else effect, data)
    assert 0 <= test.pvalue_ <= 1
    assert np.isfinite([test.statistic_, *test.deviates_]).all()
    assert {"one_arm", "no_events"} & {note.kind for note in test.notes_}
    assert "nan" not in str(test.summary()).lower().split()
    row = test.subgroup_table().loc["old"]
    if lacking == "treated events" and "ratio" in effect:
        assert (row["estimate"], row["ci_low"]) == (0, 0)
        assert 0 < row["ci_high"] < 0.5
    elif "events" not in lacking or "ratio" in effect:
        assert not test.reject_
