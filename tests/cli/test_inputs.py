"""What users bring gives the result of its clean form, or one plain message."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

from tests.cli.running import DISCOVER, PAIRS, ROLES, SUBMAX, json_of, refusal, run, save, text_of

CSV = PAIRS.to_csv(index=False, lineterminator="\n")
QUICK = f"{DISCOVER} --gamma 1"


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    path = save(PAIRS, tmp_path_factory.mktemp("clean") / "study.csv")
    found = json_of(f"discover '{path}' {ROLES} --gamma 1")
    assert found["reject"]
    assert "Zürich" in found["subgroups"][0]["name"] + found["subgroups"][1]["name"]
    return found


def grouped(thousands, decimal, sep):
    marks = str.maketrans({",": thousands, ".": decimal})
    y = [f"{value:,}".translate(marks) for value in PAIRS["y"]]
    return PAIRS.assign(y=y).to_csv(index=False, sep=sep)


def recoded(treated, control):
    return PAIRS.assign(z=np.where(PAIRS["z"], treated, control)).to_csv(index=False)


TEXTS = {
    "utf-8 mark": CSV.encode("utf-8-sig"),
    "utf-16 tabs": CSV.replace(",", "\t").encode("utf-16"),
    "cp1252": CSV.encode("cp1252"),
    "decimal commas": PAIRS.to_csv(index=False, sep=";", decimal=","),
    "thousands commas": grouped(",", ".", ","),
    "thousands points": grouped(".", ",", ";"),
    "crlf and blank rows": CSV.replace("\n", "\r\n\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "title": "Table 1, matched\n\n" + CSV,
    "row names": PAIRS.to_csv(),
    "shuffled": PAIRS.sample(frac=1, random_state=0).iloc[:, ::-1].to_csv(index=False),
    "spellings": CSV.replace("Bern", "bern", 3).replace("Genève", "Genève ", 5),
    "bookkeeping": PAIRS.assign(
        **dict.fromkeys(["distance", "_pscore", "_PS_"], PAIRS["y"]), id=PAIRS.index, weights=1
    ).to_csv(index=False),
    "booleans": recoded("TRUE", "FALSE"),
    "yes and no": recoded("Yes", "no"),
    "Y and N": recoded("Y", "N"),
    "treated and control": recoded("TREATED", "Control"),
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_forms_give_the_same_json(clean, form):
    text = TEXTS[form]
    Path("study.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    assert json_of(QUICK) == clean


OBJECTS = PAIRS.astype({"subclass": object, "region": object})
WRITERS = {
    "xlsx": lambda name: PAIRS.to_excel(name, index=False),
    "parquet": lambda name: PAIRS.to_parquet(name),
    "dta": lambda name: OBJECTS.to_stata(name, version=118, write_index=False),
    "xpt": lambda name: pyreadstat.write_xport(OBJECTS, name),
    "sav": lambda name: pyreadstat.write_sav(OBJECTS, name),
    "rds": lambda name: rdata.write_rds(name, OBJECTS),
    "rda": lambda name: rdata.write_rda(name, {"study": OBJECTS}),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_binary_formats_give_the_same_json(clean, suffix):
    WRITERS[suffix](f"study.{suffix}")
    assert json_of(QUICK.replace(".csv", f".{suffix}")) == clean


def test_files_from_other_programs_give_the_same_json():
    folder = Path(__file__).parents[1] / "files" / "samples"
    first, *others = (
        json_of(f"submax '{folder}/study.{suffix}' {ROLES} --subgroups smoker --gamma 1")
        for suffix in ("csv", "sas7bdat", "xls", "rds")
    )
    assert first["n_sets"] == 4  # 1.1, 1.10, 007 and 7
    assert others == [first] * 3


def test_options_for_reading(clean):
    save(PAIRS, sep=";", decimal=",", encoding="cp850")
    assert json_of(f"{QUICK} --encoding cp850 --decimal ,") == clean
    with pd.ExcelWriter("study.xlsx") as book:
        PAIRS[:8].to_excel(book, sheet_name="pilot")
        PAIRS.to_excel(book, sheet_name="main")
    line = QUICK.replace(".csv", ".xlsx")
    assert "--sheet" in refusal(line)
    assert json_of(f"{line} --sheet main") == clean
    assert "Leave out --encoding" in refusal(f"{line} --sheet main --encoding cp850")


def test_an_unclear_treatment_is_named(clean):
    Path("study.csv").write_text(recoded(1, 2), encoding="utf-8")
    assert "which is treated? Name it with --treated" in refusal(QUICK)
    assert json_of(f"{QUICK} --treated 1") == clean


def test_names_in_another_case_or_with_commas_and_spaces(clean):
    save(PAIRS.rename(columns={"age": "age, in years", "smoker": "has smoked"}))
    line = "discover study.csv --outcome ' Y' --treatment Z --matched-set SUBCLASS --gamma 1"
    found = json_of(f"""{line} --covariates '"age, in years", has smoked' --covariates Region""")
    assert found == clean


def test_labels_are_text_whatever_their_column_is_called():
    labels = np.repeat([f"1.{n}" for n in range(1, 241)], 2)
    save(PAIRS.assign(subclass=labels).rename(columns={"subclass": "g"}))
    assert json_of(QUICK.replace("subclass", "g"))["n_sets"] == 240


def with_rows(*rows):
    extra = [{"age": 30, "region": "Bern", "smoker": 0, "y": 1.0} | row for row in rows]
    save(pd.DataFrame([*PAIRS.to_dict("records"), *extra]))


@pytest.mark.parametrize(
    ("rows", "option", "message", "count"),
    [
        ([{"subclass": s, "z": 0} for s in ("NA", "", ".", "1.NA")], "", "", "4 rows with no"),
        ([{"subclass": "999", "z": 1}], "--drop-incomplete", "'999'", "1 set with no treated"),
        ([{"subclass": "1", "z": 0, "y": None}], "--drop-missing", "row 482 of", "1 row in which"),
        ([{"subclass": "1", "z": 0, "y": np.inf}], "--drop-missing", "in 1 row", "1 row in which"),
    ],
)
def test_what_is_left_out_is_counted(clean, rows, option, message, count):
    with_rows(*rows)
    if option:
        assert message in refusal(QUICK)
        assert option in refusal(SUBMAX)
    found = json_of(f"{QUICK} {option}")
    assert found | {"notes": []} == clean | {"notes": []}
    assert found["notes"][0].startswith(f"Left out {count}")
    assert text_of(f"{QUICK} {option}").count(f"Left out {count}") == 1


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([{"subclass": "1", "z": z} for z in (1, 0, 0)], "several treated and several controls"),
        ([{"subclass": "1", "z": 0, "age": "forty"}], "row 482 has 'forty'"),
    ],
)
def test_faulty_rows(rows, message):
    with_rows(*rows)
    assert message in refusal(QUICK)


def test_a_fault_in_a_column_that_is_not_needed_does_not_matter(clean):
    save(PAIRS.assign(bmi=["unknown", *range(len(PAIRS) - 1)]))
    assert json_of(f"{QUICK} --covariates age,region,smoker") == clean


def test_a_reused_control():
    who = PAIRS.index.where(PAIRS.index != 3, 1)
    save(PAIRS.assign(who=who))
    assert "reused" in refusal(f"{SUBMAX} --id who")
    save(PAIRS.assign(id=who))
    assert "--id none" in refusal(f"{QUICK} --covariates region")
    assert json_of(f"{QUICK} --id none")["n_sets"] == 240


def test_psmatch2_needs_no_set_column(clean):
    number = PAIRS["subclass"].astype(int) + 1000 * (1 - PAIRS["z"])
    stata = PAIRS.drop(columns="subclass").assign(
        _id=number, _n1=(number + 1000).where(PAIRS["z"] == 1), _pscore=0.5, _y=PAIRS["y"]
    )
    save(stata)
    line = "discover study.csv --outcome y --treatment z --gamma 1"
    assert json_of(line) == json_of(f"{line} --covariates age,region,smoker") == clean
    assert json_of(f"{line.replace('discover', 'submax')} --subgroups smoker")["n_sets"] == 240
    save(stata.replace({"_n1": {1002: 1001}}))
    assert "reused" in refusal(line)


def test_the_columns_used_are_printed_with_a_reminder():
    save(PAIRS.assign(weights=1))
    reminder = "Covariates used: 'age', 'region', 'smoker'. Each must have been measured before"
    assert reminder in text_of(QUICK)
    assert reminder in run(f"{QUICK} --json").stderr
    save(PAIRS[["subclass", "z", "y"]].assign(weights=1))
    assert "No column can serve as a covariate" in refusal(QUICK)


def test_a_named_covariate_with_no_values_gets_a_note():
    save(PAIRS.assign(bmi=np.nan))
    assert "no values in 'bmi'" in text_of(f"{QUICK} --covariates bmi,region")


def test_missing_covariates_and_many_levels():
    zip_codes = [f"z{n % 300}" for n in range(len(PAIRS))]
    save(PAIRS.assign(region=PAIRS["region"].replace("Zürich", np.nan), zip=zip_codes))
    found = json_of(QUICK)
    assert found["reject"]
    assert found["subgroups"][1]["name"] == "region not in {Bern, Genève} or missing"


def test_equal_differences_and_repeated_subgroups_get_a_note():
    save(PAIRS.assign(y=5 * PAIRS["z"], region=PAIRS["smoker"]))
    assert "No subgroups were found" in text_of(DISCOVER)
    found = json_of(f"{SUBMAX} --null constant_effect")
    assert not found["reject"]
    assert "All the differences are equal" in " ".join(found["notes"])
    assert "counted once" in " ".join(found["notes"])


def test_too_few_sets():
    save(PAIRS[:60])
    assert "Too few sets to split" in refusal(DISCOVER)
    assert "--min-sets-leaf" in refusal(DISCOVER)
