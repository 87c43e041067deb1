import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from effmod import InputError
from effmod.data._columns import as_typed, outcome_values, set_codes, treatment_flags
from effmod.data._sets import MAX_SET_SIZE, matched_sets

NAN = np.nan


def people(y, treatment, labels):
    return matched_sets(np.zeros((len(y), 1)), y, treatment, labels)


@given(st.lists(st.tuples(st.integers(1, 4), st.booleans()), min_size=1), st.integers(0, 99))
def test_sets_agree_with_their_definition_in_any_row_order(shapes, seed):
    rng = np.random.default_rng(seed)
    z = np.concatenate([[lone] + [not lone] * others for others, lone in shapes])
    labels = np.repeat(np.arange(len(shapes)), [others + 1 for others, _ in shapes])
    y, order = rng.normal(size=len(z)), rng.permutation(len(z))
    sets, shuffled = people(y, z, labels), people(y[order], z[order], labels[order].astype(str))
    expected = [y[(labels == s) & z].mean() - y[(labels == s) & ~z].mean() for s in set(labels)]
    np.testing.assert_allclose(sets.differences(), expected, atol=1e-12)
    assert shuffled.values.tolist() == sets.values.tolist() == y[order][shuffled.rows].tolist()
    index = rng.permutation(len(shapes))[:3]
    assert sets.take(index).differences().tolist() == sets.differences()[index].tolist()
    assert sorted(sets.take(index).rows) == np.flatnonzero(np.isin(labels, index)).tolist()


def test_the_forms_of_the_data_agree():
    padded = matched_sets(None, [[5, 4, 2], [1, NAN, 3]])
    long = people([2, 5, 4, 3, 1], [0, 1, 0, 0, 1], list("aaabb"))
    assert padded.values.tolist() == long.values.tolist() == [5, 2, 4, 1, 3]
    assert padded.offsets.tolist() == long.offsets.tolist() == [0, 3, 5]
    differences = matched_sets(None, [2, -2])
    assert differences.differences().tolist() == long.differences().tolist()
    assert not differences.has_outcomes


def test_labels_are_text():
    codes, labels = set_codes(["1.1", "1.10", "007", "7", " 7", "10"])
    assert labels[codes].tolist() == ["1.1", "1.10", "007", "7", "7", "10"]
    assert labels.tolist() == ["1.1", "1.10", "007", "7", "10"]


@pytest.mark.parametrize("label", ["NA", "", ".", "1.NA", None, NAN, pd.NA])
def test_unmatched_rows_are_left_out_and_counted(label):
    sets = people([1, NAN, 3], [1, None, 0], ["a", label, "a"])
    assert sets.rows.tolist() == [0, 2]
    assert sets.notes == ("Left out 1 row with no matched set.",)


@pytest.mark.parametrize(
    "values",
    [(1, 0), (1.0, 0.0), (True, False), ("YES", "no "), ("Y", "n"), ("Treated", "CONTROL")],
)
@pytest.mark.parametrize("dtype", [None, "category"])
def test_evident_treatments(values, dtype):
    assert treatment_flags(pd.Series(values, dtype=dtype)).tolist() == [True, False]


@pytest.mark.parametrize("values", [(1, 2), ("A", "B")])
def test_unclear_treatments(values):
    with pytest.raises(InputError, match="which is treated"):
        treatment_flags(values)
    assert treatment_flags(values, str(values[1]).lower()).tolist() == [False, True]
    with pytest.raises(InputError, match="never equals 'C'"):
        treatment_flags(values, "C")


def test_the_treated_value_may_be_spelled_another_way():
    assert treatment_flags([1, 0], "TRUE").tolist() == [True, False]
    assert treatment_flags(["yes", "Y", "no"], "no").tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("y", "treatment", "labels", "message"),
    [
        ([1, 2, 3], [1, 0, 0], list("aab"), "no treated or no control member: 'b'"),
        ([1] * 5, [1, 1, 0, 0, 0], ["a"] * 5, "strata"),
        ([1, NAN, np.inf, 2], [1, 0, 1, 0], list("aabb"), "2 rows, in set 'a', 'b'"),
        ([1, 2], [1, None], list("aa"), "missing in 1 row"),
        ([1, 2, 3], [0, 1, 2], list("aaa"), "two values"),
        ([1, "x"], [1, 0], list("aa"), "holds 'x'"),
        ([1, 2], [1, 0], None, "both treatment and matched_set"),
        ([1, 2], [1, 0, 0], list("aa"), "inconsistent numbers"),
        ([1, 2], [1, 0], [None, None], "no matched sets"),
        ([1e200, 2], [1, 0], list("aa"), "larger unit"),
        ([1, NAN], None, None, "position '1'"),
        ([[NAN, 1]], None, None, "no treated outcome"),
        ([[1, NAN]], None, None, "no control outcome"),
        ([[1, 2], [1]], None, None, "Pad the short sets"),
        (np.ones((1, MAX_SET_SIZE + 1)), None, None, "limit of 2,000"),
    ],
)
def test_refusals(y, treatment, labels, message):
    with pytest.raises(InputError, match=message):
        people(y, treatment, labels)


def test_a_different_index_is_not_paired_by_position():
    with pytest.raises(InputError, match="index of y differs"):
        matched_sets(pd.DataFrame({"x": [1, 2]}), pd.Series([1, 2], index=[1, 0]))


def test_decimals_stay_as_typed():
    assert as_typed(np.float32([0.1, 2.3])).tolist() == [0.1, 2.3]
    assert outcome_values(pd.Series([0.1, None], dtype="Float32"))[0] == 0.1
    values = np.random.default_rng(0).normal(size=200).tolist()
    assert outcome_values([str(value) for value in values]).tolist() == values
    assert np.isnan(outcome_values(pd.Series([True, None], dtype="boolean"))[1])
