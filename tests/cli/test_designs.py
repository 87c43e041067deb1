"""Every design through the commands, and what the commands hand to `fit`."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest

from effmod import SubmaxTest
from effmod.cli._terminal import command_line
from effmod.estimators._sample import Sample
from tests.cli.running import (
    COHORT,
    DISCOVER,
    DISCOVER_MATCH,
    MATCH,
    PAIRS,
    ROLES,
    SUBMAX,
    UNNAMED,
    json_of,
    refusal,
    run,
    save,
    whole_json_of,
)
from tests.studies import study_path

PEOPLE = "study.csv --outcome y --treatment z"
TREATED, CONTROLS = (PAIRS[PAIRS["z"] == z].reset_index(drop=True) for z in (1, 0))


def figures(line):
    found = json_of(f"{line} --gamma 1")
    return [found[key] for key in ("n_sets", "pvalue", "statistic", "sensitivity_value")]


def test_other_layouts_of_the_same_pairs_give_the_same_test():
    save(PAIRS)
    expected = figures(SUBMAX)
    save(PAIRS.assign(mate=(PAIRS.index ^ 1) + 1))
    for design in ("--partner mate", "--strata subclass", "--matched-set subclass --merge-reused"):
        found = figures(f"submax {PEOPLE} {design} --subgroups region,smoker --id none")
        assert found == pytest.approx(expected)
    wide = TREATED[["age", "region", "smoker", "y"]].assign(c=CONTROLS["y"])
    save(wide.assign(delta=(wide["y"] - wide["c"]).round(2)))
    for layout in ("--outcome y,c", "--differences delta"):
        found = figures(f"submax study.csv {layout} --subgroups region,smoker")
        assert found == pytest.approx(expected)
        assert json_of(f"discover study.csv {layout} --covariates region --gamma 1")["reject"]


def test_strata_may_be_the_subgroups_and_the_result_says_whom_it_describes():
    save(COHORT.assign(region=COHORT["region"].where(COHORT.index > 9, "BERN")))
    found = json_of(f"submax {PEOPLE} --strata region --subgroups region --gamma 1")
    assert found["n_sets"] == COHORT["z"].sum()
    assert found["notes"][0].startswith("Estimates describe the treated: 3 strata")
    assert sum(subgroup["n_sets"] for subgroup in found["subgroups"][1:]) == found["n_sets"]
    assert json_of(f"submax {PEOPLE} --strata region --gamma 1")["n_sets"] == found["n_sets"]


def test_submax_with_no_subgroups_tests_everyone():
    save(PAIRS)
    found = json_of(f"submax study.csv {ROLES} --gamma 1,2")
    test = SubmaxTest(null="no_effect").fit(np.ones((240, 1)), TREATED["y"] - CONTROLS["y"])
    assert [subgroup["name"] for subgroup in found["subgroups"]] == ["everyone"]
    assert found["sensitivity_value"] == pytest.approx(test.sensitivity_value())


def test_cut_points():
    age = PAIRS["age"].where(PAIRS["age"] != 25)
    save(PAIRS.assign(age=age, **{"ratio 1:2": PAIRS["smoker"]}))
    line = f"submax study.csv {ROLES} --gamma 1 --subgroups"
    found = {
        s["name"]: s["n_sets"] for s in json_of(f"{line} 'Age:40:60.5,ratio 1:2'")["subgroups"]
    }
    age = age[::2]
    assert list(found.items())[1:-1] == [
        ("age ≤ 40", (age <= 40).sum()),
        ("40 < age ≤ 60.5", age.between(41, 60).sum()),
        ("age > 60.5", (age > 60).sum()),
        ("age is missing", age.isna().sum()),
        ("ratio 1:2 = 0", (TREATED["smoker"] == 0).sum()),
    ]
    for item, message in [
        ("age:60:40", "must rise"),
        ("age:99", "No one in the sets has age > 99"),
        ("region:1", "need numbers"),
        ("y:0", "is the outcome"),
        ("age", "Give cut points, as in --subgroups age:"),
    ]:
        assert message in refusal(f"{line} {item}")


def test_submax_matches_exactly_on_its_subgroups():
    save(COHORT.assign(old=COHORT["age"] > 45))
    run(f"{MATCH} --exact region,old --output out.csv")
    subgroups = "--subgroups region,age:45 --covariates smoker"
    then = f"submax out.csv --outcome y --treatment z --matched-set matched_set {subgroups}"
    assert figures(f"submax {PEOPLE} --match {subgroups}") == figures(then)


@pytest.fixture
def handed(monkeypatch):
    """The arguments of each fit, as a table."""
    tables = []

    def read(X, y, *settings, original=Sample.of, **roles):
        tables.append(X.assign(y=y, z=roles["treatment"], set=roles["matched_set"].astype(float)))
        return original(X, y, *settings, **roles)

    monkeypatch.setattr(Sample, "of", read)
    return tables


def test_the_unmatched_reach_fit_alike_in_one_step_and_in_two(handed):
    arms = np.where(COHORT.index % 20 == 0, "C", np.where(COHORT["z"], "A", "B"))
    cohort, options = COHORT.assign(z=arms), "--treated A --control B"
    save(cohort)
    run(f"{MATCH} {options} --output out.csv")
    sets = pd.read_csv("out.csv")["matched_set"]
    faulty = cohort.index[sets.isna() & (arms == "B")][:2]
    cohort.loc[faulty, "y"] = [np.nan, np.inf]
    save(cohort)
    save(cohort.assign(matched_set=sets), "out.csv")
    one = json_of(f"{DISCOVER_MATCH} {options} --gamma 1")
    then = "discover out.csv --outcome y --treatment z --matched-set matched_set --treated A"
    two = json_of(f"{then} --gamma 1")
    pd.testing.assert_frame_equal(*handed)
    assert handed[0]["y"].tolist() == cohort["y"][arms != "C"].drop(faulty).tolist()
    assert handed[0]["set"].count() == sets.count() < len(handed[0])
    for found in (one, two):
        counts = [int(note.split()[2]) for note in found["notes"] if note.startswith("Left out")]
        assert sum(counts) == sets.isna().sum()


def test_faulty_unmatched_rows_are_passed_over_and_counted_once(handed):
    pairs = PAIRS.assign(id=PAIRS.index, y=1 * (PAIRS["y"] > 3000))
    faults = [{}, {"age": np.inf}, {"z": 7}, {"z": None}, {"y": 9}, {"y": None}, {"id": 3}]
    spare = {"age": 30, "region": "Chur", "smoker": 0, "z": 0, "y": 1}
    rows = [spare | {"id": 900 + k} | fault for k, fault in enumerate(faults)]
    save(pd.DataFrame([*pairs.to_dict("records"), *rows]))
    notes = json_of(f"{DISCOVER} --gamma 1")["notes"]
    assert [note for note in notes if "Left out" in note] == [
        "Left out 7 rows with no matched set."
    ]
    assert (len(handed[0]), handed[0]["set"].count()) == (481, 480)


@pytest.mark.parametrize("suffix", ["csv", "dta", "parquet"])
def test_telling_columns_are_read_even_when_others_are_named(suffix):
    def line_for(table, command="submax", columns="--subgroups smoker"):
        table = table[["subclass", "smoker", "z", "y", table.columns[-1]]].astype({"subclass": int})
        table = table.reset_index(drop=True)
        getattr(table, f"to_{suffix.replace('dta', 'stata')}")(f"study.{suffix}")
        return f"{command} study.{suffix} {ROLES} {columns}"

    expected = figures(line_for(PAIRS.assign(cem_matched=1)))
    pruned = pd.concat([PAIRS, CONTROLS.assign(y=0.0)]).assign(cem_matched=[1] * 480 + [0] * 240)
    assert figures(line_for(pruned)) == expected
    stacked = pd.concat([PAIRS.assign(_mi_m=k) for k in (1, 2)])
    assert "People repeat" in refusal(line_for(stacked, "discover", "--covariates smoker"))


def test_a_result_from_default_columns_says_so():
    save(PAIRS)
    assert whole_json_of(f"{DISCOVER} --gamma 1")["notes"][0].startswith(UNNAMED)
    assert UNNAMED not in run(f"{DISCOVER} --gamma 1 --covariates region").stdout
    save(COHORT)
    for command in ("discover", "submax"):
        assert UNNAMED in " ".join(whole_json_of(f"{command} {PEOPLE} --match --gamma 1")["notes"])
    save(COHORT.assign(later=COHORT["y"].round(-2)))
    assert "'later' all but gives away the outcome" in refusal(f"discover {PEOPLE} --match")


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_exact_matching_on_a_date(suffix):
    days = pd.Timestamp("2021-03-01") + pd.to_timedelta(COHORT.index % 6, "D")
    getattr(COHORT.assign(day=days), f"to_{suffix}")(f"study.{suffix}", index=False)
    run(f"{MATCH.replace('csv', suffix)} --exact day --output out.csv")
    assert set(pd.read_csv("out.csv").groupby("matched_set")["day"].nunique()) == {1}
    line = f"{DISCOVER_MATCH.replace('csv', suffix)} --covariates day"
    assert "--exact" in refusal(line)
    assert json_of(f"{line} --exact day --gamma 1")["matching"]["exact"] == ["day"]


def test_the_command_is_quoted_for_the_users_shell():
    words = ["effmod", r"C:\my data\a.csv", r"C:\b.csv", "a&b", 'age,"w, kg"', "it's", "a b\\", ""]
    expected = r'''effmod "C:\my data\a.csv" C:\b.csv "a&b" "age,""w, kg""" "it's" "a b\\" ""'''
    assert command_line(words, windows=True) == expected
    assert shlex.split(command_line(words, windows=False)) == words


@pytest.mark.parametrize("command", ["discover", "submax", "match"])
def test_help_has_every_option_under_a_heading_and_the_common_ones_first(command):
    text = run(f"{command} --help").stdout
    assert text.index("The study:") < text.index("--covariates A") < text.index("Matching:")
    assert text.partition("Other options:")[2].count("  -") == 1


YZ, LALONDE = "--outcome y --treatment z", "--outcome re78 --treatment treat"


def on_case(line):
    command, file, options = line.split(maxsplit=2)
    return f"{command} '{study_path(f'../cases/{file}')}' {options}"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"discover visits.csv {YZ} --match", "People repeat"),
        (f"discover mi_long.csv {YZ} --matched-set subclass", "People repeat"),
        (f"discover lalonde_reused.csv {LALONDE} --matched-set subclass", "--merge-reused"),
        (f"discover lalonde_weights.csv {LALONDE}", "get_matches()"),
        (f"discover teffects.dta {YZ} --matched-set match1", "--partner"),
        (f"discover treated_only.csv {YZ} --match --caliper propensity=0.2", "'dose'"),
        ("discover ../data/rhc.csv --outcome death_d30 --treatment rhc --match", "'survial_d30'"),
    ],
)
def test_exports_that_are_refused(line, message):
    assert message in refusal(on_case(line))


@pytest.mark.parametrize(
    ("line", "n_sets"),
    [
        (f"submax lalonde_reused.csv {LALONDE} --matched-set subclass --merge-reused", 73),
        (f"submax lalonde_cem.csv {LALONDE} --strata subclass", 50),
        (f"submax teffects.dta {YZ} --partner match1", 300),
        ("submax diffs.csv --differences delta", 300),
        ("submax ../data/tbmetaphase.csv --outcome HRZ,H2R2Z2.1,H2R2Z2.2", 15),
    ],
)
def test_exports_that_are_analysed(line, n_sets):
    assert json.loads(run(f"{on_case(line)} --gamma 1 --json").stdout)["n_sets"] == n_sets


def test_a_pruned_export_gives_the_result_of_its_clean_form():
    line = f"submax cem_k2k.dta {YZ} --matched-set cem_strata --subgroups sex"
    assert figures(on_case(line)) == figures(on_case(line.replace("k2k", "k2k_clean")))
