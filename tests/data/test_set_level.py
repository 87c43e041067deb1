import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from effmod import InputError
from effmod.data._set_level import MIXED, set_level_by_label

NUMBERS = st.sampled_from([0.1, 0.2, 0.7, 1e9 + 0.3, -3.3, np.nan])


def reduce(X, labels):
    return set_level_by_label(X, list(X.columns), labels)[0]


@given(st.lists(st.tuples(st.integers(0, 3), NUMBERS), min_size=1), st.randoms())
def test_means_do_not_depend_on_row_order(rows, random):
    frame = pd.DataFrame(rows, columns=["set", "x"])
    means = reduce(frame[["x"]], frame["set"])["x"]
    groups = frame.groupby("set")["x"]
    np.testing.assert_allclose(means, groups.mean(), rtol=1e-14)
    shared = (groups.nunique() == 1).to_numpy()
    np.testing.assert_array_equal(means[shared], groups.max()[shared])
    shuffled = frame.iloc[random.sample(range(len(rows)), len(rows))]
    np.testing.assert_array_equal(reduce(shuffled[["x"]], shuffled["set"])["x"], means)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_factor_has_its_shared_level_or_one_of_its_own(dtype):
    X = pd.DataFrame({"f": ["a", "a", "a", "mixed", None, None, None, "a"]}, dtype=dtype)
    levels = reduce(X, [1, 1, 2, 2, 3, 3, 4, 4])["f"]
    assert levels.dtype.name == X["f"].dtype.name
    assert levels.dropna().to_dict() == {0: "a", 1: MIXED, 3: MIXED}


def test_dtypes_stay_unless_members_differ():
    X = pd.DataFrame(
        {"n": [1, 1, 2, 2], "same": [True, True, False, False], "b": [True, False, True, True]}
    )
    expected = pd.DataFrame({"n": [1, 2], "same": [True, False], "b": [0.5, 1.0]})
    pd.testing.assert_frame_equal(reduce(X, [1, 1, 2, 2]), expected)
    for array in (X.to_numpy(), X.to_numpy(dtype=np.float32)):
        reduced, _ = set_level_by_label(array, list(X), [1, 1, 2, 2])
        np.testing.assert_array_equal(reduced, expected.to_numpy(dtype=float))


def test_unmatched_rows_stand_alone():
    X = pd.DataFrame({"x": [5, 1, 7, 2]})
    reduced, set_of_row = set_level_by_label(X, ["x"], [None, "a", None, "a"])
    assert reduced["x"][set_of_row].tolist() == [5, 1.5, 7, 1.5]


def test_the_reserved_level_is_refused():
    with pytest.raises(InputError, match="Rename it"):
        reduce(pd.DataFrame({"f": [MIXED, MIXED]}), [1, 1])
