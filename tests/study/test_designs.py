"""Partners, a row per set, two arms of several, and who is not in the study."""

import numpy as np
import pandas as pd
import pytest

from effmod import InputError, SubgroupDiscovery, prepare_study

ROLES = {"outcome": "y", "treatment": "z"}
PEOPLE = pd.DataFrame({"z": [1, 1, 0, 0, 0], "y": [10.0, 20, 30, 40, 50], "age": [5, 6, 7, 8, 9]})
NONE = [None] * 3


def outcomes_by_set(study):
    return sorted(study.y.groupby(study.matched_set).agg(sorted))


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"mate": [4, 3, *NONE]}, {}),
        ({"mate": [4, 3, 2, 1, 1]}, {}),
        ({"mate": [None, None, 2, 1, None]}, {}),
        ({"id": list("abcde"), "mate": ["d", "c", *NONE]}, {}),
        ({"id": [5, 4, 3, 2, 1], "mate": [2.0, 3.0, *NONE]}, {}),
        ({"who": [1, 2, 4, 3, 5], "mate": ["3", "4", *NONE]}, {"person_id": "who"}),
        ({"id": [1, 2, 4, 3, 5], "mate": [4, 3, *NONE]}, {"person_id": False}),
    ],
)
def test_partners_by_row_number_or_id(columns, options):
    study = prepare_study(PEOPLE.assign(**columns), partner="mate", **ROLES, **options)
    assert outcomes_by_set(study) == [[10, 40], [20, 30]]
    assert list(study.X) == ["age"]
    assert "Left out 1 row with no matched set." in study.notes


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"mate": [3, 3, *NONE]}, r"1 control reused.*--merge-reused"),
        ({"mate": [2, 3, *NONE]}, "other treated rows"),
        ({"mate": [9, 3, *NONE]}, "not in the table: row '9'"),
        ({"mate": None}, "is empty"),
        ({"id": [1, 2, 4, 3, 5], "mate": [4, 3, *NONE]}, "could hold 'id' or row numbers"),
    ],
)
def test_faulty_partners(columns, message):
    with pytest.raises(InputError, match=message):
        prepare_study(PEOPLE.assign(**columns), partner="mate", **ROLES)


def test_several_partners_and_shared_ones():
    table = PEOPLE.assign(match1=[4, 3, *NONE], match2=[5, None, *NONE])
    both = prepare_study(table, partner=["match1", "match2"], **ROLES)
    assert outcomes_by_set(both) == [[10, 40, 50], [20, 30]]
    assert "'match2' went unused" in prepare_study(table, partner="match1", **ROLES).notes[2]
    shared = PEOPLE.assign(_id=range(1, 6), _n1=[3, 3, *NONE])
    for how in ({}, {"partner": "_n1"}):
        study = prepare_study(shared, merge_reused=True, **ROLES, **how)
        assert outcomes_by_set(study) == [[10, 20, 30]]


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"match1": [4, 3, 2, 1, None]}, {"matched_set": "match1"}, "name it with --partner"),
        ({"match1": 1}, {"matched": True}, "If 'match1' holds each row's partner"),
        ({"weights": 0.5}, {"matched": True}, r"get_matches\(\).*--match"),
        ({"_weight": 0.5}, {"matched": True}, "'_weight', but no sets"),
        ({"s": 1}, {"strata": "s", "matched_set": "s"}, "not both"),
        ({"s": 1}, {"strata": "s", "merge_reused": True}, "not with --strata"),
        ({}, {"control": 0}, "needs --treated"),
        ({}, {"differences": "y"}, "has no --treatment"),
        ({}, {"outcome": ["y", "age"]}, "one column, not a list"),
        ({}, {"treatment": None}, "Name the treatment"),
        ({}, {"treatment": None, "outcome": ["y", "Y"]}, "listed twice"),
        ({}, {"treatment": None, "outcome": ["y", "age"], "treated": 0}, "needs --treatment"),
    ],
)
def test_advice_names_the_option_that_works(columns, options, message):
    with pytest.raises(InputError, match=message):
        prepare_study(PEOPLE.assign(**columns), **ROLES | options)


