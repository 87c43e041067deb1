"""Every stored result of R's submax, through effmod.compat and through the estimator."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from effmod import EffmodWarning, InputError, MScores, SubmaxTest, compat
from tests.studies import reference, study

R = reference("submax.json")
# R's constants are random, and on mercury some are more than 0.003 from the true quantile.
# So every mercury run is also held against a long, precise integration by mvtnorm.
PRECISE = reference("mercury_critical_values.json")["constants"]
for case, constants in zip(R["mercury"], PRECISE, strict=True):
    for run, constant in zip(case["runs"], constants, strict=True):
        run["precise_constant"] = constant
# At Γ = 12 exactly, two worst cases of mercury's set 174 have equal means: 1.07 - 0.23 is
# 12 (1.14 - 1.07). The larger variance is the right one, but in two runs R's rounding error picks
# the smaller. Those runs are the limit from below.
for case in (R["mercury"][0], R["mercury"][4]):
    case["runs"][2]["gamma"] -= 1e-9
pytestmark = pytest.mark.filterwarnings("ignore::effmod.SmallSubgroupWarning")


def assert_matches(deviates, critical_value, run):
    assert deviates.index.tolist() == list(run["deviates"])
    np.testing.assert_allclose(deviates, list(run["deviates"].values()), rtol=0, atol=1e-9)
    if "precise_constant" in run:
        assert critical_value == pytest.approx(run["precise_constant"], abs=5e-4)
    else:
        assert critical_value == pytest.approx(run["critical_constant"], abs=0.003)


def check_compat(y, cmat, run):
    result = compat.submax(y, cmat, run["gamma"], run["alternative"], run["alpha"], rnd=10)
    assert_matches(result.deviates, result["critical_constant"], run)
    assert result.maxdeviate == result.deviates.max()
    return result


def check_estimator(scores, run, *args, **kwargs):
    settings = {name: run[name] for name in ("gamma", "alternative", "alpha")}
    test = SubmaxTest(null="no_effect", scores=scores, **settings).fit(*args, **kwargs)
    sign = 1 if run["alternative"] == "greater" else -1
    assert_matches(sign * test.deviates_, test.critical_value_, run)


def check_mercury(data, runs, expandx, scale, inner=0, trim=3, quantile=0.5):
    x, y = data[["female", "black"]], data["methylmercury"]
    scored = compat.score(y, data["fish"], data["mset"], x, expandx, scale, inner, trim, quantile)
    if expandx:
        x = pd.concat([x, (1 - x).add_prefix("Not ")], axis=1)
        x.insert(0, "All", 1)
    scores = MScores(inner=inner, trim=trim, quantile=quantile, scale=scale)
    for run in runs:
        check_compat(scored.y, scored.cmat, run)
        check_estimator(scores, run, x, y, treatment=data["fish"], matched_set=data["mset"])
    return scored


@pytest.mark.parametrize("run", R["active"]["runs"] + R["active_closed_step"]["runs"])
def test_active(run):
    active = study("active.csv")
    cmat = active[list(run["deviates"])]
    result = check_compat(active["delta"], cmat, run)
    check_estimator("mean", run, cmat, active["delta"])
    if len(cmat.columns) == 7:
        np.testing.assert_allclose(result.correlation, R["active"]["correlation"], atol=1e-9)


@pytest.mark.parametrize("case", R["mercury"])
def test_mercury(case):
    settings = case["expandx"], case["scale"], case["inner"], float(case["trim"]), case["lambda"]
    scored = check_mercury(study("mercury.csv"), case["runs"], *settings)
    assert len(scored.y) == case["n_sets"]
    assert scored.cmat.sum().to_dict() == case["column_sums"]
    assert scored.detail.anyinexact


@pytest.mark.parametrize("unit", [1, 10, 100, 1 / 3])
def test_equal_means_take_the_larger_variance_in_any_unit(unit):
    outcomes = np.array([1.07, 0.23, 1.14])
    weights = np.array([1, 1, 12])
    larger = np.average((outcomes - 1.07) ** 2, weights=weights)
    assert compat.separable1fc([outcomes * unit], 12).vari[0] == pytest.approx(larger * unit**2)


def test_mercury_interaction():
    data, case = study("mercury.csv"), R["mercury_interaction"]
    exact = (data.groupby("mset")[["female", "black"]].transform("nunique") == 1).all(axis=1)
    scored = check_mercury(data[exact], case["runs"], True, "interaction")
    assert len(scored.y) == case["n_sets"]


def assert_separable(scores, gamma, expected):
    result = compat.separable1fc(scores, gamma)
    for name, values in expected.items():
        np.testing.assert_allclose(result[name], values, rtol=0, atol=1e-9)


def test_tbmetaphase_scores():
    scores = compat.mscorev(study("tbmetaphase.csv"), trim=1)
    np.testing.assert_allclose(scores, np.array(R["tbmetaphase"]["scores"], float), atol=1e-9)


def test_tbmetaphase_bounds():
    assert_separable(R["tbmetaphase"]["scores"], 2, R["tbmetaphase"]["separable"])


def test_full_matching():
    case = R["full_matching"]
    y, lone_treated = np.array(case["y"], float), np.array(case["treated1"])
    scores = compat.mscorev(y) * np.where(lone_treated, 1, -1)[:, None]
    np.testing.assert_allclose(scores, np.array(case["scores"], float), atol=1e-9)
    assert_separable(scores, case["gamma"], case["separable"])

    labels, position = np.nonzero(~np.isnan(y))
    treatment = (position == 0) == lone_treated[labels]
    test = SubmaxTest(null="no_effect", alternative="greater", gamma=case["gamma"])
    test.fit(
        np.ones((len(labels), 1)), y[labels, position], treatment=treatment, matched_set=labels
    )
    assert test.pvalue_ == pytest.approx(case["pvalue"], abs=1e-9)
    assert norm.sf(test.statistic_) == pytest.approx(case["pvalue"], abs=1e-9)


def test_amplify():
    case = R["amplify"]
    result = compat.amplify(case["gamma"], lambda_=case["lambda"])
    np.testing.assert_allclose(result[case["lambda"]], case["delta"], atol=1e-9)


PEOPLE = {
    "y": [9.0, 4.0, 1.0, 2.0, 7.0, 3.0, 5.0],
    "z": [0, 1, 0, 0, 1, 1, 0],
    "mset": [1, 1, 1, 2, 2, 3, 3],
    "x": [1, 1, 1, 0, 0, 1, 0],
}


def test_score_puts_the_treated_first_and_keeps_the_order_of_controls():
    scored = compat.score(**PEOPLE, scale="global")
    expected = compat.mscorev([[4, 9, 1], [7, 2, np.nan], [3, 5, np.nan]])
    np.testing.assert_allclose(scored.y, expected)
    assert scored.cmat["x0"].tolist() == [1, 0, 0]


def test_interaction_scale_needs_exact_matching():
    with pytest.warns(EffmodWarning, match="closed"):
        scored = compat.score(**PEOPLE, scale="interaction")
    assert scored.detail.scale == "closed"
    assert len(scored.y) == 1


def test_results_are_rounded_as_in_r():
    result = compat.submax(np.arange(40.0) - 9, np.column_stack([[1] * 40, [0, 1] * 20]))
    assert result.critical_constant == round(result.critical_constant, 2)
    assert result.correlation.equals(result.correlation.round(2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: compat.submax([1, 2], [1, 1], gamma=0.5), "gamma"),
        (lambda: compat.submax([1, 2], [1, 1], alternative="two-sided"), "alternative"),
        (lambda: compat.submax([1, 2], [1, 1], alpha=1), "alpha"),
        (lambda: compat.submax([1, 2, 3], [1, 1]), "rows"),
        (lambda: compat.submax([[np.nan, 1, 2]], [1]), "treated"),
        (lambda: compat.score(**PEOPLE | {"x": [2] * 7}), "0 and 1"),
        (lambda: compat.score(**PEOPLE | {"y": [np.nan] * 7}), "missing"),
        (lambda: compat.score(**PEOPLE | {"z": [1, 1, 0, 0, 1, 1, 0]}), "one treated"),
        (lambda: compat.score(**PEOPLE, xnames=["a", "b"]), "xnames"),
        (lambda: compat.score(**PEOPLE, scale="group"), "scale"),
        (lambda: compat.mscorev([[1, 2]], inner=4), "inner"),
        (lambda: compat.mscorev([[1, 2]], lambda_=1), "lambda"),
        (lambda: compat.mscorev([1, 2]), "columns"),
        (lambda: compat.separable1fc([[1, 2]], gamma=0), "gamma"),
        (lambda: compat.amplify(2, [3, 2]), "lambda"),
        (lambda: compat.amplify([2, 3], [4]), "one number"),
    ],
)
def test_checks(call, message):
    with pytest.raises(InputError, match=message):
        call()
