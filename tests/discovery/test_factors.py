import numpy as np
import pandas as pd
import polars as pl
import pytest

from effmod import FactorSubgroups, InputError

X = pd.DataFrame({"smoker": [True, False, True], "grade": ["10", None, "9"]})


def test_a_column_for_everyone_and_each_level():
    assert FactorSubgroups().fit_transform(X).to_dict("list") == {
        "everyone": [1, 1, 1],
        "smoker = 0": [0, 1, 0],
        "smoker = 1": [1, 0, 1],
        "grade = 9": [0, 0, 1],
        "grade = 10": [1, 0, 0],
        "grade is missing": [0, 1, 0],
    }
    assert FactorSubgroups(include_all=False).fit_transform(X).columns[0] == "smoker = 0"


def test_the_output_is_of_the_inputs_kind():
    expected = FactorSubgroups().fit_transform(X)
    polars = FactorSubgroups().fit_transform(pl.DataFrame({"smoker": [1.0, 0, 1]}))
    assert polars.to_dict(as_series=False) == expected.iloc[:, :3].to_dict("list")
    array = FactorSubgroups().fit_transform(X.to_numpy())
    assert isinstance(array, np.ndarray)
    np.testing.assert_array_equal(array, expected)


def test_unmatched_rows_add_no_level_and_unseen_levels_are_in_none():
    model = FactorSubgroups().fit(X[["grade"]], matched_set=[1, None, 1])
    assert model.levels_ == [["9", "10"]]
    assert model.transform(pd.DataFrame({"grade": ["11"]})).to_numpy().tolist() == [[1, 0, 0]]


def test_too_many_levels_are_refused():
    with pytest.raises(InputError, match=r"limit of 512.*'income' alone has 600"):
        FactorSubgroups().fit(pd.DataFrame({"a": 1, "income": np.arange(600.0)}))