def test_a_row_per_set():
    table = pd.DataFrame({"t": [1, 2, None, 4], "c1": [5, None, 7, None], "c2": [9, 8, 7, None]})
    with pytest.raises(InputError, match=r"'t' is missing.*index '2'.*--drop-missing"):
        prepare_study(table, outcome=["t", "c1", "c2"])
    study = prepare_study(table.assign(age=3), outcome=["t", "c1", "c2"], drop_missing=True)
    np.testing.assert_array_equal(study.y, [[1, 5, 9], [2, np.nan, 8]])
    assert (list(study.X), study.treatment, study.matched_set) == (["age"], None, None)
    assert sum(note.startswith("Left out 1 row") for note in study.notes) == 2
    assert prepare_study(table, differences="T", drop_missing=True).y.tolist() == [1, 2, 4]
    for name in ("pair", "control_id"):
        with pytest.raises(InputError, match=f"'{name}' repeats 1 id: '7'"):
            prepare_study(table[:2].assign(**{name: 7}), differences="t")


def test_two_arms_out_of_three():
    arms = ["Drug A", "Placebo", "Drug B", "Drug A", "Placebo", "Drug A", "Drug B"]
    table = pd.DataFrame({"z": arms, "y": range(7), "set": [1, 1, 1, 2, 2, 3, 3]})
    options = {"matched_set": "set", "covariates": [], "treated": "drug a", **ROLES}
    with pytest.raises(InputError, match=r"'Drug A', 'Drug B', 'Placebo'.*--treated and --control"):
        prepare_study(table, **options)
    study = prepare_study(table, control="placebo", **options)
    assert study.treatment.to_dict() == {0: 1, 1: 0, 3: 1, 4: 0}
    assert study.notes[0] == "Left out 2 rows in other arms of 'z': 'Drug B'."
    assert study.notes[1].startswith("Left out 1 set")
    for control, message in [("Drug C", "never equals 'Drug C'"), ("Drug A", "cannot be both")]:
        with pytest.raises(InputError, match=message):
            prepare_study(table, control=control, **options)
    doses = table.assign(z=[2, 1, 0, 2, 1, 2, 0])
    assert prepare_study(doses, **options | {"treated": 2, "control": 1}).y.equals(study.y)


@pytest.mark.parametrize("design", ["matched_set", "strata"])
@pytest.mark.parametrize(
    ("name", "kept", "pruned"),
    [
        *((name, 0.5, 0) for name in ("weights", "cem_weights", "_MATCHWGT_", "_weight")),
        ("cem_matched", 1, 0),
        ("matched", True, False),
        ("_support", "On support", "Off support"),
    ],
)
def test_pruned_rows_are_unmatched(design, name, kept, pruned):
    table = PEOPLE.assign(s=[1, 2, 1, 2, 2], **{name: [kept] * 4 + [pruned]})
    study = prepare_study(table, **ROLES, **{design: "s"})
    assert outcomes_by_set(study) == [[10, 30], [20, 40]]
    assert f"Left out 1 row that {name!r} marks as unmatched." in study.notes
    assert list(study.X) == ["age"]
    assert len(prepare_study(table, covariates=[name], **ROLES, **{design: "s"}).X) == 5


def cohort(n=200):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"age": rng.integers(20, 80, n), "z": np.arange(n) % 2})
    return table.assign(y=rng.normal(table["age"] / 20))


