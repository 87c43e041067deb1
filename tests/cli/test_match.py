"""`effmod match`, and `effmod discover --match`."""

import csv
from pathlib import Path

import joblib
import numpy as np
import openpyxl
import pandas as pd
import pytest

from effmod import OptimalMatcher, read_table
from tests.cli.running import COHORT, DISCOVER_MATCH, MATCH, json_of, refusal, run, save, text_of

THEN = "discover {} --outcome y --treatment z --matched-set matched_set"


def sets_by_id(line=MATCH):
    run(f"{line} --output out.csv")
    return read_table("out.csv").set_index("id")["matched_set"].sort_index().astype(float)


def result(line):
    found = json_of(line)
    return {key: found[key] for key in found if key not in ("matching", "balance", "notes")}


def test_the_sets_are_the_matchers():
    save(COHORT)
    options = "--exact Region --caliper propensity=0.3,AGE=0.1 --controls 2"
    matcher = OptimalMatcher(
        exact=["region"],
        caliper={"propensity": 0.3, "age": 0.1},
        n_controls=2,
        distance="rank_mahalanobis",
    )
    people = COHORT.set_index("id")
    expected = matcher.fit_predict(people[["age", "region", "smoker"]], people["z"]).astype(float)
    # A column in --exact or --caliper need not be listed again.
    line = (
        f"match study.csv --treatment z --covariates smoker {options} --distance rank_mahalanobis"
    )
    np.testing.assert_array_equal(sets_by_id(line), expected)
    printed = text_of(f"{line} --output out.csv")
    assert all(note in printed for note in matcher.notes_)
    assert "region = Zürich" in printed


@pytest.mark.parametrize(
    ("suffix", "options"),
    [("csv", ""), ("tsv", "--caliper age=0.1"), ("xlsx", "--exact region"), ("parquet", "")],
)
def test_two_steps_give_the_result_of_one(suffix, options):
    save(COHORT)
    run(f"{MATCH} {options} --output out.{suffix}")
    then = f"{THEN.format(f'out.{suffix}')} --gamma 1"
    assert result(then) == result(f"{DISCOVER_MATCH} {options} --gamma 1")
    assert "Covariates used: 'age', 'region', 'smoker'." in text_of(then)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_thousands_points_keep_their_value_in_the_copy(suffix):
    pay = np.arange(len(COHORT)) + 1001
    save(COHORT.assign(pay=[f"{n:,}".replace(",", ".") for n in pay]), sep=";", decimal=",")
    run(f"{MATCH} --output out.{suffix}")
    assert read_table(f"out.{suffix}")["pay"].tolist() == pay.tolist()


def test_an_ambiguous_column_is_not_settled_by_copying_it():
    save(COHORT.assign(y=[f"1.{n:03}" for n in COHORT.index]), sep=";")
    assert "--decimal" in refusal(f"{MATCH} --output out.csv")
    run(f"{MATCH} --output out.csv --decimal ,")
    assert read_table("out.csv")["y"][1] == 1001


def test_full_matching_keeps_the_treated_whom_pairs_leave_out():
    cohort = COHORT.assign(z=1 - COHORT["z"])
    save(cohort)
    assert "Full matching (--controls full)" in " ".join(json_of(DISCOVER_MATCH)["notes"])
    assert "Full matching (--controls full)" in text_of(f"{MATCH} --output out.csv")
    options = "--controls full --max-set-size 6 --exact smoker --caliper age=9units"
    matcher = OptimalMatcher(
        n_controls="full", max_set_size=6, exact="smoker", caliper={"age": "9 units"}
    )
    people = cohort.set_index("id")
    expected = matcher.fit_predict(people[["age", "region", "smoker"]], people["z"]).astype(float)
    assert expected.notna().all()
    with joblib.parallel_config(backend="threading"):
        np.testing.assert_array_equal(sets_by_id(f"{MATCH} {options} --jobs 2"), expected)
    found = json_of(f"{DISCOVER_MATCH} {options} --gamma 1")
    assert (found["n_sets"], found["matching"]["caliper_units"]) == (matcher.n_sets_, {"age": 9})


def test_a_covariate_that_separates_the_groups_is_named():
    save(COHORT.assign(dose=COHORT["age"].where(COHORT["z"] == 1)))
    message = refusal(f"{DISCOVER_MATCH} --covariates dose --caliper propensity=0.2")
    assert "'dose' separates" in message
    assert "Widen" not in message


