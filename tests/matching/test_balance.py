import numpy as np
import pandas as pd
import polars as pl
import pytest

from effmod import InputError, balance_table

# A pair, a 1:2 set, a 2:1 set, and two unmatched people.
Z = np.array([1, 0, 1, 0, 0, 1, 1, 0, 1, 0])
SETS = ["1.1", "1.1", "1.10", "1.10", "1.10", "2", "2", "2", None, "1.NA"]
AGE = np.array([30.0, 32, 40, 38, 46, 50, 56, 51, 90, 20])


def test_weights_and_one_standard_deviation():
    row = balance_table(pd.DataFrame({"age": AGE}), Z, SETS).loc["age"]
    treated, control = AGE[Z == 1], AGE[Z == 0]
    spread = np.sqrt((treated.var(ddof=1) + control.var(ddof=1)) / 2)
    control_after = (32 + (38 + 46) / 2 + 2 * 51) / 4
    assert row.to_dict() == pytest.approx(
        {
            "treated_before": 53.2,
            "control_before": 37.4,
            "treated_after": 44,
            "control_after": control_after,
            "std_diff_before": (53.2 - 37.4) / spread,
            "std_diff_after": (44 - control_after) / spread,
        }
    )
    assert balance_table(AGE[:, None] + 5, Z, SETS).iloc[0, 5] == pytest.approx(row.iloc[5])


def test_after_matching_difference_is_the_mean_over_sets():
    rng = np.random.default_rng(0)
    sets = np.repeat(np.arange(50), rng.integers(2, 6, 50))
    z = np.diff(sets, prepend=-1)
    x = pd.Series(rng.normal(size=len(z)) + z)
    means = x.groupby([z, sets]).mean()
    row = balance_table(x.to_frame(), z, sets).iloc[0]
    expected = (means[1] - means[0]).mean()
    assert row["treated_after"] - row["control_after"] == pytest.approx(expected)


def test_factors_by_level_and_missing_values_in_their_own_row():
    columns = {
        "region": ["w", "w", "n", None, "n", "w", "n", "n", "w", "w"],
        "age": [None, *AGE[1:]],
        "smoker": (AGE > 45).tolist(),
    }
    table = balance_table(pd.DataFrame(columns), Z, SETS)
    assert list(table.index) == [
        *["region = n", "region = w", "region (missing)"],
        *["age", "age (missing)", "smoker"],
    ]
    expected = [2.5 / 3.5, 1 / 3.5, 0.5 / 4, 44, 0, 2.5 / 4]
    assert table["control_after"].tolist() == pytest.approx(expected)
    assert table.loc["age", "treated_after"] == pytest.approx(146 / 3)
    pd.testing.assert_frame_equal(balance_table(pl.DataFrame(columns), Z, SETS), table)


def test_columns_without_spread():
    X = pd.DataFrame({"same": [0.1] * 10, "apart": 0.1 * Z, "empty": np.nan})
    table = balance_table(X, Z, SETS)["std_diff_after"]
    assert table.to_dict() == {"same": 0, "apart": np.inf, "empty (missing)": 0}


@pytest.mark.parametrize(
    ("sets", "message"),
    [
        ([*SETS[:9], "lone"], "no treated or no control member: 'lone'"),
        ([None] * 10, "no matched sets"),
        (SETS[1:], "inconsistent numbers"),
        (pd.Series(SETS)[::-1], "index of matched_set differs"),
    ],
)
def test_bad_labels(sets, message):
    with pytest.raises(InputError, match=message):
        balance_table(pd.DataFrame({"age": AGE}), Z, sets)
