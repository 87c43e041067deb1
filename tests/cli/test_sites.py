"""Sites, sampling weights and person-time, from a file."""

import json

import numpy as np
import pandas as pd
import pytest

from effmod import InputError, SubmaxTree, prepare_study
from tests.cli.running import COHORT, PAIRS, ROLES, invoke, save
from tests.estimators import test_uneven_sets as uneven
from tests.studies import STUDIES

PEOPLE = "study.csv --outcome y --treatment z"


def result(line):
    done = invoke(f"{line} --json")
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout)


def warned(found):
    return {one["kind"]: one["message"] for one in found["warnings"]}


def error(line):
    done = invoke(line)
    assert done.exit_code == 2
    return done.stderr


def schools(whole):
    rng, school = np.random.default_rng(0), np.arange(1200) // 40
    z = school % 2 if whole else np.arange(1200) % 2
    table = pd.DataFrame({"school_id": 101 + school, "z": z, "urban": school // 2 % 2})
    table["pretest"] = rng.normal(50, 10, 1200).round()
    effect = 0 if whole else z * (4 * table["urban"] + rng.normal(0, 6, 30)[school])
    y = table["pretest"] / 2 + rng.normal(0, 5, 30)[school] + effect + rng.normal(0, 4, 1200)
    return table.assign(y=y.round(1))


def survey():
    """As MatchIt exports it: its `weights` are the matching's own times the survey's."""
    rng, poor = np.random.default_rng(0), np.arange(1600) // 2 % 2
    weight, z = np.where(poor, 1000, 9000) * rng.uniform(0.8, 1.2, 1600), np.arange(1600) % 2
    table = pd.DataFrame({"age": rng.integers(20, 80, 1600), "poor": poor, "final": weight.round()})
    y = (5 * poor * z + rng.normal(size=1600)).round(2)
    return table.assign(z=z, y=y, weights=table["final"] / 5000, subclass=np.arange(1600) // 2)


def follow_up():
    rng, z = np.random.default_rng(0), np.arange(2000) % 2
    age = rng.integers(50, 90, 1000).repeat(2)
    years = (rng.uniform(1, 5, 2000) / (1 + 2 * z * (age > 70))).round(2)
    counts = {"person_years": years, "y": rng.poisson(0.8 * years)}
    return pd.DataFrame({"pair": np.arange(2000) // 2, "z": z, "age": age, **counts})


def test_whole_schools_that_were_treated_are_noticed():
    save(schools(whole=True))
    for line in (f"discover {PEOPLE} --match", f"tree {PEOPLE} --match --covariates urban,pretest"):
        text = warned(result(line))["undeclared_cluster"]
        assert "'school_id'" in text
        assert text.endswith("--cluster.")
        found = result(f"{line} --cluster school_id")
        assert "undeclared_cluster" not in warned(found)
        assert found["design"] == ["cluster"]
    assert (found["n_clusters"], found["reject"]) == (30, False)
    for option in ("--id", "--exact"):
        assert "--cluster" in error(f"discover {PEOPLE} --match {option} school_id")


def test_a_split_on_a_schools_own_covariate_is_noticed():
    save(schools(whole=False))
    for command in ("tree", "submax --subgroups urban"):
        line = f"{command} {PEOPLE} --match --exact school_id --covariates urban,pretest"
        assert (
            "'urban' is constant within each of the 30 levels of 'school_id'"
            in (warned(result(line))["undeclared_cluster"])
        )
        assert warned(result(f"{line} --cluster school_id")) == {}


def test_survey_weights_are_used_or_noticed():
    save(survey())
    line = f"tree {PEOPLE} --matched-set subclass --covariates age,poor --effect difference"
    silent, weighted = result(line), result(f"{line} --weights final")
    assert silent["overall"]["estimate"] == pytest.approx(2.5, abs=0.15)
    assert weighted["overall"]["estimate"] == pytest.approx(0.5, abs=0.15)
    assert "not the matching's own" in warned(silent)["undeclared_weights"]
    assert warned(weighted) == {}
    by_default = result(f"discover {PEOPLE} --matched-set subclass")
    assert "those in 'final'" in warned(by_default)["undeclared_weights"]


def test_a_weight_is_never_a_default_covariate():
    table, roles = survey(), {"outcome": "y", "treatment": "z", "matched_set": "subclass"}
    for own in (table, table.rename(columns={"final": "svy_wt"}).drop(columns="weights")):
        study = prepare_study(own, **roles)
        assert study.covariate_names == ("age", "poor")
        assert any("sampling_weight=" in note for note in study.notes)


def test_rows_that_are_counts_are_refused():
    cells = pd.MultiIndex.from_product(
        [["F", "M"], [40, 60], [0, 1], [0, 1]], names=["sex", "age", "z", "y"]
    )
    save(cells.to_frame(index=False).assign(Freq=np.arange(16) * 7 % 40 + 3))
    for options in ("", "--covariates sex"):
        assert "Expand the rows" in error(f"discover {PEOPLE} --match {options}")


def test_person_time_gives_a_rate_ratio():
    save(follow_up())
    line = f"tree {PEOPLE} --matched-set pair --covariates age --effect ratio"
    silent, rates = result(line), result(f"{line} --exposure person_years")
    assert (silent["reject"], rates["reject"]) == (True, False)
    assert rates["overall"]["ci_low"] < 1 < rates["overall"]["ci_high"]
    as_event = "submax study.csv --outcome person_years --event y --treatment z --matched-set pair"
    assert "--exposure" in error(as_event)


def test_the_commands_give_pythons_numbers_with_a_row_per_person_or_per_set():
    table = follow_up().assign(
        site=lambda rows: rows["pair"] // 25, w=lambda rows: rows["age"] / 50
    )
    wide = table.pivot(
        index=["age", "site", "w", "pair"], columns="z", values=["y", "person_years"]
    )
    wide = wide.set_axis(["yc", "yt", "pc", "pt"], axis=1).reset_index().sort_values("pair")
    study = prepare_study(
        wide, outcome=["yt", "yc"], exposure=["pt", "pc"], cluster="site", sampling_weight="w"
    )
    assert study.covariate_names == ("age",)
    design = {name: getattr(study, name) for name in ("cluster", "sampling_weight", "exposure")}
    expected = SubmaxTree().fit(study.X[["age"]], study.y, **design).overall_effect()
    for own, roles in (
        (table, "--outcome y --treatment z --matched-set pair --exposure person_years"),
        (wide, "--outcome yt,yc --exposure pt,pc"),
    ):
        save(own)
        found = result(f"tree study.csv {roles} --covariates age --cluster site --weights w")
        assert found["overall"]["ci_low"] == pytest.approx(expected["ci_low"])


@pytest.mark.parametrize(
    ("column", "value", "option", "message"),
    [
        ("site", np.nan, "--cluster site", "cluster 'site' is missing in 1 row"),
        ("w", -1, "--weights w", "sampling weight 'w' is negative in 1 row"),
        ("w", np.nan, "--weights w", "sampling weight 'w' is missing"),
        ("w", "heavy", "--weights w", "row 7 has 'heavy'"),
        ("w", 0, "--exposure w", "exposure 'w' is not above 0"),
        ("w", 1, "--weights w --scores huber", "take no --weights"),
        ("w", 1, "--cluster z", "both the treatment and the cluster"),
    ],
)
def test_bad_values_are_named(column, value, option, message):
    table = follow_up().assign(site=lambda rows: rows["pair"] // 25, w=1.0).astype(object)
    table.loc[5, column] = value
    save(table)
    line = f"submax {PEOPLE} --matched-set pair {option}"
    assert message in error(line)
    if "missing" in message:
        assert result(f"{line} --drop-missing")["n_sets"] == 999


def test_a_weight_cannot_be_a_covariate_too():
    with pytest.raises(InputError, match="is the sampling weight"):
        prepare_study(
            survey(), outcome="y", treatment="z", sampling_weight="final", covariates=["final"]
        )


def test_ordinary_files_get_no_caution():
    for table, line in (
        (PAIRS, f"discover study.csv {ROLES}"),
        (COHORT, f"discover {PEOPLE} --match"),
    ):
        save(table)
        assert not [kind for kind in warned(result(line)) if kind.startswith("undeclared")]


@pytest.mark.parametrize(
    ("name", "options", "kinds"),
    [
        ("schools", "--outcome y --treatment z --match", {"undeclared_cluster"}),
        (
            "survey_matched",
            "--outcome y --treatment z --matched-set subclass",
            {"undeclared_weights"},
        ),
        (
            "survey_matched",
            "--outcome y --treatment z --matched-set subclass --weights svy_wt",
            set(),
        ),
    ],
)
def test_the_shared_cases(name, options, kinds):
    if not (path := STUDIES.parent / "cases" / f"{name}.csv").exists():
        pytest.skip(f"{name}.csv is not distributed with effmod")
    assert {
        kind for kind in warned(result(f"discover {path} {options}")) if "undeclared" in kind
    } == kinds


def test_a_wide_file_with_exposure_can_be_adjusted_as_its_caution_says():
    X, y, design, truth = uneven.study("visits")
    columns = np.column_stack([y, design["exposure"]]).T
    save(X.assign(**dict(zip(["yt", "yc", "et", "ec"], columns, strict=True))))
    line = "submax study.csv --outcome yt,yc --exposure et,ec --subgroups male"
    assert "Adjust for them with --covariates. " in " ".join(invoke(line).stdout.split())
    found = result(f"{line} --covariates male,old")
    assert "not_adjusted" not in warned(found)
    assert found["overall"]["ci_low"] < truth < found["overall"]["ci_high"]
