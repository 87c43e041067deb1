"""`effmod.analyze`, from a table to the printed answer."""

import io
import json
import pickle
import re
import sys
import time
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from click.testing import CliRunner
from scipy.special import expit
from sklearn.pipeline import make_pipeline

from effmod import (
    EffmodWarning,
    HonestyWarning,
    InputError,
    OptimalMatcher,
    SubgroupDiscovery,
    SubmaxTest,
    SubmaxTree,
    _progress,
    analyze,
    balance_table,
)
from effmod.cli._main import main
from effmod.workflow._designs import Pool
from tests.studies import GBSG, rhc, study_path

pytestmark = pytest.mark.filterwarnings("ignore::effmod.SmallSubgroupWarning")
COVARIATES = ["age", "sex", "stage"]
ROLES = {"outcome": "y", "treatment": "z", "covariates": COVARIATES}
LINE = ["--outcome", "y", "--treatment", "z", "--covariates", "age,sex,stage"]


def cohort(seed=0, n=900, gap=-1.5, confounding=0.6):
    """The effect is -0.5, and `gap` more at stage III."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": rng.permutation(n) + 1, "age": rng.integers(30, 80, n)})
    data = data.assign(sex=rng.choice(["F", "M"], n), stage=rng.choice(["I", "II", "III"], n))
    risk = (data["age"] - 55) / 15
    data["z"] = 1 * (rng.random(n) < expit(confounding * risk - 0.6))
    effect = -0.5 + gap * (data["stage"] == "III")
    data["y"] = (risk + data["z"] * effect + rng.normal(size=n)).round(3)
    return data.assign(died=1 * (data["y"] > 0), site=rng.integers(30, size=n))


@cache
def found():
    return analyze(cohort(), **ROLES, descriptions={"y": "Pain (mm)", "z": "Surgery"})


def command(*words):
    return CliRunner().invoke(main, ["analyze", *map(str, words)])


def words_of(result):
    return " ".join(str(result).split())


def test_the_answer_names_the_arm_the_outcome_and_the_stronger_side():
    result = found()
    text, split = words_of(result), result.splits.iloc[0]
    assert text.startswith("Surgery (z = 1), against none Pain (mm);")
    assert "The effect differs with stage" in text
    size = re.search(r"It is (\S+) mm stronger for stage = III", text)[1]
    assert float(size) == pytest.approx(abs(split["estimate"]), abs=0.006)
    assert not re.search(r"\b(lower|smaller)\b", text)
    assert len(re.findall(r"\bp [=<]", text)) == 1
    gammas = [float(value) for value in re.findall(r"Γ = (\d+\.\d+)", text)]
    expected = [result.sensitivity_value, result.overall["sensitivity_value"]]
    assert gammas == pytest.approx(expected, abs=0.01)
    assert (result.pvalue, result.reject) == (result.model.pvalue_, True)
    assert result.subgroups.loc["stage = III", "estimate"] == pytest.approx(-2, abs=0.4)


def test_it_matches_again_within_the_subgroups_and_keeps_both_designs():
    data = cohort(gap=0)
    data["y"] -= 2 * data["z"] * (data["age"] > 60)
    result = analyze(data, **ROLES)
    leaf = pd.Series(result.model.apply(data[COVARIATES]))
    assert leaf.groupby(result.matched_set).nunique().max() == 1
    assert not result.matched_set.equals(result.initial_matched_set)
    first = SubmaxTree(search="all")
    first.fit(
        data[COVARIATES], data["y"], treatment=data["z"], matched_set=result.initial_matched_set
    )
    assert first.tree_ == result.model.tree_
    assert first.pvalue_ <= result.pvalue
    expected = balance_table(data[COVARIATES], data["z"], result.matched_set)
    pd.testing.assert_frame_equal(result.balance, expected)


def test_the_counts_are_those_of_the_table():
    data = cohort()
    data.loc[:9, "died"], data.loc[10:14, "z"] = np.nan, np.nan
    result = analyze(data, **ROLES | {"outcome": "died"}, drop_missing=True)
    used = data[result.matched_set.notna()]
    assert result.flow["n_people"].tolist() == [900, 895, 885, len(used)]
    assert result.flow["left_out"].sum() == 900 - len(used)
    assert result.overall["n_treated"] == result.flow["n_treated"].iloc[-1] == used["z"].sum()
    for row in result.forest.query("covariate != 'age'").itertuples():
        own = used[used[row.covariate] == row.level.split(" = ")[1]].groupby("z")["died"]
        assert [row.n_control, row.n_treated] == own.size().tolist()
        assert [row.events_control, row.events_treated] == own.sum().tolist()
        assert row.pvalue_interaction == result.modifiers["pvalue"][row.covariate]
    assert "the rates are crude" in words_of(result)


def test_given_sets_and_the_published_method_give_the_estimators_own_figures():
    data = cohort()
    data["set"] = OptimalMatcher().fit_predict(data[COVARIATES], data["z"])
    people = {"treatment": data["z"], "matched_set": data["set"]}
    for method, model in (
        ("tree", SubmaxTree(search="all")),
        ("split", SubgroupDiscovery(random_state=0)),
    ):
        result = analyze(data, **ROLES, matched_set="set", method=method)
        assert result.pvalue == model.fit(data[COVARIATES], data["y"], **people).pvalue_
        assert result.overall["estimate"] == model.overall_effect()["estimate"]
        assert result.matched_set.equals(result.initial_matched_set)


@pytest.mark.parametrize("method", ["split", "cross_fit"])
def test_a_holdout_is_matched_within_the_leaves_and_shares_no_one(method):
    data = cohort(n=1600)
    result = analyze(data, **ROLES, method=method)
    assert result.reject
    parts = result.model.halves_ if method == "cross_fit" else [result.model]
    for part in parts:
        assert not set(part.holdout_index_) & set(part.discovery_index_)
        leaves = pd.Series(part.apply(data[COVARIATES])).iloc[part.holdout_index_]
        assert leaves.groupby(result.matched_set).nunique().max() == 1
    held = np.concatenate([part.holdout_index_ for part in parts])
    assert len(set(held)) == len(held)


def test_planned_subgroups_are_matched_exactly_and_have_one_pvalue():
    data = cohort(gap=0)
    data["y"] += data["z"] * (data["age"] > 60)
    result = analyze(data, **ROLES, subgroups={"age": [60]})
    assert (data["age"] > 60).groupby(result.matched_set).nunique().max() == 1
    assert result.subgroups.index.tolist() == ["age ≤ 60", "age > 60"]
    assert result.splits[["pvalue", "sensitivity_value"]].to_numpy().tolist() == [
        [result.pvalue, result.sensitivity_value]
    ]
    assert len(re.findall(r"\bp [=<]", str(result))) == 1
    assert analyze(data, **ROLES, subgroups=["age:60"]).to_json() == result.to_json()
    assert (
        result.predict(pd.DataFrame({"age": [70, 60]})).tolist()
        == result.subgroups["estimate"][::-1].tolist()
    )


def test_a_trial_keeps_everyone_has_no_gamma_and_is_a_regression():
    data = cohort(confounding=0)
    result = analyze(data, **ROLES, randomized=True, effect="difference")
    assert result.overall[["n_treated", "n_control"]].sum() == len(data)
    assert np.isnan(result.sensitivity_value)
    assert result.matched_set is None
    for text in (str(result), str(result.summary()), result.to_html()):
        assert "Γ" not in text
    sets = result.model.__effmod_result__().deciding.analysis.given
    design = sm.add_constant(1.0 * sets.treated)
    plain = sm.OLS(sets.values - sets.expected, design).fit(cov_type="HC0")
    assert result.overall["estimate"] == pytest.approx(plain.params[1])
    width = result.overall["ci_high"] - result.overall["ci_low"]
    assert width == pytest.approx(np.ptp(plain.conf_int()[1]), rel=0.05)


def test_the_design_is_chosen_for_balance_unless_it_is_named():
    data = cohort(gap=0, confounding=1.0)
    chosen, pairs = analyze(data, **ROLES), analyze(data, **ROLES, n_controls=1)
    largest = [one.balance["std_diff_after"].abs().max() for one in (chosen, pairs)]
    assert largest[0] <= 0.1 < largest[1]
    assert pairs.matched_set.value_counts().eq(2).all()
    assert not chosen.cautions


def test_a_caution_is_short_quotes_the_table_and_advises_nothing_in_use():
    data = cohort(gap=0, confounding=2.5, n=1500).assign(z=lambda d: 1 - d["z"])
    result = analyze(data, **ROLES, n_controls=1)
    text = next(one.text for one in result.cautions if one.kind == "imbalance")
    assert f"({result.balance['std_diff_after']['age']:.2f})" in text
    assert "With no matching options" in text
    for caution in result.cautions:
        assert len(re.findall(r"\.(?: |$)", caution.text)) <= 2
    assert not any("analyze" in one.text for one in analyze(data, **ROLES).cautions)


def test_identical_controls_are_all_used():
    data = cohort(gap=0, confounding=0).drop(columns="id")
    result = analyze(data, **ROLES | {"covariates": ["sex", "stage"]})
    assert result.matched_set.notna().all()


@pytest.mark.parametrize(
    "settings", [{}, {"randomized": True}, {"method": "split"}, {"cluster": "site"}]
)
def test_any_row_order_polars_the_command_and_a_pickle_agree(settings, tmp_path):
    data, path = cohort(), tmp_path / "cohort.csv"
    data.sample(frac=1, random_state=1).to_csv(path, index=False)
    expected = analyze(data, **ROLES, **settings).to_json()
    assert json.loads(expected)["format_version"] == 1
    other = analyze(pl.from_pandas(data[::-1]), **ROLES, **settings)
    assert pickle.loads(pickle.dumps(other)).to_json() == expected
    options = [f"--{k}" if v is True else f"--{k}={v}" for k, v in settings.items()]
    assert command(path, *LINE, *options, "--json").stdout.strip() == expected


def test_a_files_variable_labels_are_the_descriptions(tmp_path):
    labels = {"y": "Pain (mm)", "stage": "Tumour stage"}
    cohort().to_stata(path := tmp_path / "cohort.dta", variable_labels=labels, write_index=False)
    assert "mm stronger for Tumour stage = III" in words_of(analyze(path, **ROLES))
    printed = command(path, *LINE, "--descriptions", "stage=Grade", "--full").stdout
    assert "The effect differs with Grade" in printed
    assert "Unadjusted interaction p" in printed


def test_a_second_study_tests_the_splits_in_python_in_a_pipeline_and_by_command(tmp_path):
    result, second = found(), cohort(1)
    again = result.replicate(second)
    assert again.splits["confirmed"].all()
    assert "the same way as in the first study" in words_of(again)
    assert "the opposite of the first study's" in words_of(result.replicate(cohort(1, gap=1.5)))
    (stored := tmp_path / "first.json").write_text(result.to_json())
    second.to_csv(path := tmp_path / "second.csv", index=False)
    assert (
        json.loads(command(path, *LINE, "--replicate", stored, "--json").stdout)["pvalue"]
        == again.pvalue
    )
    with pytest.warns(HonestyWarning):
        assert "not valid" in str(result.replicate(cohort()[::-1]))

    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.integers(2, size=(2000, 3)), columns=list("abc"))
    first, later = rng.normal(np.where(X["a"], 2 + X["b"], X["c"]), size=(2, 2000))
    model = SubmaxTree().fit(X, first)
    tested = make_pipeline(model.tree_, SubmaxTest()).fit(X, later)[-1].summary().tables["splits"]
    columns = ["covariate", "first", "second", "confirmed"]
    pd.testing.assert_frame_equal(tested[columns], model.split_table()[columns])


def test_unknown_levels_are_refused_or_counted():
    result, data = found(), cohort(1)
    expected = result.subgroups["estimate"].max(), result.subgroups["estimate"].min()
    assert (
        result.predict(data).tolist() == np.where(data["stage"] == "III", *expected[::-1]).tolist()
    )
    respelled = data.assign(stage="Stage " + data["stage"])
    for use in (result.predict, result.replicate, lambda d: result.model.predict(d[COVARIATES])):
        with pytest.raises(InputError, match="knows no level of 'stage'"):
            use(respelled)
        with pytest.warns(EffmodWarning, match="In 7 rows"):
            use(pd.concat([respelled[:7], data[7:]]))


@pytest.mark.parametrize(
    ("settings", "python", "options", "option"),
    [
        ({"method": "forest"}, "method must be", ["--method", "forest"], "--method"),
        ({"alpha": 2}, "alpha must", ["--alpha", "2"], "--alpha must"),
        (
            {"effect": "odds_ratio"},
            "effect='odds_ratio' needs",
            ["--effect", "odds_ratio"],
            "--effect odds_ratio needs",
        ),
        ({"n_controls": 0}, "n_controls must", ["--controls", "0"], "--controls must"),
        (
            {"randomized": True, "exact": "sex"},
            "exact does not apply to randomized=True",
            ["--randomized", "--exact", "sex"],
            "--exact does not apply to --randomized",
        ),
        (
            {"randomized": True, "gamma": 2},
            "gamma does not",
            ["--randomized", "--gamma", "2"],
            "--gamma does not",
        ),
        (
            {"subgroups": ["age"]},
            r"subgroups=\['age:\d+'\]",
            ["--subgroups", "age"],
            "--subgroups age:",
        ),
        (
            {"subgroups": "sex", "method": "split"},
            "method is for",
            ["--subgroups", "sex", "--method", "split"],
            "--method is for",
        ),
        (
            {"outcome": "gappy"},
            "with drop_missing=True",
            ["--outcome", "gappy"],
            "with --drop-missing",
        ),
        (
            {"descriptions": {"agee": "Age"}},
            "Did you mean 'age'",
            ["--descriptions", "agee=Age"],
            "Did you mean 'age'",
        ),
        ({"cluster": "sex"}, "cluster", ["--cluster", "sex"], "cluster"),
    ],
)
def test_a_bad_argument_is_refused_before_matching_in_the_callers_terms(
    settings, python, options, option, tmp_path, monkeypatch
):
    monkeypatch.setattr(Pool, "match", lambda *_, **__: pytest.fail("It began to match."))
    data = cohort().assign(gappy=lambda d: d["y"].mask(d.index < 3))
    with pytest.raises(InputError, match=python) as caught:
        analyze(data, **ROLES | settings)
    assert "--" not in str(caught.value)
    data.to_csv(path := tmp_path / "cohort.csv", index=False)
    ran = command(path, *LINE[2 * ("--outcome" in options) :], *options)
    assert ran.exit_code == 2
    assert option in ran.stderr
    assert "Python" not in ran.stderr


def test_values_in_place_of_names_are_refused():
    data = cohort()
    with pytest.raises(InputError, match="treatment takes the name of a column"):
        analyze(data, **ROLES | {"treatment": data["z"]})
    with pytest.raises(InputError, match="Collect it"):
        analyze(pl.from_pandas(data).lazy(), **ROLES)


def test_a_long_step_shows_in_a_notebook(monkeypatch):
    stream = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(_progress, "DELAY_SECONDS", 0.01)
    with _progress.working("Matching"):
        for _ in range(500):
            if not stream.getvalue():
                time.sleep(0.02)
    assert "Matching" in stream.getvalue()


def test_the_plots_and_the_notebook_keep_names_as_text():
    from matplotlib.figure import Figure

    result = analyze(cohort(), **ROLES, descriptions={"stage": "<b>$x$</b>", "age": "$\\nope$"})
    assert "<b>" not in result._repr_html_()
    for name in ("tree", "forest", "sensitivity", "balance", "effect"):
        ax = Figure().add_subplot()
        assert getattr(result, f"plot_{name}")(*["age"] * (name == "effect"), ax=ax) is ax
        ax.figure.savefig(io.BytesIO())
    curve = result.model.__effmod_result__().deciding.curve("age")
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), curve["estimate"])


def test_rhc_is_balanced_and_its_risk_difference_is_the_known_one():
    study_path("rhc.csv")
    data, roles = rhc()
    result = analyze(data, **roles)
    assert result.balance["std_diff_after"].abs().max() <= 0.1
    assert result.overall["n_treated"] >= 0.75 * (data["rhc"] == "Yes").sum()
    assert 0.04 < result.overall["estimate"] < 0.09


def roles(outcome, treatment, covariates, **others):
    return {"outcome": outcome, "treatment": treatment, "covariates": covariates.split(), **others}


STUDIES = {
    "gbsg": GBSG,
    "401k_matched": roles(
        "nettfa", "e401k", "inc age fsize marr male pira", matched_set="subclass"
    ),
    "star": roles(
        "score",
        "stark",
        "gender ethnicity birth lunchk schoolk experiencek",
        treated="small",
        control="regular",
        cluster="schoolidk",
        randomized=True,
        drop_missing=True,
    ),
    "active": {"differences": "delta", "covariates": ["male", "poor", "smoker"]},
    "alcohol_hdl": roles("hdl", "z", "", matched_set="set"),
    "binge": roles(
        "bpSystolic", "z", "age female educationf bmi vigor smokenowf", matched_set="mset"
    ),
    "maffei": roles("CNPlus", "Treatment", "", matched_set="MatchedSet"),
    "mercury": roles("methylmercury", "fish", "female black", matched_set="mset"),
    "nsw": roles("re78", "z", "age edu black hisp married re74 re75", matched_set="id"),
    "periodontal": roles("pcteither", "z", "female age black educf income", matched_set="mset"),
    "retinopathy": roles(
        "futime", "trt", "laser eye age type risk", event="status", matched_set="id"
    ),
    "tbmetaphase": {"outcome": ["HRZ", "H2R2Z2.1", "H2R2Z2.2"], "covariates": []},
}


@pytest.mark.parametrize("name", STUDIES)
def test_the_answer_on_a_real_study_is_short(name):
    text = str(analyze(study_path(f"{name}.csv"), **STUDIES[name]))
    assert len(text.splitlines()) <= 30
    assert len(text.split()) <= 220
    assert max(map(len, text.splitlines())) <= 100


def test_the_heading_does_not_turn_the_untreated_into_the_treated():
    result = analyze(cohort(), **ROLES, treated=0, descriptions={"z": "Smoker"})
    assert str(result).startswith("z = 0, against z = 1\n")


def test_a_recoded_flag_or_an_empty_side_is_no_failed_replication():
    first, second = (cohort(k).assign(stage=lambda d: 1 * (d["stage"] == "III")) for k in (0, 1))
    result = analyze(first, **ROLES)
    with pytest.raises(InputError, match="knows no level"):
        result.predict(second.assign(stage=second["stage"] + 2))
    with pytest.raises(InputError, match='No one has "stage = 0"'):
        result.replicate(second[second["stage"] == 1])
    with pytest.raises(InputError, match="randomized must be True or False"):
        result.replicate(second, randomized="no")


def test_nearly_the_same_people_are_no_second_study():
    data = cohort().assign(age=lambda d: d["age"] + d["id"] / 1000)
    result = analyze(data, **ROLES)
    with pytest.warns(HonestyWarning):
        assert "not valid" in str(result.replicate(data[1:].round({"y": 2})))
    with pytest.warns(HonestyWarning):
        assert "not valid" in str(analyze(data, **ROLES, subgroups=result.model.tree_))


def test_planned_levels_lead_with_the_clearest_contrast_and_are_replicated_by_sign():
    def study(seed, sign):
        data = cohort(seed, gap=0)
        return data.assign(
            y=data["y"] + sign * data["z"] * data["stage"].map({"I": 2, "II": 0.5, "III": -1})
        )

    result = analyze(study(0, 1), **ROLES, subgroups=["stage"])
    assert re.search(
        "It reverses for stage = (I against stage = III|III against stage = I):", words_of(result)
    )
    assert "opposite of the first study's" in words_of(result.replicate(study(1, -1)))


def test_controls_who_all_have_one_outcome_leave_the_estimates_right():
    rng, z = np.random.default_rng(0), np.arange(1200) % 2
    data = pd.DataFrame({"old": rng.integers(2, size=1200), "bmi": rng.normal(size=1200), "z": z})
    data = data.assign(pair=np.arange(1200) // 2, y=z * rng.normal(1 + data["old"]))
    roles = {"outcome": "y", "treatment": "z", "covariates": ["old", "bmi"]}
    table = analyze(data, **roles, matched_set="pair", effect="shift").subgroups
    assert table["estimate"].tolist() == pytest.approx([1, 2], abs=0.2)
    assert table["estimate"].between(table["ci_low"], table["ci_high"]).all()


def test_the_contrasts_of_a_planned_cut_name_their_covariate():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"age": rng.normal(50, 15, 300), "z": np.arange(300) % 2})
    data["y"] = rng.normal(size=300)
    result = analyze(data, outcome="y", treatment="z", subgroups=["age:40:60"], randomized=True)
    assert result.splits["covariate"].tolist() == ["age"] * 3