def test_outcomes_play_no_part_in_the_matching():
    save(COHORT)
    clean = json_of(DISCOVER_MATCH)
    gaps = COHORT.index[COHORT["z"] == 1][:3]
    save(COHORT.assign(y=(-COHORT["y"]).drop(gaps)))
    assert "missing or infinite in 3 rows" in refusal(DISCOVER_MATCH)
    found = json_of(f"{DISCOVER_MATCH} --drop-missing")
    assert (found["balance"], found["n_sets"]) == (clean["balance"], clean["n_sets"] - 3)
    assert "Left out 3 rows in which the outcome 'y' is missing or infinite." in found["notes"]
    run(f"{MATCH} --output out.csv")
    two_steps = result(f"{THEN.format('out.csv')} --drop-missing")
    assert two_steps == result(f"{DISCOVER_MATCH} --drop-missing")


def test_the_outcome_is_never_matched_on():
    save(COHORT)
    default = text_of("discover study.csv --outcome y --treatment z --match")
    assert "Covariates used: 'age', 'region', 'smoker'." in default
    assert "before and after matching" in default
    assert "controls not needed for any set" in default
    assert "'y' is the outcome" in refusal(f"{DISCOVER_MATCH} --caliper y=1")


@pytest.mark.parametrize(
    ("name", "option"), [("id", ""), ("row_names", ""), ("who", "--id who")], ids=str
)
def test_with_ids_the_order_of_rows_and_columns_does_not_matter(name, option):
    cohort, line = COHORT.rename(columns={"id": name}), f"{DISCOVER_MATCH} {option} --gamma 1"
    save(cohort)
    expected = json_of(line)
    save(cohort.sample(frac=1, random_state=0).iloc[:, ::-1])
    assert json_of(line) == expected


def test_without_ids_only_identical_subjects_depend_on_the_order_and_a_note_says_so():
    distinct = COHORT.drop(columns="id").drop_duplicates(["age", "region", "smoker", "z"])
    save(distinct)
    assert "order of the rows" not in text_of(DISCOVER_MATCH)
    expected = result(DISCOVER_MATCH)
    save(distinct[::-1])
    assert result(DISCOVER_MATCH) == expected
    save(COHORT.drop(columns="id"))
    assert "order of the rows" in text_of(f"{MATCH} --output out.csv")


def test_cells_are_copied_as_they_were_and_every_row_stays():
    cohort = COHORT.assign(dose="1.50", lab=np.resize(["3", "<0.1", "4", "NA", " M"], len(COHORT)))
    save(cohort.assign(z=cohort["z"].where(cohort.index > 0).astype("Int64")))
    assert "Left out 1 row in which" in text_of(f"{MATCH} --drop-missing --output out.csv")
    before, after = (
        pd.read_csv(name, dtype=str, keep_default_na=False) for name in ("study.csv", "out.csv")
    )
    before["lab"] = before["lab"].str.strip()
    pd.testing.assert_frame_equal(after.drop(columns="matched_set"), before)
    assert after["matched_set"][0] == ""


def test_no_live_formulas():
    save(COHORT.assign(**{"=1+1": "=2+2"}))
    run(f"{MATCH} --output out.csv")
    with open("out.csv", encoding="utf-8") as file:
        assert not [cell for row in csv.reader(file) for cell in row if cell.startswith("=")]
    assert read_table("out.csv")["=1+1"][0] == "=2+2"
    run(f"{MATCH} --output out.xlsx")
    cells = [cell for row in openpyxl.load_workbook("out.xlsx").active for cell in row]
    assert {cell.data_type for cell in cells if cell.value in ("=1+1", "=2+2")} == {"s"}


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"Matched_Set": 1}, "", "already has a column 'matched_set'"),
        ({"smoker": COHORT["z"]}, "--exact smoker", "No one could be matched"),
        ({"id": "7"}, "--id id", "Each person must have one row"),
        ({"age": COHORT["age"].where(COHORT.index != 3, np.inf)}, "", "row 5 of the file"),
        ({}, "--exact regoin", "Did you mean 'region'?"),
        ({}, "--caliper region=1", "List it in --exact"),
        ({}, "--caliper age=1,Age=2", "twice"),
        ({}, "--controls 0", "--controls must be"),
    ],
)
def test_a_failed_match_leaves_the_old_output_whole(change, options, message):
    save(COHORT.assign(**change))
    Path("out.csv").write_text("old")
    assert message in refusal(f"{MATCH} {options} --output out.csv")
    assert Path("out.csv").read_text() == "old"