@pytest.mark.parametrize("name", ["patient_id", "id", "SEQN", "person"])
@pytest.mark.parametrize("design", [{}, {"matched_set": "set"}, {"strata": "set"}])
def test_people_with_several_visits_are_refused(name, design):
    table = cohort().assign(**{name: np.arange(200) % 51}, set=np.arange(200) // 2)
    with pytest.raises(InputError, match=r"repeats 51 ids.*Each person must have one row"):
        prepare_study(table, **ROLES, **design)


def test_a_unit_of_a_hospital_is_no_id():
    study = prepare_study(cohort().assign(unit=np.arange(200) % 25), **ROLES)
    assert (list(study.X), len(study.notes)) == (["age", "unit"], 1)


@pytest.mark.parametrize("name", [".imp", "_mi_m", "_Imputation_", "Imputation_"])
def test_stacked_imputations_are_refused(name):
    stacked = pd.concat([cohort().assign(**{name: k}) for k in (1, 2)])
    for roles in (ROLES, {"differences": "y"}):
        with pytest.raises(InputError, match="People repeat"):
            prepare_study(stacked, covariates=["age"], **roles)
    assert list(prepare_study(stacked[:200], **ROLES).X) == ["age"]


@pytest.mark.parametrize(
    ("later", "target"),
    [
        (lambda t: np.where(t["died"], t.index % 29, 30), "outcome 'died'"),
        (lambda t: np.where(t["died"], t["age"], np.nan), "outcome 'died'"),
        (lambda t: np.where(t["died"], "morgue", "home"), "outcome 'died'"),
        (lambda t: np.where(t["z"], t["age"], 0), "treatment 'z'"),
        (lambda t: np.exp(t["y"]), "outcome 'y'"),
        (lambda t: t["y"] > 3, "outcome 'y'"),
    ],
)
def test_a_default_column_that_gives_the_study_away_is_refused(later, target):
    table = cohort().assign(died=lambda t: 1 * (t["y"] > 3), later=later)
    roles = {"outcome": "y" if "'y'" in target else "died", "treatment": "z"}
    table = table[["age", "later", *roles.values()]]
    with pytest.raises(InputError, match=f"'later' all but gives away the {target}.*--covariates"):
        prepare_study(table, **roles)
    assert list(prepare_study(table, covariates=["later"], **roles).X) == ["later"]


def test_strong_predictors_and_many_levels_give_nothing_away():
    table = cohort()
    table["before"] = table["y"] + np.random.default_rng(1).normal(0, 0.7, 200)
    table["town"] = [f"t{k % 97}" for k in table.index]
    assert list(prepare_study(table, **ROLES).X) == ["age", "before", "town"]


def test_plain_words_are_bookkeeping_only_in_a_file_that_was_matched():
    real = ["distance", "pscore", "stratum", "index"]
    table = cohort().assign(**dict.fromkeys(real, np.arange(200) % 7), _Lps=0.5)
    assert list(prepare_study(table, **ROLES).X) == ["age", *real]
    assert list(prepare_study(table.assign(weights=1), **ROLES).X) == ["age"]
    for name, expected in [("subclass", ["age"]), ("matched_set", ["age", *real])]:
        sets = table.assign(**{name: table.index // 2})
        assert list(prepare_study(sets, matched_set=name, **ROLES).X) == expected


def test_pyarrow_columns_are_read_as_their_plain_forms():
    pa = pytest.importorskip("pyarrow")
    plain = cohort(400).assign(
        set=lambda t: (t.index // 2).astype(str),
        z=lambda t: np.where(t["z"], "Yes", "No"),
        y=lambda t: np.where(t["y"] > 2, "yes", "no"),
        town=lambda t: pd.Categorical(np.where(t.index % 3, "a", None)),
        day=pd.Timestamp("2020-01-31").date(),
        spelled="2020-01-31",
    )
    table = pa.Table.from_pandas(plain)
    expected = prepare_study(plain, matched_set="set", **ROLES)
    fitted = SubgroupDiscovery(random_state=0).fit(
        expected.X, expected.y, treatment=expected.treatment, matched_set=expected.matched_set
    )
    for form in (table, table.to_pandas(types_mapper=pd.ArrowDtype)):
        study = prepare_study(form, matched_set="set", **ROLES)
        pd.testing.assert_frame_equal(study.X, expected.X)
        assert (study.y.tolist(), study.notes) == (expected.y.tolist(), expected.notes)
        choose = form.select if form is table else form.__getitem__
        arguments = {"treatment": form["z"], "matched_set": form["set"]}
        model = SubgroupDiscovery(random_state=0).fit(choose(["age", "town"]), study.y, **arguments)
        assert model.tree_.to_json() == fitted.tree_.to_json()
        with pytest.raises(InputError, match="'day' holds dates"):
            model.fit(choose(["age", "day"]), study.y, **arguments)
