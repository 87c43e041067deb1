import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from effmod import InputError, prepare_study, read_table
from tests.studies import study_path

TABLE = pd.DataFrame(
    {
        "earnings": [5.0, 3, 8, 4, 6, 7, 2],
        "z": [1, 0, 1, 0, 1, 0, 0],
        "subclass": list("aabbccc"),
        "age": [30, 31, 40, 41, 50, 51, 52],
    },
    index=range(10, 17),
)


def prepare(table=TABLE, **options):
    names = {"outcome": "earnings", "treatment": "z", "matched_set": "subclass"}
    return prepare_study(table, **{**names, **options})


def test_names_resolve_despite_case_and_spaces():
    study = prepare(TABLE.rename(columns={"age": " Age"}), outcome="EARNINGS ", covariates="age")
    assert (study.outcome_name, study.covariate_names) == ("earnings", (" Age",))
    assert study.notes == ()


def test_an_exact_name_wins_and_an_ambiguous_one_is_refused():
    table = TABLE.assign(AGE=1)
    assert prepare(table, covariates=["AGE"]).covariate_names == ("AGE",)
    with pytest.raises(InputError, match="could mean any of 'age', 'AGE'"):
        prepare(table, covariates=["Age"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": "earnigs"}, "Did you mean 'earnings'"),
        ({"covariates": ["age", "Earnings"]}, "is the outcome"),
        ({"covariates": ["z"]}, "is the treatment"),
        ({"outcome": "z"}, "both the outcome and the treatment"),
        ({"matched_set": None, "matched": True}, "--matched-set.*perhaps 'subclass'"),
        ({"matched": False}, "not both"),
        ({"table": "study.csv"}, "takes a DataFrame"),
        ({"table": TABLE[["z", "z"]]}, "More than one column"),
        ({"table": TABLE.assign(z=1)}, "needs treated people and controls"),
        ({"table": TABLE.assign(subclass=None)}, "7 rows with no matched set"),
        ({"table": TABLE.assign(subclass=list("aaaabba"))}, "several treated and several controls"),
        ({"table": TABLE.assign(earnings=[1, 2, "x", 4, 5, 6, 7])}, "'x', first at index '12'"),
        ({"table": TABLE.assign(day="2020-01-31"), "covariates": ["day"]}, "holds dates"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        prepare(**options)


def test_bookkeeping_is_never_a_default_covariate():
    extra = ["weights", "distance", "_pscore", "_PS_", "_MatchID", "row_names", "Unnamed: 0", "X"]
    extra += ["id", "SEQN", "PatientID", "household_id", "_earnings", "_weight"]
    real = ["weight", "lipid", "medicaid", "_BMI5", "onset"]
    table = TABLE.assign(**dict.fromkeys(extra + real, range(1, 8)), day="31/01/2020", blank=np.nan)
    # Columns in proportion to a matching's weights would be taken for sampling weights.
    study = prepare(table.assign(weights=1, _weight=1))
    assert list(study.X) == ["age", *real]
    used, skipped = study.notes[0].split("Skipped")
    assert "'age', 'weight'" in used
    assert "before treatment" in used
    assert all(repr(name) in skipped for name in [*extra, "day", "blank"])


def test_many_levels_and_missing_covariates_are_kept_but_names_are_not():
    rows = np.arange(1200)
    table = pd.DataFrame({"earnings": rows, "z": rows % 2, "subclass": rows // 2})
    table["county"] = [None, *(f"c{i % 301}" for i in rows[1:])]
    table["name"] = [f"n{i}" for i in rows]
    pd.testing.assert_frame_equal(prepare(table).X, table[["county"]])


def test_an_unclear_treatment_is_named_by_an_option():
    table = TABLE.assign(z=2 - TABLE["z"])
    with pytest.raises(InputError, match=r"which is treated.*--treated"):
        prepare(table)
    assert prepare(table, treated="1").treatment.equals(TABLE["z"])


def test_a_yes_no_outcome_is_coded_with_a_note():
    study = prepare(TABLE.assign(earnings=["Yes", "no"] * 3 + ["no"]))
    assert study.y.tolist() == [1, 0, 1, 0, 1, 0, 0]
    assert "'no = 0', 'Yes = 1'" in study.notes[-1]


def test_unmatched_rows_are_counted_and_may_lack_values():
    table = TABLE.copy()
    table.loc[16] = [np.nan, np.nan, "1.NA", 1]
    study = prepare(table, covariates=[])
    assert study.rows.tolist() == list(range(6))
    assert study.notes == ("Left out 1 row with no matched set.",)


def test_missing_outcomes():
    table = TABLE.assign(earnings=[np.nan, 3, 8, 4, 6, np.inf, 2])
    with pytest.raises(InputError, match=r"2 rows, at index '10', '15'.*--drop-missing"):
        prepare(table, drop_incomplete=True)
    study = prepare(table, drop_missing=True, covariates=["age"])
    assert study.y.to_dict() == {12: 8, 13: 4, 14: 6, 16: 2}
    assert study.notes == (
        "Left out 2 rows in which the outcome 'earnings' is missing or infinite.",
        "Left out 1 set with no treated or no control member (1 more row): 'a'.",
    )


def test_incomplete_sets():
    with pytest.raises(InputError, match=r"'a'.*--drop-incomplete"):
        prepare(TABLE[1:], drop_missing=True)
    study = prepare(TABLE[1:], drop_incomplete=True)
    assert study.matched_set.tolist() == list("bbccc")
    assert "1 set with no treated or no control member (1 row)" in study.notes[-1]


@given(st.lists(st.sampled_from(["earnings", "z", "subclass", None]), min_size=5, max_size=5))
def test_dropping_agrees_with_a_plain_filter(gaps):
    table = TABLE.astype({"z": float})
    for row, name in zip(table.index[2:], gaps, strict=True):
        if name:
            table.loc[row, name] = np.nan
    expected = table.dropna().groupby("subclass").filter(lambda s: s["z"].nunique() == 2)
    study = prepare(table, drop_missing=True, drop_incomplete=True)
    assert study.X.index.tolist() == table.index[study.rows].tolist() == expected.index.tolist()


@pytest.mark.parametrize("name", ["id", "SEQN", "patient_id", "claim_id"])
def test_a_reused_control_is_found(name):
    table = TABLE.assign(**{name: range(7)})
    table.loc[13, ["earnings", "age", name]] = table.loc[11, ["earnings", "age", name]].tolist()
    with pytest.raises(InputError, match=r"repeats 1 id: '1'.*independent sets"):
        prepare(table)
    assert len(prepare(table, person_id=False).X) == 7


@pytest.mark.parametrize(("name", "option"), [("id", None), ("who", "WHO")])
def test_a_reused_control_is_refused_even_if_its_rows_differ(name, option):
    with pytest.raises(InputError, match="reused"):
        prepare(TABLE.assign(**{name: list("ABCBDEF")}), person_id=option)


@pytest.mark.parametrize(
    "column",
    [
        {"id": [1, 1, 2, 2, 3, 3, 3]},
        {"id": [1, 2, 1, 2, 1, 2, 3]},
        {"id": [1, 2, 3, None, 5, None, 7]},
        {"household_id": [1, 2, 3, 2, 4, 5, 6]},
    ],
)
def test_other_repeated_ids_are_not_reuse(column):
    assert prepare(TABLE.assign(**column), covariates=["age"]).notes == ()


def test_households_called_id_get_a_note():
    assert "not taken to identify" in prepare(TABLE.assign(id=[1, 2, 2, 3, 1, 4, 5])).notes[-1]


PSMATCH = (
    "y,t,age,_pscore,_id,_n1,_n2,_y\n1,0,30,.2,1,.,.,.\n2,0,31,.3,2,.,.,.\n3,0,32,.4,3,.,.,.\n"
)
PSMATCH += "4,0,33,.5,4,.,.,.\n5,1,34,.3,5,3,1,2\n6,1,35,.5,6,{},.,4\n7,1,36,.9,7,.,.,.\n"


def psmatch(tmp_path, neighbour, **options):
    (tmp_path / "a.csv").write_text(PSMATCH.format(neighbour))
    return prepare_study(read_table(tmp_path / "a.csv"), outcome="y", treatment="t", **options)


def test_psmatch2_sets(tmp_path):
    study = psmatch(tmp_path, "4.0")
    assert study.y.groupby(study.matched_set).agg(list).to_dict() == {"5": [1, 3, 5], "6": [4, 6]}
    assert list(study.X) == ["age"]
    assert "Left out 2 rows with no matched set." in study.notes
    assert psmatch(tmp_path, 99, drop_incomplete=True).y.tolist() == [1, 3, 5]
    assert psmatch(tmp_path, 1, matched=False).matched_set is None


@pytest.mark.parametrize(
    ("neighbour", "message"),
    [
        (1, "1 control reused.*'1'"),
        (99, "not in the table"),
        (7, "other treated"),
        ("x", "numbers"),
    ],
)
def test_psmatch2_faults(tmp_path, neighbour, message):
    with pytest.raises(InputError, match=message):
        psmatch(tmp_path, neighbour)


def test_a_cohort_keeps_the_link_to_its_rows():
    table = TABLE.assign(z=[1, 0, None, 0, 1, 0, 0]).set_axis([0] * 7)
    with pytest.raises(InputError, match="treatment 'z' is missing in 1 row"):
        prepare_study(table, treatment="z")
    study = prepare_study(table, treatment="z", covariates=["age"], drop_missing=True)
    assert (study.y, study.matched_set) == (None, None)
    assert study.rows.tolist() == [0, 1, 3, 4, 5, 6]
    with pytest.raises(InputError, match="Each person must have one row"):
        prepare_study(TABLE.assign(id=range(7)).iloc[[0, 1, 1]], treatment="z")


def test_polars_tables():
    table = pytest.importorskip("polars").DataFrame(TABLE.to_dict("list"))
    assert prepare(table).y.tolist() == TABLE["earnings"].tolist()


@pytest.mark.parametrize(
    ("file", "names", "n_sets", "covariates"),
    [
        ("nsw.csv", "re78 z id", 185, "age edu black hisp married nodegree re74 re75"),
        ("mercury.csv", "methylmercury fish mset", 397, "female black"),
        ("401k_matched.csv", "nettfa e401k subclass", 3267, "inc age fsize marr male pira"),
    ],
)
def test_real_studies(file, names, n_sets, covariates):
    outcome, treatment, sets = names.split()
    table = read_table(study_path(file))
    study = prepare_study(table, outcome=outcome, treatment=treatment, matched_set=sets)
    assert study.matched_set.nunique() == n_sets
    assert list(study.X) == covariates.split()
    plain = pd.read_csv(study_path(file), converters={outcome: float})
    assert study.y.tolist() == plain[outcome].tolist()
    assert table.attrs["notes"] == []
